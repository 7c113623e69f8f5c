"""Helpers of all subcommands: consoles, common arguments, value parsing and output paths."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

# Markup is disabled, so that brackets and colons in user-defined names are printed verbatim.
stdout_console = Console(markup=False, highlight=False, emoji=False)
stderr_console = Console(markup=False, highlight=False, emoji=False, stderr=True)

EnvArgument = Annotated[
    str,
    typer.Argument(
        metavar="ENV",
        help="The environment: a name or id from 'qcodesign list', or your own plant as FILE.py, "
        "FILE.py:NAME or MODULE:NAME.",
    ),
]
EnvOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        metavar="KEY=VALUE",
        help="An option of the environment, such as duration=5, speed=cycle.csv or graph=ring:50. "
        "The value is written as in Python or JSON. May be repeated.",
    ),
]
_RESERVED_ENV_KEYS = dict.fromkeys(("name", "id", "plant"), "the environment's name")
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace existing results in the --out directory.")
]


def parse_options(
    pairs: Iterable[str] | None, reserved_keys: Mapping[str, str] = _RESERVED_ENV_KEYS
) -> dict[str, Any]:
    """Parse ``KEY=VALUE`` arguments. A value has JSON or Python syntax, or else is a string.

    Args:
        pairs: The arguments.
        reserved_keys: Keys that are rejected, each mapped to the argument that sets it instead.
    """
    # Imported here, so that the command can print before the slow imports.
    from .. import agents, envs
    from ..common.io.literals import parse_value

    public_objects = {
        name: getattr(package, name) for package in (envs, agents) for name in package.__all__
    }
    settings_classes: dict[str, Any] = {
        name: value for name, value in public_objects.items() if dataclasses.is_dataclass(value)
    }
    options = {}
    for pair in pairs or ():
        key, equals, text = map(str.strip, pair.partition("="))
        if not equals or not key:
            raise ValueError(f"an option must have the form KEY=VALUE, not {pair!r}")
        if key in reserved_keys:
            raise ValueError(f"{key} is not an option; {reserved_keys[key]} sets it")
        try:
            options[key] = parse_value(text, settings_classes)
        except ValueError as error:
            raise ValueError(f"cannot parse the value of {key}, {text}: {error}") from None
    return options


def parse_numbers(flag: str, text: str) -> list[float]:
    """Parse comma- or space-separated numbers, with optional brackets. Errors name `flag`."""
    try:
        return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"{flag} must be numbers separated by commas, not {text!r}") from None


def parse_design(flag: str, text: str) -> list[float] | dict[str, float]:
    """Parse numbers as `parse_numbers` does, or named numbers such as ``kp=2,ki=100``."""
    if "=" not in text:
        return parse_numbers(flag, text)
    pairs = [item.rpartition("=") for item in text.split(",")]
    design = {name.strip(): parse_numbers(flag, value) for name, _, value in pairs}
    if len(design) < len(pairs) or any(not name or len(design[name]) != 1 for name in design):
        raise ValueError(f"{flag} must name each number once, as in kp=2,ki=100, not {text!r}")
    return {name: value for name, (value,) in design.items()}


def check_output_directory(directory: Path) -> None:
    """Raise OSError unless files can be written in `directory`. Call it before any computation."""
    from ..common.serialization import check_writable

    check_writable(directory)


def prepare_output_file(path: Path, overwrite: bool) -> None:
    """Check that `path` is writable, and new unless `overwrite` is set; create its directory."""
    check_output_directory(path.parent)
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a directory")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another path or pass --overwrite")
    path.parent.mkdir(parents=True, exist_ok=True)


def create_run_directory(parent: Path, name: str) -> Path:
    """Create the first of ``name-1``, ``name-2``, … that does not exist in `parent`."""
    stem = re.sub(r"\W+", "-", name).strip("-") or "run"
    check_output_directory(parent)
    parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (directory := parent / f"{stem}-{number}").mkdir()
            break
    return directory


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, with floats to four significant digits. A pipe gets a width of 240."""
    # Imported here, so that the command can print before the slow imports.
    from ..evaluation.reports.formatting import format_cell

    table = Table(title=title, title_justify="left")
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*(format_cell(cell) for cell in row))
    wide_console = Console(markup=False, highlight=False, emoji=False, width=240)
    (stdout_console if stdout_console.is_terminal else wide_console).print(table)
