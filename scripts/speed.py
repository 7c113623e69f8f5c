"""``qcodesign speed``: timings on this machine, compared with SciPy, Qiskit and heyoka."""

from collections.abc import Callable, Iterable
from typing import Annotated

import typer

from ..common.runtime.threads import get_thread_count
from ..common.validation import validate_choice
from ..evaluation.reports.formatting import format_markdown_table
from ..evaluation.timing import heyoka_peer, simulation
from ..evaluation.timing.qite import measure_qite_scaling, measure_qite_step_speed
from ..evaluation.timing.solver_study import pivot_by_solver, run_solver_study
from ..evaluation.timing.tuner import measure_tuner_speed
from .console import print_table, stderr_console, stdout_console

PARTS: dict[str, tuple[str, Callable[[], Iterable[simulation.TimingRow]]]] = {
    "qite": (
        "One QITE step, compared with qiskit-algorithms with ReverseQGT",
        measure_qite_step_speed,
    ),
    "scaling": ("QITE with 2 repetitions and 60 steps, by size", measure_qite_scaling),
    "horizon": (
        "Horizon costs in a batch of 256, compared with solve_ivp",
        simulation.measure_horizon_speed,
    ),
    "vector": (
        "A batch of 64 environments, compared with solve_ivp",
        simulation.measure_vector_speed,
    ),
    "heyoka": (
        "A step of 256 environments on one thread, compared with heyoka",
        heyoka_peer.measure_heyoka_speed,
    ),
    "decisions": ("Time of act", simulation.measure_decision_speed),
    "tuner": ("A tuner's step while it searches in parallel", measure_tuner_speed),
    "episodes": ("One episode in a new process", simulation.measure_episode_footprint),
    "first": (
        "qcodesign run servo-v1 --agent quantum-identified",
        simulation.measure_first_command,
    ),
}
SOLVER_STUDY = (
    "Problems solved/tried by 32 candidates (median ms), by family (qubits)",
    lambda: pivot_by_solver(run_solver_study()),
)


def command(
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PART", help=f"Measure only this part: {', '.join(PARTS)}. May be repeated."
        ),
    ] = None,
    solvers: Annotated[
        bool,
        typer.Option(
            "--solvers",
            help="Compare the solvers of the binary problem (QUBO), instead of the default parts.",
        ),
    ] = False,
    markdown: Annotated[
        bool, typer.Option("--markdown", help="Print the tables as Markdown.")
    ] = False,
) -> None:
    """Measure speed and memory against SciPy, Qiskit and heyoka, if installed. It takes minutes."""
    default_names = [name for name in PARTS if name != "heyoka" or heyoka_peer.is_installed()]
    selected_parts = [
        PARTS[validate_choice("part", name, PARTS)]
        for name in only or ([] if solvers else default_names)
    ]
    stdout_console.print(f"Threads: {get_thread_count()}. Leave the machine otherwise idle.")
    for title, measure in [*selected_parts, *([SOLVER_STUDY] if solvers else [])]:
        with stderr_console.status(f"Measuring: {title}"):
            rows = list(measure())
        header = [name if "(" in name else name.replace("_", " ") for name in rows[0]]
        cells = [list(row.values()) for row in rows]
        if markdown:
            stdout_console.print(
                f"### {title}\n\n{format_markdown_table(header, cells)}\n", soft_wrap=True
            )
        else:
            print_table(title, header, cells)
