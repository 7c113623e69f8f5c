"""Parse and validate the parameters of an induction machine."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ...common.validation import Floats, validate_choice, validate_number
from ..model.plant import Plant
from ..model.settings import Uncertain
from ..model.signals import Signal
from .machine import FLUX_FLOOR, InductionMachine

DataSheet = Mapping[str, float]
Ranges = dict[str, tuple[float, float]]

LEAKAGES = {"L_ls": "L_s", "L_lr": "L_r"}


def _parse_data_sheet(data_sheet: DataSheet) -> InductionMachine:
    """Return the validated machine. Leakage inductances are converted to total inductances."""
    if not isinstance(data_sheet, Mapping):
        raise ValueError(f"data_sheet must map names to values, not {data_sheet!r}")
    values = {}
    for key, value in data_sheet.items():
        name = validate_choice("data sheet entry", key, [*InductionMachine._fields, *LEAKAGES])
        values[name] = validate_number(f"the data sheet's {name}", value)
    for leakage, total in LEAKAGES.items():
        if leakage in values and total in values:
            raise ValueError(f"the data sheet has both {total} and {leakage}; give one of them")
        if leakage in values:
            leakage_inductance = validate_number(
                f"the leakage {leakage}", values.pop(leakage), minimum=0
            )
            values[total] = values.get("L_m", 0.0) + leakage_inductance
    if missing := [name for name in InductionMachine._fields if name not in values]:
        raise ValueError(
            f"the data sheet lacks {', '.join(missing)}; the leakages L_ls and L_lr may stand in "
            "for L_s and L_r"
        )
    _check_machine_bounds(machine := InductionMachine(**values), machine)
    return machine


def _check_machine_bounds(low: InductionMachine, high: InductionMachine, suffix: str = "") -> None:
    """Raise ValueError unless every machine between ``low`` and ``high`` is physically possible."""
    validate_number(f"R_s{suffix}", low.R_s, minimum=0)
    for name in InductionMachine._fields[1:]:
        validate_number(f"{name}{suffix}", getattr(low, name), greater_than=0)
    if low.pole_pairs != high.pole_pairs or low.pole_pairs % 1:
        values_text = " to ".join(
            f"{value:g}" for value in sorted({low.pole_pairs, high.pole_pairs})
        )
        raise ValueError(f"pole_pairs{suffix} must be an integer, not {values_text}")
    leakages = {name: getattr(low, name) - high.L_m for name in LEAKAGES.values()}
    for name, leakage in leakages.items():
        if leakage < -1e-12 * high.L_m:
            raise ValueError(
                f"the leakage {name}{suffix} - L_m{suffix} = {leakage:.6g} H is negative"
            )
    if max(leakages.values()) <= 1e-12 * high.L_m:
        raise ValueError(
            f"the machine has no leakage: L_s{suffix} or L_r{suffix} must exceed L_m{suffix}"
        )


def _scale_uncertainty(
    template: float | Uncertain, nominal: float, value: float
) -> float | Uncertain:
    """Return ``value`` with the relative bounds that ``template`` has around ``nominal``."""
    if not isinstance(template, Uncertain) or value == 0:
        return value
    low, high = (value * (bound / nominal) for bound in template.bounds)
    return Uncertain(value, (low, high), nominal=value)


def build_machine_fields(
    actual: InductionMachine,
    nominal: InductionMachine,
    start: Sequence[float],
    data_sheet: DataSheet | None,
    flux: Signal | float,
) -> dict[str, Any]:
    """Return ``parameters`` and ``initial_state``, for ``data_sheet`` if it is given.

    Args:
        actual: The built-in plant's parameters, which may be `Uncertain`.
        nominal: The built-in controller's parameters.
        start: The built-in initial state.
        data_sheet: Another machine, which starts at standstill and magnetised to ``flux``.
        flux: The rotor flux reference (Wb).
    """
    if data_sheet is not None:
        machine = _parse_data_sheet(data_sheet)
        actual = InductionMachine(*map(_scale_uncertainty, actual, nominal, machine))
        nominal = machine
        initial_flux = (
            flux.segment(0.0)[0] if isinstance(flux, Signal) else validate_number("flux", flux)
        )
        initial_flux = max(initial_flux, FLUX_FLOOR)
        start = [initial_flux / machine.L_m, 0, initial_flux, 0, 0]
    symbols = InductionMachine.make_symbols() + InductionMachine.make_symbols("_c")
    return {"parameters": dict(zip(symbols, actual + nominal, strict=True)), "initial_state": start}


def scale_fault(fault: Ranges, nominal: InductionMachine, plant: Plant) -> Ranges:
    """Scale the ranges of ``fault`` from the ``nominal`` machine to that of ``plant``.

    A parameter on which the plant and its controller differ is not scaled.
    """
    values = dict(zip(plant.physical_names, plant.nominal.tolist(), strict=True))
    scaled = {}
    for name, (low, high) in fault.items():
        is_matched = values[name] == values[f"{name}_c"]
        factor = values[name] / getattr(nominal, name) if is_matched else 1.0
        scaled[name] = low * factor, high * factor
    return scaled


class MachinePlant(Plant):
    """A plant with a machine's parameters, and the controller's copies with the suffix ``_c``."""

    def check_physical(self, lowest: Floats, highest: Floats) -> None:
        super().check_physical(lowest, highest)
        names = self.physical_names
        for box in set(zip(map(tuple, lowest.tolist()), map(tuple, highest.tolist()), strict=True)):
            bounds = [dict(zip(names, row, strict=True)) for row in box]
            for suffix in ("", "_c"):
                if all(name + suffix in names for name in InductionMachine._fields):
                    low, high = (
                        InductionMachine(
                            *(bound[field + suffix] for field in InductionMachine._fields)
                        )
                        for bound in bounds
                    )
                    _check_machine_bounds(low, high, suffix)
            for name in {"u_dc", "i_max"}.intersection(names):
                validate_number(name, bounds[0][name], greater_than=0)

    def with_parameters(self, values: Mapping[str, float | Uncertain]) -> Plant:
        """As `Plant.with_parameters`, with a warning if the values suggest a different machine."""
        plant = super().with_parameters(values)
        changed_names = {self.physical_names[self.physical_index(str(name))] for name in values}
        old = dict(zip(self.physical_names, self.free_parameters.values(), strict=True))
        new = dict(zip(plant.physical_names, plant.physical.tolist(), strict=True))
        stale = []
        for name in InductionMachine._fields:
            parameter, controller_name = old.get(name), f"{name}_c"
            if (
                name in changed_names
                and controller_name in new.keys() - changed_names
                and new[name] != new[controller_name]
            ):
                is_within_bounds = (
                    isinstance(parameter, Uncertain)
                    and parameter.bounds[0] <= new[name] <= parameter.bounds[1]
                )
                stale += (
                    []
                    if is_within_bounds
                    else [f"the controller's {controller_name} = {new[controller_name]:g}"]
                )
        current, _, flux, *_ = self.initial_state
        if {"L_m", "L_m_c"} <= changed_names:
            old_inductance = self.physical[self.physical_index("L_m_c")]
            if new["L_m"] != old_inductance and math.isclose(current * old_inductance, flux):
                stale.append(f"the start's magnetising current of {current:.3g} A")
        if stale:
            warnings.warn(
                f"{self.name}: these parameters keep {', '.join(stale)}. Pass data_sheet= to set "
                "the plant, the controller and the start for another machine. If the mismatch is "
                "meant, give the controller's values too.",
                stacklevel=2,
            )
        return plant
