"""The grid task against the power flow of TOPS, and the network without its reduction."""

import numpy as np
import pytest

from qcodesign.agents import FixedAgent
from qcodesign.envs import make_env
from qcodesign.envs.plants.tasks import ieee39
from qcodesign.envs.simulation.simulator import Conditions
from qcodesign.evaluation import run_episode

pytestmark = pytest.mark.filterwarnings("error:power grid:UserWarning")

RATING, INERTIA, REACTANCE, _, _ = np.transpose(list(ieee39.MACHINES.values()))
# What TOPS 0.3.0 computes at buses 30 to 39: degrees, and MW and Mvar with the local load added.
ANGLES = [-3.334, 0, 2.569, 4.1947, 3.175, 5.6301, 8.3229, 2.4211, 7.8077, -10.053]
POWERS = [250, 520.81, 650, 632, 508, 650, 560, 540, 830, 1000]
REACTIVE = [146.16, 198.25, 205.14, 109.91, 165.76, 212.41, 101.17, 0.44, 22.84, 88.28]


@pytest.fixture(scope="module")
def env():
    return make_env("grid")


def compute_electrical_power(angles, is_tripped):
    """Return the machines' power (MW), by Kirchhoff's current law at all 39 buses."""
    flow, stator = ieee39.solve_power_flow(), 100j * REACTANCE / RATING
    supply = (np.array(POWERS) + 1j * np.array(REACTIVE)) / 100
    internal = (flow[29:] + stator * np.conj(supply / flow[29:])) * np.exp(1j * angles)

    def compute_bus_currents(v):
        current = np.zeros(39, complex)
        for (a, b), (r, x, charging) in ieee39.LINES.items():
            if not (is_tripped and (a, b) == (16, 17)):
                for i, j in ((a - 1, b - 1), (b - 1, a - 1)):
                    current[i] += (v[i] - v[j]) / (r + 1j * x) + 0.5j * charging * v[i]
        for (a, b), (r, x, tap) in ieee39.TRANSFORMERS.items():
            branch_current = (v[a - 1] / tap - v[b - 1]) / (r + 1j * x)
            current[[a - 1, b - 1]] += branch_current / tap, -branch_current
        for bus, (p, q) in ieee39.LOADS.items():
            current[bus - 1] += (p - 1j * q) / 100 * v[bus - 1] / abs(flow[bus - 1]) ** 2
        current[29:] += v[29:] / stator
        return current

    matrix = np.transpose([compute_bus_currents(unit) for unit in np.eye(39)])
    voltage = np.linalg.solve(matrix, np.r_[np.zeros(29), internal / stator])
    return 100 * (internal * np.conj((internal - voltage[29:]) / stator)).real


def test_power_flow_matches_tops():
    voltage = ieee39.solve_power_flow()
    assert np.degrees(np.angle(voltage[29:])) == pytest.approx(ANGLES, abs=1e-3)
    assert np.abs(voltage[[3, 11, 19, 25]]) == pytest.approx(
        [1.00386, 1.00015, 0.99118, 1.05208], abs=2e-5
    )
    assert ieee39.compute_coupling_matrix().real.sum(axis=1) == pytest.approx(POWERS, abs=0.02)


@pytest.mark.parametrize("is_tripped", [0, 1])
def test_rates_match_the_unreduced_network(env, is_tripped):
    rng = np.random.default_rng(0)
    angles, f, gains = rng.normal(0, 0.3, 10), rng.normal(0, 0.05, 10), rng.uniform(0, 150, 10)
    demand = -gains * RATING * f / 60
    for first_index, second_index in ((2, 8), (5, 9)):
        demand[[first_index, second_index]] -= 200 * (
            f[[first_index, second_index]] - f[[second_index, first_index]]
        )
    battery = demand.clip(-RATING / 20, RATING / 20)
    assert 0 < (battery != demand).sum() < 10
    accelerating_power = (
        POWERS - compute_electrical_power(angles, is_tripped) + battery
    ) / RATING - 2 * f / 60
    inertia = INERTIA * [0.5, 0.6, 0.6, 0.7, 0.7, 0.7, 0.7, 0.5, 0.5, 1]
    state, design = np.r_[angles[:9] - angles[9], f], [*gains, 0, 1, 0, 0, 1, 0]
    out = env.simulator.evaluate_signals(
        Conditions(0.0, state, design, [is_tripped, 0.5, 0.6, 0.7])
    )
    expected = np.r_[2 * np.pi * (f[:9] - f[9]), 60 * accelerating_power / (2 * inertia)]
    assert out.rate[0] == pytest.approx(expected, abs=1e-3)


def test_cost_at_equilibrium_is_the_link_price(env):
    start = Conditions(0.0, np.zeros(19), [20] * 10 + [1, 0, 1, 1, 0, 0])
    rollout = env.simulator.integrate_until(start, 1.0)
    assert rollout.state == pytest.approx(0, abs=1e-9)
    assert rollout.terms.sum() == pytest.approx(3 * (2 / 50) ** 2)


@pytest.mark.parametrize(
    ("gain", "inertia_fraction", "is_stable"),
    [(20, 1, True), (20, 0.4, True), (80, 1, True), (80, 0.4, False)],
)
def test_lower_inertia_reduces_the_stable_gain_range(env, gain, inertia_fraction, is_stable):
    perturbations = 1e-5 * np.eye(19 + env.simulator.memory_size)
    design, physical = (
        [gain] * 10 + [0] * 6,
        [0, inertia_fraction, inertia_fraction, inertia_fraction],
    )
    start = Conditions(0.0, perturbations[:, :19], design, physical, memory=perturbations[:, 19:])
    radius = np.abs(np.linalg.eigvals(env.simulator.sample_map(start) / 1e-5)).max()
    assert (radius < 1) == is_stable


def test_baseline_keeps_the_machines_synchronized(env):
    cost = run_episode(env, FixedAgent(env), seed=100).totals["cost"]
    assert cost < 30 * 10 * (0.03 / 0.05) ** 2  # 0.03 Hz at every machine throughout
    first, last = env.realisation.physical[[0, -1]]
    assert first.tolist() == [0, 1, 1, 1]
    assert last[0] == 1
    assert last[1:].max() <= 0.7
