"""Convergence order, stiffness, independence of the SIMD lanes, and the tape's arithmetic."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from qcodesign.envs import CoDesignEnv, Cost, Plant
from qcodesign.envs.model.symbolic.supported_functions import SMOOTH_FUNCTIONS
from qcodesign.envs.simulation.compiler.enclosure import compute_enclosures
from qcodesign.envs.simulation.compiler.tape import (
    PARTIAL_DERIVATIVES,
    STATE_DEPENDENT,
    ExpressionTape,
    differentiate_forward,
    evaluate_nodes,
)
from qcodesign.envs.simulation.integrators import tableaux
from qcodesign.envs.simulation.integrators.interface import STEP_LIMIT_REACHED
from qcodesign.envs.simulation.simulator import Accuracy, Conditions, Simulator

pytestmark = pytest.mark.filterwarnings("ignore:.*not a steady state")
x, y, z, k, t = sympy.symbols("x y z k t")


@pytest.mark.parametrize(
    ("method", "step"),
    [
        (tableaux.build_dormand_prince_5, 0.1),
        (tableaux.build_dormand_prince_8, 0.5),
        (tableaux.build_rodas, 0.05),
    ],
)
def test_method_and_interpolant_convergence_order(make_decay, method, step):
    """A row's first step is 1% of its span, and a limit of one step ends it there."""
    simulator = Simulator(make_decay(dynamics=[sympy.cos(t) * x**2], time=t, cost=Cost(decay=0)))
    simulator._methods = [method()]
    simulator._explicit = simulator._load_kernel(simulator._methods)

    def compute_solution(time):
        return 1 / (3 - np.sin(time))

    steps = np.array([step, step / 2])
    start = Conditions(0.3, [compute_solution(0.3)], [0.0])
    rollout = simulator.integrate_until(
        start, 0.3 + 100 * steps, Accuracy(1.0, max_steps=1), samples=301
    )
    for state, fraction, order in ((rollout.state, 1, 1), (rollout.trace[:, 1], 1 / 3, 0)):
        errors = np.abs(state[:, 0] - compute_solution(0.3 + fraction * steps))
        # Dormand and Prince made the leading term small, so the next may show.
        assert -0.7 < np.log2(errors[0] / errors[1]) - (method().order + order) < 1.5


def test_robertson_kinetics_match_radau():
    rates = [-0.04 * x + 1e4 * y * z, 0.04 * x - 1e4 * y * z - 3e7 * y**2, 3e7 * y**2]
    plant = Plant(
        states=[x, y, z], dynamics=rates, lyapunov=x**2 + y**2, error=[x], equilibrium=[0, 0, 1],
        initial_state=[1, 0, 0], interval=1e4, duration=1e5,
    )  # fmt: skip
    field = sympy.lambdify([t, [x, y, z, k]], [*rates, x**2])
    exact = solve_ivp(field, (0, 1e5), [1, 0, 0, 0], "Radau", rtol=1e-8, atol=1e-14).y[:, -1]
    env = CoDesignEnv(plant)
    env.reset()
    cost = sum(env.step([])[4]["performance"] for _ in range(10))
    np.testing.assert_allclose([*env.state, cost], exact, rtol=1e-5)


def test_row_is_independent_of_batch_and_thread_count(make_decay, monkeypatch):
    rates = [-k * (x - sympy.sin(t)) + x**3 - sympy.sign(y), sympy.tanh(x) - 2 * sympy.sign(y)]
    simulator = Simulator(make_decay(states=[x, y], dynamics=rates, initial_state=[1, 1], time=t))
    rng = np.random.default_rng(0)
    gains, states = 10 ** rng.uniform(-2, 8, (50, 1)), rng.uniform(-2, 2, (50, 2))

    def integrate_rows(rows):
        start = Conditions(0.0, states[rows], gains[rows])
        return simulator.integrate_until(start, 1.0, Accuracy(2e-4, max_steps=300), samples=3)

    monkeypatch.setenv("QCODESIGN_THREADS", "3")
    together = integrate_rows(slice(None))
    assert {0, STEP_LIMIT_REACHED} < set(together.status)
    for row in range(50):
        for batched, alone in zip(together, integrate_rows([row]), strict=True):
            np.testing.assert_array_equal(batched[row], alone[0])


def test_penalty_peak_between_quadrature_points_is_resolved(make_decay):
    plant = make_decay(dynamics=[0], constraints=[1 - 1e4 * (t - k) ** 2], time=t)
    peaks = np.random.default_rng(0).uniform(0.2, 0.9, (20, 1))
    rollout = Simulator(plant).integrate_until(Conditions(0.0, [0.0], peaks), 1.0)
    np.testing.assert_allclose(rollout.terms[:, 4], 16 / 1500, rtol=1e-3)


def test_polynomial_approximations_match_numpy(make_decay):
    simulator = Simulator(make_decay(constraints=[sympy.sin(x), sympy.cos(x), sympy.exp(x)]))
    rng = np.random.default_rng(0)
    points = rng.choice([-1, 1], 4000) * 10 ** rng.uniform(-8, 14, 4000)
    points = np.concatenate([points, np.pi / 2 * np.arange(50), [np.nan, np.inf, 709, -720]])
    with np.errstate(all="ignore"):
        expected = np.column_stack([np.sin(points), np.cos(points), np.exp(points)])
    actual = simulator.evaluate_signals(Conditions(0.0, points[:, None], [0.0])).constraints
    np.testing.assert_allclose(actual, expected, rtol=1e-14)


@pytest.mark.parametrize("op", PARTIAL_DERIVATIVES)
def test_derivatives_match_differences_and_enclosures_hold(op):
    tape = ExpressionTape()
    point, low, high = tape.create_inputs("x", 3, STATE_DEPENDENT)
    node = point(op, *([point * point + 1] * (op in ("add", "sub", "mul", "pow", "atan2"))))
    (slope,) = differentiate_forward([node], {point: tape.to_node(1)})
    (bounds,) = compute_enclosures([node], {point: (low, high)})

    def evaluate_node(output, *values):
        return evaluate_nodes([output], {"x": values})[output]

    x_value = 1.3 if op == "acosh" else 0.6
    difference = (evaluate_node(node, x_value + 1e-6) - evaluate_node(node, x_value - 1e-6)) / 2e-6
    assert evaluate_node(slope, x_value) == pytest.approx(difference, rel=1e-6)
    with np.errstate(all="ignore"):
        for interval in np.sort(np.random.default_rng(0).uniform(-2, 2, (20, 2))):
            lowest, highest = (evaluate_node(bound, 0, *interval) for bound in bounds)
            values = np.array([evaluate_node(node, inner) for inner in np.linspace(*interval, 9)])
            assert not ((values < lowest - 1e-12) | (values > highest + 1e-12)).any()


def test_every_smooth_function_has_derivative():
    assert {function.__name__ for function in SMOOTH_FUNCTIONS} <= PARTIAL_DERIVATIVES.keys()
