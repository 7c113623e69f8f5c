"""Stop a tumbling satellite under a fixed-time condition, and prove a bound on the time it takes.

Run it with ``python examples/satellite.py``, or give the file to any ``qcodesign`` command.
"""

import numpy as np
import sympy

from qcodesign.agents import QuantumCoDesignAgent, Stability
from qcodesign.envs import CoDesignEnv, FixedTime, Plant
from qcodesign.evaluation import run_episode
from qcodesign.evaluation.certificates import CounterexampleFinder, certify

spin, torque = sympy.Matrix(sympy.symbols("w1:4")), sympy.Matrix(sympy.symbols("u1:4"))
near, far, c2, c3 = sympy.symbols("near far c2 c3")
inertia = sympy.diag(1.0, 1.5, 2.0)  # kg·m²
condition = FixedTime(a=1.0, p=0.75, b=0.2, q=2.0)
plant = Plant(
    name="tumbling satellite",
    states=spin,  # rad/s about the principal axes
    dynamics=inertia.inv() * (torque - spin.cross(inertia * spin)),
    # The root finishes the job in finite time, and the cube makes any start take bounded time.
    control={
        u: -near * sympy.sign(w) * sympy.sqrt(abs(w)) - far * w**3
        for u, w in zip(torque, spin, strict=True)
    },
    gains={near: (0, 5), far: (0, 5)},
    lyapunov=spin[0] ** 2 + c2 * spin[1] ** 2 + c3 * spin[2] ** 2,
    weights={c2: (0.5, 4), c3: (0.5, 4)},
    condition=condition,
    error=spin,
    initial_state=[1.5, -1.0, 1.0],
    interval=0.25,
    duration=9.0,
    tolerance=1e-3,
)


def main() -> None:
    env, level = CoDesignEnv(plant), 20.0
    stability = Stability(counterexamples=CounterexampleFinder(plant, level))
    episode = run_episode(env, QuantumCoDesignAgent(env, stability=stability), seed=0)
    params = episode.intervals.params[-1]
    print(f"{episode.outcome} by {episode.samples.time[-1]:g} s, design {np.round(params, 3)}")
    certificate = certify(plant, params, level)
    print(certificate)
    if certificate.status == "proved":
        bound = 1 / (condition.a * (1 - condition.p)) + 1 / (condition.b * (condition.q - 1))
        print(f"Held, it takes any spin of that region to the inner ball within {bound:g} s.")


if __name__ == "__main__":
    main()
