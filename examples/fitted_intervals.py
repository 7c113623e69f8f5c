"""How often a fit's 95% intervals hold the truth, on logs that SciPy simulates.

python examples/fitted_intervals.py [runs] [first seed]
"""

import sys
import time
import warnings

import numpy as np
import sympy
from scipy.linalg import expm
from scipy.signal import lfilter

from qcodesign.agents import fit
from qcodesign.envs import Plant, Uncertain

x, v, y, u, a, b, c = sympy.symbols("x v y u a b c")
TRUTH = {"a": 4.0, "b": 3.0, "c": 0.8}


def create_spring_plant(sign=1):
    """A mass on a spring, whose position is measured. With ``sign=-1`` it is unstable."""
    return Plant(
        states=[x, v],
        dynamics=[v, -sign * a * x - c * v + b * u],
        outputs={y: x},
        control={u: 0},
        parameters={
            a: Uncertain(2, (0.5, 20)),
            b: Uncertain(1, (0.2, 10)),
            c: Uncertain(2, (0.1, 8)),
        },
        lyapunov=x**2,
        error=[x],
        initial_state=[0, 0],
        interval=1,
        duration=20,
    )


def simulate_log(
    rng, rows=400, sign=1, feedback=0.0, noise_force=0.0, colour=0.0, uneven=False, noise=0.03
):
    """Steps of the input, or of a lead controller's set point, from an unknown state."""
    steps = 0.05 * (rng.uniform(0.5, 1.5, rows) if uneven else np.ones(rows))
    system = np.array([[0, 1, 0], [-sign * TRUTH["a"], -TRUTH["c"], TRUTH["b"]], [0, 0, 0]])
    references = rng.uniform(-1, 1, rows // 25 + 1).repeat(25)
    errors = noise * lfilter([np.sqrt(1 - colour**2)], [1, -colour], rng.standard_normal(rows))
    state, outputs, inputs = rng.normal(0, 0.3, 2), [], []
    for row, motion in enumerate(expm(system * steps[:, None, None])):
        outputs.append(state[0] + errors[row])
        slope = (outputs[-1] - outputs[max(row - 2, 0)]) / 0.1
        inputs.append(references[row] - feedback * (outputs[-1] + 0.3 * slope))
        state = motion[:2] @ [*state, inputs[-1] + noise_force * rng.standard_normal()]
    outputs = np.array(outputs)
    if uneven:
        outputs[rng.random(rows) < 0.1] = outputs[rows // 2 : rows // 2 + 30] = np.nan
    return {"time": steps.cumsum() - steps, "u": inputs, "y": outputs}


CASES = {
    "open loop": {},
    "uneven times and gaps": {"uneven": True},
    "coloured sensor noise": {"colour": 0.8},
    "process noise": {"noise_force": 0.5},
    "feedback and process noise": {"feedback": 3.0, "noise_force": 0.5},
    "unstable, under feedback": {"sign": -1, "feedback": 4.0},
    "60 rows": {"rows": 60},
}


def held(case, seeds):
    """For each seed and parameter, whether the interval holds the truth."""
    plant, hits = create_spring_plant(case.get("sign", 1)), []
    for seed in seeds:
        with warnings.catch_warnings(action="ignore"):
            found = fit(plant, simulate_log(np.random.default_rng(seed), **case))
        hits.append([low <= TRUTH[name] <= high for name, (low, high) in found.intervals.items()])
    return np.array(hits)


def main(runs=100, first=0):
    print("| log | intervals that held the truth | for the worst parameter |\n|---|---|---|")
    for name, case in CASES.items():
        hits = held(case, range(first, first + runs))
        print(f"| {name} | {hits.mean():.0%} | {hits.mean(axis=0).min():.0%} |", flush=True)
    print("\n| rows | CPU time of a fit (s) |\n|---|---|")
    for rows in (1_000, 10_000, 100_000):
        log, start = simulate_log(np.random.default_rng(first), rows), time.process_time()
        fit(create_spring_plant(), log)
        print(f"| {rows:,} | {time.process_time() - start:.1f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
