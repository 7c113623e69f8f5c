"""Memoised rewriting of expressions, and their standard form in unrestricted real symbols."""

from collections.abc import Callable, Iterable, Mapping

import sympy
from sympy import Basic, Expr, Symbol
from sympy.core.function import AppliedUndef

from .calculus import time_derivative
from .delays import delayed
from .unsupported import DISCRETE_TIME_HINT

REAL_ASSUMPTIONS = Symbol("x", real=True).assumptions0.items()
# SymPy treats plain symbols as complex, and automatically turns |exp(x)| into exp(re(x)).
COMPLEX_PARTS: dict[type, Callable[..., Expr]] = {
    sympy.re: lambda x: x,
    sympy.conjugate: lambda x: x,
    sympy.im: lambda x: sympy.S.Zero,
}
SYNONYMS: dict[type, Callable[..., Expr]] = {
    sympy.Mod: lambda x, period: x - period * sympy.floor(x / period),
    sympy.frac: lambda x: x - sympy.floor(x),
    sympy.sec: lambda x: 1 / sympy.cos(x),
    sympy.csc: lambda x: 1 / sympy.sin(x),
    sympy.cot: lambda x: sympy.cos(x) / sympy.sin(x),
    sympy.sech: lambda x: 1 / sympy.cosh(x),
    sympy.csch: lambda x: 1 / sympy.sinh(x),
    sympy.coth: lambda x: 1 / sympy.tanh(x),
    sympy.asec: lambda x: sympy.acos(1 / x),
    sympy.acsc: lambda x: sympy.asin(1 / x),
    sympy.acot: lambda x: sympy.atan(1 / x),
}


def is_unrestricted(symbol: Basic) -> bool:
    """Return whether ``symbol`` is a symbol whose assumptions every real number satisfies."""
    return isinstance(symbol, Symbol) and symbol.assumptions0.items() <= REAL_ASSUMPTIONS


def rebuild_node(node: Basic, arguments: Iterable[Basic]) -> Basic:
    """Return ``node`` with new ``arguments``, without expanding ``Abs`` into complex parts."""
    arguments = tuple(arguments)
    result = node.func(*arguments)
    if isinstance(node, sympy.Abs) and result.has(*COMPLEX_PARTS, sympy.arg):
        return sympy.Abs(*arguments, evaluate=False)
    return result


class Rewriter:
    """Applies ``substitutions`` to subexpressions and ``rules`` to functions, once per node."""

    def __init__(
        self, substitutions: Mapping[Basic, Basic], rules: Mapping[type, Callable[..., Expr]]
    ) -> None:
        self._cache, self._rules = dict(substitutions), rules

    def __call__(self, node: Basic) -> Basic:
        if node not in self._cache:
            self._cache[node] = self._rewrite_node(node)
        return self._cache[node]

    def _rewrite_node(self, node: Basic) -> Basic:
        arguments = tuple(map(self, node.args))
        if node.func in self._rules:
            return self._rules[node.func](*arguments)
        return node if arguments == node.args else rebuild_node(node, arguments)


class StandardForm(Rewriter):
    """Replaces each declared quantity by an unrestricted symbol, and expands `SYNONYMS`.

    Everything is built and derived from this form. With ``positive=True`` on x and k, SymPy would
    reduce Min(−kx, 0.2) to −kx, which would drop an input limit.
    """

    def __init__(self, declared: Iterable[Expr], time: Symbol | None) -> None:
        symbols = {item: item if is_unrestricted(item) else Symbol(str(item)) for item in declared}
        super().__init__(symbols, COMPLEX_PARTS | SYNONYMS)
        self._time = time
        self._functions = {item.func: item for item in symbols if isinstance(item, AppliedUndef)}

    def _rewrite_node(self, node: Basic) -> Basic:
        if node.func in self._functions:
            lag = sympy.expand(self._time - node.args[0])
            if len(node.args) != 1 or (lag.is_number and lag < 0):
                raise ValueError(f"{node} is evaluated at a future time. {DISCRETE_TIME_HINT}")
            return delayed(self(self._functions[node.func]), self(lag))
        if not isinstance(node, sympy.Derivative):
            return super()._rewrite_node(node)
        if set(node.variables) != {self._time}:
            raise ValueError(
                f"{node} cannot be compiled: it is not a time derivative; call .doit()"
            )
        result = self(node.expr)
        for _ in node.variables:
            result = time_derivative(result)
        return result
