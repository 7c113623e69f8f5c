"""Test whether V is a Lyapunov function of the linearized loop, and fit its weights by an SDP."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from ....common.validation import Floats
from ...simulation.simulator import Conditions
from .definiteness import evaluate_pairs
from .finite_differences import LinearizedLoops, LocalLinearization

MAX_SDP_STATES = 32  # The cost of the semidefinite program grows with the sixth power of this.
MIN_CURVATURE = 1e-6  # Directions with less relative curvature form the null space of V.
INDEFINITE_VIOLATION = 100.0  # exceeds the violation of any positive V that only fails to decay
MAX_REFITS = 10  # for a V that is not affine in its weights
PROBE_RADII = np.array([1.0, 0.2, 1e-3])  # as fractions of the initial distance from equilibrium
MAX_STATES_FOR_CURVATURE = 12


class _LmiBlock(NamedTuple):
    """The linear matrix inequality terms[0] + Σ wᵢ·terms[i] ⪰ t·identity."""

    terms: Floats
    identity: Floats


def _compute_balancing_factors(diagonal: Floats) -> Floats:
    """Return the state scaling that normalizes the positive entries of ``diagonal`` to 1."""
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def compute_positivity_violation(
    linear: LocalLinearization, at: Conditions, designs: Floats, directions: Floats
) -> Floats:
    """Return for each design the fraction of probes with a nonzero error at which V ≤ 0.

    The probes lie along ``directions``, shape (direction, state), and along the direction of least
    curvature of V, which random directions may miss.
    """
    directions = np.tile(directions, (len(designs), 1, 1))
    if len(linear.equilibrium) <= MAX_STATES_FOR_CURVATURE:
        _, eigenvectors = np.linalg.eigh(linear.compute_quadratic_form(designs))
        flattest = linear.scale * eigenvectors[:, None, :, 0]
        directions = np.concatenate([directions, flattest], axis=1)
    radii = PROBE_RADII * (np.linalg.norm(linear.offset) or 1.0)
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    offsets = np.concatenate([radius * directions for radius in (*radii, *-radii)], axis=1)
    signals = evaluate_pairs(linear.simulator, at, designs, linear.equilibrium + offsets)
    has_error = np.abs(signals.error).max(axis=2) > 1e-6 * radii[-1]
    return ((signals.lyapunov <= 0) & has_error).mean(axis=1)


def compute_decay_violation(
    linear: LocalLinearization, designs: Floats, loops: LinearizedLoops
) -> Floats:
    """Return 0 for each design whose V is positive and decays, and else a measure of the violation.

    V may be semidefinite if its null space is invariant and causes no error, like the mean of a
    consensus protocol.
    """
    p_matrix = linear.compute_quadratic_form(designs)
    factors = _compute_balancing_factors(np.abs(p_matrix.diagonal(axis1=1, axis2=2)))[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(p_matrix * factors * factors.mT)
    in_range = eigenvalues > MIN_CURVATURE
    in_null_space = ~in_range[:, None]
    matrix = eigenvectors.mT @ (loops.matrix * factors / factors.mT) @ eigenvectors
    error = (loops.error * factors) @ eigenvectors

    def depends_on_null_space(block: Floats, row_mask: Any) -> Any:
        largest = np.abs(block).max(axis=(1, 2), keepdims=True)
        return (np.abs(block * row_mask * in_null_space) > 1e-5 * largest).any(axis=(1, 2))

    # In coordinates where V = xᵀx, its largest growth rate is the top eigenvalue of A + Aᵀ.
    roots = np.sqrt(np.where(in_range, eigenvalues, 1.0))[:, None]
    whitened = matrix * roots.mT / roots * (in_range[:, None] & in_range[:, :, None])
    null_space_shift = 2 * linear.neutral_rate * np.eye(eigenvalues.shape[1]) * in_null_space
    growth_rate = np.linalg.eigvalsh(whitened + whitened.mT - null_space_shift)[:, -1]
    excess = np.maximum(growth_rate + linear.neutral_rate, 0.0)
    is_invalid = (
        depends_on_null_space(matrix, in_range[:, :, None])
        | depends_on_null_space(error, True)
        | ~loops.exists
        | (eigenvalues[:, 0] < -MIN_CURVATURE)
    )
    indefinite_violation = INDEFINITE_VIOLATION + np.log1p(np.abs(eigenvalues[:, 0]))
    return np.where(is_invalid, indefinite_violation, np.log1p(excess * linear.plant.duration))


def _maximize_lmi_margin(blocks: list[_LmiBlock], low: Floats, high: Floats) -> Floats:
    """Return the w within [``low``, ``high``] that satisfies all ``blocks`` with the largest t."""
    count, size = len(low), len(blocks[0].identity)
    rows, columns = np.tril_indices(size)
    svec_scaling = np.where(rows == columns, 1.0, np.sqrt(2))
    a_blocks, b_blocks = [np.eye(count, count + 1), -np.eye(count, count + 1)], [high, -low]
    for terms, identity in blocks:
        packed = terms[:, rows, columns] * svec_scaling / (np.abs(terms).max() or 1.0)
        packed_identity = identity[rows, columns] * svec_scaling / identity.max()
        a_blocks.append(np.vstack([-packed[1:], packed_identity]).T)
        b_blocks.append(packed[0])
    cones = [clarabel.NonnegativeConeT(2 * count), *[clarabel.PSDTriangleConeT(size)] * len(blocks)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solver = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((count + 1, count + 1)),
        -np.eye(count + 1)[-1],
        scipy.sparse.csc_matrix(np.vstack(a_blocks)),
        np.concatenate(b_blocks),
        cones,
        settings,
    )
    return np.nan_to_num(solver.solve().x[:count]).clip(low, high)


def _build_lmi_blocks(terms: Floats, matrix: Floats | None) -> list[_LmiBlock]:
    """Return P ≻ 0 and, for a stable ``matrix`` A, AᵀP + PA ≺ 0, on the range of P's ``terms``."""
    factors = _compute_balancing_factors(np.abs(terms.diagonal(axis1=1, axis2=2)).max(axis=0))
    terms = terms * factors * factors[:, None]
    basis = scipy.linalg.orth(np.hstack(list(terms)), rcond=MIN_CURVATURE)
    terms, identity = basis.T @ terms @ basis, np.eye(basis.shape[1])
    if matrix is None:
        return [_LmiBlock(terms, identity)]
    matrix = basis.T @ (matrix * factors / factors[:, None]) @ basis
    spectral_abscissa = np.linalg.eigvals(matrix).real.max()
    if spectral_abscissa >= -1e-9 * np.abs(matrix).max():
        return [_LmiBlock(terms, identity)]
    # In coordinates where one solution is the identity, even a narrow cone is well conditioned.
    solution = scipy.linalg.solve_continuous_lyapunov(matrix.T, -identity)
    eigenvalues, eigenvectors = np.linalg.eigh(solution)
    transform = eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-14 * eigenvalues.max()))
    decay_terms = -(matrix.T @ terms + terms @ matrix)
    return [_LmiBlock(transform.T @ part @ transform, identity) for part in (terms, decay_terms)]


def fit_lyapunov_weights(
    linear: LocalLinearization,
    design: Floats,
    is_free: NDArray[np.bool_],
    loops: LinearizedLoops | None,
) -> Floats:
    """Return ``design`` with its free entries chosen to maximize V's positivity and decay margin.

    A V that is affine in its weights takes one semidefinite program, which finds a Lyapunov
    function if one exists. Any other V is relinearized within a shrinking trust region.

    Args:
        linear: The plant near its equilibrium.
        design: The gains and the initial weights.
        is_free: Which entries of ``design`` may change.
        loops: The design's linearized loop, or None to require positivity only.
    """
    low, high = linear.plant.bounds
    free, width, trust_radius = np.flatnonzero(is_free), high - low, 1.0
    for _ in range(MAX_REFITS):
        steps = np.where(design > (low + high) / 2, -0.05, 0.05)[free]
        perturbed = design + np.eye(len(design))[free] * width * steps[:, None]
        forms = linear.compute_quadratic_form(np.vstack([design, perturbed]))
        derivatives = (forms[1:] - forms[0]) / steps[:, None, None]
        factors = _compute_balancing_factors(np.abs(forms.diagonal(axis1=1, axis2=2)).max(axis=0))
        scaling = factors * factors[:, None]
        # The weight of a higher-order term does not affect P, and stays unchanged.
        affects_p = np.abs(derivatives * scaling).max(axis=(1, 2), initial=0.0) > MIN_CURVATURE
        if not affects_p.any():
            break
        indices, terms = free[affects_p], np.concatenate([forms[:1], derivatives[affects_p]])
        limits = (np.array([low, high]) - design)[:, indices] / width[indices]
        blocks = _build_lmi_blocks(terms, loops.matrix[0] if loops else None)
        update = _maximize_lmi_margin(blocks, *limits.clip(-trust_radius, trust_radius))
        design = design.copy()
        updated = design[indices] + update * width[indices]
        design[indices] = updated.clip(low[indices], high[indices])
        predicted = terms[0] + np.tensordot(update, terms[1:], 1)
        actual = linear.compute_quadratic_form(design[None])[0]
        if np.abs((actual - predicted) * scaling).max() <= 1e-4:
            break
        if loops and not compute_decay_violation(linear, design[None], loops)[0]:
            break
        trust_radius *= 0.6
    return design
