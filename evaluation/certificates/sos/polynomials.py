"""Polynomial and exact matrix operations that the prover needs, but the checker does not."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from ....common.validation import Floats
from .checker import ONE, Monomial, Polynomial, combine_linearly, multiply_polynomials


def to_fraction(number: Any) -> Fraction:
    """Convert a SymPy rational to a `Fraction`."""
    return Fraction(int(number.numerator), int(number.denominator))


def get_degree(polynomial: Polynomial) -> int:
    """Return the total degree; 0 for the zero polynomial."""
    return max(map(len, polynomial), default=0)


def get_max_coefficient(polynomial: Polynomial) -> float:
    """Return the largest absolute coefficient; 1 for the zero polynomial."""
    return max((abs(float(coefficient)) for coefficient in polynomial.values()), default=1.0)


def to_float_polynomial(polynomial: Polynomial, divisor: float = 1.0) -> Polynomial:
    """Return ``polynomial / divisor`` with floating-point coefficients."""
    return {monomial: float(coefficient) / divisor for monomial, coefficient in polynomial.items()}


def list_monomials(variables: Iterable[int], min_degree: int, max_degree: int) -> list[Monomial]:
    """Return the monomials from ``min_degree`` to ``max_degree``, in graded lexicographic order."""
    variables = sorted(variables)
    return [
        monomial
        for degree in range(min_degree, max_degree + 1)
        for monomial in itertools.combinations_with_replacement(variables, degree)
    ]


def to_linear_forms(matrix: Any) -> list[Polynomial]:
    """Return the linear form row·x of each row of ``matrix``."""
    return [{(i,): entry for i, entry in enumerate(row) if entry} for row in matrix]


def compose_polynomial(polynomial: Polynomial, forms: Sequence[Polynomial]) -> Polynomial:
    """Substitute ``forms[i]`` for variable i in ``polynomial``."""

    @functools.cache
    def expand_monomial(monomial: Monomial) -> Polynomial:
        if not monomial:
            return ONE
        return multiply_polynomials(forms[monomial[-1]], expand_monomial(monomial[:-1]))

    return combine_linearly(
        (coefficient, expand_monomial(monomial)) for monomial, coefficient in polynomial.items()
    )


def evaluate_polynomial(polynomial: Polynomial, points: Floats) -> Floats:
    """Evaluate ``polynomial`` at ``points``, of shape (point_count, variable_count)."""
    terms = (
        float(coefficient) * points[:, list(monomial)].prod(axis=1)
        for monomial, coefficient in polynomial.items()
    )
    return sum(terms, np.zeros(len(points)))


def get_quadratic_part(polynomial: Polynomial, size: int) -> Floats:
    """Return the symmetric Q, shape (size, size), for which x'Qx is the part of degree 2."""
    indices = range(size)
    upper = np.array([[float(polynomial.get((i, j), 0)) for j in indices] for i in indices])
    return (upper + upper.T) / 2


def to_expression(polynomial: Polynomial, variables: Sequence[sympy.Expr]) -> sympy.Expr:
    """Convert ``polynomial`` to an exact SymPy expression in ``variables``."""
    terms = (
        sympy.Mul(sympy.Rational(coefficient), *(variables[i] for i in monomial))
        for monomial, coefficient in polynomial.items()
    )
    return sympy.Add(*terms)


def to_exact_matrix(rows: Any, column_count: int) -> DomainMatrix:
    """Convert rows of fractions to a rational matrix, for exact linear algebra."""
    entries = [[QQ(value.numerator, value.denominator) for value in row] for row in rows]
    return DomainMatrix(entries, (len(entries), column_count), QQ)


def to_fraction_array(matrix: DomainMatrix) -> Any:
    """Convert a rational matrix to an object array of fractions."""
    entries = [to_fraction(value) for row in matrix.to_list() for value in row]
    return np.array(entries, object).reshape(matrix.shape)
