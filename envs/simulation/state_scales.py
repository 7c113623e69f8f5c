"""Estimate each state's typical magnitude in its own unit, for the integrator's tolerances.

The estimates are backward Euler steps of many sizes from the initial state, with the exact
Jacobian. Only their orders of magnitude matter.

A state's scale is the largest initial state, clipped to within a factor of 1,000 of its estimate.
The integrator's tolerance is relative down to 1e-4 of that scale.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...common.validation import Floats
from ..model.building.equilibrium import generate_golden_fractions
from .compiler.programs import PlantPrograms
from .compiler.tape import Node, collect_dependencies, differentiate_forward, evaluate_nodes

ESTIMATE_UNCERTAINTY = 1e3  # the factor by which an estimate may be too large or too small
STEP_FRACTIONS = np.geomspace(1, 1e-14, 8)  # step sizes, as fractions of the episode's duration


def _compute_directional_derivatives(
    outputs: list[Node], seeds: Mapping[Node, Any], arrays: Mapping[str, Any], worst_case: bool
) -> Floats:
    """Return the derivatives of ``outputs`` along the vectors ``seeds``, shape (output, seed)."""
    nodes = outputs[0].tape.create_inputs("seed", len(seeds), 0)
    derivatives = differentiate_forward(outputs, dict(zip(seeds, nodes, strict=True)), worst_case)
    values = evaluate_nodes(derivatives, {**arrays, "seed": list(seeds.values())})
    zeros = np.zeros(np.shape(next(iter(seeds.values()))))
    return np.nan_to_num([values[node] + zeros for node in derivatives], posinf=0, neginf=0)


def _compute_term_magnitudes(rates: list[Node], arrays: Mapping[str, Any]) -> Floats:
    """Return the magnitude of each rate's terms before cancellation, a scale for rounding."""
    leaves = [node for node in collect_dependencies(rates) if not node.args]
    seeds = {node: abs(value) for node, value in evaluate_nodes(leaves, arrays).items()}
    return _compute_directional_derivatives(rates, seeds, arrays, worst_case=True)


@np.errstate(all="ignore")
def estimate_scale_bounds(
    source: PlantPrograms,
    arrays: Mapping[str, Any],
    times: Floats,
    compute_rates: Callable[[Floats, Floats], Floats],
    equilibria: Floats,
) -> tuple[Floats, Floats]:
    """Return the smallest and the largest plausible scale of each state.

    Args:
        source: The plant's programs.
        arrays: Their inputs at the initial state, for an arbitrary design.
        times: Sample times throughout an episode.
        compute_rates: Returns that design's ideal dx/dt for rows of times and states.
        equilibria: The equilibrium at ``times``, shape (time, state).
    """
    plant, ideal, start = source.plant, source.ideal_signals, arrays["x"]
    identity = np.eye(len(start))
    seeds = dict(zip(source.tape.create_inputs("x", len(start), 0), identity, strict=True))
    derivatives = _compute_directional_derivatives(
        [*ideal.rate, *ideal.error], seeds, arrays, worst_case=False
    )
    jacobian, error_jacobian = np.split(derivatives, [len(start)])
    # No step may exceed the time constant of an unstable mode.
    growth = 2 * np.linalg.eigvals(jacobian).real.max(initial=0.0)
    inverse_steps = 1 / (plant.duration * STEP_FRACTIONS) + growth
    try:
        resolvents = np.linalg.inv(inverse_steps[:, None, None] * identity - jacobian)
    except np.linalg.LinAlgError:  # The longest step is lost in the fastest mode's rounding error.
        resolvents = np.linalg.pinv(inverse_steps[:, None, None] * identity - jacobian)

    def estimate_excursion(state: Floats) -> Floats:
        """Return the largest steps from ``state`` that the nonlinear dynamics confirm."""
        increments = compute_rates(times, state) @ resolvents.mT
        end_rates = compute_rates(
            np.tile(times, len(inverse_steps)), state + increments.reshape(-1, len(state))
        )
        residuals = (
            end_rates.reshape(increments.shape) - inverse_steps[:, None, None] * increments
        ) @ resolvents.mT
        return np.where(np.abs(residuals) < 10 * np.abs(increments), np.abs(increments), 0).max(
            axis=(0, 1)
        )

    def estimate_rounding_error(state: Floats) -> Floats:
        return (
            np.abs(resolvents) @ _compute_term_magnitudes(ideal.rate, {**arrays, "x": state})
        ).max(axis=0)

    magnitudes = np.fmax.reduce([np.abs(start), *np.abs(equilibria), estimate_excursion(start)])
    magnitudes[magnitudes < 1e-12 * estimate_rounding_error(start)] = 0.0
    # An initially unexcited state is scaled by its cost weight, or by its response to the others.
    cost_weights = np.sqrt((error_jacobian * (plant.error_weights @ error_jacobian)).sum(axis=0))
    estimates = np.where((magnitudes > 0) | (cost_weights == 0), magnitudes, 1 / cost_weights)
    perturbed = start + estimates * generate_golden_fractions(len(start))
    estimates = np.where(estimates > 0, estimates, estimate_excursion(perturbed))
    max_scales = np.fmax(
        estimates * ESTIMATE_UNCERTAINTY, estimate_rounding_error(perturbed) / ESTIMATE_UNCERTAINTY
    )
    return magnitudes / ESTIMATE_UNCERTAINTY, np.where(max_scales > 0, max_scales, np.inf)
