"""Identification from faulty and closed-loop logs, against the simulated process's true values."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy.signal import lfilter

from qcodesign.agents import fit, plant_from_log
from qcodesign.envs import Plant, Uncertain

RANDOM_LOGS = runpy.run_path(str(Path(__file__).with_name("random_logs.py")))
x, u, K, tau, offset = sympy.symbols("x u K tau offset")
pytestmark = pytest.mark.filterwarnings("ignore:(Excluded|The model fits|The log|.* bound)")


def make_first_order_plant(**extra_parameters):
    parameters = {K: Uncertain(1, (0.2, 10)), tau: Uncertain(2, (0.1, 10))}
    return Plant(
        states=[x],
        dynamics=[(K * u + offset - x) / tau],
        parameters=parameters | {offset: extra_parameters.get("offset", 0.0)},
        control={u: 0},
        lyapunov=x**2,
        error=[x],
        initial_state=[0],
        interval=1,
        duration=4,
    )


def simulate_relay_test(load_std, constant_load=0.0):
    """Log 2 / (s + 1) under a relay with hysteresis, with a white load on the input."""
    rng, state, command, rows, pole = np.random.default_rng(0), 0.0, 1.0, [], np.exp(-0.05)
    for index in range(1000):
        reading = state + rng.normal(0, 0.01)
        command = -np.sign(reading) if abs(reading) > 0.4 else command
        rows.append((0.05 * index, command, reading))
        state = pole * state + (1 - pole) * (2 * command + rng.normal(constant_load, load_std))
    return dict(zip(("time", "u", "x"), np.transpose(rows), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "experiment"), list(enumerate(RANDOM_LOGS["EXPERIMENTS"] * 2)))
def test_random_process_gain_survives_outliers_gaps_and_feedback(seed, experiment):
    log, true_gain = RANDOM_LOGS["simulate_random_log"](100 + seed, experiment)
    result = fit(plant_from_log(log, "u", "y"), log)
    assert result.parameters["K"] == pytest.approx(true_gain, rel=0.2)
    assert abs(result.parameters["K"] - true_gain) < 5 * result.errors["K"]


def test_relay_test_is_fitted_by_prediction_error_and_passes_cross_validation():
    result = fit(make_first_order_plant(), simulate_relay_test(load_std=2))
    assert result.parameters == pytest.approx({"K": 2, "tau": 1}, rel=0.25)
    validation = result.cross_validate()
    assert validation.is_predictive and validation.horizon < 1


def test_declared_offset_is_not_absorbed_by_an_estimated_load():
    plant = make_first_order_plant(offset=Uncertain(0, (-3, 3)))
    log = simulate_relay_test(load_std=0.3, constant_load=0.5)
    assert fit(plant, log).parameters == pytest.approx({"K": 2, "tau": 1, "offset": 0.5}, rel=0.1)


def test_same_row_response_gives_the_true_parameters():
    rng, pole = np.random.default_rng(0), np.exp(-0.5)
    inputs = rng.normal(size=300)
    outputs = lfilter([2 * (1 - pole)], [1, -pole], inputs) + rng.normal(0, 0.02, 300)
    result = fit(make_first_order_plant(), {"dt": 0.5, "u": inputs, "x": outputs})
    assert result.parameters == pytest.approx({"K": 2, "tau": 1}, rel=0.02)
    assert "same row as u" in result.findings[0]


@pytest.mark.parametrize("is_related", [True, False])
def test_cross_validation_of_a_step_test_needs_a_response(is_related):
    time = 0.05 * np.arange(300)
    response = 2 * (1 - np.exp(-(time - 2).clip(0)))
    outputs = is_related * response + np.random.default_rng(0).normal(0, 0.1, 300)
    result = fit(make_first_order_plant(), {"time": time, "u": 1.0 * (time >= 2), "x": outputs})
    assert result.cross_validate().is_predictive == is_related


def test_cross_validation_does_not_score_the_response_to_an_unmeasured_load_step():
    rng, pole, rows = np.random.default_rng(0), np.exp(-0.05), np.arange(600)
    inputs, load = rng.uniform(-1, 1, 30).repeat(20), 10.0 * (rows >= 301)
    outputs = lfilter([0, 2 * (1 - pole)], [1, -pole], inputs + load) + rng.normal(0, 0.01, 600)
    result = fit(make_first_order_plant(), {"dt": 0.05, "u": inputs, "x": outputs})
    validation = result.cross_validate()
    assert validation.is_predictive and validation.rmse["x"] < 0.1
    is_scored = ~np.isnan(validation.comparisons[0].measured["x"])
    assert not is_scored[305:355].any() and is_scored[30:295].all() and is_scored[370:].all()


def simulate_limited_steps():
    """Return a plant whose input saturates at 0 and 100, and a log of it."""
    rng, pole = np.random.default_rng(0), np.exp(-0.1)
    inputs = np.repeat([0.0, 40, 100, 60, 20], 60)
    outputs = lfilter([0, 2 * (1 - pole)], [1, -pole], inputs) + rng.normal(0, 0.2, 300)
    plant = replace(make_first_order_plant(), input_limits={u: (0, 100)})
    return plant, {"dt": 0.1, "u": inputs, "x": outputs}


@pytest.mark.parametrize("code", [-127.0, 9999.0])
def test_error_code_beyond_the_input_limits_is_excluded_and_not_clipped(code):
    plant, log = simulate_limited_steps()
    log["u"][[90, 200, 201, 202]] = code
    result = fit(plant, log)
    excluded = [(item.signal, item.line_numbers) for item in result.excluded_rows]
    assert excluded == [("u", [90, 200, 201, 202])]
    assert result.parameters == pytest.approx({"K": 2, "tau": 1}, rel=0.01)


def test_command_beyond_the_input_limits_saturates():
    plant, log = simulate_limited_steps()
    log["u"][120:180] = 500.0
    with pytest.warns(UserWarning, match="u exceeds its input_limits.*rows 120-179"):
        result = fit(plant, log)
    assert not result.excluded_rows
    assert result.parameters == pytest.approx({"K": 2, "tau": 1}, rel=0.01)
