"""The built-in PID law, against the textbook difference equations."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import sympy

from qcodesign.envs import PID, Cost, Plant, Steps
from qcodesign.envs.simulation.controller import Controller
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import margins

pytestmark = pytest.mark.filterwarnings("error")
x, y, u, w, r = sympy.symbols("x y u w r")
RANGES = {"kp": (0, 9), "ki": (0, 9)}


def build_heater(pid, **changes):
    fields = {
        "states": [x], "dynamics": [(u - x) / 5], "outputs": {y: 2 * x}, "control": {u: pid},
        "references": {r: Steps([(0, 3)])}, "input_limits": {u: (0, 2)}, "trim": {u: r / 2},
        "equilibrium": [r / 2], "lyapunov": (y - r) ** 2, "error": [y - r], "sample_time": 0.1,
        "initial_state": [0.25], "interval": 1, "duration": 30, "cost": Cost(effort=[0.01]),
    }  # fmt: skip
    return Plant(**fields | changes)


@pytest.mark.parametrize(("reverse", "lag"), [(False, 0.3), (True, (0.1, 1))])
def test_pid_matches_the_textbook_difference_equation(reverse, lag):
    pid = PID(y, r, **RANGES, kd=(0, 9), filter=lag, tracking=0.5, bias=1, reverse=reverse)
    controller, sign, pole = (
        Controller(build_heater(pid)),
        -1 if reverse else 1,
        math.exp(-0.1 / 0.3),
    )
    integral, slope, last, commands = 0.0, 0.0, 0.5, []
    for step, measured in enumerate((0.5 + np.sin(np.arange(60) / 5)).tolist()):
        slope, last = pole * slope + (1 - pole) * (measured - last) / 0.1, measured
        demand = 1 + sign * (2 * (0.7 - measured) - 0.4 * slope) + integral
        commands.append(min(max(demand, 0), 2))
        integral += 0.1 * (sign * 3 * (0.7 - measured) + (commands[-1] - demand) / 0.5)
        actual = controller.step(step / 10, [measured, 0.7], [2, 3, 0.4, 0.3])
        assert actual == pytest.approx([commands[-1], demand])
    assert {0, 2} < set(commands)


def test_anti_windup_limits_the_overshoot():
    def measure_overshoot(plant):
        start = Conditions(0.0, plant.initial_state, [4, 2])
        return 2 * Simulator(plant).integrate_until(start, 30, samples=300).trace[0, :, 0].max() - 3

    assert measure_overshoot(build_heater(PID(y, r, **RANGES))) < 0.1
    assert measure_overshoot(build_heater(PID(y, r, **RANGES, tracking=1e6))) > 0.5


def test_multiple_pids_keep_their_gain_names_sample_times_and_weights():
    control = {w: PID(y, r, **RANGES), u: PID(y, w, kp=(1, 2), bias=w / 2)}
    plant = build_heater(
        None, control=control, input_limits={w: (0, 9)}, sample_time={w: 0.5, u: 0.1},
        cost=Cost(effort=[0.001, 0.01]), trim={u: r / 2, w: r},
    )  # fmt: skip
    for built in (plant, replace(plant, duration=5)):
        assert built.param_names == ["kp_w", "ki_w", "kp_u"]
        assert np.diag(built.effort_weights).tolist() == [0.001, 0.01, 0]
        assert list(built.sample_time.by_input.values()) == [0.5, 0.1, 0.5]


@pytest.mark.parametrize(
    ("pid", "changes", "message"),
    [
        (PID(y, r, kp=(-1, 1)), {}, "reverse=True"),
        (PID(y, r, kp=3), {}, "range of kp"),
        (PID(y, r, kp=(0, 1), setpoint_weight=0.5), {}, "needs ki"),
        (PID(y, r, **RANGES, setpoint_weight=-1), {}, "setpoint_weight .* at least 0"),
        (PID(y, r, **RANGES, setpoint_weight=(-1, 1)), {}, "setpoint_weight .* negative"),
        (PID(y, r, kp=(0, 1)), {"gains": {sympy.Symbol("kp"): (0, 1)}}, "take it out of gains"),
        (PID(y, r, kp=(0, 1), kd=(0, 1)), {"sample_time": None}, "needs filter="),
        (PID(x, r, kp=(0, 1)), {}, "x, which is not measured"),
    ],
)
def test_invalid_pid_is_rejected_with_its_cause(pid, changes, message):
    with pytest.raises(ValueError, match=message):
        build_heater(pid, **changes)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("weight", [0.4, (0, 1)])
def test_setpoint_weight_matches_the_two_degree_of_freedom_transfer_function(weight, reverse):
    sign, kp, ki, b = -1 if reverse else 1, 2.0, 1.5, 0.4
    plant = build_heater(
        PID(y, r, **RANGES, setpoint_weight=weight, bias=sign / 4, reverse=reverse),
        dynamics=[(sign * u - x) / 5], trim={u: sign * r / 2}, input_limits={}, sample_time=None,
    )  # fmt: skip
    design = [kp, ki, b][: len(plant.gains)]
    run = Simulator(plant).integrate_until(
        Conditions(0.0, plant.initial_state, design), 10, samples=100
    )
    output = 2 * run.trace[0, :, 0]
    closed_loop = ([2 * b * kp, 2 * ki], [5, 1 + 2 * kp, 2 * ki])
    _, step_response = scipy.signal.step(closed_loop, T=np.linspace(0, 10, len(output)))
    np.testing.assert_allclose(output, 0.5 + 2.5 * step_response, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"kd": (0, 9), "filter": (0.1, 1)}])
def test_sampled_setpoint_weight_matches_the_difference_equation_with_anti_windup(options):
    pid = PID(y, r, **RANGES, setpoint_weight=0.4, tracking=0.5, bias=1, **options)
    controller, integral, commands = Controller(build_heater(pid)), 0.0, []
    measurements = (30 + np.sin(np.arange(60) / 5)).tolist()
    for index, measured in enumerate(measurements):
        reference = 30.2 if index < 30 else 29.5
        demand = 1 + 2 * (0.4 * (reference - 30) - (measured - 30)) + integral
        commands.append(min(max(demand, 0), 2))
        integral += 0.1 * (3 * (reference - measured) + (commands[-1] - demand) / 0.5)
        actual = controller.step(index / 10, [measured, reference], [2, 3, 0, 0.3])
        assert actual == pytest.approx([commands[-1], demand])
    assert {0, 2} < set(commands)


def test_setpoint_weight_leaves_the_margins_unchanged():
    plain = margins(build_heater(PID(y, r, **RANGES, kd=(0, 9))), [2, 1.5, 0.3])
    plant = build_heater(PID(y, r, **RANGES, kd=(0, 9), setpoint_weight=(0, 1)))
    assert plant.param_names == ["kp", "ki", "kd", "setpoint_weight"]
    weighted = margins(plant, [2, 1.5, 0.3, 0.2])
    assert weighted.stable
    assert str(weighted) == str(plain)


def test_setpoint_weight_in_a_cascade_has_a_consistent_equilibrium():
    control = {
        w: PID(y, r, **RANGES, setpoint_weight=0.5),
        u: PID(y, w, **RANGES, setpoint_weight=(0, 1)),
    }
    plant = build_heater(None, control=control, trim={u: r / 2, w: r}, cost=Cost())
    assert margins(plant, [0.5, 0.2, 2, 1, 0.3]).stable
