"""Read and verify the ``sampled`` part of a stored proof."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ....common.validation import validate_finite_array, validate_integer, validate_number
from ....envs import Plant, SafeSet
from ....envs.analysis.proof_coverage import Allowance
from ..certificate import Certificate
from ..exact.loop import UnsupportedError
from ..interval.intervals import Interval
from ..problem import CertificationProblem
from .enclosure.model import OperatingPoint, SampledModel
from .family import ProofFamily
from .problem import SampledProblem
from .proof import MAX_CELLS, SampledProof
from .results import build_sampled_certificate, build_sampled_safe_set


def _read_allowance(plant: Plant, record: dict[str, Any]) -> Allowance:
    template = Allowance.from_scenario(plant, None)._asdict()
    bounds = {
        key: validate_finite_array(key, record[key], item.shape) for key, item in template.items()
    }
    allowance = Allowance(**bounds)
    is_negative = min(bound.min(initial=0) for bound in allowance) < 0
    if is_negative or (np.diff(allowance.hidden, axis=0) < 0).any():
        raise ValueError("its allowance has a negative bound, or a minimum above its maximum")
    return allowance


def _read_cell_counts(model: SampledModel, record: Any, expected_total: int) -> list[int]:
    counts = [validate_integer("each number of cells", count) for count in record]
    is_valid_total = expected_total == math.prod(counts) <= MAX_CELLS
    if len(counts) != len(model.equations.parameters) or not is_valid_total:
        raise UnsupportedError(
            f"its cell counts {counts} do not match the plant's gains and parameters"
        )
    return counts


def _read_center(model: SampledModel, record: dict[str, Any]) -> OperatingPoint:
    if record["centre"] is None:
        if center := model.find_exact_operating_point():
            return center
        raise UnsupportedError("the plant's equilibrium is not an exact steady state")
    size = model.equations.operating_point_size
    point = validate_finite_array("its 'centre'", record["centre"], (size,))
    sensitivity_count = size * len(model.ramp_indices)
    sensitivity = validate_finite_array("its 'follows'", record["follows"], (sensitivity_count,))
    return OperatingPoint(Interval(point, point), sensitivity.reshape(size, -1))


def read_sampled_record(
    specification: CertificationProblem, level: float, record: dict[str, Any]
) -> tuple[SampledProblem, ProofFamily]:
    """Return the problem and the proofs in ``record``. The proofs are not verified yet."""
    plant = specification.plant
    if record["sample_time"] != plant.sample_time:
        raise UnsupportedError(
            f"it is for a sample time of {record['sample_time']}, not {plant.sample_time}"
        )
    allowance = _read_allowance(plant, record["allowance"])
    hold_time = (
        None if record["at"] is None else validate_number("its 'at'", record["at"], minimum=0)
    )
    if hold_time is not None and record["is_box"]:
        raise UnsupportedError("a safe set must cover all values of the references and loads")
    problem = SampledProblem(replace(specification, allowance=allowance, hold_time=hold_time))
    model = problem.model
    if record["states"] != model.state_names:
        raise UnsupportedError(f"it is for the states {record['states']}, not {model.state_names}")
    center = _read_center(model, record)
    cell_counts = _read_cell_counts(model, record["cuts"], len(record["cells"]))
    proofs = [
        SampledProof(
            model=model.with_bounds(parameters=parameters),
            center=center,
            matrix=validate_finite_array("its V", cell["matrix"], (len(model.state_indices),) * 2),
            level=level,
            cell_counts=_read_cell_counts(model, cell["parts"], len(cell["multipliers"])),
            multipliers=[
                validate_finite_array("its multipliers", values, (None,))
                for values in cell["multipliers"]
            ],
            contraction=validate_number("its 'factor'", cell["factor"]),
            iss_offset=validate_number("its 'push'", cell["push"]),
            constraints=specification.constraints,
        )
        for parameters, cell in zip(
            model.split_parameters(cell_counts), record["cells"], strict=True
        )
    ]
    return problem, ProofFamily(cell_counts, proofs)


def verify_sampled_record(
    specification: CertificationProblem, level: float, record: dict[str, Any]
) -> Certificate | SafeSet:
    """Verify each proof in ``record`` for the plant of ``specification``, and return the result."""
    problem, family = read_sampled_record(specification, level, record)
    for proof in family.proofs:
        proof.verify_claim()
        proof.require_decay_rate(problem.min_rate)
    family.require_dwell_time()
    if record["is_box"]:
        return build_sampled_safe_set(problem, family)
    if len(family.proofs) > 1 or not specification.is_single_design:
        raise UnsupportedError("it claims one design and one V, but holds several")
    return build_sampled_certificate(problem, family.proofs[0], spent_boxes=0)
