"""Commissioning, and the default agent on textbook plants."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import sympy
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.agents import FixedAgent, Parallel, QuantumCoDesignAgent, make_agent
from qcodesign.envs import Change, CoDesignEnv, Shield, Uncertain, make_env
from qcodesign.envs.analysis.lyapunov_equation import compute_cost_matrices
from qcodesign.evaluation import run_episode, safe_set

PLANTS = Path(__file__).parents[3] / "examples" / "fields" / "plants.py"
x, v, u, k, kp, kd, a, b = sympy.symbols("x v u k kp kd a b")


def compute_exact_derivatives(plant, design):
    """Return the closed loop's Jacobian and V's Hessian at the equilibrium, by SymPy."""
    values = dict(zip([*plant.gains, *plant.weights], design, strict=True))
    at = dict(zip(plant.states, plant.equilibrium or [0] * len(plant.states), strict=True))
    rates = sympy.Matrix(plant.dynamics).xreplace(plant.control).xreplace(values)
    hessian = sympy.hessian(plant.lyapunov.xreplace(values), plant.states)
    return (np.array(item.xreplace(at), float) for item in (rates.jacobian(plant.states), hessian))


@pytest.mark.parametrize(
    ("name", "best"), [("cartpole_gains", 1.7844), ("cartpole", 1.7844), ("arm", 6.337)]
)
def test_default_agent_matches_reference_cost(name, best):
    env = make_env(f"{PLANTS}:{name}")
    episode = run_episode(env, QuantumCoDesignAgent(env), seed=31)
    assert episode.totals["cost"] == pytest.approx(best, rel=0.02)
    assert episode.commissioning["method"] == ("simulation" if name == "arm" else "linearisation")
    for design in np.unique(episode.intervals.params, axis=0) if name == "cartpole" else ():
        jacobian, hessian = compute_exact_derivatives(env.plant, design)
        assert np.linalg.eigvalsh(hessian).min() > 0
        assert np.linalg.eigvalsh(jacobian.T @ hessian + hessian @ jacobian).max() < 0


@pytest.mark.parametrize(("name", "best"), [("vtol", 3.422), ("trailer", 10.953)])
def test_commissioned_design_matches_reference_cost(name, best):
    env = make_env(f"{PLANTS}:{name}")
    result = QuantumCoDesignAgent(env, seed=32).commission()
    cost = run_episode(env, FixedAgent(env, result.params)).totals["cost"]
    assert cost == pytest.approx(best, rel=0.02) and result.cost == pytest.approx(cost, rel=5e-3)
    jacobian, hessian = compute_exact_derivatives(env.plant, result.params)
    assert np.linalg.eigvalsh(hessian).min() > 0
    assert np.linalg.eigvalsh(jacobian.T @ hessian + hessian @ jacobian).max() < 0


@given(st.integers(0, 2**32 - 1))
def test_cost_matrices_solve_the_lyapunov_equation(seed):
    rng = np.random.default_rng(seed)
    jacobian, factor = rng.normal(size=(2, 4, 4)) * 10 ** rng.uniform(-2, 2)
    jacobian -= (np.linalg.eigvals(jacobian).real.max() + 0.1 * np.abs(jacobian).max()) * np.eye(4)
    result = compute_cost_matrices(
        jacobian[None], (factor @ factor.T)[None], 300 / np.abs(jacobian).max()
    )[0]
    exact = scipy.linalg.solve_continuous_lyapunov(jacobian.T, -factor @ factor.T)
    np.testing.assert_allclose(result, exact, atol=2e-3 * np.abs(exact).max())


def test_commissioning_is_cached_reproducible_and_reports_progress(make_pendulum):
    plant, fractions = make_pendulum(duration=0.5), []
    first, repeated, other = (QuantumCoDesignAgent(CoDesignEnv(plant), seed=s) for s in (1, 1, 2))
    result = first.commission(fractions.append)
    assert len(fractions) > 10 and fractions == sorted(fractions) and fractions[-1] == 1
    np.testing.assert_array_equal(result.params, repeated.commission().params)
    assert not np.array_equal(result.params, other.commission().params)
    run_episode(first.env, first, seed=5)
    assert first.commissioning is result
    assert QuantumCoDesignAgent(first.env, preset="paper").commission() is None


def test_classical_agents_get_same_commissioned_design(make_pendulum):
    plant = make_pendulum(duration=0.5)
    agents = (make_agent(name, CoDesignEnv(plant), 3) for name in ("quantum", "evolution"))
    np.testing.assert_array_equal(*(agent.commission().params for agent in agents))


@pytest.fixture(scope="module")
def regulator(make_decay):
    return make_decay(
        dynamics=[a * x + u],
        control={u: -k * x},
        gains={k: (-30, 30)},
        parameters={a: Uncertain(6.0, (0, 12), nominal=1.0)},
        duration=3.0,
    )


@pytest.mark.parametrize(("model", "drift"), [("true", 6), ("nominal", 1), ("identified", 1)])
def test_commissioning_uses_only_selected_model(regulator, model, drift):
    result = QuantumCoDesignAgent(CoDesignEnv(regulator), seed=0, model=model).commission()
    assert result.params[0] == pytest.approx(drift + np.sqrt(drift**2 + 10), rel=0.05)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_gain_excited_only_by_model_error_is_determined(make_decay, seed):
    """With nominal parameters x stays at zero, so every gain has the same cost."""
    plant = make_decay(
        dynamics=[a + u],
        control={u: -k * x},
        gains={k: (0.1, 100)},
        parameters={a: Uncertain(0.0, (-1, 1))},
        initial_state=[0.0],
        error=[x, 1 + 0 * x],
        cost={"effort": 0, "decay": 0},
    )
    agent = QuantumCoDesignAgent(CoDesignEnv(plant), seed=seed, search={"screen_stability": False})
    assert agent.commission().params[0] > 10


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_trusted_start_is_always_a_candidate(make_pendulum, preset):
    env, start = CoDesignEnv(make_pendulum(duration=0.75)), [12, 4, 10, 0.2]
    episode = run_episode(env, QuantumCoDesignAgent(env, preset=preset, start=start))
    assert all(start in decision["candidates"] for decision in episode.decisions)
    with pytest.raises(ValueError, match="start: kd = 40 lies outside"):
        QuantumCoDesignAgent(env, start=[12, 40, 10, 0.2])


def test_trusted_start_is_kept_in_isolated_stable_region(make_decay):
    rate = sympy.Piecewise((-1, abs(k - 3.21) < 1e-6), (1, True))
    env = CoDesignEnv(make_decay(dynamics=[rate * x]))
    assert run_episode(env, QuantumCoDesignAgent(env, start=[3.21])).intervals.error_norm[-1] < 0.2


def test_stability_check_detects_instability_beyond_horizon(make_decay):
    """The effort weight is so high that slow divergence is optimal over any finite horizon."""
    plant = make_decay(
        dynamics=[0.05 * x + u], control={u: -k * x}, cost={"effort": 1e3, "decay": 0}
    )
    env = CoDesignEnv(plant)
    checked, unchecked = (
        run_episode(env, QuantumCoDesignAgent(env, search={"screen_stability": is_enabled}))
        for is_enabled in (True, False)
    )
    assert checked.intervals.params.min() > 0.05 and unchecked.intervals.params.max() < 0.04


@pytest.mark.parametrize("mode", ["periodic", "conditional", "supervisory", Parallel(0.5)])
def test_destabilized_design_is_replaced_in_every_mode(regulator, mode):
    """The state stays at zero, so neither the cost nor the error shows the fault."""
    plant = regulator.with_parameters({"a": 1.0})
    env = CoDesignEnv(plant, scenario={"changes": [Change(1.0, {"a": 12.0})]})
    agent = QuantumCoDesignAgent(env, mode=mode, start=[25], search={"hedge": 0})
    gains = run_episode(env, agent, options={"state": [0.0]}).intervals.params[:, 0]
    assert gains[2:].min() > 11.99


def test_narrow_stable_region_is_recovered_after_fault(make_decay):
    gain = sympy.Symbol("gain")
    plant = make_decay(
        dynamics=[(1e3 * (gain - a) ** 2 - 1) * x],
        gains={gain: (-100, 100)},
        parameters={a: Uncertain(20.0, (-50, 50))},
    )
    env = CoDesignEnv(plant, scenario={"changes": [Change(1.0, {"a": -33.0})]})
    episode = run_episode(env, QuantumCoDesignAgent(env, solver="local"))
    np.testing.assert_allclose(episode.intervals.params[:, 0], [20, 20, -33, -33], atol=0.032)


def test_unstabilizable_ranges_raise_warning(make_pendulum):
    env = CoDesignEnv(make_pendulum(dynamics=[v, 30 * x + u], duration=0.5))
    with pytest.warns(UserWarning, match="No stabilising design was found in the ranges"):
        episode = run_episode(env, QuantumCoDesignAgent(env, solver="local"))
    assert (episode.outcome, episode.behaviour) == ("completed", "diverging or unstable")
    assert episode.found_no_design and any("ranges" in text for text in episode.cautions)


@pytest.mark.parametrize("name", ["quantum", "cma", "constant"])
def test_search_stays_inside_safe_set(regulator, name):
    """The optimum for the true drift, 12.8, is near the boundary of the robust safe set."""
    safe = safe_set(regulator, [22], robust=True)
    env, changed = Shield(CoDesignEnv(regulator), safe), []
    episode = run_episode(
        env, make_agent(name, env, 0), on_step=lambda i: changed.append(i["shielded"])
    )
    best = np.clip(6 + np.sqrt(46), safe.low[0], safe.high[0])
    assert not any(changed) and episode.intervals.params[0, 0] == pytest.approx(best, rel=0.03)


def test_commissioning_detects_divergence_after_short_episode():
    env = make_env(str(PLANTS.parents[1] / "levitation.py"), duration=0.5)
    episode = run_episode(env, QuantumCoDesignAgent(env))
    assert episode.commissioning["stable"] and episode.commissioning["horizon"] > 0.5
    assert episode.behaviour != "diverging or unstable"
