"""The Typer application, which imports only the requested subcommands."""

import gc
import importlib
import importlib.metadata
from collections.abc import Sequence
from types import ModuleType
from typing import Annotated

import typer

from .console import stdout_console

HELP_OPTIONS = ["-h", "--help"]


def _show_version(is_requested: bool) -> None:
    if is_requested:
        stdout_console.print(f"qcodesign {importlib.metadata.version('qcodesign')}")
        raise typer.Exit


def _declare_global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, help="Show the installed version and exit."
        ),
    ] = False,
) -> None:
    """Options that come before the subcommand."""


def _import_subcommand(name: str) -> ModuleType:
    """Import the module `name` without garbage collection, which only slows an import down."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(f".{name}", __package__)
    finally:
        if was_enabled:
            gc.enable()


def build_app(names: Sequence[str]) -> typer.Typer:
    """Return the application with the subcommands `names`."""
    app = typer.Typer(
        help="Co-design controller gains and Lyapunov weights, and compare the methods that do.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": HELP_OPTIONS},
        callback=_declare_global_options,
    )
    for name in names:
        module = _import_subcommand(name)
        app.command(name, cls=getattr(module, "Command", None))(module.command)
    return app
