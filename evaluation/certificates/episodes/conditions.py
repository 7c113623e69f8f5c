"""The designs, states and parameters of a run that a proof must cover."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ....envs import Plant
from ....envs.analysis.proof_coverage import compute_scenario_ranges
from ...episodes.episode import Episode


@dataclass(frozen=True, eq=False)
class RunConditions:
    """Each array has one row for each interval.

    Attributes:
        initial_states: The state at the start of the interval.
        physical_low, physical_high: The range of the physical parameters. It is a single value
            unless the episode's file lacks them.
        is_reset: True if the initial state was set externally, by the start or by a state jump.
    """

    designs: Floats
    initial_states: Floats
    physical_low: Floats
    physical_high: Floats
    is_reset: NDArray[np.bool_]

    @classmethod
    def from_episode(cls, plant: Plant, episode: Episode) -> "RunConditions":
        """Read the conditions from ``episode``, or bound them by its scenario if it lacks them."""
        intervals, scenario = episode.intervals, episode.env["scenario"]
        interval_count = len(intervals.params)
        low = high = intervals.physical
        has_jump = intervals.kick > 0
        if len(low) != interval_count:
            bounds = compute_scenario_ranges(plant, scenario)
            low, high = (np.tile(bound, (interval_count, 1)) for bound in bounds)
            can_jump = any(np.any(change["kick"]) for change in scenario["changes"])
            has_jump = np.full(interval_count, can_jump)
        return cls(
            designs=intervals.params,
            initial_states=np.vstack([episode.samples.state[0], intervals.state[:-1]]),
            physical_low=low,
            physical_high=high,
            is_reset=has_jump | (np.arange(interval_count) == 0),
        )

    def get_physical_range(self, indices: NDArray[np.intp] | slice) -> tuple[Floats, Floats]:
        """Return the lowest and highest physical parameters of the intervals at ``indices``."""
        return self.physical_low[indices].min(axis=0), self.physical_high[indices].max(axis=0)
