"""The functions that run in a worker.

Their arguments hold all inputs, and their results are the records to store, so a worker needs no
shared file system.
"""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ....agents.baselines.constant import tune_constant
from ....agents.design.commissioning.procedure import NO_STABLE_DESIGN_MESSAGE
from ....agents.registry import make_agent
from ....agents.rl.external.agent import ExternalAgent, coerce_agent
from ....agents.rl.warm_start import create_warm_start, train
from ....common.validation import Floats, validate_choice
from ....envs import CoDesignEnv, SafeSet, make_env
from ....envs.wrappers.shield import apply_shield, find_safe_set
from ...certificates.episodes.verdict import compute_nominal_stability
from ...episodes.episode import Episode
from ...episodes.runner import run_episode
from ..definition.experiment import INFORMATION_CLASSES
from ..definition.option_files import materialize_options
from ..definition.sources import SourceSnapshot
from ..records.rows import compute_episode_metrics

MAX_TRACE_POINT_COUNT = 400
_STORED_TRAINING_KEYS = ("seconds", "steps", "total_steps", "used", "curve")

# The state of one worker process, by environment label and by (environment, agent) labels.
_env_cache: dict[str, CoDesignEnv] = {}
_warmed_up_pairs: set[tuple[str, str]] = set()


@dataclass(frozen=True)
class EnvRecipe:
    """A picklable description of an environment.

    Attributes:
        label: Its label in the experiment.
        source: The first argument of `make_env`.
        options: The keyword arguments of `make_env`, with snapshots in place of files.
        safe_set: The set of its shield, if any. It is computed once, so all workers use the same.
    """

    label: str
    source: SourceSnapshot
    options: Mapping[str, Any]
    safe_set: SafeSet | None = None

    def build_env(self) -> CoDesignEnv:
        """Return a new environment."""
        with self.source.materialize_files() as name, materialize_options(self.options) as options:
            env = make_env(name, **options)
        return apply_shield(env, self.safe_set)

    def get_cached_env(self) -> CoDesignEnv:
        """Return this process's instance, since deriving and compiling a plant takes seconds."""
        if self.label not in _env_cache:
            _env_cache[self.label] = self.build_env()
        return _env_cache[self.label]


@dataclass(frozen=True)
class AgentRecipe:
    """A picklable description of an agent.

    Attributes:
        label: Its label in the experiment.
        source: A factory, or the first argument of `make_agent`.
        options: The factory's keyword arguments, with snapshots in place of a model's files.
        warm_up: Whether each worker makes one untimed decision before the first episode.
    """

    label: str
    source: SourceSnapshot
    options: Mapping[str, Any]
    warm_up: bool


def tune_constant_design(env_recipe: EnvRecipe) -> dict[str, Any]:
    """Tune the best constant design, and return its training record."""
    env = env_recipe.get_cached_env()
    start_time = time.perf_counter()
    tuned = tune_constant(env, seed=0)
    seconds = time.perf_counter() - start_time
    return {"seconds": seconds, "evaluations": tuned.evaluations, "params": tuned.params}


def train_policy(
    env_recipe: EnvRecipe,
    algo: str,
    options: Mapping[str, Any],
    seed: int,
    checkpoint_directory: Path | None,
    tuning: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Train one policy, and return its training record with the policy file's text as "policy".

    Args:
        env_recipe: The environment.
        algo: A key of `ALGORITHMS`.
        options: Further keyword arguments of `train`.
        seed: The training seed.
        checkpoint_directory: The run is stored there, and resumes from it. If None, a temporary
            directory is used.
        tuning: The result of `tune_constant_design`. If None, `train` tunes the same design.
    """
    env, start = env_recipe.get_cached_env(), None
    if tuning:
        start = create_warm_start(env, tuning["params"], tuning["evaluations"], tuning["seconds"])
    with ExitStack() as stack:
        directory = checkpoint_directory or Path(
            stack.enter_context(TemporaryDirectory(prefix="qcodesign-"))
        )
        agent = train(env, algo, out=directory, seed=seed, start=start, **options)
    record = {key: agent.training[key] for key in _STORED_TRAINING_KEYS}
    return record | {"policy": agent.dumps()}


def _downsample_error_norm(episode: Episode) -> dict[str, Floats]:
    """Return the start time and the peak error norm of up to `MAX_TRACE_POINT_COUNT` bins."""
    times, error_norm = episode.samples.time, np.linalg.norm(episode.samples.error, axis=1)
    bin_size = math.ceil(len(times) / MAX_TRACE_POINT_COUNT)
    bin_starts = np.arange(0, len(times), bin_size)
    return {"time": times[bin_starts], "error": np.maximum.reduceat(error_norm, bin_starts)}


def evaluate_episode(
    env_recipe: EnvRecipe, agent_recipe: AgentRecipe, seed: int, certify: bool = False
) -> dict[str, Any]:
    """Run a new agent for the episode with ``seed``, and return the episode's record.

    If ``certify`` is True, the applied designs are also checked for nominal stability.
    """
    env = env_recipe.get_cached_env()
    with (
        agent_recipe.source.materialize_files() as name,
        materialize_options(agent_recipe.options) as options,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings(
            "ignore", NO_STABLE_DESIGN_MESSAGE
        )  # `Row.behaviour` reports the effect.

        def create_agent() -> Any:
            factory: Callable[..., Any] = name if callable(name) else partial(make_agent, name)
            return coerce_agent(factory(env, seed=seed, **options), env)

        pair = env_recipe.label, agent_recipe.label
        if agent_recipe.warm_up and pair not in _warmed_up_pairs:
            # Otherwise the first decision time would include loading the compiled code.
            warm_up_agent = create_agent()
            warm_up_agent.reset(np.random.default_rng(seed).spawn(1)[0])
            warm_up_agent.act(*env.reset(seed=seed))
            _warmed_up_pairs.add(pair)
        agent = create_agent()
        sees = validate_choice(
            "value of sees", getattr(agent, "sees", "unstated"), INFORMATION_CLASSES
        )
        episode = run_episode(env, agent, seed)
    safe_set = find_safe_set(env)
    certified = compute_nominal_stability(env.plant, episode, safe_set) if certify else None
    return {
        "metrics": compute_episode_metrics(episode, certified),
        "knowledge": str(episode.agent["knowledge"]),
        "sees": sees,
        "commissioning": episode.commissioning,
        "training": agent.training if isinstance(agent, ExternalAgent) else None,
        "versions": episode.versions,
        "trace": _downsample_error_norm(episode) if seed == 0 else None,
    }
