import numpy as np
import pytest

from qcodesign.agents.rl.sb3.common_random_numbers import (
    GROUP_SIZE,
    assign_group_seeds,
    copy_with_realization_cache,
    subtract_group_baseline,
)
from qcodesign.envs import CoDesignVectorEnv, make_env


def test_realization_cache_gives_identical_episodes_with_fewer_draws(monkeypatch):
    env, env_count = make_env("consensus1-noisy", duration=1.0), 2 * GROUP_SIZE
    draws, realise = [], type(env).realise
    monkeypatch.setattr(type(env), "realise", lambda *args: draws.append(1) or realise(*args))

    def collect_transitions(source):
        envs, rng = CoDesignVectorEnv(source, env_count), np.random.default_rng(0)
        draws.clear()
        transitions = [envs.reset(seed=assign_group_seeds(100, env_count))[0]]
        transitions += [
            envs.step(rng.uniform(-1, 1, envs.action_space.shape))[:4] for _ in range(20)
        ]
        return transitions, len(draws)

    (uncached, uncached_draw_count), (cached, cached_draw_count) = (
        collect_transitions(env),
        collect_transitions(copy_with_realization_cache(env)),
    )
    np.testing.assert_equal(cached, uncached)
    assert uncached_draw_count > 2 * env_count and cached_draw_count < uncached_draw_count / 4


def test_realization_cache_is_bypassed_by_reset_options():
    env = copy_with_realization_cache(make_env("consensus1-random"))
    for start in (np.ones(5), np.ones(5) + 1e-12):
        realization = env.realise(np.random.default_rng(100), {"state": start})
        np.testing.assert_array_equal(realization.start, start)


def test_group_baseline_removes_shared_noise_and_keeps_action_effect():
    rng = np.random.default_rng(0)
    effect = rng.normal(size=(200, 4 * GROUP_SIZE))
    shared_noise = 30 * rng.normal(size=(200, 4))[:, assign_group_seeds(0, 4 * GROUP_SIZE)]
    corrected = subtract_group_baseline(effect + shared_noise)
    # The residual is the mean effect of the other members.
    assert (corrected - effect).std() == pytest.approx((GROUP_SIZE - 1) ** -0.5, rel=0.15)
    assert np.polyfit(effect.ravel(), corrected.ravel(), 1)[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("env_count", [3, 4 * GROUP_SIZE])
def test_group_baseline_leaves_independent_advantages_unchanged(env_count):
    advantages = np.random.default_rng(0).normal(size=(1000, env_count))
    assert (subtract_group_baseline(advantages) - advantages).std() < 0.05
