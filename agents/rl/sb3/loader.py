"""Entry points that import Stable-Baselines3 lazily, since only the ``rl`` extra installs it."""

import importlib
from typing import TYPE_CHECKING, Any

from gymnasium.vector import AutoresetMode, VectorEnv

from ....envs.vector import CoDesignVectorEnv
from ....envs.wrappers.learnable import LearnableVector, get_scaled_template
from ....envs.wrappers.shield import apply_shield, find_safe_set

if TYPE_CHECKING:
    from .vec_env import SB3VecEnv


def require_sb3() -> None:
    """Import Stable-Baselines3, or raise an ImportError with the installation command."""
    try:
        importlib.import_module("stable_baselines3")
    except ImportError as error:
        raise ImportError(
            f"training needs Stable-Baselines3 and torch ({error}). Install the rl extra: "
            "pip install 'qcodesign[rl]', or in a checkout pip install '.[rl]'"
        ) from error


def make_sb3_env(env: Any, num_envs: int, *, learnable: bool = False) -> "SB3VecEnv":
    """Return a Stable-Baselines3 ``VecEnv`` that runs on the batched simulator.

    Args:
        env: The environment to copy, as in `CoDesignVectorEnv`. The copies keep the scaling of a
            `Learnable` and the safe set of a `Shield`.
        num_envs: The number of copies.
        learnable: Whether to apply the scaling of `Learnable`. An `Agent` needs unscaled copies.
    """
    require_sb3()
    from .vec_env import SB3VecEnv

    safe_set = find_safe_set(env)
    base_env, scaling = get_scaled_template(env)
    vector_env: VectorEnv = apply_shield(
        CoDesignVectorEnv(base_env, num_envs, autoreset_mode=AutoresetMode.SAME_STEP), safe_set
    )
    if learnable or scaling:
        vector_env = LearnableVector(vector_env, scaling)
    return SB3VecEnv(vector_env)
