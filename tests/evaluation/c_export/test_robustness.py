"""The exported C at start-up, under invalid readings, and after a month in float."""

import math
import shutil
import subprocess

import numpy as np
import pytest
import sympy
from controllers import cart, k, ki, m, r, t, u, v, w, x, z
from sympy import Max, Min, Piecewise, pi, sin

from qcodesign.envs import PID, Uncertain, delayed, previous
from qcodesign.envs.simulation.controller import Controller
from qcodesign.evaluation import export_c

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
MONTH = 2_600_000  # s
NAN, INF = math.nan, math.inf
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow"]
OPTIMISATIONS = ["-O2", "-Ofast"]  # The second includes -ffast-math.
MAIN = """
#include <math.h>
#include <stdio.h>
#include "controller.h"
int main(void) {
    controller_state s; controller_signals in = {0}; controller_commands out;
    controller_init(&s);
    %s
}
"""
REPLAY = """
    double time, x, v, r;
    while (scanf("%lf %lf %lf %lf", &time, &x, &v, &r) == 4) {
        in.x = x; in.v = v; in.r = r;
        int fault = controller_step(&s, time, &in, &out);
        printf("%d %.17g\\n", fault, (double)out.u);
    }
"""


def run_export(plant, gains, directory, body, rows=(), precision="float", optimisation="-O2"):
    """Export, compile and run with ``body`` in main and ``rows`` as input; return its table."""
    export_c(plant, gains, directory, precision=precision)
    (directory / "main.c").write_text(MAIN % body)
    compile_controller = ["gcc", *STRICT, "-Wdouble-promotion", optimisation, "-c", "controller.c"]
    subprocess.run(compile_controller, cwd=directory, check=True)
    subprocess.run(["gcc", "-O1", "main.c", "controller.o", "-lm"], cwd=directory, check=True)
    text = "\n".join(" ".join(map(repr, row)) for row in rows)
    output = subprocess.check_output([directory / "a.out"], input=text, text=True)
    return np.array([line.split() for line in output.splitlines()], float)


# Each commands 0 while x = r and v = 0. The model starts at x = 0.2 and its own states at 0.1.
FILTERS = {
    "pid": lambda: cart(control={u: PID(x, r, kp=(1, 9), kd=(1, 9))}, gains={}),
    "setpoint weight": lambda: cart(
        control={u: PID(x, r, kp=(1, 9), ki=(1, 9), setpoint_weight=0.3)}, gains={}
    ),
    "cascade": lambda: cart(
        control={
            w: PID(0.3 * x, 0.3 * r, kp=(1, 9), kd=(1, 9)),
            u: PID(v + x - r, w, kp=(1, 9), kd=(1, 9), filter=(0.1, 5)),
        },
        gains={},
    ),
    "scaled derivative": lambda: cart({z: x - ki * z}, control={u: k * (x - ki * z)}),
    "error derivative": lambda: cart({z: 9 * (r - x - z)}, control={u: k * (r - x - z)}),
    "low-pass chain": lambda: cart({z: ki * (x - z), w: (z - w) / m}, control={u: k * (r - w)}),
    "second order": lambda: cart({z: w, w: 90 * (x - z) - 9 * w}, control={u: k * (r - z) - w}),
    "scaled low-pass": lambda: cart({z: 9 * (x / 2 - z)}, control={u: k * (r - 2 * z)}),
    "one-sample delay": lambda: cart(control={u: k * (x - delayed(x, 0.02))}),
    "delayed filter": lambda: cart({z: 9 * (x - z)}, control={u: k * (x - delayed(z, 0.1))}),
    "backward difference": lambda: cart(control={w: 2 * x, u: k * (w - previous(w))}),
    "moving average": lambda: cart(control={w: 0.9 * previous(w) + 0.1 * x, u: k * (r - w)}),
}


@pytest.mark.parametrize("kind", FILTERS)
def test_filters_start_from_the_first_valid_measurement(kind, tmp_path):
    plant = FILTERS[kind]()
    gains, controller = [3.0] * len(plant.gains), Controller(plant)
    rows = [[0.02 * index, value, 0, 15] for index, value in enumerate([NAN, INF, 15, 15, 15])]
    result = run_export(plant, gains, tmp_path, REPLAY, rows, "double")
    np.testing.assert_allclose(result, [[1, 0], [1, 0], [0, 0], [0, 0], [0, 0]], atol=1e-9)
    for level in (15.0, -40.0):
        controller.reset()
        with pytest.raises(ValueError, match="no finite value"):
            controller.step(0.0, [NAN, 0, level], gains)
        for time in (0.02, 0.04, 0.06):
            commands = controller.step(time, [level, 0, level], gains)
            assert commands[controller.input_names.index("u")] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "rate", [r - x, r - x - z / 100, -x - z / 100, u - z, x - z - z**3, x - z - sympy.sign(z)]
)
def test_other_states_keep_their_declared_initial_value(rate):
    controller = Controller(cart({z: rate}, control={u: k * (r - x) + z}))
    controller.step(0.0, [15, 0, 20], [1, 1])
    assert controller.state == [0.1]


# The limits, the plant's other fields, and the command after a first reading of x = NaN, v = 1.
LIMITS = {
    "constant": ((4, 20), {}, 4),
    "negative": ((None, -2), {}, -2),
    "parameter": ((8 * m, 40 * m), {"parameters": {m: Uncertain(0.5, (0.1, 1))}}, 4),
    "signal": ((Max(2, 3 + v), Min(20, 9 + x**2)), {}, 4),
    "rate": ((Max(4, previous(u) - 0.5), Min(20, previous(u) + 0.5)), {"trim": {u: 12}}, 12),
}


@pytest.mark.parametrize("optimisation", OPTIMISATIONS)
@pytest.mark.parametrize("kind", LIMITS)
def test_commands_stay_within_their_limits_for_any_readings(kind, optimisation, tmp_path):
    limits, fields, expected_first = LIMITS[kind]
    plant = cart({z: r - x - v}, control={u: k * (r - x) + z}, input_limits={u: limits}, **fields)
    rng = np.random.default_rng(0)
    readings = rng.uniform(-5, 5, (300, 3))
    is_invalid = rng.random(readings.shape) < 0.2
    readings[is_invalid] = rng.choice([NAN, INF, -INF], is_invalid.sum())
    readings[:2] = [NAN, 1, 0]
    rows = [[0.02 * index, *row] for index, row in enumerate(readings.tolist())]
    result = run_export(plant, [3, 1], tmp_path, REPLAY, rows, optimisation=optimisation)
    assert result[:, 0].tolist() == (~np.isfinite(readings).all(axis=1)).tolist()
    assert result[0, 1] == expected_first

    controller, valid, last, time = Controller(plant), np.full(3, NAN), 12.0, 0.0
    for reading, (fault, command) in zip(readings, result, strict=True):
        valid = np.where(np.isfinite(reading), reading, valid)
        values = {m: 0.5, previous(u): last, x: np.nan_to_num(valid[0], nan=9), v: valid[1]}
        low, high = (sympy.sympify(end or -INF).subs(values) for end in limits)
        assert low - 1e-5 <= command <= high + 1e-5
        if fault:
            controller.last = controller.get_fallback_commands(time, valid.tolist(), [3, 1])
        else:
            controller.step(time := time + 0.02, reading.tolist(), [3, 1])
        assert command == pytest.approx(controller.last[0], abs=1e-4)
        last = command


@pytest.mark.parametrize("optimisation", OPTIMISATIONS)
@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ({z: (r - x) / 1e4 + 10 * (u - w)}, 0.01),
        ({z: (r - z) / 1e4}, -math.expm1(-0.01)),
        ({z: (r - z) * sympy.sign(z + 9) / 1e4}, -math.expm1(-0.01)),
    ],
    ids=["integrator", "slow filter", "Runge-Kutta"],
)
def test_float_states_accumulate_increments_below_their_resolution(
    rates, expected, optimisation, tmp_path
):
    plant = cart(rates, control={w: z, u: w}, input_limits={u: (0, 500)}, sample_time=0.001)
    body = """
    s.states.z = 200; in.x = 200; in.r = 201;
    for (long index = 0; index <= 100000; ++index) controller_step(&s, 0, &in, &out);
    printf("%.17g", out.u - 200.0);
    """
    result = run_export(plant, [1, 1], tmp_path, body, optimisation=optimisation)
    assert result.item() == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("optimisation", OPTIMISATIONS)
def test_float_feedforward_is_accurate_after_a_month(optimisation, tmp_path):
    ramp = Piecewise((0, t < MONTH + 0.0105), (9 * (t - MONTH), t < MONTH + 0.0505), (1, True))
    waves = sin(100 * pi * t + x) + sympy.cos(k * t) + sin(2 * pi * t / m)
    law = waves + ramp + sympy.Mod(t + 0.0005, 0.03) / 0.03 + sympy.exp(-Max(t - MONTH, 0) * ki)
    plant = cart(control={u: law}, parameters={m: 0.3}, sample_time=0.001)
    rows = [[MONTH + 0.001 * index, 0.25, 0, 0] for index in range(100)]
    result = run_export(plant, [3.3, 7], tmp_path, REPLAY, rows, optimisation=optimisation)
    expected = [float(law.subs({t: row[0], x: 0.25, k: 3.3, ki: 7, m: 0.3})) for row in rows]
    np.testing.assert_allclose(result[:, 1], expected, atol=1e-5)


@pytest.mark.parametrize("others", [{}, {w: sin(z) - w**3}], ids=["closed form", "Runge-Kutta"])
def test_a_float_oscillators_phase_is_accurate_after_a_month(others, tmp_path):
    plant = cart({z: 100 * k, **others}, control={u: sin(z)}, sample_time=0.001)
    body = f"""
    s.states.z = 330.0 * {MONTH};
    for (long index = 0; index <= 100000; ++index) controller_step(&s, 0, &in, &out);
    printf("%.17g", out.u);
    """
    result = run_export(plant, [3.3, 1], tmp_path, body, optimisation="-Ofast")
    assert result.item() == pytest.approx(math.sin(330 * (MONTH + 100)), abs=1e-5)


@pytest.mark.parametrize("feedback", [0, sin(z) * v], ids=["closed form", "Runge-Kutta"])
def test_a_float_phase_that_follows_a_signal_keeps_its_resolution(feedback, tmp_path):
    plant = cart({z: x + feedback}, control={u: sin(z)}, sample_time=0.001)
    body = f"""
    s.states.z = 314.0 * {MONTH}; in.x = 314;
    for (long index = 0; index <= 100; ++index) controller_step(&s, 0, &in, &out);
    printf("%.17g", out.u);
    """
    result = run_export(plant, [1, 1], tmp_path, body, optimisation="-Ofast")
    assert result.item() == pytest.approx(math.sin(314 * (MONTH + 0.1)), abs=1e-5)


def test_a_float_inner_signal_that_grows_with_time_keeps_its_resolution(tmp_path):
    plant = cart(control={w: k * t, u: sin(w + x)})
    result = run_export(plant, [3.3, 1], tmp_path, REPLAY, [[MONTH + 0.02, 0.25, 0, 0]])
    assert result[0, 1] == pytest.approx(math.sin(3.3 * (MONTH + 0.02) + 0.25), abs=1e-5)


def test_a_float_pid_needs_no_double_and_no_runge_kutta(tmp_path):
    pid = PID(x, r, kp=(1, 9), ki=(1, 9), kd=(0, 9), filter=(0.1, 1), setpoint_weight=(0, 1))
    plant = cart(control={u: pid}, gains={}, input_limits={u: (-1, 1)})
    for path in export_c(plant, [2, 3, 0.1, 0.2, 0.5], tmp_path, precision="float"):
        assert "double" not in path.read_text()
        assert "controller_integrate" not in path.read_text()
