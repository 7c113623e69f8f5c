"""Compare QITE with an exact solver, on the motor's surrogates."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...agents import ExhaustiveSolver, MilpSolver, QiteSolver, RandomSolver, Solver
from ...common.validation import Floats
from ...envs import make_env
from .findings import (
    Finding,
    StudyContext,
    compute_exact_costs,
    format_median_and_range,
    iterate_paper_decisions,
)

PAPER, RANDOM, DEFAULT = "QITE, paper's settings", "random strings", "QITE, default settings"
PUBLISHED_METRICS = {
    "epochs of 11 with the same string": 8,
    "mean Hamming distance": 0.364,
    "mean energy residual": 3.43e-12,
    "largest energy residual": 2.03e-11,
    "mean cost residual": 0,
    "largest cost residual": 0,
}
QITE_EXPLANATION = (
    "With the paper's settings QITE starts at |0…0⟩ and barely moves in five steps, so it performs "
    "about as well as random strings. Residuals shrink with the ranges, for any solver. Residuals "
    "as small as those published would follow from ranges that had almost collapsed; we could not "
    "reproduce them."
)


def _compare_solvers(seed: int, reopen: bool, exact_solver: Solver) -> dict[str, Floats]:
    """Return each solver's metrics on one episode's surrogates, ordered as `PUBLISHED_METRICS`."""
    env, rng = make_env("motor"), np.random.default_rng(seed).spawn(1)[0]
    epochs_by_solver = defaultdict(list)
    for decision in iterate_paper_decisions(env, seed, search={"reopen": reopen}):
        ising, candidate_count = decision.ising, len(decision.strings)
        optimum = exact_solver.candidates(ising, 1, rng)[0]
        for solver, bitstrings in {
            PAPER: decision.strings,
            RANDOM: RandomSolver().candidates(ising, candidate_count, rng),
            DEFAULT: QiteSolver().candidates(ising, candidate_count, rng),
        }.items():
            best = bitstrings[np.argmin(ising.energy(bitstrings))]
            pair = np.array([best, optimum])
            energy_residual = np.ptp(ising.energy(pair))
            cost_residual = np.ptp(compute_exact_costs(env, decision, pair))
            epochs_by_solver[solver].append(
                (np.sum(best != optimum), energy_residual, cost_residual)
            )
    metrics = {}
    for solver, epochs in epochs_by_solver.items():
        hamming, energy, cost = np.transpose(epochs)
        residuals = energy.mean(), energy.max(), cost.mean(), cost.max()
        metrics[solver] = np.array([np.sum(hamming == 0), hamming.mean(), *residuals])
    return metrics


def study_solver_exactness(context: StudyContext) -> Iterator[Finding]:
    """Compare each solver's lowest-energy candidate of eight with the certified optimum."""
    exact_solver: Solver = ExhaustiveSolver() if context.quick else MilpSolver()
    context.page.add_paragraph(
        f"{'Exhaustive search' if context.quick else 'HiGHS'} replaces Gurobi. Each solver "
        "proposes eight strings for the same surrogate, and the one of lowest energy is compared "
        "with the optimum. The second table resets the ranges at each epoch, so that they never "
        "collapse."
    )
    for label, reopen in (("carried-over ranges", False), ("open ranges", True)):
        runs = [_compare_solvers(seed, reopen, exact_solver) for seed in context.seeds]
        cells_by_solver = {}
        for solver in (PAPER, RANDOM, DEFAULT):
            metrics = np.transpose([run[solver] for run in runs])  # (metric_count, seed_count)
            cells_by_solver[solver] = list(map(format_median_and_range, metrics))
            if solver == PAPER and not reopen:
                for (name, published), values in zip(
                    PUBLISHED_METRICS.items(), metrics, strict=True
                ):
                    yield Finding(name, published, values, QITE_EXPLANATION)
            else:
                yield Finding(f"{label}, {solver}: same string", None, metrics[0])
        rows = zip(PUBLISHED_METRICS, *cells_by_solver.values(), strict=True)
        context.page.add_table([label, *cells_by_solver], rows, "Median (range) over the seeds.")
