"""What commissioning and the screens contribute on unstable plants, judged by SymPy's Jacobian.

Run it with ``python examples/fields/ablation.py``.
"""

from pathlib import Path

import numpy as np
import sympy

from qcodesign.agents import QuantumCoDesignAgent
from qcodesign.envs import make_env
from qcodesign.evaluation import run_episode

PLANTS, SEEDS = ("cartpole", "trailer"), 10
WITHOUT = [
    (),
    ("commission",),
    ("screen_stability",),
    ("commission", "screen_stability"),
    ("fit_lyapunov",),
    ("commission", "screen_stability", "fit_lyapunov", "positive_definite"),
]


def judge(plant):
    """A function of a design: is its loop unstable, and does V fail to prove it stable?"""
    rest = dict.fromkeys(plant.states, 0)
    loop = sympy.Matrix(plant.dynamics).xreplace(plant.control).jacobian(plant.states)
    both = [loop.xreplace(rest), sympy.hessian(plant.lyapunov, plant.states)]
    matrices = sympy.lambdify([*plant.gains, *plant.weights], both)

    def flaws(design):
        a, p = matrices(*design)
        proves = np.linalg.eigvalsh(p)[0] > 0 > np.linalg.eigvalsh(a.T @ p + p @ a)[-1]
        return np.linalg.eigvals(a).real.max() > 0, not proves

    return flaws


def main():
    print("| plant | without | median cost | worst seed | unstable designs | V proves nothing |")
    print("|---|---|---|---|---|---|")
    for name in PLANTS:
        env = make_env(f"{Path(__file__).with_name('plants.py')}:{name}")
        flaws = judge(env.plant)
        for parts in WITHOUT:
            agents = (
                QuantumCoDesignAgent(env, search=dict.fromkeys(parts, False)) for _ in range(SEEDS)
            )
            episodes = [run_episode(env, agent, seed) for seed, agent in enumerate(agents)]
            costs = [episode.totals["cost"] for episode in episodes]
            designs = np.vstack([episode.intervals.params for episode in episodes])
            unstable, unproved = np.mean([flaws(design) for design in designs], axis=0)
            cells = f"{np.median(costs):.4g} | {max(costs):.4g} | {unstable:.0%} | {unproved:.0%}"
            print(f"| `{name}` | {', '.join(parts) or 'nothing'} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
