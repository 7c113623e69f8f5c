"""Restrict the code that an experiment file can name to what its reader can inspect.

That is the built-in entries, and the definitions in the Python files in its own directory.
The checks run no code: they only parse the named files.
"""

import ast
import symtable
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .... import envs
from ....agents.rl.external.model_file import is_model_file
from ....common.formatting import format_repr
from ....common.plugins import is_code_reference, split_reference
from ....common.sibling_modules import read_source
from ....envs.plants.catalogue import CATALOGUE
from ....envs.registry import resolve_env_id
from ....envs.specs import TYPE_KEY


def _create_error(reference: str, cause: str) -> ValueError:
    return ValueError(
        f"{format_repr(reference)} {cause}. An experiment file may name only built-in entries and "
        "definitions in the .py files beside it. If you trust the file, pass --trust, or "
        "trusted=True to load_experiment"
    )


def _is_visible_source(path: Path, directory: Path) -> bool:
    """Return True if ``path``, after all links, is a .py file that ``directory`` lists."""
    target = path.resolve()
    is_listed = target.parent == directory.resolve() and not target.name.startswith(".")
    return is_listed and target.suffix == ".py" and target.is_file()


def _defines_name(
    path: Path, name: str, visited: frozenset[tuple[Path, str]] = frozenset()
) -> bool:
    """Return True if ``path`` binds ``name`` itself, or imports it from a sibling that does."""
    source = read_source(path)
    symbols = symtable.symtable(source, str(path), "exec")  # type: ignore[arg-type]
    if name not in symbols.get_identifiers() or (path, name) in visited:
        return False
    if not symbols.lookup(name).is_imported():
        return symbols.lookup(name).is_assigned()
    origins = [
        (path.with_name(f"{node.module}.py"), alias.name)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if (alias.asname or alias.name) == name
    ]
    return bool(origins) and all(
        _is_visible_source(sibling, path.parent)
        and _defines_name(sibling, original_name, visited | {(path, name)})
        for sibling, original_name in origins
    )


def _check_reference(reference: str, default_name: str, directory: Path) -> None:
    """Raise a ValueError unless ``reference`` is a definition in a .py file in ``directory``."""
    file, name = split_reference(reference)
    if not file.endswith(".py"):
        raise _create_error(reference, "names an installed module")
    if not _is_visible_source(directory / file, directory):
        raise _create_error(reference, f"is not a visible file in {directory.resolve()}")
    name = name or default_name
    try:
        is_defined = _defines_name((directory / file).resolve(), name)
    except SyntaxError as error:
        location = f"{error.filename}, line {error.lineno}"
        raise ValueError(
            f"cannot load {reference}: {location}: SyntaxError: {error.msg}"
        ) from error
    if not is_defined:
        raise _create_error(reference, f"names {name!r}, which that file does not define itself")


def check_env_name(name: str, directory: Path) -> None:
    """Raise a ValueError unless an experiment file in ``directory`` may name this environment."""
    if is_code_reference(name):
        _check_reference(name, "plant", directory)
    elif not resolve_env_id(name)[0].startswith("qcodesign/"):
        raise _create_error(name, "is an environment of another package")


def check_agent_name(name: str, directory: Path) -> None:
    """Raise a ValueError unless an experiment file in ``directory`` may name this agent.

    Saved policies and schedules are JSON, hold no code, and may be in any directory.
    """
    path = Path(name)
    is_stored = (
        path.is_absolute() and not split_reference(name)[0].endswith(".py") and path.exists()
    )
    target = str(path.resolve()) if is_stored else name
    if is_model_file(name) or is_model_file(target):
        raise _create_error(name, "is a Stable-Baselines3 model, whose pickles can run any code")
    if target.endswith(".py") or (is_code_reference(name) and not is_stored):
        _check_reference(target, "agent", directory)


def _map_options(options: Any, convert: Callable[[str, str], str]) -> Any:
    """Replace each string in nested tables and arrays by ``convert(normalised_key, string)``."""

    def map_value(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: map_value(name.strip().casefold(), item) for name, item in value.items()}
        if isinstance(value, list):
            return [map_value(key, item) for item in value]
        return convert(key, value) if isinstance(value, str) else value

    return map_value("", options)


def _is_code_option(key: str, value: str) -> bool:
    """Return True if the option ``key`` loads ``value`` as a module or a Python file."""
    if key == "plant":
        return value not in CATALOGUE
    return key == "solver" and is_code_reference(value)


def check_options(options: Any, directory: Path) -> None:
    """Raise a ValueError if an option, at any depth, names code that is not allowed."""

    def check_option(key: str, value: str) -> str:
        if _is_code_option(key, value):
            _check_reference(value, key, directory)
        elif key == "statistics":
            raise _create_error(value, "is a pickle, which can run any code")
        elif key == TYPE_KEY and value not in envs.__all__:
            raise _create_error(value, "is not a settings class of qcodesign.envs")
        return value

    _map_options(options, check_option)


def locate_code_options(options: Any, directory: Path) -> Any:
    """Return ``options`` with the Python files that they name looked up in ``directory``.

    A path that already leads there stays as written, since stored results are identified by it.
    """

    def locate_file(key: str, value: str) -> str:
        file = split_reference(value)[0]
        if not (_is_code_option(key, value) and file.endswith(".py")):
            return value
        path = (directory / file).resolve()
        is_elsewhere = path.is_file() and path != Path(file).resolve()
        return f"{path}{value.removeprefix(file)}" if is_elsewhere else value

    return _map_options(options, locate_file)
