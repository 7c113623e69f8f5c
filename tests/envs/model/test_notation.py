"""The accepted notations of a plant, against SciPy's integration of the explicit equations."""

import dataclasses
import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

from qcodesign.agents.rl.identity import describe_training_env, find_env_mismatch
from qcodesign.envs import Change, CoDesignEnv, Cost, Plant, Scenario, Steps, Uncertain
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import certify
from qcodesign.evaluation.timing.scipy_baseline import ScipyBaseline

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

x, v, u, k, a, t, r, n = sp.symbols("x v u k a t r n")
X, q, w, f = sp.Matrix([x, v]), sp.Function("q")(t), sp.Function("w")(t), sp.Function("f")(t)
GAIN, START = 2.0, [4.0, -1.0]


def build_oscillator(**changes):
    fields = {
        "states": [x, v],
        "dynamics": [v, -x + u],
        "control": {u: -k * v},
        "gains": {k: (0, 5)},
        "lyapunov": x**2 + v**2,
        "error": [x],
        "initial_state": START,
        "interval": 2.0,
        "duration": 2.0,
    }
    return Plant(**fields | changes)


def simulate_reference(
    law=lambda x, v: -GAIN * v, spring=1, cost_rate=lambda x, v, u: x**2 + 0.1 * u**2
):  # fmt: skip
    def compute_rates(_, y):
        force = law(*y[:2])
        return [y[1], force - spring * y[0], cost_rate(*y[:2], force)]

    return solve_ivp(compute_rates, (0, 2), [*START, 0], "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]


def wrap_angle(angle):
    return np.angle(np.exp(1j * angle))


def compute_inner_reference(x):
    return np.clip(-x, -1, 1)


TIME_FUNCTION_FIELDS = {"states": [q, w], "lyapunov": q**2 + w**2, "error": [q]}
FORMS = {
    "V as a matrix": ({"lyapunov": X.T * X}, {}),
    "a law as a matrix": (
        {"control": {u: -sp.Matrix([[k, k]]) * X}},
        {"law": lambda x, v: -GAIN * (x + v)},
    ),
    "vectors in lists and keys": (
        {"states": [X], "control": {(u,): sp.Matrix([-k * v])}, "initial_state": sp.Matrix(START)},
        {},
    ),
    "functions of time": (
        TIME_FUNCTION_FIELDS | {"dynamics": [w, -q + u], "control": {u: -k * w}, "time": t},
        {},
    ),
    "equations and derivatives": (
        TIME_FUNCTION_FIELDS
        | {"dynamics": [sp.Eq(q.diff(t), w), sp.Eq(w.diff(t), f - q)]}
        | {"control": {f: -k * q.diff(t)}},
        {},
    ),
    "a derivative as a state": (
        {"states": [q, q.diff(t)], "dynamics": [q.diff(t), u - q], "error": [q]}
        | {"control": {u: -k * q.diff(t)}, "lyapunov": q**2 + q.diff(t) ** 2},
        {},
    ),
    "a wrapped angle": (
        {"error": [sp.Mod(x + sp.pi, 2 * sp.pi) - sp.pi]},
        {"cost_rate": lambda x, v, u: wrap_angle(x) ** 2 + 0.1 * u**2},
    ),
    "sinc": (
        {"control": {u: -k * v * sp.sinc(x)}},
        {"law": lambda x, v: -GAIN * v * np.sinc(x / np.pi)},
    ),
    "abs of an input": (
        {"control": {u: -k * v * sp.exp(x)}, "constraints": [sp.Abs(u) <= 3]},
        {"law": lambda x, v: -GAIN * v * np.exp(x)},
    ),
    "a weight for each input": (
        {"cost": Cost(effort=(2,))},
        {"cost_rate": lambda x, v, u: x**2 + 2 * u**2},
    ),
    "a matrix of error weights": (
        {"cost": Cost(error=np.array([[2, 1], [1, 2]])), "error": [x, v]},
        {"cost_rate": lambda x, v, u: 2 * (x**2 + x * v + v**2) + 0.1 * u**2},
    ),
    "a one-sided limit": (
        {"input_limits": {u: (2.5, np.inf)}, "equilibrium": [2.5, 0], "trim": {u: 0}}
        | {"lyapunov": (x - 2.5) ** 2 + v**2},
        {"law": lambda x, v: max(-GAIN * v, 2.5)},
    ),
    "a limit that is a parameter": (
        {"input_limits": {u: (-a, a)}, "parameters": {a: 2}},
        {"law": lambda x, v: np.clip(-GAIN * v, -2, 2)},
    ),
    "a pinned gain": ({"gains": {k: (2, 2)}}, {}),
    "a cascade": (
        {"control": {r: -x, u: k * (r - v)}},
        {"law": lambda x, v: -GAIN * (x + v)},
    ),
    "a limited cascade, with a matrix of effort weights": (
        {"control": {u: k * (r - v), r: -x}, "input_limits": {r: (-1, 1), u: (None, sp.oo)}}
        | {"cost": Cost(effort=sp.Matrix([[1, 2], [0, 3]]))},
        {
            "law": lambda x, v: GAIN * (compute_inner_reference(x) - v),
            "cost_rate": lambda x, v, u: (
                x**2
                + u**2
                + 2 * u * compute_inner_reference(x)
                + 3 * compute_inner_reference(x) ** 2
            ),
        },
    ),
    "a derived parameter": (
        {"parameters": {a: 2, r: 2 * a}, "dynamics": [v, -r * x + u]},
        {"spring": 4},
    ),
    "a trim": (
        {"dynamics": [v, u - x - a], "control": {u: a - k * v}, "parameters": {a: 300}}
        | {"trim": {u: a}},
        {},
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_notation_matches_the_reference_simulation(name):
    changes, equations = FORMS[name]
    plant, expected = build_oscillator(**changes), simulate_reference(**equations)
    rollout = Simulator(plant).integrate_until(Conditions(0.0, START, [GAIN]), 2.0)
    actual = [*rollout.state[0], rollout.terms[0, :2].sum()]
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-6)

    plant = dataclasses.replace(plant, cost=dataclasses.replace(plant.cost, decay=0))
    state, cost = ScipyBaseline(plant).step(0.0, np.array(START), np.array([GAIN]))
    np.testing.assert_allclose([*state, cost], expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in FORMS if name != "a one-sided limit"])
def test_each_notation_can_be_certified(name):
    """Near the origin each is a damped oscillator, and this V decays for k = 2 but not k = -2."""
    plant = build_oscillator(**FORMS[name][0])
    first, second = plant.states
    stiffness = {"a derived parameter": 4}.get(name, 1)
    plant = dataclasses.replace(
        plant, lyapunov=(stiffness + 1) * first**2 + first * second + second**2
    )
    assert certify(plant, [GAIN], 0.05, inner_radius=0.05).status == "proved"
    assert certify(plant, [-GAIN], 0.05, inner_radius=0.05).status == "refuted"


def test_a_one_sided_limit_is_part_of_the_proof(make_decay):
    """dx = -x + max(kx, 0) grows to the right for k = 2, and with min(kx, 0) to the left."""
    for limits, side in (((0, np.inf), 1), ((None, 0), -1)):
        plant = make_decay(dynamics=[u - x], control={u: k * x}, input_limits={u: limits})
        assert np.sign(certify(plant, [2.0]).counterexample) == side
        assert certify(plant, [0.5]).status == "proved"


def test_synonyms_and_their_derivatives(make_decay):
    parts = [sp.sec, sp.csc, sp.cot, sp.sech, sp.csch, sp.coth, sp.acot, sp.frac, sp.sinc]
    total = sum(part(x) for part in parts) + sp.asec(3 * x) + sp.acsc(4 * x) + sp.Mod(x, -0.7)
    simulator = Simulator(make_decay(dynamics=[x], lyapunov=total, cost=Cost(origin=1)))
    for point in (-2.3, 0.6):
        out = simulator.evaluate_signals(Conditions(0.0, [point], [0.0]))
        below, center, above = (float(total.subs(x, point + step)) for step in (-1e-6, 0, 1e-6))
        assert out.lyapunov[0] == pytest.approx(center)
        assert out.lyapunov_rate[0] == pytest.approx(point * (above - below) / 2e-6, rel=1e-6)


def test_sinc_is_defined_at_zero(make_decay):
    simulator = Simulator(make_decay(dynamics=[sp.sinc(x) - 1], lyapunov=1 - sp.sinc(x)))
    out = simulator.evaluate_signals(Conditions(0.0, [[0.0], [1e-320], [1e-9]], [0.0]))
    np.testing.assert_allclose([out.lyapunov, out.lyapunov_rate, out.rate[:, 0]], 0, atol=1e-15)


def test_constraints_and_derivatives_use_the_saturated_input():
    plant = build_oscillator(
        control={u: -k * v * sp.exp(x)},
        input_limits={u: (-5, 5)},
        constraints=[sp.Abs(u) <= 3, sp.Derivative(u, t) <= 0, (x > -1) & (x < 2)],
        time=t,
    )
    out = Simulator(plant).evaluate_signals(Conditions(0.0, [[0.0, 1.0], [0.0, 9.0]], [GAIN]))
    # du/dt = -k (dv/dt + v²) exp(x), with dv/dt = -2; and nothing while it is saturated.
    np.testing.assert_allclose(out.constraints[:, :2], [[-1, 2], [2, 0]])
    assert sorted(out.constraints[0, 2:]) == [-2, -1]


def test_a_derived_parameter_follows_changes():
    plant = build_oscillator(
        parameters={r: 2 * a, a: Uncertain(2, (1, 9))}, dynamics=[v, -r * x + u]
    )
    assert plant.physical_names == ["a"]
    for env in (
        CoDesignEnv(plant.with_parameters({"a": 3})),
        CoDesignEnv(plant, scenario=Scenario(changes=[Change(0.0, {"a": 3})])),
    ):
        env.reset(seed=0)
        state = env.step(env.to_action([GAIN]))[4]["state"]
        np.testing.assert_allclose(state, simulate_reference(spring=6)[:2], rtol=1e-5)
    with pytest.raises(ValueError, match=r"r is derived as 2\*a"):
        plant.with_parameters({"r": 1})


def test_limits_that_can_cross_are_rejected():
    plant = build_oscillator(input_limits={u: (-a, a)}, parameters={a: 2})
    with pytest.raises(ValueError, match=r"range of u is empty.* a = -1"):
        plant.with_parameters({"a": -1})
    with pytest.raises(ValueError, match="range of u is empty"):
        CoDesignEnv(plant, scenario=Scenario(changes=[Change(1.0, {"a": (-1e-6, 5)})]))


def test_cost_weight_matrices():
    plant = build_oscillator(
        control={r: -x, u: k * (r - v)}, error=[x, v], cost=Cost([[2, 2], [0, 3]])
    )
    assert plant.error_weights.tolist() == [[2, 1], [1, 3]]
    assert plant.effort_weights.tolist() == [[0, 0], [0, 0.1]]
    assert build_oscillator(control={}, dynamics=[v, -x]).effort_weights.shape == (0, 0)
    assert build_oscillator(gains={k: (2, 2)}).param_names == ["k"]


def test_trim_follows_references_without_changing_the_inputs():
    fields = {"dynamics": [v, u - x - r], "control": {u: r - k * v}}
    fields["references"] = {r: Steps([(0, 100), (1, 300)])}
    trimmed = CoDesignEnv(pickle.loads(pickle.dumps(build_oscillator(**fields, trim={u: r}))))
    out = trimmed.simulator.evaluate_signals(Conditions([0.5, 1.5], START, [GAIN]))
    assert (out.inputs.tolist(), out.deviation.tolist()) == ([[102], [302]], [[2], [2]])

    with pytest.warns(UserWarning, match=r"dominates the cost.*trim=\{u: \.\.\.\}"):
        plain = CoDesignEnv(build_oscillator(**fields))
    released = {key: value for key, value in describe_training_env(plain).items() if key != "trim"}
    assert not find_env_mismatch(released, plain)
    assert "differs in its trim" in find_env_mismatch(released, trimmed)
    assert "differs in its trim" in find_env_mismatch(describe_training_env(trimmed), plain)


STEP, SEQUENCE = sp.Function("x"), sp.IndexedBase("x")
SINGLE_STATE_FIELDS = {"control": {}, "initial_state": [1], "lyapunov": 0, "error": [0]}
DISCRETE, ALGEBRAIC = (
    "Discrete-time plants are not supported: give",
    "Algebraic states are not.*solve",
)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            SINGLE_STATE_FIELDS
            | {"states": [STEP(n)], "dynamics": [sp.Eq(STEP(n + 1), STEP(n) / 2)]},
            DISCRETE,
        ),
        (SINGLE_STATE_FIELDS | {"states": [STEP(n)], "dynamics": [STEP(n) / 2]}, DISCRETE),
        (SINGLE_STATE_FIELDS | {"states": [STEP(t)], "dynamics": [STEP(t + 1)]}, DISCRETE),
        (SINGLE_STATE_FIELDS | {"states": [STEP(t)], "dynamics": [STEP(t / 2)]}, "depends on t"),
        (
            SINGLE_STATE_FIELDS | {"states": [STEP(sp.Symbol("t", integer=True))], "dynamics": [0]},
            DISCRETE,
        ),
        (SINGLE_STATE_FIELDS | {"states": [SEQUENCE[n]], "dynamics": [SEQUENCE[n] / 2]}, DISCRETE),
        ({"dt": 0.1}, DISCRETE),
        ({"dynamics": [v, sp.Eq(0, v + x**3)]}, ALGEBRAIC),
        ({"dynamics": [v, sp.Eq(v, -x)]}, ALGEBRAIC),
        ({"dynamics": [v]}, ALGEBRAIC),
        ({"constraints": [sp.Eq(x**2 + v**2, 1)]}, ALGEBRAIC),
        ({"algebraic": [v + x]}, ALGEBRAIC),
        ({"control": {u: r, r: x - u}}, "algebraic loop u -> r -> u"),
        ({"parameters": {a: r, r: 2 * a}, "dynamics": [v, -a * x]}, "in terms of itself"),
        ({"parameters": {a: x}}, "parameters cannot depend on x"),
        ({"lyapunov": X * X.T}, "must be a scalar"),
        ({"control": {(u, r): [x]}}, "lengths differ"),
        ({"trim": {r: 1}}, "trim names r, which is no input"),
        ({"trim": {u: x}}, "trim cannot depend on x"),
        ({"input_limits": {u: (np.inf, 0)}}, "range of u must be a finite"),
        ({"input_limits": {u: (0, np.nan)}}, "range of u must be a finite"),
        ({"cost": {"effort": [1, 2]}}, "1 inputs, but 2 effort weights"),
        ({"cost": {"error": [[1, 2], [2, 1]]}}, "semi-definite, but has the eigenvalue -1"),
        ({"cost": {"error": [[1, 2, 3], [2, 1, 3]]}}, "must be square"),
        ({"cost": {"samples": 10**9}}, "the limit is 1,000,000"),
        ({"states": sp.symbols("s:1001")}, "the limit is 1,000"),
    ],
)
def test_unsupported_model_is_rejected_with_its_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build_oscillator(**changes)


def test_undeclared_t_is_the_time_symbol(make_decay):
    x, t = sp.Symbol("x"), sp.Symbol("t", real=True)
    env = CoDesignEnv(make_decay(dynamics=[-t * x]))
    env.reset()
    assert env.step([0.0])[0][0] == pytest.approx(np.exp(-(0.5**2) / 2))
    assert make_decay(references={r: sp.sin(t)}).time == t
    assert make_decay(dynamics=[-t * x], parameters={t: 2.0}).time is None


RAW, LIMITED = -x - v, {"input_limits": {u: (-1, 1)}}


@pytest.mark.parametrize(
    ("changes", "expected_weights"),
    [
        (LIMITED | {"dynamics": [u, x + 2 * (r - u)]}, [0, 1]),
        (LIMITED | {"dynamics": [u, x + 2 * (r - u)], "error": [x, v]}, [0, 1]),
        (LIMITED | {"dynamics": [u, sp.Piecewise((x, abs(r) < 1), (0, True))]}, [0, 1]),
        ({"dynamics": [u, x + r - u], "control": {r: RAW, u: sp.tanh(r)}}, [0, 1]),
        ({"dynamics": [u, r], "control": {r: x, u: RAW}, "controller_states": [v]}, [0, 1]),
        ({"dynamics": [u, 0], "control": {r: 1, u: RAW}, "input_limits": {u: (-r, r)}}, [0, 1]),
        # Here both are actuators.
        (LIMITED | {"dynamics": [u + v, r]}, [1, 1]),
        ({"dynamics": [r - u, 0], "control": {r: RAW, u: r / 2}}, [1, 1]),
    ],
)
def test_unsaturated_command_has_no_effort_weight(make_decay, changes, expected_weights):
    fields = {"states": [x, v], "initial_state": [1, 0], "control": {r: RAW, u: r}}
    plant = make_decay(**fields | {"cost": {"effort": 1}} | changes)
    assert plant.effort_weights.diagonal().tolist() == expected_weights
