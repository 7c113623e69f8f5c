"""Plain variational imaginary-time evolution, as Qiskit's ``VarQITE`` defines it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ....common.validation import (
    Floats,
    validate_choice,
    validate_finite_array,
    validate_integer,
    validate_number,
)
from ..interface import MAX_STEPS, validate_ising
from ..problem import Ising
from .aer_engine import AerEngine
from .ansatz import Ansatz
from .engine import Engine, EngineRun
from .mps_engine import MpsEngine
from .qiskit_engine import QiskitEngine

ENGINES: dict[str, Callable[[], Engine]] = {
    "mps": MpsEngine,
    "qiskit": QiskitEngine,
    "aer": AerEngine,
}
RCOND = 1e-2


def make_engine(engine: str | Engine) -> Engine:
    """Return the engine with the name ``engine``, or ``engine`` itself if it is one."""
    return (
        engine
        if isinstance(engine, Engine)
        else ENGINES[validate_choice("engine", engine, ENGINES)]()
    )


def varqite(
    ising: Ising,
    angles: ArrayLike,
    reps: int = 2,
    tau: float = 3.0,
    steps: int = 60,
    engine: str | Engine = "mps",
    rng: np.random.Generator | None = None,
) -> Floats:
    """Integrate McLachlan's equation by forward Euler, with H unscaled, and return the angles.

    It takes exactly ``steps`` steps, where Qiskit's ``VarQITE`` can take one more through rounding.

    Args:
        ising: The Hamiltonian.
        angles: The ``2 n (reps + 1)`` initial angles of ``efficient_su2``, in Qiskit's order.
        reps: The number of CNOT ladders.
        tau: The imaginary time to evolve for.
        steps: The number of equal steps.
        engine: ``"mps"``, ``"qiskit"``, ``"aer"`` or an engine object.
        rng: The source of a sampling engine's seeds; a generator with the seed 0 if None.
    """
    ansatz = Ansatz(validate_ising(ising).n, validate_integer("reps", reps, minimum=0))
    initial_angles = validate_finite_array("angles", angles, (ansatz.size,))
    tau, steps = (
        validate_number("tau", tau, minimum=0),
        validate_integer("steps", steps, maximum=MAX_STEPS),
    )
    run = make_engine(engine).start(ising, ansatz, steps, rng or np.random.default_rng(0))
    return integrate_euler(run, initial_angles, tau, steps)


def integrate_euler(run: EngineRun, angles: Floats, tau: float, steps: int) -> Floats:
    """Take exactly ``steps`` forward Euler steps of size ``tau / steps`` from ``angles``."""
    for _ in range(steps):
        geometry = run.compute_geometry(angles[None])
        with np.errstate(over="ignore", invalid="ignore"):
            velocity = _solve_least_squares(geometry.metric[0], -geometry.gradient[0] / 2)
            angles = angles + tau / steps * velocity
        if not np.isfinite(angles).all():
            raise OverflowError("the QITE step overflowed; evolve ising.normalised() instead")
    return angles


def _solve_least_squares(metric: Floats, force: Floats) -> Floats:
    """Match ``numpy.linalg.lstsq`` with ``rcond=RCOND``, but exploit the metric's symmetry."""
    eigenvalues, eigenvectors = np.linalg.eigh(metric)
    is_significant = np.abs(eigenvalues) > RCOND * np.abs(eigenvalues).max()
    eigenvectors = eigenvectors[:, is_significant]
    return eigenvectors @ (force @ eigenvectors / eigenvalues[is_significant])
