"""Compile SymPy expressions to a tape of interval operations, with common subexpressions shared."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Basic, Expr, Symbol

from ..exact.loop import UnsupportedError
from ..exact.numbers import DeferredExponent
from . import intervals
from .intervals import Interval

_VARIADIC_OPERATIONS = {
    sympy.Add: intervals.enclose_sum,
    sympy.Max: intervals.enclose_maximum,
    sympy.Min: intervals.enclose_minimum,
    sympy.Or: intervals.enclose_maximum,
    sympy.And: intervals.enclose_minimum,
}


class Enclosure(NamedTuple):
    """The interval evaluation of an expression, with one entry for each box.

    Attributes:
        bounds: Bounds on all its values; meaningless where it may be undefined.
        undefined: True where it may have a pole or no real value.
        discontinuity_mask: Bit i is set where it may be discontinuous in variable i. Variables
            from index 62 on share bit 62.
    """

    bounds: Interval
    undefined: Any = False
    discontinuity_mask: Any = 0


def _enclose_constant(number: Basic) -> Interval:
    """Enclose a number or a truth value; NaN if it is not real and finite."""
    if number is sympy.true or number is sympy.false:
        number = sympy.Integer(bool(number))
    if isinstance(number, DeferredExponent):
        number = number.value
    if not (number.is_real and math.isfinite(nearest := np.float64(float(number)))):
        return Interval(np.float64("nan"), np.float64("nan"))
    if number.is_Rational and sympy.Rational(float(nearest)) == number:
        return Interval(nearest, nearest)
    return intervals.round_outward(nearest, nearest)


def _apply_operation(
    operation: Callable[..., Interval], operands: Sequence[Enclosure], dependency_mask: int
) -> Enclosure:
    """Apply ``operation``, and propagate the operands' undefined and discontinuity flags."""
    bounds = operation(*(operand.bounds for operand in operands))
    if operation is intervals.enclose_conditional:
        # The flags of a branch that is never taken do not propagate.
        condition, *branches = operands
        may_be_taken = (~(condition.bounds.high < 1), ~(condition.bounds.low > 0))
        operands = [condition] + [
            Enclosure(bounds, branch.undefined & mask, branch.discontinuity_mask * mask)
            for branch, mask in zip(branches, may_be_taken, strict=True)
        ]
    undefined = ~(bounds.low <= bounds.high)
    is_step = operation in intervals.STEP_FUNCTIONS.values()
    discontinuity_mask = (bounds.low != bounds.high) * dependency_mask if is_step else 0
    for operand in operands:
        undefined = undefined | operand.undefined
        discontinuity_mask = discontinuity_mask | operand.discontinuity_mask
    return Enclosure(bounds, undefined, discontinuity_mask)


def _vanishes_with(argument: Expr, factor: Expr) -> bool:
    """Return True if ``factor`` is a positive power of ±``argument`` or of its absolute value."""
    base, exponent = factor.as_base_exp()
    inner = base.args[0] if isinstance(base, sympy.Abs) else base
    return bool(inner in (argument, -argument) and exponent.is_positive)


class IntervalTape:
    """The natural interval extension of ``outputs`` as functions of ``variables``.

    Each variable and each operation has a slot, which holds its enclosure during an evaluation.
    """

    def __init__(self, variables: Sequence[Symbol], outputs: Sequence[Expr]) -> None:
        # For each slot, a bit for each variable on which it depends.
        self._dependency_masks = [1 << min(index, 62) for index in range(len(variables))]
        self._slots: dict[Basic, int] = {symbol: slot for slot, symbol in enumerate(variables)}
        self._steps: list[tuple[Callable[..., Interval], tuple[int, ...]]] = []
        self._output_slots = [self._get_slot(output) for output in outputs]

    def __len__(self) -> int:
        return len(self._dependency_masks)

    def __call__(self, boxes: Interval) -> list[Enclosure]:
        """Enclose each output over ``boxes``, of shape (box_count, variable_count)."""
        lows, highs = (np.ascontiguousarray(bound.T) for bound in boxes)
        values = [Enclosure(Interval(low, high)) for low, high in zip(lows, highs, strict=True)]
        with np.errstate(all="ignore"):
            for operation, slots in self._steps:
                operands = [values[slot] for slot in slots]
                dependency_mask = self._dependency_masks[len(values)]
                values.append(_apply_operation(operation, operands, dependency_mask))
        all_false = np.zeros(len(boxes.low), bool)  # Broadcasts the flags of a constant output.
        results = []
        for slot in self._output_slots:
            (low, high), undefined, discontinuity_mask = values[slot]
            undefined = undefined | all_false
            bounds = Interval(np.where(undefined, -np.inf, low), np.where(undefined, np.inf, high))
            results.append(Enclosure(bounds, undefined, discontinuity_mask | all_false))
        return results

    def _append_step(self, operation: Callable[..., Interval], *slots: int) -> int:
        """Append ``operation`` on the operands in ``slots``, and return the result's slot."""
        self._steps.append((operation, slots))
        operand_masks = (self._dependency_masks[slot] for slot in slots)
        self._dependency_masks.append(functools.reduce(int.__or__, operand_masks, 0))
        return len(self._dependency_masks) - 1

    def _get_slot(self, node: Basic) -> int:
        """Return the slot of ``node``, compiling it on first use."""
        if node not in self._slots:
            self._slots[node] = self._compile_node(node)
        return self._slots[node]

    def _append_reduction(self, operation: Callable[..., Interval], slots: Sequence[int]) -> int:
        return functools.reduce(functools.partial(self._append_step, operation), slots)

    def _compile_node(self, node: Basic) -> int:
        name = node.func.__name__
        if node.is_Atom:
            bounds = _enclose_constant(node)
            return self._append_step(lambda: bounds)
        if node.is_Mul:
            return self._compile_product(node)
        if node.is_Pow and node.exp.is_Integer:
            return self._compile_integer_power(node.base, int(node.exp))
        if node.is_Relational:
            return self._compile_comparison(node)
        if isinstance(node, sympy.Piecewise):
            branches = [(self._get_slot(condition), value) for value, condition in node.args]
            return self._compile_branches(branches)
        if isinstance(node, sympy.Heaviside):
            argument = self._get_slot(node.args[0])
            is_positive = self._append_step(intervals.STEP_FUNCTIONS["positive"], argument)
            is_nonnegative = self._append_step(intervals.STEP_FUNCTIONS["nonnegative"], argument)
            branches = [(is_positive, sympy.S.One), (is_nonnegative, node.args[1])]
            return self._compile_branches(branches, sympy.S.Zero)
        slots = [self._get_slot(argument) for argument in node.args]
        if isinstance(node, sympy.ITE):
            return self._append_step(intervals.enclose_conditional, *slots)
        if isinstance(node, sympy.Not):
            return self._compile_branches([(slots[0], sympy.false)], sympy.true)
        if node.func in _VARIADIC_OPERATIONS:
            return self._append_reduction(_VARIADIC_OPERATIONS[node.func], slots)
        operation = intervals.CONTINUOUS_FUNCTIONS.get(name) or intervals.STEP_FUNCTIONS.get(name)
        if operation is None:
            raise UnsupportedError(f"the function {name} has no interval extension")
        return self._append_step(operation, *slots)

    def _compile_integer_power(self, base: Expr, exponent: int) -> int:
        slot = self._get_slot(base)
        if abs(exponent) != 1:
            power = functools.partial(intervals.enclose_integer_power, exponent=abs(exponent))
            slot = self._append_step(power, slot)
        return self._append_step(intervals.enclose_reciprocal, slot) if exponent < 0 else slot

    def _compile_product(self, node: Expr) -> int:
        if node.args[0] == -1:
            negated = self._get_slot(sympy.Mul(*node.args[1:]))
            return self._append_step(intervals.enclose_negation, negated)
        slots = []
        for factor in node.args:
            if isinstance(factor, sympy.sign) and any(
                _vanishes_with(factor.args[0], other) for other in node.args
            ):
                # sign(g)·|g|^p is continuous. The lambda is not in STEP_FUNCTIONS, so this sign
                # sets no discontinuity flag.
                argument = self._get_slot(factor.args[0])
                slots.append(self._append_step(lambda a: intervals.enclose_sign(a), argument))
            else:
                slots.append(self._get_slot(factor))
        return self._append_reduction(intervals.enclose_product, slots)

    def _compile_comparison(self, node: Basic) -> int:
        """Compile a relation as residual > 0 or residual ≥ 0."""
        left, right = self._get_slot(node.lhs), self._get_slot(node.rhs)
        residual = self._append_step(intervals.enclose_difference, left, right)
        if node.rel_op in ("==", "!="):
            residual = self._append_step(intervals.enclose_abs, residual)
        if node.rel_op in ("<", "<=", "=="):
            residual = self._append_step(intervals.enclose_negation, residual)
        step_name = "positive" if node.rel_op in ("<", ">", "!=") else "nonnegative"
        return self._append_step(intervals.STEP_FUNCTIONS[step_name], residual)

    def _compile_branches(
        self, branches: Sequence[tuple[int, Basic]], default: Basic = sympy.nan
    ) -> int:
        """Compile an if-elif-else chain from pairs of a condition's slot and a value."""
        result = self._get_slot(default)
        for condition, value in reversed(branches):
            value_slot = self._get_slot(value)
            result = self._append_step(intervals.enclose_conditional, condition, value_slot, result)
        return result
