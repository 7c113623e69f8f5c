"""Unit tests of each stage of the search."""

import itertools

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.agents.design.coordinates import Coordinates
from qcodesign.agents.search.calibration import black_hole, scatter
from qcodesign.agents.search.encoding import Encoding, choose_bit_counts
from qcodesign.agents.search.surrogate import distinct_strings, fit_surrogate
from qcodesign.envs import make_env
from qcodesign.envs.analysis.stability.definiteness import is_positive_by_form
from qcodesign.envs.analysis.stability.finite_differences import LocalLinearization
from qcodesign.envs.analysis.stability.lyapunov import compute_positivity_violation
from qcodesign.envs.simulation.simulator import Conditions, Simulator

seeds = st.integers(0, 2**32 - 1)


def list_bitstrings(qubits):
    return np.array(list(itertools.product((0, 1), repeat=qubits)))


@given(seeds)
def test_black_hole_contracts_towards_the_minimum(seed):
    rng = np.random.default_rng(seed)
    population = scatter(np.zeros(2), np.full(2, 50.0), 40, rng)

    def compute_distances(points):
        return np.linalg.norm(points - [10, 35], axis=1)

    low, high, iterations = black_hole(compute_distances, population, 200, 0.01, rng)
    assert iterations < 200 and (high - low <= 0.01).all()
    assert compute_distances(low[None]) <= compute_distances(population).min() + 0.02


def test_frozen_coordinate_stops_moving():
    rng, populations = np.random.default_rng(0), []

    def record_costs(points):
        populations.append(points.copy())
        return points.sum(axis=1)

    black_hole(record_costs, rng.random((10, 2)), 5, [2.0, 0.0], rng)
    np.testing.assert_array_equal(populations[1][:, 0], populations[4][:, 0])
    assert np.ptp(populations[4][:, 1]) < np.ptp(populations[1][:, 1])


def test_decoding_follows_the_papers_formula():
    encoding = Encoding(np.array([1.0, -7.0]), np.array([4.0, 7.0]), np.array([2, 3]))
    assert encoding.decode(np.array([[1, 0, 0, 1, 1], [0, 1, 1, 1, 1]])).tolist() == [
        [3, -1],
        [2, 7],
    ]
    assert choose_bit_counts(np.array([0, 5, 5.01, 20, 20.01])).tolist() == [2, 2, 3, 3, 4]


@given(st.lists(st.integers(1, 3), min_size=1, max_size=3), seeds)
def test_encoding_inverts_decoding(bits, seed):
    rng = np.random.default_rng(seed)
    low, width = rng.normal(0, 100, len(bits)), 10 ** rng.uniform(-4, 4, len(bits))
    encoding, bitstrings = Encoding(low, low + width, np.array(bits)), list_bitstrings(sum(bits))
    np.testing.assert_array_equal(encoding.encode(encoding.decode(bitstrings)), bitstrings)
    points = low + width * rng.random((9, len(bits)))
    quantization_error = np.abs(encoding.decode(encoding.encode(points)) - points)
    assert (quantization_error <= 0.5001 * width / (2 ** np.array(bits) - 1)).all()


@pytest.mark.parametrize(("qubits", "count"), [(1, 2), (4, 16), (12, 79), (80, 300)])
def test_training_bitstrings_are_distinct(qubits, count):
    bitstrings = distinct_strings(qubits, count, np.random.default_rng(0))
    assert np.unique(bitstrings, axis=0).shape == (count, qubits)


@given(seeds, st.sampled_from([1e-16, 1.0, 1e10]))
def test_fit_recovers_quadratic_at_any_scale(seed, scale):
    rng, bitstrings = np.random.default_rng(seed), list_bitstrings(7)
    costs = scale * (3 + np.einsum("si,ij,sj->s", bitstrings, rng.normal(size=(7, 7)), bitstrings))
    training_rows = rng.permutation(128)[:80]
    ising = fit_surrogate(bitstrings[training_rows], costs[training_rows]).to_ising()
    np.testing.assert_allclose(ising.energy(bitstrings), costs, atol=1e-9 * scale)


@pytest.mark.parametrize("diverged_fraction", [0.1, 0.7])
def test_robust_fit_tolerates_diverged_samples(diverged_fraction):
    bitstrings = list_bitstrings(8)
    points = Encoding(np.zeros(2), np.ones(2), np.array([4, 4])).decode(bitstrings)
    costs = np.sum((points - [0.85, 0.3]) ** 2, axis=1)
    costs[points[:, 0] < diverged_fraction] = 1e16

    lowest = np.argsort(fit_surrogate(bitstrings, costs, robust=True).energy(bitstrings))[:8]
    assert costs[lowest].min() <= np.sort(costs)[2]
    assert not fit_surrogate(bitstrings, np.full(256, 3.0), robust=True).energy(bitstrings).any()


@given(st.lists(st.floats(0, 1), min_size=4, max_size=4))
def test_coordinates_cover_the_ranges_and_invert(point):
    coordinates = Coordinates(make_env("motor").plant)
    params = coordinates.to_params(np.array(point))
    np.testing.assert_allclose(params[:2], -100 + 1100 * np.array(point[:2]), atol=1e-9)
    np.testing.assert_allclose(params[2:], 0.01 * 1e4 ** np.array(point[2:]), rtol=1e-5)
    np.testing.assert_allclose(coordinates.to_points(params), point, atol=1e-9)


def test_definiteness_agrees_with_the_determinant(make_pendulum):
    plant = make_pendulum(weights=dict.fromkeys(sympy.symbols("a b"), (0.1, 20)))
    rng = np.random.default_rng(0)
    designs = np.ones((200, 4))
    designs[:, 2] = rng.uniform(0.1, 20, 200)
    designs[:, 3] = 2 * np.sqrt(designs[:, 2]) * rng.uniform(0.999, 1.001, 200)
    at = Conditions(0.0, [1.0, 0.0], designs[0])
    violations = compute_positivity_violation(
        LocalLinearization(Simulator(plant), at), at, designs, np.eye(2)
    )
    indefinite = designs[:, 3] ** 2 > 4 * designs[:, 2]
    np.testing.assert_array_equal(violations > 0, indefinite)
    assert not is_positive_by_form(plant)
    assert all(is_positive_by_form(make_env(name).plant) for name in ("consensus2", "motor"))
