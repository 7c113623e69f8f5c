"""Validation of a tuner's inputs: the clock, missing values, and stuck sensors."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from operator import add, sub
from typing import NamedTuple

from ....common.formatting import format_repr
from ....envs.simulation.controller import Controller
from ..redesign import get_horizon_samples

MAX_GAP = 5  # samples for which a missing sample or reading is bridged
MAX_CONTINUOUS_GAP = 40  # samples; a longer gap is a discontinuity of the log
TIME_TOLERANCE = 0.01  # of a sample; a smaller increment counts as a repeated time
RATE_SAMPLE_COUNT, RATE_TOLERANCE = 100, 1.25

# A sensor that has changed MIN_CHANGE_COUNT times and never repeated is stuck after MIN_REPEATS
# equal readings. Any other is after QUANTIZED_REPEATS, and REPEAT_FACTOR times its longest run.
MIN_CHANGE_COUNT, MIN_REPEATS, QUANTIZED_REPEATS, REPEAT_FACTOR = 20, 3, 40, 10
EXCITATION_FACTOR = 2.0


class Sample(NamedTuple):
    """The validated signals of one call.

    Attributes:
        elapsed: The time since the last sample, over which the controller's states may move.
        readings: The signals in the controller's order, with NaN for invalid ones.
        signals: The same with the last valid value for each NaN, if there is one.
        is_continuous: False if the sample follows a long gap or a jump of the clock.
        fault_length: The number of samples for which a reading has been invalid or suspect, once
            that is long enough to act on; otherwise 0.
        lost_outputs: The indices of the outputs whose last valid value is no longer of use.
    """

    elapsed: float
    readings: list[float]
    signals: list[float]
    is_continuous: bool
    fault_length: int
    lost_outputs: list[int]


class _SensorMonitor:
    """Detects missing and frozen readings of one output.

    A quantised sensor repeats its reading for long times, so it is *suspect* well before it is
    *stuck*: once the commands have moved EXCITATION_FACTOR times more than in any earlier run of
    repeats.
    """

    def __init__(self, input_count: int, max_lost_count: int) -> None:
        self._max_lost_count, self._has_repeated = max_lost_count, False
        self._change_count = self._max_repeat_count = 0
        self._min_reading, self._max_reading = math.inf, -math.inf
        self._max_excitations = [0.0] * input_count
        self.reset()

    @property
    def fault_length(self) -> int:
        if self._missing_count > MAX_GAP:
            return self._missing_count
        return self.repeat_count if self._is_suspect else 0

    @property
    def is_lost(self) -> bool:
        """Whether the last valid reading tells nothing about the output.

        A sensor at the end of its range, or on a jammed axis, also repeats, and only feedback can
        release it. So an extreme reading never counts, and any other for a limited time.
        """
        if self._missing_count > MAX_GAP:
            return True
        return (
            self.is_stuck
            and not self._has_repeated
            and self._min_reading < self._reading < self._max_reading
            and self.repeat_count <= self._max_lost_count
        )

    def reset(self) -> None:
        self._reading, self._missing_count = math.nan, 0
        self.repeat_count, self._is_suspect, self.is_stuck = 0, False, False
        self._first_commands: Sequence[float] = ()

    def update(self, reading: float, commands: Sequence[float], should_change: bool) -> None:
        if not math.isfinite(reading):
            self._missing_count += 1
            return
        self._missing_count = 0
        if reading == self._reading:
            self._record_repeat(commands, should_change)
            return
        if self._first_commands:
            self._end_repeats()
        self._reading = reading
        self._change_count += 1
        self._min_reading = min(self._min_reading, reading)
        self._max_reading = max(self._max_reading, reading)

    def _record_repeat(self, commands: Sequence[float], should_change: bool) -> None:
        if not self._first_commands:
            self._first_commands, self._excitations = commands, [0.0] * len(commands)
        changes = map(abs, map(sub, commands, self._first_commands))
        self._excitations = list(map(add, self._excitations, changes))
        self.repeat_count += should_change or self.is_stuck
        if self._change_count < MIN_CHANGE_COUNT or (not should_change and not self.is_stuck):
            self._has_repeated = True
        if self._has_repeated:
            limit = max(QUANTIZED_REPEATS, REPEAT_FACTOR * self._max_repeat_count)
            self.is_stuck = self.repeat_count > limit
        else:
            self.is_stuck = self.repeat_count >= MIN_REPEATS
        pairs = zip(self._excitations, self._max_excitations, strict=True)
        is_excited = any(value > EXCITATION_FACTOR * limit for value, limit in pairs)
        self._is_suspect = self.is_stuck or (is_excited and self.repeat_count >= MIN_REPEATS)

    def _end_repeats(self) -> None:
        """Learn from a finished run of repeats. An alarm may be false, so it raises the limits."""
        if self.is_stuck:
            usual_count = max(self._max_repeat_count, QUANTIZED_REPEATS // REPEAT_FACTOR)
            self._max_repeat_count = 2 * usual_count
        else:
            self._has_repeated = True
            self._max_repeat_count = max(self._max_repeat_count, self.repeat_count)
            self._max_excitations = [
                max(limit, min(value, REPEAT_FACTOR * limit or value))
                for value, limit in zip(self._excitations, self._max_excitations, strict=True)
            ]
        self.reset()


class SignalValidator:
    """Checks each call's time and signals.

    Args:
        controller: Defines the signals.
        report: Called with the kind of a fault and a message.

    Attributes:
        time: The run's monotonic clock, which starts at 0.
        stuck_outputs: The repeat count of each output that is stuck, by its index.
    """

    def __init__(self, controller: Controller, report: Callable[[str, str], None]) -> None:
        self._controller, self._report = controller, report
        self._period, self._names = controller.form.period or 0.0, controller.signal_names
        output_count = len(controller.form.outputs)
        self._required_names = self._names[: output_count + len(controller.plant.references)]
        input_count, run_length = len(controller.input_names), get_horizon_samples(controller.plant)
        self._sensors = [_SensorMonitor(input_count, run_length) for _ in range(output_count)]
        self.reset()

    def reset(self) -> None:
        """Expect the first sample of a run."""
        self.time, self.stuck_outputs = 0.0, dict[int, int]()
        self._clock: float | None = None
        self._last_valid = [math.nan] * len(self._names)
        self._sample_count = self._signal_count = 0
        for sensor in self._sensors:
            sensor.reset()

    def validate_sample(
        self,
        time: float,
        signals: Mapping[str, float],
        commands: Sequence[float],
        should_change: bool,
    ) -> Sample | None:
        """Return the sample, or None if ``time`` repeats.

        Args:
            time: The caller's clock.
            signals: The outputs and the references by name.
            commands: The inputs that acted since the last sample.
            should_change: Whether a healthy sensor's reading is expected to change.

        Raises:
            ValueError: A signal is missing or is not a number. No state has changed.
        """
        values, clock = self._parse_arguments(time, signals)
        elapsed, is_continuous = self._period, True
        if self._clock is None:
            elapsed = 0.0
        elif abs(increment := clock - self._clock) <= TIME_TOLERANCE * self._period:
            self._report("repeated time", "the time repeated; the last commands are returned")
            return None
        elif 0 < increment < math.inf:
            elapsed, is_continuous = increment, increment < MAX_CONTINUOUS_GAP * self._period
            if increment > 1.5 * self._period:
                gap = increment / self._period
                self._report("missed samples", f"a sample arrived after {gap:.3g} sample times")
        else:
            is_continuous = False
            self._report(
                "backward time",
                f"the time went from {self._clock:g} to {clock:g}, which counts as one sample "
                "time. Call restart() before a new run",
            )
        self._clock = clock if math.isfinite(clock) else (self._clock or 0.0) + elapsed
        self.time += elapsed
        self._sample_count += 1
        if self._sample_count == RATE_SAMPLE_COUNT:
            self._check_rate()

        readings = self._validate_readings(values, commands, should_change)
        return Sample(
            elapsed=min(elapsed, MAX_GAP * self._period),
            readings=readings,
            signals=list(self._last_valid),
            is_continuous=is_continuous,
            fault_length=max([sensor.fault_length for sensor in self._sensors], default=0),
            lost_outputs=[index for index, sensor in enumerate(self._sensors) if sensor.is_lost],
        )

    def parse_applied_inputs(self, applied: Mapping[str, float]) -> dict[int, float]:
        """Return the values of ``applied`` by input index.

        Raises:
            ValueError: A name is not an input's, or a value is not a finite number.
        """
        names = self._controller.input_names
        if not hasattr(applied, "keys"):
            raise ValueError(f"applied must map input names to numbers, not {format_repr(applied)}")
        values = {}
        for name, value in dict(applied).items():
            if name not in names:
                raise ValueError(f"applied names {name!r}, but the inputs are {', '.join(names)}")
            if not (_is_number(value) and math.isfinite(float(value))):
                raise ValueError(
                    f"applied[{name!r}] must be a finite number, not {format_repr(value)}"
                )
            values[names.index(name)] = float(value)
        return values

    def _parse_arguments(
        self, time: float, signals: Mapping[str, float]
    ) -> tuple[list[float], float]:
        if not hasattr(signals, "keys"):
            raise ValueError(
                f"signals must map {self._required_names} to numbers, not {format_repr(signals)}"
            )
        try:
            values, clock = [float(signals[name]) for name in self._required_names], float(time)
            if len(self._required_names) < len(self._names):
                rates = self._controller.order_signals(self.time + self._period, signals)[
                    len(values) :
                ]
                values += map(float, rates)
        except (KeyError, TypeError, ValueError):
            raise ValueError(self._describe_error(time, signals)) from None
        if len(signals) != self._signal_count:
            self._signal_count = len(signals)
            if unused := ", ".join(map(str, self._find_unused_names(signals))):
                self._report("other names", f"signals has {unused}, which the law does not read")
        return values, clock

    def _find_unused_names(self, signals: Mapping[str, float]) -> list[str]:
        # Iterating over a pandas Series would give its values.
        return [name for name in signals.keys() if name not in self._names]  # noqa: SIM118

    def _describe_error(self, time: float, signals: Mapping[str, float]) -> str:
        unused = {str(name).lower(): name for name in self._find_unused_names(signals)}
        for name in self._required_names:
            if name not in signals:
                matches = difflib.get_close_matches(name.lower(), unused, 1)
                hint = f" Did you mean it by {unused[matches[0]]!r}?" if matches else ""
                return (
                    f"the signal {name!r} is missing.{hint} Every step needs the outputs and the "
                    f"references {', '.join(self._required_names)}. Declare unmeasured signals in "
                    "the plant's disturbances"
                )
        for name, value in [("time", time), *((key, signals.get(key, 0)) for key in self._names)]:
            if not _is_number(value):
                return f"{name} must be a number, not {format_repr(value)}"
        return f"the signals {format_repr(signals)} cannot be read"

    def _validate_readings(
        self, values: list[float], commands: Sequence[float], should_change: bool
    ) -> list[float]:
        """Update the last valid values, and return ``values`` with NaN for the invalid ones."""
        readings = list(values)
        for index, value in enumerate(values):
            if math.isfinite(value):
                self._last_valid[index] = value
            else:
                readings[index] = math.nan
                self._report("not finite", f"{self._names[index]} was {value}, and is ignored")
        self.stuck_outputs = {}
        for index, sensor in enumerate(self._sensors):
            sensor.update(values[index], commands, should_change)
            if sensor.is_stuck:
                readings[index], self.stuck_outputs[index] = math.nan, sensor.repeat_count
                message = f"{self._names[index]} is stuck at {values[index]:g}; tuning is suspended"
                self._report("stuck sensor", message)
        return readings

    def _check_rate(self) -> None:
        mean_period = self.time / (RATE_SAMPLE_COUNT - 1)
        if not 1 / RATE_TOLERANCE < mean_period / self._period < RATE_TOLERANCE:
            self._report(
                "wrong rate",
                f"samples arrive every {mean_period:.3g}, but the gains are designed for the "
                f"plant's sample_time of {self._period:g}",
            )


def _is_number(value: float) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
