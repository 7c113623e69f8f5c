"""Length-limited text for error messages, and compact reprs for objects with large arrays."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

MAX_SUMMARY_ITEMS = 6
MAX_REPR_LENGTH, MAX_MESSAGE_LENGTH = 200, 2000  # characters
_OMISSION_MARKER_LENGTH = 40


def truncate_middle(text: str, max_length: int = MAX_MESSAGE_LENGTH) -> str:
    """Return `text`, with its middle replaced by a character count if it exceeds `max_length`."""
    if len(text) <= max_length:
        return text
    end_length = (max_length - _OMISSION_MARKER_LENGTH) // 2
    omitted_count = len(text) - 2 * end_length
    return f"{text[:end_length]} … ({omitted_count:,} more characters) … {text[-end_length:]}"


def format_repr(value: Any) -> str:
    """Return ``repr(value)``, truncated to `MAX_REPR_LENGTH` for use in an error message."""
    try:
        return truncate_middle(repr(value), MAX_REPR_LENGTH)
    except (RecursionError, ValueError):  # ValueError: an integer with thousands of digits.
        return f"<{type(value).__name__} too large to print>"


@contextmanager
def truncate_error_messages() -> Iterator[None]:
    """Truncate the message of a ValueError or TypeError from the block or decorated function."""
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = tuple(
            truncate_middle(argument) if isinstance(argument, str) else argument
            for argument in error.args
        )
        raise


def format_compact(value: Any) -> str:
    """Format `value` with four significant digits and at most `MAX_SUMMARY_ITEMS` items a sequence.

    An array of two or more dimensions is shown as its shape.
    """
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return f"<{'×'.join(map(str, value.shape))} array>"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return f"{value:.4g}"
    if type(value) in (list, tuple):
        items = [format_compact(item) for item in value[:MAX_SUMMARY_ITEMS]]
        if len(value) > MAX_SUMMARY_ITEMS:
            items.append(f"… {len(value) - MAX_SUMMARY_ITEMS} more")
        return f"[{', '.join(items)}]"
    if isinstance(value, dict):
        items = [f"{key!r}: {format_compact(item)}" for key, item in value.items()]
        return f"{{{', '.join(items)}}}"
    return repr(value)


def format_summary(instance: object, values: Mapping[str, Any]) -> str:
    """Return ``ClassName(name=value, ...)`` for `instance`, with `values` in compact form."""
    arguments = ", ".join(f"{name}={format_compact(value)}" for name, value in values.items())
    return f"{type(instance).__name__}({arguments})"


def get_non_default_fields(settings: Any) -> dict[str, Any]:
    """Return the fields of the dataclass `settings` that are neither ``{}`` nor their default."""
    values = {field: getattr(settings, field.name) for field in dataclasses.fields(settings)}
    return {
        field.name: value
        for field, value in values.items()
        if format_compact(value) not in (format_compact(field.default), "{}")
    }
