"""The closed-loop robustness of the identifying agent to model errors, on noisy loops."""

import numpy as np
import pytest
import sympy
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from qcodesign.agents import make_agent
from qcodesign.envs import Change, Cost, Plant, Steps, Uncertain, make_env
from qcodesign.evaluation import run_episode

x, z, y, u, k, ki, a, b, load = sympy.symbols("x z y u k ki a b load")
NOISE = {"process_noise": 1.0, "correlation_time": 0.1, "sensor_noise": 0.002, "noise": 0.002}
SEEDS = (100, 101)


def make_loop(**fields):
    """Return an integrator whose effort weight puts the optimal gain near the stability limit."""
    defaults = {
        "states": [x],
        "dynamics": [a + b * u],
        "control": {u: -k * x},
        "parameters": {a: 0.0, b: Uncertain(1.0, (0.5, 4))},
        "gains": {k: (1, 150)},
        "input_limits": {u: (-20, 20)},
        "initial_state": [0.1],
        "cost": Cost(effort=1e-6, decay=0, positivity=0),
        "sample_time": 0.01,
        "delay": 0.01,
        "interval": 0.5,
        "duration": 5.0,
    }
    return Plant(lyapunov=x**2, error=[x], **defaults | fields)


def run_identifying_agent(env, seed, **options):
    agent = make_agent("quantum-identified", env, seed=0, solver="local", **options)
    return run_episode(env, agent, seed, samples=2)


def get_interval_costs(episode):
    return episode.intervals.terms.sum(axis=1)


def compute_best_constant_costs(env, seed):
    """Return each interval's cost under the best gain in hindsight, found by grid search."""
    gains = np.geomspace(5, 60, 12)[:, None]
    agents = (make_agent("fixed", env, params=gain) for gain in gains)
    fixed = (run_episode(env, agent, seed, samples=2) for agent in agents)
    return min(map(get_interval_costs, fixed), key=np.sum)


@pytest.mark.parametrize("hidden", [{"hidden_delay": 0.03}, {"hidden_lag": 0.05}])
def test_hidden_delay_is_identified_and_reported(hidden):
    plant = make_loop(parameters={a: 0.0, b: Uncertain(1.0, (0.8, 1.3))})
    env = make_env(plant, scenario=NOISE | hidden)
    (true_delay,), rows = hidden.values(), []
    for seed in range(100, 105):
        episode, min_cost = (
            run_identifying_agent(env, seed),
            compute_best_constant_costs(env, seed)[5:].sum(),
        )
        assert any("Unmodelled input delay and lag" in notice for notice in episode.notices)
        lag = episode.estimates["extra lag"]
        errors = (true_delay - lag.value[-1]) / np.array(
            [true_delay, (lag.value[-1] - lag.low[-1]) / 2]
        )
        rows.append([get_interval_costs(episode)[5:].sum() / min_cost, *np.abs(errors)])
    regret, relative_error, z_score = np.median(rows, axis=0)
    assert regret < 1.4 and relative_error < 0.35 and z_score < 3


def test_nominal_model_oscillates_with_hidden_delay():
    env = make_env(make_loop(), scenario=NOISE | {"hidden_delay": 0.03})
    nominal_agent = make_agent("quantum-nominal", env, seed=0, solver="local")
    assert (
        get_interval_costs(run_episode(env, nominal_agent, 100)).sum()
        > 10 * get_interval_costs(run_identifying_agent(env, 100)).sum()
    )


def test_prior_uncertainty_protects_first_interval():
    env = make_env(make_loop(duration=0.5), scenario=NOISE | {"hidden_delay": 0.02})
    for seed in SEEDS:
        hedged_cost, unhedged_cost = (
            get_interval_costs(run_identifying_agent(env, seed, search={"hedge": hedge}))[0]
            for hedge in (0.02, 0)
        )
        assert unhedged_cost > 3 * hedged_cost


def test_hedging_limits_cost_of_parameter_jump():
    plant = make_loop(cost=Cost(effort=5e-4, decay=0, positivity=0))
    env = make_env(plant, scenario=NOISE | {"changes": [Change(2.0, {"b": 4.0})]})
    for seed in SEEDS:
        hedged_cost, unhedged_cost = (
            get_interval_costs(run_identifying_agent(env, seed, search={"hedge": hedge})).sum()
            for hedge in (0.02, 0)
        )
        assert unhedged_cost > 5 * hedged_cost


def test_model_mismatch_is_reported_and_triggers_rollback():
    """No estimate can explain a change of a parameter that is not declared `Uncertain`."""
    env = make_env(make_loop(), scenario=NOISE | {"changes": [Change(2.0, {"a": 15.0})]})
    episode = run_identifying_agent(env, 100)
    notices = [notice for notice in episode.notices if "contradicted" in notice]
    assert "At 2.5 s" in notices[0] and "rolled back to the last validated design" in notices[0]
    np.testing.assert_array_equal(episode.intervals.params[5], episode.intervals.params[3])
    assert not run_identifying_agent(make_env(make_loop(), scenario=NOISE), 100).notices


def make_loaded_loop(load_steps):
    return make_loop(
        states=[x, z],
        dynamics=[b * u - load, ki * y],
        controller_states=[z],
        outputs={y: x},
        control={u: -k * y - z},
        gains={k: (1, 150), ki: (1, 1000)},
        disturbances={load: Steps(load_steps)},
        initial_state=[0.1, 0],
        equilibrium=[0, -load / b],
        duration=2.5,
    )


def test_decisions_are_causal_and_use_only_measurements():
    noise = {"sensor_noise": 0.002, "noise": 0.002, "hidden_lag": 0.005}
    steady_env, changing_env = (
        make_env(
            make_loaded_loop([(0, 0), (0.7, 1), (1.51, final_load)]),
            scenario=noise | {"changes": [Change(1.5, {"b": gain})]},
        )
        for final_load, gain in ((1, 1.0), (-8, 2.5))
    )
    first, second = (
        run_identifying_agent(env, 100).intervals.params for env in (steady_env, changing_env)
    )
    np.testing.assert_array_equal(first[:4], second[:4])
    assert not np.allclose(first[4], second[4])


def test_first_decision_uses_only_nominal_parameters():
    plant = make_loop(duration=0.5)
    envs = make_env(plant), make_env(plant, parameters={"b": 3.0}, scenario={"hidden_delay": 0.02})
    np.testing.assert_array_equal(
        *(run_identifying_agent(env, 100).intervals.params for env in envs)
    )


@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(-4, 4))
def test_designs_and_costs_are_unit_invariant(state, input_unit, time):
    def run_in_units(state, input_unit, time):
        plant = make_loop(
            dynamics=[b * u * state / input_unit / time],
            control={u: -k * x * input_unit / state},
            input_limits={u: (-20 * input_unit, 20 * input_unit)},
            initial_state=[0.1 * state],
            cost=Cost(
                error=state**-2 / time, effort=1e-6 / input_unit**2 / time, decay=0, positivity=0
            ),
            sample_time=0.01 * time,
            delay=0.01 * time,
            interval=0.5 * time,
            duration=1.5 * time,
        )
        noise = {"process_noise": state / time, "correlation_time": 0.1 * time}
        noise |= {"sensor_noise": 0.002 * state, "noise": 0.002 * state}
        episode = run_identifying_agent(
            make_env(plant, scenario=noise | {"hidden_lag": 0.01 * time}), 100
        )
        return np.c_[episode.intervals.params, get_interval_costs(episode)]

    assert run_in_units(10.0**state, 10.0**input_unit, 10.0**time) == pytest.approx(
        run_in_units(1.0, 1.0, 1.0), rel=0.1
    )


def test_fallback_stabilizes_every_plant_within_bounds():
    plant = make_loop(
        dynamics=[a * x + u],
        parameters={a: Uncertain(0.5, (0, 10))},
        cost=Cost(effort=0.1, decay=0, positivity=0),
        sample_time=None,
        delay=0,
    )
    commissioning = make_agent("quantum-identified", make_env(plant), seed=0).commission()
    # With this effort the best gain for a drift a is a + √(a² + 10).
    assert commissioning.params[0] == pytest.approx(0.5 + np.sqrt(10.25), rel=0.1)
    assert 10 < commissioning.fallback[0] < 10 + np.sqrt(110)
    assert make_agent("quantum-nominal", make_env(plant), seed=0).commission().fallback is None
