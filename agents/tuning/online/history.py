"""A tuner's sample buffer, and the queue of samples that await validation."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats
from ....envs.simulation.controller import Controller
from ...identification.data.records import Record

MAX_SAMPLE_COUNT = 20_000


class Columns(NamedTuple):
    """The column ranges of a sample row. Column 0 is the time; ``states`` are the controller's."""

    outputs: slice
    references: slice
    commands: slice
    states: slice

    @classmethod
    def from_controller(cls, controller: Controller) -> "Columns":
        """Return the layout for the signals, inputs and states of ``controller``."""
        form = controller.form
        parts = form.outputs, controller.plant.references, form.inputs, form.states
        edges = accumulate([1, *map(len, parts)])
        return cls(*(slice(start, stop) for start, stop in pairwise(edges)))


class Block(NamedTuple):
    """Consecutive sample ``rows``, the first of which has the sequence number ``start``.

    A discontinuity skips a sequence number, so a block continues another only if it starts at the
    other's ``stop``.
    """

    start: int
    rows: Floats

    @property
    def stop(self) -> int:
        """The sequence number after the last row."""
        return self.start + len(self.rows)


class History:
    """A ring buffer with one row for each sample of the current run.

    Attributes:
        columns: The layout of a row.
        count: The number of samples in this run.
    """

    def __init__(self, columns: Columns) -> None:
        self.columns, self.count = columns, 0
        self._buffer = np.full((MAX_SAMPLE_COUNT, columns.states.stop), np.nan)
        self._closed_blocks: list[Block] = []
        self._open_start = self._open_stop = 0

    @property
    def sequence_number(self) -> int:
        """The sequence number of the next sample."""
        return self._open_stop

    def append(self, row: Sequence[float]) -> None:
        """Add a sample."""
        self._buffer[self.count % MAX_SAMPLE_COUNT] = row
        self.count += 1
        self._open_stop += 1

    def get_latest_rows(self, count: int | None = None) -> Floats:
        """Return a copy of this run's last ``count`` rows; by default all that are buffered."""
        return self._buffer[self._get_indices(MAX_SAMPLE_COUNT if count is None else count)]

    def replace_commands(self, commands: Sequence[float]) -> None:
        """Overwrite the commands of the last sample with the inputs that were applied."""
        self._buffer[(self.count - 1) % MAX_SAMPLE_COUNT, self.columns.commands] = commands

    def invalidate_output(self, output_index: int, count: int) -> None:
        """Set the last ``count`` readings of one output to NaN."""
        self._buffer[self._get_indices(count), self.columns.outputs.start + output_index] = np.nan

    def get_pending_blocks(self) -> list[Block]:
        """Return the samples that await validation, oldest first."""
        rows = self.get_latest_rows(self._open_stop - self._open_start)
        blocks = [*self._closed_blocks, Block(self._open_stop - len(rows), rows)]
        return [block for block in blocks if len(block.rows)]

    def release_rows(self, stop: int) -> None:
        """Remove the samples with a sequence number below ``stop`` from the pending queue."""
        self._closed_blocks = [
            Block(max(block.start, stop), block.rows[max(stop - block.start, 0) :])
            for block in self._closed_blocks
            if block.stop > stop
        ]
        self._open_start = max(self._open_start, stop)

    def mark_discontinuity(self) -> None:
        """End the current block, so that no fit treats the next sample as its continuation."""
        self._closed_blocks = self.get_pending_blocks()
        self._open_start = self._open_stop = self._open_stop + 1
        self.release_rows(self._open_stop - MAX_SAMPLE_COUNT)

    def enqueue_rows(self, rows: Floats) -> None:
        """Add ``rows`` from another run to the pending queue."""
        self.mark_discontinuity()
        self._closed_blocks.append(Block(self._open_stop, rows))
        self._open_start = self._open_stop = self._open_stop + len(rows) + 1

    def restart(self) -> None:
        """Begin another run. Pending samples stay in the queue."""
        self.mark_discontinuity()
        self.count = 0

    def _get_indices(self, count: int) -> np.ndarray:
        first = self.count - min(count, self.count, MAX_SAMPLE_COUNT)
        return np.arange(first, self.count) % MAX_SAMPLE_COUNT


def convert_record_to_rows(controller: Controller, record: Record, max_duration: float) -> Floats:
    """Return the first ``max_duration`` of a logged run as sample rows that start at time 0.

    A reference that was not logged follows the plant's profile, and the controller's states take
    their initial values.
    """
    plant = controller.plant
    output_names = controller.signal_names[: len(controller.form.outputs)]
    elapsed = record.time - record.time[0]
    indices = np.flatnonzero(elapsed < max_duration)

    zero_outputs = dict.fromkeys(output_names, 0.0)
    signals = np.array(
        [controller.order_signals(t, zero_outputs) for t in record.time[indices].tolist()]
    )
    references = signals[:, len(output_names) : len(output_names) + len(plant.references)]
    logged_references = [] if record.references is None else record.references[indices].T
    for column, logged in enumerate(logged_references):
        last_finite = logged[np.maximum.accumulate(np.where(np.isfinite(logged), indices, 0))]
        references[:, column] = np.where(
            np.isfinite(last_finite), last_finite, references[:, column]
        )

    outputs = record.outputs[indices][:, [plant.output_names.index(name) for name in output_names]]
    states = np.tile(list(controller.form.states.values()), (len(indices), 1))
    return np.c_[elapsed[indices], outputs, references, record.commands[indices], states]
