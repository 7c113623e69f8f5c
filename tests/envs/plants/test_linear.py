"""Linear models and process models under PID control, against python-control and SciPy."""

import control
import numpy as np
import pytest
import sympy
from scipy import linalg, signal

from qcodesign.envs import Uncertain, dead_time_plant, delayed, linear_plant
from qcodesign.envs.plants.linear.conversion import Channel, parse_model, realize_model
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import margins

pytestmark = pytest.mark.filterwarnings("error")
s, z = control.tf("s"), control.tf([1, 0], [1], 0.1)
INVERSE_RESPONSE = 2 * (1 - s / 4) / ((3 * s + 1) * (s + 1))
NUM, DEN = INVERSE_RESPONSE.num[0][0], INVERSE_RESPONSE.den[0][0]
WOOD_BERRY = control.tf(
    [[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[17, 1], [21, 1]], [[11, 1], [14, 1]]]
)


def evaluate_transfer_matrix(plant, frequency=0.7):
    """Return G(jω) of the plant's symbolic equations, with all delays."""
    indices = [index for index, is_own in enumerate(plant.is_controller_state) if not is_own]
    values = dict(zip(plant.free_parameters, plant.physical, strict=True))
    states = [plant.states[index] for index in indices]
    rates = sympy.Matrix(plant.dynamics)[indices, :]
    rates = rates.replace(delayed, lambda u, lag: u * sympy.exp(-1j * frequency * lag))
    acting = plant.closed_loop.acting_indices
    inputs = [list(plant.control)[index] for index in acting]
    pairs = (rates, states), (rates, inputs), (sympy.Matrix([*plant.outputs.values()]), states)
    a, b, c = (np.array(rows.jacobian(by).subs(values), complex) for rows, by in pairs)
    delays = np.array([plant.closed_loop.delays[index].subs(values) for index in acting], float)
    response = c @ np.linalg.solve(1j * frequency * np.eye(len(a)) - a, b)
    return response * np.exp(-1j * frequency * delays)


def count_process_states(plant):
    return len(plant.states) - len(plant.controller_states)


def get_loop_signs(plant):
    laws = zip(plant.control.values(), plant.references, plant.outputs, strict=True)
    return [int(np.sign(law.diff(r).subs(dict.fromkeys(plant.gains, 1)))) for law, r, _ in laws]


def simulate_samples(plant, design, sample_count):
    """Return the outputs at the first samples of the episode."""
    simulator, duration = Simulator(plant), sample_count * plant.sample_time
    start = Conditions(0.0, plant.initial_state, design)
    states = simulator.integrate_until(start, duration, samples=sample_count + 1).trace[0]
    return simulator.evaluate_signals(Conditions(0.0, states, design)).measured[:-1]


def realize(model):
    parsed = parse_model(model)
    output_count, input_count = parsed.shape
    return realize_model(parsed, [list(map(Channel, range(input_count)))] * output_count)


@pytest.mark.parametrize(
    "model",
    [
        INVERSE_RESPONSE,
        control.ss(INVERSE_RESPONSE),
        control.c2d(INVERSE_RESPONSE, 0.1),
        (NUM, DEN),
        signal.lti(NUM, DEN),
        signal.lti(NUM, DEN).to_zpk(),
        signal.tf2ss(NUM, DEN),
        signal.lti(NUM, DEN).to_ss().to_discrete(0.1),
        signal.cont2discrete((NUM, DEN), 0.1),
        INVERSE_RESPONSE * (s - 2) / (s - 2),
    ],
)
def test_every_model_format_gives_the_same_plant(model):
    plant = linear_plant(model, sample_time=0.1)
    assert evaluate_transfer_matrix(plant) == pytest.approx(INVERSE_RESPONSE(0.7j))
    assert count_process_states(plant) == 2


def test_small_coefficients_are_preserved():
    model = 1e-3 * (500 * s + 1) / (1e4 * s + 1) ** 4
    plant = linear_plant(model, sample_time=100)
    assert evaluate_transfer_matrix(plant, 1e-4) == pytest.approx(model(1e-4j))


@pytest.mark.parametrize(
    ("dead_time", "delays", "parameter_names"),
    [
        (0, 0, []),
        ([1, 2.5], [1, 2.5], []),
        ([[1, 3], [7, 3]], [[1, 3], [7, 3]], []),
        (Uncertain(1, (0, 2)), 1, ["delay"]),
        ([Uncertain(1, (0, 2)), 3], [1, 3], ["delay_u1"]),
        ([[0, 3], [Uncertain(7, (5, 9)), 3]], [[0, 3], [7, 3]], ["delay_bottom_u1"]),
    ],
)
def test_dead_time_by_input_or_by_entry(dead_time, delays, parameter_names):
    plant = linear_plant(
        WOOD_BERRY, sample_time=0.2, law="PI", dead_time=dead_time, output=["top", "bottom"]
    )
    expected = WOOD_BERRY(0.7j) * np.exp(-0.7j * np.array(delays))
    assert evaluate_transfer_matrix(plant) == pytest.approx(expected)
    assert plant.param_names == ["kp_u1", "ki_u1", "kp_u2", "ki_u2"]
    assert plant.physical_names == parameter_names
    assert get_loop_signs(plant) == [1, -1]


@pytest.mark.parametrize(
    ("lags", "options", "expected"),
    [
        (Uncertain(3, (1, 5)), {}, 1 / (3 * s + 1)),
        ([3, 1], {}, 1 / ((3 * s + 1) * (s + 1))),
        (3, {"damping": 0.2}, 1 / (9 * s**2 + 1.2 * s + 1)),
        ((), {"integrating": True}, 1 / s),
        (3, {"integrating": True, "damping": 2}, 1 / (s * (9 * s**2 + 12 * s + 1))),
        ([3, 1], {"zero": Uncertain(-2, (-5, 5))}, (1 - 2 * s) / ((3 * s + 1) * (s + 1))),
        (3, {"zero": 4, "damping": 0.5}, (1 + 4 * s) / (9 * s**2 + 3 * s + 1)),
        (3, {"zero": -1, "integrating": True}, (1 - s) / (s * (3 * s + 1))),
    ],
)
def test_process_model_transfer_function(lags, options, expected):
    plant = dead_time_plant(-2, lags, 0.5, sample_time=0.1, operating_point=(30, 7), **options)
    assert evaluate_transfer_matrix(plant) == pytest.approx(-2 * expected(0.7j) * np.exp(-0.35j))
    assert plant.delay == 0.5
    assert get_loop_signs(plant) == [-1]


def assert_closed_loop_matches(plant, discrete_model, kp):
    """Compare the step response and the margins under P control with python-control's."""
    first_sample = round(plant.interval / plant.sample_time)
    loop, times = kp * discrete_model, plant.sample_time * np.arange(30)
    expected = control.step_response(control.feedback(loop), times).outputs
    actual = simulate_samples(plant, [abs(kp)], first_sample + 30)[first_sample:, 0]
    assert actual == pytest.approx(expected, abs=1e-5)
    points = np.exp(1j * np.linspace(1e-4, np.pi - 1e-4, 2000))
    peak = np.abs(1 / (1 + loop(points))).max()
    assert margins(plant, [abs(kp)]).sensitivity == pytest.approx(peak, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kp"),
    [
        (1 / ((z + 0.5) ** 2 * (z - 0.9)), 0.05),
        ((0.3 * z**2 - 0.1 * z + 0.2) / (z**4 * (z - 0.8)), 0.3),
        ((z - 2) / ((z + 1) * (z - 0.5)), -0.2),
    ],
)
def test_discrete_model_is_exact_in_closed_loop(model, kp):
    assert_closed_loop_matches(linear_plant(model, law="P"), model, kp)


def test_gain_margin_at_the_nyquist_frequency():
    # control.stability_margins omits this phase crossover, so the closed loop's poles decide.
    loop = 0.05 / ((z + 0.5) ** 2 * (z - 0.9))
    margin = margins(linear_plant(20 * loop, law="P"), [0.05]).gain
    radii = [np.abs(control.feedback(k * margin * loop).poles()).max() for k in (0.999, 1.001)]
    assert radii[0] < 1 < radii[1]


@pytest.mark.slow
def test_feedthrough_appears_in_the_next_sample():
    plant = dead_time_plant(2, 3, zero=-0.6, feedthrough=0.9, sample_time=0.1, law="P")
    direct_gain = 0.9 + 2 * -0.6 / 3
    sampled = control.c2d(control.ss(2 * (1 - 0.6 * s) / (3 * s + 1) + 0.9), 0.1)
    assert_closed_loop_matches(plant, sampled - direct_gain + control.ss(direct_gain / z), 0.8)
    same = linear_plant(2 * (1 - 0.6 * s) / (3 * s + 1) + 0.9, sample_time=0.1, law="P")
    assert evaluate_transfer_matrix(same) == pytest.approx(evaluate_transfer_matrix(plant))


@pytest.mark.parametrize("convert", [control.tf, control.ss])
def test_sample_delay_becomes_dead_time(convert):
    plant = linear_plant(convert(0.1 / (z**3 * (z - 0.9))), dead_time=0.05)
    expected = linear_plant(0.1 / (z - 0.9), dead_time=0.35)
    assert (plant.delay, plant.gains) == (pytest.approx(0.35), expected.gains)
    assert evaluate_transfer_matrix(plant) == pytest.approx(evaluate_transfer_matrix(expected))


@pytest.mark.parametrize("seed", range(60))
def test_random_discrete_model_has_the_same_impulse_response(seed):
    rng = np.random.default_rng(seed)
    rotation = np.exp(1j * rng.uniform(0.1, 3))
    groups = [[0], [0, 0, 0], [-rng.random()], [-rng.random()] * 3, [rng.random()] * 2, [1], [-1]]
    groups += [[1.1], [rotation, 1 / rotation], [0.7 * rotation, 0.7 / rotation]]
    poles = np.concatenate([groups[index] for index in rng.choice(len(groups), 3, replace=False)])
    numerator = rng.normal(size=rng.integers(1, len(poles) + 1))
    model = control.tf(numerator, np.poly(poles).real, 0.1)
    expected = signal.dimpulse((numerator, np.poly(poles).real, 0.1), n=25)[1][0][:, 0]
    if seed % 2:
        basis = np.linalg.qr(rng.normal(size=(len(poles), len(poles))))[0]
        model = control.similarity_transform(control.ss(model), basis)
    (a, b, c, d), channels = realize(model)
    a, b, *_ = signal.cont2discrete((a, b, c, d), 0.1)
    actual = np.zeros(25)
    for column, channel in enumerate(channels):
        first = round(channel.delay / 0.1) + 1
        actual[first] += d[0, column]
        for index in range(first, 25):
            actual[index] += (c @ np.linalg.matrix_power(a, index - first) @ b)[0, column]
    assert actual == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(40))
def test_random_transfer_matrix_is_realized_minimally(seed):
    rng = np.random.default_rng(seed)
    loop_count, rate = 2 + seed % 2, 10 ** rng.uniform(-2, 2)
    blocks = [[[0]], [[0.5]], [[-1]], [[-30]], [[-2, 1], [0, -2]], [[-0.1, 3], [-3, -0.1]]]
    a = rate * linalg.block_diag(*(blocks[index] for index in rng.permutation(6)[:4]))
    b = rng.normal(size=(len(a), loop_count)) * 10 ** rng.uniform(-1, 1, loop_count)
    model = control.ss(a, rate * b, rng.normal(size=(loop_count, len(a))), 0)
    scales = np.outer(*10 ** rng.uniform(-4, 4, (2, loop_count)))
    transfer_matrix = control.tf(model)
    numerators = [
        [scale * entry for scale, entry in zip(*rows, strict=True)]
        for rows in zip(scales, transfer_matrix.num, strict=True)
    ]
    system = realize(control.tf(numerators, transfer_matrix.den)).system
    assert len(system.a) == len(a)
    assert system.evaluate([0.7j * rate])[0] / scales == pytest.approx(model(0.7j * rate), rel=1e-5)


def test_close_resonances_are_all_preserved():
    model = control.parallel(*(control.ss(1 / (s**2 + 1e-3 * s + 1 + k / 50)) for k in range(8)))
    assert len(realize(model).system.a) == 16


def test_hidden_unstable_mode_gives_a_warning():
    with pytest.warns(UserWarning, match="uncontrollable or unobservable"):
        plant = linear_plant((np.diag([-1, 2]), [1, 0], [1, 1], 0), sample_time=0.1)
    assert count_process_states(plant) == 1


@pytest.mark.parametrize(
    ("model", "signs"),
    [
        (control.ss(np.diag([0.5, -1]), np.eye(2), np.eye(2), 0), [1, 1]),
        (control.ss(np.diag([0.5, 1]), np.diag([1, -1]), np.eye(2), 0), [1, -1]),
        (control.ss(np.diag([0, -1]), np.diag([-1, 1]), np.eye(2), 0), [-1, 1]),
        (control.tf(control.ss([[-1, 1.5], [1.5, -1]], np.eye(2), np.eye(2), 0)), [1, 1]),
        ((1 - 5 * s) / (s + 1) ** 2, [1]),
        ((1 - 2000 * s) / (s + 1) ** 2, [1]),
        ((s - 10) / ((s - 1) * (s + 20)), [-1]),
        (1 / (s**2 - 0.1 * s + 1), [1]),
    ],
)
def test_loop_signs(model, signs):
    assert get_loop_signs(linear_plant(model, sample_time=0.01)) == signs


@pytest.mark.parametrize("seed", range(12))
def test_signs_and_ranges_stabilize_random_interacting_loops(seed):
    """Odd seeds have a negative relative gain, and every third has an integrator."""
    rng, loop_count = np.random.default_rng(seed), 2 + (seed > 7)
    gains = rng.uniform(0.5, 2, (loop_count, loop_count)) * rng.choice([-1, 1], (loop_count,) * 2)
    gains[0, 1] = (3 if seed % 2 else 0.3) * gains[0, 0] * gains[1, 1] / gains[1, 0]
    a = np.diag(-rng.uniform(0.2, 2, loop_count) * (np.arange(loop_count) + seed % 3 > 0))
    plant = linear_plant((a, gains, np.eye(loop_count), 0), sample_time=0.05, law="PI")
    identity, signs = np.eye(loop_count), get_loop_signs(plant)
    transition, b, *_ = signal.cont2discrete((a, gains * signs, identity, 0 * identity), 0.05)
    designs = np.exp(rng.uniform(*np.log(plant.bounds), (500, 2 * loop_count)))
    closed_loops = [
        np.block([[transition - b * row[::2], b], [-0.05 * np.diag(row[1::2]), identity]])
        for row in designs
    ]
    assert np.abs(np.linalg.eigvals(closed_loops)).max(axis=1).min() < 1 - 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dead_time"),
    [
        (-500 / (s + 1), 0.1),
        (1 / (s - 1), 0.1),
        (-1 / s**2, 0.1),
        (1 / (s**2 + 1), 0.1),
        (WOOD_BERRY, [[0.1, 0.3], [0.7, 0.3]]),
    ],
)
def test_ranges_contain_gains_that_track_the_step_and_reject_the_load(model, dead_time):
    plant = linear_plant(model, sample_time=0.02, dead_time=dead_time, operating_point=(3, 20))
    low, high = np.log(plant.bounds)
    designs = np.exp(np.random.default_rng(0).uniform((low + high) / 2, high, (200, len(low))))
    simulator = Simulator(plant)
    run = simulator.integrate_until(Conditions(0.0, plant.initial_state, designs), plant.duration)
    best = run.compute_costs(plant.cost.ceiling, 0, plant.duration).argmin()
    end = simulator.evaluate_signals(Conditions(plant.duration, run.state[best], designs[best]))
    assert end.measured[0] == pytest.approx(21, abs=0.1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (s**2 / (s + 1), {}, "improper"),
        (s / (s + 1) ** 2, {}, "zero at s = 0"),
        (s / (s + 1), {}, "zero at s = 0"),
        ((z - 1) / z**2, {}, "zero at s = 0"),
        (0 * s, {}, "is zero"),
        (1 / (z + 1.2), {}, "unstable negative pole z = -1.2"),
        (control.tf([1], [1, -0.5], True), {}, "time step"),
        (WOOD_BERRY[0, :], {}, "2 inputs and 1 outputs"),
        (WOOD_BERRY, {"dead_time": [1, 2, 3]}, "2×2 matrix"),
        (WOOD_BERRY, {"dead_time": [1, -2]}, "dead_time must be at least 0"),
        ((-np.eye(2), [[0, 1], [1, 0]], np.eye(2), 0), {}, "no effect on its output"),
        (([1], [1, np.nan]), {}, "finite"),
        ("1/(s+1)", {}, "not a str"),
    ],
)
def test_invalid_model_is_rejected_with_its_cause(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        linear_plant(model, sample_time=0.1, **options)
