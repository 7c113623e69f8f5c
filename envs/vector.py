"""A vector environment that steps many copies of a plant in one call of the simulator."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ..common.validation import Floats, validate_choice, validate_finite_array, validate_integer
from .env import CoDesignEnv, build_reset_info, build_transition_info, get_template_env
from .episode_state import EpisodeBatch, Flags, Rows
from .model.margin_requirements import MARGINS
from .registry import build_env, pop_gym_options
from .simulation.simulator import STEP_ACCURACY, Accuracy, Conditions

Info = dict[str, Any]
MAX_ENVS = 1_000_000
MAX_GIGABYTES = 16


def _merge_info(info: Info, update: Info) -> Info:
    """Copy the valid rows of ``update`` into ``info`` in place, and return the result."""
    for key in (key for key in info if not key.startswith("_")):
        rows = update[f"_{key}"]
        if isinstance(info[key], dict):
            _merge_info(info[key], update[key])
        else:
            info[key][rows] = update[key][rows]
        info[f"_{key}"] |= rows
    return info or update


class CoDesignVectorEnv(VectorEnv[Floats, Any, Any]):
    """Equivalent to a ``SyncVectorEnv`` of copies of ``env``, with identical results for any seed.

    Only the controller's log is omitted from ``info``. The limits are 1,000,000 environments and
    16 GB of episode data. ``gym.make_vec`` builds one, and takes the options of ``gym.make``.

    Args:
        env: The environment to copy. It is never stepped. The copies keep its step limit, and a
            wrapper that changes observations, actions or rewards is rejected.
        num_envs: The number of copies.
        autoreset_mode: A member of Gymnasium's ``AutoresetMode``, or its value, as ``"SameStep"``.
        accuracy: The integrator's settings. Any but the default trades that equivalence for speed,
            and ``info`` then has only the required margins.

    Attributes:
        prototype: The `CoDesignEnv` that describes every copy.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        num_envs: int,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        accuracy: Accuracy = STEP_ACCURACY,
    ) -> None:
        self.prototype: CoDesignEnv = get_template_env(env)
        self.num_envs = validate_integer("num_envs", num_envs, maximum=MAX_ENVS)
        self.accuracy = accuracy
        placeholder = self.prototype.realise(np.random.default_rng(0), None)
        episode_bytes = sum(np.asarray(part).nbytes for part in placeholder)
        max_envs_in_memory = MAX_GIGABYTES * 10**9 // episode_bytes
        validate_integer(
            f"num_envs, to fit these episodes in {MAX_GIGABYTES} GB,",
            num_envs,
            maximum=max_envs_in_memory,
        )
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(validate_choice("autoreset mode", autoreset_mode, modes))
        self.autoreset_mode = autoreset_mode
        self.metadata = {**self.prototype.metadata, "autoreset_mode": autoreset_mode}
        self.render_mode = self.prototype.render_mode
        self.single_action_space = self.prototype.action_space
        self.single_observation_space = self.prototype.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._rngs = [seeding.np_random()[0] for _ in range(self.num_envs)]
        self._episodes = EpisodeBatch(
            self.prototype.simulator,
            [placeholder] * self.num_envs,
            records_readings=self.prototype.summary,
            with_summary=self.prototype.summary,
        )
        self._started = np.zeros(self.num_envs, bool)
        self._ended = np.zeros(self.num_envs, bool)
        self._histories: dict[int, list[Conditions]] = {}

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats, Info]:
        """Start episodes.

        Args:
            seed: One seed for each environment, or the first of consecutive seeds.
            options: Those of `CoDesignEnv.reset`, and ``reset_mask`` to select the environments.
        """
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not all false: {mask}")
        rows, seeds = np.flatnonzero(mask), self._expand_seeds(seed)
        for row in rows:
            if seeds[row] is not None:
                self._rngs[row] = seeding.np_random(seeds[row])[0]
        self._reset_rows(rows, options)
        return self._publish_observations(), self._build_reset_info(rows)

    def step(self, actions: ArrayLike) -> tuple[Floats, Floats, Flags, Flags, Info]:
        """Apply one design in each environment."""
        mode = self.autoreset_mode
        needs_reset = ~self._started | (self._ended & (mode is AutoresetMode.DISABLED))
        if needs_reset.any():
            raise gym.error.ResetNeeded(f"environments {np.flatnonzero(needs_reset)} need reset()")
        shape = self.action_space.shape or ()
        actions = validate_finite_array("the actions", actions, shape)
        params = self.prototype.to_params(actions)
        rows, ended_rows = np.flatnonzero(~self._ended), np.flatnonzero(self._ended)
        rewards, terminated, truncated, info = self._step_rows(rows, params[rows])
        self._reset_rows(ended_rows)
        self._ended = terminated | truncated
        if len(ended_rows):
            info = _merge_info(info, self._build_reset_info(ended_rows))
        if mode is AutoresetMode.SAME_STEP and self._ended.any():
            info = self._autoreset_same_step(info)
        return (
            self._publish_observations(actions, rewards.copy()),
            rewards,
            terminated,
            truncated,
            info,
        )

    @property
    def samples(self) -> Floats:
        """With the option ``summary``, the last step's measurements, shape (env, sample, signal).

        They are a sampled controller's outputs and commands, padded with NaN, or else the readings.
        """
        return self._episodes.samples.copy()

    def render(self) -> tuple[Any, ...] | None:
        """Return each environment's episode so far as an RGB image, if ``render_mode`` is set."""
        if self.render_mode is None:
            return self.prototype.render()
        from .rendering import draw_frame  # deferred, since it imports Matplotlib

        return tuple(
            draw_frame(self.prototype.truth, self._histories.get(row, []), state)
            for row, state in enumerate(self.prototype.truth.get_model_state(self._episodes.state))
        )

    def _publish_observations(
        self, actions: Floats | None = None, rewards: Floats | None = None
    ) -> Floats:
        """Return the observations, and record the step for any `WrapperMonitor`."""
        observations = self._episodes.get_observations()
        self.prototype.traffic = self.prototype.traffic.create_next(observations, actions, rewards)
        return observations

    def _expand_seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, Integral):
            seed = range(int(seed), int(seed) + self.num_envs)
        if not isinstance(seed, Sequence | np.ndarray) or len(seed) != self.num_envs:
            raise ValueError(f"seed must be an integer or {self.num_envs} integers, not {seed!r}")
        return [
            None if item is None else validate_integer("a seed", item, minimum=0) for item in seed
        ]

    def _reset_rows(self, rows: Rows, options: Mapping[str, Any] | None = None) -> None:
        if not len(rows):
            return
        # Each environment has its own generator. A deterministic scenario needs only one draw.
        groups: Any = rows if self.prototype.scenario.is_random else [rows]
        for row, group in zip(rows, groups, strict=False):
            self._episodes.reset_rows(group, self.prototype.realise(self._rngs[row], options))
        self._started[rows], self._ended[rows] = True, False
        self._histories = {
            row: history for row, history in self._histories.items() if row not in rows
        }

    def _step_rows(self, rows: Rows, params: Floats) -> tuple[Floats, Flags, Flags, Info]:
        rewards = np.zeros(self.num_envs)
        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        if not len(rows):
            return rewards, terminated, truncated, {}
        if self.render_mode is not None:
            for row, design in zip(rows.tolist(), params, strict=True):
                start = self._episodes.get_conditions(np.array([row]), design)
                self._histories.setdefault(row, []).append(start)
        transition = self._episodes.step(rows, params, self.accuracy)
        rewards[rows] = -transition.terms.sum(axis=1)
        terminated[rows], truncated[rows] = transition.terminated, transition.truncated
        if limit := self.prototype.max_episode_steps:
            truncated[rows] |= self._episodes.epoch[rows] == limit
        entries = build_transition_info(transition, self._margin_names) | {"params": params}
        info = self._build_info(rows, entries, self._episodes.readings[rows])
        return rewards, terminated, truncated, info

    @property
    def _margin_names(self) -> Iterable[str]:
        return MARGINS if self.accuracy == STEP_ACCURACY else self._episodes.required_margins

    def _build_reset_info(self, rows: Rows) -> Info:
        readings = np.full_like(self._episodes.readings[rows], np.nan)
        return self._build_info(
            rows, build_reset_info(self._episodes, rows, self._margin_names), readings
        )

    def _build_info(self, rows: Rows, entries: Info, readings: Floats) -> Info:
        measured = {"readings": readings} if self.prototype.summary else {}
        return self._add_masks(rows, entries | self._episodes.get_true_state_info(rows) | measured)

    def _autoreset_same_step(self, info: Info) -> Info:
        """Reset the ended episodes, and move their last step to ``final_obs``/``final_info``."""
        ended, rows = self._ended.copy(), np.flatnonzero(self._ended)
        final_observations = np.fromiter(self._episodes.get_observations()[rows], object, len(rows))
        self._reset_rows(rows)
        final = {"final_info": self._select_info_rows(info, ended), "_final_info": ended}
        return (
            _merge_info(info, self._build_reset_info(rows))
            | final
            | self._add_masks(rows, {"final_obs": final_observations})
        )

    def _select_info_rows(self, info: Info, mask: Flags) -> Info:
        selected: Info = {}
        for key in (key for key in info if not key.startswith("_")):
            rows = np.flatnonzero(info[f"_{key}"] & mask)
            if len(rows):
                entry = info[key]
                if isinstance(entry, dict):
                    selected |= {
                        key: self._select_info_rows(entry, mask),
                        f"_{key}": info[f"_{key}"] & mask,
                    }
                else:
                    selected |= self._add_masks(rows, {key: entry[rows]})
        return selected

    def _add_masks(self, rows: Rows, entries: Info) -> Info:
        """Convert to Gymnasium's layout: a full array for each key, and its mask under ``_key``."""
        mask = np.zeros(self.num_envs, bool)
        mask[rows] = True
        info: Info = {}
        for key, values in entries.items():
            if isinstance(values, dict):
                info[key] = self._add_masks(rows, values)
            elif len(rows) == self.num_envs:
                info[key] = values.copy()
            else:
                fill_value = None if values.dtype == object else 0
                info[key] = np.full((self.num_envs, *values.shape[1:]), fill_value, values.dtype)
                info[key][rows] = values
            info[f"_{key}"] = mask.copy()
        return info


def build_vector_env(
    num_envs: int, autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP, **options: Any
) -> CoDesignVectorEnv:
    """The vector entry point of every id. ``options`` are those of ``gym.make``."""
    limit = pop_gym_options(options)
    env = build_env(**options)
    env.max_episode_steps = None if limit == -1 else limit
    return CoDesignVectorEnv(env, num_envs, autoreset_mode=autoreset_mode)
