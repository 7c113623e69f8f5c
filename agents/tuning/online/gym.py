"""Tune a Gymnasium environment whose action is the plant's input."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from .tuner import Tuner


def tune_env(
    tuner: Tuner,
    env: Any,
    signals: Callable[[Any], Mapping[str, float]] | Sequence[str],
    *,
    inputs: Sequence[str] | None = None,
    seed: int | None = None,
) -> float:
    """Run one episode with `tuner` as the controller, and return the sum of the rewards.

    The episode ends with the environment's, or after the plant's ``duration``.

    Args:
        tuner: Its plant's ``sample_time`` is one step of the environment.
        env: An environment with a ``Box`` of actions.
        signals: The names of an observation's entries, or a function from an observation to the
            outputs and the references by name.
        inputs: The action's entries by name. By default, the inputs that affect the dynamics.
        seed: For the environment's ``reset``.
    """
    plant, space = tuner.plant, env.action_space
    names, period = list(map(str, plant.control)), float(plant.sample_time or 0)
    inputs = (
        [names[index] for index in plant.closed_loop.acting_indices] if inputs is None else inputs
    )
    if unknown := [name for name in inputs if name not in names]:
        raise ValueError(f"{plant.name} has no input {unknown[0]!r}; its inputs are {names}")
    if not isinstance(space, spaces.Box) or space.low.size != len(inputs):
        raise ValueError(f"the actions must be a Box of the inputs {list(inputs)}, not {space}")
    observation, _ = env.reset(seed=seed)
    tuner.restart()
    total = 0.0
    for sample_index in range(round(plant.duration / period)):
        commands = tuner.step(sample_index * period, _name_signals(signals, observation))
        action = np.reshape([commands[name] for name in inputs], space.shape).astype(space.dtype)
        tolerance = 1e-6 * np.abs(action)
        if ((action < space.low - tolerance) | (action > space.high + tolerance)).any():
            raise ValueError(
                f"the commands {action} lie outside {space}. Give the plant those input_limits"
            )
        observation, reward, terminated, truncated, _ = env.step(action.clip(space.low, space.high))
        total += float(reward)
        if terminated or truncated:
            break
    return total


def _name_signals(signals: Any, observation: Any) -> Mapping[str, float]:
    if callable(signals):
        return signals(observation)
    if len(values := np.ravel(observation)) != len(signals):
        raise ValueError(f"an observation has {len(values)} entries, not one for each of {signals}")
    return dict(zip(signals, values, strict=True))
