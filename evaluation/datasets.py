"""Write an agent's episodes as a Minari dataset, for offline RL and imitation."""

import copy
import importlib
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, WrapperSpec

from ..agents.rl.external.agent import coerce_agent
from ..common.serialization import check_writable, get_library_versions, to_jsonable
from ..common.validation import validate_integer
from ..envs.env import unwrap_env
from ..envs.wrapper_checks import WrapperMonitor, list_changes, list_wrappers
from ..envs.wrappers.scaling import FIRST_TRAINING_SEED
from ..envs.wrappers.shield import list_shields

FORMAT_VERSION = 1
DATASETS_PATH_VARIABLE = "MINARI_DATASETS_PATH"


def _import_minari() -> Any:
    try:
        importlib.import_module("h5py")
        return importlib.import_module("minari")
    except ImportError as error:
        raise ImportError(
            f"datasets need Minari ({error}). Install the minari extra: "
            "pip install 'qcodesign[minari]', or in a checkout pip install '.[minari]'"
        ) from error


def check_dataset_id(dataset_id: str) -> None:
    """Raise an error unless ``dataset_id`` is well-formed, unused and in a writable directory."""
    if not re.fullmatch(r"([-\w]{2,}/)*[-\w]+-v\d+", dataset_id):
        raise ValueError(
            f"dataset_id must have the form NAME-vN or NAMESPACE/NAME-vN, as in servo/expert-v0, "
            f"not {dataset_id!r}"
        )
    path = _import_minari().storage.get_dataset_path(dataset_id)
    if path.exists():
        raise FileExistsError(
            f"the dataset {dataset_id} exists at {path}; choose another version, or remove it "
            f"with 'minari delete {dataset_id}'"
        )
    check_writable(path.parent)


def _stack_infos(infos: list[Any]) -> Any:
    """Stack nested dicts into a dict of arrays, keeping only the keys that every step has."""
    if isinstance(infos[0], dict):
        keys = [key for key in infos[0] if all(key in info for info in infos)]
        return {key: _stack_infos([info[key] for info in infos]) for key in keys}
    return infos if isinstance(infos[0], str) else np.array(infos)


def _record_episode(env: Any, agent: Any, seed: int) -> Any:
    """Run one episode, seeded as in `run_episode`, and return it as a Minari ``EpisodeBuffer``."""
    observation, info = env.reset(seed=seed)
    agent.reset(np.random.default_rng(seed).spawn(1)[0])
    monitor = WrapperMonitor(unwrap_env(env), list_wrappers(env))
    observations, infos = [observation], [info]
    actions, rewards, terminations, truncations = [], [], [], []
    is_done = False
    while not is_done:
        action = np.clip(agent.act(observation, info), -1, 1).astype(env.action_space.dtype)
        monitor.record_actions(action)
        observation, reward, terminated, truncated, info = env.step(action)
        monitor.check_step(observation)
        observations.append(observation)
        infos.append(info)
        actions.append(action)
        rewards.append(reward)
        terminations.append(terminated)
        truncations.append(truncated)
        is_done = terminated or truncated
    return _import_minari().data_collector.EpisodeBuffer(
        seed=seed,
        observations=np.array(observations),
        actions=np.array(actions),
        rewards=np.array(rewards),
        terminations=np.array(terminations),
        truncations=np.array(truncations),
        infos=_stack_infos(infos),
    )


def _is_serializable(spec: EnvSpec, wrapper: WrapperSpec) -> bool:
    """Return True if another process can rebuild ``wrapper`` from the JSON of ``spec``."""
    if wrapper.kwargs is None or wrapper.entry_point.startswith("__main__:"):
        return False
    try:
        _replace_wrappers(spec, [wrapper]).to_json()
    except (TypeError, ValueError):
        return False
    return True


def _replace_wrappers(spec: EnvSpec, wrapper_specs: Sequence[WrapperSpec]) -> EnvSpec:
    changed_spec = copy.copy(spec)
    changed_spec.additional_wrappers = tuple(wrapper_specs)
    return changed_spec


def _replays_episode(spec: EnvSpec, episode: Any) -> bool:
    """Return True if the environment of ``spec`` reproduces ``episode`` from its actions."""
    env: Any = gym.make(spec)
    columns = episode.observations[1:], episode.rewards, episode.terminations, episode.truncations
    with closing(env):
        env.reset(seed=episode.seed)
        return all(
            np.array_equal(actual, expected, equal_nan=True)
            for action, *recorded in zip(episode.actions, *columns, strict=True)
            for actual, expected in zip(env.step(action)[:4], recorded, strict=True)
        )


def _build_spec(env: Any, episode: Any) -> EnvSpec:
    """Return a spec that rebuilds ``env``, without passive wrappers that a spec cannot hold.

    A wrapper is passive if its class changes nothing and ``episode`` is the same without it.

    Raises:
        ValueError: No spec describes ``env``.
    """
    if env.spec is None:
        raise ValueError("it was not built by make_env or gym.make")
    if list_shields(env):
        raise ValueError("an EnvSpec cannot store the safe set of a shield")
    recorded = env.spec.additional_wrappers
    spec = _replace_wrappers(
        env.spec, [item for item in recorded if _is_serializable(env.spec, item)]
    )
    spec.to_json()
    if omitted := [item.name for item in recorded if item not in spec.additional_wrappers]:
        is_active = any(
            list_changes(item) for item in list_wrappers(env) if type(item).__name__ in omitted
        )
        if is_active or not _replays_episode(spec, episode):
            raise ValueError(
                f"the wrapper {' or '.join(omitted)} changes the episodes, and its arguments "
                "cannot be stored; see gymnasium.utils.RecordConstructorArgs"
            )
    return spec


def _find_spec(env: Any, episode: Any) -> EnvSpec | None:
    """Return the result of `_build_spec`, or None with a warning."""
    try:
        return _build_spec(env, episode)
    except (TypeError, ValueError) as error:
        warnings.warn(f"the dataset cannot recover its environment: {error}", stacklevel=3)
        return None


def record_dataset(
    env: Any,
    agent: Any,
    dataset_id: str,
    episodes: int = 100,
    *,
    seed: int = FIRST_TRAINING_SEED,
    on_episode: Callable[[], object] | None = None,
) -> Any:
    """Run an agent, and return its episodes as a new ``minari.MinariDataset``.

    The dataset is stored in the directory ``MINARI_DATASETS_PATH``, by default
    ``~/.minari/datasets``. Each episode is stored with its infos when it ends, so an interrupted
    run keeps the finished ones. ``dataset.storage.metadata["qcodesign"]`` has the names of the
    observation and action entries, and the agent's information class and settings.

    Args:
        env: The environment. ``recover_environment`` rebuilds it unless it has a `Shield`, or
            was made from a `Plant` object. It omits passive wrappers that Gymnasium cannot rebuild,
            such as ``Monitor``. A plant's file, and any file among the options, must be at the
            same path. Behind a shield, the actions are those that the agent requested,
            and ``infos["params"]`` holds the designs that were applied.
        agent: Any agent that `run_episode` accepts.
        dataset_id: Such as ``"servo/expert-v0"``. An existing id raises a FileExistsError.
        episodes: The number of episodes.
        seed: The first of their consecutive seeds. Benchmarks use the seeds from 0 up.
        on_episode: Called after each episode is stored.
    """
    first_seed = validate_integer("the seed", seed, minimum=0)
    episode_count = validate_integer("episodes", episodes)
    check_dataset_id(dataset_id)
    base_env, agent = unwrap_env(env), coerce_agent(agent, env)
    if not base_env.action_names:
        raise ValueError(f"{base_env.plant.name} has no gains or weights, so it has no actions")
    dataset = None
    for episode_seed in range(first_seed, first_seed + episode_count):
        episode = _record_episode(env, agent, episode_seed)
        if dataset is None:
            dataset = _create_dataset(dataset_id, episode, env, _find_spec(env, episode), agent)
        else:
            dataset.update_dataset_from_buffer([episode])
        if on_episode:
            on_episode()
    return dataset


@contextmanager
def _guard_creation(dataset_id: str) -> Iterator[None]:
    """Make Minari's root directory absolute, and delete a partial dataset after a failure.

    Minari fails if ``MINARI_DATASETS_PATH`` is a relative path.
    """
    # The id may have been taken during the first episode, and that dataset must not be deleted.
    check_dataset_id(dataset_id)
    original_value = os.environ.get(DATASETS_PATH_VARIABLE)
    root = _import_minari().storage.get_dataset_path().absolute()
    os.environ[DATASETS_PATH_VARIABLE] = str(root)
    try:
        yield
    except (FileExistsError, ValueError):
        raise  # Another process may have taken the id.
    except BaseException:
        shutil.rmtree(root / dataset_id, ignore_errors=True)
        raise
    finally:
        if original_value is None:
            del os.environ[DATASETS_PATH_VARIABLE]
        else:
            os.environ[DATASETS_PATH_VARIABLE] = original_value


def _create_dataset(
    dataset_id: str, first_episode: Any, env: Any, spec: EnvSpec | None, agent: Any
) -> Any:
    """Create the dataset from ``first_episode``, and add the ``"qcodesign"`` metadata."""
    label, agent_name = unwrap_env(env).label, type(agent).__name__
    knowledge = getattr(agent, "knowledge", "not stated")
    with _guard_creation(dataset_id), warnings.catch_warnings():
        # Minari warns about each optional argument that is None, such as the author.
        warnings.filterwarnings("ignore", r".*(is set to None|env_spec is None)")
        dataset = _import_minari().create_dataset_from_buffers(
            dataset_id,
            [first_episode],
            spec,
            algorithm_name=agent_name,
            observation_space=env.observation_space,
            action_space=env.action_space,
            description=f"{agent_name} on {label['plant']}. What the agent knows: {knowledge}.",
            requirements=["qcodesign"],
        )
    metadata = label | {
        "sees": getattr(agent, "sees", "unstated"),
        "settings": getattr(agent, "settings", {}),
        "version": FORMAT_VERSION,
        "versions": get_library_versions(),
    }
    dataset.storage.update_metadata({"qcodesign": to_jsonable(metadata)})
    return dataset
