"""Finite-difference Jacobians of the compiled plant, for batches of points.

They describe the loop as it is simulated, with its input limits and quantizers. The exact Jacobian
of the small-signal loop, which has neither, is in `linearization`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...common.validation import Floats
from ..simulation.simulator import Accuracy, Conditions, Simulator


class Stencil(NamedTuple):
    """The probes around a point, in addition to one forward step along each axis.

    Attributes:
        has_center: Whether the point itself is evaluated.
        backward_ratio: The length of the backward steps relative to the forward ones; 0 for none.
    """

    has_center: bool
    backward_ratio: float


FORWARD = Stencil(has_center=True, backward_ratio=0.0)
CENTRAL = Stencil(has_center=False, backward_ratio=1.0)
THREE_POINT = Stencil(has_center=True, backward_ratio=1.0)
# With unequal steps the one-sided slopes differ at a kink, and also at a jump or a square root.
KINK_DETECTING = Stencil(has_center=True, backward_ratio=1 / 3)


class Differences(NamedTuple):
    """A function's value and Jacobian at each point.

    Attributes:
        value: Shape (row, output). For a stencil without a center, the mean over the probes.
        jacobian: Shape (row, output, input).
        forward: The one-sided Jacobian from the forward steps; ``jacobian`` without a center.
        backward: The same from the backward steps; ``jacobian`` without those or a center.
    """

    value: Floats
    jacobian: Floats
    forward: Floats
    backward: Floats


def compute_differences(
    function: Callable[[Floats], Floats],
    points: Floats,
    steps: Floats,
    divisors: Floats | float,
    stencil: Stencil,
) -> Differences:
    """Differentiate ``function`` at each of ``points``, with one call for all probes.

    Args:
        function: Maps shape (row, probe, input) to shape (row, probe, output).
        points: Shape (row, input).
        steps: The forward step along each axis, shape (input,) or (row, input).
        divisors: The step lengths in the units of the result, broadcast to (row, output, input).
        stencil: The arrangement of the probes.
    """
    size, ratio = points.shape[1], stencil.backward_ratio
    directions = [np.zeros((int(stencil.has_center), size)), np.eye(size)]
    if ratio:
        directions.append(-ratio * np.eye(size))
    values = function(points[:, None] + steps[..., None, :] * np.vstack(directions))
    with np.errstate(all="ignore"):
        if not stencil.has_center:
            ahead, behind = values[:, :size], values[:, size:]
            jacobian = (ahead - behind).mT / ((1 + ratio) * divisors)
            return Differences((ahead + behind).mean(axis=1) / 2, jacobian, jacobian, jacobian)
        center, ahead, behind = np.split(values, [1, size + 1], axis=1)
        forward = (ahead - center).mT / divisors
        if not ratio:
            return Differences(center[:, 0], forward, forward, forward)
        backward = (center - behind).mT / (ratio * divisors)
        jacobian = (ratio * forward + backward) / (1 + ratio)  # accurate to second order
    return Differences(center[:, 0], jacobian, forward, backward)


def expand_conditions(simulator: Simulator, at: Conditions, probes: Floats) -> Conditions:
    """Return one row of `Conditions` for each probe.

    Args:
        simulator: The plant.
        at: The time, design and physical parameters, either shared or one for each row of probes.
        probes: The states followed by the memory, shape (row, probe, entry).
    """
    row_count, probe_count, size = probes.shape

    def repeat_rows(values: Any, batch_ndim: int) -> Any:
        is_per_row = np.ndim(values) == batch_ndim and len(values) == row_count
        return np.repeat(values, probe_count, axis=0) if is_per_row else values

    state, memory = np.split(probes.reshape(-1, size), [len(simulator.scales)], axis=1)
    return at._replace(
        time=repeat_rows(at.time, 1),
        state=state,
        params=repeat_rows(at.params, 2),
        physical=repeat_rows(at.physical, 2),
        memory=memory,
    )


def apply_sample_map(
    simulator: Simulator, at: Conditions, probes: Floats, accuracy: Accuracy
) -> Floats:
    """Return ``probes``, as in `expand_conditions`, one cycle later; NaN where that fails."""
    start = expand_conditions(simulator, at, probes)
    return simulator.sample_map(start, accuracy).reshape(probes.shape)
