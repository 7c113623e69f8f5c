"""Load a user's plant, agent or solver by reference, and locate errors in the user's code.

A reference has the form ``module:name``, ``file.py:name`` or ``file.py``.
"""

import importlib
import re
import sys
import traceback
from pathlib import Path
from typing import Any

from .sibling_modules import PACKAGE_PREFIX, run_file

_user_module_names: set[str] = set()


def is_code_reference(name: str) -> bool:
    """Return True if `name` has the form ``module:name``, ``file.py:name`` or ``file.py``."""
    return ":" in name or name.endswith(".py")


def split_reference(reference: str) -> tuple[str, str]:
    """Split `reference` into (module or file, attribute name). The name may be empty."""
    source, _, name = reference.rpartition(":")
    return (reference, "") if reference.endswith(".py") or not source else (source, name)


def load_object(reference: str, default_name: str) -> Any:
    """Return the object that `reference` names, or `default_name` if it names only a file.

    Raises:
        ValueError: The file or module cannot be imported, or does not define the name.
    """
    source, name = split_reference(reference)
    namespace, name = _load_namespace(reference), name or default_name
    if name not in namespace:
        raise ValueError(f"cannot load {reference}: {source} defines no {name!r}")
    return namespace[name]


def load_optional_object(reference: str, name: str) -> Any:
    """Return the global `name` of the file or module of `reference`, or None if it is undefined."""
    return _load_namespace(reference).get(name)


def describe_user_code_error(error: BaseException) -> str | None:
    """Format `error` with the file and line of its innermost frame in user code.

    Returns:
        Text such as ``plant.py, line 3: NameError: ...``, or None if no frame is in user code.
    """
    locations = [
        (frame.f_code.co_filename, line_number)
        for frame, line_number in traceback.walk_tb(error.__traceback__)
        if _is_user_module(str(frame.f_globals.get("__name__")))
    ]
    message = str(error)
    if isinstance(error, SyntaxError) and error.lineno and Path(error.filename or "").is_file():
        locations, message = [(str(error.filename), error.lineno)], error.msg
    if not locations:
        return None
    filename, line_number = locations[-1]
    if Path(filename).is_relative_to(Path.cwd()):
        filename = str(Path(filename).relative_to(Path.cwd()))
    message = re.sub(rf"{PACKAGE_PREFIX}\w+\.", "", message)
    return f"{filename}, line {line_number}: {type(error).__name__}: {message}".removesuffix(": ")


def _is_user_module(name: str) -> bool:
    return name.startswith(PACKAGE_PREFIX) or name in _user_module_names


def _load_namespace(reference: str) -> dict[str, Any]:
    """Return the globals of the file or module of `reference`; any failure is a ValueError."""
    source, _ = split_reference(reference)
    if source.endswith(".py") and not Path(source).is_file():
        raise ValueError(f"cannot load {reference}: there is no file {source}")
    try:
        return _import_namespace(source)
    except (Exception, SystemExit) as error:
        cause = describe_user_code_error(error) or f"{type(error).__name__}: {error}"
        raise ValueError(f"cannot load {reference}: {cause}") from error


def _import_namespace(source: str) -> dict[str, Any]:
    if source.endswith(".py"):
        return vars(run_file(Path(source)))
    # Unlike `python`, a console script does not put the working directory on sys.path.
    if (working_directory := str(Path.cwd())) not in sys.path:
        sys.path.append(working_directory)
    _user_module_names.add(source)
    return vars(importlib.import_module(source))
