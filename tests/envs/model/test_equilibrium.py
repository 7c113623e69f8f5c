"""Warnings about the operating point."""

import runpy
from pathlib import Path

import pytest
import sympy

from qcodesign.envs import Orbit, Ramps, Uncertain, time_derivative
from qcodesign.envs.plants.catalogue import CATALOGUE

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

x, v, u, k, m, r, t, kp, kd = sympy.symbols("x v u k m r t kp kd")


def make_equilibrium_fields(point):
    return {"equilibrium": [point], "lyapunov": (x - point) ** 2, "error": [x - point]}


def make_tracking_fields(reference, feedforward):
    law = feedforward * time_derivative(r) - k * (x - r)
    fields = {"dynamics": [u], "control": {u: law}, "references": {r: reference}, "time": t}
    return make_equilibrium_fields(r) | fields


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": [0.5 - x]}, r"\[0\], the default, is not a steady state.* residual \[0.5\]"),
        ({"dynamics": [1e-5 - x]}, r"residual \[1e-05\]"),
        (
            make_equilibrium_fields(2) | {"dynamics": [-x]},
            r"\[2\] is not a steady state.* residual \[-2\]",
        ),
        (make_equilibrium_fields(1.45) | {"dynamics": [2 - x**2]}, r"residual \[-0.1025\]"),
        (make_equilibrium_fields(1000) | {"dynamics": [1000.25 - x + 0.5]}, r"residual \[0.75\]"),
        (make_tracking_fields(Ramps([(0, 0), (2, 6)]), 0), r"own rate, leaves the residual \[-3\]"),
        (make_tracking_fields(sympy.sin(t), 0.9), "not a steady state"),
    ],
)
def test_equilibrium_with_a_residual_gives_a_warning(make_decay, changes, message):
    with pytest.warns(UserWarning, match=message):
        make_decay(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        *(
            make_equilibrium_fields(root) | {"dynamics": [2 - x**2]}
            for root in (1.41, 1.4142, 2**0.5 + 1e-9)
        ),
        make_equilibrium_fields(sympy.pi) | {"dynamics": [sympy.sin(x)]},
        make_equilibrium_fields(3.14) | {"dynamics": [1e4 * sympy.sin(x)]},
        make_tracking_fields(Ramps([(0, 0), (2, 1)]), 1),
        make_tracking_fields(sympy.sin(t), 1),
        make_tracking_fields(sympy.sin(3 * t), 1),
        {"dynamics": [m - 1 - x], "parameters": {m: Uncertain(1.5, (1, 2), nominal=1)}},
        {"dynamics": [0.5 - sympy.sign(x)]},
        {"dynamics": [-x / abs(x)]},
        {"states": [x, v], "dynamics": [-x, 1 + x], "initial_state": [1, 0]},
        {"dynamics": [1], "equilibrium": Orbit([0])},
    ],
)
def test_valid_equilibrium_gives_no_warning(make_decay, changes):
    assert make_decay(**changes).error


def test_residual_of_a_state_that_affects_the_error_gives_a_warning(make_pendulum):
    with pytest.warns(UserWarning, match=r"residual \[0, 1\]"):
        make_pendulum(dynamics=[v, 1 + u], lyapunov=x**2, weights={}, error=[x])


def test_dominant_effort_gives_a_warning_without_a_trim(make_decay):
    def build_biased_plant(level, **changes):
        return make_decay(dynamics=[u - level], control={u: level - k * x}, **changes)

    with pytest.warns(UserWarning, match=r"effort is 9e\+03 per second.* costs 1\. .*\{u: 300\}"):
        build_biased_plant(300)
    assert build_biased_plant(300, trim={u: 300}).trim == {u: 300}
    assert build_biased_plant(300, trim={u: 0}).trim == {u: 0}
    assert not build_biased_plant(300, cost={"effort": 0}).trim
    assert not build_biased_plant(2).trim


def test_built_in_plants_and_examples_do_not_warn():
    plants = [build() for build in {entry.build for entry in CATALOGUE.values()}]
    examples = sorted((Path(__file__).parents[3] / "examples").glob("*.py"))
    plants += filter(None, (runpy.run_path(str(path)).get("plant") for path in examples))
    for path in examples[0].parent.glob("*/plants.py"):
        builders = runpy.run_path(str(path))
        plants += [
            builders[name]() for name in ("converter", "ship", "network") if name in builders
        ]
    assert len(plants) >= 6
