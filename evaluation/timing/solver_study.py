"""Benchmark the QUBO solvers: ground-state rate, optimality gap and run time."""

import importlib.util
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...agents.design.qubo_search import ONLINE_QITE_SOLVER
from ...agents.quantum import QuantumCoDesignAgent
from ...agents.solvers import (
    Ising,
    LocalSearchSolver,
    QaoaSolver,
    QiteSolver,
    Qubo,
    Solver,
    make_solver,
)
from ...agents.solvers.classical.dimod_solver import make_annealing_solver
from ...agents.solvers.classical.exhaustive import MAX_QUBITS, compute_spectrum
from ...agents.solvers.classical.local_search import complete_candidates
from ...agents.solvers.interface import Bits
from ...common.validation import validate_integer
from ...envs import CoDesignEnv, make_env
from ...envs.plants.catalogue import PAPER_PLANTS
from .qite import sample_gaussian_ising
from .simulation import TimingRow

CANDIDATE_COUNT = 32
GAUSSIAN_SIZES = (14, 20)
# Agent options by family. Only four bits for each parameter reach 20 qubits on these plants.
AGENTS: dict[str, dict[str, Any]] = {
    "paper's fit": {"preset": "paper"},
    "default fit": {},
    "4-bit fit": {"search": {"bits": 4}},
}
GROUND_STATE_TOLERANCE = 1e-9  # on the gap, as a fraction of the energy range
# A surrogate whose terms are smaller than this, relative to its offset, is constant up to rounding.
MIN_RELATIVE_SCALE = 1e-12
# These solvers take seconds for each problem, so they get only the first problems of a family.
MAX_PROBLEMS = {"milp": 3, "qaoa": 18}
MAX_QAOA_QUBITS = 15  # Its state vector doubles with each qubit; 20 take a minute or more.
# These problems are too large to enumerate, so long annealing runs provide the reference energies.
SPARSE_SIZES, SPARSE_PROBLEMS = (100,), 20
LONG_ANNEALING = {"num_reads": 50, "num_sweeps": 5000}
HAS_ANNEALER = importlib.util.find_spec("dwave") is not None


class _IsingInstance(NamedTuple):
    ising: Ising
    paper_solver: QiteSolver = QiteSolver.paper()  # The paper's settings differ by plant.


@dataclass(frozen=True)
class _BestOfRandom:
    """A baseline for QAOA: the best of ``shots`` samples from the uniform superposition."""

    shots: int

    def candidates(self, ising: Ising, k: int, rng: np.random.Generator) -> Bits:
        return complete_candidates(ising, rng.integers(2, size=(self.shots, ising.n)), k)


def run_solver_study(
    problems: int = 48, seed: int = 0, on_row: Callable[[TimingRow], object] | None = None
) -> list[TimingRow]:
    """Return one row for each problem family and each solver, which proposes 32 bitstrings.

    Gaussian problems have every field and coupling drawn from N(0, 1). Sparse ones have a density
    of 10%, and the best of 50 long annealing runs is taken as their minimum. The "fit" families are
    the agent's surrogates from episodes of the paper's three plants, in rotation.

    Args:
        problems: The number of problems in each family.
        seed: Seeds the problems and the solvers.
        on_row: Called with each row as soon as it is measured.

    Returns:
        Rows of ``family``, ``qubits``, ``solver``, ``problems``, ``ground_state_rate``, ``gap``
        (the best candidate's mean excess energy, as a fraction of the energy range) and the median
        ``milliseconds``.
    """
    problem_rng, solver_rng = np.random.default_rng(
        validate_integer("seed", seed, minimum=0)
    ).spawn(2)
    rows = []
    for family, instances in _generate_families(
        validate_integer("problems", problems), problem_rng
    ):
        for row in _benchmark_family(family, instances, solver_rng):
            rows.append(row)
            if on_row is not None:
                on_row(row)
    return rows


def pivot_by_solver(rows: Iterable[TimingRow]) -> list[TimingRow]:
    """Pivot ``rows`` to one row for each solver, with cells "solved/tried (milliseconds)".

    The last column is the mean gap on the default agent's surrogates.
    """
    cells_by_solver: dict[str, TimingRow] = {}
    gaps = {}
    for row in rows:
        solved_count = round(row["ground_state_rate"] * row["problems"])
        milliseconds = float(f"{row['milliseconds']:.2g}")
        cells = cells_by_solver.setdefault(row["solver"], {})
        column = f"{row['family']} ({row['qubits']})"
        cells[column] = f"{solved_count}/{row['problems']} ({milliseconds:g})"
        if row["family"] == "default fit":
            gaps[row["solver"]] = f"{row['gap']:.1g}"
    empty_row = dict.fromkeys(column for cells in cells_by_solver.values() for column in cells)
    return [
        {"solver": solver} | empty_row | cells | {"gap": gaps.get(solver)}
        for solver, cells in cells_by_solver.items()
    ]


def _generate_families(
    problem_count: int, rng: np.random.Generator
) -> Iterator[tuple[str, list[_IsingInstance]]]:
    envs = [make_env(plant) for plant in PAPER_PLANTS]
    for family in AGENTS:
        streams = [_generate_surrogates(env, family, rng) for env in envs]
        yield family, [next(streams[index % len(envs)]) for index in range(problem_count)]
    for size in GAUSSIAN_SIZES:
        models = [sample_gaussian_ising(size, rng) for _ in range(problem_count)]
        yield "Gaussian", [_IsingInstance(ising) for ising in models]
    for size in SPARSE_SIZES if HAS_ANNEALER else ():
        models = [
            _sample_sparse_ising(size, rng) for _ in range(min(problem_count, SPARSE_PROBLEMS))
        ]
        yield "sparse", [_IsingInstance(ising) for ising in models]


def _sample_sparse_ising(size: int, rng: np.random.Generator) -> Ising:
    """Sample a symmetric QUBO with a density of 10% and integer entries within ±100."""
    upper = np.triu(rng.integers(-100, 101, (size, size)) * (rng.random((size, size)) < 0.1))
    return Qubo.from_matrix(upper + np.triu(upper, 1).T).to_ising()


def _compute_energy_range(ising: Ising, rng: np.random.Generator) -> tuple[float, float]:
    """Return the minimum energy, and the maximum minus the minimum."""
    if ising.n <= MAX_QUBITS:
        energies = compute_spectrum(ising)
    else:
        annealer = replace(make_annealing_solver(), options=LONG_ANNEALING)
        negated = Ising(-ising.h, -ising.J)
        extremes = [annealer.candidates(model, 1, rng) for model in (ising, negated)]
        energies = ising.energy(np.vstack(extremes))
    return float(energies.min()), float(np.ptp(energies))


def _generate_surrogates(
    env: CoDesignEnv, family: str, rng: np.random.Generator
) -> Iterator[_IsingInstance]:
    """Yield the non-constant surrogates of consecutive episodes, indefinitely."""
    agent = QuantumCoDesignAgent(env, solver=LocalSearchSolver(), **AGENTS[family])
    published = env.plant.published
    paper_solver = QiteSolver.paper(published.reps, published.tau, published.steps)
    while True:
        seed = int(rng.integers(2**31))
        agent.reset(seed)
        observation, _ = env.reset(seed=seed)
        done, has_yielded = False, False
        while not done:
            observation, _, terminated, truncated, _ = env.step(agent.act(observation))
            done, decision = terminated or truncated, agent.last_decision
            if decision and decision.ising.scale > MIN_RELATIVE_SCALE * abs(decision.ising.offset):
                has_yielded = True
                yield _IsingInstance(decision.ising, paper_solver)
        if not has_yielded:
            raise RuntimeError(f"every surrogate of an episode for {family!r} was constant")


def _select_solvers(instance: _IsingInstance, max_qubit_count: int) -> dict[str, Solver]:
    """Return, by name, the solvers that apply to problems of up to ``max_qubit_count`` qubits."""
    is_enumerable, qaoa = max_qubit_count <= MAX_QUBITS, QaoaSolver()
    solvers: dict[str, Solver] = {"qite": make_solver("qite"), "qite, agent's": ONLINE_QITE_SOLVER}
    if is_enumerable:
        solvers["qite, paper's"] = instance.paper_solver
    if max_qubit_count <= MAX_QAOA_QUBITS:
        solvers["qaoa"] = qaoa
    solvers[f"best of {qaoa.shots}"] = _BestOfRandom(qaoa.shots)
    names = ["random", "local"]
    if HAS_ANNEALER:
        names.append("annealing")
    if is_enumerable:
        names += ["exhaustive", "milp"]
    return solvers | {name: make_solver(name) for name in names}


def _benchmark_family(
    family: str, instances: list[_IsingInstance], rng: np.random.Generator
) -> Iterator[TimingRow]:
    sizes = [instance.ising.n for instance in instances]
    min_energies, energy_ranges = np.transpose(
        [_compute_energy_range(instance.ising.normalised(), rng) for instance in instances]
    )
    solvers = [_select_solvers(instance, max(sizes)) for instance in instances]
    for name in solvers[0]:
        count = min(len(instances), MAX_PROBLEMS.get(name, len(instances)))
        results = [_time_solver(solvers[i][name], instances[i].ising, rng) for i in range(count)]
        best_energies, seconds = np.transpose(results)
        gaps = (best_energies - min_energies[:count]) / energy_ranges[:count]
        is_ground_state = gaps <= GROUND_STATE_TOLERANCE
        yield {
            "family": family,
            "qubits": "–".join(map(str, sorted({min(sizes), max(sizes)}))),
            "solver": name,
            "problems": count,
            "ground_state_rate": float(np.mean(is_ground_state)),
            "gap": float(np.mean(np.where(is_ground_state, 0, gaps))),
            # The median excludes any compilation in the first call.
            "milliseconds": 1e3 * float(np.median(seconds)),
        }


def _time_solver(solver: Solver, ising: Ising, rng: np.random.Generator) -> tuple[float, float]:
    """Return the lowest normalized energy of the solver's candidates, and its time in seconds."""
    start_time = time.perf_counter()
    candidates = solver.candidates(ising, CANDIDATE_COUNT, rng)
    seconds = time.perf_counter() - start_time
    return float(ising.normalised().energy(candidates).min()), seconds
