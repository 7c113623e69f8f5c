"""Tune state feedback on MuJoCo's cart and pole, through Gymnasium. Needs qcodesign[rigs]."""

import gymnasium
import sympy

from qcodesign.agents import Tuner, tune_env
from qcodesign.envs import Cost, Plant, Steps, Uncertain
from qcodesign.evaluation import tuner_episode

x, a, v, w, u, r, cart, length = sympy.symbols("x a v w u r cart length")
kx, ka, kv, kw = sympy.symbols("kx ka kv kw")
push = (100 * u - 36 * a) / cart  # Small angles, and no friction.
plant = Plant(
    name="cart and pole",
    states=[x, a, v, w],
    dynamics=[v, w, push, (9.81 * a - push) / length],
    parameters={cart: Uncertain(10, (6, 20)), length: Uncertain(0.5, (0.25, 0.8))},
    references={r: Steps([(0, 0.3)])},
    control={u: kx * (x - r) + ka * a + kv * v + kw * w},
    input_limits={u: (-3, 3)},
    gains={kx: (0.01, 10), ka: (0.5, 50), kv: (0.01, 10), kw: (0.05, 10)},
    error=[x - r, a],
    equilibrium=[r, 0, 0, 0],
    lyapunov=(x - r) ** 2 + a**2,
    initial_state=[0, 0, 0, 0],
    sample_time=0.04,
    interval=1.0,
    duration=8.0,
    cost=Cost(error=(1, 10), effort=0.5, decay=0, positivity=0),
)


def signals(observation):
    """The simulator's observation under our names, and the place to go to."""
    return dict(zip(("x", "a", "v", "w"), observation, strict=True)) | {"r": 0.3}


def main():
    """Three runs from gains that balance the pole, but move the cart slowly."""
    env = gymnasium.make("InvertedPendulum-v5")
    tuner = Tuner(plant, start={kx: 0.03, ka: 3, kv: 0.1, kw: 0.6}, seed=0)
    for run in range(3):
        steps = tune_env(tuner, env, signals, seed=run)
        cost = tuner_episode(tuner).totals["cost"]
        print(f"run {run + 1}: upright for {steps:.0f} steps, cost {cost:.3f}. {tuner}")
    return tuner


if __name__ == "__main__":
    main()
