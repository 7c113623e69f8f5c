"""Validate a plant's sizes, symbols, limits and assumptions."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import sympy
from sympy import Expr
from sympy.core.assumptions import check_assumptions

from ....common.validation import Floats
from ..sampling import get_times_by_input
from ..settings import Uncertain
from ..symbolic.delays import delayed, find_applications, previous
from ..symbolic.rewriting import REAL_ASSUMPTIONS, StandardForm
from ..symbolic.rounding_bounds import evaluate_at_corners
from .fields import Fields

MAX_INTERVALS = 1_000_000
MAX_STATES_TIMES_INTERVALS = 100_000_000


def check_sizes(plant: Fields) -> None:
    """Raise ValueError if the cost weights have the wrong length or an episode is too long."""
    for name in ("states", "error"):
        if not getattr(plant, name):
            raise ValueError(f"{name} is empty; a plant needs at least one entry there")
    for name, noun, count in (
        ("error", "errors", len(plant.error)),
        ("effort", "inputs", len(plant.control)),
    ):
        weights = getattr(plant.cost, name)
        if isinstance(weights, tuple) and len(weights) != count:
            raise ValueError(f"lengths differ: {count} {noun}, but {len(weights)} {name} weights")
    max_intervals = min(MAX_INTERVALS, MAX_STATES_TIMES_INTERVALS // len(plant.states))
    if plant.duration / plant.interval > max_intervals:
        raise ValueError(f"duration / interval exceeds {max_intervals:,} intervals")


def _join_names(symbols: Iterable[Any]) -> str:
    return ", ".join(sorted(map(str, symbols)))


def build_standard_form(plant: Fields) -> StandardForm:
    """Check that each symbol has one role and appears only where allowed; return the mapping."""
    time_symbols = [] if plant.time is None else [plant.time]
    parameters_and_time = [*plant.parameters, *time_symbols]
    exogenous = [*parameters_and_time, *plant.references, *plant.disturbances]
    sensors = [key for key, item in plant.outputs.items() if key != item or key not in plant.states]
    declared = [*exogenous, *plant.states, *sensors, *plant.control, *plant.gains, *plant.weights]
    if repeated := [name for name, count in Counter(map(str, declared)).items() if count > 1]:
        raise ValueError(f"the symbol {_join_names(repeated)} is declared more than once")
    for field in ("input_limits", "trim"):
        if unknown := getattr(plant, field).keys() - plant.control.keys():
            raise ValueError(f"{field} names {_join_names(unknown)}, which is no input in control")
    if unknown := set(plant.controller_states) - set(plant.states):
        raise ValueError(
            f"controller_states names {_join_names(unknown)}; list each in states too, with its "
            "rate in dynamics"
        )
    standard = StandardForm(declared, plant.time)
    for field, items, allowed in (
        ("parameters", plant.parameters.values(), plant.parameters),
        ("references", plant.references.values(), parameters_and_time),
        ("disturbances", plant.disturbances.values(), parameters_and_time),
        ("delay", get_times_by_input(plant.delay, plant.control), plant.parameters),
        ("outputs", plant.outputs.values(), [*exogenous, *plant.states]),
        ("equilibrium", plant.equilibrium or (), exogenous),
        ("trim", plant.trim.values(), exogenous),
        ("dynamics", plant.dynamics, declared),
        ("control", plant.control.values(), declared),
        ("input_limits", itertools.chain(*plant.input_limits.values()), declared),
        ("lyapunov", plant.lyapunov_terms, declared),
        ("error", plant.error, declared),
        ("constraints", plant.constraints, declared),
        ("features", plant.features, [*plant.states, *sensors, *plant.references, *time_symbols]),
    ):
        used = sympy.Tuple(
            *(
                standard(item_expression)
                for item_expression in items
                if isinstance(item_expression, Expr)
            )
        ).free_symbols
        if unbound := used - set(map(standard, declared)):
            same_names = set(map(str, unbound)) & set(map(str, declared))
            raise ValueError(
                f"unbound symbol {_join_names(unbound)} in {field}; declare it in states, outputs, "
                "control, gains, weights, parameters, references, disturbances or time"
                + (
                    f". The declared {_join_names(same_names)} has other assumptions"
                    if same_names
                    else ""
                )
            )
        if misplaced := used - set(map(standard, allowed)):
            raise ValueError(f"{field} cannot depend on {_join_names(misplaced)}")
    _check_delay_operators(plant, standard, declared)
    return standard


def _check_delay_operators(plant: Fields, standard: StandardForm, declared: Iterable[Expr]) -> None:
    """Raise ValueError if `previous` or `delayed` appears where its history is not stored."""
    laws = [*plant.control.values(), *itertools.chain(*plant.input_limits.values())]
    equations = [*plant.dynamics, *plant.error, *plant.constraints]
    mappings = (plant.outputs, plant.trim, plant.exogenous, plant.parameters)
    memoryless = [*plant.lyapunov_terms, *plant.features, *(plant.equilibrium or ())]
    memoryless += [
        *get_times_by_input(plant.delay, plant.control),
        *(value for part in mappings for value in part.values()),
    ]

    def find_uses(operator: type, items: Iterable[Any]) -> list[Expr]:
        return find_applications(
            operator, (standard(item) for item in items if isinstance(item, Expr))
        )

    for use in find_uses(previous, [*equations, *memoryless]):
        raise ValueError(f"{use} can appear only in control and input_limits")
    for use in find_uses(delayed, memoryless):
        raise ValueError(
            f"{use} can appear only in dynamics, control, input_limits, error and constraints; "
            "for a delayed sensor, delay its output in the laws"
        )
    for use in find_uses(previous, laws):
        if use.args[0] not in map(standard, plant.control):
            raise ValueError(f"{use} needs an input; give {use.args[0]} a name in control")
        if plant.sample_time is None:
            raise ValueError(f"{use} is the command at the last sample, so it needs a sample_time")
    quantities = {standard(item) for item in declared if item != plant.time}
    for use in find_uses(delayed, [*laws, *equations]):
        if use.args[0] not in quantities:
            raise ValueError(f"{use} needs a declared symbol other than time; delay each by itself")
        if time_varying := use.args[1].free_symbols - set(map(standard, plant.parameters)):
            raise ValueError(
                f"the delay of {use.args[0]} depends on {_join_names(time_varying)}; it must be a "
                "number or an expression of parameters"
            )


def check_limits(plant: Fields, lowest: Floats, highest: Floats) -> None:
    """Raise ValueError if an input's limits cross at a corner of a parameter box (one per row)."""
    loop = plant.closed_loop
    for name, limits in loop.parameter_limits.items():
        for (low, high), corner in evaluate_at_corners(limits, loop.parameters, lowest, highest):
            if not low <= high:
                raise ValueError(f"the range of {name} is empty: ({low:g}, {high:g}) at {corner}")


def _sample_near_bounds(low: float, high: float) -> list[float]:
    """Return values just inside both bounds, so that k > 0 is accepted for the range (0, 10)."""
    return [low + fraction * (high - low) for fraction in (1e-9 * math.pi, 1 - 1e-9 * math.pi)]


def find_assumption_warnings(plant: Fields) -> Iterator[str]:
    """Yield a warning if an assumption can be false. SymPy may have simplified with it already."""
    unrestricted_values = [-0.5, 0.0, 0.5]
    values: dict[Any, list[float]] = dict.fromkeys(
        [*plant.states, *plant.outputs, *plant.control, *plant.exogenous], unrestricted_values
    )
    values |= dict(
        zip([*plant.gains, *plant.weights], map(_sample_near_bounds, *plant.bounds), strict=True)
    )
    for key, item in plant.parameters.items():
        if not isinstance(item, Expr):
            values[key] = (
                _sample_near_bounds(*item.bounds) if isinstance(item, Uncertain) else [item]
            )
    if plant.time is not None:
        values[plant.time] = _sample_near_bounds(0.0, plant.duration)
    violated = []
    for symbol, test_values in values.items():
        assumptions = symbol.assumptions0 if symbol.is_Symbol else getattr(symbol, "_kwargs", {})
        restrictions = dict(assumptions.items() - REAL_ASSUMPTIONS)
        if restrictions and not all(
            check_assumptions(sympy.Rational(n), **restrictions) for n in test_values
        ):
            violated.append(symbol)
    if violated:
        yield (
            f"SymPy's assumptions on {_join_names(violated)} need not hold, and the plant ignores "
            "them. SymPy may already have used them on your expressions, as it turns Abs(x) into x "
            "for a positive x. Declare these symbols without assumptions, or with real=True."
        )
