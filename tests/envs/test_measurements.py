"""Outputs, disturbances and the controller's log."""

import dataclasses

import numpy as np
import pytest
import sympy

from qcodesign.envs import CoDesignEnv, CoDesignVectorEnv, Learnable, Plant, Steps, make_env
from qcodesign.envs import time_derivative as rate
from qcodesign.envs.simulation.simulator import Conditions

x, v, z, y, u, k, r, load = sympy.symbols("x v z y u k r load")
PERIOD = 0.1


def make_mass_plant(**changes):
    """A damped mass under PI control of a sensor that gives twice its position."""
    fields = {
        "states": [x, v, z],
        "dynamics": [v, u - 2 * v - load, r - y / 2],
        "controller_states": [z],
        "outputs": {y: 2 * x},
        "control": {u: k * (r - y / 2) + z},
        "gains": {k: (0, 4)},
        "references": {r: 0.5},
        "disturbances": {load: Steps([(0, 0), (1.5, 0.3)])},
        "lyapunov": (x - r) ** 2,
        "error": [x - r, v],
        "equilibrium": [r, 0, load],
        "trim": {u: load},
        "initial_state": [1, 0, 0],
        "sample_time": PERIOD,
        "interval": 1,
        "duration": 2,
    }
    return Plant(**fields | changes)


def test_log_and_state_match_reference_loop():
    env = CoDesignEnv(make_mass_plant(delay=PERIOD), scenario={"sensor_noise": [0.1]}, summary=True)
    env.reset(seed=3)
    assert env.log is None
    position, speed, integral, applied, decay_factor = 1.0, 0.0, 0.0, 0.0, np.exp(-2 * PERIOD)
    for epoch in range(2):
        observation, *_, info = env.step(env.to_action([2]))
        rows = []
        for sample_index, (noise,) in enumerate(env.realisation.sensor_noise[epoch], 10 * epoch):
            reading = 2 * position + noise
            command = 2 * (0.5 - reading / 2) + integral
            rows.append([sample_index * PERIOD, reading, command])
            final = (applied - 0.3 * (sample_index >= 15)) / 2
            position += final * PERIOD + (speed - final) * (1 - decay_factor) / 2
            speed, applied = final + (speed - final) * decay_factor, command
            integral += PERIOD * (0.5 - reading / 2)
        for log in (env.log, info["log"]):
            table = np.column_stack([log["time"], log["outputs"], log["commands"]])
            np.testing.assert_allclose(table, rows, atol=1e-7)
            np.testing.assert_allclose(log["controller"], [integral], atol=1e-7)
        np.testing.assert_allclose(info["state"], [position, speed, integral], atol=1e-7)
        np.testing.assert_allclose(observation[:3], [2 * position, epoch + 1, 0.5], atol=1e-7)
        np.testing.assert_allclose(env.readings[:-1], env.log["outputs"], atol=1e-7)
        _, readings, commands = np.transpose(rows)
        means = [readings.mean(), readings.mean() / 2 - 0.5, 0, commands.mean()]
        np.testing.assert_allclose(observation[4:8], means, atol=1e-7)


def test_uneven_intervals_log_each_sample_once():
    env = CoDesignEnv(make_mass_plant(interval=0.25, duration=0.5), summary=True)
    env.reset(seed=0)
    env.step([0])
    np.testing.assert_allclose(env.log["time"], [0, 0.1, 0.2])
    info = env.step([0])[4]
    np.testing.assert_allclose(env.log["time"], [0.3, 0.4])
    assert np.isnan(info["log"]["commands"][:, 0]).tolist() == [False, False, True]


@pytest.mark.parametrize("sample_time", [PERIOD, None])
def test_unmeasured_states_do_not_affect_observation_or_features(sample_time):
    """The second state and the load affect the error and the trim, but not the output."""
    observed = []
    for size in (0.0, 1.0):
        plant = make_mass_plant(
            dynamics=[u - x, load - v, r - y / 2],
            error=[x - r + load, v - load],
            disturbances={load: size},
            initial_state=[1, 3 * size, 0],
            equilibrium=[r, load, r],
            trim={u: r + load},
            sample_time=sample_time,
        )
        env = CoDesignEnv(plant, summary=True)
        learner = Learnable(env, {"cost": 1.0, "standards": ()})
        env.reset(seed=0)
        observation = env.step([0])[0]
        observed.append(np.append(observation, learner.scaler.compute_features(observation)))
    np.testing.assert_allclose(*observed, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control": {u: -k * v}}, "law or a limit of u reads the state v"),
        ({"control": {u: -k * rate(y)}}, "reads the state v"),
        ({"control": {u: load}}, "reads the disturbance load"),
        ({"control": {u: rate(load)}}, "reads the disturbance load"),
        ({"input_limits": {u: (-1, 1 + v**2)}}, "limit of u reads the state v"),
        ({"dynamics": [v, u, -x]}, "rate of z reads the state x"),
        ({"features": [z]}, "feature reads the state z"),
        ({"features": [load]}, "features cannot depend on load"),
        ({"outputs": {y: x + u}}, "outputs cannot depend on u"),
        ({"outputs": {y: x, v: 2 * v}}, "v is declared more than once"),
        ({"outputs": [2 * x]}, "list of outputs must hold states"),
    ],
)
def test_reading_unmeasured_signal_raises(changes, message):
    with pytest.raises(ValueError, match=message):
        make_mass_plant(**changes)


def test_measured_state_includes_sensor_noise():
    plant = make_mass_plant(
        outputs={y: x}, control={u: k * (r - x) + z}, dynamics=[v, u - load, r - x]
    )
    env = CoDesignEnv(plant, scenario={"sensor_noise": 0.5})
    env.reset(seed=0)
    env.step(env.to_action([2]))
    first = 1 + env.realisation.sensor_noise[0, 0, 0]
    assert env.log["commands"][0, 0] == pytest.approx(2 * (0.5 - first))
    with pytest.raises(ValueError, match=r"one for each of \['y'\]"):
        CoDesignEnv(plant, scenario={"noise": [0.1, 0.1, 0]})


def test_disturbance_can_be_replaced_or_made_parameter():
    env = make_env(plant := make_mass_plant(), load=[(0, 2.0)])
    signals = env.simulator.evaluate_signals(Conditions(1.0, [3, 0, 0], [1]))
    assert signals.references.tolist() == [[0.5, 2.0]]
    assert signals.measured.tolist() == [[6.0]]
    model = dataclasses.replace(plant, disturbances={}, parameters={load: 0.0})
    assert (model.physical_names, model.output_names) == (["load"], ["y"])


def test_vector_env_observations_match_single_env():
    env = CoDesignEnv(make_mass_plant(), scenario={"sensor_noise": 0.1, "noise": 0.1}, summary=True)
    vector = CoDesignVectorEnv(env, 2)
    np.testing.assert_array_equal(vector.reset(seed=4)[0][1], env.reset(seed=5)[0])
    np.testing.assert_array_equal(vector.step([[0.0], [0.5]])[0][1], env.step([0.5])[0])


def test_parameter_override_keeps_nominal_value():
    for value in (2.7, 3.5):
        plant = make_env("servo", parameters={"log2_inertia": value}).plant
        assert (plant.physical.tolist(), plant.nominal.tolist()) == ([value], [1.0])
