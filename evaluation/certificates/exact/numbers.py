"""Substitute numbers into expressions without rounding: each float is the rational it equals."""

import functools
from collections.abc import Mapping
from typing import Any

import sympy
from sympy import Basic, Expr

from ....envs import Plant
from ....envs.model.building.closed_loop import close_loop
from ....envs.model.building.loop import ClosedLoop
from ....envs.model.building.validation import build_standard_form
from ....envs.model.symbolic.rewriting import rebuild_node

MAX_EXPLICIT_ROOT = 8
MAX_EXPLICIT_POWER = 256
PRECISION_DIGITS = 60


class DeferredExponent(sympy.Dummy):
    """A symbol for an exponent such as the float 0.7, of which SymPy would take a 2⁵²th root."""

    value: Expr


@functools.lru_cache(maxsize=256)
def _defer_exponent(value: Expr) -> DeferredExponent:
    symbol = DeferredExponent("exponent", positive=bool(value > 0), real=True)
    symbol.value = value
    return symbol


def build_power(base: Expr, exponent: Expr) -> Expr:
    """Return ``base ** exponent``, with a `DeferredExponent` where evaluation would be too slow."""
    if exponent.is_Rational and (
        exponent.q > MAX_EXPLICIT_ROOT or (base.is_number and abs(exponent) > MAX_EXPLICIT_POWER)
    ):
        exponent = _defer_exponent(exponent)
    return base**exponent


class ExactSubstitution:
    """Replaces symbols by ``values`` and floats by rationals, visiting each subexpression once."""

    def __init__(self, values: Mapping[Basic, float | Expr]) -> None:
        self._cache = {
            symbol: value if isinstance(value, Expr) else sympy.Rational(float(value))
            for symbol, value in values.items()
        }

    def __call__(self, node: Basic) -> Basic:
        if node not in self._cache:
            self._cache[node] = self._substitute_node(node)
        return self._cache[node]

    def _substitute_node(self, node: Basic) -> Basic:
        if node.is_Atom:
            return sympy.Rational(node) if node.is_Float else node
        arguments = [self(argument) for argument in node.args]
        if isinstance(node, sympy.UnevaluatedExpr):
            return arguments[0]
        if node.is_Pow:
            return build_power(*arguments)
        if isinstance(node, sympy.Max | sympy.Min) and any(item.free_symbols for item in arguments):
            # Comparing symbolic arguments is slow, and simplifies nothing.
            return node.func(*arguments, evaluate=False)
        try:
            return rebuild_node(node, arguments)
        except (TypeError, ValueError):  # SymPy cannot compare values that are not real.
            return sympy.nan


@functools.lru_cache(maxsize=8)
def build_unrounded_loops(plant: Plant) -> list[tuple[ClosedLoop, dict[sympy.Symbol, float]]]:
    """Close the loop in two ways that round less, each with the values of its new symbols.

    Closing the loop rounds the product 0.7·r, which then does not cancel 0.7·x at x = r. The first
    variant keeps constants such as set points symbolic. The second makes every float a rational.
    """
    standardize, make_exact = build_standard_form(plant), ExactSubstitution({})
    parameters = set(plant.closed_loop.parameters)
    placeholders: dict[Basic, sympy.Symbol] = {}

    def defer_constants(expression: Any) -> Basic:
        expression = standardize(expression)
        if not expression.free_symbols <= parameters:
            return expression
        for number in expression.atoms(sympy.Float):
            placeholders.setdefault(number, sympy.Dummy("constant"))
        return expression.xreplace(placeholders)

    # `close_loop` only calls its StandardForm, so a function can take its place.
    rewriters: list[Any] = [defer_constants, lambda expression: make_exact(standardize(expression))]
    deferred_loop, rational_loop = (close_loop(plant, rewrite) for rewrite in rewriters)
    values = {symbol: float(number) for number, symbol in placeholders.items()}
    return [(deferred_loop, values), (rational_loop, {})]


def evaluate_precisely(expression: Expr) -> Expr:
    """Evaluate a constant: exactly if rational, else to 60 digits, or to NaN if it is not real."""
    if expression.is_Rational:
        return expression
    exponents = {
        symbol: symbol.value.evalf(PRECISION_DIGITS)
        for symbol in expression.atoms(DeferredExponent)
    }
    value = expression.xreplace(exponents).evalf(PRECISION_DIGITS)
    return value if value.is_Rational or value.is_Float else sympy.nan
