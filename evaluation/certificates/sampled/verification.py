"""Certify a sampled loop at a given level, find its Lyapunov function, and compute dwell times."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ....common.validation import Floats
from ....envs.analysis.decay import compute_q_diagonal
from ..certificate import Certificate
from ..exact.loop import BudgetExhaustedError, ProofBudget, UnsupportedError
from ..exact.numbers import ExactSubstitution
from ..problem import CertificationProblem
from .enclosure.midpoint_radius import IntervalArray, is_positive_definite
from .family import compute_dwell_samples
from .problem import SampledProblem
from .proof import SampledProof
from .results import build_sampled_certificate

INITIAL_LEVELS = (1.0, 1e-2, 1e2, 1e-4, 1e4, 1e-8)


class SampledVerifier:
    """Certifies one problem about a sampled loop at any level, with ``budget`` boxes for each.

    If the plant's V is a quadratic in the whole augmented state, that V is verified. Otherwise a V
    is searched for whose region contains the *initial set*: the plant states whose quadratic (the
    plant's V, or else the squared norm) is at most the level, with pending commands at rest.
    """

    def __init__(self, specification: CertificationProblem, budget: int) -> None:
        self._problem, self._budget = SampledProblem(specification), budget
        self._search = self._problem.create_search(ProofBudget(budget))
        self._plant_matrix = matrix = self._get_plant_matrix()
        state_count, size = len(specification.plant.states), len(self._search.state_matrix)
        self._verifies_plant_lyapunov = matrix is not None and len(matrix) == size
        self._initial_set_matrix = (
            np.eye(state_count) if matrix is None else matrix[:state_count, :state_count]
        )
        axes = np.linalg.inv(np.linalg.cholesky(self._initial_set_matrix)).T
        self._initial_set_axes = np.eye(size, state_count) @ axes
        self._has_fitted_cells = False

    def _get_plant_matrix(self) -> Floats | None:
        """Return the matrix of the plant's V, or None if it has no usable V."""
        plant, model = self._problem.plant, self._problem.model
        if plant.lyapunov is None:
            return None
        if plant.closed_loop.lyapunov_diagonal:
            weights = compute_q_diagonal(plant, self._problem.specification.low)
            return self._search.solve_weighted_matrix(weights)
        states = plant.closed_loop.states
        value = ExactSubstitution(model.get_nominal_values())(model.plant.closed_loop.lyapunov)
        is_polynomial = value.free_symbols <= set(states) and value.is_polynomial(*states)
        if is_polynomial and sympy.Poly(value, *states).total_degree() == 2:
            matrix = np.array(sympy.hessian(value, states), float) / 2
            origin = dict.fromkeys(states, 0)
            linear = np.array([value.diff(state).subs(origin) for state in states], float)
            center = IntervalArray.from_value(self._search.center.point).mid[: len(states)]
            gradient = np.abs(2 * matrix @ center + linear)
            tolerance = 1e-9 * (np.abs(matrix) @ np.abs(center)) + 1e-14
            if np.linalg.eigvalsh(matrix)[0] > 0 and (gradient <= tolerance).all():
                return matrix
        if len(model.state_indices) > len(states):  # No V of the states alone fits this loop.
            return None
        raise UnsupportedError(
            "on a sampled loop the plant's V must be a positive definite quadratic about the "
            "equilibrium; leave lyapunov out, or call find_lyapunov"
        )

    def iterate_initial_levels(self, max_level: float) -> Iterator[float]:
        """Yield the levels, up to ``max_level``, from which a bisection may start."""
        return (min(level, max_level) for level in INITIAL_LEVELS)

    def _prove_level(self, level: float) -> SampledProof | None:
        search = self._search
        if self._verifies_plant_lyapunov and (matrix := self._plant_matrix) is not None:
            proofs = (search.prove_level(matrix, level) for _ in search.iterate_refinements())
            return next(filter(None, proofs), None)
        if level == math.inf:
            return search.prove_globally()
        targets = [self._initial_set_axes * level**0.5]
        estimate = search.estimate_matrix(targets)
        self._has_fitted_cells = self._has_fitted_cells or search.fit_cells(estimate)
        proof = search.prove_containing(estimate, targets) if self._has_fitted_cells else None
        if proof is None:
            return None
        proof, count = proof.rescale_to_level(level), len(self._initial_set_matrix)
        slack = IntervalArray.from_value(self._initial_set_matrix) - proof.matrix[:count, :count]
        if not is_positive_definite(slack):
            raise UnsupportedError("the region is not shown to contain the initial states")
        return proof

    @np.errstate(all="ignore")
    def certify_level(self, level: float) -> Certificate:
        """Return a "proved" or an "unknown" certificate for ``level``."""
        specification = self._problem.specification
        budget = self._search.budget = ProofBudget(self._budget)
        try:
            proof = self._prove_level(level)
            if proof is None:
                raise self._search.create_error()
            certificate = build_sampled_certificate(self._problem, proof, budget.spent)
            if certificate.inner_radius > specification.inner_radius:
                raise UnsupportedError(
                    f"the state is only shown to end within {certificate.inner_radius:.3g} of the "
                    "equilibrium; a larger inner_radius is proved"
                )
        except UnsupportedError as error:
            return specification.build_certificate("unknown", str(error), level, boxes=budget.spent)
        if self._verifies_plant_lyapunov or level == math.inf:
            return certificate
        measure = "squared distance from rest" if self._plant_matrix is None else "own V"
        coverage = f"; the region holds each start whose {measure} is at most {level:.6g}"
        return replace(certificate, reason=certificate.reason + coverage)


def find_sampled_lyapunov(
    specification: CertificationProblem, degree: int | None, budget: ProofBudget
) -> tuple[Certificate, bool]:
    """Find a V that proves the loop globally, or else on as large a region as possible.

    Returns:
        The certificate, and whether its region contains the plant's initial state.
    """
    if degree not in (None, 2):
        raise UnsupportedError(
            f"the V of a sampled loop is quadratic, so its degree is 2, not {degree}"
        )
    problem = SampledProblem(specification)
    search, targets = problem.create_search(budget), problem.build_targets()
    proof = search.prove_globally() or search.prove_regionally(targets)
    if proof is None:
        error, targets = search.create_error(), []
        if search.closest_matrix is not None:
            proof = search.prove_any_level(search.closest_matrix)
        if proof is None:
            raise error
    if not proof.is_global:
        with suppress(BudgetExhaustedError):
            for larger in search.grow_region(proof, targets):
                proof = larger
    (initial_state,) = problem.enclose_initial_states()
    certificate = build_sampled_certificate(problem, proof, budget.spent)
    return certificate, proof.contains_state(initial_state, 0.0)


@np.errstate(all="ignore")
def dwell_time(certificates: Sequence[Certificate]) -> float:
    """Return the minimum time (s) between switches that keeps switching among proved loops stable.

    In that time each V decays by more than a switch can raise it, and every state of one region
    enters all the other regions. The result is infinite if no time is shown to be sufficient.

    Args:
        certificates: Proofs for one sampled loop, with different designs or parameter ranges.
    """
    proofs: list[Any] = [getattr(certificate, "sampled", None) for certificate in certificates]
    if not proofs or not all(proofs):
        raise ValueError("a dwell time needs proved certificates of a sampled loop, at least one")
    models = [proof.model for proof in proofs]
    structures = {
        (
            tuple(model.state_names),
            model.sample_time,
            tuple(model.ramp_indices),
            tuple(model.signals.mid[model.ramp_indices]),
        )
        for model in models
    }
    if len(structures) > 1:
        raise ValueError("the certificates are of loops whose states, ramps or sample times differ")
    return float(compute_dwell_samples(proofs) * models[0].sample_time)
