"""Identify a model from records: its parameters, unmodelled input dynamics and disturbances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.validation import Floats, validate_finite_array, validate_number
from ...envs.model.display import TIME_UNITS
from ..estimation import input_filter
from ..estimation.belief import Belief
from ..estimation.findings import MIN_Z_SCORE, describe_input_dynamics
from ..estimation.model import EstimationModel
from . import model_selection
from .data.exclusions import CleanedRecord, clean_record
from .data.records import Record
from .diagnostics import compute_parameter_covariance, has_white_innovations
from .prediction_error.gauss_newton import GaussNewtonSolver, Iterate
from .prediction_error.noise import MIN_SHOCK_SEPARATION
from .prediction_error.problem import (
    DAMPING,
    DELAY,
    FREQUENCY,
    GAIN,
    LAG,
    RESIDUE,
    IdentificationProblem,
)

RESELECTION_FACTOR = 1.4  # the change in row count after which a warm start selects a structure
MIN_WARM_START_ROWS = 100  # A fit to fewer rows is a poor initial estimate, and cheap to repeat.
MAX_REPORTED_LOAD_STEPS = 3  # per state


@dataclass(frozen=True, eq=False, repr=False)
class IdentifiedModel:
    """The result of `identify_model`.

    Attributes:
        solver: The solver, which holds the problem.
        iterate: The selected fit.
        prediction_error_iterate: A fit with white innovations or with process noise, which
            separates sensor noise from model error.
        unextended_iterate: A fit without extra input dynamics; None after a warm start.
        selection_row_count: The number of rows when the structure was last selected.
        cleaned_records: Each record, with the values that were excluded before the fit.
    """

    solver: GaussNewtonSolver
    iterate: Iterate
    prediction_error_iterate: Iterate
    unextended_iterate: Iterate | None
    selection_row_count: int
    cleaned_records: Sequence[CleanedRecord]

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of ``iterate.values``.

        An output-error fit absorbs part of a slow disturbance, so its residuals understate the
        error. A prediction-error fit with white innovations does not. If one of the same structure
        exists, the two covariances are combined with the difference of the estimates, by
        Hausman's identity.
        """
        iterate, reference = self.iterate, self.prediction_error_iterate
        covariance = compute_parameter_covariance(self.solver, iterate)
        is_comparable = reference is not iterate and reference.structure == (
            iterate.structure._replace(has_process_noise=reference.structure.has_process_noise)
        )
        if not (is_comparable and has_white_innovations(reference)):
            return covariance
        reference_covariance = compute_parameter_covariance(self.solver, reference)
        difference = iterate.values - reference.values
        return (covariance + reference_covariance) / 2 + np.outer(difference, difference)

    @property
    def nis(self) -> float:
        """The mean normalised innovation squared, under the fitted noise variances."""
        return float(self.iterate.smoother.nis)

    @property
    def noise_std(self) -> Floats:
        """The noise standard deviation of each of the plant's outputs; 0 if it is not logged."""
        problem = self.solver.problem
        variances = self.prediction_error_iterate.noise.levels[problem.disturbances.stop :]
        noise_std = np.zeros(len(problem.model.plant.output_names))
        noise_std[problem.open_loop.output_indices] = np.sqrt(variances)
        return noise_std

    @cached_property
    def estimates(self) -> dict[str, Floats]:
        """The value and standard error of each parameter and of the input dynamics, by name."""
        problem, values = self.solver.problem, self.iterate.values
        plant, parameters = problem.model.plant, problem.decode_parameters(values)
        errors = np.sqrt(self.covariance.diagonal())
        pairs = np.c_[parameters, errors * np.where(problem.is_log, parameters, 1.0)]
        names = [plant.physical_names[index] for index in plant.uncertain]
        estimates = dict(zip(names, pairs, strict=False))
        if self.iterate.structure.has_delay:
            delay_error = np.sqrt(self.covariance[np.ix_([DELAY, LAG], [DELAY, LAG])].sum())
            effective_delay = np.array([values[DELAY] + values[LAG], delay_error])
            estimates["extra lag"] = problem.grid.period * effective_delay
            estimates["loop gain"] = np.exp(values[GAIN]) * np.array([1, errors[GAIN]])
        max_log_damping = values[DAMPING] + min(errors[DAMPING], 0.5)
        is_lightly_damped = max_log_damping < np.log(1.5 * model_selection.LIGHT_DAMPING)
        if is_lightly_damped and abs(values[RESIDUE]) > MIN_Z_SCORE * errors[RESIDUE]:
            estimates["resonance"] = self.resonance_frequency
        return estimates

    @property
    def resonance_frequency(self) -> Floats:
        """The frequency of the resonance and its standard error, in Hz."""
        problem = self.solver.problem
        seconds_per_unit = TIME_UNITS[problem.model.plant.display.time_unit]
        radians_per_hertz = 2 * np.pi * problem.grid.period * seconds_per_unit
        frequency = np.exp(self.iterate.values[FREQUENCY]) / radians_per_hertz
        return frequency * np.array([1, np.sqrt(self.covariance[FREQUENCY, FREQUENCY])])

    @cached_property
    def belief(self) -> Belief:
        """The belief at the end of the last record; without input dynamics if it is continuous."""
        problem, iterate = self.solver.problem, self.iterate
        model, grid = problem.model, problem.grid
        prior = Belief.create_prior(model, float(grid.time[-1]))
        mean, covariance = prior.mean.copy(), prior.covariance.copy()

        # Convert the values to the belief's units, and their covariance by the delta method. The
        # input filter counts the controller's samples, and the log may be slower.
        parameters = problem.decode_parameters(iterate.values)
        derivatives = np.where(problem.is_log, parameters, 1.0)
        period_ratio = grid.period / (model.plant.sample_time or np.inf)
        parameters[[DELAY, LAG]] *= period_ratio
        derivatives[[DELAY, LAG]] = period_ratio
        parameters[LAG] += max(parameters[DELAY] - input_filter.MAX_DELAY, 0.0)
        parameters[FREQUENCY] -= np.log(period_ratio or 1.0) * iterate.structure.has_resonance
        if not model.acting_inputs:
            parameters[DELAY:], derivatives[DELAY:] = input_filter.IDENTITY, 0.0
        indices = problem.belief_indices
        mean[indices] = parameters.clip(model.lower_bounds[indices], model.upper_bounds[indices])
        covariance[np.ix_(indices, indices)] = self.covariance * np.outer(derivatives, derivatives)

        # The state and the loads are the filter's final estimates.
        indices = np.r_[problem.open_loop.state_indices, model.loads]
        active = problem.get_active_indices(iterate.structure)
        columns = np.searchsorted(active, np.r_[problem.state, problem.loads])
        mean[indices] = iterate.smoother.means[-1, columns]
        covariance[np.ix_(indices, indices)] = iterate.smoother.covariance[np.ix_(columns, columns)]
        tables = {name: np.array([[prior.time, *pair]]) for name, pair in self.estimates.items()}
        return replace(prior, mean=mean, covariance=covariance, nis=self.nis, estimates=tables)

    @cached_property
    def smoothed_trajectory(self) -> Floats:
        """The trajectory conditional on all readings."""
        return self.solver.smooth_trajectory(self.iterate)

    @property
    def states(self) -> list[Floats]:
        """The smoothed states of each record, shape (row_count, state_count).

        A state that no logged output depends on keeps its initial value.
        """
        problem, trajectory = self.solver.problem, self.smoothed_trajectory
        states = np.tile(problem.model.plant.initial_state, (len(trajectory), 1))
        states[:, problem.open_loop.state_indices] = trajectory[:, problem.state]
        return [states[rows] for rows in problem.grid.record_rows]

    @property
    def initial_states(self) -> list[Floats]:
        """The smoothed first state of each record."""
        return [states[0] for states in self.states]

    @cached_property
    def disturbances(self) -> list[Floats]:
        """The additive terms of dx/dt with which the plant of `belief` follows `states`.

        They are shaped as `states`, and each holds until the next row. The input dynamics start in
        steady state at trim.
        """
        problem, trajectory = self.solver.problem, self.smoothed_trajectory
        grid, values, linearization = problem.grid, self.iterate.values, self.iterate.linearization
        nominal = problem.remove_disturbances(values, trajectory)
        nominal[:, problem.loads] = trajectory[-1, problem.loads]
        signals = problem.apply_input_dynamics(values, nominal)
        predicted = problem.predict_next_states(values, nominal, linearization, signals)
        residuals = np.roll(trajectory[:, problem.state], -1, axis=0) - predicted
        residuals *= ~linearization.is_failed[:, None]
        residuals[grid.last_rows] = 0.0
        disturbance_matrix = problem.compute_disturbance_matrix(linearization)
        increments = np.linalg.solve(disturbance_matrix, residuals[..., None])[..., 0]
        integrals, disturbances = increments.cumsum(axis=0) - increments, []
        for rows in grid.record_rows:
            rates = np.zeros((len(rows), len(problem.model.plant.states)))
            durations = np.diff(grid.time[rows])[:, None]
            mean_rates = np.diff(integrals[rows], axis=0) / durations
            rates[:-1, problem.open_loop.state_indices] = mean_rates
            disturbances.append(rates)
        return disturbances

    def prune_structure(self) -> "IdentifiedModel":
        """Return the fit without the extra delay, lag and loads that the records do not require."""
        pruned = self._prune_delay_and_lag()
        if not pruned.iterate.structure.has_process_noise:
            return pruned
        with np.errstate(all="ignore"):
            iterate = model_selection.prune_load(self.solver, pruned.iterate)
        return replace(pruned, iterate=iterate, prediction_error_iterate=iterate)

    def _prune_delay_and_lag(self) -> "IdentifiedModel":
        """Return the fit of the declared equations, unless the input dynamics are significant."""
        iterate, reduced, structure = self.iterate, self.unextended_iterate, self.iterate.structure
        has_other_terms = structure.has_resonance or structure.has_gain
        if reduced is None or not structure.has_delay or has_other_terms:
            return self
        with np.errstate(all="ignore"):
            if structure.has_process_noise:
                reduced = model_selection.remove_delay_and_lag(self.solver, reduced, iterate)
            threshold = model_selection.compute_significance_threshold(iterate)
            is_significant = reduced.deviance > iterate.deviance + threshold
            if is_significant and "lag" in describe_input_dynamics(self.belief):
                return self
            reference = reduced
            if not structure.has_process_noise:
                reference = model_selection.fit_prediction_error(self.solver, reduced)
        return replace(self, iterate=reduced, prediction_error_iterate=reference)

    @property
    def findings(self) -> list[str]:
        """Messages about unmodelled input dynamics, undeclared load steps and shifted inputs."""
        problem, shocks = self.solver.problem, self.iterate.noise.shocks
        plant, grid = problem.model.plant, problem.grid
        messages = list(describe_input_dynamics(self.belief).values())
        if self.iterate.structure.has_resonance and "resonance" not in self.estimates:
            messages.append(
                f"Unmodelled oscillation at about {self.resonance_frequency[0]:.3g} Hz. Its cause "
                "may be a resonance, a disturbance or friction."
            )
        is_step = shocks[:, problem.disturbances] > 0
        is_step[grid.first_rows] = False
        for index, is_state_step in zip(problem.open_loop.state_indices, is_step.T, strict=True):
            times = np.unique(grid.time[is_state_step])
            times = times[np.diff(times, prepend=-np.inf) > MIN_SHOCK_SEPARATION * grid.spacing]
            if 0 < len(times) <= MAX_REPORTED_LOAD_STEPS:
                listed = ", ".join(plant.display.moment(float(f"{time:.3g}")) for time in times)
                messages.append(f"Unmodelled load step on {plant.states[index]} at {listed}.")
        shifted_inputs = (name for item in self.cleaned_records for name in item.advanced_inputs)
        messages += [
            f"The output responds in the same row as {name}, so each value of {name} is taken to "
            "act from the previous row."
            for name in dict.fromkeys(shifted_inputs)
        ]
        return messages


def identify_model(
    model: EstimationModel,
    records: Sequence[Record],
    min_noise_std: ArrayLike | None = None,
    warm_start: IdentifiedModel | None = None,
    may_extend: bool = True,
    is_capped: bool = True,
) -> IdentifiedModel:
    """Select a structure, and estimate the model's parameters from all `records`.

    Args:
        model: The equations. Its scenario is not used.
        records: The runs, each with its own initial state.
        min_noise_std: A lower bound on the noise standard deviation, for all outputs or for each.
        warm_start: An earlier fit of the same plant, as the initial estimate.
        may_extend: Whether to test for an input delay, lag, gain and resonance.
        is_capped: Whether to bound the delay and lag to the range that a `Belief` can represent.
    """
    cleaned = [clean_record(model.plant, record) for record in records]
    problem = IdentificationProblem(model, [item.record for item in cleaned], is_capped)
    noise_bounds = _validate_noise_std(min_noise_std, len(model.plant.output_names))
    solver = GaussNewtonSolver(problem, noise_bounds[problem.open_loop.output_indices])
    row_count = len(problem.grid.time)
    may_extend &= bool(problem.open_loop.input_indices)
    with np.errstate(all="ignore"):
        if warm_start is not None and _can_warm_start(warm_start, problem):
            iterate = _transfer_iterate(solver, warm_start.iterate)
            selection_row_count = warm_start.selection_row_count
            row_ratio = selection_row_count / row_count
            if may_extend and not 1 / RESELECTION_FACTOR < row_ratio <= RESELECTION_FACTOR:
                iterate = model_selection.select_input_dynamics(solver, iterate)
                selection_row_count = row_count
            iterate = model_selection.refine_fit(solver, iterate)
            return IdentifiedModel(solver, iterate, iterate, None, selection_row_count, cleaned)

        iterate = declared_fit = model_selection.fit_declared_structure(solver)
        if not model_selection.supports_output_error(solver, iterate):
            if may_extend:
                iterate = model_selection.select_input_dynamics(solver, iterate)
            iterate = model_selection.refine_fit(solver, iterate)
            return IdentifiedModel(solver, iterate, iterate, declared_fit, row_count, cleaned)

        iterate = unextended = model_selection.fit_output_error_multistart(solver, declared_fit)
        if may_extend:
            iterate = model_selection.add_delay_and_lag(solver, iterate)
            iterate = model_selection.refine_fit(solver, iterate)
        iterate, reference = model_selection.select_disturbance_model(
            solver, iterate, declared_fit, may_extend
        )
        return IdentifiedModel(solver, iterate, reference, unextended, row_count, cleaned)


def _validate_noise_std(noise_std: ArrayLike | None, output_count: int) -> Floats:
    """Return one non-negative standard deviation per output; zeros for None."""
    values: Any = 0.0 if noise_std is None else noise_std
    values = values if np.ndim(values) else [values] * output_count
    array = validate_finite_array("sensor_noise", values, (output_count,))
    validate_number("sensor_noise", array.min(), minimum=0)
    return array


def _can_warm_start(warm_start: IdentifiedModel, problem: IdentificationProblem) -> bool:
    """Return True for a prediction-error fit of the same equations at about the same period."""
    previous = warm_start.solver.problem
    return bool(
        previous.open_loop is problem.open_loop
        and np.isclose(previous.grid.period, problem.grid.period, rtol=0.1, atol=0)
        and warm_start.iterate.structure.has_process_noise
        and len(previous.grid.time) > MIN_WARM_START_ROWS
    )


def _transfer_iterate(solver: GaussNewtonSolver, previous: Iterate) -> Iterate:
    """Return an iterate on the solver's records with the values and noise levels of `previous`."""
    problem, noise_model = solver.problem, solver.noise_model
    problem.update_scales(previous.trajectory)
    levels = np.maximum(previous.noise.levels, noise_model.min_levels)
    noise = noise_model.initial._replace(levels=levels)
    iterate = solver.build_iterate(
        previous.structure, previous.values, problem.initial_trajectory, noise
    )
    tolerance = model_selection.COARSE_TOLERANCE
    iterate = solver.estimate_noise(iterate, 4, tolerance, detect_shocks=True)
    return solver.update_trajectory(iterate)
