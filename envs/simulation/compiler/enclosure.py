"""Interval arithmetic on a tape, to show that a function of time does not switch in a time span.

A Boolean's interval is (certainly true, possibly true).
"""

import functools
import math
from collections.abc import Mapping, Sequence

from .tape import Node, build_maximum, build_minimum, collect_dependencies

Bounds = tuple[Node, Node]  # (lower, upper)


def _build_hull(*values: Node) -> Bounds:
    """Return the interval hull of `values`; it is unbounded if some, but not all, are NaN."""
    is_defined = [value("equal", value) for value in values]
    any_defined = functools.reduce(lambda a, b: a("or", b), is_defined)
    all_defined = functools.reduce(lambda a, b: a("and", b), is_defined)
    bounds = functools.reduce(build_minimum, values), functools.reduce(build_maximum, values)
    return _make_unbounded_if(any_defined("and", all_defined("not")), bounds)


def _make_unbounded_if(condition: Node, bounds: Bounds) -> Bounds:
    lower, upper = bounds
    return condition("select", -math.inf, lower), condition("select", math.inf, upper)


def _contains_zero(bounds: Bounds) -> Node:
    lower, upper = bounds
    return lower.tape.apply_operation("less", 0, lower * upper)("not")


def _enclose_abs(bounds: Bounds) -> Bounds:
    lower, upper = _build_hull(bounds[0]("abs"), bounds[1]("abs"))
    return _contains_zero(bounds)("select", 0, lower), upper


def _enclose_sinusoid(op: str, bounds: Bounds) -> Bounds:
    """Enclose sin or cos by its first-order Taylor form about the midpoint, clipped to [-1, 1]."""
    lower, upper = bounds
    midpoint, radius = 0.5 * (lower + upper), 0.5 * (upper - lower)
    abs_slope = midpoint("cos" if op == "sin" else "sin")("abs")
    deviation = radius * (abs_slope + 0.5 * radius)
    return build_maximum(midpoint(op) - deviation, -1), build_minimum(midpoint(op) + deviation, 1)


def _enclose_boolean(op: str, a: Bounds, b: Bounds) -> Bounds:
    """Enclose a comparison or a binary logical operation."""
    (a_lower, a_upper), (b_lower, b_upper) = a, b
    if op == "less":
        return a_upper("less", b_lower), a_lower("less", b_upper)
    if op == "equal":
        is_disjoint = a_upper("less", b_lower)("or", b_upper("less", a_lower))
        is_same_point = a_lower("equal", b_upper)("and", a_upper("equal", b_lower))
        return is_same_point, is_disjoint("not")
    return a_lower(op, b_lower), a_upper(op, b_upper)


def _enclose_select(condition: Bounds, if_true: Bounds, if_false: Bounds) -> Bounds:
    is_certain, is_possible = condition
    hull = _build_hull(*if_true, *if_false)
    lower, upper = (
        is_certain("select", if_true[end], is_possible("select", hull[end], if_false[end]))
        for end in (0, 1)
    )
    return lower, upper


def _enclose_node(node: Node, operand_bounds: Sequence[Bounds]) -> Bounds:
    op, a, b = node.op, operand_bounds[0], operand_bounds[-1]
    if op in ("less", "equal", "and", "or"):
        return _enclose_boolean(op, a, b)
    if op == "not":
        return a[1]("not"), a[0]("not")
    if op == "select":
        return _enclose_select(*operand_bounds)
    if op == "abs":
        return _enclose_abs(a)
    if op in ("sin", "cos"):
        return _enclose_sinusoid(op, a)
    if op == "cosh" or (op == "mul" and node.args[0] is node.args[1]):
        a = b = _enclose_abs(a)
    # The other operations are monotonic in each operand, except across a pole or a branch cut.
    if len(operand_bounds) == 2:
        bounds = _build_hull(*(x(op, y) for x in a for y in b))
    else:
        bounds = _build_hull(a[0](op), a[1](op))
    if op in ("inverse", "atan2", "pow", "tan"):
        may_be_singular = _contains_zero(_enclose_sinusoid("cos", a) if op == "tan" else a)
        return _make_unbounded_if(may_be_singular, bounds)
    return bounds


def compute_enclosures(
    outputs: Sequence[Node], input_bounds: Mapping[Node, Bounds]
) -> list[Bounds]:
    """Return the (lower, upper) nodes of each output. Inputs not in `input_bounds` are points."""
    bounds = dict(input_bounds)
    for node in collect_dependencies(outputs):
        if any(arg in bounds for arg in node.args):
            bounds[node] = _enclose_node(node, [bounds.get(arg, (arg, arg)) for arg in node.args])
    return [bounds.get(node, (node, node)) for node in outputs]
