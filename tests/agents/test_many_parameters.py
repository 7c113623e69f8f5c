"""The surrogate in the parameters, choices, and weights that are fitted separately."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.agents import FixedAgent, QuantumCoDesignAgent, ScheduleAgent, make_agent
from qcodesign.agents.registry import BASE_AGENTS
from qcodesign.agents.search.surrogate import QuadraticSurrogate, fit_quadratic
from qcodesign.envs import Change, Choice, CoDesignEnv, CoDesignVectorEnv, Learnable, make_env
from qcodesign.evaluation import plot_episode, run_episode, safe_set

AGENTS = [*BASE_AGENTS, "quantum-identified", "quantum-nominal"]
AGENTS.remove("quantum-qaoa")  # It takes seconds a decision, and has its own test.


EXAMPLES = Path(__file__).parents[2] / "examples"
seeds = st.integers(0, 2**32 - 1)
x, k, on, mode = sympy.symbols("x k on mode")


@given(seeds)
def test_quadratic_converts_exactly_to_qubo(seed):
    rng = np.random.default_rng(seed)
    factor, origin, basis = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=(6, 3))
    quadratic = QuadraticSurrogate(2.0, rng.normal(size=3), factor + factor.T)
    bitstrings = np.array(list(itertools.product((0, 1), repeat=6)))
    points = origin + bitstrings @ basis
    exact = 2 + points @ quadratic.slope + ((points @ factor) * points).sum(axis=1)
    np.testing.assert_allclose(
        quadratic.to_qubo(origin, basis).energy(bitstrings), exact, atol=1e-10
    )


@given(seeds)
def test_underdetermined_fit_generalizes_and_benefits_from_correct_prior(seed):
    rng = np.random.default_rng(seed)
    factor, slope = rng.normal(size=(20, 20)) / 5, rng.normal(size=20)
    curvature, (points, test_points) = factor @ factor.T, rng.uniform(-1, 1, (2, 100, 20))

    def compute_log_costs(at, slope=slope, curvature=curvature, level=0.0):
        return level + at @ slope + ((at @ curvature) * at).sum(axis=1) / 2

    def compute_relative_error(prior):
        fit = fit_quadratic(points, np.exp(compute_log_costs(points)), 20 / 3, prior, robust=False)
        return np.std(
            compute_log_costs(test_points, fit.slope, fit.curvature)
            - compute_log_costs(test_points)
        ) / np.std(compute_log_costs(test_points))

    error_without_prior = compute_relative_error(np.zeros((20, 20)))
    assert (
        error_without_prior < 0.7
        and compute_relative_error(7 * curvature) < 0.6 * error_without_prior
        and compute_relative_error(np.eye(20)) < 1.3 * error_without_prior
    )


@pytest.fixture(scope="module")
def choice_env(make_decay):
    """The cost is 1 / (2 · rate) plus prices. The optimum has on = 0 and mode = 9."""
    gains = {k: (1, 2), on: Choice([0, 1], prices=[0, 5]), mode: Choice([3, 9, 0], [0, 0.01, 0])}
    return CoDesignEnv(make_decay(dynamics=[-(k + on + mode) * x], gains=gains, duration=0.5))


def test_choices_partition_action_range_and_add_prices(choice_env):
    actions = [[0, -0.01, -0.34], [0, 0.01, -0.33], [0, 1, 0.34]]
    designs = [[1.5, 0, 3], [1.5, 1, 9], [1.5, 1, 0]]
    np.testing.assert_array_equal(choice_env.to_params(actions), designs)
    np.testing.assert_array_equal(choice_env.to_params(choice_env.to_action(designs)), designs)
    envs = CoDesignVectorEnv(choice_env, 3)
    envs.reset(seed=0)
    np.testing.assert_allclose(envs.step(actions)[-1]["effort"], [0, 2.505, 2.5])
    scaled = Learnable(choice_env)
    for action, design in zip(actions, designs, strict=True):
        scaled.reset()
        assert scaled.step(action)[-1]["params"][1:].tolist() == design[1:]


@pytest.mark.parametrize("name", AGENTS)
def test_every_agent_handles_choices(choice_env, name):
    design = run_episode(choice_env, make_agent(name, choice_env, seed=0)).intervals.params[0]
    assert design[1] in (0, 1) and design[2] in (0, 3, 9)
    assert name in ("fixed", "random", "quantum-paper") or design[1:].tolist() == [0, 9]


def test_schedules_and_figures_support_choices(choice_env, tmp_path):
    episode = run_episode(choice_env, FixedAgent(choice_env, [2, 1, 9]))
    ScheduleAgent(choice_env, episode.intervals.params).save(tmp_path / "schedule.json")
    assert ScheduleAgent.load(tmp_path / "schedule.json", choice_env).schedule.tolist() == [
        [2, 1, 9]
    ]
    assert "Choices" in [axes.get_title("left") for axes in plot_episode(episode).axes]


def test_invalid_choices_are_rejected(choice_env):
    with pytest.raises(ValueError, match="mode = 4 is not one of its values"):
        FixedAgent(choice_env, [2, 1, 4])
    with pytest.raises(ValueError, match="declare it in gains"):
        dataclasses.replace(choice_env.plant, weights={sympy.Symbol("w"): Choice([1, 2])})
    with pytest.raises(ValueError, match="convex, and on is a Choice"):
        safe_set(choice_env.plant)
    for arguments in ([[1]], [[1, 1]], [[0, 1], [1]], [[0, 1], [0, -1]], [["on", "off"]]):
        with pytest.raises(ValueError, match="choice"):
            Choice(*arguments)


def test_qubo_solver_outperforms_random_bitstrings_and_calibration_alone():
    masses = {f"m{index}": (0.4, 4) for index in range(1, 13)}
    scenario = {"changes": [Change(0.0, masses, kick=0.5)]}
    env = make_env(f"{EXAMPLES}/large/plants.py:platoon", scenario=scenario)
    options = {"start": [2] * 24, "search": {"commission": False, "work": 1.0}}
    totals = dict.fromkeys(("quantum", "quantum-random", "black-hole"), 0.0)
    for name, seed in itertools.product(totals, range(3)):
        agent = make_agent(name, env, seed, **options)
        agent.act(*env.reset(seed=seed))
        totals[name] += np.log(agent.last_decision.cost) / 3
    assert totals["quantum"] < min(totals["quantum-random"], totals["black-hole"]) - 0.02


def test_lyapunov_only_weights_use_no_bits_but_are_optimized():
    env = make_env(f"{EXAMPLES}/fields/plants.py:cartpole")
    start = [-1, -2, -30, -6, 1, 0, 0, 0, 1, 0, 0, 1, 0, 1]  # Stable, poor, and with V = x'x.
    search = {"commission": False, "fit_lyapunov": False}
    agent = QuantumCoDesignAgent(env, seed=0, start=start, search=search)
    agent.act(env.reset()[0])
    assert agent.last_decision.bits.tolist() == [3] * 4 + [0] * 10
    assert agent.last_decision.params[4:].tolist() != start[4:]
