"""The tuner in a user's loop: identification, redesign, rollback and persistence."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from scipy.optimize import minimize
from tuned_drive import LIMIT, NOISE, PERIOD, PLANT, START, Fixed, Gated, Machine, drive, r

from qcodesign.agents import Parallel, Supervisory, Tuner, tune_env
from qcodesign.agents.tuning.online import history
from qcodesign.agents.tuning.redesign import retune_gains
from qcodesign.envs import Steps
from qcodesign.evaluation import Episode, plot_episode, tuner_episode


def make_tuner(start=START, plant=PLANT, **options):
    return Tuner(plant, start, **{"sensor_noise": NOISE, "seed": 0} | options)


def run_episodes(tuner, count, **machine):
    costs = []
    for seed in range(count):
        tuner.restart()
        costs.append(Machine(seed, **machine).run(tuner)[0])
    return costs


@pytest.fixture(scope="module")
def trained_tuner():
    tuner = make_tuner()
    return tuner, run_episodes(tuner, 3)


def test_three_episodes_approach_the_best_constant_gains(trained_tuner):
    def compute_cost(log_gains):
        return Machine(2).run(Fixed(np.exp(log_gains)))[0]

    best = minimize(compute_cost, [1.0, 1.0], method="Nelder-Mead").fun
    assert max(trained_tuner[1]) < 1.2 * compute_cost(np.log(START))
    assert trained_tuner[1][-1] < 1.2 * best < compute_cost(np.log(START)) / 2


def test_findings_report_the_identified_dynamics(trained_tuner):
    tuner = trained_tuner[0]
    assert tuner.estimates["extra lag"][0] == pytest.approx(4 * PERIOD, rel=0.3)
    assert any(re.search(r"input delay and lag: about \S+ ms", text) for text in tuner.findings)
    assert tuner.findings[0] in repr(tuner)


def test_run_is_an_episode_with_figures_and_a_table(trained_tuner, tmp_path):
    tuner, costs = trained_tuner
    tuner_episode(tuner).save(tmp_path / "run.json")
    episode = Episode.load(tmp_path / "run.json")
    assert episode.totals["cost"] == pytest.approx(costs[-1], rel=0.05)
    assert np.array_equal(episode.to_frame()["u"], tuner.log["u"])
    assert np.array_equal(episode.intervals.params[-1], tuner.design)
    assert plot_episode(episode).axes


def test_initial_gains_are_used_until_the_first_redesign():
    tuned_commands, fixed_commands = (
        Machine().run(law, 50)[1] for law in (make_tuner(), Fixed(START))
    )
    assert np.allclose(tuned_commands, fixed_commands, atol=1e-9)


def test_seeded_run_is_reproducible_and_ignores_declared_future_signals():
    other = drive(references={r: Steps([(0, 1), (0.7, -30)])})
    first, second = (Machine().run(make_tuner(plant=plant), 120)[1] for plant in (PLANT, other))
    assert np.allclose(first, second, atol=1e-3)
    assert np.array_equal(first, Machine().run(make_tuner(), 120)[1])
    assert not np.allclose(first, Machine().run(Fixed(START), 120)[1], atol=0.01)


def test_default_initial_gains_stabilize_a_delayed_plant():
    machine = Machine(delay=10, inertia=0.1)
    commands = machine.run(Tuner(PLANT, seed=0), 290)[1]
    assert np.abs(commands).max() < LIMIT / 4
    assert machine.speed == pytest.approx(2, abs=0.2)


def force_trial(tuner, design):
    """Start a trial of `design`, as a search on a wrong model would."""
    tuner._start_trial(np.array(design, float))


def test_gain_change_is_bumpless():
    tuner, machine = make_tuner([2, 10], mode=Supervisory(0.99)), Machine(load=5.0)
    before = machine.run(tuner, 140)[1]
    force_trial(tuner, [3, 20])
    # Switched at once, the doubled integral would add the whole load.
    assert np.abs(machine.run(tuner, 9)[1] - before[-1]).max() < 0.25


def test_oscillation_restores_the_trusted_gains_within_an_interval():
    tuner, machine = make_tuner([2, 4], plant=replace(PLANT, interval=2.0)), Machine()
    tuner.mode = Supervisory(0.99)
    machine.run(tuner, 210)
    force_trial(tuner, [14, 4])
    machine.run(tuner, 80)
    assert tuner.gains == {"kp": 2, "ki": 4}
    assert "the previous gains were restored" in tuner.notices[-1]


def test_large_prediction_error_ends_a_trial():
    tuner, machine = make_tuner(), Machine()
    machine.run(tuner, 110)
    assert "on trial" in repr(tuner)
    machine.speed = 10.0
    machine.run(tuner, 1)
    assert tuner.design.tolist() == START
    assert "w left its predicted band" in tuner.notices[-1]


def test_tuner_tracks_a_plant_change():
    tuner, machine = make_tuner([3, 10]), Machine()
    machine.run(tuner, 450)
    machine.inertia = 0.07
    commands = machine.run(tuner, 590)[1]
    assert tuner.gains["kp"] < 2.3  # the limit of stability is 2.4
    assert np.ptp(commands[-30:]) < 0.5


class FailingSolver:
    def candidates(self, ising, k, rng):
        raise RuntimeError("no licence")


def test_failed_search_keeps_the_gains_and_logs_the_cause(caplog):
    tuner = make_tuner(solver=FailingSolver())
    Machine().run(tuner, 160)
    assert tuner.design.tolist() == START
    assert tuner.counts["failed search"] == 2
    assert "no licence" in tuner.notices[0]
    assert "no licence" in caplog.text


def test_simulated_design_time_delays_the_result():
    tuner, machine = make_tuner(mode=Parallel(delay=0.5)), Machine()
    machine.run(tuner, 150)
    assert tuner.design.tolist() == START
    machine.run(tuner, 1)
    assert tuner.design.tolist() != START


@pytest.mark.slow
def test_parallel_search_never_blocks_the_loop(tmp_path):
    machine, plant = Machine(), replace(PLANT, interval=1.0)
    with make_tuner(plant=plant, mode=Parallel(), solver=Gated(tmp_path / "gate")) as tuner:
        machine.run(tuner, 310)
        assert tuner.design.tolist() == START
        assert tuner.counts["late search"] == 2
        (tmp_path / "gate").touch()
        tuner._pending.future.result(timeout=120)
        machine.run(tuner, 1)
        assert tuner.design.tolist() != START
    assert np.isfinite(machine.run(tuner, 100)[1]).all()


def test_history_is_bounded(monkeypatch, tmp_path):
    monkeypatch.setattr(history, "MAX_SAMPLE_COUNT", 700)
    tuner = make_tuner([2, 4], plant=replace(PLANT, interval=500.0, duration=500.0))
    Machine().run(tuner, 5000, lambda time, signals: (time + time // 2, signals))
    assert len(tuner.log["time"]) == 700
    tuner.save(tmp_path / "tuner.json")
    pending = json.loads((tmp_path / "tuner.json").read_text())["pending"]
    assert 700 <= sum(map(len, pending)) <= 1400


def test_state_survives_save_and_load(trained_tuner, tmp_path):
    tuner, costs = trained_tuner
    tuner.save(path := tmp_path / "tuner.json")
    assert json.loads(path.read_text())["format_version"] == 2
    loaded = Tuner.load(path, PLANT, seed=1)
    assert loaded.estimates["extra lag"][0] == pytest.approx(4 * PERIOD, rel=0.3)
    assert Machine(2).run(loaded)[0] < 1.1 * costs[-1]
    with pytest.raises(ValueError, match=r"a plant with the sample_time 0\.01, not 0\.02"):
        Tuner.load(path, drive(sample_time=0.02))
    content = json.loads(path.read_text())
    path.write_text(json.dumps(content | {"stretches": [[[0, 1]]]}))
    with pytest.raises(ValueError, match="damaged tuner file: a segment needs rows of 6"):
        Tuner.load(path, PLANT)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": [1, 2, 3]}, "start"),
        ({"start": [1e3, 1]}, "kp = 1000 lies outside"),
        ({"start": {"kp": 1, "kd": 1}}, "a design has"),
        ({"sensor_noise": -1}, "sensor_noise"),
        ({"mode": "conditional"}, "not conditional"),
        ({"solver": "nonesuch"}, "nonesuch"),
        ({"plant": drive(sample_time=None)}, "no sample_time"),
        ({"plant": "drive"}, "needs a Plant"),
    ],
)
def test_invalid_argument_raises_a_descriptive_error(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_tuner(**arguments)


class MachineEnv(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), float)

    def __init__(self, limit=LIMIT):
        self.action_space = gymnasium.spaces.Box(-limit, limit, (1,))

    def reset(self, *, seed=None, options=None):
        self.machine = Machine(seed)
        return np.array(list(self.machine.signals.values())), {}

    def step(self, action):
        self.machine.apply(float(action[0]))
        speed, reference = self.machine.signals.values()
        return np.array([speed, reference]), -((reference - speed) ** 2), False, False, {}


def test_gymnasium_environment_is_tuned():
    tuner = make_tuner()
    first, second = (tune_env(tuner, MachineEnv(), ["w", "r"], seed=0) for _ in range(2))
    assert second > 0.8 * first
    with pytest.raises(ValueError, match="Give the plant those input_limits"):
        tune_env(tuner, MachineEnv(0.1), lambda obs: {"w": obs[0], "r": obs[1]})
    with pytest.raises(ValueError, match="2 entries"):
        tune_env(tuner, MachineEnv(), ["w"])


@pytest.mark.slow
def test_tclab_example_reduces_the_cost(tmp_path, request):
    script = request.config.rootpath / "examples" / "tuning" / "heaters.py"
    command = [sys.executable, script, tmp_path / "heaters.png"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    costs = [float(line.split()[3][:-1]) for line in printed.splitlines() if line.startswith("run")]
    assert costs[2] < 0.9 * costs[0]
    assert (tmp_path / "heaters.png").exists()


def test_replay_reproduces_a_logged_segment_from_mid_episode():
    tuner = make_tuner([3, 10], replace(PLANT, interval=100.0), sensor_noise=None)
    Machine(load=8.0).run(tuner, 500)
    measured = tuner.log["w"]
    tuner.restart()
    segment = tuner._executor._designer._scenarios[1]
    replayed = retune_gains(tuner.belief, [segment], np.array([3.0, 10.0]), 1.0, tuner.rng)[1]
    speeds = replayed.simulate_logs(np.array([3.0, 10.0]))[0][:, 0]
    count = len(segment.references)
    assert np.std(speeds[:count] - measured[-count:]) < 3 * NOISE
    assert np.std(np.diff(speeds[count - 30 : count])) > NOISE / 2


def test_loop_without_excitation_keeps_its_gains():
    tuner = make_tuner([2, 4])
    Machine(load=0.0).run(tuner, 140, lambda time, signals: (time, signals | {"r": 0.0}))
    assert [turn.decision for turn in tuner.turns] == [None] * 3
    assert not tuner.notices
    assert tuner.gains == {"kp": 2, "ki": 4}


def test_required_margins_are_kept_on_the_real_plant():
    tuner = make_tuner(plant=drive(margins={"sensitivity": 1.4}))
    run_episodes(tuner, 2)
    z = np.exp(1j * np.linspace(1e-3, np.pi, 5000))
    law = tuner.gains["kp"] + tuner.gains["ki"] * PERIOD / (z - 1)
    assert 1.25 < np.abs(1 / (1 + law * PERIOD / 0.3 / (z - 1) / z**4)).max() < 1.45


def test_advised_gains_go_on_trial_from_the_first_sample(trained_tuner):
    tuner = make_tuner()
    advice = tuner.advise(trained_tuner[0].log)
    assert tuner.gains == advice.gains != dict(zip(tuner.gains, START, strict=True))
    assert tuner.trusted.tolist() == START
    assert tuner.step(0, {"w": 0, "r": 1})["u"] == pytest.approx(advice.gains["kp"])
    assert tuner.belief.effective_delay[0] == pytest.approx(4, rel=0.3)


@pytest.mark.parametrize("name", ["tuner-1.json", "tuner-2.json"])
def test_stored_versions_open(request, name):
    loaded = Tuner.load(request.config.rootpath / "tests" / "formats" / name, PLANT)
    assert loaded.estimates["extra lag"][0] == pytest.approx(4 * PERIOD, rel=0.3)
    assert loaded.trusted.tolist() == [2, 4]
