"""Policy inputs from the episode's history: Allan deviations and running feature averages."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ...common.validation import Floats, validate_finite_array
from ...envs import Plant
from ...envs.model.building.timing import count_readings
from ...envs.model.sampling import find_next_sample_indices
from ...envs.simulation.integrators.interface import STATE_LIMIT
from ...envs.wrappers.learnable import LearnableVector
from ...envs.wrappers.scaling import FEATURE_LIMIT, Scaler, standardize_signals

BAND_RATIO = 4  # the ratio of the averaging times of consecutive bands
MIN_BLOCK_COUNT = 5  # a band is omitted if an interval has fewer blocks
SMOOTHING_FACTOR = 1 / 3  # the weight of the newest interval in the exponential moving average
# Larger input vectors are scaled down, so that the effect of an optimiser step stays the same.
REFERENCE_INPUT_SIZE = 32


def get_sample_shape(plant: Plant) -> tuple[int, int]:
    """Return (sample_count, signal_count), with the fewest samples of any complete interval."""
    if not plant.sample_time:
        return count_readings(plant), len(plant.output_names)
    sample_counts = np.diff(find_next_sample_indices(plant.times, plant.sample_time))
    min_sample_count = int(sample_counts[:-1].min(initial=sample_counts[0]))
    return min_sample_count, len(plant.output_names) + len(plant.control)


def compute_log_allan_deviations(samples: Floats, floor: float) -> Floats:
    """Return the log Allan deviation of each signal at averaging times of 1, 4, 16, ... samples.

    The Allan variance is half the mean squared difference between the means of adjacent blocks.
    A parameter change shifts the loop's bandwidth and damping, and with them these features.

    Args:
        samples: Shape (batch_size, sample_count, signal_count).
        floor: Added to each deviation in quadrature, so that its logarithm is finite.

    Returns:
        Shape (batch_size, band_count * signal_count), shortest averaging time first.
    """
    block_means = np.nan_to_num(samples).clip(-STATE_LIMIT, STATE_LIMIT)
    batch_size = len(block_means)
    bands = [np.empty((batch_size, 0))]
    while block_means.shape[1] >= MIN_BLOCK_COUNT:
        allan_variance = np.square(np.diff(block_means, axis=1)).mean(axis=1) / 2
        bands.append(np.log(allan_variance + floor**2) / 2)
        block_count = block_means.shape[1] // BAND_RATIO
        latest = block_means[:, -block_count * BAND_RATIO :]
        block_means = latest.reshape(batch_size, block_count, BAND_RATIO, -1).mean(axis=2)
    return np.hstack(bands)


class FeatureAverages(NamedTuple):
    """The running averages of a batch of episodes.

    Attributes:
        interval_count: The number of completed intervals, shape (batch_size, 1).
        recent: The exponential moving average, shape (batch_size, feature_count).
        overall: The cumulative mean, shape (batch_size, feature_count).
    """

    interval_count: Floats
    recent: Floats
    overall: Floats


class HistoryEncoder:
    """Builds the policy input [features, moving average, cumulative mean].

    The features are those of ``scaler``, followed by the standardised log Allan deviations.

    Args:
        scaler: Computes the features of an observation.
        standards: The (offset, scale) of each log Allan deviation, shape (band_feature_count, 2).
            It is empty if the policy reads no samples.

    Attributes:
        size: The length of the policy input.
        reads_samples: Whether the input includes log Allan deviations.
    """

    def __init__(self, scaler: Scaler, standards: ArrayLike = ()) -> None:
        self._scaler = scaler
        self._sample_count, self._signal_count = get_sample_shape(scaler.plant)
        band_feature_count = 0
        if np.size(standards):
            zero_samples = np.zeros((1, self._sample_count, self._signal_count))
            band_feature_count = self.compute_band_features(zero_samples).shape[1]
        self.reads_samples = band_feature_count > 0
        self.standards = validate_finite_array(
            "the history's standards",
            standards if self.reads_samples else np.empty((0, 2)),
            (band_feature_count, 2),
        )
        if (scales := self.standards[:, 1]).min(initial=1.0) <= 0:
            raise ValueError(
                f"each scale in the history's standards must be above 0, not {scales.min():g}"
            )
        self._feature_count = scaler.size + band_feature_count
        self.size = 3 * self._feature_count

    def compute_band_features(self, samples: Floats) -> Floats:
        """Return `compute_log_allan_deviations` of ``samples``, truncated to the common length."""
        floor = self._scaler.scaling.error_floor
        return compute_log_allan_deviations(samples[:, : self._sample_count], floor)

    def accepts_samples(self, samples: Floats) -> bool:
        """Return True if ``samples``, shape (sample_count, signal_count), span a full interval."""
        return len(samples) >= self._sample_count and samples.shape[1] == self._signal_count

    def create_initial_averages(self, batch_size: int) -> FeatureAverages:
        """Return the zero averages at the start of ``batch_size`` episodes."""
        shape = (batch_size, self._feature_count)
        return FeatureAverages(np.zeros((batch_size, 1)), np.zeros(shape), np.zeros(shape))

    def encode_initial(self, scaled_observations: Floats) -> Floats:
        """Return the inputs for an episode's first decision, shape (batch_size, size)."""
        padding = [(0, 0), (0, self.size - scaled_observations.shape[1])]
        return self._scale_inputs(np.pad(scaled_observations, padding))

    def encode_step(
        self, averages: FeatureAverages, scaled_observations: Floats, samples: Floats | None
    ) -> tuple[Floats, FeatureAverages]:
        """Return the inputs, shape (batch_size, size), and the averages after one more interval.

        Args:
            averages: The averages before the interval.
            scaled_observations: The scaler's features at the end of the interval.
            samples: Shape (batch_size, sample_count, signal_count). If None, the standardised
                log Allan deviations are 0.
        """
        if self.reads_samples and samples is not None:
            offsets, scales = self.standards.T
            band_features = standardize_signals(
                self.compute_band_features(samples), offsets, scales
            )
        else:
            band_features = np.zeros((len(scaled_observations), len(self.standards)))
        features = np.hstack([scaled_observations, band_features])
        interval_count = averages.interval_count + 1
        weight = np.maximum(SMOOTHING_FACTOR, 1 / interval_count)
        recent = averages.recent + weight * (features - averages.recent)
        overall = averages.overall + (features - averages.overall) / interval_count
        inputs = self._scale_inputs(np.hstack([features, recent, overall]))
        return inputs, FeatureAverages(interval_count, recent, overall)

    def _scale_inputs(self, inputs: Floats) -> Any:
        factor = min(1.0, (REFERENCE_INPUT_SIZE / self.size) ** 0.5)
        return (factor * inputs).clip(-FEATURE_LIMIT, FEATURE_LIMIT).astype(np.float32)


class HistoryObservation(VectorWrapper):
    """Replaces the observations with the inputs from ``encoder``. Needs same-step autoreset."""

    def __init__(self, env: LearnableVector, encoder: HistoryEncoder) -> None:
        super().__init__(env)
        self._encoder = encoder
        self._averages = encoder.create_initial_averages(self.num_envs)
        space = Box(-FEATURE_LIMIT, FEATURE_LIMIT, (encoder.size,), np.float32)
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Reset all environments and their averages."""
        observations, info = self.env.reset(seed=seed, options=options)
        self._averages = self._encoder.create_initial_averages(self.num_envs)
        return self._encoder.encode_initial(observations), info

    def step(self, actions: ArrayLike) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step all environments, and clear the averages of the episodes that end."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        done_indices = np.flatnonzero(terminated | truncated)
        pre_reset_observations = observations.copy()
        if len(done_indices):
            pre_reset_observations[done_indices] = np.stack(info["final_obs"][done_indices])
        base_env: Any = self.unwrapped
        inputs, self._averages = self._encoder.encode_step(
            self._averages, pre_reset_observations, base_env.samples
        )
        if len(done_indices):
            final_inputs = np.fromiter(inputs[done_indices], object, len(done_indices))
            info["final_obs"][done_indices] = final_inputs
            inputs[done_indices] = self._encoder.encode_initial(observations[done_indices])
            for array in self._averages:
                array[done_indices] = 0.0
        return inputs, rewards, terminated, truncated, info
