"""SymPy assumptions on symbols do not affect the built plant."""

import numpy as np
import pytest
import sympy

from qcodesign.envs import Plant, Ramps, time_derivative
from qcodesign.envs.simulation.compiler.programs import PlantPrograms
from qcodesign.envs.simulation.simulator import Conditions, Simulator
from qcodesign.evaluation import certify

ASSUMPTIONS = ["positive", "negative", "nonnegative", "nonzero", "integer", "even", "imaginary"]


def build_saturated_plant(**assumptions):
    x, u, k = sympy.symbols("x u k", **assumptions)
    return Plant(
        states=[x],
        dynamics=[x + u],
        control={u: -k * x},
        gains={k: (1, 10)},
        input_limits={u: (-5, 0.2)},
        lyapunov=x**2,
        error=[x],
        initial_state=[-0.5],
        interval=0.25,
        duration=1.0,
    )


def test_positive_symbols_keep_their_input_limit():
    with pytest.warns(UserWarning, match="assumptions on u, x need not hold"):
        plant = build_saturated_plant(positive=True)
    assert plant.states == (sympy.Symbol("x", positive=True),)
    certificate = certify(plant, [4.0], level=1.0)
    assert certificate.status == "refuted"
    assert certificate.counterexample[0] <= -0.2
    rollout = Simulator(plant).integrate_until(Conditions(0.0, [-0.5], [4.0]), 1.0)
    assert rollout.state[0, 0] == pytest.approx(-0.2 - 0.3 * np.e)


def build_nonsmooth_plant(**assumptions):
    """Each nonsmooth term is unevaluated or has a plain argument, so SymPy cannot simplify it."""
    x, k, a, p, t = sympy.symbols("x k a p t", **assumptions)
    u, r, s, d = sympy.symbols("u r s d")
    unevaluated = {"evaluate": False}
    return Plant(
        states=[x],
        dynamics=[abs(u) + sympy.floor(s) * sympy.sign(d) + sympy.sin(sympy.pi * d)],
        control={u: k * x + time_derivative(r)},
        input_limits={u: (0, p)},
        gains={k: (-1.5, 1.5)},
        parameters={p: 0.5, d: 2 * p},
        references={r: Ramps([(0, 0), (1, 1)]), s: t},
        time=t,
        lyapunov=a * sympy.Max(x, 0, **unevaluated) + sympy.Abs(x, **unevaluated),
        weights={a: (-1, 1)},
        error=[sympy.Heaviside(u)],
        constraints=[sympy.Piecewise((1, u > 0), (0, True))],
        features=[sympy.sign(x, **unevaluated)],
        initial_state=[-0.5],
        interval=0.25,
        duration=1.0,
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("assumption", ASSUMPTIONS)
def test_generated_code_is_independent_of_assumptions(assumption):
    for build in (build_saturated_plant, build_nonsmooth_plant):
        if build is build_nonsmooth_plant and assumption == "imaginary":
            continue  # SymPy itself rejects Max of an imaginary symbol.
        plain, restricted = build(), build(**{assumption: True})
        assert PlantPrograms(restricted).listing == PlantPrograms(plain).listing
        assert restricted.closed_loop.features == plain.closed_loop.features


@pytest.mark.filterwarnings("error::UserWarning")
def test_only_violable_assumptions_give_a_warning(make_decay):
    x, (k, m, t) = sympy.Symbol("x", real=True), sympy.symbols("k m t", positive=True)
    fields = {"states": [x], "dynamics": [-k * x / m], "lyapunov": x**2, "error": [x], "time": t}
    plant = make_decay(**fields, gains={k: (0, 10)}, parameters={m: 2})
    assert plant.closed_loop.lyapunov == x**2
    with pytest.warns(UserWarning, match="assumptions on m need"):
        plant.with_parameters({"m": -2})
    with pytest.warns(UserWarning, match="assumptions on k need"):
        make_decay(**fields, gains={k: (-1, 10)}, parameters={m: 2})
    with pytest.raises(ValueError, match="already reduced a constraint to True"):
        make_decay(**fields, gains={k: (0, 10)}, parameters={m: 2}, constraints=[k >= 0])
    with pytest.raises(ValueError, match="The declared x has other assumptions"):
        make_decay(dynamics=[-x])
    q = sympy.Function("q", positive=True)(t)
    with pytest.warns(UserWarning, match=r"assumptions on q\(t\) need"):
        make_decay(states=[q], dynamics=[-q], lyapunov=q**2, error=[q])
