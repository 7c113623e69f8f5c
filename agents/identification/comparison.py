"""Comparison of a fitted model's simulated outputs with the measured ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...common.validation import Floats
from .data.exclusions import clean_record
from .data.records import Record
from .diagnostics import compute_growth_rate, has_decaying_state
from .identified_model import IdentifiedModel
from .model_selection import COARSE_TOLERANCE, fit_output_error
from .prediction_error.gauss_newton import GaussNewtonSolver, Iterate
from .prediction_error.problem import DELAY, FREQUENCY, LAG, IdentificationProblem

MAX_LOAD_STEPS = 5  # per segment; more may compensate for a poor model
MIN_RESTART_COUNT = 10  # per segment, for a plant whose simulation would drift


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A log, and the fitted model's simulation under the same inputs.

    If the fit found up to five load steps, the simulation includes them.

    Attributes:
        time: The time of each row.
        measured, predicted: Each output by name. NaN is a missing or excluded reading.
        inputs: Each input that affects the outputs, by name.
        horizon: Infinite for one simulation of the whole log. The simulation of an unstable or
            integrating plant would drift, so it is restarted from the estimated state after this
            time, at least ten times in all.
    """

    time: Floats
    measured: dict[str, Floats]
    predicted: dict[str, Floats]
    inputs: dict[str, Floats]
    horizon: float

    def __repr__(self) -> str:
        errors = ", ".join(f"{name} {value:.3g}" for name, value in self.rmse.items())
        return f"<Comparison of {len(self.time)} rows; RMSE of {errors}>"

    @property
    def residuals(self) -> dict[str, Floats]:
        """Measured minus predicted values of each output; NaN where there is no reading."""
        return {name: values - self.predicted[name] for name, values in self.measured.items()}

    @property
    def rmse(self) -> dict[str, float]:
        """The root mean square of each output's residuals."""
        return {
            name: float(np.sqrt(np.nanmean(values**2))) for name, values in self.residuals.items()
        }

    @property
    def fit_percent(self) -> dict[str, float]:
        """100·(1 − `rmse` / the output's standard deviation); NaN for a constant output."""
        output_std = {name: float(np.nanstd(values)) for name, values in self.measured.items()}
        return {
            name: 100 * (1 - error / output_std[name]) if output_std[name] else np.nan
            for name, error in self.rmse.items()
        }


def compare_validation_records(
    identified: IdentifiedModel, records: Sequence[Record]
) -> list[Comparison]:
    """Simulate other `records` with fixed parameters; only initial states and noise are fitted."""
    fitted_problem = identified.solver.problem
    model = fitted_problem.model
    cleaned = [clean_record(model.plant, record).record for record in records]
    problem = IdentificationProblem(model, cleaned)
    min_noise_std = identified.noise_std[problem.open_loop.output_indices]
    solver = GaussNewtonSolver(problem, min_noise_std).freeze_parameters()
    structure = identified.iterate.structure._replace(has_process_noise=True)
    # The input dynamics are expressed in samples, whose period may differ between the logs.
    values = identified.iterate.values.copy()
    period_ratio = fitted_problem.grid.period / problem.grid.period
    values[[DELAY, LAG]] *= period_ratio
    values[FREQUENCY] -= np.log(period_ratio)
    with np.errstate(all="ignore"):
        iterate = solver.build_iterate(
            structure, values, problem.initial_trajectory, solver.noise_model.initial
        )
        iterate = solver.update_trajectory(solver.estimate_noise(iterate, 6, COARSE_TOLERANCE))
        problem.update_scales(iterate.trajectory)
        iterate = solver.apply_step(iterate)
        iterate = solver.minimize_deviance(iterate, 4, COARSE_TOLERANCE, detect_shocks=True)
    return _simulate_records(solver, iterate, identified)


def compare_fitted_records(identified: IdentifiedModel) -> list[Comparison]:
    """Return one `Comparison` for each record that was fitted."""
    return _simulate_records(identified.solver, identified.iterate, identified)


def remove_spikes(problem: IdentificationProblem, iterate: Iterate) -> Floats:
    """Return the readings with NaN for those that `iterate` rejects as outliers."""
    is_outlier = iterate.noise.shocks[:, problem.disturbances.stop :] > 0
    return np.where(is_outlier, np.nan, problem.grid.readings)


def find_load_step_rows(solver: GaussNewtonSolver, iterate: Iterate) -> np.ndarray:
    """Return the grid rows of the fitted load steps; none if they exceed `MAX_LOAD_STEPS`."""
    rows = np.flatnonzero(solver.noise_model.find_load_steps(iterate.noise))
    return rows if len(rows) <= MAX_LOAD_STEPS * len(solver.problem.grid.first_rows) else rows[:0]


def _simulate_records(
    solver: GaussNewtonSolver, iterate: Iterate, identified: IdentifiedModel
) -> list[Comparison]:
    """Simulate the solver's records. `identified` decides on restarts and on load steps."""
    problem, grid = solver.problem, solver.problem.grid
    measured = remove_spikes(problem, iterate)
    start_rows, step_rows, horizon = grid.first_rows, np.empty(0, int), np.inf
    if len(find_load_step_rows(identified.solver, identified.iterate)):
        step_rows = find_load_step_rows(solver, iterate)
    with np.errstate(all="ignore"):
        is_stochastic = identified.iterate.structure.has_process_noise
        if is_stochastic and not has_decaying_state(identified.solver, identified.iterate):
            rows = np.arange(len(grid.time))
            divergence_length = 1 / max(compute_growth_rate(solver, iterate), 1e-9)
            max_length = len(rows) / len(grid.first_rows) / MIN_RESTART_COUNT
            block_length = int(max(min(max_length, divergence_length), 1))
            start_rows = rows[(rows - grid.first_rows[grid.segment_indices]) % block_length == 0]
            horizon = block_length * float(grid.step_lengths.mean())
        elif iterate.structure.has_process_noise and not len(step_rows):
            iterate = fit_output_error(solver.freeze_parameters(), iterate)
        trajectory, start_rows = iterate.trajectory.copy(), np.union1d(start_rows, step_rows)
        trajectory[step_rows] = solver.smooth_trajectory(iterate)[step_rows]
        step_count = 10 * iterate.linearization.mean_step_count
        _, predicted = problem.simulate_trajectory(
            iterate.values, trajectory, step_count, start_rows
        )
    return split_by_record(problem, measured, predicted, horizon)


def split_by_record(
    problem: IdentificationProblem, measured: Floats, predicted: Floats, horizon: float
) -> list[Comparison]:
    """Return one `Comparison` per record from arrays of shape (grid row count, output count)."""
    grid, plant, open_loop = problem.grid, problem.model.plant, problem.open_loop
    output_names = [plant.output_names[index] for index in open_loop.output_indices]
    input_names = [str(list(plant.control)[index]) for index in open_loop.input_indices]
    comparisons = []
    for record, rows in zip(grid.records, grid.record_rows, strict=True):
        logged_columns = np.flatnonzero(~np.isnan(measured[rows]).all(axis=0))
        comparisons.append(
            Comparison(
                time=record.time,
                measured={output_names[i]: measured[rows, i] for i in logged_columns},
                predicted={output_names[i]: predicted[rows, i] for i in logged_columns},
                inputs={name: grid.signals[rows, i] for i, name in enumerate(input_names)},
                horizon=horizon,
            )
        )
    return comparisons
