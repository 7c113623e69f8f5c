"""Multi-start imaginary-time evolution with adaptive semi-implicit steps, for the ground state.

A binary-encoded cost is stiff: its largest and smallest coefficients differ by many orders of
magnitude. An explicit step that is stable for the former does not move the latter. So each step is
semi-implicit, and the time step grows as the strongly coupled bits converge.

With the metric A, a step solves (A + 0.01 I + δτ S / 2) Δθ = −δτ ∇E / 2, where the diagonal
S_ii = 1.3 |∂²E/∂θ_i²| + |∂E/∂θ_i| / 2. That is McLachlan's step for small δτ, and stays stable as
δτ grows. The RZ angles stay zero under a real Hamiltonian, so they are not computed.
"""

import math

import numpy as np

from ....common.validation import Floats
from .ansatz import Ansatz
from .engine import EngineRun, Geometry

# Angles are in radians; energies and times assume a largest coefficient of one.
JITTER = 0.02  # escapes the saddle point that a symmetric problem has at the uniform superposition
RESTART_ANGLE_STD = 1.4
# Runs with small time steps anneal towards one basin; those with large ones stay diverse.
INITIAL_TIME_STEP_RANGE = (0.3, 3.0)
TARGET_STEP_NORM = 1.0
MAX_TIME_STEP_GROWTH = 3.0
MAX_ANGLE_STEP = 2.0
DAMPING = 1.3  # above one, or two angles that rotate the same qubit overshoot together
RIDGE = 1e-2
RESOLUTION = 1e-10
CONVERGED_ANGLE_STEP = 0.2  # the maximum Newton step of a converged angle
# The fraction of the runs that remain, from each of these step indices on.
SURVIVOR_FRACTIONS = {0: 1.0, 9: 0.5, 13: 0.2, 17: 0.06}


def compute_population_sizes(restarts: int, steps: int) -> list[int]:
    """Return the number of runs that take each of the ``steps``, out of ``restarts``."""
    sizes = []
    for step in range(steps):
        fraction = min(value for start, value in SURVIVOR_FRACTIONS.items() if start <= step)
        sizes.append(math.ceil(restarts * fraction))
    return sizes


def evolve_population(
    run: EngineRun,
    ansatz: Ansatz,
    population_sizes: list[int],
    polar_angles: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Evolve a population of states, and return the angles with the lowest expected energy.

    Args:
        run: Evaluates the ansatz.
        ansatz: A real ansatz.
        population_sizes: The number of runs that take each step.
        polar_angles: Product states, shape (state_count, n), from which the last runs start.
        rng: Draws the initial angles of the other runs.
    """
    angles = _sample_initial_angles(ansatz, population_sizes[0], rng)
    warm_starts = angles[len(angles) - len(polar_angles) :]  # a view
    warm_starts[:, : ansatz.n] = np.pi / 2
    warm_starts[:, -ansatz.n :] = polar_angles - (np.pi / 2 if ansatz.reps else 0.0)
    warm_starts[:, ansatz.n : -ansatz.n] = 0.0
    time_steps = np.geomspace(*INITIAL_TIME_STEP_RANGE, len(angles))
    for survivor_count in [*population_sizes[1:], 1]:
        geometry = run.compute_geometry(angles)
        if _has_converged(geometry):
            return angles[geometry.energy.argmin()]
        if survivor_count < len(angles):
            energies = _predict_final_energy(geometry) if survivor_count > 1 else geometry.energy
            survivors = np.argsort(energies, kind="stable")[:survivor_count]
            angles, time_steps = angles[survivors], time_steps[survivors]
            geometry = geometry.select_states(survivors)
        step = _compute_semi_implicit_step(geometry, time_steps)
        angles = angles + step
        growth = TARGET_STEP_NORM / (np.linalg.norm(step, axis=1) + RESOLUTION)
        time_steps = np.minimum(time_steps * growth.clip(1, MAX_TIME_STEP_GROWTH), 1 / RESOLUTION)
    return angles[0]


def _sample_initial_angles(ansatz: Ansatz, count: int, rng: np.random.Generator) -> Floats:
    """Return ``count`` rows: the uniform superposition, then copies with a random last layer."""
    angles = JITTER * rng.standard_normal((count, ansatz.size))
    angles[:, : ansatz.n] += np.pi / 2
    angles[1:, -ansatz.n :] += RESTART_ANGLE_STD * rng.standard_normal((count - 1, ansatz.n))
    return angles


def _compute_semi_implicit_step(geometry: Geometry, time_steps: Floats) -> Floats:
    """Solve McLachlan's equation for Δθ, with the Hessian's diagonal treated implicitly."""
    half_steps = time_steps[:, None] / 2
    # Where the curvature vanishes, the second term limits the step to MAX_ANGLE_STEP.
    stiffness = DAMPING * np.abs(geometry.curvature) + np.abs(geometry.gradient) / MAX_ANGLE_STEP
    matrices, diagonal = geometry.metric.copy(), np.arange(stiffness.shape[1])
    matrices[:, diagonal, diagonal] += RIDGE + half_steps * stiffness
    step = np.linalg.solve(matrices, -(half_steps * geometry.gradient)[..., None])
    return np.asarray(step[..., 0], dtype=np.float64)


def _predict_final_energy(geometry: Geometry) -> Floats:
    """Return the energy minus the decrease that each angle alone can achieve.

    Ranking by the current energy would discard the runs with small time steps.
    """
    decreases = np.hypot(geometry.gradient, geometry.curvature) - geometry.curvature
    return geometry.energy - decreases.sum(axis=1)


def _has_converged(geometry: Geometry) -> bool:
    """Return True if every angle of every run is close to its coordinate-wise minimum."""
    max_gradient = CONVERGED_ANGLE_STEP * geometry.curvature + RESOLUTION
    return bool((np.abs(geometry.gradient) <= max_gradient).all())
