"""State-space algebra: minimal realisations, and the inverse of the zero-order hold."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ....common.validation import Floats

Complexes = NDArray[np.complex128]

CLUSTER_RADIUS = 0.05  # Poles within this relative distance are reduced together.
ORIGIN_RADIUS = 1e-5  # of ‖A‖; rounding scatters a repeated pole at the origin this far
HANKEL_TOLERANCE = 1e-8  # for singular values, relative to the transfer matrix near the pole
RESPONSE_TOLERANCE = 1e-4  # for the relative change of that matrix when states are removed
RANK_TOLERANCE = 1e-11  # for a discrete pole at z = 0
NEGATIVE_AXIS_ANGLE = 0.05  # rad; rounding scatters a repeated negative pole off the axis


class StateSpace(NamedTuple):
    """The matrices of dx/dt = Ax + Bu and y = Cx + Du, or of their discrete-time counterpart."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats

    @property
    def poles(self) -> Complexes:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.a).astype(complex)

    def evaluate(self, points: Sequence[complex] | Complexes) -> Complexes:
        """Return C(sI − A)⁻¹B + D at each point s, with shape (point, output, input)."""
        identity = np.eye(len(self.a))
        responses = [np.linalg.solve(point * identity - self.a, self.b) for point in points]
        return np.asarray(self.c @ np.array(responses) + self.d, complex)


def connect_parallel(systems: Sequence[StateSpace]) -> StateSpace:
    """Return the sum of ``systems``, which have the same inputs and outputs."""
    a, b, c, d = zip(*systems, strict=True)
    return StateSpace(scipy.linalg.block_diag(*a), np.vstack(b), np.hstack(c), np.sum(d, axis=0))


def balance_states(system: StateSpace) -> StateSpace:
    """Scale the states by powers of 2, so that A is balanced and C's largest entry is near 1."""
    if not system.a.size:
        return system
    a, (scale, _) = scipy.linalg.matrix_balance(system.a, permute=False, separate=True)
    scale = scale / 2.0 ** np.round(np.log2(np.abs(system.c * scale).max() or 1))
    return StateSpace(a, system.b / scale[:, None], system.c * scale, system.d)


def split_modes(
    system: StateSpace, is_selected: Callable[[complex], bool]
) -> tuple[StateSpace, StateSpace]:
    """Write ``system`` as the sum of its selected modes and the remainder, which keeps D.

    An ordered real Schur form separates the poles, and a Sylvester equation decouples the blocks.
    """
    schur, basis, count = scipy.linalg.schur(
        system.a, sort=lambda re, im: is_selected(complex(re, im))
    )
    first, second = slice(count), slice(count, None)
    b, c = basis.T @ system.b, system.c @ basis
    coupling = schur[first, second]
    if coupling.size:
        coupling = scipy.linalg.solve_sylvester(
            schur[first, first], -schur[second, second], -coupling
        )
    return (
        StateSpace(schur[first, first], b[first] - coupling @ b[second], c[:, first], 0 * system.d),
        StateSpace(
            schur[second, second], b[second], c[:, second] + c[:, first] @ coupling, system.d
        ),
    )


def compute_minimal_realization(system: StateSpace) -> StateSpace:
    """Remove the uncontrollable and unobservable modes. A minimal system is returned unchanged.

    Each cluster of poles is reduced separately, so the result depends neither on the units of the
    inputs and outputs nor on how far apart the time constants are.
    """
    if not system.a.size:
        return system
    balanced = remainder = _balance_with_signals(system)
    poles, norm = balanced.poles, float(np.linalg.norm(balanced.a, 2)) or 1.0
    magnitudes, origin_radius = np.abs(poles), ORIGIN_RADIUS * norm
    upper_poles = poles.real + 1j * np.abs(poles.imag)
    distances = np.abs(upper_poles[:, None] - upper_poles)
    count, labels = scipy.sparse.csgraph.connected_components(
        distances <= CLUSTER_RADIUS * magnitudes + origin_radius
    )
    slowest_rate = magnitudes[magnitudes > origin_radius].min(initial=norm)
    parts = []
    for label in range(count):
        cluster, remainder = split_modes(
            remainder,
            lambda pole, label=label: labels[np.abs(poles - pole).argmin()] == label,  # type: ignore[misc]
        )
        members = labels == label
        radius = max(magnitudes[members].max(), slowest_rate)
        probes = poles[members] + (0.02 * magnitudes[members] + origin_radius) * np.exp(1j)
        parts.append(_reduce_cluster(cluster, balanced, radius, probes))
    reduced = connect_parallel([*parts, remainder])
    return reduced if len(reduced.a) < len(system.a) else system


def _compute_signal_scales(system: StateSpace, radius: float) -> tuple[Floats, Floats]:
    """Return the column and the row that equilibrate the transfer matrix where |s| ≈ ``radius``."""
    gain = np.abs(system.evaluate([radius * 1.37 * np.exp(1j)])[0])
    output_scale = np.where(gain.any(axis=1), gain.max(axis=1), 1.0)[:, None]
    return output_scale, np.where(gain.any(axis=0), (gain / output_scale).max(axis=0), 1.0)


def _balance_with_signals(system: StateSpace) -> StateSpace:
    """Balance A together with B and C, which also scales the states that A does not couple."""
    a, b, c, d = system
    radius = np.abs(system.poles).max() or 1.0
    output_scale, input_scale = _compute_signal_scales(system, radius)
    augmented = np.pad(np.abs(a - np.diag(np.diag(a))), (0, 1))
    augmented[:-1, -1] = np.abs(b / input_scale).max(axis=1)
    augmented[-1, :-1] = radius * np.abs(c / output_scale).max(axis=0)
    scale = scipy.linalg.matrix_balance(augmented, permute=False, separate=True)[1][0][:-1]
    return StateSpace(a * scale / scale[:, None], b / scale[:, None], c * scale, d)


def _reduce_cluster(
    cluster: StateSpace, system: StateSpace, radius: float, probes: Complexes
) -> StateSpace:
    """Apply the Ho–Kalman algorithm to one cluster of the poles of ``system``.

    Args:
        cluster: The modes to reduce.
        system: The whole system, whose gain sets the tolerances.
        radius: The magnitude of s at which the cluster's Markov parameters are weighed.
        probes: Points near the poles. If the response changes there, no state is removed.
    """
    output_scale, input_scale = _compute_signal_scales(system, radius)
    powers = [np.linalg.matrix_power(cluster.a / radius, k) for k in range(len(cluster.a))]
    observability = np.vstack([cluster.c / output_scale @ power for power in powers])
    controllability = np.hstack([power @ cluster.b / input_scale for power in powers])
    left, singular_values, right = np.linalg.svd(observability @ controllability)
    order = int((singular_values > HANKEL_TOLERANCE * radius).sum())
    if order >= len(cluster.a):
        return cluster
    roots = np.sqrt(singular_values[:order])
    project = (left[:, :order] / roots).T @ observability
    embed = controllability @ (right[:order].T / roots)
    reduced = StateSpace(
        project @ cluster.a @ embed, project @ cluster.b, cluster.c @ embed, cluster.d
    )
    scale = output_scale * input_scale
    errors = np.abs(reduced.evaluate(probes) - cluster.evaluate(probes)) / scale
    tolerances = RESPONSE_TOLERANCE * (np.abs(system.evaluate(probes)) / scale).max(axis=(1, 2))
    return reduced if (errors.max(axis=(1, 2)) <= tolerances).all() else cluster


def remove_poles_at_origin(system: StateSpace) -> tuple[StateSpace, list[Floats]]:
    """Replace the poles of a discrete-time system at z = 0 by a finite impulse response.

    Returns:
        A system with a nonsingular A and no D, and for each input j its first Markov parameters
        h₀ … hₙ as rows. Column j of the transfer matrix is Σ hₖz⁻ᵏ + z⁻ⁿC(zI − A)⁻¹Bⱼ.
    """
    a, b, c, d = system
    tolerance = RANK_TOLERANCE * max(1.0, np.abs(a).max(initial=0))
    basis = np.eye(len(a))  # of the range of Aᵏ
    while basis.size:
        vectors, singular_values, _ = np.linalg.svd(a @ basis, full_matrices=False)
        if singular_values.min() > tolerance:
            break
        basis = vectors[:, singular_values > tolerance]
    impulse_responses, final_states = [], []
    for state, direct in zip(b.T, d.T, strict=True):
        markov_parameters, threshold = [direct], RANK_TOLERANCE * np.abs(state).max(initial=0)
        for _ in range(len(a) - basis.shape[1]):
            if np.abs(state - basis @ (basis.T @ state)).max() <= threshold:
                break
            is_nonzero = np.abs(c @ state) > threshold * np.abs(c).max(axis=1)
            markov_parameters.append(c @ state * is_nonzero)
            state = a @ state
        impulse_responses.append(np.array(markov_parameters))
        final_states.append(basis.T @ state)
    remainder = StateSpace(basis.T @ a @ basis, np.transpose(final_states), c @ basis, 0 * d)
    return remainder, impulse_responses


def invert_zero_order_hold(system: StateSpace, time_step: float) -> StateSpace:
    """Return a continuous-time system whose zero-order hold over ``time_step`` is ``system``.

    A must be nonsingular. A negative pole −p has no real logarithm, and becomes the complex pair
    (ln p ± πi) / time_step, whose second state is zero at every sample.
    """

    def is_negative(pole: complex) -> bool:
        return bool(abs(np.angle(-pole)) < NEGATIVE_AXIS_ANGLE)

    if not any(map(is_negative, system.poles)):
        return _compute_principal_inverse(system, time_step)
    negative, remainder = split_modes(balance_states(system), is_negative)
    if (magnitude := np.abs(negative.poles).max()) > 1 + 1e-6:
        raise ValueError(
            f"the model has the unstable negative pole z = {-magnitude:.6g}; a plant is a "
            "differential equation, and none that has this pole at the samples can be stabilised"
        )
    logarithm, identity = _compute_logarithm(-negative.a), np.eye(len(negative.a))
    a = np.block([[logarithm, np.pi * identity], [-np.pi * identity, logarithm]]) / time_step
    b = a[:, : len(identity)] @ np.linalg.solve(negative.a - identity, negative.b)
    oscillating = StateSpace(a, b, np.hstack([negative.c, 0 * negative.c]), negative.d)
    return connect_parallel([oscillating, _compute_principal_inverse(remainder, time_step)])


def _compute_principal_inverse(system: StateSpace, time_step: float) -> StateSpace:
    """Invert the zero-order hold of a system without poles on the closed negative real axis."""
    state_count, input_count = system.b.shape
    transition = np.eye(state_count + input_count)
    transition[:state_count] = np.hstack([system.a, system.b])
    generator = _compute_logarithm(transition)[:state_count] / time_step
    return system._replace(a=generator[:, :state_count], b=generator[:, state_count:])


def _compute_logarithm(matrix: Floats) -> Floats:
    with warnings.catch_warnings(action="ignore"):  # SciPy warns of errors as small as 1e-13.
        return np.asarray(scipy.linalg.logm(matrix).real)
