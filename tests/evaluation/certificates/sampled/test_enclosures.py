"""The enclosures of a sampled loop's proof, each compared with an independent implementation."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from qcodesign.envs import Plant, Ramps, Uncertain, previous
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import find_lyapunov
from qcodesign.evaluation.certificates.exact.numbers import ExactSubstitution
from qcodesign.evaluation.certificates.interval.intervals import Interval
from qcodesign.evaluation.certificates.sampled.enclosure import decay, midpoint_radius, slopes
from qcodesign.evaluation.certificates.sampled.enclosure.inclusion import LinearFractionalForm
from qcodesign.evaluation.certificates.sampled.enclosure.midpoint_radius import IntervalArray

x, y, p, u, k, r, z = sympy.symbols("x y p u k r z")


def contains_exact(enclosure, exact):
    pairs = zip(enclosure.mid.ravel(), enclosure.rad.ravel(), exact, strict=True)
    return all(abs(value - mid) <= rad for mid, rad, value in pairs)


@pytest.mark.parametrize("seed", range(4))
def test_interval_matrix_operations_enclose_exact_results_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-4, 4, 4)
    matrix = 0.05 * rng.normal(size=(4, 4)) * scales / scales[:, None]
    with mpmath.workdps(60):
        exact = mpmath.matrix(matrix.tolist())
        assert contains_exact(IntervalArray.from_value(matrix) @ matrix, exact * exact)
        assert contains_exact(
            midpoint_radius.enclose_transition(IntervalArray.from_value(matrix))[0],
            mpmath.expm(exact),
        )
        assert contains_exact(
            midpoint_radius.enclose_inverse(IntervalArray.from_value(matrix)), exact**-1
        )
    gram = matrix.T @ matrix
    enclosure = IntervalArray.from_value(gram, 1e-3 * np.abs(gram))
    slack = midpoint_radius.bound_quadratic_form(enclosure) - (
        gram + enclosure.rad * rng.choice([-1, 1], (4, 4))
    )
    assert np.linalg.eigvalsh((slack + slack.T) * np.outer(1 / scales, 1 / scales)).min() > 0


def test_singular_matrix_is_not_positive_definite():
    assert midpoint_radius.is_positive_definite(IntervalArray.from_value([[1, 1], [1, 1 + 1e-9]]))
    for matrix in (
        IntervalArray.from_value([[1, 1], [1, 1]]),
        IntervalArray.from_value([[1, 1], [1, 1.01]], 0.01),
        IntervalArray.from_value([[np.nan]]),
    ):
        assert not midpoint_radius.is_positive_definite(matrix)


@pytest.mark.parametrize(
    "expression",
    [
        p * sympy.sin(3 * x) + x**3,
        x * y * p + y / (3 + x),
        sympy.Min(0.5, sympy.Max(-0.1, p * x + y)),
        sympy.Min(y + 0.2, sympy.Max(y - 0.2, x)),
        x / sympy.Max(1, sympy.sqrt(x**2 + y**2) * 2),
        7e10 * sympy.exp(-8750 / (350 + 20 * x)) * y,
        sympy.sign(x) + sympy.floor(3 * y),
        x * sympy.Abs(x) + sympy.sign(y) * sympy.sqrt(sympy.Abs(y)),
        sympy.Piecewise((x * y, x > y), (1 - x, True)),
        sympy.atan2(y, 2 + x) + sympy.tanh(p * x) + (2 + x) ** 0.7,
    ],
    ids=str,
)
@np.errstate(all="ignore")
def test_slope_form_reaches_every_value_within_its_sector_bounds(expression):
    center, rng = np.array([0.2, 0.1]), np.random.default_rng(0)
    context = slopes.SlopeContext(3, lambda form: form.magnitude.sum())
    variables = {
        symbol: context.create_value(Interval(coordinate, coordinate), context.basis[index])
        for index, (symbol, coordinate) in enumerate(zip((x, y), center, strict=True))
    }
    evaluator = slopes.SlopeEvaluator([ExactSubstitution({})(expression)], [x, y], [p])
    (value,) = evaluator(context, Interval(np.array([1.0]), np.array([1.5])), variables)
    function, channel_count = sympy.lambdify([x, y, p], expression), len(context.channel_inputs)
    channel_inputs = np.array([channel_input.mid for channel_input in context.channel_inputs])[
        :, : 3 + channel_count
    ]
    for _ in range(40):
        offset, parameter = (
            np.append(rng.uniform(-1, 1, 2) ** rng.choice([1, 5]), 1),
            rng.uniform(1, 1.5),
        )
        current, at_center = (
            function(*point, parameter) for point in (center + offset[:2], center)
        )
        assert value.range.low <= current <= value.range.high
        # Each |w| ≤ |z| is linear once the sign of z is chosen.
        is_reachable = False
        for sign_bits in range(2**channel_count):
            signs = np.array([1 - 2 * (sign_bits >> index & 1) for index in range(channel_count)])[
                :, None
            ]
            rows = np.vstack(
                [sign * np.eye(channel_count) - signs * channel_inputs[:, 3:] for sign in (1, -1)]
            )
            upper_bounds = np.tile(signs * channel_inputs[:, :3] @ offset, 2) + 1e-9
            target = [current - at_center - value.form.mid[:3] @ offset]
            weights = value.form.mid[None, 3 : 3 + channel_count]
            if is_reachable := linprog(
                0 * weights[0], rows, upper_bounds, weights, target, (None, None)
            ).success:
                break
        assert is_reachable


def test_next_value_bound_matches_riccati_solution():
    rng = np.random.default_rng(1)
    a, b, c = 2 * rng.normal(size=(3, 3)), 0.1 * rng.normal(size=(3, 2)), rng.normal(size=(2, 3))
    d, weights, final = np.array([[0, 0], [0.4, 0]]), np.array([9.0, 3.0]), 0.01 * np.eye(3)

    def compute_riccati_rate(_, flat):
        current = flat.reshape(3, 3)
        cross, channel_weights = (
            b.T @ current + d.T * weights @ c,
            np.diag(weights) - d.T * weights @ d,
        )
        worst_case = cross.T @ np.linalg.solve(channel_weights, cross)
        return (a.T @ current + current @ a + c.T * weights @ c + worst_case).ravel()

    exact = (
        solve_ivp(compute_riccati_rate, (0, 1), final.ravel(), rtol=1e-11, atol=1e-12)
        .y[:, -1]
        .reshape(3, 3)
    )
    flow = LinearFractionalForm(
        IntervalArray.from_value(np.hstack([a, b])), IntervalArray.from_value(np.hstack([c, d]))
    )
    ratios = scipy.linalg.eigvalsh(decay.integrate_riccati(flow, weights, final), exact)
    assert 1 - 1e-8 < ratios.min() <= ratios.max() < 1 + 1e-5
    with pytest.raises(decay.UnsupportedError, match="may rise"):
        decay.integrate_riccati(flow, weights, 1e4 * final)


@pytest.mark.parametrize(
    "fields",
    [
        {"delay": Uncertain(0.05, (0.02, 0.13))},
        {"input_limits": {u: (previous(u) - 0.5, previous(u) + 0.5)}},
        {"references": {r: Ramps([(0, 0), (2, 0.3), (4, 0)])}, "delay": 0.07},
    ],
    ids=["uncertain delay", "slew limit", "ramp"],
)
@pytest.mark.filterwarnings("ignore:.*not a steady state")
def test_simulation_satisfies_the_decay_bound(fields):
    defaults = {"dynamics": [u - x + 0.3 * x**3, r - x], "control": {u: k * (r - x) + z}}
    defaults |= {"gains": {k: (0, 9)}, "references": {r: 0}, "equilibrium": [r, r - 0.3 * r**3]}
    defaults |= {"error": [r - x], "initial_state": [0.1, 0], "controller_states": [z]}
    plant = Plant(states=[x, z], sample_time=0.1, interval=1, duration=4, **defaults | fields)
    certificate = find_lyapunov(plant, [2], robust=True, budget=150_000)
    proof, simulator, rng = certificate.sampled, Simulator(plant), np.random.default_rng(0)
    model, axes, ratios = proof.model, np.linalg.inv(np.linalg.cholesky(proof.matrix)).T, []
    for time in 0.1 * rng.integers(40, size=20):
        directions = rng.normal(size=(200, len(axes)))
        directions *= (
            0.999 * rng.choice([1, 0.3, 0.01], (200, 1)) / (directions**2).sum(1, keepdims=True)
        ) ** 0.5
        center, next_center = (
            -model.compute_offset(proof.center, 0 * directions[0], instant).mid
            for instant in (time, time + 0.1)
        )
        states, memory = center + directions @ axes.T, np.zeros((200, simulator.memory_size))
        memory[:, : len(model.pending_commands)] = states[:, 2:]
        physical = rng.uniform(*plant.physical_bounds, (200, len(plant.physical)))
        start = Conditions(time, states[:, :2], [2], physical, memory=memory)
        final = simulator.integrate_until(start, time + 0.1, samples=6)
        assert (
            (certificate.extent[0] <= final.trace) & (final.trace <= certificate.extent[1])
        ).all()
        next_offset = (
            np.hstack([final.state, final.memory[:, : len(model.pending_commands)]]) - next_center
        )
        bounds = proof.contraction * (directions**2).sum(axis=1) + proof.iss_offset
        ratios.append((((next_offset @ proof.matrix) * next_offset).sum(axis=1) / bounds).max())
    assert 0.85 < max(ratios) < 1
