"""Noise, faults and unmodelled dynamics of an episode, unknown to the controller in advance."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...common.formatting import format_compact, format_summary, get_non_default_fields
from ...common.options import apply_overrides
from ...common.serialization import OMIT_IF_DEFAULT
from ...common.validation import Floats, validate_finite_array, validate_integer, validate_number
from .building.timing import count_max_samples, count_readings
from .plant import Plant
from .sampling import SAMPLE_TOLERANCE, find_next_sample_indices
from .signals import BREAKPOINT_TOLERANCE

MAX_DRAWS = 100_000_000
# Relative to the largest hidden lag. A shorter lag is negligible, but makes the equations stiff.
MIN_LAG_FRACTION = 1e-3

PerState = float | Sequence[float]


def _broadcast_scalar(value: Any, count: int) -> Any:
    return value if np.iterable(value) else [value] * count


def _validate_state_std(label: str, value: PerState, plant: Plant) -> Floats:
    """Return one standard deviation per state. A scalar ``value`` skips the controller's states."""
    count = len(plant.states)
    values = validate_finite_array(label, _broadcast_scalar(value, count), (count,))
    validate_number(label, values.min(), minimum=0)
    return values if np.iterable(value) else np.where(plant.is_controller_state, 0.0, values)


def _validate_output_std(label: str, value: PerState, plant: Plant) -> Floats:
    """Return one standard deviation per output. A scalar ``value`` skips controller states."""
    if not plant.outputs:
        return _validate_state_std(label, value, plant)
    names = plant.output_names
    label += f", one for all outputs or one for each of {format_compact(names)},"
    values = validate_finite_array(label, _broadcast_scalar(value, len(names)), (len(names),))
    validate_number(label, values.min(), minimum=0)
    is_controller_state = [output in plant.controller_states for output in plant.outputs.values()]
    return values if np.iterable(value) else np.where(is_controller_state, 0.0, values)


def _validate_range(label: str, value: float | tuple[float, float]) -> Floats:
    """Return a number or a pair as the array [low, high]."""
    bounds = validate_finite_array(label, _broadcast_scalar(value, 2), (2,))
    if bounds[0] > bounds[1]:
        raise ValueError(f"{label} must be a number or a (low, high) pair, not {value!r}")
    return bounds


@dataclass(frozen=True)
class Change:
    """A change of the plant, at the first redesign at or after ``time``.

    Attributes:
        time: When (s), or a range to draw it from.
        parameters: New physical values by name, each a number or a range to draw it from.
        kick: Standard deviation of a jump of the state, for all states or for each.
        over: Time (s) over which the parameters move to their new values, one step an interval.
    """

    time: float | tuple[float, float]
    parameters: Mapping[str, float | tuple[float, float]] = field(default_factory=dict)
    kick: PerState = 0.0
    over: float = 0.0

    def __repr__(self) -> str:
        return format_summary(self, get_non_default_fields(self))


class Realisation(NamedTuple):
    """One draw of a scenario. The first axis of an array follows the plant's ``times``.

    Attributes:
        start: The initial state, shape (state_count,).
        physical: The physical parameters from each time on, shape (time_count, parameter_count).
        kicks: The state jump at each time, shape (time_count, state_count).
        disturbance: The term added to dx/dt from each time on, shape (time_count, state_count).
        noise: The noise on the observed outputs, shape (time_count, output_count).
        last_change_index: The time index of the last change. Early termination waits for it.
        sensor_noise: The noise on the outputs at each controller sample from each time on, shape
            (time_count, sample_count, output_count). Without such noise, sample_count is 0.
        process_noise: The term added to dx/dt from each sample on, shape
            (time_count, sample_count, state_count). Without such noise, sample_count is 0.
        reading_noise: The noise on each reading of the outputs, shape
            (time_count - 1, reading_count, output_count). For exact readings, reading_count is 0.
        hidden: The unmodelled input delay and lag.
        max_hidden: The largest delay and lag that the scenario can draw.
    """

    start: Floats
    physical: Floats
    kicks: Floats
    disturbance: Floats
    noise: Floats
    last_change_index: int
    sensor_noise: Floats
    process_noise: Floats
    reading_noise: Floats
    hidden: tuple[float, float] = (0.0, 0.0)
    max_hidden: tuple[float, float] = (0.0, 0.0)

    def __repr__(self) -> str:
        return format_summary(self, self._asdict())


class NoiseLevels(NamedTuple):
    """A scenario's standard deviations: per output for measurement noise, otherwise per state."""

    noise: Floats
    disturbance: Floats
    sensor_noise: Floats
    process_noise: Floats

    @property
    def readings(self) -> Floats:
        """The noise on a supervisor's readings: ``sensor_noise`` if nonzero, else ``noise``."""
        return self.sensor_noise if self.sensor_noise.any() else self.noise


@dataclass(frozen=True)
class Scenario:
    """Randomness and faults. A standard deviation is one scalar for all states, or one per state.

    Those of ``noise`` and ``sensor_noise`` are per output instead.

    All noise is Gaussian. A scalar standard deviation does not apply to the controller's states.
    ``sensor_noise``, ``process_noise`` and ``hidden_delay`` need a plant with a ``sample_time``.

    The searching agents know the noise levels, as from a data sheet, but never its future values.
    Their predictions include sensor and process noise at those levels, which penalises high gains.
    The hidden delay and lag are unknown to every agent; ``info["hidden"]`` reports them.

    Attributes:
        start: Standard deviation of the initial state around the plant's own.
        spread: Each uncertain parameter is drawn uniformly around its value, within this fraction
            of the distance to either bound.
        noise: Standard deviation of the noise on the observed outputs, drawn at each redesign.
        disturbance: Standard deviation of an additive term in dx/dt, drawn for each interval.
        changes: Parameter changes and state jumps.
        sensor_noise: Standard deviation of the measurement noise of a sampled control law.
        process_noise: Standard deviation of an additive term in a sampled plant's dx/dt that
            changes at each sample, such as wind gusts.
        correlation_time: Time (s) over which the autocorrelation of the process noise decays by a
            factor e; 0 for white noise.
        hidden_delay: An unmodelled delay (s) of a sampled loop's inputs, or a range to draw it
            from for each episode. It adds to the plant's ``delay``.
        hidden_lag: Likewise, the time constant (s) of a first-order lag on each input that drives
            the plant.
    """

    start: PerState = 0.0
    spread: float = 0.0
    noise: PerState = 0.0
    disturbance: PerState = 0.0
    changes: Sequence[Change] = ()
    sensor_noise: PerState = field(default=0.0, metadata=OMIT_IF_DEFAULT)
    process_noise: PerState = field(default=0.0, metadata=OMIT_IF_DEFAULT)
    correlation_time: float = field(default=0.0, metadata=OMIT_IF_DEFAULT)
    hidden_delay: float | tuple[float, float] = field(default=0.0, metadata=OMIT_IF_DEFAULT)
    hidden_lag: float | tuple[float, float] = field(default=0.0, metadata=OMIT_IF_DEFAULT)

    def __post_init__(self) -> None:
        if validate_number("the scenario's spread", self.spread, minimum=0) > 1:
            raise ValueError(f"the scenario's spread must be at most 1, not {self.spread}")
        validate_number("the scenario's correlation_time", self.correlation_time, minimum=0)
        self._get_hidden_ranges()
        if not isinstance(self.changes, list | tuple):
            raise ValueError(f"the scenario's changes must be a list, not {self.changes!r}")
        # The NaN makes a mapping without a time fail the later check for a finite time.
        changes = (apply_overrides(Change(time=np.nan), item) for item in self.changes)
        object.__setattr__(self, "changes", tuple(changes))

    def __repr__(self) -> str:
        return format_summary(self, get_non_default_fields(self))

    @property
    def alters_parameters(self) -> bool:
        """Whether the physical parameters can differ from the plant's own."""
        return self.spread > 0 or any(change.parameters for change in self.changes)

    @property
    def is_random(self) -> bool:
        """Whether the plant changes, or one episode can differ from another."""
        noise_levels = (self.noise, self.disturbance, self.sensor_noise, self.process_noise)
        hidden_widths = np.diff(self._get_hidden_ranges())
        return bool(self.changes) or any(
            map(np.any, [self.start, self.spread, *noise_levels, hidden_widths])
        )

    def _get_hidden_ranges(self) -> Floats:
        """Return the validated ranges of the hidden delay and lag, one (low, high) row each."""
        ranges = []
        for name in ("hidden_delay", "hidden_lag"):
            ranges.append(_validate_range(f"the scenario's {name}", getattr(self, name)))
            validate_number(f"the scenario's {name}", float(ranges[-1][0]), minimum=0)
        return np.array(ranges)

    def _draw_hidden(self, plant: Plant, rng: np.random.Generator) -> tuple[float, float]:
        """Draw the hidden delay and lag."""
        ranges = self._get_hidden_ranges()
        if ranges.any() and not plant.closed_loop.acting_indices:
            raise ValueError("hidden_delay and hidden_lag need an input that acts on the plant")
        if ranges[0].any() and plant.sample_time is None:
            raise ValueError(
                "hidden_delay needs a sample_time; a continuous loop can have a hidden_lag"
            )
        delay, lag = (
            rng.uniform(low, high) if low < high else low for low, high in ranges.tolist()
        )
        return delay, max(lag, MIN_LAG_FRACTION * float(ranges[1, 1]))

    def deviations(self, plant: Plant) -> NoiseLevels:
        """Return the standard deviations of the noise on ``plant``."""
        return NoiseLevels(
            noise=self._get_std("noise", plant),
            disturbance=self._get_std("disturbance", plant),
            sensor_noise=self._get_std("sensor_noise", plant),
            process_noise=self._get_std("process_noise", plant),
        )

    def kept_over(self, time: float) -> float:
        """Return the autocorrelation of the process noise at the positive lag ``time``."""
        return math.exp(-time / self.correlation_time) if self.correlation_time else 0.0

    def _get_std(self, name: str, plant: Plant) -> Floats:
        validate = (
            _validate_output_std if name in ("noise", "sensor_noise") else _validate_state_std
        )
        return validate(f"the scenario's {name}", getattr(self, name), plant)

    def draw(self, plant: Plant, rng: np.random.Generator) -> Realisation:
        """Draw all of an episode's randomness at once, so that it is independent of the actions."""
        time_count = len(plant.times)

        def draw_normal(name: str) -> Floats:
            std = self._get_std(name, plant)
            return std * rng.standard_normal((time_count, len(std)))

        start = plant.initial_state + draw_normal("start")[0]
        # The first axis holds the drawn, the lowest and the highest possible values, so that
        # validation does not depend on the seed.
        physical = np.tile(plant.physical, (3, time_count, 1))
        for index, parameter in plant.uncertain.items():
            offset_range = self.spread * (np.array(parameter.bounds) - parameter.value)
            physical[..., index] += _draw_with_bounds(offset_range, rng)
        disturbance = draw_normal("disturbance")
        noise = draw_normal("noise")

        kicks = np.zeros((time_count, len(plant.states)))
        timed_changes = [
            (rng.uniform(*_validate_range("a change's time", change.time)), change)
            for change in self.changes
        ]
        last_change_index = 0
        for time, change in sorted(timed_changes, key=lambda pair: pair[0]):
            end_index = _apply_change(change, time, plant, physical, kicks, rng)
            last_change_index = max(last_change_index, end_index)
        drawn, lowest, highest = physical
        if self.alters_parameters:
            plant.check_physical(lowest, highest)

        sensor_noise = self._draw_sensor_noise(plant, rng)
        process_noise = self._draw_process_noise(plant, rng)
        max_delay, max_lag = self._get_hidden_ranges()[:, 1].tolist()
        return Realisation(
            start=start + kicks[0],
            physical=drawn,
            kicks=kicks,
            disturbance=disturbance,
            noise=noise,
            last_change_index=last_change_index,
            sensor_noise=sensor_noise,
            process_noise=process_noise,
            reading_noise=self._draw_reading_noise(plant, noise, sensor_noise),
            hidden=self._draw_hidden(plant, rng),
            max_hidden=(max_delay, max_lag),
        )

    def _get_noise_shape(self, name: str, plant: Plant, alternative: str) -> tuple[int, int, int]:
        """Return (time_count, sample_count, channel_count) of the per-sample noise ``name``.

        sample_count is 0 if the noise is zero. ``alternative`` is the hint for a continuous plant.
        """
        channel_count = len(self._get_std(name, plant))
        if not np.any(getattr(self, name)):
            return len(plant.times), 0, channel_count
        if plant.sample_time is None:
            raise ValueError(
                f"{name} is drawn at each sample, so the plant needs a sample_time; "
                f"for {alternative}"
            )
        shape = (len(plant.times), count_max_samples(plant), channel_count)
        validate_integer(
            f"the number of draws of {name}", math.prod(shape), minimum=0, maximum=MAX_DRAWS
        )
        return shape

    def _draw_sensor_noise(self, plant: Plant, rng: np.random.Generator) -> Floats:
        std = self._get_std("sensor_noise", plant)
        alternative = "noise on the observation alone, use noise"
        return std * rng.standard_normal(self._get_noise_shape("sensor_noise", plant, alternative))

    def _draw_process_noise(self, plant: Plant, rng: np.random.Generator) -> Floats:
        std = self._get_std("process_noise", plant)
        alternative = "a term that is drawn once an interval, use disturbance"
        shape = self._get_noise_shape("process_noise", plant, alternative)
        if plant.sample_time is None or not shape[1]:
            return np.zeros(shape)
        sample_indices = find_next_sample_indices(plant.times, plant.sample_time)[
            :, None
        ] + np.arange(shape[1])
        correlation, sample_count = self.kept_over(plant.sample_time), int(sample_indices.max()) + 1
        return draw_ar1_noise(std, correlation, sample_count, rng)[sample_indices.astype(int)]

    def _draw_reading_noise(self, plant: Plant, noise: Floats, sensor_noise: Floats) -> Floats:
        """Return the readings' noise: the latest sample's, or else drawn at the level ``noise``."""
        reading_count = count_readings(plant)
        if plant.sample_time is not None and sensor_noise.size:
            times = np.linspace(plant.times[:-1], plant.times[1:], reading_count, axis=1)
            latest_samples = np.floor(times / plant.sample_time + SAMPLE_TOLERANCE)
            first_samples = find_next_sample_indices(plant.times, plant.sample_time)
            epochs = np.searchsorted(first_samples, latest_samples, side="right") - 1
            return sensor_noise[epochs, (latest_samples - first_samples[epochs]).astype(int)]
        shape = (len(noise) - 1, reading_count * bool(noise.any()), noise.shape[1])
        if not shape[1]:
            return np.zeros(shape)
        # A separate generator keeps a seed's later episodes independent of the reading count.
        rng = np.random.default_rng(noise[0].view(np.uint64))
        return self._get_std("noise", plant) * rng.standard_normal(shape)


def draw_ar1_noise(
    std: Floats, correlation: float, sample_count: int, rng: np.random.Generator
) -> Floats:
    """Draw a stationary AR(1) process of shape (sample_count, len(std)).

    Args:
        std: The stationary standard deviation of each channel.
        correlation: The correlation of consecutive samples.
        sample_count: The number of samples.
        rng: The random generator.
    """
    from scipy.signal import lfilter  # It is slow to load, and most scenarios never need it.

    noise, is_active = np.zeros((sample_count, len(std))), std > 0
    innovations = rng.standard_normal((sample_count, is_active.sum()))
    innovations[1:] *= math.sqrt(1 - correlation**2)
    noise[:, is_active] = std[is_active] * lfilter([1.0], [1.0, -correlation], innovations, axis=0)
    return noise


def _draw_with_bounds(bounds: Floats, rng: np.random.Generator) -> Floats:
    """Return the column [uniform draw, low, high] for ``bounds``, shape (3, 1)."""
    return np.array([rng.uniform(*bounds), *bounds])[:, None]


def _apply_change(
    change: Change,
    time: float,
    plant: Plant,
    physical: Floats,
    kicks: Floats,
    rng: np.random.Generator,
) -> int:
    """Apply ``change`` to ``physical`` and ``kicks`` in place, and return its final time index."""
    ramp_duration = validate_number("a change's length", change.over, minimum=0)
    ramp_times = np.array([time, time + ramp_duration]) - BREAKPOINT_TOLERANCE * plant.interval
    first, last = np.searchsorted(plant.times, ramp_times).tolist()
    jump = _validate_state_std("a change's kick", change.kick, plant) * rng.standard_normal(
        kicks.shape[1]
    )
    kicks[first : first + 1] += jump
    progress = np.minimum(1, np.arange(1, len(kicks) - first + 1) / (last - first + 1))
    if not isinstance(change.parameters, Mapping):
        raise ValueError(f"a change's parameters must map names to values: {change.parameters!r}")
    for name, target in change.parameters.items():
        values = physical[:, first:, plant.physical_index(name)]
        values += progress * (
            _draw_with_bounds(_validate_range(f"the new value of {name}", target), rng) - values
        )
    return last
