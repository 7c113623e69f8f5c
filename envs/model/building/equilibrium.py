"""Check V, dx/dt and the effort at a plant's equilibrium, for a few designs and times."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from ....common.validation import Floats
from ..settings import Orbit
from ..signals import Signal
from ..symbolic.calculus import Differentiator
from ..symbolic.rounding_bounds import RoundedValue, RoundingEvaluator, infer_rounding_error
from .fields import Fields

MAX_EFFORT_TO_ERROR = 2.0  # Steady-state effort over initial error cost; more gives a warning.


class _TestPoint(NamedTuple):
    """Evaluators for one design and time, at the equilibrium and at the initial state."""

    time: float
    at_equilibrium: RoundingEvaluator
    at_start: RoundingEvaluator


def generate_golden_fractions(count: int, trial: int = 1) -> Floats:
    """Return ``count`` distinct fractions in [0, 1), from the golden-ratio sequence ``trial``."""
    return np.asarray(trial * np.arange(1, count + 1) * 0.6180339887 % 1, np.float64)


def _generate_test_points(plant: Fields, physical: Floats, count: int) -> Iterator[_TestPoint]:
    """Yield ``count`` quasi-random designs and times, with the parameters ``physical``."""
    loop, (low, high) = plant.closed_loop, plant.bounds
    signals = [profile for profile in plant.exogenous.values() if isinstance(profile, Signal)]
    state_tolerance = 1e-9 * (max(map(abs, plant.initial_state)) or 1.0)
    for trial in range(1, count + 1):
        fractions = generate_golden_fractions(len(low) + 1, trial)
        time = float(fractions[-1] * plant.duration)
        design = (low + fractions[:-1] * (high - low)).tolist()
        values = {loop.time: RoundedValue(time)}
        values.update(zip(loop.design, map(RoundedValue, design), strict=True))
        values.update(
            zip(loop.parameters, map(infer_rounding_error, physical.tolist()), strict=True)
        )
        for symbols, signal in zip(loop.signals, signals, strict=True):
            values.update(
                zip(symbols, map(infer_rounding_error, signal.segment(time)), strict=True)
            )
        equilibrium = [
            RoundedValue(value, error_bound + state_tolerance)
            for value, error_bound in map(RoundingEvaluator(values), loop.equilibrium)
        ]
        initial_state = map(RoundedValue, plant.initial_state)
        yield _TestPoint(
            time,
            RoundingEvaluator(values | dict(zip(loop.states, equilibrium, strict=True))),
            RoundingEvaluator(values | dict(zip(loop.states, initial_state, strict=True))),
        )


def _evaluate_all(evaluate: RoundingEvaluator, expressions: Sequence[Expr]) -> Floats:
    return np.array([evaluate(expression).value for expression in expressions])


def _format_vector(values: Floats) -> str:
    return f"[{', '.join(f'{value:.6g}' for value in values)}]"


def check_zero_at_equilibrium(plant: Fields) -> None:
    """Raise ValueError if V is not zero at the equilibrium, unless ``Cost.origin`` penalises it."""
    if plant.cost.origin > 0:
        return
    loop = plant.closed_loop
    for point in _generate_test_points(plant, plant.physical, 3):
        if not abs(value := point.at_equilibrium(loop.lyapunov).value) <= 1e-9:
            state = _format_vector(_evaluate_all(point.at_equilibrium, loop.states))
            raise ValueError(
                f"the Lyapunov candidate is not zero at the equilibrium {state}: V = {value:.6g}. "
                "Shift V, correct equilibrium=, or penalise the offset with Cost(origin=...)"
            )


def _find_relevant_states(plant: Fields) -> list[int]:
    """Return the indices of the states that affect V or the error. Others may drift freely."""
    loop = plant.closed_loop
    rates = dict(zip(loop.states, loop.dynamics, strict=True))
    found: set[Expr] = set()
    expressions = [loop.lyapunov, *loop.error]
    while new := (sympy.Tuple(*expressions).free_symbols & rates.keys()) - found:
        found |= new
        expressions = [rates[state] for state in new]
    return [index for index, state in enumerate(loop.states) if state in found]


@np.errstate(all="ignore")
def _describe_residual(plant: Fields, physical: Floats) -> str | None:
    """Return a warning if dx/dt differs from the equilibrium's own rate by more than rounding."""
    loop = plant.closed_loop
    differentiate = Differentiator({loop.time: sympy.S.One, **dict(loop.signals)})
    equilibrium_rates = list(map(differentiate, loop.equilibrium))
    for time, evaluate, _ in _generate_test_points(plant, physical, 6):
        actual, actual_error = np.transpose(list(map(evaluate, loop.dynamics)))
        expected, expected_error = np.transpose(list(map(evaluate, equilibrium_rates)))
        residual = actual - expected
        is_significant = np.abs(residual) > actual_error + expected_error
        if is_significant.any() and is_significant[_find_relevant_states(plant)].any():
            state = _format_vector(_evaluate_all(evaluate, loop.states))
            design = _format_vector(_evaluate_all(evaluate, loop.design))
            default_note = ", the default," if plant.equilibrium is None else ""
            rate_note = ", less the equilibrium's own rate," if any(expected) else ""
            return (
                f"the equilibrium {state}{default_note} is not a steady state: dx/dt{rate_note} "
                f"leaves the residual {_format_vector(residual)} at time {time:.3g} with the "
                f"design {design}. Correct equilibrium=, or add the steady-state input to the "
                "control law."
            )
    return None


@np.errstate(all="ignore")
def _describe_dominant_effort(plant: Fields) -> str | None:
    """Return a warning if the steady-state effort costs far more than the initial error."""
    loop = plant.closed_loop
    points = list(_generate_test_points(plant, plant.physical, 6))
    evaluated = [list(map(point.at_equilibrium, loop.inputs)) for point in points]
    inputs, error_bounds = np.reshape(evaluated, (len(points), -1, 2)).transpose(2, 0, 1)
    has_trim = np.array([key in plant.trim for key in plant.control])
    inputs[(np.abs(inputs) <= error_bounds) | has_trim] = 0.0
    if not inputs.any():
        return None
    errors = np.array([_evaluate_all(point.at_start, loop.error) for point in points])
    # The mean excludes oscillating feedforward.
    mean_inputs = inputs.mean(axis=0)
    effort = mean_inputs @ plant.effort_weights @ mean_inputs
    tracking = ((errors @ plant.error_weights) * errors).sum(axis=1).mean()
    if not effort > MAX_EFFORT_TO_ERROR * tracking:
        return None
    trim = ", ".join(
        f"{key}: {values[0]:.6g}" if np.allclose(values, values[0], rtol=1e-3) else f"{key}: ..."
        for key, values in zip(plant.control, inputs.T, strict=True)
        if values.any()
    )
    return (
        f"the input that holds the equilibrium dominates the cost: its effort is {effort:.3g} per "
        f"second, and the initial error costs {tracking:.3g}. Pass trim={{{trim}}} to count effort "
        "from there, or a trim of 0 to keep this cost."
    )


def find_equilibrium_warnings(plant: Fields) -> Iterator[str]:
    """Yield warnings if the equilibrium is no steady state, or its input dominates the cost."""
    if isinstance(plant.equilibrium, Orbit) or plant.closed_loop.uses_past_commands:
        return
    # A residual is no error if it vanishes for the nominal parameters.
    if (residual_warning := _describe_residual(plant, plant.physical)) and _describe_residual(
        plant, plant.nominal
    ):
        yield residual_warning
    if plant.control and (effort_warning := _describe_dominant_effort(plant)):
        yield effort_warning
