"""Detect discrete-time and differential-algebraic models, and explain how to convert them."""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import sympy
from sympy import Basic, Expr
from sympy.core.function import AppliedUndef

DISCRETE_TIME_HINT = (
    "Discrete-time plants are not supported: give the dx/dt that the model was sampled from, or "
    "(x[k+1] - x[k]) / step, which is close to it if the step is short. For a digital controller "
    "give sample_time."
)
ALGEBRAIC_HINT = (
    "Algebraic states are not supported: solve the equation and substitute the solution, or "
    "differentiate it and start the state at a value that meets it."
)
# The keywords by which other libraries declare such models.
_HINTS_BY_KEYWORD = {
    **dict.fromkeys(("dt", "Ts", "timestep", "discrete", "discrete_time"), DISCRETE_TIME_HINT),
    **dict.fromkeys(("next_state", "update"), DISCRETE_TIME_HINT),
    **dict.fromkeys(("algebraic", "algebraic_states", "alg", "mass_matrix"), ALGEBRAIC_HINT),
}

Class = TypeVar("Class", bound=type)


def reject_unsupported_keywords(cls: Class) -> Class:
    """Decorate a class so that its constructor raises TypeError with a hint for those keywords."""
    decorated: Any = cls
    original_init = decorated.__init__

    @functools.wraps(original_init)
    def check_and_init(self: Any, *arguments: Any, **fields: Any) -> None:
        for name in sorted(fields.keys() & _HINTS_BY_KEYWORD.keys()):
            raise TypeError(f"{cls.__name__} has no field {name!r}. {_HINTS_BY_KEYWORD[name]}")
        original_init(self, *arguments, **fields)

    decorated.__init__ = check_and_init
    return cls


def reject_sequence_term(value: Any) -> None:
    """Raise ValueError for a discrete-time term: x[k], or x(k) with an integer k."""
    if isinstance(value, sympy.Indexed) and sympy.Tuple(*value.indices).free_symbols:
        raise ValueError(f"{value} is a term of a sequence. {DISCRETE_TIME_HINT}")
    if isinstance(value, AppliedUndef) and value.args and value.args[0].is_integer:
        raise ValueError(f"{value} is a function of an integer. {DISCRETE_TIME_HINT}")


def describe_invalid_equation(equation: Basic, state: Expr, states: Sequence[Expr]) -> str:
    """Return the error message for an ``equation`` that is not the rate of ``state``."""
    functions = {item.func for item in states if isinstance(item, AppliedUndef)}
    if any(item.func in functions and item not in states for item in equation.atoms(AppliedUndef)):
        hint = DISCRETE_TIME_HINT
    elif equation.lhs.is_Symbol and equation.lhs not in states:
        hint = (
            "Give its right-hand side alone if that is the rate. "
            f"{DISCRETE_TIME_HINT} {ALGEBRAIC_HINT}"
        )
    elif equation.has(sympy.Derivative):
        hint = "Solve it for that rate."
    else:
        hint = ALGEBRAIC_HINT
    return f"the equation {equation.lhs} = {equation.rhs} is not d{state}/dt = ... {hint}"
