"""A likelihood-ratio test of whether the commands in a log acted on the plant as modelled.

The effectiveness α of an input scales its modelled effect: it is 1 in normal operation, 0 if the
command is overridden or the actuator is dead, and −1 if the actuator is inverted. The Kalman
filter's innovations are linear in α, so for given noise variances the deviance (−2 log-likelihood)
is a parabola in α. Unknown loads are random walks whose variances are fitted under each hypothesis.
As in any prediction-error method, feedback does not bias the result.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats
from ...estimation.kalman import compute_innovation_sensitivities
from ...identification.data.records import Record
from ...identification.identified_model import IdentifiedModel
from ...identification.prediction_error.gauss_newton import (
    GaussNewtonSolver,
    Iterate,
    compute_variance_inflation,
)
from ...identification.prediction_error.problem import DELAY, LAG, IdentificationProblem

MIN_EFFECTIVENESS = 2 / 3
CONFIRMATION_DEVIANCE, REJECTION_DEVIANCE = 9.0, 16.0  # three and four standard deviations
NOISE_ITERATIONS, NOISE_TOLERANCE = 12, 0.5
INITIAL_LOAD_STD = 10.0  # as a multiple of the effect of the largest command
TIMING_STD = 1.0  # samples by which the delay and the lag may differ from the fit's


class Verdict(Enum):
    """The result of the test."""

    CONFIRMED = auto()  # α ≤ 0 is excluded for an input, and no input is rejected.
    REJECTED = auto()  # α ≥ MIN_EFFECTIVENESS is excluded for an input.
    INCONCLUSIVE = auto()
    UNEXCITED = auto()  # Inconclusive, and the outputs show nothing but noise.


class _Parabola(NamedTuple):
    """deviance(α) = minimum + curvature · (α − vertex)², at fixed noise variances."""

    minimum: float
    curvature: float
    vertex: float
    variance_inflation: float

    def compute_minimum(self, low: float = -np.inf, high: float = np.inf) -> float:
        distance = np.clip(self.vertex, low, high) - self.vertex
        return float(self.minimum + self.curvature * distance**2)


def check_input_effectiveness(fit: IdentifiedModel, records: Sequence[Record]) -> Verdict:
    """Test each input's effectiveness in ``records`` against the model of ``fit``."""
    problem = IdentificationProblem(fit.solver.problem.model, records, is_capped=True)
    solver = GaussNewtonSolver(problem, fit.noise_std[problem.open_loop.output_indices])
    structure = fit.iterate.structure._replace(has_process_noise=True)
    verdict = Verdict.INCONCLUSIVE
    with np.errstate(all="ignore"):
        estimate = solver.build_iterate(
            structure, fit.iterate.values, problem.initial_trajectory, solver.noise_model.initial
        )
        estimate = solver.update_trajectory(estimate)
        for effect in _compute_input_effects(problem, estimate):
            parabolas = _profile_likelihood(solver, estimate, effect)
            best = min(parabolas)
            effective = min(item.compute_minimum(low=MIN_EFFECTIVENESS) for item in parabolas)
            ineffective = min(item.compute_minimum(high=0.0) for item in parabolas)
            if effective - best.minimum > REJECTION_DEVIANCE * best.variance_inflation:
                return Verdict.REJECTED
            if ineffective - best.minimum > CONFIRMATION_DEVIANCE * best.variance_inflation:
                verdict = Verdict.CONFIRMED
    return verdict


def _compute_input_effects(problem: IdentificationProblem, estimate: Iterate) -> Floats:
    """Return each input's term in the state update, shape (input, row, state)."""
    input_count, channel_count = (
        len(problem.open_loop.input_indices),
        len(problem.open_loop.channels),
    )
    input_matrices = estimate.linearization.state_jacobian[..., -channel_count:][..., :input_count]
    inputs = problem.apply_input_dynamics(estimate.values, estimate.trajectory)[:, :input_count]
    effects = np.einsum("ksi,ki->iks", input_matrices, inputs - inputs.mean(axis=0))
    effects[:, problem.grid.last_rows] = 0.0
    return np.roll(effects, 1, axis=1)


def _profile_likelihood(
    solver: GaussNewtonSolver, estimate: Iterate, effect: Floats
) -> list[_Parabola]:
    """Return the parabolas for the noise fitted at α = 1, at α = 0, and at the best α of those."""
    estimate = _free_initial_loads(solver.problem, estimate, effect)
    parabolas = [_fit_parabola(solver, estimate, effect, alpha) for alpha in (1.0, 0.0)]
    return [*parabolas, _fit_parabola(solver, estimate, effect, min(parabolas).vertex)]


def _free_initial_loads(
    problem: IdentificationProblem, estimate: Iterate, effect: Floats
) -> Iterate:
    """Give the loads a diffuse prior, so that only changes of the command count as evidence."""
    system, grid = estimate.system, problem.grid
    free_rates = np.abs(
        estimate.linearization.next_states - estimate.trajectory[:, problem.state]
    ).max(axis=0)
    load_std = INITIAL_LOAD_STD * (np.abs(effect).max(axis=0) + free_rates) / grid.spacing
    process_variance = system.state_space.process_variance.copy()
    process_variance[grid.first_rows, -len(load_std) :] = load_std**2
    linear = system.state_space._replace(process_variance=process_variance)
    return estimate._replace(system=system._replace(state_space=linear))


def _fit_parabola(
    solver: GaussNewtonSolver, estimate: Iterate, effect: Floats, alpha: float
) -> _Parabola:
    """Fit the noise variances at effectiveness ``alpha``, and return the deviance around it."""
    problem, system = solver.problem, estimate.system
    offset = system.state_space.offset.copy()
    offset[:, problem.state] += (alpha - 1) * effect
    system = system._replace(state_space=system.state_space._replace(offset=offset))
    estimate = solver.with_noise(estimate._replace(system=system), estimate.noise)
    estimate = solver.estimate_noise(estimate, NOISE_ITERATIONS, NOISE_TOLERANCE)

    # Regress the innovations on α and, as nuisance parameters, on the delay and the lag.
    free_indices = problem.get_free_indices(estimate.structure) - len(estimate.values)
    timing = alpha * TIMING_STD * system.state_sensitivity[..., np.isin(free_indices, [DELAY, LAG])]
    state_sensitivity = np.concatenate([np.zeros((*timing.shape[:2], 1)), timing], axis=2)
    state_sensitivity[:, problem.state, 0] = effect
    output_sensitivity = np.zeros(
        (*estimate.smoother.innovations.shape, state_sensitivity.shape[2])
    )
    regressors = np.nan_to_num(
        compute_innovation_sensitivities(
            system.state_space, estimate.smoother, state_sensitivity, output_sensitivity
        )
    )
    regressors = regressors.reshape(-1, state_sensitivity.shape[2])
    information = regressors.T @ regressors + np.diag([1e-9] + [1.0] * timing.shape[2])
    score = regressors.T @ estimate.smoother.innovations.ravel()
    covariance = np.linalg.inv(information)
    step = covariance @ score
    return _Parabola(
        minimum=estimate.deviance - float(score @ step),
        curvature=1 / covariance[0, 0],
        vertex=alpha + step[0],
        variance_inflation=compute_variance_inflation(estimate),
    )
