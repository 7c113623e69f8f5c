"""Check a sum-of-squares (SOS) proof in exact rational arithmetic, with the standard library alone.

``python checker.py FILE`` checks a saved certificate. A polynomial maps monomials to coefficients,
and a monomial is the sorted tuple of its variables' indices, with repeats. The first ``size``
variables y are those of V, the next ``free`` variables m complete the state, and the remaining
ones represent non-polynomial terms. A system has:

- ``lyapunov``, ``rate``: V, and the claim dV/dt < −rate·V wherever y ≠ 0;
- ``level``, ``radius``: the region V ≤ level, and a ball |y| ≤ radius that contains it, or None;
- ``cases``: each has the ``rates`` of y and m, ``facts`` that are ≥ 0 in that ball, and
  ``constraints`` that are claimed to be ≤ 0;
- ``escape``: c and k of a bound m·dm/dt ≤ c(1 + |m|² + V)(1 + V)^k, which rules out a finite
  escape time of m.

The file's ``proof`` holds such a ``system``, and ``squares``. In them a number is an integer, or a
fraction as a string, and a polynomial is ``{"terms": [[monomial, coefficient], ...]}``.
``squares`` has a list of terms for each obligation of `generate_obligations`, in that order. A
term represents ``weight`` · Σ (row · ``basis``)² · fact, summed over its ``rows``, where ``basis``
lists monomials. Its ``fact`` is a 1-based index into the obligation's facts, and 0 is the constant
1. `is_valid_decomposition` defines when the terms prove an obligation.
"""

import itertools
import json
import sys
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, Any]
ONE: Polynomial = {(): 1}
NO_FINITE_ESCAPE = "the states that V ignores stay finite"  # an obligation's name


def combine_linearly(terms: Iterable[tuple[Any, Polynomial]]) -> Polynomial:
    """Return Σ factor·polynomial over ``terms``, without zero coefficients."""
    total: Polynomial = {}
    for factor, polynomial in terms:
        if factor:
            for monomial, coefficient in polynomial.items():
                total[monomial] = total.get(monomial, 0) + factor * coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def multiply_polynomials(a: Polynomial, b: Polynomial) -> Polynomial:
    """Return a·b."""
    return combine_linearly((a[m], {tuple(sorted(m + n)): b[n] for n in b}) for m in a)


def _differentiate_polynomial(polynomial: Polynomial, variable: int) -> Polynomial:
    derivative = {}
    for monomial, coefficient in polynomial.items():
        if variable in monomial:
            index = monomial.index(variable)
            reduced = monomial[:index] + monomial[index + 1 :]
            derivative[reduced] = monomial.count(variable) * coefficient
    return derivative


def compute_lie_derivative(polynomial: Polynomial, rates: list[Polynomial]) -> Polynomial:
    """Return the time derivative of ``polynomial``, where that of variable i is ``rates[i]``."""
    return combine_linearly(
        (1, multiply_polynomials(_differentiate_polynomial(polynomial, variable), rate))
        for variable, rate in enumerate(rates)
    )


class ProofObligation(NamedTuple):
    """The claim that ``target`` ≥ 0 wherever all ``facts`` are ≥ 0.

    The inequality is strict unless the first ``strict_variable_count`` variables are all 0.
    """

    name: str
    target: Polynomial
    facts: list[Polynomial]
    strict_variable_count: int = 0


def generate_obligations(system: dict[str, Any]) -> Iterator[ProofObligation]:
    """Yield the polynomial inequalities that together prove the claim of ``system``."""
    size, lyapunov = system["size"], system["lyapunov"]
    level, radius = system["level"], system["radius"]
    if size < 1 or not system["cases"] or any(not m or m[0] < 0 or m[-1] >= size for m in lyapunov):
        raise ValueError("V must be a polynomial in y that vanishes at 0, and needs a case")
    if system["rate"] < 0 or any(bound is not None and bound <= 0 for bound in (level, radius)):
        raise ValueError("the level and the radius must be positive, and the rate at least 0")

    region = [] if level is None else [combine_linearly([(level, ONE), (-1, lyapunov)])]
    yield ProofObligation("V is positive", lyapunov, [], size)
    if radius is not None:
        ball: Polynomial = {(i, i): -1 for i in range(size)}
        ball[()] = radius**2
        yield ProofObligation("the region is bounded", ball, region)

    for case in system["cases"]:
        rates, facts = case["rates"], region + case["facts"]
        if len(rates) != size + system["free"]:
            raise ValueError("each state needs one rate")
        lyapunov_rate = compute_lie_derivative(lyapunov, rates[:size])
        decay = combine_linearly([(-1, lyapunov_rate), (-system["rate"], lyapunov)])
        yield ProofObligation("V decays", decay, facts, size)
        for constraint in case["constraints"]:
            slack = combine_linearly([(-1, constraint)])
            yield ProofObligation("the constraints hold", slack, facts)
        free_norm_squared: Polynomial = {(i, i): 1 for i in range(size, len(rates))}
        if free_norm_squared:
            factor, exponent = system["escape"]
            bound = ONE | free_norm_squared | lyapunov  # a sum, as they share no monomial
            if exponent:
                bound = multiply_polynomials(bound, ONE | lyapunov)
            growth = compute_lie_derivative(free_norm_squared, rates)
            slack = combine_linearly([(2 * factor, bound), (-1, growth)])
            yield ProofObligation(NO_FINITE_ESCAPE, slack, facts)


def expand_squares(basis: list[Monomial], rows: list[list[int]]) -> Polynomial:
    """Return Σ (row · basis)² over ``rows``."""
    columns = list(zip(*rows, strict=True))
    return combine_linearly(
        (sum(p * q for p, q in zip(left, right, strict=True)), {tuple(sorted(a + b)): 1})
        for (a, left), (b, right) in itertools.product(zip(basis, columns, strict=True), repeat=2)
    )


def expand_term(obligation: ProofObligation, term: dict[str, Any]) -> Polynomial:
    """Return the term's sum of squares times its fact, without its weight."""
    fact = [ONE, *obligation.facts][term["fact"]]
    return multiply_polynomials(fact, expand_squares(term["basis"], term["rows"]))


def compute_remainder(obligation: ProofObligation, terms: list[dict[str, Any]]) -> Polynomial:
    """Return the obligation's target minus the weighted sum of ``terms``."""
    subtrahends = ((-term["weight"], expand_term(obligation, term)) for term in terms)
    return combine_linearly([(1, obligation.target), *subtrahends])


def is_valid_decomposition(obligation: ProofObligation, terms: list[dict[str, Any]]) -> bool:
    """Return True if no weight is negative and the remainder is diagonally dominant.

    The remainder must be a quadratic form in the basis monomials of the terms with fact 0. For a
    strict obligation, each strict variable needs a pure power with a positive diagonal slack.
    """
    if any(term["weight"] < 0 for term in terms):
        return False
    remainder = compute_remainder(obligation, terms)
    basis = sorted({monomial for term in terms if term["fact"] == 0 for monomial in term["basis"]})
    slack = {a: remainder.pop(tuple(sorted(a + a)), 0) for a in basis}
    for a, b in itertools.combinations(basis, 2):
        if coefficient := remainder.pop(tuple(sorted(a + b)), 0):  # |ab| ≤ (a² + b²)/2
            slack[a] -= Fraction(abs(coefficient), 2)
            slack[b] -= Fraction(abs(coefficient), 2)
    is_dominant = not remainder and min(slack.values(), default=0) >= 0
    definite_variables = {a[0] for a in basis if len(set(a)) == 1 and slack[a] > 0}
    return is_dominant and definite_variables >= set(range(obligation.strict_variable_count))


def check_proof(system: dict[str, Any], decompositions: list[list[dict[str, Any]]]) -> None:
    """Raise ValueError unless ``decompositions`` prove the obligations of ``system``, in order."""
    for obligation, terms in itertools.zip_longest(generate_obligations(system), decompositions):
        if obligation is None or terms is None:
            raise ValueError("the proofs do not match the claim in number")
        if not is_valid_decomposition(obligation, terms):
            raise ValueError(f"the proof that {obligation.name} does not hold")


def decode_exact(item: Any, key: str = "") -> Any:
    """Decode the JSON value under ``key``: strings to fractions, ``terms`` to polynomials."""
    if isinstance(item, float):
        raise ValueError(f"{item} is a float, where an exact number is needed")
    if isinstance(item, dict) and "terms" in item:
        return combine_linearly(
            (decode_exact(coefficient), {tuple(sorted(monomial)): 1})
            for monomial, coefficient in item["terms"]
        )
    if isinstance(item, dict):
        return {name: decode_exact(value, name) for name, value in item.items()}
    if isinstance(item, list):
        return [tuple(sorted(entry)) if key == "basis" else decode_exact(entry) for entry in item]
    return Fraction(item) if isinstance(item, str) else item


if __name__ == "__main__":
    saved = json.loads(Path(sys.argv[1]).read_bytes())
    if saved["format"] != "qcodesign-certificate" or saved["format_version"] not in (1, 2):
        sys.exit("this checker reads qcodesign certificates of format version 1 or 2")
    if saved["proof"] is None:
        sys.exit("the file holds no sums of squares")
    check_proof(decode_exact(saved["proof"]["system"]), decode_exact(saved["proof"]["squares"]))
    print("The proof holds for the polynomial system in the file.")
