"""The tuner's handling of invalid timestamps and measurements."""

import math
from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from tuned_drive import LIMIT, NOISE, PERIOD, PLANT, START, Machine, drive, ki, kp, r, u, v, w, z

from qcodesign.agents import Tuner

SIGNALS = {"w": 0.0, "r": 1.0}
UNTUNED = replace(PLANT, interval=500.0, duration=500.0)


@pytest.fixture
def tuner():
    """With kp = ki = 1 and an error of 1, its command is 1 plus the time that it integrated."""
    return Tuner(UNTUNED, [1, 1], seed=0)


def collect_commands(tuner, times, signals=SIGNALS):
    return [tuner.step(time, signals)["u"] for time in times]


def test_jitter_is_integrated_over_its_true_length_from_any_origin(tuner):
    assert collect_commands(tuner, 1e3 + np.array([0, 0.012, 0.019])) == pytest.approx(
        [1, 1.012, 1.019]
    )
    assert not tuner.notices


def test_long_gap_is_limited_to_five_samples(tuner):
    assert collect_commands(tuner, [0, 0.03, 60]) == pytest.approx([1, 1.03, 1.08])
    assert tuner.counts == {"missed samples": 2}
    assert len(tuner.notices) == 1


def test_repeated_timestamp_repeats_the_commands(tuner):
    assert tuner.step(0, SIGNALS) == tuner.step(0, {"w": 5, "r": 1})
    assert collect_commands(tuner, [0.01]) == pytest.approx([1.01])
    assert tuner.counts == {"repeated time": 1}


@pytest.mark.parametrize("times", [[5, 2, 2.01], [5, math.nan, 5.02], [5, math.inf, 5.02]])
def test_decreasing_or_invalid_timestamp_counts_as_one_sample(tuner, times):
    assert collect_commands(tuner, times) == pytest.approx([1, 1.01, 1.02])
    assert "restart()" in tuner.notices[0]


def test_sample_rate_mismatch_is_reported(tuner):
    collect_commands(tuner, np.arange(101) * 0.003)
    assert "samples arrive every 0.003" in tuner.notices[-1]


@pytest.mark.parametrize("value", [math.nan, -math.inf])
def test_invalid_reference_is_replaced_by_its_last_value(tuner, value):
    tuner.step(0, SIGNALS)
    times = PERIOD * np.arange(1, 9)
    actual = [tuner.step(time, {"w": 1e-9 * time, "r": value})["u"] for time in times]
    assert actual == pytest.approx(1 + times)
    assert f"r was {value}" in tuner.notices[0]


@pytest.mark.parametrize("value", [math.nan, -math.inf])
def test_invalid_output_is_bridged_for_five_samples_and_then_stops_the_integrator(tuner, value):
    tuner.step(0, SIGNALS)
    actual = collect_commands(tuner, PERIOD * np.arange(1, 9), SIGNALS | {"w": value})
    assert actual == pytest.approx([1.01, 1.02, 1.03, 1.04, 1.05, 1, 1, 1])
    assert f"w was {value}" in tuner.notices[0]


def test_commands_are_nearest_to_zero_before_the_first_valid_measurement():
    law, rates = {v: kp * (r - w) + ki * z - 3, u: v}, [(u + 3) / 0.2, r - w]
    plant = drive(input_limits={u: (-math.inf, -2)}, control=law, dynamics=rates)
    tuner = Tuner(plant, START)
    assert tuner.step(0, SIGNALS | {"w": math.nan}) == {"v": 0, "u": -2}


def test_non_finite_control_law_holds_the_last_commands():
    law = {v: kp * (r - w) * sympy.sqrt(r) + ki * z, u: v}
    tuner = Tuner(drive(control=law), START)
    assert tuner.step(0, SIGNALS) == tuner.step(0.01, {"w": 0, "r": -1})
    assert "the last commands held" in tuner.notices[0]
    assert tuner.step(0.02, {"w": 3, "r": 1})["u"] < 0


@pytest.mark.parametrize(
    ("time", "signals", "message"),
    [
        (0.01, {"w": 0}, "the signal 'r' is missing"),
        (0.01, {"W": 0, "r": 1}, "Did you mean it by 'W'"),
        (0.01, {"w": "fast", "r": 1}, "w must be a number"),
        (0.01, {"w": None, "r": 1}, "w must be a number"),
        (0.01, [0, 1], "signals must map"),
        (None, SIGNALS, "time must be a number"),
    ],
)
def test_malformed_call_is_rejected_and_leaves_the_state_unchanged(tuner, time, signals, message):
    tuner.step(0, SIGNALS)
    with pytest.raises(ValueError, match=message):
        tuner.step(time, signals)
    assert collect_commands(tuner, [0.01]) == pytest.approx([1.01])


def test_unused_signal_names_are_reported_once(tuner):
    collect_commands(tuner, [0, 0.01], SIGNALS | {"load": 3})
    assert len(tuner.notices) == 1
    assert "load" in tuner.notices[0]


def test_stuck_sensor_ends_the_trial_and_is_excluded_from_identification():
    tuner, machine = Tuner(PLANT, START, sensor_noise=NOISE, seed=0), Machine()
    machine.run(tuner, 52)
    machine.run(tuner, 160, lambda time, signals: (time, signals | {"w": 0.8}))
    assert tuner.design.tolist() == START
    assert any("w is stuck at 0.8" in text for text in tuner.notices)
    assert np.isnan(tuner.log["w"][53:]).all()
    machine.run(tuner, 150)
    assert tuner.design.tolist() != START


def test_tuning_tolerates_jitter_and_missing_readings():
    rng, tuner = np.random.default_rng(0), Tuner(PLANT, START, seed=0)

    def inject_faults(time, signals):
        lost = {"w": math.nan} if rng.random() < 0.1 else {}
        return time + rng.uniform(-0.2, 0.2) * PERIOD, signals | lost

    first = Machine().run(tuner, spoil=inject_faults)[0]
    tuner.restart()
    assert Machine().run(tuner, spoil=inject_faults)[0] < 0.7 * first


FUZZED = Tuner(UNTUNED, [50, 500], seed=0)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.floats(-50, 50) | st.just(math.nan), st.floats(), st.floats())))
def test_commands_are_finite_and_within_limits_for_any_calls(calls):
    FUZZED._reset_run()
    for time, speed, reference in calls:
        given = FUZZED.step(time, {"w": speed, "r": reference})
        assert math.isfinite(given["v"])
        assert abs(given["u"]) <= LIMIT
