"""Estimates from an interval's measurements, and the calibration of their uncertainty."""

import re

import numpy as np
import pytest
import sympy

from qcodesign.agents.base import Observation
from qcodesign.agents.estimation.belief import Belief
from qcodesign.agents.estimation.ekf import update_belief
from qcodesign.agents.estimation.findings import list_new_findings
from qcodesign.agents.estimation.measurements import Measurements
from qcodesign.agents.estimation.model import EstimationModel
from qcodesign.agents.model_based import adapter
from qcodesign.envs import Change, Cost, Orbit, Plant, Scenario, Steps, Uncertain, delayed, make_env

x, v, u, k, a, b, y, load = sympy.symbols("x v u k a b y load")


def make_first_order_plant(**fields):
    defaults = {
        "states": [x],
        "dynamics": [a * x + u],
        "control": {u: -k * x},
        "parameters": {a: Uncertain(0.0, (-4, 4))},
        "sample_time": 0.01,
        "initial_state": [1.0],
    }
    return Plant(
        gains={k: (0, 30)},
        lyapunov=x**2,
        error=[x],
        cost=Cost(effort=0, decay=0),
        interval=1.0,
        duration=8.0,
        **defaults | fields,
    )


def run_estimator(env, params, step_count, seed=0, model_env=None):
    """Yield the belief after each step, and the true parameters during that step."""
    model_env, rng = model_env or env, np.random.default_rng(0)
    belief, applied_design = (
        Belief.create_prior(EstimationModel(model_env.simulator, model_env.scenario)),
        None,
    )
    (obs, info), true_values, output_count = env.reset(seed=seed), None, len(env.plant.output_names)
    for _ in range(step_count + 1):
        observation = Observation(obs[:output_count], obs[output_count], obs, info)
        belief = update_belief(
            belief,
            adapter.read_measurements(model_env, observation, belief.time, applied_design),
            rng,
        )
        if applied_design is not None:
            yield belief, true_values
        true_values, applied_design = info["physical"], np.array(params, float)
        obs, *_, info = env.step(env.to_action(params))


def test_one_interval_identifies_the_motor_parameters():
    env = make_env("motor")
    assert env.plant.nominal[4] == 0.24
    ((belief, true_values),) = run_estimator(env, [800, 500, 1, 1], 1)
    np.testing.assert_allclose(belief.physical_estimate[1:], true_values[1:], rtol=0.02)


def test_parameter_jump_is_tracked_and_distinguished_from_state_jumps():
    changes = [Change(2, kick=5.0), Change(4, {"a": 2.5}), Change(6, kick=5.0)]
    env = make_env(make_first_order_plant(sample_time=None), scenario={"changes": changes})
    for belief, true_values in run_estimator(env, [2.0], 7):
        assert belief.physical_estimate == pytest.approx(true_values, abs=5e-3)
        assert belief.jump_count == pytest.approx(float(true_values[0] > 0), abs=0.05)
        assert belief.mismatch_count == 0


@pytest.mark.parametrize(
    ("noise", "fields"),
    [
        ({"sensor_noise": 0.02, "process_noise": 1.0, "correlation_time": 0.1}, {}),
        ({"sensor_noise": 0.02, "process_noise": 2.0}, {"delay": 0.055}),
        ({"noise": 0.02, "disturbance": 0.5}, {"sample_time": None}),
    ],
)
def test_reported_std_is_calibrated_in_closed_loop(noise, fields):
    env = make_env(make_first_order_plant(**fields), scenario={"spread": 0.5, **noise})
    z_scores, stds = [], []
    for seed in range(25):
        *_, (belief, true_values) = run_estimator(env, [6.0], 2, seed)
        _, estimate, std = belief.estimates["a"][-1]
        z_scores.append((estimate - true_values[0]) / std)
        stds.append(std)
    assert abs(np.mean(z_scores)) < 0.7 and 0.4 < np.std(z_scores) < 1.6
    assert np.median(stds) < 1.7  # The prior's is 2.4.


@pytest.mark.parametrize("sample_time", [None, 0.01])
def test_estimate_stays_at_the_prior_without_excitation(sample_time):
    """Regressing each noisy reading on the previous one would give a spurious fast decay."""
    plant = make_first_order_plant(initial_state=[0.0], sample_time=sample_time)
    env = make_env(plant, scenario={"noise": 0.1})
    for seed in range(3):
        for belief, _ in run_estimator(env, [6.0], 4, seed):
            _, estimate, std = belief.estimates["a"][-1]
            assert abs(estimate) < 0.4 and std > 2


def test_interval_endpoints_alone_identify_a_parameter():
    model, rng = (
        EstimationModel(make_env(make_first_order_plant(sample_time=None)).simulator, Scenario()),
        np.random.default_rng(0),
    )
    belief = Belief.create_prior(model)
    for time, design in ((0.0, None), (1.0, np.array([2.0]))):
        reading = np.array([[np.exp((1.5 - 2) * time)]])
        belief = update_belief(
            belief, Measurements(np.array([time]), reading, 0 * reading, design), rng
        )
    assert belief.physical_estimate[0] == pytest.approx(1.5, abs=0.02)


def test_load_mass_and_lag_are_estimated_with_an_unmeasured_velocity():
    plant = make_first_order_plant(
        states=[x, v],
        dynamics=[v, (u - 4 * v - load) / a],
        outputs={y: x},
        control={u: -k * y},
        parameters={a: Uncertain(1.0, (0.5, 3))},
        disturbances={load: Steps([(0, 0), (2.4, 3)])},
        initial_state=[1.0, 0.0],
        equilibrium=Orbit([0, 0]),
    )
    scenario = {"sensor_noise": 3e-4, "noise": 3e-4, "hidden_lag": 0.03}
    env = make_env(plant, parameters={"a": 1.7}, scenario=scenario)
    beliefs = [belief for belief, _ in run_estimator(env, [20.0], 4)]
    estimates = {name: rows[-1, 1:] for name, rows in beliefs[-1].estimates.items()}
    for name, true_values, tolerance in (
        ("a", 1.7, 0.25),
        ("load", 3, 0.3),
        ("extra lag", 0.03, 0.01),
    ):
        assert abs(estimates[name][0] - true_values) < min(4 * estimates[name][1], tolerance), name
    assert beliefs[1].estimates["load"][-1, 1] == pytest.approx(0, abs=0.3)
    message = list_new_findings(Belief.create_prior(beliefs[0].model), beliefs[-1])[0]
    assert re.fullmatch(r"Unmodelled input delay and lag: about \S+ ms\.", message)


def test_unmodelled_resonance_is_detected():
    frequency, q, r = 2 * np.pi * 12, *sympy.symbols("q r")
    common = {"outputs": {y: x}, "control": {u: -k * y}}
    acceleration = u - frequency**2 * q - 0.06 * frequency * r
    flexible = make_first_order_plant(
        states=[x, q, r],
        dynamics=[u + 0.8 * acceleration, r, acceleration],
        initial_state=[1.0, 0, 0],
        equilibrium=[0, 0, 0],
        **common,
    )
    scenario = {"sensor_noise": 1e-3, "noise": 1e-3}
    env = make_env(flexible, scenario=scenario, summary=True)
    rigid = make_env(make_first_order_plant(**common), scenario=scenario)
    *_, (belief, _) = run_estimator(env, [3.0], 2, model_env=rigid)
    assert belief.estimates["resonance"][-1, 1] == pytest.approx(12, rel=0.03)


@pytest.mark.parametrize(
    "fields",
    [
        {"delay": b, "sample_time": 0.05},
        {"dynamics": [delayed(u, b)], "sample_time": None},
        {"dynamics": [delayed(u, b)], "sample_time": 0.05},
    ],
)
def test_uncertain_delay_is_estimated(fields):
    plant = make_first_order_plant(
        **{"dynamics": [u], "parameters": {b: Uncertain(0.2, (0.1, 0.5))}} | fields
    )
    env = make_env(plant, parameters={"b": 0.38}, scenario={"noise": 1e-3})
    *_, (belief, _) = run_estimator(env, [3.0], 2)
    extra = belief.estimates.get("extra lag", np.zeros((1, 3)))[-1, 1]
    assert belief.physical_estimate[0] + extra == pytest.approx(0.38, abs=0.01)


def test_jump_probability_increases_with_observed_jumps():
    probabilities = []
    for values in ([1] * 6, [3, -1] * 3):
        changes = [Change(time + 1, {"a": value}) for time, value in enumerate(values)]
        env = make_env(make_first_order_plant(sample_time=None), scenario={"changes": changes})
        *_, (belief, _) = run_estimator(env, [1.0], 7)
        probabilities.append(belief.jump_probability)
    assert probabilities[1] > 3 * probabilities[0] > 0
