"""The Lyapunov weights that version 1 of each task has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sympy import Symbol

from ...model.plant import Plant
from ...model.settings import LyapunovEquation

DECADES = 2.0  # by which a weight can raise or lower its states' entries
DECAY = 0.05  # The penalty if V does not decrease, as a fraction of the interval's cost.


def build_lyapunov_fields(
    plant: Plant, baseline: Sequence[float], scales: Sequence[tuple[str, float]]
) -> Mapping[str, Any]:
    """Return the `Plant` fields for a Lyapunov equation with the entries scale² · 10^weight.

    Args:
        plant: The plant whose cost and search settings are extended.
        baseline: The gains of the fixed baseline. Its weights are 0.
        scales: For each state, the name of its weight, or ``""`` for none, and a typical deviation.
    """
    weights = {name: Symbol(f"w_{name}") for name, _ in scales if name}
    return {
        "lyapunov": LyapunovEquation(
            scale**2 * 10 ** weights.get(name, 0) for name, scale in scales
        ),
        "weights": dict.fromkeys(weights.values(), (-DECADES, DECADES)),
        "cost": replace(plant.cost, decay=DECAY),
        "published": replace(plant.published, baseline=(*baseline, *[0.0] * len(weights))),
    }
