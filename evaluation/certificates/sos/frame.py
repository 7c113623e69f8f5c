"""Coordinates in which the region is approximately the unit ball, whatever the plant's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ....common.validation import Floats
from ..exact.loop import UnsupportedError
from .checker import Polynomial
from .polynomials import evaluate_polynomial, get_degree, to_exact_matrix, to_fraction_array

MANTISSA_BITS = 20
RAY_COUNT = 256


def _round_rows(matrix: Floats) -> Floats:
    """Round to MANTISSA_BITS of each row's largest entry, since each row may have its own unit."""
    _, exponents = np.frexp(np.abs(matrix).max(axis=1, keepdims=True))
    resolutions = 2.0 ** (exponents - MANTISSA_BITS)
    return np.round(matrix / resolutions) * resolutions


@dataclass(frozen=True, eq=False)
class CoordinateFrame:
    """The coordinates (y, m) with state = equilibrium + base · (scaling · y, m).

    V depends on y alone; m are the free coordinates that complete the state.

    Attributes:
        base: An object array of fractions, shape (state_count, state_count).
        scaling: Floats, which are taken as exact rationals, shape (size, size).
    """

    base: Any
    scaling: Floats

    @classmethod
    def from_linear_forms(
        cls, forms: Sequence[Sequence[Any]], state_count: int
    ) -> "CoordinateFrame":
        """Return the frame in which y spans the row space of ``forms``, and m its null space."""
        reduced, pivots = to_exact_matrix(forms, state_count).rref()
        if not pivots:
            raise UnsupportedError("V or the error does not depend on the state")
        row_basis = reduced[: len(pivots), :]
        pseudoinverse = row_basis.transpose() * (row_basis * row_basis.transpose()).inv()
        base = to_fraction_array(pseudoinverse)
        if len(pivots) < state_count:
            null_basis = to_fraction_array(row_basis.nullspace(divide_last=True))
            base = np.hstack([base, null_basis.T])
        return cls(base, np.eye(len(pivots)))

    @property
    def size(self) -> int:
        """The dimension of y."""
        return len(self.scaling)

    @cached_property
    def matrix(self) -> Any:
        """The exact map from (y, m) to state − equilibrium. A power of two scales m like y."""
        exact_scaling = np.vectorize(Fraction, [object])(self.scaling)
        free_scale = Fraction(2) ** math.frexp(np.abs(self.scaling).max())[1]
        return np.hstack(
            [self.base[:, : self.size] @ exact_scaling, free_scale * self.base[:, self.size :]]
        )

    @cached_property
    def inverse(self) -> Any:
        """The exact inverse of `matrix`."""
        matrix = to_exact_matrix(self.matrix, len(self.base))
        if matrix.rank() < len(self.base):
            raise UnsupportedError("V is too close to singular to give coordinates")
        return to_fraction_array(matrix.inv())

    def apply_scaling(self, matrix: Floats) -> "CoordinateFrame":
        """Return the frame with coordinates y' such that y = ``matrix`` · y', up to rounding."""
        scaling = _round_rows(self.scaling @ matrix)
        if not np.isfinite(scaling).all():
            raise UnsupportedError("the region is too large or too small for floating point")
        return replace(self, scaling=scaling)


def compute_whitening(quadratic: Floats) -> Floats | None:
    """Return the lower triangular W with W'QW = I, or None if Q is not positive definite."""
    try:
        return np.linalg.inv(np.linalg.cholesky(quadratic[::-1, ::-1])).T[::-1, ::-1]
    except np.linalg.LinAlgError:
        return None


def sample_level_set(lyapunov: Polynomial, size: int, level: float) -> Floats:
    """Return points with V ≈ ``level``, shape (2·size + RAY_COUNT, size).

    They are found by bisection of the log-radius, along the axes and along quasi-random rays.
    """
    # A Kronecker sequence fills the unit cube deterministically, so a proof needs no seed.
    sequence = np.outer(np.arange(1, RAY_COUNT + 1), np.sqrt(np.arange(size) + 1 / math.pi)) % 1
    rays = np.vstack([np.eye(size), -np.eye(size), np.log(sequence / (1 - sequence))])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    homogeneous_parts = [
        {monomial: value for monomial, value in lyapunov.items() if len(monomial) == degree}
        for degree in range(get_degree(lyapunov) + 1)
    ]
    radial_coefficients = np.array([evaluate_polynomial(part, rays) for part in homogeneous_parts])
    low, high = np.full(len(rays), -200.0), np.full(len(rays), 200.0)  # log2 of the radius
    for _ in range(30):
        midpoint = (low + high) / 2
        values = np.polynomial.polynomial.polyval(2**midpoint, radial_coefficients, tensor=False)
        is_inside = values <= level
        low, high = np.where(is_inside, midpoint, low), np.where(is_inside, high, midpoint)
    return rays * 2 ** high[:, None]
