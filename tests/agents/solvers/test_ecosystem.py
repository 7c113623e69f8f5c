"""Problems and samplers of dimod and Qiskit, and QITE at a hundred bits."""

import itertools

import dimod
import numpy as np
import pytest
from dwave.samplers import SimulatedAnnealingSampler
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

from qcodesign.agents import DimodSolver, Ising, QiteSolver, QuantumCoDesignAgent, Qubo
from qcodesign.envs import CoDesignEnv

seeds = st.integers(0, 2**32 - 1)
BITSTRINGS = np.array(list(itertools.product((0, 1), repeat=4)))


@given(seeds)
def test_conversion_to_dimod_preserves_energies(seed):
    qubo = Qubo.from_matrix(np.random.default_rng(seed).normal(size=(4, 4)))
    energies, spins = qubo.energy(BITSTRINGS), qubo.to_ising().to_bqm()
    np.testing.assert_allclose(qubo.to_bqm().energies((BITSTRINGS, range(4))), energies, atol=1e-12)
    np.testing.assert_allclose(spins.energies((2 * BITSTRINGS - 1, range(4))), energies, atol=1e-12)


@given(seeds, st.sampled_from(["SPIN", "BINARY"]), st.sampled_from([(2, 0, 3, 1), tuple("dbca")]))
def test_conversion_from_dimod_preserves_energies(seed, vartype, labels):
    rng = np.random.default_rng(seed)
    bqm = dimod.BinaryQuadraticModel(vartype)
    bqm.add_linear_from(zip(labels, rng.normal(size=4), strict=True))
    bqm.add_quadratic_from((*pair, rng.normal()) for pair in itertools.combinations(labels, 2))
    bqm.offset = 3.0
    order = sorted(labels) if 0 in labels else labels
    energies = bqm.energies((2 * BITSTRINGS - 1 if vartype == "SPIN" else BITSTRINGS, order))
    for problem in (Qubo.from_bqm(bqm), Ising.from_bqm(bqm)):
        np.testing.assert_allclose(problem.energy(BITSTRINGS), energies, atol=1e-12)


def test_conversion_from_qiskit_preserves_energies():
    terms = [("IIZI", 2), ("ZIIZ", -1e-12), ("IIII", 5), ("IZZI", 3), ("IZZI", 1), ("XIII", 0)]
    operator = SparsePauliOp.from_list(terms)
    ising = Ising.from_sparse_pauli_op(operator)
    diagonal = operator.to_matrix().diagonal().real[BITSTRINGS @ 2 ** np.arange(4)]
    np.testing.assert_allclose(ising.energy(BITSTRINGS), diagonal, atol=1e-14)
    assert ising.J[0, 3] == -1e-12


@pytest.mark.parametrize("term", [("XZI", 1), ("ZZZ", 1), ("IIZ", 1j)])
def test_non_ising_operators_are_rejected(term):
    with pytest.raises(ValueError, match="not an Ising term"):
        Ising.from_sparse_pauli_op(SparsePauliOp.from_list([term]))


def test_dimod_sampler_works_as_solver(make_decay):
    ising = Qubo.from_matrix(np.random.default_rng(0).normal(size=(4, 4))).to_ising()
    found = DimodSolver(dimod.ExactSolver()).candidates(ising, 5, np.random.default_rng(0))
    np.testing.assert_allclose(ising.energy(found), np.sort(ising.energy(BITSTRINGS))[:5])
    env = CoDesignEnv(make_decay())
    agent = QuantumCoDesignAgent(env, seed=0, solver=dimod.ExactSolver())
    agent.act(env.reset()[0])
    decision = agent.last_decision
    all_bitstrings = np.array(list(itertools.product((0, 1), repeat=decision.encoding.qubits)))
    assert decision.ising.energy(decision.strings[0]) == pytest.approx(
        decision.ising.energy(all_bitstrings).min()
    )


def test_qite_matches_long_annealing_at_a_hundred_bits():
    rng, found = np.random.default_rng(5), 0
    for _ in range(10):
        upper = np.triu(rng.integers(-100, 101, (100, 100)) * (rng.random((100, 100)) < 0.1))
        qubo = Qubo.from_matrix(upper + np.triu(upper, 1).T)
        best = SimulatedAnnealingSampler().sample(qubo.to_bqm(), num_reads=20, seed=0).first.energy
        bitstrings = QiteSolver(restarts=2).candidates(qubo.to_ising(), 4, rng)
        found += qubo.energy(bitstrings).min() <= best
    assert found >= 8
