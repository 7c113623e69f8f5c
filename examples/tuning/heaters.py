"""Tune two coupled PI loops on the simulator of the Temperature Control Lab.

Needs qcodesign[rigs]. The model leaves out each heater's own lag and the sensors' steps of 0.3 K.
"""

import random
import sys

import sympy
import tclab

from qcodesign.agents import Tuner
from qcodesign.envs import Cost, Plant, Uncertain
from qcodesign.evaluation import plot_episode, tuner_episode

T1, T2, z1, z2, r1, r2, Q1, Q2, v1, v2 = sympy.symbols("T1 T2 z1 z2 r1 r2 Q1 Q2 v1 v2")
K1, K2, tau, leak, kp1, ki1, kp2, ki2 = sympy.symbols("K1 K2 tau leak kp1 ki1 kp2 ki2")
plant = Plant(
    name="two heaters",
    states=[T1, T2, z1, z2],
    dynamics=[
        (21 - T1 + leak * (T2 - T1) + K1 * Q1) / tau,
        (21 - T2 + leak * (T1 - T2) + K2 * Q2) / tau,
        ki1 * (r1 - T1) + (Q1 - v1) / 20,
        ki2 * (r2 - T2) + (Q2 - v2) / 20,
    ],
    controller_states=[z1, z2],
    parameters={K1: Uncertain(0.6, (0.2, 1)), K2: Uncertain(0.4, (0.2, 1))}
    | {tau: Uncertain(150, (80, 300)), leak: Uncertain(0.1, (0, 0.5))},
    references={r1: 30, r2: 28},
    control={v1: kp1 * (r1 - T1) + z1, v2: kp2 * (r2 - T2) + z2, Q1: v1, Q2: v2},
    input_limits={Q1: (0, 100), Q2: (0, 100)},
    gains={kp1: (0.5, 100), ki1: (0.002, 5), kp2: (0.5, 100), ki2: (0.002, 5)},
    error=[r1 - T1, r2 - T2],
    equilibrium=[r1, r2, (r1 - 21 + leak * (r1 - r2)) / K1, (r2 - 21 + leak * (r2 - r1)) / K2],
    lyapunov=(r1 - T1) ** 2 + (r2 - T2) ** 2,
    initial_state=[21, 21, 0, 0],
    sample_time=3,
    interval=90,
    duration=900,
    cost=Cost(error=1, effort=(0, 0, 1e-3, 1e-3), decay=0, positivity=0),
)


def main(picture="heaters.png"):
    """Three runs from slow gains, and a picture of the first and the last."""
    random.seed(0)  # The simulator's noise.
    tuner, episodes = Tuner(plant, start=[3, 0.02, 3, 0.02], seed=0), []
    for run in range(3):
        lab = tclab.TCLabModel(synced=False)
        lab.tlast = 0
        tuner.restart()
        for time in range(0, 900, 3):
            lab.update(time)
            set_points = {"r1": 30 if time < 450 else 35, "r2": 28}
            inputs = tuner.step(time, {"T1": lab.T1, "T2": lab.T2} | set_points)
            lab.Q1(inputs["Q1"])
            lab.Q2(inputs["Q2"])
        episodes.append(tuner_episode(tuner))
        print(f"run {run + 1} cost {episodes[-1].totals['cost']:.0f}. {tuner}")
    panels = ["States T1, T2", "Inputs Q1, Q2", "Controller gains", "Extra lag"]
    plot_episode({"run 1": episodes[0], "run 3": episodes[2]}, panels).savefig(picture)
    return episodes


if __name__ == "__main__":
    main(*sys.argv[1:])
