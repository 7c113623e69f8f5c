"""The classification of asymptotic behavior is invariant to units, quantization and dead zones."""

import numpy as np
import pytest
import sympy
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from qcodesign.agents import FixedAgent
from qcodesign.envs import CoDesignEnv, Cost, Plant, make_env
from qcodesign.envs.analysis.stability.finite_differences import LocalLinearization
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import run_episode

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
x, v, z, u, kp, kd, q, r = sympy.symbols("x v z u kp kd q r")
DIVERGING = "diverging or unstable"
NO_SHRINKING = [Phase.explicit, Phase.generate]  # Each example builds plants.


def run_fixed_gains(plant, gains, **options):
    env = CoDesignEnv(plant, **options)
    return run_episode(env, FixedAgent(env, gains), samples=10)


# The initial state, the gain, and a and b in dx/dt = a·x + b − gain·tanh(x).
LOOPS = [
    ((1.0, 2.0, 0.0, 0.0), "converged"),
    ((0.0, 2.0, 0.0, 0.0), "converged"),
    ((0.0, 2.0, 0.0, 0.1), "bounded"),
    ((1.0, 0.0, 0.0, 0.0), "bounded"),
    ((0.0, 0.02, 0.0, 0.1), DIVERGING),
    ((1.0, 0.0, 0.005, 0.0), DIVERGING),
    ((0.3, -1.0, -0.5, 0.0), DIVERGING),  # It moves to another equilibrium.
]


def make_scaled_plant(start, gain, a, b, exponents):
    """Return that loop and a decaying state, with scaled states, error, input and time."""
    names = sympy.symbols("x_scale z_scale error_scale u_scale time_scale a b")
    x_scale, z_scale, error_scale, u_scale, time_scale, rate, disturbance = names
    units = 10.0 ** np.array(exponents)
    return Plant(
        states=[x, z],
        dynamics=[
            (rate * x + (disturbance + u / u_scale) * x_scale) / time_scale,
            -5 * z / time_scale,
        ],
        control={u: -kp * u_scale * sympy.tanh(x / x_scale)},
        gains={kp: (gain, gain)},
        parameters=dict(zip(names, [*units, a, b], strict=True)),
        lyapunov=(x / x_scale) ** 2 + (z / z_scale) ** 2,
        error=[error_scale * x / x_scale, z],
        initial_state=[start * units[0], units[1]],
        interval=2.5 * units[4],
        duration=10 * units[4],
        cost=Cost(error=(units[2] ** -2, units[1] ** -2), effort=units[3] ** -2, decay=0),
    )


@settings(max_examples=2, phases=NO_SHRINKING)
@given(st.tuples(*[st.integers(-6, 6)] * 4, st.integers(-3, 3)))
@example((0, 6, 0, 0, 0))
@example((-6, 6, -6, 6, -3))
@example((4, -4, 6, -6, 3))
def test_classification_is_scale_invariant(exponents):
    behaviors = [
        run_fixed_gains(make_scaled_plant(*loop, exponents), [loop[1]]).behaviour
        for loop, _ in LOOPS
    ]
    assert behaviors == [behavior for _, behavior in LOOPS]


def test_rounding_error_is_not_drift(make_decay):
    plant = make_decay(
        states=[x, z],
        dynamics=[-kp * x, 0.1 * r + 0.2 * r - 0.3 * q],
        gains={kp: (3, 3)},
        parameters={r: 1.0, q: 1.0},
        error=[x, z],
        initial_state=[1.0, 0.0],
    )
    episode = run_fixed_gains(plant, [3])
    assert episode.samples.state[-1, 1] > 0 and episode.behaviour == "converged"


def test_cumulative_cost_at_ceiling_is_not_blow_up(make_decay):
    plant = make_decay(cost=Cost(ceiling=0.6, decay=0))
    episode = run_fixed_gains(plant, [0])
    assert (episode.outcome, episode.behaviour) == ("completed", "bounded")
    assert run_fixed_gains(plant, [-0.3]).behaviour == DIVERGING


def apply_dead_zone(signal):
    return signal - sympy.Max(-q, sympy.Min(q, signal))


def quantize_signal(signal):
    return q * sympy.floor(signal / q + 0.5)


# The measured angle, and the applied input.
DEAD_BANDS = {
    "encoder": (quantize_signal(x), u),
    "sensor dead zone": (apply_dead_zone(x), u),
    "actuator dead zone": (x, apply_dead_zone(u)),
    "quantized actuator": (x, quantize_signal(u)),
}


def make_inverted_pendulum(measurement=x, drive=u, start=0.3, step=0.0015, **fields):
    return Plant(
        **{
            "states": [x, v],
            "dynamics": [v, 9.81 * sympy.sin(x) + drive],
            "control": {u: -kp * measurement - kd * v},
            "input_limits": {u: (-30, 30)},
            "gains": {kp: (0, 100), kd: (0, 200)},
            "parameters": {q: step},
            "sample_time": 0.01,
            "delay": 0.01,
            "lyapunov": x**2,
            "error": [x],
            "initial_state": [start, 0],
            "interval": 2.5,
            "duration": 5,
            "cost": Cost(decay=0),
        }
        | fields
    )


def is_linearization_valid(plant, design):
    conditions = Conditions(0.0, plant.initial_state, design)
    return LocalLinearization(Simulator(plant), conditions).is_valid_for(np.array([design], float))


@pytest.mark.parametrize("signals", DEAD_BANDS.values(), ids=DEAD_BANDS)
def test_limit_cycle_in_dead_band_is_not_instability(signals):
    for start, step in ((0.3, 0.0015), (0.3, 0.1), (0.001, 0.01), (0.0, 0.01)):
        episode = run_fixed_gains(make_inverted_pendulum(*signals, start, step), [40, 10])
        assert abs(episode.samples.state[-5:, 0]).max() < 2 * step
        assert episode.behaviour in ("converged", "bounded") and not episode.cautions
    assert not is_linearization_valid(make_inverted_pendulum(*signals), [40, 10])


@pytest.mark.parametrize("signals", [(x, u), *DEAD_BANDS.values()], ids=["exact", *DEAD_BANDS])
def test_unstable_design_with_dead_band_diverges(signals):
    episode = run_fixed_gains(make_inverted_pendulum(*signals), [5, 3])
    assert episode.samples.state[-1, 0] > 1.5 and episode.behaviour == DIVERGING


@settings(max_examples=2, phases=NO_SHRINKING)
@given(st.tuples(*[st.integers(-6, 6)] * 3, st.integers(-3, 3)))
@example((-6, 6, 3, -3))
def test_limit_cycle_detection_is_scale_invariant(exponents):
    names = x_scale, v_scale, u_scale, time_scale = sympy.symbols(
        "x_scale v_scale u_scale time_scale"
    )
    angle, speed, drive, second = units = 10.0 ** np.array(exponents)
    plant = make_inverted_pendulum(
        dynamics=[
            x_scale * v / v_scale / time_scale,
            v_scale * (9.81 * sympy.sin(x / x_scale) + u / u_scale) / time_scale,
        ],
        control={u: -u_scale * (kp * quantize_signal(x / x_scale) + kd * v / v_scale)},
        input_limits={u: (-30 * drive, 30 * drive)},
        parameters={q: 0.1, **dict(zip(names, units, strict=True))},
        initial_state=[0.3 * angle, 0.1 * speed],
        sample_time=0.01 * second,
        delay=0.01 * second,
        interval=2.5 * second,
        duration=5 * second,
        cost=Cost(error=angle**-2, effort=drive**-2, decay=0),
    )
    assert [run_fixed_gains(plant, [kp, 10]).behaviour for kp in (40, 5)] == ["bounded", DIVERGING]


LAGGED = {"states": [x, v, z], "initial_state": [0.3, 0, 0]}
INDIRECT_DEAD_BANDS = {
    "valve": {**LAGGED, "dynamics": [v, 9.81 * sympy.sin(x) + apply_dead_zone(z), 50 * (u - z)]},
    "encoder with a fixed gain": {"control": {u: -40 * quantize_signal(x) - kd * v}},
}


@pytest.mark.parametrize("fields", INDIRECT_DEAD_BANDS.values(), ids=INDIRECT_DEAD_BANDS)
def test_dead_band_is_detected_without_a_tunable_gain(fields):
    episode = run_fixed_gains(plant := make_inverted_pendulum(step=0.1, **fields), [40, 10])
    assert abs(episode.samples.state[-5:, 0]).max() < 0.1 and episode.behaviour != DIVERGING
    assert not is_linearization_valid(plant, [40, 10])
    assert run_fixed_gains(plant, [5, 0]).behaviour == DIVERGING


def test_end_stop_is_not_dead_band():
    plant = make_inverted_pendulum(drive=u - v - 500 * apply_dead_zone(x), step=0.5)
    episode = run_fixed_gains(plant, [2, 1])
    assert abs(episode.samples.state[-1, 0]) < 0.6 and episode.behaviour == DIVERGING


def test_input_saturated_at_equilibrium_is_not_dead_band():
    plant = make_inverted_pendulum(dynamics=[v, 31 + u - x - v], start=9)
    assert is_linearization_valid(plant, [40, 10])


def test_shared_input_limit_is_not_dead_band():
    env = make_env("servo")
    designs = env.to_params(np.random.default_rng(0).uniform(-1, 1, (8, 4)))
    linearization = LocalLinearization(
        env.simulator, Conditions(0.6, env.plant.initial_state, designs[0])
    )
    assert all(linearization.is_valid_for(design[None]) for design in designs)


@pytest.mark.parametrize("unit", [1e-7, 1e6])
def test_episode_at_equilibrium_is_classified_at_any_scale(unit):
    plant = make_inverted_pendulum(
        dynamics=[v, 9.81 * q * sympy.sin(x / q) + u], start=0, step=unit
    )
    assert [run_fixed_gains(plant, [kp, 3]).behaviour for kp in (5, 40)] == [DIVERGING, "converged"]


def test_saturation_is_not_dead_band():
    command = -kp * x - kd * v + z
    plant = make_inverted_pendulum(
        states=[x, v, z],
        dynamics=[v, 9.81 * sympy.sin(x) + u, -10 * x + r * (u - command)],
        control={u: command},
        gains={kp: (0, 100), kd: (0, 200), r: (0, 5)},
        initial_state=[0.3, 0, 0],
        input_limits={u: (-8, 8)},
    )
    assert is_linearization_valid(plant, [40, 10, 2])
    assert run_fixed_gains(plant, [40, 150, 2]).behaviour == DIVERGING


def test_rate_limit_inside_saturation_is_not_dead_band():
    """The gain has no effect between the two limits, but has one at the equilibrium."""
    command = z - kp * x
    plant = make_inverted_pendulum(
        states=[x, v, z],
        dynamics=[v - x, sympy.Max(-0.1, sympy.Min(0.1, 50 * (u - v))), -kd * x + u - command],
        control={u: command},
        initial_state=[0.01, 0, 0],
        input_limits={u: (-0.5, 0.5)},
        delay=0.1,
    )
    assert run_fixed_gains(plant, [100, 1]).behaviour == DIVERGING


def test_noise_on_minor_error_does_not_mask_convergence():
    plant = make_inverted_pendulum(
        states=[x, v, z], dynamics=[v, u, -9 * z], initial_state=[1, 0, 0], error=[x, z]
    )
    assert (
        run_fixed_gains(plant, [40, 10], scenario={"disturbance": [0, 0, 0.01]}).behaviour
        == "converged"
    )


def test_diverging_loop_that_crosses_tolerance_has_not_converged(make_decay):
    """Its error passes through zero at the second redesign."""
    plant = make_decay(
        states=[x, v],
        dynamics=[kp * x + np.pi * v / 2, kp * v - np.pi * x / 2],
        gains={kp: (-9, 1)},
        initial_state=[1.0, 0.0],
        tolerance=1e-4,
    )
    unstable, stable = run_fixed_gains(plant, [0.5]), run_fixed_gains(plant, [-9])
    assert len(unstable.decisions) == 2
    assert (unstable.outcome, unstable.behaviour) == ("completed", DIVERGING)
    assert (stable.outcome, stable.behaviour) == ("converged", "converged")


def test_hidden_lag_affects_classification():
    assert (
        run_fixed_gains(make_inverted_pendulum(), [40, 10], scenario={"hidden_lag": 0.01}).behaviour
        == "converged"
    )
    assert (
        run_fixed_gains(make_inverted_pendulum(), [100, 5], scenario={"hidden_lag": 0.04}).behaviour
        == DIVERGING
    )


SMOOTH_DEAD_ZONES = {
    "tanh": lambda signal: signal - q * sympy.tanh(signal / q),
    "atan": lambda signal: signal - q * sympy.atan(signal / q),
    "rational": lambda signal: signal**3 / (q**2 + signal**2),
    "leaky": lambda signal: 0.02 * signal + 0.98 * apply_dead_zone(signal),
}


@pytest.mark.parametrize("dead_zone", SMOOTH_DEAD_ZONES.values(), ids=SMOOTH_DEAD_ZONES)
@pytest.mark.parametrize("location", ["sensor", "actuator"])
def test_offset_within_smooth_dead_zone_is_bounded(dead_zone, location):
    signals = (dead_zone(x), u) if location == "sensor" else (x, dead_zone(u))
    plant = make_inverted_pendulum(*signals, step=0.03)
    episode = run_fixed_gains(plant, [40, 10])
    assert abs(episode.samples.state[-5:, 0]).max() < 0.06 and episode.behaviour == "bounded"
    assert not is_linearization_valid(plant, [40, 10])
    assert run_fixed_gains(plant, [5, 3]).behaviour == DIVERGING


def test_cubic_feedback_is_not_dead_zone():
    plant = make_inverted_pendulum(control={u: -5 * x - kp * x**3 - kd * v}, input_limits={})
    assert is_linearization_valid(plant, [40, 10])
    assert run_fixed_gains(plant, [40, 10]).behaviour == DIVERGING
