"""Demonstrations by a teacher agent, and the behaviour-cloning dataset built from them."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from ...common.validation import Floats
from ...envs.wrappers.centering import EXPLORATION_STD
from ...envs.wrappers.scaling import Scaler
from ..base import Agent
from .history import HistoryEncoder
from .rollouts import ShieldBounds, run_rollouts
from .sb3.common_random_numbers import EXPLORATION_SEED_RANGE

# One decision of the teacher takes about as long as this many exploration steps.
STEPS_PER_DEMONSTRATED_DECISION = 200
REPLAY_COUNT = 12  # perturbed replays of each demonstration


class Demonstration(TypedDict):
    """One episode of the teacher, as the policy file stores it.

    Attributes:
        seed: The episode's seed.
        designs: The design that was applied in each interval.
    """

    seed: int
    designs: list[list[float]]


def record_demonstration(teacher: Agent, rng: np.random.Generator) -> Demonstration:
    """Run ``teacher`` for one training episode, whose seed is drawn from ``rng``."""
    env, seed = teacher.env, int(rng.integers(*EXPLORATION_SEED_RANGE))
    teacher.reset(rng)
    observation, info = env.reset(seed=seed)
    designs, is_done = [], False
    while not is_done:
        observation, _, terminated, truncated, info = env.step(teacher.act(observation, info))
        designs.append(info["params"].tolist())
        is_done = terminated or truncated
    return Demonstration(seed=seed, designs=designs)


def build_cloning_dataset(
    scaler: Scaler,
    encoder: HistoryEncoder | None,
    demonstrations: Sequence[Demonstration],
    shield_bounds: ShieldBounds | None,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Replay ``demonstrations`` with perturbed actions, and label the inputs with the teacher's.

    Each replayed action is the teacher's, multiplied by a uniform factor in [0, 1], plus Gaussian
    noise. Without this, the clone would learn to repeat the previous design, and could not recover
    from its own errors.

    Returns:
        The policy inputs, shape (example_count, input_size), and the teacher's scaled actions,
        shape (example_count, action_size).
    """
    lengths = np.repeat([len(episode["designs"]) for episode in demonstrations], REPLAY_COUNT)
    seeds = np.repeat([episode["seed"] for episode in demonstrations], REPLAY_COUNT).tolist()
    plant = scaler.plant
    teacher_actions = np.zeros((len(demonstrations), len(plant.times), len(plant.param_names)))
    for actions, episode in zip(teacher_actions, demonstrations, strict=True):
        actions[: len(episode["designs"])] = scaler.to_learner_action(np.array(episode["designs"]))
    teacher_actions = teacher_actions.repeat(REPLAY_COUNT, axis=0)
    factors = rng.uniform(size=(*teacher_actions.shape[:2], 1))
    perturbed_actions = factors * teacher_actions + EXPLORATION_STD * rng.normal(
        size=teacher_actions.shape
    )

    steps = run_rollouts(
        scaler, encoder, seeds, lambda index, _: perturbed_actions[:, index], shield_bounds
    )
    inputs, labels = [], []
    for step_index, step in enumerate(steps):
        has_label = step_index < lengths[step.rows]
        inputs.append(step.inputs[has_label])
        labels.append(teacher_actions[step.rows[has_label], step_index])
        if step_index + 1 == lengths.max():
            break
    return np.vstack(inputs), np.vstack(labels)
