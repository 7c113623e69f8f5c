"""Run a compiled kernel on several threads, and limit the threads of BLAS.

A thread pool replaces Numba's parallel mode, whose back ends abort after a fork or on concurrent
calls from two threads. Training loops do both.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def get_threadpool_controller() -> ThreadpoolController:
    """Return the controller of the native libraries' thread pools."""
    return ThreadpoolController()


def limit_blas_threads() -> Any:
    """Return a context manager that limits BLAS to one thread.

    Idle BLAS threads busy-wait, and would compete with the simulation for the cores.
    """
    return get_threadpool_controller().limit(limits=1, user_api="blas")


def get_thread_count() -> int:
    """Return ``QCODESIGN_THREADS``, or else the number of cores available to this process."""
    if override := os.environ.get("QCODESIGN_THREADS"):
        if not override.isdecimal() or int(override) < 1:
            raise ValueError(f"QCODESIGN_THREADS must be a positive integer, not {override!r}")
        return int(override)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _get_executor(process_id: int) -> ThreadPoolExecutor:
    """Return one executor for each `process_id`, because a forked child inherits no threads."""
    return ThreadPoolExecutor(max_workers=os.cpu_count(), thread_name_prefix="qcodesign")


def run_in_threads(function: Callable[[], object], max_threads: int) -> None:
    """Call `function` on up to `max_threads` threads, including the current one.

    Each call must take tasks from a shared queue until it is empty: calls that have not started
    when the current thread's call returns are cancelled.
    """
    extra_thread_count = min(get_thread_count(), max_threads) - 1
    pending_calls = [_get_executor(os.getpid()).submit(function) for _ in range(extra_thread_count)]
    try:
        function()
    finally:
        # Wait even on KeyboardInterrupt: the threads write to arrays that the caller will free.
        for future in pending_calls:
            if not future.cancel():
                future.result()
