"""The identifying agent against the best constant, with and without a delay that it is not told."""

from dataclasses import replace

import numpy as np

from qcodesign.agents import make_agent
from qcodesign.envs import make_env
from qcodesign.evaluation import run_episode

DELAYS = {"pendulum": [3], "quadrotor": [2], "reactor": [1], "grid": [1], "servo": [1, 2]}


def costs(env, name):
    """By seed and interval."""
    agent = make_agent(name, env, seed=0)
    episodes = (run_episode(env, agent, seed, samples=2) for seed in range(10))
    return [episode.intervals.terms.sum(axis=1) for episode in episodes]


def main():
    """Print the ratio of the mean costs, and the worst seed's. A delay takes time to learn."""
    print("| task | hidden samples | counted | cost ÷ constant | worst seed |\n" + "|---" * 5 + "|")
    for task, delays in DELAYS.items():
        plain = make_env(task)
        for samples in [0, *delays]:
            scenario = replace(plain.scenario, hidden_delay=samples * plain.plant.sample_time)
            env, first = (
                make_env(task, scenario=scenario),
                len(plain.plant.times) // 2 * (samples > 0),
            )
            ours, theirs = (
                np.array([row[first:].sum() for row in costs(env, name)])
                for name in ("quantum-identified", "constant")
            )
            counted = "second half" if first else "all"
            ratios = f"{ours.mean() / theirs.mean():.2f} | {max(ours / theirs):.2f}"
            print(f"| {task} | {samples} | {counted} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
