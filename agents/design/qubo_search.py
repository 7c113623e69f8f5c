"""The paper's search: Black Hole calibration, a fitted QUBO, QITE and exact re-evaluation."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common.plugins import load_object
from ...common.validation import Floats, validate_finite_array
from ..search.calibration import Calibration, black_hole, scatter
from ..search.encoding import Encoding, Integers, choose_bit_counts
from ..search.refinement import AdaptiveGrid, FixedGrid
from ..solvers import DimodSolver, Ising, MpsEngine, QiteResult, QiteSolver, Solver, make_solver
from .decision import Decision
from .objective import Objective
from .quantum_decision import QuantumDecision
from .task import DesignTask

STAGES = ("calibration", "surrogate", "solver", "screening")
# An inexact solution suffices, since the next round corrects it.
ONLINE_QITE_SOLVER = QiteSolver(steps=6, restarts=2, scouts=32)
MAX_INITIAL_RADIUS = 0.15  # of the trust region, as a half-width in the unit cube


def prepare_solver(solver: Any, task: DesignTask, preset: str = "default") -> Solver:
    """Resolve ``solver``, and check that it and the surrogate support the size of ``task``.

    Args:
        solver: A solver or its class, a dimod sampler, a registered name, or ``"module:name"``.
            None selects QITE.
        task: The plant and the agent's settings.
        preset: Determines the settings of a QITE solver that is selected by name.
    """
    task.search.check_surrogate(task.qubit_count, len(task.plant.param_names))
    solver = "qite" if solver is None else solver
    if isinstance(solver, str) and (":" in solver or solver.endswith(".py")):
        solver = load_object(solver, "solver")
    elif isinstance(solver, str):
        solver, paper = make_solver(solver), task.plant.published
        if preset == "paper" and isinstance(solver, QiteSolver):
            solver = QiteSolver.paper(paper.reps, paper.tau, paper.steps, solver.engine)
        elif solver == QiteSolver():
            solver = ONLINE_QITE_SOLVER
    solver = solver() if isinstance(solver, type) else solver
    if hasattr(solver, "sample") and not hasattr(solver, "candidates"):
        solver = DimodSolver(solver)
    if not callable(getattr(solver, "candidates", None)):
        raise ValueError(f"a solver needs a method candidates(ising, k, rng); {solver!r} has none")
    if type(solver) is QiteSolver and solver.engine == "mps":
        MpsEngine.check_size(task.qubit_count, solver.reps)
        # Load the compiled kernels beforehand, so that the first decision meets its deadline.
        solver.solve(Ising([1.0, 1.0], np.ones((2, 2))), 1, np.random.default_rng(0))
    return solver


def _split_evenly(total: int, part_count: int) -> list[int]:
    """Divide ``total`` into ``part_count`` nearly equal integers, each at least one."""
    return np.maximum(np.diff(np.arange(part_count + 1) * total // part_count), 1).tolist()


class _StageTimer:
    """Accumulates the wall-clock time (s) of each of the `STAGES`."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)
        self._start_time = time.perf_counter()

    def end_stage(self, stage: str) -> None:
        """Add the time since the previous call to ``stage``."""
        now = time.perf_counter()
        self.seconds[stage] += now - self._start_time
        self._start_time = now


@dataclass(frozen=True)
class QuboSearch:
    """Minimises an `Objective` through QUBO surrogates.

    Attributes:
        solver: Proposes low-energy bitstrings for each surrogate.
        start: A known design that is a candidate even if ``keep_incumbent`` is disabled.
    """

    solver: Solver
    start: Floats | None = None

    def __call__(
        self, objective: Objective, previous: Decision | None, rng: np.random.Generator
    ) -> QuantumDecision:
        search, timer = objective.task.search, _StageTimer()
        previous = previous if isinstance(previous, QuantumDecision) else None
        box = self._calibrate_box(objective, previous, rng)
        grid = self._build_grid(objective, box, previous)
        timer.end_stage("calibration")

        round_count = search.rounds if search.fit_parameters else 1
        sample_counts = _split_evenly(search.training_size(grid.encoding.qubits), round_count)
        candidate_counts = _split_evenly(search.candidates, round_count)
        for sample_count, candidate_count in zip(sample_counts, candidate_counts, strict=True):
            training = grid.sample_bitstrings(sample_count, rng)
            surrogate = grid.fit_qubo(training, objective(grid.encoding.decode(training)))
            encoding = grid.encoding  # The fit may have shifted the grid.
            timer.end_stage("surrogate")
            bitstrings, qite = self._solve_ising(surrogate.to_ising(), candidate_count, rng)
            timer.end_stage("solver")
            points, incumbent_cost = encoding.decode(bitstrings), objective.best_cost
            designs = objective.to_params(points)
            costs = objective.evaluate_designs(designs)
            grid.update_region(points[costs.argmin()], objective.best_cost < incumbent_cost)
            timer.end_stage("screening")

        candidates, costs, best_index = self._select_winner(objective, designs, costs)
        outcome = objective.outcome
        outcome.update(params=candidates[best_index], cost=float(costs[best_index]))
        return QuantumDecision(
            **outcome,
            seconds=timer.seconds,
            ranges=objective.task.coordinates.to_params(np.array([encoding.low, encoding.high])).T,
            iterations=box.iterations,
            encoding=encoding,
            training=training,
            surrogate=surrogate,
            strings=bitstrings,
            candidates=candidates,
            costs=costs,
            qite=qite,
            curvature=grid.curvature,
        )

    def _calibrate_box(
        self, objective: Objective, previous: QuantumDecision | None, rng: np.random.Generator
    ) -> Calibration:
        """Return the part of the unit cube to encode, found by the Black Hole algorithm."""
        search, coordinates = objective.task.search, objective.task.coordinates
        low, high = np.zeros(len(coordinates.low)), np.ones(len(coordinates.low))
        if not search.reopen and previous is not None:
            low, high = previous.encoding.low, previous.encoding.high
        scale = 1.0 if search.relative_width else coordinates.high - coordinates.low
        # A fixed parameter has zero width.
        freeze_width = search.freeze_width / np.where(
            coordinates.high > coordinates.low, scale, 1.0
        )
        population = scatter(low, high, search.population, rng, objective.warm_point)
        box = black_hole(objective, population, search.iterations, freeze_width, rng)
        if not search.reopen:
            return box
        # The population only contracts, so its best point is often on the boundary of the box.
        # Centring the box on that point includes the region beyond it.
        center = objective.best_point
        radius = np.maximum(box.high - box.low, freeze_width) / 2
        return box._replace(low=(center - radius).clip(0, 1), high=(center + radius).clip(0, 1))

    def _build_grid(
        self, objective: Objective, box: Calibration, previous: QuantumDecision | None
    ) -> FixedGrid:
        search, coordinates = objective.task.search, objective.task.coordinates
        low, high = box.low, box.high
        physical_widths = np.ptp(coordinates.to_params(np.array([low, high])), axis=0)
        bits = np.full(len(low), search.bits) if search.bits else choose_bit_counts(physical_widths)
        if not search.fit_parameters or not objective.task.is_searched.any():
            return FixedGrid(Encoding(low, high, bits), search.robust_fit)
        radius = np.minimum((high - low) / 2, MAX_INITIAL_RADIUS)
        curvature = previous.curvature if previous is not None and search.remember else None
        if search.reopen:
            low, high = np.zeros_like(low), np.ones_like(low)
        limits = Encoding(low, high, bits)
        return AdaptiveGrid(objective, limits, radius, curvature, search.robust_fit)

    def _solve_ising(
        self, ising: Ising, count: int, rng: np.random.Generator
    ) -> tuple[Integers, QiteResult | None]:
        """Return the solver's validated candidates, and the final state if the solver is QITE."""
        count = min(count, 2**ising.n)
        if type(self.solver) is QiteSolver:
            result = self.solver.solve(ising, count, rng)
            return result.candidates.astype(np.int64), result
        label = f"the candidates of {type(self.solver).__name__}"
        candidates = self.solver.candidates(ising, count, rng)
        bitstrings = validate_finite_array(label, candidates, (None, ising.n))
        if len(bitstrings) == 0 or not np.isin(bitstrings, (0, 1)).all():
            raise ValueError(f"{label} must be at least one row of zeros and ones")
        return bitstrings.astype(np.int64), None

    def _select_winner(
        self, objective: Objective, designs: Floats, costs: Floats
    ) -> tuple[Floats, Floats, int]:
        """Append the known designs; return all candidates, their costs and the best one's index."""
        keeps_incumbent = objective.task.search.keep_incumbent
        known = [(objective.best_params, objective.best_cost)] if keeps_incumbent else []
        known += [
            (design, cost)
            for design, cost in zip(objective.known_designs, objective.known_costs, strict=True)
            if keeps_incumbent or np.array_equal(design, np.asarray(self.start))
        ]
        if not known:
            return designs, costs, int(costs.argmin())
        candidates = np.vstack([designs, *(design for design, _ in known)])
        costs = np.append(costs, [cost for _, cost in known])
        # The incumbent is last and wins ties, so the design changes only for an improvement.
        return candidates, costs, len(costs) - 1 - int(costs[::-1].argmin())
