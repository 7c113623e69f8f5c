"""``qcodesign record``: an agent's episodes as a Minari dataset."""

from typing import Annotated

import typer

from ..common.progress import create_progress_display
from ..envs import make_env
from ..envs.wrappers.scaling import FIRST_TRAINING_SEED
from ..evaluation.datasets import check_dataset_id, record_dataset
from .certify import ShieldOption, apply_shield
from .console import EnvArgument, EnvOptions, parse_options, stderr_console, stdout_console
from .run import (
    RESERVED_AGENT_KEYS,
    AgentName,
    AgentOptions,
    make_agent_with_notices,
    reject_untrained_algorithm,
)


def command(
    env_name: EnvArgument,
    dataset: Annotated[
        str,
        typer.Argument(metavar="DATASET", help="The new dataset's id, such as servo/expert-v0."),
    ],
    agent: AgentName = "quantum-identified",
    episodes: Annotated[int, typer.Option(min=1, help="The number of episodes.")] = 100,
    seed: Annotated[
        int,
        typer.Option(min=0, help="The first episode's seed. Benchmarks use those from 0 up."),
    ] = FIRST_TRAINING_SEED,
    option: EnvOptions = None,
    agent_option: AgentOptions = None,
    shield: ShieldOption = None,
) -> None:
    """Write an agent's episodes as a Minari dataset. Needs the minari extra.

    The directory is MINARI_DATASETS_PATH, or else ~/.minari/datasets. An existing id is rejected.
    An interrupted run keeps the completed episodes.
    """
    reject_untrained_algorithm(agent, env_name)
    check_dataset_id(dataset)
    env = apply_shield(make_env(env_name, **parse_options(option)), shield)
    agent_instance = make_agent_with_notices(
        agent, env, seed, parse_options(agent_option, RESERVED_AGENT_KEYS)
    )
    with create_progress_display(stderr_console) as display:
        task = display.add_task("episodes", total=episodes)
        written = record_dataset(
            env,
            agent_instance,
            dataset,
            episodes,
            seed=seed,
            on_episode=lambda: display.advance(task),
        )
    stdout_console.print(
        f"Wrote {written.total_episodes:,} episodes of {written.total_steps:,} steps in total to "
        f"{written.storage.data_path.parent}; minari.load_dataset({dataset!r}) loads them",
        soft_wrap=True,
    )
