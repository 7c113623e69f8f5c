"""Evaluate V on a grid of designs and states, and test its nonnegativity symbolically."""

import numpy as np
import sympy

from ....common.validation import Floats
from ...model.plant import Plant
from ...simulation.simulator import Conditions, LoopSignals, Simulator


def evaluate_pairs(
    simulator: Simulator, at: Conditions, designs: Floats, states: Floats
) -> LoopSignals:
    """Return the signals for each design at each state, with shape (design, point, …).

    ``states`` has shape (point, state) if all designs share it, or else (design, point, state).
    """
    states = np.broadcast_to(states, (len(designs), *states.shape[-2:]))
    pairs = at._replace(
        state=states.reshape(-1, states.shape[2]), params=designs.repeat(states.shape[1], axis=0)
    )
    signals = simulator.evaluate_signals(pairs)
    return LoopSignals(*(item.reshape(*states.shape[:2], *item.shape[1:]) for item in signals))


def is_positive_by_form(plant: Plant) -> bool:
    """Return True if the structure of V makes it nonnegative for all weights in their ranges."""
    lower_bounds = dict(zip(plant.closed_loop.design, plant.bounds[0], strict=True))

    def is_nonnegative(node: sympy.Expr) -> bool:
        if node.is_Add or node.is_Mul:
            return all(map(is_nonnegative, node.args))
        if node.is_Pow:
            return bool(node.exp.is_even) or is_nonnegative(node.base)
        if node in lower_bounds:
            return lower_bounds[node] >= 0
        return isinstance(node, sympy.Abs) or bool(node.is_number and node >= 0)

    return is_nonnegative(plant.closed_loop.lyapunov)
