"""Numba compilation with a disk cache that tolerates concurrent processes, corruption and deletion.

This module uses private parts of Numba: its compiler lock, a dispatcher's ``compile`` and
``_cache``, and `INLINE_OPTIONS`. That is why setup.cfg bounds Numba's version.
"""

import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
from numba.core.compiler_lock import global_compiler_lock

from ..serialization import write_atomically
from .cache import get_cache_directory
from .locks import create_file_lock, make_fork_safe

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation is safe here. The flags that assume no NaN or infinity would hide divergence.
JIT_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"arcp", "contract", "reassoc"}}
# An inlined function compiles much faster without Python and C wrappers or reference counting.
INLINE_OPTIONS = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
LOCK_TIMEOUT_SECONDS = 600
CHECKSUM_FILE = "qcodesign.sha256"

make_fork_safe(global_compiler_lock)


@functools.cache
def _get_compile_lock(directory: Path, process_id: int) -> filelock.BaseFileLock:
    """Return one lock for each `process_id`, so that a forked child never inherits a held lock."""
    return create_file_lock(directory / "compile.lock", LOCK_TIMEOUT_SECONDS)


@contextmanager
def _override_numba_config() -> Iterator[None]:
    """Set Numba's cache directory and enable the JIT, then restore the user's configuration.

    ``NUMBA_DISABLE_JIT`` is overridden because the kernels would be far too slow if interpreted.
    """
    config = numba.config
    with global_compiler_lock:
        saved_config = config.CACHE_DIR, config.DISABLE_JIT
        config.CACHE_DIR, config.DISABLE_JIT = str(get_cache_directory()), 0
        try:
            yield
        finally:
            config.CACHE_DIR, config.DISABLE_JIT = saved_config


@contextmanager
def lock_cache() -> Iterator[None]:
    """Lock the cache against other threads and processes, which could corrupt Numba's index."""
    with _override_numba_config(), _get_compile_lock(get_cache_directory(), os.getpid()):
        yield


def _list_cache_files(directory: Path) -> list[Path]:
    return sorted(directory.glob("*.nb[ic]"))


def _compute_checksum(directory: Path) -> bytes:
    """Return the hexadecimal SHA-256 of the names and contents of the cache files."""
    hasher = hashlib.sha256()
    for path in _list_cache_files(directory):
        hasher.update(os.fsencode(path.name) + hashlib.sha256(path.read_bytes()).digest())
    return hasher.hexdigest().encode()


@contextmanager
def _verify_cache(directory: Path) -> Iterator[None]:
    """Clear `directory` on a checksum mismatch, and update the checksum after the block.

    Numba itself executes cached machine code without verifying it.
    """
    checksum_path, old_checksum = directory / CHECKSUM_FILE, _compute_checksum(directory)
    if not checksum_path.exists() or checksum_path.read_bytes() != old_checksum:
        for path in _list_cache_files(directory):
            path.unlink(missing_ok=True)
        old_checksum = b""
    try:
        yield
    finally:
        with suppress(OSError):
            if (new_checksum := _compute_checksum(directory)) != old_checksum:
                write_atomically(checksum_path, new_checksum)


def jit_kernel(function: Function) -> Function:
    """Compile `function` on first use, with a disk cache. The compiled code releases the GIL.

    Numba invalidates the cache only when the kernel's own file changes, so keep its callees there.
    """
    with _override_numba_config():
        decorator = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **JIT_OPTIONS)
        dispatcher = decorator(function)
    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        try:
            with lock_cache(), _verify_cache(Path(dispatcher.stats.cache_path)):
                return compile_unlocked(signature)
        except OSError:  # After a full disk or a deleted directory, compile without the cache.
            dispatcher._cache.disable()
            return compile_unlocked(signature)

    dispatcher.compile = compile_locked
    return cast(Function, dispatcher)


def jit_inline(function: Function) -> Function:
    """Compile `function` for inlining. Only kernels can call it, and it cannot allocate arrays."""
    with _override_numba_config():
        return cast(Function, numba.njit(**INLINE_OPTIONS, **JIT_OPTIONS)(function))
