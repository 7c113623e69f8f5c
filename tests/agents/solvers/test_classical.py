import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.agents.solvers import (
    ExhaustiveSolver,
    Ising,
    LocalSearchSolver,
    MilpSolver,
    RandomSolver,
)


def make_gaussian_ising(n, rng, density=1.0):
    return Ising(
        rng.normal(size=n), np.triu(rng.normal(size=(n, n)) * (rng.random((n, n)) < density), 1)
    )


def compute_sorted_energies(ising):
    return np.sort(ising.energy(list(itertools.product((0, 1), repeat=ising.n))))


# With a random warm start, HiGHS itself must find the low-energy bitstrings.
@pytest.mark.parametrize("solver", [ExhaustiveSolver(), MilpSolver(warm_start=RandomSolver())])
@given(st.integers(1, 8), st.integers(1, 6), st.sampled_from([0, 0.4, 1]), st.integers(0, 10**6))
def test_exact_solvers_give_the_k_lowest_energies_in_order(solver, n, k, density, seed):
    rng = np.random.default_rng(seed)
    ising = make_gaussian_ising(n, rng, density)
    energies = ising.energy(solver.candidates(ising, k, rng))
    np.testing.assert_allclose(energies, compute_sorted_energies(ising)[:k], atol=1e-9)


def test_milp_timeout_raises_error():
    rng = np.random.default_rng(0)
    with pytest.raises(TimeoutError, match="time_limit"):
        MilpSolver(time_limit=1e-3).candidates(make_gaussian_ising(50, rng), 1, rng)


def test_local_search_finds_ground_states_and_sorts_its_candidates():
    rng = np.random.default_rng(0)
    for _ in range(10):
        ising = make_gaussian_ising(11, rng)
        energies = ising.energy(LocalSearchSolver().candidates(ising, 16, rng))
        assert energies[0] == pytest.approx(compute_sorted_energies(ising)[0])
        assert (np.diff(energies) >= 0).all()


@pytest.mark.parametrize("n", [12, 100])
def test_random_bitstrings_are_unbiased_in_every_bit(n):
    rng = np.random.default_rng(0)
    bits = RandomSolver().candidates(make_gaussian_ising(n, rng), 2000, rng)
    assert np.unique(bits, axis=0).shape == (2000, n)
    np.testing.assert_allclose(bits.mean(axis=0), 0.5, atol=0.05)
