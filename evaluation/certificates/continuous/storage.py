"""Verify the stored proof of a continuous loop."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....common.validation import validate_finite_array, validate_integer
from ....envs import SafeSet
from ..certificate import Certificate
from ..exact.loop import ProofBudget, UnsupportedError
from ..problem import CertificationProblem
from ..sos.checker import check_proof, decode_exact
from ..sos.frame import CoordinateFrame
from ..sos.polynomials import compose_polynomial, get_degree, to_linear_forms
from ..sos.prover import (
    SosProof,
    build_base_system,
    expand_lyapunov,
    lift_dynamics,
    require_sos_support,
    require_zero_error_on_kernel,
)
from ..sos.rounding import SosDecomposition
from .results import build_sos_certificate, build_sos_safe_set
from .verification import ContinuousVerifier

MAX_CHECK_BUDGET = 100_000_000


def _verify_sos_proof(
    problem: CertificationProblem, level: float, record: dict[str, Any]
) -> SosProof:
    """Return the stored proof, if the checker accepts it and the plant gives the same system."""
    system, squares = decode_exact(record["system"]), decode_exact(record["squares"])
    check_proof(system, squares)
    loop, budget = problem.build_loop(), ProofBudget(MAX_CHECK_BUDGET)
    require_sos_support(loop)
    state_count, size = len(loop.states), system["size"]
    base = np.array(decode_exact(record["base"]), object)
    if base.shape != (state_count, state_count):
        raise UnsupportedError(f"it is for {len(base)} states, and the plant has {state_count}")
    scaling = validate_finite_array("its 'stretch'", record["stretch"], (size, size))
    frame = CoordinateFrame(base, scaling)
    lyapunov = system["lyapunov"]
    if problem.uses_plant_lyapunov:
        lyapunov = compose_polynomial(expand_lyapunov(loop, budget), to_linear_forms(frame.matrix))
    corners = loop.corners
    require_zero_error_on_kernel(loop, frame, budget)
    expected = build_base_system(loop, frame, lyapunov, level)
    expected |= {key: system[key] for key in ("radius", "escape")}
    expected["cases"] = [
        lift_dynamics(corner, frame, system["radius"], budget)[0] for corner in corners
    ]
    for key, value in expected.items():
        if value != system[key]:
            name = "equations" if key == "cases" else key
            raise UnsupportedError(f"the proved system differs from the claimed one in its {name}")
    return SosProof(frame, system, [SosDecomposition(terms, 0.0) for terms in squares])


def _repeat_interval_proof(problem: CertificationProblem, level: float, budget: Any) -> Certificate:
    if not (problem.uses_plant_lyapunov and problem.is_single_design):
        raise UnsupportedError("its sums of squares are missing")
    budget = min(validate_integer("its budget", budget), MAX_CHECK_BUDGET)
    verifier = ContinuousVerifier(problem, budget, np.random.default_rng(0))
    certificate = verifier.certify_by_intervals(level)
    if certificate.status != "proved":
        raise UnsupportedError(str(certificate))
    return certificate


def verify_continuous_record(
    problem: CertificationProblem, level: float, record: dict[str, Any], prefers_safe_set: bool
) -> Certificate | SafeSet:
    """Verify ``record`` for the plant of ``problem``, and return the result.

    A proof with a synthesized quadratic V is a safe set if it is about a box of designs, or if
    ``prefers_safe_set``.
    """
    if record["proof"] is None:
        return _repeat_interval_proof(problem, level, record["budget"])
    try:
        proof = _verify_sos_proof(problem, level, record["proof"])
    except UnsupportedError:
        # A file may be about the rounded equations even where exact ones are the default.
        problem = replace(problem, is_rounded=True)
        proof = _verify_sos_proof(problem, level, record["proof"])
    can_be_safe_set = not problem.uses_plant_lyapunov and get_degree(proof.system["lyapunov"]) == 2
    if problem.is_single_design and not (can_be_safe_set and prefers_safe_set):
        return build_sos_certificate(problem, problem.build_loop(), level, proof, spent_boxes=0)
    if not can_be_safe_set:
        raise UnsupportedError("it claims a box of designs, but has no synthesized quadratic V")
    return build_sos_safe_set(problem, level, proof)
