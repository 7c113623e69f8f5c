"""Over-approximate an expression by a polynomial, with an auxiliary variable for each other term.

An expression is its exact value at the equilibrium plus a deviation. A deviation that lies in a
sector, between two multiples of a polynomial p, becomes midpoint·p + radius·w, with the auxiliary
variable w and the fact w² ≤ p². Sectors bound functions by their secant slopes, products by the
range of one factor, and uncertain coefficients by their ranges.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Basic, Expr

from ....common.validation import Floats
from ....envs.model.symbolic.calculus import Differentiator
from ....envs.model.symbolic.rewriting import Rewriter, rebuild_node
from ..exact.loop import ExactLoop, ProofBudget, UnsupportedError
from ..exact.numbers import DeferredExponent, build_power
from ..interval import intervals
from ..interval.intervals import Interval
from ..interval.tape import IntervalTape
from .checker import ONE, Polynomial, combine_linearly, multiply_polynomials
from .polynomials import get_degree, get_max_coefficient, to_fraction

MAX_DEGREE = 12
SUBDIVISION_COUNT = 256  # of an operand's range, for the secant slopes
MANTISSA_BITS = 20
# The budget is counted in boxes.
TAPE_WORK = 50  # one interval evaluation
PRODUCTS_PER_BOX = 4  # multiplications of fractions
_OPERAND = sympy.Dummy("s", real=True)  # the argument of a univariate function


class LiftedExpression(NamedTuple):
    """An expression's exact value at the equilibrium, and its deviation from that value."""

    equilibrium_value: Expr
    deviation: Polynomial


def _round_to_fractions(bounds: Interval) -> tuple[Fraction, Fraction]:
    """Round outward to MANTISSA_BITS, for fast arithmetic that is insensitive to the last bit."""
    resolution = Fraction(2) ** (math.frexp(max(map(abs, bounds)))[1] - MANTISSA_BITS)
    low, high = (Fraction(float(bound)) / resolution for bound in bounds)
    return math.floor(low) * resolution, math.ceil(high) * resolution


def _iterate_operands(node: Basic) -> Iterator[Expr]:
    """Yield the non-constant scalar arguments of ``node``, including those within conditions."""
    for argument in node.args:
        if not isinstance(argument, Expr):
            yield from _iterate_operands(argument)
        elif argument.free_symbols and not isinstance(argument, DeferredExponent):
            yield argument


def _to_scalar_bounds(bounds: Interval) -> Interval:
    """Return scalar bounds, with NaN from infinite arithmetic replaced by ±inf."""
    low, high = (np.float64(np.ravel(bound)[0]) for bound in bounds)
    return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))


class PolynomialLifter:
    """Lifts one loop's expressions. The result is sound wherever |y| ≤ ``radius``.

    Args:
        loop: The closed loop, with its equilibrium and the ranges of its uncertain symbols.
        offsets: Each state minus its equilibrium, as a polynomial.
        bounded_count: The dimension of y, which are the first variables.
        radius: The bound on |y|; may be infinite.
        budget: The compute budget.

    Attributes:
        probes: The unit vectors in y along which a bound has depended on ``radius``.
    """

    def __init__(
        self,
        loop: ExactLoop,
        offsets: Sequence[Polynomial],
        bounded_count: int,
        radius: float,
        budget: ProofBudget,
    ) -> None:
        self._bounded_count, self._state_count = bounded_count, len(offsets)
        self._radius, self._parameter_ranges, self._budget = radius, loop.ranges, budget
        # A bound on the magnitude of each variable: y, the free coordinates, the auxiliaries.
        free_count = len(offsets) - bounded_count
        self._variable_bounds = [radius] * bounded_count + [math.inf] * free_count
        self._facts: dict[int, Polynomial] = {}  # by auxiliary variable
        self._range_cache: dict[Basic, Interval] = {}
        lifted_states = map(LiftedExpression, loop.equilibrium, offsets)
        self._lifted_cache: dict[Basic, LiftedExpression] = dict(
            zip(loop.states, lifted_states, strict=True)
        )
        self.probes: list[Floats] = []

    def __call__(self, node: Expr) -> LiftedExpression:
        """Lift ``node``. Equal subexpressions share their auxiliary variables."""
        if node not in self._lifted_cache:
            self._lifted_cache[node] = self._lift_node(node)
        return self._lifted_cache[node]

    def to_polynomial(self, lifted: LiftedExpression) -> Polynomial:
        """Return the equilibrium value plus the deviation, as one polynomial."""
        constant = self._scale_polynomial(lifted.equilibrium_value, ONE)
        return combine_linearly([(1, constant), (1, lifted.deviation)])

    def collect_facts(self, polynomials: Sequence[Polynomial]) -> list[Polynomial]:
        """Return the facts of the auxiliary variables on which ``polynomials`` depend."""
        used_variables = {i for polynomial in polynomials for m in polynomial for i in m}
        facts = []
        for variable, fact in reversed(self._facts.items()):
            if variable in used_variables:
                used_variables |= {i for monomial in fact for i in monomial}
                facts.append(fact)
        return facts

    def enclose_range(self, node: Expr) -> Interval:
        """Enclose ``node`` by intersecting the bounds from its polynomial and from its operands."""
        if node not in self._range_cache:
            lifted = self(node)
            bounds = self._enclose_constant(lifted.equilibrium_value)
            if lifted.deviation:
                magnitude = self._bound_magnitude(lifted.deviation, record_probe=True)
                deviation = Interval(-magnitude, magnitude)
                bounds = _to_scalar_bounds(intervals.enclose_sum(bounds, deviation))
                if node.args:
                    natural, _ = self._enclose_naturally(node)
                    bounds = Interval(max(bounds.low, natural.low), min(bounds.high, natural.high))
            self._range_cache[node] = bounds
        return self._range_cache[node]

    def _lift_node(self, node: Expr) -> LiftedExpression:
        if node.is_Atom:
            return LiftedExpression(node, {})
        if isinstance(node, sympy.Piecewise):
            # If one branch is active on the entire ball, it replaces the node.
            for value, condition in node.args:
                truth, is_undefined = self._enclose_naturally(condition)
                if is_undefined or truth.low != truth.high:
                    break
                if truth.low:
                    return self(value)
        if not (varying_operands := self._list_varying_operands(node)):
            value = self._evaluate_at_equilibrium(node)
            if not value.is_Rational:
                self._enclose_constant(value)  # Raises if undefined, even if multiplied by 0 later.
            return LiftedExpression(value, {})
        if node.is_Add:
            deviations = [self(argument).deviation for argument in node.args]
            self._budget.spend_boxes(sum(map(len, deviations)) // PRODUCTS_PER_BOX)
            total = combine_linearly((1, deviation) for deviation in deviations)
            return LiftedExpression(self._evaluate_at_equilibrium(node), total)
        if node.is_Mul:
            return self._lift_product(node)
        is_power = node.is_Pow and node.exp.is_Integer and self._is_state_polynomial(node.base)
        if is_power and 1 < node.exp <= MAX_DEGREE // get_degree(self(node.base).deviation):
            return self._lift_binary_product(node.base, sympy.Pow(node.base, node.exp - 1))
        if isinstance(node, sympy.Max | sympy.Min) and len(varying_operands) > 1:
            # max(a, b) = a + max(0, b − a), which is a function of one operand.
            first, others = node.args[0], node.func(*node.args[1:], evaluate=False)
            correction = self(node.func(0, others - first, evaluate=False))
            total = combine_linearly([(1, self(first).deviation), (1, correction.deviation)])
            return LiftedExpression(self._evaluate_at_equilibrium(node), total)
        return self._lift_function(node)

    def _list_varying_operands(self, node: Basic) -> list[Expr]:
        return [operand for operand in _iterate_operands(node) if self(operand).deviation]

    def _is_univariate_continuous(self, node: Basic) -> bool:
        """Return True if ``node`` is a continuous function with one state-dependent operand."""
        names = (*intervals.CONTINUOUS_FUNCTIONS, "Max", "Min")
        return node.func.__name__ in names and len(self._list_varying_operands(node)) == 1

    def _evaluate_at_equilibrium(self, node: Basic) -> Basic:
        if node in self._lifted_cache:
            return self._lifted_cache[node].equilibrium_value
        if node.is_Atom:
            return node
        arguments = [self._evaluate_at_equilibrium(argument) for argument in node.args]
        if isinstance(node, sympy.Max | sympy.Min) and any(a.free_symbols for a in arguments):
            # An uncertain limit that is inactive at the equilibrium must drop out of the value.
            sign = 1 if isinstance(node, sympy.Max) else -1
            for argument in arguments:
                differences = (sign * (argument - other) for other in arguments)
                if all(self._enclose_constant(item).low >= 0 for item in differences):
                    return argument
        try:
            return build_power(*arguments) if node.is_Pow else rebuild_node(node, arguments)
        except (TypeError, ValueError):  # SymPy cannot compare non-real values.
            return sympy.nan

    def _is_state_polynomial(self, node: Expr) -> bool:
        """Return True if ``node`` lifts exactly: rational, and without auxiliary variables."""
        lifted = self(node)
        return lifted.equilibrium_value.is_Rational and all(
            max(monomial, default=math.inf) < self._state_count for monomial in lifted.deviation
        )

    def _lift_product(self, node: Expr) -> LiftedExpression:
        """Split a product in two: the constants, else the exact polynomials, else one factor."""
        constants = [factor for factor in node.args if not self(factor).deviation]
        polynomials = [factor for factor in node.args if self._is_state_polynomial(factor)]
        groups = (constants, polynomials, node.args[:1])
        left = next(group for group in groups if 0 < len(group) < len(node.args))
        right = list(node.args)
        for factor in left:
            right.remove(factor)
        return self._lift_binary_product(
            sympy.Mul(*left, evaluate=False), sympy.Mul(*right, evaluate=False)
        )

    def _lift_binary_product(self, left: Expr, right: Expr) -> LiftedExpression:
        """Expand the product if that is exact, or else bound one factor by its range."""
        a, b = self(left), self(right)
        has_constant_factor = not (a.deviation and b.deviation)
        is_low_degree = get_degree(a.deviation) + get_degree(b.deviation) <= MAX_DEGREE
        if has_constant_factor or (
            is_low_degree and self._is_state_polynomial(left) and self._is_state_polynomial(right)
        ):
            self._budget.spend_boxes((len(a.deviation) + 1) * len(b.deviation) // PRODUCTS_PER_BOX)
            terms = [
                self._scale_polynomial(a.equilibrium_value, b.deviation),
                self._scale_polynomial(b.equilibrium_value, a.deviation),
                multiply_polynomials(a.deviation, b.deviation),
            ]
        else:
            # f·g − f₀·g₀ = f·(g − g₀) + g₀·(f − f₀), where f is replaced by its range.
            f, g = min((left, right), (right, left), key=self._estimate_conservatism)
            terms = [
                self._add_sector(self.enclose_range(f), self(g).deviation),
                self._scale_polynomial(self(g).equilibrium_value, self(f).deviation),
            ]
        deviation = combine_linearly((1, term) for term in terms)
        return LiftedExpression(a.equilibrium_value * b.equilibrium_value, deviation)

    def _estimate_conservatism(self, factors: tuple[Expr, Expr]) -> tuple[float, float]:
        """Return a sort key for the error of replacing the first factor by its range."""
        replaced, retained = map(self.enclose_range, factors)
        max_error = (replaced.high - replaced.low) * intervals.enclose_abs(retained).high
        return np.isinf(replaced).sum(), max_error

    def _lift_function(self, node: Expr) -> LiftedExpression:
        """Bound a function by a sector of its operand if possible, or else by its range."""
        bounds, is_undefined = self._enclose_naturally(node)
        if is_undefined:
            raise UnsupportedError("the dynamics may be undefined in or near the region")
        value = self._evaluate_at_equilibrium(node)
        if self._is_univariate_continuous(node):
            # Nested functions, such as the two limits of a saturation, give a much tighter sector
            # as one composition than one at a time.
            operand, constants = node, dict[Basic, Basic]()
            while self._is_univariate_continuous(operand):
                for argument in _iterate_operands(operand):
                    constants[argument] = self(argument).equilibrium_value
                (operand,) = self._list_varying_operands(operand)
                del constants[operand]
            composition = Rewriter(constants | {operand: _OPERAND}, {})(node)
            slopes = self._enclose_secant_slopes(composition, operand)
            if np.isfinite(slopes).any():
                return LiftedExpression(value, self._add_sector(slopes, self(operand).deviation))
        deviation = intervals.enclose_difference(bounds, self._enclose_constant(value))
        return LiftedExpression(value, self._add_sector(_to_scalar_bounds(deviation), ONE))

    @np.errstate(all="ignore")
    def _enclose_secant_slopes(self, function: Expr, operand: Expr) -> Interval:
        """Enclose (f(s) − f(s₀)) / (s − s₀) over the range of ``operand``, from its equilibrium.

        On each subinterval, the quotient's enclosure is intersected with that of the derivative
        between s₀ and s (the mean value theorem).
        """
        self._budget.spend_boxes(4 * TAPE_WORK)
        bounds = self.enclose_range(operand)
        origin = self._enclose_constant(self(operand).equilibrium_value)
        if np.isfinite(bounds).all():
            edges = np.linspace(bounds.low, bounds.high, SUBDIVISION_COUNT + 1)
        else:
            edges = np.array(bounds)
        pieces = Interval(edges[:-1], edges[1:])
        hulls = Interval(np.minimum(pieces.low, origin.low), np.maximum(pieces.high, origin.high))
        derivative = Differentiator({_OPERAND: sympy.S.One})(function)
        tangents = self._enclose_over_operand(derivative, hulls)
        numerators = intervals.enclose_difference(
            self._enclose_over_operand(function, pieces),
            self._enclose_over_operand(function, origin),
        )
        denominators = intervals.enclose_difference(pieces, origin)
        secants = intervals.enclose_product(numerators, intervals.enclose_reciprocal(denominators))
        low, high = np.fmax(tangents.low, secants.low), np.fmin(tangents.high, secants.high)
        return Interval(low.min(), high.max())

    def _enclose_naturally(self, node: Basic) -> tuple[Interval, bool]:
        """Return bounds on ``node`` from its operands' ranges, and whether it may be undefined."""
        self._budget.spend_boxes(TAPE_WORK)
        operands = list(dict.fromkeys(_iterate_operands(node)))
        ranges = np.reshape([self.enclose_range(operand) for operand in operands], (1, -1, 2))
        (result,) = IntervalTape(operands, [node])(Interval(ranges[..., 0], ranges[..., 1]))
        return _to_scalar_bounds(result.bounds), bool(result.undefined[0])

    def _enclose_over_operand(self, function: Expr, operand_ranges: Interval) -> Interval:
        """Enclose ``function`` for each range of `_OPERAND`, over all uncertain parameters."""
        parameter_bounds = np.reshape(list(self._parameter_ranges.values()), (-1, 2)).astype(float)
        operand_bounds = np.reshape(operand_ranges, (2, -1, 1))
        low, high = (
            np.hstack([operands, np.tile(parameters, (len(operands), 1))])
            for operands, parameters in zip(operand_bounds, parameter_bounds.T, strict=True)
        )
        tape = IntervalTape([_OPERAND, *self._parameter_ranges], [function])
        return tape(Interval(low, high))[0].bounds

    def _enclose_constant(self, value: Expr) -> Interval:
        """Enclose a state-independent expression, or raise if it may be undefined."""
        bounds = _to_scalar_bounds(self._enclose_over_operand(value, Interval(0.0, 0.0)))
        if not np.isfinite(bounds).all():
            raise UnsupportedError("the dynamics may be undefined at the equilibrium")
        return bounds

    def _bound_magnitude(self, polynomial: Polynomial, record_probe: bool = False) -> float:
        """Return an upper bound on |polynomial|, by Cauchy-Schwarz for the part linear in y."""
        linear_monomials = [(i,) for i in range(self._bounded_count)]
        linear_part = np.array([float(polynomial.get(m, 0)) for m in linear_monomials])
        total = 0.0
        if any(monomial in polynomial for monomial in linear_monomials):
            norm = math.hypot(*linear_part)
            total = self._radius * (norm + intervals.TINY)
            if record_probe and linear_part.any():
                self.probes.append(linear_part / norm)
        for monomial, coefficient in polynomial.items():
            if len(monomial) != 1 or monomial[0] >= self._bounded_count:
                monomial_bound = math.prod(self._variable_bounds[i] for i in monomial)
                total += monomial_bound * (abs(coefficient) + intervals.TINY)
        return total * (1 + 1e-9)  # Far above the rounding error of a sum of positive terms.

    def _scale_polynomial(self, factor: Expr, polynomial: Polynomial) -> Polynomial:
        """Multiply by a constant: exactly if it is rational, and otherwise as a sector."""
        if factor.is_Rational:
            return combine_linearly([(to_fraction(factor), polynomial)])
        return self._add_sector(self._enclose_constant(factor), polynomial)

    def _add_sector(self, factor: Interval, polynomial: Polynomial) -> Polynomial:
        """Represent k·polynomial for any k in ``factor``, with a new auxiliary variable w."""
        if not polynomial:
            return {}
        if not np.isfinite(factor).any():
            raise UnsupportedError("a term that is not polynomial has no bound on the region")
        variable = len(self._variable_bounds)
        w: Polynomial = {(variable,): 1}
        scale = Fraction(2) ** math.frexp(get_max_coefficient(polynomial))[1]
        p = combine_linearly([(1 / scale, polynomial)])
        if np.isfinite(factor).all():  # midpoint·p + radius·w, with w² ≤ p²
            low, high = _round_to_fractions(factor)
            p_weight, w_weight = (low + high) / 2, (high - low) / 2
            w_bound = self._bound_magnitude(p)
            squares = [(1, multiply_polynomials(p, p)), (-1, multiply_polynomials(w, w))]
            fact = combine_linearly(squares)
        else:  # low·p + w or high·p − w, with p·w ≥ 0
            if np.isinf(factor.low):
                _, p_weight = _round_to_fractions(Interval(factor.high, factor.high))
                w_weight = Fraction(-1)
            else:
                p_weight, _ = _round_to_fractions(Interval(factor.low, factor.low))
                w_weight = Fraction(1)
            w_bound, fact = math.inf, multiply_polynomials(p, w)
        self._budget.spend_boxes(len(p) ** 2 // PRODUCTS_PER_BOX)
        self._variable_bounds.append(w_bound)
        self._facts[variable] = fact
        return combine_linearly([(p_weight * scale, p), (w_weight * scale, w)])
