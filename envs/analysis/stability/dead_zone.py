"""Detect feedback that is inactive near the equilibrium, as behind a quantizer or a dead zone.

The linearized loop is open there, so its eigenvalues do not depend on the design. An unstable plant
then settles into a small limit cycle around the dead band.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ...model.building.equilibrium import generate_golden_fractions
from ...simulation.simulator import Conditions, Simulator
from .definiteness import evaluate_pairs

# Distances from the equilibrium, from 1e-6 to 1e6. Each is compared with the one that is
# DISTANCE_OFFSET indices further out.
DISTANCE_COUNT, DISTANCE_OFFSET = 29, 3
DISTANCES = 2.7 ** (np.arange(DISTANCE_COUNT + DISTANCE_OFFSET + 1) - DISTANCE_COUNT // 2)
# Fractions of the total response of a rate or an input. An effect below the second is rounding.
SIGNIFICANT_FRACTION, ROUNDING_FRACTION = 1e-3, 1e-11
# An effect saturates if its secant slope falls below this ratio. Quantization alone can halve it.
SATURATION_SLOPE_RATIO = 0.4
# A smooth dead zone's secant slope is below this fraction of the plateau that it reaches outside.
MAX_LEAKAGE = 0.1
PLATEAU_RATIO = 1.6  # the largest ratio of the secant slopes at two consecutive distances on it


def _measure_effects(
    simulator: Simulator, equilibrium: Conditions, unit: Floats
) -> tuple[Floats, Floats]:
    """Measure the change of each rate and input from halving each gain and moving each state.

    Returns:
        The absolute changes, shape (side, distance, cause, effect), where the causes are the gains
        and then the states; and the magnitude of the total response, which broadcasts to them.
    """
    design, point = np.asarray(equilibrium.params), np.asarray(equilibrium.state)

    def compute_responses(designs: Floats, directions: Floats) -> tuple[Floats, Floats]:
        offsets = np.multiply.outer([DISTANCES, -DISTANCES], directions).reshape(-1, len(point))
        states = np.vstack([point, point + offsets])
        signals = evaluate_pairs(simulator, equilibrium, designs, states)
        values = np.concatenate([signals.rate, signals.inputs], axis=2).swapaxes(0, 1)
        return (values[1:] - values[0]).reshape(2, len(DISTANCES), -1, values.shape[2]), values[0]

    halved = design * (1 - np.eye(len(simulator.plant.gains), len(design)) / 2)
    direction = unit * (0.5 + generate_golden_fractions(len(unit)) / 2)
    by_design, baseline = compute_responses(np.vstack([design, halved]), direction)
    by_state, _ = compute_responses(design[None], np.diag(direction))
    effects = np.concatenate([by_design[:, :, 1:] - by_design[:, :, :1], by_state], axis=2)
    floors = SIGNIFICANT_FRACTION * np.abs(baseline).max(axis=0)
    return np.abs(effects), np.abs(by_design).max(axis=2, keepdims=True) + floors


def _find_feedback_paths(is_active: NDArray[np.bool_], state_count: int) -> NDArray[np.bool_]:
    """Mark the states that each gain affects, also indirectly, and those that each input reads.

    ``is_active`` has shape (side, distance, cause, effect), and the result (side, distance, path).
    """
    reachable = is_active[..., :-state_count, :state_count]
    couplings = is_active[..., -state_count:, :state_count].astype(np.float32)
    while ((successors := reachable @ couplings > 0) & ~reachable).any():
        reachable = reachable | successors
    paths = reachable, is_active[..., -state_count:, state_count:]
    return np.concatenate([part.reshape(*is_active.shape[:2], -1) for part in paths], axis=2)


def _is_in_smooth_dead_zone(slopes: Floats, near: Any, far: Any, beyond: Any) -> NDArray[np.bool_]:
    """Mark the effects that are negligible up to ``near`` and linear from ``far`` to ``beyond``.

    The effect of a dead zone such as u − w·tanh(u/w) is nowhere exactly zero. A cubic feedback term
    is negligible near the equilibrium too, but its slope reaches no plateau.

    Args:
        slopes: Secant slopes, shape (side, distance, cause, effect).
        near, far, beyond: Index expressions that select increasing distances.
    """
    inner_slope = np.maximum.accumulate(slopes, axis=1)[near]
    ratio = slopes[beyond] / slopes[far]
    is_plateau = (ratio > 1 / PLATEAU_RATIO) & (ratio < PLATEAU_RATIO)
    return is_plateau & (inner_slope < MAX_LEAKAGE * slopes[far])


@np.errstate(all="ignore")
def find_dead_bands(simulator: Simulator, equilibrium: Conditions, unit: Floats) -> Floats:
    """Return the distances at which a feedback path is open that is closed slightly further out.

    Saturation is excluded. There a path such as anti-windup closes as the law's slope drops, or it
    closes on one side only if the input is at its limit.

    Args:
        simulator: The plant.
        equilibrium: One design and its equilibrium state.
        unit: For each state, the offset that counts as a distance of 1.
    """
    state_count = len(unit)
    effects, totals = _measure_effects(simulator, equilibrium, unit)
    is_significant = effects > SIGNIFICANT_FRACTION * totals
    is_nonzero = np.logical_or.accumulate(effects > ROUNDING_FRACTION * totals, axis=1)
    # A halved gain saturates further out, so saturation is tested one distance beyond.
    near, far, beyond = (
        np.s_[:, first : first + DISTANCE_COUNT]
        for first in (0, DISTANCE_OFFSET, DISTANCE_OFFSET + 1)
    )
    slopes = effects / DISTANCES[:, None, None]
    is_active_near = is_nonzero[near] & ~_is_in_smooth_dead_zone(slopes, near, far, beyond)
    closes = _find_feedback_paths(is_significant[far], state_count)
    closes &= ~_find_feedback_paths(is_active_near, state_count)
    saturates = is_significant[near] & (slopes[beyond] < SATURATION_SLOPE_RATIO * slopes[near])
    saturates[..., -state_count:, :state_count] = False  # These couplings are the plant's.
    closes &= ~np.expand_dims(saturates.any(axis=(2, 3)), 2)
    is_two_sided = closes.any(axis=1).all(axis=0)
    is_dead_band = closes[..., is_two_sided].any(axis=(0, 2))
    return np.asarray(DISTANCES[:DISTANCE_COUNT][is_dead_band], float)
