"""Quadratic problems over bits, in QUBO and in Ising form."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.formatting import format_summary
from ...common.validation import Floats, validate_finite_array, validate_number

if TYPE_CHECKING:
    from qiskit.quantum_info import SparsePauliOp


@dataclass(frozen=True, eq=False, init=False)
class Ising:
    """The energy ``offset + h·z + sum over i<j of J[i, j] z_i z_j``, where ``z = 1 - 2 b``.

    Bit ``i`` is qubit ``i``. ``J`` gives each pair once, on either side of the diagonal, or is
    symmetric. It is stored as a strict upper triangle, and its diagonal is added to ``offset``,
    since z² = 1. Any other matrix that gives a pair twice is rejected as ambiguous.
    """

    h: Floats
    J: Floats
    offset: float

    def __init__(self, h: ArrayLike, J: ArrayLike, offset: float = 0.0) -> None:
        fields, matrix = _validate_coefficients("h", h, "J", J)
        offset = validate_number("offset", validate_number("offset", offset) + matrix.trace())
        # The tolerance allows for rounding, in single precision too.
        if np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-14 * np.abs(np.triu(matrix, 1)).max()):
            matrix = np.triu(matrix)
        couplings = _to_upper_triangle(
            "J", matrix, "for the energy z'Jz, pass np.triu(J) + np.tril(J, -1).T"
        )
        vars(self).update(h=_make_read_only(fields), J=couplings, offset=offset)

    def __repr__(self) -> str:
        return format_summary(self, {"h": self.h, "J": self.J, "offset": self.offset})

    @classmethod
    def from_sparse_pauli_op(cls, operator: "SparsePauliOp") -> "Ising":
        """Convert a Hamiltonian whose terms are real multiples of I, Z or ZZ."""
        if not hasattr(operator, "to_sparse_list"):
            raise TypeError(f"expected a SparsePauliOp, not {type(operator).__name__}")
        size, offset = operator.num_qubits, 0.0
        fields, couplings = np.zeros(size), np.zeros((size, size))
        for paulis, qubits, weight in operator.simplify(atol=0, rtol=0).to_sparse_list():
            if paulis not in ("", "Z", "ZZ") or complex(weight).imag:
                raise ValueError(
                    f"the term {weight} {paulis} on the qubits {qubits} is not an Ising term: "
                    "only real multiples of I, Z and ZZ are supported"
                )
            if paulis:
                (fields if paulis == "Z" else couplings)[*sorted(qubits)] += weight.real
            else:
                offset += weight.real
        return cls(fields, couplings, offset)

    @classmethod
    def from_bqm(cls, bqm: Any) -> "Ising":
        """Convert a dimod model; see `Qubo.from_bqm`."""
        return Qubo.from_bqm(bqm).to_ising()

    def to_bqm(self) -> Any:
        """Return a dimod model in dimod's spins s = 2b − 1 = −z, so its fields are −h."""
        return _import_dimod().BinaryQuadraticModel(-self.h, self.J, self.offset, "SPIN")

    @property
    def n(self) -> int:
        """The number of qubits."""
        return len(self.h)

    @property
    def scale(self) -> float:
        """The largest magnitude in ``h`` and ``J``; zero when the energy is constant."""
        return float(max(np.abs(self.h).max(), np.abs(self.J).max()))

    def energy(self, bits: ArrayLike) -> Floats:
        """Return the energy of each bitstring in ``bits``, of shape ``(k, n)`` or ``(n,)``."""
        return _evaluate_quadratic(
            self.offset, self.h, self.J, 1 - 2 * _validate_bitstrings(bits, self.n)
        )

    def normalised(self) -> "Ising":
        """Return the problem without its offset, and scaled to a largest coefficient of one."""
        scale = self.scale or 1.0
        return Ising(self.h / scale, self.J / scale)

    def to_qubo(self) -> "Qubo":
        """Return the QUBO with the same energy for every bitstring."""
        linear = -2 * (self.h + self.J.sum(axis=0) + self.J.sum(axis=1))
        return Qubo(self.offset + self.h.sum() + self.J.sum(), linear, 4 * self.J)

    def to_sparse_pauli_op(self) -> "SparsePauliOp":
        """Return the Hamiltonian with every non-zero term; the offset is its identity term.

        Qiskit's estimators drop coefficients under 1e-8, so give them the operator of
        ``normalised()`` and multiply the result by ``scale``.
        """
        from qiskit.quantum_info import SparsePauliOp

        terms = [("Z", [int(i)], self.h[i]) for i in np.flatnonzero(self.h)]
        terms += [("ZZ", [int(i), int(j)], self.J[i, j]) for i, j in np.argwhere(self.J)]
        if self.offset or not terms:
            terms.append(("", [], self.offset))
        return SparsePauliOp.from_sparse_list(terms, num_qubits=self.n)


@dataclass(frozen=True, eq=False, init=False)
class Qubo:
    """The energy ``constant + linear·b + sum over i<j of quadratic[i, j] b_i b_j``.

    ``quadratic`` gives each pair once, on either side of the diagonal. It is stored as a strict
    upper triangle, and its diagonal is added to ``linear``, since b² = b.
    """

    constant: float
    linear: Floats
    quadratic: Floats

    def __init__(self, constant: float, linear: ArrayLike, quadratic: ArrayLike) -> None:
        linear_terms, matrix = _validate_coefficients("linear", linear, "quadratic", quadratic)
        pair_terms = _to_upper_triangle(
            "quadratic", matrix, "for the energy b'Qb, use Qubo.from_matrix(Q)"
        )
        linear_terms = _make_read_only(linear_terms + matrix.diagonal())
        vars(self).update(
            constant=validate_number("constant", constant),
            linear=linear_terms,
            quadratic=pair_terms,
        )

    def __repr__(self) -> str:
        names = ("constant", "linear", "quadratic")
        return format_summary(self, {name: getattr(self, name) for name in names})

    @classmethod
    def from_matrix(cls, Q: ArrayLike) -> "Qubo":
        """Return the QUBO with the energy b'Qb, for any square ``Q``."""
        matrix = validate_finite_array("Q", Q, (None, None))
        if not 0 < len(matrix) == matrix.shape[1]:
            raise ValueError(f"Q must be square with at least one row, not of shape {matrix.shape}")
        return cls(0.0, matrix.diagonal(), np.triu(matrix + matrix.T, 1))

    @classmethod
    def from_bqm(cls, bqm: Any) -> "Qubo":
        """Convert a dimod ``BinaryQuadraticModel``. The spin +1 is the bit 1, as in dimod.

        Bit ``i`` is the variable ``i`` if they are labelled 0, 1, …, else ``bqm.variables[i]``.
        """
        if not isinstance(bqm, _import_dimod().BinaryQuadraticModel):
            raise TypeError(f"expected a dimod BinaryQuadraticModel, not {type(bqm).__name__}")
        order = list(bqm.variables)
        if set(order) == set(range(len(order))):
            order.sort()
        binary = bqm.change_vartype("BINARY", inplace=False)
        linear, (rows, columns, weights), constant = binary.to_numpy_vectors(order)
        quadratic = np.zeros((len(order), len(order)))
        quadratic[rows, columns] = weights
        return cls(constant, linear, quadratic)

    def to_bqm(self) -> Any:
        """Return a binary dimod model, whose variable ``i`` is bit ``i``."""
        return _import_dimod().BinaryQuadraticModel(
            self.linear, self.quadratic, self.constant, "BINARY"
        )

    @property
    def n(self) -> int:
        """The number of bits."""
        return len(self.linear)

    def energy(self, bits: ArrayLike) -> Floats:
        """Return the energy of each bitstring in ``bits``, of shape ``(k, n)`` or ``(n,)``."""
        return _evaluate_quadratic(
            self.constant, self.linear, self.quadratic, _validate_bitstrings(bits, self.n)
        )

    def to_ising(self) -> Ising:
        """Return the Ising problem with the same energy for every bitstring."""
        couplings = self.quadratic / 4
        fields = -self.linear / 2 - couplings.sum(axis=0) - couplings.sum(axis=1)
        return Ising(fields, couplings, self.constant + self.linear.sum() / 2 + couplings.sum())


def _import_dimod() -> Any:
    try:
        import dimod
    except ImportError as error:
        raise ImportError(
            "converting a binary quadratic model needs dimod: pip install 'qcodesign[dimod]'"
        ) from error
    return dimod


def _validate_coefficients(
    vector_name: str, vector: ArrayLike, matrix_name: str, matrix: ArrayLike
) -> tuple[Floats, Floats]:
    """Return validated copies of ``vector``, shape (n,), and ``matrix``, shape (n, n)."""
    linear_terms = validate_finite_array(vector_name, vector, (None,))
    if not len(linear_terms):
        raise ValueError(f"{vector_name} is empty, but a problem needs at least one bit")
    return linear_terms, validate_finite_array(
        matrix_name, matrix, (len(linear_terms), len(linear_terms))
    )


def _to_upper_triangle(name: str, matrix: Floats, remedy: str) -> Floats:
    """Return the strict upper triangle of pair coefficients; a pair given twice is an error."""
    upper, lower = np.triu(matrix, 1), np.tril(matrix, -1).T
    for i, j in np.argwhere((upper != 0) & (lower != 0)):
        raise ValueError(
            f"{name} gives the pair ({i}, {j}) twice, as {upper[i, j]:g} and {lower[i, j]:g}: "
            f"{remedy}; to count the upper entries alone, pass np.triu({name}, 1)"
        )
    return _make_read_only(upper + lower)


def _make_read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


def _validate_bitstrings(bits: ArrayLike, n: int) -> Floats:
    bitstrings = validate_finite_array("bits", bits, (n,) if np.ndim(bits) == 1 else (None, n))
    if ((bitstrings != 0) & (bitstrings != 1)).any():
        raise ValueError(f"bits must be 0 or 1, not {np.setdiff1d(bitstrings, [0, 1])[0]:g}")
    return bitstrings


def _evaluate_quadratic(
    constant: float, linear_terms: Floats, pair_terms: Floats, values: Floats
) -> Floats:
    return constant + ((linear_terms + values @ pair_terms) * values).sum(axis=-1)
