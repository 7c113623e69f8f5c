"""The linearized loop and its Lyapunov functions."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.envs import make_env
from qcodesign.envs.analysis.stability.finite_differences import LocalLinearization
from qcodesign.envs.analysis.stability.lyapunov import compute_decay_violation, fit_lyapunov_weights
from qcodesign.envs.simulation.simulator import Conditions, Simulator

x, v, u, t, kp, kd, a, b = sympy.symbols("x v u t kp kd a b")
WEIGHTS = np.array([False, False, True, True])


def linearize_plant(plant):
    return LocalLinearization(
        Simulator(plant), Conditions(0.0, plant.initial_state, plant.bounds[1])
    )


@pytest.fixture(scope="module")
def pendulum(make_pendulum):
    return linearize_plant(
        make_pendulum(weights={a: (-20, 20), b: (-5, 5)}, initial_state=[1e-3, 50])
    )


def compute_exact_abscissas(design):
    """Return the spectral abscissas of A, of −P and of AᵀP + PA."""
    kp, kd, a, b = design
    loop, p = np.array([[0, 1], [1 - kp, -kd]]), np.array([[a, b / 2], [b / 2, 1]])
    return [np.linalg.eigvals(item).real.max() for item in (loop, -p, loop.T @ p + p @ loop)]


@given(st.integers(0, 2**32 - 1))
def test_growth_and_decay_match_closed_form(pendulum, seed):
    designs = np.random.default_rng(seed).uniform([0, 0, -2, -1], [20, 10, 20, 5], (20, 4))
    exact, loops = (
        np.array([compute_exact_abscissas(row) for row in designs]),
        pendulum.linearize_ideal(designs),
    )
    np.testing.assert_allclose(pendulum.compute_growth_rates(loops), exact[:, 0], atol=1e-3)
    is_clear = np.abs(exact[:, 1:]).min(axis=1) > 0.02
    is_lyapunov = compute_decay_violation(pendulum, designs, loops) == 0
    np.testing.assert_array_equal(is_lyapunov[is_clear], (exact[is_clear, 1:] < 0).all(axis=1))


@given(st.floats(1.1, 20), st.floats(0.05, 10))
def test_fit_finds_lyapunov_function_if_one_exists(pendulum, p, d):
    design = np.array([p, d, -3.0, 4.0])
    fitted = fit_lyapunov_weights(pendulum, design, WEIGHTS, pendulum.linearize_ideal(design[None]))
    assert fitted[:2].tolist() == [p, d] and max(compute_exact_abscissas(fitted)) < 0


def test_fit_supports_nonlinear_weights(make_pendulum):
    linear = linearize_plant(make_pendulum(lyapunov=(a * x) ** 2 + (v + b * x) ** 2))
    design = np.array([10, 1, 15, 0.0])
    *_, first, second = fit_lyapunov_weights(
        linear, design, WEIGHTS, linear.linearize_ideal(design[None])
    )
    assert max(compute_exact_abscissas([10, 1, first**2 + second**2, 2 * second])) < 0


@pytest.mark.filterwarnings("ignore:.*not a steady state")
@pytest.mark.parametrize(
    ("force", "is_valid"),
    [
        (x - abs(v) * v, True),
        (sympy.sin(x) + 0.5, True),
        (x + abs(x), False),
        (x - sympy.sign(v), False),
        ((1 + sympy.sin(t)) * x, False),
    ],
)
def test_linearization_is_valid_only_for_smooth_time_invariant_loop(make_pendulum, force, is_valid):
    linear = linearize_plant(make_pendulum(dynamics=[v, force + u], time=t))
    assert linear.is_valid_for(np.array([[5, 3, 1, 0.1]])) == is_valid


def test_consensus_uses_disagreement_modes_and_motor_is_not_linearizable():
    first, second, motor = (
        linearize_plant(make_env(n).plant) for n in ("consensus1", "consensus2", "motor")
    )
    designs = np.array([[1.37, 1.53, 2.86, 19, 10], [0.5, 1.53, 2.86, 19, 10]])
    np.testing.assert_allclose(
        first.compute_growth_rates(first.linearize_ideal(designs)), [-0.37, 0.5], atol=1e-6
    )
    assert not compute_decay_violation(first, designs, first.linearize_ideal(designs)).any()
    design = np.array([[3.2, 3.3, 10, 1, 1]])
    assert second.compute_growth_rates(second.linearize_ideal(design)) < second.neutral_rate
    # V has no cross term.
    assert compute_decay_violation(second, design, second.linearize_ideal(design)) > 0
    assert not motor.is_valid_for(np.array([[1000, 510, 0.07, 0.15]]))
