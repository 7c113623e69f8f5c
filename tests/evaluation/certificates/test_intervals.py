"""The interval arithmetic against fractions, mpmath's intervals and 60-digit values."""

import itertools
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from qcodesign.envs.model.symbolic.supported_functions import FUNCTIONS
from qcodesign.evaluation.certificates.exact.numbers import ExactSubstitution, evaluate_precisely
from qcodesign.evaluation.certificates.interval import intervals
from qcodesign.evaluation.certificates.interval.claim import InclusionFunction
from qcodesign.evaluation.certificates.interval.intervals import Interval
from qcodesign.evaluation.certificates.interval.tape import IntervalTape

x, y = sympy.symbols("x y")


def draw_ranges(limit):
    return st.tuples(st.floats(-limit, limit), st.floats(-limit, limit)).map(sorted)


def enclose_expression(expression, *ranges):
    low, high = np.array(ranges, float).T[:, None]
    return IntervalTape([x, y][: len(ranges)], [ExactSubstitution({})(expression)])(
        Interval(low, high)
    )[0]


@settings(max_examples=300)
@given(draw_ranges(1e100), draw_ranges(1e100))
def test_arithmetic_encloses_exact_results(a, b):
    left, right = Interval(*np.array(a)), Interval(*np.array(b))
    for p, q in itertools.product(map(Fraction, a), map(Fraction, b)):
        for (low, high), exact in (
            (intervals.enclose_sum(left, right), p + q),
            (intervals.enclose_difference(left, right), p - q),
            (intervals.enclose_product(left, right), p * q),
            (intervals.enclose_integer_power(left, 2), p**2),
            (intervals.enclose_integer_power(left, 3), p**3),
        ):
            assert Fraction(float(low)) <= exact <= Fraction(float(high))


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "exp", "log", "sqrt"])
@given(start=st.floats(-40, 40), width=st.floats(0, 7))
def test_functions_match_mpmath_intervals(name, start, width):
    span = [start, start + width]
    enclosure = enclose_expression(getattr(sympy, name)(x), span)
    if enclosure.undefined[0]:
        cosine = mpmath.iv.cos(mpmath.iv.mpf(span))
        assert abs(cosine).a < 1e-9 if name == "tan" else name in ("log", "sqrt") and start <= 0
        return
    reference = getattr(mpmath.iv, name)(mpmath.iv.mpf(span))
    if name == "tan":  # mpmath divides sine by cosine, which is tight only at points.
        reference = mpmath.iv.mpf([mpmath.iv.tan(span[0]).a, mpmath.iv.tan(span[1]).b])
    low, high = enclosure.bounds.low[0], enclosure.bounds.high[0]
    assert low <= float(reference.a) and float(reference.b) <= high
    assert [low, high] == pytest.approx(
        [float(reference.a), float(reference.b)], rel=1e-12, abs=1e-12
    )


UNARY_CONTINUOUS_FUNCTIONS = [
    f.__name__ for f in FUNCTIONS if f.__name__ in intervals.CONTINUOUS_FUNCTIONS and f.nargs == {1}
]


@pytest.mark.parametrize("name", UNARY_CONTINUOUS_FUNCTIONS)
def test_library_error_is_within_bound(name):
    rng = np.random.default_rng(0)
    magnitudes = np.concatenate([10 ** rng.uniform(-12, 2.8, 200), np.arange(1, 30) * np.pi / 2])
    points = np.concatenate([magnitudes, -magnitudes, 1 - magnitudes, 1 + magnitudes])[:, None]
    result = IntervalTape([x], [getattr(sympy, name)(x)])(Interval(points, points))[0]
    function = abs if name == "Abs" else getattr(mpmath, name)
    with mpmath.workdps(60):
        for point, low, high, undefined in zip(
            points[:, 0], *result.bounds, result.undefined, strict=True
        ):
            value = function(mpmath.mpf(point))
            if isinstance(value, mpmath.mpc):
                assert undefined
            else:
                assert low <= value <= high
    assert (~result.undefined).sum() > 200


@settings(max_examples=100)
@given(start=st.floats(-12, 12), width=st.floats(0, 7))
def test_sinc_is_enclosed(start, width):
    enclosure = enclose_expression(sympy.sinc(x), [start, start + width])
    values = [mpmath.sinc(point) for point in np.linspace(start, start + width, 30)]
    assert (
        -1.1
        < enclosure.bounds.low[0]
        <= min(values)
        <= max(values)
        <= enclosure.bounds.high[0]
        < 1.1
    )


def test_every_supported_function_has_interval_extension():
    for function in FUNCTIONS:
        arguments = (x, y) if function in (sympy.atan2, sympy.Max, sympy.Min) else (x,)
        span = [1.1, 1.2] if function is sympy.acosh else [0.1, 0.2]
        assert not enclose_expression(function(*arguments), span, span).undefined[0]


@pytest.mark.parametrize("constant", [sympy.pi, sympy.E, sympy.Rational(1, 3), sympy.sqrt(2)])
def test_constants_are_rounded_outward(constant):
    low, high = (sympy.Rational(end[0]) for end in enclose_expression(constant, [0, 1]).bounds)
    assert low < constant < high


@pytest.mark.parametrize(
    "expression",
    [1 / x, sympy.log(x), sympy.sqrt(x), sympy.tanh(1 / x), sympy.sign(sympy.asin(3 * x)), x**0.7],
)
def test_undefined_subexpression_propagates(expression):
    assert enclose_expression(expression, [-0.5, 0.5]).undefined[0]
    assert not enclose_expression(expression, [0.1, 0.2]).undefined[0]


EXPRESSIONS = [
    x * y - x**3 / (2 + sympy.cos(y)),
    sympy.Min(sympy.Max(3 * x - y, -1), 1) * x,
    sympy.sign(x) * abs(x) ** 0.7 * y - y**2,
    sympy.sign(x - y) * y + sympy.floor(3 * x) - 3 * x,
    sympy.Heaviside(y) * x - sympy.ceiling(y) * x**2,
    sympy.Piecewise((x - y, (x > 0) & (y <= x)), (y**2, sympy.Eq(x, 0) | ~(y > -1)), (-x, True)),
    sympy.Piecewise((1, sympy.Ne(x, 0)), (5, y >= 0), (-5, True)),
    sympy.atan2(y, x) + (1 + x**2) ** y,
    sympy.sqrt(x**2 + 2 * y**2) - abs(x * y),
]


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=str)
@given(a=draw_ranges(2), b=draw_ranges(2), fraction=st.floats(0, 1))
def test_mean_value_form_encloses_every_value(expression, a, b, fraction):
    exact = ExactSubstitution({})(expression)
    with np.errstate(all="ignore"):
        low, high = (
            InclusionFunction(exact, [x, y], True)
            .enclose_boxes(Interval(*np.array([a, b]).T[:, None]))
            .box
        )
    for point in (
        (a[0], b[1]),
        (a[1], b[0]),
        (np.clip(0, *a), np.clip(b[0] + fraction * (b[1] - b[0]), *b)),
    ):
        value = evaluate_precisely(ExactSubstitution(dict(zip((x, y), point, strict=True)))(exact))
        if value is sympy.nan:
            assert high[0] == np.inf
        else:
            assert high[0] == np.inf or sympy.Rational(low[0]) <= value <= sympy.Rational(high[0])
