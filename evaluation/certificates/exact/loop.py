"""A continuous closed loop in exact rationals, and the errors and budget of every proof method."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy
from sympy import Basic, Expr, Symbol

from ....common.validation import Floats
from ....envs import Plant
from ....envs.analysis.proof_coverage import explain_unprovable
from ....envs.model.building.equilibrium import generate_golden_fractions
from ....envs.model.building.loop import ClosedLoop
from ....envs.model.decay_conditions import Condition
from ....envs.model.symbolic.calculus import collect_subexpressions
from .numbers import ExactSubstitution, build_unrounded_loops

SymbolRanges = Mapping[Symbol, tuple[float, float]]
# Each enumerated symbol doubles the number of corners.
MAX_ENUMERATED_SYMBOLS = 5
TIME_VARYING_REASON = "the plant varies with time"


class UnsupportedError(Exception):
    """A proof method does not cover this loop. The message gives the reason."""


class BudgetExhaustedError(UnsupportedError):
    """The next computation would exceed the budget."""


@dataclass
class ProofBudget:
    """Counts computation in boxes. Other operations count as the boxes that take about as long."""

    limit: int
    spent: int = 0
    is_exhausted: bool = False

    def spend_boxes(self, boxes: int) -> None:
        """Charge ``boxes``, or raise `BudgetExhaustedError` if that would exceed ``limit``."""
        if self.spent + boxes > self.limit:
            self.is_exhausted = True
            raise self.create_error()
        self.spent += boxes

    def create_error(self) -> BudgetExhaustedError:
        """Return the error that reports this budget as exhausted."""
        return BudgetExhaustedError(f"the budget of {self.limit:,} boxes is spent")


def require_continuous_model(plant: Plant) -> None:
    """Raise `UnsupportedError` if ``closed_loop.dynamics`` only idealizes the loop."""
    if reason := explain_unprovable(plant):
        raise UnsupportedError(reason)
    if plant.sample_time is not None:
        raise UnsupportedError("the loop is sampled, and this method is for continuous loops")


def get_time_symbols(plant: Plant) -> list[Symbol]:
    """Return the symbol of the time, and then those of each signal and its slope."""
    loop = plant.closed_loop
    return [loop.time, *(symbol for pair in loop.signals for symbol in pair)]


def contains_any_symbol(expressions: Sequence[Basic], symbols: Sequence[Symbol]) -> bool:
    """Test like SymPy's ``has``, but visit each shared subexpression once."""
    return not collect_subexpressions(expressions).isdisjoint(symbols)


@dataclass(frozen=True, eq=False)
class ExactLoop:
    """The closed-loop equations, with each number substituted as the rational that it equals.

    Attributes:
        constraints: The constraints that must hold on the region.
        ranges: The remaining symbols, each with the range in which it may vary at any time.
    """

    plant: Plant
    condition: Condition
    dynamics: Sequence[Expr]
    lyapunov: Expr
    equilibrium: Sequence[Expr]
    error: Sequence[Expr]
    constraints: Sequence[Expr]
    ranges: SymbolRanges = field(default_factory=dict)

    @property
    def states(self) -> list[Symbol]:
        return list(self.plant.closed_loop.states)

    @property
    def is_time_varying(self) -> bool:
        expressions = [self.lyapunov, *self.dynamics, *self.equilibrium, *self.constraints]
        return contains_any_symbol(expressions, get_time_symbols(self.plant))

    def restrict_ranges(self, ranges: SymbolRanges) -> "ExactLoop":
        """Return the loop with new ``ranges`` for some symbols. A single value is substituted."""
        ranges = {**self.ranges, **ranges}
        values = {symbol: low for symbol, (low, high) in ranges.items() if low == high}
        substitute = ExactSubstitution(values)
        return replace(
            self,
            dynamics=list(map(substitute, self.dynamics)),
            lyapunov=substitute(self.lyapunov),
            equilibrium=list(map(substitute, self.equilibrium)),
            error=list(map(substitute, self.error)),
            constraints=list(map(substitute, self.constraints)),
            ranges={symbol: bounds for symbol, bounds in ranges.items() if symbol not in values},
        )

    def substitute_values(self, values: Mapping[Symbol, float]) -> "ExactLoop":
        """Return the loop with ``values`` for some symbols."""
        return self.restrict_ranges({symbol: (value, value) for symbol, value in values.items()})

    def substitute_generic_values(self) -> "ExactLoop":
        """Return the loop with generic values for all symbols, at which no term cancels."""
        pairs = zip(generate_golden_fractions(len(self.ranges)), self.ranges.items(), strict=True)
        return self.substitute_values(
            {symbol: low + fraction * (high - low) for fraction, (symbol, (low, high)) in pairs}
        )

    def require_fixed_lyapunov(self) -> None:
        """Raise `UnsupportedError` if V would jump when a symbol of ``ranges`` changes."""
        if contains_any_symbol([self.lyapunov, *self.equilibrium], list(self.ranges)):
            raise UnsupportedError(
                "V or the equilibrium depends on a gain or parameter that varies"
            )

    @functools.cached_property
    def corners(self) -> list["ExactLoop"]:
        """Loops that together cover ``ranges``: an affine function is extreme at an endpoint."""
        if not self.ranges:
            return [self]
        self.require_fixed_lyapunov()
        expressions = [*self.dynamics, *self.constraints]
        degrees = {symbol: compute_degree_bound(expressions, [symbol]) for symbol in self.ranges}
        affine = [symbol for symbol in self.ranges if degrees[symbol] == 1][:MAX_ENUMERATED_SYMBOLS]
        unused = {symbol: low for symbol, (low, _) in self.ranges.items() if degrees[symbol] == 0}
        return [
            self.substitute_values(unused | dict(zip(affine, corner, strict=True)))
            for corner in itertools.product(*(self.ranges[symbol] for symbol in affine))
        ]


def compute_degree_bound(expressions: Sequence[Expr], symbols: Sequence[Symbol]) -> float:
    """Bound the polynomial degree in ``symbols``; infinite if one is a function's argument."""

    @functools.cache
    def bound_degree(node: Basic) -> float:
        degrees = [bound_degree(argument) for argument in node.args]
        if not any(degrees):
            return int(node in symbols)
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return degrees[0] * int(node.exp)
        if node.is_Add:
            return max(degrees)
        return sum(degrees) if node.is_Mul else math.inf

    return max(map(bound_degree, expressions))


def _count_nonzero_residuals(loop: ExactLoop) -> int:
    """Count the derivatives, V and the errors that are not exactly zero at the equilibrium."""
    loop = loop.substitute_generic_values() if loop.ranges else loop
    at_equilibrium = ExactSubstitution(dict(zip(loop.states, loop.equilibrium, strict=True)))
    return sum(at_equilibrium(item) != 0 for item in (*loop.dynamics, loop.lyapunov, *loop.error))


def build_exact_loop(
    plant: Plant,
    design: tuple[Floats, Floats],
    condition: Condition,
    *,
    physical: tuple[Floats, Floats] | None = None,
    constraints: bool = False,
    lyapunov: Expr | None = None,
    is_rounded: bool = False,
) -> ExactLoop:
    """Build the exact loop for all designs between the two vectors of ``design``.

    Args:
        physical: The lowest and highest physical parameters; the true ones if None.
        constraints: Include the plant's constraints.
        lyapunov: V, in place of the plant's.
        is_rounded: Use ``plant.closed_loop`` even if its rounding has moved the equilibrium.
    """
    require_continuous_model(plant)
    rounded = plant.closed_loop
    physical = physical or (plant.physical, plant.physical)
    ranges = dict(zip(rounded.design, zip(*design, strict=True), strict=True))
    ranges |= dict(zip(rounded.parameters, zip(*physical, strict=True), strict=True))

    def convert_loop(loop: ClosedLoop, constants: Mapping[Symbol, float]) -> ExactLoop:
        symbolic = ExactLoop(
            plant=plant,
            condition=condition,
            dynamics=loop.dynamics,
            lyapunov=loop.lyapunov if lyapunov is None else sympy.sympify(lyapunov),
            equilibrium=loop.equilibrium,
            error=loop.error,
            constraints=loop.constraints if constraints else (),
        )
        point_ranges = {symbol: (value, value) for symbol, value in constants.items()}
        return symbolic.restrict_ranges(ranges | point_ranges)

    default = convert_loop(rounded, {})
    if is_rounded or default.is_time_varying or not _count_nonzero_residuals(default):
        return default
    variants = [convert_loop(loop, constants) for loop, constants in build_unrounded_loops(plant)]
    return min([default, *variants], key=_count_nonzero_residuals)
