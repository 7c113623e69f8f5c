"""heyoka integrates the same problem as the vector environment."""

import numpy as np
import pytest

from qcodesign.envs import CoDesignVectorEnv, make_env
from qcodesign.evaluation.timing import heyoka_peer


def test_heyoka_matches_performance_cost():
    pytest.importorskip("heyoka")
    env = make_env("consensus1", tolerance=None, cost=heyoka_peer.PERFORMANCE_ONLY_COST)
    actions = np.random.default_rng(0).uniform(-0.7, 1, (16, 5))
    envs = CoDesignVectorEnv(env, 16)
    envs.reset()
    heyoka_costs = heyoka_peer.HeyokaPeer(env, 1e-7).compute_costs(env.to_params(actions))
    np.testing.assert_allclose(-envs.step(actions)[1], heyoka_costs, rtol=1e-5)


def test_missing_heyoka_error_gives_install_command(monkeypatch, qcodesign_command):
    monkeypatch.setattr(heyoka_peer, "is_installed", lambda: False)
    code, output = qcodesign_command("speed --only heyoka")
    assert code == 2 and "pip install" in output
