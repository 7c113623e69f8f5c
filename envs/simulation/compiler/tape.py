"""A straight-line program with common subexpression elimination, and its differentiation."""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

# The variability of a node, in increasing order: constant along a trajectory, a function of time
# only, or a function of the state.
CONSTANT, TIME_VARYING, STATE_DEPENDENT = range(3)
BOOLEAN_OPERATIONS = ("less", "equal", "and", "or", "not")
DISCONTINUOUS_OPERATIONS = ("sign", "floor")
RESTRICTED_DOMAIN_OPERATIONS = ("log", "pow", "asin", "acos", "acosh", "atanh")
# The operations that are not NumPy functions of the same name.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "inverse": np.reciprocal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "erf": math.erf,
    "erfc": math.erfc,
}

Term: TypeAlias = "Node | float"


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation on a tape. ``node(op, *others)`` applies `op` to the node and `others`.

    Attributes:
        tape: The tape that created it.
        index: Its position on the tape, which is greater than that of each operand.
        op: The operation's name, or ``"number"`` or ``"input"`` for a leaf.
        args: The operands.
        label: The value of a number, the (array name, index) of an input, else None.
        variability: `CONSTANT`, `TIME_VARYING` or `STATE_DEPENDENT`.
    """

    tape: "ExpressionTape"
    index: int
    op: str
    args: tuple["Node", ...]
    label: Any
    variability: int

    def __call__(self, op: str, *others: Term) -> "Node":
        return self.tape.apply_operation(op, self, *others)

    def __add__(self, other: Term) -> "Node":
        return self("add", other)

    def __sub__(self, other: Term) -> "Node":
        return self("sub", other)

    def __mul__(self, other: Term) -> "Node":
        return self("mul", other)

    def __neg__(self) -> "Node":
        return self("neg")

    def __rsub__(self, other: float) -> "Node":
        return self.tape.apply_operation("sub", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def is_number(self, value: float) -> bool:
        """Return True if the node is the literal `value`."""
        return self.op == "number" and self.label == value


class ExpressionTape:
    """Creates nodes in topological order. Identical operations share one node (hash consing)."""

    def __init__(self) -> None:
        self.nodes: dict[Any, Node] = {}

    def _intern_node(self, op: str, args: tuple[Node, ...], label: Any, variability: int) -> Node:
        key = (op, args, repr(label))
        if key not in self.nodes:
            self.nodes[key] = Node(self, len(self.nodes), op, args, label, variability)
        return self.nodes[key]

    def to_node(self, value: Term) -> Node:
        """Return the literal node of a number, or `value` itself if it is a node."""
        if isinstance(value, Node):
            return value
        return self._intern_node("number", (), float(value), CONSTANT)

    def create_inputs(self, array: str, count: int, variability: int) -> list[Node]:
        """Return the nodes that read the first `count` elements of the array named `array`."""
        return [
            self._intern_node("input", (), (array, index), variability) for index in range(count)
        ]

    def apply_operation(self, op: str, *operands: Term) -> Node:
        """Return the node of ``op(*operands)``, simplifying identities such as x + 0 and 0 * x."""
        args = tuple(map(self.to_node, operands))
        if op in ("add", "mul"):
            identity = 1 if op == "mul" else 0
            for operand, other in (args, args[::-1]):
                if operand.is_number(identity):
                    return other
                if op == "mul" and operand.is_number(0):
                    return operand
        if op == "sub" and args[1].is_number(0):
            return args[0]
        if op in ("neg", "abs") and args[0].is_number(0):
            return args[0]
        if op == "select" and args[1] is args[2]:
            return args[1]
        return self._intern_node(op, args, None, max(arg.variability for arg in args))


def collect_dependencies(outputs: Iterable[Node], leaves: Container[Node] = ()) -> list[Node]:
    """Return `outputs` and their transitive operands in tape order, stopping at `leaves`."""
    stack, visited = list(outputs), set()
    while stack:
        if (node := stack.pop()) not in visited:
            visited.add(node)
            if node not in leaves:
                stack += node.args
    return sorted(visited, key=lambda node: node.index)


def evaluate_nodes(outputs: list[Node], arrays: Mapping[str, Any]) -> dict[Node, Any]:
    """Evaluate `outputs` and their dependencies with NumPy, given the input `arrays` by name."""
    values: dict[Node, Any] = {}
    for node in collect_dependencies(outputs):
        if node.args:
            operation = OPERATIONS.get(node.op) or getattr(np, node.op)
            values[node] = operation(*(values[arg] for arg in node.args))
        elif node.op == "input":
            array, index = node.label
            values[node] = np.float64(arrays[array][index])
        else:
            values[node] = np.float64(node.label)
    return values


def is_nonnegative(node: Node) -> bool:
    """Return True if `node` is built by + and * from squares, abs, sqrt, exp and literals >= 0."""
    stack = [node]
    while stack:
        node = stack.pop()
        is_square = node.op == "mul" and node.args[0] is node.args[1]
        is_nonnegative_literal = node.op == "number" and node.label >= 0
        if is_square or is_nonnegative_literal or node.op in ("abs", "sqrt", "exp"):
            continue
        if node.op not in ("add", "mul"):
            return False
        stack += node.args
    return True


def freeze_modes(outputs: Sequence[Node], modes: Mapping[Node, Node]) -> list[Node]:
    """Return `outputs` with each discontinuous node in `modes` replaced by its mode variable.

    An integration step evaluates a branch slightly beyond its switching surface. Where that gives
    NaN, as outside the domain of a logarithm, the original expression is used instead.
    """
    replacements = dict(modes)
    possibly_undefined: set[Node] = set()
    for node in collect_dependencies(outputs, modes):
        if node in replacements:
            continue
        value = node
        if node.args:
            value = node.tape.apply_operation(node.op, *(replacements[arg] for arg in node.args))
        has_restricted_domain = node.op in RESTRICTED_DOMAIN_OPERATIONS or (
            node.op == "sqrt" and not is_nonnegative(node.args[0])
        )
        if has_restricted_domain or not possibly_undefined.isdisjoint(node.args):
            possibly_undefined.add(node)
            if node.op == "select" and replacements[node.args[0]] is not node.args[0]:
                is_defined = value("equal", value)
                value = is_defined("select", value, node)
        replacements[node] = value
    return [replacements[node] for node in outputs]


def _mask_singularity(x: Node, derivative: Node) -> Node:
    """Return `derivative`, or 0 at `x` = 0, where an infinity would make its Jacobian row NaN."""
    return x("equal", 0)("select", 0, derivative)


# For y = op(a, b): (∂y/∂a, ∂y/∂b).
PARTIAL_DERIVATIVES: dict[str, Callable[..., Sequence[Term]]] = {
    "add": lambda y, a, b: (1, 1),
    "sub": lambda y, a, b: (1, -1),
    "mul": lambda y, a, b: (b, a),
    "neg": lambda y, a: (-1,),
    "inverse": lambda y, a: (-(y * y),),
    "abs": lambda y, a: (a("less", 0)("select", -1, 1),),
    "sqrt": lambda y, a: (_mask_singularity(a, 0.5 * y("inverse")),),
    "pow": lambda y, a, b: (
        _mask_singularity(a, b * y * a("inverse")),
        _mask_singularity(a, y * a("log")),
    ),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (a("inverse"),),
    "sin": lambda y, a: (a("cos"),),
    "cos": lambda y, a: (-a("sin"),),
    "tan": lambda y, a: (1 + y * y,),
    "asin": lambda y, a: ((1 - a * a)("sqrt")("inverse"),),
    "acos": lambda y, a: (-(1 - a * a)("sqrt")("inverse"),),
    "atan": lambda y, a: ((1 + a * a)("inverse"),),
    "atan2": lambda y, a, b: [numerator * (a * a + b * b)("inverse") for numerator in (b, -a)],
    "sinh": lambda y, a: (a("cosh"),),
    "cosh": lambda y, a: (a("sinh"),),
    "tanh": lambda y, a: (1 - y * y,),
    "asinh": lambda y, a: ((a * a + 1)("sqrt")("inverse"),),
    "acosh": lambda y, a: ((a * a - 1)("sqrt")("inverse"),),
    "atanh": lambda y, a: ((1 - a * a)("inverse"),),
    "erf": lambda y, a: (2 / math.sqrt(math.pi) * (-(a * a))("exp"),),
    "erfc": lambda y, a: (-2 / math.sqrt(math.pi) * (-(a * a))("exp"),),
}


def differentiate_forward(
    outputs: Sequence[Node], seeds: Mapping[Node, Node], worst_case: bool = False
) -> list[Node]:
    """Return the directional derivatives of `outputs`, by forward-mode automatic differentiation.

    Args:
        outputs: The nodes to differentiate. Boolean and discontinuous ones have the derivative 0.
        seeds: The tangent of each input; any other input has the tangent 0.
        worst_case: Whether to use the absolute value of each partial derivative, which bounds the
            first-order change for input perturbations of ± `seeds`.
    """
    tangents = dict(seeds)
    for node in collect_dependencies(outputs):
        tangent = node.tape.to_node(0)
        operand_tangents = [tangents[arg] for arg in node.args]
        is_piecewise_constant = node.op in BOOLEAN_OPERATIONS + DISCONTINUOUS_OPERATIONS
        if is_piecewise_constant or all(item.is_number(0) for item in operand_tangents):
            pass
        elif node.op == "select":
            tangent = node.args[0]("select", *operand_tangents[1:])
        else:
            partials = PARTIAL_DERIVATIVES[node.op](node, *node.args)
            for operand_tangent, partial in zip(operand_tangents, partials, strict=True):
                factor = node.tape.apply_operation("abs", partial) if worst_case else partial
                tangent += operand_tangent * factor
        tangents.setdefault(node, tangent)
    return [tangents[node] for node in outputs]


def build_maximum(a: Node, b: Term) -> Node:
    """Return the node of max(`a`, `b`), which is NaN if `a` is."""
    return a("less", b)("select", b, a)


def build_minimum(a: Node, b: Term) -> Node:
    """Return the node of min(`a`, `b`), which is NaN if `a` is."""
    return a.tape.apply_operation("less", b, a)("select", b, a)
