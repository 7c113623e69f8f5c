"""The validated log segments from which a tuner identifies the plant and replays designs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ....common.validation import Floats
from .history import Block, Columns

MIN_SEGMENT_LENGTH = 8
EXCITATION_DECAY = 0.1  # by which a segment's log-range falls in rank with each later segment


@dataclass(frozen=True)
class Dataset:
    """An immutable, bounded set of segments: the most recent ones, and the best-excited one.

    Attributes:
        columns: The layout of a row.
        segment_length: The number of rows at which a segment is complete.
        segments: Rows by segment number, in ascending order.
        first_current: The number of the first segment recorded after the last plant change.
        stop: The sequence number of a `Block` that would continue the last segment.
        rejected: The last segments that failed validation, since the last one that passed.
    """

    columns: Columns
    segment_length: int
    segments: Mapping[int, Floats] = field(default_factory=dict)
    first_current: int = 0
    stop: int | None = None
    rejected: tuple[Floats, ...] = ()

    @property
    def current_segments(self) -> dict[int, Floats]:
        """The segments that describe the plant as it is, and are long enough for a fit."""
        return {
            number: rows
            for number, rows in self.segments.items()
            if number >= self.first_current and self.is_usable(rows)
        }

    def is_usable(self, rows: Floats) -> bool:
        """Return True if at least MIN_SEGMENT_LENGTH of ``rows`` have a valid reading."""
        has_reading = np.isfinite(rows[:, self.columns.outputs]).any(axis=1)
        return bool(has_reading.sum() >= MIN_SEGMENT_LENGTH)

    def is_transition(self, number: int) -> bool:
        """Return True if a plant change was detected in that segment, which is thus atypical."""
        return 0 < number == self.first_current

    def add_blocks(self, blocks: Iterable[Block]) -> Self:
        """Return the dataset with ``blocks`` appended, split into segments of `segment_length`."""
        segments, stop = dict(self.segments), self.stop
        for block in blocks:
            number, rows = self._get_next_number(segments), block.rows
            if block.start == stop:
                number -= 1
                rows = np.vstack([segments[number], rows])
            for offset, start in enumerate(range(0, len(rows), self.segment_length)):
                segments[number + offset] = rows[start : start + self.segment_length]
            stop = block.stop
        return replace(self, segments=self._select_segments(segments), stop=stop)

    def add_segments(self, segments: Iterable[Floats]) -> Self:
        """Return the dataset with ``segments`` appended, none of which continues another."""
        dataset = replace(self, stop=None)
        for rows in segments:
            dataset = replace(dataset.add_blocks([Block(0, rows)]), stop=None)
        return dataset

    def mark_plant_change(self) -> Self:
        """Return the dataset in which all segments so far describe an earlier plant.

        They remain a record of the references and loads that the loop meets. The last one is
        dropped if there are others, since it may hold the onset of the change.
        """
        segments = dict(list(self.segments.items())[:-1] or self.segments)
        first_current = self._get_next_number(self.segments)
        return replace(self, segments=segments, first_current=first_current, stop=None, rejected=())

    def _get_next_number(self, segments: Mapping[int, Floats]) -> int:
        return max(max(segments, default=-1) + 1, self.first_current)

    def _select_segments(self, segments: Mapping[int, Floats]) -> dict[int, Floats]:
        """Keep the last segment, a full segment's rows before it, and the best-excited segment."""
        if not segments:
            return {}
        *earlier, last = segments
        earlier = [number for number in earlier if self.is_usable(segments[number])]
        selected, row_count = {last}, 0
        for number in reversed(earlier):
            if row_count < self.segment_length:
                selected.add(number)
                row_count += len(segments[number])
        if typical := [number for number in earlier if not self.is_transition(number)]:
            selected.add(
                max(typical, key=lambda number: self._rank_segment(number, segments[number]))
            )
        return {number: segments[number] for number in sorted(selected)}

    def _rank_segment(self, number: int, rows: Floats) -> float:
        outputs = rows[:, self.columns.outputs]
        ranges = np.fmax.reduce(outputs) - np.fmin.reduce(outputs)
        return float(np.log(np.fmax(ranges, 1e-100)).mean()) + EXCITATION_DECAY * number
