"""Batched simulation of many candidate designs on a few common episodes."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from ...common.validation import Floats
from ...envs.analysis.margins import CALL_SECONDS, estimate_margin_seconds
from ...envs.episode_state import EpisodeBatch, Rows
from ...envs.model.scenario import Realisation
from ...envs.simulation.simulator import Accuracy, Conditions, Simulator
from ..design.constraints.margins import PlantSet

ACCURACY = Accuracy(rtol=3e-5, max_steps=20_000)
# Nominal core-seconds of Python overhead for one interval: per batch, and per row.
BATCH_SECONDS, ROW_SECONDS = 1.5e-4, 2e-6


class CandidateBatch(EpisodeBatch):
    """Episodes that can be forked. Forks share the per-sample noise, which is most of the data."""

    def __init__(self, simulator: Simulator, realizations: Sequence[Realisation]) -> None:
        super().__init__(simulator, realizations)
        self._noise_indices = self.rows

    def fork_rows(self, rows: Rows) -> Self:
        """Return a batch that continues independently from ``rows``, which may have repeats."""
        fork = copy.copy(self)
        fork.rows = np.arange(len(rows))
        fork.state, fork.memory, fork.epoch = self.state[rows], self.memory[rows], self.epoch[rows]
        fork.physical, fork.disturbance = self.physical[rows], self.disturbance[rows]
        fork.kicks, fork.last_change_index = self.kicks[rows], self.last_change_index[rows]
        fork._noise_indices = self._noise_indices[rows]
        return fork

    def get_conditions(self, rows: Rows, params: Floats) -> Conditions:
        epochs, noise_indices = self.epoch[rows], self._noise_indices[rows]
        conditions = Conditions(
            self.plant.times[epochs],
            self.state[rows],
            params,
            self.physical[rows, epochs],
            self.disturbance[rows, epochs],
        )
        if not self.simulator.memory_size:
            return conditions
        is_shared = np.ptp(noise_indices) == np.ptp(epochs) == 0
        index = (noise_indices[0], epochs[0]) if is_shared else (noise_indices, epochs)
        return conditions._replace(
            memory=self.memory[rows],
            sensor_noise=self.sensor_noise[index],
            process_noise=self.process_noise[index],
        )

    def collect_plants(self, epochs: Rows | slice = slice(-1)) -> PlantSet:
        """Return the distinct pairs of parameters and operating point in the given intervals."""
        times = np.tile(self.plant.times[epochs], len(self.rows))
        physical = self.physical[:, epochs].reshape(len(times), self.physical.shape[2])
        conditions = Conditions(times, self.state[0], self._midrange_params, physical)
        signals = self.simulator.evaluate_signals(conditions)
        keys = np.hstack([physical, signals.equilibrium, signals.references, signals.rate])
        _, first_rows = np.unique(np.nan_to_num(keys), axis=0, return_index=True)
        rows = np.sort(first_rows)
        return PlantSet(self.simulator, times[rows], physical[rows])

    def estimate_interval_seconds(self, params: Floats, batch_size: int) -> float:
        """Estimate the nominal core-seconds per row and interval, for designs like ``params``.

        The estimate counts operations and reads no clock, so the same seed gives the same design.
        """
        episode, step_counts = self.fork_rows(self.rows[:1]), []
        for end_time in self.plant.times[1:]:
            conditions = episode.get_conditions(episode.rows, params)
            rollout = self.simulator.integrate_until(conditions, end_time, ACCURACY)
            step_counts.append(rollout.steps[0])
            if episode.step(episode.rows, params[None], ACCURACY).terminated[0]:
                break
        seconds = np.mean(step_counts) * self.simulator.estimate_step_seconds(ACCURACY)
        if self.required_margins:
            seconds += estimate_margin_seconds(self.simulator) + CALL_SECONDS / batch_size
        return float(seconds + ROW_SECONDS + BATCH_SECONDS / batch_size)
