"""Snapshots of the files that an entry's options name, such as ``speed="cycle.csv"``."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from os import PathLike, fspath
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from ....common.io.text import expand_home, read_bytes
from ....common.serialization import write_atomically
from .sources import compute_digest


class _FileReference(NamedTuple):
    """An absolute path, and the option's ``:column`` suffix, which may be empty."""

    path: Path
    suffix: str


@dataclass(frozen=True)
class _FileSnapshot:
    """A `_FileReference` with the file's content."""

    path: Path
    suffix: str
    content: bytes = field(repr=False)


def _map_leaves(value: Any, convert: Callable[[Any], Any]) -> Any:
    """Apply ``convert`` to each leaf of nested dicts, lists and tuples."""
    if type(value) is dict:
        return {key: _map_leaves(item, convert) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_map_leaves(item, convert) for item in value)
    return convert(value)


def _find_file(value: Any, directory: Path) -> _FileReference | None:
    """Return the existing file that ``value`` names relative to ``directory``, or None.

    A string without a dot or a path separator is not treated as a path.
    """
    if not isinstance(value, str | PathLike):
        return None
    text = fspath(value)
    head, colon, column = text.rpartition(":")
    for name, suffix in ((text, ""), (head, colon + column)):
        is_path = isinstance(value, PathLike) or set(name) & set("./\\")
        with suppress(OSError):  # The string may exceed the maximum length of a path.
            if is_path and (path := directory / expand_home(name)).is_file():
                return _FileReference(path.absolute(), suffix)
    return None


def resolve_option_paths(directory: Path, options: Any) -> Any:
    """Return ``options`` with an absolute path for each file that exists from ``directory``."""

    def resolve_path(value: Any) -> Any:
        file = _find_file(value, directory)
        return f"{file.path}{file.suffix}" if file else value

    return _map_leaves(options, resolve_path)


def snapshot_option_files(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``options`` with each file replaced by a snapshot that can be sent to a worker."""

    def take_snapshot(value: Any) -> Any:
        file = _find_file(value, Path())
        return _FileSnapshot(file.path, file.suffix, read_bytes(file.path)) if file else value

    return _map_leaves(dict(options), take_snapshot)


def fingerprint_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each snapshot in ``options`` by its file name and digest, without its directory."""

    def describe_snapshot(value: Any) -> Any:
        if not isinstance(value, _FileSnapshot):
            return value
        return f"{value.path.name}{value.suffix} (content {compute_digest(value.content)})"

    return _map_leaves(options, describe_snapshot)


@contextmanager
def materialize_options(options: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield ``options`` with each snapshot replaced by a path.

    That is the original file if it exists here unchanged, and otherwise a temporary copy.
    """
    copy_indices = count()
    with TemporaryDirectory(prefix="qcodesign-") as directory:

        def restore_file(value: Any) -> Any:
            if not isinstance(value, _FileSnapshot):
                return value
            path = value.path
            if not path.is_file() or path.read_bytes() != value.content:
                path = Path(directory, str(next(copy_indices)), path.name)
                write_atomically(path, value.content)
            return f"{path}{value.suffix}"

        yield _map_leaves(dict(options), restore_file)
