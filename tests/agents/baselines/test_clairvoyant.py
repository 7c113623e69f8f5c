"""The best constant design, the clairvoyant schedule, and their common minimiser."""

import itertools

import numpy as np
import pytest
import sympy
from scipy.linalg import solve_continuous_are

from qcodesign.agents import FixedAgent, ForesightAgent, ScheduleAgent, tune_constant
from qcodesign.agents.baselines.episode_batch import ACCURACY, CandidateBatch
from qcodesign.agents.baselines.foresight import SchedulePlanner
from qcodesign.agents.baselines.global_search import BoxMinimizer
from qcodesign.agents.design.coordinates import Coordinates
from qcodesign.envs import Choice, CoDesignEnv, Cost, Plant
from qcodesign.envs.episode_state import EpisodeBatch
from qcodesign.evaluation import run_episode

x, u, k = sympy.symbols("x u k")


@pytest.fixture(scope="module")
def delayed_env(make_decay):
    plant = make_decay(
        dynamics=[x + u],
        control={u: -k * x},
        gains={k: (1, 6)},
        sample_time=0.05,
        delay=0.2,
        duration=2.0,
    )
    return CoDesignEnv(plant, scenario={"sensor_noise": 0.05, "process_noise": 0.5})


def test_rollout_continues_with_pending_commands(delayed_env):
    schedule = np.array([[2.0], [3.0], [2.5], [4.0]])
    costs = run_episode(delayed_env, ScheduleAgent(delayed_env, schedule), seed=100).intervals.terms
    planner = SchedulePlanner(
        delayed_env, None, delayed_env.realisation, schedule[0], np.random.default_rng(0)
    )
    episode = CandidateBatch(delayed_env.simulator, [delayed_env.realisation])
    episode.step(episode.rows, schedule[:1])
    assert planner.compute_costs(episode, schedule[None], 3)[0] == pytest.approx(
        costs[1:3].sum(), rel=1e-4
    )


def test_forked_rows_match_independent_episodes(delayed_env):
    rng = np.random.default_rng(0)
    realizations, rows = [delayed_env.realise(rng, None) for _ in range(3)], np.array([2, 0, 2, 1])
    designs = rng.uniform(2, 4, (4, 1))
    copies = EpisodeBatch(delayed_env.simulator, [realizations[row] for row in rows])
    forks = CandidateBatch(delayed_env.simulator, realizations).fork_rows(rows)
    assert np.array_equal(
        forks.run_to_end(designs, ACCURACY)[0], copies.run_to_end(designs, ACCURACY)[0]
    )


def test_foresight_matches_brute_force_on_a_noisy_delayed_loop(delayed_env):
    planned = run_episode(delayed_env, ForesightAgent(delayed_env, [4.0], seed=0), seed=100)
    grid = np.array(list(itertools.product(np.linspace(1, 6, 7), repeat=4)))[..., None]
    episodes = EpisodeBatch(delayed_env.simulator, [delayed_env.realisation] * len(grid))
    min_cost = episodes.run_to_end(grid, ACCURACY)[0].sum(axis=1).min()
    assert planned.totals["cost"] < 1.02 * min_cost
    assert (
        1.05 * min_cost
        < run_episode(delayed_env, FixedAgent(delayed_env, [4.0]), 100).totals["cost"]
    )


def test_best_constant_finds_narrow_stable_region():
    states, gains = sympy.symbols("x1:5"), sympy.symbols("k1:5")
    a = np.array([[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 16, 0]])  # a cart and pole
    b = np.array([[0], [1], [0], [-1.5]])
    start = np.array([0.1, 0.0, 0.1, 0.0])
    plant = Plant(
        states=states,
        dynamics=list(sympy.Matrix(a) * sympy.Matrix(states) + sympy.Matrix(b) * u),
        control={u: -sum(gain * state for gain, state in zip(gains, states, strict=True))},
        gains=dict.fromkeys(gains, (-200, 200)),
        lyapunov=sum(state**2 for state in states),
        error=states,
        initial_state=start,
        interval=5.0,
        duration=15.0,
        cost=Cost(error=1.0, effort=1.0, decay=0, positivity=0),
    )
    min_cost = start @ solve_continuous_are(a, b, np.eye(4), np.eye(1)) @ start
    assert tune_constant(CoDesignEnv(plant), generations=10).cost == pytest.approx(
        min_cost, rel=0.01
    )


def test_local_refinement_finds_choices_and_gains_within_budget(make_decay):
    gains, links = sympy.symbols("k1:7"), sympy.symbols("link1:5")
    plant = make_decay(
        dynamics=[u],
        control={u: -(sum(gains) + sum(links)) * x},
        gains=dict.fromkeys(gains, (-1, 1)) | dict.fromkeys(links, Choice([0, 1])),
    )
    coordinates = Coordinates(plant)
    optimum = np.array([0.3, -0.5, 0.8, 0.0, 1.0, -0.2, 1, 0, 1, 1])

    def compute_scores(points):
        errors = coordinates.to_params(points) - optimum
        return np.log1p((errors**2).sum(axis=1) + 3 * errors[:, :6].sum(axis=1) ** 2)

    minimizer = BoxMinimizer(compute_scores, coordinates, np.full((1, 10), 0.25))
    minimizer.refine_locally(300)
    assert coordinates.to_params(minimizer.best_point) == pytest.approx(optimum, abs=0.02)
    assert len(minimizer.points) <= 301
