"""The Lyapunov conditions of one design, and interval bounds on V and Ψ over boxes.

Ψ is dV/dt plus the terms of the decay condition, such as rate·V for exponential decay.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from ....common.validation import Floats
from ....envs import FiniteTime, FixedTime
from ....envs.model.signals import Signal
from ....envs.model.symbolic.calculus import Differentiator
from ..exact.loop import TIME_VARYING_REASON, ExactLoop, get_time_symbols
from ..exact.numbers import build_power
from . import intervals
from .intervals import Interval
from .tape import Enclosure, IntervalTape

# The cost of branch and bound is exponential in the number of states.
MAX_STATES = 4
MAX_STORED_BOUNDS = 20_000_000  # points × tape slots, in one evaluation


def compute_midpoints(boxes: Interval) -> Floats:
    """Return the midpoint of each box, clipped so that rounding cannot move it outside."""
    return np.clip(boxes.low / 2 + boxes.high / 2, boxes.low, boxes.high)


def _stack_bounds(enclosures: Sequence[Enclosure]) -> Interval:
    """Stack the bounds to the shape (box_count, enclosure_count)."""
    return Interval(
        np.stack([enclosure.bounds.low for enclosure in enclosures], axis=1),
        np.stack([enclosure.bounds.high for enclosure in enclosures], axis=1),
    )


class FunctionBounds(NamedTuple):
    """Bounds on a scalar function, with one entry for each box.

    Attributes:
        box: Bounds over the box; infinite where the function may be undefined.
        midpoint: Bounds at the box's midpoint.
        is_lipschitz: True where the function is proved Lipschitz on the box.
        width_contributions: Each variable's contribution to the width of the mean-value form,
            shape (box_count, variable_count).
    """

    box: Interval
    midpoint: Interval
    is_lipschitz: Any
    width_contributions: Floats


class InclusionFunction:
    """Encloses an expression by the intersection of its natural and its mean-value form.

    The mean-value form of f on a box X with the midpoint m is f(m) + ∇f(X)·(X − m).
    """

    def __init__(
        self, expression: Expr, variables: Sequence[Any], use_mean_value_form: bool
    ) -> None:
        self.expression = expression
        self._variables = variables
        self._use_mean_value_form = use_mean_value_form
        self._value_tape = IntervalTape(variables, [expression])

    @cached_property
    def _gradient_tape(self) -> IntervalTape:
        """A tape whose outputs are the value and then each partial derivative."""
        gradient = [Differentiator({x: sympy.S.One})(self.expression) for x in self._variables]
        return IntervalTape(self._variables, [self.expression, *gradient])

    def enclose_points(self, points: Floats) -> Interval:
        """Enclose the value at ``points``, of shape (point_count, variable_count)."""
        # A tape stores the bounds of every slot, which for a large plant would exceed the memory.
        chunk_count = 1 + len(points) * len(self._value_tape) // MAX_STORED_BOUNDS
        chunks = np.array_split(points, chunk_count)
        bounds = [self._value_tape(Interval(chunk, chunk))[0].bounds for chunk in chunks]
        return Interval(*map(np.concatenate, zip(*bounds, strict=True)))

    def enclose_boxes(self, boxes: Interval) -> FunctionBounds:
        """Enclose the range over ``boxes``, of shape (box_count, variable_count)."""
        midpoints = compute_midpoints(boxes)
        at_midpoints = self.enclose_points(midpoints)
        if not self._use_mean_value_form:
            bounds = self._value_tape(boxes)[0].bounds
            all_false = np.zeros(len(midpoints), bool)
            return FunctionBounds(bounds, at_midpoints, all_false, np.ones_like(midpoints))

        natural, *partials = self._gradient_tape(boxes)
        gradient = _stack_bounds(partials)
        jump_bits = (natural.discontinuity_mask[:, None] >> np.arange(midpoints.shape[1])) & 1
        is_unbounded = (jump_bits > 0) | ~np.isfinite(gradient.high - gradient.low)
        # A variable with an unbounded derivative keeps its full range in the form's first term.
        anchor = Interval(*(np.where(is_unbounded, bound, midpoints) for bound in boxes))
        mean_value = self._value_tape(anchor)[0].bounds if is_unbounded.any() else at_midpoints
        offsets = intervals.enclose_difference(boxes, Interval(midpoints, midpoints))
        terms = intervals.enclose_product(gradient, offsets)
        term_lows, term_highs = (np.where(is_unbounded, 0.0, bound).T for bound in terms)
        for term_low, term_high in zip(term_lows, term_highs, strict=True):
            mean_value = intervals.enclose_sum(mean_value, Interval(term_low, term_high))

        is_valid = ~natural.undefined & np.isfinite(mean_value.high - mean_value.low)
        low, high = natural.bounds
        intersection = Interval(
            np.where(is_valid, np.maximum(low, mean_value.low), low),
            np.where(is_valid, np.minimum(high, mean_value.high), high),
        )
        is_lipschitz = is_valid & ~is_unbounded.any(axis=1)
        return FunctionBounds(intersection, at_midpoints, is_lipschitz, terms.high - terms.low)


class LyapunovClaim:
    """V > 0 and Ψ < 0 (or Ψ ≤ 0) for one design, as exact expressions in ``variables``.

    Attributes:
        variables: The states and, for a time-varying loop, the time and the signals.
        is_strict: Whether Ψ = 0 violates the decay condition.
        constraint_violation: Positive where a constraint on the region is violated.
        unsupported_reason: Why branch and bound does not apply, or None if it does.
    """

    def __init__(self, loop: ExactLoop) -> None:
        self.loop, self.plant, self.condition = loop, loop.plant, loop.condition
        self.is_strict = not isinstance(loop.condition, FiniteTime | FixedTime)
        states, lyapunov, dynamics = loop.states, loop.lyapunov, loop.dynamics
        closed_loop = loop.plant.closed_loop

        # The plant's own dV/dt was derived in floats, whose products SymPy rounds.
        rates = {closed_loop.time: sympy.S.One, **dict(closed_loop.signals)}
        psi = Differentiator(rates | dict(zip(states, dynamics, strict=True)))(lyapunov)
        for coefficient, exponent in loop.condition.terms:
            base = lyapunov if exponent == 1 else sympy.Abs(lyapunov, evaluate=False)
            psi += sympy.Rational(coefficient) * build_power(base, sympy.Rational(exponent))

        self.time_varying = loop.is_time_varying
        self.variables = states + get_time_symbols(loop.plant) if self.time_varying else states
        self.unsupported_reason: str | None = None
        if self.time_varying:
            self.unsupported_reason = TIME_VARYING_REASON
        elif len(states) > MAX_STATES:
            self.unsupported_reason = f"the plant has {len(states)} states, more than {MAX_STATES}"

        is_supported = self.unsupported_reason is None
        max_violation = sympy.Max(-1, *loop.constraints, evaluate=False)
        self.lyapunov = InclusionFunction(lyapunov, self.variables, is_supported)
        self.psi = InclusionFunction(psi, self.variables, is_supported)
        self.constraint_violation = InclusionFunction(max_violation, self.variables, is_supported)
        self.dynamics = IntervalTape(self.variables, dynamics)
        self._equilibrium_tape = IntervalTape(self.variables, loop.equilibrium)

    def get_time_variables(self, time: float) -> list[float]:
        """Return the values at ``time`` of the variables that follow the states."""
        if not self.time_varying:
            return []
        signals = [item for item in self.plant.exogenous.values() if isinstance(item, Signal)]
        return [time, *(value for signal in signals for value in signal.segment(time))]

    def enclose_equilibrium(self, time: float) -> Interval:
        """Return a box of shape (1, state_count) that contains the equilibrium at ``time``."""
        point = np.array([[0.0] * len(self.plant.states) + self.get_time_variables(time)])
        return _stack_bounds(self._equilibrium_tape(Interval(point, point)))

    def are_dynamics_defined(self, boxes: Interval) -> Any:
        """Return where dx/dt is proved to be defined. A pole of dx/dt may cancel out of Ψ."""
        return ~np.any([rate.undefined for rate in self.dynamics(boxes)], axis=0)

    def satisfies_decay(self, psi: Any) -> Any:
        """Return where the values ``psi`` of Ψ satisfy the decay condition."""
        return psi < 0 if self.is_strict else psi <= 0


@dataclass(frozen=True)
class SublevelRegion:
    """The connected component of V ≤ ``level`` that contains the equilibrium, at ``time``.

    The ball of radius ``inner_radius`` around the equilibrium is exempt from the conditions.
    """

    claim: LyapunovClaim
    level: float
    inner_radius: float
    time: float = 0.0

    @cached_property
    def equilibrium(self) -> Interval:
        """A box of shape (1, state_count) that contains the equilibrium."""
        return self.claim.enclose_equilibrium(self.time)

    @cached_property
    def center(self) -> Floats:
        """The midpoint of `equilibrium`, shape (state_count,)."""
        return compute_midpoints(self.equilibrium)[0]

    def append_time_variables(self, states: Floats) -> Floats:
        """Extend rows of states to rows of all the claim's variables."""
        time_variables = np.tile(self.claim.get_time_variables(self.time), (len(states), 1))
        return np.hstack([states, time_variables])

    def locate_in_inner_ball(self, boxes: Interval) -> tuple[Any, Any]:
        """Return two masks: the boxes proved inside the inner ball, and those proved outside."""
        offsets = intervals.enclose_difference(boxes, self.equilibrium)
        squares = intervals.enclose_integer_power(offsets, 2)
        radius = np.float64(self.inner_radius)
        squared_radius = intervals.enclose_integer_power(Interval(radius, radius), 2)
        residual = intervals.enclose_negation(squared_radius)
        for low, high in zip(squares.low.T, squares.high.T, strict=True):
            residual = intervals.enclose_sum(residual, Interval(low, high))
        return residual.high < 0, residual.low > 0
