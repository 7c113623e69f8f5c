"""The servo task against motulator's machine."""

import numpy as np
import pytest
from motulator.drive.model import SynchronousMachine
from motulator.drive.utils import SynchronousMachinePars
from scipy.integrate import solve_ivp

from qcodesign.agents import FixedAgent
from qcodesign.envs import make_env
from qcodesign.envs.simulation.simulator import Conditions
from qcodesign.evaluation import run_episode

pytestmark = pytest.mark.filterwarnings("error:servo drive:UserWarning")

MACHINE = SynchronousMachine(
    SynchronousMachinePars(n_p=3, R_s=3.6, L_d=0.036, L_q=0.051, psi_f=0.545)
)
DESIGN = [10, 800, 40, 3000]


def compute_flux(i_d, i_q):
    return complex(0.036 * i_d + 0.545, 0.051 * i_q)


def compute_rates(_, x, voltage, inertia, load):
    MACHINE.state.psi_s, MACHINE.state.exp_j_theta_m = compute_flux(*x[:2]), 1 + 0j
    MACHINE.inp.u_ss, MACHINE.inp.w_M = voltage, x[2]
    MACHINE.set_outputs(0)
    flux_rate = MACHINE.rhs()[0]
    return flux_rate.real / 0.036, flux_rate.imag / 0.051, (MACHINE.out.tau_M - load) / inertia


def test_rates_match_motulator():
    env = make_env("servo", load=5, parameters={"log2_inertia": 2})
    for state in np.random.default_rng(0).normal([0, 0, 100, 0, 0, 0], 3, (5, 6)):
        out = env.simulator.evaluate_signals(Conditions(0.0, state, DESIGN))
        expected = compute_rates(0, state, complex(*out.inputs[0, -2:]), 0.06, 5)
        assert out.rate[0, :3] == pytest.approx(expected)


def test_interval_matches_a_reference_simulation():
    env = make_env("servo", speed=120, load=0, initial_state=[0, 0, 116, 0, 0, 0], interval=0.04)
    env.reset(seed=100)
    inertia = 0.015 * 2 ** env.realisation.physical[0, 0]
    x, z_speed, z_current, voltages = np.array([0, 0, 116.0]), 0.0, 0j, [360j * 0.545]
    max_current, max_voltage, torque_constant = 1.5 * 2**0.5 * 4.3, 540 / 3**0.5, 4.5 * 0.545
    for noise in env.realisation.sensor_noise[0]:
        i_d, i_q, speed = x + noise[:3]
        torque_command = 10 * (120 - speed) + z_speed
        torque = np.clip(
            torque_command, -torque_constant * max_current, torque_constant * max_current
        )
        error = complex(-i_d, torque / torque_constant - i_q)
        demand = 40 * complex(36 / 51 * error.real, error.imag) + z_current
        demand += 3j * speed * compute_flux(i_d, i_q)
        voltages.append(demand * min(1, max_voltage / abs(demand)))
        z_speed += 5e-4 * (800 * (120 - speed) + (torque - torque_command) / 0.005)
        z_current += 5e-4 * (3000 * error + (voltages[-1] - demand) / 0.002)
        x = solve_ivp(compute_rates, (0, 5e-4), x, args=(voltages[-2], inertia, 0), rtol=1e-9).y[
            :, -1
        ]
    assert np.abs(voltages).max() == pytest.approx(max_voltage)
    state = env.step(env.to_action(DESIGN))[4]["state"]
    assert state == pytest.approx([*x, z_speed, z_current.real, z_current.imag], abs=1e-3)


def test_the_baseline_follows_the_profile_through_four_inertias():
    env = make_env("servo")
    assert run_episode(env, FixedAgent(env), seed=100).totals["cost"] < 1  # 0.5 rad/s throughout
    assert len(np.unique(env.realisation.physical)) == 4
