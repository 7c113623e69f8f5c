"""Proofs for sampled loops: analytical results, saved files, the dwell time and the shield."""

import json
import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import sympy

from qcodesign.envs import (
    CoDesignEnv,
    Exponential,
    LyapunovEquation,
    Plant,
    Ramps,
    Shield,
    Steps,
    Uncertain,
    delayed,
    make_env,
    previous,
)
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import (
    certify,
    check_certificate,
    dwell_time,
    find_lyapunov,
    largest_level,
    load_safe_set,
    plot_region,
    safe_set,
)

FORMATS = Path(__file__).parents[3] / "formats"
x, v, u, w, k, kd, b, r, q1, q2 = sympy.symbols("x v u w k kd b r q1 q2")


def make_integrator(**fields):
    """x' = bu and u = −kx, at 10 Hz with one sample of delay. It is stable for 0 < bk < 10."""
    defaults = {"states": [x], "dynamics": [b * u], "control": {u: -k * x}, "gains": {k: (0, 30)}}
    defaults |= {"parameters": {b: Uncertain(1, (1, 2))}, "error": [x], "initial_state": [1]}
    return Plant(**defaults | {"sample_time": 0.1, "delay": 0.1} | fields, interval=1, duration=2)


def make_pendulum(**fields):
    """Return an inverted pendulum whose limited torque cannot recover from beyond 0.95 rad."""
    defaults = {"states": [x, v], "dynamics": [v, 9.81 * sympy.sin(x) + 2 * u], "error": [x, v]}
    defaults |= {"control": {u: -k * x - kd * v}, "input_limits": {u: (-4, 4)}}
    defaults |= {"gains": {k: (0, 30), kd: (0, 10)}, "initial_state": [0.5, 0]}
    return Plant(**defaults | {"sample_time": 0.02, "delay": 0.02} | fields, interval=1, duration=2)


@pytest.mark.parametrize(
    ("fields", "robust", "stable", "unstable"),
    [
        ({}, False, 9.5, 10.5),
        ({"lyapunov": x**2}, False, 9.99, 10.0),
        ({"lyapunov": x**4}, False, 9.5, 10.5),
        ({}, True, 4.7, 5.2),
        ({"delay": 0.0, "lyapunov": x**2}, False, 19.9, 20.1),
        ({"delay": 0.0}, True, 9.9, 10.1),
        ({"delay": 0.2}, False, 6.15, 6.2),  # the limit is 20·sin(π/10)
        ({"delay": 0.05}, False, 19.9, 20.1),
        ({"delay": 0.03}, False, 33.2, 33.4),
        ({"delay": Uncertain(0.05, (0.0, 0.1)), "parameters": {b: 1}}, True, 7.0, 10.1),
        # x' = x + u is stable for 1 < k < coth(0.05) = 20.017.
        ({"dynamics": [x + u], "delay": 0.0}, False, 20.0, 20.03),
        ({"dynamics": [x + u], "delay": 0.0}, False, 1.01, 0.99),
        # z² − (1.5 − k/10)z + 0.5 is stable below k = 30.
        ({"control": {u: previous(u) / 2 - k * x}, "delay": 0.0}, False, 29.9, 30.1),
    ],
)
def test_linear_loops_are_proved_up_to_their_stability_limits(fields, robust, stable, unstable):
    plant = make_integrator(**fields)
    for level in (1.0, math.inf):
        assert certify(plant, [stable], level, 0, robust=robust).status == "proved"
        assert (
            certify(plant, [unstable], level, 0, robust=robust, budget=50_000).status == "unknown"
        )
    certificate = find_lyapunov(plant, [stable], robust=robust)
    assert (certificate.level, certificate.inner_radius, certificate.error_bound) == (
        math.inf,
        0,
        None,
    )
    assert find_lyapunov(plant, [unstable], robust=robust, budget=50_000).status == "unknown"


def test_returned_lyapunov_function_decreases_along_exact_recursion():
    certificate = find_lyapunov(make_integrator(), [4.7], robust=True)
    value, rng = (
        sympy.lambdify([x, w], certificate.lyapunov.subs(previous(u), w)),
        np.random.default_rng(0),
    )
    (state, pending), gain = rng.normal(size=(2, 5000)), rng.choice([1, 1.5, 2], 5000)
    assert (value(state + 0.1 * gain * pending, -4.7 * state) < value(state, pending)).all()


def test_stable_endpoints_do_not_imply_robust_stability():
    # The loop's gain is 5 at both ends, and 12 in the middle.
    plant = make_integrator(dynamics=[(1 + 5.6 * (b - 1) * (2 - b)) * u])
    assert certify(plant, [5]).status == "proved"
    assert certify(plant, [5], robust=True).status == "unknown"
    narrow = make_integrator(dynamics=[(1 + 2 * sympy.exp(-(((b - 1.3) * 100) ** 2))) * u])
    assert certify(narrow, [4], robust=True, budget=100_000).status == "unknown"


def test_proved_exponential_rate_matches_poles():
    plant, rate = make_integrator(), -math.log(0.5) / 0.1  # z² − z + 0.5 has |z|² = 0.5
    assert certify(plant, [5], condition=Exponential(0.98 * rate)).status == "proved"
    assert "too slow" in certify(plant, [5], condition=Exponential(1.02 * rate)).reason


def test_quadratic_of_full_state_is_verified_as_given():
    plant = make_pendulum(delay=0.0, lyapunov=10 * x**2 + 2 * x * v + v**2)
    best = largest_level(plant, [12, 4], 0, tolerance=0.05)
    assert 1 < best.level < 10 * 0.95**2
    assert sympy.expand(best.lyapunov - plant.lyapunov) == 0
    assert certify(replace(plant, lyapunov=x**2 + v**2), [12, 4], 1e-4).status == "unknown"
    assert "quadratic" in certify(replace(plant, lyapunov=x**4 + v**2), [12, 4]).reason


def test_weights_are_right_hand_side_of_lyapunov_equation():
    fields = {"dynamics": [v, u], "weights": {q1: (0.1, 9), q2: (0.1, 9)}, "input_limits": {}}
    sampled = make_pendulum(**fields, delay=0.0)
    assert sampled.lyapunov == LyapunovEquation([q1, q2])
    transition = np.array([[1, 0.02], [0, 1]]) - np.outer([0.0002, 0.02], [12, 4])
    state_matrix = np.array([[0, 1], [-12, -4]]) + np.eye(2)  # Its poles' real part is −2.
    transition /= np.abs(np.linalg.eigvals(transition)).max() ** 0.5
    expected = {
        0.02: scipy.linalg.solve_discrete_lyapunov(transition, 0.02 * np.diag([3, 0.5])),
        None: scipy.linalg.solve_continuous_lyapunov(state_matrix, -np.diag([3, 0.5])),
    }
    for sample_time, matrix in expected.items():
        certificate = certify(replace(sampled, sample_time=sample_time), [12, 4, 3, 0.5], 2.0, 0)
        assert certificate.status == "proved"
        hessian = np.array(sympy.hessian(certificate.lyapunov, [x, v]), float) / 2
        np.testing.assert_allclose(np.linalg.inv(hessian), matrix, rtol=1e-6)
    with pytest.raises(ValueError, match="one weight for each of the 2 states"):
        make_pendulum(weights={q1: (1, 2)})
    with pytest.raises(ValueError, match="provably positive"):
        make_pendulum(weights={q1: (0, 2)}, lyapunov=LyapunovEquation([q1, 1]))


def test_continuous_plant_has_default_lyapunov_function(tmp_path):
    plant = make_pendulum(sample_time=None, delay=0.0)
    certify(plant, [12, 4], 0.05).save(tmp_path / "proof.json")
    assert check_certificate(tmp_path / "proof.json", plant).lyapunov.free_symbols == {x, v}
    assert certify(plant, [12, 4], 50).status == "refuted"
    assert "no solution" in certify(plant, [1, 4]).reason
    env = CoDesignEnv(plant)
    env.reset()
    assert env.step(env.to_action([12, 4]))[-1]["decay_penalty"] == 0


@pytest.fixture(scope="module")
def certified_pendulum():
    plant = make_pendulum()
    return plant, find_lyapunov(plant, [12, 4])


def test_saturated_pendulum_converges_from_region_boundary(certified_pendulum):
    plant, certificate = certified_pendulum
    assert "holds the episode's start" in certificate.reason and certificate.inner_radius == 0
    matrix = certificate.sampled.matrix
    assert 0.55 < matrix[0, 0] ** -0.5 < 0.95  # The torque is at its limit from 0.33 rad on.
    boundary = np.random.default_rng(0).normal(size=(400, 3))
    boundary = (boundary / np.linalg.norm(boundary, axis=1, keepdims=True)) @ np.linalg.inv(
        np.linalg.cholesky(matrix)
    )
    simulator, values = Simulator(plant), [np.ones(len(boundary))]
    state, memory = boundary[:, :2], np.tile(boundary[:, 2:], 2)
    for sample in range(400):
        start = Conditions(0.02 * sample, state, [12, 4], memory=memory)
        end = simulator.integrate_until(start, 0.02 * (sample + 1), samples=5)
        assert ((end.trace >= certificate.extent[0]) & (end.trace <= certificate.extent[1])).all()
        state, memory = end.state, end.memory
        augmented = np.hstack([state, memory[:, :1]])
        values.append(((augmented @ matrix) * augmented).sum(axis=1))
    assert (np.diff(values, axis=0) < 0).all() and values[-1].max() < 1e-6
    assert plot_region(plant, certificate).axes[0].get_xlabel() == "x"


def test_constraints_are_checked_between_samples():
    # From rest, x(t) = x₀·cos(2πt) has the same value at each sample, but oscillates between.
    fields = {"dynamics": [2 * sympy.pi * v, -2 * sympy.pi * x - v + u], "input_limits": {}}
    plant = make_pendulum(**fields, sample_time=1.0, delay=0.0, lyapunov=x**2 + 100 * v**2)
    assert certify(plant, [0, 0], 1.0).extent[1][1] > 0.85
    for limit, status in ((0.5, "unknown"), (1.3, "proved")):
        limited = replace(plant, constraints=[v - limit])
        assert certify(limited, [0, 0], 1.0, constraints=True).status == status


@pytest.mark.parametrize(
    ("fields", "scenario", "worst_case"),
    [
        ({"dynamics": [u + r], "disturbances": {r: Steps([(0, -1), (1, 1)])}}, None, 1 / 4),
        ({}, {"sensor_noise": 0.01}, 0.05),
        ({}, {"process_noise": 0.1}, 0.5 / 4),
        (
            {"control": {u: k * (r - x)}, "references": {r: Ramps([(0, 0), (5, 10)])}}
            | {"error": [r - x], "equilibrium": [r]},
            None,
            2 / 4,
        ),
        ({"control": {u: -k * sympy.floor(100 * x) / 100}}, None, 0.01),
    ],
    ids=["load", "sensor", "process noise", "ramp", "quantised"],
)
def test_ultimate_bound_is_valid_and_tight(fields, scenario, worst_case):
    with warnings.catch_warnings(action="ignore"):
        plant = make_integrator(**fields, delay=0.0)
    (bound,) = find_lyapunov(plant, [4], scenario=scenario).error_bound
    assert worst_case <= bound < 2.5 * worst_case
    assert "larger inner_radius" in certify(plant, [4], math.inf, 0, scenario=scenario).reason


def test_steady_state_offset_prevents_proof_of_convergence():
    with pytest.warns(UserWarning, match="not a steady state"):
        plant = make_integrator(dynamics=[u + 1])
    assert certify(plant, [5]).status == "unknown"
    assert find_lyapunov(plant, [5]).inner_radius == pytest.approx(0.2, rel=1e-3)


def test_scenario_adds_hidden_lag_and_delay():
    plant = make_integrator()
    for scenario, stable in (({"hidden_delay": 0.1}, 6.1), ({"hidden_lag": (0.05, 0.1)}, 4)):
        assert certify(plant, [stable], scenario=scenario).status == "proved"
        assert certify(plant, [9.5], scenario=scenario).status == "unknown"
    with pytest.raises(ValueError, match="no sample_time"):
        certify(make_pendulum(sample_time=None, delay=0.0), [12, 4], scenario={"spread": 1})


@pytest.mark.parametrize(
    ("fields", "expected_text"),
    [
        ({"dynamics": [delayed(u, 0.3)]}, "delayed()"),
        ({"control": {w: -k * x, u: w}, "sample_time": {w: 0.3, u: 0.1}}, "several sample times"),
        ({"delay": 5.0}, "more than 24"),
        ({"condition": "finite-time"}, "exponential condition only"),
        ({"dynamics": [u + 1e-9 * x / (x - 0.5)]}, "undefined"),
    ],
)
def test_reason_names_unsupported_feature(fields, expected_text):
    assert expected_text in certify(make_integrator(**fields), [1], budget=100_000).reason


def test_saved_proof_is_verified_without_solver(certified_pendulum, tmp_path, monkeypatch):
    (plant, certificate), path = certified_pendulum, tmp_path / "proof.json"
    certificate.save(path)
    monkeypatch.setattr("qcodesign.evaluation.certificates.sampled.programs.solve_sdp", None)
    assert check_certificate(path, plant).lyapunov == certificate.lyapunov
    assert check_certificate(FORMATS / "certificate-2-sampled.json", plant).status == "proved"
    mismatches = [
        {"delay": 0.04},
        {"sample_time": 0.01, "delay": 0.01},
        {"input_limits": {u: (-3, 3)}},
    ]
    for fields in [*mismatches, {"sample_time": None, "delay": 0.0}]:
        with pytest.raises(ValueError, match="no valid certificate"):
            check_certificate(path, make_pendulum(**fields))
    with pytest.raises(ValueError, match="not a safe set"):
        load_safe_set(path, plant)
    saved = json.loads(path.read_text())
    cell_changes = [{"factor": 0.9}, {"factor": 1.5}, {"push": -1}, {"matrix": np.eye(3).tolist()}]
    cell_changes += [
        {"multipliers": [[]]},
        {"multipliers": []},
        {"parts": [9, 9, 9]},
    ]
    claim_changes = [{"level": 2.0}, {"level": None}, {"low": [4, 4], "high": [4, 4]}]
    claim_changes += [{"condition": {"type": "exponential", "rate": 3}}]
    sampled, (cell,) = saved["sampled"], saved["sampled"]["cells"]
    sampled_changes = [
        {"centre": [0.3] * 5},
        {"cells": []},
        *({"cells": [cell | item]} for item in cell_changes),
    ]
    for change in [*claim_changes, *({"sampled": sampled | item} for item in sampled_changes)]:
        path.write_text(json.dumps(saved | change))
        with pytest.raises(ValueError, match="no valid certificate"):
            check_certificate(path, plant)


def test_switching_is_stable_at_dwell_time_but_not_at_every_period():
    plant = make_pendulum(dynamics=[v, u], input_limits={}, delay=0.0)
    designs = [(2, 0.5), (30, 0.8)]
    samples = round(dwell_time([find_lyapunov(plant, design) for design in designs]) / 0.02)
    soft, stiff = (np.array([[1, 0.02], [0, 1]]) - np.outer([0.0002, 0.02], d) for d in designs)

    def compute_spectral_radius(first, second):
        cycle = np.linalg.matrix_power(soft, first) @ np.linalg.matrix_power(stiff, second)
        return np.abs(np.linalg.eigvals(cycle)).max()

    assert (
        max(
            compute_spectral_radius(samples + i, samples + j)
            for i in range(0, 120, 2)
            for j in range(30)
        )
        < 1
    )
    assert compute_spectral_radius(55, 14) > 1 and samples < 300
    with pytest.raises(ValueError, match="proved certificates of a sampled loop"):
        dwell_time([find_lyapunov(plant, [1, 0])])


def test_safe_set_has_common_lyapunov_function_and_rejects_other_loops(tmp_path):
    plant = make_integrator()
    safe = safe_set(plant, [3], robust=True)
    assert 0 < safe.low[0] < 2 and 3.5 < safe.high[0] < 5
    safe.save(tmp_path / "safe.json")
    loaded = load_safe_set(tmp_path / "safe.json", make_integrator())
    matrix = np.array(loaded.record["sampled"]["cells"][0]["matrix"])
    for gain in (*safe.low, *safe.high):
        for transition in (np.array([[1, 0.1 * input_gain], [-gain, 0]]) for input_gain in (1, 2)):
            assert np.linalg.eigvalsh(matrix - transition.T @ matrix @ transition).min() > 0
    env = Shield(CoDesignEnv(make_integrator(), scenario={"spread": 1}), loaded)
    env.reset(seed=0)
    assert env.step([1.0])[-1]["params"] == pytest.approx(safe.high)
    for other in ({"delay": 0.2}, {"input_limits": {u: (previous(u) - 1, previous(u) + 1)}}):
        with pytest.raises(ValueError, match="differs"):
            Shield(CoDesignEnv(make_integrator(**other)), safe)
    with pytest.raises(ValueError, match="hidden_lag; find the set with scenario="):
        Shield(CoDesignEnv(plant, scenario={"hidden_lag": 0.1}), safe)
    with pytest.warns(UserWarning, match="sensor_noise"):
        Shield(CoDesignEnv(plant, scenario={"sensor_noise": 0.1}), safe)


@pytest.mark.slow
def test_shielded_random_policy_keeps_pendulum_within_error_bound():
    unshielded = make_env("pendulum-v1")
    safe = safe_set(
        unshielded.plant, [40, 11], robust=True, scenario=unshielded.scenario, budget=1_000_000
    )
    with warnings.catch_warnings(action="error"):
        shielded = Shield(make_env("pendulum-v1"), safe)

    def simulate_max_angle(env, seed):
        rng, done = np.random.default_rng(seed), False
        env.reset(seed=seed)
        while not done:
            action = rng.uniform(-1, 1, env.action_space.shape)
            *_, failed, truncated, _ = env.step(np.sign(action) if seed % 2 else action)
            done = failed or truncated
        return np.inf if failed else np.abs(env.unwrapped.trajectory(20).state[:, 0]).max()

    assert max(simulate_max_angle(shielded, seed) for seed in range(10)) < min(
        safe.error_bound[0], 0.5
    )
    assert max(simulate_max_angle(unshielded, seed) for seed in range(4)) > math.pi / 2
