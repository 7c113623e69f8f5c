"""The metadata of a log's column, and its conversion to a plant's units."""

import warnings
from dataclasses import dataclass

import numpy as np

from ...validation import Floats
from .headers import ColumnLabel, is_ambiguous_unit
from .units import Conversion, find_conversion, get_quantity, infer_quantities


@dataclass(frozen=True)
class Origin:
    """Where (time, value) points came from.

    Attributes:
        file: The log's name in messages.
        label: The column's name and unit.
        time_unit: "" if none is stated.
        is_selected: Whether the column was requested by name, so that its quantity is not checked.
        assumed_encoding: The code page that was assumed for a file that is not Unicode.
    """

    file: str
    label: ColumnLabel
    time_unit: str
    is_selected: bool
    assumed_encoding: str | None = None

    def convert_points(
        self, points: Floats, name: str, unit: str, time_unit: str
    ) -> tuple[Floats, "Origin"]:
        """Convert the (time, value) `points` of signal `name`. An empty unit converts nothing."""
        self._check_quantity(name, unit)
        source = self._resolve_value_unit(name, unit)
        times = self._find_conversion("times", self.time_unit, time_unit)
        factors, offsets = np.transpose([times, self._find_conversion("values", source, unit)])
        label = ColumnLabel(self.label.name, self.label.name, source and (unit or source))
        converted_origin = Origin(
            self.file,
            label,
            self.time_unit and (time_unit or self.time_unit),
            True,
            self.assumed_encoding,
        )
        converted = points * factors + offsets
        if times != Conversion():  # Remove rounding errors: 300 ms must be exactly 0.3 s.
            converted[:, 0] = [float(f"{time:.15g}") for time in converted[:, 0]]
        return converted, converted_origin

    def _resolve_value_unit(self, name: str, unit: str) -> str:
        """Return the column's unit. The suffix of ``T_c`` or ``h_bar`` need not be one."""
        label = self.label
        if label.stem and label.name != label.stem and label.name.casefold() == name.casefold():
            return ""
        if not label.is_hint:
            return label.unit
        if get_quantity(label.unit) != get_quantity(unit):
            return ""
        names_quantity = infer_quantities(label.stem) or label.stem.casefold() == name.casefold()
        is_ambiguous = is_ambiguous_unit(label.unit) and not names_quantity
        if is_ambiguous and self._find_conversion("values", label.unit, unit) != Conversion():
            raise ValueError(
                f"the end of {label.name} in {self.file} could be a unit or a subscript; call the "
                f"column {label.name} ({unit}) or {label.stem} ({label.unit})"
            )
        return label.unit

    def _check_quantity(self, name: str, unit: str) -> None:
        source = infer_quantities(self.label.stem)
        if self.label.is_hint and not is_ambiguous_unit(self.label.unit):
            source.add(get_quantity(self.label.unit))
        target = {get_quantity(unit)} - {""} or infer_quantities(name)
        has_units = unit and self.label.unit and not self.label.is_hint
        if source and target and not (source & target or self.is_selected or has_units):
            raise ValueError(
                f"{self.file} holds {self.label.name}, but {name} is a {min(target)}. "
                f"If that column is meant, choose it, as in {self.file}:{self.label.name}"
            )

    def _find_conversion(self, column_part: str, source: str, target: str) -> Conversion:
        if not source.strip("-") or not target:
            return Conversion()
        context = f"{self.file} has the {column_part} of {self.label.name} in {source}"
        try:
            found = find_conversion(source, target)
        except ValueError as error:
            raise ValueError(
                f"{context}, but the plant's are in {target}, and {error}; "
                "convert that column and its header"
            ) from None
        if found is None and self.assumed_encoding and not source.isascii():
            raise ValueError(
                f"{context}, which is an unknown unit when the file is read as "
                f"{self.assumed_encoding}; pass its encoding= (--encoding)"
            )
        if found is None:
            warnings.warn(f"{context}, which is not understood; taken as {target}", stacklevel=2)
        return found or Conversion()
