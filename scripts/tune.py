"""``qcodesign tune``: from logged runs to validated gains, a report and C."""

import dataclasses
import runpy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NoReturn

import numpy as np
import typer

from ..agents import Advice, advise
from ..agents.identification.process_plant import NoProcessModelError, identify_process
from ..agents.tuning.log_tuning.speed import check_speed
from ..common.io.logs.log import Log
from ..envs import dead_time_plant, make_env
from ..evaluation import TuningReport, export_c
from ..evaluation.c_export.ownership import check_replaceable, write_generated
from ..evaluation.reports.tuning.identification import build_failure_page, tabulate_candidates
from ..evaluation.reports.tuning.process_file import format_process_file
from ..evaluation.reports.tuning.step_metrics import compute_step_metrics
from .console import (
    Overwrite,
    check_output_directory,
    create_run_directory,
    parse_design,
    parse_numbers,
    parse_options,
    prepare_output_file,
    print_table,
    stderr_console,
    stdout_console,
)

Design = list[float] | dict[str, float]
CONTROLLER_FILES, PROCESS_FILE = ("controller.h", "controller.c"), "process.py"


@dataclasses.dataclass(frozen=True)
class _Destination:
    """The value of ``--out``, and the source files that the run may generate in it."""

    path: Path | None
    source_names: Sequence[str]

    @property
    def is_report_only(self) -> bool:
        return self.path is not None and self.path.suffix.lower() == ".html"

    def check_writable(self, overwrite: bool) -> None:
        """Raise if a result could not be written, or would replace a user's file."""
        if self.path is None:
            check_output_directory(Path("runs"))
        elif self.is_report_only:
            prepare_output_file(self.path, overwrite)
        else:
            prepare_output_file(self.path / "report.html", overwrite)
            for name in self.source_names:
                prepare_output_file(self.path / name, overwrite)
                check_replaceable(self.path / name)

    def create_report_path(self, run_name: str) -> Path:
        """Return the path of the report, in a new directory if ``--out`` was not given."""
        if self.path is None:
            return create_run_directory(Path("runs"), run_name) / "report.html"
        return self.path if self.is_report_only else self.path / "report.html"

    def remove_stale(self, names: Sequence[str]) -> None:
        """Delete an earlier run's files, which `check_writable` found to be generated ones."""
        if self.path is None or self.is_report_only:
            return
        for path in (self.path / name for name in names):
            if path.exists():
                write_generated(path, "")  # This backs up a file that may hold edits.
                path.unlink()
                stdout_console.print(f"Removed {path}, which an earlier run wrote.", soft_wrap=True)


def _parse_columns(pairs: list[str] | None) -> dict[str, str]:
    columns = {}
    for pair in pairs or ():
        name, _, column = map(str.strip, pair.partition("="))
        if not (name and column):
            raise ValueError(f"--column is written NAME=COLUMN, not {pair!r}")
        columns[name] = column
    return columns


def _infer_law(start: Design | None) -> str:
    """Return the law that has the gains in ``start``; PID if there are none."""
    if isinstance(start, dict):
        return "P" + "I" * ("ki" in start) + "D" * ("kd" in start)
    return "PID"[: len(start or "PID")]


def _check_unsigned(start: Design | None) -> None:
    """Raise ValueError for a negative gain, since a process model's PID takes its sign from K."""
    named = (
        start
        if isinstance(start, dict)
        else dict(zip(("kp", "ki", "kd"), start or (), strict=False))
    )
    if negative := [name for name, value in named.items() if value < 0]:
        raise ValueError(f"give {negative[0]} without its sign, which follows from the process")


def _describe_pid(advice: Advice, arguments: Mapping[str, Any]) -> Iterator[str]:
    """Yield what a user needs to enter the gains in a controller of their own."""
    plant, gains = advice.fit.described, advice.gains
    kp, input_name, output_name = gains["kp"], arguments["input"], arguments["output"]
    parts = [f"Kp = {kp:.4g}"]
    if gains.get("ki"):
        parts.append(f"Ti = {kp / gains['ki']:.4g} s")
    if gains.get("kd") and kp:
        lag = gains.get("tf") or -1 / float(plant.dynamics[-1].diff(plant.states[-1]))
        parts.append(
            f"Td = {gains['kd'] / kp:.4g} s, on {output_name} through a filter of {lag:.3g} s"
        )
    yield f"In the standard form, {', '.join(parts)}. The sample time is {plant.sample_time:g} s."
    weight = gains.get("setpoint_weight", arguments.get("setpoint_weight", 1))
    if weight != 1:
        yield (
            f"The proportional term is Kp·(b·r − {output_name}), with the set-point weight "
            f"b = {weight:.3g}."
        )
        unweighted = np.where(np.array(plant.param_names) == "setpoint_weight", 1.0, advice.new)
        metrics = (
            compute_step_metrics(advice.fit, unweighted) if "setpoint_weight" in gains else None
        )
        if metrics and metrics.overshoot_percent is not None:
            yield (
                "Without that weight the margins and the load response are the same, and the "
                f"overshoot is {metrics.overshoot_percent:.0f}%."
            )
    if arguments["gain"].value < 0:
        yield (
            f"More {input_name} lowers {output_name}, so the gains act on the error "
            f"{output_name} − r."
        )
    if arguments["limits"] is None:
        yield f"{input_name} is taken to have no limits; --limits gives them, and adds anti-windup."


def _exit_rejected(causes: Sequence[str]) -> NoReturn:
    for cause in causes:
        stderr_console.print(f"rejected: {cause}", soft_wrap=True)
    stderr_console.print("No controller was written.")
    raise typer.Exit(1)


def _report_failed_fit(
    error: NoProcessModelError,
    logs: Sequence[Log],
    input_name: str,
    output_name: str,
    destination: _Destination,
) -> NoReturn:
    """Write the report for logs that no model explains, and exit with 1."""
    tables = [log.read({input_name: "", output_name: ""}) for log in logs]
    signals = [
        (time, {output_name: values[:, 1], input_name: values[:, 0]}) for time, values in tables
    ]
    message = str(error)
    cause = f"{message[0].upper()}{message[1:]}."
    destination.remove_stale(destination.source_names)
    path = destination.create_report_path("no model")
    build_failure_page(cause, error.candidates, signals).save(path)
    stdout_console.print(f"Wrote {path}", soft_wrap=True)
    _exit_rejected([cause])


def _print_report(report: TuningReport, other_warnings: Sequence[str]) -> None:
    advice = report.advice
    if advice.candidates:
        print_table("candidates", *tabulate_candidates(advice.candidates))
    print_table(report.plant.name, *report.parameters())
    print_table("its error", *report.errors())
    if not report.rejections:
        print_table("gains", *report.gains())
    for line in (*advice.fit.findings, *advice.notices, report.proof):
        stdout_console.print(line, soft_wrap=True)
    for line in dict.fromkeys([*report.warnings, *other_warnings]):
        stderr_console.print(f"warning: {line}", soft_wrap=True)


def _write_sources(
    advice: Advice, arguments: Mapping[str, Any] | None, directory: Path
) -> Iterator[Path]:
    """Write process.py if the model came from ``arguments``, and the controller if it passed."""
    plant = advice.fit.described
    if arguments is not None:
        write_generated(path := directory / PROCESS_FILE, format_process_file(arguments, advice))
        yield path
        # `qcodesign export process.py` then reproduces the controller.
        with warnings.catch_warnings(action="ignore"):
            plant = runpy.run_path(str(path))["plant"]
    if not advice.rejections:
        yield from export_c(
            plant, {str(key): advice.gains[str(key)] for key in plant.gains}, directory
        )


def command(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="[PLANT] LOG...",
            help="The plant, as for 'qcodesign run', and one or more logs. With --input and "
            "--output, the logs alone.",
        ),
    ],
    input_name: Annotated[
        str | None, typer.Option("--input", help="Without a plant: the column of the actuator.")
    ] = None,
    output_name: Annotated[
        str | None,
        typer.Option("--output", help="Without a plant: the column that is to be controlled."),
    ] = None,
    limits: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="Without a plant: the actuator's range.")
    ] = None,
    law: Annotated[
        str | None,
        typer.Option(
            metavar="P|PI|PD|PID", help="Without a plant: the law; that of --start, or else PID."
        ),
    ] = None,
    speed: Annotated[
        float,
        typer.Option(
            help="The approximate factor on the speed of the response, from 0.2 to 5. Below 1 the "
            "loop is slower and more robust."
        ),
    ] = 1.0,
    start: Annotated[
        str | None,
        typer.Option(
            help="The old gains, as 2,100 or kp=2,ki=100. By default they are recovered from the "
            "log, if it was taken under the plant's law."
        ),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=COLUMN",
            help="The column of an output, input or reference that the log calls otherwise. May be "
            "repeated.",
        ),
    ] = None,
    validate: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LOG",
            help="A log that the model must predict; by default, rows are held out of the fitted "
            "logs. May be repeated.",
        ),
    ] = None,
    encoding: Annotated[
        str | None,
        typer.Option(help="The logs' text encoding, such as cp1252; detected by default."),
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="An option of the environment, or without a plant of plant_from_log, such as "
            "sample_time=0.1. May be repeated.",
        ),
    ] = None,
    proof: Annotated[
        bool, typer.Option(help="Whether to search for a certificate of nominal stability.")
    ] = True,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the search.")] = 0,
    out: Annotated[
        Path | None,
        typer.Option(
            help="Directory for the results, or an .html file for the report alone; a new one in "
            "runs/ if not given."
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to logged runs and design gains; write report.html and the controller as C.

    Exits with 1 and writes no controller unless the model predicts held-out data, the sign of its
    gain is certain, and the loop is stable with the required margins.
    """
    initial_gains = None if start is None else parse_design("--start", start)
    columns, speed = _parse_columns(column), check_speed(speed)
    has_plant = input_name is None and output_name is None
    destination = _Destination(out, [*CONTROLLER_FILES, *[PROCESS_FILE] * (not has_plant)])
    destination.check_writable(overwrite)
    arguments, candidates = None, []
    if has_plant:
        if len(files) < 2:
            raise ValueError("give a plant and then a log, or a log with --input and --output")
        if limits or law:
            raise ValueError("--limits and --law need --input and --output; a plant has its own")
        plant, logs = make_env(files[0], **parse_options(option)).plant, files[1:]
    else:
        if input_name is None or output_name is None:
            raise ValueError("without a plant, give both --input and --output")
        if files[0].endswith(".py"):
            raise ValueError("with a plant, name its columns as in --column u=Q1, not by --input")
        _check_unsigned(initial_gains)
        logs = files
        options: dict[str, Any] = {"law": law or _infer_law(initial_gains)}
        options |= parse_options(option, {"encoding": "--encoding"})
        options |= {"limits": parse_numbers("--limits", limits)} if limits else {}
        if "I" in str(options["law"]):
            options.setdefault("setpoint_weight", (0.0, 1.0))
        try:
            process = identify_process(logs, input_name, output_name, encoding=encoding, **options)
        except NoProcessModelError as error:
            period = options.get("sample_time")
            names = (input_name, output_name)
            parsed_logs = [
                Log(log, encoding=encoding, sample_time=period, signal_names=names) for log in logs
            ]
            _report_failed_fit(error, parsed_logs, input_name, output_name, destination)
        arguments, candidates = process.arguments, process.candidates
        plant = dead_time_plant(**arguments)

    with warnings.catch_warnings(record=True) as caught:
        advice = advise(
            plant,
            logs,
            initial_gains,
            columns=columns,
            seed=seed,
            speed=speed,
            validate=validate,
            candidates=candidates,
            encoding=encoding,
        )
        if arguments is not None and not advice.rejections:
            notices = [*_describe_pid(advice, arguments), *advice.notices]
            advice = dataclasses.replace(advice, notices=notices)
        report = TuningReport(advice, prove=proof)
    if advice.rejections:
        destination.remove_stale(CONTROLLER_FILES)
    _print_report(report, [str(item.message) for item in caught])
    paths = [destination.create_report_path(plant.name)]
    report.save(paths[0])
    if not destination.is_report_only:
        paths += _write_sources(advice, arguments, paths[0].parent)
    stdout_console.print(f"Wrote {', '.join(map(str, paths))}", soft_wrap=True)
    if advice.rejections:
        _exit_rejected(advice.rejections)
