"""Certify each interval of a sampled loop's run, as it ran or else under nominal conditions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats
from ....envs import Plant
from ....envs.analysis.decay import compute_q_diagonal
from ....envs.analysis.proof_coverage import Allowance
from ...episodes.episode import Episode
from ..exact.loop import ProofBudget, UnsupportedError
from .enclosure.model import SampledModel
from .enclosure.slopes import TOO_MANY_CHANNELS_REASON
from .family import count_interval_samples
from .problem import build_sampled_model
from .proof import SampledProof
from .search import TARGET_LEVEL, LyapunovSearch, estimate_max_value

# The budgets are in boxes.
INTERVAL_BUDGET = 120_000  # for one attempt on one interval
MEAN_INTERVAL_BUDGET = 50_000  # for each interval, on average over the run
FAILED_ATTEMPT_BUDGET = 60_000  # for all the failed attempts on disturbed intervals
BUDGET_SPENT_REASON = "the budget for a run's proofs is spent"
MAX_NOMINAL_FIT_ROUNDS = 8
MAX_DISTURBED_FIT_ROUNDS = 2


class IntervalVerdict(NamedTuple):
    """The certificate of one interval, and the conditions that it covers.

    Attributes:
        proof: A certificate whose region contains ``state``; None if none was found.
        is_proved: True if ``proof`` covers the interval as it ran, with its noise, loads and
            references. Otherwise ``proof`` shows nominal stability only: no noise, and loads and
            references held at their values at the start of the interval.
        uses_weights: True if V is the Lyapunov function that the design's weights define.
        state: The augmented state, with the pending commands, at the start of the interval.
        failure_reason: The reason why ``is_proved`` is False.
    """

    proof: SampledProof | None
    is_proved: bool = False
    uses_weights: bool = False
    state: Floats | None = None
    failure_reason: str = ""


def get_realized_allowance(plant: Plant, episode: Episode, index: int) -> Allowance:
    """Return the hidden delay and lag and the maximum noise that interval ``index`` really had."""
    section_ends = [2, 2 + len(plant.output_names)]
    hidden, sensor_noise, process_noise = np.split(episode.intervals.unknowns[index], section_ends)
    return Allowance(np.array([hidden, hidden]), sensor_noise, process_noise)


def _build_model(plant: Plant, episode: Episode, index: int, is_nominal: bool) -> SampledModel:
    """Model interval ``index`` with its true parameters and its hidden delay and lag.

    A nominal model has no noise, and holds the time, loads and references at the interval's start.
    """
    allowance = get_realized_allowance(plant, episode, index)
    start, end = plant.times[index : index + 2]
    if is_nominal:
        no_noise = 0 * allowance.sensor_noise, 0 * allowance.process_noise
        allowance, end = Allowance(allowance.hidden, *no_noise), start
    design, physical = episode.intervals.params[index], episode.intervals.physical[index]
    return build_sampled_model(plant, [design] * 2, [physical] * 2, allowance, (start, end))


def certify_interval(
    plant: Plant,
    episode: Episode,
    index: int,
    is_nominal: bool,
    budget: ProofBudget,
    weights_only: bool = False,
) -> IntervalVerdict:
    """Certify interval ``index`` with the V of its weights or else, unless ``weights_only``, any V.

    Raises:
        UnsupportedError: No certificate was found within ``budget``.
    """
    intervals, start = episode.intervals, plant.times[index]
    model = _build_model(plant, episode, index, is_nominal)
    state = model.assemble_state(*np.split(intervals.loop[index], [len(model.plant.states)]))
    center = model.solve_operating_point()
    search = LyapunovSearch(model, center, budget)
    targets = [model.compute_offset(center, state, start).mid[:, None]]

    def iterate_proofs() -> Iterator[tuple[SampledProof | None, bool]]:
        """Yield the result of each attempt, and whether its V comes from the weights."""
        if plant.closed_loop.lyapunov_diagonal and not model.is_disturbed:
            matrix = search.solve_weighted_matrix(
                compute_q_diagonal(plant, intervals.params[index])
            )
            level = max(estimate_max_value(matrix, targets) / TARGET_LEVEL, 1e-6)
            yield search.prove_level(matrix, level), True
        if weights_only:
            return
        yield search.prove_globally(), False
        max_rounds = MAX_DISTURBED_FIT_ROUNDS if model.is_disturbed else MAX_NOMINAL_FIT_ROUNDS
        yield search.prove_containing(search.estimate_matrix(targets), targets, max_rounds), False

    for proof, uses_weights in iterate_proofs():
        if proof and proof.contains_state(state, start):
            return IntervalVerdict(proof, not is_nominal, uses_weights, state)
    raise UnsupportedError(search.failure_reason)


class _RunCertifier:
    """Certifies the intervals of one episode within a common budget, counted in boxes."""

    def __init__(self, plant: Plant, episode: Episode) -> None:
        self._plant, self._episode = plant, episode
        self._interval_count = len(episode.intervals.start)
        self._remaining_boxes = MEAN_INTERVAL_BUDGET * self._interval_count + INTERVAL_BUDGET
        self._failed_boxes = 0

    def compute_verdict(self, index: int) -> IntervalVerdict:
        """Prove interval ``index`` as it ran, or else certify its nominal stability."""
        if index == self._interval_count - 1 and self._episode.outcome == "failed":
            reason = "the run failed in it"
        elif self._failed_boxes > FAILED_ATTEMPT_BUDGET and self._is_disturbed(index):
            reason = BUDGET_SPENT_REASON
        else:
            verdict, spent_boxes = self._try_certify(index, is_nominal=False)
            if verdict.proof or not self._is_disturbed(index):
                return verdict
            self._failed_boxes += spent_boxes
            reason = verdict.failure_reason
        nominal, _ = self._try_certify(index, is_nominal=True)
        return nominal._replace(failure_reason=reason) if nominal.proof else nominal

    def _is_disturbed(self, index: int) -> bool:
        """Return True unless interval ``index`` is known to have run under nominal conditions."""
        try:
            return _build_model(self._plant, self._episode, index, is_nominal=False).is_disturbed
        except UnsupportedError:
            return True

    def _try_certify(self, index: int, is_nominal: bool) -> tuple[IntervalVerdict, int]:
        """Return the verdict of one search, and the number of boxes that it spent."""
        budget = ProofBudget(max(min(INTERVAL_BUDGET, self._remaining_boxes), 0))
        try:
            verdict = certify_interval(self._plant, self._episode, index, is_nominal, budget)
        except UnsupportedError as error:
            reason = BUDGET_SPENT_REASON if budget.is_exhausted else str(error)
            verdict = IntervalVerdict(None, failure_reason=reason)
        except np.linalg.LinAlgError:
            verdict = IntervalVerdict(None, failure_reason="its matrices are too ill-conditioned")
        self._remaining_boxes -= budget.spent
        return verdict, budget.spent


@np.errstate(all="ignore")
def certify_intervals(plant: Plant, episode: Episode) -> list[IntervalVerdict]:
    """Return one `IntervalVerdict` for each interval of ``episode``.

    Raises:
        UnsupportedError: The redesigns fall between samples, or the first three intervals all have
            too many channels.
    """
    count_interval_samples(plant)
    certifier, verdicts = _RunCertifier(plant, episode), []
    for index in range(len(episode.intervals.start)):
        verdicts.append(certifier.compute_verdict(index))
        if index == 2 and all(
            not verdict.proof and verdict.failure_reason == TOO_MANY_CHANNELS_REASON
            for verdict in verdicts
        ):
            raise UnsupportedError(TOO_MANY_CHANNELS_REASON)
    return verdicts
