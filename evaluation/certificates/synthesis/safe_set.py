"""Find a box of gains in which arbitrary switching is proved stable."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ....agents.base import Seed
from ....agents.design.settings import compute_dynamics_mask
from ....common.progress import track_progress
from ....common.validation import Floats, validate_finite_array, validate_integer
from ....envs import Asymptotic, Plant, SafeSet
from ....envs.analysis.proof_coverage import explain_nonconvex_designs
from ..continuous.safe_set import ContinuousBoxProver
from ..exact.loop import ProofBudget, UnsupportedError
from ..problem import DEFAULT_SYNTHESIS_BUDGET, CertificationProblem, ScenarioLike, require_plant
from ..sampled.safe_set import SampledBoxProver
from .designs import parse_gains, propose_seed_designs
from .expansion import CONTINUOUS_SCHEDULE, SAMPLED_SCHEDULE, BoxProof, expand_box

# Returns a proof, or None after a quick failure, or raises `UnsupportedError` with a reason.
BoxAttempt = Callable[[ProofBudget], BoxProof | None]


class NoSafeSetError(ValueError):
    """The arguments were valid, but no safe set was found."""


class BoxProver(Protocol):
    """A back end's search for the first proved box."""

    def score_stability(self, designs: Floats) -> Floats:
        """Return a positive score for each row of ``designs`` whose linearized loop is stable."""

    def schedule_attempts(self, boxes: Iterator[Floats]) -> Iterator[BoxAttempt]:
        """Yield the attempts on ``boxes``, of which the first gives a reason if it fails."""


@np.errstate(all="ignore")
@track_progress("proving a safe set")
def safe_set(
    plant: Plant,
    around: ArrayLike | None = None,
    *,
    robust: bool = False,
    constraints: bool = False,
    holding: ArrayLike | None = None,
    budget: int = DEFAULT_SYNTHESIS_BUDGET,
    rng: Seed = 0,
    scenario: ScenarioLike = None,
) -> SafeSet:
    """Find a box of gains in which any switching is proved stable, from the plant's initial state.

    It proves one design with a quadratic V, and then moves each face of the box outward in turn,
    refitting V as needed. Where the dynamics are affine in a gain or parameter, a proof at the two
    ends of its range covers all of it. Up to 5 are enumerated so, without conservatism. The others
    are bounded over their range, which can be conservative. Directions that affect neither the
    dynamics nor the error, such as the common position of a consensus, are left out of V.

    If a sampled loop has no common V, the ranges are split into up to 16 cells with a V each, and
    the `dwell_time` among them must be at most the plant's interval. If noise, loads or references
    disturb that loop, the box grows only until its ``error_bound`` has doubled.

    Args:
        plant: As in `certify`, like ``robust``, ``constraints`` and ``scenario``.
        around: Gains that the box must contain. If None, the best constant ones that can be proved.
        holding: Rows of states that the region must contain besides the initial state.
        budget: The maximum total computation, in boxes. When it is spent, the box stops growing.
        rng: A seed or generator for the search for ``around``.

    Raises:
        ValueError: No set was found, though one may exist. The message gives the reason: no design
            is stable, the region does not reach the initial state, the plant varies with time, or
            its equilibrium is not exact.
    """
    require_plant(plant)
    if reason := explain_nonconvex_designs(plant):
        raise NoSafeSetError(f"no safe set was found for {plant.name}: {reason}")
    compute_budget = ProofBudget(validate_integer("budget", budget))
    rng = np.random.default_rng(rng)
    bounds, affects_dynamics = np.array(plant.bounds), compute_dynamics_mask(plant)
    low, high = bounds
    design = None if around is None else parse_gains(plant, "around", around)
    if design is not None and (affects_dynamics & ((design < low) | (design > high))).any():
        raise ValueError(f"around must lie within the plant's ranges, and {design} does not")
    problem = CertificationProblem(
        plant=plant,
        low=low,
        high=high,
        condition=Asymptotic(),
        robust=robust,
        constraints=constraints,
        uses_plant_lyapunov=False,
    ).with_scenario(scenario, at=None)
    extra_states = np.empty((0, len(plant.states)))
    if holding is not None:
        extra_states = validate_finite_array("holding", holding, (None, len(plant.states)))

    try:
        prover: BoxProver
        if problem.is_sampled:
            prover, schedule = SampledBoxProver(problem, extra_states), SAMPLED_SCHEDULE
        else:
            prover, schedule = ContinuousBoxProver(problem, extra_states), CONTINUOUS_SCHEDULE
        seeds: Iterable[Floats]
        if design is None:
            seeds = propose_seed_designs(plant, scenario, prover.score_stability, rng)
        else:
            seeds = [design]
        # An entry that does not affect the dynamics has its full range from the start.
        boxes = (np.where(affects_dynamics, seed, bounds) for seed in seeds)
        proof = _prove_first_box(prover.schedule_attempts(boxes), compute_budget)
    except UnsupportedError as error:
        raise NoSafeSetError(f"no safe set was found for {plant.name}: {error}") from None
    return expand_box(proof, bounds, schedule, compute_budget).build_safe_set(compute_budget)


def _prove_first_box(attempts: Iterable[BoxAttempt], budget: ProofBudget) -> BoxProof:
    """Return the first successful attempt's proof, or raise with the first failure's reason."""
    reasons = []
    for attempt in attempts:
        try:
            if proof := attempt(budget):
                return proof
        except UnsupportedError as error:
            reasons.append(str(error))
        if budget.is_exhausted:
            causes = dict.fromkeys([str(budget.create_error()), reasons[0]])
            raise UnsupportedError("; for the first design, ".join(causes))
    others = ", and no other design that was tried is proved" if len(reasons) > 1 else ""
    raise UnsupportedError(reasons[0] + others)
