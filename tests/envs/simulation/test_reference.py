"""The built-in plants against values from SciPy's DOP853 at a tolerance of 1e-10."""

import json
from pathlib import Path

import numpy as np
import pytest
from motulator.drive.model import InductionMachine
from motulator.drive.utils import InductionMachineInvGammaPars, InductionMachinePars

from qcodesign.agents import FixedAgent
from qcodesign.envs import make_env
from qcodesign.envs.simulation.simulator import Conditions
from qcodesign.evaluation import run_episode

VALUES = json.loads(Path(__file__).with_name("dop853_values.json").read_text())
CASES = pytest.mark.parametrize(
    ("name", "case"), [(name, case) for name, cases in VALUES.items() for case in cases]
)


@CASES
def test_signals_match_reference(name, case):
    point = case["point"]
    signals = make_env(name).simulator.evaluate_signals(
        Conditions(point["t"], point["state"], case["params"])
    )
    np.testing.assert_allclose(signals.rate[0], point["dxdt"], rtol=1e-9)
    assert signals.lyapunov[0] == pytest.approx(point["V"], rel=1e-9)
    assert signals.lyapunov_rate[0] == pytest.approx(point["dVdt"], rel=1e-9)


@CASES
def test_horizon_costs_match_reference(name, case):
    arguments = case["point"]["t"], case["point"]["state"], [case["params"]]
    total = make_env(name).horizon_cost(*arguments)[0]
    performance = make_env(name, cost={"decay": 0}).horizon_cost(*arguments)[0]
    expected = case["horizon_from_point"]
    assert performance == pytest.approx(expected["performance"], rel=1e-3)
    assert total - performance == pytest.approx(expected["decay_penalty"], rel=1e-3, abs=1e-6)


@CASES
def test_constant_design_episodes_match_reference(name, case):
    env, expected = make_env(name), case["held_from_reset"]
    env.reset()
    steps = [env.step(env.to_action(case["params"])) for _ in range(expected["steps"])]
    for term in ("performance", "decay_penalty"):
        assert sum(step[4][term] for step in steps) == pytest.approx(expected[term], rel=1e-3)
    total = expected["performance"] + expected["decay_penalty"]
    assert -sum(step[1] for step in steps) == pytest.approx(total, rel=1e-3)
    np.testing.assert_allclose(steps[-1][4]["state"], expected["state"], rtol=1e-3)


def test_drive_matches_motulator_machine():
    """Along a run, with the applied voltages, both models give the same rates and torque."""
    data = InductionMachineInvGammaPars(n_p=2, R_s=3.7, R_R=2.1, L_sgm=0.021, L_M=0.224)
    machine = InductionMachine(InductionMachinePars.from_inv_gamma_model_pars(data))
    env, params = make_env("drive"), [200, 100, 1, 1]
    samples = run_episode(env, FixedAgent(env, params), samples=10).samples
    signals = env.simulator.evaluate_signals(Conditions(samples.time, samples.state, params))
    rotor_scale = 0.245 / 0.224  # motulator's states are the fluxes of the Γ model
    for state, rate, voltage, load in zip(
        samples.state, signals.rate, signals.inputs, signals.references[:, 2], strict=True
    ):
        current, flux = complex(*state[:2]), complex(*state[2:4])
        machine.state.psi_ss, machine.state.psi_rs = flux + 0.021 * current, rotor_scale * flux
        machine.inp.u_ss, machine.inp.w_M = complex(*voltage), state[4]
        machine.set_outputs(0)
        stator_rate, rotor_rate = machine.rhs()
        flux_rate = complex(*rate[2:4])
        assert flux_rate + 0.021 * complex(*rate[:2]) == pytest.approx(stator_rate, abs=1e-8)
        assert rotor_scale * flux_rate == pytest.approx(rotor_rate, abs=1e-8)
        assert 0.015 * rate[4] + load == pytest.approx(machine.out.tau_M, abs=1e-8)


def test_inverter_clips_voltage_and_penalizes_excess():
    env = make_env("drive", parameters={"u_dc": 400.0})
    episode = run_episode(env, FixedAgent(env, [200, 100, 1, 0.01]))
    assert np.linalg.norm(episode.samples.inputs, axis=1).max() == pytest.approx(400 / 3**0.5)
    assert episode.totals["constraint_penalty"] > 0
