"""Executors of a tuner's `Designer`: in the calling thread, or in a worker process."""

import os
import pickle
import weakref
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

import cloudpickle  # type: ignore[import-untyped]

from ....common.runtime.worker import Worker
from .designer import Designer

TIMEOUT = 300.0  # seconds, after which a call's worker is terminated

Result = TypeVar("Result")


class InlineExecutor:
    """Completes each call before it returns, so that runs are reproducible."""

    def __init__(self, create_designer: Callable[[], Designer]) -> None:
        self._designer = create_designer()

    def submit(self, method: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Call a ``method`` of `Designer`, and return its completed future."""
        future = Future[Result]()
        try:
            future.set_result(method(self._designer, *arguments))
        except Exception as error:  # The control loop must survive any error of a fit or solver.
            future.set_exception(error)
        return future

    def close(self) -> None:
        """Do nothing, since there is no process."""


class ProcessExecutor:
    """Runs calls in a worker process, since a thread would hold the GIL for many samples.

    A worker that has died is replaced. Every call carries its data, so only caches are lost.
    """

    def __init__(self, create_designer: Callable[[], Designer]) -> None:
        self._factory, self._workers = cloudpickle.dumps(create_designer), [_start_worker()]
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="qcodesign-tuner")
        self.close = weakref.finalize(self, _shut_down, self._workers, self._thread)

    def submit(self, method: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Queue a call of a ``method`` of `Designer`, and return its future."""
        if not self.close.alive:
            future = Future[Result]()
            future.set_exception(ValueError("the tuner has been closed"))
            return future
        call = partial(_call_designer, self._factory, method, *arguments)
        return self._thread.submit(_call_worker, self._workers, call)


@cache
def _get_designer(factory: bytes) -> Designer:
    with suppress(AttributeError, OSError):
        os.nice(10)
    return pickle.loads(factory)()


def _call_designer(factory: bytes, method: Callable[..., Result], *arguments: Any) -> Result:
    return method(_get_designer(factory), *arguments)


def _start_worker() -> Worker:
    return Worker(single_threaded=True, idle_timeout=None)


def _call_worker(workers: list[Worker], call: Callable[[], Any]) -> Any:
    if not workers[0].is_alive:
        workers[0].close()
        workers[0] = _start_worker()
    result, error = workers[0].run_request(pickle.dumps(call), TIMEOUT)
    if error is not None:
        raise ValueError(error)
    return result


def _shut_down(workers: list[Worker], thread: ThreadPoolExecutor) -> None:
    thread.shutdown(wait=False, cancel_futures=True)
    workers.pop().close()
