"""PID advice against the SIMC rule, checked by a simulation in SciPy."""

import numpy as np
import pytest
from random_processes import Loop, Pid, Process, read_pid
from scipy import signal
from scipy.optimize import brentq

from qcodesign.agents import advise
from qcodesign.agents.tuning.log_tuning.fitted_loop import FittedLoop
from qcodesign.agents.tuning.log_tuning.simc import build_simc_rule, reduce_model
from qcodesign.agents.tuning.log_tuning.speed import apply_speed
from qcodesign.envs import Uncertain, dead_time_plant
from qcodesign.evaluation import TuningReport


def advise_on_step_test(gain, lag, delay, seed=0, options=None, **arguments):
    """Return a first-order process and the advice from a step test of it."""
    process = Process(np.array([gain]), np.array([lag, 1.0]), delay)
    time = np.arange(2.0 * (lag + delay) + 60)
    command = 1.0 * (time >= 10)
    noise = 1e-3 * gain * np.random.default_rng(seed).standard_normal(len(time))
    log = {"time": time, "u": command, "y": signal.lfilter(*process.discretize(), command) + noise}
    estimate = Uncertain(1.2 * gain, tuple(sorted([gain / 3, 3 * gain])))
    plant = dead_time_plant(estimate, lag, delay, sample_time=1, **{"law": "PI"} | (options or {}))
    return process, advise(plant, log, seed=seed, **arguments)


def design_simc(process, sensitivity):
    """Return the textbook PI, with half a sample added to θ, that has this peak sensitivity."""
    (gain,), (lag, _), dead_time = process.numerator, process.denominator, process.delay + 0.5

    def build_pid(total_time):
        kp = lag / (abs(gain) * total_time)
        return Pid(kp, kp / min(lag, 4 * total_time), sign=np.sign(gain))

    def compute_excess(total_time):
        return Loop(process, build_pid(total_time)).peak_sensitivity - sensitivity

    return build_pid(brentq(compute_excess, 1.2 * dead_time, 300 * dead_time))


def simulate_episode_cost(process, pid, plant):
    time = np.arange(plant.duration)
    reference, load = (
        (time >= steps.points[1][0]) * steps.points[1][1] for steps in plant.exogenous.values()
    )
    output, command = Loop(process, pid).simulate(reference, load)
    trim = reference / process.numerator[0] - load
    acting = np.r_[np.zeros(process.delay), command][: len(time)]
    error = reference[:-1] - (output[:-1] + output[1:]) / 2
    return (error**2).sum() + np.ravel(plant.cost.effort)[0] * ((acting - trim) ** 2).sum()


def simulate_recovery_time(process, pid):
    error = np.abs(Loop(process, pid).simulate(np.zeros(5000), 1.0)[0])
    return np.flatnonzero(error > 0.05 * error.max())[-1]


def check_against_simc(process, advice):
    plant = advice.fit.plant
    pid = read_pid(plant, advice.gains)
    sensitivity = Loop(process, pid).peak_sensitivity
    simc = design_simc(process, sensitivity)
    assert sensitivity <= 1.6
    assert advice.simc.design[:2] == pytest.approx(simc[:2], rel=0.03)
    assert advice.new_cost <= 1.001 * advice.simc_cost
    cost, simc_cost = (simulate_episode_cost(process, item, plant) for item in (pid, simc))
    assert cost <= 1.005 * simc_cost
    assert simulate_recovery_time(process, pid) <= 1.25 * simulate_recovery_time(process, simc)
    return pid


@pytest.mark.slow
def test_hot_end_recovers_from_a_load_and_report_matches_the_simulation():
    process, advice = advise_on_step_test(2.5, 200, 6, options={"setpoint_weight": (0, 1)})
    pid = check_against_simc(process, advice)
    assert simulate_recovery_time(process, pid) < 250

    time, loop = np.arange(5000), Loop(process, pid)
    response = loop.simulate(np.ones(5000), 0.0)[0]
    metrics = TuningReport(advice, prove=False).step_metrics["new"]
    rise_time = time[response >= 0.9][0] - time[response >= 0.1][0]
    assert metrics.rise_time == pytest.approx(rise_time, abs=1.5)
    assert metrics.overshoot_percent == pytest.approx(100 * (response.max() - 1), abs=0.3)
    assert metrics.settling_time == pytest.approx(time[abs(response - 1) > 0.02][-1], abs=2)
    # The report counts from when the load reaches the process, which is after the delay.
    recovery_time = simulate_recovery_time(process, pid) - process.delay
    assert metrics.load_recovery_time == pytest.approx(recovery_time, abs=2)
    assert metrics.load_peak == pytest.approx(loop.simulate(0 * time, 1.0)[0].max(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_advice_never_loses_to_simc_on_random_processes(seed):
    rng = np.random.default_rng(seed)
    gain, lag = (-1) ** seed * 10 ** rng.uniform(-1, 1), round(10 ** rng.uniform(0.3, 2))
    check_against_simc(*advise_on_step_test(gain, lag, int(rng.integers(2, 9)), seed))


@pytest.mark.slow
def test_simc_bounds_the_advice_from_old_gains_with_too_little_integral_action():
    check_against_simc(*advise_on_step_test(2, 40, 2, start=[1.0, 2e-4]))


@pytest.mark.parametrize(
    ("order", "lead", "expected"),
    [(1, -0.3, (1, 2.5, 0, 1.5)), (2, -0.3, (1, 2, 1.2, 0.8)), (1, 3.0, (1.5, 1.2, 0, 0.5))],
)
def test_half_rule_matches_worked_examples(order, lead, expected):
    lags = np.array([2, 1, 0.4, 0.2], complex)
    assert reduce_model(1.0, lags, np.array([lead]), 0.1, order) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"lags": [20, 5], "law": "PID"}, [20 / 12 * (1 + 5 / 20), 1 / 12, 20 / 12 * 5]),
        ({"integrating": True, "law": "PI"}, [1 / 12, 1 / 12 / 24]),
        ({"lags": 10, "damping": 0.3, "law": "PID"}, [6 / 12, 1 / 12, 100 / 12]),
    ],
    ids=["second-order", "integrator", "underdamped"],
)
def test_simc_gains_match_the_closed_form(arguments, expected):
    plant = dead_time_plant(-2, dead_time=2.5, sample_time=1, **arguments)
    rule = build_simc_rule(FittedLoop(plant), plant.bounds[0], 0.0)
    assert rule.compute_designs(np.array([3.0]))[0] == pytest.approx(expected, rel=1e-3)


def test_speed_raises_only_the_default_sensitivity_limit():
    default = dead_time_plant(2, 20, 3, sample_time=1)
    chosen = dead_time_plant(2, 20, 3, sample_time=1, margins={"sensitivity": 1.4})
    limits = [
        apply_speed(plant, speed).margins["sensitivity"]
        for plant in (default, chosen)
        for speed in (0.5, 3)
    ]
    assert limits == pytest.approx([1.3, 2, 1.2, 1.4])
    assert apply_speed(default, 0.5).cost.effort == pytest.approx(
        np.multiply(default.cost.effort, 4)
    )
