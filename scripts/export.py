"""``qcodesign export``: write a design's controller as C."""

from pathlib import Path
from typing import Annotated

import typer

from ..envs import make_env
from ..evaluation.c_export.files import export_c, validate_controller_name
from ..evaluation.c_export.ownership import check_replaceable
from .console import (
    EnvArgument,
    EnvOptions,
    Overwrite,
    parse_design,
    parse_options,
    prepare_output_file,
    stdout_console,
)


def command(
    env: EnvArgument,
    params: Annotated[
        str, typer.Option(help="The gains, as 2,100 in the plant's order or as kp=2,ki=100.")
    ] = "",
    out: Annotated[Path, typer.Option(help="The output directory.")] = Path(),
    name: Annotated[
        str,
        typer.Option(
            help="The stem of the file names, and the prefix of their types and functions."
        ),
    ] = "controller",
    precision: Annotated[
        str, typer.Option(metavar="double|float", help="The floating-point type.")
    ] = "double",
    option: EnvOptions = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the sampled controller as C99, with no heap and no globals."""
    design = parse_design("--params", params)
    for suffix in ("h", "c"):
        path = out / f"{validate_controller_name(name)}.{suffix}"
        check_replaceable(path)
        prepare_output_file(path, overwrite)
    plant = make_env(env, **parse_options(option)).plant
    for path in export_c(plant, design, out, name=name, precision=precision):
        stdout_console.print(f"wrote {path}", soft_wrap=True)
