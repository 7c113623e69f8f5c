"""Every proved region of random small plants, sampled against the simulator and plain NumPy."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from qcodesign.envs import Plant
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import certify

ASSUMPTIONS = [{}, {"real": True}, {"positive": True}, {"negative": True}, {"integer": True}]
NONLINEARITIES = [(sympy.sin, np.sin), (lambda x: x**3, lambda x: x**3), (sympy.tanh, np.tanh)]
RADIUS = 0.05


def check_random_plant(rng):
    """Certify a random saturated loop, check any proof at sampled states, and return the status."""
    state_count, (nonlinearity, numpy_nonlinearity) = (
        rng.integers(1, 3),
        NONLINEARITIES[rng.integers(len(NONLINEARITIES))],
    )
    assumptions = ASSUMPTIONS[rng.integers(len(ASSUMPTIONS))]
    x, v, u, k, a, b, low, high = sympy.symbols("x v u k a b low high", **assumptions)
    # The numbers are parameters, so that few plants need compiling.
    values = {a: rng.uniform(-1, 1), b: rng.uniform(-1, 1)}
    values |= {low: -rng.uniform(0.1, 2), high: rng.uniform(0.1, 2)}
    gain, level = rng.uniform(1, 6), 10 ** rng.uniform(-1.3, 0.5)
    states, force = [x, v][:state_count], a * x + b * nonlinearity(x) + u
    plant = Plant(
        states=states,
        dynamics=[v, force - v] if state_count == 2 else [force],
        control={u: -k * sum(states)},
        input_limits={u: (low, high)},
        gains={k: (1, 6)},
        parameters=values,
        lyapunov=x**2 + sum(states) ** 2,
        error=states,
        initial_state=[0.1] * state_count,
        interval=1.0,
        duration=1.0,
    )
    certificate = certify(plant, [gain], level, RADIUS, budget=20_000, rng=rng)
    if certificate.status != "proved":
        return certificate.status

    # V is convex, so the region is all of V ≤ level, and this box contains it.
    points = rng.uniform(-1.5, 1.5, (2000, state_count)) * np.sqrt(level)
    points = points[points[:, 0] ** 2 + points.sum(axis=1) ** 2 <= level]
    assert ((certificate.extent[0] <= points) & (points <= certificate.extent[1])).all()
    points = points[np.linalg.norm(points, axis=1) >= RADIUS]
    simulator = Simulator(plant)
    signals = simulator.evaluate_signals(Conditions(0.0, points, [gain]))
    saturated_input = np.clip(-gain * points.sum(axis=1), values[low], values[high])
    expected = (
        values[a] * points[:, 0] + values[b] * numpy_nonlinearity(points[:, 0]) + saturated_input
    )
    np.testing.assert_allclose(signals.rate.sum(axis=1), expected, atol=1e-12)
    assert (signals.lyapunov > 0).all()
    assert (signals.lyapunov_rate < 0).all()
    trace = simulator.integrate_until(Conditions(0.0, points[:20], [gain]), 3.0, samples=10).trace
    assert (trace[..., 0] ** 2 + trace.sum(axis=2) ** 2 <= level).all()
    return "proved"


@pytest.mark.filterwarnings("ignore:.*assumptions:UserWarning")
def test_proved_regions_hold_in_simulation(method):
    statuses = []

    @settings(max_examples=30)
    @given(st.integers(0, 2**32))
    def check_seed(seed):
        statuses.append(check_random_plant(np.random.default_rng(seed)))

    check_seed()
    assert statuses.count("proved") >= 5
    assert "refuted" in statuses
