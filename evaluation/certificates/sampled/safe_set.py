"""Prove boxes of gains for a sampled loop, with a common V or with a V for each parameter cell."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....common.validation import Floats
from ....envs import SafeSet
from ....envs.analysis.stability.finite_differences import LocalLinearization
from ....envs.simulation.simulator import Conditions, Simulator
from ..exact.loop import ProofBudget, UnsupportedError
from ..problem import MAX_SCREENED_CORNERS, CertificationProblem
from .family import ProofFamily
from .problem import SampledProblem
from .proof import SampledProof
from .results import build_sampled_safe_set
from .search import refine_cell_counts

MAX_SEED_BOXES = 8
MAX_CELL_FIT_ROUNDS = 6
RATE_FRACTIONS = (0.5, 0.3, 0.1)  # A V that decays more slowly leaves no margin for other gains.
# The error bound of the box is at most this many times that of its first design.
MAX_ERROR_BOUND_RATIO = 2.0


def _prove_family(
    problem: SampledProblem,
    cell_counts: Sequence[int],
    extra_states: Floats,
    budget: ProofBudget,
    warm_starts: Sequence[SampledProof] = (),
) -> ProofFamily:
    """Prove each cell, from the V of its entry of ``warm_starts``. All are global, or none is."""
    proofs: list[SampledProof] = []
    targets = problem.build_targets(extra_states)
    cells = problem.model.split_parameters(cell_counts)
    for cell, warm_start in itertools.zip_longest(cells, warm_starts):
        search = problem.create_search(
            budget, cell, rate_fractions=RATE_FRACTIONS, refines_cells=False
        )
        reference = warm_start or next(iter(proofs), None)
        proof = None
        if reference is None or reference.is_global:
            proof = search.prove_globally(warm_start.matrix if warm_start else None)
        if proof is None and (reference is None or not reference.is_global):
            matrix = warm_start.matrix if warm_start else search.estimate_matrix(targets)
            proof = search.prove_containing(matrix, targets, MAX_CELL_FIT_ROUNDS)
        if proof is None:
            raise search.create_error()
        proofs.append(proof)
    family = ProofFamily(cell_counts, proofs)
    family.require_dwell_time()
    initial_states = problem.enclose_initial_states(extra_states)
    if not all(family.contains_state(state, 0.0) for state in initial_states):
        raise UnsupportedError("the region does not contain the initial state for all parameters")
    return family


def _compute_error_norm(family: ProofFamily) -> float:
    return 0.0 if family.error_bound is None else float(np.linalg.norm(family.error_bound))


@dataclass(frozen=True, eq=False)
class SampledBoxProof:
    """A proved box of gains.

    Attributes:
        extra_states: Rows of states that the region must contain, besides the plant's start.
        max_error_norm: The maximum norm of the error bound that a larger box may have.
    """

    problem: SampledProblem
    family: ProofFamily
    extra_states: Floats
    max_error_norm: float

    @property
    def box(self) -> Floats:
        """The lowest and the highest design, shape (2, design_size)."""
        return self.problem.specification.design_box

    def try_box(self, box: Floats, budget: ProofBudget) -> "SampledBoxProof | None":
        """Prove ``box`` with the same cells, or return None. An exhausted ``budget`` raises."""
        problem = SampledProblem(self.problem.specification.with_design_box(box))
        try:
            family = _prove_family(
                problem, self.family.cell_counts, self.extra_states, budget, self.family.proofs
            )
        except UnsupportedError:
            if budget.is_exhausted:
                raise
            return None
        if self.max_error_norm == math.inf or _compute_error_norm(family) <= self.max_error_norm:
            return replace(self, problem=problem, family=family)
        return None

    def build_safe_set(self, budget: ProofBudget) -> SafeSet:
        """Return the safe set of this box. It takes nothing from ``budget``."""
        return build_sampled_safe_set(self.problem, self.family)


class SampledBoxProver:
    """Screens designs of a sampled loop, and proves the first box of a safe set."""

    def __init__(self, specification: CertificationProblem, extra_states: Floats) -> None:
        self._problem, self._extra_states = SampledProblem(specification), extra_states

    def score_stability(self, designs: Floats) -> Floats:
        """Return each design's slowest linearized decay rate, over some parameter corners."""
        model = self._problem.model
        plant, simulator = model.plant, Simulator(model.plant)
        physical_ranges = np.transpose(model.bounds.parameters)[designs.shape[1] : -1]
        corners = itertools.product(*map(dict.fromkeys, physical_ranges))
        rates = np.full(len(designs), np.inf)
        for corner in itertools.islice(corners, MAX_SCREENED_CORNERS):
            conditions = Conditions(0.0, plant.initial_state, designs[0], corner)
            linear = LocalLinearization(simulator, conditions)
            rates = np.minimum(
                rates, -linear.compute_growth_rates(linear.linearize_implemented(designs))
            )
        return rates

    def schedule_attempts(
        self, boxes: Iterator[Floats]
    ) -> Iterator[Callable[[ProofBudget], SampledBoxProof]]:
        """Yield one attempt for each of the first `MAX_SEED_BOXES` of ``boxes``."""
        for box in itertools.islice(boxes, MAX_SEED_BOXES):
            yield functools.partial(self._prove_box, box)

    def _prove_box(self, box: Floats, budget: ProofBudget) -> SampledBoxProof:
        """Prove a common V, or else as few cells as leave a dwell-time margin for expansion."""
        problem = SampledProblem(self._problem.specification.with_design_box(box))
        problem.create_search(budget)  # This rejects an unstable design at once.
        model, families = problem.model, []
        for cell_counts in refine_cell_counts(model, [1] * len(model.equations.parameters)):
            try:
                families.append(_prove_family(problem, cell_counts, self._extra_states, budget))
            except UnsupportedError as error:
                last_error = error
                continue
            if families[-1].dwell_samples * model.sample_time <= problem.plant.interval / 2:
                break
        if not families:
            raise last_error
        family = min(families, key=lambda item: item.dwell_samples)
        max_error_norm = math.inf
        if model.is_disturbed:
            max_error_norm = MAX_ERROR_BOUND_RATIO * _compute_error_norm(family)
        return SampledBoxProof(problem, family, self._extra_states, max_error_norm)
