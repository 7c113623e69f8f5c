"""Certify the designs that an episode applied, for any loop, with or without a shield."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ....envs import Plant, SafeSet
from ....envs.analysis.proof_coverage import (
    SAMPLED_PROOF_FIELDS,
    explain_unprovable,
    find_unmodeled_fields,
    format_parameter_ranges,
)
from ...episodes.episode import Episode
from ..exact.loop import UnsupportedError
from ..sampled.proof import SampledProof
from ..sampled.run import IntervalVerdict, certify_intervals
from .conditions import RunConditions
from .continuous import certify_continuous_run
from .plot import plot_verdicts
from .sampled import describe_verdicts
from .shielded import certify_shielded_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class RunCertification:
    """What is proved of a run. ``str()`` gives the statement.

    Attributes:
        stable_count: The number of intervals with nominal stability, proved ones included.
        statement: The statement; None if it follows from ``verdicts``, which is slower.
        verdicts: One for each interval of a sampled loop without a shield, and otherwise empty.
    """

    plant: Plant
    episode: Episode
    stable_count: int
    statement: str | None = None
    verdicts: Sequence[IntervalVerdict] = ()

    @property
    def proofs(self) -> list[SampledProof]:
        """The certificates among ``verdicts``, both proved and nominal."""
        return [verdict.proof for verdict in self.verdicts if verdict.proof]

    def plot_certificates(self) -> "Figure":
        """Plot V from each redesign on, and each interval's region. It needs some `proofs`."""
        return plot_verdicts(self.plant, self.verdicts)

    def __str__(self) -> str:
        if self.statement is not None:
            return self.statement
        prefix = "The run failed. " if self.episode.outcome == "failed" else ""
        if not self.proofs:
            return prefix + _describe_no_proof(self.verdicts[0].failure_reason)
        return prefix + describe_verdicts(self.plant, self.episode, self.verdicts)


def _describe_no_proof(reason: str) -> str:
    return f"Nothing is proved of the designs applied: {reason}."


def _require_covered(plant: Plant, episode: Episode) -> None:
    """Raise `UnsupportedError` if the run had effects that no proof about ``plant`` models."""
    if reason := explain_unprovable(plant):
        raise UnsupportedError(reason)
    record, is_sampled = episode.env, plant.sample_time is not None
    recorded_names = [
        *record["states"],
        *record["references"],
        *record["gains"],
        *record["weights"],
    ]
    names = [*map(str, [*plant.states, *plant.exogenous]), *plant.param_names]
    physical = dict(zip(plant.physical_names, plant.physical.tolist(), strict=True))
    sampling = [plant.sample_time, plant.delay, plant.is_controller_state] if is_sampled else None
    if (recorded_names, record["parameters"], record.get("sampling")) != (
        names,
        physical,
        sampling,
    ):
        raise UnsupportedError(f"the episode is of another plant than this {plant.name}")
    covered_fields = SAMPLED_PROOF_FIELDS if is_sampled else ()
    unmodeled_fields = find_unmodeled_fields(record["scenario"])
    if fields := [name for name in unmodeled_fields if name not in covered_fields]:
        raise UnsupportedError(f"no proof covers the scenario's {' or '.join(fields)}")
    if is_sampled and len(episode.intervals.loop) != len(episode.intervals.start):
        raise UnsupportedError("this episode's file does not hold its pending commands")


def _certify_covered_run(plant: Plant, episode: Episode, safe: SafeSet | None) -> RunCertification:
    if safe is None and plant.sample_time is not None:
        verdicts = certify_intervals(plant, episode)
        stable_count = sum(verdict.proof is not None for verdict in verdicts)
        return RunCertification(plant, episode, stable_count, verdicts=verdicts)
    run = RunConditions.from_episode(plant, episode)
    if safe is not None:
        statement, stable_count = certify_shielded_run(plant, safe, run, episode)
    else:
        statement, stable_count = certify_continuous_run(plant, run, episode.outcome == "failed")
        if values := format_parameter_ranges(plant, run.get_physical_range(slice(None))):
            statement += f" That is for this run's parameters only: {values}."
    if run.is_reset[1:].any():
        statement += " No proof covers the scenario's kicks; it restarts from the state after each."
    return RunCertification(plant, episode, stable_count, statement)


@np.errstate(all="ignore")
def certify_run(plant: Plant, episode: Episode, safe: SafeSet | None = None) -> RunCertification:
    """Certify the stability of the designs that ``episode`` applied.

    The statement begins with "Proved:" only if one proof covers the run's initial state, designs
    and parameters. An interval counts as proved only as it ran, with its noise, loads and
    references. A certificate that assumes no noise and constant loads and references is reported as
    nominal stability.

    For a continuous loop it spends up to 160,000 boxes. It first searches for one V common to all
    the designs, and then tries each design held fixed.

    For a sampled loop, whose redesigns must fall on samples, it spends 50,000 boxes an interval on
    average. It tries the V of the design's weights, and searches for another where that fails. Each
    proof is for the true plant of its interval, with its hidden lag, and its region must contain
    the state at the interval's start, with the pending commands. The statement also counts the
    redesigns at which the interval is at least the `dwell_time` from one V to the next. Each region
    is checked against the recorded state, so the proofs do not depend on that count.

    Args:
        plant: The plant that was run.
        episode: The record of the run.
        safe: The shield's set, if there was one. Only the assumptions of its proof are checked.
    """
    if safe is not None:
        safe.require_fit(plant)
    try:
        _require_covered(plant, episode)
        return _certify_covered_run(plant, episode, safe)
    except UnsupportedError as error:
        return RunCertification(plant, episode, 0, _describe_no_proof(str(error)))


def describe_run_stability(plant: Plant, episode: Episode, safe: SafeSet | None = None) -> str:
    """Return the statement of `certify_run`."""
    return str(certify_run(plant, episode, safe))


def compute_nominal_stability(plant: Plant, episode: Episode, safe: SafeSet | None = None) -> float:
    """Return the fraction of intervals with nominal stability, which proved intervals have too.

    Intervals that a failure cut off count in the denominator.
    """
    has_failed = episode.outcome == "failed"
    interval_count = len(plant.times) - 1 if has_failed else len(episode.intervals.start)
    return certify_run(plant, episode, safe).stable_count / interval_count
