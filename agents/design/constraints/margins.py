"""The plant's required robustness margins, as a constraint over a set of plausible plants.

The predictive agents and the tuner use the most probable plant and eight samples of the belief;
with ``hedge=0``, only the first. ``linearised`` and ``gradient`` use the same plants, but only as a
steep penalty, so ``gradient`` returns to the feasible set at its usual step size. ``constant`` uses
every plant and operating point of its training episodes, and ``gain-schedule`` each node's plant at
the operating points of its cell. ``foresight`` and RL receive only the environment's penalty.

The penalty lets a search follow the constraint's boundary, but in the final selection a feasible
design outranks any infeasible one. If none is feasible, ``Decision.shortfall`` is the violation. In
every mode, a design that starts to violate its margins triggers a search immediately.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ....envs import Plant
from ....envs.analysis.loop_systems import InputFilters
from ....envs.analysis.margins import (
    COARSE_GRID_STEP,
    FINE_GRID_STEP,
    LoopMargins,
    estimate_margin_seconds,
)
from ....envs.model.margin_requirements import describe_requirements
from ....envs.simulation.simulator import Conditions, Simulator
from ...estimation import input_filter
from ...estimation.belief import Belief
from ..scenarios.sampling import sample_belief

# A search multiplies a cost by exp(PENALTY_SLOPE × excess). That is an exact penalty if a margin
# that is 1% larger costs less than this many percent.
PENALTY_SLOPE = 8.0
MARGIN_BACKOFF = 0.01  # the fraction by which a search stays inside the limit
MAX_EXCESS = 3.0  # of a stable loop, so that costs stay below their ceiling
# A design below this fraction of the best cost is checked on all plants. A smaller improvement is
# local, so it has the same worst-case plants.
FULL_CHECK_COST_RATIO = 0.8
CHEAP_BATCH_SECONDS = 2e-3  # A batch that takes less on one plant is not evaluated lazily.


class PlantSet(NamedTuple):
    """One row per plant: a time, physical parameters and any unmodelled input dynamics."""

    simulator: Simulator
    time: Floats
    physical: Floats
    filters: InputFilters | None = None

    def build_loops(
        self, designs: Floats, rows: NDArray[np.intp], is_fine: bool = False
    ) -> LoopMargins:
        """Return the loop of each design on each plant in ``rows``, in design-major order."""
        plant_rows, params = np.tile(rows, len(designs)), designs.repeat(len(rows), 0)
        conditions = Conditions(self.time[plant_rows], 0, params, self.physical[plant_rows])
        filters = self.filters and self.filters.select_rows(plant_rows)
        grid_step = FINE_GRID_STEP if is_fine else COARSE_GRID_STEP
        return LoopMargins(self.simulator, conditions, filters, grid_step)


def sample_plausible_plants(
    belief: Belief, rng: np.random.Generator | None, others: Floats | None = None
) -> PlantSet:
    """Return the most probable plant, samples of ``belief`` if ``rng`` is given, and ``others``.

    The samples follow the estimated trend but have no random drift, which the margins must absorb.
    ``others`` holds rows of the belief's augmented state.
    """
    model, points = belief.model, belief.map_estimate[None]
    variances = belief.covariance.diagonal() + belief.covariance_inflation.diagonal()
    uncertainty = variances + np.abs(belief.trend)
    if rng is not None and uncertainty[model.drifting.start :].any():
        mean = belief.map_estimate + belief.trend
        driftless = replace(belief, mean=mean, change_history=0 * belief.change_history)
        points = np.vstack([points, sample_belief(driftless, rng)])
    if others is not None:
        points = np.vstack([points, others])
    times = np.full(len(points), belief.time)
    filters = _build_input_filters(points[:, model.unmodelled]) if model.acting_inputs else None
    return PlantSet(model.simulator, times, belief.get_physical_parameters(points), filters)


def _build_input_filters(parameters: Floats) -> InputFilters:
    """Return the filter for each row of `input_filter` parameters, at the lowest common order."""
    parameters = parameters.copy()
    residues, log_dampings = parameters[:, 3], parameters[:, 5]  # views
    log_dampings[residues == 0] = 20.0  # This removes the poles of an absent resonance.
    numerators, denominators = zip(
        *map(input_filter.build_transfer_function, parameters), strict=True
    )
    return InputFilters(_trim_columns(np.array(numerators)), _trim_columns(np.array(denominators)))


def _trim_columns(coefficients: Floats) -> Floats:
    """Remove the trailing columns that are negligible in every row."""
    last_column = np.flatnonzero((np.abs(coefficients) > 1e-9).any(axis=0))[-1]
    return coefficients[:, : last_column + 1]


class MarginConstraint:
    """Computes the worst-case margin excess of designs over a set of plants.

    The excess is log(required margin / achieved margin), so it is negative for a strictly feasible
    design. As in an exchange method, most designs are evaluated only on the active plants: those
    that were the worst case for an earlier design.

    Args:
        plants: The plausible plants.
        max_active_plants: The maximum size of the active set.
        required: The limits by margin name; by default the plant's ``margins``.

    Attributes:
        seconds: The nominal core-seconds for one design on one plant.
    """

    def __init__(
        self,
        plants: PlantSet,
        max_active_plants: int = 2,
        required: Mapping[str, float] | None = None,
    ) -> None:
        self.plants, self._max_active_plants = plants, max_active_plants
        self._required = required or plants.simulator.plant.margins
        self.seconds = estimate_margin_seconds(plants.simulator)
        self._active_plants: list[int] = []
        self._full_cache: dict[bytes, float] = {}
        self._active_cache: dict[bytes, float] = {}

    def compute_excess(self, designs: Floats) -> Floats:
        """Return each design's excess over all plants, and activate its worst-case plant."""
        keys = [design.tobytes() for design in designs]
        uncached = {
            key: design
            for key, design in zip(keys, designs, strict=True)
            if key not in self._full_cache
        }
        if uncached:
            all_plants = np.arange(len(self.plants.time))
            matrix = self._compute_excess_matrix(np.array(list(uncached.values())), all_plants)
            for key, excess in zip(uncached, matrix, strict=True):
                self._full_cache[key] = excess.max()
                self._update_active_plants(excess)
        return np.array([self._full_cache[key] for key in keys])

    def _update_active_plants(self, excess: Floats) -> None:
        """Activate the plant with the maximum ``excess``, unless an active one is nearly as bad."""
        if excess.max() > excess[self._active_plants].max(initial=-np.inf) + MARGIN_BACKOFF / 2:
            active_plants = [*self._active_plants, int(excess.argmax())]
            self._active_plants = active_plants[-self._max_active_plants :]
            self._active_cache.clear()

    def compute_active_excess(self, designs: Floats) -> Floats:
        """Return each design's excess over the active plants: a lower bound of `compute_excess`."""
        if not self._active_plants:
            self.compute_excess(designs[-1:])
        keys = [design.tobytes() for design in designs]
        uncached = {
            key: design
            for key, design in zip(keys, designs, strict=True)
            if key not in self._full_cache and key not in self._active_cache
        }
        if uncached:
            active_plants = np.array(self._active_plants)
            matrix = self._compute_excess_matrix(np.array(list(uncached.values())), active_plants)
            self._active_cache.update(zip(uncached, matrix.max(axis=1), strict=True))
        excess = [self._full_cache.get(key, self._active_cache.get(key)) for key in keys]
        return np.array(excess, float)

    def is_cheap(self, designs: Floats) -> bool:
        """Return True if evaluating all ``designs`` takes hardly longer than evaluating one."""
        return self.seconds * len(designs) < CHEAP_BATCH_SECONDS

    def compute_excess_lazily(self, designs: Floats, costs: Floats, best_cost: float) -> Floats:
        """Return `compute_active_excess`, or NaN for a design that cannot improve on the best.

        A cheap batch is evaluated completely, and a design of it that is far below ``best_cost``
        is checked on all plants.
        """
        is_cheap = self.is_cheap(designs)
        excess, queue = np.full(len(designs), np.nan), np.argsort(costs, kind="stable")
        batch_size, cost_cutoff = (len(designs), np.inf) if is_cheap else (2, best_cost)
        while len(rows := queue[:batch_size][costs[queue[:batch_size]] < cost_cutoff]):
            excess[rows] = self.compute_active_excess(designs[rows])
            queue, batch_size = queue[batch_size:], 2 * batch_size
            penalized_costs = apply_margin_penalty(costs[rows], excess[rows])
            cost_cutoff = min(cost_cutoff, best_cost, penalized_costs.min())
        while is_cheap:
            penalized_costs = apply_margin_penalty(costs, excess)
            if not penalized_costs.min() < FULL_CHECK_COST_RATIO * best_cost:
                break
            best_row = penalized_costs.argmin()
            previous_excess = excess[best_row]
            excess[best_row] = self.compute_excess(designs[[best_row]])[0]
            if not excess[best_row] > previous_excess:
                break
        return excess

    def compute_violation(self, design: Floats) -> float:
        """Return the violation on the worst plant, as a fraction of the required margin."""
        return float(-np.expm1(-self.compute_excess(design[None])[0].clip(0)))

    def compute_log_penalty(self, designs: Floats) -> Floats:
        """Return the penalty on each design's log cost, from `compute_active_excess`."""
        excess = self.compute_active_excess(designs)
        return np.log(apply_margin_penalty(np.ones(len(designs)), excess))

    def _compute_excess_matrix(self, designs: Floats, plant_rows: NDArray[np.intp]) -> Floats:
        """Return the excess of each design on each plant, shape (designs, plants)."""
        loops = self.plants.build_loops(designs, plant_rows)
        margin_fractions = loops.compute_margin_fraction(self._required).clip(1e-9, 1e9)
        excess = np.minimum(-np.log(margin_fractions), MAX_EXCESS)
        # Unstable loops are ordered by their instability, which guides a search towards stability.
        instability = np.where(loops.points.exists, loops.modes.instability.clip(0), 1.0)
        excess += 0.1 * ~loops.stable * (1 + instability)
        return excess.reshape(len(designs), len(plant_rows))


def apply_margin_penalty(costs: Floats, excess: Floats) -> Floats:
    """Return ``costs`` times the exponential penalty for ``excess``; NaN incurs no penalty."""
    return costs * np.exp(PENALTY_SLOPE * np.fmax(excess + MARGIN_BACKOFF, 0.0))


def build_margin_constraint(
    belief: Belief, rng: np.random.Generator | None = None
) -> MarginConstraint | None:
    """Return the constraint on `sample_plausible_plants`, or None if no margins are required."""
    if not belief.model.plant.margins:
        return None
    return MarginConstraint(sample_plausible_plants(belief, rng))


def describe_margin_violation(plant: Plant, violation: float) -> str:
    """Return the clause that reports the smallest ``violation`` that a search achieved."""
    requirement = describe_requirements(plant.margins, plant.display.time_unit)
    return (
        f"no design was found that keeps {requirement} on every plausible plant; the best one "
        f"violates it by {violation:.0%}"
    )
