"""A speed loop for the tuner's tests, and a machine that is not what its model says."""

import time
from collections import deque

import numpy as np
import sympy

from qcodesign.envs import Cost, Plant, Steps, Uncertain

PERIOD, LIMIT, NOISE, START = 0.01, 20.0, 0.01, [0.5, 1.0]
w, z, v, u, r, J, kp, ki = sympy.symbols("w z v u r J kp ki")


def drive(**changes):
    fields = {
        "name": "drive",
        "states": [w, z],
        "dynamics": [u / J, r - w + (u - v) / 20],
        "controller_states": [z],
        "parameters": {J: Uncertain(0.2, (0.05, 0.6))},
        "references": {r: Steps([(0, 1)])},
        "control": {v: kp * (r - w) + ki * z, u: v},
        "input_limits": {u: (-LIMIT, LIMIT)},
        "gains": {kp: (0.05, 50), ki: (0.1, 500)},
        "lyapunov": (r - w) ** 2,
        "error": [r - w],
        "equilibrium": [r, 0],
        "initial_state": [0, 0],
        "sample_time": PERIOD,
        "interval": 0.5,
        "duration": 3.0,
        "cost": Cost(error=1, effort=(0, 1e-3), decay=0, positivity=0),
    }
    return Plant(**fields | changes)


PLANT = drive()


class Machine:
    """Heavier than the data sheet, some samples late, and under a load."""

    def __init__(self, seed=0, delay=4, inertia=0.3, load=0.5):
        self.rng, self.late = np.random.default_rng(seed), deque([0.0] * delay)
        self.inertia, self.load, self.speed, self.count = inertia, load, 0.0, 0

    @property
    def time(self):
        return self.count * PERIOD

    @property
    def signals(self):
        return {"w": self.speed + self.rng.normal(0, NOISE), "r": 1.0 + self.count // 150 % 2}

    def apply(self, torque):
        self.late.append(torque)
        self.speed += PERIOD * (self.late.popleft() - self.load) / self.inertia
        self.count += 1

    def run(self, controller, samples=300, spoil=lambda time, signals: (time, signals)):
        """The cost and the commands."""
        cost, commands = 0.0, []
        for _ in range(samples):
            signals = self.signals
            commands.append(controller.step(*spoil(self.time, dict(signals)))["u"])
            cost += PERIOD * ((signals["r"] - self.speed) ** 2 + 1e-3 * commands[-1] ** 2)
            self.apply(commands[-1])
        return cost, np.array(commands)


class Fixed:
    """The same law, written by hand."""

    def __init__(self, gains):
        self.gains, self.integral = gains, 0.0

    def step(self, time, signals):
        error = signals["r"] - signals["w"]
        demand = self.gains[0] * error + self.gains[1] * self.integral
        torque = min(max(demand, -LIMIT), LIMIT)
        self.integral += PERIOD * (error + (torque - demand) / 20)
        return {"u": torque}


class Gated:
    """A solver that waits for a file, so that the test decides when a search ends."""

    def __init__(self, gate):
        self.gate = gate

    def candidates(self, ising, k, rng):
        while not self.gate.exists():
            time.sleep(0.01)
        return rng.integers(2, size=(k, ising.n))
