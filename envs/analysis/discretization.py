"""Exact zero-order-hold discretization of a linear loop in which each tap has its own delay.

The discrete states are the continuous ones, followed by a delay line for each tap's source. A
filter on a source shares that delay line, as in direct form II.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...common.runtime.compilation import jit_inline, jit_kernel
from ...common.validation import Floats
from ..model.sampling import SAMPLE_TOLERANCE

TAYLOR_TERMS = 8  # for a matrix whose norm is at most 1/8
# The columns of the table of delay lines.
TAP, FIRST_STATE, DEPTH, IS_FILTERED, ACTUATOR = range(5)


@jit_inline
def _multiply_add(left: Floats, right: Floats, factor: float, diagonal: float, out: Floats) -> None:
    """Set out = factor·left·right + diagonal·I."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = diagonal if i == j else 0.0
        for k in range(len(out)):
            entry = factor * left[i, k]
            if entry != 0:
                for j in range(len(out)):
                    out[i, j] += entry * right[k, j]


@jit_inline
def _integrate_exponential(matrix: Floats, duration: float, out: Floats, buffers: Floats) -> None:
    """Set out = ∫ exp(matrix·t) dt over ``duration``, by a Taylor series and step doubling."""
    size, norm = len(out), 0.0
    for i in range(size):
        row_sum = 0.0
        for j in range(size):
            row_sum += abs(matrix[i, j])
        norm = max(norm, row_sum)
    doubling_count = math.ceil(math.log2(1 + 8 * norm * duration))
    step = duration * 0.5**doubling_count
    _multiply_add(matrix, matrix, 0.0, step, buffers[1])
    for iteration in range(TAYLOR_TERMS - 1 + doubling_count):
        old, new = buffers[(iteration + 1) % 2], buffers[iteration % 2]
        if iteration < TAYLOR_TERMS - 1:
            _multiply_add(matrix, old, step / (TAYLOR_TERMS - iteration), step, new)
        else:
            _multiply_add(matrix, old, 1.0, 2.0, out)
            _multiply_add(old, out, 1.0, 0.0, new)
    for i in range(size):
        for j in range(size):
            out[i, j] = buffers[(TAYLOR_TERMS + doubling_count) % 2, i, j]


@jit_inline
def _add_tap(
    row: Floats, weight: float, age: int, numerator: Floats, current: Floats, first_state: int
) -> None:
    """Add to ``row`` a source's value of ``age`` samples ago, filtered by ``numerator``.

    ``current`` is the source's present value as a row of coefficients, and ``first_state`` is the
    index at which its delay line starts.
    """
    for power in range(len(numerator)):
        if age + power:
            row[first_state + age + power - 1] += weight * numerator[power]
        else:
            for j in range(len(row)):
                row[j] += weight * numerator[power] * current[j]


@jit_kernel
def discretize_loops(
    jacobians: Floats,
    delays: Floats,
    period: float,
    sources: NDArray[np.intp],
    lines: NDArray[np.intp],
    numerators: Floats,
    denominators: Floats,
    increments: Floats,
    commands: Floats,
) -> None:
    """Accumulate the state increments and the actuator commands of each row and tick.

    Args:
        jacobians: Shape (row, tick, n, n), over the continuous states and then the taps.
        delays: Shape (row, tap).
        period: The sample time.
        sources: For each tap, the row of its source in ``lines``.
        lines: For each source: one of its taps, its first state, its number of states, whether it
            is filtered, and its actuator or −1.
        numerators, denominators: The input filter in powers of 1/z, shape (row, coefficient).
        increments: Zero on entry, shape (row, tick, state, state + actuator).
        commands: Zero on entry, shape (row, tick, actuator, state).
    """
    tap_count, size, width = len(sources), increments.shape[2], increments.shape[3]
    n, unfiltered = jacobians.shape[2] - tap_count, np.ones(1)
    matrices = np.empty((4, n, n))
    a, full_integral, partial_integral = matrices[0], matrices[1], matrices[2]
    free_increment = matrices[3]  # exp(A·period) − I
    buffers, current = np.empty((2, n, n)), np.empty((len(lines), width))
    for row in range(len(delays)):
        for i in range(n):
            for j in range(n):
                a[i, j] = jacobians[row, 0, i, j]
        _integrate_exponential(a, period, full_integral, buffers)
        _multiply_add(a, full_integral, 1.0, 0.0, free_increment)
        cached_remainder = 0.0  # for which partial_integral was computed
        for tick in range(jacobians.shape[1]):
            jacobian, increment = jacobians[row, tick], increments[row, tick]

            # Each source's present value, and the shift of its delay line.
            for source in range(len(lines)):
                equation, first_state = n + lines[source, TAP], lines[source, FIRST_STATE]
                value, actuator = current[source], lines[source, ACTUATOR]
                for j in range(width):
                    value[j] = jacobian[equation, j] if j < n else 0.0
                for tap in range(tap_count):
                    # A control law reads only past values, so no present value is needed here.
                    if jacobian[equation, n + tap]:
                        line = lines[sources[tap]]
                        age = math.ceil(delays[row, tap] / period - SAMPLE_TOLERANCE)
                        numerator = numerators[row] if line[IS_FILTERED] else unfiltered
                        weight = jacobian[equation, n + tap]
                        _add_tap(value, weight, age, numerator, value, line[FIRST_STATE])
                if actuator >= 0:
                    for j in range(size):
                        commands[row, tick, actuator, j] = value[j]
                    value[size + actuator] = 1.0
                for power in range(1, denominators.shape[1] if lines[source, IS_FILTERED] else 0):
                    value[first_state + power - 1] -= denominators[row, power]
                for age in range(lines[source, DEPTH]):
                    _add_tap(increment[first_state + age], 1.0, age, unfiltered, value, first_state)
                    increment[first_state + age, first_state + age] -= 1.0

            # The continuous states. A fractional delay splits the sample between two held values.
            for i in range(n):
                for j in range(n):
                    increment[i, j] = free_increment[i, j]
            for tap in range(tap_count):
                age = math.floor(delays[row, tap] / period + SAMPLE_TOLERANCE)
                remainder = delays[row, tap] - age * period  # after which the new value arrives
                is_split = remainder > SAMPLE_TOLERANCE * period
                if is_split and remainder != cached_remainder:
                    _integrate_exponential(a, period - remainder, partial_integral, buffers)
                    cached_remainder = remainder
                source = sources[tap]
                first_state = lines[source, FIRST_STATE]
                for i in range(n):
                    total_weight = new_weight = 0.0
                    for k in range(n):
                        integral = partial_integral[i, k] if is_split else full_integral[i, k]
                        total_weight += full_integral[i, k] * jacobian[k, n + tap]
                        new_weight += integral * jacobian[k, n + tap]
                    numerator = numerators[row] if lines[source, IS_FILTERED] else unfiltered
                    for extra_age in range(1 + is_split if total_weight or new_weight else 0):
                        weight = total_weight - new_weight if extra_age else new_weight
                        _add_tap(
                            increment[i],
                            weight,
                            age + extra_age,
                            numerator,
                            current[source],
                            first_state,
                        )
