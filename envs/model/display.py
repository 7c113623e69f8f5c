"""Display names, units and plot panels of a plant. They do not affect simulation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sympy import Expr

# Seconds per time unit.
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0, "h": 3600.0, "day": 86400.0, "": 1.0}


@dataclass(frozen=True, kw_only=True, eq=False)
class Display:
    """The names and units of a plant's quantities in figures and tables, and the plot panels.

    A quantity is a symbol of the plant (or its name), an entry of its ``error``, or an expression
    in ``panels``.

    All of the plant's times are in its ``time_unit``. A panel's expressions may contain the states,
    inputs, references, gains, parameters and time, as in ``panels={"Level": [h, target]}``.
    Automatic panels group quantities by unit, or by a name prefix such as the x of ``x1`` and
    ``x2``. Many gains without common prefixes are drawn as a heat map.

    Attributes:
        names: The display name of a quantity, which replaces its symbol.
        units: Each quantity's unit. A key may be a tuple of quantities.
        time_unit: ``"s"``, ``"ms"``, ``"us"``, ``"min"``, ``"h"``, ``"day"``, or ``""`` for none.
        panels: For each title, the expressions to plot. They replace the automatic panels of their
            kind (states, inputs, gains or parameters), which the first expression determines.
    """

    names: Mapping[Any, str] = field(default_factory=dict)
    units: Mapping[Any, str] = field(default_factory=dict)
    time_unit: str = "s"
    panels: Mapping[str, Sequence[Expr | str]] = field(default_factory=dict)

    def label(self, quantity: Expr) -> str:
        """Return the display name of ``quantity`` with its unit."""
        return append_unit(self.names.get(quantity, str(quantity)), self.units.get(quantity, ""))

    def moment(self, time: float) -> str:
        """Format ``time`` with the time unit."""
        return f"{time:.6g} {self.time_unit}".strip()


class _ValidatedDisplay(Display):
    """The display of a built plant. ``dataclasses.replace`` may pass it on to other symbols."""


def append_unit(text: str, unit: str) -> str:
    """Return ``text``, followed by ``unit`` in parentheses unless that is empty."""
    return f"{text} ({unit})" if unit else text
