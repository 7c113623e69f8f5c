"""Estimate the gains under which a record was logged, by replaying the plant's control law."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ...common.validation import Floats
from ...envs.simulation.controller import Controller
from .data.causality import forward_fill
from .data.records import Record

MAX_ROWS = 600
MAX_RELATIVE_ERROR = 0.1  # the RMS error of a replayed command, over its standard deviation
MAX_RESIDUAL = 1e3  # in standard deviations; also the residual of a law that cannot be evaluated


class RecoveredController(NamedTuple):
    """The gains, and the controller's state in the first row of a record."""

    gains: Floats
    state: Floats


def recover_controller(
    controller: Controller, record: Record, initial_gains: Floats | None = None
) -> RecoveredController | None:
    """Fit the gains and the initial state of `controller` to the commands, by least squares.

    Args:
        controller: The control law. Its state is overwritten.
        record: A run in which every reference is logged.
        initial_gains: The first initial estimate to try.

    Returns:
        None if no gains reproduce the commands within `MAX_RELATIVE_ERROR`.
    """
    plant = controller.plant
    names = [*plant.output_names, *map(str, plant.references)]
    columns = zip(names, np.hstack([record.outputs, record.references]).T, strict=True)
    logged = {name: forward_fill(column) for name, column in columns if not np.isnan(column).all()}
    commands = record.commands[:MAX_ROWS]
    varying_inputs = [
        index
        for index in plant.closed_loop.acting_indices
        if np.nanstd(forward_fill(commands[:, index])) > 0
    ]
    required_outputs = set(controller.signal_names[: len(controller.form.outputs)])
    if not varying_inputs or required_outputs - logged.keys():
        return None
    times, targets = record.time[:MAX_ROWS].tolist(), commands[:, varying_inputs]
    signals = [
        controller.order_signals(
            time, {name: float(column[row]) for name, column in logged.items()}
        )
        for row, time in enumerate(times)
    ]
    low, high = (bound[: len(plant.gains)] for bound in plant.bounds)
    free, target_std = np.flatnonzero(high > low), np.nanstd(targets, axis=0)
    controller.reset()
    default_state = np.array(controller.state)

    def unpack_point(point: Floats) -> RecoveredController:
        gains = low.copy()
        gains[free] = point[: len(free)]
        return RecoveredController(gains, point[len(free) :])

    def compute_residuals(point: Floats) -> Floats:
        candidate = unpack_point(point)
        gains = candidate.gains.tolist()
        controller.reset()
        controller.state = candidate.state.tolist()
        try:
            replayed = [controller.step(*row, gains) for row in zip(times, signals, strict=True)]
        except ValueError:
            return np.full(targets.size, MAX_RESIDUAL)
        residuals = np.nan_to_num((np.array(replayed)[:, varying_inputs] - targets) / target_std)
        return residuals.clip(-MAX_RESIDUAL, MAX_RESIDUAL).ravel()

    # Low initial gains avoid saturation, where the gradient vanishes.
    geometric_mean = np.sign(low) * np.abs(low * high) ** 0.5
    low_gains = np.where(low * high > 0, geometric_mean, 0.05 * (low + high))
    starts = [low_gains, low_gains / 10]
    if initial_gains is not None:
        starts.insert(0, initial_gains[: len(low)])
    unbounded = np.full(len(default_state), np.inf)
    bounds = np.append(low[free], -unbounded), np.append(high[free], unbounded)
    for gains in starts:
        point = np.append(gains.clip(low, high)[free], default_state)
        if len(point):
            point = least_squares(
                compute_residuals, point, bounds=bounds, x_scale="jac", ftol=1e-4, max_nfev=25
            ).x
        residuals = compute_residuals(point).reshape(targets.shape)
        if (np.sqrt(np.mean(residuals**2, axis=0)) < MAX_RELATIVE_ERROR).all():
            return unpack_point(point)
    return None
