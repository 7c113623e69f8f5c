"""Decide whether a Stable-Baselines3 model needs ``VecNormalize`` statistics, and select them.

A model does not store that it was trained through ``VecNormalize``. The evidence is in two of its
attributes: ``_last_obs``, the policy's last input, and ``_last_original_obs``.

| algorithm | ``_last_original_obs`` with ``VecNormalize`` | without |
|---|---|---|
| on-policy | the first raw observation | None |
| off-policy | the raw form of ``_last_obs`` | the observation one step before ``_last_obs`` |

``load(path, env=...)`` and ``set_env`` clear ``_last_obs``.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....common.validation import Floats
from .model_file import find_sidecar_files, is_shared_statistics_file, read_statistics

STEP_TOLERANCE = 1e-3  # in steps; it covers the rounding of float32 observations


class TimeFeature(NamedTuple):
    """The entry of a policy's input that is an affine function of the episode's time.

    Attributes:
        column: Its index in the input.
        start: Its value at step 0.
        increment: Its change in one step.
        step_count: The number of steps in a complete episode.
    """

    column: int
    start: float
    increment: float
    step_count: int

    def to_steps(self, inputs: Any) -> Floats:
        """Return the step index of each row of ``inputs``, shape (env_count,)."""
        return (np.asarray(inputs, float)[:, self.column] - self.start) / self.increment


def _is_integer(values: Floats) -> Any:
    return np.abs(values - np.round(values)) < STEP_TOLERANCE


def _are_consecutive(earlier: Any, later: Any, time: TimeFeature) -> bool:
    """Return True if each row of ``later`` is a raw observation one step after ``earlier``."""
    earlier_steps, later_steps = time.to_steps(earlier), time.to_steps(later)
    is_reset = np.abs(later_steps) < STEP_TOLERANCE
    stride = later_steps - earlier_steps
    is_next = np.abs(stride - 1) < STEP_TOLERANCE
    # Training episodes of another duration have another stride, which divides the episode.
    with np.errstate(all="ignore"):
        is_on_grid = _is_integer(earlier_steps / stride) & _is_integer(time.step_count / stride)
    return bool((is_reset | is_next | (is_on_grid & (stride > STEP_TOLERANCE))).all())


def _lags_by_one_step(model: Any, time: TimeFeature) -> bool:
    """Return True if ``_last_original_obs`` is one step behind the model's step counter.

    The counter locates the last step only if all training episodes were complete.
    """
    episode_lengths = {episode["l"] for episode in model.ep_info_buffer or ()}
    step_count = max(episode_lengths, default=time.step_count)
    steps = time.to_steps(model._last_original_obs)
    total_steps = model.num_timesteps // len(steps)
    are_complete = model._episode_num == total_steps // step_count * len(steps)
    if len(episode_lengths) > 1 or step_count == 1 or not are_complete:
        return False
    return bool(np.allclose(steps, (total_steps - 1) % step_count, atol=STEP_TOLERANCE, rtol=0))


def needs_statistics(model: Any, time: TimeFeature) -> bool | None:
    """Return whether ``model`` was trained on normalised observations; None if undecidable."""
    last_input = getattr(model, "_last_obs", None)
    original = getattr(model, "_last_original_obs", None)
    if original is None:
        is_untrained = not getattr(model, "num_timesteps", 0)
        return is_untrained and get_attached_statistics(model) is not None
    if last_input is not None and model.observation_space.dtype == np.float64:
        return bool(last_input.dtype == np.float32)  # VecNormalize casts what it normalises.
    if not hasattr(model, "buffer_size"):
        return True
    if last_input is None:
        return False if _lags_by_one_step(model, time) else None
    is_raw = np.array_equal(original, last_input) or _are_consecutive(original, last_input, time)
    return not is_raw


def get_attached_statistics(model: Any) -> Any:
    """Return the ``VecNormalize`` around the model's environment, or None.

    A new wrapper that a trained model was loaded with has no statistics, and gives None too.
    """
    statistics = getattr(model, "get_vec_normalize_env", lambda: None)()
    if statistics is None or not statistics.norm_obs:
        return statistics
    is_new = statistics.obs_rms.count < statistics.num_envs + 1  # One reset at most.
    return None if is_new and model.num_timesteps > statistics.num_envs else statistics


def _reproduces_last_input(statistics: Any, model: Any) -> bool:
    """Return True if ``statistics`` maps the last raw observation to the model's last input."""
    last_input = model._last_obs
    return any(
        np.shape(raw) == np.shape(last_input)
        and np.shape(raw)[1:] == statistics.observation_space.shape
        and np.allclose(statistics.normalize_obs(raw), last_input, rtol=1e-5, atol=1e-6)
        for raw in (statistics.old_obs, model._last_original_obs)
    )


def _is_verifiable(model: Any) -> bool:
    """Return True if the model's last input was computed with its run's final statistics.

    That is not so for a model that a callback saved, or for ARS, which keeps its first input.
    """
    tracks_input = hasattr(model, "n_steps") or hasattr(model, "buffer_size")
    is_finished = model._current_progress_remaining <= 0
    return tracks_input and is_finished and model._last_obs is not None


def find_statistics_file(model: Any, model_path: Path) -> Path | None:
    """Return the statistics file beside ``model_path``, or None if there is none.

    Raises:
        ValueError: The file cannot be attributed to the training of ``model``.
    """
    if not (files := find_sidecar_files(model_path)):
        return None
    path, statistics = files[0], read_statistics(files[0])
    if model._last_obs is not None and _reproduces_last_input(statistics, model):
        return path
    if not _is_verifiable(model):
        is_only_model = len(list(model_path.parent.glob("*.zip"))) == 1
        if is_only_model or not is_shared_statistics_file(path, model_path):
            return path
    raise ValueError(
        f"the VecNormalize statistics {path} do not reproduce the last observation of the policy "
        f"{model_path}, so they may be of another training. Give the right file as the option "
        "statistics"
    )
