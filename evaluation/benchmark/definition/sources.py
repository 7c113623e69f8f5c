"""Snapshots of user-defined plants, agents and policies, to detect changes and reach workers."""

import hashlib
import importlib.util
import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from ....agents.rl.external.model_file import find_sidecar_files, is_model_file
from ....agents.rl.policy import POLICY_FILE
from ....common.io.text import read_bytes
from ....common.serialization import write_atomically
from ....common.sibling_modules import find_local_imports


def compute_digest(*parts: Any) -> str:
    """Return the first 16 hex digits of the SHA-256 of bytes, or of values with a stable repr."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part if isinstance(part, bytes) else repr(part).encode())
    return hasher.hexdigest()[:16]


def _split_file_reference(reference: str) -> tuple[str, str]:
    """Split ``file.py:name`` into ``file.py`` and ``:name``; return others with an empty suffix."""
    file, colon, attribute = reference.rpartition(":")
    return (file, colon + attribute) if file.endswith(".py") else (reference, "")


def is_user_reference(name: str) -> bool:
    """Return True if ``name`` has the syntax of a path or ``module:name``, or is a path."""
    # Path.exists raises for a string that exceeds the maximum length of a path.
    return bool(set(name) & set(":./\\")) or os.path.exists(name)  # noqa: PTH110


def resolve_reference(directory: Path, reference: str) -> str:
    """Return ``reference`` with an absolute path, if its file exists relative to ``directory``."""
    file, suffix = _split_file_reference(reference)
    exists = set(file) & set("./\\") and os.path.exists(directory / file)  # noqa: PTH110
    return f"{(directory / file).absolute()}{suffix}" if exists else reference


def read_files(path: Path) -> dict[str, bytes]:
    """Return the content of ``path`` and of the files it depends on, by path from its directory.

    Those are the sibling modules that a Python file imports, or a model's statistics. For a
    training's output directory, the result holds its policy file.
    """
    main_file = path / POLICY_FILE if path.is_dir() else path
    if not main_file.exists():
        return {}
    files = find_local_imports(main_file) if main_file.suffix == ".py" else [main_file]
    if is_model_file(main_file):
        files += find_sidecar_files(main_file)
    return {file.relative_to(path.parent).as_posix(): read_bytes(file) for file in files}


@dataclass(frozen=True)
class SourceSnapshot:
    """A reference to a plant or an agent, with the content of the files that define it.

    Attributes:
        name: A built-in name, a path, ``module:name``, ``file.py:name``, or the object itself.
        files: The result of `read_files`; empty if ``name`` refers to no file.
    """

    name: Any
    files: Mapping[str, bytes] = field(default_factory=dict, repr=False)

    @classmethod
    def from_reference(cls, reference: Any) -> Self:
        """Read the files that ``reference`` refers to, if there are any."""
        if isinstance(reference, str):
            file, suffix = _split_file_reference(reference)
            path = Path(file).resolve()
            if files := read_files(path):
                return cls(f"{path}{suffix}", files)
        return cls(reference)

    @property
    def display_name(self) -> str:
        """The name without its directory, or an object's qualified name."""
        if isinstance(self.name, str):
            return Path(self.name).name if self.files else self.name
        return getattr(self.name, "__qualname__", type(self.name).__name__)

    @property
    def fingerprint(self) -> str:
        """The digest of the files, of the named module, or of the object's source code."""
        contents: list[Any] = list(self.files.values())
        if contents and b"sys.path" in contents[0]:
            # Stored benchmarks identify a file that edits sys.path without its sibling modules.
            del contents[1:]
        with suppress(ImportError, OSError, TypeError, ValueError):
            if not isinstance(self.name, str):
                contents.append(inspect.getsource(self.name))
            elif not contents and (spec := importlib.util.find_spec(self.name.rpartition(":")[0])):
                contents.append(Path(spec.origin or "").read_bytes())
        return compute_digest(*contents)

    @contextmanager
    def materialize_files(self) -> Iterator[Any]:
        """Yield a loadable reference: the original if it is here unchanged, else to a copy."""
        if not self.files:
            yield self.name
            return
        file, suffix = _split_file_reference(self.name)
        if read_files(Path(file)) == self.files:
            yield self.name
            return
        with TemporaryDirectory(prefix="qcodesign-") as directory:
            for relative_path, content in self.files.items():
                write_atomically(Path(directory, relative_path), content)
            yield f"{Path(directory, Path(file).name)}{suffix}"
