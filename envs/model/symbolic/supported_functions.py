"""The functions and operators that a plant's expressions may use."""

from collections.abc import Iterable

import sympy
from sympy import Basic

SMOOTH_FUNCTIONS = (
    *(sympy.sin, sympy.cos, sympy.tan, sympy.asin, sympy.acos, sympy.atan, sympy.atan2),
    *(sympy.sinh, sympy.cosh, sympy.tanh, sympy.asinh, sympy.acosh, sympy.atanh),
    *(sympy.exp, sympy.log, sympy.erf, sympy.erfc),
)
FUNCTIONS = (
    *SMOOTH_FUNCTIONS,
    *(sympy.sinc, sympy.Abs, sympy.sign, sympy.floor, sympy.ceiling, sympy.Max, sympy.Min),
)
_OPERATORS = (
    *(sympy.Add, sympy.Mul, sympy.Pow, sympy.UnevaluatedExpr),
    *(sympy.Piecewise, sympy.functions.elementary.piecewise.ExprCondPair, sympy.Heaviside),
    *(sympy.And, sympy.Or, sympy.Not, sympy.ITE),
    *(sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge, sympy.Eq, sympy.Ne),
)


def check_supported_functions(expressions: Iterable[Basic]) -> None:
    """Raise ValueError if ``expressions`` use an unsupported function or a non-real constant."""
    stack, seen = list(expressions), {sympy.true, sympy.false}
    while stack:
        if (node := stack.pop()) in seen or node.is_Symbol:
            continue
        seen.add(node)
        if node.is_Atom and not (node.is_number and node.is_real):
            raise ValueError(f"the value {node} cannot be compiled: it is not a real number")
        if not node.is_Atom and node.func not in (*FUNCTIONS, *_OPERATORS):
            supported = ", ".join(function.__name__ for function in FUNCTIONS)
            raise ValueError(
                f"the function {node.func.__name__} in {node} cannot be compiled; use arithmetic, "
                f"Mod, Piecewise, Heaviside or one of {supported}"
            )
        stack += node.args
