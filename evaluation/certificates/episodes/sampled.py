"""Describe the verdicts of a sampled loop's run. "Proved" is said only of intervals as they ran."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ....envs import Plant
from ....envs.analysis.proof_coverage import format_error_bounds, format_parameter_ranges
from ...episodes.episode import Episode
from ..sampled.family import count_interval_samples
from ..sampled.proof import SampledProof
from ..sampled.run import IntervalVerdict

# An ultimate level below this fraction of the level is due to rounding.
ROUNDING_LEVEL_FRACTION = 1e-5


def _describe_regions(proofs: Sequence[SampledProof]) -> str:
    is_global = all(proof.is_global for proof in proofs)
    return "from any state" if is_global else "on a region that holds the state it met"


def _describe_error_bound(plant: Plant, proofs: Sequence[SampledProof]) -> str:
    return format_error_bounds(plant, np.max([proof.error_bound for proof in proofs], axis=0))


def _describe_failures(
    plant: Plant, verdicts: Sequence[IntervalVerdict], indices: Sequence[int]
) -> str:
    """Give the number of ``indices``, and the start time and failure reason of the first."""
    start = plant.display.moment(plant.times[indices[0]])
    return f"{len(indices)}, the first from {start} ({verdicts[indices[0]].failure_reason})"


def _describe_proved(plant: Plant, verdicts: Sequence[IntervalVerdict]) -> Iterator[str]:
    """Describe the intervals that are proved as they ran, and the first that is not."""
    proofs = [verdict.proof for verdict in verdicts if verdict.proof and verdict.is_proved]
    if not proofs:
        yield f"No interval is proved as it ran (the first: {verdicts[0].failure_reason})."
        return
    yield (
        f"Proved in {len(proofs)} of {len(verdicts)} intervals, as they ran: the design applied is "
        f"stable {_describe_regions(proofs)}."
    )
    if disturbed := [proof for proof in proofs if proof.model.is_disturbed]:
        yield (
            f"  In {len(disturbed)} of them the proof allows for the worst that the interval's "
            "noise, loads and references could do. Under those and the same design, "
            f"{_describe_error_bound(plant, disturbed)}."
        )
    if indices := [index for index, verdict in enumerate(verdicts) if not verdict.is_proved]:
        yield f"  Not proved: {_describe_failures(plant, verdicts, indices)}."


def _describe_nominal(plant: Plant, verdicts: Sequence[IntervalVerdict]) -> Iterator[str]:
    """Describe nominal stability, if some interval has that certificate only."""
    if all(verdict.is_proved for verdict in verdicts if verdict.proof):
        return
    proofs = [verdict.proof for verdict in verdicts if verdict.proof]
    yield (
        f"Nominal stability in {len(proofs)} of {len(verdicts)} intervals: without noise, and with "
        "the references and loads held as at the redesign, the design would be stable "
        f"{_describe_regions(proofs)}."
    )
    yield "  By itself, nominal stability does not bound the error of this run."
    if indices := [index for index, verdict in enumerate(verdicts) if not verdict.proof]:
        yield f"  Nominal stability is not shown in {_describe_failures(plant, verdicts, indices)}."


def _describe_plants(plant: Plant, episode: Episode, verdicts: Sequence[IntervalVerdict]) -> str:
    """Describe the physical parameters and the hidden delay and lag of the certified intervals."""
    physical = episode.intervals.physical[[bool(verdict.proof) for verdict in verdicts]]
    values = [format_parameter_ranges(plant, (physical.min(axis=0), physical.max(axis=0)))]
    for name, duration in zip(("delay", "lag"), episode.intervals.unknowns[0, :2], strict=True):
        if duration:
            values.append(f"a hidden {name} of {plant.display.moment(float(f'{duration:.3g}'))}")
    listed = ", ".join(filter(None, values))
    details = f" ({listed})" if listed else ""
    return (
        "For: the nonlinear loop with its sampling, delay and input limits, and the true plant of "
        f"each interval{details}."
    )


def _describe_lyapunov(plant: Plant, verdicts: Sequence[IntervalVerdict]) -> Iterator[str]:
    """Describe where V comes from, and the error that remains without any disturbance."""
    if weighted_count := sum(verdict.uses_weights for verdict in verdicts):
        yield f"In {weighted_count} intervals the Lyapunov function V comes from the weights."
    inexact = [
        proof
        for verdict in verdicts
        if (proof := verdict.proof)
        and not proof.model.is_disturbed
        and proof.ultimate_level > ROUNDING_LEVEL_FRACTION * min(proof.level, 1)
    ]
    if inexact:
        yield (
            f"In {len(inexact)} intervals, even under nominal conditions, V falls only until "
            f"{_describe_error_bound(plant, inexact)}."
        )


def _describe_switches(plant: Plant, verdicts: Sequence[IntervalVerdict]) -> Iterator[str]:
    """Count the redesigns at which an interval is at least the dwell time."""
    dwell_samples = [
        before.proof.count_dwell_samples(after.proof)
        for before, after in itertools.pairwise(verdicts)
        if before.proof and after.proof
    ]
    if dwell_samples:
        satisfied_count = sum(count <= count_interval_samples(plant) for count in dwell_samples)
        yield (
            f"Across redesigns: at {satisfied_count} of {len(verdicts) - 1}, an interval is long "
            "enough for V to fall by more than the change of design and plant can raise it, under "
            "nominal conditions and if the equilibrium stays."
        )


def describe_verdicts(plant: Plant, episode: Episode, verdicts: Sequence[IntervalVerdict]) -> str:
    """Return one line for each claim about ``verdicts``, of which at least one has a proof."""
    lines = [
        *_describe_proved(plant, verdicts),
        *_describe_nominal(plant, verdicts),
        _describe_plants(plant, episode, verdicts),
        *_describe_lyapunov(plant, verdicts),
        *_describe_switches(plant, verdicts),
    ]
    return "\n".join(lines)
