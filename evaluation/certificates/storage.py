"""Load a stored proof, and verify that it is valid for a given plant."""

import math
from pathlib import Path

import numpy as np

from ...envs import Plant, SafeSet, Scenario
from ...envs.analysis.proof_coverage import explain_nonconvex_designs
from ...envs.wrappers.safe_set import FORMAT
from .certificate import Certificate
from .continuous.storage import verify_continuous_record
from .exact.loop import UnsupportedError
from .problem import CertificationProblem, require_plant, validate_level
from .sampled.storage import verify_sampled_record
from .synthesis.safe_set import safe_set

SYNTHESIZED_SHIELDS = ("nominal", "robust")


@np.errstate(all="ignore")
def _verify_file(path: str | Path, plant: Plant, prefers_safe_set: bool) -> Certificate | SafeSet:
    """Verify the proof at ``path``.

    Args:
        prefers_safe_set: The safe set of a continuous loop may consist of one design. Return such a
            proof as a `SafeSet`, instead of as that design's `Certificate`.
    """
    require_plant(plant)
    record = FORMAT.read(path)
    try:
        problem = CertificationProblem.from_record(plant, record)
        level = validate_level(math.inf if record["level"] is None else record["level"])
        if "sampled" in record:
            result = verify_sampled_record(problem, level, record["sampled"])
        else:
            result = verify_continuous_record(problem, level, record, prefers_safe_set)
    except (UnsupportedError, ValueError, TypeError, LookupError, ArithmeticError) as error:
        cause = f"it lacks the key {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is no valid certificate for {plant.name}: {cause}") from error
    if isinstance(result, SafeSet) and (reason := explain_nonconvex_designs(plant)):
        raise ValueError(f"{path} is no safe set for {plant.name}: {reason}")
    return result


def load_checked_proof(path: str | Path, plant: Plant) -> Certificate | SafeSet:
    """Return the certificate or the safe set stored at ``path``, after verifying it."""
    return _verify_file(path, plant, prefers_safe_set=False)


def check_certificate(path: str | Path, plant: Plant) -> Certificate:
    """Return the certificate stored at ``path``, verified against ``plant`` without a solver.

    For sums of squares it checks the squares in exact rationals, derives the polynomial system from
    the plant again, and requires that it equals the stored one. A proof by intervals is repeated in
    full. For a sampled loop, one sample period is enclosed again with the stored V and multipliers.

    Raises:
        ValueError: The file is corrupt, its proof is invalid, or it is about another plant.
    """
    result = load_checked_proof(path, plant)
    if isinstance(result, SafeSet):
        raise ValueError(f"{path} holds a safe set; read it with load_safe_set")
    return result


def load_safe_set(path: str | Path, plant: Plant) -> SafeSet:
    """Return the safe set stored at ``path``, after verifying it as `check_certificate` does."""
    result = _verify_file(path, plant, prefers_safe_set=True)
    if isinstance(result, Certificate):
        raise ValueError(f"{path} is the certificate of one design, not a safe set")
    return result


def resolve_safe_set(name: str, plant: Plant, scenario: Scenario | None = None) -> SafeSet:
    """Return the set for a ``shield`` setting: a path, or one of `SYNTHESIZED_SHIELDS`."""
    if name.casefold() in SYNTHESIZED_SHIELDS:
        covered_scenario = scenario if plant.sample_time else None
        return safe_set(plant, robust=name.casefold() == "robust", scenario=covered_scenario)
    if not Path(name).is_file():
        raise FileNotFoundError(
            f"shield must be {' or '.join(SYNTHESIZED_SHIELDS)} or the path of a saved safe set, "
            f"not {name!r}"
        )
    return load_safe_set(name, plant)
