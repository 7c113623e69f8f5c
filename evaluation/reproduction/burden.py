"""The motor's computational burden: bit resolution, Black-Hole iterations, and time by stage."""

from collections.abc import Iterator

import numpy as np

from ...common.figure_layout import create_figure, decorate_axes
from ...common.validation import Floats
from ...envs import make_env
from ..episodes.episode import Episode
from .cases import SEED_EXPLANATION
from .findings import Finding, StudyContext, format_median_and_range

BIT_COUNTS = range(2, 9)  # for each parameter
ITERATION_LIMITS = (2, 4, 6, 8, 10, 15, 20)
SPEED_EXPLANATION = (
    "Ours is compiled, and simulates the ansatz exactly as a matrix product state; the paper "
    "times SciPy and a Qiskit state vector on another machine."
)


def _get_mean_stage_seconds(episode: Episode, stage: str) -> float:
    return float(np.mean([item["seconds"][stage] for item in episode.decisions if item]))


def _compute_closed_loop_metrics(episode: Episode) -> dict[str, float]:
    """Return the paper's metrics of a motor episode. Its errors are flux, speed and currents."""
    samples = episode.samples
    error_norm = np.linalg.norm(samples.error, axis=1)
    mean_squares = np.mean(samples.error**2, axis=0)
    return {
        "final error norm": error_norm[-1],
        "mean error norm": error_norm.mean(),
        "RMS error norm": np.sqrt(mean_squares.sum()),
        "largest error norm": error_norm.max(),
        "flux error RMS": np.sqrt(mean_squares[0]),
        "speed error RMS": np.sqrt(mean_squares[1]),
        "current error RMS": np.sqrt(mean_squares[2:].sum()),
        "performance cost": episode.totals["performance"],
        "integrated decay penalty": episode.totals["decay_penalty"],
        "largest decay penalty rate": max(0.0, samples.lyapunov_rate.max()) ** 2,
        "effort": episode.totals["effort"],
        "peak current (A)": np.linalg.norm(samples.state[:, :2], axis=1).max(),
        "peak voltage (V)": np.linalg.norm(samples.inputs, axis=1).max(),
        "fitting time (ms)": 1e3 * _get_mean_stage_seconds(episode, "surrogate"),
        "solving time (ms)": 1e3 * _get_mean_stage_seconds(episode, "solver"),
    }


def study_bit_resolution(context: StudyContext) -> Iterator[Finding]:
    """Vary the bits for each parameter from two to eight, with local search as in the paper."""
    env, runs = make_env("motor"), []
    for bit_count in BIT_COUNTS:
        episodes = context.run_episodes(env, solver="local", search={"bits": bit_count})
        runs.append([_compute_closed_loop_metrics(episode) for episode in episodes])
    metrics: dict[str, Floats] = {  # each of shape (len(BIT_COUNTS), seed_count)
        name: np.array([[values[name] for values in run] for run in runs]) for name in runs[0][0]
    }
    rows = [(name, *np.median(values, axis=1).tolist()) for name, values in metrics.items()]
    context.page.add_table(["bits", *map(str, BIT_COUNTS)], rows, "Medians over the seeds.")

    explanation = (
        f"{SEED_EXPLANATION} The published errors need a lower speed gain than the authors' main "
        "run has."
    )
    for name, published in {
        "final error norm": 2.139,
        "RMS error norm": 11.53,
        "largest error norm": 19.98,
        "flux error RMS": 1.81e-2,
    }.items():
        means = metrics[name].mean(axis=0)
        yield Finding(f"{name}, mean over 2 to 8 bits", published, means, explanation)
    errors = metrics["RMS error norm"]
    yield Finding(
        "RMS error norm's change over the bits, as a share ('nearly identical')",
        0.05,
        np.ptp(errors, axis=0) / errors.mean(axis=0),
        claim="at most",
    )


def study_stage_times(context: StudyContext) -> Iterator[Finding]:
    """Measure the mean time of each stage of a motor epoch."""
    episodes = context.get_case_episodes("motor")
    seconds = [episode.intervals.decision_seconds.mean() for episode in episodes]
    yield Finding("one epoch (s)", 48.7211, seconds, SPEED_EXPLANATION, "duration")
    for name, stage, published in (
        ("QITE", "solver", 48.0854),
        ("Black-Hole calibration", "calibration", 0.1835),
        ("Hamiltonian fitting", "surrogate", 0.3961),
        ("re-evaluation", "screening", None),
    ):
        seconds = [_get_mean_stage_seconds(episode, stage) for episode in episodes]
        yield Finding(f"{name} (s)", published, seconds, SPEED_EXPLANATION, "duration")
    for bit_count, published in ((2, 12.0704), (3, 49.3017)):
        episodes = context.run_episodes(make_env("motor"), search={"bits": bit_count})
        seconds = [_get_mean_stage_seconds(episode, "solver") for episode in episodes]
        quantity = f"QITE with {bit_count} bits (s)"
        yield Finding(quantity, published, seconds, SPEED_EXPLANATION, "duration")


def study_black_hole_iterations(context: StudyContext) -> Iterator[Finding]:
    """Measure the first calibration's time and range contraction, by its iteration limit."""
    env = make_env("motor")
    full_widths = np.ptp(env.plant.bounds, axis=0)
    seconds, relative_widths, rows = {}, {}, []
    for limit in ITERATION_LIMITS:
        episodes = context.run_episodes(env, search={"iterations": limit})
        first_decisions = [episode.decisions[0] or {} for episode in episodes]
        seconds[limit] = np.array([item["seconds"]["calibration"] for item in first_decisions])
        fractions = [np.ptp(item["ranges"], axis=1) / full_widths for item in first_decisions]
        relative_widths[limit] = np.mean(fractions, axis=1)
        costs = [episode.totals["performance"] for episode in episodes]
        columns = (1e3 * seconds[limit], relative_widths[limit], costs)
        rows.append((limit, *map(format_median_and_range, columns)))
    header = ["iteration limit", "first calibration (ms)", "relative range width", "performance"]
    context.page.add_table(header, rows, "Median (range) over the seeds.")
    figure, (axes,) = create_figure(1)
    axes.plot(ITERATION_LIMITS, list(relative_widths.values()), ".-", color="tab:blue", alpha=0.5)
    decorate_axes(axes, "Calibrated range for each seed", "iteration limit", "relative range width")
    context.page.add_figure(figure)

    for limit, published in ((2, 0.0464), (20, 0.1823)):
        quantity = f"calibration with {limit} iterations (s)"
        yield Finding(quantity, published, seconds[limit], SPEED_EXPLANATION, "duration")
    yield Finding(
        "share of the range cut after iteration 10 ('marginal')",
        0.01,
        relative_widths[10] - relative_widths[20],
        claim="at most",
    )
