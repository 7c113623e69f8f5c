"""The certification of a sampled loop's run, and its statement."""

import dataclasses
import re

import numpy as np
import pytest
import sympy

from qcodesign.agents import FixedAgent, ScheduleAgent
from qcodesign.envs import Change, CoDesignEnv, Plant, Ramps, Shield, Steps, Uncertain, make_env
from qcodesign.evaluation import Episode, run_episode, safe_set
from qcodesign.evaluation.certificates.episodes.verdict import certify_run, describe_run_stability
from qcodesign.evaluation.certificates.sampled import run as sampled_run

x, u, k, b, load = sympy.symbols("x u k b load")


def make_delayed_integrator(**fields):
    """Return dx/dt = bu with one sample of delay, which is stable for 0 < bk < 10."""
    defaults = {"states": [x], "dynamics": [b * u], "control": {u: -k * x}, "gains": {k: (0, 30)}}
    defaults |= {"parameters": {b: Uncertain(1, (1, 2))}, "error": [x], "initial_state": [1]}
    return Plant(
        **defaults | {"sample_time": 0.1, "delay": 0.1, "interval": 1} | fields, duration=4
    )


def certify_schedule(plant, gains, **scenario):
    env = CoDesignEnv(plant, scenario=scenario)
    return certify_run(plant, run_episode(env, ScheduleAgent(env, np.reshape(gains, (-1, 1)))))


def get_nominal_flags(result):
    return [bool(item.proof) for item in result.verdicts]


def get_proved_flags(result):
    return [item.is_proved for item in result.verdicts]


def test_each_interval_uses_its_own_design_and_true_plant():
    result = certify_schedule(
        make_delayed_integrator(), [9.5, 10.5, 6, 4], changes=[Change(2.0, {"b": 2})]
    )
    assert get_nominal_flags(result) == [True, False, False, True]
    assert re.match(
        "Proved in 2 of 4 intervals.*from 1 s .*not stable.*1 ≤ b ≤ 2", str(result), re.S
    )
    assert len(result.plot_certificates().axes) == 2
    assert get_nominal_flags(
        certify_schedule(make_delayed_integrator(), [9.5, 6, 6, 7], hidden_delay=0.1)
    ) == [False, True, True, False]
    assert str(certify_schedule(make_delayed_integrator(), [11] * 4)).startswith(
        "Nothing is proved"
    )


def test_state_outside_null_controllable_region_is_not_proved():
    plant = make_delayed_integrator(
        dynamics=[x + u], input_limits={u: (-1, 1)}, initial_state=[0.3]
    )
    assert all(get_nominal_flags(certify_schedule(plant, [4] * 4)))
    unstable = make_delayed_integrator(dynamics=[x**3 + u], initial_state=[3.0])
    assert str(certify_schedule(unstable, [4] * 4)).startswith("The run failed. Nothing is proved")
    assert not any(
        get_nominal_flags(
            certify_schedule(dataclasses.replace(plant, initial_state=[0.92]), [4] * 4)
        )
    )


@pytest.mark.filterwarnings("ignore:.*not a steady state")
def test_recorded_run_satisfies_bounds_under_noise_and_loads(tmp_path):
    plant = make_delayed_integrator(
        dynamics=[b * u + load], disturbances={load: Steps([(0, 0), (1.55, 1), (2.5, 0)])}
    )
    scenario = {"sensor_noise": 0.02, "process_noise": 0.2, "hidden_lag": 0.03, "disturbance": 0.1}
    env = CoDesignEnv(plant, scenario=scenario)
    run_episode(env, FixedAgent(env, [4])).save(tmp_path / "episode.json")
    result = certify_run(plant, episode := Episode.load(tmp_path / "episode.json"))
    assert "In 4 of them the proof allows" in str(result) and "Nominal" not in str(result)
    for index, (current, following) in enumerate(
        zip(result.verdicts, result.verdicts[1:], strict=False)
    ):
        proof, bounds = current.proof, current.proof.model.bounds
        assert bounds.sensor_noise == np.abs(env.realisation.sensor_noise[index]).max()
        bound = (
            proof.contraction**10 * proof.bound_value(current.state, index) + proof.ultimate_level
        )
        assert proof.bound_value(following.state, index + 1) <= bound
    without_commands = dataclasses.replace(episode.intervals, loop=np.empty((0, 0)))
    assert "pending commands" in describe_run_stability(
        plant, dataclasses.replace(episode, intervals=without_commands)
    )
    assert "another plant" in describe_run_stability(dataclasses.replace(plant, delay=0.0), episode)


def test_statement_reports_assumptions_and_residual_error():
    limited = make_delayed_integrator(
        dynamics=[x + u], input_limits={u: (-1, 1)}, initial_state=[0.0]
    )
    statement = str(certify_schedule(limited, [4] * 4, process_noise=0.45))
    assert re.match("Proved in 1 of 4 .*Nominal stability in 4 of 4", statement, re.S)
    with pytest.warns(UserWarning, match="not a steady state"):
        relay = make_delayed_integrator(control={u: -k * x - sympy.sign(x + 0.001)})
    assert "V falls only until the error ends" in str(certify_schedule(relay, [4] * 4))
    assert "between its samples" in str(
        certify_schedule(make_delayed_integrator(interval=1.05), [4] * 4)
    )


def test_shielded_run_is_proved_only_within_noise_allowance():
    plant = make_delayed_integrator()
    safe = safe_set(plant, [3], scenario={"sensor_noise": 0.01}, budget=30_000)

    def describe_shielded_run(noise):
        env = Shield(CoDesignEnv(plant, scenario={"sensor_noise": noise}), safe)
        return describe_run_stability(plant, run_episode(env, FixedAgent(env, [30])), safe)

    assert re.match("Proved:.*noise up to 0.05 on x", describe_shielded_run(0.01))
    with pytest.warns(UserWarning, match="sensor_noise"):
        assert "sensor_noise went beyond" in describe_shielded_run(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["servo-v1", "pendulum-v1", "reactor-v1"])
def test_default_gains_of_tasks_have_nominal_stability(name):
    env = make_env(name, duration=3 * make_env(name).plant.interval, scenario={"hidden_lag": 0})
    assert all(get_nominal_flags(certify_run(env.plant, run_episode(env, FixedAgent(env)))))


def test_run_command_prints_and_plots_the_proof(qcodesign_command, tmp_path):
    line = f"run pendulum-v1 --agent fixed --option duration=4 --out {tmp_path}"
    assert "Proved in 2 of 2 intervals" in qcodesign_command(line)[1]
    assert (tmp_path / "proof.png").stat().st_size > 10_000


def make_saturating_plant(profile):
    """dx/dt = x + u + load with |u| ≤ 1, which diverges under a load above 1."""
    return make_delayed_integrator(
        dynamics=[x + u + load],
        input_limits={u: (-1, 1)},
        disturbances={load: profile},
        initial_state=[0.1],
    )


@pytest.mark.filterwarnings("ignore:.*not a steady state")
@pytest.mark.parametrize(
    "profile",
    [Steps([(0, 0), (3.1, 8)]), Ramps([(0, 0), (3.1, 0), (3.5, 8)])],
    ids=["step", "ramp"],
)
def test_diverging_interval_has_nominal_stability_only(profile):
    result = certify_schedule(make_saturating_plant(profile), [4] * 4)
    assert result.episode.samples.state[-1, 0] > 5
    assert get_proved_flags(result) == [True, True, True, False]
    assert re.match("Proved in 3 of 4 .*from 3 s.*Nominal stability in 4 of 4", str(result), re.S)
    lines = result.plot_certificates().axes[0].lines
    claims = [line.get_label() for line in lines if len(line.get_xdata()) > 2]
    assert claims == ["proved as it ran"] * 3 + ["nominal stability only"]


@pytest.mark.filterwarnings("ignore:.*not a steady state")
def test_undisturbed_intervals_are_proved_after_the_budget_for_disturbed_ones(monkeypatch):
    monkeypatch.setattr(sampled_run, "FAILED_ATTEMPT_BUDGET", -1)
    result = certify_schedule(
        make_saturating_plant(Steps([(0, 0), (1.2, 0.01), (1.4, 0)])), [4] * 4
    )
    assert get_proved_flags(result) == [True, False, True, True]


def test_interval_with_a_failure_is_not_proved():
    episode = certify_schedule(make_delayed_integrator(), [4] * 4).episode
    result = certify_run(make_delayed_integrator(), dataclasses.replace(episode, outcome="failed"))
    assert get_proved_flags(result) == [True, True, True, False]


@pytest.mark.slow
def test_overwrite_removes_only_figures_of_the_earlier_run(qcodesign_command, tmp_path):
    (tmp_path / "plant.py").write_text(
        "import sympy\nfrom qcodesign.envs import Plant\nx, u, k = sympy.symbols('x u k')\n"
        "plant = Plant(states=[x], dynamics=[x + u], control={u: -k * x}, gains={k: (0, 25)},\n"
        "    error=[x], initial_state=[0.1], sample_time=0.05, interval=1, duration=1)"
    )
    command = f"run {tmp_path / 'plant.py'} --agent fixed --out {tmp_path} --overwrite"
    (tmp_path / "notes.png").write_text("the user's")
    qcodesign_command(f"{command} --agent-option params=[5]")
    earlier_files = {path.name for path in tmp_path.iterdir()}
    assert "Nothing is proved" in qcodesign_command(f"{command} --agent-option params=[0.5]")[1]
    assert earlier_files - {path.name for path in tmp_path.iterdir()} == {"proof.png"}
