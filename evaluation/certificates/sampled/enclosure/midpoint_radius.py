"""Interval matrices in midpoint-radius form, with outward rounding (Rump's arithmetic).

An exact zero stays exact. Every other entry has a magnitude or a radius of at least
`MIN_MAGNITUDE`, so no product of two entries underflows undetected. An overflow gives NaN or
infinity, which fails every test.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.linalg

from .....common.validation import Floats
from ...exact.loop import UnsupportedError
from ...interval.intervals import ROUNDING_ERROR, Interval

MIN_MAGNITUDE = 1e-100
# This factor covers the rounding error of a sum of thousands of positive terms.
ROUND_UP = 1 + 1e-11
MAX_SPECTRAL_RADIUS = 0.6
SERIES_ORDER = 14
# The relative increase of the larger diagonal entry that one off-diagonal radius may cause.
MAX_DIAGONAL_INFLATION = 1e-8


class IntervalArray:
    """The set of all arrays that lie within ``rad`` of ``mid``, entry by entry."""

    __slots__ = ("mid", "rad")
    __array_ufunc__ = None

    def __init__(self, mid: Any, rad: Any) -> None:
        self.mid = mid
        self.rad = rad

    @classmethod
    def from_value(cls, value: Any, rad: Any = 0.0) -> "IntervalArray":
        """Enclose an `Interval`, or an array of exact floats with the radius ``rad``."""
        if isinstance(value, IntervalArray):
            return value
        if isinstance(value, Interval):
            mid = np.asarray(value.low / 2 + value.high / 2)
            return cls.from_value(mid, np.maximum(value.high - mid, mid - value.low))
        mid = np.asarray(value, float)
        needs_padding = (rad > 0) | ((mid != 0) & (np.abs(mid) < MIN_MAGNITUDE))
        return cls(mid, rad * ROUND_UP + MIN_MAGNITUDE * needs_padding)

    @classmethod
    def from_parts(cls, stack: Callable[[list[Any]], Any], parts: Iterable[Any]) -> "IntervalArray":
        """Combine ``parts`` with a function ``stack`` such as ``np.vstack``."""
        arrays = [cls.from_value(part) for part in parts]
        return cls(stack([array.mid for array in arrays]), stack([array.rad for array in arrays]))

    @property
    def magnitude(self) -> Floats:
        """An upper bound on the absolute value of each entry."""
        return (np.abs(self.mid) + self.rad) * ROUND_UP

    @property
    def T(self) -> "IntervalArray":
        return IntervalArray(self.mid.T, self.rad.T)

    def __len__(self) -> int:
        return len(self.mid)

    def __getitem__(self, index: Any) -> "IntervalArray":
        return IntervalArray(self.mid[index], self.rad[index])

    def __neg__(self) -> "IntervalArray":
        return IntervalArray(-self.mid, self.rad)

    def __add__(self, other: Any) -> "IntervalArray":
        other = IntervalArray.from_value(other)
        mid = self.mid + other.mid
        return _round_outward(mid, self.rad + other.rad + ROUNDING_ERROR * np.abs(mid))

    def __sub__(self, other: Any) -> "IntervalArray":
        return self + -IntervalArray.from_value(other)

    def _enclose_product(self, other: Any, multiply: np.ufunc, term_count: int) -> "IntervalArray":
        """Enclose ``multiply(self, other)``, each entry of which sums ``term_count`` products."""
        other = IntervalArray.from_value(other)
        other_abs = np.abs(other.mid)
        rad = multiply(np.abs(self.mid), other.rad + (term_count + 1) * ROUNDING_ERROR * other_abs)
        rad = rad + multiply(self.rad, other_abs + other.rad)
        return _round_outward(multiply(self.mid, other.mid), rad)

    def __mul__(self, other: Any) -> "IntervalArray":
        return self._enclose_product(other, np.multiply, 1)

    def __matmul__(self, other: Any) -> "IntervalArray":
        return self._enclose_product(other, np.matmul, self.mid.shape[-1])

    def __rmatmul__(self, other: Any) -> "IntervalArray":
        return IntervalArray.from_value(other) @ self


def _round_outward(mid: Floats, rad: Floats) -> IntervalArray:
    return IntervalArray(mid, rad * ROUND_UP + MIN_MAGNITUDE * (rad > 0))


def enclose_reciprocal(value: float) -> IntervalArray:
    """Enclose 1 / ``value``."""
    return IntervalArray.from_value(1 / value, ROUNDING_ERROR / abs(value))


def find_contraction_weights(magnitude: Floats) -> Floats | None:
    """Return a positive v with ``magnitude`` @ v ≤ `MAX_SPECTRAL_RADIUS` · v, or None.

    Such a v bounds the spectral radius of the nonnegative matrix ``magnitude`` (Collatz–Wielandt).
    """
    size = len(magnitude)
    try:
        weights = np.linalg.solve(np.eye(size) - 2 * magnitude, np.ones(size))
    except np.linalg.LinAlgError:
        return None
    is_in_range = (weights >= 0.5) & (weights < 1e100)
    is_contracted = magnitude @ weights * ROUND_UP <= MAX_SPECTRAL_RADIUS * weights
    return np.asarray(weights) if (is_in_range & is_contracted).all() else None


def _require_contraction_weights(magnitude: Floats) -> Floats:
    weights = find_contraction_weights(magnitude)
    if weights is None:
        raise UnsupportedError("an interval matrix is too ill-conditioned to enclose")
    return weights


def enclose_inverse(matrix: IntervalArray) -> IntervalArray:
    """Enclose the inverse of every member of ``matrix``, by a Neumann series."""
    try:
        approximate = np.linalg.inv(matrix.mid)
    except np.linalg.LinAlgError:
        approximate = np.zeros_like(matrix.mid)
    residual = (approximate @ matrix - np.eye(len(matrix))).magnitude
    weights = _require_contraction_weights(residual)
    magnitude = IntervalArray.from_value(approximate).magnitude
    column_norms = (magnitude / weights[:, None]).max(axis=0, initial=0.0)
    tail = np.outer(residual @ weights, column_norms / (1 - MAX_SPECTRAL_RADIUS))
    rad = residual @ (magnitude + tail) * ROUND_UP + MIN_MAGNITUDE
    return IntervalArray.from_value(approximate, rad)


def enclose_transition(matrix: IntervalArray) -> tuple[IntervalArray, Floats]:
    """Enclose the transition matrix of dx/dt = A(t)·x over unit time, for any A(t) in ``matrix``.

    Each term of the interval exponential series encloses the same term of the Peano–Baker series.
    The spectral radius of ``matrix.magnitude`` must be small.

    Returns:
        The enclosure, and an entrywise bound on the terms of order 2 and above for all t ≤ 1.
    """
    weights = _require_contraction_weights(matrix.magnitude)
    term = matrix
    total = matrix + np.eye(len(matrix))
    remainder = np.zeros_like(matrix.mid)
    for order in range(2, SERIES_ORDER + 1):
        term = term @ matrix * enclose_reciprocal(order)
        total = total + term
        remainder = remainder + term.magnitude
    tail = np.outer(term.magnitude @ weights, 1 / weights) / SERIES_ORDER
    return total + IntervalArray.from_value(0 * tail, tail), (remainder + tail) * ROUND_UP


def is_positive_definite(matrix: IntervalArray) -> bool:
    """Return True if x'Mx > 0 is proved for every member M of ``matrix`` and all x ≠ 0.

    A congruence maps the midpoint to the identity, and Gershgorin's test bounds the residual.
    """
    try:
        cholesky = np.linalg.cholesky((matrix.mid + matrix.mid.T) / 2)
    except np.linalg.LinAlgError:
        return False
    identity = np.eye(len(matrix))
    transform = scipy.linalg.solve_triangular(cholesky, identity, lower=True, check_finite=False)
    residual = (transform @ matrix @ transform.T - identity).magnitude
    return bool(((residual + residual.T).sum(axis=1) * ROUND_UP < 2).all())


def bound_quadratic_form(matrix: IntervalArray) -> Floats:
    """Return a symmetric P with x'Px ≥ x'Mx for every member M of ``matrix``.

    Young's inequality 2|xy| ≤ t·x² + y²/t moves each off-diagonal radius to the diagonal. Each
    weight t > 0 is chosen so that the larger of its two diagonal entries barely grows.
    """
    symmetric = (matrix.mid + matrix.mid.T) / 2
    radius = (matrix - symmetric).magnitude
    radius = (radius + radius.T) / 2 + MIN_MAGNITUDE
    diagonal = matrix.magnitude.diagonal()[:, None] + MIN_MAGNITUDE
    weights = np.minimum(np.sqrt(diagonal / diagonal.T), MAX_DIAGONAL_INFLATION * diagonal / radius)
    reciprocal_weights = np.where(diagonal < diagonal.T, 1 / weights.T, 1.0)
    weights = np.where(diagonal > diagonal.T, weights, reciprocal_weights)
    rounding_error = 4 * ROUNDING_ERROR * np.abs(symmetric.diagonal())
    increase = (radius * weights).sum(axis=1) * ROUND_UP + rounding_error
    return symmetric + np.diag(increase * ROUND_UP)
