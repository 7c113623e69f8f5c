"""The lifted polynomial and its facts admit the true value at every point of the ball."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import cos, exp, sin

from qcodesign.envs import Asymptotic
from qcodesign.evaluation.certificates.exact.loop import ExactLoop, ProofBudget, UnsupportedError
from qcodesign.evaluation.certificates.sos.lifting import PolynomialLifter
from qcodesign.evaluation.certificates.sos.polynomials import evaluate_polynomial

x, y, p = sympy.symbols("x y p")
HALF = sympy.S.Half
EXPRESSIONS = [
    sin(3 * x + y),
    cos(x + 1) - cos(1),
    exp(x * y),
    abs(x - 2 * y) * y,
    sympy.Max(x + y, -HALF),
    sympy.tanh(2 * y) * x**2,
    1 / (5 + x),
    sympy.sign(x) * y,
    sympy.Piecewise((x, x > HALF), (y, True)),
    sympy.sqrt(abs(x)) * y,
    x / p,
    sympy.Max(-p, sympy.Min(p, 3 * x)),
    sympy.Max(-1, sympy.Min(2, 3 * x - y)),
    sympy.Max(x, sin(y)),
    cos(x) ** 2 * sin(y) / (2 + cos(x * y)),
    sympy.Min(x, p - HALF),
]


def make_lifter_factory(system, radius):
    loop = ExactLoop(
        system([-x, -y], x**2 + y**2), Asymptotic(), [], 0, [sympy.S.Zero] * 2, [], [], {p: (1, 2)}
    )
    return lambda: PolynomialLifter(loop, [{(0,): 1}, {(1,): 1}], 2, radius(), ProofBudget(10**6))


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=str)
def test_true_value_satisfies_facts(system, expression):
    radii, evaluate_exactly = [], sympy.lambdify([x, y, p], expression)
    make_lifter = make_lifter_factory(system, lambda: radii[-1])

    @settings(max_examples=6)
    @given(st.floats(0.01, 4), st.integers(0, 2**32))
    def check_enclosure(radius, seed):
        radii.append(radius)
        lifter, rng = make_lifter(), np.random.default_rng(seed)
        lifted, bounds = lifter(expression), lifter.enclose_range(expression)
        angles, fractions = rng.uniform(0, 2 * np.pi, 500), rng.uniform(0, 1.3, 500).clip(max=1)
        points = (radius * fractions * [np.cos(angles), np.sin(angles)]).T
        parameter = rng.uniform(1, 2, 500)
        values = evaluate_exactly(*points.T, parameter)
        assert bounds.low - 1e-12 <= values.min() and values.max() <= bounds.high + 1e-12
        # A fact q² − w² bounds |w|, given the extreme values of the earlier auxiliaries.
        vertices = [np.hstack([points, np.zeros((500, 18))])]
        for fact in reversed(lifter.collect_facts([lifted.deviation])):
            max_magnitude = np.sqrt(
                np.max([evaluate_polynomial(fact, rows) for rows in vertices], axis=0).clip(0)
            )
            offset = np.outer(max_magnitude, np.arange(20) == max(max(m, default=0) for m in fact))
            vertices = [rows + sign * offset for rows in vertices for sign in (-1, 1)]
        vertex_values = [evaluate_polynomial(lifted.deviation, rows) for rows in vertices]
        deviation = values - sympy.lambdify(p, lifted.equilibrium_value)(parameter)
        assert (np.min(vertex_values, axis=0) - 1e-9 <= deviation).all()
        assert (deviation <= np.max(vertex_values, axis=0) + 1e-9).all()

    check_enclosure()


@pytest.mark.parametrize("expression", [1 / (x - HALF), sympy.log(x + HALF), x * sympy.tan(2 * y)])
def test_possibly_undefined_expression_is_rejected(system, expression):
    assert make_lifter_factory(system, lambda: 0.4)()(expression).deviation
    with pytest.raises(UnsupportedError, match="undefined"):
        make_lifter_factory(system, lambda: 1.0)()(expression)
