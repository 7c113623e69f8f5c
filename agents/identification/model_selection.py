"""Selection of the model structure: each extra term is fitted, and kept if it is significant."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.stats import qmc

from ...common.validation import Floats
from ..estimation import input_filter
from .diagnostics import (
    compute_parameter_covariance,
    find_spectral_peaks,
    has_decaying_state,
    has_feedback,
    has_white_innovations,
)
from .prediction_error.gauss_newton import (
    GaussNewtonSolver,
    Iterate,
    compute_variance_inflation,
    select_best,
)
from .prediction_error.noise import MIN_SHOCK_SEPARATION, NoiseVariances
from .prediction_error.problem import DAMPING, DELAY, FREQUENCY, GAIN, LAG, RESIDUE, ModelStructure

COARSE_TOLERANCE, FINE_TOLERANCE = 0.5, 0.02  # of the deviance: for a search, and the final fit
MIN_DEVIANCE_DECREASE = 16.0  # for an extra term: four standard deviations
LIGHT_DAMPING = 0.1  # damping ratio
DAMPED_RESONANCE_PENALTY = 0.2  # deviance per reading, for a resonance above `LIGHT_DAMPING`
RESTART_COUNT = 4
INITIAL_DELAYS_AND_LAGS = (  # in samples
    (0.3, 0.7),
    (0.3, 3),
    (0.3, 10),
    (0.3, 30),
    (2.5, 1),
    (6.5, 2),
    (10.5, 10),
)


def compute_significance_threshold(iterate: Iterate) -> float:
    """Return the significant deviance decrease, given the autocorrelation of the innovations."""
    return MIN_DEVIANCE_DECREASE * compute_variance_inflation(iterate)


def _replace_entries(values: Floats, indices: Iterable[int], entries: Iterable[float]) -> Floats:
    values = values.copy()
    values[list(indices)] = list(entries)
    return values


def _build_variant(
    solver: GaussNewtonSolver, iterate: Iterate, structure: ModelStructure, values: Floats
) -> Iterate:
    """Return `iterate` with another structure or other delays, reusing its linearisation."""
    return solver.build_iterate(
        structure, values, iterate.trajectory, iterate.noise, iterate.linearization
    )


def _remove_state_shocks(solver: GaussNewtonSolver, noise: NoiseVariances) -> NoiseVariances:
    """Return `noise` with only its measurement outliers as shocks."""
    shocks = noise.shocks.copy()
    shocks[:, : solver.problem.disturbances.stop] = 0.0
    return noise._replace(shocks=shocks)


def _run_multistart(
    solver: GaussNewtonSolver, starts: Iterable[Iterate], trial_count: int = 1
) -> Iterate:
    """Minimise from the `trial_count` `starts` of lowest predicted deviance; return the best."""
    ranked = sorted(starts, key=solver.predict_deviance)
    results = [
        solver.minimize_deviance(solver.update_trajectory(start), 12, COARSE_TOLERANCE)
        for start in ranked[:trial_count]
    ]
    return select_best(*results)


def fit_declared_structure(solver: GaussNewtonSolver) -> Iterate:
    """Fit the declared equations with process noise, starting from the nominal parameters.

    The process noise keeps the trajectory near the readings, however poor those parameters are.
    """
    problem = solver.problem
    iterate = solver.build_iterate(
        ModelStructure(), problem.prior_mean, problem.initial_trajectory, solver.noise_model.initial
    )
    if iterate.linearization.is_failed.mean() > 0.9 or np.isinf(iterate.deviance):
        raise ValueError(
            "the plant's equations give no finite values along this log; check the log's units "
            "and columns, and the plant's nominal parameters and initial_state"
        )
    iterate = solver.update_trajectory(solver.estimate_noise(iterate, 6, 10 * COARSE_TOLERANCE))
    for index, physical_index in enumerate(problem.model.plant.uncertain):
        if physical_index in problem.open_loop.delay_parameter_indices:
            iterate = _search_declared_delay(solver, iterate, index)
    iterate = solver.minimize_deviance(iterate, 20, COARSE_TOLERANCE)
    problem.update_scales(iterate.trajectory)
    return solver.apply_step(iterate)


def _search_declared_delay(solver: GaussNewtonSolver, iterate: Iterate, index: int) -> Iterate:
    """Search a grid for the dead time at `index` of the values, which has many local minima."""
    problem, starts = solver.problem, [iterate]
    low = problem.decode_parameters(problem.lower_bounds)[index]
    high = problem.decode_parameters(problem.upper_bounds)[index]
    parameters = problem.decode_parameters(iterate.values)
    for delay in np.linspace(low, high, 16)[1:-1]:
        values = problem.encode_parameters(_replace_entries(parameters, [index], [delay]))
        starts.append(_build_variant(solver, iterate, iterate.structure, values))
    return _run_multistart(solver, starts, trial_count=2)


def add_delay_and_lag(solver: GaussNewtonSolver, iterate: Iterate) -> Iterate:
    """Fit an extra input delay and lag, from a grid of initial values."""
    structure = iterate.structure._replace(has_delay=True)
    # A long dead time has many local minima, so the grid extends geometrically to its bound.
    max_delay, pairs = solver.problem.upper_bounds[DELAY], list(INITIAL_DELAYS_AND_LAGS)
    if max_exponent := int(np.log(max_delay / input_filter.MAX_DELAY) / np.log(1.3)):
        pairs += [(max_delay / 1.3**exponent, 1) for exponent in range(max_exponent + 1)]
    grid = [_replace_entries(iterate.values, (DELAY, LAG), pair) for pair in pairs]
    variants = (
        _build_variant(solver, iterate, structure, item) for item in (iterate.values, *grid)
    )
    starts = (solver.estimate_noise(variant, 2, COARSE_TOLERANCE) for variant in variants)
    return _run_multistart(solver, starts)


def try_resonance(solver: GaussNewtonSolver, iterate: Iterate) -> Iterate:
    """Return the fit with a resonance if that is significant, and otherwise one without."""
    if iterate.structure.has_resonance or has_white_innovations(iterate):
        return iterate
    problem, grid = solver.problem, solver.problem.grid
    low = max(problem.lower_bounds[FREQUENCY], np.log(20 * grid.period / grid.step_lengths.sum()))
    high = problem.upper_bounds[FREQUENCY]
    peaks = np.log(find_spectral_peaks(iterate, 3) * grid.period / grid.step_lengths.mean())
    log_frequencies = np.append(peaks, np.linspace(low, high, 9)[1:-1])
    log_frequencies = log_frequencies[(log_frequencies > low) & (log_frequencies < high)]
    if not len(log_frequencies):
        return iterate

    levels = iterate.noise.levels.copy()
    levels[problem.resonance] = solver.noise_model.initial.levels[problem.resonance]
    template = iterate._replace(noise=iterate.noise._replace(levels=levels))
    structure, starts = iterate.structure._replace(has_resonance=True), []
    for log_frequency in log_frequencies:
        values = _replace_entries(iterate.values, [FREQUENCY], [log_frequency])
        variant = _build_variant(solver, template, structure, values)
        starts.append(solver.estimate_noise(variant, 3, COARSE_TOLERANCE))
    resonant = _run_multistart(solver, starts, trial_count=2)
    if not _is_resonance_significant(resonant, iterate):
        return iterate
    # Friction and load steps can imitate a resonance, so the test is repeated with shocks.
    iterate = solver.minimize_deviance(iterate, 6, COARSE_TOLERANCE, detect_shocks=True)
    resonant = solver.minimize_deviance(resonant, 6, COARSE_TOLERANCE, detect_shocks=True)
    return resonant if _is_resonance_significant(resonant, iterate) else iterate


def _is_resonance_significant(resonant: Iterate, baseline: Iterate) -> bool:
    """Compare deviances. A well-damped mode imitates many effects, so its threshold is higher."""
    is_damped = resonant.values[DAMPING] > np.log(LIGHT_DAMPING)
    reading_count = np.count_nonzero(baseline.smoother.innovation_variances)
    threshold = 2 * MIN_DEVIANCE_DECREASE + is_damped * DAMPED_RESONANCE_PENALTY * reading_count
    return bool(resonant.deviance < baseline.deviance - threshold)


def try_input_gain(solver: GaussNewtonSolver, iterate: Iterate) -> Iterate:
    """Return the fit with an input gain if that is significant beside the declared parameters."""
    if iterate.structure.has_gain:
        return iterate
    structure = iterate.structure._replace(has_gain=True)
    trial = _build_variant(solver, iterate, structure, iterate.values)
    if solver.predict_deviance(trial) > solver.predict_deviance(iterate) - MIN_DEVIANCE_DECREASE:
        return iterate
    trial = solver.minimize_deviance(trial, 12, COARSE_TOLERANCE, detect_shocks=True)
    gain_variance = compute_parameter_covariance(solver, trial)[GAIN, GAIN]
    passes_wald_test = trial.values[GAIN] ** 2 > MIN_DEVIANCE_DECREASE * gain_variance
    passes_ratio_test = trial.deviance < iterate.deviance - compute_significance_threshold(trial)
    return trial if passes_wald_test and passes_ratio_test else iterate


def select_input_dynamics(solver: GaussNewtonSolver, iterate: Iterate) -> Iterate:
    """Add a delay and a lag, and a resonance and a gain if they are significant."""
    if iterate.structure.has_resonance:  # An inherited resonance is tested again.
        values = np.append(iterate.values[:RESIDUE], input_filter.IDENTITY[RESIDUE:])
        structure = iterate.structure._replace(has_resonance=False)
        baseline = solver.update_trajectory(_build_variant(solver, iterate, structure, values))
        baseline = solver.minimize_deviance(baseline, 6, COARSE_TOLERANCE, detect_shocks=True)
        if not _is_resonance_significant(iterate, baseline):
            iterate = baseline
    iterate = try_resonance(solver, add_delay_and_lag(solver, iterate))
    iterate = solver.minimize_deviance(iterate, 6, COARSE_TOLERANCE, detect_shocks=True)
    if iterate.noise.shocks.any():  # The shocks may have masked a resonance.
        iterate = try_resonance(solver, iterate)
    return try_input_gain(solver, iterate)


def refine_fit(solver: GaussNewtonSolver, iterate: Iterate) -> Iterate:
    """Converge to the local minimum within `FINE_TOLERANCE`."""
    return solver.minimize_deviance(iterate, 30, FINE_TOLERANCE, detect_shocks=True)


def is_explained_by_load_steps(
    solver: GaussNewtonSolver, iterate: Iterate, output_error_fit: Iterate
) -> bool:
    """Return True if load steps alone give 75% of `iterate`'s advantage over `output_error_fit`."""
    problem, noise_model = solver.problem, solver.noise_model
    is_step = noise_model.find_load_steps(iterate.noise)
    if not is_step.any():
        return False
    levels, shocks = iterate.noise.levels.copy(), iterate.noise.shocks.copy()
    levels[: problem.disturbances.stop] = noise_model.min_levels[: problem.disturbances.stop]
    is_near_step = binary_dilation(is_step, iterations=MIN_SHOCK_SEPARATION)
    shocks[~is_near_step, : problem.loads.start] = 0.0
    steps_only = solver.with_noise(iterate, NoiseVariances(levels, shocks))
    advantage = output_error_fit.deviance - iterate.deviance
    return steps_only.deviance - iterate.deviance < advantage / 4


def supports_output_error(solver: GaussNewtonSolver, iterate: Iterate) -> bool:
    """Return True if the output-error method applies.

    Feedback would bias it, and the simulation of an unstable or integrating plant would drift.
    """
    return has_decaying_state(solver, iterate) and not has_feedback(solver.problem.grid)


def _start_output_error(solver: GaussNewtonSolver, iterate: Iterate, values: Floats) -> Iterate:
    """Return an iterate without process noise at `values`, with updated noise variances."""
    structure = iterate.structure._replace(has_process_noise=False)
    template = iterate._replace(noise=_remove_state_shocks(solver, iterate.noise))
    start = _build_variant(solver, template, structure, values)
    return solver.estimate_noise(start, 4, COARSE_TOLERANCE)


def fit_output_error(solver: GaussNewtonSolver, iterate: Iterate) -> Iterate:
    """Fit the simulated output, starting from the values of `iterate`."""
    return refine_fit(solver, _start_output_error(solver, iterate, iterate.values))


def fit_output_error_multistart(solver: GaussNewtonSolver, iterate: Iterate) -> Iterate:
    """Run `fit_output_error`, and restart it if the residuals are not white.

    The restarts are from the nominal parameters, and from the most promising Halton point.
    """
    problem, best = solver.problem, fit_output_error(solver, iterate)
    if not problem.parameter_count or has_white_innovations(best):
        return best
    unit_points = qmc.Halton(problem.parameter_count, scramble=False).random(1 + RESTART_COUNT)[1:]
    low, high = (
        problem.prior_mean + 0.7 * (bound - problem.prior_mean)
        for bound in (problem.lower_bounds, problem.upper_bounds)
    )
    points = [problem.prior_mean[:DELAY], *qmc.scale(unit_points, low[:DELAY], high[:DELAY])]
    nominal_start, *halton_starts = (
        _start_output_error(solver, iterate, np.append(point, iterate.values[DELAY:]))
        for point in points
    )
    for start in (nominal_start, min(halton_starts, key=solver.predict_deviance)):
        trial = solver.minimize_deviance(start, 15, COARSE_TOLERANCE)
        if trial.deviance < best.deviance + compute_significance_threshold(best):
            best = select_best(best, refine_fit(solver, trial))
    return best


def fit_prediction_error(solver: GaussNewtonSolver, iterate: Iterate) -> Iterate:
    """Refit the output-error `iterate` with process noise, unless its residuals are white."""
    if has_white_innovations(iterate):
        return iterate
    structure = iterate.structure._replace(has_process_noise=True)
    template = iterate._replace(noise=solver.noise_model.initial)
    start = _build_variant(solver, template, structure, iterate.values)
    start = solver.update_trajectory(solver.estimate_noise(start, 6, COARSE_TOLERANCE))
    return solver.minimize_deviance(start, 10, 5 * FINE_TOLERANCE)


def select_disturbance_model(
    solver: GaussNewtonSolver, output_error_fit: Iterate, declared_fit: Iterate, may_extend: bool
) -> tuple[Iterate, Iterate]:
    """Check the residuals of `output_error_fit` for load steps, a resonance and a gain.

    Args:
        solver: The solver of both fits.
        output_error_fit: The fit of the simulated output.
        declared_fit: The result of `fit_declared_structure`.
        may_extend: Whether input dynamics may be added.

    Returns:
        The selected fit, and the prediction-error fit. Both are the output-error fit if its
        residuals are white, and both are the prediction-error fit if load steps dominate.
    """
    selected = output_error_fit
    stochastic = fit_prediction_error(solver, selected)
    if stochastic is selected:
        selected = try_input_gain(solver, selected) if may_extend else selected
        return selected, selected
    if may_extend:
        # A large load biases the output-error fit, but not `declared_fit`.
        stochastic = select_best(stochastic, add_delay_and_lag(solver, declared_fit))
        stochastic = try_resonance(solver, stochastic)
    stochastic = solver.minimize_deviance(stochastic, 6, COARSE_TOLERANCE, detect_shocks=True)
    if is_explained_by_load_steps(solver, stochastic, selected):
        stochastic = select_input_dynamics(solver, stochastic) if may_extend else stochastic
        stochastic = refine_fit(solver, stochastic)
        return stochastic, stochastic
    if stochastic.structure.has_resonance:
        resonant = fit_output_error(solver, stochastic)
        if resonant.deviance < selected.deviance - compute_significance_threshold(selected):
            selected = resonant
    return try_input_gain(solver, selected) if may_extend else selected, stochastic


def remove_delay_and_lag(
    solver: GaussNewtonSolver, unextended: Iterate, delayed: Iterate
) -> Iterate:
    """Return the better fit without input dynamics, starting from `unextended` or `delayed`."""
    values = np.append(delayed.values[:DELAY], input_filter.IDENTITY)
    structure = delayed.structure._replace(has_delay=False)
    reduced = solver.update_trajectory(_build_variant(solver, delayed, structure, values))
    starts = [unextended, reduced] if unextended.structure.has_process_noise else [reduced]
    return select_best(*(refine_fit(solver, start) for start in starts))


def prune_load(solver: GaussNewtonSolver, iterate: Iterate) -> Iterate:
    """Return the fit without undeclared loads if the declared parameters explain those loads.

    A random-walk load can imitate any slowly varying term of the equations, such as friction or an
    offset, and leaves its parameter poorly determined. The fit without loads is preferred if its
    parameters pass a likelihood-ratio test under the model with loads (Hausman's test), and if
    they remove most of the estimated loads' energy.
    """
    problem, levels = solver.problem, iterate.noise.levels.copy()
    levels[problem.state] = np.maximum(levels, solver.noise_model.initial.levels)[problem.state]
    noise = _remove_state_shocks(solver, iterate.noise)._replace(levels=levels)
    structure = iterate.structure._replace(has_load=False)
    start = _build_variant(solver, iterate._replace(noise=noise), structure, iterate.values)
    start = solver.update_trajectory(solver.estimate_noise(start, 10, COARSE_TOLERANCE))
    unloaded = solver.minimize_deviance(start, 15, FINE_TOLERANCE)

    loaded = solver.build_iterate(
        iterate.structure, unloaded.values, iterate.trajectory, iterate.noise
    )
    loaded = solver.update_trajectory(loaded)
    loaded = solver.estimate_noise(loaded, 4, COARSE_TOLERANCE, detect_shocks=True)
    energy_before, energy_after = (
        np.sum((solver.smooth_trajectory(item) / problem.scale)[:, problem.disturbances] ** 2)
        for item in (iterate, loaded)
    )
    is_compatible = loaded.deviance - iterate.deviance < compute_significance_threshold(iterate)
    return unloaded if is_compatible and energy_after < energy_before / 2 else iterate
