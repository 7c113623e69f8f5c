"""Safe sets, the shield of single and vector environments, and training and benchmarks with it."""

import dataclasses
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sympy
from gymnasium.vector import SyncVectorEnv

from qcodesign.agents import FixedAgent, make_agent
from qcodesign.agents.rl import PolicyAgent, make_sb3_env, train
from qcodesign.envs import CoDesignEnv, CoDesignVectorEnv, Learnable, Shield, make_env
from qcodesign.envs.wrappers.shield import find_safe_set
from qcodesign.evaluation import load_results, load_safe_set, run_episode, safe_set
from qcodesign.evaluation.certificates.episodes.verdict import describe_run_stability

ROOT = Path(__file__).parents[3]
LEVITATION, SAVED = str(ROOT / "examples" / "levitation.py"), ROOT / "tests/formats/safe-set-1.json"
x, y, k, c = sympy.symbols("x y k c")


@pytest.fixture(scope="module")
def levitation_env():
    return make_env(LEVITATION, scenario={"spread": 1.0})


@pytest.fixture(scope="module")
def safe(levitation_env):
    return load_safe_set(SAVED, levitation_env.plant)


def test_shield_keeps_lyapunov_value_decreasing_under_random_and_corner_actions(levitation_env):
    safe = safe_set(levitation_env.plant, robust=True, budget=150_000)
    assert (
        safe.value(levitation_env.plant.initial_state) <= safe.level
        and (safe.high > safe.low).all()
    )
    increase_counts = []
    for envs in (
        CoDesignVectorEnv(levitation_env, 200),
        Shield(CoDesignVectorEnv(levitation_env, 200), safe),
    ):
        rng, values = np.random.default_rng(0), [safe.value(envs.reset(seed=0)[1]["state"])]
        for _ in range(20):
            actions = rng.uniform(-1, 1, (200, 4))
            actions[::2] = np.sign(actions[::2])
            info = envs.step(actions)[-1]
            values.append(np.where(info["failed"], np.inf, safe.value(info["state"])))
        increase_counts.append(
            (np.array(values[1:]) > np.array(values[:-1]) + 1e-12).any(axis=0).sum()
        )
    assert increase_counts[0] > 50 and increase_counts[1] == 0


def test_safe_set_excludes_gains_that_switching_destabilizes(system):
    """Each fixed stiffness is stable. The common V is checked at the corners by eigenvalues."""
    plant = system([y, -k * x - 0.2 * y], x**2 + y**2, gains={k: (0.1, 10)})
    safe = safe_set(plant, [1.0])
    assert safe.low[0] < 0.95 and 1.05 < safe.high[0] < 2 and safe.level == np.inf
    for stiffness in (safe.low[0], safe.high[0]):
        product = safe.matrix @ [[0, 1], [-stiffness, -0.2]]
        assert np.linalg.eigvalsh(product + product.T).max() < 0


def test_nonlinear_gain_is_covered_between_endpoints(system):
    plant = system([(0.01 - (k - 2) ** 2) * x], x**2, gains={k: (0, 9)})
    safe = safe_set(plant, [1.0])
    assert safe.low[0] < 1 < safe.high[0] < 1.9


def test_region_respects_constraints_and_contains_requested_states(system):
    plant = system([-k * x], x**2, gains={k: (1, 2)}, constraints=[x <= 3])
    safe = safe_set(plant, [1.5], constraints=True, holding=[[2.5]])
    assert safe.value([2.5]) <= safe.level < safe.value([3.0001])
    with pytest.raises(ValueError, match="of the way"):
        safe_set(plant, [1.5], constraints=True, holding=[[4.0]])


def test_failure_to_find_safe_set_gives_reason(system):
    with pytest.raises(ValueError, match="linearised loop stable"):
        safe_set(system([k * x], x**2, gains={k: (1, 2)}))
    with pytest.raises(ValueError, match="varies with time"):
        safe_set(system([(sympy.sin(c) - k) * x], x**2, gains={k: (2, 3)}, time=c))
    with pytest.raises(ValueError, match="within the plant's ranges"):
        safe_set(system([-k * x], x**2, gains={k: (1, 2)}), [3])


def test_projection_is_idempotent_and_preserves_weights(safe):
    designs = np.random.default_rng(0).uniform(*safe.plant.bounds, (500, 4))
    projected = safe.project(designs)
    assert (projected != designs).any() and (safe.project(projected) == projected).all()
    assert (projected[:, 2:] == designs[:, 2:]).all()


def test_info_reports_shielding_and_region_exit(levitation_env, safe):
    env = Shield(levitation_env, safe)
    assert (env.action_space, env.observation_space) == (
        levitation_env.action_space,
        levitation_env.observation_space,
    )
    assert not env.reset(seed=0)[1]["outside_region"]
    info = env.step(-np.ones(4))[-1]
    assert info["shielded"] and (safe.project(info["params"]) == info["params"]).all()
    assert not env.step(levitation_env.to_action(info["params"]).astype(np.float32))[-1]["shielded"]
    assert env.reset(options={"state": [50, 0]})[1]["outside_region"]
    assert env.reset()[1].keys() == info.keys()
    with pytest.raises(ValueError, match="4 finite numbers"):
        env.step([np.nan, 0, 0, 0])
    assert find_safe_set(Learnable(gym.wrappers.TimeLimit(env, 3))) is safe
    assert find_safe_set(levitation_env) is None
    assert pickle.loads(pickle.dumps(env)).safe.high.tolist() == safe.high.tolist()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_vector_shield_matches_individual_shields(levitation_env, safe, mode):
    short_env = make_env(LEVITATION, duration=0.5)
    sync_envs = SyncVectorEnv(
        [lambda: Shield(CoDesignEnv(short_env.plant), safe)] * 3, autoreset_mode=mode
    )
    batch = Shield(CoDesignVectorEnv(short_env, 3, autoreset_mode=mode), safe)
    np.testing.assert_equal(batch.reset(seed=0), sync_envs.reset(seed=0))
    for actions in np.random.default_rng(0).uniform(-1, 1, (5, 3, 4)):
        actual, expected = batch.step(actions), sync_envs.step(actions)
        for info in (actual[-1], expected[-1]):
            info.pop("final_obs", None)
        np.testing.assert_equal(actual, expected)


def test_shield_rejects_mismatched_environments(levitation_env, safe, system):
    with pytest.raises(ValueError, match="differs in its states"):
        Shield(CoDesignEnv(system([-x], x**2)), safe)
    with pytest.raises(ValueError, match="other values"):
        Shield(make_env(LEVITATION, parameters={"pull": 7.0}), safe)
    with pytest.raises(ValueError, match="sampling"):
        Shield(CoDesignEnv(dataclasses.replace(levitation_env.plant, sample_time=0.125)), safe)
    with pytest.raises(ValueError, match="Learnable"):
        Shield(Learnable(levitation_env), safe)
    with pytest.raises(ValueError, match="Shield changes the actions"):
        CoDesignVectorEnv(Shield(levitation_env, safe), 2)
    with pytest.warns(UserWarning, match="robust=True"):
        Shield(levitation_env, safe_set(levitation_env.plant, [20, 6], budget=20_000))


def test_run_statements_with_and_without_shield(levitation_env, safe):
    env, unshielded = Shield(levitation_env, safe), make_env(LEVITATION, duration=1.0)
    shielded = run_episode(env, make_agent("random", env, 0))
    assert "stayed in the region" in describe_run_stability(levitation_env.plant, shielded, safe)
    stable, unstable = (
        run_episode(unshielded, FixedAgent(unshielded, [kp, 6, 20, 2])) for kp in (20, 1)
    )
    assert describe_run_stability(unshielded.plant, stable).startswith("Proved: one common V")
    assert "0 of 1 distinct designs" in describe_run_stability(unshielded.plant, unstable)
    assert "does not apply" in describe_run_stability(unshielded.plant, unstable, safe)
    assert "this run's parameters only: pull = " in describe_run_stability(
        levitation_env.plant, shielded
    )


def test_training_and_trained_policy_stay_in_safe_set(levitation_env, safe, tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    applied, step = [], CoDesignVectorEnv.step

    def record_step(envs, actions):
        applied.append(levitation_env.to_params(actions))
        return step(envs, actions)

    monkeypatch.setattr(CoDesignVectorEnv, "step", record_step)
    train(Shield(levitation_env, safe), "ppo", out=tmp_path, steps=1)
    sb3_envs = make_sb3_env(Shield(levitation_env, safe), 2)
    sb3_envs.reset()
    sb3_envs.step(-np.ones((2, 4)))
    applied.append(
        run_episode(levitation_env, PolicyAgent.load(tmp_path, levitation_env)).intervals.params
    )
    designs = np.vstack(applied)
    np.testing.assert_allclose(safe.project(designs), designs, rtol=1e-12)
    with pytest.raises(ValueError, match="with the shield"):
        train(levitation_env, "ppo", out=tmp_path, steps=1)


def test_benchmark_with_shield(qcodesign_command, tmp_path):
    command = f"bench --envs {LEVITATION} --agents random --seeds 1 --workers 1 --out {tmp_path}"
    assert qcodesign_command(f"{command} --shield {SAVED}")[0] == 0
    results = load_results(tmp_path)
    assert [row.outcome for row in results.rows] == ["completed"]
    assert results.rows[0].cost < 1e3  # Without the shield this agent fails the episode.
    assert qcodesign_command(command)[0] == 2  # The directory holds another experiment.
    code, output = qcodesign_command(f"train {LEVITATION} --shield missing.json")
    assert code == 2 and "nominal or robust" in output


def test_enlarged_box_in_file_is_rejected(qcodesign_command, tmp_path):
    content = json.loads(SAVED.read_text())
    content["low"][0] -= 1e-9
    (path := tmp_path / "wider.json").write_text(json.dumps(content))
    assert qcodesign_command(f"certify {LEVITATION} --check {SAVED}")[0] == 0
    assert qcodesign_command(f"certify {LEVITATION} --check {path}")[0] == 2
    assert qcodesign_command(f"certify {LEVITATION} --safe-set --params 1,1")[0] == 3
    assert qcodesign_command(f"certify {LEVITATION} --safe-set --level 1")[0] == 2


@pytest.mark.parametrize("sample_time", [None, 0.05])
def test_exhausted_budget_is_reported_once_for_either_back_end(system, sample_time):
    u = sympy.Symbol("u")
    plant = system([u], x**2, control={u: -k * x}, gains={k: (1, 2)}, sample_time=sample_time)
    with pytest.raises(ValueError, match=r"for plant: the budget of 1 boxes is spent$"):
        safe_set(plant, [1.5], budget=1)
