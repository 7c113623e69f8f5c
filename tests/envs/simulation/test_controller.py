"""The controller on its own, against the simulator and closed forms."""

import math
import pickle

import numpy as np
import pytest
import sympy
from controllers import KINDS, cart, k, ki, r, record, u, w, x, z
from hypothesis import given, settings
from hypothesis import strategies as st

from qcodesign.envs import delayed
from qcodesign.envs.model.symbolic.printing import CodePrinter
from qcodesign.envs.simulation.controller import LIBRARY, Controller


@pytest.mark.parametrize("kind", KINDS)
def test_commands_match_simulator(kind):
    plant = KINDS[kind]()
    controller = Controller(plant)
    for time, design, outputs, commands in record(plant, [[4, 3], [7, 2]]):
        signals = controller.order_signals(time, outputs)
        assert controller.step(time, signals, design) == pytest.approx(commands, abs=1e-9)


@pytest.mark.parametrize("rate", [ki * (x - z), ki * (x - z) * sympy.sign(z + 9)])
def test_uneven_and_missed_samples_integrate_over_elapsed_time(rate):
    controller = Controller(cart({z: rate}, control={u: k * z}, sample_time=None))
    controller.state = [0.1]  # A value that the caller sets takes precedence over the measurement.
    for time in np.cumsum([0, 0.02, 0.023, 0.017, 0.6]).tolist():
        (command,) = controller.step(time, [1.0, 0.0, 0.0], [2.0, 5.0])
        assert command == pytest.approx(2 * (1 - 0.9 * math.exp(-5 * time)), abs=1e-9)


def test_filter_initializes_from_measurement_after_pickling_and_preset():
    controller = Controller(cart({z: ki * (x - z), w: r - x}, control={u: k * (x - z) + w}))
    controller.state = [controller.state[0], 7.0]
    for instance in (pickle.loads(pickle.dumps(controller)), controller):
        assert instance.step(0.0, [15.0, 0.0, 15.0], [2, 5]) == [7]
        assert instance.state == [15, 7]


def test_slow_law_runs_after_missed_sample():
    controller = Controller(KINDS["rates"]())
    steps = [(0, 0.0), (0.081, 0.1), (0.119, 0.2), (0.14, 0.3)]
    slow = [controller.step(time, [x, 0.0, 1.0], [2, 1])[0] for time, x in steps]
    assert slow == [2, 2, 1.6, 1.6]


def test_compute_commands_is_pure_and_pickled_copy_continues():
    controller = Controller(KINDS["anti-windup"]())
    controller.step(0.0, [0.2, 0.0, 0.3], [4, 3])
    controller.advance_state(0.02, [0.25, 0.0, 0.3])
    restored = pickle.loads(pickle.dumps(controller))
    before = controller.compute_commands(0.02, [0.25, 0.0, 0.3], [4, 3])
    controller.state[0] -= 4 * 0.05
    assert controller.step(0.02, [0.25, 0.0, 0.3], [8, 3]) == pytest.approx(before)
    assert restored.step(0.02, [0.25, 0.0, 0.3], [4, 3]) == before


def test_reference_rate_follows_profile_only_while_reference_does():
    controller = Controller(KINDS["filter"]())
    assert controller.signal_names == ["y", "r", "r_rate"]
    assert controller.order_signals(0.1, {"y": 0}) == pytest.approx([0, 0.5, 5])
    assert controller.order_signals(0.1, {"y": 0, "r": 0.5}) == pytest.approx([0, 0.5, 5])
    assert controller.order_signals(0.1, {"y": 0, "r": 2}) == [0, 2, 0]
    assert controller.order_signals(0.1, {"y": 0, "r": 2, "r_rate": 3}) == [0, 2, 3]


def test_invalid_signals_raise():
    controller = Controller(cart({z: x}, control={u: k * sympy.sqrt(x) + z + r}))
    with pytest.raises(ValueError, match="needs a value of the output v"):
        controller.order_signals(0, {"x": 1})
    for value in (-1.0, math.nan):
        with pytest.raises(ValueError, match=f"no finite value at time 0: x = {value:g}"):
            controller.step(0, [value, 0, 0], [1, 1])
    with pytest.raises(ValueError, match="needs the signals"):
        controller.step(0, [1], [1, 1])
    controller.step(1, [1, 0, 0], [1, 1])
    with pytest.raises(ValueError, match="went back"):
        controller.step(0.5, [1, 0, 0], [1, 1])
    with pytest.raises(ValueError, match=r"delays x by 0\.01"):
        Controller(cart(control={u: k * delayed(x, 0.01)}))


def combine_expressions(parts):
    """Return a strategy for expressions of ``parts`` that are defined everywhere."""
    forms = [
        lambda a, b: a - b,
        lambda a, b: -a * b,
        lambda a, b: a / (1 + b**2) ** sympy.Rational(3, 2),
        lambda a, b: sympy.UnevaluatedExpr(a + 1) * (2 - sympy.UnevaluatedExpr(-b)),
        lambda a, b: sympy.Min(sympy.sin(a), b / 3, evaluate=False) ** 3,
        lambda a, b: sympy.Piecewise((sympy.log(x), x > 0), (a, ~(r < 1) | (x < -1)), (b, True)),
    ]
    return st.builds(lambda form, a, b: form(a, b), st.sampled_from(forms), parts, parts)


@settings(max_examples=100)
@given(st.recursive(st.sampled_from([x, r, -x, x - 0.5, r * x]), combine_expressions, max_leaves=6))
def test_printed_code_matches_expression_value(expression):
    printer = CodePrinter({x: "a", r: "b"}, [expression])
    code = printer(expression)
    for a, b in [(0.7, -1.3), (-0.4, 1.2), (-0.6, 0.3)]:
        scope = LIBRARY | {"a": a, "b": b}
        exec("\n".join(printer.lines), scope)
        evaluated = expression.replace(sympy.UnevaluatedExpr, lambda held: held)
        assert eval(code, scope) == pytest.approx(float(evaluated.subs({x: a, r: b})), rel=1e-12)
