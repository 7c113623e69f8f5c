"""The closed loop's signals between redesigns, for figures and sampled checks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats
from .simulator import Conditions, LoopSignals, Simulator


class Trajectory(NamedTuple):
    """Samples of the applied intervals. ``epoch`` is the interval index of each sample."""

    time: Floats
    epoch: NDArray[np.intp]
    state: Floats
    outputs: LoopSignals


def sample_trajectory(
    simulator: Simulator, history: Sequence[Conditions], samples: int = 100
) -> Trajectory:
    """Integrate an environment's ``history`` again, with ``samples`` points in each interval.

    An interval's end point belongs to the next interval, so only the last one is included. A failed
    interval contributes its points up to the failure.
    """
    columns: list[Any] = [
        None if column[0] is None else np.vstack(column) for column in zip(*history, strict=True)
    ]
    time = columns[0][:, 0]
    starts = Conditions(time, *columns[1:])
    end = simulator.plant.times[1 : len(history) + 1]
    trace, signals = simulator.record_signals(starts, end, samples + 1)
    trace[:, 0] = starts.state
    is_included = np.isfinite(trace.sum(axis=2))
    is_included[:-1, -1] = False
    epoch = np.nonzero(is_included)[0]
    times = np.linspace(time, end, samples + 1, axis=1)[is_included]
    points = Conditions(
        time=times,
        state=trace[is_included],
        params=np.asarray(starts.params)[epoch],
        physical=np.asarray(starts.physical)[epoch],
        disturbance=np.asarray(starts.disturbance)[epoch],
    )
    ideal = simulator.evaluate_signals(points)
    # An interval that failed immediately has no recorded signals, so the ideal ones are used.
    recorded = [values[is_included.ravel()] for values in signals]
    outputs = LoopSignals(
        *(
            np.where(np.isnan(values), fallback, values)
            for values, fallback in zip(recorded, ideal, strict=True)
        )
    )
    return Trajectory(times, epoch, trace[is_included], outputs)
