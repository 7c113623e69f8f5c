"""The default agent's worst seed on each plant of this folder, beside the best constant gains.

The yardstick shares nothing with commissioning: SciPy's differential evolution, started around
the Riccati gains where the law is a state feedback. It pays no Lyapunov penalty; the agent does.

Run it with ``python examples/fields/compare.py [PLANT ...]``.
"""

import sys
from pathlib import Path

import numpy as np
import scipy
import sympy

from qcodesign.agents import QuantumCoDesignAgent
from qcodesign.envs import CoDesignVectorEnv, make_env
from qcodesign.evaluation import run_episode

PLANTS = ["cartpole_gains", "cartpole", "vtol", "arm", "converter", "aircraft", "trailer"]
PLANTS += ["compressor", "convection", "fermenter", "glucose", "ship"]
POPULATION, SEEDS = 40, 10


def riccati_gains(plant):
    """The LQR gains of a plant whose law is a state feedback with a trim."""
    at = dict(zip(plant.states, plant.equilibrium or [0] * len(plant.states), strict=True))
    rates = sympy.Matrix(plant.dynamics)
    a, b = (
        np.array(rates.jacobian(list(by)).subs(at | plant.trim), float)
        for by in (plant.states, plant.control)
    )
    costs = scipy.linalg.solve_continuous_are(a, b, plant.error_weights, plant.effort_weights)
    return np.linalg.solve(plant.effort_weights, b.T @ costs).ravel()


def best_constant(env):
    """The least performance cost found for gains that are held for the whole episode."""
    plant, rng, count = env.plant, np.random.default_rng(0), len(env.plant.gains)
    envs, (low, high) = CoDesignVectorEnv(env, POPULATION), plant.bounds

    def performance(gains):
        designs = np.hstack([gains.T, np.tile(high[count:], (POPULATION, 1))])
        envs.reset(seed=0)
        total = np.zeros(POPULATION)
        for _ in plant.times[1:]:
            total += envs.step(env.to_action(designs))[-1].get("performance", 0.0)
        return total

    first = rng.uniform(low, high, (POPULATION, len(low)))[:, :count]
    if plant.trim:
        spread = np.linspace(0, 0.4, POPULATION)[:, None] * rng.standard_normal(first.shape)
        first = riccati_gains(plant) * np.exp(spread)
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 1e-4, "rng": rng}
    bounds = list(plant.gains.values())
    return scipy.optimize.differential_evolution(
        performance, bounds, init=first, maxiter=60, **options
    ).fun


def main(names):
    print("| plant | parameters | best constant | median | worst seed | commissioning (s) |")
    print("|---|---|---|---|---|---|")
    for name in names:
        env = make_env(f"{Path(__file__).with_name('plants.py')}:{name}")
        best = best_constant(env)
        episodes = [run_episode(env, QuantumCoDesignAgent(env), seed) for seed in range(SEEDS)]
        excess = np.array([episode.totals["cost"] for episode in episodes]) / best - 1
        seconds = max(episode.commissioning["seconds"] for episode in episodes)
        cells = f"{best:.5g} | {np.median(excess):+.2%} | {excess.max():+.2%} | {seconds:.1f}"
        print(f"| `{name}` | {len(env.plant.param_names)} | {cells} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or PLANTS)
