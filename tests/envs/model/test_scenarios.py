"""Graphs, randomness and faults."""

import numpy as np
import pytest
from scipy.linalg import expm

from qcodesign.envs import Change, CoDesignEnv, Scenario, make_env
from qcodesign.envs.plants.catalogue import CATALOGUE, TASKS
from qcodesign.envs.plants.graphs import build_adjacency_matrix

PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        (PATH, PATH),
        ([(0, 1), (1, 2)], PATH),
        ([(0, 1), (2, 1), (1, 0)], PATH),
        ([(0, 1, 2.5)], [[0, 2.5], [2.5, 0]]),
        ([[0, 1], [1, 0]], [[0, 1], [1, 0]]),
        ([(0, 1, 1), (1, 2, 1), (2, 0, 1)], 1 - np.eye(3)),
    ],
)
def test_matrices_and_edge_lists_are_parsed(graph, expected):
    np.testing.assert_array_equal(build_adjacency_matrix(graph), expected)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([(0, 1), (2, 3)], r"disconnected graph.*\[2, 3\]"),
        ([(0, 10**9)], "disconnected"),
        ([(0, 1), (1, 1), (1, 2)], "self-loop"),
        ([(0, 1), (1, -2), (2, 0)], "numbers its nodes"),
        ([(0, 1, -1)], "negative"),
        (np.triu(np.ones((4, 4)), 1), "not symmetric"),
        (np.ones((2, 4)), "neither"),
        ([(0, 1), (1,)], "malformed"),
        ([], "malformed"),
    ],
)
def test_invalid_graph_is_rejected(graph, message):
    with pytest.raises(ValueError, match=message):
        make_env("consensus1", graph=graph)


def test_fifty_agents_follow_the_matrix_exponential():
    edges = [(node, (node + step) % 50) for node in range(50) for step in (1, 7)]
    env, adjacency = make_env("consensus1", graph=edges), build_adjacency_matrix(edges)
    start = env.reset()[0][:50]
    state = env.step(env.to_action([3, 1, 2, 1, 1]))[4]["state"]
    system_matrix = -2 * np.eye(50) - 2 * (4 * np.eye(50) - adjacency)
    np.testing.assert_allclose(state, expm(0.25 * system_matrix) @ start, atol=1e-6)


@pytest.mark.parametrize("name", [name for name in CATALOGUE if "-" in name and name not in TASKS])
def test_scenario_is_determined_by_the_seed(name):
    env = make_env(name, tolerance=None)

    def run_steps(seed):
        env.reset(seed=seed)
        return [env.step(np.ones(env.action_space.shape))[0] for _ in range(8)]

    np.testing.assert_array_equal(run_steps(1), run_steps(1))
    assert not np.array_equal(run_steps(1), run_steps(2))


def test_predictions_exclude_future_changes():
    change = Change(0.5, {"drift": 3.0}, over=0.25)
    env, nominal_env = (
        make_env("consensus1", scenario={"changes": [change]}),
        make_env("consensus1"),
    )
    arguments, drifts, cost_differs = (0.0, np.ones(5), np.ones((1, 5))), [], []
    env.reset()
    for _ in range(3):
        drifts.append(env.physical[0])
        cost_differs.append(
            env.horizon_cost(*arguments)[0] != nominal_env.horizon_cost(*arguments)[0]
        )
        terminated = env.step(np.ones(5))[2]
        assert terminated == (env.time == 0.75)  # A pending change prevents early termination.
    assert (drifts, cost_differs, env.physical[0]) == ([1, 1, 2], [False, False, True], 3)


def test_noise_and_disturbance_levels_and_state_jump_time(make_decay):
    def measure_increments_and_noise(scenario):
        env = CoDesignEnv(make_decay(duration=500.0), scenario=scenario)
        env.reset(seed=0)
        steps = [env.step([0.0]) for _ in range(1000)]
        states = np.array([step[4]["state"][0] for step in steps])
        return np.diff(states), np.array([step[0][0] for step in steps]) - states

    state_increments, noise = measure_increments_and_noise(Scenario(noise=0.3))
    assert not state_increments.any() and noise.std() == pytest.approx(0.3, rel=0.1)
    state_increments, noise = measure_increments_and_noise(Scenario(disturbance=2.0))
    assert not noise.any() and state_increments.std() == pytest.approx(2.0 * 0.5, rel=0.1)
    state_increments, _ = measure_increments_and_noise(Scenario(changes=[Change(10.0, kick=1.0)]))
    assert np.flatnonzero(state_increments).tolist() == [18]
