"""Atomic file writes, conversion to JSON types, and versioned JSON file formats."""

import dataclasses
import importlib.metadata
import io
import json
import math
import os
import platform
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .formatting import format_repr, truncate_middle
from .io.documents import TooDeepError, parse_json
from .io.text import read_bytes

LIBRARIES = (
    *("qcodesign", "numpy", "scipy", "sympy", "numba", "gymnasium"),
    *("qiskit", "qiskit-algorithms", "qiskit-aer", "stable-baselines3", "torch"),
)
# Dataclass field metadata: `to_jsonable` omits the field while it has its default, so that adding
# the field changes neither stored records nor their digests.
OMIT_IF_DEFAULT = {"stored": "if set"}


def get_library_versions() -> dict[str, str]:
    """Return the versions of Python and of those `LIBRARIES` that are installed."""
    versions = {"python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def to_jsonable(value: Any) -> Any:
    """Convert `value` recursively to JSON types.

    NaN and infinity become None, a dataclass becomes a dict with its class name as ``"type"``, and
    any unsupported object becomes its qualified name or that of its class.
    """
    if isinstance(value, np.ndarray | np.generic):
        is_json_safe = value.dtype.kind in "biu" or (
            value.dtype.kind == "f" and bool(np.isfinite(value).all())
        )
        return value.tolist() if is_json_safe else to_jsonable(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): to_jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_jsonable(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if field.metadata != OMIT_IF_DEFAULT
            or to_jsonable(getattr(value, field.name)) != field.default
        }
        return {"type": type(value).__name__, **to_jsonable(fields)}
    return getattr(value, "__qualname__", type(value).__qualname__)


def check_writable(directory: str | Path) -> None:
    """Raise OSError unless `directory` can be created and written in. It leaves no file behind."""
    path = Path(directory).absolute()
    try:
        ancestor = next(
            item for item in (path, *path.parents) if item.is_symlink() or item.exists()
        )
        if not ancestor.is_dir():
            raise NotADirectoryError(f"{ancestor} is not a directory")
        # Write a probe file: permission bits do not show read-only mounts, quotas or name limits.
        with tempfile.TemporaryDirectory(prefix=".qcodesign-", dir=ancestor) as probe_directory:
            names = [name for name in path.relative_to(ancestor).parts if name != ".."]
            write_atomically(Path(probe_directory, *names, "probe"), "probe")
    except OSError as error:
        raise type(error)(f"cannot write in {directory}: {error.strerror or error}") from None


def write_atomically(path: str | Path, content: str | bytes) -> None:
    """Write `content` to a temporary file and rename it to `path`, creating parent directories.

    An interruption leaves either the old file or the complete new one. Text is encoded as UTF-8.
    """
    path = Path(path)
    temporary_path = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary_path.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary_path.replace(path)
    except OSError as error:  # Add the path, which the error for a full disk lacks.
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            temporary_path.unlink()


def write_image(path: str | Path, save: Callable[..., Any], **options: Any) -> None:
    """Write an image atomically, in the format of the suffix of `path`.

    Args:
        path: The file.
        save: A function with the signature of ``Figure.savefig``.
        **options: Passed to `save`.
    """
    image = io.BytesIO()
    save(image, format=Path(path).suffix.lstrip(".").lower(), **options)
    write_atomically(path, image.getvalue())


@dataclasses.dataclass(frozen=True)
class FileFormat:
    """A JSON file format, identified by the keys ``format`` and ``format_version``.

    Attributes:
        kind: The type of content, such as ``"episode"``.
        version: The format version that is written, and the newest one that can be read.
    """

    kind: str
    version: int

    @property
    def identifier(self) -> str:
        """The value of the key ``format``."""
        return f"qcodesign-{self.kind}"

    def dumps(self, content: Mapping[str, Any]) -> str:
        """Serialize `content` as JSON, with this format's identifier and version."""
        header = {"format": self.identifier, "format_version": self.version}
        return json.dumps(header | to_jsonable(content), allow_nan=False) + "\n"

    def write(self, path: str | Path, content: Mapping[str, Any]) -> None:
        """Write `content` to `path` atomically."""
        write_atomically(path, self.dumps(content))

    def matches_file(self, path: Path) -> bool:
        """Return True if `path` contains the `identifier`, even if it is UTF-16 or truncated."""
        return f'"{self.identifier}"'.encode() in read_bytes(path).replace(b"\0", b"")

    def loads(self, raw: bytes, origin: str | Path) -> dict[str, Any]:
        """Parse `raw`, and check and remove its header. Error messages call it `origin`."""
        try:
            content = parse_json(raw)
        except TooDeepError as error:
            raise ValueError(f"{origin}: {error}") from None
        except ValueError as error:
            raise ValueError(f"{origin} is truncated or is not JSON: {error}") from error
        if not isinstance(content, dict) or content.pop("format", "") != self.identifier:
            raise ValueError(f"{origin} is not a qcodesign {self.kind} file")
        version = content.pop("format_version", None)
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"{origin} has no valid format version")
        if version > self.version:
            raise ValueError(
                f"{origin} has the newer {self.kind} format version {format_repr(version)}; this "
                f"release reads up to version {self.version}. Upgrade qcodesign"
            )
        return content

    def read(self, path: str | Path) -> dict[str, Any]:
        """Return the content of `path`, without its header."""
        return self.loads(read_bytes(path), path)

    @contextmanager
    def open_content(self, path: str | Path) -> Iterator[dict[str, Any]]:
        """Yield the content of `path`, and report the block's decoding errors as a damaged file."""
        content = self.read(path)
        try:
            yield content
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            message = f"{path} is a damaged {self.kind} file: {cause}"
            raise ValueError(truncate_middle(message)) from None
