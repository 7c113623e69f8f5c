"""The quantum co-design agent under both presets."""

import dataclasses

import numpy as np
import pytest
import sympy
from qiskit.quantum_info import Statevector

from qcodesign.agents import QiteSolver, QuantumCoDesignAgent, Stability
from qcodesign.envs import CoDesignEnv, make_env
from qcodesign.evaluation import run_episode, switching


def make_first_decision(env, **options):
    agent = QuantumCoDesignAgent(env, seed=0, **options)
    action = agent.act(env.reset(seed=0)[0])
    return agent.last_decision, action


def test_paper_decision_has_published_sizes_and_exact_costs():
    env = make_env("motor")
    decision, action = make_first_decision(env, preset="paper")
    assert decision.bits.tolist() == [3] * 4
    assert (len(decision.training), len(decision.candidates)) == (79, 8)
    assert decision.evaluations == 5 * decision.iterations + 79 + 8
    assert list(decision.seconds) == ["calibration", "surrogate", "solver", "screening"]
    exact = env.horizon_cost(0.0, env.state, decision.candidates)
    np.testing.assert_array_equal(decision.costs, exact)
    np.testing.assert_allclose(
        env.to_params(action), decision.candidates[exact.argmin()], rtol=1e-5
    )
    assert QuantumCoDesignAgent(env, preset="paper").solver == QiteSolver.paper(1, 2, 5)


def test_paper_preset_contracts_ranges_across_decisions():
    env = make_env("motor")
    episode = run_episode(env, QuantumCoDesignAgent(env, preset="paper"))
    ranges = np.array([decision["ranges"] for decision in episode.decisions])
    assert (np.diff(ranges[..., 0], axis=0) >= 0).all()
    assert (np.diff(ranges[..., 1], axis=0) <= 0).all()
    assert (np.ptp(ranges[-1], axis=1) < 0.004 * np.ptp(env.plant.bounds, axis=0)).all()


def test_paper_preset_reaches_consensus_with_adaptive_bits():
    env = make_env("consensus1")
    episode = run_episode(env, QuantumCoDesignAgent(env, preset="paper"), seed=1)
    assert episode.outcome == "converged" and 68.3 < episode.totals["cost"] < 110
    assert episode.decisions[-1]["bits"] == [2] * 5


@pytest.mark.parametrize(
    ("name", "commission", "limit", "outcome"),
    [
        ("consensus1", True, 68.4, "converged"),
        ("consensus2", True, 669, "converged"),
        # Commissioning alone would pass, so these cases test the search itself.
        ("consensus1", False, 69, "converged"),
        ("motor", False, 9300, "completed"),
    ],
)
def test_default_agent_approaches_best_constant(name, commission, limit, outcome):
    env = make_env(name)
    agent = QuantumCoDesignAgent(env, search={"commission": commission})
    episode = run_episode(env, agent, seed=21)
    assert episode.outcome == outcome and episode.totals["cost"] <= limit
    assert (episode.intervals.params[:, len(env.plant.gains) :] > 0).all()
    assert all(item["cost"] <= item["held_cost"] for item in episode.decisions[1:])


@pytest.fixture(scope="module")
def motor_decision():
    return make_first_decision(make_env("motor", duration=0.4))


def test_settings_are_independent_of_plant_name(motor_decision):
    motor = make_env("motor", duration=0.4).plant
    renamed = CoDesignEnv(dataclasses.replace(motor, name="first-order consensus"))
    np.testing.assert_array_equal(make_first_decision(renamed)[1], motor_decision[1])


def test_exported_circuit_and_hamiltonian_match_decision(motor_decision, make_decay):
    decision, _ = motor_decision
    probabilities = Statevector(decision.circuit()).probabilities()
    index = decision.strings @ 2 ** np.arange(decision.encoding.qubits)
    np.testing.assert_allclose(probabilities[index], decision.qite.probabilities, atol=1e-9)
    diagonal = decision.hamiltonian().to_matrix(sparse=True).diagonal().real
    np.testing.assert_allclose(
        diagonal[index], decision.surrogate.energy(decision.strings), atol=1e-9
    )
    with pytest.raises(ValueError, match="no circuit"):
        make_first_decision(CoDesignEnv(make_decay()), solver="local")[0].circuit()


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("size", [0.0, 1e-8, 1e4])
def test_search_handles_constant_tiny_and_huge_costs(make_decay, preset, size):
    env = CoDesignEnv(make_decay(initial_state=[size]))
    decision, action = make_first_decision(env, preset=preset)
    assert np.isfinite(action).all()
    assert decision.cost == 0 if size == 0 else decision.params[0] > 5


def test_seed_determines_episode(make_pendulum):
    env = CoDesignEnv(make_pendulum(duration=0.75))
    agent = QuantumCoDesignAgent(env)
    first, repeated, other = (run_episode(env, agent, seed).intervals.params for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, repeated)
    assert not np.array_equal(first, other)


def test_lyapunov_function_stays_positive_definite(make_pendulum):
    a, b = sympy.symbols("a b")
    env = CoDesignEnv(make_pendulum(weights={a: (-5, 5), b: (-10, 10)}, cost={"positivity": 0}))
    episode = run_episode(env, QuantumCoDesignAgent(env, solver="local"))
    params = episode.intervals.params
    assert (params[:, 3] ** 2 < 4 * params[:, 2]).all()
    assert episode.intervals.error_norm[-1] < 0.05


def test_outweigh_jumps_satisfies_switching_condition():
    env = make_env("consensus2", duration=6.0)
    agent = QuantumCoDesignAgent(env, solver="local", stability=Stability(outweigh_jumps=True))
    assert switching(run_episode(env, agent), env.plant).holds


class ConstantBitsSolver:
    def __init__(self, value=1):
        self.value = value

    def candidates(self, ising, k, rng):
        return np.full((1, ising.n), self.value)


def test_custom_solver_is_used_and_validated():
    decision, _ = make_first_decision(
        make_env("motor"), preset="paper", solver=ConstantBitsSolver()
    )
    np.testing.assert_allclose(decision.params, decision.ranges[:, 1])
    with pytest.raises(
        ValueError, match="ConstantBitsSolver must be at least one row of zeros and ones"
    ):
        make_first_decision(make_env("motor"), solver=ConstantBitsSolver(-1))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"preset": "papre"}, "did you mean 'paper'"),
        ({"model": "perfect"}, "unknown model"),
        ({"solver": 3}, "needs a method candidates"),
        ({"search": {"bits": 0}}, "bits must be an integer"),
        ({"search": {"reopen": "no"}}, "true or false"),
        ({"mode": {"type": "parallel", "delay": -1}}, "delay must be at least 0"),
    ],
)
def test_invalid_options_are_rejected(options, cause):
    with pytest.raises(ValueError, match=cause):
        QuantumCoDesignAgent(make_env("motor"), **options)


@pytest.mark.parametrize(
    ("search", "cause"),
    [
        ({"bits": 16}, "480 qubits, and the limit is 400"),
        ({"bits": 10}, "at most 256 qubits, not 300"),
        ({"bits": 8, "fit_parameters": False, "sample_factor": 1}, "product is 100,000,000"),
        ({"population": 10**9}, "limit is 1,000,000"),
    ],
)
def test_oversized_search_is_rejected(make_decay, search, cause):
    gains = sympy.symbols("k:30")
    plant = make_decay(
        dynamics=[-sum(gains) * sympy.Symbol("x")], gains=dict.fromkeys(gains, (0, 1))
    )
    with pytest.raises(ValueError, match=cause):
        QuantumCoDesignAgent(CoDesignEnv(plant), search=search)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_gain_with_zero_width_range_stays_fixed(make_pendulum, preset):
    kp, kd = sympy.symbols("kp kd")
    env = CoDesignEnv(make_pendulum(gains={kp: (4, 4), kd: (0, 10)}, duration=0.5))
    params = run_episode(env, QuantumCoDesignAgent(env, preset=preset)).intervals.params
    assert (params[:, 0] == 4).all() and np.isfinite(params).all()
