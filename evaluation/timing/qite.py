"""Measure the matrix product state QITE engine: against qiskit-algorithms, and by problem size."""

import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...agents.solvers import Ising, QiteSolver, varqite
from ...agents.solvers.qite.ansatz import Ansatz
from ...agents.solvers.qite.plain_evolution import RCOND
from ...agents.solvers.qite.solver import PAPER_ANGLE_STD
from ...common.validation import Floats
from .simulation import TimingRow, measure_min_seconds

TAU, STEPS = 3.0, 60  # the paper's imaginary time and number of Euler steps
REPEATS = 3


def measure_qite_step_speed(
    sizes: Sequence[tuple[int, int]] = ((10, 2), (12, 1)), seed: int = 0
) -> list[TimingRow]:
    """Time one Euler step (metric, gradient and solve) with our engine and with ``ReverseQGT``.

    Args:
        sizes: Pairs of a qubit count and a repetition count of the ansatz.
        seed: Seeds the dense Gaussian problems and the initial angles.

    Returns:
        Rows of ``qubits``, ``reps``, ``ours_ms``, ``qiskit_ms``, ``speedup`` and ``difference``,
        the maximum difference between the two results in radians. Each time is the best of three.
    """
    rng, rows = np.random.default_rng(seed), []
    for qubit_count, reps in sizes:
        ising, ansatz = sample_gaussian_ising(qubit_count, rng), Ansatz(qubit_count, reps)
        angles = PAPER_ANGLE_STD * rng.standard_normal(ansatz.size)
        run_qiskit_step = _build_qiskit_step(ising, ansatz, angles)
        difference = varqite(ising, angles, reps, TAU / STEPS, steps=1) - run_qiskit_step()
        run_all_steps = partial(varqite, ising, angles, reps, TAU, STEPS)
        seconds = measure_min_seconds(run_all_steps, REPEATS) / STEPS
        qiskit_seconds = measure_min_seconds(run_qiskit_step, REPEATS)
        rows.append(
            {
                "qubits": qubit_count,
                "reps": reps,
                "ours_ms": 1e3 * seconds,
                "qiskit_ms": 1e3 * qiskit_seconds,
                "speedup": qiskit_seconds / seconds,
                "difference": float(np.abs(difference).max()),
            }
        )
    return rows


def measure_qite_scaling(sizes: Sequence[int] = (20, 100), seed: int = 0) -> list[TimingRow]:
    """Time the paper's solver (2 repetitions, 60 steps, 32 candidates) by problem size.

    Args:
        sizes: The qubit counts.
        seed: Seeds the dense Gaussian problems and the initial angles.

    Returns:
        Rows of ``qubits``, ``seconds`` (the best of three), ``ratio`` to the first row's time, and
        ``peak_mb``, the peak memory of the run's arrays.
    """
    rng, solver = np.random.default_rng(seed), QiteSolver.paper(2, TAU, STEPS)
    solver.candidates(sample_gaussian_ising(2, rng), 1, rng)  # Compile before measuring.
    runs = [partial(solver.candidates, sample_gaussian_ising(n, rng), 32, rng) for n in sizes]
    durations = [measure_min_seconds(run, REPEATS) for run in runs]
    return [
        {
            "qubits": qubit_count,
            "seconds": seconds,
            "ratio": seconds / durations[0],
            "peak_mb": _measure_peak_megabytes(run),
        }
        for qubit_count, seconds, run in zip(sizes, durations, runs, strict=True)
    ]


def sample_gaussian_ising(size: int, rng: np.random.Generator) -> Ising:
    """Sample a dense Ising model with every field and coupling from N(0, 1)."""
    return Ising(rng.normal(size=size), np.triu(rng.normal(size=(size, size)), 1))


def _build_qiskit_step(ising: Ising, ansatz: Ansatz, angles: Floats) -> Callable[[], Floats]:
    """Return one step of ``VarQITE`` as a function, without our ``qiskit`` engine's overhead."""
    from qiskit_algorithms.gradients import ReverseEstimatorGradient, ReverseQGT
    from qiskit_algorithms.time_evolvers.variational import ImaginaryMcLachlanPrinciple

    principle = ImaginaryMcLachlanPrinciple(ReverseQGT(), ReverseEstimatorGradient())
    circuit, hamiltonian = ansatz.build_circuit(), ising.to_sparse_pauli_op()
    angle_list = angles.tolist()

    def run_step() -> Floats:
        metric = principle.metric_tensor(circuit, angle_list)
        gradient = principle.evolution_gradient(hamiltonian, circuit, angle_list)
        return angles + TAU / STEPS * np.linalg.lstsq(metric, gradient, rcond=RCOND)[0].real

    return run_step


def _measure_peak_megabytes(function: Callable[[], object]) -> float:
    """Return the peak allocation of NumPy and Numba. Tracing is slow, so this run is not timed."""
    tracemalloc.start()
    try:
        function()
        _, peak_bytes = tracemalloc.get_traced_memory()
        return peak_bytes / 1e6
    finally:
        tracemalloc.stop()
