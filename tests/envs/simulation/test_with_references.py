"""A simulator's references can be replaced without recompilation."""

import numpy as np
import sympy

from qcodesign.envs import Plant, Steps
from qcodesign.envs.simulation.simulator import Conditions, Simulator


def test_replaced_references_match_closed_form():
    x, u, r, k = sympy.symbols("x u r k")
    plant = Plant(
        states=[x],
        dynamics=[u],
        control={u: k * (r - x)},
        gains={k: (1, 5)},
        references={r: Steps([(0, 1)])},
        error=[r - x],
        equilibrium=[r],
        lyapunov=(r - x) ** 2,
        initial_state=[0.0],
        interval=0.5,
        duration=2.0,
    )
    simulator, start = Simulator(plant), Conditions(0.0, [0.0], [2.0])
    other = simulator.with_references(np.array([0.0, 0.5, 1.0]), np.array([[0.0], [0.0], [3.0]]))
    assert np.allclose(other.integrate_until(start, 2.0).state, 3 * (1 - np.exp(-2)))
    assert np.allclose(simulator.integrate_until(start, 2.0).state, 1 - np.exp(-4))
