"""Fit and rank low-order process models for logs of one input and one output.

The gain, the zero, the feedthrough, the offset and the initial states enter the simulated output
linearly, so only the dead time and the poles are searched (variable projection). The criterion is
Huber's loss of the one-step prediction errors under an IMA(1, 1) disturbance model, so that
neither unlogged loads, feedback nor outliers decide the structure.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.validation import Floats
from .data.causality import SIGNIFICANT_DEVIANCE
from .data.preprocessing import find_segment_starts

MAX_CELL_COUNT, MIN_READING_COUNT = 1500, 12
MIN_SEGMENT_READING_COUNT = 5
MAX_GAP_TO_LOGGED_TIME = 2.0  # A longer gap ends a segment even if the input is constant.
HUBER_THRESHOLD = 3.0  # in robust standard deviations of the innovations without a model
REWEIGHTING_COUNT = 3
CANCELLATION_TOLERANCE = 0.25  # relative distance between a zero and a pole
SMOOTHING_STARTS = (1e-3, 0.3)
# Real processes are of higher order, so on a long log any extra term is statistically significant.
NUMERATOR_DEVIANCE_PER_READING = 0.1


class ProcessStructure(NamedTuple):
    """A candidate model. `numerator` is its one extra term: "zero", "feedthrough" or None."""

    order: str
    numerator: str | None = None

    @property
    def name(self) -> str:
        """Such as ``second-order with zero``."""
        return self.order + (f" with {self.numerator}" if self.numerator else "")


class Order(NamedTuple):
    """The poles of a model: an optional integrator and `lag_count` stable poles."""

    is_integrating: bool
    lag_count: int

    @property
    def state_count(self) -> int:
        """The number of poles."""
        return self.is_integrating + self.lag_count


ORDERS = {
    "integrator": Order(True, 0),
    "first-order": Order(False, 1),
    "lagging-integrator": Order(True, 1),
    "second-order": Order(False, 2),
}
# With one pole, a zero and direct feedthrough are the same model.
EXTENSIONS = [
    *(
        ProcessStructure(order, "feedthrough")
        for order in ("integrator", "first-order", "second-order")
    ),
    *(ProcessStructure(order, "zero") for order in ("lagging-integrator", "second-order")),
]


class ProcessLog(NamedTuple):
    """One log: `time` (s), the held `inputs` and the `outputs`, with NaN for a missing value."""

    time: Floats
    inputs: Floats
    outputs: Floats

    @property
    def sample_period(self) -> float:
        """The median time between two readings of the output."""
        return float(np.median(np.diff(self.time[~np.isnan(self.outputs)])))


class ProcessModel(NamedTuple):
    """y = level + ((gain + zero_gain·s) / A(s) + feedthrough)·(u − bias), after a dead time.

    A(s) is τs + 1 or τ²s² + 2ζτs + 1, or for an integrator s or s·(τs + 1).

    Attributes:
        shape: The dead time, then τ and ζ if the order has them.
        residuals: The prediction errors, scaled so that their squares are twice Huber's loss.
        simulation_errors: The readings minus the simulated output.
    """

    structure: ProcessStructure
    shape: Floats
    gain: float
    zero_gain: float
    feedthrough: float
    bias: float
    level: float
    residuals: Floats
    simulation_errors: Floats


class Candidate(NamedTuple):
    """One model structure that was fitted to the logs.

    Attributes:
        name: The structure, such as ``"first-order"``.
        fit_percent: Of the simulated output: 100 is exact, 0 is no better than the output's mean.
        bic: The Bayesian information criterion of the prediction errors, with an extra penalty
            for a zero or feedthrough; lower is better.
        gain: The steady-state gain, or the output's rate per unit of input for an integrator.
        is_selected: Whether this structure was chosen.
    """

    name: str
    fit_percent: float
    bic: float
    gain: float
    is_selected: bool


class _Segment:
    """A run without unknown inputs, averaged over cells of equal duration; empty cells are omitted.

    `initial_input` is the input at which the process was in steady state before the run, if known.
    """

    def __init__(self, run: ProcessLog, cell_duration: float, initial_input: float | None) -> None:
        is_read, is_given = ~np.isnan(run.outputs), ~np.isnan(run.inputs)
        times, input_times, inputs = run.time[is_read], run.time[is_given], run.inputs[is_given]
        self.cell_duration, self.starts_in_steady_state = cell_duration, initial_input is not None
        self.time = np.arange(run.time[0], times[-1] + cell_duration / 2, cell_duration)
        cells = np.rint((times - run.time[0]) / cell_duration).astype(int)
        _, cell_indices, counts = np.unique(cells, return_inverse=True, return_counts=True)
        self._reading_times = np.bincount(cell_indices, times) / counts
        self.outputs = np.bincount(cell_indices, run.outputs[is_read]) / counts
        margin = 1e3 * np.ptp(run.time)
        self._input_times = np.r_[run.time[0] - margin, run.time[0], input_times[1:], margin]
        self._input_times[-1] += run.time[-1]
        levels = np.r_[inputs[0] if initial_input is None else initial_input, inputs]
        self._input_integral = np.r_[0, np.cumsum(levels * np.diff(self._input_times))]

    def _delay_input(self, dead_time: float) -> Floats:
        """Return the delayed input's mean over each cell, starting one cell before the first."""
        edges = self.time[0] + self.cell_duration * np.arange(-1, len(self.time) + 1) - dead_time
        integral = np.interp(edges, self._input_times, self._input_integral)
        return np.diff(integral) / self.cell_duration

    def simulate_basis(self, structure: ProcessStructure, shape: Floats, bias: float) -> Floats:
        """Return the output's basis functions at the readings, one per column.

        They are the responses to the input, to a constant unit input, of the numerator's extra
        term if there is one, and to each initial state.
        """
        from scipy.linalg import expm
        from scipy.signal import lfilter

        a, b = _build_state_space(ORDERS[structure.order], shape)
        count = len(a)
        augmented = np.zeros((count + 1, count + 1))
        augmented[:count, :count], augmented[:count, count] = a, b
        discrete = expm(self.cell_duration * augmented)
        ad, bd = discrete[:count, :count], discrete[:count, count]
        trace, determinant = ad.trace(), math.exp(self.cell_duration * a.trace())
        denominator = [1, -trace, determinant][: count + 1]
        # Row i is the numerator of the transfer function to state i, in powers of 1/z.
        numerators = np.column_stack([0 * bd, bd, ad @ bd - trace * bd])[:, : count + 1]
        inputs = self._delay_input(shape[0]) - bias
        columns = [*lfilter(numerators[-1], denominator, [inputs[1:], np.ones(len(self.time))])]
        if structure.numerator == "zero":
            columns.append(lfilter(a[-1] @ numerators, denominator, inputs[1:]))
        elif structure.numerator == "feedthrough":
            columns.append(inputs[:-1])
        columns += [*lfilter([1], denominator, np.eye(count, len(self.time)))]
        return np.transpose([np.interp(self._reading_times, self.time, item) for item in columns])


def _build_state_space(order: Order, shape: Floats) -> tuple[Floats, Floats]:
    """Return A and B of 1 / A(s); the output is the last state."""
    if not order.lag_count:
        return np.zeros((1, 1)), np.ones(1)
    rate = 1 / shape[1]
    if order.is_integrating:
        return np.array([[0, 0], [rate, -rate]]), np.array([1.0, 0.0])
    if order.lag_count == 1:
        return np.array([[-rate]]), np.array([rate])
    return np.array([[-2 * shape[2] * rate, -rate], [rate, 0]]), np.array([rate, 0.0])


def _split_run(run: ProcessLog) -> list[ProcessLog]:
    """Split `run` at gaps with an unknown input, and at gaps that dwarf the logged time."""
    period = run.sample_period
    is_pause = np.diff(run.time) > MAX_GAP_TO_LOGGED_TIME * period * len(run.time)
    starts = np.union1d(
        find_segment_starts(run.time, run.inputs[:, None], period), 1 + np.flatnonzero(is_pause)
    )
    return list(map(ProcessLog, *(np.split(column, starts) for column in run)))


def _is_usable(run: ProcessLog) -> bool:
    has_readings = np.sum(~np.isnan(run.outputs)) >= MIN_SEGMENT_READING_COUNT
    return bool(has_readings and not np.isnan(run.inputs).all())


class _Estimator:
    """Prediction-error estimation of any `Structure` on the same segments."""

    def __init__(self, segments: Sequence[_Segment], bias: float) -> None:
        self.segments, self.bias = segments, bias
        self.outputs = np.concatenate([segment.outputs for segment in segments])
        self.duration = max(float(np.ptp(segment.time)) for segment in segments)
        edges = np.cumsum([0, *(len(segment.outputs) for segment in segments)])
        self._rows = [slice(*ends) for ends in itertools.pairwise(edges)]
        self._has_known_bias = any(segment.starts_in_steady_state for segment in segments)
        changes = np.abs(np.concatenate([np.diff(segment.outputs) for segment in segments]))
        robust_std = np.median(changes[changes > 0]) / 0.6745 if changes.any() else 0.0
        self._threshold = HUBER_THRESHOLD * max(robust_std, 1e-3 * self.outputs.std(), 1e-300)

    def _fit_coefficients(self, basis: Floats, smoothing: float) -> tuple[Floats, Floats]:
        """Return the coefficients that minimise Huber's loss, and the scaled prediction errors.

        `smoothing` is the IMA(1, 1) weight: 0 for white noise, 1 for a random walk.
        """
        from scipy.signal import lfilter

        columns = np.column_stack([basis, self.outputs - self.outputs[0]])
        whitened = np.concatenate(
            [lfilter([1, -1], [1, smoothing - 1], columns[rows], axis=0) for rows in self._rows]
        )
        norms = np.linalg.norm(whitened[:, :-1], axis=0) + 1e-300
        regressors, target = whitened[:, :-1] / norms, whitened[:, -1]
        weighted, ridge = regressors.T, 1e-13 * np.eye(len(norms))
        for _ in range(1 + REWEIGHTING_COUNT):
            coefficients = np.linalg.solve(weighted @ regressors + ridge, weighted @ target)
            errors = target - regressors @ coefficients
            weights = self._threshold / np.maximum(np.abs(errors), self._threshold)
            if weights.min() == 1:
                break
            weighted = regressors.T * weights
        return coefficients / norms, errors * np.sqrt(weights * (2 - weights))

    def _build_basis(self, structure: ProcessStructure, shape: Floats) -> Floats:
        """Return the regressors of the gain, the offset, any extra term and the initial states."""
        order, shared_count = ORDERS[structure.order], 2 + (structure.numerator is not None)
        basis = np.zeros((len(self.outputs), shared_count + order.state_count * len(self.segments)))
        for index, (segment, rows) in enumerate(zip(self.segments, self._rows, strict=True)):
            responses = segment.simulate_basis(structure, shape, self.bias)
            basis[rows, :shared_count] = responses[:, :shared_count]
            if not segment.starts_in_steady_state:
                column = shared_count + order.state_count * index
                basis[rows, column : column + order.state_count] = responses[:, shared_count:]
        if not self._fits_bias(structure):
            basis[:, 1] = 1.0
        return basis

    def _fits_bias(self, structure: ProcessStructure) -> bool:
        """An integrator's initial state gives its level, so its offset is one of the input."""
        return ORDERS[structure.order].is_integrating and not self._has_known_bias

    def _build_process(
        self, structure: ProcessStructure, shape: Floats, smoothing: float
    ) -> ProcessModel:
        """Return the best model with these nonlinear parameters."""
        basis = self._build_basis(structure, shape)
        coefficients, residuals = self._fit_coefficients(basis, smoothing)
        errors = self.outputs - basis @ coefficients
        gain, bias, level = coefficients[0], self.bias, coefficients[1] + self.outputs[0]
        if self._fits_bias(structure):
            bias, level = bias - coefficients[1] / (gain or math.inf), self.outputs.mean()
        elif not self._has_known_bias:
            level = coefficients[1] + np.median(errors)
        return ProcessModel(
            structure=structure,
            shape=shape,
            gain=float(gain),
            zero_gain=float(coefficients[2]) if structure.numerator == "zero" else 0.0,
            feedthrough=float(coefficients[2]) if structure.numerator == "feedthrough" else 0.0,
            bias=float(bias),
            level=float(level),
            residuals=residuals,
            simulation_errors=errors - errors.mean(),
        )

    def fit_structure(
        self, structure: ProcessStructure, plain: ProcessModel | None = None
    ) -> ProcessModel:
        """Search a grid of dead times and poles, and refine its best points by least squares.

        `plain` is the fit of the same order without the numerator term, which narrows the grid.
        """
        from scipy.optimize import least_squares

        cell, count = self.segments[0].cell_duration, 1 + ORDERS[structure.order].lag_count
        # The search coordinates are log(dead time + cell), log τ, log ζ and the smoothing weight.
        shift = cell * np.eye(count)[0]
        shape_bounds = [[cell, cell / 4, 0.02], [cell + self.duration / 2, 5 * self.duration, 50]]
        low, high = np.log(shape_bounds)[:, :count]
        bounds = np.append(low, 0.0), np.append(high, 1.0)

        @functools.cache
        def build_basis(*coordinates: float) -> Floats:
            return self._build_basis(structure, np.exp(coordinates) - shift)

        def compute_residuals(point: Floats) -> Floats:
            return self._fit_coefficients(build_basis(*point[:-1]), point[-1])[1] / self._threshold

        axes = [
            np.linspace(a, b, n + 2)[1:-1] for a, b, n in zip(low, high, (10, 12), strict=False)
        ]
        axes += [np.log([0.15, 1.5])] * (count == 3)
        if plain is not None:
            # A dead time imitates an inverse response, so the true one may be shorter.
            axes[0] = np.log(cell + plain.shape[0] * np.array([0.1, 0.5, 1.0]))
        solutions = []
        for smoothing in SMOOTHING_STARTS:
            starts = [np.append(point, smoothing) for point in itertools.product(*axes)]
            starts.sort(key=lambda start: float(np.linalg.norm(compute_residuals(start))))
            solutions += [
                least_squares(
                    compute_residuals, start.clip(*bounds), bounds=bounds, ftol=1e-4, max_nfev=25
                )
                for start in starts[: 2 if plain is None else 1]
            ]
        best = min(solutions, key=lambda solution: solution.cost).x
        return self._build_process(structure, np.exp(best[:-1]) - shift, float(best[-1]))

    def compute_deviance(self, residuals: Floats) -> float:
        """Return −2 log-likelihood up to a constant, with a floor for noise-free logs."""
        return len(residuals) * math.log(np.mean(residuals**2) + 1e-8 * self.outputs.var())

    def compute_null_deviance(self) -> float:
        """Return the deviance of the disturbance model alone, which ignores the input."""
        levels = np.zeros((len(self.outputs), len(self.segments)))
        for index, rows in enumerate(self._rows):
            levels[rows, index] = 1.0
        return min(
            self.compute_deviance(self._fit_coefficients(levels, smoothing)[1])
            for smoothing in np.geomspace(1e-3, 1, 20)
        )

    def compute_bic(self, process: ProcessModel) -> float:
        """Return the BIC, with the penalty for an extra numerator term."""
        count, order = len(self.outputs), ORDERS[process.structure.order]
        unknown_start_count = sum(not item.starts_in_steady_state for item in self.segments)
        parameter_count = len(process.shape) + order.state_count * unknown_start_count
        bic = self.compute_deviance(process.residuals) + parameter_count * math.log(count)
        if process.structure.numerator:
            bic += max(SIGNIFICANT_DEVIANCE, NUMERATOR_DEVIANCE_PER_READING * count)
        return bic

    def is_resolved(self, process: ProcessModel) -> bool:
        """Return False if the zero cancels a pole, or a time constant outlasts the log.

        Either model is a simpler one with a spare state, which only absorbs an initial transient.
        """
        if process.zero_gain and process.gain:
            a, _ = _build_state_space(ORDERS[process.structure.order], process.shape)
            numerator_at_poles = 1 + np.linalg.eigvals(a) * process.zero_gain / process.gain
            if np.abs(numerator_at_poles).min() < CANCELLATION_TOLERANCE:
                return False
        time_constants, dampings = process.shape[1:2], process.shape[2:]
        return all(time_constants * max([1, *(2 * dampings)]) < 2 * self.duration)


def select_process(
    runs: Sequence[ProcessLog], orders: Sequence[str], initial_input: float | None
) -> tuple[ProcessModel | None, list[Candidate]]:
    """Fit each structure of `orders`, and return the one of least BIC and a row for each.

    The process is None if it predicts the output no better than the output's own past does.

    Args:
        runs: The logs.
        orders: Names from `ORDERS`.
        initial_input: The input at which the process was in steady state before each log, if known.
    """
    parts = [
        (part, None if index else initial_input)
        for run in runs
        for index, part in enumerate(_split_run(run))
        if _is_usable(part)
    ]
    if not parts:
        return None, []
    period = min(run.sample_period for run in runs)
    duration = max(np.ptp(part.time) for part, _ in parts)
    cell_duration = period * math.ceil(duration / period / MAX_CELL_COUNT)
    segments = [_Segment(part, cell_duration, start_input) for part, start_input in parts]
    mean_input = float(np.nanmean(np.concatenate([run.inputs for run in runs])))
    estimator = _Estimator(segments, mean_input if initial_input is None else initial_input)
    plain = {order: estimator.fit_structure(ProcessStructure(order)) for order in orders}
    extended = [
        estimator.fit_structure(item, plain[item.order])
        for item in EXTENSIONS
        if item.order in plain
    ]
    processes = [*plain.values(), *extended]
    resolved = list(filter(estimator.is_resolved, processes))
    best = min(resolved or processes, key=estimator.compute_bic)
    candidates = [
        Candidate(
            name=process.structure.name,
            fit_percent=float(
                100 - 100 * process.simulation_errors.std() / estimator.outputs.std()
            ),
            bic=estimator.compute_bic(process),
            gain=compute_steady_state_gain(process),
            is_selected=process is best,
        )
        for process in processes
    ]
    improvement = estimator.compute_null_deviance() - estimator.compute_bic(best)
    return best if improvement > SIGNIFICANT_DEVIANCE else None, candidates


def compute_steady_state_gain(process: ProcessModel) -> float:
    """Return G(0), or the limit of s·G(s) for an integrator."""
    is_integrating = ORDERS[process.structure.order].is_integrating
    return process.gain + (0.0 if is_integrating else process.feedthrough)
