"""The tuner under saturation, overrides, and faults of its actuators, sensors and worker."""

import json
from dataclasses import replace

import numpy as np
import psutil
import pytest
import sympy
from fault_injection import PROCESSES, Fault, FixedPI, draw_faults

from qcodesign.agents import Parallel, Tuner
from qcodesign.agents.tuning.online import executors
from qcodesign.envs import PID, Plant
from qcodesign.evaluation import margins

DRIVE = PROCESSES["drive"]
y, y2, u, u2, r = sympy.symbols("y y2 u u2 r")


def run_tuner(process, faults, sample_count, seed=0, **options):
    """Return the tuner, its cost, and the trusted and the applied design at each sample."""
    tuner, trusted, applied = Tuner(process.plant, process.start, seed=seed, **options), [], []

    def record_designs(index):
        trusted.append(tuner.trusted)
        applied.append(tuner.design)

    rng = np.random.default_rng(seed)
    cost = process.simulate(tuner, faults, sample_count, rng, record_designs)
    return tuner, cost, np.array(trusted), np.array(applied)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(enumerate([*PROCESSES, *PROCESSES])))
def test_random_faults_leave_designs_stable_and_cost_bounded(seed, name):
    process, faults = PROCESSES[name], draw_faults(np.random.default_rng(seed), 700)
    tuner, cost, trusted, applied = run_tuner(process, faults, 700, seed)
    assert all(map(process.is_stable, np.unique([*trusted, *applied], axis=0)))
    assert cost <= 1.5 * process.simulate(
        FixedPI(process), faults, 700, np.random.default_rng(seed)
    )
    assert not tuner.counts["failed search"]


@pytest.mark.parametrize("kind", ["override", "announced override", "dead", "stuck", "overload"])
def test_open_loop_samples_neither_validate_nor_raise_gains(kind):
    _, _, trusted, applied = run_tuner(DRIVE, [Fault(kind, 60, 400)], 400)
    assert applied[59, 0] > DRIVE.start[0]
    assert (trusted == DRIVE.start).all()
    assert applied[:, 0].max() <= 2.01 * DRIVE.start[0]


def test_inverted_actuator_is_reported_and_gains_stay():
    tuner, _, _, applied = run_tuner(DRIVE, [Fault("inverted", 0, 320)], 320)
    assert (applied == DRIVE.start).all()
    assert "actuator" in tuner.notices[-1]


@pytest.mark.slow
def test_tuning_resumes_after_an_override_and_keeps_the_default_reserve():
    trusted = run_tuner(DRIVE, [Fault("override", 0, 140)], 900)[2]
    assert (trusted[:140] == DRIVE.start).all()
    assert trusted[-1, 0] > 2 * DRIVE.start[0]
    assert DRIVE.is_stable(1.4 * trusted[-1])


@pytest.mark.slow
def test_plant_that_becomes_much_weaker_is_identified_anew():
    tuner = run_tuner(replace(DRIVE, denominator=(0.1, 0)), [], 300)[0]
    tuner.restart()
    replace(DRIVE, denominator=(0.55, 0)).simulate(tuner, [], 900, np.random.default_rng(1))
    assert tuner.estimates["b"][0] == pytest.approx(1 / 0.55, rel=0.15)


@pytest.mark.parametrize("kind", ["stuck", "nan"])
def test_lost_sensor_gets_the_steady_state_command(kind):
    tuner = run_tuner(DRIVE, [Fault(kind, 130, 200)], 200)[0]
    assert tuner.log["u"][140:] == pytest.approx(DRIVE.load, abs=0.1)
    assert tuner.design.tolist() == list(DRIVE.start)


def make_tuner(**gains):
    """A tuner that never redesigns, for a PID with limits of ±20."""
    ranges = dict.fromkeys(gains, (0, 100))
    plant = Plant(
        states=[y], dynamics=[u], references={r: 1}, control={u: PID(y, r, **ranges)},
        input_limits={u: (-20, 20)}, error=[r - y], equilibrium=[r], initial_state=[0],
        sample_time=0.01, interval=500, duration=500,
    )  # fmt: skip
    return Tuner(plant, gains, seed=0)


def test_sensor_at_the_end_of_its_range_keeps_its_feedback():
    tuner = make_tuner(kp=1, ki=1)
    for index in range(100):
        command = tuner.step(0.01 * index, {"y": min(0.1 * index, 3.0), "r": 1})["u"]
    assert tuner.counts["stuck sensor"]
    assert command < -2


def test_lost_sensor_does_not_stop_another_loop():
    laws = {u: PID(y, r, kp=(0, 9), ki=(0, 9)), u2: PID(y2, r, kp=(0, 9), ki=(0, 9))}
    plant = Plant(
        states=[y, y2], dynamics=[u, u2], references={r: 1}, control=laws,
        error=[r - y, r - y2], equilibrium=[r, r], initial_state=[0, 0],
        sample_time=0.01, interval=500, duration=500,
    )  # fmt: skip
    tuner = Tuner(plant, [1, 1, 1, 1], seed=0)
    for index in range(101):
        signals = {"y": np.nan if index > 9 else 1 - 1e-9 * index, "y2": 1e-9 * index, "r": 1}
        commands = tuner.step(0.01 * index, signals)
    assert commands == pytest.approx({"u": 0, "u2": 2}, abs=0.07)


@pytest.mark.parametrize("error", [0.5, 100.0])
def test_return_from_manual_mode_is_bumpless_even_from_saturation(error):
    tuner = make_tuner(kp=2, ki=0.1, kd=0.1)
    for index in range(300):
        signals = {"y": 1 - error + 1e-9 * index, "r": 1}
        command = tuner.step(0.01 * index, signals, applied={"u": -3.0} if index else None)["u"]
    assert tuner.log["u"][:-1] == pytest.approx(-3.0)
    assert command == pytest.approx(-3.0, abs=0.21)
    assert tuner.step(3.0, signals)["u"] == pytest.approx(command + 0.001 * error)


def test_law_without_integrator_ramps_back_from_manual_mode():
    tuner = make_tuner(kp=8)
    commands = [
        tuner.step(0.01 * index, {"y": 0, "r": 1}, {"u": 0} if index < 5 else None)["u"]
        for index in range(13)
    ]
    assert commands[4:] == pytest.approx([1, 2, 3, 4, 5, 6, 7, 8, 8])


def test_quantized_applied_input_does_not_stall_the_integrator():
    tuner, command = make_tuner(kp=1, ki=0.1), 0.0
    for index in range(1001):
        applied = {"u": round(command / 0.15) * 0.15}
        command = tuner.step(0.01 * index, {"y": 1e-9 * index, "r": 1}, applied)["u"]
    assert command == pytest.approx(2.0, abs=0.01)


@pytest.mark.parametrize(
    ("applied", "message"),
    [({"w": 1}, "the inputs are u"), ({"u": np.nan}, "finite number"), (3, "must map input names")],
)
def test_invalid_applied_argument_is_rejected_and_changes_nothing(applied, message):
    tuner = make_tuner(kp=1, ki=1)
    tuner.step(0, {"y": 0, "r": 1})
    with pytest.raises(ValueError, match=message):
        tuner.step(0.01, {"y": 0, "r": 1}, applied)
    assert tuner.step(0.01, {"y": 0, "r": 1})["u"] == pytest.approx(1.01)


def test_oscillation_in_the_first_interval_is_reported():
    process = replace(DRIVE, start=(25, 4))
    tuner = Tuner(replace(process.plant, interval=3.0), process.start, seed=0)
    process.simulate(tuner, [], 80, np.random.default_rng(0))
    assert "oscillation was detected in y" in tuner.notices[0]


def test_advised_gains_are_monitored_from_the_first_sample():
    plant, rng = replace(DRIVE.plant, interval=3.0), np.random.default_rng(0)
    recorder, tuner = (Tuner(plant, DRIVE.start, seed=0) for _ in range(2))
    replace(DRIVE, denominator=(0.6, 0), delay=0).simulate(recorder, [], 290, rng)
    fast_process = replace(DRIVE, denominator=(0.1, 0), delay=3)
    assert not fast_process.is_stable(tuner.advise(recorder.log).new)
    fast_process.simulate(tuner, [], 60, rng)
    assert tuner.design.tolist() == list(DRIVE.start)
    assert "the previous gains were restored" in tuner.notices[0]


@pytest.mark.slow
def test_belief_survives_the_loss_of_the_worker(monkeypatch):
    idle_timeouts, worker_type = [], executors.Worker

    def create_worker(**options):
        idle_timeouts.append(options["idle_timeout"])
        return worker_type(**options)

    monkeypatch.setattr(executors, "Worker", create_worker)
    other_children = set(psutil.Process().children())
    with run_tuner(replace(DRIVE, delay=6), [], 60, mode=Parallel())[0] as tuner:
        expected = margins(DRIVE.plant, [4, 1], over=tuner).sensitivity
        (worker,) = set(psutil.Process().children()) - other_children
        worker.kill()
        worker.wait()
        actual = margins(DRIVE.plant, [4, 1], over=tuner).sensitivity
    assert actual == pytest.approx(expected, rel=0.02)
    assert expected > 1.3 * margins(DRIVE.plant, [4, 1]).sensitivity
    assert idle_timeouts == [None, None]


@pytest.mark.filterwarnings("ignore:.*excluded")
def test_error_codes_in_an_advised_log_do_not_reach_the_dataset(tmp_path):
    plant = replace(DRIVE.plant, interval=3.0)
    recorder, tuner = (Tuner(plant, DRIVE.start, seed=0) for _ in range(2))
    DRIVE.simulate(recorder, [], 290, np.random.default_rng(0))
    log = recorder.log
    log["y"][100:106] = -127.0
    tuner.advise(log)
    tuner.save(tmp_path / "tuner.json")
    (rows,) = json.loads((tmp_path / "tuner.json").read_text())["stretches"]
    assert [row[1] for row in rows[100:106]] == [None] * 6
