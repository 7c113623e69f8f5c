"""Find a controller's measurement filters, and their steady state for a constant measurement.

A filter that starts from the model's initial state sees a step when the hardware starts anywhere
else, and a derivative term amplifies that step. A filter that starts at the steady state of the
first sample does not.
"""

import cmath
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass

import sympy
from sympy import Expr
from sympy.utilities.iterables import strongly_connected_components

from .calculus import Differentiator, collect_subexpressions

RELATIVE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class StaticModel:
    """A controller's equations with every past value replaced by the present one.

    Attributes:
        state_rates: The rate of each state.
        inner_laws: The law of each input that is a signal within the controller.
        laws: The laws of all inputs.
        measurements: The symbols of the sensors.
        references: The symbols of the references and their derivatives.
        constants: The symbols of the gains, the parameters and the time.
        initial_values: The states, measurements and parameters when a simulation starts.
    """

    state_rates: Mapping[Expr, Expr]
    inner_laws: Mapping[Expr, Expr]
    laws: Sequence[Expr]
    measurements: Set[Expr]
    references: Set[Expr]
    constants: Set[Expr]
    initial_values: Mapping[Expr, Expr]


def find_measurement_filters(model: StaticModel) -> dict[Expr, Expr]:
    """Return the steady state of each state or inner signal that filters a measurement.

    Each strongly connected block of the equations is solved if it is linear in its own variables
    and reads only signals and upstream filters. That excludes integrators, and observers that read
    a command. A leaky integrator can be solved too, but must not start at its large steady state,
    so a block counts as a filter only if one of these holds:

    - A law reads the difference between it and its input, as in a filtered derivative.
    - It reads no reference, and has a DC gain of 1.
    - It reads no reference, and the model starts it at a steady state other than 0.
    """
    residuals = {**model.state_rates, **{key: law - key for key, law in model.inner_laws.items()}}
    edges = [
        (key, other)
        for key, residual in residuals.items()
        for other in residuals
        if other in residual.free_symbols
    ]
    available = {*model.measurements, *model.references, *model.constants}
    solved: dict[Expr, Expr] = {}
    filters: dict[Expr, Expr] = {}
    for block in strongly_connected_components((list(residuals), edges)):
        equations = [residuals[key].xreplace(solved) for key in block]
        if not _collect_symbols(equations) <= {*available, *block}:
            continue
        first = block[0]
        if (
            block == [first]
            and first in model.inner_laws
            and not model.inner_laws[first].has(first)
        ):
            steady_state = {first: model.inner_laws[first].xreplace(solved)}
            solved |= steady_state
        else:
            steady_state = _solve_linear(equations, block)
        if _is_filter(steady_state, solved, model):
            solved |= steady_state
            filters |= steady_state
    return filters


def _collect_symbols(expressions: Iterable[Expr]) -> set[Expr]:
    return {symbol for expression in expressions for symbol in expression.free_symbols}


def _solve_linear(equations: Sequence[Expr], unknowns: Sequence[Expr]) -> dict[Expr, Expr]:
    """Solve ``equations`` = 0. The result is empty if they are nonlinear or singular."""
    system = sympy.Matrix(equations)
    derivatives = [Differentiator({key: sympy.S.One}) for key in unknowns]
    jacobian = sympy.Matrix([[derive(row) for derive in derivatives] for row in equations])
    if jacobian.free_symbols & set(unknowns):
        return {}
    constant = system.xreplace(dict.fromkeys(unknowns, sympy.S.Zero))
    # A step function of an unknown has a zero derivative, which the Jacobian does not show.
    linear = jacobian * sympy.Matrix(unknowns) + constant
    if not all(_is_zero_sum([row, -fit]) for row, fit in zip(equations, linear, strict=True)):
        return {}
    if sympy.cancel(jacobian.det()) == 0:
        return {}
    solution = jacobian.LUsolve(-constant)
    # Cancel common factors, so that a gain of 0 in the rate causes no division by zero.
    return dict(zip(unknowns, map(sympy.factor_terms, map(sympy.cancel, solution)), strict=True))


def _is_zero_sum(terms: Sequence[Expr]) -> bool:
    """Test at two generic points whether ``terms`` cancel up to rounding."""
    symbols = sorted(_collect_symbols(terms), key=sympy.default_sort_key)
    for sign in (1, -1):
        point = {
            symbol: sympy.Float(sign * (index + 2) ** 0.5) for index, symbol in enumerate(symbols)
        }
        try:
            values = [complex(term.xreplace(point)) for term in terms]
        except (TypeError, ValueError):  # The point is outside the domain of a term.
            continue
        if abs(sum(values)) > RELATIVE_TOLERANCE * sum(map(abs, values)):
            return False
    return True


def _is_close(value: Expr, expected: float) -> bool:
    return bool(value.is_number) and cmath.isclose(value, expected, rel_tol=RELATIVE_TOLERANCE)


def _is_filter(
    steady_state: Mapping[Expr, Expr], solved: Mapping[Expr, Expr], model: StaticModel
) -> bool:
    """Apply the criteria of `find_measurement_filters` to one block."""
    symbols = _collect_symbols(steady_state.values())
    if not (measurements := symbols & model.measurements):
        return False
    if states := steady_state.keys() & model.state_rates.keys():
        substitutions = {**solved, **steady_state}
        for node in collect_subexpressions(model.laws):
            if node.is_Add and node.free_symbols & states:
                terms = [term.xreplace(substitutions) for term in node.args]
                if _collect_symbols(terms) <= symbols | model.constants and _is_zero_sum(terms):
                    return True
    if symbols & model.references:
        return False
    if not states:
        # A discrete filter, or a memoryless function of the measurements whose past is read.
        return symbols <= model.measurements | model.initial_values.keys()
    for key in states:
        value = steady_state[key]
        dc_gains = [Differentiator({sensor: sympy.S.One})(value) for sensor in measurements]
        if any(_is_close(abs(gain), 1) for gain in [*dc_gains, sympy.Add(*dc_gains)]):
            return True
        declared = float(model.initial_values[key])
        if declared and _is_close(value.xreplace(model.initial_values), declared):
            return True
    return False
