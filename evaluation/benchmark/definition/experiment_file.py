"""Load experiments from TOML files, including the suites that ship with the package."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from ....agents.rl.external.model_file import is_model_file
from ....common.formatting import truncate_error_messages
from ....common.io.documents import MAX_TOML_MEGABYTES, parse_toml
from ....common.io.text import decode_text, read_bytes
from ....common.validation import validate_choice, validate_integer
from .code_references import check_agent_name, check_env_name, check_options, locate_code_options
from .experiment import AgentEntry, EnvEntry, Experiment
from .option_files import resolve_option_paths
from .sources import resolve_reference

FILE_VERSION = 1
SUITES = ("quick", "tasks", "full", "ablation")
_TYPE_NAMES = {Experiment: "experiment", EnvEntry: "environment", AgentEntry: "agent"}


def _parse_arguments(data_class: type, table: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``table`` with its keys spelled as the fields of ``data_class``.

    Raises:
        ValueError: A key is unknown or repeated, or a required key is missing.
    """
    type_name = _TYPE_NAMES[data_class]
    field_names = [field.name for field in fields(data_class)]
    arguments: dict[str, Any] = {}
    for key, value in table.items():
        name = validate_choice(f"{type_name} key", key, field_names)
        if name in arguments:
            raise ValueError(f"the key {name!r} is given twice")
        arguments[name] = value
    for field in fields(data_class):
        is_required = field.default is MISSING and field.default_factory is MISSING
        if is_required and field.name not in arguments:
            raise ValueError(f"an {type_name} needs the key {field.name!r}")
    return arguments


def _parse_entry(entry_type: type, item: Any, directory: Path, trusted: bool) -> Any:
    """Build an `EnvEntry` or `AgentEntry` from a name or a table, with paths from ``directory``."""
    arguments = _parse_arguments(entry_type, item if isinstance(item, dict) else {"name": item})
    for key in ("name", "shield"):
        if isinstance(arguments.get(key), str):
            arguments[key] = resolve_reference(directory, arguments[key].strip())
    options = arguments.get("options", {})
    if not trusted:
        check_options(options, directory)
        if isinstance(arguments["name"], str):
            check_name = check_env_name if entry_type is EnvEntry else check_agent_name
            check_name(arguments["name"], directory)
    options = locate_code_options(options, directory)
    if entry_type is EnvEntry or is_model_file(arguments["name"]):
        options = resolve_option_paths(directory, options)
    return entry_type(**arguments | {"options": options})


def _parse_experiment(table: dict[str, Any], directory: Path, trusted: bool) -> Experiment:
    for key in [key for key in table if key.casefold() == "format_version"]:
        if (version := validate_integer("format_version", table.pop(key))) > FILE_VERSION:
            raise ValueError(
                f"it has the newer format version {version}; this release reads up to version "
                f"{FILE_VERSION}. Upgrade qcodesign"
            )
    arguments = _parse_arguments(Experiment, table)
    for key, entry_type in (("envs", EnvEntry), ("agents", AgentEntry)):
        if isinstance(arguments[key], list):
            arguments[key] = [
                _parse_entry(entry_type, item, directory, trusted) for item in arguments[key]
            ]
    return Experiment(**arguments)


def _read_toml_text(path: str | Path) -> str:
    """Return the text of a Unicode file, with LF line endings.

    Other files are rejected: a wrongly assumed code page would corrupt labels and paths.
    """
    content = read_bytes(path, MAX_TOML_MEGABYTES)
    text, assumed_encoding = decode_text(content, path)
    if assumed_encoding:
        valid_prefix = re.split("[\udc80-\udcff]", content.decode(errors="surrogateescape"))[0]
        offset = len(valid_prefix.encode())
        line_number = len(content[: offset + 1].splitlines())
        raise ValueError(
            f"{path}, line {line_number}: the byte {content[offset]:#x} is not valid UTF-8. "
            "Save the file as UTF-8"
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


@truncate_error_messages()
def load_experiment(path: str | Path, *, trusted: bool = False) -> Experiment:
    """Load a TOML experiment file. Relative paths in it are resolved against its directory first.

    Its keys are the fields of `Experiment`, and ``format_version``. ``envs`` and ``agents`` list
    names, or tables with the fields of `EnvEntry` and `AgentEntry`. Keys and built-in names are
    case-insensitive. Write a path without an extension as ``./name``. The encoding may be UTF-8,
    UTF-16 or UTF-32. An unknown key raises a ValueError that suggests the closest valid key.

    On the command line, ``--envs`` and ``--agents`` select some of the file's entries or name
    others. ``--option`` applies to every environment, and nothing runs if one rejects it.

    Args:
        path: The TOML file.
        trusted: Let the file name any code: installed modules, Python files in other directories
            and pickled models. By default it may name only built-in entries, saved policies and
            schedules, and definitions in the ``.py`` files beside it.
    """
    text = _read_toml_text(path)
    try:
        return _parse_experiment(parse_toml(text), Path(path).parent, trusted)
    except tomllib.TOMLDecodeError as error:
        has_typographic_characters = set(text) & set("“”‘’\N{NO-BREAK SPACE}")
        hint = "; use straight quotes and plain spaces" if has_typographic_characters else ""
        raise ValueError(f"{path} is not valid TOML: {error}{hint}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def load_suite(name: str) -> Experiment:
    """Load the built-in experiment ``"quick"``, ``"tasks"``, ``"full"`` or ``"ablation"``."""
    return load_experiment(
        Path(__file__).with_name(f"{validate_choice('suite', name, SUITES)}.toml")
    )
