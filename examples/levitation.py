"""A ball held under a magnet that pulls harder as it comes closer, with an uncertain pull.

The plant is unstable, and the cubic term makes a ball that strays escape in finite time.
"""

import sympy

from qcodesign.envs import Plant, Uncertain

gap, speed, force, pull, mass, kp, kd, a, b = sympy.symbols("gap speed u pull mass kp kd a b")
plant = Plant(
    name="levitated ball",
    states=[gap, speed],
    dynamics=[speed, (pull * (gap + gap**3) + force) / mass],
    parameters={pull: Uncertain(4.0, (2.0, 6.0)), mass: Uncertain(1.0, (0.8, 1.25))},
    control={force: -kp * gap - kd * speed},
    gains={kp: (0, 40), kd: (0, 20)},
    lyapunov=a * gap**2 + b * gap * speed + speed**2,
    weights={a: (0.1, 40), b: (0, 10)},
    error=[gap, speed],
    initial_state=[0.8, 0.0],
    interval=0.25,
    duration=5.0,
)
