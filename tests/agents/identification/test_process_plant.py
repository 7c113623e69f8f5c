"""A process model from a log alone, on logs that SciPy simulates."""

import numpy as np
import pytest
from scipy import signal

from qcodesign.agents import plant_from_log
from qcodesign.agents.identification.process_plant import NoProcessModelError, identify_process

TIME = np.arange(600) * 0.25
RNG = np.random.default_rng(0)
RANDOM_STEPS = np.repeat(RNG.choice([-0.5, 0.5], 15), 40)


def simulate_log(numerator, denominator, dead_time, inputs=RANDOM_STEPS, before=None):
    initial_input = inputs[0] if before is None else before
    delayed_inputs = np.r_[[initial_input] * round(dead_time / 0.25), inputs][: len(TIME)]
    output = signal.lsim((numerator, denominator), delayed_inputs, TIME, interp=False)[1]
    noise = 0.003 * np.ptp(output) * np.random.default_rng(1).normal(size=len(TIME))
    return {"time": TIME, "u": inputs, "y": 20 + output + noise}


def get_parameters(plant):
    values = dict(zip(plant.physical_names, plant.physical, strict=True))
    return {name: value for name, value in values.items() if name != "offset"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (([2], [2, 1], 20), {"K": 2, "tau": 2, "delay": 20}),
        (([-2], [36, 15, 1], 2), {"K": -2, "tau1": 12, "tau2": 3, "delay": 2}),
        (([1], [1, 0.2, 1], 0), {"K": 1, "tau": 1, "zeta": 0.1}),
        (([0.1], [1, 0], 2), {"K": 0.1, "delay": 2}),
        (([0.1], [5, 1, 0], 2), {"K": 0.1, "tau": 5, "delay": 2}),
    ],
)
def test_order_and_parameters_are_identified_despite_gaps(model, expected):
    log = simulate_log(*model)
    log["y"][200:260] = log["y"][::7] = np.nan
    plant = plant_from_log(log | {"u": log["u"] + 40}, "u", "y")
    assert get_parameters(plant) == pytest.approx(expected, rel=0.1)


def test_constant_input_is_treated_as_a_step_from_steady_state():
    log = simulate_log([2], [10, 1], 3, np.full(len(TIME), 5.0), before=0)

    def identify_gain(**options):
        return get_parameters(plant_from_log(log, "u", "y", order="first-order", **options))["K"]

    with pytest.warns(UserWarning, match="stepped there from 0"):
        assert identify_gain() == pytest.approx(2, rel=0.02)
    assert identify_gain(before=3) == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"u": 0 * TIME}, {}, "u never changes"),
        ({"y": RNG.normal(size=len(TIME))}, {"order": "first-order"}, "no process model explains"),
        ({"y": np.where(TIME < 2, TIME, np.nan)}, {}, "has 8 values of y"),
        ({}, {"limits": (0, 1), "order": "first-order"}, "beyond its limits"),
        ({}, {"order": "third-order"}, "unknown order"),
    ],
)
def test_unusable_log_raises_a_descriptive_error(changes, options, message):
    with pytest.raises(ValueError, match=message):
        plant_from_log(simulate_log([2], [10, 1], 3) | changes, "u", "y", **options)


def test_failed_selection_carries_the_fitted_candidates():
    log = {"time": TIME, "u": RANDOM_STEPS, "y": np.random.default_rng(2).normal(size=len(TIME))}
    with pytest.raises(NoProcessModelError) as raised:
        identify_process(log, "u", "y", order="first-order")
    names = [candidate.name for candidate in raised.value.candidates]
    assert names == ["first-order", "first-order with feedthrough"]


def test_unmeasured_load_under_feedback_does_not_bias_the_model():
    rng, state, integral, delay_line, rows = np.random.default_rng(0), 0.0, 0.0, [0.0] * 8, []
    for time in TIME:
        error = (time > 10) - (reading := state + 0.01 * rng.normal())
        delay_line.append(0.8 * error + integral)
        rows.append((time, delay_line[-1], reading))
        integral += 0.02 * error
        state += (2 * (delay_line.pop(0) + 0.3 * (time > 80)) - state) * -np.expm1(-0.025)
    plant = plant_from_log(dict(zip("tuy", np.transpose(rows), strict=True)), "u", "y")
    parameters = get_parameters(plant)
    assert [parameters["K"] / parameters["tau"], parameters["delay"]] == pytest.approx(
        [0.2, 2], rel=0.2
    )


@pytest.mark.parametrize(
    ("model", "order", "expected"),
    [
        (
            ([-8, 2], [36, 15, 1], 0),
            "second-order",
            {"K": 2, "tau1": 12, "tau2": 3, "tau_zero": -4},
        ),
        (([8, 2], [10, 1], 0.25), "first-order", {"K": 2, "tau": 10, "tau_zero": 4}),
    ],
    ids=["inverse response", "feedthrough"],
)
def test_numerator_dynamics_are_identified(model, order, expected):
    parameters = get_parameters(plant_from_log(simulate_log(*model), "u", "y", order=order))
    assert {name: parameters[name] for name in expected} == pytest.approx(expected, rel=0.1)


def test_error_codes_change_neither_structure_nor_gain():
    log = simulate_log([2], [10, 1], 3)
    log["y"][[0, 100, 333]], log["y"][400:412] = 85.0, -127.0
    log["u"] = np.where(TIME == 55, 9999.0, log["u"])
    candidates = identify_process(log, "u", "y", limits=(-1, 1)).candidates
    (selected,) = (candidate for candidate in candidates if candidate.is_selected)
    assert (selected.name, selected.gain) == ("first-order", pytest.approx(2, rel=0.02))
