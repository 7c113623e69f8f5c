from unittest import mock

import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_algorithms import AlgorithmError
from qiskit_ibm_runtime import EstimatorV2, IBMBackend, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qcodesign.agents.solvers import AerEngine, Ising, MpsEngine, QiteSolver
from qcodesign.agents.solvers.qite.ansatz import Ansatz

PAIR = Ising([0.5, -1.0], [[0, 0.4], [0, 0]], offset=50.0)  # ground state (1, 0)


class RecordingSimulator(AerSimulator):
    def __init__(self):
        super().__init__()
        self.jobs = []

    def run(self, circuits, **options):
        self.jobs.append((len(circuits), options["shots"], options["seed_simulator"]))
        return super().run(circuits, **options)


def start_run(ansatz, ising=PAIR, seed=0, **settings):
    engine = AerEngine(progress=None, **settings)
    return engine.start(ising, ansatz, 1, np.random.default_rng(seed))


def assert_near_exact(run, ising, ansatz, tolerance):
    rng = np.random.default_rng(3)
    angles = rng.uniform(-2, 2, (1, ansatz.size))
    exact = MpsEngine().start(ising, ansatz, 1, rng).compute_geometry(angles)
    for sampled, expected in zip(run.compute_geometry(angles), exact, strict=True):
        assert 1e-9 < np.abs(sampled - expected).max() < tolerance


@pytest.mark.parametrize("real", [True, False])
def test_sampled_geometry_matches_exact_within_shot_noise(real):
    ansatz = Ansatz(2, 1, real)
    assert_near_exact(start_run(ansatz, shots=4000), PAIR, ansatz, 0.1)  # Five standard errors.


def test_shot_noise_is_independent_per_step_and_reproducible():
    ansatz, angles = Ansatz(2, 0, real=True), np.ones((2, 2))
    first, repeated = (start_run(ansatz).compute_geometry(angles).gradient for _ in range(2))
    np.testing.assert_array_equal(first, repeated)
    assert (first[0] != first[1]).any()


def test_readout_error_affects_evolution_and_measurement():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.8, 0.2], [0.2, 0.8]]))
    run = start_run(Ansatz(1, 0, real=True), Ising([1], [[0]]), shots=4000, noise_model=noise)
    assert run.compute_geometry(np.zeros((1, 1))).energy[0] == pytest.approx(0.6, abs=0.05)
    assert run.find_top_bitstrings(np.zeros(1), 2)[1] == pytest.approx([0.8, 0.2], abs=0.03)


def test_solver_finds_ground_state_under_gate_noise():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.03, 2), ["cx"])
    engine = AerEngine(512, noise, progress=None)
    solver = QiteSolver(engine=engine, restarts=1, steps=12)
    result = solver.solve(PAIR, 4, np.random.default_rng(0))
    assert result.candidates[0].tolist() == [1, 0]
    assert 0.7 < result.probabilities[0] < 1


def test_permuted_layout_preserves_bit_order():
    line = [[3, 0], [0, 3], [0, 4], [4, 0], [4, 1], [1, 4], [1, 2], [2, 1]]
    device = GenericBackendV2(5, coupling_map=line, seed=1)
    ising, ansatz = Ising([1.0, -0.6, 0.2], np.diag([0.5, -0.3], 1)), Ansatz(3, 1, real=True)
    run = start_run(ansatz, ising, shots=2000, backend=device)
    assert run._transpiler.run(run.circuit).layout.final_index_layout() != [0, 1, 2]
    assert_near_exact(run, ising, ansatz, 0.15)
    assert run.find_top_bitstrings(np.array([0, 0, 0, np.pi, np.pi, 0]), 1)[0].tolist() == [
        [1, 1, 0]
    ]


def test_ibm_primitives_run_on_fake_device():
    device = FakeManilaV2()
    estimator, sampler = EstimatorV2(device), SamplerV2(device)
    for primitive in (estimator, sampler):
        primitive.options.simulator.seed_simulator = 1
    ansatz = Ansatz(2, 0, real=True)
    run = start_run(ansatz, shots=2000, estimator=estimator, sampler=sampler)
    assert_near_exact(run, PAIR, ansatz, 0.3)
    assert run.find_top_bitstrings(np.array([np.pi, 0]), 1)[0].tolist() == [[1, 0]]
    with pytest.raises(ValueError, match=r"fake_manila.*at most 4 qubits"):
        start_run(Ansatz(5, 1), estimator=estimator, sampler=sampler)


def test_primitives_without_a_backend_find_the_ground_state():
    rng = np.random.default_rng(0)
    primitives = {
        "estimator": StatevectorEstimator(seed=rng),
        "sampler": StatevectorSampler(seed=rng),
    }
    engine = AerEngine(10_000, progress=None, **primitives)
    result = QiteSolver(reps=0, steps=10, restarts=1, engine=engine).solve(PAIR, 1, rng)
    assert result.candidates.tolist() == [[1, 0]]


@pytest.mark.parametrize("tau", [None, 0.1])
def test_progress_announces_exact_circuit_count(tau):
    backend, reports = RecordingSimulator(), []
    engine = AerEngine(
        100, backend=backend, progress=lambda *r: reports.append((*r, count_circuits()))
    )

    def count_circuits():
        return sum(circuits for circuits, _, _ in backend.jobs)

    QiteSolver(steps=2, restarts=1, engine=engine, tau=tau).solve(PAIR, 1, np.random.default_rng(0))
    assert reports[0] == (0, count_circuits(), 0)
    assert len(reports) == 4
    assert all(done == actual_count for done, _, actual_count in reports)
    assert {shots for _, shots, _ in backend.jobs} == {100}
    assert len({seed for _, _, seed in backend.jobs}) == len(backend.jobs)


def test_progress_goes_to_standard_error(capsys):
    QiteSolver(reps=0, steps=1, restarts=1, engine="aer").solve(PAIR, 1, np.random.default_rng(0))
    printed = capsys.readouterr()
    assert "will run up to" in printed.err.splitlines()[0]
    assert not printed.out


def test_unmeasured_bitstrings_pad_result_with_zero_frequency():
    bits, frequencies = start_run(Ansatz(2, 0, real=True)).find_top_bitstrings(
        np.array([np.pi, 0]), 4
    )
    assert frequencies.tolist() == [1, 0, 0, 0]
    assert (bits[0].tolist(), bits[3].tolist()) == ([1, 0], [0, 1])


def test_backend_error_propagates():
    class FailingSimulator(AerSimulator):
        def run(self, circuits, **options):
            raise RuntimeError("the device is offline")

    solver = QiteSolver.paper(engine=AerEngine(backend=FailingSimulator(), progress=None))
    with pytest.raises(AlgorithmError) as caught:
        solver.solve(PAIR, 1, np.random.default_rng(0))
    assert "the device is offline" in str(caught.getrepr())


def test_invalid_settings_are_rejected():
    with pytest.raises(ValueError, match="shots"):
        AerEngine(shots=0)
    with pytest.raises(TypeError, match="backend must be a BackendV2"):
        AerEngine(backend="a name")
    with pytest.raises(ValueError, match="both an estimator and a sampler"):
        AerEngine(estimator=StatevectorEstimator())
    with pytest.raises(TypeError, match="sampler must be a BaseSamplerV2"):
        AerEngine(estimator=StatevectorEstimator(), sampler=StatevectorEstimator())
    with pytest.raises(ValueError, match=r"no backend\.run; pass estimator="):
        AerEngine(backend=mock.Mock(spec=IBMBackend))
    with pytest.raises(ValueError, match="not both"):
        AerEngine(noise_model=NoiseModel(), backend=AerSimulator())
    with pytest.raises(ValueError, match=r"spare.*at most 1 qubits"):
        start_run(Ansatz(2, 1), backend=GenericBackendV2(2, seed=0))
