"""The tables of an episode record."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ...common.validation import Floats

BAND_SIGMAS = 2  # the half-width of an estimate's confidence band, in standard deviations


def _create_empty_table() -> Floats:
    """Return the value of a field that a stored episode may lack."""
    return np.empty((0, 0))


def _format_shapes(table: object) -> str:
    shapes = ", ".join(f"{name} {values.shape}" for name, values in vars(table).items())
    return f"<{type(table).__name__}: {shapes}>"


@dataclass(frozen=True, eq=False)
class Intervals:
    """Arrays with one row for each redesign interval.

    Attributes:
        start: The start time, in the plant's time unit.
        params: The gains and Lyapunov weights that were applied.
        state: The true state at the end.
        error_norm: The norm of the error at the end.
        terms: The cost, with one column each for tracking, effort, and the decay, positivity,
            constraint and V(0) penalties.
        horizon_cost: The paper's predicted cost of the design, from the true state at the start.
        decision_seconds: The wall-clock time of the agent's decision.
        evaluations: The number of trajectories that the agent simulated for that decision.
        physical: The true physical parameters.
        kick: The norm of the state jump at the start.
        derived_estimate: `Samples.derived` at the start, under the parameters the agent assumed.
        margins: The true loop's peak sensitivity and its gain, phase and delay margins.
        loop: The true plant's full state at the start, followed by the loop's delay state.
        unknowns: The hidden delay and lag, the largest absolute measurement noise on each output,
            and a bound on the disturbance and process noise added to each state's derivative.
    """

    start: Floats
    params: Floats
    state: Floats
    error_norm: Floats
    terms: Floats
    horizon_cost: Floats
    decision_seconds: Floats
    evaluations: Floats
    physical: Floats = field(default_factory=_create_empty_table)
    kick: Floats = field(default_factory=_create_empty_table)
    derived_estimate: Floats = field(default_factory=_create_empty_table)
    margins: Floats = field(default_factory=_create_empty_table)
    loop: Floats = field(default_factory=_create_empty_table)
    unknowns: Floats = field(default_factory=_create_empty_table)

    def __repr__(self) -> str:
        return _format_shapes(self)


@dataclass(frozen=True, eq=False)
class Samples:
    """Arrays with one row for each of the evenly spaced samples within the intervals.

    Attributes:
        derived: The expressions in the plant's panels that no other field holds.
    """

    time: Floats
    state: Floats
    inputs: Floats
    error: Floats
    references: Floats
    constraints: Floats
    lyapunov: Floats
    lyapunov_rate: Floats
    derived: Floats = field(default_factory=_create_empty_table)

    def __repr__(self) -> str:
        return _format_shapes(self)


@dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """An agent's estimate of one quantity over time. All arrays have the shape of ``time``.

    Attributes:
        low: With ``high``, the band of two standard deviations around ``value``.
        truth: The true value; NaN if the simulation has none.
        sources: For a derived parameter, the estimates from which it is computed.
    """

    time: Floats
    value: Floats
    low: Floats
    high: Floats
    truth: Floats
    sources: Sequence[str] = ()

    def __repr__(self) -> str:
        last = f"{self.value[-1]:.4g} ± {BAND_SIGMAS * self.deviation[-1]:.2g}"
        return f"<ParameterEstimate at {len(self.time)} times, last {last}>"

    @property
    def deviation(self) -> Floats:
        """The standard deviation; that of the wider side if the band is asymmetric."""
        return np.maximum(self.high - self.value, self.value - self.low) / BAND_SIGMAS


@dataclass(frozen=True, eq=False, match_args=False)
class EpisodeSignals(Protocol):
    """The fields of an `Episode` that hold its signals."""

    env: dict[str, Any]
    intervals: Intervals
    samples: Samples
    decisions: list[dict[str, Any] | None]
    display: dict[str, Any]
    estimates: dict[str, ParameterEstimate]
