"""Prove a region of six reversed Van der Pol oscillators, mixed so that all 12 states are coupled.

V is a sum over the oscillators, so its largest level is that of one: 2.304478.
"""

import time

import numpy as np
import sympy

from qcodesign.envs import Plant
from qcodesign.evaluation import certify

TRUE_LEVEL = 2.304478


def oscillators(count: int, rng: np.random.Generator) -> Plant:
    states = sympy.Matrix(sympy.symbols(f"z:{2 * count}"))
    mixing = sympy.eye(2 * count) + sympy.Matrix(rng.integers(-9, 10, (2 * count,) * 2)) / 40
    pairs = (mixing * states).reshape(count, 2).tolist()
    rates = sympy.Matrix([rate for x, y in pairs for rate in (-y, x + (x**2 - 1) * y)])
    return Plant(
        name="mixed oscillators",
        states=list(states),
        dynamics=list(mixing.inv() * rates),
        lyapunov=sum(1.5 * x**2 - x * y + y**2 for x, y in pairs),
        error=list(states),
        initial_state=[0.1] * (2 * count),
        interval=1.0,
        duration=10.0,
    )


if __name__ == "__main__":
    plant, clock = oscillators(6, np.random.default_rng(0)), time.process_time()
    answer = certify(plant, level=0.99 * TRUE_LEVEL, inner_radius=0)
    print(f"{answer}\n{answer.boxes:,} boxes, {time.process_time() - clock:.0f} s of CPU")
