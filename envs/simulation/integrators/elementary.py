"""Elementary functions over lanes: the commonest as polynomials, the rest from the C library."""

import math
from collections.abc import Sequence

from ..compiler.lanes import BITS, LANES, REAL, IRValue, LaneArray, LaneBuilder

# Constants in parts whose sum has more digits than one double holds.
HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
LOG_TWO = (0.6931471805599453, 2.3190468138462996e-17)
MAX_ANGLE, MAX_EXPONENT = 1e9, 700.0
MANTISSA, BIAS = 2.0**52, 1023.0


def _evaluate_polynomial(x: IRValue, coefficients: Sequence[float]) -> IRValue:
    total = x.code.to_real(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _reduce_argument(x: IRValue, period: Sequence[float]) -> tuple[IRValue, IRValue]:
    """The nearest whole number of periods in ``x``, and the rest."""
    count = (x * (1 / period[0]) + 0.5).call_intrinsic("floor")
    for part in period:
        x = count.call_intrinsic("fma", -part, x)
    return count, x


def _evaluate_sine(x: IRValue, quarter_turns: int) -> IRValue:
    count, rest = _reduce_argument(x, HALF_PI)
    count, square = count + quarter_turns, rest * rest
    quadrant = count - 4 * (count * 0.25).call_intrinsic("floor")
    odd = rest * _evaluate_polynomial(
        square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]
    )
    even = _evaluate_polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    value = (quadrant.equals(1) | quadrant.equals(3)).select(even, odd)
    return (quadrant >= 2).select(-value, value)


def approximate_exp2(x: IRValue) -> IRValue:
    """2^x, exact for whole x and linear between them."""
    x = (abs(x) < BIAS).select(x, 0)
    return ((x + BIAS) * MANTISSA).cast_to("fptosi", BITS).cast_to("bitcast", REAL)


def approximate_log2(x: IRValue) -> IRValue:
    """The inverse of `approximate_exp2`."""
    return x.cast_to("bitcast", BITS).cast_to("sitofp", REAL) * (1 / MANTISSA) - BIAS


def _evaluate_exponential(x: IRValue) -> IRValue:
    count, rest = _reduce_argument(x, LOG_TWO)
    return _evaluate_polynomial(
        rest, [1 / math.factorial(k) for k in range(14)]
    ) * approximate_exp2(count)


POLYNOMIALS = {
    "sin": (lambda x: _evaluate_sine(x, 0), MAX_ANGLE),
    "cos": (lambda x: _evaluate_sine(x, 1), MAX_ANGLE),
    "exp": (_evaluate_exponential, MAX_EXPONENT),
}


class MathLibrary:
    """Calls elementary functions. The C library serves only the lanes that are ``busy``."""

    def __init__(self, code: LaneBuilder, busy: LaneArray) -> None:
        self._code, self._busy = code, busy
        self._arguments, self._result = code.allocate_array(2), code.allocate_array(1)

    def __call__(self, name: str, *arguments: IRValue) -> IRValue:
        for index, argument in enumerate(arguments):
            self._arguments.store_unmasked(index, argument)
        self._code.call_function(f"lanes_{name}", lambda: self._emit_function(name, len(arguments)))
        return self._result[0]

    def _emit_function(self, name: str, count: int) -> None:
        code, x, requested = self._code, self._arguments[0], self._busy[0] > 0
        if name in POLYNOMIALS:
            polynomial, largest = POLYNOMIALS[name]
            self._result.store_unmasked(0, polynomial(x))
            requested &= abs(x) > largest
        with code.branch_if(code.reduce_any(requested)):
            for lane in code.for_range(LANES):
                with code.branch_if(code.emit_value("i1", f"extractelement {requested}, {lane}")):
                    pointers = [
                        self._get_lane_pointer(self._arguments, i, lane) for i in range(count)
                    ]
                    scalars = [
                        code.emit_value("double", f"load double, {pointer}") for pointer in pointers
                    ]
                    value = code.call_external("double", name, *scalars)
                    code.emit_line(
                        f"store {value}, {self._get_lane_pointer(self._result, 0, lane)}"
                    )

    def _get_lane_pointer(self, cells: LaneArray, index: int, lane: IRValue) -> IRValue:
        return self._code.emit_value(
            "ptr", f"getelementptr double, {cells.get_pointer(index)}, {lane}"
        )
