"""Validators of user input. In each, `label` names the parameter in the error message."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .formatting import MAX_REPR_LENGTH, format_repr, truncate_middle

Floats = NDArray[np.float64]


def validate_choice(label: str, name: str, choices: Iterable[str]) -> str:
    """Return the element of `choices` that matches `name`, ignoring case and surrounding spaces.

    Raises:
        ValueError: There is no match. The message lists `choices` and suggests the closest.
    """
    choices = list(choices)
    if name in choices:
        return name
    choices_by_key = {choice.casefold(): choice for choice in choices}
    key = str(name).strip().casefold()
    if key in choices_by_key:
        return choices_by_key[key]
    close_keys = difflib.get_close_matches(key[:MAX_REPR_LENGTH], choices_by_key, n=1, cutoff=0.4)
    hint = f"; did you mean {format_repr(choices_by_key[close_keys[0]])}?" if close_keys else "."
    listing = truncate_middle(", ".join(choices), 5 * MAX_REPR_LENGTH) or "(none)"
    raise ValueError(f"unknown {label} {format_repr(name)}{hint} Choose from: {listing}")


def validate_number(
    label: str, value: Any, *, greater_than: float = -math.inf, minimum: float = -math.inf
) -> float:
    """Return `value` as a finite float that is > `greater_than` and >= `minimum`.

    Strings and booleans are rejected.
    """
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{label} must be a finite number, not {format_repr(value)}")
    if number <= greater_than:
        raise ValueError(f"{label} must be greater than {greater_than:g}, not {format_repr(value)}")
    if number < minimum:
        raise ValueError(f"{label} must be at least {minimum:g}, not {format_repr(value)}")
    return number


def validate_integer(label: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """Return `value` as an int in [`minimum`, `maximum`]. Floats and booleans are rejected."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(
            f"{label} must be an integer of at least {minimum}, not {format_repr(value)}"
        )
    if int(value) > maximum:
        value_text = f"{int(value):,}" if int(value) < 1e30 else format_repr(value)
        raise ValueError(f"{label} must be at most {maximum:,}, not {value_text}")
    return int(value)


def validate_finite_array(label: str, values: ArrayLike, shape: tuple[int | None, ...]) -> Floats:
    """Return a finite, C-contiguous float64 copy of `values`. None in `shape` allows any length."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex")
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{label} must be an array of real numbers, not {format_repr(values)}"
        ) from error
    has_shape = array.ndim == len(shape) and all(
        expected in (None, actual) for expected, actual in zip(shape, array.shape, strict=True)
    )
    if not has_shape:
        shape_text = str(shape).replace("None", "n")
        raise ValueError(f"{label} must have shape {shape_text}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{label} must be finite, but contains NaN or infinity: {array}")
    return array
