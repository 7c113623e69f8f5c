"""A plant's display as JSON data, and the evaluation of its panels' expressions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from ....common.validation import Floats
from ..symbolic.rewriting import Rewriter, StandardForm
from .fields import Fields, list_declared_symbols


class Curves:
    """Assigns a key to each displayed quantity, and evaluates those that are not recorded signals.

    Attributes:
        derived: The keys of the expressions that `evaluate_derived` computes.
        parameters_by_key: For each of those, the names of the physical parameters that it uses.
        columns: The quantities that `evaluate_derived` takes, then those that it returns.
        record: The display as JSON-compatible data, by key.
    """

    def __init__(self, plant: Fields) -> None:
        display, symbols = plant.display, list_declared_symbols(plant)
        standard = StandardForm(symbols, plant.time)
        signals = (plant.states, plant.control, plant.exogenous, plant.gains, plant.weights)
        recorded = [*(symbol for part in signals for symbol in part), *plant.free_parameters]
        displayed: dict[Any, None] = {
            item: None for items in display.panels.values() for item in items
        }
        keys = {symbol: str(symbol) for symbol in symbols}
        error_keys = {item: f"error_{index + 1}" for index, item in enumerate(plant.error)}
        for item in (*plant.error, *displayed):
            key = display.names.get(item) or error_keys.get(item) or str(item)
            keys.setdefault(item, str(item) if key in keys.values() else key)

        definitions = {**plant.parameters, **plant.outputs}.items()
        substitutions = {
            standard(symbol_key): standard(definition)
            for symbol_key, definition in definitions
            if isinstance(definition, Expr) and symbol_key != definition
        }
        expand = Rewriter(substitutions, {sympy.UnevaluatedExpr: lambda inner: inner})
        expanded = {item: expand(standard(item)) for item in displayed}
        while any(
            expression.free_symbols & substitutions.keys() for expression in expanded.values()
        ):
            expanded = {item: expand(expression) for item, expression in expanded.items()}

        def depends_on(item: Expr, *roles: Any) -> bool:
            return any(
                standard(key) in expanded[item].free_symbols for role in roles for key in role
            )

        def classify_quantity(item: Expr) -> str:
            if depends_on(item, plant.control):
                return "controls"
            if depends_on(item, plant.states):
                return "states"
            if depends_on(item, plant.exogenous, [] if plant.time is None else [plant.time]):
                return "references"
            if depends_on(item, plant.gains, plant.weights):
                return "gains"
            return "parameters" if expanded[item].free_symbols else "references"

        derived = [item for item in displayed if item not in recorded]
        self.derived = [keys[item] for item in derived]
        parameter_names = {standard(symbol): str(symbol) for symbol in plant.free_parameters}
        self.parameters_by_key = {
            keys[item]: {
                parameter_names[symbol]
                for symbol in expanded[item].free_symbols & parameter_names.keys()
            }
            for item in derived
        }
        self.columns = [*recorded, *derived]
        self._arguments = [plant.closed_loop.time, *map(standard, recorded)]
        self._expressions = [expanded[item] for item in derived]
        self._function: Callable[..., Any] | None = None
        self.record: dict[str, Any] = {
            "time_unit": display.time_unit,
            "names": {keys[item]: name for item, name in display.names.items()},
            "units": {keys[item]: unit for item, unit in display.units.items()},
            "errors": [keys[item] for item in plant.error],
            "panels": {
                title: [keys[item] for item in items] for title, items in display.panels.items()
            },
            "kinds": {keys[item]: classify_quantity(item) for item in displayed},
            "derived": self.derived,
        }

    def evaluate_derived(self, time: Floats, *signals: Floats) -> Floats:
        """Return the values of the ``derived`` expressions, shape (time_count, len(derived)).

        Args:
            time: The times, shape (time_count,).
            signals: Arrays with one row per time: the states, inputs, references and disturbances,
                design vector and physical parameters.
        """
        if not self._expressions:
            return np.empty((len(time), 0))
        if self._function is None:
            self._function = sympy.lambdify(
                self._arguments,
                self._expressions,
                ["scipy", "numpy"],
                dummify=True,
                docstring_limit=0,
            )
        with np.errstate(all="ignore"):
            values = self._function(time, *np.hstack(signals).T)
        return np.column_stack([np.broadcast_to(value, time.shape) for value in values]) * 1.0
