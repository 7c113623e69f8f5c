"""``qcodesign bench``: compare agents on paired seeds."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from ..agents.rl.external.model_file import PICKLE_NOTICE, is_model_file
from ..common.progress import create_progress_display
from ..evaluation.benchmark import (
    Experiment,
    Progress,
    Results,
    load_experiment,
    load_suite,
    markdown_summary,
    run_benchmark,
)
from .certify import ShieldOption
from .console import (
    EnvOptions,
    parse_options,
    stderr_console,
    stdout_console,
)
from .main import EXIT_INTERRUPTED

LIST_OPTIONS = ("--envs", "--agents")
MAX_ERRORS_SHOWN = 10


class Command(TyperCommand):
    """Expands ``--envs A B`` to ``--envs A --envs B``, since Typer has no variadic options."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        expanded: list[str] = []
        option = None
        for argument in args:
            if argument.startswith("-"):
                option = argument.partition("=")[0]
            elif option in LIST_OPTIONS and expanded[-1] != option:
                expanded.append(option)
            expanded.append(argument)
        return super().parse_args(ctx, expanded)


def _build_experiment(
    file: Path | None,
    suite: str | None,
    envs: list[str] | None,
    agents: list[str] | None,
    trust: bool,
) -> Experiment:
    if file and suite:
        raise ValueError(f"give an experiment file or --suite, not both ({file} and {suite})")
    if file:
        return load_experiment(file, trusted=trust).narrowed(envs, agents)
    if suite:
        return load_suite(suite).narrowed(envs, agents)
    if not envs or not agents:
        raise ValueError("give --envs and --agents, an experiment file, or --suite quick")
    return Experiment(envs, agents)


def _run_with_progress(experiment: Experiment, out: Path, **options: Any) -> Results:
    """Call `run_benchmark` with a progress bar, and print the first `MAX_ERRORS_SHOWN` errors."""
    display, shown_errors = create_progress_display(stderr_console), list[str]()
    task = display.add_task("trainings and episodes", start=False)

    def show_progress(state: Progress) -> None:
        if not display.live.is_started:
            if state.done:
                stderr_console.print(f"Resuming: {state.done} of {state.total} tasks are done.")
            display.start()
            display.start_task(task)
        display.update(task, completed=state.done, total=state.total)
        if state.error and len(shown_errors) < MAX_ERRORS_SHOWN:
            shown_errors.append(state.error)
            stderr_console.print(state.error, soft_wrap=True)

    try:
        return run_benchmark(experiment, out, on_progress=show_progress, **options)
    except KeyboardInterrupt:
        stderr_console.print("Interrupted. Completed tasks are stored; the same command resumes.")
        raise typer.Exit(EXIT_INTERRUPTED) from None
    finally:
        if display.live.is_started:
            display.stop()


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output directory.")],
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A TOML experiment file.")
    ] = None,
    suite: Annotated[
        str | None, typer.Option(metavar="quick|tasks|full|ablation", help="A built-in experiment.")
    ] = None,
    envs: Annotated[
        list[str] | None,
        typer.Option(metavar="ENV...", help="Names, ids, MODULE:NAME or FILE.py of your plants."),
    ] = None,
    agents: Annotated[
        list[str] | None,
        typer.Option(
            metavar="AGENT...",
            help="Names, ppo, sac, td3, saved policies, schedules, FILE.py:FACTORY, or a "
            "Stable-Baselines3 MODEL.zip. Loading a zip runs the pickled code in it.",
        ),
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="Evaluation seeds.", show_default="10")
    ] = None,
    training_seeds: Annotated[
        int | None,
        typer.Option(metavar="N", help="Policies to train for each RL agent.", show_default="3"),
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="AGENT",
            help="The agent by whose cost the others are normalised.",
            show_default="constant",
        ),
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="The timeout of one episode.", show_default="3600"),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Local processes of one thread each. A single one gets all threads.",
            show_default="one per core",
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    retry_errors: Annotated[
        bool,
        typer.Option("--retry-errors", help="Rerun the tasks that raised, crashed or timed out."),
    ] = False,
    shield: ShieldOption = None,
    option: EnvOptions = None,
    on_change: Annotated[
        str,
        typer.Option(
            metavar="refuse|redo|keep",
            help="How to treat stored results if the qcodesign source behind them has changed.",
        ),
    ] = "refuse",
    certify: Annotated[
        int | None,
        typer.Option(metavar="N", help="Seeds to check for nominal stability.", show_default="0"),
    ] = None,
    trust: Annotated[
        bool,
        typer.Option(
            "--trust",
            help="Let FILE name any code: installed modules, files in other directories and "
            "pickled models.",
        ),
    ] = False,
) -> None:
    """Compare agents on paired seeds. The same --out resumes, or adds seeds and agents."""
    flags: dict[str, Any] = {"seeds": seeds, "training_seeds": training_seeds}
    flags |= {"reference": reference, "timeout": timeout, "certify": certify}
    overrides = {name: value for name, value in flags.items() if value is not None}
    experiment = replace(_build_experiment(file, suite, envs, agents, trust), **overrides)
    options = parse_options(option)
    entries = [
        replace(env, options={**env.options, **options}, shield=shield or env.shield)
        for env in experiment.envs
    ]
    experiment = replace(experiment, envs=entries)
    for model in filter(is_model_file, (agent.name for agent in experiment.agents)):
        stderr_console.print(PICKLE_NOTICE.format(model), soft_wrap=True)
    results = _run_with_progress(
        experiment,
        out,
        workers=workers,
        scheduler=scheduler,
        retry_errors=retry_errors,
        on_change=on_change,
    )
    stdout_console.print(markdown_summary(results), soft_wrap=True)
    stdout_console.print(f"Wrote results.csv, report.html and summary.md in {out}", soft_wrap=True)
    if error_count := sum(row.outcome == "error" for row in results.rows):
        stderr_console.print(
            f"warning: {error_count} of {len(results.rows)} episodes ended in an error and "
            "count as failures. The report has the causes; --retry-errors runs them again.",
            soft_wrap=True,
        )
        if error_count == len(results.rows):
            raise typer.Exit(1)
