"""Robust statistics over paired seeds. A failed episode has an infinite cost, and so ranks last."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats

RESAMPLE_COUNT = 2000
CONFIDENCE_LEVEL = 0.95
TIE_TOLERANCE = 1e-3  # the relative accuracy of an episode's cost

# Reduces the last axis of an array.
Statistic = Callable[[Floats], Floats]


class Estimate(NamedTuple):
    """A statistic and its 95% bootstrap interval, whose bounds are None for a single episode."""

    value: float
    low: float | None
    high: float | None


def compute_interquartile_mean(values: Floats) -> Floats:
    """Return the mean along the last axis, without its ⌊n/4⌋ lowest and ⌊n/4⌋ highest values."""
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(axis=-1)


def compute_mean(values: Floats) -> Floats:
    """Return the mean along the last axis."""
    return values.mean(axis=-1)


def _resample_axes(values: Floats, rng: np.random.Generator) -> Floats:
    """Return bootstrap resamples of ``values``, shape (RESAMPLE_COUNT, values.size).

    Each axis is resampled independently, so all episodes of one policy are drawn together.
    """
    indices = []
    for axis, size in enumerate(values.shape):
        shape = [size if other_axis == axis else 1 for other_axis in range(values.ndim)]
        indices.append(rng.integers(size, size=(RESAMPLE_COUNT, *shape)))
    return values[tuple(indices)].reshape(RESAMPLE_COUNT, -1)


def bootstrap_statistic(
    strata: Sequence[Floats], statistic: Statistic, rng: np.random.Generator
) -> Estimate:
    """Return ``statistic`` of the pooled values, with a stratified percentile bootstrap interval.

    Args:
        strata: One array for each environment, with one axis for each source of randomness: the
            training seeds and the evaluation seeds. The environments are not resampled.
        statistic: Reduces the last axis.
        rng: Draws the resamples.
    """
    value = float(statistic(np.concatenate([values.ravel() for values in strata])))
    if all(values.size == 1 for values in strata):
        return Estimate(value, None, None)
    replicates = statistic(np.hstack([_resample_axes(values, rng) for values in strata]))
    tail = (1 - CONFIDENCE_LEVEL) / 2
    # Interpolating between infinite costs would give NaN.
    low, high = np.quantile(replicates, [tail, 1 - tail], method="nearest").tolist()
    return Estimate(value, low, high)


def compute_paired_ratios(costs: Floats, reference_costs: Floats) -> Floats:
    """Divide each cost by the reference's median, over its policies, on the same seed.

    Both arrays have shape (training_seed_count, seed_count). The ratio of a failed episode is
    infinite, even if the reference fails too.
    """
    median_costs = np.median(reference_costs, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(costs == median_costs, 1.0, costs / median_costs)
    return np.where(np.isinf(costs), np.inf, ratios)


def compute_win_scores(costs: Floats, other_costs: Floats) -> Floats:
    """Return 1 where ``costs`` is lower than ``other_costs``, ½ for a tie, and 0 otherwise.

    Both arrays have shape (training_seed_count, seed_count). The result has an entry for each pair
    of policies and each seed: shape (training_seed_count, other_training_seed_count, seed_count).
    """
    first, second = costs[:, None], other_costs[None]
    is_tie = np.isclose(first, second, rtol=TIE_TOLERANCE, atol=0)
    is_tie |= np.isclose(second, first, rtol=TIE_TOLERANCE, atol=0)
    return np.where(is_tie, 0.5, first < second)
