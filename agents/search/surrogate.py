"""Quadratic surrogates of the cost: in the bits, as published, and in the parameters."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ...common.validation import Floats
from ..solvers import Qubo
from .sampling import distinct_strings

__all__ = ["distinct_strings", "fit_quadratic", "fit_surrogate"]

# Prior standard deviations within the trust region, relative to a slope of one.
DIAGONAL_CURVATURE_STD, CROSS_CURVATURE_STD, RESIDUAL_STD = 0.5, 0.3, 0.035
MAX_SAMPLES = 400  # Only the nearest are fitted, since the run time is cubic in the sample count.


def _compress_costs(costs: Floats) -> Floats:
    """Transform ``costs`` monotonically, so that outliers cannot dominate a least-squares fit.

    The transform is nearly linear over the best samples, logarithmic above them, and then constant.
    """
    gaps = costs - costs.min()
    if not gaps.any():
        return gaps
    scale = np.quantile(gaps[gaps > 0], 0.4, method="lower")
    # If most samples diverged, the others determine the scale.
    inlier_gaps = gaps[(gaps > 0) & (gaps < 1e-3 * scale)]
    if len(inlier_gaps) >= 0.05 * len(gaps):
        scale = inlier_gaps.max()
    return np.log1p(np.minimum(gaps, 10 * scale) / scale)


def fit_surrogate(strings: NDArray[np.integer], costs: Floats, robust: bool = False) -> Qubo:
    """Fit a QUBO by least squares; if it is underdetermined, return the minimum-norm solution.

    Args:
        strings: The sampled bitstrings, shape (sample_count, bit_count).
        costs: Their costs, shape (sample_count,).
        robust: Whether to compress high costs and give their samples less weight.
    """
    weights = np.ones(len(costs))
    if robust:
        costs = _compress_costs(costs)
        weights = np.exp(-1.2 * costs)
    bit_count = strings.shape[1]
    rows, columns = np.triu_indices(bit_count, 1)
    products = strings[:, rows] * strings[:, columns]
    features = np.hstack([np.ones((len(strings), 1)), strings, products])
    # Subtracting the offset preserves the precision of a cost that barely varies.
    offset = costs.min()
    coefficients = scipy.linalg.lstsq(
        features * weights[:, None], (costs - offset) * weights, cond=1e-10, lapack_driver="gelsy"
    )[0]
    quadratic = np.zeros((bit_count, bit_count))
    quadratic[rows, columns] = coefficients[1 + bit_count :]
    return Qubo(coefficients[0] + offset, coefficients[1 : 1 + bit_count], quadratic)


class QuadraticSurrogate(NamedTuple):
    """The function level + slope·x + x'·curvature·x / 2."""

    level: float
    slope: Floats
    curvature: Floats

    def to_qubo(self, origin: Floats, basis: Floats) -> Qubo:
        """Return the QUBO that equals this function at x = origin + b·basis, for all bits b.

        ``basis`` has the shape (bit_count, dimension).
        """
        slope_change = self.curvature @ origin
        linear = basis @ (self.slope + slope_change)
        qubo = Qubo.from_matrix(basis @ self.curvature @ basis.T / 2 + np.diag(linear))
        constant = float(self.level + (self.slope + slope_change / 2) @ origin)
        return Qubo(constant, qubo.linear, qubo.quadratic)


def fit_quadratic(
    points: Floats, costs: Floats, usual: float, prior: Floats, robust: bool = True
) -> QuadraticSurrogate:
    """Fit a quadratic to the logarithms of ``costs``, weighted towards the origin.

    This is kernel ridge regression, so it needs fewer samples than coefficients. The prior
    variances make the samples determine the slope first, then the diagonal of the curvature, and
    the cross terms last.

    Args:
        points: The samples, shape (sample_count, dimension), in units of the box's half-widths.
        costs: Their costs, shape (sample_count,).
        usual: The squared norm of a typical sample in the box. Farther samples get less weight.
        prior: An earlier curvature, shape (dimension, dimension). It is one more regressor, so it
            contributes only as far as it explains the samples.
        robust: Whether to compress high costs.
    """
    squared_distances = (points**2).sum(axis=1) / usual
    nearest = np.argsort(squared_distances, kind="stable")[:MAX_SAMPLES]
    points, squared_distances = points[nearest], squared_distances[nearest]
    log_costs = np.log(costs[nearest] + 1e-300)
    targets = log_costs - log_costs.min()
    local_count = max(8, int((squared_distances <= 2).sum()))
    scale = np.median(targets[:local_count]) or targets.max() or 1.0
    distance_factors = np.maximum(squared_distances, 1)
    if robust:
        targets = np.minimum(targets, scale * (4 + np.log1p(targets / scale)) * distance_factors)

    level_variance = 100 * usual
    diagonal_variance = DIAGONAL_CURVATURE_STD**2
    cross_variance = CROSS_CURVATURE_STD**2 / usual
    inner_products, squares = points @ points.T, points**2
    gram = (
        level_variance
        + inner_products
        + diagonal_variance * squares @ squares.T
        + cross_variance * inner_products**2
    )
    # The truncation error of a quadratic model grows with the cube of the distance.
    residual_stds = RESIDUAL_STD * (0.2 + squared_distances**1.5 + 0.3 * targets / scale)
    gram[np.diag_indices(len(gram))] += usual * residual_stds**2
    prior_values = ((points @ prior) * points).sum(axis=1) / 2
    prior_variance = usual / (np.mean((prior_values / distance_factors) ** 2) or np.inf)
    gram += prior_variance * prior_values * prior_values[:, None]

    dual_weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), targets)
    cross_terms = cross_variance * (points.T * dual_weights) @ points
    diagonal_terms = diagonal_variance * np.diag(dual_weights @ squares)
    curvature = 2 * (cross_terms + diagonal_terms)
    curvature += max(prior_variance * dual_weights @ prior_values, 0.0) * prior
    level = log_costs.min() + level_variance * dual_weights.sum()
    return QuadraticSurrogate(level, dual_weights @ points, curvature)
