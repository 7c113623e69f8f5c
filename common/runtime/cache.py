"""Select the cache directory for compiled code, also on read-only installs and without a home.

It is ``QCODESIGN_CACHE``, else the user's cache directory, else a private temporary directory.
Processes may share it, and it may be deleted at any time. Corrupt entries are recompiled. On a file
system without ``flock``, the lock of a crashed process expires after 15 seconds. qcodesign's
kernels are compiled even under ``NUMBA_DISABLE_JIT``.
"""

import atexit
import functools
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

MAX_ATTEMPTS = 20  # Another process may delete the directory between its creation and the probe.


def get_cache_directory() -> Path:
    """Return the cache directory, recreating it if it was deleted.

    Raises:
        OSError: ``QCODESIGN_CACHE`` is set, and is not a writable directory.
    """
    if not _select_cache_directory().is_dir():
        _select_cache_directory.cache_clear()
    return _select_cache_directory()


@functools.cache
def _select_cache_directory() -> Path:
    if override := os.environ.get("QCODESIGN_CACHE"):
        if not _ensure_writable(Path(override)):
            raise OSError(f"QCODESIGN_CACHE names {override}, which is not a writable directory")
        return Path(override).resolve()
    if _ensure_writable(user_directory := platformdirs.user_cache_path("qcodesign")):
        return user_directory
    user_id = os.getuid() if hasattr(os, "getuid") else "user"
    temporary_directory = Path(tempfile.gettempdir()) / f"qcodesign-cache-{user_id}"
    if _ensure_writable(temporary_directory) and _is_private(temporary_directory):
        return temporary_directory
    process_directory = Path(tempfile.mkdtemp(prefix="qcodesign-cache-"))
    atexit.register(shutil.rmtree, process_directory, ignore_errors=True)
    return process_directory


def _ensure_writable(directory: Path) -> bool:
    """Create `directory` if necessary, and return True if a file can be written in it."""
    for _ in range(MAX_ATTEMPTS):
        with suppress(OSError):
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
            return True
    return False


def _is_private(directory: Path) -> bool:
    """Return True if only the current user can write in `directory`, which holds machine code."""
    if not hasattr(os, "getuid"):
        return True
    status = directory.lstat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022
