"""Prove boxes of gains for a continuous loop, with a common quadratic Lyapunov function."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ....common.validation import Floats
from ....envs import SafeSet
from ..exact.loop import BudgetExhaustedError, ProofBudget, UnsupportedError
from ..problem import DEFAULT_SYNTHESIS_BUDGET, MAX_SCREENED_CORNERS, CertificationProblem
from ..sos.prover import require_sos_support
from ..sos.shaping import RegionOptimizer
from .linearization import EIGENVALUE_TOLERANCE, build_reduced_frame, estimate_jacobians
from .lyapunov import (
    ProvedCandidate,
    build_targets,
    estimate_candidate,
    find_quadratic_proof,
    maximize_region_level,
    prove_or_refit,
    scale_to_targets,
)
from .results import build_sos_safe_set

# The budget is divided by this number for each attempt, so that several seeds are tried.
BUDGET_DIVISOR = 5


@dataclass(frozen=True, eq=False)
class ContinuousBoxProof:
    """A proved box of gains, whose region contains the offsets ``targets``."""

    problem: CertificationProblem
    proved: ProvedCandidate
    targets: Floats

    @property
    def box(self) -> Floats:
        """The lowest and the highest design, shape (2, design_size)."""
        return self.problem.design_box

    def try_box(self, box: Floats, budget: ProofBudget) -> "ContinuousBoxProof | None":
        """Prove ``box`` with this V or a refit, or return None. An exhausted ``budget`` raises."""
        problem = self.problem.with_design_box(box)
        optimizer = RegionOptimizer(problem.build_loop(), budget)
        proved = prove_or_refit(optimizer, self.proved.candidate, self.targets)
        return None if proved is None else replace(self, problem=problem, proved=proved)

    def build_safe_set(self, budget: ProofBudget) -> SafeSet:
        """Return the safe set of this box, at the highest level that ``budget`` can prove."""
        candidate, proof = self.proved
        with suppress(UnsupportedError):
            optimizer = RegionOptimizer(self.problem.build_loop(), budget)
            if global_proof := optimizer.prove_candidate(candidate, math.inf):
                return build_sos_safe_set(self.problem, math.inf, global_proof)
            largest = maximize_region_level(optimizer, candidate)
            if largest and largest.compute_target_level(self.targets) <= 1:
                proof = largest.proof
        return build_sos_safe_set(self.problem, 1.0, proof)


class ContinuousBoxProver:
    """Screens designs of a continuous loop, and proves the first box of a safe set."""

    def __init__(self, problem: CertificationProblem, extra_states: Floats) -> None:
        self._problem, self._extra_states = problem, extra_states
        self._loop = problem.build_loop()
        require_sos_support(self._loop)
        self._frame = build_reduced_frame(self._loop)

    def score_stability(self, designs: Floats) -> Floats:
        """Return 1 for each design that is linearly stable at some parameter corners, else 0."""
        loop, design_count = self._loop, len(designs)
        design_columns = dict(zip(loop.plant.closed_loop.design, designs.T, strict=True))
        uncertain = {key: ends for key, ends in loop.ranges.items() if key not in design_columns}
        is_stable = np.ones(design_count, bool)
        corners = itertools.product(*uncertain.values())
        for corner in itertools.islice(corners, MAX_SCREENED_CORNERS):
            corner_columns = zip(uncertain, np.outer(corner, np.ones(design_count)), strict=True)
            columns = design_columns | dict(corner_columns)
            values = np.reshape([columns[symbol] for symbol in loop.ranges], (-1, design_count)).T
            jacobians = estimate_jacobians(loop, self._frame, values)
            abscissas = np.linalg.eigvals(jacobians).real.max(axis=1)
            is_stable &= abscissas < -EIGENVALUE_TOLERANCE * np.abs(jacobians).max(axis=(1, 2))
        return is_stable.astype(float)

    def schedule_attempts(
        self, boxes: Iterator[Floats]
    ) -> Iterator[Callable[[ProofBudget], ContinuousBoxProof | None]]:
        """Try the first box thoroughly, then all others quickly, and then those thoroughly."""
        yield functools.partial(self._attempt_box, next(boxes), True)
        for is_thorough, box in itertools.product((False, True), boxes):
            yield functools.partial(self._attempt_box, box, is_thorough)

    def _attempt_box(
        self, box: Floats, is_thorough: bool, budget: ProofBudget
    ) -> ContinuousBoxProof | None:
        """Run `_prove_box` on a part of ``budget``."""
        remaining = budget.limit - budget.spent
        allotment = max(budget.limit, DEFAULT_SYNTHESIS_BUDGET) // BUDGET_DIVISOR
        attempt_budget = ProofBudget(min(remaining, allotment))
        try:
            return self._prove_box(box, is_thorough, attempt_budget)
        finally:
            budget.spent += attempt_budget.spent
            budget.is_exhausted = attempt_budget.is_exhausted and remaining <= allotment

    def _prove_box(
        self, box: Floats, is_thorough: bool, budget: ProofBudget
    ) -> ContinuousBoxProof | None:
        """Prove the linearized loop's V or its refit; if ``is_thorough``, search for a V first."""
        problem = self._problem.with_design_box(box)
        loop = problem.build_loop()
        optimizer, targets = RegionOptimizer(loop, budget), build_targets(loop, self._extra_states)
        proved = None
        if is_thorough:
            proved = find_quadratic_proof(optimizer, self._frame, targets)
            target_level = proved.compute_target_level(targets)
            if target_level > 1:
                raise UnsupportedError(
                    f"the largest region proved reaches {target_level**-0.5:.0%} of the way to the "
                    "initial state"
                )
            # A small region bounds the nonlinear terms tightly, which leaves margin for the gains.
            candidate = scale_to_targets(proved.candidate, targets)
        else:
            candidate = estimate_candidate(loop, self._frame, targets)
        with suppress(BudgetExhaustedError):
            proved = prove_or_refit(optimizer, candidate, targets) or proved
        return None if proved is None else ContinuousBoxProof(problem, proved, targets)
