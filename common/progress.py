"""Progress bars, rendered by Rich, for the command line and for Jupyter.

Library code calls `track_progress`, which displays a bar only in a notebook.
"""

import contextvars
import multiprocessing
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

DISPLAY_DELAY_SECONDS = 1.0  # A task that finishes sooner displays nothing.
REFRESH_SECONDS = 0.5

_display_lock = threading.Lock()


def create_progress_display(console: "Console | None" = None) -> "Progress":
    """Return a Rich display on `console`, with a description, bar, count and time for each task."""
    # Imported here, so that a script that displays no progress does not load Rich.
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    description = TextColumn("{task.description}", markup=False)
    return Progress(
        description, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), console=console
    )


@dataclass
class ProgressState:
    """The progress of a task. Setting a field is cheap, because another thread does the rendering.

    Attributes:
        label: The task's description.
        total: The number of work units, or None if it is unknown.
        done: The number of completed work units.
        note: Status text, such as the current stage or the best cost so far.
    """

    label: str
    total: float | None = None
    done: float = 0
    note: str = ""

    def advance(self, amount: float = 1) -> None:
        """Add `amount` to `done`."""
        self.done += amount

    def render_mime_bundle(self, start_time: float) -> dict[str, str]:
        """Render the bar as Jupyter display data. `start_time` is from ``time.monotonic``."""
        percentage = f"{min(self.done / self.total, 1):.0%}" if self.total else ""
        description = " · ".join(filter(None, (self.label, percentage, self.note)))
        display = create_progress_display()
        display.add_task(description, total=self.total, completed=int(self.done))
        display.tasks[0].start_time = start_time
        return display.make_tasks_table(display.tasks)._repr_mimebundle_((), ())


def is_in_notebook() -> bool:
    """Return True on the main thread of a Jupyter kernel, but not in a process forked from one."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    is_main_thread = threading.current_thread() is threading.main_thread()
    return hasattr(shell, "kernel") and is_main_thread and multiprocessing.parent_process() is None


@contextmanager
def track_progress(label: str, total: float | None = None) -> Iterator[ProgressState]:
    """In a notebook, display a bar until the block ends. Nested blocks display no further bar.

    Use it as ``with track_progress("training", steps) as bar: ... bar.advance()``, or without a
    total as the decorator ``@track_progress("proving")``.
    """
    state = ProgressState(label, total)
    if not (is_in_notebook() and _display_lock.acquire(blocking=False)):
        yield state
        return
    finished = threading.Event()
    # The thread refreshes the elapsed time while a solver blocks the main thread. The copied
    # context routes its output to the current cell.
    thread = threading.Thread(
        target=contextvars.copy_context().run, args=(_refresh_display, state, finished)
    )
    try:
        thread.start()
        yield state
    finally:
        finished.set()
        _display_lock.release()
        thread.join()


def _refresh_display(state: ProgressState, finished: threading.Event) -> None:
    """Redraw `state` until `finished` is set. Rich's own live display would need ipywidgets."""
    from IPython.display import DisplayHandle

    start_time = time.monotonic()
    if finished.wait(DISPLAY_DELAY_SECONDS):
        return
    handle: Any = DisplayHandle()
    handle.display(state.render_mime_bundle(start_time), raw=True)
    while not finished.wait(REFRESH_SECONDS):
        handle.update(state.render_mime_bundle(start_time), raw=True)
    handle.update({"text/plain": "", "text/html": ""}, raw=True)
