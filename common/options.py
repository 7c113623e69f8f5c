"""Build settings dataclasses from the names and mappings in files and command-line options."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from .formatting import format_repr
from .validation import validate_choice

Settings = TypeVar("Settings")


def apply_overrides(settings: Settings, overrides: Settings | Mapping[str, Any] | None) -> Settings:
    """Return the dataclass `settings` with `overrides` applied.

    Args:
        settings: The defaults.
        overrides: A mapping of the fields to replace, an instance of the same type that replaces
            `settings` entirely, or None.
    """
    if overrides is None:
        return settings
    if isinstance(overrides, type(settings)):
        return overrides
    class_name = type(settings).__name__
    if not isinstance(overrides, Mapping):
        raise ValueError(
            f"expected a {class_name} or a mapping of its fields, not {format_repr(overrides)}"
        )
    defaults: Any = settings
    field_names = [field.name for field in dataclasses.fields(defaults)]
    fields = {
        validate_choice(f"{class_name} field", key, field_names): value
        for key, value in overrides.items()
    }
    return dataclasses.replace(defaults, **fields)


def build_settings(label: str, choice: Any, classes: Mapping[str, type[Settings]]) -> Settings:
    """Instantiate one of the settings `classes`.

    Args:
        label: The parameter's name in error messages.
        choice: A key of `classes`, or a mapping with that key as ``"type"`` and fields to override.
        classes: The dataclasses, by name.
    """
    fields = dict(choice) if isinstance(choice, Mapping) else {"type": choice}
    name = str(fields.pop("type", "")).replace("_", "-")
    settings_class = classes[validate_choice(label, name, classes)]
    return apply_overrides(settings_class(), fields)
