"""``qcodesign margins``: the robustness margins of one design."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from ..common.serialization import write_image
from ..envs import make_env
from ..evaluation.reports.margins.report import margins
from .console import (
    EnvArgument,
    EnvOptions,
    Overwrite,
    parse_design,
    parse_numbers,
    parse_options,
    prepare_output_file,
    print_table,
    stdout_console,
)


def command(
    env_name: EnvArgument,
    params: Annotated[
        str,
        typer.Option(
            help="The gains, as 2,100 in the plant's order or as kp=2,ki=100. By default, the "
            "plant's published baseline."
        ),
    ] = "",
    time: Annotated[
        str,
        typer.Option(
            metavar="T1,T2,…",
            help="The times whose references define the operating point; the worst is reported.",
        ),
    ] = "0",
    robust: Annotated[
        bool,
        typer.Option(
            "--robust", help="Report the worst case over the uncertain parameters' bounds."
        ),
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the Bode, Nyquist and sensitivity plots to this file.")
    ] = None,
    option: EnvOptions = None,
    overwrite: Overwrite = False,
) -> None:
    """Print a design's peak sensitivity and its gain, phase, delay and disk margins.

    Exits with 1 if the loop is unstable, or does not meet the margins that the plant requires.
    """
    design, times = parse_design("--params", params), parse_numbers("--time", time)
    if plot is not None:
        prepare_output_file(plot, overwrite)
    env = make_env(env_name, **parse_options(option))
    design = design or list(env.plant.published.baseline or ())
    if env.plant.gains and not design:
        raise ValueError(f"give --params for {', '.join(map(str, env.plant.gains))}")
    with warnings.catch_warnings(action="ignore"):  # The report includes them.
        report = margins(env, design, time=times, over="uncertain" if robust else None)
    if report.stable:
        print_table(report.title, *report.table())
    else:
        stdout_console.print(report.title, soft_wrap=True)
    for line in report.sentences():
        stdout_console.print(line, soft_wrap=True)
    if plot is not None:
        write_image(plot, report.plot().savefig, dpi=150)
        stdout_console.print(f"Wrote {plot}", soft_wrap=True)
    if not (report.stable and report.meets):
        raise typer.Exit(1)
