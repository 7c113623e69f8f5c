"""Read a file's bytes within a size limit, and decode them."""

import os
from pathlib import Path
from typing import NamedTuple

from ..formatting import format_repr

SIZE_LIMIT_VARIABLE = "QCODESIGN_LARGEST_FILE"
MAX_MEGABYTES = 256
# A table of numbers has too few words to tell legacy code pages apart: with more candidates,
# chardet reads a Western "°C" or "m³/h" as Thai or Cyrillic.
DETECTED_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    "cp1252",
)


class DecodedText(NamedTuple):
    """A file's characters.

    Attributes:
        content: The text, without a byte-order mark or trailing padding.
        assumed_encoding: The code page that was assumed for a file that is not Unicode, else None.
    """

    content: str
    assumed_encoding: str | None = None


def decode_text(raw: bytes, origin: str | Path, encoding: str | None = None) -> DecodedText:
    """Decode `raw` with `encoding`, by default the one of `DETECTED_ENCODINGS` that chardet finds.

    Raises:
        ValueError: `raw` is not text in that encoding. The message starts with `origin`.
    """
    import chardet

    detected = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=DETECTED_ENCODINGS)
    codec = encoding or detected["encoding"] or "utf-8"
    try:
        content = raw.decode(codec).lstrip("\ufeff").rstrip("\0\x1a")
    except LookupError:
        raise ValueError(f"encoding={format_repr(codec)} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(codec, "replace").count("\n") + 1
        raise ValueError(
            f"{origin}, line {line}: the byte {raw[error.start]:#x} is not valid {codec}, or the "
            "file is truncated; save it as UTF-8, or pass encoding= (--encoding)"
        ) from None
    if "\0" in content:
        line = content.count("\n", 0, content.index("\0")) + 1
        raise ValueError(f"{origin}, line {line}: a zero byte is not valid in a text file")
    is_assumed = encoding is None and not codec.lower().startswith("utf") and not raw.isascii()
    return DecodedText(content, codec if is_assumed else None)


def expand_home(path: str | Path) -> Path:
    """Expand ``~`` in `path`, which a shell does not do after ``key=``."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises for an unknown user)


def check_size(size: int, origin: str | Path, megabytes: int = MAX_MEGABYTES) -> None:
    """Raise ValueError if `size` (bytes) exceeds both `megabytes` and the user's own limit."""
    if size > (max_bytes := _get_max_bytes(megabytes)):
        raise ValueError(
            f"{origin} is too large; the limit is {max_bytes // 10**6:,} MB. "
            f"To raise the limit, set {SIZE_LIMIT_VARIABLE} to its size in MB"
        )


def _get_max_bytes(megabytes: int) -> int:
    if not (override := os.environ.get(SIZE_LIMIT_VARIABLE) or "0").isdecimal():
        raise ValueError(
            f"{SIZE_LIMIT_VARIABLE} must be an integer number of MB, not {format_repr(override)}"
        )
    return max(megabytes, int(override)) * 10**6


def read_bytes(path: str | Path, megabytes: int = MAX_MEGABYTES) -> bytes:
    """Read a file of at most `megabytes`. Every reader of users' files starts here."""
    with Path(path).open("rb") as file:
        check_size(os.fstat(file.fileno()).st_size, path, megabytes)
        raw = bytearray()
        while chunk := file.read(2**20):  # A pipe or a device reports no size.
            raw += chunk
            check_size(len(raw), path, megabytes)
    return bytes(raw)


def require_file(path: str | Path) -> Path:
    """Return `path` with ``~`` expanded, or raise ValueError if it is not a regular file."""
    if not os.path.isfile(file := expand_home(path)):  # noqa: PTH113 (Path's raises if too long)
        exists = os.path.exists(file)  # noqa: PTH110
        raise ValueError(f"{path} is not a file" if exists else f"there is no file {path}")
    return file
