"""Evaluate expressions without compilation, and propagate the rounding error of constants."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Basic

from ....common.validation import Floats
from .supported_functions import SMOOTH_FUNCTIONS

_NUMERIC_FUNCTIONS: dict[type, Callable[..., float]] = {
    **{function: getattr(math, function.__name__) for function in SMOOTH_FUNCTIONS},
    sympy.Mul: lambda *factors: math.prod(factors),
    sympy.Pow: np.power,
    sympy.Abs: abs,
    sympy.Max: max,
    sympy.Min: min,
    sympy.UnevaluatedExpr: float,
}


class RoundedValue(NamedTuple):
    """A value and an approximate bound of its absolute rounding error."""

    value: float
    error_bound: float = 0.0


def infer_rounding_error(value: float) -> RoundedValue:
    """Infer the rounding error of a constant from its significant digits.

    Integers and values of up to two digits, such as 0.25, are exact. Others, such as 3.14, are
    accurate to their last digit, but to no more than six digits, as for a solver's root.
    """
    _, digits, exponent = Decimal(repr(float(value))).normalize().as_tuple()
    if len(digits) < 3 or float(value).is_integer():
        return RoundedValue(float(value), 1e-12 * abs(value))
    return RoundedValue(float(value), max(10.0 ** int(exponent), 1e-6 * abs(value)))


@np.errstate(all="ignore")
def _apply_function(function: type, values: Sequence[float]) -> float:
    if any(map(math.isnan, values)):
        return math.nan
    try:
        return float(_NUMERIC_FUNCTIONS.get(function, function)(*values))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


class RoundingEvaluator:
    """Evaluates expressions in ``symbols`` to a `RoundedValue`, which is NaN where undefined."""

    def __init__(self, symbols: Mapping[Basic, RoundedValue]) -> None:
        self._cache = dict(symbols)

    def __call__(self, node: Basic) -> RoundedValue:
        if node not in self._cache:
            self._cache[node] = self._evaluate_node(node)
        return self._cache[node]

    def _evaluate_condition(self, condition: Basic) -> bool:
        if condition.is_Relational:
            sides = [self(side).value for side in condition.args]
            return not any(map(math.isnan, sides)) and bool(
                condition.func(*map(sympy.Float, sides))
            )
        return bool(condition.func(*map(self._evaluate_condition, condition.args)))

    def _evaluate_node(self, node: Basic) -> RoundedValue:
        if node.is_Atom:
            value = float(node)
            return (
                infer_rounding_error(value)
                if node.is_Float
                else RoundedValue(value, 1e-12 * abs(value))
            )
        if isinstance(node, sympy.Piecewise):
            return self(
                next(
                    (
                        value
                        for value, condition in node.args
                        if self._evaluate_condition(condition)
                    ),
                    sympy.nan,
                )
            )
        values, error_bounds = map(list, zip(*map(self, node.args), strict=True))
        if node.is_Add:
            return RoundedValue(sum(values), sum(error_bounds))
        value, error_bound = _apply_function(node.func, values), 0.0
        for index, step in enumerate(error_bounds):
            perturbed = (
                _apply_function(
                    node.func, [*values[:index], values[index] + offset, *values[index + 1 :]]
                )
                for offset in (-step, step)
            )
            error_bound += max(
                (abs(other - value) for other in perturbed if math.isfinite(other)), default=0
            )
        return RoundedValue(value, error_bound)


def evaluate_at_corners(
    expressions: Sequence[Basic], parameters: Sequence[Basic], lowest: Floats, highest: Floats
) -> Iterator[tuple[list[float], str]]:
    """Yield the values of ``expressions`` at each corner of parameter boxes, and its description.

    ``lowest`` and ``highest`` have shape (box_count, len(parameters)). Parameters that the
    expressions do not use are ignored.
    """
    combined = sympy.Tuple(*expressions)
    indices = [index for index, parameter in enumerate(parameters) if combined.has(parameter)]
    symbols = [parameters[index] for index in indices]
    boxes = np.stack([lowest[:, indices], highest[:, indices]], axis=2)
    boxes = np.unique(boxes, axis=0) if indices else boxes[:1]
    corners = {corner for box in boxes.tolist() for corner in itertools.product(*map(set, box))}
    for corner in corners:
        point = dict(zip(symbols, corner, strict=True))
        evaluate = RoundingEvaluator({key: RoundedValue(value) for key, value in point.items()})
        description = ", ".join(f"{key} = {value:g}" for key, value in point.items())
        yield [evaluate(expression).value for expression in expressions], description
