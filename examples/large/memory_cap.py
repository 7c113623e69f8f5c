"""Watch the memory of this process and its workers, keep each stage's peak, and stop at a cap."""

import os
import sys
import threading
from contextlib import contextmanager, suppress

import psutil

from qcodesign.common.serialization import FileFormat

PEAKS = FileFormat("contest-memory", 1)
POLL_SECONDS = 0.2
OVER_THE_CAP = 3  # the exit status


def resident_megabytes():
    """Of this process, and then of each that it started. Shared libraries count in each."""
    this, sizes = psutil.Process(), []
    for process in (this, *this.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            sizes.append(process.memory_info().rss // 2**20)
    return sizes


class MemoryCap:
    """A cap in megabytes on resident memory, which is read five times a second.

    A limit on address space would count what threads reserve and never use, and would turn
    episodes into stored errors.

    Attributes:
        peaks: By stage, the ``"total"`` and the largest ``"worker"``, over all runs that used
            the file at ``path``.
    """

    def __init__(self, megabytes, path):
        self.megabytes, self.path, self.peaks = megabytes, path, {}
        if path.exists():
            with PEAKS.open_content(path) as stored:
                self.peaks = dict(stored["peaks"])

    @contextmanager
    def watching(self, stage):
        """End the program if the block passes the cap."""
        done = threading.Event()
        self._read(stage)
        watcher = threading.Thread(target=self._watch, args=(stage, done), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()

    def _watch(self, stage, done):
        try:
            while not done.wait(POLL_SECONDS):
                self._read(stage)
        except (OSError, psutil.Error) as error:
            _stop(f"memory can no longer be watched ({error})", 1)

    def _read(self, stage):
        own, *workers = resident_megabytes()
        now = {"total": own + sum(workers), "worker": max(workers, default=0)}
        before = self.peaks.get(stage, {})
        self.peaks[stage] = {key: max(size, before.get(key, 0)) for key, size in now.items()}
        if self.peaks[stage] != before:
            PEAKS.write(self.path, {"peaks": self.peaks})
        if now["total"] > self.megabytes:
            _stop(
                f"{stage} took {now['total']} MB with {len(workers)} worker(s), over the cap of "
                f"{self.megabytes} MB. Raise --memory or lower --workers",
                OVER_THE_CAP,
            )


def _stop(cause, status):
    """At once, whatever the main thread is doing: files are written whole, and workers follow."""
    message = f"Stopped: {cause}. What has finished is stored, and the same folder resumes."
    print(message, file=sys.stderr, flush=True)
    os._exit(status)
