"""Redesign, a gain schedule and a constant on the servo, with a peak sensitivity of at most 2.

python examples/margins.py [runs] [first seed]
"""

import sys
from dataclasses import replace

import numpy as np

from qcodesign.agents import make_agent
from qcodesign.envs import make_env
from qcodesign.envs.model.margin_requirements import MARGINS, compute_margin_ratio
from qcodesign.evaluation import run_episode

AGENTS = ("quantum-identified", "gain-schedule", "constant", "fixed")
SLACK = 1.1  # A margin counts as kept within this factor: a peak sensitivity of 2.2 for one of 2.
HEADER = "| agent | cost | worst seed | performance | kept |\n|---|---|---|---|---|"


def report(label, env, agent, seeds):
    costs, kept = [], []
    for seed in seeds:
        episode = run_episode(env, agent, seed)
        rows = episode.intervals
        # No estimate can know of a jump in its own interval, and may still be vague in the next.
        steps = np.abs(np.diff(rows.physical, axis=0, prepend=rows.physical[:1]))
        jumps = (steps > 1.5 * np.roll(steps, 1, axis=0)).any(axis=1)
        shares = compute_margin_ratio(
            dict(zip(MARGINS, rows.margins.T, strict=True)), env.plant.margins
        )
        kept += list(shares[~(jumps | np.append(False, jumps[:-1]))] >= 1 / SLACK)
        costs.append([episode.totals["cost"], episode.totals["performance"]])
    (cost, performance), worst = np.mean(costs, axis=0), np.max(costs, axis=0)[0]
    print(
        f"| {label} | {cost:#.3g} | {worst:#.3g} | {performance:#.3g} | {np.mean(kept):.0%} |",
        flush=True,
    )


def main(runs=10, first=0):
    seeds = range(first, first + runs)
    env = make_env("servo", margins={"sensitivity": 2})
    print(HEADER)
    agents = {name: make_agent(name, env, seed=0) for name in AGENTS}
    for name, agent in agents.items():
        report(name, env, agent, seeds)
    for name in ("quantum-identified", "constant"):
        unaware = make_agent(name, make_env("servo"), seed=0)
        report(f"{name}, not told the limit", env, unaware, seeds)
    # The same agents, with the same training, on a drive that is one sample later than they think.
    late = make_env(env.plant, scenario=replace(env.scenario, hidden_delay=0.0005), summary=True)
    for name in AGENTS[:3]:
        report(f"{name}, late drive", late, agents[name], seeds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
