"""Certify the designs that a run of a continuous loop applied, within a small budget."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ....envs import Asymptotic, Plant
from ..continuous.linearization import build_reduced_frame
from ..continuous.lyapunov import (
    TARGET_LEVEL,
    estimate_candidate,
    find_quadratic_proof,
    prove_or_refit,
)
from ..exact.loop import (
    TIME_VARYING_REASON,
    ProofBudget,
    UnsupportedError,
    contains_any_symbol,
    get_time_symbols,
)
from ..interval.intervals import Interval
from ..interval.tape import IntervalTape
from ..problem import CertificationProblem
from ..sos.prover import MAX_SOS_STATES, prove_by_sos
from ..sos.shaping import RegionOptimizer
from .conditions import RunConditions

# The budgets are in boxes.
RUN_BUDGET = 160_000
ATTEMPT_BUDGET = 60_000
SETUP_BOXES_PER_STATE = 400

ProofMethod = Callable[[CertificationProblem, Floats, ProofBudget], bool]


def _prove_with_quadratic(
    problem: CertificationProblem, states: Floats, budget: ProofBudget
) -> bool:
    """Return True if the linearized loop's V, or one refit, proves a region with ``states``."""
    loop = replace(problem, uses_plant_lyapunov=False).build_loop()
    optimizer, frame = RegionOptimizer(loop, budget), build_reduced_frame(loop)
    targets = states - np.array(loop.equilibrium, float)
    if not targets.any():  # Every region contains the equilibrium.
        return bool(find_quadratic_proof(optimizer, frame, targets))
    proved = prove_or_refit(optimizer, estimate_candidate(loop, frame, targets), targets)
    return proved is not None and proved.compute_target_level(targets) <= 1


def _prove_with_plant_lyapunov(
    problem: CertificationProblem, states: Floats, budget: ProofBudget
) -> bool:
    """Return True if the design's own V proves a region that contains ``states``."""
    loop = problem.build_loop()
    (values,) = IntervalTape(loop.states, [loop.lyapunov])(Interval(states, states))
    level = float(values.bounds.high.max()) / TARGET_LEVEL
    return 0 < level < np.inf and bool(prove_by_sos(loop, level, budget))


class _DesignProver:
    """Proves sets of intervals of one run, within `RUN_BUDGET` in total."""

    def __init__(self, plant: Plant, run: RunConditions) -> None:
        self._plant, self._run = plant, run
        self.spent_boxes = 0

    def try_intervals(self, method: ProofMethod, indices: NDArray[np.intp]) -> bool:
        """Try one proof for the intervals at ``indices``, with their true physical parameters."""
        run, designs = self._run, self._run.designs[indices]
        problem = CertificationProblem(
            plant=self._plant,
            low=designs.min(axis=0),
            high=designs.max(axis=0),
            condition=Asymptotic(),
            physical=run.get_physical_range(indices),
        )
        # V cannot rise across consecutive intervals without a state jump.
        is_entry = run.is_reset[indices] | (np.diff(indices, prepend=-2) > 1)
        budget = ProofBudget(min(ATTEMPT_BUDGET, RUN_BUDGET - self.spent_boxes))
        try:
            return method(problem, run.initial_states[indices][is_entry], budget)
        except UnsupportedError:
            return False
        finally:
            setup_boxes = SETUP_BOXES_PER_STATE * len(self._plant.closed_loop.states)
            self.spent_boxes += budget.spent + setup_boxes


def certify_continuous_run(plant: Plant, run: RunConditions, has_failed: bool) -> tuple[str, int]:
    """Try a common V for all designs, and else each design held fixed.

    Returns:
        The statement of what is proved, and the number of intervals that it covers.
    """
    loop = plant.closed_loop
    if contains_any_symbol([*loop.dynamics, *loop.equilibrium], get_time_symbols(plant)):
        raise UnsupportedError(TIME_VARYING_REASON)
    if len(loop.states) > MAX_SOS_STATES:
        raise UnsupportedError(
            f"the plant has {len(loop.states)} states, more than {MAX_SOS_STATES}"
        )
    prover, interval_count = _DesignProver(plant, run), len(run.designs)
    if not has_failed and prover.try_intervals(_prove_with_quadratic, np.arange(interval_count)):
        statement = (
            "Proved: one common V decays under any switching among the designs applied, on a "
            "region that holds the start."
        )
        return statement, interval_count

    distinct_designs, labels = np.unique(run.designs, axis=0, return_inverse=True)
    methods = (_prove_with_quadratic, _prove_with_plant_lyapunov)
    proved_counts = []  # For each design that was tried, the intervals in which it is proved.
    for label in dict.fromkeys(labels.ravel()):
        if prover.spent_boxes >= RUN_BUDGET:
            break
        indices = np.flatnonzero(labels == label)
        is_proved = any(prover.try_intervals(method, indices) for method in methods)
        proved_counts.append(len(indices) if is_proved else 0)
    sentences = []
    if has_failed:
        sentences.append("The run failed.")
    elif len(distinct_designs) > 1:
        sentences.append("Nothing is proved across the redesigns: no common V was found.")
    sentences.append(
        f"Held fixed, {np.count_nonzero(proved_counts)} of {len(distinct_designs)} distinct "
        "designs are proved stable from the state at which they were applied."
    )
    if untried_count := len(distinct_designs) - len(proved_counts):
        sentences.append(f"The budget of {RUN_BUDGET:,} boxes left {untried_count} untried.")
    return " ".join(sentences), sum(proved_counts)
