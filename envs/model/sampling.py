"""Sample instants of a digital controller, and per-input sample times and delays."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from sympy import Expr

from ...common.validation import Floats

# Times accumulate rounding error, so one within this fraction of a period counts as the sample.
SAMPLE_TOLERANCE = 1e-7
MAX_DIVISIONS = 100  # of the shortest sample time, in the search for a common base period


def find_next_sample_indices(times: Floats, sample_time: float) -> Floats:
    """Return the index of the first sample at or after each of ``times``, as floats."""
    return np.ceil(times / sample_time - SAMPLE_TOLERANCE)


class PerInputTime(float):
    """A scalar summary of per-input times, which are in ``by_input``.

    As a float it serves code that needs only the base period or the maximum delay, while
    ``dataclasses.replace`` preserves the per-input values.
    """

    by_input: Mapping[Expr, float | Expr]

    @classmethod
    def from_mapping(cls, value: float, times: Mapping[Expr, float | Expr]) -> "PerInputTime":
        """Return the scalar ``value`` with the per-input ``times`` attached."""
        result = cls(value)
        result.by_input = dict(times)
        return result


def get_times_by_input(time: Any, inputs: Iterable[Expr]) -> list[Any]:
    """Return a plant's ``sample_time`` or ``delay`` for each of ``inputs``."""
    return [time.by_input[key] if isinstance(time, PerInputTime) else time for key in inputs]


def find_common_period(periods: Mapping[Expr, float]) -> float:
    """Return the greatest common divisor of ``periods``, as a `PerInputTime` if they differ."""
    shortest = min(periods.values())
    if shortest == max(periods.values()):
        return shortest
    ratios = [period / shortest for period in periods.values()]
    divisions = math.lcm(
        *(Fraction(ratio).limit_denominator(MAX_DIVISIONS).denominator for ratio in ratios)
    )
    if divisions > MAX_DIVISIONS or any(
        abs(ratio * divisions - round(ratio * divisions)) > 1e-9 * ratio for ratio in ratios
    ):
        raise ValueError(
            f"the sample times {sorted(set(periods.values()))} have no common base period; make "
            f"each a multiple of one period, which is at least 1/{MAX_DIVISIONS} of the shortest"
        )
    return PerInputTime.from_mapping(shortest / divisions, periods)


def split_into_periods(duration: float, period: float) -> tuple[int, float]:
    """Return the number of complete periods in ``duration``, and the remaining time."""
    count = math.floor(duration / period + SAMPLE_TOLERANCE)
    remainder = duration - count * period
    return count, remainder if remainder > SAMPLE_TOLERANCE * period else 0.0
