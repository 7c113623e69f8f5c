"""Normalize observations, actions and rewards for reinforcement learning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ...common.validation import Floats, validate_finite_array, validate_integer, validate_number
from ..env import CoDesignEnv, unwrap_env
from ..episode_state import EpisodeBatch
from ..simulation.integrators.interface import STATE_LIMIT
from ..simulation.readings import IntervalSummarizer, split_summary
from ..simulation.simulator import Accuracy
from .centering import EXPLORATION_STD, CenteredActionMap

# The features of a bounded observation stay far below this.
FEATURE_LIMIT = 20.0
# Exploration needs only the leading digits of the costs, and some plants then step 5 times faster.
TRAINING_ACCURACY = Accuracy(rtol=1e-4, max_steps=50_000)
PROBE_EPISODES = 32
# A concave transform of the cost favors uneven costs over a low sum, so the reward stays nearly
# linear up to this multiple of the reference episode cost.
LINEAR_EPISODES = 8
MAX_REFERENCE_COST_RATIO = 3
FIRST_TRAINING_SEED = 1000
MAX_HARMONICS = 10_000
# A feature whose relative variation is below this is constant up to rounding error.
MIN_RELATIVE_STD = 1e-6


@dataclass(frozen=True)
class Scaling:
    """The constants of a `Scaler`. They stay fixed while a policy is trained.

    Attributes:
        error_floor: An error norm below this is treated as zero.
        harmonics: The number of cosines of the time among the features.
        gain_decades: The decades of each gain's range over which actions are spaced
            logarithmically.
        weight_decades: The same for each Lyapunov weight.
        cost: The interval cost up to which the reward is nearly linear. None estimates it as a
            multiple of the performance cost of a good episode.
        standards: A (location, scale) pair for each feature, if the features include the summary of
            the last interval. None estimates them if the environment has a summary; () ignores it.
        centre: The design, in physical units, for the action 0. Small actions then change each
            parameter in proportion to its magnitude, regardless of the decades, and ``cost`` and
            ``standards`` are estimated near this design.
    """

    error_floor: float = 1e-10
    harmonics: int = 4
    gain_decades: float = 1.0
    weight_decades: float = 6.0
    cost: float | None = None
    standards: Sequence[Sequence[float]] | None = field(default=None, repr=False)
    centre: Sequence[float] | None = None

    def __post_init__(self) -> None:
        validate_integer(
            "the scaling's harmonics", self.harmonics, minimum=0, maximum=MAX_HARMONICS
        )
        for name in ("error_floor", "gain_decades", "weight_decades", "cost"):
            if name != "cost" or self.cost is not None:
                validate_number(f"the scaling's {name}", getattr(self, name), greater_than=0)
        if self.standards is not None:
            is_empty = isinstance(self.standards, Sequence) and not self.standards
            standards = np.empty((0, 2)) if is_empty else self.standards
            pairs = validate_finite_array("the scaling's standards", standards, (None, 2))
            if (pairs[:, 1] <= 0).any():
                raise ValueError(
                    f"each spread in the scaling's standards must be above 0: {pairs[:, 1]}"
                )
            object.__setattr__(self, "standards", tuple(map(tuple, pairs.tolist())))
        if self.centre is not None:
            center = validate_finite_array("the scaling's centre", self.centre, (None,))
            object.__setattr__(self, "centre", tuple(center.tolist()))


class Scaler:
    """Converts between an environment's units and a learner's, for one row or a batch.

    The features are the time and its cosines, the logarithms of the error's and the outputs' norms,
    the error's direction, and asinh of the outputs and references. The error is computed from the
    observation, with nominal parameters and mid-range gains. A plant's own ``features`` replace the
    outputs and the direction. A summary of the last interval adds the last design and the signals'
    means and log standard deviations, and all features are then standardized.

    The reward is −log(1 + log(1 + cost / scale)). The scale is eight times a reference cost, so the
    reward is nearly linear for good designs. The reference is the lower quartile of the episode
    performance costs of 32 random constant designs, but at most three times their 5th percentile.

    Args:
        env: The environment.
        scaling: The constants.

    Attributes:
        reads_summary: Whether the features include the summary of the last interval.
        measured: ``scaling`` with the estimated ``cost`` and ``standards`` filled in.
        probed_steps: The number of environment steps that those estimates took.
    """

    def __init__(self, env: Any, scaling: Scaling | None = None) -> None:
        self.env: CoDesignEnv = unwrap_env(env)
        self.scaling = scaling = scaling or Scaling()
        plant = self.plant = self.env.plant
        self._low, self._high = plant.bounds
        self._summarizer = IntervalSummarizer(self.env.simulator)
        decades = [scaling.gain_decades] * len(plant.gains)
        decades += [scaling.weight_decades] * len(plant.weights)
        self._growth = np.log(10) * np.array(decades)
        nearest_to_zero = plant.choices.snap_to_values(np.clip(0.0, self._low, self._high))
        self._pivot = self.env.to_action(nearest_to_zero)
        self._centered_map, self.probed_steps = None, 0
        if scaling.centre is not None:
            center = validate_finite_array("the scaling's centre", scaling.centre, self._low.shape)
            plant.choices.check_values(center, plant.param_names)
            if ((center < self._low) | (center > self._high)).any():
                raise ValueError(f"the scaling's centre {center} lies outside the plant's ranges")
            self._centered_map = CenteredActionMap(plant, center)
        observed = plant.closed_loop.observed
        # Dummy symbols keep user-defined names out of the generated code.
        self._custom_features = sympy.lambdify(
            observed, plant.closed_loop.features, dummify=True, cse=True
        )
        standards = scaling.standards
        self.reads_summary = self.env.summary if standards is None else bool(standards)
        if self.reads_summary and not self.env.summary:
            raise ValueError(
                "this scaling reads the summary of the last interval, "
                "so the environment needs the option summary=True"
            )
        zero_observation = np.zeros((1, *(self.env.observation_space.shape or ())))
        if standards is None:
            standards = self._estimate_standardization() if self.reads_summary else ()
        elif standards:
            count = self._compute_raw_signals(zero_observation).shape[1]
            if len(standards) != count:
                raise ValueError(f"the scaling has {len(standards)} standards for {count} features")
        self._locations, self._scales = np.reshape(standards, (-1, 2)).T
        self.size = self.compute_features(zero_observation).shape[1]
        self.cost_scale = scaling.cost or LINEAR_EPISODES * self._estimate_reference_cost()
        self.measured = replace(scaling, cost=self.cost_scale, standards=standards)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scaler, (self.env, self.scaling)  # Generated functions cannot be pickled.

    def compute_features(self, observation: ArrayLike) -> Any:
        """Return the float32 features, computed from ``observation`` and nominal values only."""
        rows = np.atleast_2d(np.asarray(observation, float))
        features = (
            self._compute_summary_features(rows)
            if self.reads_summary
            else self._compute_instant_features(rows)
        )
        features = features.clip(-FEATURE_LIMIT, FEATURE_LIMIT).astype(np.float32)
        return features if np.ndim(observation) > 1 else features[0]

    def _compute_instant_features(self, rows: Floats) -> Floats:
        """Return the features of the current outputs, time and references."""
        loop = self.plant.closed_loop
        rows, output_count = rows[:, : len(loop.observed)], len(loop.sensors)
        outputs, time, references = (
            rows[:, :output_count],
            rows[:, output_count],
            rows[:, output_count + 1 :],
        )
        with np.errstate(all="ignore"):
            error = _clip_to_finite(
                self._summarizer.compute_errors(time, outputs, (self._low + self._high) / 2)
            )
            custom = [np.broadcast_to(value, len(rows)) for value in self._custom_features(*rows.T)]
        phase = time[:, None] / self.plant.duration
        parts = [2 * phase - 1, np.cos(np.pi * phase * np.arange(2, self.scaling.harmonics + 2))]
        parts += [np.log10(self._compute_norm(error)) / 4, _compress_range(references)]
        if custom:
            parts.append(_compress_range(np.transpose(custom)))
        else:
            parts += [
                error / self._compute_norm(error),
                np.log10(self._compute_norm(outputs)) / 4,
                _compress_range(outputs),
            ]
        return np.hstack(parts)

    def _compute_raw_signals(self, rows: Floats) -> Floats:
        """Return the instantaneous features and the summary statistics, before standardization."""
        summary = split_summary(self.plant, self._get_summary_columns(rows))
        logs = np.log(summary.deviations.clip(self.scaling.error_floor))
        return np.hstack([self._compute_instant_features(rows), summary.means, logs])

    def _compute_summary_features(self, rows: Floats) -> Floats:
        summary = split_summary(self.plant, self._get_summary_columns(rows))
        signals = standardize_signals(
            self._compute_raw_signals(rows), self._locations, self._scales
        )
        features = np.hstack([signals, self.to_learner_action(summary.params)])
        is_first = rows[:, len(self.plant.output_names)] == 0
        features[is_first, -sum(part.shape[1] for part in summary) :] = 0.0  # no previous interval
        return features

    def _get_summary_columns(self, rows: Floats) -> Floats:
        return _clip_to_finite(rows[:, len(self.plant.closed_loop.observed) :])

    def to_env_action(self, learner_action: ArrayLike) -> Floats:
        """Convert a learner's action to the environment's, exponentially from the value nearest 0.

        The map covers the entire range, and preserves the fraction of actions for each sign and for
        each value of a `Choice`. If the scaling has a ``centre``, a `CenteredActionMap` is used.
        """
        action = self.env.to_action(self.env.to_params(learner_action))  # validated and clipped
        if self._centered_map:
            params = self._centered_map.to_params(
                np.clip(np.asarray(learner_action, float), -1.0, 1.0)
            )
            return self.env.to_action(params).clip(-1.0, 1.0)
        return self._warp_action(
            action, lambda fraction, rate: np.expm1(rate * fraction) / np.expm1(rate)
        )

    def to_learner_action(self, params: Floats) -> Floats:
        """Return the learner's action that gives the physical design ``params``."""
        params = self.plant.choices.snap_to_values(params.clip(self._low, self._high))
        if self._centered_map:
            return self._centered_map.to_actions(params)
        action = self.env.to_action(params)
        return self._warp_action(
            action, lambda fraction, rate: np.log1p(fraction * np.expm1(rate)) / rate
        )

    def _warp_action(self, action: Floats, curve: Callable[[Floats, Floats], Floats]) -> Floats:
        """Apply ``curve`` to the fraction of the distance from the pivot to each action's bound."""
        span = np.where(action >= self._pivot, 1.0, -1.0) - self._pivot
        fraction = np.divide(action - self._pivot, span, np.zeros_like(action), where=span != 0)
        warped = self._pivot + span * curve(fraction, self._growth)
        choices = list(self.plant.choices)
        warped[..., choices] = action[..., choices]
        return warped

    def scale_reward(self, reward: ArrayLike, failed: ArrayLike) -> Floats:
        """Compress ``reward`` monotonically. A failure costs the ceiling for each interval left."""
        cost, ceiling = -np.asarray(reward, float), self.plant.cost.ceiling
        intervals = np.where(failed, cost / ceiling, 1.0)
        return -intervals * np.log1p(np.log1p(np.where(failed, ceiling, cost) / self.cost_scale))

    def _compute_norm(self, rows: Floats) -> Floats:
        return np.linalg.norm(rows, axis=1, keepdims=True) + self.scaling.error_floor

    def _estimate_reference_cost(self) -> float:
        """Return a low quantile of the performance costs of successful random fixed designs."""
        episodes, actions = self._create_probe_episodes(with_summary=False)
        actions = self.to_env_action(actions) if self._centered_map else actions
        terms, failed = episodes.run_to_end(self.env.to_params(actions), TRAINING_ACCURACY)
        self.probed_steps += int(episodes.epoch.sum())
        costs = terms[~failed, :2].sum(axis=1)
        usable = costs[costs > 0]
        if not len(usable):
            return 1.0
        best, quartile = np.quantile(usable, [0.05, 0.25])
        # If most designs are unstable without failing, the quartile is an unstable design's cost.
        return float(min(quartile, MAX_REFERENCE_COST_RATIO * best))

    def _estimate_standardization(self) -> list[list[float]]:
        """Estimate each signal's location and scale from the better half of random designs."""
        episodes, actions = self._create_probe_episodes(with_summary=True)
        params, rows, collected = self.env.to_params(self.to_env_action(actions)), episodes.rows, []
        while len(rows):
            transition = episodes.step(rows, params[rows], TRAINING_ACCURACY)
            costs = transition.terms[:, :2].sum(axis=1)
            collected.append(
                episodes.get_observations()[
                    rows[(costs <= np.median(costs)) & (transition.status == 0)]
                ]
            )
            rows = rows[~(transition.terminated | transition.truncated)]
        observations = np.vstack(collected)
        signals = self._compute_raw_signals(
            observations if len(observations) else episodes.get_observations()
        )
        self.probed_steps += int(episodes.epoch.sum())
        return estimate_location_and_scale(signals, self.scaling.error_floor)

    def _create_probe_episodes(self, with_summary: bool) -> tuple[EpisodeBatch, Floats]:
        """Return new episodes from a fixed seed, and a random action for each."""
        rng = np.random.default_rng(FIRST_TRAINING_SEED)
        starts = [self.env.realise(rng, None) for _ in range(PROBE_EPISODES)]
        episodes = EpisodeBatch(self.env.simulator, starts, with_summary=with_summary)
        return episodes, self.sample_initial_actions(rng, PROBE_EPISODES)

    def sample_initial_actions(self, rng: np.random.Generator, count: int) -> Floats:
        """Sample ``count`` actions like those of an untrained policy."""
        shape = (count, len(self._low))
        return (
            rng.normal(0, EXPLORATION_STD, shape)
            if self._centered_map
            else rng.uniform(-1, 1, shape)
        )


def estimate_location_and_scale(signals: Floats, floor: float) -> list[list[float]]:
    """Return a robust [location, scale] for each column of ``signals``, from its quantiles."""
    low, locations, high = np.quantile(signals, [0.16, 0.5, 0.84], axis=0)
    # A rare pulse leaves the quantiles equal, and a constant has no standard deviation either.
    min_scale = MIN_RELATIVE_STD * np.abs(locations) + floor
    scales = np.maximum(np.abs(locations), 1.0)
    for estimate in (signals.std(axis=0), (high - low) / 2):
        scales = np.where(estimate > min_scale, estimate, scales)
    return np.column_stack([locations, scales]).tolist()


def standardize_signals(signals: Floats, locations: Floats, scales: Floats) -> Floats:
    """Standardize ``signals`` and compress outliers, which would saturate a network."""
    return np.arcsinh((signals - locations) / scales) / 2


def _clip_to_finite(values: Floats) -> Floats:
    return np.nan_to_num(values).clip(-STATE_LIMIT, STATE_LIMIT)


def _compress_range(values: Floats) -> Floats:
    return np.arcsinh(_clip_to_finite(values)) / 4
