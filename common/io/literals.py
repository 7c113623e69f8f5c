"""Parse command-line values written in JSON or Python syntax. Nothing is executed.

A value may also be a fraction such as ``1/60``, a mapping with bare keys, or one of qcodesign's
settings classes, as in ``Scenario(noise=0.01)``. Like JSON and TOML, it may be nested 64 levels
deep.
"""

import ast
import json
import math
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from ..formatting import truncate_error_messages
from ..validation import validate_choice
from .documents import TooDeepError, parse_json, parse_with_depth_limit

Constructors = Mapping[str, Callable[..., Any]]

_CONSTANTS = {"true": True, "false": False, "null": None, "inf": math.inf, "nan": math.nan}
_TYPOGRAPHIC_TO_ASCII = str.maketrans("“”„‘’−\xa0", '"""\'\'- ')


def _evaluate_node(node: ast.expr, constructors: Constructors) -> Any:
    def evaluate_child(part: ast.expr) -> Any:
        return _evaluate_node(part, constructors)

    match node:
        case ast.Constant(value=str() | int() | float() | None as value):
            return value
        case ast.Name(id=word):  # Some shells take the quotes off a word.
            return _CONSTANTS.get(word.casefold(), word)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign) if isinstance(
            operand := evaluate_child(node.operand), int | float
        ):
            return -operand if isinstance(sign, ast.USub) else operand
        case ast.BinOp(op=ast.Div()):
            numerator, denominator = evaluate_child(node.left), evaluate_child(node.right)
            if isinstance(numerator, int | float) and isinstance(denominator, int | float):
                return numerator / denominator
        case ast.Attribute(value=ast.Name()):  # a file's name without quotes
            return ast.unparse(node)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return list(map(evaluate_child, items))
        case ast.Dict(keys=keys, values=items) if all(keys):
            return {
                str(key and evaluate_child(key)): evaluate_child(v)
                for key, v in zip(keys, items, strict=True)
            }
        case ast.Call(func=ast.Name(id=name), args=items, keywords=keywords):
            build = constructors[validate_choice("settings class", name, constructors)]
            return build(
                *map(evaluate_child, items),
                **{str(k.arg): evaluate_child(k.value) for k in keywords},
            )
    raise ValueError(f"{ast.unparse(node)} is not a number, a text, a list or a mapping")


@truncate_error_messages()
def parse_value(text: str, constructors: Constructors | None = None) -> Any:
    """Parse `text`, with tuples as lists. A name or a path is returned as a string.

    Args:
        text: Such as ``2.5``, ``True``, ``[(0, 0), (1, 300)]`` or ``{"noise": 0.1}``.
        constructors: The classes that may be called by name, as in ``Steps([(0, 1)])``.
    """
    with suppress(json.JSONDecodeError):
        return parse_json(text)
    known: Constructors = {"dict": dict, **(constructors or {})}
    source = text.translate(_TYPOGRAPHIC_TO_ASCII).strip()
    try:
        with warnings.catch_warnings(action="ignore"):  # about the backslashes of a path
            tree = ast.parse(source, mode="eval").body
        if isinstance(tree, ast.Attribute):  # The parser would normalise a file's name.
            return text.strip()
        if isinstance(tree, ast.Constant) and isinstance(tree.value, str):
            return source[1:-1]
        return parse_with_depth_limit(lambda: _evaluate_node(tree, known))
    except (
        SyntaxError,
        ValueError,
        TypeError,
        ArithmeticError,
        RecursionError,
        MemoryError,
    ) as error:
        is_call = source.partition("(")[0].isidentifier() and source.endswith(")")
        is_structure = is_call or source.startswith((*"[({", *(f"{name}(" for name in known)))
        if is_structure and not os.path.exists(text):  # noqa: PTH110 (Path's raises on long text)
            cause = getattr(error, "msg", str(error))
            is_deep = isinstance(error, RecursionError | MemoryError) or "nested" in cause
            raise (TooDeepError() if is_deep else ValueError(cause)) from None
        return text.strip()
