"""An ``EnvSpec`` whose JSON preserves the types of the settings objects among its options."""

import copy
import dataclasses
import importlib
from collections.abc import Mapping
from enum import Enum
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import sympy
from gymnasium.envs.registration import EnvSpec

from .model.plant import Plant

TYPE_KEY = "__type__"


class _NotSerializableError(ValueError, TypeError):
    """Also a TypeError, which callers of ``to_json`` such as Minari expect."""


def _get_type_name(value_type: type) -> str:
    """Return ``module:name``, or for a public class its bare name, which survives a move."""
    if getattr(importlib.import_module(__package__), value_type.__name__, None) is value_type:
        return value_type.__name__
    return f"{value_type.__module__}:{value_type.__qualname__}"


def _resolve_type(name: str) -> Any:
    module, _, path = name.rpartition(":")
    try:
        value_type: Any = importlib.import_module(module or __package__)
        for part in path.split("."):
            value_type = getattr(value_type, part)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot find the settings class {name}: {error}") from error
    if _get_field_names(value_type) is None:
        raise ValueError(f"{name} is not a settings class")
    return value_type


def _get_field_names(value_type: Any) -> list[str] | None:
    if dataclasses.is_dataclass(value_type):
        return [field.name for field in dataclasses.fields(value_type) if field.init]
    return getattr(value_type, "_fields", None)


def encode_option(value: Any) -> Any:
    """Convert ``value`` to JSON types, tagging each dataclass or named tuple with its class."""
    if isinstance(value, np.ndarray | np.generic | sympy.MatrixBase):
        return encode_option(value.tolist())
    if isinstance(value, Enum):
        return encode_option(value.value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, Real) or (isinstance(value, sympy.Expr) and value.is_number):
        return float(value)
    if isinstance(value, Plant):
        raise _NotSerializableError(
            "a Plant cannot be written as JSON; pass it as 'my_file.py:plant'"
        )
    if (names := _get_field_names(type(value))) is not None:
        fields = {name: encode_option(getattr(value, name)) for name in names}
        return {TYPE_KEY: _get_type_name(type(value)), **fields}
    if isinstance(value, Mapping) and all(isinstance(key, str | sympy.Symbol) for key in value):
        return {str(key): encode_option(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [encode_option(item) for item in value]
    raise _NotSerializableError(f"the option value {value!r} cannot be written as JSON")


def decode_option(value: Any, sequence_type: type = list) -> Any:
    """Invert `encode_option`. Lists become ``sequence_type``, or tuples inside frozen settings."""
    if type(value) is list:
        return sequence_type(decode_option(item, sequence_type) for item in value)
    if type(value) is not dict:
        return value
    if TYPE_KEY not in value:
        return {key: decode_option(item, sequence_type) for key, item in value.items()}
    fields = {key: decode_option(item, tuple) for key, item in value.items() if key != TYPE_KEY}
    return _resolve_type(value[TYPE_KEY])(**fields)


def _encode_spec(spec: EnvSpec) -> EnvSpec:
    encoded = EnvSpec(spec.id)
    vars(encoded).update(vars(spec), kwargs=encode_option(spec.kwargs))
    encoded.additional_wrappers = tuple(
        dataclasses.replace(wrapper, kwargs=encode_option(wrapper.kwargs))
        for wrapper in spec.additional_wrappers
    )
    return encoded


class TypedSpec(EnvSpec):
    """Replaces Gymnasium's ``to_json``, which drops a dataclass's type and fails on an array."""

    @classmethod
    def from_spec(cls, spec: EnvSpec) -> "TypedSpec":
        """Return a copy of ``spec``."""
        typed = cls(spec.id)
        vars(typed).update(vars(spec), kwargs=copy.copy(spec.kwargs))
        return typed

    def to_json(self) -> str:
        """Return JSON for ``EnvSpec.from_json``, from which ``gym.make`` rebuilds the env."""
        return _encode_spec(self).to_json()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, EnvSpec):
            return NotImplemented
        try:
            return _encode_spec(self) == _encode_spec(other)
        except ValueError:
            return vars(self) == vars(other)
