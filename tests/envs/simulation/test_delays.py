"""Past commands, multirate sampling and delays, against recurrences and characteristic roots."""

import dataclasses
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from qcodesign.agents import make_agent
from qcodesign.agents.design.settings import compute_dynamics_mask
from qcodesign.agents.rl.identity import describe_training_env, find_env_mismatch
from qcodesign.envs import (
    Change,
    CoDesignEnv,
    CoDesignVectorEnv,
    Orbit,
    Plant,
    Uncertain,
    delayed,
    previous,
    time_derivative,
)
from qcodesign.envs.analysis.stability.finite_differences import LocalLinearization
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import certify, run_episode

x, v, z, e, r, u, w, k, t, lag = sympy.symbols("x v z e r u w k t lag")


def make_integrator(**changes):
    fields = {"states": [x], "dynamics": [u], "control": {u: -k * x}, "gains": {k: (0, 8)}}
    fields |= {"lyapunov": x**2, "error": [x], "initial_state": [1], "sample_time": 0.1}
    return Plant(**fields | {"interval": 0.75, "duration": 3, "cost": {"decay": 0}} | changes)


LOOPS = {
    "slew": {"input_limits": {u: (sympy.Max(-0.4, previous(u) - 0.05), previous(u) + 0.05)}},
    # A PI law in velocity form, which converges to the input that balances a load.
    "incremental": {
        "dynamics": [u - 0.5],
        "control": {e: -x, u: previous(u) + k * (e - previous(e)) + 0.1 * e},
    },
    "multirate": {
        "states": [x, v],
        "dynamics": [v, u],
        "control": {r: -k * x, u: 5 * (r - v)},
        "sample_time": {r: 0.15, u: 0.1},
        "initial_state": [1, 0],
    },
    "channels": {
        "dynamics": [u + w / 2],
        "control": {u: -k * x, w: -k * x},
        "delay": {u: 0.1, w: Uncertain(0.23, (0.1, 0.4))},
    },
    "transport": {
        "dynamics": [delayed(u, lag)],
        "parameters": {lag: Uncertain(0.4, (0.2, 0.5))},
        "sample_time": None,
    },
}


@pytest.fixture(scope="module")
def envs():
    return {
        name: CoDesignEnv(make_integrator(**item), summary=True) for name, item in LOOPS.items()
    }


def run_constant_gain(env, gain, seed=0):
    env.reset(seed=seed)
    cost = -sum(env.step(env.to_action([gain]))[1] for _ in env.plant.times[1:])
    return env.state, cost


def compute_growth_rate(env, gain):
    linear = LocalLinearization(env.simulator, Conditions(0.2, env.plant.initial_state, [gain]))
    designs = np.array([[gain]])
    assert linear.is_valid_for(designs)
    assert linear.find_equilibria(designs) == pytest.approx(0, abs=1e-6)
    return linear.compute_growth_rates(linear.linearize_implemented(designs))[0]


def approx_growth_rate(modes, period):
    return pytest.approx(np.log(np.abs(modes).max()) / period, abs=1e-4)


GAINS = st.floats(0.3, 6)


@given(GAINS)
def test_rate_limit_matches_recurrence(envs, gain):
    env, level, commands = envs["slew"], 1.0, [0.0]
    for _ in range(30):
        last = commands[-1]
        commands.append(np.clip(-gain * level, max(-0.4, last - 0.05), last + 0.05))
        level += 0.1 * commands[-1]
    assert run_constant_gain(env, gain)[0] == pytest.approx([level], abs=1e-9)
    # The summary is of what was commanded, and not of what the law would ask without its limit.
    env.reset()
    assert env.step(env.to_action([gain]))[0][5] == pytest.approx(np.mean(commands[1:9]))
    assert compute_growth_rate(env, gain) == approx_growth_rate([1 - 0.1 * gain], 0.1)


@given(GAINS)
def test_incremental_law_matches_recurrence(envs, gain):
    level, command, error = 1.0, 0.0, 0.0
    for _ in range(30):
        command, error = command + gain * (-level - error) - 0.1 * level, -level
        level += 0.1 * (command - 0.5)
    assert run_constant_gain(envs["incremental"], gain)[0] == pytest.approx([level], abs=1e-9)
    modes = np.roots([1, 0.1 * gain + 0.01 - 2, 1 - 0.1 * gain])
    assert compute_growth_rate(envs["incremental"], gain) == approx_growth_rate(modes, 0.1)


def test_hysteresis_relay_starts_from_trim():
    law = sympy.Piecewise((1, x < 0.5), (-1, x > 1.25), (previous(u), True))
    plant = make_integrator(control={u: law}, trim={u: 1}, equilibrium=Orbit([0]), sample_time=0.07)
    level, command = 1.0, 1
    for start in np.arange(0, 3, 0.07):
        command = 1 if level < 0.5 else -1 if level > 1.25 else command
        level += min(0.07, 3 - start) * command
    assert run_constant_gain(CoDesignEnv(plant), 1)[0] == pytest.approx([level])


@given(GAINS)
def test_multirate_loop_matches_recurrence(envs, gain):
    (position, speed), states = np.eye(2), []
    for tick in range(60):
        if tick % 3 == 0:
            speed_reference = -gain * position
        if tick % 2 == 0:
            acceleration = 5 * (speed_reference - speed)
        position, speed = (
            position + 0.05 * speed + 0.05**2 / 2 * acceleration,
            speed + 0.05 * acceleration,
        )
        states.append(np.array([position, speed]))
    env = envs["multirate"]
    assert run_constant_gain(env, gain)[0] == pytest.approx(states[-1][:, 0], abs=1e-8)
    assert compute_growth_rate(env, gain) == approx_growth_rate(np.linalg.eigvals(states[5]), 0.3)


@given(GAINS)
def test_per_input_delays_match_recurrence(envs, gain):
    env, level, commands = envs["channels"], 1.0, [0.0] * 3
    weights = np.array([0, 0.1, 0.07 / 2, 0.03 / 2])
    for _ in range(30):
        commands.insert(0, -gain * level)
        level += weights @ commands[:4]
    assert run_constant_gain(env, gain)[0] == pytest.approx([level], rel=1e-8, abs=1e-9)
    assert compute_growth_rate(env, gain) == approx_growth_rate(
        np.roots(np.append([1, -1], gain * weights[1:])), 0.1
    )


def test_uncertain_delay_behaves_as_parameter(envs):
    plant = envs["channels"].plant
    env = CoDesignEnv(plant, scenario={"spread": 1.0})
    drawn = run_constant_gain(env, 2.0, seed=3)
    assert plant.physical_names == ["delay_w"] and env.physical[0] != 0.23
    for same in (
        pickle.loads(pickle.dumps(plant.with_parameters({"delay_w": env.physical[0]}))),
        dataclasses.replace(plant, delay={"u": 0.1, "w": env.physical[0]}),
    ):
        assert run_constant_gain(CoDesignEnv(same), 2.0)[1] == pytest.approx(drawn[1], rel=1e-9)


@given(st.floats(0.3, 4), st.floats(0.2, 0.5))
def test_transport_delay_matches_method_of_steps(envs, gain, delay):
    """dx/dt = −k x(t − τ) has a piecewise polynomial solution, and poles from Lambert's W."""
    simulator = envs["transport"].simulator
    terms = [(-gain * (3 - n * delay)) ** n / math.factorial(n) for n in range(int(3 / delay) + 1)]
    start = Conditions(0.0, [1.0], [gain], [delay])
    assert simulator.integrate_until(start, 3.0).state[0] == pytest.approx([sum(terms)], abs=1e-3)
    linear = LocalLinearization(simulator, start)
    found = linear.compute_growth_rates(linear.linearize_implemented(np.array([[gain]])))[0]
    assert found == pytest.approx(lambertw(-gain * delay).real / delay, abs=1e-3)


def test_shifted_time_argument_is_transport_delay():
    """Hutchinson's equation, with history cells that are not aligned with the intervals."""
    n = sympy.Function("n")
    plant = make_integrator(
        states=[n(t)], dynamics=[k * n(t) * (1 - n(t - 1))], control={}, sample_time=None,
        lyapunov=(n(t) - 1) ** 2, error=[n(t) - 1], equilibrium=[1], initial_state=[0.5],
        interval=0.7, duration=6,
    )  # fmt: skip
    past, state = lambda time: [0.5], [0.5, 0.0]
    for start in range(6):

        def compute_rates(time, y, past=past):
            return [1.8 * y[0] * (1 - past(time - 1)[0]), (y[0] - 1) ** 2]

        run = solve_ivp(
            compute_rates, (start, start + 1), state, rtol=1e-10, atol=1e-12, dense_output=True
        )
        past, state = run.sol, run.y[:, -1]
    level, cost = run_constant_gain(CoDesignEnv(plant), 1.8)
    assert [*level, cost] == pytest.approx(state, rel=1e-6)


def test_smith_predictor_compensates_delay():
    """The controller delays its own model, and the plant its input."""
    plant = make_integrator(
        states=[x, z], dynamics=[delayed(u, 0.6), u], controller_states=[z], initial_state=[1, 0],
        control={u: -k * (x + z - delayed(z, 0.6))},
    )  # fmt: skip
    assert run_constant_gain(CoDesignEnv(plant), 2.0)[0][0] == pytest.approx(0.8**24, abs=1e-9)
    slow = CoDesignEnv(plant, scenario={"hidden_delay": 0.25, "hidden_lag": 1e-4})
    delayed_plant = dataclasses.replace(plant, dynamics=[u, u], delay=0.85)
    assert run_constant_gain(slow, 2.0)[0] == pytest.approx(
        run_constant_gain(CoDesignEnv(delayed_plant), 2.0)[0], abs=1e-3
    )
    assert len(slow.memory) == slow.simulator.memory_size


def test_input_filter_does_not_overlap_delay_history():
    plant = make_integrator(dynamics=[delayed(u, 0.2)], control={u: -k * x + previous(u) / 2})
    simulator, delayed_plant = (
        Simulator(plant, filter_order=3),
        dataclasses.replace(plant, delay=0.1),
    )
    start = Conditions(
        0.0, [1.0], [1.0], [0, 1, 0, 0, 0, 0, 0, 0], 0.0, np.zeros(simulator.memory_size)
    )
    assert simulator.integrate_until(start, 3.0).state[0] == pytest.approx(
        run_constant_gain(CoDesignEnv(delayed_plant), 1.0)[0]
    )


@pytest.mark.parametrize("name", LOOPS)
def test_vector_env_matches_sync_vector_env(envs, name):
    def make_single_env():
        scenario = {"start": 0.3, "spread": 1.0, "sensor_noise": 0.1 * (name != "transport")}
        return CoDesignEnv(envs[name].plant, scenario=scenario, summary=True)

    pair = CoDesignVectorEnv(make_single_env(), 2), gym.vector.SyncVectorEnv([make_single_env] * 2)
    for vector_env in pair:
        vector_env.reset(seed=5)
    for actions in np.random.default_rng(0).uniform(-1, 0, (7, 2, 1)):
        actual, expected = (vector_env.step(actions) for vector_env in pair)
        for index in range(4):
            np.testing.assert_array_equal(actual[index], expected[index])
        np.testing.assert_array_equal(actual[4]["memory"], expected[4]["memory"])


@pytest.mark.parametrize("name", LOOPS)
def test_agent_matches_best_constant_and_proof_rejects_transport_delay(envs, name):
    env = envs[name]
    start = Conditions(0.0, env.plant.initial_state, np.linspace(0, 8, 81)[:, None])
    best = env.simulator.integrate_until(start, 3.0).terms.sum(axis=1).min()
    assert run_episode(env, make_agent("quantum", env)).totals["cost"] < 1.05 * best
    proof = certify(env.plant, [1.0])
    assert proof.method in ("", "slopes") and ("delayed" in proof.reason) == bool(
        env.plant.closed_loop.delayed_quantities
    )


def test_gain_that_cancels_in_ideal_loop_affects_dynamics():
    assert compute_dynamics_mask(
        make_integrator(control={u: k * (delayed(x, 0.3) - x)}, sample_time=None)
    ).all()


def test_env_mismatch_detects_other_sample_times(envs):
    env = envs["multirate"]
    other = CoDesignEnv(dataclasses.replace(env.plant, sample_time={r: 0.25, u: 0.1}))
    assert "sampling" in find_env_mismatch(describe_training_env(env), other)
    assert not find_env_mismatch(describe_training_env(env), env)


def test_history_is_preserved_when_split_near_sample():
    simulator = Simulator(make_integrator(dynamics=[u - delayed(x, 0.45)]))
    start = Conditions(0.0, [1.0], [2.0])
    unsplit = simulator.integrate_until(start, 2.0).state
    for split_time in 0.5 + np.array([-1e-7, 0, 1e-7, 1e-6, 1e-5]):
        first = simulator.integrate_until(start, split_time)
        remainder = Conditions(split_time, first.state, [2.0], memory=first.memory)
        assert simulator.integrate_until(remainder, 2.0).state == pytest.approx(unsplit, abs=1e-6)


def test_agent_identifies_transport_delay():
    parameters = {lag: Uncertain(0.45, (0.2, 0.5), nominal=0.25)}
    plant = make_integrator(dynamics=[u - delayed(x, lag)], parameters=parameters)
    env = CoDesignEnv(plant, scenario={"sensor_noise": 1e-3})
    found = run_episode(env, make_agent("quantum-identified", env)).estimates["lag"]
    assert found.value[-1] == pytest.approx(0.45, abs=0.03)


def test_failure_message_names_delayed_expression():
    plant = make_integrator(
        dynamics=[-1 + 0.1 * sympy.log(delayed(x, 0.5)) + u], equilibrium=Orbit([0])
    )
    env = CoDesignEnv(dataclasses.replace(plant, interval=3))
    env.reset()
    assert "log(delayed(x, 0.5)) has no finite value" in env.step([-1])[4]["failure"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control": {u: previous(x)}}, "give x a name in control"),
        ({"control": {u: previous(u)}, "sample_time": None}, "needs a sample_time"),
        ({"dynamics": [previous(u)]}, "only in control and input_limits"),
        ({"input_limits": {u: (u - 1, u + 1)}}, r"write previous\(u\)"),
        ({"lyapunov": delayed(x, 1) ** 2}, "only in dynamics"),
        ({"outputs": {z: delayed(x, 1)}}, "delay its output in the laws"),
        ({"dynamics": [u + delayed(x**2, 1)]}, "needs a declared symbol"),
        ({"dynamics": [delayed(u, 1 + x**2)]}, "delay of u depends on x"),
        ({"dynamics": [delayed(u, -1)]}, "transport delay must be greater than 0"),
        ({"dynamics": [delayed(u, 1e-6)]}, "interval of 0.75 spans over"),
        ({"dynamics": [delayed(u, 1e4)]}, "delay of 10000 spans over"),
        ({"dynamics": [-x], "control": {u: time_derivative(delayed(x, 1))}}, "no time_derivative"),
        ({"sample_time": {x: 0.1}}, "sample_time names x"),
        ({"sample_time": {}}, "names no input"),
        ({"sample_time": {u: 0}}, "sample_time of u must be greater"),
        (LOOPS["multirate"] | {"sample_time": {r: math.pi, u: 1}}, "no common base period"),
    ],
)
def test_invalid_delays_and_sample_times_raise(changes, message):
    with pytest.raises(ValueError, match=message):
        make_integrator(**changes)


@pytest.mark.parametrize(("name", "parameter"), [("channels", "delay_w"), ("transport", "lag")])
def test_delay_change_beyond_bounds_raises(envs, name, parameter):
    with pytest.raises(ValueError, match="that the plant allows for"):
        CoDesignEnv(envs[name].plant, scenario={"changes": [Change(1.0, {parameter: 0.6})]})
