"""Fault detection and causality tests on logs with known faults and known causal direction."""

import numpy as np
import pytest
from scipy.signal import lfilter

from qcodesign.agents.identification.data.causality import is_granger_caused
from qcodesign.agents.identification.data.preprocessing import clean_log

TIME = np.arange(600.0)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(TIME))
POWER = 40.0 * (TIME >= 30)
TEMPERATURE = 21 + 20 * (1 - np.exp(-(TIME - 38).clip(0) / 120)) + NOISE
OPEN_LOOP_INPUTS = {
    "step": POWER / 40,
    "pulse": 1.0 * ((TIME > 50) & (TIME < 54)),
    "square": np.sign(np.sin(TIME / 9 + 0.1)),
    "levels": np.random.default_rng(1).normal(size=30).repeat(20),
    "white": np.random.default_rng(2).normal(size=len(TIME)),
}


def clean_columns(inputs, outputs):
    return clean_log(TIME, outputs[:, None], inputs[:, None], np.empty((len(TIME), 0)))


@pytest.mark.parametrize("code", [-127, 85, 9999])
@pytest.mark.parametrize("column", ["input", "output", "quantised output"])
@pytest.mark.parametrize(
    "rows", [range(1), range(10), range(100, 180), range(590, 600), range(5, 600, 4)], ids=str
)
def test_error_codes_are_found_exactly(code, column, rows):
    inputs = POWER.copy()
    outputs = np.round(4 * TEMPERATURE) / 4 if column == "quantised output" else TEMPERATURE.copy()
    (inputs if column == "input" else outputs)[rows] = code
    log = clean_columns(inputs, outputs)
    assert np.flatnonzero(log.is_input_fault).tolist() == list(rows) * (column == "input")
    assert np.flatnonzero(log.is_output_fault).tolist() == list(rows) * (column != "input")


def test_smooth_input_transient_is_kept_and_an_adjacent_error_code_is_found():
    inputs = 1 + 8 * np.exp(-TIME / 10) + NOISE
    outputs = lfilter([0, 0.05], [1, -0.95], inputs) + NOISE[::-1]
    assert not clean_columns(inputs, outputs).is_input_fault.any()
    inputs[3] = 85.0
    assert np.flatnonzero(clean_columns(inputs, outputs).is_input_fault).tolist() == [3]


def test_frozen_output_is_found_and_saturation_is_kept():
    frozen = np.where((TIME > 100) & (TIME < 180), TEMPERATURE[100], TEMPERATURE)
    assert np.flatnonzero(clean_columns(POWER, frozen).is_output_fault).tolist() == [
        *range(101, 180)
    ]
    assert not clean_columns(POWER, TEMPERATURE.clip(max=35)).is_output_fault.any()


@pytest.mark.parametrize("name", OPEN_LOOP_INPUTS)
@pytest.mark.parametrize("delay", [0, 1, 5])
def test_open_loop_log_has_no_faults_and_only_a_same_row_response_is_aligned(name, delay):
    inputs = OPEN_LOOP_INPUTS[name]
    outputs = lfilter([0] * delay + [0.2], [1, -0.8], inputs) + 0.2 * NOISE
    log = clean_columns(inputs, outputs)
    assert not log.is_input_fault.any() and not log.is_output_fault.any()
    assert log.advanced_inputs == ([] if delay else [0])
    assert not is_granger_caused(log.inputs[:, 0], log.inputs, log.outputs)


@pytest.mark.parametrize("gains", [(2, 0, 0), (2, 0.2, 0), (2, 0, 4), (2, 0.2, 4)], ids=str)
@pytest.mark.parametrize("set_point_size", [0, 1])
def test_feedback_is_not_mistaken_for_a_same_row_response(gains, set_point_size):
    loads = np.random.default_rng(3).normal(0, 0.3, len(TIME))
    state, integral, last_error, rows = 0.0, 0.0, 0.0, []
    for set_point, noise, load in zip(OPEN_LOOP_INPUTS["square"], NOISE, loads, strict=True):
        error = set_point_size * set_point - state - 0.2 * noise
        integral += error
        command = np.dot(gains, [error, integral, error - last_error])
        rows.append((command, state + 0.2 * noise))
        state, last_error = 0.9 * state + 0.1 * (command + load), error
    assert clean_columns(*np.transpose(rows)).advanced_inputs == []
