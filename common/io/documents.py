"""JSON and TOML within stated limits, so that no file stalls or overflows a parser."""

import json
import re
import tomllib
from collections.abc import Callable
from typing import Any

MAX_DEPTH = 64
MAX_TOML_MEGABYTES = 2

_TOML_STRINGS = re.compile(
    r'''"""(?:[^\\]|\\.?)*?(?:"{3,5}|\Z)|\'\'\'.*?(?:'{3,5}|\Z)'''
    r"""|"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#[^\n]*""",
    re.DOTALL,
)


class TooDeepError(ValueError):
    """Lists and mappings are nested deeper than `MAX_DEPTH`."""

    def __str__(self) -> str:
        return f"it is nested too deeply; the limit is {MAX_DEPTH} levels"


def parse_with_depth_limit(parse: Callable[[], Any]) -> Any:
    """Return ``parse()``, or raise `TooDeepError` if it is nested deeper than `MAX_DEPTH`."""
    try:
        value = parse()
    except RecursionError:
        raise TooDeepError from None
    level = [[value]]
    for _ in range(MAX_DEPTH + 1):
        parts = (part.values() if isinstance(part, dict) else part for part in level)
        if not (level := [item for part in parts for item in part if type(item) in (list, dict)]):
            return value
    raise TooDeepError


def parse_json(raw: str | bytes) -> Any:
    """Parse `raw` as JSON. For bytes, UTF-16 and byte-order marks are detected."""
    return parse_with_depth_limit(lambda: json.loads(raw))


def parse_toml(text: str) -> dict[str, Any]:
    """Parse `text` as TOML."""
    # The parser's time and memory grow with the square of a dotted key's length.
    keys = re.split(r"[=,\n]", _TOML_STRINGS.sub("_", text))
    if any(key.count(".") > MAX_DEPTH for key in keys):
        raise TooDeepError
    return parse_with_depth_limit(lambda: tomllib.loads(text))
