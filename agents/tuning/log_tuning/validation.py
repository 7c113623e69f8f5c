"""The validation gate. Each check yields one sentence per cause of rejection."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats
from ....envs import Plant
from ....envs.model.margin_requirements import describe_requirements
from ...estimation.belief import Belief
from ...estimation.model import compute_covariance_factor
from ...identification.comparison import Comparison
from ...identification.cross_validation import MIN_SKILL_PERCENT, CrossValidation
from ...identification.fit import Fit
from ...identification.process_models import Candidate
from .fitted_loop import FittedLoop, MarginCheck

MIN_SIMULATION_SKILL = 50.0  # percent, of a simulation of a whole validation log
TRIMMED_FRACTION = 0.02  # of a validation log's rows, which may be outliers
NOISE_TOLERANCE = 2.0  # in standard deviations: an error within this is explained by the noise
MIN_GAIN_SIGNIFICANCE = 3.0  # standard errors between the process gain and zero
MIN_BIC_MARGIN = 10.0  # over each candidate model of the opposite sign
MAX_UNSTABLE_FRACTION = 0.05  # of the plants that are sampled from the fit's uncertainty
DIFFERENCE_STEP = 1e-3  # in standard errors


class PredictionScore(NamedTuple):
    """How well one output of a validation log is predicted.

    Attributes:
        skill_percent: 100·(1 − model error / the error of a predictor that ignores the input).
        required_percent: The least skill that passes.
        is_within_noise: Whether the sensor noise explains the model's error.
    """

    skill_percent: float
    required_percent: float
    is_within_noise: bool

    @property
    def is_predictive(self) -> bool:
        """True if the skill reaches the required one."""
        return self.skill_percent >= self.required_percent


def _compute_trimmed_rms(errors: Floats) -> float:
    """Return the RMS about the median without the largest errors; infinite if predictions fail."""
    if not np.isfinite(errors).all():
        return np.inf
    squares = np.sort((errors - np.median(errors)) ** 2)
    return float(np.sqrt(squares[: len(squares) - int(TRIMMED_FRACTION * len(squares))].mean()))


def score_prediction(comparison: Comparison, output: str, noise_std: float) -> PredictionScore:
    """Score one output of a validation log. A constant offset, which feedback removes, is ignored.

    The baseline is a constant or, if the simulation was restarted and it does better, the reading
    at the last restart.
    """
    is_read = ~np.isnan(comparison.measured[output])
    time, measured = comparison.time[is_read], comparison.measured[output][is_read]
    error = _compute_trimmed_rms(comparison.residuals[output][is_read])
    baseline_error, required = _compute_trimmed_rms(measured), MIN_SIMULATION_SKILL
    if np.isfinite(comparison.horizon):
        blocks = (time - time[0]) // comparison.horizon
        restart_readings = measured[np.searchsorted(blocks, blocks)]
        baseline_error = min(baseline_error, _compute_trimmed_rms(measured - restart_readings))
        required = MIN_SKILL_PERCENT
    skill = 100 * (1 - error / baseline_error) if baseline_error else -np.inf
    return PredictionScore(skill, required, error <= NOISE_TOLERANCE * noise_std)


def _score_logs(fit: Fit, logs: Sequence[Comparison]) -> Iterator[tuple[int, str, PredictionScore]]:
    for number, comparison in enumerate(logs, 1):
        for output, values in comparison.measured.items():
            if np.isnan(values).all():
                continue
            yield number, output, score_prediction(comparison, output, fit.noise.get(output, 0.0))


def check_validation_logs(fit: Fit, logs: Sequence[Comparison]) -> Iterator[str]:
    """Reject a model that fails to predict an output of a validation log."""
    for number, output, score in _score_logs(fit, logs):
        if not (score.is_predictive or score.is_within_noise):
            yield (
                f"The model does not predict {output} in validation log {number}: its skill is "
                f"{score.skill_percent:.0f}%, and {score.required_percent:.0f}% is required."
            )


def _check_cross_validation(result: CrossValidation) -> Iterator[str]:
    """Reject a model that fails to predict the rows that were held out of the fitted logs."""
    if not result.is_predictive:
        skills = ", ".join(f"{skill:.0f}% on {key}" for key, skill in result.skill_percent.items())
        yield (
            f"The model does not predict held-out rows of the log: its skill is {skills}, and "
            f"{MIN_SKILL_PERCENT:.0f}% is required. Log a run with larger input steps."
        )


def check_prediction(
    fit: Fit, logs: Sequence[Comparison]
) -> tuple[CrossValidation | None, list[str]]:
    """Return the cross-validation and the causes of rejection on held-out data.

    The fit is cross-validated unless the validation ``logs`` decide, which noise alone does not.
    """
    causes = list(check_validation_logs(fit, logs))
    if causes or any(score.is_predictive for _, _, score in _score_logs(fit, logs)):
        return None, causes
    result = fit.cross_validate()
    return result, list(_check_cross_validation(result))


def check_gain_significance(
    loop: FittedLoop, design: Floats, time: float, belief: Belief, log_duration: float
) -> Iterator[str]:
    """Reject a model in which an actuator's gain is within three standard errors of zero.

    The gain is the magnitude of the frequency response at one cycle per ``log_duration``, which is
    finite for an integrator too. Its standard error follows from the parameter covariance by the
    delta method.
    """
    plant, parameters = loop.plant, belief.model.parameters
    if not plant.uncertain:
        return
    offsets = (
        DIFFERENCE_STEP * compute_covariance_factor(belief.covariance[parameters, parameters]).T
    )
    physical = np.tile(plant.physical, (1 + len(offsets), 1))
    physical[1:, list(plant.uncertain)] += offsets
    if not (processes := loop.linearize(design, time, physical)):
        return  # `check_margins` rejects a loop without an operating point.
    responses = np.array([process.evaluate(2j * np.pi / log_duration) for process in processes])
    magnitudes, *perturbed = np.linalg.norm(responses, axis=1)
    errors = np.linalg.norm(np.subtract(perturbed, magnitudes), axis=0) / DIFFERENCE_STEP
    if (is_uncertain := MIN_GAIN_SIGNIFICANCE * errors > magnitudes).any():
        significance = (magnitudes[is_uncertain] / errors[is_uncertain]).min()
        yield (
            f"The sign of the process gain is uncertain: the gain is {significance:.1f} standard "
            f"errors from zero, and {MIN_GAIN_SIGNIFICANCE:g} are required. Log a longer run with "
            "larger input steps."
        )


def check_gain_bounds(plant: Plant, fit: Fit) -> Iterator[str]:
    """Reject a `dead_time_plant` whose K is at a bound, where its standard error is invalid."""
    if not (plant.default_ranges and "K" in fit.parameters):
        return
    bounds = plant.uncertain[plant.physical_index("K")].bounds
    if np.isclose(fit.parameters["K"], bounds, rtol=0.01, atol=0).any():
        yield (
            f"The log does not determine the process gain: K = {fit.parameters['K']:.4g} is at a "
            "bound of its range. Log a run with larger steps and fewer loads."
        )


def check_candidate_signs(candidates: Sequence[Candidate]) -> Iterator[str]:
    """Reject a model if one of the opposite sign explains the log about as well."""
    for selected in (candidate for candidate in candidates if candidate.is_selected):
        for other in candidates:
            if other.gain * selected.gain < 0 and other.bic < selected.bic + MIN_BIC_MARGIN:
                yield (
                    f"The sign of the process gain is uncertain: the {selected.name} model has "
                    f"{selected.gain:.3g}, but the {other.name} model fits about as well with "
                    f"{other.gain:.3g}. Log a run in which the output settles after a step."
                )
                return


def check_margins(
    plant: Plant, worst: MarginCheck, cost: float, unstable_fraction: float
) -> Iterator[str]:
    """Reject a design that is unstable or lacks the required margins.

    Args:
        plant: Supplies the required margins.
        worst: The design's margins on the fitted plant, at its worst operating point.
        cost: The design's predicted cost; infinite if its simulation fails.
        unstable_fraction: That of the plants sampled from the fit's uncertainty.
    """
    sensitivity, excess = worst.sensitivity[0], worst.excess[0]
    if np.isinf(sensitivity) or np.isinf(cost):
        yield "No gains were found in the given ranges that stabilise the fitted plant."
    elif excess > 0:
        requirements = describe_requirements(plant.margins, plant.display.time_unit)
        yield (
            f"No gains were found that give {requirements}; "
            f"the best have a peak sensitivity of {sensitivity:.3g}."
        )
    elif unstable_fraction > MAX_UNSTABLE_FRACTION:
        yield (
            f"The fit is too uncertain: the loop is unstable on {unstable_fraction:.0%} of the "
            "plants that it allows. Log a longer run with larger input steps."
        )
