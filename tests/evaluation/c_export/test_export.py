"""The exported controller, compiled and compared with the simulator."""

import math
import re
import shutil
import subprocess

import numpy as np
import pytest
import sympy
from controllers import KINDS, cart, k, ki, r, record, u, x, z

from qcodesign.envs import Display, Orbit, Plant, make_env
from qcodesign.envs.simulation.controller import Controller
from qcodesign.evaluation import export_c
from qcodesign.evaluation.c_export.names import assign_identifiers

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="needs gcc and g++")
STRICT_FLAGS = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion"]
# Each struct has fields of one type only, so it can be filled as an array from a row of input.
MAIN = """
#include <stdio.h>
#include "controller.h"
static int fill(void *target, size_t size) {
    double value;
    for (size_t i = 0; i < size / sizeof(controller_real); ++i) {
        if (scanf("%lf", &value) != 1) return 0;
        ((controller_real *)target)[i] = (controller_real)value;
    }
    return 1;
}
int main(void) {
    controller_state s; controller_signals in; controller_commands out; controller_real time;
    controller_init(&s);
    while (fill(&time, sizeof time) && fill(&s.gains, sizeof s.gains) && fill(&in, sizeof in)) {
        printf("%d", controller_step(&s, time, &in, &out));
        for (size_t i = 0; i < sizeof out / sizeof time; ++i)
            printf(" %.17g", (double)((controller_real *)&out)[i]);
        puts("");
    }
}
"""


def run_process(directory, *command, text=None):
    process = subprocess.run(command, cwd=directory, input=text, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return process.stdout


def build_executable(directory, main=MAIN, name="controller"):
    """Compile as C99, assert that the object has no writable data or allocation, and link."""
    (directory / "main.c").write_text(main)
    run_process(
        directory, "gcc", "-std=c99", *STRICT_FLAGS, "-Wdouble-promotion", "-c", f"{name}.c"
    )
    assert not re.search(r" [BbCDd] |alloc", run_process(directory, "nm", f"{name}.o"))
    run_process(directory, "gcc", "main.c", f"{name}.o", "-lm", "-o", "main")


def replay_samples(directory, rows):
    text = "\n".join(" ".join(map(repr, row)) for row in rows)
    return np.array(
        [line.split() for line in run_process(directory, "./main", text=text).splitlines()], float
    )


def check_against_simulator(plant, designs, directory, precision="double", tolerance=1e-9):
    export_c(plant, designs[0], directory, precision=precision)
    build_executable(directory)
    run_process(directory, "g++", "-x", "c++", *STRICT_FLAGS, "-fsyntax-only", "controller.c")
    log, read, count = record(plant, designs), Controller(plant).order_signals, len(plant.gains)
    result = replay_samples(
        directory, [[t, *design[:count], *read(t, y)] for t, design, y, _ in log]
    )
    assert not result[:, 0].any()
    np.testing.assert_allclose(result[:, 1:], [row[-1] for row in log], rtol=0, atol=tolerance)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 1e-4)])
@pytest.mark.parametrize("kind", KINDS)
def test_commands_match_the_simulator(kind, precision, tolerance, tmp_path):
    check_against_simulator(KINDS[kind](), [[4, 3], [7, 2]], tmp_path, precision, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["servo-v1", "pendulum-v1", "reactor-v1", "quadrotor-v1"])
def test_task_controllers_match_the_simulator(name, tmp_path):
    plant = make_env(name).plant
    check_against_simulator(plant, [list(map(float, plant.published.baseline))] * 2, tmp_path)


def test_invalid_sample_holds_the_last_command_and_keeps_the_state_finite(tmp_path):
    export_c(cart({z: ki * (r - x)}, control={u: k * sympy.sqrt(x) + z}), [1, 1], tmp_path)
    build_executable(tmp_path)
    rows = [[0, 2, 5, value, 0, 1] for value in (math.nan, 0.25, math.inf, 0.25, -1, 0.25)]
    result = replay_samples(tmp_path, rows)
    assert result[:, 0].tolist() == [1, 0, 1, 0, 1, 0]
    assert result[:, 1] == pytest.approx([0, 1.1, 1.1, 1.175, 1.175, 1.325])


def test_arbitrary_names_and_labels_give_valid_code(tmp_path):
    names = ["int", "int_", "class", "θ", "theta", r"\omega_{ref}", "2x", "NAN", "__LINE__", "温度"]
    names += ["s", "in", "time", "y0", "a */ b", "pid_real", "PID_H", "x" * 99, "x" * 98, "??/"]
    states, (gain, time) = [sympy.Symbol(name) for name in names], sympy.symbols("new t")
    states += [(q := sympy.Function("q")(time)), q.diff(time)]
    text = "*/ #error out\n#error /* ??/\n\\\n\u202e *\\\n/"
    plant = Plant(
        name=text, states=states, dynamics=[u - state for state in states], sample_time=0.1,
        control={u: -gain * sum((n + 1) * state for n, state in enumerate(states))},
        gains={gain: (0, 1)}, lyapunov=sympy.S.Zero, error=states[:1], interval=1, duration=1,
        initial_state=[0] * len(states), equilibrium=Orbit([0] * len(states)),
        display=Display(names={u: text}, units={u: "/", gain: "°C*"}),
    )  # fmt: skip
    export_c(plant, {"new": 0.5}, tmp_path, name="pid")
    main = """#include <stdio.h>\n#include "pid.h"
    int main(void) {
        pid_state s; pid_signals in = {0}; pid_commands out;
        pid_init(&s);
        in.int_ = 1; in.theta = 10; in.omega_ref = 100; in.time = 1000; in.q_dot = 10000;
        pid_step(&s, 0, &in, &out);
        printf("%f", out.u);
    }"""
    build_executable(tmp_path, main, "pid")
    assert float(run_process(tmp_path, "./main")) == -0.5 * (2 + 50 + 600 + 13_000 + 220_000)
    run_process(tmp_path, "g++", "-x", "c++", *STRICT_FLAGS, "-fsyntax-only", "pid.c")


def test_no_field_collides_with_a_compiler_macro(tmp_path):
    source = "#include <math.h>\n#include <string.h>\n"
    listing = run_process(tmp_path, "g++", "-x", "c++", "-dM", "-E", "-", text=source)
    macros = set(re.findall(r"^#define (\w+)(?: |$)", listing, re.MULTILINE))
    assert {"M_PI", "INFINITY"} < macros
    fields = set(assign_identifiers(map(sympy.Symbol, macros), []).values())
    assert len(fields) == len(macros)
    assert not fields & macros


@pytest.mark.parametrize(
    ("changes", "design", "options", "message"),
    [
        ({"sample_time": None}, [1, 2], {}, "no sample_time"),
        ({}, [1], {}, "a value for each of k, ki"),
        ({}, [1, math.nan], {}, "finite"),
        ({}, {"k": 1}, {}, "lacks ki"),
        ({}, [1, 1e39], {"precision": "float"}, "too large for a float"),
        ({}, [1, 2], {"precision": "half"}, "unknown precision"),
        ({}, [1, 2], {"name": "../pid"}, "letters and digits"),
    ],
)
def test_invalid_arguments_are_rejected_before_writing(changes, design, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        export_c(cart(control={u: -k * ki * x}, **changes), design, tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_export_command_writes_the_given_gains(qcodesign_command, tmp_path):
    line = f"export servo-v1 --out {tmp_path} --precision float --params "
    assert qcodesign_command(line + "9,500,20,4000")[0] == 0
    assert "s->gains.ki_speed = 500.0f;" in (tmp_path / "controller.c").read_text()
    named = "ki_speed=7,kp_speed=9,kp_current=20,ki_current=4000"
    assert "pass --overwrite" in qcodesign_command(line + named)[1]
    assert qcodesign_command(f"{line}{named} --overwrite")[0] == 0
    assert "s->gains.ki_speed = 7.0f;" in (tmp_path / "controller.c").read_text()
