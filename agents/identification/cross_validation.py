"""Blocked cross-validation of a fit on its own logs.

The rows are split into blocks that alternate between two folds. For each fold the output readings
of its blocks are removed, the parameters are re-estimated, and the removed readings are predicted.
The inputs stay complete, so a single step test can be validated. A prediction-error fit predicts
each block from the Kalman filter's state before it, which keeps unstable plants bounded.
"""

from dataclasses import dataclass

import numpy as np

from ...common.validation import Floats
from .comparison import Comparison, find_load_step_rows, remove_spikes, split_by_record
from .data.causality import forward_fill
from .diagnostics import compute_growth_rate
from .identified_model import IdentifiedModel
from .model_selection import COARSE_TOLERANCE
from .prediction_error.gauss_newton import Iterate

FOLD_COUNT = 2
MIN_BLOCK_COUNT = 20  # per record
MIN_SKILL_PERCENT = 20.0
LOAD_STEP_BLOCK_COUNT = 2  # after a load step, in which the prediction is not scored


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Out-of-sample predictions of the fitted logs. Excluded readings are not scored.

    No model predicts an unmeasured load step. If the skill is too low and the fit found up to five
    such steps, the two blocks after each of them are excluded too.

    Attributes:
        comparisons: For each log, every row as predicted by parameters fitted without that row.
        rmse: The root mean square prediction error of each output.
        fit_percent: 100·(1 − `rmse` / the output's standard deviation).
        skill_percent: 100·(1 − `rmse` / the RMSE of a predictor that ignores the input). That
            predictor is the output's mean or, if `horizon` is finite and it does better, the last
            reading before each block.
        horizon: The longest prediction time; infinite for a simulation of the whole log.
        fold_parameters: The parameters of each fold, by name.
    """

    comparisons: list[Comparison]
    rmse: dict[str, float]
    fit_percent: dict[str, float]
    skill_percent: dict[str, float]
    horizon: float
    fold_parameters: list[dict[str, float]]

    @property
    def is_predictive(self) -> bool:
        """True if `skill_percent` is at least 20 for every output that varies."""
        skills = [skill for skill in self.skill_percent.values() if not np.isnan(skill)]
        return bool(skills) and min(skills) >= MIN_SKILL_PERCENT


def cross_validate(identified: IdentifiedModel) -> CrossValidation:
    """Re-estimate `identified` on each fold, with a fixed structure; score the held-out rows."""
    problem, iterate = identified.solver.problem, identified.iterate
    grid, plant = problem.grid, problem.model.plant
    readings = remove_spikes(problem, iterate)
    block_length = _choose_block_length(identified, readings)
    row_in_segment = np.arange(len(readings)) - grid.first_rows[grid.segment_indices]
    folds = row_in_segment // block_length % FOLD_COUNT
    # The first block of a segment determines its initial state, and is never held out.
    is_scored = row_in_segment >= block_length
    predicted, last_reading = np.full((2, *readings.shape), np.nan)
    parameter_names = [plant.physical_names[index] for index in plant.uncertain]
    fold_parameters = []
    for fold in range(FOLD_COUNT):
        is_held_out = (folds == fold) & is_scored
        training = np.where(is_held_out[:, None], np.nan, readings)
        refitted = _refit_fold(identified, training)
        predicted[is_held_out] = refitted.linearization.outputs[is_held_out]
        filled = np.column_stack([forward_fill(column) for column in training.T])
        last_reading[is_held_out] = filled[is_held_out]
        values = problem.decode_parameters(refitted.values).tolist()
        fold_parameters.append(dict(zip(parameter_names, values, strict=False)))

    horizon = np.inf
    if iterate.structure.has_process_noise:
        horizon = block_length * float(grid.step_lengths.mean())
    output_names = [plant.output_names[index] for index in problem.open_loop.output_indices]

    def score_rows(is_included: np.ndarray) -> CrossValidation:
        scored = np.where(is_included[:, None], readings, np.nan)
        rmse = _compute_rmse(scored, predicted)
        baseline_rmse = output_std = _compute_rmse(scored, np.nanmean(grid.readings, axis=0))
        if np.isfinite(horizon):
            baseline_rmse = np.minimum(output_std, _compute_rmse(scored, last_reading))
        return CrossValidation(
            comparisons=split_by_record(problem, scored, predicted, horizon),
            rmse=dict(zip(output_names, rmse.tolist(), strict=True)),
            fit_percent=dict(zip(output_names, _compute_skill(rmse, output_std), strict=True)),
            skill_percent=dict(zip(output_names, _compute_skill(rmse, baseline_rmse), strict=True)),
            horizon=horizon,
            fold_parameters=fold_parameters,
        )

    result = score_rows(is_scored)
    if result.is_predictive:
        return result
    return score_rows(is_scored & ~_mask_load_steps(identified, horizon))


def _mask_load_steps(identified: IdentifiedModel, horizon: float) -> np.ndarray:
    """Return a mask of the grid rows shortly after each fitted load step in the same segment."""
    grid = identified.solver.problem.grid
    step_rows = find_load_step_rows(identified.solver, identified.iterate)
    elapsed = np.subtract.outer(grid.time, grid.time[step_rows])
    is_same_segment = np.equal.outer(grid.segment_indices, grid.segment_indices[step_rows])
    is_affected = is_same_segment & (elapsed >= 0) & (elapsed <= LOAD_STEP_BLOCK_COUNT * horizon)
    return np.any(is_affected, axis=1)


def _compute_rmse(readings: Floats, predicted: Floats) -> Floats:
    """Return each column's RMSE over its readings; a failed (NaN) prediction counts as infinite."""
    is_read = ~np.isnan(readings)
    squares = np.where(is_read, np.nan_to_num((readings - predicted) ** 2, nan=np.inf), 0.0)
    return np.sqrt(squares.sum(axis=0) / is_read.sum(axis=0).clip(1))


def _compute_skill(rmse: Floats, baseline_rmse: Floats) -> list[float]:
    """Return 100·(1 − `rmse` / `baseline_rmse`) for each output; NaN for a zero baseline."""
    return (100 * (1 - rmse / np.where(baseline_rmse > 0, baseline_rmse, np.nan))).tolist()


def _choose_block_length(identified: IdentifiedModel, readings: Floats) -> int:
    """Return the rows per block: at most a twentieth of a segment.

    Unmeasured disturbances limit how far ahead even the true model predicts. A prediction-error
    fit is therefore scored up to the lag at which an output's autocorrelation falls to 0.5, and
    no further than the time constant of an unstable mode.
    """
    from scipy.signal import correlate

    solver, iterate = identified.solver, identified.iterate
    max_length = len(readings) / len(solver.problem.grid.first_rows) / MIN_BLOCK_COUNT
    if iterate.structure.has_process_noise:
        max_length = min(max_length, 1 / max(compute_growth_rate(solver, iterate), 1e-9))
        for column in readings.T:
            deviation = forward_fill(column) - np.nanmean(column)
            autocovariance = correlate(deviation, deviation)[len(column) - 1 :]
            if autocovariance[0] > 0:
                half_lag = int(np.argmax(autocovariance < autocovariance[0] / 2))
                max_length = min(max_length, half_lag)
    return max(int(max_length), 1)


def _refit_fold(identified: IdentifiedModel, readings: Floats) -> Iterate:
    """Return the estimate from `readings` alone; its trajectory predicts the NaN rows."""
    solver, full = identified.solver.with_readings(readings), identified.iterate
    with np.errstate(all="ignore"):
        iterate = solver.build_iterate(
            full.structure, full.values, full.trajectory, full.noise, full.linearization
        )
        iterate = solver.minimize_deviance(solver.update_trajectory(iterate), 4, COARSE_TOLERANCE)
        return solver.update_trajectory(iterate)
