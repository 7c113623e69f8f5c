"""Interval slope arithmetic: enclose expressions by linear forms of the offsets from a center.

Each nonlinear operation becomes its mean slope plus an uncertainty *channel* w, with the sector
bound |w| ≤ |z| for a linear form z. The result is a linear fractional representation, as in robust
control, whose sectors come from interval bounds on secant slopes.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import sympy
from sympy import Basic, Expr, Symbol

from .....common.validation import Floats
from .....envs.model.symbolic.calculus import Differentiator
from ...exact.loop import UnsupportedError
from ...exact.numbers import ExactSubstitution
from ...interval import intervals
from ...interval.intervals import Interval
from ...interval.tape import IntervalTape
from .midpoint_radius import ROUND_UP, IntervalArray

MAX_CHANNELS = 64
TOO_MANY_CHANNELS_REASON = f"the loop has more than {MAX_CHANNELS} nonlinear or uncertain terms"
# A coefficient with a smaller relative radius needs no channel: the form's radius encloses it.
MIN_CHANNEL_RADIUS = 1e-9
SUBINTERVAL_COUNT = 200  # on each side of the center
_BOUNDED_GRID = np.linspace(0, 1, SUBINTERVAL_COUNT + 1)
_UNBOUNDED_GRID = np.concatenate([[0], np.geomspace(1e-3, 1e5, SUBINTERVAL_COUNT - 1), [np.inf]])

SupportFunction = Callable[[IntervalArray], float]


class SlopeForm:
    """A scalar quantity, as its value at the center plus a linear form.

    Args:
        context: Defines the variables and channels of ``form``.
        center: An enclosure of the value at the center.
        form: The coefficients of the offset from that value, shape (variables + channels,).
        natural_extension: Computes the natural interval extension, which may tighten `range`.
    """

    def __init__(
        self,
        context: "SlopeContext",
        center: Interval,
        form: IntervalArray,
        natural_extension: Callable[[], Interval] | None = None,
    ) -> None:
        self.center = center
        self.form = form
        self._context = context
        self._natural_extension = natural_extension

    @functools.cached_property
    def range(self) -> Interval:
        """An enclosure of the quantity on the region and at the center."""
        radius = np.float64(self._context.bound_magnitude(self.form))
        low, high = intervals.enclose_sum(self.center, Interval(-radius, radius))
        if self._natural_extension is None or not radius:
            return Interval(low, high)
        natural = self._natural_extension()
        return Interval(np.fmax(low, natural.low), np.fmin(high, natural.high))


class SlopeContext:
    """Slope arithmetic for one instant or time segment, which allocates channels as it goes.

    A form has one coefficient for each variable, and then one for each of `MAX_CHANNELS` channels.

    Args:
        variable_count: The number of variables. The last variable is the constant 1.
        support: Bounds the magnitude of a form of the variables alone, over the region.

    Attributes:
        basis: Row i is the form of variable or channel i.
        channel_inputs: The form z of each channel. It depends on earlier channels only.
        channel_bounds: An upper bound on |z| for each channel.
        operands: The forms on whose magnitude some slope depends.
    """

    def __init__(self, variable_count: int, support: SupportFunction) -> None:
        self.variable_count = variable_count
        self._support = support
        self.basis = IntervalArray.from_value(np.eye(variable_count + MAX_CHANNELS))
        self.zero = self.basis[0] * 0.0
        self.one = self.basis[variable_count - 1]
        self.channel_inputs: list[IntervalArray] = []
        self.channel_bounds: list[float] = []
        self.operands: list[IntervalArray] = []

    def bound_magnitude(self, form: IntervalArray) -> float:
        """Return an upper bound on the absolute value of ``form`` over the region."""
        magnitude = form.magnitude
        if not magnitude.any():
            return 0.0
        channel_weights = magnitude[self.variable_count :].tolist()
        pairs = zip(channel_weights, self.channel_bounds, strict=False)
        channel_sum = sum(weight * bound for weight, bound in pairs if weight)
        return (self._support(form[: self.variable_count]) + channel_sum) * ROUND_UP

    def scale_form(
        self, form: IntervalArray, factor: Interval, is_center_value: bool = False
    ) -> IntervalArray:
        """Multiply ``form`` by a number that may vary with time within ``factor``.

        If ``is_center_value``, ``factor`` is a value at the center, which is often 0 up to
        rounding. Its radius is then compared with 1 as well as with its midpoint.
        """
        if not form.magnitude.any():
            return form
        coefficient = IntervalArray.from_value(factor)
        if not np.isfinite(coefficient.magnitude):
            raise UnsupportedError("a slope of the equations is unbounded on the region")
        scale = max(abs(coefficient.mid), 1 if is_center_value else 1e-80)
        if coefficient.rad <= MIN_CHANNEL_RADIUS * scale:
            return form * coefficient
        if len(self.channel_inputs) == MAX_CHANNELS:
            raise UnsupportedError(TOO_MANY_CHANNELS_REASON)
        channel = self.basis[self.variable_count + len(self.channel_inputs)]
        self.channel_bounds.append(self.bound_magnitude(form))
        self.channel_inputs.append(form)
        return form * coefficient.mid + channel * coefficient.rad

    def create_bounded_form(self, radius: Any) -> IntervalArray:
        """Return the form of an arbitrary signal whose magnitude is at most ``radius``."""
        return self.scale_form(self.one, Interval(-radius, radius)) if radius else self.zero

    def create_value(self, center: Interval, form: IntervalArray) -> SlopeForm:
        """Return the quantity ``center`` + ``form``."""
        return SlopeForm(self, center, form)

    def add_values(self, terms: Sequence[SlopeForm]) -> SlopeForm:
        """Enclose the sum of ``terms``."""
        center = functools.reduce(intervals.enclose_sum, (term.center for term in terms))
        forms = [term.form for term in terms if term.form is not self.zero] or [self.zero]
        return SlopeForm(
            self,
            center,
            functools.reduce(IntervalArray.__add__, forms),
            lambda: functools.reduce(intervals.enclose_sum, (term.range for term in terms)),
        )

    def multiply_values(self, a: SlopeForm, b: SlopeForm) -> SlopeForm:
        """Enclose ab by ab − a₀b₀ = a(b − b₀) + b₀(a − a₀), with a the factor that varies less."""
        if not b.form.magnitude.any():
            a, b = b, a
        elif a.form.magnitude.any():
            a, b = sorted((a, b), key=_compute_relative_width)
            self.operands.append(a.form)
        first_term = self.scale_form(b.form, a.range)
        second_term = self.scale_form(a.form, b.center, is_center_value=True)
        return SlopeForm(
            self,
            intervals.enclose_product(a.center, b.center),
            first_term + second_term,
            lambda: intervals.enclose_product(a.range, b.range),
        )

    def apply_function(
        self, tape: IntervalTape, parameters: Interval, operands: Sequence[SlopeForm]
    ) -> SlopeForm:
        """Enclose a function of ``operands`` and ``parameters``.

        ``tape`` evaluates the function, and then its partial derivative for each operand.
        """
        self.operands += [operand.form for operand in operands]
        is_univariate = len(operands) == 1
        boxes = _build_evaluation_boxes(operands, parameters)
        value, *derivatives = tape(boxes)
        if value.undefined.any():
            raise UnsupportedError("the equations may be undefined in the region")
        center = Interval(value.bounds.low[0], value.bounds.high[0])
        value_range = Interval(value.bounds.low.min(), value.bounds.high.max())
        if is_univariate:
            arguments = Interval(boxes.low[:, 0], boxes.high[:, 0])
            slopes = [_enclose_secant_slope(arguments, value.bounds, derivatives[0].bounds)]
        else:
            slopes = [Interval(item.bounds.low[1], item.bounds.high[1]) for item in derivatives]
        operand_bits = (1 << min(len(operands), 63)) - 1
        is_discontinuous = (value.discontinuity_mask & operand_bits).any()
        if is_discontinuous or not np.isfinite(slopes).all():
            form = self.scale_form(self.one, intervals.enclose_difference(value_range, center))
        else:
            terms = map(self.scale_form, (operand.form for operand in operands), slopes)
            form = functools.reduce(IntervalArray.__add__, terms)
        return SlopeForm(self, center, form, lambda: value_range)

    def apply_rounding(
        self, round_interval: Callable[[Interval], Interval], operand: SlopeForm
    ) -> SlopeForm:
        """Enclose a floor or a ceiling, whose change is within 1 of the change of ``operand``."""
        quantization_error = self.create_bounded_form(float(operand.form.magnitude.any()))
        return SlopeForm(
            self,
            round_interval(operand.center),
            operand.form + quantization_error,
            lambda: round_interval(operand.range),
        )


def _compute_relative_width(value: SlopeForm) -> float:
    scale = max(abs(value.center.low), abs(value.center.high)) + 1e-30
    return float((value.range.high - value.range.low) / scale)


def _build_evaluation_boxes(operands: Sequence[SlopeForm], parameters: Interval) -> Interval:
    """Return boxes of shape (box_count, operands + parameters), of which the first is the center.

    The others are the subintervals of a single operand's range, or one box of all the ranges.
    """
    centers = np.array([operand.center for operand in operands], float).T
    ranges = np.array([operand.range for operand in operands], float).T
    if len(operands) == 1:
        subintervals = _subdivide_range(centers[:, 0], ranges[:, 0])
    else:
        subintervals = ranges[..., None]
    box_count = 1 + subintervals.shape[2]
    low, high = (
        np.hstack([np.vstack([center, endpoints.T]), np.tile(parameter_row, (box_count, 1))])
        for center, endpoints, parameter_row in zip(centers, subintervals, parameters, strict=True)
    )
    return Interval(low, high)


def _subdivide_range(center: Floats, value_range: Floats) -> Floats:
    """Subdivide ``value_range`` from ``center`` downward, and then from ``center`` upward.

    Both arguments are (low, high) pairs. The result has shape (2, 1, 2 * SUBINTERVAL_COUNT), with
    the lower endpoints first.
    """
    sides = []
    for start, end, sign, outermost in zip(
        center, value_range, (-1, 1), (np.minimum, np.maximum), strict=True
    ):
        end = outermost(end, start)
        edges = start + (sign * _UNBOUNDED_GRID if np.isinf(end) else _BOUNDED_GRID * (end - start))
        edges[-1] = end
        edges = outermost.accumulate(edges)
        sides.append(np.sort([edges[:-1], edges[1:]], axis=0))
    return np.hstack(sides)[:, None]


def _bound_mean_derivative(derivatives: Floats, widths: Floats) -> Floats:
    """Bound from above the mean of f′ from the center to any point of each subinterval.

    Args:
        derivatives: Upper bounds on f′ at the center, and then on each subinterval.
        widths: The widths of the center and the subintervals, in the same order.
    """
    heights, widths = derivatives[1:].reshape(2, -1), widths[1:].reshape(2, -1)
    distances = widths.cumsum(axis=1)
    areas = np.where(widths > 0, heights * widths, 0.0)
    rounding_error = 1e-12 * np.abs(areas).cumsum(axis=1) + 1e-300 * (heights != 0).cumsum(axis=1)
    outer_means = (areas.cumsum(axis=1) + rounding_error) / distances
    outer_means = np.where(distances > 0, outer_means, -np.inf)
    outer_means = np.where(np.isinf(distances), heights, outer_means)
    inner_means = np.hstack([np.full((2, 1), -np.inf), outer_means[:, :-1]])
    return np.maximum(np.maximum(outer_means, inner_means), derivatives[0]).ravel()


def _enclose_secant_slope(arguments: Interval, values: Interval, derivatives: Interval) -> Interval:
    """Enclose (f(a) − f(c))/(a − c) for all a in the subintervals.

    Row 0 of each argument is for the center c, and the others follow `_subdivide_range`. The
    result intersects two enclosures: the mean of f′ from c to a, and the difference quotient.
    """
    widths = np.diff(arguments, axis=0)[0]
    mean_low = -_bound_mean_derivative(-derivatives.low, widths)
    mean_high = _bound_mean_derivative(derivatives.high, widths)
    numerator, denominator = (
        intervals.enclose_difference(Interval(low[1:], high[1:]), Interval(low[0], high[0]))
        for low, high in (values, arguments)
    )
    quotient = intervals.enclose_product(numerator, intervals.enclose_reciprocal(denominator))
    return Interval(np.fmax(mean_low, quotient.low).min(), np.fmin(mean_high, quotient.high).max())


class _SlopeOperation(NamedTuple):
    """One node of a `SlopeEvaluator`.

    Attributes:
        payload: The index of a constant, the rounding function, or the tape of a function.
    """

    kind: Literal["constant", "variable", "sum", "product", "rounding", "function"]
    operands: Sequence[Basic] = ()
    payload: Any = None


class SlopeEvaluator:
    """Evaluates ``expressions`` of ``variables`` and ``parameters`` in slope arithmetic."""

    def __init__(
        self, expressions: Sequence[Expr], variables: Sequence[Symbol], parameters: Sequence[Symbol]
    ) -> None:
        self._expressions = expressions
        self._parameters = parameters
        self._constants: list[Expr] = []
        self._dominators: dict[Basic, tuple[Basic, ...]] = {item: (item,) for item in variables}
        self._operations: dict[Basic, _SlopeOperation] = {}
        for expression in expressions:
            self._compile_node(expression)
        self._constant_tape = IntervalTape(parameters, self._constants)
        self._get_constants = functools.lru_cache(maxsize=64)(self._enclose_constants)

    def _find_dominators(self, node: Basic) -> tuple[Basic, ...]:
        """Return the deepest node through which all variables reach ``node``.

        The result is empty for a constant, and may have several nodes for a Boolean condition.
        """
        if node not in self._dominators:
            inner = self._find_argument_dominators(node)
            is_rounding = isinstance(node, sympy.floor | sympy.ceiling)
            is_dominator = isinstance(node, Expr) and (len(inner) > 1 or (inner and is_rounding))
            self._dominators[node] = (node,) if is_dominator else inner
        return self._dominators[node]

    def _find_argument_dominators(self, node: Basic) -> tuple[Basic, ...]:
        dominators = (item for argument in node.args for item in self._find_dominators(argument))
        return tuple(dict.fromkeys(dominators))

    def _compile_node(self, node: Basic) -> None:
        """Add the operation of ``node`` after those of its operands."""
        if node in self._operations:
            return
        operation = self._select_operation(node)
        for operand in operation.operands:
            self._compile_node(operand)
        self._operations[node] = operation

    def _select_operation(self, node: Basic) -> _SlopeOperation:
        if not self._find_dominators(node):
            self._constants.append(node)
            return _SlopeOperation("constant", payload=len(self._constants) - 1)
        if node.is_Atom:
            return _SlopeOperation("variable")
        if node.is_Add:
            return _SlopeOperation("sum", node.args)
        inner = self._find_argument_dominators(node)
        varying = [argument for argument in node.args if self._find_dominators(argument)]
        if node.is_Mul and (len(inner) > 1 or len(varying) == 1):
            constant = [argument for argument in node.args if argument not in varying]
            factors = [*varying, sympy.Mul(*constant)] if constant else varying
            return _SlopeOperation("product", factors)
        if isinstance(node, sympy.floor | sympy.ceiling):
            return _SlopeOperation(
                "rounding", node.args, intervals.STEP_FUNCTIONS[node.func.__name__]
            )
        if isinstance(node, sympy.Max | sympy.Min) and len(inner) > 1:
            # Written as b + max(a − b, 0), the slope depends on the difference a − b alone.
            others = node.func(*node.args[1:], evaluate=False)
            excess = node.func(node.args[0] - others, 0, evaluate=False)
            return _SlopeOperation("sum", (others, excess))
        symbols = [sympy.Dummy("operand") for _ in inner]
        function = ExactSubstitution(dict(zip(inner, symbols, strict=True)))(node)
        derivatives = [Differentiator({symbol: sympy.S.One})(function) for symbol in symbols]
        tape = IntervalTape([*symbols, *self._parameters], [function, *derivatives])
        return _SlopeOperation("function", inner, tape)

    def _enclose_constants(self, low: tuple[float, ...], high: tuple[float, ...]) -> list[Interval]:
        results = self._constant_tape(Interval(np.array([low]), np.array([high])))
        if any(result.undefined.any() for result in results):
            raise UnsupportedError("the equations may be undefined for these gains and parameters")
        return [Interval(result.bounds.low[0], result.bounds.high[0]) for result in results]

    def __call__(
        self, context: SlopeContext, parameters: Interval, variables: Mapping[Symbol, SlopeForm]
    ) -> list[SlopeForm]:
        """Enclose each expression for these ranges of ``parameters`` and ``variables``."""
        constants = self._get_constants(tuple(parameters.low), tuple(parameters.high))
        values: dict[Basic, SlopeForm] = {}
        for node, (kind, operand_nodes, payload) in self._operations.items():
            operands = [values[operand] for operand in operand_nodes]
            if kind == "constant":
                values[node] = context.create_value(constants[payload], context.zero)
            elif kind == "variable":
                values[node] = variables[node]
            elif kind == "sum":
                values[node] = context.add_values(operands)
            elif kind == "product":
                values[node] = functools.reduce(context.multiply_values, operands)
            elif kind == "rounding":
                values[node] = context.apply_rounding(payload, *operands)
            else:
                values[node] = context.apply_function(payload, parameters, operands)
        return [values[expression] for expression in self._expressions]
