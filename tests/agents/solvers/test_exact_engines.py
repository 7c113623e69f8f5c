"""The matrix product engine against Qiskit, and both against ``VarQITE``."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Statevector
from qiskit_algorithms import TimeEvolutionProblem, VarQITE
from qiskit_algorithms.gradients import ReverseEstimatorGradient, ReverseQGT
from qiskit_algorithms.time_evolvers.variational import ImaginaryMcLachlanPrinciple

from qcodesign.agents.solvers import Ising, MpsEngine, QiskitEngine, varqite
from qcodesign.agents.solvers.qite.ansatz import Ansatz


def make_gaussian_ising(n, rng, scale=1.0):
    return Ising(scale * rng.normal(size=n), scale * np.triu(rng.normal(size=(n, n)), 1))


def start_both_engines(ising, ansatz, rng):
    return [engine.start(ising, ansatz, 1, rng) for engine in (MpsEngine(), QiskitEngine())]


@pytest.mark.parametrize(("reps", "real"), [(1, True), (1, False), (2, False), (3, False)])
@pytest.mark.parametrize(("n", "scale"), [(1, 1.0), (2, 1e-16), (3, 1e10), (2, 0.0), (5, 1.0)])
def test_engines_agree_in_geometry_and_probabilities(reps, real, n, scale):
    rng = np.random.default_rng(n)
    ansatz = Ansatz(n, reps, real)
    angles = rng.uniform(-np.pi, np.pi, (1, ansatz.size))
    mps, qiskit = start_both_engines(make_gaussian_ising(n, rng, scale), ansatz, rng)
    units = (1, scale, scale, scale)
    for actual, expected, unit in zip(
        mps.compute_geometry(angles), qiskit.compute_geometry(angles), units, strict=True
    ):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-13 * unit)
    actual, expected = (run.find_top_bitstrings(angles[0], min(6, 2**n)) for run in (mps, qiskit))
    np.testing.assert_array_equal(actual[0], expected[0])
    np.testing.assert_allclose(actual[1], expected[1], rtol=0, atol=1e-14)


def test_real_ansatz_equals_full_ansatz_with_zero_rz_angles():
    rng = np.random.default_rng(0)
    ising, real = make_gaussian_ising(4, rng), Ansatz(4, 1, real=True)
    angles = rng.normal(size=real.size)
    actual = MpsEngine().start(ising, real, 1, rng).compute_geometry(angles[None])
    full = (
        QiskitEngine()
        .start(ising, Ansatz(4, 1), 1, rng)
        .compute_geometry(real.expand_angles(angles)[None])
    )
    ry = real.expand_angles(angles) != 0
    np.testing.assert_allclose(full.metric[0][ry][:, ry], actual.metric[0], atol=1e-14)
    np.testing.assert_allclose(full.gradient[0][ry], actual.gradient[0], atol=1e-14)
    np.testing.assert_allclose(full.metric[0][ry][:, ~ry], 0, atol=1e-14)
    np.testing.assert_allclose(full.gradient[0][~ry], 0, atol=1e-14)


@pytest.mark.parametrize("engine", ["mps", "qiskit"])
def test_varqite_matches_qiskit(engine):
    rng = np.random.default_rng(1)
    ising, start = make_gaussian_ising(3, rng), 0.3 * rng.normal(size=18)
    principle = ImaginaryMcLachlanPrinciple(ReverseQGT(), ReverseEstimatorGradient())
    evolver = VarQITE(efficient_su2(3, entanglement="linear", reps=2), start, principle, None)
    evolver.num_timesteps = 4
    result = evolver.evolve(TimeEvolutionProblem(ising.to_sparse_pauli_op(), 0.5))
    assert np.abs(result.parameter_values[-1] - start).max() > 0.1
    actual = varqite(ising, start, reps=2, tau=0.5, steps=4, engine=engine)
    np.testing.assert_allclose(actual, result.parameter_values[-1], atol=1e-11)


def test_one_qubit_follows_the_closed_form():
    # exp(-tau Z) turns tan(theta / 2) into exp(2 tau) tan(theta / 2).
    angles = varqite(Ising([1], [[0]]), [1.0, 0, 0, 0], reps=1, tau=0.4, steps=2000)
    assert np.tan((angles[0] + angles[2]) / 2) == pytest.approx(np.exp(0.8) * np.tan(0.5), rel=1e-3)


@pytest.mark.parametrize("engine", ["mps", "qiskit"])
def test_evolution_depends_only_on_scale_times_tau(engine):
    start = np.linspace(0.1, 1, 8)

    def evolve_angles(scale, tau):
        return varqite(
            make_gaussian_ising(2, np.random.default_rng(0), scale), start, 1, tau, 2, engine
        )

    np.testing.assert_array_equal(evolve_angles(0.0, 1.0), start)
    for scale in (1e-16, 1e10):
        np.testing.assert_allclose(
            evolve_angles(scale, 0.2 / scale), evolve_angles(1.0, 0.2), atol=1e-12
        )


@given(st.integers(1, 12), st.integers(1, 40), st.sampled_from([0.1, 3]), st.integers(0, 10**6))
def test_prefix_search_finds_top_bitstrings(n, k, angle_std, seed):
    rng, ansatz, k = np.random.default_rng(seed), Ansatz(n, 2), min(k, 2**n)
    angles = angle_std * rng.normal(size=ansatz.size)
    angles[:n] += np.pi / 2  # with the small std, a nearly uniform state: the hard case
    run = MpsEngine().start(make_gaussian_ising(n, rng), ansatz, 0, rng)
    bits, probabilities = run.find_top_bitstrings(angles, k)
    exact = Statevector(ansatz.build_circuit().assign_parameters(angles)).probabilities()
    np.testing.assert_allclose(probabilities, np.sort(exact)[::-1][:k], atol=1e-13)
    np.testing.assert_allclose(probabilities, exact[bits @ 2 ** np.arange(n)], atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"angles": np.zeros(5)}, r"angles must have shape \(6,\)"),
        ({"tau": -1}, "tau must be at least 0"),
        ({"steps": 0}, "steps must be an integer"),
        ({"engine": "msp"}, "did you mean 'mps'"),
    ],
)
def test_invalid_arguments_are_rejected(arguments, message):
    with pytest.raises(ValueError, match=message):
        varqite(Ising([1], [[0]]), **{"angles": np.zeros(6)} | arguments)


def test_overflow_raises_error():
    with pytest.raises(OverflowError, match="normalised"):
        varqite(Ising([1e300], [[0]]), np.ones(6), tau=1e300)
