"""Symbolic time derivatives along a plant's trajectories."""

from collections.abc import Iterable, Mapping

import sympy
from sympy import Basic, Expr, Symbol


class time_derivative(sympy.Function):
    """d/dt of an expression along the plant's dynamics and references, which `Plant` derives."""

    nargs = 1


def collect_subexpressions(expressions: Iterable[Basic]) -> set[Basic]:
    """Return all nodes of ``expressions``. Unlike SymPy's traversals, it visits each only once."""
    stack, seen = list(expressions), set()
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            stack += node.args
    return seen


class Differentiator:
    """Forward-mode d/dt, given the rate of each time-varying symbol.

    ``sympy.diff`` treats symbols as complex, which breaks ``Abs`` and ``sign``, and it revisits
    shared subexpressions once for every state.
    """

    def __init__(self, rates: Mapping[Symbol, Expr]) -> None:
        self._cache: dict[Expr, Expr] = dict(rates)

    def __call__(self, expression: Expr) -> Expr:
        if expression not in self._cache:
            self._cache[expression] = self._differentiate_node(expression)
        return self._cache[expression]

    def _differentiate_node(self, node: Expr) -> Expr:
        if node.is_Atom or isinstance(
            node, sympy.sign | sympy.Heaviside | sympy.floor | sympy.ceiling
        ):
            return sympy.S.Zero
        if isinstance(node, sympy.Piecewise):
            return sympy.Piecewise(*((self(value), condition) for value, condition in node.args))
        rates = [self(argument) for argument in node.args]
        if all(rate == 0 for rate in rates):
            return sympy.S.Zero
        if isinstance(node, sympy.UnevaluatedExpr):
            return sympy.UnevaluatedExpr(rates[0])
        if isinstance(node, sympy.Max | sympy.Min):
            first, others = node.args[0], node.func(*node.args[1:], evaluate=False)
            is_first_selected = first >= others if isinstance(node, sympy.Max) else first <= others
            return sympy.Piecewise((rates[0], is_first_selected), (self(others), True))
        return sympy.Add(
            *(_compute_partial(node, index) * rate for index, rate in enumerate(rates) if rate != 0)
        )


def _compute_partial(node: Expr, index: int) -> Expr:
    """Return the partial derivative of ``node`` with respect to ``node.args[index]``."""
    if node.is_Add:
        return sympy.S.One
    if node.is_Mul:
        return sympy.Mul(*node.args[:index], *node.args[index + 1 :])
    if node.is_Pow:
        base, power = node.args
        return power * base ** (power - 1) if index == 0 else node * sympy.log(base)
    if isinstance(node, sympy.Abs):
        return sympy.sign(node.args[0])
    if isinstance(node, sympy.sinc):
        (x,) = node.args
        # Below this threshold, -x/3 is accurate to 1e-300, while the quotient can overflow.
        is_tiny = sympy.Abs(x, evaluate=False) < sympy.Rational(1, 10**100)
        return sympy.Piecewise((-x / 3, is_tiny), ((sympy.cos(x) - node) / x, True))
    return node.fdiff(index + 1)
