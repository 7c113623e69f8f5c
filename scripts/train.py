"""``qcodesign train``: train an RL policy, and plot its learning curve."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..agents.rl import ALGORITHMS
from ..agents.rl.policy import POLICY_FILE
from ..agents.rl.warm_start import train
from ..common.progress import create_progress_display
from ..common.serialization import write_image
from ..envs import make_env
from ..evaluation.reports.learning_curve import plot_learning_curve
from .certify import ShieldOption, apply_shield
from .console import (
    EnvArgument,
    EnvOptions,
    check_output_directory,
    parse_options,
    print_table,
    stderr_console,
    stdout_console,
)
from .main import EXIT_INTERRUPTED

CURVE_FILE = "learning_curve.png"


def command(
    env_name: EnvArgument,
    algo: Annotated[str, typer.Option(help=f"The RL algorithm: {', '.join(ALGORITHMS)}.")] = "ppo",
    out: Annotated[
        Path | None,
        typer.Option(
            help="The directory for the policy, its checkpoint and its learning curve.",
            show_default="runs/ENV-ALGO-SEED",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(help="The seed of the training. The same seed reproduces it.")
    ] = 0,
    steps: Annotated[
        int | None,
        typer.Option(
            help="The training budget, in environment steps.",
            show_default="the algorithm's default",
        ),
    ] = None,
    option: EnvOptions = None,
    shield: ShieldOption = None,
) -> None:
    """Train an RL policy from the best constant design. The same command resumes a run."""
    if out is None:
        run_name = f"{Path(env_name).name.replace(':', '-')}-{algo.lower()}-{seed}"
        out = Path("runs", f"{run_name}-shielded" if shield else run_name)
    check_output_directory(out)
    env = apply_shield(make_env(env_name, **parse_options(option)), shield)
    display = create_progress_display(stderr_console)
    task = display.add_task("training", total=None)

    def show_progress(training: dict[str, Any]) -> None:
        step_count, cost = training["curve"][-1]
        text = f"cost {cost:.5g}, best {training['best'][1]:.5g}"
        display.update(task, completed=step_count, total=training["budget"], description=text)
        if not stderr_console.is_terminal:
            stderr_console.print(f"{step_count}/{training['budget']} steps: {text}")

    if stderr_console.is_terminal:
        display.start()
    try:
        agent = train(env, algo, out=out, seed=seed, steps=steps, on_progress=show_progress)
    except KeyboardInterrupt:
        stderr_console.print("Interrupted. The same command resumes from the last checkpoint.")
        raise typer.Exit(EXIT_INTERRUPTED) from None
    finally:
        if stderr_console.is_terminal:
            display.stop()
    training = agent.training
    write_image(out / CURVE_FILE, plot_learning_curve(training, env_name).savefig, dpi=130)
    print_table(
        f"{training['algorithm'].upper()} on {env_name}",
        ["selected step", "true validation cost", "before training"],
        [[*training["best"], training["curve"][0][1]]],
    )
    usage = training["used"] | {
        "all": {"steps": training["total_steps"], "seconds": training["seconds"]}
    }
    rows = [[name, phase["steps"], phase["seconds"]] for name, phase in usage.items()]
    print_table("Resource usage", ["phase", "steps", "seconds"], rows)
    stdout_console.print(f"Policy: {out / POLICY_FILE}\nCurve: {out / CURVE_FILE}", soft_wrap=True)
