"""A child process that runs one call at a time, and exits with its parent.

The standard process pools are unsuitable: one crash breaks the entire pool without identifying the
task, a hung task cannot be stopped, workers outlive a killed parent, and the spawn method runs the
user's script again.
"""

import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

THREAD_VARIABLES = (
    *("QCODESIGN_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"),
)
# On a cluster, no process remains to close the workers of a client that was killed.
IDLE_TIMEOUT_SECONDS = 300
# The pipes move to new descriptors before any import, so that print and input cannot corrupt them.
_BOOTSTRAP_CODE = f"""
import json, os, sys
pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = json.loads(sys.argv[1])
from {__name__} import serve_requests
serve_requests(*pipes, json.loads(sys.argv[2]))
"""


class WorkerLostError(Exception):
    """The worker process terminated before it responded."""


class WorkerResponse(NamedTuple):
    """The outcome of one call.

    Attributes:
        result: The return value; None if the call raised.
        error: The exception, as `describe_exception` formats it; None on success.
    """

    result: Any
    error: str | None


def _send_message(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _receive_messages(
    pipe: IO[bytes], inbox: "queue.SimpleQueue[Any]", on_close: Callable[[], Any]
) -> None:
    """Put each message from `pipe` in `inbox`, and call `on_close` when the pipe closes."""
    with suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
        while True:
            inbox.put(pickle.load(pipe))
    on_close()


def _kill_process_group(process_id: int) -> None:
    """Kill a worker, and any processes that an agent started in its group."""
    with suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process_id, signal.SIGKILL)
        else:
            os.kill(process_id, signal.SIGTERM)


def serve_requests(requests: IO[bytes], responses: IO[bytes], idle_timeout: float | None) -> None:
    """Run the worker's main loop, until `requests` closes or `idle_timeout` seconds pass idle.

    `requests` closes however the parent terminates, so the worker cannot outlive it.
    """
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(
        target=_receive_messages,
        args=(requests, inbox, lambda: _kill_process_group(os.getpid())),
        daemon=True,
    ).start()
    with suppress(queue.Empty, BrokenPipeError):
        _send_message(responses, "ready")
        while True:
            request = inbox.get(timeout=idle_timeout)
            try:
                function = pickle.loads(request)
                response = WorkerResponse(pickle.dumps(function()), None)
            except BaseException as error:  # An agent may even call sys.exit.
                response = WorkerResponse(None, describe_exception(error))
            _send_message(responses, response)
    _kill_process_group(os.getpid())


def describe_exception(error: BaseException) -> str:
    """Format `error` on one line, with the file name and line number at which it was raised."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    message = " ".join(str(error).split())[:1000].encode(errors="replace").decode()
    return f"{type(error).__name__}: {message} ({Path(frame.filename).name}, line {frame.lineno})"


class Worker:
    """The parent's handle to one worker process.

    Args:
        single_threaded: Whether the worker's numerical libraries are limited to one thread.
        idle_timeout: Seconds without a request after which the worker exits; None for no limit.
    """

    def __init__(
        self, single_threaded: bool, idle_timeout: float | None = IDLE_TIMEOUT_SECONDS
    ) -> None:
        thread_limits = dict.fromkeys(THREAD_VARIABLES, "1") if single_threaded else {}
        arguments = [json.dumps(list(map(str, sys.path))), json.dumps(idle_timeout)]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP_CODE, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | thread_limits,
            start_new_session=True,  # Only the parent gets Ctrl-C, and then closes its workers.
        )
        self._responses: queue.SimpleQueue[Any] = queue.SimpleQueue()  # None marks end of file.
        self._is_ready = False
        threading.Thread(
            target=_receive_messages,
            args=(self._process.stdout, self._responses, lambda: self._responses.put(None)),
            daemon=True,
        ).start()

    @property
    def is_alive(self) -> bool:
        """Whether the process is running."""
        return self._process.poll() is None

    def run_request(self, request: bytes, timeout: float | None) -> WorkerResponse:
        """Call the pickled function `request` in the worker, without arguments.

        Raises:
            ChildProcessError: The worker could not start.
            WorkerLostError: It terminated before it responded.
            TimeoutError: It was killed after `timeout` seconds.
        """
        if not self._is_ready and self._responses.get() is None:
            self.close()
            raise ChildProcessError(f"a worker process {self._describe_exit()} during start-up")
        self._is_ready = True
        with suppress(OSError, ValueError):  # A dead worker is detected by the missing response.
            _send_message(cast(IO[bytes], self._process.stdin), request)
        try:
            response = self._responses.get(timeout=timeout)
        except queue.Empty:
            self.close()
            raise TimeoutError(f"no result within the timeout of {timeout:g} s") from None
        if response is None:
            self.close()
            raise WorkerLostError(f"its worker process {self._describe_exit()}")
        if response.error is not None:
            return response
        return WorkerResponse(pickle.loads(response.result), None)

    def _describe_exit(self) -> str:
        code = self._process.returncode
        return f"was terminated by signal {-code}" if code < 0 else f"exited with code {code}"

    def close(self) -> None:
        """Kill the process, and wait for it."""
        if self._process.returncode is None:
            _kill_process_group(self._process.pid)
        self._process.wait()
        with suppress(OSError):
            cast(IO[bytes], self._process.stdin).close()
