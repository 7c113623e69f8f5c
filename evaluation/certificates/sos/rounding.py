"""Find an SOS decomposition numerically, and round it to an exact one that the checker accepts."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ....common.validation import Floats
from ..exact.loop import ProofBudget
from .checker import ProofObligation, compute_remainder, expand_term, is_valid_decomposition
from .polynomials import (
    get_max_coefficient,
    to_exact_matrix,
    to_float_polynomial,
    to_fraction_array,
)
from .program import MARGIN_INDEX, SosProgram

SosTerms = list[dict[str, Any]]  # in the checker's format
INTEGER_SCALE = 2**40


class SosDecomposition(NamedTuple):
    """Checked terms, and their margin relative to the target's largest coefficient."""

    terms: SosTerms
    margin: float


def _factor_gram_matrix(gram: Floats) -> list[list[int]]:
    """Return the rows of an integer matrix R with R'R ≈ INTEGER_SCALE² · ``gram``."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    factor = INTEGER_SCALE * eigenvectors * np.sqrt(eigenvalues.clip(0))
    return [list(map(int, row)) for row in factor.T]


def _correct_weights(obligation: ProofObligation, terms: SosTerms) -> None:
    """Adjust the weights of the multiplier terms in place, by an exact linear solve.

    The correction cancels the remainder's monomials that the terms with fact 0 cannot absorb.
    """
    basis = [monomial for term in terms if term["fact"] == 0 for monomial in term["basis"]]
    absorbable = {tuple(sorted(a + b)) for a in basis for b in basis}
    remainder = compute_remainder(obligation, terms)
    if not (unmatched := sorted(remainder.keys() - absorbable)):
        return
    multiplier_terms = [term for term in terms if term["fact"]]
    columns = [*(expand_term(obligation, term) for term in multiplier_terms), remainder]
    augmented = [[column.get(monomial, 0) for column in columns] for monomial in unmatched]
    reduced, pivots = to_exact_matrix(augmented, len(columns)).rref()
    for pivot, row in zip(pivots, to_fraction_array(reduced), strict=False):
        if pivot < len(multiplier_terms):
            multiplier_terms[pivot]["weight"] += row[-1]


def find_decomposition(
    obligation: ProofObligation, state_count: int, half_degree: int, budget: ProofBudget
) -> SosDecomposition | None:
    """Return a decomposition that the checker accepts, or None.

    The monomial bases have a degree of at least ``half_degree``.
    """
    # The program is normalized so that each polynomial's largest coefficient is 1.
    target_scale = get_max_coefficient(obligation.target)
    fact_scales = [1.0, *map(get_max_coefficient, obligation.facts)]
    target = to_float_polynomial(obligation.target, target_scale)
    facts = list(map(to_float_polynomial, obligation.facts, fact_scales[1:]))
    program = SosProgram(1, budget)
    blocks = program.add_sos_constraint(target, {}, facts, state_count, half_degree=half_degree)
    solution = program.minimize_cost({MARGIN_INDEX: -1.0})
    if solution is None or (margin := float(solution.variables[MARGIN_INDEX])) <= 0:
        return None

    # The margin stays in the remainder, where it dominates the solver and rounding errors.
    terms = [
        {
            "fact": block.fact_index,
            "weight": Fraction(target_scale / fact_scales[block.fact_index]) / INTEGER_SCALE**2,
            "basis": block.basis,
            "rows": _factor_gram_matrix(gram),
        }
        for block, gram in zip(blocks, solution.gram_matrices, strict=True)
    ]
    if not is_valid_decomposition(obligation, terms):
        _correct_weights(obligation, terms)
        if not is_valid_decomposition(obligation, terms):
            return None
    return SosDecomposition(terms, margin)
