"""Validate an experiment before any task runs, and expand it into trainings and episodes."""

import importlib.util
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ....agents.registry import make_agent
from ....agents.rl.external.model_file import is_model_file
from ....common.plugins import is_code_reference, load_object
from ....common.validation import validate_choice, validate_integer
from ....envs import CoDesignEnv, SafeSet
from ....envs.model.building.timing import describe_timing
from ....envs.model.display import TIME_UNITS
from ....envs.wrappers.shield import apply_shield
from ...certificates.storage import resolve_safe_set
from ...episodes.runner import describe_env
from ..definition.experiment import (
    CLAIRVOYANT_AGENT,
    CONSTANT_AGENT,
    RL_ALGORITHMS,
    AgentEntry,
    EnvEntry,
    Experiment,
)
from ..definition.fingerprints import CodeFingerprints, compute_code_id, fingerprint_agent_code
from ..definition.option_files import fingerprint_options, snapshot_option_files
from ..definition.sources import SourceSnapshot, compute_digest
from ..records.store import BenchmarkStore, EpisodeKey, TaskKey, TrainingKey
from . import tasks

BenchmarkTask = Callable[[], dict[str, Any]]


@contextmanager
def _prefix_errors(prefix: str) -> Iterator[None]:
    """Re-raise a TypeError or ValueError as a ValueError whose message starts with ``prefix``."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{prefix}: {error}") from error


def _validate_training_options(agent: AgentEntry) -> dict[str, Any]:
    if not importlib.util.find_spec("stable_baselines3"):
        raise ImportError(f"{agent.name} needs Stable-Baselines3: pip install 'qcodesign[rl]'")
    return {
        validate_choice("training option", name, ["steps"]): validate_integer("steps", value)
        for name, value in agent.options.items()
    }


def _create_env_recipe(entry: EnvEntry) -> tasks.EnvRecipe:
    """Return the recipe of ``entry``, without its shield."""
    name = entry.name
    is_user_defined = not isinstance(name, str) or is_code_reference(name)
    source = SourceSnapshot.from_reference(name) if is_user_defined else SourceSnapshot(name)
    return tasks.EnvRecipe(entry.label, source, snapshot_option_files(entry.options))


def _create_agent_recipe(entry: AgentEntry, env: CoDesignEnv) -> tasks.AgentRecipe:
    """Validate ``entry`` on ``env``, and return its recipe.

    A user-defined factory is loaded but not called, since it could crash this process.
    """
    name, options = entry.name, entry.options
    source = SourceSnapshot(name) if entry.is_built_in else SourceSnapshot.from_reference(name)
    if name in RL_ALGORITHMS:
        options = _validate_training_options(entry)
    elif isinstance(name, str):
        if name.endswith(".py") or (":" in name and not Path(name).exists()):
            load_object(name, "agent")
        else:
            placeholder_design = {"params": env.plant.bounds[0]} if entry.is_tuned else {}
            make_agent(name, env, seed=0, **options, **placeholder_design)
    if is_model_file(name):
        options = snapshot_option_files(options)
    return tasks.AgentRecipe(entry.label, source, options, warm_up=name != CLAIRVOYANT_AGENT)


def _describe_agent_options(entry: AgentEntry) -> Mapping[str, Any]:
    """Return the options for the manifest. A model's statistics are identified by their digest."""
    if is_model_file(entry.name):
        return fingerprint_options(snapshot_option_files(entry.options))
    return entry.options


def _compute_env_digest(env: CoDesignEnv, safe_set: SafeSet | None) -> str:
    """Return the digest of the plant, the scenario and the shield, which the manifest stores.

    Unused features add nothing to it, so that a directory from any release resumes.
    """
    plant = env.plant
    derived_parameters = {
        name: value for name, value in plant.parameters.items() if name not in plant.free_parameters
    }
    equations = (plant.dynamics, plant.control, plant.lyapunov, plant.error, plant.constraints)
    settings = (plant.initial_state, plant.input_limits, plant.references, plant.equilibrium)
    optional = (
        plant.trim,
        derived_parameters,
        plant.outputs,
        plant.disturbances,
        describe_timing(plant),
    )
    texts = [str(part) for part in (*equations, *settings, *filter(None, optional))]
    shield_bounds = [] if safe_set is None else [safe_set.low.tolist(), safe_set.high.tolist()]
    return compute_digest(describe_env(env) | {"id": ""}, texts, *shield_bounds)


class BenchmarkPlan:
    """The trainings and episodes of ``experiment``.

    Attributes:
        episodes: Maps each episode, in execution order, to the training it depends on, or None.
        trainings: Each training.
        fingerprint_code: A cached `fingerprint_agent_code`.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._env_recipes = {entry.label: _create_env_recipe(entry) for entry in experiment.envs}
        self._envs: dict[str, CoDesignEnv] = {}
        for entry in experiment.envs:
            with _prefix_errors(f"the environment {entry.label}"):
                self._prepare_env(entry)
        self._agent_recipes: dict[str, tasks.AgentRecipe] = {}
        for agent in experiment.agents:
            for entry in filter(agent.runs_on, experiment.envs):
                with _prefix_errors(f"the agent {agent.label} on {entry.label}"):
                    recipe = _create_agent_recipe(agent, self._envs[entry.label])
                self._agent_recipes[agent.label] = recipe

        self.episodes = {
            EpisodeKey(env.label, agent.label, training_seed, seed): training
            for seed in range(experiment.seeds)
            for env in experiment.envs
            for agent in experiment.agents
            if agent.runs_on(env)
            for training_seed, training in self._get_trainings_by_seed(env, agent).items()
        }
        self.trainings = list(dict.fromkeys(filter(None, self.episodes.values())))

        self.fingerprint_code: Callable[[Any], CodeFingerprints] = cache(fingerprint_agent_code)
        # By agent label. The key None stands for the tuning of the constant design.
        self._fingerprints: dict[str | None, CodeFingerprints] = {
            agent.label: self.fingerprint_code(agent.name if agent.is_built_in else None)
            for agent in experiment.agents
        }
        if any(agent.is_tuned for agent in experiment.agents):
            self._fingerprints[None] = self.fingerprint_code(CONSTANT_AGENT)

    def _prepare_env(self, entry: EnvEntry) -> None:
        """Build the unshielded environment of ``entry``, and add its safe set to its recipe."""
        recipe = self._env_recipes[entry.label]
        self._envs[entry.label] = env = recipe.build_env()
        if entry.shield:
            shield = apply_shield(env, resolve_safe_set(entry.shield, env.plant, env.scenario))
            self._env_recipes[entry.label] = replace(recipe, safe_set=shield.safe)

    def _get_trainings_by_seed(
        self, env: EnvEntry, agent: AgentEntry
    ) -> dict[int | None, TrainingKey | None]:
        if agent.name in RL_ALGORITHMS:
            seeds = range(self.experiment.training_seeds)
            return {seed: TrainingKey(env.label, agent.label, seed) for seed in seeds}
        return {None: TrainingKey(env.label) if agent.is_tuned else None}

    def get_code_id(self, key: TaskKey) -> str:
        """Return the id of the source code that the task ``key`` runs."""
        return compute_code_id(self._fingerprints[key.agent])

    def requires_certification(self, key: EpisodeKey) -> bool:
        """Return True if the designs of the episode ``key`` are checked for nominal stability."""
        return key.seed < self.experiment.certify

    def build_manifest(self, run_description: str) -> dict[str, Any]:
        """Return the manifest that identifies the experiment, with the hardware that runs it."""
        experiment = self.experiment
        return {
            "title": experiment.title,
            "seeds": experiment.seeds,
            "training_seeds": experiment.training_seeds,
            "reference": experiment.reference,
            "envs": {env.label: self._describe_env_entry(env) for env in experiment.envs},
            "agents": {
                agent.label: self._describe_agent_entry(agent) for agent in experiment.agents
            },
            "runs": [run_description],
            "code": {compute_code_id(code): code for code in self._fingerprints.values()},
            "begun": [],
        }

    def _describe_env_entry(self, entry: EnvEntry) -> dict[str, Any]:
        recipe, env = self._env_recipes[entry.label], self._envs[entry.label]
        time_unit = env.plant.display.time_unit
        return {
            "name": recipe.source.display_name,
            "options": fingerprint_options(recipe.options),
            "definition": _compute_env_digest(env, recipe.safe_set),
            "interval": env.plant.interval * TIME_UNITS[time_unit],
            "time_unit": time_unit,
            "group": entry.group,
        }

    def _describe_agent_entry(self, entry: AgentEntry) -> dict[str, Any]:
        source = self._agent_recipes[entry.label].source
        return {
            "name": source.display_name,
            "options": _describe_agent_options(entry),
            "envs": sorted(env.label for env in self.experiment.envs if entry.runs_on(env)),
            "code": None if entry.is_built_in else source.fingerprint,
        }

    def get_warm_start_key(self, key: TrainingKey) -> TrainingKey | None:
        """Return the tuning that warm-starts the training ``key``, if the plan has that tuning."""
        tuning_key = TrainingKey(key.env)
        return tuning_key if key != tuning_key and tuning_key in self.trainings else None

    def create_training_task(
        self,
        key: TrainingKey,
        checkpoint_directory: Path | None,
        tuning: Mapping[str, Any] | None = None,
    ) -> BenchmarkTask:
        """Return the task of a training. ``tuning`` is the record of its warm start, if any."""
        env = self._env_recipes[key.env]
        if key.agent is None or key.training_seed is None:
            return partial(tasks.tune_constant_design, env)
        agent = self._agent_recipes[key.agent]
        return partial(
            tasks.train_policy,
            env,
            agent.source.name,
            agent.options,
            key.training_seed,
            checkpoint_directory,
            tuning,
        )

    def create_episode_task(
        self, key: EpisodeKey, training_record: Mapping[str, Any], store: BenchmarkStore
    ) -> BenchmarkTask:
        """Return the task of an episode. ``training_record`` is empty if it has no training."""
        agent, training = self._agent_recipes[key.agent], self.episodes[key]
        if training and training.agent is None:
            agent = replace(agent, options={**agent.options, "params": training_record["params"]})
        elif training:
            policy = SourceSnapshot.from_reference(str(store.get_policy_path(training).parent))
            agent = replace(agent, source=policy, options={})
        env, certify = self._env_recipes[key.env], self.requires_certification(key)
        return partial(tasks.evaluate_episode, env, agent, key.seed, certify)
