"""Formulate SOS constraints as a semidefinite program (SDP) for Clarabel.

The solution is untrusted: only the exact checker establishes a proof.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....common.validation import Floats
from ..exact.loop import ProofBudget, UnsupportedError
from .checker import ONE, Monomial, Polynomial
from .polynomials import get_degree, list_monomials

MAX_MONOMIALS = 300
# The budget is counted in boxes: the cost of a solver call, and of each coefficient.
PROGRAM_WORK, ENTRY_WORK = 500, 4
ENTRIES_PER_BOX = 10  # of the solver's dense blocks
MARGIN_INDEX = 0  # among the decision variables


class GramBlock(NamedTuple):
    """A sum of squares over ``basis`` that multiplies one fact. Fact 0 is the constant 1."""

    fact_index: int
    basis: list[Monomial]


class SosSolution(NamedTuple):
    """The decision variables, and the Gram matrix of each block in the order of addition."""

    variables: Floats
    gram_matrices: list[Floats]


def _build_symmetry_labeler(support: Iterable[Monomial]) -> Callable[[Monomial], int]:
    """Return a function that labels a monomial by its class under the support's sign symmetries.

    The label is the monomial's exponent parity, reduced over GF(2) by the parities in ``support``.
    The Gram matrix can be taken block diagonal, with one block for each label.
    """
    parity_basis: list[int] = []

    def label_monomial(monomial: Monomial) -> int:
        parity = 0
        for variable in monomial:
            parity ^= 1 << variable
        for basis_vector in parity_basis:
            parity = min(parity, parity ^ basis_vector)
        return parity

    for monomial in support:
        if parity := label_monomial(monomial):
            parity_basis.append(parity)
    return label_monomial


def _build_blocks(
    support: set[Monomial], facts: Sequence[Polynomial], state_count: int, half_degree: int
) -> list[GramBlock]:
    """Return Gram blocks with bases up to ``half_degree``, linear in the auxiliary variables."""
    all_monomials = sorted(support.union(*facts))
    variables = {variable for monomial in all_monomials for variable in monomial}
    states = {variable for variable in variables if variable < state_count}
    auxiliaries = sorted(variables - states)
    basis_size = math.comb(len(states) + half_degree, half_degree)
    basis_size += len(auxiliaries) * math.comb(len(states) + max(half_degree - 1, 0), len(states))
    if basis_size > MAX_MONOMIALS:
        raise UnsupportedError(
            f"sums of squares would need {basis_size:,} monomials, and the limit is {MAX_MONOMIALS}"
        )
    label_monomial, blocks = _build_symmetry_labeler(all_monomials), []
    for fact_index, fact in enumerate(facts):
        max_degree = half_degree - (get_degree(fact) + 1) // 2
        basis = list_monomials(states, 0, max_degree)
        if all(variable < state_count for monomial in fact for variable in monomial):
            basis += [
                (*monomial, auxiliary)
                for monomial in list_monomials(states, 0, max_degree - 1)
                for auxiliary in auxiliaries
            ]
        groups = itertools.groupby(sorted(basis, key=label_monomial), label_monomial)
        blocks += [GramBlock(fact_index, list(group)) for _, group in groups]
    return blocks


def _iterate_gram_entries(
    block: GramBlock, fact: Polynomial
) -> Iterable[tuple[int, int, Monomial, float]]:
    """Yield (i, j, monomial, factor): Gram entry (i, j) contributes to that coefficient.

    The entries are those of the upper triangle, in column-major order.
    """
    for j, right in enumerate(block.basis):
        for i, left in enumerate(block.basis[: j + 1]):
            for monomial, coefficient in fact.items():
                yield i, j, tuple(sorted(left + right + monomial)), coefficient


def _prune_blocks(
    blocks: list[GramBlock], facts: Sequence[Polynomial], support: set[Monomial]
) -> list[GramBlock]:
    """Remove the basis monomials whose diagonal Gram entry must be 0, which would allow no margin.

    That holds where a monomial outside ``support`` arises only from diagonal entries of one sign.
    """
    while True:
        contributions = defaultdict(list)
        for block_index, block in enumerate(blocks):
            for i, j, monomial, factor in _iterate_gram_entries(block, facts[block.fact_index]):
                if monomial not in support:
                    diagonal_sign = math.copysign(i == j, factor)  # 0 off the diagonal
                    contributions[monomial].append((block_index, i, diagonal_sign))
        forced_zero = {
            (block_index, i)
            for entries in contributions.values()
            if abs(sum(sign for _, _, sign in entries)) == len(entries)
            for block_index, i, _ in entries
        }
        if not forced_zero:
            return [block for block in blocks if block.basis]
        blocks = [
            GramBlock(
                block.fact_index,
                [m for i, m in enumerate(block.basis) if (block_index, i) not in forced_zero],
            )
            for block_index, block in enumerate(blocks)
        ]


def _unpack_symmetric(packed: Floats, size: int) -> Floats:
    """Unpack Clarabel's triangle format, whose off-diagonal entries are scaled by √2."""
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = packed
    strictly_lower = np.tril(lower, -1) / 2**0.5
    return strictly_lower + strictly_lower.T + np.diag(lower.diagonal())


class SosProgram:
    """Non-negativity constraints on polynomials that are affine in the decision variables.

    Variable `MARGIN_INDEX` is at most 1. It is a lower bound on the eigenvalues of the Gram
    matrices of fact 0.
    """

    def __init__(self, variable_count: int, budget: ProofBudget) -> None:
        self._variable_count, self._budget = variable_count, budget
        self._column_count = variable_count  # the decision variables, then the Gram entries
        self._row_indices: dict[tuple[int, Monomial], int] = {}  # by constraint and monomial
        self._constants: dict[int, float] = {}  # by row
        self._entries: list[tuple[float, int, int]] = []  # value, column, row
        self._block_sizes: list[int] = []
        self.add_linear_constraint(1.0, {MARGIN_INDEX: -1.0})

    def add_linear_constraint(self, constant: float, coefficients: Mapping[int, float]) -> None:
        """Require constant + Σ coefficients[k]·variable[k] ≥ 0."""
        polynomials: dict[int, Polynomial] = {k: {(): value} for k, value in coefficients.items()}
        self._add_equalities({(): constant}, polynomials, [ONE], [GramBlock(0, [()])])

    def add_sos_constraint(
        self,
        constant: Polynomial,
        coefficients: Mapping[int, Polynomial],
        facts: Sequence[Polynomial],
        state_count: int,
        *,
        half_degree: int = 0,
        with_margin: bool = True,
    ) -> list[GramBlock]:
        """Require constant + Σ coefficients[k]·variable[k] ≥ 0 wherever all ``facts`` are ≥ 0.

        Each fact gets an SOS multiplier (the S-procedure), with bases of a degree that is set by
        ``half_degree`` or by the polynomials, whichever is higher. Returns the new Gram blocks.
        """
        facts, support = [ONE, *facts], set(constant).union(*coefficients.values())
        max_degree = max(map(get_degree, (constant, *coefficients.values(), *facts)))
        half_degree = max(half_degree, (max_degree + 1) // 2)
        blocks = _build_blocks(support, facts, state_count, half_degree)
        entry_count = sum(len(basis) ** 2 * len(facts[index]) for index, basis in blocks) // 2
        self._budget.spend_boxes(ENTRY_WORK * entry_count)
        blocks = _prune_blocks(blocks, facts, support)
        if with_margin:
            basis = [m for block in blocks if block.fact_index == 0 for m in block.basis]
            margin_term = {tuple(sorted(m + m)): -1.0 for m in basis}
            coefficients = {**coefficients, MARGIN_INDEX: margin_term}
        self._add_equalities(constant, coefficients, facts, blocks)
        return blocks

    def _add_equalities(
        self,
        constant: Polynomial,
        coefficients: Mapping[int, Polynomial],
        facts: Sequence[Polynomial],
        blocks: list[GramBlock],
    ) -> None:
        """Equate the polynomial with the sum of ``blocks``, with one row for each monomial."""
        constraint_id = len(self._row_indices)

        def get_row(monomial: Monomial) -> int:
            return self._row_indices.setdefault((constraint_id, monomial), len(self._row_indices))

        self._constants |= {get_row(monomial): value for monomial, value in constant.items()}
        for variable, polynomial in coefficients.items():
            self._entries += [(value, variable, get_row(m)) for m, value in polynomial.items()]
        for block in blocks:
            for i, j, monomial, factor in _iterate_gram_entries(block, facts[block.fact_index]):
                column = self._column_count + j * (j + 1) // 2 + i
                value = -factor * (1 if i == j else 2**0.5)
                self._entries.append((value, column, get_row(monomial)))
            self._block_sizes.append(len(block.basis))
            self._column_count += math.comb(len(block.basis) + 1, 2)

    def minimize_cost(self, cost: Mapping[int, float]) -> SosSolution | None:
        """Minimize Σ cost[k]·variable[k]; return None if infeasible or not finite."""
        import clarabel  # Checking a saved proof needs no solver.

        dense_entry_count = sum(math.comb(size + 1, 2) ** 2 for size in self._block_sizes)
        self._budget.spend_boxes(PROGRAM_WORK + dense_entry_count // ENTRIES_PER_BOX)
        # The program is posed as the solver's dual, which makes its KKT systems much smaller.
        values, columns, rows = zip(*self._entries, strict=True)
        row_count = len(self._row_indices)
        matrix = sparse.csc_matrix((values, (columns, rows)), (self._column_count, row_count))
        constants, costs = np.zeros(row_count), np.zeros(self._column_count)
        constants[list(self._constants)] = list(self._constants.values())
        costs[list(cost)] = list(cost.values())
        if not all(np.isfinite(array).all() for array in (matrix.data, constants, costs)):
            return None

        cones = [clarabel.ZeroConeT(self._variable_count)]
        cones += map(clarabel.PSDTriangleConeT, self._block_sizes)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter, settings.max_threads = False, 60, 1
        settings.chordal_decomposition_enable = False
        zero_hessian = sparse.csc_matrix((row_count, row_count))
        solver = clarabel.DefaultSolver(zero_hessian, constants, matrix, costs, cones, settings)
        result = solver.solve()
        dual = np.array(result.z)
        if "Infeasible" in str(result.status) or not np.isfinite(dual).all():
            return None

        gram_matrices, start = [], self._variable_count
        for size in self._block_sizes:
            end = start + math.comb(size + 1, 2)
            gram_matrices.append(_unpack_symmetric(dual[start:end], size))
            start = end
        # The first block is the slack of the margin's upper bound.
        return SosSolution(dual[: self._variable_count], gram_matrices[1:])
