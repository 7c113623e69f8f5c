"""The filtered derivative, which estimates an unmeasured rate."""

import math

from sympy import Expr, Symbol, exp


def build_filtered_derivative(
    signal: Expr, filtered: Symbol, time_constant: float | Expr, sample_time: float | None
) -> tuple[Expr, Expr]:
    """Return the estimate of d(signal)/dt, and the rate of the controller state ``filtered``.

    The estimate is the backward difference of the samples through a first-order low-pass filter.
    Its gain is a little under 1/``time_constant``, because the filter reads held samples.
    """
    if sample_time is None:
        gain = 1 / time_constant
    elif isinstance(time_constant, Expr):
        gain = (1 - exp(-sample_time / time_constant)) / sample_time
    else:
        gain = -math.expm1(-sample_time / time_constant) / sample_time
    return gain * (signal - filtered), (signal - filtered) / time_constant
