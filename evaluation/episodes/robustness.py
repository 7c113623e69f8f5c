"""The stability margins of the true loop during an episode."""

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats
from ...envs import CoDesignEnv
from ...envs.analysis.margins import LoopMargins, estimate_margin_seconds
from ...envs.model.margin_requirements import MARGINS, compute_margin_ratio, describe_requirements
from ...envs.simulation.simulator import Conditions
from .rows import EpisodeSignals

# The limit on the estimated computing time of margins that the plant does not require.
MAX_OPTIONAL_MARGIN_SECONDS = 5.0


def compute_interval_margins(env: CoDesignEnv) -> Floats:
    """Return the true loop's `MARGINS` at each interval's start, shape (interval_count, 4).

    A row is NaN if the loop has no operating point, or no feedback there. The result is empty
    without actuators, or if optional margins would exceed MAX_OPTIONAL_MARGIN_SECONDS.
    """
    simulator, history = env.truth.simulator, env.history
    if not env.plant.closed_loop.actuators or (
        not env.plant.margins
        and len(history) * estimate_margin_seconds(simulator) > MAX_OPTIONAL_MARGIN_SECONDS
    ):
        return np.empty((0, 0))
    conditions = Conditions(
        time=np.array([np.asarray(start.time).ravel() for start in history]),
        state=0,
        params=np.array([np.asarray(start.params).ravel() for start in history]),
        physical=np.array([np.asarray(start.physical).ravel() for start in history]),
    )
    loops = LoopMargins(simulator, conditions)
    table = np.transpose([loops.get_worst_margin(name) for name in MARGINS])
    has_margins = loops.points.exists & ~loops.is_open().all(axis=1)
    return np.where(has_margins[:, None], table, np.nan)


def get_margins_by_name(episode: EpisodeSignals) -> dict[str, Floats]:
    """Return each margin's value in each interval; empty if the episode has no margins."""
    table = episode.intervals.margins
    if not np.isfinite(table).any():
        return {}
    # JSON stores both infinity and NaN as null. A loop with margins has at least one that is
    # finite, so NaN in such a row is infinity.
    has_margins = np.isfinite(table).any(axis=1, keepdims=True)
    table = np.where(has_margins & np.isnan(table), np.inf, table)
    return dict(zip(MARGINS, table.T, strict=True))


def get_worst_margins(episode: EpisodeSignals) -> dict[str, float]:
    """Return the highest peak sensitivity and the lowest of each other margin."""
    return {
        name: float(np.nanmax(values) if name == "sensitivity" else np.nanmin(values))
        for name, values in get_margins_by_name(episode).items()
    }


def check_required_margins(episode: EpisodeSignals) -> NDArray[np.bool_]:
    """Return whether each interval met the plant's required margins; empty if it requires none."""
    requirements, margins = episode.env.get("margins"), get_margins_by_name(episode)
    if not (requirements and margins):
        return np.zeros(0, bool)
    return compute_margin_ratio(margins, requirements) >= 1


def describe_margin_violations(episode: EpisodeSignals, time_unit: str) -> str | None:
    """Return a sentence that counts the intervals without the required margins, if any."""
    if not (violation_count := int((~check_required_margins(episode)).sum())):
        return None
    return (
        f"In {violation_count} of {len(episode.intervals.start)} intervals the true loop did not "
        f"have {describe_requirements(episode.env['margins'], time_unit)}."
    )
