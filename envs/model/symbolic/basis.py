"""The paper's general form, u = κχ(x) and V = Σθφ(x), from lists of basis functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy import Expr, Symbol


def _broadcast_ranges(
    label: str, ranges: ArrayLike, shape: tuple[int, ...]
) -> list[tuple[float, float]]:
    try:
        table = np.broadcast_to(np.asarray(ranges, float), (*shape, 2))
    except ValueError as error:
        raise ValueError(
            f"{label} must be one (low, high) pair or an array of shape {(*shape, 2)}: {ranges!r}"
        ) from error
    return [(low, high) for low, high in table.reshape(-1, 2).tolist()]


def general_form(
    inputs: Sequence[Symbol],
    control_basis: Sequence[Expr],
    gain_ranges: ArrayLike,
    lyapunov_basis: Sequence[Expr],
    weight_ranges: ArrayLike,
) -> dict[str, Any]:
    """Return ``control``, ``gains``, ``lyapunov`` and ``weights`` for ``Plant(**...)``.

    Args:
        inputs: The input symbols.
        control_basis: The functions χ. Each input gets one gain for each.
        gain_ranges: One range for all gains, one for each χ, or one for each input and χ.
        lyapunov_basis: The functions φ.
        weight_ranges: One range for all weights, or one for each φ.
    """
    kappa = sympy.Matrix(
        len(inputs), len(control_basis), lambda i, j: Symbol(f"kappa_{i + 1}_{j + 1}")
    )
    theta = sympy.symbols(f"theta_1:{len(lyapunov_basis) + 1}")
    laws = [
        sum(kappa[row, column] * chi for column, chi in enumerate(control_basis))
        for row in range(len(inputs))
    ]
    return {
        "control": dict(zip(inputs, laws, strict=True)),
        "gains": dict(
            zip(kappa, _broadcast_ranges("gain_ranges", gain_ranges, kappa.shape), strict=True)
        ),
        "lyapunov": sum(weight * phi for weight, phi in zip(theta, lyapunov_basis, strict=True)),
        "weights": dict(
            zip(
                theta, _broadcast_ranges("weight_ranges", weight_ranges, (len(theta),)), strict=True
            )
        ),
    }
