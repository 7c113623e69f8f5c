"""Distinguish actuators, whose effort is penalised, from a controller's internal signals."""

from collections.abc import Iterable, Mapping

import sympy
from sympy import Basic, Expr

from ..symbolic.calculus import collect_subexpressions
from ..symbolic.rewriting import StandardForm
from .fields import Fields


def _collect_dependencies(expressions: Iterable[Expr], rates: Mapping[Expr, Expr]) -> set[Basic]:
    """Return the subexpressions of ``expressions``, and transitively of their states' ``rates``."""
    found: set[Basic] = set()
    while new := collect_subexpressions(expressions) - found:
        found |= new
        expressions = [rates[state] for state in new & rates.keys()]
    return found


def find_inner_signals(plant: Fields, standard: StandardForm) -> tuple[bool, ...]:
    """Return for each input whether the controller reads it and it does not drive the plant.

    Anti-windup may feed an unsaturated command into a state that is not in ``controller_states``.
    That command is still internal if it enters only by its difference from the saturated input, or
    if the state affects neither the error nor the constraints.
    """
    laws = {standard(key): standard(law) for key, law in plant.control.items()}
    rates = dict(zip(map(standard, plant.states), map(standard, plant.dynamics), strict=True))
    controller_rates = [rates.pop(state) for state in set(map(standard, plant.controller_states))]
    limits = (
        limit for pair in plant.input_limits.values() for limit in pair if isinstance(limit, Expr)
    )
    controller_nodes = collect_subexpressions(
        [*laws.values(), *controller_rates, *map(standard, limits)]
    )
    plant_nodes = collect_subexpressions(rates.values())
    if not controller_nodes & plant_nodes & laws.keys():
        return tuple(key in controller_nodes - plant_nodes for key in laws)
    static = {*laws, *map(standard, plant.parameters)}
    limited = set(map(standard, plant.input_limits))
    saturations = {
        key: law.free_symbols
        for key, law in laws.items()
        if law.free_symbols <= static and (key in limited or not law.is_polynomial(*laws))
    }
    relevant = _collect_dependencies(map(standard, [*plant.error, *plant.constraints]), rates)

    def is_unsaturated_command(key: Expr) -> bool:
        without_saturation = {
            other: key for other, arguments in saturations.items() if key in arguments
        }
        affected_rates = [
            rates[state] for state in relevant & rates.keys() if rates[state].has(key)
        ]
        residual = sympy.Tuple(*affected_rates).xreplace(without_saturation)
        return bool(without_saturation.keys() - {key}) and not residual.has(key)

    return tuple(
        key in controller_nodes and (key not in plant_nodes or is_unsaturated_command(key))
        for key in laws
    )
