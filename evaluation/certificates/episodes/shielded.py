"""Check that a shielded run stayed within the assumptions of the shield's proof."""

from collections.abc import Iterator

import numpy as np

from ....envs import Plant, SafeSet
from ....envs.analysis.proof_coverage import RANGE_TOLERANCE
from ...episodes.episode import Episode
from ..problem import CertificationProblem
from ..sampled.run import get_realized_allowance
from ..sampled.storage import read_sampled_record
from .conditions import RunConditions


def _iterate_sampled_violations(plant: Plant, safe: SafeSet, episode: Episode) -> Iterator[str]:
    """Describe noise, hidden dynamics or pending commands outside the proof of ``safe``."""
    specification = CertificationProblem.from_record(safe.plant, safe.record)
    problem, family = read_sampled_record(specification, safe.level, safe.record["sampled"])
    intervals, model = episode.intervals, problem.model
    exceeded_fields = []
    for index in range(len(intervals.start)):
        realized = get_realized_allowance(plant, episode, index)
        exceeded_fields += problem.allowance.find_exceeded_fields(realized)
    if exceeded_fields:
        yield f"its {', '.join(dict.fromkeys(exceeded_fields))} went beyond what is covered"
        return
    max_age = max((age for _, age in model.pending_commands), default=0)
    for time, loop_state in zip(intervals.start, intervals.loop, strict=True):
        states, memory = np.split(loop_state, [len(model.plant.states)])
        # A set for a longer hidden delay than the scenario's has commands that no run records.
        is_recorded = len(memory) >= len(plant.control) * max_age
        if not (is_recorded and family.contains_state(model.assemble_state(states, memory), time)):
            moment = plant.display.moment(time)
            yield f"with its pending commands, the state is not shown in the region at {moment}"
            return


def _iterate_violations(
    plant: Plant, safe: SafeSet, run: RunConditions, episode: Episode
) -> Iterator[str]:
    """Describe each assumption of the proof of ``safe`` that the run violated."""
    tolerance = RANGE_TOLERANCE * np.ptp(plant.bounds, axis=0)
    is_outside = (np.abs(safe.project(run.designs) - run.designs) > tolerance).any(axis=1)
    if is_outside.any():
        yield f"{is_outside.sum()} designs lay outside its safe set"
    if description := safe.uncovered(np.vstack([run.physical_low, run.physical_high])):
        yield description
    initial_state, is_inside = run.initial_states[0], safe.holds(episode.intervals.state)
    if not safe.holds(initial_state):
        yield (
            f"its region does not hold the start, where V is {safe.value(initial_state):.4g} "
            f"against a level of {safe.level:.4g}"
        )
    elif not is_inside.all():
        time = plant.display.moment(plant.times[is_inside.argmin() + 1])
        yield f"the state was outside the region at {(~is_inside).sum()} redesigns, first at {time}"
    if plant.sample_time is not None:
        yield from _iterate_sampled_violations(plant, safe, episode)
    if episode.outcome == "failed":
        yield "the run failed"


def certify_shielded_run(
    plant: Plant, safe: SafeSet, run: RunConditions, episode: Episode
) -> tuple[str, int]:
    """Return the statement of what ``safe`` proves, and the number of intervals that it covers."""
    if violations := list(_iterate_violations(plant, safe, run, episode)):
        return f"The shield's proof does not apply to this run: {'; '.join(violations)}.", 0
    statement = (
        f"Proved: {safe.claim(run.initial_states[0])}. Every design and parameter lay in that set, "
        "and the state stayed in the region."
    )
    return statement, len(run.designs)
