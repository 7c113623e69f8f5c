"""Translate SymPy expressions to tape nodes. No symbol's name reaches the generated code."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

import sympy
from sympy import Basic, Expr

from ...model.symbolic.delays import when_due
from ...model.symbolic.supported_functions import SMOOTH_FUNCTIONS
from .tape import (
    CONSTANT,
    STATE_DEPENDENT,
    ExpressionTape,
    Node,
    build_maximum,
    build_minimum,
    collect_dependencies,
    differentiate_forward,
    is_nonnegative,
)

# A radicand that is negative only by this fraction of the states' scales counts as zero. It is
# well above the error of an integration step.
ROOT_TOLERANCE = 1e-5
MAX_HALF_POWERS = 32  # The largest |n| for which x^(n/2) is expanded into multiplications.


def _reduce_extremum(build_extremum: Callable[[Node, Node], Node], *operands: Node) -> Node:
    """Reduce `operands`, starting from the most variable one, whose NaN then propagates."""
    ordered = sorted(operands, key=lambda operand: -operand.variability)
    return functools.reduce(build_extremum, ordered)


def _make_operation(op: str) -> Callable[..., Node]:
    return lambda first, *others: first(op, *others)


FUNCTIONS: dict[type, Callable[..., Node]] = {
    **{function: _make_operation(function.__name__) for function in SMOOTH_FUNCTIONS},
    sympy.Abs: _make_operation("abs"),
    sympy.floor: _make_operation("floor"),
    sympy.ceiling: lambda x: -(-x)("floor"),
    sympy.Max: functools.partial(_reduce_extremum, build_maximum),
    sympy.Min: functools.partial(_reduce_extremum, build_minimum),
    when_due: lambda law, last_command, age: age("less", 1)("select", law, last_command),
}


class TapeTranslator:
    """Maps an expression to its node. Every discontinuity becomes a ``sign`` or a ``floor``.

    Args:
        tape: The tape that receives the nodes.
        symbols: The node of each free symbol.
        scales: The node of each state's typical magnitude, for `ROOT_TOLERANCE`.

    Attributes:
        nodes: The node of each symbol and of each expression translated so far.
        nonnegative_states: The states that are a radicand, such as a tank's level.
    """

    def __init__(
        self, tape: ExpressionTape, symbols: Mapping[Basic, Node], scales: Mapping[Node, Node]
    ) -> None:
        self.tape, self.nodes, self._scales = tape, dict(symbols), scales
        self.nonnegative_states: set[Node] = set()

    def __call__(self, expression: Basic) -> Node:
        if expression not in self.nodes:
            self.nodes[expression] = self._translate_expression(expression)
        return self.nodes[expression]

    def _translate_expression(self, expression: Basic) -> Node:
        if expression is sympy.true or expression is sympy.false:
            return self.tape.apply_operation("less", 0, float(bool(expression)))
        if expression.is_Atom:
            return self.tape.to_node(float(expression))
        if isinstance(expression, sympy.UnevaluatedExpr):
            return self(expression.args[0])
        if isinstance(expression, sympy.ITE):
            return self(expression.to_nnf())
        if isinstance(expression, sympy.Piecewise):
            return self._translate_piecewise(expression)
        if expression.is_Relational:
            return self._translate_relation(expression)
        if isinstance(expression, sympy.sign):
            return self._translate_sign(expression.args[0])
        if isinstance(expression, sympy.Heaviside):
            sign = self._translate_sign(expression.args[0])
            return sign("equal", 0)("select", self(expression.args[1]), 0.5 * sign + 0.5)
        if expression.is_Pow:
            return self._translate_power(self(expression.base), expression.exp)
        return self._translate_function(expression, list(map(self, expression.args)))

    def _translate_piecewise(self, piecewise: Basic) -> Node:
        """Return nested selections, which give NaN if no condition holds."""
        result = self.tape.to_node(math.nan)
        for value, condition in reversed(piecewise.args):
            if condition is sympy.true:
                result = self(value)
            else:
                result = self(condition)("select", self(value), result)
        return result

    def _translate_function(self, expression: Basic, operands: Sequence[Node]) -> Node:
        first = operands[0]
        if expression.is_Add or expression.is_Mul:
            # Constant operands come first, so that their subtotal is computed once a trajectory.
            ordered = sorted(operands, key=lambda operand: operand.variability != CONSTANT)
            return functools.reduce(operator.add if expression.is_Add else operator.mul, ordered)
        if isinstance(expression, sympy.And | sympy.Or):
            op = expression.func.__name__.lower()
            return functools.reduce(lambda a, b: a(op, b), operands)
        if isinstance(expression, sympy.Not):
            return first("not")
        if isinstance(expression, sympy.sinc):
            is_zero = first("abs")("less", 1e-100)
            return is_zero("select", 1, first("sin") * first("inverse"))
        return FUNCTIONS[expression.func](*operands)

    def _translate_sign(self, guard: Expr) -> Node:
        """Return sign(`guard`). Multiples of a guard share a node, and so one switching surface."""
        coefficient, guard = guard.as_coeff_Mul()
        if guard.could_extract_minus_sign():
            coefficient, guard = -coefficient, -guard
        return self(guard)("sign") * float(sympy.sign(coefficient))

    def _translate_relation(self, relation: Basic) -> Node:
        """Express a comparison through the sign of the difference of its sides."""
        sign = self._translate_sign(relation.lhs - relation.rhs)
        if relation.rel_op == "==":
            return sign("equal", 0)
        if relation.rel_op == "!=":
            return sign("equal", 0)("not")
        threshold = 0.5 if "=" in relation.rel_op else -0.5
        return (sign if "<" in relation.rel_op else -sign)("less", threshold)

    def _translate_power(self, base: Node, exponent: Expr) -> Node:
        """Return `base` ** `exponent`, by square-and-multiply for a multiple of 1/2.

        One call of ``pow`` takes longer than the entire right-hand side of a small plant.
        """
        if not (exponent.is_Number and float(2 * exponent).is_integer()):
            exponent_node, radicand = self(exponent), self._clamp_radicand(base)
            if exponent_node.variability == CONSTANT and not exponent.is_Number:
                is_integer = exponent_node("equal", exponent_node("floor"))
                radicand = is_integer("select", base, radicand)
            return radicand("pow", exponent_node)
        half_power_count = round(float(2 * exponent))
        if abs(half_power_count) > MAX_HALF_POWERS:
            return base("pow", self(exponent))
        if half_power_count % 2:
            factor, factor_count = self._clamp_radicand(base)("sqrt"), abs(half_power_count)
        else:
            factor, factor_count = base, abs(half_power_count) // 2
        if half_power_count < 0:
            factor = factor("inverse")
        result = self.tape.to_node(1)
        for bit in f"{factor_count:b}":
            result = result * result * factor if bit == "1" else result * result
        return result

    def _clamp_radicand(self, base: Node) -> Node:
        """Return `base`, or 0 where it is negative within `ROOT_TOLERANCE`.

        The level of an empty tank thus stays at zero, instead of becoming NaN by a step's error.
        """
        if base.variability != STATE_DEPENDENT or is_nonnegative(base):
            return base
        states = [
            node
            for node in collect_dependencies([base])
            if node.op == "input" and node.variability == STATE_DEPENDENT
        ]
        factors = base.args if base.op == "mul" else (base,)
        is_negated = any(factor.op == "number" and factor.label < 0 for factor in factors)
        varying_factors = [factor for factor in factors if factor.variability != CONSTANT]
        if not is_negated and varying_factors == states:
            self.nonnegative_states.update(states)
        state_tolerances = {
            state: ROOT_TOLERANCE * self._scales[state] for state in states if state in self._scales
        }
        (tolerance,) = differentiate_forward([base], state_tolerances, worst_case=True)
        return base("less", -tolerance)("select", base, build_maximum(base, 0))
