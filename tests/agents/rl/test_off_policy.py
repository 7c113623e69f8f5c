import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.buffers import ReplayBuffer

from qcodesign.agents.rl.sb3.off_policy import (
    COST_FLOOR,
    TYPICAL_EPISODE_COST,
    compute_target_values,
    sample_replay_batches,
)


def test_repeated_bellman_backups_give_discounted_cost():
    costs, gamma, steps = torch.logspace(-6, 2, 9, dtype=torch.float64), torch.tensor(0.75), 12
    # The last step is terminal, so the critic's next value is ignored.
    values = compute_target_values(costs, torch.tensor(0.0), torch.full_like(costs, -1e4))
    for _ in range(steps - 1):
        values = compute_target_values(costs, gamma, values)
    total = costs.numpy() * (1 - 0.75**steps) / (1 - 0.75)
    np.testing.assert_allclose(values, -np.log1p(total / COST_FLOOR), rtol=1e-9)


def test_target_cost_to_go_is_not_negative():
    assert compute_target_values(torch.zeros(1), torch.ones(1), torch.tensor([3.0])) == 0


def test_replay_keeps_transitions_aligned_and_samples_half_by_cost():
    space = Box(0, 100, (1,))
    buffer = ReplayBuffer(100, space, space, n_envs=2)
    # Transition 3 holds all the cost, 5 ends its episode, and a step limit truncates 7.
    for row in np.arange(10.0).reshape(5, 2):
        infos = [{"TimeLimit.truncated": index == 7} for index in row]
        column, dones = row[:, None], np.isin(row, [5, 7])
        buffer.add(
            column, column + 10, column + 20, -TYPICAL_EPISODE_COST * (row == 3), dones, infos
        )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        (batch,) = sample_replay_batches(buffer, 0.5, 1, 10_000)
    index = batch.observations.numpy()
    np.testing.assert_array_equal(batch.next_observations, index + 10)
    np.testing.assert_array_equal(batch.actions, index + 20)
    np.testing.assert_allclose(batch.costs, TYPICAL_EPISODE_COST * (index == 3))
    np.testing.assert_array_equal(batch.discounts, 0.5 * (index != 5))
    frequencies = np.bincount(index.ravel().astype(int)) / len(index)
    assert frequencies == pytest.approx(0.05 + 0.5 * (np.arange(10) == 3), abs=0.02)
