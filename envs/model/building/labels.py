"""Validate a `Display` against the symbols of its plant."""

from collections.abc import Iterator, Mapping
from typing import Any

import sympy
from sympy import Expr

from ....common.options import apply_overrides
from ....common.validation import validate_choice
from ..display import TIME_UNITS, Display, _ValidatedDisplay
from ..symbolic.rewriting import StandardForm
from ..symbolic.supported_functions import check_supported_functions
from .fields import Fields, list_declared_symbols
from .normalization import parse_expressions


def _get_items(field: str, mapping: Any) -> Iterator[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping):
        raise ValueError(f"the display's {field} must be a dict, not {mapping!r}")
    return iter(mapping.items())


def _validate_text(label: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{label} must be a non-empty string, not {value!r}")
    return value


class _DisplayParser:
    """Parses a display for one plant. Unusable inherited entries are dropped, not rejected."""

    def __init__(self, plant: Fields, standard: StandardForm, is_inherited: bool) -> None:
        self._symbols = {str(symbol): symbol for symbol in list_declared_symbols(plant)}
        self._standard, self._is_inherited = standard, is_inherited
        self._bound = set(map(standard, self._symbols.values()))
        self._quantities = {*self._symbols.values(), *plant.error}

    def _parse_quantities(self, label: str, value: Any) -> tuple[Expr, ...]:
        """Parse one quantity or a list of them, resolving names to symbols."""
        entries = value if isinstance(value, list | tuple) else [value]
        resolved = (
            self._symbols[validate_choice(f"symbol in {label}:", entry, self._symbols)]
            if isinstance(entry, str)
            else entry
            for entry in entries
        )
        return parse_expressions(label, list(resolved))

    def parse_panels(self, panels: Any) -> Iterator[tuple[str, tuple[Expr, ...]]]:
        """Yield each panel's title and expressions, which then count as displayable quantities."""
        for title, entries in _get_items("panels", panels):
            label = f"the panel {_validate_text('the title of a panel', title)!r}"
            if not (curves := self._parse_quantities(label, entries)):
                raise ValueError(f"{label} is empty; give it an expression to draw")
            standardized = sympy.Tuple(*map(self._standard, curves))
            if unbound := standardized.free_symbols - self._bound:
                if self._is_inherited:
                    continue
                names = ", ".join(sorted(map(str, unbound)))
                raise ValueError(f"{label} uses {names}, which the plant does not declare")
            try:
                check_supported_functions(standardized)
            except ValueError as error:
                raise ValueError(f"in {label}, {error}") from None
            self._quantities.update(curves)
            yield title, curves

    def parse_labels(self, field: str, entries: Any) -> dict[Expr, str]:
        """Return the entries of the display's ``field``, "names" or "units", by quantity."""
        labels: dict[Expr, str] = {}
        for key, label in _get_items(field, entries):
            for quantity in self._parse_quantities(f"the display's {field}", key):
                if quantity in labels:
                    raise ValueError(f"the display's {field} give {quantity} more than once")
                if quantity in self._quantities:
                    labels[quantity] = _validate_text(f"the entry for {quantity} in {field}", label)
                elif not self._is_inherited:
                    raise ValueError(
                        f"the display's {field} hold {quantity}, which is not a symbol of the "
                        "plant, an entry of its error, or an expression in a panel"
                    )
        return labels


def validate_display(plant: Fields, standard: StandardForm) -> Display:
    """Return a validated copy of the plant's display, with all quantities as SymPy expressions."""
    display = apply_overrides(Display(), plant.display)
    parser = _DisplayParser(plant, standard, isinstance(display, _ValidatedDisplay))
    panels = dict(parser.parse_panels(display.panels))
    return _ValidatedDisplay(
        names=parser.parse_labels("names", display.names),
        units=parser.parse_labels("units", display.units),
        time_unit=validate_choice("unit of time", display.time_unit, TIME_UNITS),
        panels=panels,
    )
