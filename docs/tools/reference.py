"""The reference's pages, from each module's ``__all__`` and from the command line's definition."""

import html
import importlib
import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import typer
import typer.main

from qcodesign.scripts.main import app

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("envs", "agents", "evaluation")


def import_public_modules() -> dict[str, ModuleType]:
    """The modules that have an ``__all__``, each package before its parts."""
    names = []
    for package in PACKAGES:
        names += sorted(
            ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
            for path in (ROOT / package).rglob("*.py")
            if re.search(r"^__all__\b", path.read_text(encoding="utf-8"), re.M)
        )
    return {f"qcodesign.{name}": importlib.import_module(f"qcodesign.{name}") for name in names}


def get_page_path(module: str) -> str:
    """Where a module is described."""
    return f"reference/{module}.md"


def generate_pages() -> dict[str, str]:
    """Markdown by page. That of reference.md goes after its written text."""
    made, index, described = {"reference/commands.md": _render_commands()}, [], set()
    for title, module in import_public_modules().items():
        paths = {name: _get_definition_path(module, name) for name in module.__all__}
        links = ", ".join(f"[`{name}`][{path}]" for name, path in paths.items())
        index.append(f"## [{title}]({get_page_path(title)})\n\n{links}")
        parts = [f"# {title}", inspect.getdoc(module) or "", f"Import from here: {links}."]
        parts += [f"::: {path}" for path in paths.values() if path not in described]
        described.update(paths.values())
        if bases := [path for path in _list_base_classes(module) if path not in described]:
            parts += ["## Base classes", "The classes above inherit these arguments and methods."]
            parts += [f"::: {path}\n    options:\n      heading_level: 3" for path in bases]
            described.update(bases)
        made[get_page_path(title)] = "\n\n".join(parts)
    return made | {"reference.md": "\n\n".join(["", *index])}


def _get_definition_path(module: ModuleType, name: str) -> str:
    """The path at which a name is defined, which is the same wherever it is exported."""
    item = getattr(module, name)
    if inspect.isclass(item) or inspect.isroutine(item):
        return f"{item.__module__}.{item.__name__}"
    return f"{module.__name__}.{name}"


def _list_base_classes(module: ModuleType) -> list[str]:
    classes = filter(inspect.isclass, (getattr(module, name) for name in module.__all__))
    return sorted(
        {
            f"{base.__module__}.{base.__name__}"
            for kind in classes
            for base in kind.__mro__[1:]
            if base.__module__.startswith("qcodesign.") and not base.__name__.startswith("_")
        }
    )


def _render_commands() -> str:
    group: Any = typer.main.get_command(app)
    parts = ["# Commands", "Each command also takes `-h` or `--help`."]
    for name, command in {"": group, **group.commands}.items():
        title, context = f"qcodesign {name}".strip(), typer.Context(command)
        usage = " ".join([title, *command.collect_usage_pieces(context)])
        parts += [
            f"## {title}",
            f"```text\n{usage}\n```",
            _escape_markdown(inspect.cleandoc(command.help)),
        ]
        records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
        if rows := [
            f"| <code>{_escape_markdown(flag)}</code> | {_escape_markdown(text)} |"
            for flag, text in records
        ]:
            parts.append("\n".join(["| argument | meaning |", "|---|---|", *rows]))
    return "\n\n".join(parts)


def _escape_markdown(text: str) -> str:
    """Help is plain text, so nothing in it may pass for Markdown."""
    return re.sub(r"[|\[\]*_]", lambda mark: f"&#{ord(mark[0])};", html.escape(text, quote=False))
