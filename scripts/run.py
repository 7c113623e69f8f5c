"""``qcodesign run``: run an agent for one episode, and write its record and figures."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..agents import Parallel, ScheduleAgent, make_agent
from ..agents.design.commissioning.procedure import NO_STABLE_DESIGN_MESSAGE
from ..agents.registry import AGENTS
from ..agents.rl import ALGORITHMS
from ..agents.rl.external.model_file import PICKLE_NOTICE, is_model_file
from ..common.progress import create_progress_display
from ..common.serialization import write_image
from ..envs import make_env
from ..envs.model.margin_requirements import format_margin_label
from ..envs.wrappers.shield import find_safe_set
from ..evaluation import Episode, run_episode
from ..evaluation.certificates.episodes.verdict import certify_run
from ..evaluation.episodes.episode import PRIVILEGED_INFORMATION
from ..evaluation.episodes.estimates import format_final_estimates
from ..evaluation.episodes.figures import DPI, FIGURE_NAMES, save_figures
from .certify import ShieldOption, apply_shield
from .console import (
    EnvArgument,
    EnvOptions,
    Overwrite,
    check_output_directory,
    create_run_directory,
    parse_numbers,
    parse_options,
    prepare_output_file,
    print_table,
    stderr_console,
    stdout_console,
)

FIGURE_FILES = tuple(f"{name}.png" for name in (*FIGURE_NAMES, "proof"))
FIGURE_POINT_COUNT = 4000  # per curve, over the entire episode
RESERVED_AGENT_KEYS = {"seed": "--seed", "env": "the argument ENV", "name": "--agent"}

OptionalText = str | None
AgentName = Annotated[
    str,
    typer.Option(
        "--agent",
        help="The agent: a name from 'qcodesign list', a saved schedule or policy, "
        "your own as FILE.py:NAME or MODULE:NAME, or a Stable-Baselines3 MODEL.zip. Loading a zip "
        "runs the pickled code in it.",
    ),
]
AgentOptions = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="An option of the agent, such as params=[100,100,1,1] for the agent 'fixed'. The "
        "value is written as in Python or JSON. May be repeated.",
    ),
]


def _declare_option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar)


def reject_untrained_algorithm(agent: str, env_name: str) -> None:
    """Raise ValueError if `agent` names an RL algorithm rather than a trained policy."""
    if agent.casefold() in ALGORITHMS and not Path(agent).exists():
        raise ValueError(
            f"{agent} must be trained first: 'qcodesign train {env_name} --algo {agent.lower()} "
            f"--out policy', then 'qcodesign run {env_name} --agent policy'"
        )


def make_agent_with_notices(name: str, env: Any, seed: int, options: dict[str, Any]) -> Any:
    """Call `make_agent`, and print notices about pickled code and privileged information."""
    if is_model_file(name):
        stderr_console.print(PICKLE_NOTICE.format(name), soft_wrap=True)
    agent = make_agent(name, env, seed, **options)
    if file := getattr(agent, "statistics_file", None):
        stdout_console.print(f"Observations are normalised with {file}.", soft_wrap=True)
    if privileged := PRIVILEGED_INFORMATION.get(getattr(agent, "sees", "")):
        identified_name = f"{name.casefold()}-identified"
        hint = (
            f" --agent {identified_name} has only measurements."
            if identified_name in AGENTS
            else ""
        )
        stdout_console.print(f"The agent {name} has access to {privileged}.{hint}", soft_wrap=True)
    return agent


def command(
    env_name: EnvArgument,
    agent: AgentName = "quantum",
    preset: Annotated[
        OptionalText,
        _declare_option("The agent's settings: the defaults, or the paper's.", "default|paper"),
    ] = None,
    solver: Annotated[
        OptionalText,
        _declare_option(
            "The solver of the quantum agent's binary problem (QUBO): a name from 'qcodesign "
            "list', or your own as FILE.py:NAME or MODULE:NAME.",
            "NAME",
        ),
    ] = None,
    model: Annotated[
        OptionalText,
        _declare_option(
            "The physical parameters with which the agent predicts: the true ones, the data "
            "sheet's, or those that it identifies from measurements.",
            "true|nominal|identified",
        ),
    ] = None,
    mode: Annotated[
        OptionalText,
        _declare_option(
            "When the agent redesigns: periodic (every interval), conditional (on a "
            "trigger), supervisory (if the predicted cost falls enough) or parallel (while the "
            "plant keeps running).",
            "MODE",
        ),
    ] = None,
    delay: Annotated[
        float | None,
        typer.Option(
            help="The parallel mode's simulated design time (s), for reproducible runs. Without it "
            "the search runs in a thread, and the plant runs in real time."
        ),
    ] = None,
    start: Annotated[
        OptionalText,
        _declare_option(
            "The initial design: gains, then Lyapunov weights.",
            "P1,P2,…",
        ),
    ] = None,
    seed: Annotated[
        int,
        typer.Option(
            min=0, help="The seed of the scenario and the agent. The same seed reproduces a run."
        ),
    ] = 0,
    state: Annotated[
        OptionalText, _declare_option("Override the plant's initial state.", "X1,X2,…")
    ] = None,
    option: EnvOptions = None,
    agent_option: AgentOptions = None,
    out: Annotated[
        Path | None, typer.Option(help="The output directory; by default a new one in runs/.")
    ] = None,
    overwrite: Overwrite = False,
    shield: ShieldOption = None,
) -> None:
    """Run an agent for one episode; write episode.json, schedule.json and figures.

    Exits with 1 if the plant failed.
    """
    reject_untrained_algorithm(agent, env_name)
    if out is None:
        check_output_directory(Path("runs"))
    else:
        for name in ("episode.json", "schedule.json", *FIGURE_FILES):
            prepare_output_file(out / name, overwrite)
    flag_options = {"preset": preset, "solver": solver, "model": model, "mode": mode}
    options = parse_options(agent_option, RESERVED_AGENT_KEYS)
    options |= {key: text for key, text in flag_options.items() if text}
    if start is not None:
        options["start"] = parse_numbers("--start", start)
    if delay is not None:
        if str(options.get("mode", "parallel")).casefold() != "parallel":
            raise ValueError(f"--delay belongs to --mode parallel, not to {options['mode']}")
        options["mode"] = Parallel(delay)
    reset_options = None if state is None else {"state": parse_numbers("--state", state)}
    env = make_env(env_name, **parse_options(option))
    shielded_env = apply_shield(env, shield)
    agent_instance = make_agent_with_notices(agent, shielded_env, seed, options)
    with create_progress_display(stderr_console) as display, warnings.catch_warnings():
        # The summary reports this condition if it persists.
        warnings.filterwarnings("ignore", NO_STABLE_DESIGN_MESSAGE)
        commissioning_task = display.add_task("commissioning", total=100, visible=False)
        task = display.add_task("starting (the first run compiles)", total=len(env.plant.times) - 1)

        def show_commissioning(fraction: float) -> None:
            display.update(commissioning_task, completed=int(100 * fraction), visible=True)

        def show_step(info: dict[str, Any]) -> None:
            display.update(task, advance=1, description=f"error {info['error_norm']:9.3g}")

        episode = run_episode(
            shielded_env,
            agent_instance,
            seed,
            options=reset_options,
            samples=max(20, FIGURE_POINT_COUNT // len(env.plant.times)),
            on_step=show_step,
            on_commissioning=show_commissioning,
        )
    out = out or create_run_directory(Path("runs"), env.plant.name)
    episode.save(out / "episode.json")
    for name in FIGURE_FILES:  # Remove stale figures, since a run writes only some of these.
        (out / name).unlink(missing_ok=True)
    ScheduleAgent(env, episode.intervals.params).save(out / "schedule.json")
    save_figures(episode, out)
    print_table(
        f"{env.plant.name}, {agent}, seed {seed}", ["measure", "value"], _tabulate_summary(episode)
    )
    if estimates := format_final_estimates(episode):
        final_time = max(item.time[-1] for item in episode.estimates.values())
        title = f"the agent's estimates at {env.plant.display.moment(final_time)}"
        print_table(title, ["quantity", "estimate ± 2σ", "truth"], estimates)
    with create_progress_display(stderr_console) as display:
        task = display.add_task("proving", total=1)
        proof = certify_run(env.plant, episode, find_safe_set(shielded_env))
        display.advance(task)
    if proof.proofs:
        write_image(out / "proof.png", proof.plot_certificates().savefig, dpi=DPI)
    stdout_console.print(str(proof), soft_wrap=True)
    stdout_console.print(f"Wrote episode.json, schedule.json and figures to {out}", soft_wrap=True)
    for caution in episode.cautions:
        stderr_console.print(caution, soft_wrap=True)
    if episode.failure:
        raise typer.Exit(1)


def _explain_missing_margins(episode: Episode) -> str:
    if episode.intervals.margins.size:
        return "none: no linear loop"
    return "see 'qcodesign margins'" if episode.env["inputs"] else "none: no actuator"


def _tabulate_summary(episode: Episode) -> list[tuple[str, Any]]:
    """Return the (measure, value) rows of the summary table."""
    intervals, always_shown = episode.intervals, ("cost", "performance", "decay_penalty")
    milliseconds = 1e3 * intervals.decision_seconds
    commissioning = episode.commissioning
    return [
        ("outcome", f"{episode.outcome} at {episode.samples.time[-1]:.4g} {episode.time_unit}"),
        ("behaviour", episode.behaviour),
        *(
            (name.replace("_", " "), value)
            for name, value in episode.totals.items()
            if name in always_shown or (value and name.endswith("penalty"))
        ),
        ("final error norm", None if episode.failure else float(intervals.error_norm[-1])),
        *(
            (f"worst {format_margin_label(name, episode.time_unit)}", value)
            for name, value in episode.margins.items()
        ),
        *([("margins", _explain_missing_margins(episode))] * (not episode.margins)),
        *(
            [(f"commissioning, by {commissioning['method']} (s)", commissioning["seconds"])]
            if commissioning
            else []
        ),
        ("decision time, median (ms)", float(np.median(milliseconds))),
        ("decision time, maximum (ms)", float(milliseconds.max())),
        ("redesign interval (ms)", 1e3 * episode.interval_seconds),
        ("decisions over the interval", episode.late_decisions),
        ("simulated trajectories", int(intervals.evaluations.sum())),
    ]
