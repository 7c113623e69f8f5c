"""Sample counts, delay bounds and the history grid that follow from a plant's timing."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from sympy import Expr

from ....common.validation import Floats, validate_number
from ..sampling import SAMPLE_TOLERANCE, PerInputTime, find_next_sample_indices, get_times_by_input
from ..symbolic.delays import find_applications, previous
from ..symbolic.rounding_bounds import evaluate_at_corners
from .fields import Fields

MAX_SAMPLES_PER_INTERVAL = 100_000
MAX_DELAY_SAMPLES = 10_000
MAX_READING_SEGMENTS = 25  # between an interval's readings
MIN_HISTORY_CELLS = 16  # of the longest transport delay


def compute_hyperperiod(plant: Fields) -> float | None:
    """Return the least common multiple of the sample times.

    For a continuous loop, return the duration of a history cell, or None without a delay.
    """
    if (base_period := plant.sample_time) is None:
        return compute_history_grid(plant).cell_duration or None
    return base_period * math.lcm(
        *(round(period / base_period) for period in get_times_by_input(base_period, plant.control))
    )


def count_max_samples(plant: Fields) -> int:
    """Return the maximum number of controller samples in one interval; 0 for a continuous loop."""
    if plant.sample_time is None:
        return 0
    return int(np.diff(find_next_sample_indices(plant.times, plant.sample_time)).max())


def count_readings(plant: Fields) -> int:
    """Return the number of evenly spaced readings in an interval, including both endpoints.

    They coincide with a digital controller's samples wherever that leaves enough of them.
    """
    interval_in_samples = min(plant.interval, plant.duration) / (plant.sample_time or math.inf)
    sample_count = round(interval_in_samples)
    if sample_count and abs(interval_in_samples - sample_count) < SAMPLE_TOLERANCE:
        segments = max(
            count for count in range(1, MAX_READING_SEGMENTS + 1) if sample_count % count == 0
        )
        if segments == sample_count or 3 * segments > MAX_READING_SEGMENTS:
            return segments + 1
    return MAX_READING_SEGMENTS + 1


def describe_timing(plant: Fields) -> list[str]:
    """Return the per-input times and the `previous` and `delayed` uses, for fingerprints.

    They distinguish loops with the same ideal loop, base period and maximum delay.
    """
    times = (plant.sample_time, plant.delay)
    per_input = [str(dict(time.by_input)) for time in times if isinstance(time, PerInputTime)]
    laws = plant.closed_loop.implemented.laws if plant.closed_loop.implemented else ()
    delayed_uses = [use for item in plant.closed_loop.delayed_quantities for use in item.uses]
    return [*per_input, *map(str, [*find_applications(previous, laws), *delayed_uses])]


def _evaluate_delay_extremes(
    plant: Fields, delays: Iterable[Expr], box: tuple[Floats, Floats] | None = None
) -> Iterator[tuple[float, str]]:
    """Yield each delay at each corner of the parameter ``box``, and a phrase for that corner.

    By default the boxes are the plant's bounds and its true values.
    """
    low, high = box or (np.vstack([bound, plant.physical]) for bound in plant.physical_bounds)
    for delay in set(delays):
        for (value,), corner in evaluate_at_corners(
            [delay], plant.closed_loop.parameters, low, high
        ):
            yield value, f" at {corner}" * bool(corner)


def compute_max_delay(plant: Fields) -> float:
    """Return the plant's ``delay``, with the maximum over the parameter bounds as its scalar."""
    if not isinstance(plant.delay, PerInputTime):
        return plant.delay
    values = _evaluate_delay_extremes(plant, plant.closed_loop.delays)
    validated = (
        validate_number(f"the delay{corner}", value, minimum=0) for value, corner in values
    )
    return PerInputTime.from_mapping(max(validated, default=0.0), plant.delay.by_input)


class HistoryGrid(NamedTuple):
    """The uniform grid that stores the history of delayed quantities, in the plant's time unit."""

    cell_duration: float
    max_delay: float


def _list_transport_delays(plant: Fields) -> list[Expr]:
    return [use.args[1] for item in plant.closed_loop.delayed_quantities for use in item.uses]


def compute_history_grid(plant: Fields) -> HistoryGrid:
    """Return a grid whose cells neither exceed a delay nor straddle a sample; zeros if no delay."""
    values = _evaluate_delay_extremes(plant, _list_transport_delays(plant))
    if not (
        lags := [
            validate_number(f"a transport delay{corner}", lag, greater_than=0)
            for lag, corner in values
        ]
    ):
        return HistoryGrid(0.0, 0.0)
    cell_duration = min(max(lags) / MIN_HISTORY_CELLS, *lags)
    if plant.sample_time is not None:
        cell_duration = plant.sample_time / max(
            1, math.ceil(plant.sample_time / cell_duration - SAMPLE_TOLERANCE)
        )
    return HistoryGrid(cell_duration, max(lags))


def check_delays(plant: Fields, lowest: Floats, highest: Floats) -> None:
    """Raise ValueError if a delay in these parameter boxes does not fit the loop's memory."""
    grid = compute_history_grid(plant)
    for delays, min_delay, max_delay in (
        (plant.closed_loop.delays, 0.0, plant.delay),
        (_list_transport_delays(plant), grid.cell_duration, grid.max_delay),
    ):
        low, high = min_delay * (1 - SAMPLE_TOLERANCE), max_delay * (1 + SAMPLE_TOLERANCE)
        for value, corner in _evaluate_delay_extremes(plant, delays, (lowest, highest)):
            if not low <= value <= high:
                raise ValueError(
                    f"the delay is {value:g}{corner}, outside the {min_delay:g} to {max_delay:g} "
                    "that the plant allows for; make that parameter Uncertain, with bounds that "
                    "contain this value"
                )


def check_sampling(plant: Fields) -> None:
    """Raise ValueError if the sample time and delays are inconsistent or need too many steps."""
    interval = min(plant.interval, plant.duration)
    (cell_duration, max_delay) = compute_history_grid(plant)
    if plant.sample_time is None and plant.delay:
        raise ValueError(
            "a delay needs a sample_time; in a continuous loop, write delayed(u, lag) in the "
            "dynamics"
        )
    if plant.sample_time is not None and not plant.control:
        raise ValueError("sample_time holds the inputs in control, but the plant has none")
    for label, sampled_duration, history_duration, max_count in (
        ("interval", interval, interval, MAX_SAMPLES_PER_INTERVAL),
        ("delay", plant.delay, max_delay, MAX_DELAY_SAMPLES),
    ):
        if sampled_duration > max_count * (plant.sample_time or math.inf):
            raise ValueError(
                f"{label} / sample_time exceeds {max_count:,} samples; shorten the {label} or "
                "increase sample_time"
            )
        if cell_duration and history_duration > max_count * cell_duration:
            raise ValueError(
                f"the delay history is stored in cells of {cell_duration:g}, and the {label} of "
                f"{history_duration:g} spans over {max_count:,} of them; shorten it, or write the "
                "shortest delay as a first-order lag"
            )
