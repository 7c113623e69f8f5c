"""Fork-safe thread locks, and file locks between processes."""

import functools
import os
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, TypeVar

import filelock

Lock = TypeVar("Lock", bound=Any)

LEASE_SECONDS = 15.0


def make_fork_safe(lock: Lock) -> Lock:
    """Make ``os.fork`` acquire `lock` first, and return `lock`.

    Otherwise a child could inherit it in the locked state, without the owning thread, and deadlock.
    """
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


def _reset_cached_property_locks() -> None:
    """Replace the lock of each ``cached_property`` in qcodesign, which a fork may copy as held.

    Before Python 3.12, all instances of a class share that lock.
    """
    modules = [
        module for name, module in list(sys.modules.items()) if name.startswith("qcodesign.")
    ]
    classes = {
        value for module in modules for value in vars(module).values() if isinstance(value, type)
    }
    for cls in classes:
        for member in vars(cls).values():
            if type(member) is functools.cached_property:
                vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12) and hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_cached_property_locks)


def _supports_flock(directory: Path) -> bool:
    """Return True if files in `directory` can be locked; many cluster file systems cannot."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=directory) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def create_file_lock(path: Path, timeout: float) -> filelock.BaseFileLock:
    """Return a lock on `path` that is released, or expires, when its process dies.

    Acquiring it raises ``filelock.Timeout`` after `timeout` seconds. Without ``flock`` it is a
    lease, and the timeout is at least 1.5 * `LEASE_SECONDS`.
    """
    if _supports_flock(path.parent):
        return filelock.FileLock(path, timeout=timeout)
    # An owner on another host is known to be dead only after a full lease period without renewal.
    lease_timeout = max(timeout, 1.5 * LEASE_SECONDS)
    return filelock.SoftFileLease(
        f"{path}.lease", lease_duration=LEASE_SECONDS, timeout=lease_timeout
    )
