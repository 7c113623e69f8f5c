"""Turn proofs for a sampled loop into a `Certificate` or a `SafeSet`, with its stored record."""

import functools
import math
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from ....envs import SafeSet
from ....envs.analysis.proof_coverage import format_error_bounds
from ....envs.model.symbolic.delays import previous
from ..certificate import SLOPE_METHOD, Certificate
from ..problem import describe_region
from .enclosure.inclusion import compute_ellipsoid_axes
from .enclosure.midpoint_radius import IntervalArray
from .family import ProofFamily
from .problem import SampledProblem
from .proof import MIN_ELLIPSOID_LEVEL, SampledProof


def _bound_inner_radius(problem: SampledProblem, proof: SampledProof) -> float:
    """Bound the ultimate distance of the plant's states from its equilibrium, at the samples."""
    if proof.center.is_exact and not proof.ultimate_level:
        return 0.0
    state_count = len(problem.plant.states)
    axes = compute_ellipsoid_axes(proof.matrix, max(proof.ultimate_level, MIN_ELLIPSOID_LEVEL))
    ellipsoid_radius = np.linalg.norm(axes[:state_count], 2)
    offset = problem.model.enclose_equilibrium_offset(proof.center)
    return float(ellipsoid_radius + np.linalg.norm(offset.magnitude[:state_count])) * (1 + 1e-9)


def _build_lyapunov_expression(problem: SampledProblem, proof: SampledProof) -> Expr:
    """Return V as an expression of the states, the pending commands and the ramps."""
    model, equations = problem.model, problem.model.equations
    commands = [
        functools.reduce(lambda u, _: previous(u), range(age), equations.applied_inputs[index])
        for index, age in model.pending_commands
    ]
    ramps = [equations.signals[index] - model.signals.mid[index] for index in model.ramp_indices]
    displacement = proof.center.ramp_sensitivity @ np.array(ramps, object)
    center = (IntervalArray.from_value(proof.center.point).mid + displacement)[model.state_indices]
    offset = [
        variable - value if value != 0 else variable
        for variable, value in zip(equations.states + commands, center, strict=True)
    ]
    pairs = zip(*np.triu_indices(len(offset)), strict=True)
    terms = ((1 + (i != j)) * proof.matrix[i, j] * offset[i] * offset[j] for i, j in pairs)
    return sympy.Add(*terms)


def _describe_coverage(problem: SampledProblem) -> str:
    """Describe the parameters, noise and times that a proof covers, as the end of a sentence."""
    plant, hold_time = problem.plant, problem.specification.hold_time
    text = problem.specification.describe_scope() + problem.allowance.format_clause(plant)
    if hold_time is not None:
        text += f", with references and loads held as at {plant.display.moment(hold_time)}"
        if not problem.model.is_disturbed:
            text += " (nominal stability)"
    elif plant.closed_loop.time in problem.model.equations.used_nodes:
        text += f", up to the time {plant.display.moment(plant.duration)}"
    return text


def build_sampled_certificate(
    problem: SampledProblem, proof: SampledProof, spent_boxes: int
) -> Certificate:
    """Return the certificate that ``proof`` gives for ``problem``."""
    state_count = len(problem.plant.states)
    inner_radius = _bound_inner_radius(problem, proof)
    limit = "down to the equilibrium"
    if inner_radius:
        errors = format_error_bounds(problem.plant, proof.error_bound)
        limit = f"until it is at most {proof.ultimate_level:.3g}; {errors}"
    reason = (
        f"V of {', '.join(problem.model.state_names)} decreases from each sample to the next "
        f"{describe_region(proof.level)}, {limit}{_describe_coverage(problem)}"
    )
    extent = None
    if not proof.is_global:
        states, _ = proof.enclose_trajectories(proof.level)
        extent = states.low[:state_count], states.high[:state_count]
    family = ProofFamily([1] * len(proof.cell_counts), [proof])
    return problem.specification.build_certificate(
        "proved",
        reason,
        proof.level,
        inner_radius=inner_radius,
        extent=extent,
        boxes=spent_boxes,
        method=SLOPE_METHOD,
        lyapunov=_build_lyapunov_expression(problem, proof),
        record=_build_record(problem, family, proof.level, is_safe_set=False),
        error_bound=proof.error_bound if inner_radius else None,
        allowance=problem.allowance,
        sampled=proof,
    )


def build_sampled_safe_set(problem: SampledProblem, family: ProofFamily) -> SafeSet:
    """Return a safe set whose ellipsoid contains each region's projection on the plant's states."""
    model, state_count = problem.model, len(problem.plant.states)
    center = family.proofs[0].center
    level = max(proof.level for proof in family.proofs)
    shapes = [np.linalg.inv(proof.matrix)[:state_count, :state_count] for proof in family.proofs]
    shape = np.mean(shapes, axis=0)
    shape *= max(np.linalg.eigvals(np.linalg.solve(shape, item)).real.max() for item in shapes)
    if model.ramp_indices and level < math.inf:
        shifts = center.ramp_sensitivity[:state_count] * model.signals.rad[model.ramp_indices]
        shape = 2 * (shape + len(model.ramp_indices) * shifts @ shifts.T / level)
    return problem.specification.build_safe_set(
        IntervalArray.from_value(center.point).mid[:state_count],
        np.linalg.inv(shape),
        level,
        record=_build_record(problem, family, level, is_safe_set=True),
        allowance=problem.allowance,
        error_bound=family.error_bound,
        dwell_time=family.dwell_samples * model.sample_time,
    )


def _build_record(
    problem: SampledProblem, family: ProofFamily, level: float, is_safe_set: bool
) -> dict[str, Any]:
    """Return the stored form. An exact center is the plant's equilibrium, so it is left out."""
    center = family.proofs[0].center
    cells = [
        {
            "matrix": proof.matrix.tolist(),
            "parts": list(proof.cell_counts),
            "multipliers": [multipliers.tolist() for multipliers in proof.multipliers],
            "factor": proof.contraction,
            "push": proof.iss_offset,
        }
        for proof in family.proofs
    ]
    sampled = {
        "is_box": is_safe_set,
        "at": problem.specification.hold_time,
        "sample_time": problem.model.sample_time,
        "states": problem.model.state_names,
        "allowance": {key: bound.tolist() for key, bound in problem.allowance._asdict().items()},
        "centre": None if center.is_exact else center.point.low.tolist(),
        "follows": center.ramp_sensitivity.ravel().tolist(),
        "cuts": list(family.cell_counts),
        "cells": cells,
    }
    return problem.specification.build_record(level, SLOPE_METHOD) | {"sampled": sampled}
