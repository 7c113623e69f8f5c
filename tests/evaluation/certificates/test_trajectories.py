"""Whenever a random small plant is proved or shielded, SciPy's trajectories agree."""

import itertools
import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from qcodesign.agents import make_agent
from qcodesign.envs import Change, CoDesignEnv, Plant, Shield, Steps, Uncertain
from qcodesign.evaluation import certify, find_lyapunov, run_episode, safe_set
from qcodesign.evaluation.certificates.episodes.verdict import describe_run_stability

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
x, y, g, k, a, b = sympy.symbols("x y g k a b")
RADIUS = 0.05


def collect_results(check_random_case, examples):
    """Return the result of ``check_random_case`` for each of ``examples`` seeded generators."""
    results = []

    @settings(max_examples=examples)
    @given(st.integers(0, 2**32))
    def run_example(seed):
        results.append(check_random_case(np.random.default_rng(seed)))

    run_example()
    return results


def integrate_piecewise(compute_rates, start, settings, duration, events=None):
    """Return the states of a solution that applies each row of ``settings`` for ``duration``."""
    states = [np.array(start, float)]
    for row in settings:
        solution = solve_ivp(
            compute_rates, (0, duration), states[-1], args=row, rtol=1e-8, atol=1e-11, events=events
        )
        assert solution.status == 0, "the solution ends"
        states += list(solution.y.T[1:])
    return np.array(states)


def sample_within(bounds, rng, count):
    """Sample ``count`` values within ``bounds``, half of them at an endpoint."""
    fractions = rng.random((count, *np.shape(bounds[0])))
    fractions[::2] = fractions[::2].round()
    return bounds[0] + fractions * np.subtract(bounds[1], bounds[0])


def sample_uncertain(rng):
    low = rng.uniform(0.5, 1.5)
    bounds = low, low + rng.uniform(0.1, 2)
    return Uncertain(rng.uniform(*bounds), bounds)


def sample_near_boundary(matrix, level, rng):
    direction = rng.normal(size=len(matrix))
    return direction * math.sqrt(0.999 * level / (direction @ matrix @ direction))


def test_proved_region_is_invariant_and_attractive(method, system):
    def check_random_case(rng):
        open_loop_gain, gain, level = (
            sample_uncertain(rng),
            rng.uniform(1.5, 7),
            10 ** rng.uniform(-1.5, 0.3),
        )
        count, pole = rng.integers(1, 3), rng.uniform(0.01, 0.04)
        weight = 1e-6 * (count == 1) * rng.integers(2)
        drift = g * (sympy.sin(x) + x**3) - k * x - weight * x / (x - pole)
        plant = system(
            [drift + y, -x - y] if count == 2 else [drift],
            x**2 + (count - 1) * y**2,
            gains={k: (0, 9)},
            parameters={g: open_loop_gain},
        )
        status = certify(plant, [gain], level, RADIUS, robust=True, budget=5_000, rng=rng).status

        def compute_rates(_, state, open_loop_gain):
            x, y = (*state, 0)[:2]
            drift = open_loop_gain * (np.sin(x) + x**3) - gain * x - weight * x / (x - pole)
            return (drift + y, -x - y)[:count]

        def detect_pole(_, state, open_loop_gain):
            return state[0] - pole - 1e-4 if weight else 1

        detect_pole.terminal = True
        for _ in range(3 * (status == "proved")):
            start, open_loop_gains = (
                sample_near_boundary(np.eye(count), level, rng),
                sample_within(open_loop_gain.bounds, rng, 4),
            )
            values = (
                integrate_piecewise(
                    compute_rates, start, open_loop_gains[:, None], 3.0, detect_pole
                )
                ** 2
            ).sum(axis=1)
            assert (np.diff(values)[values[1:] > RADIUS**2] < 0).all() and values[-1] < RADIUS**2
        return status

    statuses = collect_results(check_random_case, 16)
    assert statuses.count("proved") >= 2 and {"refuted", "unknown"} <= set(statuses)


def test_error_vanishes_on_proved_attractor(system):
    def check_random_case(rng):
        ratio, speed = rng.choice([3, 5, 7]), sample_uncertain(rng)
        # Each vanishes with V at the low end of the range, and only the first two all over it.
        deviation, excess = x - ratio * y, g - speed.bounds[0]
        error = [deviation, g * x - ratio * g * y, deviation + excess, deviation - excess * y][
            rng.integers(4)
        ]
        plant = system(
            [-g * deviation, g * deviation], deviation**2, error=[error], parameters={g: speed}
        )
        status = certify(plant, [], math.inf, 0, robust=True, rng=rng).status

        def compute_rates(_, state, speed):
            return speed * (state[0] - ratio * state[1]) * np.array([-1, 1])

        for value in sample_within(speed.bounds, rng, 2 * (status == "proved")):
            end = integrate_piecewise(compute_rates, rng.normal(size=2), [[value]], 12.0)[-1]
            assert abs(error.subs({x: end[0], y: end[1], g: value})) < 1e-5
        return status

    statuses = collect_results(check_random_case, 12)
    assert 2 <= statuses.count("proved") < len(statuses)


def test_proved_shielded_run_satisfies_proof_assumptions(system):
    def check_random_case(rng):
        open_loop_gain, damping, nonlinearity = (
            sample_uncertain(rng),
            rng.uniform(1, 3),
            rng.uniform(0.1, 0.5),
        )
        plant = system(
            [y, g * (x + b * x**3) - k * x - a * y],
            x**2 + y**2,
            gains={k: (0, 12)},
            parameters={g: open_loop_gain, a: damping, b: nonlinearity},
        )
        safe = safe_set(plant, [6], robust=True, budget=15_000)

        def compute_rates(_, state, gain, open_loop_gain):
            x, y = state
            return y, open_loop_gain * (x + nonlinearity * x**3) - gain * x - damping * y

        def is_decreasing(start, settings, duration):
            values = safe.value(integrate_piecewise(compute_rates, start, settings, duration))
            return values[0] <= safe.level and (np.diff(values) < 0).all()

        box = np.transpose([(safe.low[0], safe.high[0]), open_loop_gain.bounds])
        assert is_decreasing(
            sample_near_boundary(safe.matrix, safe.level, rng), sample_within(box, rng, 20), 0.1
        )
        proved_flags = []
        for value, level in itertools.product(
            (rng.uniform(*open_loop_gain.bounds), 14.0), (0.5, 1.5)
        ):
            scenario = {"changes": [Change(0.5, {"g": value})]}
            env = Shield(CoDesignEnv(plant, scenario=scenario), safe)
            options = {"state": sample_near_boundary(safe.matrix, level * safe.level, rng)}
            episode = run_episode(env, make_agent("random", env), options=options, samples=1)
            proved_flags.append(describe_run_stability(plant, episode, safe).startswith("Proved"))
            applied = np.hstack([episode.intervals.params, episode.intervals.physical[:, :1]])
            assert not proved_flags[-1] or is_decreasing(options["state"], applied, plant.interval)
        return proved_flags

    assert collect_results(check_random_case, 4) == [[True, False, False, False]] * 4


def sample_digital_loop(rng):
    """Return a random plant with every supported feature, and an independent SciPy simulator."""
    u, z, load = sympy.symbols("u z load")
    period, open_loop_gain = rng.choice([0.02, 0.05, 0.1]), sample_uncertain(rng)
    delay, limit = period * rng.choice([0, 0.4, 1, 1.5]), rng.uniform(2, 8)
    nonlinearity, (load_size, noise) = (
        rng.uniform(0, 0.3),
        rng.random(2) * [0.15, 0.005] * rng.integers(2),
    )
    ki, gains = rng.uniform(0.5, 2), [rng.uniform(2, 12), rng.uniform(1, 5)]
    plant = Plant(
        states=[x, y, z],
        dynamics=[
            y,
            g * sympy.sin(x) + nonlinearity * x * y + u * (1 + nonlinearity * x) + load,
            -ki * x,
        ],
        controller_states=[z],
        control={u: z - k * x - a * y},
        input_limits={u: (-limit, limit / 2)},
        gains={k: (0, 12), a: (0, 5)},
        parameters={g: open_loop_gain},
        disturbances={load: Steps([(0, -load_size), (1, load_size)])},
        error=[x],
        initial_state=[0.2, 0, 0],
        **{"sample_time": period, "delay": delay, "interval": 1, "duration": 2},
    )
    delay_samples, delay_remainder = int(delay / period + 1e-9), delay % period

    def simulate_sample(state, pending, open_loop_gain, signs):
        """Return the states over one sample period, and the commands pending after it."""
        measured = state[:2] + noise * signs[:2]
        commands = [np.clip(state[2] - measured @ gains, -limit, limit / 2), *pending]

        def compute_rates(_, state, u):
            x, y, _ = state
            drift = (
                open_loop_gain * np.sin(x)
                + nonlinearity * x * y
                + u * (1 + nonlinearity * x)
                + load_size * signs[2]
            )
            return y, drift, -ki * measured[0]

        states = [state]
        for duration, age in (
            (delay_remainder, delay_samples + 1),
            (period - delay_remainder, delay_samples),
        ):
            if duration > 1e-12:
                states += list(
                    integrate_piecewise(compute_rates, states[-1], [[commands[age]]], duration)[1:]
                )
        return np.array(states), commands[: len(pending)]

    return plant, gains, open_loop_gain, {"sensor_noise": noise / 5}, simulate_sample


def test_sampled_loop_satisfies_all_proved_bounds():
    def check_random_case(rng):
        plant, gains, open_loop_gain, scenario, simulate_sample = sample_digital_loop(rng)
        certificate = find_lyapunov(plant, gains, robust=True, scenario=scenario, budget=60_000)
        if not (proof := certificate.sampled):
            return "unknown"
        center = proof.center.point.low[proof.model.state_indices]
        axes, level = np.linalg.inv(np.linalg.cholesky(proof.matrix)).T, min(certificate.level, 1e3)

        def compute_bound_ratio(offset, open_loop_gain, signs):
            """Return the ratio of the next V to its bound."""
            state = center + offset
            states, pending = simulate_sample(state[:3], state[3:], open_loop_gain, signs)
            assert (
                not certificate.extent
                or ((certificate.extent[0] <= states) & (states <= certificate.extent[1])).all()
            )
            if (
                offset @ proof.matrix @ offset <= proof.ultimate_level
                and certificate.error_bound is not None
            ):
                assert np.abs(states[:, 0]).max() <= certificate.error_bound[0]
            next_offset = np.append(states[-1], pending) - center
            bound = proof.contraction * (offset @ proof.matrix @ offset) + proof.iss_offset
            return next_offset @ proof.matrix @ next_offset / bound

        # Random sampling seldom finds the direction of slowest decay, so use hill climbing.
        for size in (level, level / 4, max(proof.ultimate_level, 1e-4 * level)):
            best, direction = 0.0, rng.normal(size=len(axes))
            for value in sample_within(open_loop_gain.bounds, rng, 30):
                trial = direction / np.linalg.norm(direction) + 0.3 * rng.normal(
                    size=len(direction)
                )
                offset = axes @ trial * (0.999 * size / (trial @ trial)) ** 0.5
                if (
                    trial_ratio := compute_bound_ratio(offset, value, rng.choice([-1, 1], 3))
                ) > best:
                    best, direction = trial_ratio, trial
            assert 0.5 < best < 1 + 1e-6
        return "converges" if certificate.error_bound is None else "bounded"

    assert {"converges", "bounded", "unknown"} == set(collect_results(check_random_case, 14))
