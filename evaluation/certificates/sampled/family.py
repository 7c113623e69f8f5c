"""Multiple Lyapunov functions: one V for each parameter cell, with switches at redesigns only."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....common.validation import Floats
from ....envs import Plant
from ....envs.model.sampling import split_into_periods
from ..exact.loop import UnsupportedError
from .enclosure.midpoint_radius import IntervalArray
from .proof import SampledProof

MAX_FIXED_POINT_ITERATIONS = 200


def count_interval_samples(plant: Plant) -> int:
    """Return the number of samples between two redesigns, which must be a positive integer."""
    sample_count, remainder = split_into_periods(plant.interval, float(plant.sample_time or 0))
    if remainder or not sample_count:
        raise UnsupportedError(
            f"its redesigns fall between its samples (interval={plant.interval:g} is not a "
            f"multiple of sample_time={plant.sample_time})"
        )
    return sample_count


def compute_dwell_samples(proofs: Sequence[SampledProof]) -> float:
    """Return the samples between switches for which any switching among ``proofs`` is stable."""
    sample_counts = (
        max(source.count_dwell_samples(target), source.count_transfer_samples(target))
        for source, target in itertools.permutations(proofs, 2)
    )
    return max(sample_counts, default=0)


@dataclass(frozen=True, eq=False)
class ProofFamily:
    """Proofs about one center. With a single proof, the parameters may change at any sample.

    Attributes:
        cell_counts: The number of cells along each range of the model's parameters.
        proofs: One proof for each cell.
    """

    cell_counts: Sequence[int]
    proofs: Sequence[SampledProof]

    @functools.cached_property
    def dwell_samples(self) -> float:
        """The minimum number of samples between two switches among the cells."""
        return compute_dwell_samples(self.proofs)

    @property
    def _interval_samples(self) -> int:
        return count_interval_samples(self.proofs[0].model.plant)

    def require_dwell_time(self) -> None:
        """Raise `UnsupportedError` if the plant's interval is shorter than the dwell time."""
        if len(self.proofs) > 1 and not self.dwell_samples <= self._interval_samples:
            raise UnsupportedError(
                f"an interval of {self._interval_samples} samples is shorter than the dwell time "
                f"of its cells, {self.dwell_samples} samples"
            )

    @functools.cached_property
    def error_bound(self) -> Floats | None:
        """The ultimate bound on the magnitude of each error; None if the state converges."""
        ultimate_levels = np.array([proof.ultimate_level for proof in self.proofs])
        if not ultimate_levels.any():
            return None
        if len(self.proofs) == 1:
            return self.proofs[0].error_bound
        levels = self._find_invariant_levels(ultimate_levels)
        error_ranges = [
            proof.enclose_trajectories(min(level, proof.level))[1]
            for proof, level in zip(self.proofs, levels, strict=True)
        ]
        return np.abs(error_ranges).max(axis=(0, 1))

    def _find_invariant_levels(self, ultimate_levels: Floats) -> Floats:
        """Return a level for each V that an interval's decay and any switch after it preserve."""
        proofs = self.proofs
        jumps = np.array([[source.bound_jump(target) for target in proofs] for source in proofs])
        contractions = np.array([proof.contraction**self._interval_samples for proof in proofs])
        levels = ultimate_levels
        for _ in range(MAX_FIXED_POINT_ITERATIONS):
            next_levels = (jumps * (contractions * levels + ultimate_levels)[:, None]).max(axis=0)
            if (next_levels * 1.001 < levels).all():
                return levels
            levels = 1.002 * next_levels
        return ultimate_levels + math.inf

    def contains_state(self, state: Floats | IntervalArray, time: float) -> bool:
        """Return True if the augmented ``state`` lies in the region of every cell at ``time``."""
        return all(proof.contains_state(state, time) for proof in self.proofs)
