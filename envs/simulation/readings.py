"""The summary of the last interval, which forms the end of an observation.

It holds the applied design, the mean of each output, error and input, and their standard
deviations. Errors and inputs are computed from the readings, with nominal parameters. If the
readings do not determine the full state, or a law reads past values, the inputs are the
controller's commands.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from ...common.validation import Floats
from ..model.plant import Plant
from ..model.symbolic.delays import delayed, find_applications, previous
from .simulator import Conditions, Simulator


class IntervalSummary(NamedTuple):
    """The parts of a summary, with one row for each observation."""

    params: Floats
    means: Floats
    deviations: Floats


def get_summary_names(plant: Plant) -> list[str]:
    """Return a name for each entry of the summary."""
    errors = (f"error[{index}]" for index in range(len(plant.error)))
    signals = [*plant.output_names, *errors, *map(str, plant.control)]
    statistics = [f"{kind}({name})" for kind in ("mean", "std") for name in signals]
    return [f"last({name})" for name in plant.param_names] + statistics


def get_summary_size(plant: Plant) -> int:
    """Return the length of the summary."""
    return len(get_summary_names(plant))


def split_summary(plant: Plant, summaries: Floats) -> IntervalSummary:
    """Split ``summaries``, shape (row, entry), into their parts."""
    params, statistics = np.split(summaries, [len(plant.param_names)], axis=1)
    return IntervalSummary(params, *np.split(statistics, 2, axis=1))


class IntervalSummarizer:
    """Computes errors and summaries from the outputs and the nominal parameters only."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._plant = simulator, simulator.plant
        self.has_full_state = self._plant.closed_loop.observable_error is None
        implemented = self._plant.closed_loop.implemented
        laws = [*implemented.laws, *implemented.inputs] if implemented else []
        self.can_reconstruct_inputs = self.has_full_state and not find_applications(
            (previous, delayed), laws
        )

    def compute_errors(self, time: Floats, outputs: Floats, params: Floats) -> Floats:
        """Return the error at each time; 0 in an entry that the outputs do not determine."""
        plant = self._plant
        state = outputs if self.has_full_state else plant.initial_state
        evaluated = self._simulator.evaluate_signals(Conditions(time, state, params, plant.nominal))
        if self.has_full_state:
            return evaluated.error
        observed = (*outputs.T, time, *evaluated.references.T[: len(plant.references)])
        values = _compile_error_function(plant)(*observed, *params.T, *plant.nominal)
        return np.column_stack([np.broadcast_to(value, len(time)) for value in values]) * 1.0

    def compute_summary(
        self, start: Conditions, end: Floats, readings: Floats, inputs: Floats | None
    ) -> Floats:
        """Return the summary of each row of ``readings``, which has shape (row, reading, output).

        ``inputs``, shape (row, time, input), may be None if ``can_reconstruct_inputs`` is True.
        """
        row_count, reading_count, output_count = readings.shape
        params = np.broadcast_to(start.params, (row_count, len(self._plant.param_names)))
        # The last reading belongs to the next interval, whose reference may differ.
        times = np.linspace(np.asarray(start.time), end, reading_count, axis=1)[:, :-1].ravel()
        outputs, designs = (
            readings[:, :-1].reshape(-1, output_count),
            params.repeat(reading_count - 1, axis=0),
        )
        with np.errstate(all="ignore"):
            if inputs is None:
                at = Conditions(times, outputs, designs, self._plant.nominal)
                evaluated = self._simulator.evaluate_signals(at)
                signals = np.hstack([outputs, evaluated.error, evaluated.inputs]).reshape(
                    row_count, reading_count - 1, -1
                )
                means, deviations = signals.mean(axis=1), signals.std(axis=1)
            else:
                errors = self.compute_errors(times, outputs, designs)
                parts = (
                    np.hstack([outputs, errors]).reshape(row_count, reading_count - 1, -1),
                    inputs,
                )
                masked = [np.ma.masked_invalid(part) for part in parts]
                means = np.hstack([part.mean(axis=1).filled(0.0) for part in masked])
                deviations = np.hstack([part.std(axis=1).filled(0.0) for part in masked])
            return np.nan_to_num(np.hstack([params, means, deviations]))


@lru_cache(maxsize=16)
def _compile_error_function(plant: Plant) -> Callable[..., Any]:
    loop = plant.closed_loop
    errors = [loop.make_explicit(error) for error in loop.observable_error or ()]
    symbols = [*loop.observed, *loop.design, *loop.parameters]
    return sympy.lambdify(symbols, errors, ["scipy", "numpy"], dummify=True, docstring_limit=0)
