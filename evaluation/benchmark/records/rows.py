"""The metrics of one episode, which form one row of ``results.csv``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....envs.analysis.stability.asymptotics import UNKNOWN
from ...episodes import robustness
from ...episodes.episode import Episode

SETTLING_BAND = 0.02  # a fraction of the peak error norm


@dataclass(frozen=True)
class Row:
    """The metrics of one episode. If the agent raised an exception, all metrics are None.

    Attributes:
        env: The environment's label.
        agent: The agent's label.
        training_seed: The seed of the policy's training; None for other agents.
        seed: The evaluation seed.
        outcome: ``"converged"``, ``"completed"``, ``"failed"`` (the plant) or ``"error"``.
        failed: Whether the outcome is ``"failed"`` or ``"error"``.
        cost: The total cost including penalties, which is the negated return.
        performance: The tracking cost plus the control effort.
        effort: The weighted integral of ‖u‖².
        decay_penalty: The penalty for violating the Lyapunov decay condition.
        rising_share: The fraction of the time with dV/dt > 0.
        constraint_violation: The maximum violation of any constraint c ≤ 0.
        settling_time: The time (s) after which the error norm stays within 2% of its peak; None if
            it ends outside that band.
        decision_median: The median wall-clock time (s) of a decision.
        decision_p95: Its 95th percentile (s).
        evaluations: The number of trajectories that the agent simulated.
        decisions: The number of intervals that were run.
        failure: The cause of the failure, or the exception that was raised.
        behaviour: The episode's `Episode.behaviour`.
        modulus_margin: The reciprocal of the true loop's highest peak sensitivity; 0 if the loop
            was unstable.
        margins_kept: The fraction of intervals in which the loop met the plant's required margins.
        certified: The fraction of intervals with nominal stability, if that was checked. It assumes
            no noise and constant loads and references, so it is no proof about the run.
    """

    env: str
    agent: str
    training_seed: int | None
    seed: int
    outcome: str
    failed: bool
    cost: float | None = None
    performance: float | None = None
    effort: float | None = None
    decay_penalty: float | None = None
    rising_share: float | None = None
    constraint_violation: float | None = None
    settling_time: float | None = None
    decision_median: float | None = None
    decision_p95: float | None = None
    evaluations: int | None = None
    decisions: int | None = None
    failure: str = ""
    behaviour: str = UNKNOWN
    modulus_margin: float | None = None
    margins_kept: float | None = None
    certified: float | None = None


def _compute_settling_time(episode: Episode) -> float | None:
    """Return `Row.settling_time`. A converged episode has settled by its last sample."""
    if episode.outcome == "failed":
        return None
    times, error_norm = episode.samples.time, np.linalg.norm(episode.samples.error, axis=1)
    outside_indices = np.flatnonzero(error_norm > SETTLING_BAND * error_norm.max())
    settling_index = outside_indices[-1] + 1 if len(outside_indices) else 0
    if settling_index < len(times):
        return float(times[settling_index])
    return float(times[-1]) if episode.outcome == "converged" else None


def compute_episode_metrics(episode: Episode, certified: float | None) -> dict[str, Any]:
    """Return the ``"metrics"`` of an episode's record: the fields of `Row` after its key."""
    totals, samples, intervals = episode.totals, episode.samples, episode.intervals
    decision_median, decision_p95 = np.percentile(intervals.decision_seconds, [50, 95]).tolist()
    peak_sensitivity = robustness.get_worst_margins(episode).get("sensitivity")
    meets_margins = robustness.check_required_margins(episode)
    return {
        "outcome": episode.outcome,
        "failed": episode.outcome == "failed",
        **{name: totals[name] for name in ("cost", "performance", "effort", "decay_penalty")},
        "rising_share": float(np.mean(samples.lyapunov_rate > 0)),
        "constraint_violation": float(np.nanmax(samples.constraints, initial=0.0)),
        "settling_time": _compute_settling_time(episode),
        "decision_median": decision_median,
        "decision_p95": decision_p95,
        "evaluations": int(intervals.evaluations.sum()),
        "decisions": len(intervals.start),
        "failure": episode.failure,
        "behaviour": episode.behaviour,
        "modulus_margin": None if peak_sensitivity is None else 1 / peak_sensitivity,
        "margins_kept": float(meets_margins.mean()) if len(meets_margins) else None,
        "certified": certified,
    }
