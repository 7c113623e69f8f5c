"""The discrete filter between a sampled law and its plant."""

import numpy as np
import pytest
import sympy
from scipy.signal import lfilter

from qcodesign.envs.simulation.simulator import Conditions, Simulator


def test_plant_receives_filtered_command_and_controller_unfiltered(make_decay):
    x, z, u, v, k = sympy.symbols("x z u v k")
    plant = make_decay(
        states=[x, z],
        dynamics=[u, u],
        control={v: -k * x, u: v},
        controller_states=[z],
        initial_state=[1.0, 0.0],
        sample_time=0.1,
        delay=0.1,
    )
    numerator, denominator, center = [0.1, 0.3, 0.2, 0.0, 0.05], [-0.5, 0.1, 0.02], 0.7
    simulator = Simulator(plant, filter_order=4)
    memory = np.zeros(simulator.memory_size)
    start = Conditions(0.0, [1.0, 0.0], [2.0], [*numerator, *denominator, center], memory=memory)
    state, commands, pending = 1.0, [], 0.0
    for _ in range(20):
        commands.append(-2 * state)
        state += 0.1 * pending
        pending = center + lfilter(numerator, [1, *denominator], np.subtract(commands, center))[-1]
    assert simulator.integrate_until(start, 2.0).state[0] == pytest.approx(
        [state, 0.1 * sum(commands)]
    )
