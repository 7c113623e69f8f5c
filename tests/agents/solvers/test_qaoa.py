"""QAOA against brute force, and against a state vector that is computed without Qiskit."""

import functools
import itertools

import numpy as np
import pytest
from scipy.linalg import expm

from qcodesign.agents import Ising, QaoaSolver, make_agent
from qcodesign.agents.solvers.qaoa import build_linear_ramp, normalize_field, train_and_measure
from qcodesign.envs import CoDesignEnv

FAST_SOLVER = QaoaSolver(reps=1, evaluations=4, shots=16)


def make_gaussian_ising(n, seed, scale=1.0, offset=0.0):
    rng = np.random.default_rng(seed)
    return Ising(scale * rng.normal(size=n), scale * np.triu(rng.normal(size=(n, n)), 1), offset)


def list_bitstrings(n):
    return np.array(list(itertools.product((0, 1), repeat=n)))


def compute_probabilities(ising, angles):
    """Return the probability of each row of `list_bitstrings`, using dense matrices."""
    energies = ising.energy(list_bitstrings(ising.n))
    state = np.full(len(energies), len(energies) ** -0.5)
    for beta, gamma in angles.reshape(2, -1).T:
        mixer = functools.reduce(np.kron, [expm(-1j * beta * np.array([[0, 1], [1, 0]]))] * ising.n)
        state = mixer @ (np.exp(-1j * gamma * energies) * state)
    return np.abs(state) ** 2


def test_shots_match_reference_state_vector_and_training_lowers_energy():
    ising, bitstrings = normalize_field(make_gaussian_ising(4, 100)), list_bitstrings(4)
    solver = QaoaSolver(reps=2, evaluations=20, shots=4000, cvar=1)
    angles, shots = train_and_measure(solver, ising, np.random.default_rng(100))
    expected = compute_probabilities(ising, angles)
    counts = (shots[:, None] == bitstrings).all(axis=2).sum(axis=0)
    assert counts.sum() == 4000
    assert (np.abs(counts - 4000 * expected) < 5 * np.sqrt(4000 * expected) + 2).all()
    energies = ising.energy(bitstrings)
    assert expected @ energies < compute_probabilities(ising, build_linear_ramp(2)) @ energies < 0


def test_qaoa_finds_minimum_with_fewer_shots_than_bitstrings():
    solver, bitstrings = QaoaSolver(evaluations=14, shots=64), list_bitstrings(9)
    for seed in range(100, 103):
        ising = make_gaussian_ising(9, seed)
        energies = ising.energy(solver.candidates(ising, 3, np.random.default_rng(seed)))
        assert energies[0] == pytest.approx(ising.energy(bitstrings).min())
        assert (np.diff(energies) > 0).all()


def test_result_depends_on_seed_but_not_on_scale():
    def find_candidates(seed, **units):
        return FAST_SOLVER.candidates(
            make_gaussian_ising(8, 100, **units), 8, np.random.default_rng(seed)
        ).tolist()

    assert (
        find_candidates(1)
        == find_candidates(1, scale=2.0**-60, offset=1)
        == find_candidates(1, scale=2.0**900)
        != find_candidates(2)
    )


@pytest.mark.parametrize(("n", "k", "scale"), [(1, 5, 1), (3, 8, 0), (6, 40, 1)])
def test_too_few_distinct_samples_are_padded(n, k, scale):
    bits = FAST_SOLVER.candidates(make_gaussian_ising(n, 100, scale), k, np.random.default_rng(0))
    assert bits.shape == np.unique(bits, axis=0).shape == (min(k, 2**n), n)


@pytest.mark.parametrize(
    "setting", [{"reps": 0}, {"evaluations": 5}, {"shots": 0.5}, {"cvar": 0}, {"cvar": 1.1}]
)
def test_invalid_settings_are_rejected(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        QaoaSolver(**setting)


def test_agent_matches_exhaustive_search_on_few_bits(make_decay):
    env, best = CoDesignEnv(make_decay()), []
    for name in ("quantum-qaoa", "quantum-exhaustive"):
        agent = make_agent(name, env, seed=0, search={"rounds": 1, "cold_passes": 1})
        agent.act(*env.reset(seed=0))
        best.append(agent.last_decision.strings[0].tolist())
    assert best[0] == best[1]
