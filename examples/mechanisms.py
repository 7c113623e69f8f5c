"""An ablation of the identifying agent's mechanisms for uncertainty, one at a time."""

from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import sympy

from qcodesign.agents import make_agent
from qcodesign.agents.design import redesign
from qcodesign.agents.design.scenarios import sampling
from qcodesign.agents.estimation import input_filter
from qcodesign.agents.estimation.belief import Belief
from qcodesign.agents.model_based.predictive import PredictiveAgent
from qcodesign.envs import Change, Cost, Plant, Uncertain, make_env
from qcodesign.evaluation import run_episode

SEEDS = range(5)
x, u, k, push, b = sympy.symbols("x u k push b")
LOOP = Plant(
    states=[x],
    dynamics=[push + b * u],
    parameters={push: 0.0, b: Uncertain(1.0, (0.5, 4))},
    control={u: -k * x},
    input_limits={u: (-20, 20)},
    gains={k: (1, 150)},
    sample_time=0.01,
    delay=0.01,
    lyapunov=x**2,
    error=[x],
    initial_state=[0.1],
    cost=Cost(effort=1e-4, decay=0, positivity=0),
    interval=1.0,
    duration=10.0,
)
NOISE = {"process_noise": 1.0, "correlation_time": 0.1, "sensor_noise": 0.002, "noise": 0.002}


def create_environments():
    """A small loop under four perturbations, and the servo with one sample of hidden delay."""
    perturbations = {
        "late": {"hidden_delay": 0.05},
        "jumps": {"changes": [Change(t, {"b": value}) for t, value in ((3, 4), (5, 1), (7, 4))]},
        "drifts": {"changes": [Change(2.0, {"b": 4.0}, over=5.0)]},
        "disturbed": {"changes": [Change(3.0, {"push": 15.0}), Change(4.0, {"push": 0.0})]},
    }
    envs = {name: make_env(LOOP, scenario=NOISE | fields) for name, fields in perturbations.items()}
    late = replace(make_env("servo").scenario, hidden_delay=0.0005)
    return envs | {"servo, late": make_env("servo", scenario=late)}


# What is taken away: a change to the code, and one to the search's settings.
WITHOUT = {
    "nothing": (nullcontext, {}),
    "the unmodelled part": (lambda: patch.object(input_filter, "PRIOR_STD", np.zeros(6)), {}),
    "all scenarios but the most probable": (nullcontext, {"hedge": 0}),
    "scenarios with a jump": (lambda: patch.object(Belief, "jump_probability", 0.0), {}),
    "scenarios with a long delay": (
        lambda: patch.object(sampling, "LONG_DELAY_PROBABILITY", 1e-12),
        {},
    ),
    "the trend": (lambda: patch.object(Belief, "trend", 0.0), {}),
    "earlier designs": (
        lambda: patch.object(redesign.RedesignProblem, "recall_designs", lambda _: []),
        {},
    ),
    "confirming on all scenarios": (nullcontext, {"confirm": False}),
    "going back": (lambda: patch.object(PredictiveAgent, "_try_rollback", lambda *_: False), {}),
}


def main():
    """Print each mean cost over that of the whole agent."""
    envs, full_costs = create_environments(), None
    print("| without |", " | ".join(envs), "|\n|---" + "|---" * len(envs) + "|")
    for name, (change, search) in WITHOUT.items():
        costs = []
        for env in envs.values():
            agent = make_agent("quantum-identified", env, seed=0, search=search)
            agent.commission()
            with change():
                episodes = [run_episode(env, agent, seed, samples=2) for seed in SEEDS]
            costs.append(np.mean([episode.totals["cost"] for episode in episodes]))
        full_costs = full_costs or costs
        ratios = (f"{ratio:.3g}" for ratio in np.divide(costs, full_costs))
        print(f"| {name} |", " | ".join(ratios), "|", flush=True)


if __name__ == "__main__":
    main()
