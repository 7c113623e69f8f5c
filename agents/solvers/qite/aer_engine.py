"""The sampling engine: every term is estimated from shots on Aer, a backend or primitives."""

import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....common.validation import Floats, validate_integer
from ..interface import Bits, check_size_limit
from ..problem import Ising
from .ansatz import Ansatz
from .engine import EngineRun
from .prefix_search import search_top_bitstrings
from .qiskit_engine import McLachlanRun, StateGeometry

MAX_QUBITS = 20
MAX_REPS = 4
MAX_SHOTS = 10_000_000
SEED_LIMIT = 2**31


def print_progress(done: int, total: int) -> None:
    """Print to standard error that ``done`` of at most ``total`` circuits have run."""
    text = f"{done:,} of {total:,} circuits run" if done else f"will run up to {total:,} circuits"
    print(f"QITE: {text}", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class AerEngine:
    """Transpiled Hadamard tests and a final measurement; up to 20 qubits and 4 repetitions.

    Use ``restarts=1``, since every run executes its own circuits. With p angles, a step takes
    p(p + 1)/2 + 2p + 1 circuits, and 2p more for the paper's solver. The default solver has
    p = n(reps + 1), and the paper's twice as many. Circuits are transpiled once per run.

    Shot noise makes the metric indefinite, so a ridge of twice its most negative eigenvalue is
    added. If fewer distinct bitstrings were measured than are requested, the rest are the most
    probable ones under the single-bit marginals, with frequency 0. An exception inside Qiskit or
    the backend propagates.

    Args:
        shots: Shots for each circuit.
        noise_model: An Aer ``NoiseModel`` for the default simulator.
        backend: A ``BackendV2`` to use instead of that simulator. It needs one spare qubit.
            With primitives it is only the transpilation target, which by default is their backend.
        progress: Called with (circuits run, maximum circuit count) before the first circuit and
            after each step; ``None`` disables the reports.
        estimator: A ``BaseEstimatorV2`` for the evolution. Its options and seed are not changed,
            and the requested precision is 1/√``shots``.
        sampler: A ``BaseSamplerV2`` for the final measurement; required with ``estimator``.
    """

    shots: int = 1024
    noise_model: Any = None
    backend: Any = None
    progress: Callable[[int, int], None] | None = print_progress
    estimator: Any = None
    sampler: Any = None

    def __post_init__(self) -> None:
        from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
        from qiskit.providers import BackendV2
        from qiskit_aer.noise import NoiseModel

        validate_integer("shots", self.shots, maximum=MAX_SHOTS)
        expected_types = {
            "noise_model": NoiseModel,
            "backend": BackendV2,
            "estimator": BaseEstimatorV2,
            "sampler": BaseSamplerV2,
        }
        for name, expected_type in expected_types.items():
            if not isinstance(value := getattr(self, name), expected_type | None):
                raise TypeError(f"{name} must be a {expected_type.__name__}, not {value!r}")
        if (self.estimator is None) != (self.sampler is None):
            raise ValueError("pass both an estimator and a sampler, or neither")
        if self.noise_model is not None and (self.backend or self.estimator) is not None:
            raise ValueError(
                "pass a noise_model or a backend, not both: a backend or a primitive has its own "
                "noise model"
            )
        is_ibm = any(base.__name__ == "IBMBackend" for base in self.backend.__class__.__mro__)
        if is_ibm and self.estimator is None:
            raise ValueError(
                "IBM's devices have no backend.run; pass estimator=EstimatorV2(backend) and "
                "sampler=SamplerV2(backend) from qiskit_ibm_runtime"
            )
        if self.progress is not None and not callable(self.progress):
            raise TypeError(f"progress must be a function or None, not {self.progress!r}")

    def start(
        self, ising: Ising, ansatz: Ansatz, evaluations: int, rng: np.random.Generator
    ) -> EngineRun:
        """Start a run of ``ansatz`` on ``ising``, and report the cost of ``evaluations`` states.

        ``rng`` seeds the transpiler, and every job unless primitives were given.
        """
        from qiskit_aer import AerSimulator

        subject = "the 'aer' engine"
        check_size_limit(MAX_QUBITS, ansatz.n, "qubits", subject, "use engine='mps'")
        check_size_limit(MAX_REPS, ansatz.reps, "repetitions", subject, "use engine='qiskit'")
        if self.estimator is None:
            backend = self.backend or AerSimulator(noise_model=self.noise_model)
        else:
            backend = self.backend or _get_backend(self.estimator) or _get_backend(self.sampler)
        if backend is not None and backend.num_qubits is not None:
            subject = f"backend {backend.name!r}, with one spare qubit as the ancilla,"
            max_qubits = backend.num_qubits - 1
            check_size_limit(max_qubits, ansatz.n, "qubits", subject, "use engine='mps'")
        return _SampledRun(self, backend, ising, ansatz, evaluations, rng)


def _get_backend(primitive: Any) -> Any:
    """Return a primitive's backend: a method in IBM's, a property in Qiskit's, or None."""
    backend = getattr(primitive, "backend", None)
    return backend() if callable(backend) else backend


class _CachingTranspiler:
    """Caches by object identity, since qiskit-algorithms transpiles each circuit at every step."""

    def __init__(self, backend: Any, seed: int) -> None:
        from qiskit.transpiler import generate_preset_pass_manager

        self._pass_manager = generate_preset_pass_manager(1, backend, seed_transpiler=seed)
        self._cache: dict[int, tuple[Any, Any]] = {}

    def run(self, circuit: Any) -> Any:
        if id(circuit) not in self._cache:
            # The reference to the original keeps its id from being reused.
            self._cache[id(circuit)] = circuit, self._pass_manager.run(circuit)
        _, transpiled = self._cache[id(circuit)]
        return transpiled


class _SampledRun(McLachlanRun):
    def __init__(
        self,
        engine: AerEngine,
        backend: Any,
        ising: Ising,
        ansatz: Ansatz,
        evaluations: int,
        rng: np.random.Generator,
    ) -> None:
        from qiskit_algorithms.gradients import LinCombEstimatorGradient, LinCombQGT

        self._engine, self._backend, self._rng = engine, backend, rng
        self._estimator = engine.estimator or _make_reseeding_estimator(backend, rng)
        self._transpiler = _CachingTranspiler(backend, int(rng.integers(SEED_LIMIT)))
        # The estimator takes ceil(precision ** -2) shots; the 0.5 keeps rounding from adding one.
        self._precision = (engine.shots - 0.5) ** -0.5
        options = {"precision": self._precision, "transpiler": self._transpiler}
        qgt = LinCombQGT(self._estimator, phase_fix=not ansatz.real, **options)
        super().__init__(ising, ansatz, qgt, LinCombEstimatorGradient(self._estimator, **options))
        self._circuits_per_step = _count_circuits_per_step(ansatz)
        self._circuit_count = 0
        self._max_circuit_count = evaluations * self._circuits_per_step + 1
        self._report_progress(0)

    def evaluate_state(self, angles: Floats) -> StateGeometry:
        geometry = super().evaluate_state(angles)
        self._report_progress(self._circuits_per_step)
        # Shot noise makes the metric indefinite. The most negative eigenvalue estimates the noise
        # level, and a ridge of twice its magnitude keeps the linear solve from amplifying it.
        ridge = -2 * min(np.linalg.eigvalsh(geometry.metric)[0], 0.0)
        return geometry._replace(metric=geometry.metric + ridge * np.eye(len(angles)))

    def compute_energies(self, angles: Floats) -> Floats:
        circuit = self._transpiler.run(self.circuit)
        pub = (circuit, self.hamiltonian.apply_layout(circuit.layout), angles, self._precision)
        return np.asarray(self._estimator.run([pub]).result()[0].data.evs)

    def find_top_bitstrings(self, angles: Floats, k: int) -> tuple[Bits, Floats]:
        from qiskit.primitives import BackendSamplerV2

        circuit = self.circuit.assign_parameters(angles)
        circuit.measure_all()
        options = {"seed_simulator": int(self._rng.integers(SEED_LIMIT))}
        sampler = self._engine.sampler or BackendSamplerV2(backend=self._backend, options=options)
        job = sampler.run([self._transpiler.run(circuit)], shots=self._engine.shots)
        samples = job.result()[0].data.meas.to_bool_array(order="little")
        self._report_progress(1)
        return _rank_by_frequency(samples.astype(np.int64), k)

    def _report_progress(self, new_circuit_count: int) -> None:
        self._circuit_count += new_circuit_count
        if self._engine.progress is not None:
            self._engine.progress(self._circuit_count, self._max_circuit_count)


def _make_reseeding_estimator(backend: Any, rng: np.random.Generator) -> Any:
    """Return a sampling estimator whose jobs have independent shot noise, seeded from ``rng``."""
    from qiskit.primitives import BackendEstimatorV2

    class ReseedingEstimator(BackendEstimatorV2):
        def run(self, pubs: Any, *, precision: float | None = None) -> Any:
            self.options.seed_simulator = int(rng.integers(SEED_LIMIT))
            job = super().run(pubs, precision=precision)
            job.result()  # A job reads the seed when it runs, so jobs must not overlap.
            return job

    return ReseedingEstimator(backend=backend)


def _count_circuits_per_step(ansatz: Ansatz) -> int:
    angle_count = ansatz.size
    metric_count = angle_count * (angle_count + 1) // 2 + (0 if ansatz.real else 2 * angle_count)
    gradient_count, curvature_count, energy_count = angle_count, angle_count, 1
    return metric_count + gradient_count + curvature_count + energy_count


def _rank_by_frequency(samples: Bits, k: int) -> tuple[Bits, Floats]:
    """Return the ``k`` most frequent rows of ``samples``, and their relative frequencies.

    Too few distinct rows are padded with the most probable ones under the single-bit marginals.
    """
    counts = Counter(map(tuple, samples.tolist()))
    marginals = (samples.sum(axis=0) + 0.5) / (len(samples) + 1)
    product_state = np.sqrt(np.stack([1 - marginals, marginals], axis=1))[:, :, None, None]
    padding, _ = search_top_bitstrings(product_state, k)
    counts.update(dict.fromkeys(map(tuple, padding.tolist()), 0))
    bitstrings, top_counts = zip(*counts.most_common(k), strict=True)
    return np.array(bitstrings, dtype=np.int64), np.array(top_counts) / len(samples)
