"""Print expressions as C. In float, the parts that grow with time are printed in double."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import sympy
from sympy import Basic, Expr
from sympy.functions.elementary.piecewise import ExprCondPair

from ...envs.model.symbolic.calculus import collect_subexpressions
from ...envs.model.symbolic.printing import ATOM, LOGIC, PRODUCT, SUM, CodeFragment, CodePrinter
from .language import HELPER_FUNCTIONS, CDialect

PERIODIC_FUNCTIONS = (sympy.sin, sympy.cos, sympy.tan)
# The operations whose result grows with an operand, and so needs the operand's precision.
UNBOUNDED_OPERATIONS = (
    *(sympy.Add, sympy.Mul, sympy.Pow, sympy.UnevaluatedExpr, sympy.Piecewise, ExprCondPair),
    *(sympy.floor, sympy.ceiling, sympy.Abs, sympy.Max, sympy.Min),
)


class MixedPrecision:
    """Decides which parts of a float controller need double.

    After a month, a float resolves the time to 0.25 s. So arithmetic on the time stays in double
    until a comparison or a function such as the sine makes the result small again.

    Attributes:
        unbounded: The symbols that grow without bound: the time, timers and phase angles.
        constants: The gains and parameters. One that scales the time is stored in double, since
            the rounding error of a frequency grows into a phase error.
    """

    def __init__(self, unbounded: Set[Expr], constants: Set[Expr]) -> None:
        self.unbounded, self.constants = unbounded, constants
        self._is_unbounded: dict[Basic, bool] = dict.fromkeys(unbounded, True)

    def is_unbounded(self, node: Basic) -> bool:
        """Return whether ``node`` is arithmetic on an unbounded symbol."""
        if node not in self._is_unbounded:
            is_arithmetic = isinstance(node, UNBOUNDED_OPERATIONS)
            self._is_unbounded[node] = is_arithmetic and any(map(self.is_unbounded, node.args))
        return self._is_unbounded[node]

    def is_constant(self, node: Basic) -> bool:
        """Return whether ``node`` reads only numbers, gains and parameters."""
        return node.free_symbols <= self.constants

    def find_double_symbols(self, expressions: Iterable[Basic]) -> set[Expr]:
        """Return the unbounded symbols, and the constants combined with them in ``expressions``."""
        symbols = set(self.unbounded)
        for node in collect_subexpressions(expressions) if self.unbounded else ():
            has_unbounded_operand = any(map(self.is_unbounded, node.args))
            if has_unbounded_operand and (node.is_Relational or self.is_unbounded(node)):
                for operand in filter(self.is_constant, node.args):
                    symbols |= operand.free_symbols
        return symbols


class _CSyntax(CodePrinter):
    """The operators of C."""

    KEYWORDS: Mapping[Any, str] = {
        sympy.And: "&&",
        sympy.Or: "||",
        sympy.Not: "!",
        sympy.true: "1",
        sympy.false: "0",
    }

    def format_conditional(
        self, test: CodeFragment, value: CodeFragment, otherwise: CodeFragment
    ) -> str:
        condition, if_true = test.parenthesize_below(LOGIC), value.parenthesize_below(LOGIC)
        return f"{condition} ? {if_true} : {otherwise.code}"


class CPrinter(_CSyntax):
    """Prints C whose values have the type ``dialect.real``.

    Args:
        dialect: The controller's name and type.
        names: The C lvalue of each symbol.
        expressions: All expressions that will be printed, for common subexpression elimination.
        precision: Which parts are computed in double although the dialect is float.
        doubles: The symbols that are stored in double although the dialect is float.
    """

    def __init__(
        self,
        dialect: CDialect,
        names: Mapping[Basic, str],
        expressions: Iterable[Basic],
        precision: MixedPrecision,
        doubles: Set[Expr],
    ) -> None:
        double_names = {key: names[key] for key in doubles}
        casts = {key: f"({dialect.real}){code}" for key, code in double_names.items()}
        super().__init__({**names, **casts}, expressions)
        self._dialect, self._precision = dialect, precision
        self._double = _DoublePrinter(self, double_names, precision)

    def write_assignment(self, target: str, expression: Basic) -> None:
        """Add the statement that gives ``target`` the value of ``expression``."""
        code = self(expression)
        self.lines.append(f"{target} = {code};")

    def print_double(self, expression: Expr) -> str:
        """Return the code of a constant or unbounded ``expression``, of the type double."""
        return self._double(expression) if self._dialect.suffix else self(expression)

    def format_assignment(self, variable: str, code: str) -> str:
        return f"const {self._dialect.real} {variable} = {code};"

    def format_literal(self, value: float) -> str:
        return self._dialect.format_literal(value)

    def format_call(self, function: str, *arguments: CodeFragment) -> CodeFragment:
        dialect = self._dialect
        dialect.called_functions.add(function)
        name = (
            f"{dialect.name}_{function}"
            if function in HELPER_FUNCTIONS
            else function + dialect.suffix
        )
        return super().format_call(name, *arguments)

    def _print_expression(self, node: Expr) -> CodeFragment:
        dialect, is_unbounded = self._dialect, self._precision.is_unbounded
        if is_unbounded(node):
            return CodeFragment(
                f"({dialect.real}){self._double._print_node(node).parenthesize_below(ATOM)}"
            )
        if isinstance(node, PERIODIC_FUNCTIONS) and is_unbounded(node.args[0]):
            dialect.called_functions.add("reduce_angle")
            angle = CodeFragment(f"{dialect.name}_reduce_angle({self._double(node.args[0])})")
            return self.format_call(node.func.__name__, angle)
        return super()._print_expression(node)

    def _print_condition(self, node: Basic) -> CodeFragment:
        if node.is_Relational and any(map(self._precision.is_unbounded, node.args)):
            return CodePrinter._print_condition(self._double, node)
        return super()._print_condition(node)

    def _print_sum(self, node: Expr) -> CodeFragment:
        """Print c·a − c·b as c·(a − b), so that a large a ≈ b does not absorb a small term."""
        terms, differences = list(node.args), []
        for term in node.args:
            coefficient, minuend = term.as_coeff_Mul()
            opposites = [other for other in terms if other.as_coeff_Mul()[0] == -coefficient]
            if coefficient > 0 and minuend.is_Symbol and (len(node.args) > 2 or coefficient != 1):
                subtrahends = [other for other in opposites if other.as_coeff_Mul()[1].is_Symbol]
                if subtrahends:
                    subtrahend = subtrahends[0].as_coeff_Mul()[1]
                    code = (
                        f"({self._print_node(minuend).code} - {self._print_node(subtrahend).code})"
                    )
                    factor = (
                        "" if coefficient == 1 else f"{self.format_literal(float(coefficient))} * "
                    )
                    differences.append(factor + code)
                    terms = [other for other in terms if other not in (term, subtrahends[0])]
        if not differences:
            return super()._print_sum(node)
        if terms:
            rest = (
                super()._print_sum(sympy.Add(*terms, evaluate=False))
                if terms[1:]
                else self._print_node(*terms)
            )
            differences.insert(0, rest.parenthesize_below(SUM))
        return CodeFragment(" + ".join(differences), SUM if differences[1:] else PRODUCT)


class _DoublePrinter(_CSyntax):
    """Prints unbounded and constant parts in double, and leaves the rest to ``single``."""

    def __init__(
        self, single: CPrinter, names: Mapping[Basic, str], precision: MixedPrecision
    ) -> None:
        super().__init__(names, [])
        self._single, self._precision = single, precision

    def format_literal(self, value: float) -> str:
        return "(double)NAN" if value != value else repr(value)

    def format_call(self, function: str, *arguments: CodeFragment) -> CodeFragment:
        return super().format_call(
            {"max": "fmax", "min": "fmin"}.get(function, function), *arguments
        )

    def _print_node(self, node: Basic, is_repeated: bool = False) -> CodeFragment:
        if node in self.names:
            return CodeFragment(self.names[node])
        if not isinstance(node, Expr):
            return self._print_condition(node)
        if node.is_number and not node.has(sympy.UnevaluatedExpr):
            return super()._print_node(node)
        is_double_constant = node.free_symbols <= self.names.keys() and (
            self._precision.is_constant(node) and node.func.__name__.lower() not in HELPER_FUNCTIONS
        )
        if is_double_constant or self._precision.is_unbounded(node):
            return self._print_expression(node)
        return CodeFragment(f"(double){self._single._print_node(node).parenthesize_below(ATOM)}")

    def _print_condition(self, node: Basic) -> CodeFragment:
        return self._single._print_condition(node)
