"""Staged policy training, with checkpoints and selection by validation cost."""

import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import filelock
import numpy as np
from numpy.typing import ArrayLike

from ...common.progress import ProgressState, track_progress
from ...common.runtime.locks import create_file_lock
from ...common.serialization import get_library_versions, write_atomically
from ...common.validation import validate_choice, validate_integer
from ...envs import CoDesignEnv, SafeSet
from ...envs.wrappers.learnable import get_scaled_template
from ...envs.wrappers.scaling import Scaler, Scaling
from ...envs.wrappers.shield import find_safe_set
from ..base import Agent
from ..design.coordinates import parse_design
from .algorithms import ALGORITHMS, get_hyperparameters
from .imitation import STEPS_PER_DEMONSTRATED_DECISION, build_cloning_dataset, record_demonstration
from .network import Layer
from .policy import POLICY_FILE, PolicyAgent
from .rollouts import ShieldBounds, calibrate_history_encoder, compute_validation_cost
from .sb3.loader import require_sb3

if TYPE_CHECKING:
    from .sb3.learner import Learner

STAGE_COUNT = 10
IMITATION = "imitation"

ProgressCallback = Callable[[dict[str, Any]], None]


class WarmStart(NamedTuple):
    """An initial design, with the environment steps and the seconds spent on finding it."""

    params: ArrayLike
    steps: int = 0
    seconds: float = 0.0


class _RunSettings(NamedTuple):
    """The entries of `PolicyAgent.training` that must be equal for a run to resume."""

    algorithm: str
    seed: int
    budget: int
    max_episode_steps: int | None
    shield: ShieldBounds | None


def train(
    env: Any,
    algo: str = "ppo",
    *,
    out: str | Path,
    seed: int = 0,
    steps: int | None = None,
    on_progress: ProgressCallback | None = None,
    start: ArrayLike | WarmStart | Callable[[], WarmStart] | None = None,
    teacher: Callable[[], Agent] | None = None,
) -> PolicyAgent:
    """Train a policy as `qcodesign.agents.train` does, without a default warm start or teacher.

    Args:
        env: The environment.
        algo: A key of `ALGORITHMS`.
        out: The output directory. If it holds a run with other settings, a ValueError is raised.
        seed: Determines the result, whether or not the run is interrupted.
        steps: The exploration budget, rounded up to a multiple of the steps between updates.
            If None, it is the algorithm's default.
        on_progress: Called after each checkpoint with a copy of `PolicyAgent.training`.
        start: The initial design, or a function that returns it and is called only for a new run.
            If None, and no `Learnable` supplies a ``centre``, the actions span the full ranges.
        teacher: A factory of the agent that ``"imitation"`` clones. Training steps that agent's
            environment.
    """
    safe_set = find_safe_set(env)
    env, scaling = get_scaled_template(env)
    directory = Path(out)
    algo, seed = (
        validate_choice("algorithm", algo, ALGORITHMS),
        validate_integer("the seed", seed, minimum=0),
    )
    if not env.plant.param_names:
        raise ValueError(f"{env.plant.name} has no gains or weights for a policy to choose")
    if algo == IMITATION and teacher is None:
        raise ValueError(
            "algo='imitation' needs the argument teacher; qcodesign.agents.train supplies one"
        )
    if start is None and scaling and scaling.centre:
        start = scaling.centre
    if start is not None and not callable(start):
        start = start if isinstance(start, WarmStart) else WarmStart(start)
        start = start._replace(params=parse_design(env.plant, "the start", start.params))
    explicit_start = start if isinstance(start, WarmStart) else None
    settings = _RunSettings(
        algorithm=algo,
        seed=seed,
        budget=_resolve_budget(algo, steps, directory, env, is_centered=start is not None),
        max_episode_steps=env.max_episode_steps,
        shield=[safe_set.low.tolist(), safe_set.high.tolist()] if safe_set else None,
    )

    agent = _load_matching_run(directory, env, settings, scaling, explicit_start)
    if agent is None or agent.training["steps"] < settings.budget:
        require_sb3()
        directory.mkdir(parents=True, exist_ok=True)
        try:
            with create_file_lock(directory / ".lock", timeout=0):
                # Another process may have advanced the run before the lock was acquired.
                agent = _load_matching_run(directory, env, settings, scaling, explicit_start)
                if agent is None:
                    warm_start = start() if callable(start) else explicit_start
                    agent = _create_untrained_agent(env, settings, scaling, warm_start)
                with track_progress(f"training {algo.upper()}", settings.budget) as bar:
                    _TrainingRun(agent, directory, safe_set).run_stages(teacher, on_progress, bar)
        except filelock.Timeout:
            raise ValueError(f"another process is training in {directory}") from None
    _warn_if_unimproved(agent, directory)
    return agent


def get_checkpoint_path(directory: Path, step_count: int) -> Path:
    """Return the path of the checkpoint that a run in ``directory`` writes at ``step_count``."""
    return directory / f"checkpoint-{step_count}.zip"


def _warn_if_unimproved(agent: PolicyAgent, directory: Path) -> None:
    """Warn if the initial network has the lowest validation cost of the run."""
    record = agent.training
    if record["best"] != record["curve"][0]:
        return
    remark = ", which outputs the initial design," if agent.scaler.measured.centre else ""
    warnings.warn(
        f"{record['algorithm'].upper()} kept the untrained policy{remark} in {directory}: in "
        f"{record['budget']:,} steps no checkpoint had a validation cost below "
        f"{record['best'][1]:.5g}. Try more steps, another seed or another algorithm, in a new "
        "output directory",
        stacklevel=3,
    )


def _resolve_budget(
    algo: str, steps: int | None, directory: Path, env: CoDesignEnv, is_centered: bool
) -> int:
    """Return ``steps``, rounded up to a multiple of the steps between updates.

    If ``steps`` is None, the default is the one with which the run in ``directory`` was started.
    """
    stored_budget = None
    if (directory / POLICY_FILE).exists():
        agent = PolicyAgent.load(directory, env)
        stored_budget = agent.training["budget"]
        is_centered = agent.scaler.measured.centre is not None
    algorithm = get_hyperparameters(algo, is_centered)
    if steps is None:
        steps = stored_budget if stored_budget in algorithm.earlier_steps else algorithm.steps
    return algorithm.batch * math.ceil(validate_integer("steps", steps) / algorithm.batch)


def _load_matching_run(
    directory: Path,
    env: CoDesignEnv,
    settings: _RunSettings,
    scaling: Scaling | None,
    start: WarmStart | None,
) -> PolicyAgent | None:
    """Return the policy stored in ``directory``, or None if there is none.

    Raises:
        ValueError: The stored run has other ``settings``, another ``scaling`` or another ``start``.
    """
    if not (directory / POLICY_FILE).exists():
        return None
    agent = PolicyAgent.load(directory, env)
    stored_scaling = agent.scaler.measured
    standards = scaling.standards if scaling else None
    # Each value is a pair (stored, requested).
    comparisons = {key: (agent.training[key], value) for key, value in settings._asdict().items()}
    reads_summary = env.summary if standards is None else bool(standards)
    comparisons["option summary"] = agent.scaler.reads_summary, reads_summary
    if start and agent.history:  # A run of format 1 or 2 resumes without a warm start.
        comparisons["start"] = stored_scaling.centre, tuple(np.asarray(start.params).tolist())
    if scaling:
        calibrated_scaling = replace(
            scaling,
            cost=scaling.cost or stored_scaling.cost,
            standards=stored_scaling.standards,
            centre=stored_scaling.centre,
        )
        comparisons["scaling"] = stored_scaling, calibrated_scaling
    for name, (stored, requested) in comparisons.items():
        if stored != requested:
            raise ValueError(
                f"{directory} holds a run with the {name} {stored}, not {requested}; "
                "pass that run's settings or use another output directory"
            )
    if standards and standards != stored_scaling.standards:
        raise ValueError(
            f"{directory} holds a run whose scaling has other standards; "
            "use another output directory"
        )
    return agent


def _create_untrained_agent(
    env: CoDesignEnv, settings: _RunSettings, scaling: Scaling | None, start: WarmStart | None
) -> PolicyAgent:
    """Calibrate the scaling and the history encoder, and return an agent without layers."""
    start_time = time.perf_counter()
    scaling = scaling or Scaling()
    record: dict[str, Any] = settings._asdict()
    record |= {"steps": 0, "curve": [], "best": None, "used": {}, "demonstrations": []}
    if start:
        scaling = replace(scaling, centre=np.asarray(start.params).tolist())
        _add_usage(record, "tuning", start.steps, start.seconds)
    scaler = Scaler(env, scaling)
    encoder, encoder_step_count = calibrate_history_encoder(scaler, settings.shield)
    seconds = time.perf_counter() - start_time
    _add_usage(record, "scaling", scaler.probed_steps + encoder_step_count, seconds)
    return PolicyAgent(scaler, [], record | {"versions": get_library_versions()}, encoder)


def _add_usage(record: dict[str, Any], phase: str, step_count: int, seconds: float) -> None:
    """Add environment steps and wall-clock seconds to ``phase``, and update the totals."""
    usage = record["used"].setdefault(phase, {"steps": 0, "seconds": 0.0})
    usage["steps"] += step_count
    usage["seconds"] += seconds
    record["total_steps"] = sum(entry["steps"] for entry in record["used"].values())
    record["seconds"] = sum(entry["seconds"] for entry in record["used"].values())


class _TrainingRun:
    """Trains ``agent`` in place. A stage is committed when the policy file has been written."""

    def __init__(self, agent: PolicyAgent, directory: Path, safe_set: SafeSet | None) -> None:
        self._agent, self._record = agent, agent.training
        self._directory, self._safe_set = directory, safe_set
        self._phase_start_time = time.perf_counter()

    def run_stages(
        self,
        teacher: Callable[[], Agent] | None,
        on_progress: ProgressCallback | None,
        bar: ProgressState,
    ) -> None:
        """Run the remaining stages, starting from the last checkpoint if there is one."""
        from .sb3.learner import Learner

        agent, record = self._agent, self._record
        learner = Learner(
            agent.env,
            record["algorithm"],
            record["budget"],
            agent.scaler.measured,
            self._create_rng(0),
            self._safe_set,
            agent.history,
        )
        self._record_usage("exploration", 0)
        if not record["curve"]:
            self._validate_network(learner.export_layers(), 0)
            self._write_policy()
        if record["steps"]:
            learner.load_checkpoint(get_checkpoint_path(self._directory, record["steps"]))
        elif record["algorithm"] == IMITATION and teacher:
            self._collect_demonstrations(teacher, bar)
            self._clone_teacher(learner)
        for stage_end in self._list_remaining_stage_ends(learner.algorithm.batch):
            bar.done, bar.note = record["steps"], f"best cost {record['best'][1]:.5g}"
            self._run_stage(learner, stage_end)
            if on_progress:
                on_progress(copy.deepcopy(record))

    def _list_remaining_stage_ends(self, steps_per_update: int) -> list[int]:
        """Return the step count at the end of each unfinished stage, in increasing order."""
        update_count = self._record["budget"] // steps_per_update
        stage_ends = {
            steps_per_update * math.ceil(update_count * stage / STAGE_COUNT)
            for stage in range(1, STAGE_COUNT + 1)
        }
        return sorted(end for end in stage_ends if end > self._record["steps"])

    def _run_stage(self, learner: "Learner", stage_end: int) -> None:
        """Train up to ``stage_end`` steps, validate, and replace the previous checkpoint."""
        stage_start = self._record["steps"]
        learner.learn_until(stage_end, self._create_rng(stage_end))
        # The policy file identifies its checkpoint by the step count, so it is written second.
        learner.save_checkpoint(get_checkpoint_path(self._directory, stage_end))
        self._record_usage("exploration", stage_end - stage_start)
        self._validate_network(learner.export_layers(), stage_end)
        self._record["steps"] = stage_end
        self._write_policy()
        get_checkpoint_path(self._directory, stage_start).unlink(missing_ok=True)

    def _collect_demonstrations(
        self, create_teacher: Callable[[], Agent], bar: ProgressState
    ) -> None:
        """Record complete teacher episodes until they hold the budgeted number of decisions."""
        demonstrations, teacher = self._record["demonstrations"], None
        required_count = math.ceil(self._record["budget"] / STEPS_PER_DEMONSTRATED_DECISION)
        decision_count = sum(len(episode["designs"]) for episode in demonstrations)
        while decision_count < required_count:
            bar.note = f"{decision_count} of the teacher's {required_count} decisions"
            teacher = teacher or create_teacher()
            episode = record_demonstration(teacher, self._create_rng(0, 1 + len(demonstrations)))
            demonstrations.append(episode)
            decision_count += len(episode["designs"])
            self._record_usage("demonstrations", len(episode["designs"]))
            self._write_policy()

    def _clone_teacher(self, learner: "Learner") -> None:
        """Fit the actor to the demonstrations by behaviour cloning, and validate it."""
        agent, record, rng = self._agent, self._record, self._create_rng(0, 0, 1)
        inputs, actions = build_cloning_dataset(
            agent.scaler, agent.history, record["demonstrations"], record["shield"], rng
        )
        learner.clone_behavior(inputs, actions, rng)
        self._record_usage("demonstrations", len(inputs))
        self._validate_network(learner.export_layers(), 0)

    def _validate_network(self, layers: list[Layer], step_count: int) -> None:
        """Append the validation cost to the learning curve; keep ``layers`` if it is the lowest."""
        agent, record = self._agent, self._record
        cost, validation_step_count = compute_validation_cost(
            agent.scaler, agent.history, layers, record["shield"]
        )
        self._record_usage("validation", validation_step_count)
        record["curve"].append([step_count, cost])
        if record["best"] is None or cost < record["best"][1]:
            agent.layers, record["best"] = layers, [step_count, cost]

    def _create_rng(self, *stream_key: int) -> np.random.Generator:
        """Return the generator of the run's random stream with the given key."""
        return np.random.default_rng([self._record["seed"], *stream_key])

    def _record_usage(self, phase: str, step_count: int) -> None:
        """Attribute ``step_count`` steps, and the time since the previous call, to ``phase``."""
        now = time.perf_counter()
        _add_usage(self._record, phase, step_count, now - self._phase_start_time)
        self._phase_start_time = now

    def _write_policy(self) -> None:
        write_atomically(self._directory / POLICY_FILE, self._agent.dumps())
