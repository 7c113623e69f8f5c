"""Policy training with a tuned constant as the warm start and a model-based agent as teacher."""

import copy
import time
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ...envs.wrappers.learnable import get_scaled_template
from ...envs.wrappers.shield import apply_shield, find_safe_set
from ..base import Agent
from ..baselines.constant import tune_constant
from ..quantum import QuantumCoDesignAgent
from . import PolicyAgent, training
from .training import ProgressCallback, WarmStart


def create_warm_start(env: Any, params: ArrayLike, episode_count: int, seconds: float) -> WarmStart:
    """Return the tuned design ``params``, counting each tuning episode at its full length."""
    base_env, _ = get_scaled_template(env)
    episode_length = len(base_env.plant.times) - 1
    if base_env.max_episode_steps:
        episode_length = min(episode_length, base_env.max_episode_steps)
    return WarmStart(params, episode_count * episode_length, seconds)


def _tune_warm_start(env: Any) -> WarmStart:
    start_time = time.perf_counter()
    tuned = tune_constant(env, seed=0)
    seconds = time.perf_counter() - start_time
    return create_warm_start(env, tuned.params, tuned.evaluations, seconds)


def _create_teacher(env: Any, seed: int) -> Agent:
    agent = QuantumCoDesignAgent(env, model="identified", seed=seed)
    agent.commission()  # Before any episode reseeds it, so that a resumed run has the same teacher.
    return agent


def train(
    env: Any,
    algo: str = "ppo",
    *,
    out: str | Path,
    seed: int = 0,
    steps: int | None = None,
    on_progress: ProgressCallback | None = None,
    start: ArrayLike | WarmStart | None = None,
) -> PolicyAgent:
    """Train a policy, warm-started at the best constant design, or resume the run in ``out``.

    A finished run returns immediately, and a resumed run gives the same policy as an uninterrupted
    one. A ValueError is raised if ``out`` holds a run with another environment, algorithm, seed,
    budget, start, step limit or scaling, or if another process is training in it. On a file system
    without ``flock``, that last check can take 23 seconds. A run whose policy file has version 1
    or 2 resumes without a warm start and without history inputs. A SAC or TD3 checkpoint of
    version 1 resumes with reinitialised critics.

    Environment seeds 0 to 999 are held out for evaluation. Validation uses seeds 1000 to 1015, or
    one episode if the scenario is deterministic. Exploration and demonstrations use seeds from 2³²
    up. Exploration is integrated to a relative tolerance of 1e-4, and validation at full accuracy.

    Args:
        env: The environment, which is copied as in `CoDesignVectorEnv`. If it has a `Shield`, the
            policy is trained behind it, and its designs stay in the safe set. A `Learnable` around
            it supplies the scaling and disables tuning: without a ``centre`` or ``start``, the
            actions then span the full ranges.
        algo: ``"ppo"``, ``"sac"``, ``"td3"``, or ``"imitation"`` of ``quantum-identified``.
        out: The output directory.
        seed: Determines the result. The constant design is always tuned with seed 0.
        steps: The exploration budget, rounded up to a multiple of the steps between updates.
            If None, it is the algorithm's default.
        on_progress: Called after each checkpoint with a copy of `PolicyAgent.training`.
        start: The initial design. If None, `tune_constant` finds one.

    Returns:
        The policy with the lowest unscaled cost on the validation episodes. A warning is issued if
        that is the untrained network.
    """
    base_env, scaling = get_scaled_template(env)
    safe_set = find_safe_set(env)
    needs_tuning = start is None and not scaling
    return training.train(
        env,
        algo,
        out=out,
        seed=seed,
        steps=steps,
        on_progress=on_progress,
        start=(lambda: _tune_warm_start(apply_shield(base_env, safe_set)))
        if needs_tuning
        else start,
        teacher=lambda: _create_teacher(apply_shield(copy.copy(base_env), safe_set), seed),
    )
