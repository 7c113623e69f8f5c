"""Stability margins of batches of loops. Each margin is computed on first use."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats
from ..model.building.fields import Fields
from ..model.margin_requirements import compute_margin_ratio
from ..simulation.simulator import Conditions, Simulator
from .frequency_response import (
    FEATURES,
    MAX_GAIN_MARGIN,
    Complexes,
    Counts,
    compute_sensitivity_responses,
    extract_margins,
    fill_frequency_grids,
)
from .linearization import SmallSignalModel
from .loop_systems import PADE_ORDER, InputFilters, LoopSystems, build_loop_systems

Rows = NDArray[np.intp]

# Relative spacings of the frequency grid, which give margins to three and to five digits.
COARSE_GRID_STEP, FINE_GRID_STEP = 0.2, 0.05
# A mode is neutral, like the mean of a consensus protocol, if it grows by less than NEUTRAL_GROWTH
# over an episode, and its rate is below ROUNDING_TOLERANCE times that of the fastest mode.
NEUTRAL_GROWTH, ROUNDING_TOLERANCE = 1e-3, 1e-6
UNSTABLE_FEATURES = dict(zip(FEATURES, (np.inf, np.nan, 1.0, 1.0, 0.0, np.nan, 0.0), strict=True))
# A fractional delay is not a pure phase lag, so delay margins below this are found from the poles.
SHORT_DELAY_SAMPLES = 16
LOG_GAIN_STEP, DELAY_STEP_SAMPLES = 0.25, 0.3  # of the search that brackets a stability boundary

CALL_SECONDS = 5e-4  # the nominal Python overhead of one batch

_model_cache: WeakKeyDictionary[Fields, SmallSignalModel] = WeakKeyDictionary()


def get_small_signal_model(plant: Fields) -> SmallSignalModel:
    """Return the small-signal model of ``plant``, which is derived once and cached."""
    if plant not in _model_cache:
        _model_cache[plant] = SmallSignalModel(plant)
    return _model_cache[plant]


def estimate_margin_seconds(simulator: Simulator) -> float:
    """Return the nominal time to compute the required margins of one loop in a batch."""
    plant, programs = simulator.plant, simulator.source
    actuator_count = len(plant.closed_loop.actuators)
    size = (
        programs.state_count
        + max(programs.command_slot_count - 1, 0) * actuator_count
        + PADE_ORDER * len(programs.transport_delays)
    )
    seconds = 1e-5 + (4e-7 + 2e-8 * actuator_count + 1e-9 * size) * size**2
    tick_count = round((simulator.cycle or 0) / plant.sample_time) if plant.sample_time else 1
    multirate_factor = 20 * tick_count if tick_count > 1 else 1
    return seconds * multirate_factor * (4 if "delay" in plant.margins else 1)


class ClosedLoopModes:
    """The poles of a batch of closed loops.

    Attributes:
        poles: In the δ operator of `LoopSystems`, shape (row, pole).
        magnitudes: Their absolute values.
        is_neutral: Which poles are at the origin, within the tolerance.
        stable: For each row, whether no mode grows.
        instability: For each row, minus the smallest damping ratio of its non-neutral poles.
    """

    def __init__(self, systems: LoopSystems, duration: float) -> None:
        is_finite = np.abs(systems.a).sum(axis=(1, 2)) < 1e100
        matrices = np.where(is_finite[:, None, None], systems.a, 0)
        self.poles = np.linalg.eigvals(matrices).astype(complex)
        self.magnitudes = np.abs(self.poles)
        growth_rates = self.poles.real + systems.cycle / 2 * self.magnitudes**2
        fastest = self.magnitudes.max(axis=1, keepdims=True)
        tolerance = np.minimum(NEUTRAL_GROWTH / duration, ROUNDING_TOLERANCE * fastest)
        self.stable = is_finite & (growth_rates <= tolerance).all(axis=1)
        self.is_neutral = self.magnitudes <= tolerance
        ratios = (growth_rates - tolerance) / (self.magnitudes + 1e-300)
        ratios = np.where(self.is_neutral, -1.0, ratios)
        self.instability = np.where(is_finite, ratios.max(axis=1).clip(-1, 1), 1.0)


class LoopMargins:
    """The loop-at-a-time margins of each row of ``at``, linearized at its operating point.

    Each margin has shape (row, actuator): the loop is broken at that actuator and stays closed at
    the others. A row that is unstable or has no operating point has an infinite sensitivity peak, a
    gain margin of 1, and phase and delay margins of 0.

    Args:
        simulator: The plant.
        at: The times, designs and physical parameters.
        filters: Additional input dynamics between a sampled control law and the plant.
        step: The relative spacing of the frequency grid.
    """

    def __init__(
        self,
        simulator: Simulator,
        at: Conditions,
        filters: InputFilters | None = None,
        step: float = COARSE_GRID_STEP,
    ) -> None:
        self.model = get_small_signal_model(simulator.plant)
        self._filters, self._step = filters, step
        self.points = self.model.find_operating_points(simulator, at)
        with np.errstate(all="ignore"):
            self.systems = build_loop_systems(self.model, self.points, filters)
        self.modes = ClosedLoopModes(self.systems, self.model.duration)
        self.stable = self.points.exists & self.modes.stable
        self._worst_margins: dict[str, Floats] = {}

    def build_frequency_grids(self, rows: Rows, decimation: int = 1) -> tuple[Floats, Counts]:
        """Return the padded grids of angular frequencies for ``rows``, and each grid's length.

        A sampled loop's grids end at the Nyquist frequency of an actuator with this ``decimation``.
        """
        modes, period, cycle = self.modes, self.systems.period, self.systems.cycle
        magnitudes, limits = modes.magnitudes[rows], np.empty((len(rows), 2))
        lowest, highest = limits.T
        if period:
            highest[:] = np.pi / (decimation * period)
        else:
            highest[:] = 8 / self._step * magnitudes.max(axis=1)
        highest[highest == 0] = 1 / self.model.duration
        slowest = np.where(modes.is_neutral[rows], highest[:, None], magnitudes).min(axis=1)
        lowest[:] = np.minimum(1e-3 * slowest, 1e-3 * highest)
        channel_count, capacity = max(len(self.model.actuators), 1), int(30 / self._step)
        while True:
            grids = np.ones((len(rows), capacity))
            counts = fill_frequency_grids(
                modes.poles[rows], limits, cycle, self._step, channel_count, grids
            )
            required_capacity = int(counts.max(initial=0))
            if required_capacity <= capacity:
                return grids, counts
            capacity = required_capacity

    def is_open(self) -> NDArray[np.bool_]:
        """Mark the rows and actuators with zero loop gain, as inside a dead zone."""
        magnitudes = np.where(self.modes.is_neutral, np.nan, self.modes.magnitudes)
        extremes = [np.fmin.reduce(magnitudes, 1), np.fmax.reduce(magnitudes, 1)]
        # Probe near the slowest and the fastest mode, but not at either.
        frequencies = 0.618 * np.nan_to_num(extremes, nan=1.0).T
        frequencies = np.minimum(frequencies, 1 / (self.systems.cycle or 1e-300))
        responses = [
            self.systems.evaluate_sensitivity(row, probes) for row, probes in enumerate(frequencies)
        ]
        is_unity = np.abs(np.diagonal(responses, 0, 2, 3) - 1) < 1e-12
        return np.asarray(is_unity.all(axis=1) & self.points.exists[:, None])

    def _compute_responses(self, rows: Rows, grids: Floats, counts: Counts) -> Complexes:
        """Return the diagonal of S on the grids, shape (row, actuator, frequency)."""
        a, b, c, d, period = self.systems.select_rows(rows)
        responses = np.empty((len(rows), b.shape[3], grids.shape[1]), complex)
        if self.model.tick_count == 1:
            upper, lower = np.concatenate([a, b[:, 0]], 2), np.concatenate([c[:, 0], d[:, 0]], 2)
            packed = np.concatenate([upper, lower], 1)
            compute_sensitivity_responses(packed, a.shape[1], period, grids, counts, responses)
            return responses
        for row, grid, count, response in zip(rows, grids, counts, responses, strict=True):
            matrices = self.systems.evaluate_sensitivity(row, grid[:count])
            response[:, :count] = matrices.diagonal(0, 1, 2).T
        return responses

    @cached_property
    def features(self) -> dict[str, Floats]:
        """The margins and frequencies read from the frequency responses, keyed by `FEATURES`."""
        decimations, rows = np.array(self.model.decimations), np.flatnonzero(self.stable)
        table = np.tile(list(UNSTABLE_FEATURES.values()), (len(self.stable), len(decimations), 1))
        for decimation in set(self.model.decimations) if len(rows) else ():
            grids, counts = self.build_frequency_grids(rows, decimation)
            values = np.empty((len(rows), *table.shape[1:]))
            responses = self._compute_responses(rows, grids, counts)
            extract_margins(grids, counts, responses, self.systems.period, values)
            is_selected = decimations == decimation
            table[rows[:, None], is_selected] = values[:, is_selected]
        return dict(zip(FEATURES, table.transpose(2, 0, 1), strict=True))

    @property
    def sensitivity(self) -> Floats:
        """The sensitivity peak, max |S|."""
        return self.features["sensitivity"]

    @cached_property
    def gains(self) -> Floats:
        """The upward and downward gain margins as factors ≥ 1, shape (2, row, actuator)."""
        margins = np.array([self.features["gain_up"], self.features["gain_down"]])
        if self.model.tick_count > 1:
            # A multirate loop can also oscillate at its hyperperiod, which no one frequency shows.
            rows, actuators = np.nonzero(self.stable[:, None] & (margins[0] > 0))
            transforms: list[Callable[[Floats], Floats]] = [np.exp, lambda x: np.exp(-x)]
            max_steps = int(np.log(MAX_GAIN_MARGIN) / LOG_GAIN_STEP)
            for margin, to_gain in zip(margins, transforms, strict=True):
                function = self._build_instability_function(rows, actuators, "gains", to_gain)
                log_margins = _find_stability_boundaries(
                    function, np.zeros(len(rows)), LOG_GAIN_STEP, max_steps
                )
                margin[rows, actuators] = np.exp(log_margins)
        return margins

    @property
    def gain(self) -> Floats:
        """The smaller of the two `gains`."""
        return np.asarray(self.gains.min(axis=0))

    @property
    def phase(self) -> Floats:
        """The phase margin in degrees, the smaller of lag and lead."""
        return self.features["phase"]

    def compute_delay_margins(self, refine_all: bool = True) -> Floats:
        """Return the delay margins. Without ``refine_all``, only each row's smallest is exact."""
        margins, period = self.features["delay"].copy(), self.systems.period
        actuator_periods = period * np.array(self.model.decimations)
        needs_refining = self.stable[:, None] & (margins < SHORT_DELAY_SAMPLES * actuator_periods)
        if not refine_all:
            # The estimate's error is a fraction of a sample that grows with the crossover.
            with np.errstate(all="ignore"):
                crossover = np.fmax(self.features["crossover"], np.radians(self.phase) / margins)
            error = actuator_periods * np.fmin(0.2 * crossover * actuator_periods, 1.0)
            needs_refining &= margins - error <= (margins + error).min(axis=1, keepdims=True)
        rows, actuators = np.nonzero(needs_refining)
        if len(rows):
            function = self._build_instability_function(
                rows, actuators, "delays", lambda samples: period * samples
            )
            estimates = margins[rows, actuators]
            refined = period * _find_stability_boundaries(
                function, estimates / period, DELAY_STEP_SAMPLES, 6 * self.model.tick_count
            )
            margins[rows, actuators] = np.where(np.isfinite(refined), refined, estimates)
        return margins

    def get_worst_margin(self, name: str) -> Floats:
        """Return the margin ``name`` at each row's worst actuator, shape (row,)."""
        if name not in self._worst_margins:
            if name == "delay":
                margins = self.compute_delay_margins(refine_all=False)
            else:
                margins = getattr(self, name)
            worst = margins.max(axis=1) if name == "sensitivity" else margins.min(axis=1)
            self._worst_margins[name] = worst
        return self._worst_margins[name]

    def compute_margin_fraction(self, required: Mapping[str, float]) -> Floats:
        """Return each row's smallest ratio of an achieved margin to its ``required`` value."""
        achieved = {name: self.get_worst_margin(name) for name in required}
        return compute_margin_ratio(achieved, required)

    def _build_instability_function(
        self,
        rows: Rows,
        actuators: Rows,
        perturbed: Literal["gains", "delays"],
        transform: Callable[[Floats], Floats],
    ) -> Callable[[Rows, Floats], Floats]:
        """Return f(indices, x): the instability with ``transform(x)`` applied at one actuator.

        The indices select among the pairs of ``rows`` and ``actuators``.
        """

        @np.errstate(all="ignore")
        def compute_instability(indices: Rows, values: Floats) -> Floats:
            changes = np.full((len(indices), len(self.model.actuators)), transform(np.zeros(1)))
            changes[np.arange(len(indices)), actuators[indices]] = transform(values)
            points = self.points.select_rows(rows[indices])
            filters = self._filters and self._filters.select_rows(rows[indices])
            systems = build_loop_systems(self.model, points, filters, **{perturbed: changes})
            return ClosedLoopModes(systems, self.model.duration).instability

        return compute_instability


def _find_stability_boundaries(
    compute_instability: Callable[[Rows, Floats], Floats],
    start: Floats,
    step: float,
    max_steps: int,
) -> Floats:
    """Return for each loop the x ≥ 0 near ``start`` at which it becomes unstable, or infinity.

    Fixed steps bracket the change of sign, and the Illinois method refines it.
    """
    rows, x = np.arange(len(start)), start.copy()
    if not len(rows):
        return x
    f = compute_instability(rows, x)
    previous_x, previous_f = x.copy(), f.copy()
    for _ in range(max_steps):
        previous_x[rows], previous_f[rows] = x[rows], f[rows]
        x[rows] = np.maximum(x[rows] + np.where(f[rows] > 0, -step, step), 0.0)
        f[rows] = compute_instability(rows, x[rows])
        rows = rows[(f[rows] > 0) == (previous_f[rows] > 0)]
        if not len(rows):
            break
    x[rows] = np.where(f[rows] > 0, 0.0, np.inf)  # No change of sign was found.
    rows = np.setdiff1d(np.arange(len(start)), rows)
    for _ in range(20):
        update = (previous_x[rows] - x[rows]) * f[rows] / (f[rows] - previous_f[rows])
        is_converged = (np.abs(update) <= 1e-3 * x[rows]) & (np.abs(f[rows]) < 1e-3)
        x[rows[is_converged]] += update[is_converged]
        rows = rows[~is_converged]
        if not len(rows):
            break
        trial_x = x[rows] + update[~is_converged]
        trial_f = compute_instability(rows, trial_x)
        has_crossed = (trial_f > 0) != (f[rows] > 0)
        previous_x[rows] = np.where(has_crossed, x[rows], previous_x[rows])
        previous_f[rows] = np.where(has_crossed, f[rows], previous_f[rows] / 2)
        x[rows], f[rows] = trial_x, trial_f
    return x
