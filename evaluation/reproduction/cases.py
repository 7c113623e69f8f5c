"""The three case studies, the motor's fixed-gain baseline, and the sampled Lyapunov conditions."""

from collections.abc import Iterator

import numpy as np

from ...agents import FixedAgent
from ...envs import make_env
from ...envs.plants.catalogue import PAPER_PLANTS
from ..episodes.episode import Episode
from ..episodes.figures import plot_episode
from ..episodes.runner import run_episode
from .findings import SAMPLES_PER_INTERVAL, Finding, StudyContext

SEED_EXPLANATION = (
    "The paper shows one run. Its first calibration fixes the gains permanently, because each "
    "epoch starts from the previous one's contracted range, so the number depends on the seed."
)
NOTEBOOK_COSTS = {"consensus1": 68.62, "consensus2": 2120.0, "motor": 8299.0}
PUBLISHED_MAX_LYAPUNOV_RATES = {"consensus1": -7.46e-15, "consensus2": -2.58, "motor": 2.86e4}


def _get_totals(episodes: list[Episode], term: str) -> list[float]:
    return [episode.totals[term] for episode in episodes]


def study_cases(context: StudyContext) -> Iterator[Finding]:
    """Run the closed loops of the paper's Sections IV-B to IV-D."""
    context.page.add_paragraph(
        "The panels show the first seed. The paper prints no episode costs; those marked "
        "'notebook' come from replaying the parameters that the authors' notebooks print."
    )
    episodes = {name: context.get_case_episodes(name) for name in PAPER_PLANTS}
    for first, *_ in episodes.values():
        context.page.add_figure(plot_episode(first), first.env["plant"].capitalize())

    first_errors = [episode.intervals.error_norm[0] for episode in episodes["consensus1"]]
    final_errors = [episode.intervals.error_norm[-1] for episode in episodes["consensus1"]]
    end_times = [episode.samples.time[-1] for episode in episodes["consensus1"]]
    yield Finding("consensus1: error after one interval", 0.9924, first_errors, SEED_EXPLANATION)
    yield Finding("consensus1: final error", 1e-8, final_errors, claim="at most")
    yield Finding("consensus1: time to 1e-8 (s)", 2.0, end_times, SEED_EXPLANATION)
    for name, published in NOTEBOOK_COSTS.items():
        costs = _get_totals(episodes[name], "performance")
        yield Finding(f"{name}: performance cost (notebook)", published, costs, SEED_EXPLANATION)
    final_errors = [episode.intervals.error_norm[-1] for episode in episodes["consensus2"]]
    yield Finding("consensus2: error at the end (notebook)", 1.15, final_errors, SEED_EXPLANATION)
    penalties = _get_totals(episodes["motor"], "decay_penalty")
    yield Finding("motor: decay penalty (notebook)", 2.7e6, penalties, SEED_EXPLANATION)


def study_fixed_baseline(context: StudyContext) -> Iterator[Finding]:
    """Run the motor with all gains at 100, with and without the model mismatch."""
    episodes = {}
    for label, parameters in {"with the mismatch": {}, "without it": {"L_m": 0.24}}.items():
        env = make_env("motor", parameters=parameters)
        episodes[label] = run_episode(env, FixedAgent(env), samples=SAMPLES_PER_INTERVAL)
        cost = episodes[label].totals["performance"]
        yield Finding(f"fixed gains {label}: performance cost", None, [cost])
    figure = plot_episode(episodes, ["Speed", "Rotor flux", "Error norm"])
    context.page.add_figure(figure, "The fixed-gain baseline, which is deterministic.")
    codesign_costs = np.array(_get_totals(context.get_case_episodes("motor"), "performance"))
    ratios = episodes["with the mismatch"].totals["performance"] / codesign_costs
    yield Finding(
        "fixed gains' cost over co-design's, with the mismatch", 1, ratios, claim="at least"
    )


def study_sampled_conditions(context: StudyContext) -> Iterator[Finding]:
    """Check positivity and decay of V at the samples of the closed-loop trajectories."""
    soft_penalty = (
        "The decay term is a soft penalty, and its prediction horizon is shorter than the interval."
    )
    last_sample = (
        "It occurs at the last sample, so it shows only how far below the tolerance the episode "
        "terminated."
    )
    for name, published_rate in PUBLISHED_MAX_LYAPUNOV_RATES.items():
        runs = [episode.samples for episode in context.get_case_episodes(name)]
        violations = [max(0.0, -run.lyapunov.min()) for run in runs]
        yield Finding(f"{name}: positivity violation", 0, violations, claim="at most")
        max_rates = [run.lyapunov_rate.max() for run in runs]
        explanation = last_sample if name == "consensus1" else SEED_EXPLANATION
        yield Finding(f"{name}: largest dV/dt", published_rate, max_rates, explanation)
        if name != "motor":
            decay_violations = np.maximum(max_rates, 0)
            yield Finding(f"{name}: decay violation", 0, decay_violations, soft_penalty, "at most")

    runs = [episode.samples for episode in context.get_case_episodes("motor")]
    yield Finding("motor: least V", 0.131, [run.lyapunov.min() for run in runs], SEED_EXPLANATION)
    yield Finding(
        "motor: samples of 2,190 with dV/dt > 0",
        1073,
        [float(np.sum(run.lyapunov_rate > 0)) for run in runs],
        "At constant speed dV/dt is zero up to the integrator's error, so its sign there, and "
        "with it this count, depends on the integrator.",
    )
