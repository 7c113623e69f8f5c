"""Outward-rounded interval arithmetic on arrays.

Sums, products and quotients rely on IEEE 754 alone. The results of library functions are widened
by several times their documented error. An operation that may be undefined on its argument
returns NaN bounds.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# Relative errors: at least 1 ulp for arithmetic, and at least 16 ulp for library functions.
ROUNDING_ERROR = 2.0**-52
LIBRARY_ERROR = 2.0**-48
# SciPy's erfc loses digits in its tail.
ERF_ERROR = 2.0**-38
# The absolute error that covers underflow, where relative bounds fail.
TINY = 1e-300
# A finite bound for a result that overflows.
HUGE = 1e300


class Interval(NamedTuple):
    """Lower and upper bounds, as arrays or scalars that broadcast."""

    low: Any
    high: Any


def round_outward(
    low: Any, high: Any, error: float = ROUNDING_ERROR, tiny: float = TINY
) -> Interval:
    """Widen [low, high] by the relative error ``error`` plus the absolute error ``tiny``."""
    return Interval(low - (np.abs(low) * error + tiny), high + (np.abs(high) * error + tiny))


def _compute_hull(values: list[Any]) -> Interval:
    return Interval(functools.reduce(np.minimum, values), functools.reduce(np.maximum, values))


def _clip_bounds(a: Interval, min_value: Any, max_value: Any = np.inf) -> Interval:
    return Interval(np.maximum(a.low, min_value), np.minimum(a.high, max_value))


def _widen_library_result(low: Any, high: Any, error: float = LIBRARY_ERROR) -> Interval:
    # The true value behind an overflow is finite, so the bound towards zero must be finite too.
    return round_outward(np.minimum(low, HUGE), np.maximum(high, -HUGE), error)


def _mark_undefined(mask: Any, a: Interval) -> Interval:
    return Interval(np.where(mask, np.nan, a.low), np.where(mask, np.nan, a.high))


def enclose_sum(a: Interval, b: Interval) -> Interval:
    """Enclose a + b. A sum never underflows, so an exact zero stays exact."""
    return round_outward(a.low + b.low, a.high + b.high, tiny=0.0)


def enclose_negation(a: Interval) -> Interval:
    """Enclose −a, exactly."""
    return Interval(-a.high, -a.low)


def enclose_difference(a: Interval, b: Interval) -> Interval:
    """Enclose a − b."""
    return enclose_sum(a, enclose_negation(b))


def enclose_product(a: Interval, b: Interval) -> Interval:
    """Enclose a·b. For factors of the same sign the lower bound is at least 0."""
    low, high = round_outward(*_compute_hull([x * y for x in a for y in b]))
    has_same_sign = ((a.low >= 0) & (b.low >= 0)) | ((a.high <= 0) & (b.high <= 0))
    return Interval(np.where(has_same_sign & (low < 0), 0.0, low), high)


def enclose_reciprocal(a: Interval) -> Interval:
    """Enclose 1/a; undefined where ``a`` contains 0."""
    return _mark_undefined((a.low <= 0) & (a.high >= 0), round_outward(1 / a.high, 1 / a.low))


def enclose_abs(a: Interval) -> Interval:
    """Enclose |a|, exactly."""
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def enclose_integer_power(a: Interval, exponent: int) -> Interval:
    """Enclose a**exponent for a positive integer ``exponent``."""
    if exponent % 2 == 0:
        low, high = (bound**exponent for bound in enclose_abs(a))
        return _clip_bounds(_widen_library_result(low, high), 0.0)
    low, high = (np.copysign(np.abs(bound) ** exponent, bound) for bound in a)
    return _clip_bounds(_widen_library_result(low, high), np.where(a.low >= 0, 0.0, -np.inf))


def enclose_power(a: Interval, b: Interval) -> Interval:
    """Enclose a**b for a real exponent; undefined for a < 0, and for a = 0 with b ≤ 0."""
    low, high = _compute_hull([np.power(np.abs(x), y) for x in a for y in b])
    is_undefined = (a.low < 0) | ((a.low == 0) & (b.low <= 0))
    return _mark_undefined(is_undefined, _clip_bounds(_widen_library_result(low, high), 0.0))


def _extend_monotone(
    function: Callable[[Any], Any],
    min_value: float = -np.inf,
    max_value: float = np.inf,
    error: float = LIBRARY_ERROR,
) -> Callable[[Interval], Interval]:
    """Return the interval extension of a monotone function with values in [min_value, max_value].

    The domain of ``function`` must be an interval, and it must return NaN outside of it.
    """

    def enclose_monotone(a: Interval) -> Interval:
        low, high = _compute_hull([function(a.low), function(a.high)])
        return _clip_bounds(_widen_library_result(low, high, error), min_value, max_value)

    return enclose_monotone


def _extend_exact(function: Callable[..., Any]) -> Callable[..., Interval]:
    """Return the interval extension of an exact function, non-decreasing in every argument."""
    return lambda *operands: Interval(
        *(function(*bounds) for bounds in zip(*operands, strict=True))
    )


def _may_contain_phase(a: Interval, phase: float, period: float) -> Any:
    """Return False only where ``a`` contains phase + k·period for no integer k."""
    first, last = round_outward((a.low - phase) / period, (a.high - phase) / period, 1e-14, 1e-14)
    return ~(np.ceil(first) > np.floor(last))


def _extend_sinusoid(
    function: Callable[[Any], Any], peak_phase: float
) -> Callable[[Interval], Interval]:
    """Return the interval extension of sin or cos, whose maximum is at ``peak_phase``."""

    def enclose_sinusoid(a: Interval) -> Interval:
        low, high = _extend_monotone(function, -1.0, 1.0)(a)
        return Interval(
            np.where(_may_contain_phase(a, peak_phase + np.pi, 2 * np.pi), -1.0, low),
            np.where(_may_contain_phase(a, peak_phase, 2 * np.pi), 1.0, high),
        )

    return enclose_sinusoid


def _enclose_tan(a: Interval) -> Interval:
    return _mark_undefined(_may_contain_phase(a, np.pi / 2, np.pi), _extend_monotone(np.tan)(a))


def _enclose_sinc(a: Interval) -> Interval:
    """Enclose sin(a)/a, which is even, decreasing on [0, 3], and above −0.22 everywhere."""
    magnitude = enclose_abs(a)
    enclose_main_lobe = _extend_monotone(
        lambda x: np.where(x == 0, 1.0, np.sin(x) / x), max_value=1.0
    )
    main_lobe = enclose_main_lobe(magnitude)
    sine = _extend_sinusoid(np.sin, np.pi / 2)(magnitude)
    quotient = enclose_product(sine, enclose_reciprocal(magnitude))
    cases = [magnitude.high <= 3, magnitude.low >= 1]
    return Interval(
        np.select(cases, [main_lobe.low, quotient.low], -0.22),
        np.select(cases, [main_lobe.high, quotient.high], 1.0),
    )


def _enclose_atan2(y: Interval, x: Interval) -> Interval:
    """Enclose atan2(y, x), which counts as undefined on its branch cut."""
    low, high = _compute_hull([np.arctan2(y_bound, x_bound) for y_bound in y for x_bound in x])
    touches_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    return _mark_undefined(touches_cut, _widen_library_result(low, high))


def enclose_conditional(condition: Interval, if_true: Interval, if_false: Interval) -> Interval:
    """Enclose the selected branch, or the hull of both where ``condition`` is [0, 1]."""
    is_true, is_false = condition.low > 0, condition.high < 1
    hull_low = np.minimum(if_true.low, if_false.low)
    hull_high = np.maximum(if_true.high, if_false.high)
    return Interval(
        np.where(is_true, if_true.low, np.where(is_false, if_false.low, hull_low)),
        np.where(is_true, if_true.high, np.where(is_false, if_false.high, hull_high)),
    )


enclose_maximum = _extend_exact(np.maximum)
enclose_minimum = _extend_exact(np.minimum)
enclose_sign = _extend_exact(np.sign)

# Interval extensions, keyed by SymPy's function names.
CONTINUOUS_FUNCTIONS: dict[str, Callable[..., Interval]] = {
    "sin": _extend_sinusoid(np.sin, np.pi / 2),
    "cos": _extend_sinusoid(np.cos, 0.0),
    "tan": _enclose_tan,
    "sinc": _enclose_sinc,
    "asin": _extend_monotone(np.arcsin),
    "acos": _extend_monotone(np.arccos, 0.0),
    "atan": _extend_monotone(np.arctan),
    "atan2": _enclose_atan2,
    "sinh": _extend_monotone(np.sinh),
    "cosh": lambda a: _extend_monotone(np.cosh, 1.0)(enclose_abs(a)),
    "tanh": _extend_monotone(np.tanh, -1.0, 1.0),
    "asinh": _extend_monotone(np.arcsinh),
    "acosh": _extend_monotone(np.arccosh, 0.0),
    "atanh": lambda a: _mark_undefined(enclose_abs(a).high >= 1, _extend_monotone(np.arctanh)(a)),
    "exp": _extend_monotone(np.exp, 0.0),
    "log": lambda a: _mark_undefined(a.low <= 0, _extend_monotone(np.log)(a)),
    "erf": _extend_monotone(special.erf, -1.0, 1.0, ERF_ERROR),
    "erfc": _extend_monotone(special.erfc, 0.0, 2.0, ERF_ERROR),
    "Abs": enclose_abs,
    "Pow": enclose_power,
}
STEP_FUNCTIONS: dict[str, Callable[..., Interval]] = {
    "sign": enclose_sign,
    "floor": _extend_exact(np.floor),
    "ceiling": _extend_exact(np.ceil),
    "positive": _extend_exact(lambda bound: np.heaviside(bound, 0.0)),
    "nonnegative": _extend_exact(lambda bound: np.heaviside(bound, 1.0)),
}
