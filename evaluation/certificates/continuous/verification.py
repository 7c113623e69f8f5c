"""Certify a continuous loop: search for a counterexample, then try SOS, then intervals."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ....common.validation import Floats
from ....envs import Plant
from ..certificate import INTERVAL_METHOD, SEARCH_METHOD, Certificate
from ..exact.loop import ExactLoop, ProofBudget, UnsupportedError
from ..interval.claim import LyapunovClaim, SublevelRegion
from ..interval.prover import ProofObstacle, prove_by_intervals
from ..interval.search import sample_directions, search_counterexample
from ..interval.witness import Counterexample, confirm_counterexample
from ..problem import DEFAULT_INNER_RADIUS, CertificationProblem
from ..sos.prover import prove_by_sos
from .inner_ball import prove_inner_ball
from .results import build_sos_certificate

MAX_SEARCHED_CORNERS = 16
SPHERE_SAMPLE_COUNT = 2000
# With an inner_radius of 0, a bisection starts from the levels of balls with these radii.
INITIAL_BALL_RADII = (DEFAULT_INNER_RADIUS, 1e-5, 1e-8)
NO_COUNTEREXAMPLE = "the search found no counterexample"

# The lowest and highest corner of a box that contains the proved region, or why there is no proof.
IntervalOutcome = tuple[Floats, Floats] | Counterexample | ProofObstacle


def _format_state(plant: Plant, state: Floats) -> str:
    pairs = zip(plant.closed_loop.states, state, strict=True)
    return ", ".join(f"{symbol} = {value:.6g}" for symbol, value in pairs)


def _iterate_search_claims(loop: ExactLoop) -> Iterator[tuple[LyapunovClaim, str]]:
    """Yield the claim for the true parameters and for some corners, each with a description."""
    if not loop.ranges:
        yield LyapunovClaim(loop), ""
        return
    true_values = dict(zip(loop.plant.closed_loop.parameters, loop.plant.physical, strict=True))
    yield LyapunovClaim(loop.substitute_values(true_values)), ""
    for corner in itertools.islice(itertools.product(*loop.ranges.values()), MAX_SEARCHED_CORNERS):
        values = dict(zip(loop.ranges, corner, strict=True))
        description = ", ".join(f"{symbol} = {value:.6g}" for symbol, value in values.items())
        yield LyapunovClaim(loop.substitute_values(values)), f", with {description}"


def _prove_to_equilibrium(region: SublevelRegion, budget: ProofBudget) -> IntervalOutcome:
    """Prove ``region`` with its inner ball, in coordinates scaled by V."""
    scaled_region, matrix = prove_inner_ball(region)
    outcome = prove_by_intervals(scaled_region, budget)
    if isinstance(outcome, Counterexample):
        state = region.center + matrix @ outcome.state
        confirmed = confirm_counterexample(region, state)
        return confirmed or ProofObstacle("a condition fails at or near a state", state)
    if isinstance(outcome, ProofObstacle):
        location = None if outcome.state is None else region.center + matrix @ outcome.state
        return ProofObstacle(outcome.reason, location)
    low, high = outcome.boxes
    midpoints = (low + high) / 2 @ matrix.T
    radii = (high - low) / 2 @ np.abs(matrix.T)
    radii += 1e-9 * (np.abs(midpoints).max(axis=0) + radii) + 1e-15 * np.abs(region.center)
    return (
        region.center + (midpoints - radii).min(axis=0),
        region.center + (midpoints + radii).max(axis=0),
    )


def _prove_region(region: SublevelRegion, budget: ProofBudget) -> IntervalOutcome:
    """Prove or refute ``region`` by interval branch and bound."""
    if region.claim.loop.ranges:
        return ProofObstacle("intervals cover only a few uncertain parameters that enter affinely")
    if region.claim.unsupported_reason:
        return ProofObstacle(region.claim.unsupported_reason)
    if region.level == math.inf:
        return ProofObstacle("intervals cover bounded regions only")
    try:
        if not region.inner_radius:
            return _prove_to_equilibrium(region, budget)
        outcome = prove_by_intervals(region, budget)
    except UnsupportedError as error:
        outcome = ProofObstacle(str(error))
    except RecursionError:  # SymPy can keep reversing a comparison of two sums.
        return ProofObstacle("SymPy could not differentiate the equations")
    if isinstance(outcome, Counterexample):
        return outcome
    if not isinstance(outcome, ProofObstacle):
        return outcome.boxes.low.min(axis=0), outcome.boxes.high.max(axis=0)
    if region.inner_radius and outcome.state is None:
        # A thin, oblique region is nearly a ball in coordinates scaled by V.
        with suppress(UnsupportedError):
            scaled_outcome = _prove_to_equilibrium(region, ProofBudget(budget.limit))
            if not isinstance(scaled_outcome, ProofObstacle):
                return scaled_outcome
    return outcome


class ContinuousVerifier:
    """Certifies one problem about a continuous loop at any level.

    Args:
        budget: The number of boxes for each method at each level.
        rng: The generator of the counterexample search.
    """

    def __init__(
        self, problem: CertificationProblem, budget: int, rng: np.random.Generator
    ) -> None:
        self._problem, self._budget, self._rng = problem, budget, rng
        self._loop = problem.build_loop()
        self._search_claims = list(_iterate_search_claims(self._loop))
        self._nominal_claim, _ = self._search_claims[0]

    def iterate_initial_levels(self, max_level: float) -> Iterator[float]:
        """Yield levels, up to ``max_level``, whose regions just contain a small ball."""
        inner_radius = self._problem.inner_radius
        for radius in (inner_radius,) if inner_radius else INITIAL_BALL_RADII:
            region = SublevelRegion(self._nominal_claim, max_level, radius)
            yield min(self._estimate_ball_level(region), max_level)

    @np.errstate(all="ignore")
    def _estimate_ball_level(self, region: SublevelRegion) -> float:
        """Return a level slightly above V on the inner sphere, or 1 if V is not positive there."""
        directions = sample_directions(len(region.center), SPHERE_SAMPLE_COUNT, self._rng)
        points = region.append_time_variables(region.center + region.inner_radius * directions)
        max_value = float(region.claim.lyapunov.enclose_points(points).high.max())
        return 1.25 * max_value if 1e-200 < max_value < math.inf else 1.0

    @np.errstate(all="ignore")
    def certify_level(self, level: float) -> Certificate:
        """Prove or refute the claim on the region V ≤ ``level``."""
        problem, is_semidefinite = self._problem, False
        for claim, description in self._search_claims:
            region = SublevelRegion(claim, level, problem.inner_radius)
            if not np.isfinite(region.equilibrium).all():
                return problem.build_certificate("unknown", "the equilibrium is undefined", level)
            counterexample = search_counterexample(region, self._rng)
            if counterexample and not counterexample.on_target:
                return self._build_refutation(counterexample, level, description, SEARCH_METHOD, 0)
            is_semidefinite |= counterexample is not None
        budget = ProofBudget(self._budget)
        try:
            proof = prove_by_sos(self._loop, level, budget)
        except UnsupportedError as error:
            if not is_semidefinite:
                return self.certify_by_intervals(level, str(error))
            reason = f"{NO_COUNTEREXAMPLE}; V is only semi-definite, and {error}"
            return problem.build_certificate("unknown", reason, level, boxes=budget.spent)
        return build_sos_certificate(problem, self._loop, level, proof, budget.spent)

    @np.errstate(all="ignore")
    def certify_by_intervals(self, level: float, sos_failure: str | None = None) -> Certificate:
        """Certify ``level`` by intervals alone. An "unknown" also reports ``sos_failure``."""
        problem, budget, extents = self._problem, ProofBudget(self._budget), []
        for corner in self._loop.corners:
            is_nominal = corner is self._loop
            claim = self._nominal_claim if is_nominal else LyapunovClaim(corner)
            outcome = _prove_region(SublevelRegion(claim, level, problem.inner_radius), budget)
            if isinstance(outcome, Counterexample):
                suffix = "" if is_nominal else ", at a corner of the parameters' ranges"
                return self._build_refutation(outcome, level, suffix, INTERVAL_METHOD, budget.spent)
            if isinstance(outcome, ProofObstacle):
                cause = outcome.reason
                if outcome.state is not None:
                    cause += f" (at {_format_state(problem.plant, outcome.state)})"
                causes = filter(None, dict.fromkeys([NO_COUNTEREXAMPLE, cause, sos_failure]))
                reason = "; ".join(causes)
                return problem.build_certificate("unknown", reason, level, boxes=budget.spent)
            extents.append(outcome)
        radius, relation = problem.inner_radius, "<" if claim.is_strict else "≤"
        limit = f"that is at least {radius:g} from" if radius else "down to"
        reason = (
            f"by {INTERVAL_METHOD}, the region is bounded, and V > 0 and Ψ {relation} 0 hold on "
            f"all of it {limit} the equilibrium{problem.describe_scope()}"
        )
        return problem.build_certificate(
            "proved",
            reason,
            level,
            method=INTERVAL_METHOD,
            extent=extents[0],
            boxes=budget.spent,
            # Such a proof has no compact form, so its record holds the budget to repeat it.
            record=problem.build_record(level, INTERVAL_METHOD) | {"budget": self._budget},
        )

    def _build_refutation(
        self, counterexample: Counterexample, level: float, suffix: str, method: str, boxes: int
    ) -> Certificate:
        plant, state = self._problem.plant, counterexample.state
        time = counterexample.time if self._nominal_claim.time_varying else None
        reason = f"{counterexample.violation} at {_format_state(plant, state)}"
        if time is not None:
            reason += f", at time {plant.display.moment(time)}"
        return self._problem.build_certificate(
            "refuted",
            reason + suffix,
            level,
            counterexample=state,
            time=time,
            boxes=boxes,
            method=method,
        )
