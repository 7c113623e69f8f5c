"""Each proof method is tight on known problems, and proves no false claim."""

import dataclasses
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy.linalg import solve_continuous_are
from sympy import cos, sin

from qcodesign.envs import Exponential, Uncertain, make_env
from qcodesign.evaluation import certify, find_lyapunov, largest_level, safe_set

x, y, z, w, u, k, p = sympy.symbols("x y z w u k p")
EXAMPLES = Path(__file__).parents[3] / "examples"
VAN_DER_POL, LEVEL = ([-y, x + (x**2 - 1) * y], 1.5 * x**2 - x * y + y**2), 2.304478


@pytest.fixture
def no_counterexample_search(monkeypatch):
    """Disable the search, which would refute a false claim before any prover runs."""
    monkeypatch.setattr(
        "qcodesign.evaluation.certificates.continuous.verification.search_counterexample",
        lambda *_: None,
    )


@pytest.mark.parametrize(
    ("dynamics", "lyapunov", "level"),
    [
        (*VAN_DER_POL, LEVEL),
        ([x - 2 * sin(x)], x**2, 1.895494267**2),
        ([-x + abs(x) * x / 2], x**2, 4.0),
        ([x + sympy.Max(-2, sympy.Min(3, -5 * x))], x**2, 4.0),
        ([sympy.exp(x) - 1 - 2 * x], x**2, 1.256431208**2),
    ],
)
def test_level_just_below_true_level_is_proved_and_just_above_is_not(
    system, method, no_counterexample_search, dynamics, lyapunov, level
):
    plant = system(dynamics, lyapunov)
    below = certify(plant, level=0.97 * level, inner_radius=0)
    assert (below.status, below.method) == ("proved", method)
    assert certify(plant, level=level * (1 + 1e-6), inner_radius=0).status != "proved"


@pytest.mark.parametrize("radius", [1e-3, 1e-7, 1e-30])
def test_unstable_equilibrium_inside_tiny_limit_cycle_is_not_proved(
    system, method, no_counterexample_search, radius
):
    growth = radius**2 - x**2 - y**2
    plant = system([growth * x - y, growth * y + x], x**2 + y**2)
    assert certify(plant, inner_radius=0, budget=50_000).status != "proved"
    assert certify(plant, level=math.inf, inner_radius=0).status != "proved"
    assert find_lyapunov(plant).status == "unknown"


def test_search_finds_counterexample_inside_small_limit_cycle(system):
    growth = 1e-8 - x**2 - y**2
    certificate = certify(system([growth * x - y, growth * y + x], x**2 + y**2), inner_radius=0)
    assert certificate.status == "refuted" and np.linalg.norm(certificate.counterexample) <= 1e-4


@pytest.mark.filterwarnings("ignore:.*not a steady state")
def test_inexact_equilibrium_is_not_proved(system, method, no_counterexample_search):
    certificate = certify(system([1e-20 - x], x**2), inner_radius=0)
    assert certificate.status == "unknown" and "not an exact steady state" in certificate.reason


@pytest.mark.parametrize(
    ("rate", "is_stable"),
    [
        (-(x**3), True),
        (-x - abs(x) * x, True),
        (sin(x) - 1.01 * x, True),
        (-x + 1e-9 * x**3, False),
        (-x + 1e-9 * abs(x) * x, False),
        (-sin(x), False),
    ],
)
def test_global_stability(system, no_counterexample_search, rate, is_stable):
    assert (certify(system([rate], x**2), [], math.inf, 0).status == "proved") == is_stable


def test_exponential_rate_is_enforced(system, method, no_counterexample_search):
    plant = system([-x - x**3], x**2)
    statuses = [certify(plant, [], 1, 0, condition=Exponential(r)).status for r in (1.99, 2.0001)]
    assert statuses[0] == "proved" != statuses[1]


def test_proof_is_scale_invariant(system, method):
    (x_rate, y_rate), lyapunov = VAN_DER_POL
    units = {x: x / 1000, y: y * 1000}
    plant = system([1000 * x_rate.subs(units), y_rate.subs(units) / 1000], lyapunov.subs(units))
    certificate = certify(plant, level=2.2, inner_radius=0)
    assert (certificate.status, certificate.method) == ("proved", method)
    # An ellipse x'Px ≤ c reaches sqrt(c·P⁻¹) along each axis.
    half_widths = np.sqrt(2.2 * np.diag(np.linalg.inv([[1.5, -0.5], [-0.5, 1]]))) * [1000, 0.001]
    assert (half_widths <= certificate.extent[1]).all() and (
        certificate.extent[1] < 3 * half_widths
    ).all()


def make_cart_pole(system, is_linear):
    states = sympy.Matrix([x, y, z, w])
    specific_force = (u + 0.05 * w**2 * sin(z)) / 1.1
    angular_acceleration = (9.8 * sin(z) - cos(z) * specific_force) / (
        0.5 * (4 / 3 - 0.1 * cos(z) ** 2 / 1.1)
    )
    rates = sympy.Matrix(
        [y, specific_force - 0.05 * angular_acceleration * cos(z) / 1.1, w, angular_acceleration]
    )
    equilibrium = dict.fromkeys([*states, u], 0)
    a, b = (np.array(rates.jacobian(by).subs(equilibrium), float) for by in (states, [u]))
    riccati = solve_continuous_are(a, b, np.eye(4), 0.1)
    return system(
        list(a * states + b * u if is_linear else rates),
        (states.T * riccati * states)[0],
        control={u: -(b.T @ riccati / 0.1 * states)[0]},
        input_limits={} if is_linear else {u: (-10, 10)},
    )


def test_cart_pole_with_lqr_is_proved(system):
    assert certify(make_cart_pole(system, True), [], math.inf, 0).status == "proved"
    assert certify(make_cart_pole(system, False), [], 0.1, 0).status == "proved"


def test_six_coupled_states_are_proved_up_to_true_level(no_counterexample_search):
    plant = runpy.run_path(str(EXAMPLES / "oscillators.py"))["oscillators"](
        3, np.random.default_rng(0)
    )
    assert certify(plant, [], 0.99 * LEVEL, 0).status == "proved"
    assert certify(plant, [], 1.0001 * LEVEL, 0).status == "unknown"
    low_budget = certify(plant, [], 1.0, 0, budget=5000)
    assert low_budget.status == "unknown" and "budget of 5,000" in low_budget.reason


def test_consensus_is_proved_globally():
    certificate = certify(make_env("consensus1").plant, [1.37, 1.53, 2.86, 19, 10], math.inf, 0)
    assert certificate.status == "proved" and "the set where" in certificate.reason


def test_convergence_to_set_requires_no_finite_escape(system, no_counterexample_search):
    def get_status(free_rate, **fields):
        return certify(system([-x, free_rate], x**2, **fields), [], math.inf, 0).status

    assert get_status(y + x, error=[x]) == get_status(x * y, error=[x]) == "proved"
    assert get_status(y**3, error=[x]) == "unknown"  # y escapes in finite time.
    assert get_status(-y, error=[x, y]) == "unknown"  # V does not bound the error in y.


@pytest.mark.parametrize("coefficient", [p, p**2 / 2, sympy.exp(p - 2) * 2])
def test_robust_proof_covers_worst_case_parameter(system, coefficient):
    """Each coefficient is largest at p = 2, where the true level is 1/2."""
    plant = system([-x + coefficient * x**3], x**2, parameters={p: Uncertain(1.0, (0.5, 2.0))})
    assert certify(plant, level=0.6).status == "proved"
    assert certify(plant, level=0.48, robust=True).status == "proved"
    certificate = certify(plant, level=0.51, robust=True)
    assert certificate.status == "refuted" and "p = 2" in certificate.reason


def test_robust_proof_covers_interior_worst_case(system, method):
    plant = system([(4.01 * p * (1 - p) - 1) * x], x**2, parameters={p: Uncertain(0.1, (0, 1))})
    assert certify(plant).status == "proved"
    assert certify(plant, robust=True).status == "unknown"


def test_robust_proof_covers_uncertain_input_limit(system, no_counterexample_search):
    fields = {"control": {u: -5 * x}, "input_limits": {u: (-p, p)}}
    plant = system([x + u], x**2, parameters={p: Uncertain(3.0, (2.0, 4.0))}, **fields)
    assert certify(plant, level=3.8, robust=True).status == "proved"
    assert certify(plant, level=4.01, robust=True).status == "unknown"


def test_robust_proof_with_each_method(system, method, no_counterexample_search):
    plant = system([-x + p * x**3], x**2, parameters={p: Uncertain(1.0, (0.5, 2.0))})
    assert certify(plant, level=0.49, robust=True).method == method
    assert certify(plant, level=0.5001, robust=True).status != "proved"


def test_constraints_bound_region(system, method):
    plant = system([-x, -y], x**2 + y**2, constraints=[x + y <= 2])
    assert certify(plant, level=3).status == "proved"
    best = largest_level(plant, constraints=True, tolerance=0.01, highest=10)
    assert best.method == method and 1.95 < best.level <= 2
    assert certify(plant, level=2.1, constraints=True).counterexample.sum() > 2


@pytest.mark.parametrize("delay", [0.0, 0.125])
def test_sampled_loop_is_not_treated_as_continuous(system, method, delay):
    plant = system([x + u], x**2, control={u: -k * x}, gains={k: (0, 50)})
    assert certify(plant, [40]).status == "proved"  # With sampling, this gain is unstable.
    plant = dataclasses.replace(plant, sample_time=0.125, delay=delay)
    for certificate in (
        certify(plant, [40]),
        largest_level(plant, [40]),
        find_lyapunov(plant, [40]),
    ):
        assert certificate.status == "unknown" and "not stable" in certificate.reason
    with pytest.raises(ValueError, match="not stable"):
        safe_set(plant, [40])


def test_synthesized_lyapunov_covers_van_der_pol_region(system):
    certificate = find_lyapunov(system(VAN_DER_POL[0], x**2 + y**2))
    grid = np.meshgrid(*[np.linspace(-3, 3, 400)] * 2)
    inside = sympy.lambdify([x, y], certificate.lyapunov)(*grid) <= certificate.level
    assert 0.9 < inside.mean() * 36 / 13.72 < 1
    rate = sum(
        certificate.lyapunov.diff(s) * f for s, f in zip((x, y), VAN_DER_POL[0], strict=True)
    )
    assert (sympy.lambdify([x, y], rate)(*grid)[inside] < 0).all()


def test_lyapunov_is_synthesized_for_second_order_consensus():
    plant, design = make_env("consensus2").plant, [3.16, 3.26, 4.06, 0.35, 6.25]
    assert certify(plant, design).status == "refuted"
    certificate = find_lyapunov(plant, design[:2], budget=50_000)
    start = dict(zip(plant.states, plant.initial_state, strict=True))
    assert (
        certificate.status == "proved" and 0 < certificate.lyapunov.subs(start) <= certificate.level
    )


def test_no_lyapunov_is_found_for_unstable_loop(system):
    certificate = find_lyapunov(system([y, x - y], x**2 + y**2))
    assert certificate.status == "unknown" and "0.618" in certificate.reason
    with pytest.raises(ValueError, match="even"):
        find_lyapunov(system([-x], x**2), degree=3)
