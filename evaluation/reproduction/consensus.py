"""First-order consensus: the penalty weight ρ, the sample count N_s, and surrogate accuracy."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.stats import spearmanr

from ...agents import ExhaustiveSolver, QuantumDecision
from ...agents.search.surrogate import distinct_strings
from ...common.validation import Floats
from ...envs import CoDesignEnv, make_env
from ...envs.simulation.simulator import Conditions
from ..episodes.episode import Episode
from .findings import (
    Finding,
    StudyContext,
    compute_exact_costs,
    format_median_and_range,
    iterate_paper_decisions,
)

PENALTIES, SAMPLE_COUNTS = (0, 0.1, 1, 10), (30, 75, 150, 300)
CHECK_POINTS = 1000  # of the paper's separate check of dV/dt
HELD_OUT_COUNT = 256  # bitstrings


class FitQuality(NamedTuple):
    """The accuracy of a surrogate. The RMSE is normalized by the range of the exact costs."""

    normalized_rmse: float
    r_squared: float
    spearman_correlation: float
    pairwise_accuracy: float


def _count_decay_violations(env: CoDesignEnv, episode: Episode, point_count: int) -> int:
    """Count the points with dV/dt > 0, among ``point_count`` on each decision's horizon."""
    intervals, horizon = episode.intervals, env.plant.cost.horizon or env.plant.interval
    initial_states = np.vstack([env.plant.initial_state, intervals.state[:-1]])
    starts = Conditions(intervals.start, initial_states, intervals.params)
    rollout = env.simulator.integrate_until(starts, intervals.start + horizon, samples=point_count)
    params = intervals.params.repeat(point_count, axis=0)
    points = Conditions(0.0, np.vstack(list(rollout.trace)), params)
    return int(np.sum(env.simulator.evaluate_signals(points).lyapunov_rate > 0))


def study_penalty_and_samples(context: StudyContext) -> Iterator[Finding]:
    """Repeat the episodes over a grid of ρ and N_s, with the separate 1,000-point check."""
    diagonal = zip(PENALTIES, SAMPLE_COUNTS, strict=True)
    rows, metrics = [], []
    for penalty, sample_count in diagonal if context.quick else product(PENALTIES, SAMPLE_COUNTS):
        env = make_env("consensus1", cost={"decay": penalty, "samples": sample_count})
        episodes = context.run_episodes(env)
        costs = [episode.totals["performance"] for episode in episodes]
        errors = [episode.intervals.error_norm[-1] for episode in episodes]
        at_samples = [_count_decay_violations(env, episode, sample_count) for episode in episodes]
        in_check = [_count_decay_violations(env, episode, CHECK_POINTS) for episode in episodes]
        cells = map(format_median_and_range, (costs, errors, at_samples, in_check))
        rows.append((penalty, sample_count, *cells))
        metrics.append((errors, at_samples, in_check))
    header = ["ρ", "N_s", "performance", "final error", "dV/dt > 0", "dV/dt > 0 of 1,000 points"]
    context.page.add_table(header, rows, "Median (range) over the seeds.")
    max_errors, max_at_samples, max_in_check = np.max(metrics, axis=0)
    yield Finding("worst final error over ρ and N_s", 1e-8, max_errors, claim="at most")
    yield Finding("samples with dV/dt > 0", 0, max_at_samples, claim="at most")
    yield Finding(
        "points with dV/dt > 0 in the 1,000-point check", 0, max_in_check, claim="at most"
    )


def compute_fit_quality(predicted: Floats, exact: Floats) -> FitQuality:
    """Compare ``predicted`` with ``exact`` costs. Pairs that tie in ``exact`` are not counted."""
    mean_squared_error = np.mean((predicted - exact) ** 2)
    first, second = np.triu_indices(len(exact), 1)
    exact_order = np.sign(exact[first] - exact[second])
    is_concordant = np.sign(predicted[first] - predicted[second]) == exact_order
    return FitQuality(
        normalized_rmse=np.sqrt(mean_squared_error) / np.ptp(exact),
        r_squared=1 - mean_squared_error / np.var(exact),
        spearman_correlation=spearmanr(predicted, exact).statistic,
        pairwise_accuracy=is_concordant[exact_order != 0].mean(),
    )


def _evaluate_surrogate(
    env: CoDesignEnv, decision: QuantumDecision, rng: np.random.Generator
) -> dict[str, float]:
    """Return the `FitQuality` on held-out bitstrings and the selection metrics, by name."""
    qubit_count, training = decision.encoding.qubits, set(map(tuple, decision.training))
    sampled = distinct_strings(
        qubit_count, min(2**qubit_count, HELD_OUT_COUNT + len(training)), rng
    )
    held_out = np.array([row for row in sampled if tuple(row) not in training][:HELD_OUT_COUNT])
    held_out_costs = compute_exact_costs(env, decision, held_out)
    lowest_energy = ExhaustiveSolver().candidates(decision.ising, len(decision.strings), rng)
    exhaustive_cost = compute_exact_costs(env, decision, lowest_energy).min()
    best_cost = min(held_out_costs.min(), exhaustive_cost, decision.cost)
    first_choice = decision.surrogate.energy(decision.strings).argmin()
    quality = compute_fit_quality(decision.surrogate.energy(held_out), held_out_costs)
    return quality._asdict() | {
        "is_reranked": float(decision.costs[first_choice] > decision.cost),
        "exhaustive_regret": round(exhaustive_cost / best_cost - 1, 9),
        "qite_regret": round(decision.cost / best_cost - 1, 9),
    }


def study_surrogate_quality(context: StudyContext) -> Iterator[Finding]:
    """Evaluate the surrogate on bitstrings that it was not fitted to."""
    context.page.add_paragraph(
        f"Each epoch is evaluated on {HELD_OUT_COUNT} held-out strings, and each seed by its mean "
        "over the epochs. Regret is the chosen cost's relative excess over the best of a pool: the "
        "held-out strings, QITE's candidates, and the surrogate's 32 lowest-energy strings."
    )
    env = make_env("consensus1")
    means: dict[str, list[float]] = {}  # for each metric, one value for each seed
    for seed in context.seeds:
        rng = np.random.default_rng(seed).spawn(1)[0]
        epochs = [
            _evaluate_surrogate(env, item, rng) for item in iterate_paper_decisions(env, seed)
        ]
        for name in epochs[0]:
            means.setdefault(name, []).append(float(np.mean([epoch[name] for epoch in epochs])))

    width = "The fit's error grows with the calibrated ranges' width, which depends on the seed."
    yield Finding("normalised RMSE", 8.23e-5, means["normalized_rmse"], width)
    yield Finding("R²", 0.999, means["r_squared"], width, "at least")
    yield Finding("Spearman correlation", 0.9971, means["spearman_correlation"], width)
    yield Finding("pairwise ranking accuracy", 0.9977, means["pairwise_accuracy"], width)
    yield Finding(
        "share of epochs where re-evaluation changes the first choice",
        0.5,
        means["is_reranked"],
        "Strings that differ only in their Lyapunov weights cost the same while the decay penalty "
        "is zero. We count a change only if the cost decreases.",
    )
    yield Finding(
        "regret of the surrogate's 32 lowest strings",
        0,
        means["exhaustive_regret"],
        width,
        "at most",
    )
    yield Finding(
        "regret of QITE's 32 candidates",
        0,
        means["qite_regret"],
        "With the paper's settings QITE often misses the surrogate's lowest-energy strings.",
        "at most",
    )
    episodes = context.run_episodes(env, solver="exhaustive")
    yield Finding(
        "final error with the 32 lowest strings",
        1.226e-10,
        [episode.intervals.error_norm[-1] for episode in episodes],
        "An episode terminates at the first redesign below 1e-8; how far below is incidental.",
    )
