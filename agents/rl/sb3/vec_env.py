"""An adapter from a Gymnasium vector environment to the Stable-Baselines3 ``VecEnv`` interface."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from ....envs.env import find_base_env

# The prototype environment is never stepped, so these attributes describe no running episode.
_PER_EPISODE_ATTRIBUTES = ("state", "time", "physical", "history", "reset", "step", "render")


def _split_info(info: Mapping[str, Any], env_count: int) -> list[dict[str, Any]]:
    """Convert Gymnasium's dict of arrays and ``_key`` masks to one dict for each environment."""
    infos: list[dict[str, Any]] = [{} for _ in range(env_count)]
    for key, values in info.items():
        if f"_{key}" in info:
            if isinstance(values, Mapping):
                values = _split_info(values, env_count)
            elif values.ndim == 1:
                values = values.tolist()
            for index in np.flatnonzero(info[f"_{key}"]).tolist():
                infos[index][key] = values[index]
    return infos


class SB3VecEnv(VecEnv):
    """A ``VecEnv`` that behaves like a ``DummyVecEnv`` of single environments.

    Args:
        batch: A `CoDesignVectorEnv` with same-step autoreset, wrapped or not.
        full_infos: If False, the infos only describe the end of an episode, which is faster.
    """

    def __init__(self, batch: VectorEnv, full_infos: bool = True) -> None:
        if (mode := batch.metadata.get("autoreset_mode")) is not AutoresetMode.SAME_STEP:
            raise ValueError(f'Stable-Baselines3 needs autoreset_mode="SameStep", not {mode}')
        self.batch, self.prototype, self._full_infos = batch, find_base_env(batch), full_infos
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)

    def set_seeds(self, seeds: Sequence[int]) -> None:
        """Set the seed of each environment for the next `reset`."""
        self._seeds = [*seeds]

    def reset(self) -> np.ndarray:
        """Reset all environments with the pending seeds and options."""
        seeds: Any = self._seeds
        observations, info = self.batch.reset(seed=seeds)
        self.reset_infos = _split_info(info, self.num_envs)
        for index, options in enumerate(self._options):
            if options:
                masked_options = {**options, "reset_mask": np.arange(self.num_envs) == index}
                observations, info = self.batch.reset(seed=seeds, options=masked_options)
                self.reset_infos[index] = _split_info(info, self.num_envs)[index]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Store ``actions`` for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step all environments, and reset those whose episode ends."""
        observations, rewards, terminated, truncated, info = self.batch.step(self._actions)
        if not self._full_infos:
            info = {key: info[key] for key in ("final_obs", "_final_obs") if key in info}
        infos, dones = _split_info(info, self.num_envs), terminated | truncated
        for index in np.flatnonzero(dones):
            self.reset_infos[index] = reset_info = infos[index]
            infos[index] = reset_info.pop("final_info", {})
            infos[index]["terminal_observation"] = reset_info.pop("final_obs")
        for env_info, is_truncated in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            env_info["TimeLimit.truncated"] = is_truncated
        return observations, rewards, dones, infos

    def close(self) -> None:
        """Close the vector environment."""
        self.batch.close()

    def get_images(self) -> Sequence[Any]:
        """Return one rendered frame for each environment."""
        return self.batch.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return an attribute that all environments share, such as ``plant``."""
        if attr_name in _PER_EPISODE_ATTRIBUTES:
            raise AttributeError(f"{attr_name} is specific to one episode; read the step's infos")
        return [getattr(self.prototype, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Raise an AttributeError: the environments share one immutable definition."""
        raise AttributeError(f"cannot set {attr_name}: batched environments are immutable")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method that all environments share, such as ``to_params``."""
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Return False for each index: there are no single environments to wrap."""
        return [False for _ in self._get_indices(indices)]
