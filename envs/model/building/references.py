"""Parse references and disturbances from files, point lists and their serialised form."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_args

import numpy as np

from ....common.io.logs.profiles import is_log
from ....common.validation import validate_choice
from ..signals import Ramps, Signal, Steps
from .fields import Fields

Built = TypeVar("Built")

_SIGNAL_TYPES = {"ramps": Ramps, "steps": Steps}


def _is_points(value: Any) -> bool:
    """Return whether ``value`` is a point list. SymPy matrices and one-entry arrays are not."""
    is_array = hasattr(value, "dtype") or hasattr(value, "dtypes")
    return isinstance(value, list | tuple) or (is_array and np.size(value) != 1)


def parse_reference(name: str, value: Any, like: Any = None) -> Any:
    """Parse a file, points or ``{"type": ..., "points": ...}`` to a `Signal`; pass others through.

    Args:
        name: The reference's name, which selects the column of a file with several.
        value: The user's value.
        like: The signal that it replaces. If that is `Steps`, so are points without a type.
    """
    signal_type: type[Signal] = Steps if isinstance(like, Steps) else Ramps
    try:
        if isinstance(value, Mapping):
            fields = {
                validate_choice("key", key, ["type", "points"]): item for key, item in value.items()
            }
            if "type" in fields:
                signal_type = _SIGNAL_TYPES[validate_choice("type", fields["type"], _SIGNAL_TYPES)]
            if "points" not in fields:
                raise ValueError('it needs the key "points"')
            value = fields["points"]
        elif not is_log(value) and not _is_points(value):
            return value
        return signal_type.read(value, name) if is_log(value) else signal_type(value)
    except ValueError as error:
        raise ValueError(f"the reference {name}: {error}") from None


def convert_profile_units(plant: Fields) -> dict[str, dict[Any, Any]]:
    """Return the references and disturbances, with file profiles in the display's units."""
    display = plant.display

    def convert_profile(symbol: Any, profile: Any) -> Any:
        if not isinstance(profile, Signal):
            return profile
        return profile._convert_units(symbol.name, display.units.get(symbol, ""), display.time_unit)

    return {
        role: {
            symbol: convert_profile(symbol, profile)
            for symbol, profile in getattr(plant, role).items()
        }
        for role in ("references", "disturbances")
    }


def accept_references(build: Callable[..., Built]) -> Callable[..., Built]:
    """Decorate a plant builder so that its `Signal` arguments go through `parse_reference`."""
    signature = inspect.signature(build)
    defaults = {
        name: parameter.default
        for name, parameter in signature.parameters.items()
        if isinstance(parameter.default, Signal)
        or Signal in (parameter.annotation, *get_args(parameter.annotation))
    }

    @functools.wraps(build)
    def build_with_references(*arguments: Any, **keywords: Any) -> Built:
        bound = signature.bind(*arguments, **keywords)
        for name, value in bound.arguments.items():
            if name in defaults:
                bound.arguments[name] = parse_reference(name, value, defaults[name])
        plant = build(*bound.args, **bound.kwargs)
        # The units are known only from the built plant, but its initial state or duration may
        # depend on a profile. So it is rebuilt if a profile was converted.
        signals = getattr(plant, "exogenous", {}).values()
        converted = {
            name: signal
            for name, value in bound.arguments.items()
            for signal in signals
            if isinstance(value, Signal)
            and getattr(signal, "_unconverted", None) is value
            and signal != value
        }
        bound.arguments.update(converted)
        return build(*bound.args, **bound.kwargs) if converted else plant

    return build_with_references
