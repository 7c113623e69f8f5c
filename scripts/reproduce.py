"""``qcodesign reproduce``: the paper's results section in one report."""

from pathlib import Path
from typing import Annotated

import typer

from ..common.progress import create_progress_display
from ..evaluation.reproduction.findings import VERDICTS, count_verdicts
from ..evaluation.reproduction.report import STUDIES, format_headline, reproduce, resolve_seed_count
from .console import (
    Overwrite,
    create_run_directory,
    prepare_output_file,
    print_table,
    stderr_console,
    stdout_console,
)

MAX_SEEDS = 1000


def command(
    out: Annotated[
        Path | None, typer.Option(help="The output directory; by default a new one in runs/.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Two seeds and a smaller grid.")] = False,
    seeds: Annotated[
        int | None,
        typer.Option(
            min=1, max=MAX_SEEDS, help="The number of seeds; by default 10, or 2 with --quick."
        ),
    ] = None,
    overwrite: Overwrite = False,
    markdown: Annotated[
        bool, typer.Option("--markdown", help="Print every comparison, as in summary.md.")
    ] = False,
) -> None:
    """Run every study of the paper, and compare with the published results in report.html."""
    out = out or create_run_directory(Path("runs"), "reproduction")
    for name in ("report.html", "summary.md"):
        prepare_output_file(out / name, overwrite)
    with create_progress_display(stderr_console) as display:
        task = display.add_task("", total=len(STUDIES))

        def show_study(title: str) -> None:
            display.update(task, description=title, completed=list(STUDIES).index(title))

        results = reproduce(out, quick=quick, seeds=seeds, on_study=show_study)
        display.update(task, completed=len(STUDIES))
    if markdown:
        stdout_console.print((out / "summary.md").read_text(encoding="utf-8"), soft_wrap=True)
    else:
        rows = [(title, *count_verdicts(findings)) for title, findings in results.items()]
        print_table("Published numbers", ["study", *VERDICTS], rows)
        stdout_console.print(format_headline(results, resolve_seed_count(quick, seeds)))
    stdout_console.print(f"Wrote {out / 'report.html'}", soft_wrap=True)
