"""The contract that every solver satisfies."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qcodesign.agents.solvers import SOLVERS, Ising, QiteSolver, Qubo, Solver, make_solver

FAST_SOLVERS = {
    name: make_solver(name) for name in ("qite", "exhaustive", "milp", "local", "random")
}
FAST_SOLVERS["paper"] = QiteSolver.paper()
for_fast_solvers = pytest.mark.parametrize("solver", FAST_SOLVERS.values(), ids=FAST_SOLVERS)


def make_gaussian_ising(n, scale=1.0, offset=0.0):
    rng = np.random.default_rng(n)
    return Ising(scale * rng.normal(size=n), scale * np.triu(rng.normal(size=(n, n)), 1), offset)


def find_candidates(solver, ising, k=8, seed=0):
    return solver.candidates(ising, k, np.random.default_rng(seed))


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "random"])
def test_minimising_x_minus_2y_gives_0_1(name):
    solver = make_solver(name)
    assert isinstance(solver, Solver)
    assert find_candidates(solver, Qubo(0, [1, -2], np.zeros((2, 2))).to_ising(), k=1).tolist() == [
        [0, 1]
    ]


@for_fast_solvers
@pytest.mark.parametrize("scale", [0.0, 1e-16, 1.0, 1e10])
@pytest.mark.parametrize(("n", "k"), [(1, 1), (1, 5), (3, 8), (6, 7)])
def test_candidates_are_distinct_bitstrings(solver, scale, n, k):
    bits = find_candidates(solver, make_gaussian_ising(n, scale), k)
    assert bits.shape == np.unique(bits, axis=0).shape == (min(k, 2**n), n)
    assert bits.dtype == np.int64
    assert np.isin(bits, [0, 1]).all()


@pytest.mark.parametrize("name", ["qite", "exhaustive", "milp", "local"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-16, 1.0), (1e10, -1e12), (1e300, 0.0)])
def test_candidates_are_invariant_to_scale_and_offset(name, scale, offset):
    expected = find_candidates(FAST_SOLVERS[name], make_gaussian_ising(7), k=1)
    np.testing.assert_array_equal(
        find_candidates(FAST_SOLVERS[name], make_gaussian_ising(7, scale, offset), k=1), expected
    )


@for_fast_solvers
def test_same_seed_same_candidates_after_pickling_and_across_threads(solver):
    expected = find_candidates(solver, make_gaussian_ising(7))
    copy = pickle.loads(pickle.dumps(solver))
    with ThreadPoolExecutor(2) as pool:
        for bits in pool.map(lambda _: find_candidates(copy, make_gaussian_ising(7)), range(4)):
            np.testing.assert_array_equal(bits, expected)


@for_fast_solvers
def test_invalid_arguments_are_rejected(solver):
    with pytest.raises(ValueError, match="k must be an integer"):
        find_candidates(solver, make_gaussian_ising(2), k=0)
    with pytest.raises(TypeError, match="Generator"):
        solver.candidates(make_gaussian_ising(2), 1, 0)
    with pytest.raises(TypeError, match="to_ising"):
        find_candidates(solver, make_gaussian_ising(2).to_qubo())


@pytest.mark.parametrize(
    ("solver", "n", "message"),
    [
        (make_solver("exhaustive"), 25, "at most 24 bits.*'milp'"),
        (make_solver("milp"), 65, "at most 64 bits.*'local'"),
        (make_solver("qite"), 257, "at most 256 qubits.*'local'"),
        (make_solver("qite-qiskit"), 21, "at most 20 qubits.*'mps'"),
        (make_solver("qite-aer"), 21, "at most 20 qubits.*'mps'"),
        (make_solver("qaoa"), 21, "QAOA.*at most 20 qubits.*'qite'"),
        (QiteSolver(reps=3), 65, "at most 64 qubits with reps=3.*reps=2"),
        (QiteSolver(reps=5), 3, "at most 4 repetitions.*'qiskit'"),
        (QiteSolver(reps=5, engine="aer"), 3, "at most 4 repetitions.*'qiskit'"),
        (QiteSolver(reps=9, engine="qiskit"), 3, "at most 8 repetitions"),
    ],
)
def test_size_limit_error_suggests_alternative(solver, n, message):
    with pytest.raises(ValueError, match=message):
        find_candidates(solver, make_gaussian_ising(n))


def test_unknown_name_suggests_closest_match():
    with pytest.raises(ValueError, match="did you mean 'qite'"):
        make_solver("quite")


def test_importing_the_solvers_does_not_load_qiskit():
    code = "import sys, qcodesign.agents.solvers; sys.exit('qiskit' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
