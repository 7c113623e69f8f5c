"""Piecewise references and disturbances. The integrator restarts at their breakpoints."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...common.io.logs.origin import Origin
from ...common.io.logs.profiles import is_log, read_profile
from ...common.validation import Floats, validate_finite_array

# Times accumulate rounding error, so one within this fraction of an interval is the breakpoint.
BREAKPOINT_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Signal:
    """A function of time through ``points``: pairs of a time (s) and a value, or their log.

    It is right-continuous: at a breakpoint, the later segment applies.
    """

    points: Any

    def __post_init__(self) -> None:
        if is_log(self.points):
            vars(self).update(vars(self.read(self.points)))
            return
        points = validate_finite_array("a signal's (time, value) points", self.points, (None, 2))
        if len(points) == 0:
            raise ValueError("a signal needs points whose times increase, but has none")
        if (unordered := np.flatnonzero(np.diff(points[:, 0]) <= 0)).size:
            before, after = points[unordered[0] : unordered[0] + 2, 0]
            raise ValueError(
                f"a signal needs points whose times increase, but {after:g} follows {before:g}"
            )
        object.__setattr__(self, "points", tuple(map(tuple, points.tolist())))

    @classmethod
    def read(cls, source: Any, name: str = "", *, encoding: str | None = None) -> Self:
        """Read column `name` of a log, or ``file:column``; `encoding` is detected if None."""
        return cls._from_profile(*read_profile(source, name, encoding))

    @classmethod
    def _from_profile(cls, points: Floats, origin: Origin) -> Self:
        signal = cls(points)
        vars(signal)["_origin"] = origin  # Not a field, so only the points are serialised.
        return signal

    @property
    def units(self) -> tuple[str, str]:
        """The units of the times and the values, where a file gave them."""
        origin = vars(self).get("_origin")
        return (origin.time_unit, origin.label.unit) if origin else ("", "")

    def _convert_units(self, name: str, unit: str, time_unit: str) -> Self:
        """Convert a file's signal to ``unit`` and ``time_unit``, for the symbol ``name``."""
        if (origin := vars(self).get("_origin")) is None:
            return self
        converted = self._from_profile(
            *origin.convert_points(np.array(self.points), name, unit, time_unit)
        )
        if vars(converted)["_origin"] == origin:
            return self
        vars(converted)["_unconverted"] = self
        return converted

    @cached_property
    def _columns(self) -> Floats:
        return np.transpose(self.points).copy()

    def segment(self, time: float) -> tuple[float, float]:
        """Return the value at ``time`` and the slope of the segment that starts there."""
        times, values = self._columns
        index = int(np.searchsorted(times, time, side="right")) - 1
        if index < 0:
            return float(values[0]), 0.0
        slope = self._compute_slope(times[index : index + 2], values[index : index + 2])
        return float(values[index] + slope * (time - times[index])), float(slope)

    def _compute_slope(self, times: Floats, values: Floats) -> float:
        return 0.0


class Steps(Signal):
    """Holds each point's value until the next point's time."""


class Ramps(Signal):
    """Linear between the points, and constant before the first and after the last."""

    def _compute_slope(self, times: Floats, values: Floats) -> float:
        return 0.0 if len(times) < 2 else (values[1] - values[0]) / (times[1] - times[0])


def build_segment_table(signals: Sequence[Signal]) -> tuple[Floats, Floats]:
    """Return the breakpoints of all ``signals`` from time 0 on, and a table of their segments.

    The table has shape (breakpoint_count, 1 + 2 * len(signals)): the time, then each signal's
    value and slope.
    """
    breakpoints = sorted(
        {0.0} | {time for signal in signals for time, _ in signal.points if time > 0}
    )
    rows = [
        [start, *(entry for signal in signals for entry in signal.segment(start))]
        for start in breakpoints
    ]
    return np.array(breakpoints), np.array(rows)
