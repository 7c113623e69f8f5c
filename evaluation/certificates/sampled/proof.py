"""A Lyapunov proof for a sampled loop, its verification, and the bounds that follow from it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....common.validation import Floats
from ..exact.loop import UnsupportedError
from ..interval.intervals import Interval
from .enclosure.decay import DecayBound, bound_next_value, satisfies_decay
from .enclosure.inclusion import SampleInclusion, compute_ellipsoid_axes, enclose_sample
from .enclosure.midpoint_radius import ROUND_UP, IntervalArray, is_positive_definite
from .enclosure.model import OperatingPoint, SampledModel

MAX_CELLS = 16
# V falls below this multiple of its asymptotic bound in finite time.
ULTIMATE_LEVEL_MARGIN = 1.001
# An ellipsoid needs a positive level, so this one stands in for an ultimate level of 0.
MIN_ELLIPSOID_LEVEL = 1e-40
NO_DECREASE_REASON = "V is not shown to decrease from sample to sample"


def enclose_cells(
    model: SampledModel,
    center: OperatingPoint,
    cell_counts: Sequence[int],
    matrix: Floats,
    level: float,
    with_ranges: bool = False,
) -> list[SampleInclusion]:
    """Enclose one sample period from the region V ≤ ``level``, for each parameter cell."""
    axes = None if level == math.inf else compute_ellipsoid_axes(matrix, level)
    cells = model.split_parameters(cell_counts)
    return [enclose_sample(model, center, cell, axes, with_ranges) for cell in cells]


def _compute_hull(boxes: Sequence[Interval]) -> Interval:
    low = np.min([box.low for box in boxes], axis=0)
    return Interval(low, np.max([box.high for box in boxes], axis=0))


@dataclass(frozen=True, eq=False)
class SampledProof:
    """Wherever V ≤ ``level`` at a sample, V ≤ ``contraction`` · V + ``iss_offset`` at the next.

    V is the quadratic form of ``matrix`` in the offset of the augmented state from ``center``.

    Attributes:
        cell_counts: The number of cells along each range of the model's parameters.
        multipliers: For each cell, the S-procedure multipliers of its channels.
        constraints: True if the plant's constraints also hold at all times.
    """

    model: SampledModel
    center: OperatingPoint
    matrix: Floats
    level: float
    cell_counts: Sequence[int]
    multipliers: Sequence[Floats]
    contraction: float
    iss_offset: float
    constraints: bool

    @property
    def is_global(self) -> bool:
        """True if the proof holds for all states."""
        return self.level == math.inf

    @property
    def ultimate_level(self) -> float:
        """The level above which V decreases at every sample. V gets below it and stays there."""
        return self.iss_offset / (1 - self.contraction) * ULTIMATE_LEVEL_MARGIN

    @property
    def decay_rate(self) -> float:
        """The exponential rate (1/s) at which V approaches its ultimate level."""
        return -math.log(self.contraction) / self.model.sample_time

    @property
    def log_volume(self) -> float:
        """The logarithm of the volume of V ≤ 1, up to a constant."""
        return -float(np.linalg.slogdet(self.matrix)[1]) / 2

    def rescale_to_level(self, level: float) -> "SampledProof":
        """Return a verified proof for the multiple of V with the same region at ``level``."""
        ratio = level / self.level
        scaled = replace(
            self,
            matrix=self.matrix * ratio,
            level=level,
            multipliers=[multipliers * ratio for multipliers in self.multipliers],
            iss_offset=self.iss_offset * ratio,
        )
        scaled.verify_claim()
        return scaled

    def require_decay_rate(self, min_rate: float) -> None:
        """Raise `UnsupportedError` unless `decay_rate` exceeds ``min_rate``."""
        if not self.decay_rate > min_rate * (1 + 1e-9):
            raise UnsupportedError(
                f"V is only shown to decay at the rate {self.decay_rate:.4g}, and {min_rate:.4g} "
                "is required"
            )

    def _enclose_cells(self, level: float, with_ranges: bool) -> list[SampleInclusion]:
        return enclose_cells(
            self.model, self.center, self.cell_counts, self.matrix, level, with_ranges
        )

    def verify_claim(self) -> None:
        """Raise `UnsupportedError` unless the whole claim holds. No solver is run."""
        inclusions = self._enclose_cells(self.level, with_ranges=self.constraints)
        next_values = [
            bound_next_value(inclusion, self.matrix, multipliers)
            for inclusion, multipliers in zip(inclusions, self.multipliers, strict=True)
        ]
        self.verify_enclosures(inclusions, next_values)

    def verify_enclosures(
        self, inclusions: Sequence[SampleInclusion], next_values: Sequence[IntervalArray]
    ) -> None:
        """Complete `verify_claim`, given each cell's inclusion and its bound on the next V."""
        is_symmetric = (self.matrix == self.matrix.T).all()
        if not (is_symmetric and is_positive_definite(IntervalArray.from_value(self.matrix))):
            raise UnsupportedError("V is not positive definite")
        is_contractive = 0 < self.contraction < 1 and self.iss_offset >= 0
        if not (is_contractive and self.ultimate_level < self.level):
            raise UnsupportedError(
                "noise, loads or references may drive the state out of the region"
            )
        claim = DecayBound(self.contraction, self.iss_offset)
        for inclusion, next_value in zip(inclusions, next_values, strict=True):
            if not satisfies_decay(next_value, inclusion.is_unforced, self.matrix, claim):
                raise UnsupportedError(NO_DECREASE_REASON)
            if self.constraints and not (inclusion.constraints.high <= 0).all():
                raise UnsupportedError("a constraint may be violated in the region")

    def enclose_trajectories(self, level: float) -> tuple[Interval, Interval]:
        """Return bounds on the states and on the errors over a sample period from V ≤ ``level``."""
        try:
            inclusions = self._enclose_cells(level, with_ranges=True)
        except UnsupportedError:
            states = np.full(len(self.model.equations.states), np.inf)
            errors = np.full(len(self.model.equations.errors), np.inf)
            return Interval(-states, states), Interval(-errors, errors)
        return (
            _compute_hull([inclusion.states for inclusion in inclusions]),
            _compute_hull([inclusion.errors for inclusion in inclusions]),
        )

    @functools.cached_property
    def error_bound(self) -> Floats:
        """The ultimate bound on the magnitude of each error, between the samples too."""
        _, errors = self.enclose_trajectories(max(self.ultimate_level, MIN_ELLIPSOID_LEVEL))
        return np.abs(errors).max(axis=0)

    def bound_value(self, state: Floats | IntervalArray, time: float) -> float:
        """Return an upper bound on V at the augmented ``state`` and ``time``."""
        offset = self.model.compute_offset(self.center, state, time)
        return float((offset @ self.matrix @ offset).magnitude)

    def contains_state(self, state: Floats | IntervalArray, time: float) -> bool:
        """Return True if the augmented ``state`` is shown to lie in the region at ``time``."""
        return self.bound_value(state, time) <= self.level

    def bound_jump(self, other: "SampledProof") -> float:
        """Bound the ratio of the V of ``other`` to this V, at equal offsets from their centers."""
        axes = np.linalg.inv(np.linalg.cholesky(self.matrix)).T
        ratio = float(np.linalg.eigvalsh(axes.T @ other.matrix @ axes)[-1]) * (1 + 1e-4)
        slack = IntervalArray.from_value(self.matrix) * ratio - other.matrix
        return ratio if is_positive_definite(slack) else np.inf

    def _count_decay_samples(self, ratio: float) -> float:
        """Count the samples until V minus its ultimate level has shrunk by more than ``ratio``."""
        sample_count = math.log(max(ratio, 1.0)) / -math.log(self.contraction) * ROUND_UP
        return math.floor(sample_count) + 1 if sample_count < math.inf else math.inf

    def count_dwell_samples(self, other: "SampledProof") -> float:
        """Count the samples in which V decays by more than a switch to ``other`` can raise it.

        The scale of each V is free. Equal determinants make the jumps small in both directions.
        """
        scale = math.exp(2 * (other.log_volume - self.log_volume) / len(self.matrix))
        return self._count_decay_samples(self.bound_jump(other) * scale)

    def count_transfer_samples(self, other: "SampledProof") -> float:
        """Count the samples in which every state of this region enters the region of ``other``."""
        if other.is_global:
            return 0
        own_path = self.model.enclose_center_path(self.center)
        offset = own_path - other.model.enclose_center_path(other.center)
        center_distance = float((offset @ other.matrix @ offset).magnitude) ** 0.5 * ROUND_UP
        clearance = max(other.level**0.5 / ROUND_UP - center_distance, 0.0)
        target_level = clearance**2 / self.bound_jump(other) / ROUND_UP - self.ultimate_level
        if target_level > 0:
            return self._count_decay_samples(self.level / target_level)
        return math.inf
