"""``qcodesign tune`` on logs of a simulated heater, and its report in a browser."""

import math
import os
import re
import runpy
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.signal import lsim

from qcodesign.agents import advise
from qcodesign.envs import Uncertain, dead_time_plant
from qcodesign.envs.simulation.controller import Controller
from qcodesign.evaluation import TuningReport, export_c, margins
from qcodesign.evaluation.reports.tuning.process_file import format_process_file

MARKUP = "<b>oven</b><script>document.title='run'</script>"
PLANT = f"""
import sympy
from qcodesign.envs import PID, Cost, Plant, Steps, Uncertain
T, Q, r, K, tau = sympy.symbols("T Q r K tau")
plant = Plant(
    name={MARKUP!r}, states=[T], dynamics=[(20 + K * Q - T) / tau], error=[r - T],
    parameters={{K: Uncertain(1, (0.3, 3)), tau: Uncertain(20, (5, 90))}},
    references={{r: Steps([(0, 30), (100, 35)])}}, input_limits={{Q: (0, 100)}},
    control={{Q: PID(T, r, kp=(0.1, 50), ki=(0.001, 5))}}, trim={{Q: (r - 20) / K}},
    equilibrium=[r], initial_state=[20], sample_time=1, interval=20, duration=200,
    cost=Cost(effort=1e-3, decay=0, positivity=0),
)
"""


def simulate_heater(law, seed=0):
    """200 s of 0.8 e^(-3s) / (30s + 1): the time, the reading, the command, and the true output."""
    rng, temperature, commands, rows = np.random.default_rng(seed), 20.0, [0.0] * 3, []
    for time in range(200):
        reading = temperature + 0.03 * rng.normal()
        commands.append(law(time, reading))
        rows.append((time, reading, commands[-1], temperature))
        temperature -= (20 + 0.8 * commands.pop(0) - temperature) * math.expm1(-1 / 30)
    return np.array(rows)


def simulate_closed_loop(plant, gains):
    """Return the rows and the squared error under the plant's controller, at 30 and then 35."""
    controller = Controller(plant)
    rows = simulate_heater(lambda t, y: controller.step(t, [y, 30 + 5 * (t >= 100)], gains)[0])
    return rows, ((30 + 5 * (rows[:, 0] >= 100) - rows[:, 3]) ** 2).sum()


def save_log(path, rows):
    np.savetxt(path, rows[:, :3], delimiter=",", header="Time,temp,power", comments="")
    return path


def read_exported_gains(directory):
    found = re.findall(r"s->gains\.\w+ = (.*);", (directory / "controller.c").read_text())
    return list(map(float, found))


@pytest.fixture
def oven(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "oven.py").write_text(PLANT)
    plant = runpy.run_path("oven.py")["plant"]
    save_log("run.csv", simulate_closed_loop(plant, [1, 0.02])[0])
    return plant


@pytest.mark.slow
def test_with_a_plant_the_exported_gains_beat_the_logged_ones(oven, qcodesign_command, tmp_path):
    code, printed = qcodesign_command("tune oven.py run.csv --column T=temp --column Q=power")
    assert code == 0, printed
    (directory,) = (tmp_path / "runs").iterdir()
    assert (
        simulate_closed_loop(oven, read_exported_gains(directory))[1]
        < 0.6 * simulate_closed_loop(oven, [1, 0.02])[1]
    )
    assert re.search(r"ki +│ 0\.02 ", printed)
    page = (directory / "report.html").read_text()
    assert "Nominal stability is certified" in page
    assert "proved" not in printed.lower()


@pytest.mark.slow
def test_without_a_plant_a_step_test_gives_a_loop_that_settles(qcodesign_command, tmp_path):
    log = save_log(tmp_path / "step.csv", simulate_heater(lambda t, y: 30 * (t >= 20)))
    other = save_log(
        tmp_path / "other.csv", simulate_heater(lambda t, y: 20 + 20 * math.sin(t / 9), 1)
    )
    flags = f"--input power --output temp --limits 0,100 --law PI --validate {other} --no-proof"
    code, printed = qcodesign_command(f"tune {log} {flags} --out {tmp_path}")
    assert code == 0, printed
    for label in ("first-order (selected)", "SIMC", "rise time", "load recovery", "Kp = "):
        assert label in printed
    assert float(re.search(r"held out +│ temp +│ (\S+)", printed)[1]) < 0.06
    plant = runpy.run_path(tmp_path / "process.py")["plant"]
    fitted = dict(zip(plant.physical_names, plant.physical, strict=True))
    assert [fitted[name] for name in ("K", "tau", "delay")] == pytest.approx([0.8, 30, 3], rel=0.05)
    assert simulate_closed_loop(plant, read_exported_gains(tmp_path))[0][-30:, 3] == pytest.approx(
        35, abs=0.3
    )


@pytest.mark.slow
def test_unstable_gains_are_rejected_and_remove_a_stale_controller(
    oven, qcodesign_command, tmp_path
):
    export_c(oven, [1, 0.02], tmp_path)
    (tmp_path / "oven.py").write_text(PLANT.replace("kp=(0.1, 50)", "kp=(200, 300)"))
    code, printed = qcodesign_command(
        "tune oven.py run.csv --column T=temp --column Q=power --out . --overwrite"
    )
    assert code == 1, printed
    assert not list(tmp_path.glob("controller.*"))
    assert "rejected: No gains were found" in printed
    page = (tmp_path / "report.html").read_text()
    assert "that stabilise the fitted plant" in page
    assert "Nominal stability is not certified" in page


@pytest.mark.slow
def test_process_file_is_the_model_of_the_report(tmp_path):
    rng, time = np.random.default_rng(0), np.arange(300.0)
    command = rng.uniform(-1, 1, 15).repeat(20)
    output = lsim(([300], np.polymul([12, 1], [3, 1])), command, time, interp=False)[1]
    arguments = {"gain": Uncertain(1, (0.1, 1000)), "lags": Uncertain(10, (2, 50)), "dead_time": 1}
    arguments |= {"sample_time": 1, "law": "PI", "setpoint_weight": (0, 1)}
    log = {"time": time, "u": command, "y": output + rng.normal(0, 0.3, 300)}
    advice = advise(dead_time_plant(**arguments), log, speed=0.5)
    (tmp_path / "process.py").write_text(format_process_file(arguments, advice))

    actual, expected = runpy.run_path(tmp_path / "process.py")["plant"], advice.fit.plant
    assert "lag" in advice.fit.unmodelled
    assert actual.margins == expected.margins == {"sensitivity": 1.3}
    assert (actual.cost, actual.parameters) == (expected.cost, expected.parameters)
    assert actual.gains.items() < expected.gains.items()
    assert actual.gains != dead_time_plant(**arguments | {"setpoint_weight": 1}).gains
    assert margins(actual, advice.new[:2]).sensitivity == pytest.approx(
        margins(expected, advice.new).sensitivity, rel=1e-5
    )


@pytest.mark.slow
def test_log_that_no_model_fits_gets_a_report_and_no_controller(oven, qcodesign_command, tmp_path):
    export_c(oven, [1, 0.02], tmp_path)
    noise = np.random.default_rng(0).normal(size=(60, 2))
    save_log("noise.csv", np.c_[np.arange(60), noise])
    flags = "--input power --output temp --option order=first-order --out . --overwrite"
    code, printed = qcodesign_command(f"tune noise.csv {flags}")
    assert (code, "rejected: No process model explains" in printed) == (1, True), printed
    assert "<img" in (tmp_path / "report.html").read_text()
    assert not list(tmp_path.glob("controller.*"))


def test_users_own_controller_file_is_never_removed(oven, qcodesign_command, tmp_path):
    (tmp_path / "controller.c").write_text("int mine;")
    code, printed = qcodesign_command("tune oven.py run.csv --out . --overwrite")
    assert (code, "not written by qcodesign" in printed) == (2, True), printed
    assert (tmp_path / "controller.c").read_text() == "int mine;"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run.csv", "give a plant and then a log"),
        ("run.csv --input power", "both --input and --output"),
        ("run.csv --input pwr --output temp", "did you mean 'power'"),
        ("oven.py run.csv", "has no column for any output"),
        ("oven.py absent.csv", "absent.csv"),
        ("oven.py run.csv --law PI", "a plant has its own"),
        ("oven.py run.csv --column T", "NAME=COLUMN"),
        ("oven.py run.csv --input power --output temp", "--column"),
        ("oven.py run.csv --speed 100", "speed must be from"),
        ("oven.py run.csv --out oven.py", "not a directory"),
    ],
)
def test_usage_errors_are_named_and_write_nothing(line, message, oven, qcodesign_command, tmp_path):
    code, printed = qcodesign_command(f"tune {line}")
    assert (code, message in printed) == (2, True), printed
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_browser_renders_the_figures_and_escapes_markup(tmp_path):
    rows = simulate_heater(lambda t, y: 30 * (t >= 20))
    plant = dead_time_plant(
        Uncertain(1, (0.5, 2)), 30, 3, sample_time=1, operating_point=(0, 20), name=MARKUP
    )
    advice = advise(plant, {"time": rows[:, 0], "y": rows[:, 1], "u": rows[:, 2]}, [1, 0.02, 1])
    TuningReport(advice, prove=False).save(tmp_path / "report.html")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom window-size=1000,4500"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), "--screenshot=page.png"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "report.html").as_uri()]
    dom = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120).stdout
    assert "<h1>Gains for &lt;b&gt;oven" in dom
    assert "<script" not in dom
    assert dom.count("<img") == 4
    red, _, blue = imread(tmp_path / "page.png")[..., :3].T
    # Below the links, only curves are blue, and each figure has some.
    has_curve = np.flatnonzero((blue - red > 0.5).any(axis=0)[200:])
    assert (np.diff(has_curve) > 120).sum() >= 2
