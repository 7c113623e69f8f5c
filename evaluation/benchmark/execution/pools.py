"""Task pools on local processes or on a Dask cluster.

In both, a task runs in a `Worker` child process. Thread limits, timeouts and crashes are therefore
handled identically, and an agent that kills its process does not kill a Dask worker.
"""

import logging
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]

from ....common.runtime.locks import make_fork_safe
from ....common.runtime.worker import Worker, WorkerLostError

# One crash may have an external cause, such as a lack of memory. Two are attributed to the task.
MAX_ATTEMPT_COUNT = 2


class TaskOutcome(NamedTuple):
    """A task's return value, or None and the description of its exception, crash or timeout."""

    result: Any
    error: str | None


# Takes a task and its timeout in seconds, which may be None.
Submit = Callable[[Callable[[], Any], float | None], "Future[TaskOutcome]"]

logger = logging.getLogger(__name__)
_lock = make_fork_safe(threading.Lock())
_children: dict[str, dict[int, Worker]] = {}  # by pool id, then by thread id
_closed_pool_ids: set[str] = set()


def _get_child(pool_id: str, single_threaded: bool) -> Worker:
    """Return the calling thread's child process. It is reused, which keeps plants compiled."""
    thread_id = threading.get_ident()
    with _lock:
        if pool_id in _closed_pool_ids:
            raise InterruptedError("the benchmark has stopped")
        children = _children.setdefault(pool_id, {})
        if thread_id not in children or not children[thread_id].is_alive:
            children[thread_id] = Worker(single_threaded)
        return children[thread_id]


def _close_children(pool_id: str) -> None:
    with _lock:
        _closed_pool_ids.add(pool_id)
        for child in _children.pop(pool_id, {}).values():
            child.close()


def _call_in_child(
    pool_id: str, single_threaded: bool, pickled_task: bytes, timeout: float | None
) -> TaskOutcome:
    """Run a task in a child process, and retry it if that process dies."""
    for _ in range(MAX_ATTEMPT_COUNT):
        try:
            result, task_error = _get_child(pool_id, single_threaded).run_request(
                pickled_task, timeout
            )
        except TimeoutError as error:
            return TaskOutcome(None, str(error))
        except WorkerLostError as error:
            crash_message = f"{error}, in each of {MAX_ATTEMPT_COUNT} attempts"
        else:
            return TaskOutcome(result, task_error)
    return TaskOutcome(None, crash_message)


def _create_submit_function(executor: Executor, pool_id: str, single_threaded: bool) -> Submit:
    def submit(task: Callable[[], Any], timeout: float | None) -> "Future[TaskOutcome]":
        pickled_task = cloudpickle.dumps(task)
        return executor.submit(_call_in_child, pool_id, single_threaded, pickled_task, timeout)

    return submit


@contextmanager
def open_local_pool(worker_count: int) -> Iterator[Submit]:
    """Open a pool of single-threaded processes, or of one process that uses all threads."""
    pool_id, executor = uuid.uuid4().hex, ThreadPoolExecutor(worker_count)
    try:
        yield _create_submit_function(executor, pool_id, single_threaded=worker_count > 1)
    finally:
        _close_children(pool_id)
        executor.shutdown(cancel_futures=True)


@contextmanager
def open_cluster_pool(scheduler: str) -> Iterator[Submit]:
    """Open a pool with a single-threaded process per thread of the Dask cluster ``scheduler``."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("a scheduler needs Dask: pip install 'qcodesign[cluster]'") from error
    pool_id = uuid.uuid4().hex
    with Client(scheduler, set_as_default=False) as client:
        if not client.nthreads():
            logger.warning("The scheduler at %s has no workers yet; waiting for one.", scheduler)
        executor = client.get_executor(pure=False)
        try:
            yield _create_submit_function(executor, pool_id, single_threaded=True)
        finally:
            with suppress(Exception):  # If the scheduler is gone, the children exit when idle.
                executor.shutdown(wait=False)
                client.run(_close_children, pool_id, on_error="ignore")
