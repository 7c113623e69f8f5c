"""Compare a policy's spaces with an environment's.

A mismatch is described as the predicate of a sentence whose subject is the policy.
"""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ....common.formatting import format_repr
from ....envs.env import LABEL_VERSION, CoDesignEnv


def get_space_label(policy: Any) -> dict[str, Any]:
    """Return the training environment's label from the observation space; empty if it has none."""
    label = dict(getattr(getattr(policy, "observation_space", None), "qcodesign", {}))
    if (version := label.get("version", 0)) > LABEL_VERSION:
        raise ValueError(
            f"the policy was trained with a newer qcodesign (label version {version}; this release "
            f"reads up to {LABEL_VERSION}). Upgrade qcodesign"
        )
    return label


def _boxes_match(actual: Any, expected: Any) -> bool:
    if not isinstance(actual, gym.spaces.Box) or actual.shape != expected.shape:
        return False
    return np.allclose([actual.low, actual.high], [expected.low, expected.high])


def _describe_name_difference(policy_names: Sequence[str], env_names: Sequence[str]) -> str:
    differences = []
    if missing := [name for name in policy_names if name not in env_names]:
        differences.append(f"lacks {format_repr(missing)}")
    if extra := [name for name in env_names if name not in policy_names]:
        differences.append(f"adds {format_repr(extra)}")
    return " and ".join(differences) or "has a different order"


def find_label_mismatch(policy: Any, env: CoDesignEnv) -> str | None:
    """Return how the entry names or parameter ranges of ``env`` differ from training, or None."""
    policy_label, env_label = get_space_label(policy), env.label
    if not policy_label:
        return None
    prefix, plant_name = f"was trained on {policy_label['plant']}, but the", env_label["plant"]
    for key in ("action", "observation"):
        if policy_label[key] != env_label[key]:
            difference = _describe_name_difference(policy_label[key], env_label[key])
            return f"{prefix} {key} of this {plant_name} {difference}"
    is_same_range = np.isclose(policy_label["ranges"], env_label["ranges"], atol=0).all(axis=0)
    if names := np.array(env_label["action"])[~is_same_range].tolist():
        return f"{prefix} ranges of {format_repr(names)} differ in this {plant_name}"
    return None


def find_space_mismatch(
    policy: Any, env: CoDesignEnv, observation_space: gym.Space[Any]
) -> str | None:
    """Return how the spaces of ``policy`` differ from the expected ones, or None.

    These are ``observation_space`` and the action space of ``env``. A space that ``policy`` does
    not declare is not checked.
    """
    for key, expected in (("observation", observation_space), ("action", env.action_space)):
        actual = getattr(policy, f"{key}_space", None)
        if actual is not None and not _boxes_match(actual, expected):
            return (
                f"has the {key} space {actual}, but {env.plant.name} has {expected}, for "
                f"{format_repr(env.label[key])}. If it was trained through a wrapper other than "
                "VecNormalize or Learnable, pass an object whose predict applies that wrapper's "
                "transformation"
            )
    return None
