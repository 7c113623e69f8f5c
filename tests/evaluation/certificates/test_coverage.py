"""The shield and the statement of a run claim no more than their proof covers."""

import dataclasses
import re
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sympy
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from qcodesign.agents import FixedAgent
from qcodesign.envs import (
    Change,
    Choice,
    CoDesignEnv,
    CoDesignVectorEnv,
    Plant,
    Scenario,
    Shield,
    Steps,
    Uncertain,
    make_env,
)
from qcodesign.evaluation import certify, load_safe_set, run_episode, safe_set
from qcodesign.evaluation.certificates.episodes.verdict import describe_run_stability

ROOT = Path(__file__).parents[3]
LEVITATION, SAVED = str(ROOT / "examples" / "levitation.py"), ROOT / "tests/formats/safe-set-1.json"
STABLE_DESIGN = [20, 6, 20, 2]


@pytest.fixture(scope="module")
def plant():
    return make_env(LEVITATION, duration=1.0).plant


@pytest.fixture(scope="module")
def safe(plant):
    """Return a safe set for 2 ≤ pull ≤ 6 and 0.8 ≤ mass ≤ 1.25."""
    return load_safe_set(SAVED, plant)


def run_and_describe(env, safe=None, **options):
    episode = run_episode(env, FixedAgent(env, STABLE_DESIGN), **options)
    return describe_run_stability(env.unwrapped.plant, episode, safe)


def replace_kp_range(plant, kp):
    first, second = plant.gains
    return dataclasses.replace(plant, gains={first: kp, second: plant.gains[second]})


def test_choice_gain_is_rejected_by_loader_and_shield(plant, safe):
    with_choice = replace_kp_range(plant, Choice([safe.low[0], 0, safe.high[0]]))
    with pytest.raises(ValueError, match="kp is a Choice"):
        load_safe_set(SAVED, with_choice)
    with pytest.raises(ValueError, match="kp is a Choice"):
        Shield(CoDesignEnv(with_choice), dataclasses.replace(safe, plant=with_choice))


def test_every_subenvironment_is_checked(plant, safe):
    def make_vector_env(other, **options):
        return SyncVectorEnv([lambda: CoDesignEnv(plant), lambda: CoDesignEnv(other, **options)])

    with pytest.raises(ValueError, match="sampling"):
        Shield(make_vector_env(dataclasses.replace(plant, sample_time=0.25)), safe)
    with pytest.raises(ValueError, match="pull reaches 30"):
        Shield(make_vector_env(plant.with_parameters({"pull": 30})), safe)
    with pytest.warns(UserWarning, match="pull reaches 30"):
        Shield(make_vector_env(plant, scenario={"changes": [Change(0.5, {"pull": 30})]}), safe)
    envs = Shield(make_vector_env(replace_kp_range(plant, (-400, 400))), safe)
    envs.reset(seed=0)
    for side, end in ((-1, safe.low), (1, safe.high)):
        np.testing.assert_allclose(envs.step(np.full((2, 4), side))[-1]["params"], [end, end])


def test_async_subenvironments_are_shielded_individually(plant, safe):
    envs = AsyncVectorEnv([lambda: Shield(CoDesignEnv(plant), safe)])
    try:
        with pytest.raises(TypeError, match="shield each where it is made"):
            Shield(envs, safe)
        envs.reset(seed=0)
        np.testing.assert_allclose(envs.step(-np.ones((1, 4)))[-1]["params"], [safe.low])
    finally:
        envs.close()


def test_sb3_vector_env_must_be_shielded_individually(plant, safe):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    with pytest.raises(TypeError, match="shield each where it is made"):
        Shield(vec_env.DummyVecEnv([lambda: CoDesignEnv(plant)]), safe)


def test_inner_wrapper_that_changes_actions_is_reported(plant, safe):
    class ActionOffsetWrapper(gym.Wrapper):
        def step(self, action):
            return self.env.step(action - 0.5)

    env = Shield(ActionOffsetWrapper(CoDesignEnv(plant)), safe)
    env.reset()
    with pytest.warns(UserWarning, match="out of the safe set"):
        env.step(-np.ones(4))


WIDER_PARAMETERS = {"pull": Uncertain(4.0, (2.0, 40.0))}


@pytest.mark.parametrize(
    ("parameters", "scenario", "expected_text"),
    [
        ({}, {"changes": [Change(0.25, {"pull": 6.5})]}, "pull reaches 6.5"),
        ({}, {"changes": [Change(0.0, {"mass": (0.5, 0.7)}, over=0.5)]}, "mass reaches 0."),
        (WIDER_PARAMETERS, {"spread": 1.0}, "pull reaches"),
        ({}, {"disturbance": 1e-3}, "disturbance"),
    ],
)
def test_uncovered_scenario_is_named(plant, safe, parameters, scenario, expected_text):
    unshielded = CoDesignEnv(plant.with_parameters(parameters), scenario=scenario)
    with pytest.warns(UserWarning, match=expected_text):
        Shield(CoDesignVectorEnv(unshielded, 2), safe)
    with pytest.warns(UserWarning, match=expected_text):
        statement = run_and_describe(Shield(unshielded, safe), safe)
    assert expected_text in statement and "Proved" not in statement


@pytest.mark.parametrize(
    ("parameters", "scenario"),
    [
        ({}, {"spread": 1.0, "noise": 0.1, "changes": [Change(0.25, {"mass": 0.8}, over=0.5)]}),
        (WIDER_PARAMETERS, {"spread": 0.05}),
    ],
)
def test_covered_scenario_is_proved(plant, safe, parameters, scenario):
    with warnings.catch_warnings(action="error"):
        env = Shield(CoDesignEnv(plant.with_parameters(parameters), scenario=scenario), safe)
        statement = run_and_describe(env, safe)
    assert statement.startswith("Proved") and "2 ≤ pull ≤ 6, 0.8 ≤ mass ≤ 1.25" in statement


def test_statement_uses_actual_initial_state(plant, safe):
    far_plant = dataclasses.replace(plant, initial_state=[1.5, 0.0])
    with pytest.warns(UserWarning, match="initial_state"):
        shifted_env = Shield(CoDesignEnv(far_plant), safe)
    statements = [
        run_and_describe(shifted_env, safe),
        run_and_describe(Shield(CoDesignEnv(plant), safe), safe, options={"state": [1.5, 0]}),
        run_and_describe(Shield(CoDesignEnv(plant, scenario={"start": 30}), safe), safe),
    ]
    assert all(
        "does not hold the start" in statement and "Proved" not in statement
        for statement in statements
    )
    near_statement = run_and_describe(
        shifted_env, load_safe_set(SAVED, far_plant), options={"state": [0.1, 0]}
    )
    assert re.match("Proved.* holds the start", near_statement)


def test_state_after_jump_must_lie_in_region(plant, safe):
    small, large = (
        run_and_describe(
            Shield(CoDesignEnv(plant, scenario={"changes": [Change(0.5, kick=k)]}), safe), safe
        )
        for k in (0.01, [0, 30])
    )
    assert small.startswith("Proved") and "kicks" in small
    assert "outside the region" in large and "first at 0.5" in large and "Proved" not in large


def test_unshielded_proof_uses_realized_parameters(plant):
    def describe_after_change(change):
        return run_and_describe(CoDesignEnv(plant, scenario={"changes": [change]}))

    assert re.match(
        "Proved.*only: 4 ≤ pull ≤ 5, mass = 1", describe_after_change(Change(0.5, {"pull": 5}))
    )
    # A gain of 20 cannot stabilize pull = 21, though 0.5 s is too short to show the divergence.
    assert describe_after_change(Change(0.5, {"pull": 21})).startswith("Held fixed, 0 of 1")
    assert "0 of 1" in describe_after_change(Change(0.75, kick=[0, 1000]))
    assert run_and_describe(CoDesignEnv(plant, scenario={"disturbance": 0.1})).startswith("Nothing")


def test_run_from_equilibrium_is_certified(system):
    x, k = sympy.symbols("x k")
    env = CoDesignEnv(plant := system([(1 - k) * x + x**3], x**2, gains={k: (0, 9)}))
    for gain, expected_text in ((5, "Proved"), (0, "Held fixed, 0 of 1")):
        episode = run_episode(env, FixedAgent(env, [gain]), options={"state": [0]})
        assert describe_run_stability(plant, episode).startswith(expected_text)


def test_episode_of_another_plant_is_not_proved(plant, safe):
    for other in (dataclasses.replace(plant, sample_time=0.05), plant.with_parameters({"pull": 5})):
        episode = run_episode(env := CoDesignEnv(other), FixedAgent(env, STABLE_DESIGN))
        assert "another plant" in describe_run_stability(plant, episode, safe)


def test_unmodeled_field_is_rejected_by_name(plant, safe):
    @dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
    class BacklashPlant(Plant):
        backlash: float = 0.0

    @dataclasses.dataclass(frozen=True)
    class DropoutScenario(Scenario):
        dropouts: float = 0.0

    fields = {f.name: getattr(plant, f.name) for f in dataclasses.fields(plant) if f.init}
    assert certify(BacklashPlant(**fields), STABLE_DESIGN).status == "proved"
    with_backlash = BacklashPlant(**fields, backlash=0.1)
    assert "plant's backlash" in certify(with_backlash, STABLE_DESIGN).reason
    with pytest.raises(ValueError, match="backlash"):
        load_safe_set(SAVED, with_backlash)
    with pytest.raises(ValueError, match="backlash"):
        Shield(CoDesignEnv(with_backlash), safe)
    Shield(CoDesignEnv(plant, scenario=DropoutScenario()), safe)
    with pytest.raises(ValueError, match="dropouts"):
        Shield(with_dropouts := CoDesignEnv(plant, scenario=DropoutScenario(dropouts=0.1)), safe)
    assert re.match("Nothing.*dropouts", run_and_describe(with_dropouts))


def test_unmodeled_operator_is_rejected_by_name(system):
    x, t = sympy.symbols("x t")
    angle = sympy.Function("angle")(t)
    timed = dataclasses.replace(
        system([-x], x**2),
        states=[angle],
        dynamics=[-angle],
        lyapunov=angle**2,
        error=[angle],
        time=t,
    )
    assert certify(timed).status == "proved"
    vars(timed)["dynamics"] = [-angle.subs(t, t - 1)]
    assert "plant's angle()" in certify(timed).reason


def test_certify_command_lists_uncovered_scenario_fields(qcodesign_command):
    command = f"certify {LEVITATION} --params 20,6,20,2 --level 1 --option scenario={{'spread':1}}"
    assert "not covered: in the scenario, pull reaches" in qcodesign_command(command)[1]
    assert "not covered" not in qcodesign_command(f"{command} --robust")[1]


def test_hidden_lag_is_not_covered(plant, safe):
    env = CoDesignEnv(plant, scenario={"hidden_lag": (0, 0.01)})
    with pytest.raises(ValueError, match="hidden_lag"):
        Shield(env, safe)
    assert all(
        re.match("Nothing.*hidden_lag", run_and_describe(env, shield)) for shield in (None, safe)
    )
    Shield(CoDesignEnv(plant, scenario={"hidden_lag": (0, 0)}), safe)


def test_sensors_and_constant_load_are_part_of_the_equations(system):
    x, measured, u, k, load = sympy.symbols("x seen u k load")

    def make_loaded_plant(value, gain=2):
        fields = {
            "outputs": {measured: gain * x},
            "disturbances": {load: value},
            "gains": {k: (1, 2)},
        }
        fields |= {"control": {u: -k * measured - 0.7 * 0.5}, "trim": {u: -0.35}}
        return system([x + u + 0.7 * load], x**2, **fields)

    safe = safe_set(make_loaded_plant(0.5), [1.5])
    assert certify(make_loaded_plant(0.5, gain=0.4), [2]).status == "refuted"
    assert "varies with time" in certify(make_loaded_plant(Steps([(0, 0.5), (9, 3)])), [2]).reason
    with warnings.catch_warnings(action="ignore"):
        others = [
            make_loaded_plant(3),
            make_loaded_plant(Steps([(0, 0.5), (0.5, 3)])),
            make_loaded_plant(0.5, gain=0.4),
        ]
    for other in others:
        with pytest.raises(ValueError, match="equations"):
            Shield(CoDesignEnv(other), safe)
