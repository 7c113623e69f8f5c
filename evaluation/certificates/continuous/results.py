"""Turn a sum-of-squares proof into a `Certificate` or a `SafeSet`, with its stored record."""

from fractions import Fraction
from typing import Any

import numpy as np

from ....envs import SafeSet
from ..certificate import SOS_METHOD, Certificate
from ..exact.loop import ExactLoop
from ..problem import CertificationProblem, describe_region
from ..sos.polynomials import get_quadratic_part
from ..sos.prover import SosProof


def encode_exact(item: Any) -> Any:
    """Convert polynomials and rationals to the JSON types that the checker decodes."""
    if isinstance(item, dict) and all(isinstance(key, tuple) for key in item):
        return {"terms": [[list(monomial), str(value)] for monomial, value in sorted(item.items())]}
    if isinstance(item, dict):
        return {key: encode_exact(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [encode_exact(entry) for entry in item]
    return str(item) if isinstance(item, Fraction) else item


def _build_record(problem: CertificationProblem, level: float, proof: SosProof) -> dict[str, Any]:
    encoded = {
        "base": encode_exact(proof.frame.base.tolist()),
        "stretch": proof.frame.scaling.tolist(),
        "system": encode_exact(proof.system),
        "squares": encode_exact([decomposition.terms for decomposition in proof.decompositions]),
    }
    return problem.build_record(level, SOS_METHOD) | {"proof": encoded}


def build_sos_certificate(
    problem: CertificationProblem, loop: ExactLoop, level: float, proof: SosProof, spent_boxes: int
) -> Certificate:
    """Return the certificate that ``proof`` gives for ``problem``, whose equations are ``loop``."""
    attractor = (
        "the set where V and the error vanish" if proof.system["free"] else "the equilibrium"
    )
    reason = (
        f"by {SOS_METHOD}, V > 0 and Ψ < 0 hold {describe_region(level)}, down to "
        f"{attractor}{problem.describe_scope()}"
    )
    return problem.build_certificate(
        "proved",
        reason,
        level,
        extent=proof.compute_bounding_box(loop),
        boxes=spent_boxes,
        method=SOS_METHOD,
        lyapunov=None if problem.uses_plant_lyapunov else proof.get_lyapunov_expression(loop),
        record=_build_record(problem, level, proof),
    )


def build_sos_safe_set(problem: CertificationProblem, level: float, proof: SosProof) -> SafeSet:
    """Return the safe set that a ``proof`` with a quadratic V gives for ``problem``."""
    projection = proof.frame.inverse[: proof.frame.size].astype(float)
    quadratic = get_quadratic_part(proof.system["lyapunov"], len(projection))
    return problem.build_safe_set(
        np.array(problem.build_loop().equilibrium, float),
        projection.T @ quadratic @ projection,
        level,
        record=_build_record(problem, level, proof),
    )
