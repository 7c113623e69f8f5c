"""Co-design a torque-limited inverted pendulum, and prove a region of attraction.

Run it with ``python examples/pendulum.py``, or give the file to any ``qcodesign`` command.
"""

import numpy as np
import sympy

from qcodesign.agents import QuantumCoDesignAgent, Stability
from qcodesign.envs import CoDesignEnv, Plant
from qcodesign.evaluation import (
    CounterexampleFinder,
    certify,
    largest_level,
    run_episode,
    switching,
)

angle, speed, torque, m, length, g, kp, kd, a, b = sympy.symbols("angle speed u m l g kp kd a b")
plant = Plant(
    name="inverted pendulum",
    states=[angle, speed],  # rad from upright, and rad/s
    dynamics=[speed, g / length * sympy.sin(angle) + torque / (m * length**2)],
    parameters={m: 0.5, length: 1.0, g: 9.81},
    control={torque: -kp * angle - kd * speed},
    input_limits={torque: (-4, 4)},  # N·m; too weak to hold it beyond 0.95 rad
    gains={kp: (0, 30), kd: (0, 10)},
    lyapunov=a * angle**2 + b * angle * speed + speed**2,
    weights={a: (0.1, 40), b: (0, 10)},
    error=[angle, speed],
    initial_state=[0.6, 0.0],
    interval=0.25,
    duration=5.0,
)


def main() -> None:
    env, level = CoDesignEnv(plant), 1.0
    for title, stability in (
        ("Cost alone", Stability()),
        ("With counterexamples", Stability(counterexamples=CounterexampleFinder(plant, level))),
    ):
        episode = run_episode(env, QuantumCoDesignAgent(env, stability=stability), seed=1)
        designs, errors = episode.intervals.params, episode.intervals.error_norm
        proved = sum(certify(plant, design, level).status == "proved" for design in designs)
        print(f"{title}: cost {episode.totals['cost']:.4g}, final error {errors[-1]:.1e}")
        print(f"  {proved} of {len(designs)} designs are proved at level {level:g}.")
        print(f"  {switching(episode, plant)}")
    print(f"The last design, {np.round(designs[-1], 3)}, is {largest_level(plant, designs[-1])}")


if __name__ == "__main__":
    main()
