import numpy as np
import pytest
from qiskit.quantum_info import Statevector

from qcodesign.agents.solvers import ExhaustiveSolver, Ising, QiteSolver, Qubo, varqite
from qcodesign.agents.solvers.qite.mps_engine import MpsEngine


def make_gaussian_ising(n, rng):
    return Ising(rng.normal(size=n), np.triu(rng.normal(size=(n, n)), 1))


class CountingEngine:
    """A custom engine that counts the states that it evaluates."""

    def start(self, ising, ansatz, evaluations, rng):
        self.announced, self.evaluated = evaluations, 0
        self.run = MpsEngine().start(ising, ansatz, evaluations, rng)
        self.find_top_bitstrings = self.run.find_top_bitstrings
        return self

    def compute_geometry(self, angles):
        self.evaluated += len(angles)
        return self.run.compute_geometry(angles)


@pytest.mark.parametrize("solver", [QiteSolver(), QiteSolver(steps=3), QiteSolver.paper()])
def test_candidates_are_top_bitstrings_of_exported_circuit(solver):
    rng = np.random.default_rng(0)
    result = solver.solve(make_gaussian_ising(8, rng), 16, rng)
    exact = Statevector(result.circuit()).probabilities()
    indices = result.candidates @ 2 ** np.arange(8)
    np.testing.assert_allclose(result.probabilities, exact[indices], atol=1e-13)
    np.testing.assert_allclose(result.probabilities, np.sort(exact)[::-1][:16], atol=1e-13)


def test_default_solver_finds_ground_state_of_dense_problems():
    rng, found = np.random.default_rng(11), []
    for _ in range(40):
        ising = make_gaussian_ising(12, rng)
        ground = ExhaustiveSolver().candidates(ising, 1, rng)
        found.append((QiteSolver().candidates(ising, 32, rng) == ground).all(axis=1).any())
    assert np.mean(found) >= 0.9


def test_fields_spanning_six_decades_are_resolved():
    rng = np.random.default_rng(0)
    fields = np.geomspace(1, 1e-6, 16) * rng.choice([-1, 1], 16)
    best = QiteSolver().candidates(Ising(fields, np.zeros((16, 16))), 1, rng)
    np.testing.assert_array_equal(best[0], fields > 0)


def test_binary_encoded_parabola_is_minimized_across_carry():
    bit_weights = 2.0 ** np.arange(6)
    qubo = Qubo.from_matrix(np.outer(bit_weights, bit_weights) - 2 * 31.8 * np.diag(bit_weights))
    assert (
        QiteSolver().candidates(qubo.to_ising(), 1, np.random.default_rng(0))[0] @ bit_weights == 32
    )


def test_single_run_escapes_saddle_of_symmetric_problem():
    chain = Ising(np.zeros(4), -np.eye(4, k=1))
    result = QiteSolver(restarts=1).solve(chain, 2, np.random.default_rng(0))
    assert result.probabilities[chain.energy(result.candidates) == -3].sum() > 0.9


def test_hundred_qubits_reach_planted_ground_state():
    rng = np.random.default_rng(0)
    spins = rng.choice([-1, 1], 100)
    ising = Ising(
        -spins * rng.random(100), np.triu(-np.outer(spins, spins) * rng.random((100, 100)) / 100, 1)
    )
    best = QiteSolver(restarts=1).candidates(ising, 32, rng)
    assert best.shape == (32, 100)
    np.testing.assert_array_equal(best[0], spins < 0)


def test_evolution_stops_early_at_convergence():
    engine, rng = CountingEngine(), np.random.default_rng(0)
    QiteSolver(steps=500, restarts=1, engine=engine).solve(make_gaussian_ising(6, rng), 1, rng)
    assert engine.announced == 500
    assert 3 < engine.evaluated < 50


def test_engines_take_same_adaptive_steps():
    ising = make_gaussian_ising(3, np.random.default_rng(0))
    mps, qiskit = (
        QiteSolver(steps=4, restarts=2, engine=engine).solve(ising, 4, np.random.default_rng(1))
        for engine in ("mps", "qiskit")
    )
    np.testing.assert_allclose(mps.angles, qiskit.angles, atol=1e-9)
    np.testing.assert_array_equal(mps.candidates, qiskit.candidates)


def test_paper_solver_is_varqite_from_small_random_angles():
    ising = make_gaussian_ising(4, np.random.default_rng(0))
    result = QiteSolver.paper(1, 2.0, 5).solve(ising, 1, np.random.default_rng(5))
    start = 0.02 * np.random.default_rng(5).standard_normal(16)
    np.testing.assert_array_equal(result.angles, varqite(ising, start, 1, 2.0, 5))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reps": -1}, "reps"),
        ({"steps": 2.5}, "steps"),
        ({"restarts": 0}, "restarts"),
        ({"restarts": 10**9}, "restarts must be at most 1,000,000"),
        ({"steps": 10**9}, "steps must be at most 1,000,000"),
        ({"engine": "statevector"}, "unknown engine"),
        ({"tau": 3.0}, "restarts=1"),
        ({"tau": np.nan, "restarts": 1}, "tau must be a finite"),
    ],
)
def test_invalid_settings_are_rejected(settings, message):
    with pytest.raises(ValueError, match=message):
        QiteSolver(**settings)
