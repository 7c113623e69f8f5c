"""Frequency responses of batches of loops, and the stability margins derived from them.

A rational function varies on the scale of the distance to its nearest pole. A grid that is spaced
by that distance therefore misses no peak, and cubic interpolation on it is accurate.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...common.runtime.compilation import jit_inline, jit_kernel
from ...common.validation import Floats

Complexes = NDArray[np.complex128]
Counts = NDArray[np.intp]

FEATURES = ("sensitivity", "peak_frequency", "gain_up", "gain_down", "phase", "crossover", "delay")
_SENSITIVITY, _PEAK_FREQUENCY, _GAIN_UP, _GAIN_DOWN, _PHASE, _CROSSOVER, _DELAY = range(7)
MAX_GAIN_MARGIN = 1e4  # A larger gain margin is rounding error, and counts as infinite.
BLOCK_SIZE = 32  # frequencies that are solved together; a block fits in the CPU's nearest caches
MIN_DAMPING = 1e-6  # the smallest damping ratio that the grid resolves


@jit_kernel
def fill_frequency_grids(
    poles: Complexes, limits: Floats, cycle: float, step: float, channel_count: int, grids: Floats
) -> Counts:
    """Fill each row of ``grids`` with adaptively spaced frequencies, and return their counts.

    A count exceeds the row's length if the grid does not fit.

    Args:
        poles: The closed-loop poles in the δ operator, shape (row, pole).
        limits: The lowest and highest angular frequency, shape (row, 2).
        cycle: The period of the δ operator; 0 for a continuous loop.
        step: The spacing is this fraction of the distance to the nearest pole, or changes the phase
            of each channel by about this many radians, whichever is smaller.
        channel_count: The number of actuators.
        grids: The output, shape (row, capacity).
    """
    counts = np.zeros(len(poles), np.intp)
    for row in range(len(poles)):
        frequency, highest, count = limits[row, 0], limits[row, 1], 0
        while True:
            if count < grids.shape[1]:
                grids[row, count] = frequency
            count += 1
            if frequency >= highest:
                break
            real, imag = 0.0, frequency
            if cycle:
                real = -2 * math.sin(frequency * cycle / 2) ** 2 / cycle
                imag = math.sin(frequency * cycle) / cycle
            min_square, phase_slope = np.inf, 0.0
            for i in range(poles.shape[1]):
                x, y = poles[row, i].real, poles[row, i].imag
                square = (x - real) ** 2 + (y - imag) ** 2 + (MIN_DAMPING * frequency) ** 2
                min_square = min(min_square, square)
                phase_slope += abs(x + cycle * (x * x + y * y) / 2) / square
            density = max(1 / math.sqrt(min_square), phase_slope / channel_count, 2 / highest)
            spacing = step / density
            frequency = highest if frequency + 1.3 * spacing > highest else frequency + spacing
        counts[row] = count
    return counts


@jit_inline
def _reduce_to_hessenberg(system: Floats, n: int) -> None:
    """Balance [[A, B], [C, D]] in place and reduce A (n × n) to Hessenberg form, as in EISPACK."""
    size, is_balanced = len(system), False
    while not is_balanced:
        is_balanced = True
        for i in range(n):
            column_norm = row_norm = 0.0
            for j in range(n):
                if j != i:
                    column_norm += abs(system[j, i])
                    row_norm += abs(system[i, j])
            is_uneven = column_norm > 8 * row_norm or row_norm > 8 * column_norm
            if column_norm > 0 and row_norm > 0 and is_uneven:
                factor, is_balanced = math.sqrt(row_norm / column_norm), False
                for j in range(size):
                    system[j, i] *= factor
                    system[i, j] /= factor
    for k in range(1, n - 1):
        pivot = k
        for i in range(k + 1, n):
            if abs(system[i, k - 1]) > abs(system[pivot, k - 1]):
                pivot = i
        for j in range(size):
            system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        for j in range(size):
            system[j, k], system[j, pivot] = system[j, pivot], system[j, k]
        for i in range(k + 1, n):
            if system[i, k - 1] != 0:
                factor = system[i, k - 1] / system[k, k - 1]
                for j in range(size):
                    system[i, j] -= factor * system[k, j]
                for j in range(size):
                    system[j, k] += factor * system[j, i]


@jit_inline
def _solve_shifted_hessenberg(
    system: Floats, n: int, shifts: Floats, columns: Floats, right_sides: Floats, scratch: Floats
) -> None:
    """Solve shifted Hessenberg systems by Henry's method, for `BLOCK_SIZE` frequencies at once.

    Givens rotations eliminate the columns from the last to the first, so only one column is stored.
    The rows of C are transformed too, and leave the response in ``right_sides[n:]``. The last axis
    of each array holds the real parts and then the imaginary parts.
    """
    size = len(system)
    m = size - n
    for j in range(size):
        diagonal = 1.0 if j == n - 1 else 0.0
        for f in range(BLOCK_SIZE):
            columns[j, f] = system[j, n - 1] - diagonal * shifts[f]
            columns[j, BLOCK_SIZE + f] = -diagonal * shifts[BLOCK_SIZE + f]
        for i in range(m):
            for f in range(BLOCK_SIZE):
                right_sides[j, i, f], right_sides[j, i, BLOCK_SIZE + f] = system[j, n + i], 0.0
    cosine, sine_and_scale, multiplier = scratch[0], scratch[1], scratch[2]
    for k in range(n - 1, -1, -1):
        subdiagonal = system[k, k - 1] if k else 0.0
        for f in range(BLOCK_SIZE):
            x, y = columns[k, f], columns[k, BLOCK_SIZE + f]
            scale = 1 / math.sqrt(x * x + y * y + subdiagonal * subdiagonal + 1e-290)
            cosine[f], cosine[BLOCK_SIZE + f] = x * scale, y * scale
            sine_and_scale[f], sine_and_scale[BLOCK_SIZE + f] = subdiagonal * scale, scale
        for index in range(k + m):
            j = index if index < k else n + index - k
            entry, diagonal = system[j, k - 1] if k else 0.0, 1.0 if j == k - 1 else 0.0
            column = columns[j]
            for f in range(BLOCK_SIZE):
                x, y = column[f], column[BLOCK_SIZE + f]
                u, v = entry - diagonal * shifts[f], -diagonal * shifts[BLOCK_SIZE + f]
                p, q = cosine[f], cosine[BLOCK_SIZE + f]
                s, scale = sine_and_scale[f], sine_and_scale[BLOCK_SIZE + f]
                multiplier[f] = (p * x + q * y + s * u) * scale
                multiplier[BLOCK_SIZE + f] = (p * y - q * x + s * v) * scale
                column[f], column[BLOCK_SIZE + f] = p * u - q * v - s * x, p * v + q * u - s * y
            for i in range(m) if j < n else range(j - n, j - n + 1):
                side, solution = right_sides[j, i], right_sides[k, i]
                for f in range(BLOCK_SIZE):
                    x, y = solution[f], solution[BLOCK_SIZE + f]
                    u, v = multiplier[f], multiplier[BLOCK_SIZE + f]
                    side[f], side[BLOCK_SIZE + f] = (
                        side[f] - x * u + y * v,
                        side[BLOCK_SIZE + f] - x * v - y * u,
                    )


@jit_kernel
def compute_sensitivity_responses(
    systems: Floats, n: int, period: float, grids: Floats, counts: Counts, out: Complexes
) -> None:
    """Write the diagonal of S = I + D + C(δI − A)⁻¹B to ``out``, shape (row, actuator, frequency).

    ``systems`` holds [[A, B], [C, D]] for each row, with A of size ``n``, and is overwritten.
    """
    size = systems.shape[1]
    columns = np.empty((size, 2 * BLOCK_SIZE))
    right_sides = np.empty((size, size - n, 2 * BLOCK_SIZE))
    shifts, scratch = np.empty(2 * BLOCK_SIZE), np.empty((3, 2 * BLOCK_SIZE))
    for row in range(len(systems)):
        _reduce_to_hessenberg(systems[row], n)
        for first in range(0, counts[row], BLOCK_SIZE):
            count = min(counts[row] - first, BLOCK_SIZE)
            for f in range(BLOCK_SIZE):
                omega = grids[row, first + min(f, count - 1)]
                shifts[f] = -2 * math.sin(omega * period / 2) ** 2 / period if period else 0.0
                shifts[BLOCK_SIZE + f] = math.sin(omega * period) / period if period else omega
            _solve_shifted_hessenberg(systems[row], n, shifts, columns, right_sides, scratch)
            for i in range(size - n):
                for f in range(count):
                    out[row, i, first + f] = complex(
                        1 + right_sides[n + i, i, f], right_sides[n + i, i, BLOCK_SIZE + f]
                    )


@jit_inline
def _fit_cubic(grid: Floats, values: Complexes, count: int, cell: int) -> tuple:
    """Return the Newton form of the cubic through the four grid points around ``cell``."""
    i = max(0, min(cell - 1, count - 4))
    x0, x1, x2, x3 = grid[i], grid[i + 1], grid[i + 2], grid[i + 3]
    a = (values[i + 1] - values[i]) * (1 / (x1 - x0))
    b = (values[i + 2] - values[i + 1]) * (1 / (x2 - x1))
    c = (values[i + 3] - values[i + 2]) * (1 / (x3 - x2))
    d, e = (b - a) * (1 / (x2 - x0)), (c - b) * (1 / (x3 - x1))
    return x0, x1, x2, values[i], a, d, (e - d) * (1 / (x3 - x0))


@jit_inline
def _evaluate_cubic(cubic: tuple, x: float) -> complex:
    x0, x1, x2, a, b, c, d = cubic
    return a + (x - x0) * (b + (x - x1) * (c + (x - x2) * d))


@jit_inline
def _get_crossing_side(sensitivity: complex, is_gain_crossover: bool) -> bool:
    """Return the side of the unit circle, or of the real axis, on which L = 1/S − 1 lies.

    L crosses the unit circle where Re S = ½, and the real axis where Im S = 0.
    """
    return sensitivity.real > 0.5 if is_gain_crossover else sensitivity.imag > 0


@jit_inline
def _update_gain_margins(out: Floats, sensitivity: float) -> None:
    """Record the gain factor S / (S − 1) at which a real ``sensitivity`` becomes infinite."""
    factor = sensitivity / (sensitivity - 1)
    if 1 < factor < MAX_GAIN_MARGIN:
        out[_GAIN_UP] = min(out[_GAIN_UP], factor)
    elif 1 / MAX_GAIN_MARGIN < factor < 1:
        out[_GAIN_DOWN] = min(out[_GAIN_DOWN], 1 / factor)


@jit_kernel
def extract_margins(
    grids: Floats, counts: Counts, responses: Complexes, period: float, features: Floats
) -> None:
    """Fill ``features``, shape (row, actuator, `FEATURES`), from stable loops' sensitivities."""
    for row in range(len(grids)):
        grid, count = grids[row], counts[row]
        for actuator in range(responses.shape[1]):
            values, out = responses[row, actuator], features[row, actuator]
            last, grid_peak = values[count - 1], 0.0  # Both peaks are squared magnitudes.
            for i in range(count):
                grid_peak = max(grid_peak, values[i].real ** 2 + values[i].imag ** 2)
            # At high frequency a continuous loop has S → 1. A sampled one ends on the real axis.
            peak = 0.0 if period else 1.0
            out[_PEAK_FREQUENCY], out[_CROSSOVER] = np.inf, np.nan
            out[_GAIN_UP] = out[_GAIN_DOWN] = out[_PHASE] = out[_DELAY] = np.inf
            _update_gain_margins(out, values[0].real)
            if period:
                _update_gain_margins(out, last.real)
            if last.real < 0.5:
                out[_DELAY] = period
            for i in range(count - 1):
                left, right = values[i], values[i + 1]
                cell_peak = max(left.real**2 + left.imag**2, right.real**2 + right.imag**2)
                if cell_peak >= 0.9 * grid_peak:
                    cubic = _fit_cubic(grid, values, count, i)
                    for eighths in range(9):
                        frequency = grid[i] + eighths / 8 * (grid[i + 1] - grid[i])
                        value = _evaluate_cubic(cubic, frequency)
                        if value.real**2 + value.imag**2 > peak:
                            peak, out[_PEAK_FREQUENCY] = value.real**2 + value.imag**2, frequency
                for crossing_type in range(2):
                    is_gain_crossover = crossing_type == 0
                    left_side = _get_crossing_side(left, is_gain_crossover)
                    if left_side == _get_crossing_side(right, is_gain_crossover):
                        continue
                    cubic, low, high = _fit_cubic(grid, values, count, i), grid[i], grid[i + 1]
                    for _ in range(20):  # bisection
                        frequency = (low + high) / 2
                        value = _evaluate_cubic(cubic, frequency)
                        if _get_crossing_side(value, is_gain_crossover) == left_side:
                            low = frequency
                        else:
                            high = frequency
                    value = _evaluate_cubic(cubic, low)
                    if not is_gain_crossover:
                        _update_gain_margins(out, value.real)
                        continue
                    phase_lag = 2 * math.atan2(0.5, value.imag)  # that rotates L onto −1
                    out[_DELAY] = min(out[_DELAY], phase_lag / low)
                    phase_margin = math.degrees(min(phase_lag, 2 * math.pi - phase_lag))
                    if phase_margin < out[_PHASE]:
                        out[_PHASE], out[_CROSSOVER] = phase_margin, low
            out[_SENSITIVITY] = math.sqrt(peak)
