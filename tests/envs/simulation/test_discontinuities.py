"""Breakpoints, switching surfaces, sliding modes and empty tanks, against closed forms."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from sympy import Abs, Heaviside, Piecewise, floor, sign, sin, sqrt

from qcodesign.envs import Plant
from qcodesign.envs.simulation.simulator import Accuracy, Conditions, Simulator

pytestmark = pytest.mark.filterwarnings("ignore:.*not a steady state")
x, v, u, k, t = sympy.symbols("x v u k t")


def make_simulator(*rates, **fields):
    plant = Plant(
        states=[x, v][: len(rates)], dynamics=rates, gains={k: (0, 1e3)}, time=t, lyapunov=x**2,
        error=[x], initial_state=[1.0, 0.0][: len(rates)], interval=1.0, duration=10.0, **fields,
    )  # fmt: skip
    return Simulator(plant)


def integrate_successfully(simulator, state, gain, end, **options):
    rollout = simulator.integrate_until(
        Conditions(0.0, state, np.reshape(gain, (-1, 1))), end, **options
    )
    assert not rollout.status.any()
    return rollout


@pytest.mark.parametrize(
    "pulse",
    [
        Piecewise((1, (t >= k) & (t < k + 1e-4)), (0, True)),
        Heaviside(t - k) - Heaviside(t - k - 1e-4),
        (1 - sign((t - k) * (t - k - 1e-4))) / 2,
        floor((t - k) / 100) - floor((t - k - 1e-4) / 100),
        Piecewise((1, Abs(t - k) < 5e-5), (0, True)),
        Heaviside(sympy.cos((t - k) / 2) - np.cos(2.5e-5)),
        Heaviside(sympy.exp(-((t - k) ** 2) * 1e8) - np.exp(-0.25)),
    ],
)
def test_short_pulse_is_not_skipped(pulse):
    positions = np.append(np.random.default_rng(0).uniform(0.1, 9.9, 30), 7.0)
    np.testing.assert_allclose(
        integrate_successfully(make_simulator(pulse), [0.0], positions, 10.0).state, 1e-4, rtol=1e-5
    )


def test_relay_reaches_slides_on_and_leaves_surface():
    simulator = make_simulator(-k * sign(x) + t)
    rollout = integrate_successfully(simulator, [1.0], [1000, 3], 5.0)
    np.testing.assert_allclose(rollout.state[:, 0], [0, 2], atol=1e-9)
    assert rollout.terms[0, 0] == pytest.approx(1 / 3000, rel=1e-5)
    assert rollout.steps.max() < 50


def test_sliding_mode_matches_equivalent_control():
    simulator = make_simulator(v, -9.81 * sin(x) + 10 * u, control={u: -k * sign(v + x)})
    reaching = solve_ivp(
        lambda _, y: [y[1], -9.81 * np.sin(y[0]) - 40], (0, 1), [1, 0],
        events=lambda _, y: y[0] + y[1], rtol=1e-12, atol=1e-12,
    )  # fmt: skip
    angle = reaching.y_events[0][0, 0] * np.exp(reaching.t_events[0][0] - 3)
    trace, signals = simulator.record_signals(Conditions(0.0, [1.0, 0.0], [4.0]), 3.0, 4)
    np.testing.assert_allclose(trace[0, -1], [angle, -angle], rtol=1e-6)
    angle = trace[0, 2, 0]
    assert signals.inputs[2, 0] == pytest.approx((angle + 9.81 * np.sin(angle)) / 10)


@pytest.fixture(scope="module")
def friction():
    return make_simulator(v, -x - k * sign(v))


@given(st.floats(0.06, 0.9))
def test_coulomb_friction_reduces_amplitude_and_sticks(friction, force):
    final_position = 1.0
    while abs(final_position) > force:
        final_position = 2 * force * np.sign(final_position) - final_position
    np.testing.assert_allclose(
        integrate_successfully(friction, [1.0, 0.0], force, 40.0).state,
        [[final_position, 0]],
        atol=1e-5,
    )


def test_sliding_on_two_surfaces_and_on_quantizer_step():
    both = make_simulator(-2 * sign(x) + sign(v) + sin(t) / 2, -2 * sign(v) - sign(x))
    rollout = integrate_successfully(both, [1.0, 0.3], 0, 6.0)
    assert np.abs(rollout.state).max() < 1e-7 and rollout.steps[0] < 100
    assert integrate_successfully(make_simulator(1.5 - floor(4 * x)), [1.1], 0, 3.0).state[
        0, 0
    ] == pytest.approx(0.5)


def test_super_twisting_law_rejects_disturbance():
    simulator = make_simulator(-1.5 * sqrt(Abs(x)) * sign(x) + v + sin(t) / 2, -1.1 * sign(x))
    ((error, integral),) = integrate_successfully(simulator, [1.0, 0.0], 0, 4.0).state
    assert abs(error) < 1e-7 and integral == pytest.approx(-np.sin(4) / 2, abs=1e-3)


def test_stiff_dynamics_during_sliding():
    simulator = make_simulator(-3 * sign(x) + v, -1e8 * (v - sin(t)) + sign(x))
    rollout = integrate_successfully(simulator, [1.0, 0.0], 0, 2.0)
    np.testing.assert_allclose(rollout.state, [[0, np.sin(2)]], atol=1e-6)


def test_state_on_surface_uses_boundary_branch():
    simulator = make_simulator(0, Piecewise((1, x > 0), (2, x < 0), (3, True)) + Heaviside(x))
    rollout = integrate_successfully(simulator, [[0.0, 0.0], [1.0, 0.0], [-1.0, 0.0]], 0, 1.0)
    np.testing.assert_allclose(rollout.state[:, 1], [3.5, 2, 2])


@pytest.mark.parametrize("rtol", [5e-8, 2e-4])
def test_tank_stays_empty_until_inflow(rtol):
    simulator = make_simulator(-sqrt(k * x) + Heaviside(t - 5))
    levels = integrate_successfully(
        simulator, [1.0], 1, [1.0, 3.0, 5.0, 60.0], accuracy=Accuracy(rtol)
    ).state[:, 0]
    np.testing.assert_allclose(levels[[0, 3]], [0.25, 1], rtol=50 * rtol)
    assert levels[1] == levels[2] == 0


@pytest.mark.parametrize("clock", [t, x])
def test_branch_may_be_undefined_beyond_its_surface(clock):
    simulator = make_simulator(1, Piecewise((sympy.acos(clock / k), clock < k), (0, True)))
    widths = np.array([0.3, 1.0, 1.7])
    np.testing.assert_allclose(
        integrate_successfully(simulator, [0.0, 0.0], widths, 2.0).state[:, 1], widths, 1e-5
    )


def test_narrow_state_band_is_not_skipped():
    simulator = make_simulator(1, Piecewise((1, Abs(x - k) < 1e-4), (0, True)))
    np.testing.assert_allclose(
        integrate_successfully(simulator, [0.0, 0.0], [3.3, 7.1], 10.0).state[:, 1], 2e-4, 1e-6
    )


def test_coupled_tanks_empty_together():
    flow = k * sign(x - v) * sqrt(Abs(x - v))
    rollout = integrate_successfully(
        make_simulator(-flow, flow - 3 * sqrt(v)), [1.0, 0.0], np.linspace(1, 8, 24), 6.0
    )
    np.testing.assert_allclose(rollout.state, 0, atol=1e-5)


def test_coincident_surfaces_slide_as_one():
    simulator = make_simulator(v, -k * sign(v + x) - sign(2 * v + 2 * x))
    states = integrate_successfully(simulator, [1.0, -1.0], np.linspace(0.1, 8, 24), 2.0).state
    np.testing.assert_allclose(states, np.tile([1, -1], (24, 1)) * np.exp(-2), rtol=1e-5)
