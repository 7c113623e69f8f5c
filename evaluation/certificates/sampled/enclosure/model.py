"""A sampled loop as the simulator runs it, with bounds on all that a proof allows to vary."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from .....common.validation import Floats
from .....envs import Plant, Ramps
from .....envs.model.building.timing import MAX_DELAY_SAMPLES
from .....envs.model.sampling import split_into_periods
from .....envs.model.signals import Signal
from ...exact.loop import UnsupportedError
from ...exact.numbers import ExactSubstitution
from ...interval.intervals import Interval
from ...interval.tape import IntervalTape
from .equations import get_sampled_equations
from .midpoint_radius import IntervalArray

MAX_AUGMENTED_STATES = 24
MAX_NEWTON_STEPS = 12
INTERPOLATION_ERROR = 1e-12  # relative rounding error of a ramp's value

# A whole number of samples, and the remainder in seconds.
SplitDelay = tuple[int, float]


@dataclass(frozen=True, eq=False)
class UncertaintyBounds:
    """Bounds on everything but the state.

    Attributes:
        parameters: The ranges of the design, the physical parameters and the time.
        signals: The ranges of the piecewise-linear references and loads, and then of their slopes.
        sensor_noise: The maximum magnitude of the noise on each output.
        process_noise: The maximum magnitude of the noise on each state derivative.
    """

    parameters: Interval
    signals: Interval
    sensor_noise: Floats
    process_noise: Floats


class OperatingPoint(NamedTuple):
    """The center of V and of the slope enclosures.

    Attributes:
        point: The states, the commands and the measurements there.
        ramp_sensitivity: The derivative of ``point`` by each ramp, shape (len(point), ramp_count).
        is_exact: True if ``point`` encloses an exact equilibrium, for all gains and parameters.
    """

    point: Interval
    ramp_sensitivity: Floats
    is_exact: bool = False


class HoldSegment(NamedTuple):
    """A part of the sample period in which no delayed command arrives.

    Attributes:
        duration: Its length in seconds.
        command_ages: For each input, the minimum and maximum age in samples of the acting command.
    """

    duration: IntervalArray
    command_ages: Sequence[Sequence[int]]


def get_piecewise_signals(plant: Plant) -> list[Signal]:
    """Return the piecewise-linear references and loads, ordered as in `UncertaintyBounds`."""
    return [item for item in plant.exogenous.values() if isinstance(item, Signal)]


def enclose_signals(plant: Plant, start: float, end: float) -> Interval:
    """Enclose the piecewise-linear signals and then their slopes, from ``start`` up to ``end``.

    If ``start == end``, the signals are held constant, so their slopes are 0.
    """
    value_ranges: list[tuple[float, float]] = []
    slope_ranges: list[tuple[float, float]] = []
    for signal in get_piecewise_signals(plant):
        times = [start, *(time for time, _ in signal.points if start < time < end)]
        values, slopes = np.transpose([signal.segment(time) for time in times])
        relative_error = 0.0
        if start < end and slopes.any():
            values = np.append(values, signal.segment(min(end, signal.points[-1][0]))[0])
            relative_error = INTERPOLATION_ERROR
        for ranges, samples in ((value_ranges, values), (slope_ranges, slopes * (start < end))):
            padding = relative_error * np.abs(samples).max()
            ranges.append((samples.min() - padding, samples.max() + padding))
    return Interval(*np.reshape(value_ranges + slope_ranges, (-1, 2)).T)


class SampledModel:
    """A sampled loop within `UncertaintyBounds`.

    Its augmented state is the plant's state followed by the pending commands.

    Attributes:
        pending_commands: The input index and the age in samples of each pending command.
        state_indices: The index in `OperatingPoint.point` of each entry of the augmented state.
        segments: The sample period, split where a delayed command may arrive.
        ramp_indices: The indices of the signals that vary without jumps.
        signals: ``bounds.signals`` in midpoint-radius form.
    """

    def __init__(self, plant: Plant, bounds: UncertaintyBounds) -> None:
        self.plant = plant
        self.sample_time = float(plant.sample_time or 0)
        self.equations = get_sampled_equations(plant)
        self._set_bounds(bounds)
        delay_ranges = list(self._enclose_delays())
        self.pending_commands = list(self._iterate_pending_commands(delay_ranges))
        state_count = len(self.equations.states)
        self.state_indices = [
            *range(state_count),
            *(state_count + index for index, _ in self.pending_commands),
        ]
        if len(self.state_indices) > MAX_AUGMENTED_STATES:
            raise UnsupportedError(
                f"with its pending commands the loop has {len(self.state_indices)} states, more "
                f"than {MAX_AUGMENTED_STATES}"
            )
        self.segments = list(self._split_sample_period(delay_ranges))

    def _set_bounds(self, bounds: UncertaintyBounds) -> None:
        self.bounds = bounds
        low, high = bounds.signals
        self.ramp_indices = [
            index
            for index, signal in enumerate(get_piecewise_signals(self.plant))
            if isinstance(signal, Ramps) and low[index] < high[index]
        ]
        self.signals = IntervalArray.from_value(bounds.signals)

    def _enclose_delays(self) -> Iterator[list[SplitDelay]]:
        """Yield the minimum and the maximum delay of each input."""
        parameters = self.bounds.parameters
        box = Interval(parameters.low[None], parameters.high[None])
        for delay in self.equations.delay_tape(box):
            (low,), (high,) = delay.bounds
            if not high <= MAX_DELAY_SAMPLES * self.sample_time:
                raise UnsupportedError(
                    f"an input delay is not bounded by {MAX_DELAY_SAMPLES} samples"
                )
            if high - low <= 1e-14 * high:
                low = high = low / 2 + high / 2
            yield [split_into_periods(max(end, 0.0), self.sample_time) for end in (low, high)]

    def _iterate_pending_commands(
        self, delay_ranges: Sequence[Sequence[SplitDelay]]
    ) -> Iterator[tuple[int, int]]:
        """Yield the input index and age of each past command that the loop still depends on."""
        equations = self.equations
        for index, (_, (sample_count, remainder)) in enumerate(delay_ranges):
            max_age = int(equations.previous_commands[index] in equations.used_nodes)
            if equations.applied_inputs[index] in equations.flow_nodes:
                max_age = max(sample_count + (remainder > 0), max_age)
            yield from ((index, age) for age in range(1, max_age + 1))

    def _split_sample_period(
        self, delay_ranges: Sequence[Sequence[SplitDelay]]
    ) -> Iterator[HoldSegment]:
        is_acting = [item in self.equations.flow_nodes for item in self.equations.applied_inputs]
        acting_ranges = itertools.compress(delay_ranges, is_acting)
        arrival_times = {remainder for delays in acting_ranges for _, remainder in delays}
        for start, end in itertools.pairwise(sorted({0.0, self.sample_time} | arrival_times)):
            ages = [
                [sample_count + (start < remainder) for sample_count, remainder in delays]
                for delays in delay_ranges
            ]
            yield HoldSegment(IntervalArray.from_value(end) - start, ages)

    def with_bounds(self, **narrower_bounds: Any) -> "SampledModel":
        """Return a copy with the same state and delays, and some narrower `UncertaintyBounds`."""
        model = copy.copy(self)
        model._set_bounds(replace(self.bounds, **narrower_bounds))
        return model

    @property
    def state_names(self) -> list[str]:
        """The names of the augmented state. ``u[-1]`` is the previous sample's command."""
        inputs = self.equations.applied_inputs
        command_names = [f"{inputs[index]}[-{age}]" for index, age in self.pending_commands]
        return [*map(str, self.equations.states), *command_names]

    @property
    def is_disturbed(self) -> bool:
        """True if there is noise, or a load, a reference or the explicit time varies."""
        bounds = self.bounds
        magnitudes = bounds.sensor_noise, bounds.process_noise, np.subtract(*bounds.signals)
        low, high = self.used_parameters
        return any(magnitude.any() for magnitude in magnitudes) or bool(low[-1] < high[-1])

    @property
    def used_parameters(self) -> Interval:
        """``bounds.parameters``, with a single value for each one that no equation uses."""
        low, high = self.bounds.parameters
        is_used = [symbol in self.equations.used_nodes for symbol in self.equations.parameters]
        return Interval(low, np.where(is_used, high, low))

    def get_nominal_values(self) -> dict[Any, Any]:
        """Map each parameter with a single value to that value, and each signal to its midpoint."""
        ranges = zip(self.equations.parameters, *self.bounds.parameters, strict=True)
        values = {symbol: low for symbol, low, high in ranges if low == high}
        return values | dict(zip(self.equations.signals, self.signals.mid, strict=True))

    def describe_parameters(self, point: Floats) -> str:
        """Return " at name = value, ..." for the parameters of ``point`` that have a range."""
        rows = zip(self.equations.parameters, point, *self.used_parameters, strict=True)
        text = ", ".join(f"{name} = {value:.6g}" for name, value, low, high in rows if low < high)
        return f" at {text}" if text else ""

    def split_parameters(self, cell_counts: Sequence[int]) -> list[Interval]:
        """Cover ``bounds.parameters`` by a grid, with ``cell_counts`` cells along each range."""
        subranges = []
        for low, high, count in zip(*self.bounds.parameters, cell_counts, strict=True):
            create_grid = np.geomspace if low > 0 else np.linspace
            edges = create_grid(low, high, count + 1).clip(low, high)
            subranges.append(list(itertools.pairwise([low, *edges[1:-1], high])))
        return [Interval(*np.transpose(cell)) for cell in itertools.product(*subranges)]

    def assemble_state(self, states: Floats, memory: Floats) -> Floats:
        """Return the augmented state just before a sample, from the simulator's two arrays."""
        input_count = len(self.equations.applied_inputs)
        commands = [memory[(age - 1) * input_count + index] for index, age in self.pending_commands]
        return np.append(states, commands)

    def enclose_initial_state(self, states: Any) -> IntervalArray:
        """Enclose the augmented state at time 0. Pending commands and lags start at the trim."""
        plant = self.plant
        trim = self._enclose_tape(self.equations.trim_tape, enclose_signals(plant, 0, 1e-9), 0.0)
        lagged_inputs = plant.closed_loop.acting_indices if len(states) < len(plant.states) else ()
        input_indices = [*lagged_inputs, *(index for index, _ in self.pending_commands)]
        return IntervalArray.from_parts(np.hstack, [states, trim[input_indices]])

    def _enclose_tape(
        self, tape: IntervalTape, signals: Interval, time: float | None = None
    ) -> IntervalArray:
        """Enclose the outputs of a ``tape`` that depends on signals and parameters only."""
        unused = np.zeros(len(self.equations.variables) - len(signals.low))
        endpoints = np.hstack([[unused, unused], signals, self.bounds.parameters])
        if time is not None:
            endpoints[:, -1] = time
        return IntervalArray.from_value(_evaluate_on_box(tape, Interval(*endpoints[:, None])))

    def enclose_equilibrium_offset(self, center: OperatingPoint) -> IntervalArray:
        """Enclose the states of ``center`` minus the plant's stated equilibrium."""
        equilibrium = self._enclose_tape(self.equations.equilibrium_tape, self.bounds.signals)
        return self.enclose_center_path(center)[: len(self.equations.states)] - equilibrium

    def enclose_center_path(self, center: OperatingPoint) -> IntervalArray:
        """Enclose every augmented state that ``center`` passes through as the ramps move."""
        radii = self.signals.rad[self.ramp_indices]
        return self._move_center(center, IntervalArray.from_value(np.zeros(len(radii)), radii))

    def compute_offset(
        self, center: OperatingPoint, state: Floats | IntervalArray, time: float
    ) -> IntervalArray:
        """Enclose the augmented ``state`` minus the position of ``center`` at ``time``."""
        signals = get_piecewise_signals(self.plant)
        values = np.array([signals[index].segment(time)[0] for index in self.ramp_indices])
        ramps = IntervalArray.from_value(values, INTERPOLATION_ERROR * np.abs(values))
        ramp_offsets = ramps - self.signals.mid[self.ramp_indices]
        return IntervalArray.from_value(state) - self._move_center(center, ramp_offsets)

    def _move_center(self, center: OperatingPoint, ramp_offsets: IntervalArray) -> IntervalArray:
        point = IntervalArray.from_value(center.point) + center.ramp_sensitivity @ ramp_offsets
        return point[self.state_indices]

    def _build_tape_arguments(self, points: Floats, signals: Floats) -> Interval:
        """Return point boxes for rows of operating ``points``, with mid-range parameters."""
        equations = self.equations
        section_ends = np.cumsum([len(equations.states), len(equations.applied_inputs)])
        states, inputs, measurements = np.split(points, section_ends, axis=1)
        parameters = np.tile(IntervalArray.from_value(self.bounds.parameters).mid, (len(points), 1))
        # In steady state the applied input, the command and the previous command are equal.
        rows = np.hstack([states, inputs, inputs, inputs, measurements, signals, parameters])
        return Interval(rows, rows)

    def _compute_residuals(self, points: Floats, signals: Floats) -> Floats:
        """Return the state derivatives, then the commands' and measurements' fixed-point errors."""
        results = self.equations.fixed_point_tape(self._build_tape_arguments(points, signals))
        is_state = np.arange(points.shape[1]) < len(self.equations.states)
        return np.transpose([result.bounds.low for result in results]) - points * ~is_state

    def _estimate_operating_point(self) -> Floats:
        """Return the stated equilibrium, followed by the commands and measurements it implies."""
        equations, signals = self.equations, self.signals.mid[None]
        state_count = len(equations.states)
        point = np.zeros(equations.operating_point_size)
        equilibrium = equations.equilibrium_tape(self._build_tape_arguments(point[None], signals))
        point[:state_count] = [entry.bounds.low[0] for entry in equilibrium]
        # The measurements come first, because the commands depend on them.
        for first_index in (state_count + len(equations.control_laws), state_count):
            residuals = self._compute_residuals(point[None], signals)
            point[first_index:] += np.nan_to_num(residuals, posinf=0, neginf=0)[0, first_index:]
        return point

    def solve_operating_point(self) -> OperatingPoint:
        """Find the steady state for mid-range parameters and signals, by Newton's method."""
        point, signals = self._estimate_operating_point(), self.signals.mid
        size = len(point)
        is_state = np.arange(size) < len(self.equations.states)
        ramp_slopes = signals[len(signals) // 2 :][self.ramp_indices]
        varied_indices = [*range(size), *(size + index for index in self.ramp_indices)]
        directions = np.eye(size + len(signals))[varied_indices]
        for _ in range(MAX_NEWTON_STEPS):
            current = np.append(point, signals)
            steps = 1e-6 * (directions @ np.abs(current) + 1e-3)[:, None]
            rows = current + np.vstack([0 * current, steps * directions, -steps * directions])
            residuals = self._compute_residuals(rows[:, :size], rows[:, size:])
            if not np.isfinite(residuals).all():
                raise UnsupportedError("the equations are undefined near the equilibrium")
            forward, backward = np.split(residuals[1:], 2)
            jacobian = ((forward - backward) / (2 * steps)).T
            inverse = np.linalg.pinv(jacobian[:, :size], rcond=1e-14)
            ramp_sensitivity = -inverse @ jacobian[:, size:]
            newton_step = inverse @ (residuals[0] - (ramp_sensitivity @ ramp_slopes) * is_state)
            point = point - newton_step
            if (np.abs(newton_step) <= 1e-11 * np.abs(point).max() + 1e-200).all():
                break
        return OperatingPoint(Interval(point, point), ramp_sensitivity)

    def find_exact_operating_point(self) -> OperatingPoint | None:
        """Return the plant's stated equilibrium if it is exact for all parameters, else None."""
        equations, loop = self.equations, self.plant.closed_loop
        known_values = self.get_nominal_values()

        def evaluate_and_bind(expressions: Sequence[Expr], *targets: Sequence[Expr]) -> list[Expr]:
            values = list(map(ExactSubstitution(known_values), expressions))
            for symbols in targets:
                known_values.update(zip(symbols, values, strict=True))
            return values

        states = evaluate_and_bind(loop.equilibrium, equations.states)
        inputs = evaluate_and_bind(
            loop.inputs, equations.applied_inputs, equations.commands, equations.previous_commands
        )
        point = states + inputs + evaluate_and_bind(equations.outputs, equations.measurements)
        if self.ramp_indices or not all(entry.is_number for entry in point):
            return None
        commands = evaluate_and_bind(equations.control_laws)
        residuals = [command - value for command, value in zip(commands, inputs, strict=True)]
        if any(residual != 0 for residual in evaluate_and_bind(equations.dynamics) + residuals):
            return None
        enclosure = _evaluate_on_box(
            IntervalTape([], point), Interval(np.zeros((1, 0)), np.zeros((1, 0)))
        )
        return OperatingPoint(enclosure, np.zeros((len(point), 0)), is_exact=True)


def _evaluate_on_box(tape: IntervalTape, box: Interval) -> Interval:
    """Enclose the outputs of ``tape`` on a single ``box`` of shape (1, argument_count)."""
    low, high = np.array([result.bounds for result in tape(box)])[..., 0].T
    return Interval(low, high)
