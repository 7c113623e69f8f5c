"""Linear processes with hidden dynamics, and faults to inject while a controller runs them."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from scipy import signal

from qcodesign.envs import Cost, Plant, Uncertain

FAULTS = ("overload", "override", "announced override", "dead", "inverted", "stuck", "nan")
y, x, z, v, u, r, b, kp, ki = sympy.symbols("y x z v u r b kp ki")


@dataclass(frozen=True)
class Fault:
    kind: str
    start: int
    stop: int


@dataclass(frozen=True)
class Process:
    """The true process is numerator / denominator. Its model is dy/dt = b u − pole y."""

    numerator: tuple
    denominator: tuple
    delay: int
    period: float
    input_gain: Uncertain
    pole: float
    limit: float
    start: tuple
    noise_std: float
    resolution: float = 0.0
    load: float = 0.0
    effort: float = 1e-3

    @cached_property
    def plant(self):
        return Plant(
            states=[y, z],
            dynamics=[b * u - self.pole * y, ki * (r - y) + (u - v) / (10 * self.period)],
            controller_states=[z],
            parameters={b: self.input_gain},
            references={r: 1},
            control={v: kp * (r - y) + z, u: v},
            input_limits={u: (-self.limit, self.limit)},
            gains={
                key: (value / 40, value * 100)
                for key, value in zip((kp, ki), self.start, strict=True)
            },
            lyapunov=(r - y) ** 2,
            error=[r - y],
            equilibrium=[r, self.pole * r / b],
            initial_state=[0, 0],
            sample_time=self.period,
            interval=50 * self.period,
            duration=300 * self.period,
            cost=Cost(error=1, effort=(0, self.effort), decay=0, positivity=0),
        )

    @cached_property
    def discrete(self):
        return signal.cont2discrete(signal.tf2ss(self.numerator, self.denominator), self.period)

    def is_stable(self, design):
        """By the roots of the characteristic polynomial of the sampled PI loop."""
        numerator, denominator = signal.ss2tf(*self.discrete[:4])
        law = [design[0], design[1] * self.period - design[0]]
        open_loop = np.polymul(np.polymul(denominator, [1, -1]), [1] + [0] * self.delay)
        return np.abs(np.roots(np.polyadd(open_loop, np.polymul(numerator[0], law)))).max() < 1

    def simulate(self, controller, faults, sample_count, rng, on_sample=lambda index: None):
        """Run `controller` on a square-wave reference, and return the cost."""
        a, b_matrix, c = self.discrete[:3]
        state, delay_line = np.zeros(len(a)), deque([0.0] * self.delay)
        cost, reading, applied = 0.0, 0.0, None
        for index, noise in enumerate(rng.normal(0, self.noise_std, sample_count)):
            kinds = {fault.kind for fault in faults if fault.start <= index < fault.stop}
            output, reference = float(c[0] @ state), 1.0 + index // 150 % 2
            if "stuck" not in kinds:
                reading = output + noise
                if self.resolution:
                    reading = self.resolution * round(reading / self.resolution)
            signals = {"y": np.nan if "nan" in kinds else reading, "r": reference}
            command = controller.step(index * self.period, signals, applied=applied)["u"]
            applied = None
            if kinds & {"override", "announced override"}:
                command = self.load + 0.015 * self.limit * np.sign(np.sin(0.03 * index))
                applied = {"u": command} if "announced override" in kinds else None
            command *= 0 if "dead" in kinds else -1 if "inverted" in kinds else 1
            cost += self.period * ((reference - output) ** 2 + self.effort * command**2)
            delay_line.append(command)
            load = 1.05 * self.limit if "overload" in kinds else self.load
            state = a @ state + b_matrix[:, 0] * (delay_line.popleft() - load)
            on_sample(index)
        return cost


class FixedPI:
    """The law of `Process.plant` with constant gains, and the usual treatment of NaN and manual."""

    def __init__(self, process):
        self.process, self.integral, self.reading, self.demand = process, 0.0, 0.0, 0.0

    def step(self, time, signals, applied=None):
        process, is_valid = self.process, not np.isnan(signals["y"])
        self.reading = signals["y"] if is_valid else self.reading
        if applied:
            self.integral += applied["u"] - self.demand
        error = signals["r"] - self.reading
        self.demand = process.start[0] * error + self.integral
        command = float(np.clip(self.demand, -process.limit, process.limit))
        increment = process.period * process.start[1] * error + (command - self.demand) / 10
        self.integral += is_valid * increment
        return {"u": command}


def draw_faults(rng, sample_count):
    """Draw up to three faults in sequence. An inversion is a wiring error, and lasts to the end."""
    faults, index = [], 0
    for kind in rng.choice(FAULTS, rng.integers(1, 4)):
        start = index + int(rng.integers(sample_count // 2))
        index = sample_count if kind == "inverted" else start + int(rng.integers(10, 300))
        faults += [Fault(str(kind), start, index)] * (start < sample_count)
    return faults


PROCESSES = {
    "drive": Process(
        (1,), (0.3, 0), 2, 0.01, Uncertain(5, (1.6, 20)), 0.0, 20, (2, 4), 0.01, load=0.5
    ),
    "quantized heater": Process(
        *((0.8,), tuple(np.polymul([60, 1], [5, 1])), 2, 1.0, Uncertain(0.01, (0.004, 0.03))),
        *(1 / 50, 10, (2, 0.04), 0.004),
        resolution=0.02,
    ),
    "resonant drive": Process(
        *((0.5, 0.2, 5000), (0.05, 0.04, 1000, 0), 1, 0.005, Uncertain(6, (2, 20))),
        *(0.0, 20, (1, 3), 0.005),
        load=1.0,
    ),
    "unstable": Process(
        (2,), tuple(np.polymul([1, -0.3], [0.03, 1])), 1, 0.01,
        Uncertain(3, (1, 8)), -0.3, 20, (3, 3), 0.01,
    ),
}  # fmt: skip
