"""Assembly of a `Plant` from a linear process, one PID for each output, and a default episode."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Matrix, Symbol

from ....common.validation import validate_choice, validate_number
from ...model.building.pid import PID
from ...model.plant import Plant
from ...model.settings import Cost, DefaultRange, Orbit, Uncertain
from ...model.signals import Steps
from ...model.symbolic.delays import delayed
from .conversion import Channel
from .loop_shaping import (
    MAX_SENSITIVITY,
    MAX_SPEED_UP,
    LoopDefaults,
    SampledProcess,
    compute_loop_defaults,
    round_to_two_digits,
)
from .realization import StateSpace

Value = float | Uncertain

COMMON_DELAY = Symbol("delay")  # the parameter of an uncertain dead time that all inputs share
FEEDTHROUGH_RATE = 20  # pole of a feedthrough state, times the sample time
INTERVAL_COUNT = 20
LOAD_FRACTION = 0.3  # of the input that moves the output by one step at the working frequency
MAX_WIDENING = 1e3  # of each bound of a default gain range


@dataclass(frozen=True)
class LinearProcess:
    """dx/dt = Ax + Bv and y = Cx + Dv, where v holds the delayed inputs that ``channels`` list.

    Attributes:
        a, b, c, d: The matrices, as expressions of ``parameters``.
        steady_state: The matrix that maps a constant y to x.
        steady_input: The matrix that maps it to the inputs.
        channels: The input and the delay of each column of B and D.
        parameters: The physical parameters.
        delay_parameters: The uncertain delays that ``channels`` refer to.
        time_step: The model's sample time, or infinity if it was given in continuous time.
    """

    a: Matrix
    b: Matrix
    c: Matrix
    d: Matrix
    steady_state: Matrix
    steady_input: Matrix
    channels: Sequence[Channel]
    parameters: Mapping[Symbol, Value]
    delay_parameters: Mapping[Symbol, Uncertain]
    time_step: float = math.inf


class LoopSettings(NamedTuple):
    """The user's settings for one loop. The process is at equilibrium at ``bias`` and ``level``."""

    bias: float
    level: Value
    step: float
    limits: tuple[Any, Any]


def get_nominal_value(value: Value) -> float:
    """Return the data-sheet value of a number that may be `Uncertain`."""
    if not isinstance(value, Uncertain):
        return value
    return value.value if value.nominal is None else value.nominal


def broadcast_to_loops(name: str, value: Any, loop_count: int, entry_ndim: int = 0) -> list[Any]:
    """Return one entry for each loop, given either that list or one entry for all."""
    is_list = np.ndim(np.array(value, object)) > entry_ndim
    entries = list(value) if is_list else [value] * loop_count
    if len(entries) != loop_count:
        raise ValueError(f"{name} needs one entry, or one for each of the {loop_count} loops")
    return entries


def _parse_loop_settings(
    loop_count: int, operating_point: tuple[Any, Any], step: Any, limits: Any
) -> list[LoopSettings]:
    rows = zip(
        broadcast_to_loops("the operating point's input", operating_point[0], loop_count),
        broadcast_to_loops("the operating point's output", operating_point[1], loop_count),
        broadcast_to_loops("step", step, loop_count),
        broadcast_to_loops("limits", (None, None) if limits is None else limits, loop_count, 1),
        strict=True,
    )
    return [
        LoopSettings(
            validate_number("the operating point's input", bias),
            level,
            validate_number("step", size),
            (low, high),
        )
        for bias, level, size, (low, high) in rows
    ]


def _replace_feedthrough(process: LinearProcess, sample_time: float) -> LinearProcess:
    """Replace each nonzero row of D by a state that settles to Dv within one sample.

    The outputs of a `Plant` cannot depend on its inputs. At a sample, this state differs from the
    preceding value of Dv by exp(−`FEEDTHROUGH_RATE`) of its change.
    """
    output_count = process.d.rows
    if not (rows := [row for row in range(output_count) if any(process.d[row, :])]):
        return process
    rate, d = FEEDTHROUGH_RATE / min(sample_time, process.time_step), process.d[rows, :]
    steady_channels = process.steady_input[[item.input_index for item in process.channels], :]
    return replace(
        process,
        a=sympy.diag(process.a, -rate * sympy.eye(len(rows))),
        b=process.b.col_join(rate * d),
        c=process.c.row_join(sympy.eye(output_count)[:, rows]),
        d=sympy.zeros(*process.d.shape),
        steady_state=process.steady_state.col_join(d * steady_channels),
    )


def _evaluate_nominal(process: LinearProcess, sample_time: float) -> SampledProcess:
    """Return the process with its parameters at their data-sheet values."""
    parameters = {**process.parameters, **process.delay_parameters}
    values = {symbol: get_nominal_value(value) for symbol, value in parameters.items()}
    matrices = process.a, process.b, process.c, process.d
    return SampledProcess(
        StateSpace(*(np.array(matrix.xreplace(values), float) for matrix in matrices)),
        np.array([item.input_index for item in process.channels]),
        np.array([item.delay + values.get(item.delay_parameter, 0) for item in process.channels]),
        sample_time,
    )


def _split_delays(
    channels: Sequence[Channel], inputs: Sequence[Symbol]
) -> tuple[dict[Symbol, Expr], list[Expr]]:
    """Return each input's entry of `Plant.delay`, and each channel's remaining transport delay.

    If the channels of one input differ in their constant delay, all of it stays a transport delay.
    The recorded input then changes only at the samples, so its history is exact.
    """
    input_delays = {}
    for index, symbol in enumerate(inputs):
        own = [item for item in channels if item.input_index == index]
        constants = {item.delay for item in own}
        parameters = {item.delay_parameter or sympy.S.Zero for item in own}
        input_delays[symbol] = sympy.S.Zero
        if len(parameters) == 1:
            input_delays[symbol] = parameters.pop() + (min(constants) if len(constants) == 1 else 0)
    transport_delays = [
        (item.delay_parameter or 0) - input_delays[inputs[item.input_index]] + item.delay
        for item in channels
    ]
    return input_delays, transport_delays


def _compute_load(loop: LoopDefaults, settings: LoopSettings) -> float:
    """Return a load that moves the input back from where the step took it, within its limits."""
    step_lowers_input = loop.is_reverse != (settings.step < 0)
    load = LOAD_FRACTION * abs(settings.step) / loop.working_gain
    low, high = settings.limits
    if (limit := high if step_lowers_input else low) is not None:
        load = min(load, (abs(limit - settings.bias) + abs(settings.step) / loop.static_gain) / 2)
    return round_to_two_digits(-load if step_lowers_input else load)


def build_pid_plant(
    process: LinearProcess,
    input_names: Sequence[str],
    output_names: Sequence[str],
    sample_time: float,
    *,
    law: str = "PID",
    limits: Any = None,
    operating_point: tuple[Any, Any] = (0.0, 0.0),
    step: Any = 1.0,
    filter: Any = None,
    setpoint_weight: Any = 1.0,
    gains: Mapping[Any, Any] | None = None,
    **fields: Any,
) -> Plant:
    """Close one loop from each output to the input with the same index.

    The keyword arguments are those of `dead_time_plant`.
    """
    sample_time = validate_number("sample_time", sample_time, greater_than=0)
    law = validate_choice("law", law, ["P", "PI", "PD", "PID"])
    inputs, outputs = list(map(Symbol, input_names)), list(map(Symbol, output_names))
    all_settings = _parse_loop_settings(len(inputs), operating_point, step, limits)
    process = _replace_feedthrough(process, sample_time)
    nominal = _evaluate_nominal(process, sample_time)
    filter_time = (
        None if filter is None else validate_number("filter", np.min(filter), greater_than=0)
    )
    loops = compute_loop_defaults(nominal, law, filter_time)

    frequency = min(loop.working_frequency for loop in loops)
    min_duration = 16 * (nominal.delays.max() + sample_time) + 60 / frequency
    interval = sample_time * math.ceil(min_duration / INTERVAL_COUNT / sample_time)
    states = Matrix(sympy.symbols(f"x1:{process.a.rows + 1}"))
    parameters, user_ranges = dict(process.parameters), dict(gains or {})
    control, measured, references, loads = {}, {}, {}, {}
    errors, targets, default_ranges = [], [], []
    for index, (loop, settings) in enumerate(zip(loops, all_settings, strict=True)):
        u, y = inputs[index], outputs[index]
        input_suffix, output_suffix = ("", "") if len(loops) == 1 else (f"_{u}", f"_{y}")
        reference, load, offset = (Symbol(name + output_suffix) for name in ("r", "load", "offset"))
        level: Any = settings.level
        initial_output = validate_number("the operating point's output", get_nominal_value(level))
        if isinstance(level, Uncertain):
            parameters[offset], level = level, offset
        ranges: dict[str, Any] = dict(loop.gain_ranges)
        for name, (low, high) in loop.gain_ranges.items():
            if keys := [key for key in user_ranges if str(key) == name + input_suffix]:
                ranges[name] = user_ranges.pop(keys[0])
            else:
                widest = low / MAX_WIDENING, high * MAX_WIDENING
                default_ranges.append(DefaultRange(name + input_suffix, (low, high), widest))
        control[u] = PID(
            y,
            reference,
            **ranges,
            setpoint_weight=setpoint_weight,
            filter=loop.filter_time if filter is None else filter,
            bias=settings.bias,
            reverse=loop.is_reverse,
        )
        measured[y] = level + (process.c * states)[index]
        step_time, load_time = (1 + index % 8) * interval, (11 + index % 8) * interval
        final_output = initial_output + settings.step
        references[reference] = Steps([(0, initial_output), (step_time, final_output)])
        loads[load] = Steps([(0, 0), (load_time, _compute_load(loop, settings))])
        errors.append(reference - y)
        targets.append(reference - level)
    for key in user_ranges:
        if isinstance(key, str):
            names = [item.name for item in default_ranges]
            raise ValueError(f"gains names {key!r}, but the gains without a range are {names}")

    input_offsets = Matrix(list(loads)) - Matrix([settings.bias for settings in all_settings])
    input_delays, transport_delays = _split_delays(process.channels, inputs)
    channel_values = [
        delayed(inputs[item.input_index], lag) + input_offsets[item.input_index]
        for item, lag in zip(process.channels, transport_delays, strict=True)
    ]
    parameters |= process.delay_parameters
    delay: Any = input_delays
    if len(distinct_delays := set(input_delays.values())) == 1:
        delay = distinct_delays.pop()
        delay = parameters.pop(COMMON_DELAY) if delay == COMMON_DELAY else delay
    is_unstable = nominal.system.poles.real.max() > 1e-3 * frequency
    effort_gains = [min(loop.working_gain, loop.static_gain / MAX_SPEED_UP) for loop in loops]
    trims = process.steady_input * Matrix(targets) - input_offsets
    defaults: dict[str, Any] = {
        "states": states,
        "dynamics": process.a * states + process.b * Matrix(channel_values),
        "outputs": measured,
        "control": control,
        "gains": user_ranges,
        "default_ranges": tuple(default_ranges),
        "parameters": parameters,
        "references": references,
        "disturbances": loads,
        "input_limits": {
            u: settings.limits
            for u, settings in zip(inputs, all_settings, strict=True)
            if settings.limits != (None, None)
        },
        "error": errors,
        "lyapunov": sum(error**2 for error in errors),
        # Without integral action the loop has a steady-state error, which needs no warning.
        "equilibrium": (tuple if "I" in law else Orbit)(process.steady_state * Matrix(targets)),
        "trim": dict(zip(inputs, trims, strict=True)),
        "initial_state": [0.0] * len(states),
        "sample_time": sample_time,
        "delay": delay,
        # An unstable process may allow no such margin.
        "margins": {} if is_unstable else {"sensitivity": MAX_SENSITIVITY},
        "interval": interval,
        "duration": INTERVAL_COUNT * interval,
        "cost": Cost(
            effort=[round_to_two_digits(gain**2) for gain in effort_gains], decay=0, positivity=0
        ),
    }
    if "control" in fields:  # The PIDs are replaced, so every range belongs to the user's law.
        defaults |= {"gains": gains or {}, "default_ranges": ()}
    return Plant(**defaults | fields)
