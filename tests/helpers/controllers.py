"""Controllers of every kind, and the simulator's record of them, for those who replay it."""

import numpy as np
import sympy
from sympy import Piecewise

from qcodesign.envs import Orbit, Plant, Ramps, Steps, delayed, previous, time_derivative
from qcodesign.envs.simulation.simulator import Accuracy, Conditions, Simulator

x, v, z, w, y, e, r, u, d, k, ki, m, t, load = sympy.symbols("x v z w y e r u d k ki m t load")
STEPS, RAMPS = Steps([(0, 1), (0.3, -0.5)]), Ramps([(0, 0), (0.2, 1), (0.5, 1), (0.7, 0)])
ACCELERATION = time_derivative(time_derivative(r))


def cart(own=None, **changes):
    """A mass on a spring, under a controller with the states and rates in ``own``."""
    own = own or {}
    fields = {
        "states": [x, v, *own],
        "dynamics": [v, (u - x - v) / m, *own.values()],
        "controller_states": list(own),
        "parameters": {m: 0.5},
        "references": {r: STEPS},
        "gains": {k: (1, 9), ki: (1, 9)},
        "lyapunov": sympy.S.Zero,
        "error": [x - r],
        "trim": {u: 0},
        "equilibrium": Orbit([0] * (2 + len(own))),
        "initial_state": [0.2, 0.0, *(0.1 for _ in own)],
        "sample_time": 0.02,
        "interval": 0.4,
        "duration": 0.8,
    }
    return Plant(**fields | changes)


KINDS = {
    "anti-windup": lambda: cart(
        {z: ki * (r - x) + (u - d) / 0.1},
        control={u: d, d: k * (r - x) + z},
        input_limits={u: (-1, 2)},
        references={r: RAMPS},
    ),
    "filter": lambda: cart(
        {z: ki * 20 * (r - y - z)},
        outputs={y: x},
        control={u: k * z + m * time_derivative(r)},
        references={r: RAMPS},
    ),
    "slew": lambda: cart(
        control={e: r - x, u: previous(u) + k * (e - previous(e)) + ki * e / 50},
        input_limits={u: (previous(u) - 0.3, sympy.Min(previous(u) + 0.3, 2))},
        trim={u: r / 2 + m},
    ),
    "rates": lambda: cart(
        {z: d - v},
        control={d: k * (r - x), e: Piecewise((1, x < 0.3), (0, x > 0.4), (previous(e), True)),
                 u: ki * (d - v) + z + e},
        sample_time={d: 0.1, e: 0.04, u: 0.02},
    ),
    "observer": lambda: cart(
        {z: w + 40 * (y - z), w: (u - sympy.sin(z) - w) / m + 400 * (y - z)},
        outputs={y: x},
        control={u: k * (r - z) + ki * (time_derivative(r) - w) + ACCELERATION},
        references={r: sympy.sin(5 * t)},
    ),
    "predictor": lambda: cart(
        {z: (u - delayed(u, 0.1) - z) / m},
        control={u: k * (r - delayed(x, 0.05) - z) - ki * time_derivative(x) / 9},
        disturbances={load: Steps([(0, 0.4), (0.5, 0)])},
        trim={u: load},
    ),
    "functions": lambda: cart(
        control={
            e: Piecewise((sympy.sqrt(r - x), r - x > 0), (-((x - r) ** 1.5), (v < 9) & (v > -9))),
            d: sympy.Mod(t + 0.01, 0.3) + sympy.sign(v) * sympy.Heaviside(x - 0.25) / (1 + v**2)
            - sympy.sinc(v) * sympy.ceiling(3 * x) + sympy.atan2(v, 2) - 2**x / (m * (3 + x) ** 2),
            u: k * sympy.tanh(e) - ki * v * abs(v) / 9 - sympy.Max(d, v, -0.5) ** 3 / 9,
        },
    ),
}  # fmt: skip


def record(plant, designs):
    """For each sample its time, the design, the signals by name, and the commands.

    Each design serves for one interval. The sensors are noisy.
    """
    simulator, rng, rows = Simulator(plant), np.random.default_rng(0), []
    state, memory, count = plant.initial_state, None, round(plant.interval / plant.sample_time)
    is_noisy = [symbol not in plant.controller_states for symbol in plant.outputs or plant.states]
    for start, end, design in zip(plant.times, plant.times[1:], designs, strict=False):
        noise = 1e-3 * rng.normal(size=(count, len(is_noisy))) * is_noisy
        noise[0] = 0  # Before the start, the simulator has what was true and not what was measured.
        at = Conditions(start, state, design, memory=memory, sensor_noise=noise)
        run = simulator.integrate_until(at, end, Accuracy(rtol=1e-13), logged=count)
        state, memory = run.state[0], run.memory[0]
        for number, row in enumerate(run.log[0].tolist()):
            time = (round(start / plant.sample_time) + number) * plant.sample_time
            outputs = dict(zip(plant.output_names, row, strict=False))
            rows.append((time, list(design), outputs, row[len(outputs) :]))
    return rows
