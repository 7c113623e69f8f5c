"""Validation and evaluation of user-defined plants."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.envs import CoDesignEnv, Plant, Ramps, general_form, time_derivative
from qcodesign.envs.simulation.simulator import Conditions, Simulator

x, v, u, kp, kd, a, b, r, t, z = sympy.symbols("x v u kp kd a b r t z")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": [v, z + u]}, "unbound symbol z in dynamics"),
        ({"dynamics": [v]}, "lengths differ: 2 states, but 1"),
        ({"initial_state": [1]}, "initial_state must have shape"),
        ({"gains": {kp: (3, 2), kd: (0, 1)}}, "range of kp is empty"),
        ({"dynamics": [v, sympy.besselj(0, x) + u]}, "besselj .* cannot be compiled"),
        ({"dynamics": [v, sympy.Function("f")(x) + u]}, "function f .* cannot be compiled"),
        ({"lyapunov": sympy.Function("f")(x)}, "cannot be compiled"),
        ({"features": [sympy.Function("exit")(x)]}, "function exit .* cannot be compiled"),
        ({"dynamics": [v, sympy.I * x]}, "not a real number"),
        ({"lyapunov": a * x**2 + sympy.cos(v)}, "not zero at the equilibrium"),
        ({"equilibrium": [1, 0]}, "not zero at the equilibrium"),
        ({"dynamics": [v, "__import__('os')"]}, "scalar SymPy expression"),
        ({"parameters": {kp: 1.0}}, "kp is declared more than once"),
        ({"control": {u: -time_derivative(v)}}, "depends on the input u"),
        ({"input_limits": {z: (0, 1)}}, "z, which is no input"),
        ({"references": {r: x}}, "references cannot depend on x"),
        ({"interval": 0}, "interval must be greater than 0"),
        ({"error": []}, "error is empty"),
        ({"cost": {"error": [1, 2, 3]}}, "2 errors, but 3 error weights"),
    ],
)
def test_invalid_plant_is_rejected_with_its_cause(make_pendulum, changes, message):
    with pytest.raises(ValueError, match=message):
        make_pendulum(**changes)


@pytest.mark.parametrize("name", ["lambda", "x_{1}", "θ", "t", "math", "a\nraise SystemExit #"])
def test_symbol_names_are_never_executed(make_decay, name):
    state = sympy.Symbol(name)
    plant = make_decay(
        states=[state], dynamics=[-state], lyapunov=state**2, error=[state], gains={}
    )
    env = CoDesignEnv(plant)
    env.reset()
    assert env.step([])[0][0] == pytest.approx(np.exp(-0.5))
    assert "raise" not in env.simulator.source.listing


REAL = sympy.Symbol("x", real=True)
FUNCTIONS = sympy.Add(
    *(sympy.tanh(REAL) ** 2, sympy.log(1 + REAL**2), abs(REAL) ** 1.5, REAL * sympy.atan(REAL)),
    *(sympy.Max(REAL, 2 * REAL, -0.3 * REAL), sympy.Min(REAL**2, 1), REAL * sympy.erf(REAL)),
    sympy.Piecewise((REAL**3, (REAL > 0) & (REAL < 1)), (REAL**2, True)),
    (1 + REAL**2) ** sympy.Rational(-3, 2) - sympy.cos(REAL) + 2**REAL - 1,
    REAL * sympy.atan2(REAL, 2) + sympy.Heaviside(REAL) * REAL**2,
)


@pytest.mark.filterwarnings("ignore:.*not a steady state")
@given(st.floats(-2, 2).filter(lambda value: min(abs(value), abs(abs(value) - 1)) > 0.01))
def test_values_match_sympy_and_derivatives_match_finite_differences(make_decay, value):
    plant = make_decay(dynamics=[3], lyapunov=FUNCTIONS.xreplace({REAL: x}))
    out = Simulator(plant).evaluate_signals(Conditions(0.0, [value], [0.0]))
    below, center, above = (float(FUNCTIONS.subs(REAL, value + step)) for step in (-1e-6, 0, 1e-6))
    assert out.lyapunov[0] == pytest.approx(center, rel=1e-10)
    assert out.lyapunov_rate[0] == pytest.approx(3 * (above - below) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("reference", [sympy.sin(3 * t), Ramps([(0, 0), (0.2, 1), (0.4, -1)])])
def test_feedforward_tracks_a_moving_reference_exactly(reference):
    plant = Plant(
        states=[x],
        dynamics=[u],
        control={u: time_derivative(r) - kp * (x - r)},
        gains={kp: (0, 4)},
        lyapunov=(x - r) ** 2,
        error=[x - r],
        references={r: reference},
        time=t,
        equilibrium=[r],
        initial_state=[1.0],
        interval=0.5,
        duration=1.0,
    )
    env = CoDesignEnv(plant)
    env.reset()
    observation, *_, info = env.step([0.0])
    assert observation[0] - observation[2] == pytest.approx(np.exp(-1), rel=1e-5)
    assert info["decay_penalty"] == 0


@pytest.mark.filterwarnings("ignore:.*not a steady state")
def test_symbols_are_real(make_decay):
    plant = make_decay(dynamics=[-abs(sympy.exp(x))])
    assert Simulator(plant).evaluate_signals(Conditions(0.0, [1.0], [0.0])).rate == pytest.approx(
        -np.e
    )


def test_inputs_saturate(make_pendulum):
    env = CoDesignEnv(make_pendulum(dynamics=[v, u], input_limits={u: (-0.5, 2)}))
    env.reset()
    observation, *_, info = env.step(np.ones(4))
    assert observation[1] == pytest.approx(-0.5 * 0.25)
    assert info["effort"] == pytest.approx(0.1 * 0.5**2 * 0.25)


def test_general_form_builds_the_law_and_lyapunov_candidate(make_pendulum):
    form = general_form([u], [x, sympy.sin(v)], (-5, 5), [x**2, v**2], [(1, 2), (3, 4)])
    plant = make_pendulum(**form)
    assert plant.param_names == ["kappa_1_1", "kappa_1_2", "theta_1", "theta_2"]
    assert plant.bounds[1].tolist() == [5, 5, 2, 4]
    out = Simulator(plant).evaluate_signals(Conditions(0.0, [2.0, 1.0], [-3, 4, 1.5, 3.5]))
    assert out.inputs[0, 0] == pytest.approx(-6 + 4 * np.sin(1))
    assert out.lyapunov[0] == 9.5
    with pytest.raises(ValueError, match="gain_ranges"):
        general_form([u], [x, v], [(0, 1)] * 3, [x**2], (0, 1))
