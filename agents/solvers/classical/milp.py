"""The exact solution as a mixed-integer linear program (MILP), by SciPy's HiGHS."""

import time
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ....common.validation import validate_number
from ..interface import Bits, Solver, check_size_limit, validate_candidate_count
from ..problem import Ising, Qubo
from .local_search import LocalSearchSolver, search_best_first

MAX_QUBITS = 64
# HiGHS stops at an absolute gap of 1e-6, which this scale makes 1e-10 of the largest coefficient.
OBJECTIVE_SCALE = 1e4
ENERGY_TOLERANCE = 1e-10
LIMIT_REACHED_STATUS = 1  # of scipy.optimize.milp


@dataclass(frozen=True)
class MilpSolver:
    """Finds the lowest-energy bitstrings and proves it by branch and bound; up to 64 bits.

    HiGHS finds the best bitstring outside a list of ``k``. If its energy is below the list's
    maximum, it joins the list and the search is repeated; otherwise the list is optimal.

    Args:
        time_limit: The timeout (s), after which an unproved list raises ``TimeoutError``.
        warm_start: The solver for the initial list. It affects the run time, not the energies.
    """

    time_limit: float = 60.0
    warm_start: Solver = field(default_factory=LocalSearchSolver)

    def __post_init__(self) -> None:
        validate_number("time_limit", self.time_limit, greater_than=0)

    def candidates(self, ising: Ising, k: int, rng: np.random.Generator) -> Bits:
        """Return the ``k`` lowest-energy bitstrings in order; ``rng`` seeds ``warm_start``."""
        k = validate_candidate_count(ising, k, rng)
        check_size_limit(MAX_QUBITS, ising.n, "bits", "the MILP solver", "use 'local' or 'qite'")
        deadline = time.monotonic() + self.time_limit
        ising = ising.normalised()
        incumbents = search_best_first(ising, self.warm_start.candidates(ising, k, rng), k)
        while k < 1 << ising.n:
            candidate = _solve_excluding(ising.to_qubo(), incumbents, deadline - time.monotonic())
            if ising.energy(candidate) >= ising.energy(incumbents[-1]) - ENERGY_TOLERANCE:
                break
            incumbents = search_best_first(ising, np.vstack([incumbents, candidate]), k)
        return incumbents


def _solve_excluding(qubo: Qubo, excluded: Bits, timeout: float) -> Bits:
    """Return the minimiser of ``qubo``, with a no-good cut for each row of ``excluded``.

    The variables are the bits, and then one continuous variable for each product of two bits.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    product_weights = qubo.quadratic[qubo.quadratic != 0]
    cuts = np.hstack([1 - 2 * excluded, np.zeros((len(excluded), len(product_weights)))])
    product_matrix, product_bounds = _build_product_constraints(qubo)
    result = milp(
        OBJECTIVE_SCALE * np.concatenate([qubo.linear, product_weights]),
        integrality=np.arange(qubo.n + len(product_weights)) < qubo.n,
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(cuts, lb=1 - excluded.sum(axis=1)),
            LinearConstraint(product_matrix, ub=product_bounds),
        ],
        options={"mip_rel_gap": 0.0, "time_limit": max(timeout, 0.0)},
    )
    if result.status == LIMIT_REACHED_STATUS:
        raise TimeoutError(
            f"HiGHS timed out before proving the optimum of {qubo.n} bits; "
            "increase MilpSolver's time_limit, or use 'local' or 'qite'"
        )
    if not result.success:
        raise RuntimeError(f"HiGHS failed: {result.message}")
    return np.rint(result.x[: qubo.n]).astype(np.int64)


def _build_product_constraints(qubo: Qubo) -> tuple[sparse.csr_array, Bits]:
    """Return A and b of the McCormick inequalities A x ≤ b for each product y = b_i b_j.

    Only the side that can be active is kept: y ≥ b_i + b_j − 1 for a positive weight, and y ≤ b_i
    and y ≤ b_j for a negative one.
    """
    first, second = np.nonzero(qubo.quadratic)
    variables = sparse.eye_array(qubo.n + len(first), format="csr")
    left, right, product = variables[first], variables[second], variables[qubo.n :]
    is_positive = qubo.quadratic[first, second] > 0
    matrix = sparse.vstack(
        [
            (left + right - product)[is_positive],
            (product - left)[~is_positive],
            (product - right)[~is_positive],
        ]
    )
    upper_bounds = (np.arange(matrix.shape[0]) < is_positive.sum()).astype(np.int64)
    return matrix, upper_bounds
