"""The model, operating point and initial states of a certification problem for a sampled loop."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....common.validation import Floats
from ....envs import Plant
from ....envs.analysis.proof_coverage import Allowance, get_proved_ranges
from ....envs.simulation.true_plant import add_hidden_dynamics
from ..exact.loop import ProofBudget, UnsupportedError
from ..interval.intervals import Interval
from ..problem import CertificationProblem
from .enclosure.midpoint_radius import IntervalArray
from .enclosure.model import OperatingPoint, SampledModel, UncertaintyBounds, enclose_signals
from .search import LyapunovSearch


@functools.lru_cache(maxsize=8)
def _get_true_plant(plant: Plant, max_delay: float, max_lag: float) -> Plant:
    """Return ``plant`` with the hidden input delay and lag of a scenario."""
    return add_hidden_dynamics(plant, max_delay, max_lag) if max_delay or max_lag else plant


def build_sampled_model(
    plant: Plant, design: Any, physical: Any, allowance: Allowance, times: tuple[float, float]
) -> SampledModel:
    """Model the loop for ranges of the ``design``, the ``physical`` parameters and the time.

    Each range is a (low, high) pair. An equation with explicit time is covered up to the plant's
    ``duration`` at most.
    """
    true_plant = _get_true_plant(plant, *allowance.hidden[1].tolist())
    hidden = allowance.hidden[:, : len(true_plant.physical) - len(plant.physical)]
    parameters = np.hstack([design, physical, hidden, np.minimum(times, plant.duration)[:, None]])
    lag_state_count = len(true_plant.states) - len(plant.states)
    bounds = UncertaintyBounds(
        parameters=Interval(*parameters),
        signals=enclose_signals(plant, *times),
        sensor_noise=allowance.sensor_noise,
        process_noise=np.pad(allowance.process_noise, (0, lag_state_count)),
    )
    return SampledModel(true_plant, bounds)


@dataclass(frozen=True, eq=False)
class SampledProblem:
    """What the back end for sampled loops derives from a `CertificationProblem`, on demand."""

    specification: CertificationProblem

    @property
    def plant(self) -> Plant:
        return self.specification.plant

    @functools.cached_property
    def allowance(self) -> Allowance:
        """The noise, hidden delay and lag that the proof covers; by default none."""
        allowance = self.specification.allowance
        return Allowance.from_scenario(self.plant, None) if allowance is None else allowance

    @functools.cached_property
    def model(self) -> SampledModel:
        specification, hold_time = self.specification, self.specification.hold_time
        design = specification.low, specification.high
        physical = get_proved_ranges(self.plant, specification.robust)
        times = (0.0, math.inf) if hold_time is None else (hold_time, hold_time)
        return build_sampled_model(self.plant, design, physical, self.allowance, times)

    @functools.cached_property
    def center(self) -> OperatingPoint:
        """The plant's equilibrium if it is exact, and otherwise a numerical steady state."""
        return self.model.find_exact_operating_point() or self.model.solve_operating_point()

    @property
    def min_rate(self) -> float:
        """The minimum exponential decay rate of V (1/s)."""
        terms = self.specification.condition.terms
        if any(power != 1 for _, power in terms):
            raise UnsupportedError(
                "a sampled loop is proved under the asymptotic or the exponential condition only"
            )
        return sum(coefficient for coefficient, _ in terms)

    def create_search(
        self, budget: ProofBudget, cell: Interval | None = None, **options: Any
    ) -> LyapunovSearch:
        """Create a `LyapunovSearch` with ``options``, for one parameter ``cell`` or for all."""
        model = self.model if cell is None else self.model.with_bounds(parameters=cell)
        constraints = self.specification.constraints
        return LyapunovSearch(model, self.center, budget, self.min_rate, constraints, **options)

    def enclose_initial_states(self, extra_states: Iterable[Any] = ()) -> list[IntervalArray]:
        """Enclose the augmented state at time 0, for the plant's start and ``extra_states``."""
        states = (self.plant.initial_state, *extra_states)
        return [self.model.enclose_initial_state(state) for state in states]

    def build_targets(self, extra_states: Iterable[Any] = ()) -> list[Floats]:
        """Return the offset from `center` of each of `enclose_initial_states`, as a column."""
        return [
            self.model.compute_offset(self.center, state, 0.0).mid[:, None]
            for state in self.enclose_initial_states(extra_states)
        ]
