"""Default gain ranges against an independent optimisation, and their widening."""

from dataclasses import replace

import control
import numpy as np
import pytest
import sympy
from scipy import optimize, signal

from qcodesign.envs import dead_time_plant, linear_plant
from qcodesign.envs.analysis.gain_ranges import widen_gain_ranges

s = control.tf("s")
SAMPLE_TIME = 0.1
FAMILIES = (
    "underdamped",
    "unstable",
    "integrating",
    "dead-time-dominant",
    "inverse-response",
    "resonant",
    "lead",
)


def sample_process(family, rng):
    """Return a process with a positive loop sign, and its dead time in samples."""

    def draw_log_uniform(low, high):
        return low * (high / low) ** rng.random()

    tau, delay = draw_log_uniform(0.5, 5), int(rng.integers(0, 5))
    lag, damping = 1 / (tau * s + 1), draw_log_uniform(0.02, 0.3)
    mode = tau * draw_log_uniform(0.05, 0.5) * s
    models = {
        "underdamped": 1 / ((tau * s) ** 2 + 2 * damping * tau * s + 1),
        "unstable": 1 / ((2 * tau + 0.5) * s - 1) / (draw_log_uniform(0.02, 0.2) * s + 1),
        "integrating": lag / s,
        "dead-time-dominant": 1 / (draw_log_uniform(0.02, 0.5) * s + 1),
        "inverse-response": (1 - draw_log_uniform(0.3, 10) * tau * s) * lag / (0.3 * tau * s + 1),
        "resonant": lag / (mode**2 + 0.4 * damping * mode + 1),
        "lead": (1 + draw_log_uniform(2, 30) * tau * s) * lag / (0.3 * tau * s + 1),
    }
    delay += 20 * (family == "dead-time-dominant")
    return draw_log_uniform(0.01, 100) * models[family], delay


def build_objective(plant, model, delay):
    """Return the logarithm of the episode's cost plus a margin penalty, from SciPy's filters."""
    fraction = model.num[0][0], model.den[0][0]
    (numerator,), denominator, _ = signal.cont2discrete(fraction, SAMPLE_TIME)
    undelayed, numerator = numerator, np.pad(numerator, (delay, 0))
    count, step = round(plant.duration / SAMPLE_TIME), round(plant.interval / SAMPLE_TIME)
    reference = 1.0 * (np.arange(count) >= step)
    load_size = next(iter(plant.disturbances.values())).segment(plant.duration)[0]
    load = load_size * (np.arange(count) >= 11 * step)
    trim = reference * fraction[1][-1] / fraction[0][-1] - load
    decay = np.exp(SAMPLE_TIME * float(plant.dynamics[-1].diff(plant.states[-1])))
    decay *= "kd" in plant.param_names
    # Each term of the law is a polynomial in 1/z over this common denominator.
    common = np.convolve([1, -1], [1, -decay])
    integral = SAMPLE_TIME * np.array([0, 1, -decay])
    derivative = (1 - decay) / SAMPLE_TIME * np.array([1, -2, 1])
    open_loop = np.pad(np.convolve(common, denominator), (0, delay))
    angles = np.geomspace(1e-4, np.pi, 1500)
    powers = np.exp(-1j * np.outer(angles, np.arange(len(open_loop))))
    open_loop_gain = np.abs(powers @ open_loop)

    def compute_objective(log_gains):
        kp, ki, kd = np.append(np.exp(log_gains), 0)[:3]
        forward = kp * common + ki * integral
        feedback = forward + kd * derivative
        closed_loop = open_loop + np.convolve(feedback, numerator)
        if (radius := np.abs(np.roots(closed_loop)).max()) >= 1:
            return 1e3 + np.log(radius)

        def simulate_response(first, second, source):
            return signal.lfilter(np.convolve(first, second), closed_loop, source)

        y = simulate_response(forward, numerator, reference) + simulate_response(
            common, undelayed, load
        )
        u = simulate_response(forward, denominator, reference) - simulate_response(
            feedback, undelayed, load
        )
        cost = np.sum((reference - y) ** 2 + plant.cost.effort[0] * (u - trim) ** 2)
        peak = (open_loop_gain / np.abs(powers @ closed_loop)).max()
        return np.log(cost) + 30 * np.log(max(1, peak / plant.margins.get("sensitivity", np.inf)))

    return compute_objective


def minimize_objective(objective, low, high, start=None):
    bounds = np.log([low, high]).T
    start = None if start is None else start.clip(bounds[:, 0] + 1e-9, bounds[:, 1] - 1e-9)
    return optimize.differential_evolution(
        objective, bounds, maxiter=20, popsize=7, tol=1e-3, polish=False, x0=start, rng=0
    )


def measure_excess_cost(family, law, seed):
    """Return the best cost within the ranges, relative to that within 1000 times wider ones."""
    model, delay = sample_process(family, np.random.default_rng(seed))
    plant = linear_plant(model, sample_time=SAMPLE_TIME, dead_time=delay * SAMPLE_TIME, law=law)
    objective, (low, high) = build_objective(plant, model, delay), plant.bounds
    inside = minimize_objective(objective, low, high)
    wide = minimize_objective(objective, low / 1e3, high * 1e3, inside.x)
    wide = optimize.minimize(objective, wide.x, method="Nelder-Mead", options={"maxfev": 150})
    clipped = wide.x.clip(np.log(low), np.log(high))
    assert wide.fun < 100
    best = min(inside.fun, objective(clipped))
    if best > wide.fun + 0.005:
        best = minimize_objective(objective, low, high, clipped).fun
    return np.expm1(best - wide.fun)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "family"), list(enumerate(FAMILIES)))
def test_default_ranges_contain_the_optimum(seed, family):
    assert measure_excess_cost(family, ["PI", "PID"][seed % 2], seed) < 0.02


def test_episode_is_long_enough_for_the_attainable_bandwidth():
    plant = dead_time_plant(1, 1, damping=0.1, sample_time=0.05, law="PI")
    # Ms ≤ 1.6 limits ki to about 0.1, so the closed loop's time constant is at least 10.
    assert 9 * plant.interval > 4 * 10


@pytest.fixture(scope="module")
def plant():
    return dead_time_plant(2, 10, 1, sample_time=0.5, gains={"kd": (1, 2)}, setpoint_weight=(0, 1))


def test_only_a_default_bound_that_the_design_reaches_is_widened(plant):
    low, high = plant.bounds
    design = {"kp": high[0], "ki": low[1], "kd": 2, "setpoint_weight": 1}
    widened = widen_gain_ranges(plant, design)
    assert widened.bounds[0] == pytest.approx([low[0], low[1] / 10, 1, 0])
    assert widened.bounds[1] == pytest.approx([10 * high[0], high[1], 2, 1])
    assert widen_gain_ranges(widened, list(design.values())) is widened


def test_a_replaced_range_is_not_widened(plant):
    kp, ki = sympy.symbols("kp ki")
    edited = replace(plant, gains={**plant.gains, kp: (1, 3), ki: (0.1, 0.2)})
    assert widen_gain_ranges(edited, edited.bounds[1]) is edited


def test_repeated_widening_terminates(plant):
    widened = plant
    for _ in range(4):
        widened = widen_gain_ranges(widened, widened.bounds[0])
    assert widen_gain_ranges(widened, widened.bounds[0]) is widened
    assert widened.bounds[0][:2] == pytest.approx(plant.bounds[0][:2] / 1000)


def test_incomplete_design_and_unknown_gain_are_rejected(plant):
    with pytest.raises(ValueError, match="a value for each of"):
        widen_gain_ranges(plant, {"kp": 1})
    with pytest.raises(ValueError, match="gains names 'kd'"):
        dead_time_plant(2, 10, sample_time=0.5, law="PI", gains={"kd": (1, 2)})


def test_a_replaced_law_keeps_its_own_ranges():
    u, r, y, kp = sympy.symbols("u r y kp")
    law = {"control": {u: kp * (r - y)}, "gains": {kp: (0, 5)}}
    plant = dead_time_plant(2, 10, sample_time=0.5, law="P", **law)
    assert plant.gains == {kp: (0, 5)}
    assert widen_gain_ranges(plant, [5]) is plant
