"""Print expressions as program statements, with common subexpression elimination."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import sympy
from sympy import Basic, Expr

from .calculus import collect_subexpressions

# Operator precedence, from lowest to highest.
CONDITIONAL, LOGIC, COMPARISON, SUM, PRODUCT, SIGNED, ATOM = range(7)
SERIES_THRESHOLD = 0.01
MAX_EXPANDED_POWER = 4  # Integer powers up to this are printed as products.


def compute_phi1(x: float) -> float:
    """Return φ₁(x) = (eˣ − 1) / x."""
    return math.expm1(x) / x if x else 1.0


def compute_phi2(x: float) -> float:
    """Return φ₂(x) = (eˣ − 1 − x) / x², by its Taylor series near 0."""
    if abs(x) < SERIES_THRESHOLD:
        return 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))
    return (math.expm1(x) - x) / (x * x)


class phi1(sympy.Function):
    """The function φ₁ of exponential integrators; see `compute_phi1`."""

    @classmethod
    def eval(cls, x: Expr) -> Expr | None:
        """Evaluate a numeric argument."""
        return sympy.Float(compute_phi1(float(x))) if x.is_number else None


class phi2(sympy.Function):
    """The function φ₂ of exponential integrators; see `compute_phi2`."""

    @classmethod
    def eval(cls, x: Expr) -> Expr | None:
        """Evaluate a numeric argument."""
        return sympy.Float(compute_phi2(float(x))) if x.is_number else None


class CodeFragment(NamedTuple):
    """The source code of an expression, and the precedence of its outermost operator."""

    code: str
    precedence: int = ATOM

    def parenthesize_below(self, min_precedence: int) -> str:
        """Return the code, in parentheses if its precedence is below ``min_precedence``."""
        return self.code if self.precedence >= min_precedence else f"({self.code})"


def _find_unconditional_nodes(expressions: Iterable[Basic]) -> set[Basic]:
    """Return the nodes that are evaluated regardless of any branch or short circuit."""
    stack, seen = list(expressions), set()
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            if isinstance(node, sympy.Piecewise):
                stack.append(node.args[0].cond)
            elif not isinstance(node, sympy.And | sympy.Or | sympy.ITE):
                stack += node.args
    return seen


class CodePrinter:
    """Prints Python code. Symbols appear only as their entries in ``names``, never by own name.

    Attributes:
        names: The code for each symbol, and for each subexpression that has a variable.
        lines: The assignments that must precede the most recently printed expression.
    """

    KEYWORDS: Mapping[Any, str] = {
        sympy.And: "and",
        sympy.Or: "or",
        sympy.Not: "not ",
        sympy.true: "True",
        sympy.false: "False",
    }

    def __init__(self, names: Mapping[Basic, str], expressions: Iterable[Basic]) -> None:
        """Count the uses of each subexpression in ``expressions``, which are all to be printed."""
        self.names = dict(names)
        self.lines: list[str] = []
        expressions = list(expressions)
        self._use_counts = Counter(
            part for node in collect_subexpressions(expressions) for part in node.args
        )
        self._use_counts.update(expressions)
        self._unconditional_nodes: set[Basic] = set()
        self._variable_numbers = itertools.count(1)

    def __call__(self, expression: Basic) -> str:
        """Return the code of ``expression``. Guarded subexpressions are not hoisted."""
        self._unconditional_nodes = _find_unconditional_nodes([expression])
        return self._print_node(expression).code

    def format_assignment(self, variable: str, code: str) -> str:
        """Return the statement that assigns ``code`` to ``variable``."""
        return f"{variable} = {code}"

    def format_literal(self, value: float) -> str:
        """Return the literal of a non-negative ``value``."""
        return repr(value)

    def format_conditional(
        self, condition: CodeFragment, value: CodeFragment, otherwise: CodeFragment
    ) -> str:
        """Return the conditional expression ``value if condition else otherwise``."""
        test = condition.parenthesize_below(LOGIC)
        return f"{value.parenthesize_below(LOGIC)} if {test} else {otherwise.code}"

    def format_call(self, function: str, *arguments: CodeFragment) -> CodeFragment:
        """Return a call of ``function``, from the math library or the generated helpers."""
        return CodeFragment(f"{function}({', '.join(argument.code for argument in arguments)})")

    def _print_node(self, node: Basic, is_repeated: bool = False) -> CodeFragment:
        if node in self.names:
            return CodeFragment(self.names[node])
        if not isinstance(node, Expr):
            return self._print_condition(node)
        if node.is_number and not node.has(sympy.UnevaluatedExpr):
            value = float(node)
            return (
                CodeFragment("-" + self.format_literal(-value), SIGNED)
                if value < 0
                else CodeFragment(self.format_literal(value))
            )
        fragment = self._print_expression(node)
        is_trivial = (
            len(node.args) <= 2 and node.is_Mul and all(argument.is_Atom for argument in node.args)
        )
        if (
            is_repeated or (self._use_counts[node] > 1 and not is_trivial)
        ) and node in self._unconditional_nodes:
            self.names[node] = f"part{next(self._variable_numbers)}"
            self.lines.append(self.format_assignment(self.names[node], fragment.code))
            return CodeFragment(self.names[node])
        return fragment

    def _print_condition(self, node: Basic) -> CodeFragment:
        if node.is_Relational:
            left, right = (self._print_node(side).parenthesize_below(SUM) for side in node.args)
            return CodeFragment(f"{left} {node.rel_op} {right}", COMPARISON)
        if isinstance(node, sympy.ITE):
            return self._print_condition(node.to_nnf())
        if not node.args:
            return CodeFragment(self.KEYWORDS[node])
        if isinstance(node, sympy.Not):
            return CodeFragment(
                f"{self.KEYWORDS[sympy.Not]}({self._print_condition(node.args[0]).code})",
                COMPARISON,
            )
        parts = (self._print_condition(part).parenthesize_below(COMPARISON) for part in node.args)
        return CodeFragment(f" {self.KEYWORDS[node.func]} ".join(parts), LOGIC)

    def _print_expression(self, node: Expr) -> CodeFragment:
        if node.is_Symbol:
            raise ValueError(f"the controller reads {node}, which is not available to it")
        if isinstance(node, sympy.UnevaluatedExpr):
            return self._print_node(node.args[0])
        if node.is_Add:
            return self._print_sum(node)
        if node.is_Mul or node.is_Pow:
            return self._print_product(sympy.Mul.make_args(node))
        if isinstance(node, sympy.Piecewise):
            result = CodeFragment(self.format_literal(math.nan))
            for value, condition in reversed(node.args):
                if condition is sympy.true:
                    result = self._print_node(value)
                else:
                    result = CodeFragment(
                        self.format_conditional(
                            self._print_condition(condition), self._print_node(value), result
                        ),
                        CONDITIONAL,
                    )
            return result
        if isinstance(node, sympy.Max | sympy.Min):
            # Non-constant operands come first, so that a NaN propagates.
            operands = map(
                self._print_node, sorted(node.args, key=lambda operand: bool(operand.is_number))
            )
            return functools.reduce(
                functools.partial(self.format_call, node.func.__name__.lower()), operands
            )
        name = {sympy.Abs: "fabs", sympy.ceiling: "ceil"}.get(node.func, node.func.__name__.lower())
        return self.format_call(name, *map(self._print_node, node.args))

    def _print_sum(self, node: Expr) -> CodeFragment:
        terms = [
            self._print_node(term) for term in sorted(node.args, key=lambda x: bool(x.is_number))
        ]
        codes = sorted(
            (term.parenthesize_below(PRODUCT) for term in terms), key=lambda code: code[0] == "-"
        )
        remaining_terms = (
            f" - {code[1:]}" if code[0] == "-" else f" + {code}" for code in codes[1:]
        )
        return CodeFragment(codes[0] + "".join(remaining_terms), SUM)

    def _print_product(self, factors: Iterable[Expr]) -> CodeFragment:
        sign, numerator, denominator = "", list[str](), list[str]()
        for factor in factors:
            if factor.is_Number and factor < 0:
                sign, factor = "-" * (not sign), -factor
            if factor.is_Number and float(factor) == 1:
                continue
            if not factor.is_Pow or factor.is_number or factor in self.names:
                numerator.append(self._print_node(factor).parenthesize_below(ATOM))
                continue
            base, power = factor.args
            is_reciprocal = bool(power.is_Number and power < 0)
            is_shared = self._use_counts[factor] > 1
            power_factors = self._print_power_factors(
                base, -power if is_reciprocal else power, is_shared
            )
            (denominator if is_reciprocal else numerator).extend(power_factors)
        code = " * ".join(numerator) or self.format_literal(1.0)
        if denominator:
            code += (
                f" / {denominator[0]}"
                if len(denominator) == 1
                else f" / ({' * '.join(denominator)})"
            )
        return CodeFragment(sign + code, PRODUCT)

    def _print_power_factors(self, base: Expr, power: Expr, is_shared: bool) -> list[str]:
        """Return the code of ``base**power`` as a list of factors."""
        value = float(power) if power.is_Number else math.nan
        if value.is_integer() and 1 <= value <= MAX_EXPANDED_POWER:
            return [self._print_node(base, is_shared or value > 1).parenthesize_below(ATOM)] * int(
                value
            )
        if value == 0.5:
            return [self.format_call("sqrt", self._print_node(base, is_shared)).code]
        return [
            self.format_call("pow", self._print_node(base, is_shared), self._print_node(power)).code
        ]
