"""Synthesize a polynomial V with a large region of attraction, by alternating SOS programs.

Each step only proposes a V. A candidate is accepted once `prove_in_frame` has proved it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ....common.validation import Floats
from ..exact.loop import BudgetExhaustedError, ExactLoop, ProofBudget, UnsupportedError
from .checker import (
    ONE,
    Polynomial,
    combine_linearly,
    compute_lie_derivative,
    expand_squares,
    generate_obligations,
    multiply_polynomials,
)
from .frame import CoordinateFrame, compute_whitening, sample_level_set
from .polynomials import (
    compose_polynomial,
    evaluate_polynomial,
    get_max_coefficient,
    get_quadratic_part,
    list_monomials,
    to_float_polynomial,
    to_linear_forms,
)
from .program import MARGIN_INDEX, SosProgram
from .prover import SosProof, lift_dynamics, prove_in_frame
from .rounding import SosDecomposition

COEFFICIENT_DENOMINATOR = 2**20
# The largest factor by which one step may decrease V: its bounds hold on the current region only.
TRUST_FACTOR = 2.0
MIN_MARGIN = 1e-5
MAX_PROBES = 4  # Up to this many limiting directions are also tried one at a time.
LEVEL_RANGE = (1e-16, 1e8)


@dataclass(frozen=True, eq=False)
class PolynomialCandidate:
    """A Lyapunov candidate V, as a polynomial in the frame's y, with the region V ≤ 1."""

    frame: CoordinateFrame
    polynomial: Polynomial

    @classmethod
    def from_polynomial(
        cls, frame: CoordinateFrame, polynomial: Polynomial, level: float = 1.0
    ) -> "PolynomialCandidate":
        """Return the candidate whose region approximates ``polynomial`` ≤ ``level``.

        The frame is rescaled to fit that region, and the coefficients are rounded to rationals.
        """
        normalized = to_float_polynomial(polynomial, level)
        whitening = compute_whitening(get_quadratic_part(normalized, frame.size))
        if whitening is None:
            raise UnsupportedError("V is not positive definite")
        whitened = compose_polynomial(normalized, to_linear_forms(whitening))
        points = sample_level_set(whitened, frame.size, 1.0)
        new_frame = frame.apply_scaling(whitening * np.median(np.linalg.norm(points, axis=1)))
        transform = np.linalg.solve(frame.scaling, new_frame.scaling)
        transformed = compose_polynomial(normalized, to_linear_forms(transform))
        rounded = {
            monomial: Fraction(round(value * COEFFICIENT_DENOMINATOR), COEFFICIENT_DENOMINATOR)
            for monomial, value in transformed.items()
        }
        return cls(new_frame, {monomial: value for monomial, value in rounded.items() if value})

    def rescale_to_level(self, level: float) -> "PolynomialCandidate":
        """Return the candidate whose region approximates V ≤ ``level``."""
        return PolynomialCandidate.from_polynomial(self.frame, self.polynomial, level)

    def to_frame_coordinates(self, offsets: Floats) -> Floats:
        """Convert rows of state − equilibrium to rows of y."""
        return offsets @ self.frame.inverse[: self.frame.size].astype(float).T

    def compute_max_value(self, offsets: Floats) -> float:
        """Return the maximum of V over rows of state − equilibrium."""
        return float(evaluate_polynomial(self.polynomial, self.to_frame_coordinates(offsets)).max())

    @cached_property
    def boundary_points(self) -> Floats:
        """Rows of y with V ≈ 1."""
        return sample_level_set(self.polynomial, self.frame.size, 1.0)

    @property
    def log_width(self) -> float:
        """The logarithm of the region's volume divided by its dimension, up to a constant."""
        volume = (np.linalg.norm(self.boundary_points, axis=1) ** self.frame.size).mean()
        return float(np.linalg.slogdet(self.frame.scaling)[1] + np.log(volume)) / self.frame.size


def _expand_region_multiplier(decomposition: SosDecomposition) -> Polynomial:
    """Return the SOS multiplier of fact 1, which is level − V, in floating point."""
    multiplier = combine_linearly(
        (term["weight"], expand_squares(term["basis"], term["rows"]))
        for term in decomposition.terms
        if term["fact"] == 1
    )
    return to_float_polynomial(multiplier)


class RegionOptimizer:
    """Proves and improves candidates for one loop, at every corner of its ranges.

    Attributes:
        failure_reason: Why the last failed proof failed; empty before any has.
        use_high_degree_multiplier: Whether to raise the degree of the region's multiplier, as a V
            above degree 2 requires.
    """

    def __init__(self, loop: ExactLoop, budget: ProofBudget) -> None:
        self.loop, self._corners, self._budget = loop, loop.corners, budget
        self._decay_rate = sum(coefficient for coefficient, _ in loop.condition.terms)
        self.failure_reason = ""
        self.use_high_degree_multiplier = False

    def prove_candidate(
        self, candidate: PolynomialCandidate, level: float = 1.0
    ) -> SosProof | None:
        """Return the proof for V ≤ ``level``, or set ``failure_reason`` and return None."""
        try:
            return prove_in_frame(
                self.loop,
                candidate.frame,
                candidate.polynomial,
                level,
                self._budget,
                self.use_high_degree_multiplier,
            )
        except BudgetExhaustedError:
            raise
        except UnsupportedError as error:
            self.failure_reason = str(error)
            return None

    def maximize_level(
        self, candidate: PolynomialCandidate, tolerance: float
    ) -> tuple[PolynomialCandidate, SosProof] | None:
        """Return ``candidate`` rescaled to its highest provable level, with the proof, or None.

        The level is bracketed outward from 1, then bisected to the relative ``tolerance``.
        """
        best, proved_level, failed_level = None, 0.0, math.inf
        level, step_factor = 1.0, 1 + 4 * tolerance
        min_level, max_level = LEVEL_RANGE
        while failed_level > proved_level * (1 + tolerance) and min_level < level < max_level:
            trial = candidate.rescale_to_level(level)
            if proof := self.prove_candidate(trial):
                best, proved_level = (trial, proof), level
            else:
                failed_level = level
            if proved_level:
                level = min(proved_level * step_factor, math.sqrt(proved_level * failed_level))
            else:
                level = failed_level / step_factor
            step_factor = min(step_factor**4, 100.0)
        return best

    def maximize_decay_margin(
        self, candidate: PolynomialCandidate, required_offsets: Floats
    ) -> PolynomialCandidate | None:
        """Return the quadratic V with the largest decay margin on the current region, or None.

        The maximum of V over ``required_offsets``, rows of state − equilibrium, does not increase.
        """
        try:
            cases, lower_bounds = self._lift_corners(candidate, Fraction(1))
        except BudgetExhaustedError:
            raise
        except UnsupportedError:
            return None
        step = _LyapunovStep(candidate, 2, [], self._budget)
        region = combine_linearly([(1, ONE), (-1, candidate.polynomial)])
        for case in cases:
            step.require_decay(case, self._decay_rate, {}, [region, *case["facts"]])
        for lower_bound in lower_bounds:
            step.require_lower_bound(lower_bound, with_margin=False)
        step.require_trust_region(TRUST_FACTOR**-2, TRUST_FACTOR**2)
        step.require_points_below(
            candidate.to_frame_coordinates(required_offsets),
            candidate.compute_max_value(required_offsets),
        )
        return step.minimize_cost({MARGIN_INDEX: -1.0})

    def propose_enlargements(
        self,
        candidate: PolynomialCandidate,
        proof: SosProof,
        degree: int,
        goal_offsets: Floats | None,
        required_offsets: Floats,
    ) -> Iterator[PolynomialCandidate]:
        """Yield candidates of ``degree`` that decay with the region multipliers of ``proof``.

        Args:
            goal_offsets: Rows of state − equilibrium at which V is minimized. If None, V is
                minimized on the current boundary, which maximizes the volume to first order.
            required_offsets: Rows of state − equilibrium that must stay in the region.
        """
        cases, lower_bounds = self._lift_corners(candidate, proof.system["radius"])
        pairs = zip(generate_obligations(proof.system), proof.decompositions, strict=True)
        # The strict obligations are positivity, and then the decay in each case.
        _, *decays = [item for obligation, item in pairs if obligation.strict_variable_count]
        multipliers = [_expand_region_multiplier(decay) for decay in decays]
        min_margin = min(MIN_MARGIN, *(decay.margin / 2 for decay in decays))
        if goal_offsets is None:
            points = candidate.boundary_points
        else:
            points = candidate.to_frame_coordinates(goal_offsets)
        weights = np.linalg.norm(points, axis=1) ** candidate.frame.size
        weights /= weights @ evaluate_polynomial(candidate.polynomial, points)

        # Often a single direction limits the region, so that the other bounds can be dropped.
        bound_subsets = [lower_bounds]
        if 1 < len(lower_bounds) <= MAX_PROBES:
            bound_subsets += [[lower_bound] for lower_bound in lower_bounds]
        for subset in bound_subsets:
            step = _LyapunovStep(candidate, degree, cases, self._budget)
            for case, multiplier in zip(cases, multipliers, strict=True):
                step.require_decay(case, self._decay_rate, multiplier, case["facts"])
            for lower_bound in subset:
                step.require_lower_bound(lower_bound, with_margin=False)
            step.require_trust_region(1 / TRUST_FACTOR, None)
            step.require_points_below(candidate.to_frame_coordinates(required_offsets), 1.0)
            step.program.add_linear_constraint(-min_margin, {MARGIN_INDEX: 1.0})
            if proposal := step.minimize_cost(step.build_weighted_sum(points, weights)):
                yield proposal

    def _lift_corners(
        self, candidate: PolynomialCandidate, radius: Fraction
    ) -> tuple[list[dict[str, Any]], list[Polynomial]]:
        """Return each corner's case, and lower bounds on a new V that keep those cases valid.

        Each bound is (d·y / radius)² for a direction d in which a case depends on the radius.
        """
        cases, directions = [], set()
        for corner in self._corners:
            case, probes = lift_dynamics(corner, candidate.frame, radius, self._budget)
            cases.append(case)
            for probe in probes:  # Normalize the sign, and merge near duplicates.
                directions.add(tuple(np.round(probe * np.sign(probe[probe != 0][0]), 3)))
        forms = to_linear_forms(np.array(sorted(directions)) / float(radius))
        return cases, [multiply_polynomials(form, form) for form in forms]


class _LyapunovStep:
    """An SOS program whose decision variables are the margin and the coefficients of a new V."""

    def __init__(
        self,
        candidate: PolynomialCandidate,
        degree: int,
        cases: Sequence[dict[str, Any]],
        budget: ProofBudget,
    ) -> None:
        self.candidate, self._size = candidate, candidate.frame.size
        rates = [rate for case in cases for rate in case["rates"]]
        monomials = list_monomials(range(self._size), 2, degree)
        # For an odd vector field an even V loses no generality, and its Gram matrices decouple.
        if all(len(monomial) % 2 for rate in rates for monomial in rate):
            monomials = [monomial for monomial in monomials if len(monomial) % 2 == 0]
        # V = Σ variable[k]·basis[k]
        self._basis: dict[int, Polynomial] = {k: {m: 1.0} for k, m in enumerate(monomials, 1)}
        self.program = SosProgram(len(monomials) + 1, budget)

    def require_decay(
        self,
        case: dict[str, Any],
        decay_rate: float,
        multiplier: Polynomial,
        facts: Sequence[Polynomial],
    ) -> None:
        """Require −dV/dt − decay_rate·V − multiplier·(1 − V) ≥ 0 wherever ``facts`` are ≥ 0."""
        rates = list(map(to_float_polynomial, case["rates"][: self._size]))
        current = to_float_polynomial(self.candidate.polynomial)
        scale = get_max_coefficient(compute_lie_derivative(current, rates))
        coefficients = {}
        for k, monomial in self._basis.items():
            terms = [
                (-1, compute_lie_derivative(monomial, rates)),
                (-decay_rate, monomial),
                (1, multiply_polynomials(multiplier, monomial)),
            ]
            coefficients[k] = to_float_polynomial(combine_linearly(terms), scale)
        self.program.add_sos_constraint(
            to_float_polynomial(multiplier, -scale),
            coefficients,
            [to_float_polynomial(fact, get_max_coefficient(fact)) for fact in facts],
            len(case["rates"]),
        )

    def require_lower_bound(self, bound: Polynomial, with_margin: bool) -> None:
        """Require V ≥ ``bound`` everywhere."""
        constant = to_float_polynomial(bound, -1)
        self.program.add_sos_constraint(
            constant, self._basis, [], self._size, with_margin=with_margin
        )

    def require_trust_region(self, min_ratio: float, max_ratio: float | None) -> None:
        """Require min_ratio ≤ V / current V ≤ max_ratio; None sets no upper bound."""
        current = self.candidate.polynomial
        lower_bound = to_float_polynomial(current, 1 / min_ratio)
        self.require_lower_bound(lower_bound, with_margin=max_ratio is None)
        if max_ratio is not None:
            coefficients = {k: to_float_polynomial(m, -max_ratio) for k, m in self._basis.items()}
            self.program.add_sos_constraint(
                to_float_polynomial(current), coefficients, [], self._size, with_margin=False
            )

    def build_weighted_sum(self, points: Floats, weights: Floats) -> dict[int, float]:
        """Return Σ weights[i]·V(points[i]) as the coefficient of each decision variable."""
        return {k: float(weights @ evaluate_polynomial(m, points)) for k, m in self._basis.items()}

    def require_points_below(self, points: Floats, level: float) -> None:
        """Require V ≤ ``level`` at each row of ``points``."""
        for point in points:
            negated_value = self.build_weighted_sum(point[None], -np.ones(1))
            self.program.add_linear_constraint(level, negated_value)

    def minimize_cost(self, cost: dict[int, float]) -> PolynomialCandidate | None:
        """Return the optimal V; None if infeasible or its Hessian is not positive definite."""
        if (solution := self.program.minimize_cost(cost)) is None:
            return None
        polynomial = combine_linearly((solution.variables[k], m) for k, m in self._basis.items())
        if compute_whitening(get_quadratic_part(polynomial, self._size)) is None:
            return None
        return PolynomialCandidate.from_polynomial(self.candidate.frame, polynomial)
