"""Synthesize a polynomial Lyapunov function for a continuous loop, and enlarge its region.

The region of a candidate is V ≤ 1. ``targets`` are rows of offsets from the equilibrium that the
region should contain.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats
from ..certificate import Certificate
from ..exact.loop import ExactLoop, ProofBudget, UnsupportedError
from ..problem import CertificationProblem
from ..sos.frame import CoordinateFrame
from ..sos.polynomials import get_degree
from ..sos.prover import SosProof, require_sos_support
from ..sos.shaping import PolynomialCandidate, RegionOptimizer
from .linearization import build_reduced_frame, estimate_quadratic_candidate
from .results import build_sos_certificate

MAX_ITERATIONS = 40
MIN_LOG_WIDTH_GAIN = 5e-4
COARSE_TOLERANCE = 1e-2  # relative, on the level between iterations
FINE_TOLERANCE = 1e-3  # relative, on the final level
MAX_DEGREE = 6
MAX_BASIS_SIZE = 36  # monomials in one Gram matrix
TARGET_LEVEL = 0.98  # the maximum of V on the targets, relative to the region's level


class ProvedCandidate(NamedTuple):
    """A Lyapunov candidate, and the proof of its region V ≤ 1."""

    candidate: PolynomialCandidate
    proof: SosProof

    def compute_target_level(self, targets: Floats) -> float:
        """Return the maximum of V on ``targets``, which is at most 1 if the region has them all."""
        return self.candidate.compute_max_value(targets)


def build_targets(loop: ExactLoop, extra_states: Floats | None = None) -> Floats:
    """Return the plant's initial state and rows of ``extra_states``, minus the equilibrium."""
    states = np.array([loop.plant.initial_state], float)
    if extra_states is not None:
        states = np.vstack([states, extra_states])
    return states - np.array(loop.equilibrium, float)


def scale_to_targets(candidate: PolynomialCandidate, targets: Floats) -> PolynomialCandidate:
    """Rescale ``candidate`` so that its region just contains ``targets``."""
    return candidate.rescale_to_level(candidate.compute_max_value(targets) / TARGET_LEVEL or 1.0)


def estimate_candidate(
    loop: ExactLoop, frame: CoordinateFrame, targets: Floats
) -> PolynomialCandidate:
    """Return a quadratic V of the linearized loop whose region just contains ``targets``."""
    return scale_to_targets(estimate_quadratic_candidate(loop, frame), targets)


def prove_or_refit(
    optimizer: RegionOptimizer, candidate: PolynomialCandidate, targets: Floats
) -> ProvedCandidate | None:
    """Prove ``candidate``, or else a refitted V whose region contains ``targets``, or give None."""
    if proof := optimizer.prove_candidate(candidate):
        return ProvedCandidate(candidate, proof)
    if refitted := optimizer.maximize_decay_margin(candidate, targets):
        refitted = scale_to_targets(refitted, targets)
        if proof := optimizer.prove_candidate(refitted):
            return ProvedCandidate(refitted, proof)
    return None


def maximize_region_level(
    optimizer: RegionOptimizer, candidate: PolynomialCandidate, tolerance: float = COARSE_TOLERANCE
) -> ProvedCandidate | None:
    """Rescale ``candidate`` to the highest level that can be proved, or return None."""
    result = optimizer.maximize_level(candidate, tolerance)
    return None if result is None else ProvedCandidate(*result)


def _iterate_proposals(
    optimizer: RegionOptimizer,
    proved: ProvedCandidate,
    degree: int,
    goals: Floats | None,
    targets: Floats,
) -> Iterator[ProvedCandidate]:
    """Yield each proposal of `RegionOptimizer.propose_enlargements` at its best proved level."""
    candidate, proof = proved
    for proposal in optimizer.propose_enlargements(candidate, proof, degree, goals, targets):
        if result := maximize_region_level(optimizer, proposal):
            yield result


def _find_larger_region(
    optimizer: RegionOptimizer,
    proved: ProvedCandidate,
    degree: int,
    targets: Floats,
    min_gain: float,
) -> ProvedCandidate | None:
    """Return a region that contains ``targets`` and whose log width is ``min_gain`` larger."""
    for result in _iterate_proposals(optimizer, proved, degree, None, targets):
        has_targets = not len(targets) or result.compute_target_level(targets) <= 1
        if has_targets and result.candidate.log_width > proved.candidate.log_width + min_gain:
            return result
    return None


def _iterate_toward_targets(
    optimizer: RegionOptimizer, proved: ProvedCandidate, targets: Floats
) -> Iterator[ProvedCandidate]:
    """Yield quadratic regions for as long as they get closer to ``targets`` or larger."""
    proved = maximize_region_level(optimizer, proved.candidate) or proved
    yield proved
    no_targets, best_level = targets[:0], math.inf
    for _ in range(MAX_ITERATIONS):
        best_level = min(best_level, proved.compute_target_level(targets))
        threshold = best_level * (1 - COARSE_TOLERANCE)
        proposals = _iterate_proposals(optimizer, proved, 2, targets, no_targets)
        closer = (item for item in proposals if item.compute_target_level(targets) < threshold)
        improved = next(closer, None) or _find_larger_region(
            optimizer, proved, 2, no_targets, COARSE_TOLERANCE
        )
        if improved is None:
            return
        proved = improved
        yield proved


def _extend_to_targets(
    optimizer: RegionOptimizer, proved: ProvedCandidate, targets: Floats
) -> ProvedCandidate:
    """Return the first region that contains ``targets``, or the closest one within the budget."""
    iterates = _iterate_toward_targets(optimizer, proved, targets)
    with suppress(UnsupportedError):
        while proved.compute_target_level(targets) > 1 and (iterate := next(iterates, None)):
            proved = min(proved, iterate, key=lambda item: item.compute_target_level(targets))
    return proved


def find_quadratic_proof(
    optimizer: RegionOptimizer, frame: CoordinateFrame, targets: Floats
) -> ProvedCandidate:
    """Prove a quadratic V, on a region that contains ``targets`` if possible."""
    initial = estimate_candidate(optimizer.loop, frame, targets)
    for level in (1.0, 1e-2, 1e-5, 1e-10):
        proved = prove_or_refit(optimizer, initial.rescale_to_level(level), targets * level**0.5)
        if proved:
            return _extend_to_targets(optimizer, proved, targets)
    raise UnsupportedError(
        f"no quadratic V was found even on a very small region: {optimizer.failure_reason}"
    )


def _choose_degree(proof: SosProof) -> int:
    """Return the highest degree of V whose semidefinite programs stay small."""
    cases, size = proof.system["cases"], proof.system["size"]
    if any(case["facts"] for case in cases):  # Sector-bounded terms suit a quadratic V best.
        return 2
    dynamics_degree = max(get_degree(rate) for case in cases for rate in case["rates"])
    affordable = (
        degree
        for degree in range(4, MAX_DEGREE + 1, 2)
        if math.comb(size + (degree + dynamics_degree + 2) // 2, size) <= MAX_BASIS_SIZE
    )
    return max(affordable, default=2)


def _grow_region(
    optimizer: RegionOptimizer, proved: ProvedCandidate, degree: int | None, targets: Floats
) -> Iterator[ProvedCandidate]:
    """Yield ever larger regions. Once one contains ``targets``, all later ones do."""
    proved = maximize_region_level(optimizer, proved.candidate) or proved
    yield proved
    degree = degree or _choose_degree(proved.proof)
    if degree > 2:
        optimizer.use_high_degree_multiplier = True
        proved = maximize_region_level(optimizer, proved.candidate) or proved
    for _ in range(MAX_ITERATIONS):
        required = targets if proved.compute_target_level(targets) <= 1 else targets[:0]
        larger = _find_larger_region(optimizer, proved, degree, required, MIN_LOG_WIDTH_GAIN)
        if larger is None:
            break
        proved = larger
        yield proved
    yield maximize_region_level(optimizer, proved.candidate, FINE_TOLERANCE) or proved


def find_continuous_lyapunov(
    problem: CertificationProblem, degree: int | None, budget: ProofBudget
) -> tuple[Certificate, bool]:
    """Find a V that proves the loop globally, or else on as large a region as possible.

    Returns:
        The certificate, and whether its region contains the plant's initial state.
    """
    loop = problem.build_loop()
    require_sos_support(loop)
    optimizer, targets = RegionOptimizer(loop, budget), build_targets(loop)
    proved, level = find_quadratic_proof(optimizer, build_reduced_frame(loop), targets), 1.0
    with suppress(UnsupportedError):
        if global_proof := optimizer.prove_candidate(proved.candidate, math.inf):
            proved, level = ProvedCandidate(proved.candidate, global_proof), math.inf
        else:
            for larger in _grow_region(optimizer, proved, degree, targets):
                proved = larger
    certificate = build_sos_certificate(problem, loop, level, proved.proof, budget.spent)
    return certificate, proved.compute_target_level(targets) <= level
