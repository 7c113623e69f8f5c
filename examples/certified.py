"""Intervals with nominal stability or a proof, and what the Lyapunov weights add to that.

``python examples/certified.py servo-v1 pendulum-v1 --seeds 10``
"""

import argparse
from contextlib import suppress

import numpy as np

from qcodesign.agents import make_agent
from qcodesign.envs import make_env
from qcodesign.evaluation import run_episode
from qcodesign.evaluation.certificates.episodes.verdict import certify_run
from qcodesign.evaluation.certificates.exact.loop import ProofBudget, UnsupportedError
from qcodesign.evaluation.certificates.sampled.run import INTERVAL_BUDGET, certify_interval
from qcodesign.evaluation.reports.formatting import format_markdown_table

# The environment's options, and the agent's.
ARMS = {
    "searched": ({}, {}),
    "frozen": ({}, {"search": {"fit_lyapunov": False}}),
    "ignored": ({"cost": {"decay": 0}}, {"search": {"fit_lyapunov": False}}),
}
HEADER = [
    "task, weights",
    "nominal stability",
    "worst seed",
    "proved as run",
    "by own V",
    "performance",
    "cost",
]


def measure_episode(env, options, seed):
    """Return the fractions with nominal stability, a proof and the weights' V, then the costs."""
    episode = run_episode(env, make_agent("quantum-identified", env, seed, **options), seed)
    result, count = certify_run(env.plant, episode), len(episode.intervals.start)
    nominal = [item for item in result.verdicts if item.proof]
    own = 0
    for row in range(count if nominal else 0):
        with suppress(UnsupportedError):
            verdict = certify_interval(
                env.plant,
                episode,
                row,
                is_nominal=True,
                budget=ProofBudget(INTERVAL_BUDGET),
                weights_only=True,
            )
            own += verdict.uses_weights
    shares = np.array([len(nominal), sum(item.is_proved for item in nominal), own]) / count
    return *shares, episode.totals["performance"], episode.totals["cost"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="+")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    given = parser.parse_args()
    table = []
    for task in given.tasks:
        for arm in given.arms:
            env, seeds = make_env(task, **ARMS[arm][0]), given.first_seed + np.arange(given.seeds)
            rows = np.array([measure_episode(env, ARMS[arm][1], int(seed)) for seed in seeds])
            nominal, proved, own, performance, cost = rows.mean(axis=0)
            shares = [f"{share:.0%}" for share in (nominal, rows[:, 0].min(), proved, own)]
            table.append([f"{task}, {arm}", *shares, f"{performance:.4g}", f"{cost:.4g}"])
    print(format_markdown_table(HEADER, table))
