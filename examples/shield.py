"""Random and corner actions, and PPO's training, with and without a shield.

``python examples/shield.py`` plays 1,000 episodes of each; ``--train`` trains PPO instead.
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

from qcodesign.agents.rl import train
from qcodesign.envs import CoDesignEnv, CoDesignVectorEnv, SafeSet, Shield, make_env
from qcodesign.evaluation import safe_set
from qcodesign.evaluation.reports.formatting import format_markdown_table

EPISODES, STEPS = 1000, 50_000
CONSENSUS = ["consensus1", "consensus2"]
# The simulator's error is about this, against V at the start.
NOISE = 1e-12


def play(env: CoDesignEnv, safe: SafeSet, is_shielded: bool) -> dict[str, str]:
    """Half of the episodes draw uniform actions, and the others jump between corners."""
    envs, rng = CoDesignVectorEnv(env, EPISODES), np.random.default_rng(0)
    envs = Shield(envs, safe) if is_shielded else envs
    start = value = safe.value(envs.reset(seed=0)[1]["state"])
    running, (failed, rose) = np.ones(EPISODES, bool), np.zeros((2, EPISODES), bool)
    peak = np.ones(EPISODES)
    while running.any():
        actions = rng.uniform(-1, 1, envs.action_space.shape)
        actions[::2] = np.sign(actions[::2])
        _, _, terminated, truncated, info = envs.step(actions)
        before, value = value, safe.value(info["state"])
        failed |= running & info["failed"]
        rose |= running & ~(value <= before + NOISE * start)
        peak[running] = np.fmax(peak, value / start)[running]
        running &= ~(terminated | truncated)
    return {
        "failed": str(failed.sum()),
        "V rose": str(rose.sum()),
        "highest V over its start": f"{peak.max():.3g}",
    }


def learn(env: CoDesignEnv, safe: SafeSet, is_shielded: bool) -> dict[str, str]:
    """Count the ends of all episodes in which the training explores."""
    counts, step = np.zeros(2, int), CoDesignVectorEnv.step

    def counting(envs, actions):
        result = *_, terminated, truncated, info = step(envs, actions)
        failed = info.get("failed", False) | info.get("final_info", {}).get("failed", False)
        counts[:] += (terminated | truncated).sum(), np.sum(failed)
        return result

    with mock.patch.object(CoDesignVectorEnv, "step", counting), TemporaryDirectory() as out:
        agent = train(Shield(env, safe) if is_shielded else env, "ppo", out=out, steps=STEPS)
    cost = agent.training["best"][1]
    return {"failed": f"{counts[1]} of {counts[0]:,}", "validation cost": f"{cost:.5g}"}


def main() -> None:
    trial = learn if "--train" in sys.argv else play
    ball = make_env(str(Path(__file__).with_name("levitation.py")), scenario={"spread": 1.0})
    sets, trials = [], []
    for name, env in [*((name, make_env(name)) for name in CONSENSUS), ("levitated ball", ball)]:
        clock = time.process_time()
        safe = safe_set(env.plant, robust=env.scenario.alters_parameters)
        seconds = f"{time.process_time() - clock:.1f}"
        ranges = zip(env.plant.gains, safe.low, safe.high, strict=False)
        box = ", ".join(f"{low:.3g} ≤ {gain} ≤ {high:.3g}" for gain, low, high in ranges)
        sets.append(
            [name, box, "everywhere" if safe.level == np.inf else "holds the start", seconds]
        )
        for arm, is_shielded in [("bare", False), ("shielded", True)]:
            trials.append({"plant": f"{name}, {arm}", **trial(env, safe, is_shielded)})
    print(format_markdown_table(["plant", "safe set", "region", "CPU time (s)"], sets), end="\n\n")
    print(format_markdown_table(list(trials[0]), [list(row.values()) for row in trials]))


if __name__ == "__main__":
    main()
