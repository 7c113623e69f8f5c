"""Identified and hidden input dynamics, against their transfer functions."""

import numpy as np
import pytest
import scipy.signal
import sympy

from qcodesign.envs import LyapunovEquation, Plant, delayed
from qcodesign.envs.model.input_dynamics import add_identified_dynamics
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.envs.simulation.true_plant import add_hidden_dynamics

x, u, k, a, t = sympy.symbols("x u k a t")


def build_integrator(**changes):
    fields = {"states": [x], "dynamics": [u], "control": {u: -k * x}, "gains": {k: (0, 8)}}
    fields |= {"error": [x], "initial_state": [1], "interval": 1, "duration": 2}
    return Plant(**fields | changes)


def test_lag_resonance_and_gain_match_their_transfer_function():
    estimates = {"lag": 0.3, "resonance": 1 / np.pi, "damping": 0.1, "share": 0.4, "gain": 1.5}
    plant = add_identified_dynamics(build_integrator(), estimates, [0.0])
    rollout = Simulator(plant).integrate_until(Conditions(0.0, plant.initial_state, [1.0]), 2.0)

    numerator = 1.5 * np.array([1.4, 0.4, 4])  # ω = 2 rad/s
    denominator = np.polymul([0.3, 1, 0], [1, 0.4, 4])
    sensitivity = (denominator, np.polyadd(denominator, numerator))
    _, response = scipy.signal.step(sensitivity, T=[0.0, 2.0])
    assert rollout.state[0, 0] == pytest.approx(response[-1], abs=1e-4)


@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_identified_and_hidden_lag_give_the_same_equations(sample_time):
    command = sympy.Function("u")(t)
    plant = build_integrator(
        dynamics=[command + command.func(t - 0.5) - delayed(a, 0.2) * x],
        control={command: -k * x},
        parameters={a: 1.0},
        sample_time=sample_time,
    )
    identified = add_identified_dynamics(plant, {"lag": 0.25}, [0.0])
    hidden = add_hidden_dynamics(plant, 0.0, 0.25)
    lagged = sympy.Symbol("lagging_u")
    expected = lagged + delayed(lagged, 0.5) - delayed(a, 0.2) * x
    assert identified.dynamics[0] == hidden.dynamics[0] == expected
    assert hidden.dynamics[1].subs("hidden_lag", 0.25) == identified.dynamics[1]


def test_lag_can_be_added_to_a_plant_with_a_lyapunov_equation():
    plant = build_integrator(lyapunov=LyapunovEquation([1]))
    lagged = add_identified_dynamics(plant, {"lag": 0.25}, [0.0])
    assert list(map(str, lagged.states)) == ["x", "lagging_u"]
    assert lagged.output_names == ["x"]
