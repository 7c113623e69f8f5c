import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from qiskit.quantum_info import Statevector

from qcodesign.agents.solvers import Ising, Qubo

NUMBERS = st.floats(-100, 100)


@st.composite
def draw_coefficients(draw):
    n = draw(st.integers(1, 5))
    vector, matrix = (draw(arrays(float, shape, elements=NUMBERS)) for shape in (n, (n, n)))
    # Each pair is given once, on either side of the diagonal.
    is_upper = np.triu(draw(arrays(bool, (n, n))), 1)
    return draw(NUMBERS), vector, matrix * (is_upper | np.tril(~is_upper.T))


def list_bitstrings(n):
    return np.array(list(itertools.product((0, 1), repeat=n)))


def compute_reference_energy(constant, vector, matrix, values):
    return constant + vector @ values + values @ matrix @ values


@given(draw_coefficients())
def test_qubo_and_ising_energies_agree_on_every_bitstring(terms):
    qubo = Qubo(*terms)
    bits = list_bitstrings(qubo.n)
    expected = [compute_reference_energy(*terms, row) for row in bits]
    for form in (qubo, qubo.to_ising(), qubo.to_ising().to_qubo()):
        np.testing.assert_allclose(form.energy(bits), expected, atol=1e-10)


@given(draw_coefficients())
def test_qiskit_operator_preserves_bit_order(terms):
    offset, h, J = terms
    ising = Ising(h, J, offset)
    operator = ising.to_sparse_pauli_op()
    for bits in list_bitstrings(ising.n):
        state = Statevector.from_label("".join(map(str, bits[::-1])))
        expected = compute_reference_energy(*terms, 1 - 2 * bits)
        assert ising.energy(bits) == pytest.approx(expected, abs=1e-10)
        assert state.expectation_value(operator) == pytest.approx(expected, abs=1e-10)


@given(st.integers(1, 5).flatmap(lambda n: arrays(float, (n, n), elements=NUMBERS)))
def test_from_matrix_is_the_quadratic_form(matrix):
    bits = list_bitstrings(len(matrix))
    expected = [row @ matrix @ row for row in bits]
    np.testing.assert_allclose(Qubo.from_matrix(matrix).energy(bits), expected, atol=1e-10)


def test_diagonal_contributes_to_energy():
    matrix = [[1, 3], [0, -2]]
    for qubo in (Qubo.from_matrix(matrix), Qubo(0, [0, 0], matrix)):
        assert qubo.energy(list_bitstrings(2)).tolist() == [0, -2, 1, 2]
    assert Ising([0, 0], [[7, 3], [3, 7]]).energy(list_bitstrings(2)).tolist() == [17, 11, 11, 17]


def test_symmetric_and_triangular_couplings_are_equivalent():
    full, upper = Ising([1, 2], [[0, 3], [3 + 1e-15, 0]]), Ising([1, 2], [[0, 3], [0, 0]])
    assert (
        full.energy(list_bitstrings(2)).tolist()
        == upper.energy(list_bitstrings(2)).tolist()
        == [6, -4, -2, 0]
    )


def test_operator_keeps_tiny_terms_and_supports_constant_energy():
    tiny = Ising([1e-16, 0], [[0, 2e-16], [0, 0]])
    assert tiny.to_sparse_pauli_op().to_list() == [("IZ", 1e-16), ("ZZ", 2e-16)]
    assert Ising([0, 0], np.zeros((2, 2))).to_sparse_pauli_op().to_list() == [("II", 0)]


def test_problem_copies_coefficients_and_pickles():
    h = np.array([1.0, 2.0])
    ising = Ising(h, np.eye(2, k=1), 3)
    h[0] = 99
    assert pickle.loads(pickle.dumps(ising)).energy([0, 0]) == 7
    with pytest.raises(ValueError, match="read-only"):
        ising.h[0] = 5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Ising([], np.zeros((0, 0))), "at least one bit"),
        (lambda: Ising([np.nan], [[0]]), "h must be finite"),
        (lambda: Ising([1, 2], [[0]]), "J must have shape"),
        (lambda: Qubo(0, [0, 0], [[0, 3], [3, 0]]), r"pair \(0, 1\) twice.*from_matrix"),
        (lambda: Ising([0, 0], [[0, 3], [2, 0]]), "twice, as 3 and 2.*np.triu"),
        (lambda: Qubo.from_matrix([[1, 2]]), "Q must be square"),
        (lambda: Ising([1j], [[0]]), "real numbers"),
        (lambda: Qubo(np.inf, [1], [[0]]), "constant must be a finite"),
        (lambda: Ising([1], [[0]]).energy([-1]), "0 or 1, not -1"),
        (lambda: Qubo(0, [1], [[0]]).energy([[0, 1]]), "bits must have shape"),
    ],
)
def test_invalid_input_is_rejected(build, message):
    with pytest.raises(ValueError, match=message):
        build()
