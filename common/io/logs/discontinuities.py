"""Correct the discontinuities of a log's clock, and report each with its line."""

import datetime
import functools
import itertools
import math
import zoneinfo
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from ...validation import Floats
from ..tables import TableRow
from .locations import LineLocator
from .timestamps import DAY, HOUR

# Maps rows to the values of the log's signals, shape (row_count, signal_count), with NaN.
SignalReader = Callable[[Sequence[TableRow]], Floats]

# Binary counters, also logged after division by 1000 or 10^6; seconds of the day and GPS week.
COUNTER_PERIODS = (
    *(Decimal(2**bits) / scale for bits in (15, 16, 24, 31, 32) for scale in (1, 10**3, 10**6)),
    *(Decimal(seconds * scale) for seconds in (DAY, 7 * DAY) for scale in (1, 10**3)),
)
MIN_ROWS = 10  # for a typical step to be meaningful
GAP_STEPS = 5  # typical steps, beyond which a step is a gap
MIN_REGULAR_FRACTION = 0.8  # of steps within a factor of 2 of the typical one, for gaps to exist
MIN_WINDOW, MAX_WINDOW = 5, 20  # rows on each side of a jump that are compared


class Timeline:
    """The times of a sequence of rows, oldest first. Each method corrects them in place.

    Args:
        rows: In file order, which may be newest first.
        times: The time of each row.
        locator: Names lines in warnings.
        unit: The unit of `times`, for messages.
        period: For a clock without a date, the time after which it restarts.
    """

    def __init__(
        self,
        rows: Sequence[TableRow],
        times: Sequence[Decimal],
        locator: LineLocator,
        unit: str,
        period: int | None = None,
    ) -> None:
        self.rows, self.times = list(rows), list(times)
        self._locator, self._unit = locator, unit
        self._update_steps()
        self._period = period if period and max(times) < period else math.inf
        short_steps = self._steps[np.abs(self._steps) <= self._period / 2]
        if (short_steps < 0).sum() > (short_steps > 0).sum():
            self.rows.reverse()
            self.times.reverse()
            self._update_steps()
        positive = np.flatnonzero(self._steps > 0)
        by_size = positive[np.argsort(self._steps[positive])]
        self._typical_step = Decimal(0)
        if by_size.size:
            self._typical_step = self._get_step(by_size[(by_size.size - 1) // 2])

    def _update_steps(self) -> None:
        pairs = itertools.pairwise(self.times)
        self._steps = np.array([float(after - before) for before, after in pairs])

    def _get_step(self, index: int) -> Decimal:
        return self.times[index + 1] - self.times[index]

    def _format_step(self, index: int) -> str:
        return f"{self._steps[index]:+g} {self._unit}".strip()

    def _shift_times(self, shifts: dict[int, Decimal], message: str = "") -> None:
        """Add each shift to the step at its index, and so to all later times."""
        if not shifts:
            return
        if message:
            self._locator.warn_about_lines([self.rows[index + 1].line for index in shifts], message)
        offsets = itertools.accumulate(shifts.get(i - 1, 0) for i in range(len(self.times)))
        self.times = [time + offset for time, offset in zip(self.times, offsets, strict=True)]
        self._update_steps()

    def _drop_rows(self, indices: set[int], message: str) -> None:
        if indices:
            self._locator.warn_about_lines([self.rows[index].line for index in indices], message)
            self.rows = [row for index, row in enumerate(self.rows) if index not in indices]
            self.times = [time for index, time in enumerate(self.times) if index not in indices]
            self._update_steps()

    def drop_outliers(self) -> None:
        """Drop isolated rows whose time is not between those of two consistent adjacent rows."""
        before, after = self._steps[:-1], self._steps[1:]
        span = before + after
        is_outlier = (np.minimum(before, after) < 0) & (span > 0)
        is_outlier &= span <= GAP_STEPS * float(self._typical_step)
        if is_outlier.sum() <= len(self.rows) // MIN_ROWS:
            indices = set((np.flatnonzero(is_outlier) + 1).tolist())
            self._drop_rows(indices, "dropped, because the time is out of sequence")

    def drop_repeated_rows(self) -> None:
        """Drop exact copies of earlier rows, if they explain all the backward steps."""
        if not (self._steps < 0).any():
            return
        first_indices: dict[tuple[str, ...], int] = {}
        for index, row in enumerate(self.rows):
            first_indices.setdefault(row.cells, index)
        remaining = [self.times[index] for index in first_indices.values()]
        if remaining == sorted(remaining):
            copies = set(range(len(self.rows))) - set(first_indices.values())
            self._drop_rows(copies, "dropped as copies of earlier rows")

    def unwrap_clock(self) -> None:
        """Unwrap a clock without a date: a step back by over half its period is a rollover."""
        indices = np.flatnonzero(self._steps < -self._period / 2).tolist()
        self._shift_times(dict.fromkeys(indices, Decimal(self._period)))

    def unwrap_counter(self) -> bool:
        """Unwrap steps that one of `COUNTER_PERIODS` makes ordinary. Return True if any were."""
        backward = np.flatnonzero(self._steps < 0).tolist()
        if not backward or len(self.rows) < MIN_ROWS:
            return False
        time_range = max(self.times) - min(self.times)
        max_step = max(3 * float(self._typical_step), self._steps.max())
        for period in sorted(period for period in COUNTER_PERIODS if period > time_range):
            limit = min(max_step, float(period) / 2)
            if indices := [index for index in backward if self._get_step(index) + period <= limit]:
                message = f"the time counter rolls over with period {period:f}, and was unwrapped"
                self._shift_times(dict.fromkeys(indices, period), message)
                return True
        return False

    def remove_daylight_saving(self) -> None:
        """Remove one-hour jumps at the local times at which some time zone changes its offset."""
        typical_step = float(self._typical_step)
        if typical_step > HOUR / 2:
            return
        is_forward = np.abs(self._steps - HOUR - typical_step) <= typical_step
        is_backward = (self._steps < 0) & (self._steps >= -HOUR)
        is_backward &= self._steps + HOUR <= max(2 * typical_step, self._steps.max(initial=0))
        shifts = {}
        for index in np.flatnonzero(is_forward | is_backward).tolist():
            shift = HOUR if is_backward[index] else -HOUR
            if _is_zone_transition(self.times[index], self.times[index + 1], shift):
                shifts[index] = Decimal(shift)
        self._shift_times(shifts, "a daylight-saving jump of 3600 s was removed")

    def _find_gaps(self) -> list[int]:
        """Return the indices of the long steps. An irregularly sampled log has no gaps."""
        ratios = self._steps / (float(self._typical_step) or 1.0)
        positive = ratios[ratios > 0]
        if len(positive) < MIN_ROWS:
            return []
        is_regular = np.mean((positive >= 0.5) & (positive <= 2)) >= MIN_REGULAR_FRACTION
        return np.flatnonzero(is_regular & (ratios > GAP_STEPS)).tolist()

    def remove_clock_steps(self, read_signals: SignalReader) -> None:
        """Shorten to one typical step each jump across which the signals show that no time passed.

        A backward jump needs continuous signals. A forward jump could be a real gap, so some
        signal must also have a trend that would have moved it during the gap.
        """
        jumps = sorted([*np.flatnonzero(self._steps < 0).tolist(), *self._find_gaps()])
        bounds, shifts = [-1, *jumps, len(self.rows) - 1], {}
        for previous, index, following in zip(bounds, jumps, bounds[2:], strict=False):
            window = min(index - previous, following - index, MAX_WINDOW)
            if window < MIN_WINDOW:
                continue
            values = read_signals(self.rows[index + 1 - window : index + 1 + window])
            signals = [column for column in values.T if np.isfinite(column).sum() > window]
            step_count = self._steps[index] / float(self._typical_step)
            if not signals or not all(map(_is_continuous, signals)):
                continue
            if step_count < 0 or any(_rules_out_gap(item, step_count) for item in signals):
                shifts[index] = self._typical_step - self._get_step(index)
                self._locator.warn_about_lines(
                    [self.rows[index + 1].line],
                    f"the clock jumps by {self._format_step(index)} while the signals are "
                    "continuous, so the jump was removed",
                )
        self._shift_times(shifts)

    def report_gaps(self) -> None:
        """Warn of the gaps, by the first line after each."""
        if gaps := self._find_gaps():
            longest = max(gaps, key=self._steps.__getitem__)
            self._locator.warn_about_lines(
                [self.rows[index + 1].line for index in gaps],
                f"a gap in time; the step is up to {self._format_step(longest)} instead of "
                f"{float(self._typical_step):g}",
            )


@functools.cache
def _load_time_zones() -> list[zoneinfo.ZoneInfo]:
    return list(map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()))


def _is_zone_transition(before: Decimal, after: Decimal, offset_drop: int) -> bool:
    """Return True if some zone's UTC offset falls by `offset_drop` s between two local times."""
    start, end = (
        datetime.datetime.min + datetime.timedelta(seconds=int(time) - DAY)
        for time in (before, after)
    )
    return any(
        end.replace(tzinfo=zone, fold=1).timestamp() - start.replace(tzinfo=zone).timestamp()
        == (end - start).total_seconds() + offset_drop
        for zone in _load_time_zones()
    )


def _is_continuous(values: Floats) -> bool:
    """Return True if the change at the middle of `values` is at most twice any other change."""
    before, after = (half[np.isfinite(half)] for half in np.split(values, 2))
    other_changes = np.abs(np.append(np.diff(before), np.diff(after)))
    return bool(abs(after[0] - before[-1]) <= 2 * other_changes.max())


def _rules_out_gap(values: Floats, step_count: float) -> bool:
    """Return True if a trend continues across the middle of `values` as if one step had passed.

    Fits a parabola in the row index plus an offset at the middle, by least squares. A real gap
    of `step_count` steps would give an offset of about slope * (step_count - 1).
    """
    is_valid = np.isfinite(values)
    position = (np.arange(len(values)) - (len(values) - 1) / 2)[is_valid]
    design = np.column_stack([position, position > 0, np.ones(len(position)), position**2])
    centered = values[is_valid] - values[is_valid][0]
    coefficients = np.linalg.lstsq(design, centered)[0]
    variance = np.sum((centered - design @ coefficients) ** 2) / (len(position) - 4)
    slope_std, offset_std = np.sqrt(variance * np.diag(np.linalg.pinv(design.T @ design))[:2])
    slope, offset = np.abs(coefficients[:2])
    min_gap_offset = (slope - 4 * slope_std) * min(step_count - 1, len(values))
    return bool(offset + 4 * offset_std < min_gap_offset / 2)
