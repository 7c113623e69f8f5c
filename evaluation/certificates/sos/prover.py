"""Lift a closed loop to a polynomial system, and prove its obligations by sums of squares."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from ....common.validation import Floats
from ..exact.loop import (
    TIME_VARYING_REASON,
    ExactLoop,
    ProofBudget,
    UnsupportedError,
    compute_degree_bound,
)
from ..exact.numbers import ExactSubstitution
from .checker import (
    NO_FINITE_ESCAPE,
    Polynomial,
    ProofObligation,
    combine_linearly,
    compute_lie_derivative,
    generate_obligations,
)
from .frame import CoordinateFrame, compute_whitening, sample_level_set
from .lifting import MAX_DEGREE, PRODUCTS_PER_BOX, LiftedExpression, PolynomialLifter
from .polynomials import (
    compose_polynomial,
    get_degree,
    get_quadratic_part,
    to_expression,
    to_float_polynomial,
    to_linear_forms,
)
from .rounding import SosDecomposition, find_decomposition

MAX_SOS_STATES = 40
SMALL_BASIS_SIZE = 60  # Up to this many monomials, a failed proof is retried at a higher degree.
# The bounding ball's radius relative to the farthest sampled boundary point, in the order of trial.
RADIUS_FACTORS = (1.001, 1.2, 3.0, 30.0)
LIFTING_WORK = 100  # in boxes, for each state


class SosInfeasibleError(UnsupportedError):
    """No SOS decomposition was found for ``obligation``."""

    def __init__(self, obligation: ProofObligation) -> None:
        super().__init__(f"no sum of squares shows that {obligation.name}")
        self.obligation = obligation


@dataclass(frozen=True, eq=False)
class SosProof:
    """A system in the checker's format, its coordinates, and each obligation's decomposition."""

    frame: CoordinateFrame
    system: dict[str, Any]
    decompositions: list[SosDecomposition]

    def get_lyapunov_expression(self, loop: ExactLoop) -> sympy.Expr:
        """Return V as an expression in the states of ``loop``."""
        lyapunov = compose_polynomial(self.system["lyapunov"], to_linear_forms(self.frame.inverse))
        offsets = [x - x_eq for x, x_eq in zip(loop.states, loop.equilibrium, strict=True)]
        return to_expression(lyapunov, offsets)

    def compute_bounding_box(self, loop: ExactLoop) -> tuple[Floats, Floats]:
        """Return lower and upper bounds on each state in the region; ±inf where unbounded."""
        matrix, size, radius = (
            self.frame.matrix.astype(float),
            self.frame.size,
            self.system["radius"],
        )
        half_widths = np.linalg.norm(matrix[:, :size], axis=1) * float(radius or 1)
        is_unbounded = matrix[:, size:].any(axis=1) | (radius is None)
        center = np.array(loop.equilibrium, float)
        half_widths = half_widths * (1 + 1e-9) + 1e-15 * np.abs(center)  # covers the rounding
        half_widths = np.where(is_unbounded, np.inf, half_widths)
        return center - half_widths, center + half_widths


def require_sos_support(loop: ExactLoop) -> None:
    """Raise `UnsupportedError` if the SOS method does not apply to ``loop`` for any V."""
    if loop.is_time_varying:
        raise UnsupportedError(TIME_VARYING_REASON)
    if (state_count := len(loop.states)) > MAX_SOS_STATES:
        raise UnsupportedError(f"the plant has {state_count} states, more than {MAX_SOS_STATES}")
    if any(exponent != 1 for _, exponent in loop.condition.terms):
        raise UnsupportedError("sums of squares cover asymptotic and exponential decay only")


def _is_zero(value: sympy.Expr) -> bool:
    return value == 0 or (not value.is_Rational and sympy.expand(value) == 0)


def expand_lyapunov(loop: ExactLoop, budget: ProofBudget) -> Polynomial:
    """Return V as a polynomial in state − equilibrium, or raise `UnsupportedError`."""
    state_count = len(loop.states)
    if (degree := compute_degree_bound([loop.lyapunov], loop.states)) <= MAX_DEGREE:
        # Fail before the expansion of a V that is too large consumes the entire budget.
        monomial_count = math.comb(state_count + int(degree), state_count)
        if monomial_count**2 // PRODUCTS_PER_BOX > budget.limit:
            raise budget.create_error()
        offsets: list[Polynomial] = [{(i,): 1} for i in range(state_count)]
        lifted = PolynomialLifter(loop, offsets, state_count, 1.0, budget)(loop.lyapunov)
        if not _is_zero(lifted.equilibrium_value):
            raise UnsupportedError("V is not exactly zero at the equilibrium")
        if all(variable < state_count for monomial in lifted.deviation for variable in monomial):
            return lifted.deviation
    raise UnsupportedError(
        f"V is not a polynomial with rational coefficients, up to degree {MAX_DEGREE}"
    )


def lift_dynamics(
    loop: ExactLoop, frame: CoordinateFrame, radius: Fraction | None, budget: ProofBudget
) -> tuple[dict[str, Any], list[Floats]]:
    """Lift the dynamics and the constraints of ``loop`` on the ball |y| ≤ ``radius``.

    Returns one case in the checker's format, and the directions in y along which its bounds
    depend on the radius.
    """
    budget.spend_boxes(LIFTING_WORK * len(loop.states))
    float_radius = math.inf if radius is None else float(radius)
    lifter = PolynomialLifter(loop, to_linear_forms(frame.matrix), frame.size, float_radius, budget)
    state_rates, rates = [lifter(rate) for rate in loop.dynamics], []
    for index, row in enumerate(frame.inverse):
        terms = list(zip(row, state_rates, strict=True))
        equilibrium_rate = sympy.Add(
            *(sympy.Rational(weight) * rate.equilibrium_value for weight, rate in terms)
        )
        deviation = combine_linearly((weight, rate.deviation) for weight, rate in terms)
        if index >= frame.size:  # A free coordinate may drift.
            rates.append(lifter.to_polynomial(LiftedExpression(equilibrium_rate, deviation)))
        elif _is_zero(equilibrium_rate):
            rates.append(deviation)
        else:
            raise UnsupportedError("the equilibrium is not an exact steady state")
    constraints = [lifter.to_polynomial(lifter(constraint)) for constraint in loop.constraints]
    for constraint in loop.constraints:
        lifter.enclose_range(constraint)  # Records the constraint's direction among the probes.
    facts = lifter.collect_facts([*rates, *constraints])
    return {"rates": rates, "facts": facts, "constraints": constraints}, lifter.probes


def require_zero_error_on_kernel(
    loop: ExactLoop, frame: CoordinateFrame, budget: ProofBudget
) -> None:
    """Raise `UnsupportedError` unless the error is zero on the subspace y = 0, where V is.

    ``loop`` must have its full parameter ranges: its corners represent the dynamics, but not the
    error.
    """
    if frame.size == len(loop.states):
        return
    is_free = np.arange(len(loop.states)) >= frame.size
    kernel_offsets = to_linear_forms(frame.matrix * is_free)
    lifter = PolynomialLifter(loop, kernel_offsets, 0, math.inf, budget)
    restrict_to_kernel = ExactSubstitution(
        {
            x: x_eq + to_expression(offset, loop.states)
            for x, x_eq, offset in zip(loop.states, loop.equilibrium, kernel_offsets, strict=True)
        }
    )
    for error in loop.error:
        lifted = lifter(error)
        may_be_nonzero = lifted.deviation or not _is_zero(lifted.equilibrium_value)
        # Bounds on an uncertain coefficient do not cancel, whereas its symbol does in g·x − g·y.
        if may_be_nonzero and not _is_zero(restrict_to_kernel(error)):
            raise UnsupportedError("V vanishes on a set on which the error may not")


def build_base_system(
    loop: ExactLoop, frame: CoordinateFrame, lyapunov: Polynomial, level: float
) -> dict[str, Any]:
    """Return the claim in the checker's format, without a radius or any case."""
    return {
        "size": frame.size,
        "free": len(loop.states) - frame.size,
        "lyapunov": lyapunov,
        "rate": sum(Fraction(coefficient) for coefficient, _ in loop.condition.terms),
        "level": None if level == math.inf else Fraction(level),
        "radius": None,
        "escape": [0, 0],
        "cases": [],
    }


def _prove_obligation(
    obligation: ProofObligation,
    system: dict[str, Any],
    budget: ProofBudget,
    use_high_degree_multiplier: bool = False,
) -> SosDecomposition:
    """Return a decomposition of the lowest degree that works, or raise `SosInfeasibleError`."""
    state_count = system["size"] + system["free"]
    lyapunov_degree = get_degree(system["lyapunov"])
    min_half_degree = (get_degree(obligation.target) + 1) // 2
    half_degrees = [min_half_degree]
    if obligation.strict_variable_count and obligation.facts and system["level"] is not None:
        # At the lowest degree the region's multiplier may be a constant, which must be 0 because
        # the target vanishes at the equilibrium.
        is_multiplier_constant = 2 * min_half_degree <= lyapunov_degree
        is_small = math.comb(state_count + min_half_degree + 1, state_count) <= SMALL_BASIS_SIZE
        if use_high_degree_multiplier:
            half_degrees = [min_half_degree + 1]
        elif lyapunov_degree > 2 and (is_multiplier_constant or is_small):
            half_degrees.append(min_half_degree + 1)
    for half_degree in half_degrees:
        if decomposition := find_decomposition(obligation, state_count, half_degree, budget):
            return decomposition
    raise SosInfeasibleError(obligation)


def _prove_positive_and_bounded(
    system: dict[str, Any], budget: ProofBudget
) -> list[SosDecomposition]:
    """Prove that V is positive definite and, for a finite level, that a ball contains the region.

    Sets ``system["radius"]`` to that ball's radius.
    """
    trial: dict[str, Any] = system | {"cases": [{}]}
    positivity = _prove_obligation(next(generate_obligations(trial)), system, budget)
    if system["level"] is None:
        return [positivity]
    points = sample_level_set(system["lyapunov"], system["size"], float(system["level"]))
    max_distance = np.linalg.norm(points, axis=1).max()
    for factor in RADIUS_FACTORS:
        radius = Fraction(float(np.float32(factor * max_distance)))
        if not radius:
            raise UnsupportedError("the region is too small for floating point")
        obligations = generate_obligations(trial | {"radius": radius})
        next(obligations)  # positivity
        obligation = next(obligations)
        if boundedness := find_decomposition(obligation, system["size"], 0, budget):
            system["radius"] = radius
            return [positivity, boundedness]
    raise SosInfeasibleError(obligation)


def _choose_escape_factor(system: dict[str, Any]) -> Fraction:
    """Return c for the growth bound on the free coordinates, from their rates' coefficients."""
    free_rates = [rate for case in system["cases"] for rate in case["rates"][system["size"] :]]
    max_rate_norm = max((sum(map(abs, rate.values())) for rate in free_rates), default=0)
    max_coefficient = max(map(abs, system["lyapunov"].values()))
    return Fraction(float(4 * (max_rate_norm or 1) * max(1, 1 / max_coefficient)))


def prove_in_frame(
    loop: ExactLoop,
    frame: CoordinateFrame,
    lyapunov: Polynomial,
    level: float,
    budget: ProofBudget,
    use_high_degree_multiplier: bool = False,
) -> SosProof:
    """Prove the claim for ``lyapunov``, a polynomial in y, at every corner of the loop's ranges.

    Raises:
        UnsupportedError: No proof was found.
    """
    system, corners = build_base_system(loop, frame, lyapunov, level), loop.corners
    static_decompositions = _prove_positive_and_bounded(system, budget)
    require_zero_error_on_kernel(loop, frame, budget)
    system["cases"] = [
        lift_dynamics(corner, frame, system["radius"], budget)[0] for corner in corners
    ]
    escape_factor = _choose_escape_factor(system)
    decompositions: dict[int, SosDecomposition] = {}
    # If the growth bound fails with the exponent 0, only its own obligations are proved again.
    for escape_exponent in (0, 1):
        system["escape"] = [escape_factor, escape_exponent]
        obligations = list(generate_obligations(system))[len(static_decompositions) :]
        try:
            for index, obligation in enumerate(obligations):
                if index not in decompositions or obligation.name == NO_FINITE_ESCAPE:
                    decompositions[index] = _prove_obligation(
                        obligation, system, budget, use_high_degree_multiplier
                    )
        except SosInfeasibleError as error:
            if escape_exponent or error.obligation.name != NO_FINITE_ESCAPE:
                raise
        else:
            break
    return SosProof(frame, system, [*static_decompositions, *decompositions.values()])


def _generate_frames(
    lyapunov: Polynomial, state_count: int, level: float, budget: ProofBudget
) -> Iterator[CoordinateFrame]:
    """Yield frames that normalize V: one that whitens its quadratic part, then a diagonal one.

    The diagonal frame preserves the axes, along some of which high powers may be absent.
    """
    monomial_count = math.comb(state_count + get_degree(lyapunov), state_count)
    budget.spend_boxes(len(lyapunov) * monomial_count // PRODUCTS_PER_BOX)
    # The coefficients of the gradient span the directions in which V varies.
    gradient = [
        compute_lie_derivative(lyapunov, [{(): 1} if i == j else {} for j in range(state_count)])
        for i in range(state_count)
    ]
    forms = {
        tuple(partial.get(monomial, 0) for partial in gradient)
        for monomial in set().union(*gradient)
    }
    frame = CoordinateFrame.from_linear_forms(sorted(forms), state_count)
    offsets = to_linear_forms(frame.matrix[:, : frame.size].astype(float))
    reduced = compose_polynomial(to_float_polynomial(lyapunov), offsets)

    quadratic = get_quadratic_part(reduced, frame.size)
    diagonal = np.diag(np.where(quadratic.diagonal() > 0, quadratic.diagonal(), 1.0) ** -0.5)
    whitening = compute_whitening(quadratic)
    if whitening is None:
        scalings = [diagonal]
    elif (level == math.inf or get_degree(reduced) > 2) and not np.allclose(
        whitening, diagonal, atol=0
    ):
        scalings = [whitening, diagonal]
    else:
        scalings = [whitening]
    for scaling in scalings:
        scaled = compose_polynomial(reduced, to_linear_forms(scaling))
        points = sample_level_set(scaled, frame.size, min(level, 1e300))
        median_radius = np.median(np.linalg.norm(points, axis=1)) if level < math.inf else 1.0
        yield frame.apply_scaling(scaling * median_radius)


def prove_by_sos(loop: ExactLoop, level: float, budget: ProofBudget) -> SosProof:
    """Prove the claim for the loop's own V on V ≤ ``level``.

    Raises:
        UnsupportedError: No proof was found; the message gives the reason.
    """
    require_sos_support(loop)
    loop.require_fixed_lyapunov()
    lyapunov = expand_lyapunov(loop, budget)
    try:
        for frame in _generate_frames(lyapunov, len(loop.states), level, budget):
            scaled = compose_polynomial(lyapunov, to_linear_forms(frame.matrix))
            try:
                return prove_in_frame(loop, frame, scaled, level, budget)
            except SosInfeasibleError as error:
                last_error = error
    except OverflowError:
        raise UnsupportedError("the numbers are too large for floating point") from None
    raise last_error
