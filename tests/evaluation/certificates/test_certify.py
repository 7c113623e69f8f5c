"""The interval method and the counterexample search, on analytical and adversarial plants."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigh
from sympy import cos, exp, sign, sin

from qcodesign.envs import Exponential, FiniteTime, FixedTime, Steps, make_env
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation.certificates import certify, largest_level

pytestmark = pytest.mark.usefixtures("intervals_only")
x, y, z, w, u, k, t = sympy.symbols("x y z w u k t")
ENERGY = 1 - cos(x) + y**2 / 2
PARRILO = [-x + y, 0.1 * x - 2 * y - x**2 - 0.1 * x**3]


def test_cubic_system_is_proved_below_its_true_level(system):
    plant = system([-x + x**3], x**2)
    proved, refuted = certify(plant, [], level=0.9), certify(plant, [], level=1.1)
    assert (proved.status, proved.counterexample) == ("proved", None)
    assert proved.extent[0] < -(0.9**0.5) and proved.extent[1] > 0.9**0.5
    assert refuted.status == "refuted" and 1 <= refuted.counterexample[0] ** 2 <= 1.1
    assert certify(plant, [], level=1.0).status != "proved"


def test_largest_level_of_parrilo_example(system):
    plant = system(PARRILO, x**2 + y**2)
    best = largest_level(plant)
    assert best.status == "proved" and 0.998 * 7.11145 < best.level < 7.11145
    state = certify(plant, level=7.25).counterexample
    assert state @ state <= 7.25
    assert (x * PARRILO[0] + y * PARRILO[1]).subs({x: state[0], y: state[1]}) > 0


@pytest.mark.parametrize("damping", [0, 0.5])
def test_pendulum_energy_is_refuted_as_strict_lyapunov_function(system, damping):
    plant = system([y, -sin(x) - damping * y], ENERGY)
    for certificate in (certify(plant, level=0.1), certify(plant, level=3.0), largest_level(plant)):
        assert certificate.status == "refuted" and damping * certificate.counterexample[1] == 0


def test_region_is_connected_component_of_periodic_sublevel_set(system):
    # Around x = ±2π, V is low again and grows along the flow.
    plant = system([-x, -y], ENERGY)
    certificate = certify(plant, level=1.99)
    assert certificate.status == "proved" and certificate.extent[1][0] < 3.3
    joined = certify(plant, level=2.2)
    assert joined.status == "refuted" and abs(joined.counterexample[0]) > np.pi


def test_nearby_component_with_violations_is_excluded(system):
    # V has a ridge of height 1/16 at x = 1/2, and a second well at x = 1.
    plant = system([-x, -y], x**2 * (x - 1) ** 2 + y**2)
    assert certify(plant, level=0.062).status == "proved"
    assert certify(plant, level=0.063).status == "refuted"


def test_counterexample_is_found_in_nonconvex_region(system):
    rate, deviation = -x + x**3, y - 3 * x**2
    certificate = certify(
        system([rate, 6 * x * rate - deviation], x**2 + 30 * deviation**2), level=1.1
    )
    assert certificate.status == "refuted" and abs(certificate.counterexample[0]) >= 1


def test_unbounded_region_is_not_proved(system):
    plant = system([-x, -y], x**2 / (1 + x**2) + y**2)
    assert certify(plant, level=0.9).status == "proved"
    certificate = certify(plant, level=1.5)
    assert certificate.status == "unknown" and "bounded" in certificate.reason


def test_region_inside_inner_ball_is_not_proved(system):
    certificate = certify(system([x], x**2), level=1e-6)
    assert certificate.status == "unknown" and "inner ball" in certificate.reason


@pytest.mark.filterwarnings("ignore:.*not a steady state")
def test_inner_ball_is_excluded(system):
    plant = system([0.05 - x], x**2)
    assert certify(plant, inner_radius=0.051).status == "proved"
    assert 0.049 <= certify(plant, inner_radius=0.049).counterexample[0] <= 0.05


@pytest.mark.parametrize("lyapunov", [x**2, x**2 - y**2, x**2 + 2.001 * x * y + y**2])
def test_nonpositive_candidate_is_refuted(system, lyapunov):
    certificate = certify(system([-x, -y], lyapunov))
    assert certificate.status == "refuted" and "positivity" in certificate.reason
    assert lyapunov.subs(dict(zip((x, y), certificate.counterexample, strict=True))) <= 0


def test_nonzero_equilibrium(system):
    plant = system([sin(x)], 1 + cos(x), equilibrium=[sympy.pi])
    assert 1.98 < largest_level(plant).level < 2
    shifted = system([(x - 50) ** 3 - (x - 50)], (x - 50) ** 2, equilibrium=[50])
    assert 1 <= abs(certify(shifted, level=1.1).counterexample[0] - 50) < 1.05


def test_input_limit_bounds_region(system):
    fields = {"control": {u: -k * x}, "gains": {k: (0, 9)}, "input_limits": {u: (-2, 3)}}
    assert 3.99 < largest_level(system([x + u], x**2, **fields), [5]).level < 4


@pytest.mark.parametrize("other_states", [[], [y], [y, z]])
def test_violation_in_narrow_spike_is_found(system, other_states):
    spike = 2 * exp(-1e18 * sum((state - 0.41234) ** 2 for state in [x, *other_states]))
    plant = system(
        [spike - x, *(-state for state in other_states)], sum(s**2 for s in [x, *other_states])
    )
    np.testing.assert_allclose(certify(plant).counterexample, 0.41234, atol=1e-8)


@pytest.mark.parametrize(
    ("dynamics", "lyapunov", "expected_cause"),
    [
        ([-x - 1e-30 * x / (x - 0.7) ** 2], x**2, "dynamics may be undefined"),
        ([-x * sympy.sqrt(0.7 - x)], x**2, "dynamics may be undefined"),
        ([-x], sympy.Piecewise((2 * x**2, abs(x) < 0.5), (x**2, True)), "discontinuous"),
        # The pole cancels out of dV/dt.
        ([y / (x - 0.7) - x, -x / (x - 0.7) - y], x**2 + y**2, ""),
    ],
)
def test_poles_and_discontinuities_prevent_proof(system, dynamics, lyapunov, expected_cause):
    plant = system(dynamics, lyapunov)
    certificate = certify(plant, budget=300_000)
    assert certificate.status == "unknown" and expected_cause in certificate.reason
    assert certify(plant, level=0.2).status == "proved"


@pytest.mark.parametrize(
    "lyapunov",
    [
        abs(x) + abs(y),
        sympy.Max(abs(x), abs(y)),
        x**2 + y**2 + x * sign(y) * abs(y) ** 1.5 / 4,
        1e-6 * x**2 + 100 * y**2,
        1000 * (x - y) ** 2 + (x + y) ** 2,
        y**2 - sympy.log(1 - x**2),
    ],
)
def test_nonsmooth_and_ill_conditioned_candidates_are_decided(system, lyapunov):
    assert certify(system([-x, -y], lyapunov)).status == "proved"
    assert certify(system([x, -y], lyapunov)).status == "refuted"


@pytest.mark.parametrize(
    ("rate", "condition", "status"),
    [
        (-x, Exponential(1.999), "proved"),
        (-x, Exponential(2), "refuted"),  # Ψ = 0 violates a strict condition,
        (-sign(x), FiniteTime(2, 0.5), "unknown"),  # but not this one.
        (-sign(x), FiniteTime(1.99, 0.5), "proved"),
        (-sign(x), FiniteTime(2.01, 0.5), "refuted"),
        (-x, "finite-time", "refuted"),
        (-sign(x) * abs(x) ** 0.4 - x**3, FixedTime(1.9, 1.9, 0.7, 2), "proved"),
        (-sign(x) * abs(x) ** 0.4 - x**3, FixedTime(1.9, 2.1, 0.7, 2), "refuted"),
    ],
)
def test_decay_conditions(system, rate, condition, status):
    assert certify(system([rate], x**2), level=9, condition=condition).status == status
    assert certify(system([rate], x**2, condition=condition), level=9).status == status


def test_three_and_four_states(system):
    rates = [-x + y * z, x - 2 * y + sin(x) * z, x**2 - y - z]
    assert certify(system(rates, x**2 + y**2 + z**2)).status == "proved"
    assert certify(system([*rates, x * y - w], x**2 + y**2 + z**2 + w**2), [], 0.5).status == (
        "proved"
    )


def test_budget_is_enforced_and_results_are_deterministic(system):
    plant = system(PARRILO, x**2 + y**2)
    required_boxes = certify(plant, level=7).boxes
    assert certify(plant, level=7, budget=required_boxes).status == "proved"
    exhausted = certify(plant, level=7, budget=required_boxes - 1)
    assert (
        exhausted.status == "unknown"
        and "budget" in exhausted.reason
        and exhausted.boxes < required_boxes
    )
    first, second = (certify(plant, level=9, rng=np.random.default_rng(3)) for _ in range(2))
    assert first.counterexample.tolist() == second.counterexample.tolist()


def test_largest_level_is_capped_by_highest(system):
    assert largest_level(system([-x], x**2), highest=50).level == 50


def test_time_varying_plant_is_searched_but_never_proved(system):
    always_stable = certify(system([-(2 + sin(t)) * x], x**2, time=t))
    assert always_stable.status == "unknown" and "varies with time" in always_stable.reason
    later_unstable = certify(system([k * x], x**2, references={k: Steps([(0, -1), (0.7, 1)])}))
    assert later_unstable.status == "refuted" and later_unstable.time >= 0.7


@pytest.mark.parametrize(
    ("name", "params"),
    [("consensus1", [0, 0, 0, 1, 1]), ("consensus2", [5, 5, 1, 1, 1]), ("motor", [100, 100, 1, 1])],
)
def test_simulator_confirms_counterexamples_of_built_in_plants(name, params):
    plant = make_env(name).plant
    certificate = certify(plant, params)
    signals = Simulator(plant).evaluate_signals(
        Conditions(certificate.time or 0, certificate.counterexample, params)
    )
    assert 0 < signals.lyapunov[0] <= 1 and signals.lyapunov_rate[0] > 0


def test_consensus_subspace_is_not_a_counterexample():
    plant = make_env("consensus1").plant
    certificate = certify(plant, [5, 1.5, 5, 1, 1])
    assert certificate.status == "unknown" and "semi-definite" in certificate.reason
    assert certify(plant, [5, 1.5, 5, 0, 0]).status == "refuted"


@pytest.mark.parametrize(
    ("options", "expected_text"),
    [
        ({"params": [1.0]}, "params"),
        ({"level": 0}, "level"),
        ({"level": np.nan}, "level"),
        ({"inner_radius": -1}, "inner_radius"),
        ({"budget": 0.5}, "budget"),
        ({"condition": "exponentail"}, "did you mean 'exponential'"),
    ],
)
def test_error_names_invalid_argument(system, options, expected_text):
    with pytest.raises(ValueError, match=expected_text):
        certify(system([-x], x**2), **options)


def test_linear_plants_agree_with_eigenvalues(system):
    entries = sympy.symbols("a b c d e")
    a, b, c, d, e = entries
    gains = dict.fromkeys(entries, (-9, 9))
    plant = system([a * x + b * y, c * x + d * y], x**2 + 2 * e * x * y + y**2, gains=gains)
    rng, statuses = np.random.default_rng(0), set()
    for _ in range(30):
        matrix, cross = rng.normal(size=(2, 2)) - np.eye(2), rng.uniform(-0.9, 0.9)
        weights = np.array([[1, cross], [cross, 1]])
        max_eigenvalue = eigh(matrix.T @ weights + weights @ matrix, weights)[0][-1]
        status = certify(plant, [*matrix.ravel(), cross]).status
        assert status == ("proved" if max_eigenvalue < 0 else "refuted")
        statuses.add(status)
    assert len(statuses) == 2


def test_statuses_agree_with_dense_grid(system):
    a, b, c, d = entries = sympy.symbols("a b c d")
    rates = [-x + a * y**2 + b * sin(3 * x * y), -y + c * x * abs(y) + d * sympy.tanh(x) ** 3]
    plant = system(rates, x**2 + y**2, gains=dict.fromkeys(entries, (-2, 2)))
    psi = sympy.lambdify([x, y, *entries], x * rates[0] + y * rates[1])
    angles = np.linspace(0, 2 * np.pi, 400)[:, None]

    @settings(max_examples=30)
    @given(st.lists(st.floats(-2, 2), min_size=4, max_size=4), st.floats(0.1, 4))
    def check_example(params, level):
        certificate, radii = certify(plant, params, level), np.linspace(0.01, level**0.5, 200)
        max_psi = psi(radii * np.cos(angles), radii * np.sin(angles), *params).max()
        if certificate.status == "refuted":
            assert psi(*certificate.counterexample, *params) >= -1e-15
            assert 1e-4 <= certificate.counterexample @ certificate.counterexample <= level
        else:
            assert max_psi < 0 if certificate.status == "proved" else abs(max_psi) < 1e-6

    check_example()
