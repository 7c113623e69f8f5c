"""Batched rollouts for calibration, validation and behaviour cloning."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from gymnasium.utils import seeding

from ...common.validation import Floats
from ...envs.episode_state import EpisodeBatch, Rows
from ...envs.simulation.simulator import STEP_ACCURACY, Accuracy
from ...envs.wrappers.scaling import (
    FIRST_TRAINING_SEED,
    TRAINING_ACCURACY,
    Scaler,
    estimate_location_and_scale,
)
from .history import HistoryEncoder
from .network import Layer, evaluate_network

VALIDATION_EPISODE_COUNT = 16

# The lower and the upper design bounds of a safe set.
ShieldBounds = Sequence[Sequence[float]]


class RolloutStep(NamedTuple):
    """One interval of the episodes that are still running.

    Attributes:
        rows: The indices of those episodes, shape (running_count,).
        inputs: The policy inputs at the start of the interval, shape (running_count, input_size).
        costs: The unscaled costs of the interval, shape (running_count,).
        samples: Its outputs and commands, shape (running_count, sample_count, signal_count).
    """

    rows: Rows
    inputs: Floats
    costs: Floats
    samples: Floats


def run_rollouts(
    scaler: Scaler,
    encoder: HistoryEncoder | None,
    seeds: Iterable[int],
    policy: Callable[[int, Floats], Floats],
    shield_bounds: ShieldBounds | None = None,
    accuracy: Accuracy = TRAINING_ACCURACY,
) -> Iterator[RolloutStep]:
    """Run one episode for each seed in a batch, and yield each interval.

    Args:
        scaler: Scales the observations and actions of its environment.
        encoder: Adds the history to the policy inputs, if given.
        seeds: The seeds of the episodes.
        policy: Maps (step index, inputs) to the scaled actions of all episodes, finished or not.
        shield_bounds: The designs are clipped to these, if given.
        accuracy: The integration tolerances.
    """
    env = scaler.env
    realizations = [env.realise(seeding.np_random(seed)[0], None) for seed in seeds]
    episodes = EpisodeBatch(
        env.simulator, realizations, records_readings=env.summary, with_summary=env.summary
    )
    rows, inputs = episodes.rows, scaler.compute_features(episodes.get_observations())
    if encoder:
        inputs = encoder.encode_initial(inputs)
        averages = encoder.create_initial_averages(len(rows))
    for step_index in range(env.max_episode_steps or len(env.plant.times)):
        designs = env.to_params(scaler.to_env_action(policy(step_index, inputs)))[rows]
        if shield_bounds:
            lower_bounds, upper_bounds = shield_bounds
            designs = designs.clip(lower_bounds, upper_bounds)
        step = episodes.step(rows, designs, accuracy)
        yield RolloutStep(rows, inputs[rows], step.terms.sum(axis=1), episodes.samples[rows])
        rows = rows[~(step.terminated | step.truncated)]
        if not len(rows):
            return
        inputs = scaler.compute_features(episodes.get_observations())
        if encoder:
            inputs, averages = encoder.encode_step(averages, inputs, episodes.samples)


def _get_validation_seeds(count: int) -> range:
    return range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + count)


def compute_validation_cost(
    scaler: Scaler,
    encoder: HistoryEncoder | None,
    layers: Sequence[Layer],
    shield_bounds: ShieldBounds | None = None,
) -> tuple[float, int]:
    """Return the network's mean unscaled episode cost, and the number of environment steps used.

    The validation episodes are integrated at the simulator's full accuracy.
    """

    def compute_actions(_: int, inputs: Floats) -> Floats:
        return evaluate_network(layers, inputs)

    seeds = _get_validation_seeds(VALIDATION_EPISODE_COUNT if scaler.env.scenario.is_random else 1)
    steps = run_rollouts(scaler, encoder, seeds, compute_actions, shield_bounds, STEP_ACCURACY)
    costs = np.concatenate([step.costs for step in steps])
    return float(costs.sum() / len(seeds)), len(costs)


def calibrate_history_encoder(
    scaler: Scaler, shield_bounds: ShieldBounds | None = None
) -> tuple[HistoryEncoder, int]:
    """Return an encoder, and the number of environment steps used to calibrate it.

    Its log Allan deviations are standardised over episodes with random constant designs.
    """
    uncalibrated = HistoryEncoder(scaler)
    if not scaler.reads_summary:
        return uncalibrated, 0
    rng = np.random.default_rng(FIRST_TRAINING_SEED)
    actions = scaler.sample_initial_actions(rng, VALIDATION_EPISODE_COUNT)
    seeds = _get_validation_seeds(len(actions))
    steps = run_rollouts(scaler, None, seeds, lambda *_: actions, shield_bounds)
    band_features = np.vstack([uncalibrated.compute_band_features(step.samples) for step in steps])
    standards = estimate_location_and_scale(band_features, scaler.scaling.error_floor)
    return HistoryEncoder(scaler, standards), len(band_features)
