"""Plants from a linear model or a process model, under PID control."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Matrix, Symbol

from ....common.validation import Floats, validate_number
from ...model.plant import Plant
from ...model.settings import Uncertain
from .conversion import Channel, DelayedSystem, get_signal_names, parse_model, realize_model
from .pid_plant import (
    COMMON_DELAY,
    LinearProcess,
    Value,
    broadcast_to_loops,
    build_pid_plant,
    get_nominal_value,
)

ZERO_AT_ORIGIN = "no constant input holds the model's output at a set-point: it has a zero at s = 0"


def linear_plant(
    model: Any,
    *,
    sample_time: float | None = None,
    dead_time: Value | Sequence[Value] | Sequence[Sequence[Value]] = 0.0,
    input: str | Sequence[str] | None = None,
    output: str | Sequence[str] | None = None,
    **options: Any,
) -> Plant:
    """Return a linear model under PID control, with a step of the reference and then of a load.

    The plant is a minimal realisation of the model. A discrete-time model is reproduced at its
    samples. Direct feedthrough and the defaults are as for `dead_time_plant`.

    Args:
        model: A transfer function or state space of python-control or SciPy, ``(numerator,
            denominator)`` or ``(A, B, C, D)``. A tuple in discrete time ends with its time step.
            Each input controls the output with the same index.
        sample_time: The controller's sample time. By default, that of a discrete-time model.
        dead_time: One delay for all inputs, a list by input, or a matrix by output and input. Each
            may be `Uncertain`, and is then the parameter ``delay``, ``delay_u`` or ``delay_y_u``.
        input: The inputs' names, if not the model's own or u.
        output: The outputs' names, if not the model's own or y.
        **options: ``law``, ``limits``, ``operating_point``, ``step``, ``filter`` and
            ``setpoint_weight`` as for `dead_time_plant`, and any fields of `Plant` to replace.

    Raises:
        ValueError: If the model is improper or not square, or has a zero at s = 0 or a real
            discrete pole below −1.
    """
    parsed = parse_model(model)
    output_count, input_count = parsed.shape
    if output_count != input_count:
        raise ValueError(
            f"the model has {input_count} inputs and {output_count} outputs, but a PID needs one "
            "of each; select as many of both, as in model[0, 0]"
        )
    if (sample_time := parsed.time_step if sample_time is None else sample_time) is None:
        raise ValueError(
            "linear_plant needs sample_time, the time between the controller's samples"
        )
    input_names, output_names = (
        get_signal_names(model, kind, letter, input_count)
        if names is None
        else broadcast_to_loops(kind, names, input_count)
        for kind, letter, names in (("input", "u", input), ("output", "y", output))
    )
    channels, delay_parameters = _parse_dead_time(dead_time, input_names, output_names)
    realization = realize_model(parsed, channels)
    steady_state, steady_input = _solve_steady_state(realization)
    a, b, c, d = map(_convert_to_symbolic, realization.system)
    process = LinearProcess(
        a,
        b,
        c,
        d,
        steady_state=_convert_to_symbolic(steady_state),
        steady_input=_convert_to_symbolic(steady_input),
        channels=realization.channels,
        parameters={},
        delay_parameters=delay_parameters,
        time_step=parsed.time_step or math.inf,
    )
    options = {"name": "linear plant"} | options
    return build_pid_plant(process, input_names, output_names, sample_time, **options)


def _convert_to_symbolic(matrix: Floats) -> Matrix:
    """Return ``matrix`` with exact zeros, which SymPy drops from products."""
    return Matrix(*matrix.shape, [entry or 0 for entry in matrix.ravel().tolist()])


def _parse_dead_time(
    dead_time: Any, input_names: Sequence[str], output_names: Sequence[str]
) -> tuple[list[list[Channel]], dict[Symbol, Uncertain]]:
    """Return the channel of each output and input, and the parameters of the uncertain delays."""
    delays, count = np.array(dead_time, object), len(input_names)
    if delays.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"dead_time must be one delay, a list of {count} or a {count}×{count} matrix, but has "
            f"shape {delays.shape}"
        )
    parameters: dict[Symbol, Uncertain] = {}
    channels: list[list[Channel]] = [[] for _ in output_names]
    for (row, column), delay in np.ndenumerate(np.broadcast_to(delays, (count, count))):
        if isinstance(delay, Uncertain):
            validate_number("dead_time", delay.bounds[0], minimum=0)
            signal_names = [output_names[row], input_names[column]][2 - delays.ndim :]
            symbol = Symbol("_".join([COMMON_DELAY.name, *signal_names]))
            parameters[symbol] = delay
            channels[row].append(Channel(column, delay_parameter=symbol))
        else:
            channels[row].append(Channel(column, validate_number("dead_time", delay, minimum=0)))
    return channels, parameters


def _solve_steady_state(realization: DelayedSystem) -> list[Floats]:
    """Return the matrices that map a constant output to the state and to the input."""
    a, b, c, d = realization.system
    selector = np.eye(len(c))[[channel.input_index for channel in realization.channels]]
    system_matrix = np.block([[a, b @ selector], [c, d @ selector]])
    right_side = np.eye(len(system_matrix))[:, len(a) :]
    # The scales come from the terms before they are summed, since those may cancel.
    magnitudes = np.abs(np.block([[a, np.abs(b) @ selector], [c, np.abs(d) @ selector]]))
    row_scales = magnitudes.max(axis=1, keepdims=True) + 1e-300
    column_scales = (magnitudes / row_scales).max(axis=0) + 1e-300
    equilibrated = system_matrix / row_scales / column_scales
    solution = np.linalg.lstsq(equilibrated, right_side / row_scales)[0] / column_scales[:, None]
    residuals = np.abs(system_matrix @ solution - right_side)
    state_residuals, output_residuals = np.split(residuals, [len(a)])
    if (state_residuals > 1e-6 * row_scales[: len(a)]).any() or (output_residuals > 1e-5).any():
        raise ValueError(ZERO_AT_ORIGIN)
    return np.split(solution, [len(a)])


def dead_time_plant(
    gain: Value,
    lags: Value | Sequence[Value] = (),
    dead_time: Value = 0.0,
    *,
    sample_time: float,
    damping: Value | None = None,
    zero: Value | None = None,
    feedthrough: Value | None = None,
    integrating: bool = False,
    input: str = "u",
    output: str = "y",
    law: str = "PID",
    limits: tuple[float | None, float | None] | None = None,
    operating_point: tuple[float, Value] = (0.0, 0.0),
    step: float = 1.0,
    filter: float | tuple[float, float] | None = None,
    setpoint_weight: float | tuple[float, float] = 1.0,
    **fields: Any,
) -> Plant:
    """Return the process (K·(1 + Tz·s) / ((1 + τ₁s)(1 + τ₂s)…) + D)·exp(−θs) under PID control.

    The episode has a step of the reference r, and then a step of a load at the input. Each of the
    model's numbers may be `Uncertain`. They become the parameters K, tau or tau1 and tau2, zeta,
    tau_zero, D, delay and offset. The loop's sign, the gain ranges, the episode and the cost follow
    from the frequency response. A stable process must keep a peak sensitivity of at most 1.6.

    Args:
        gain: K, the output's steady change for a unit of input, apart from D.
        lags: The time constant τ, or several in series.
        dead_time: θ, the delay of the input.
        sample_time: The controller's sample time.
        damping: If given, the one lag τ stands for τ²s² + 2·damping·τs + 1.
        zero: Tz, which is negative for an inverse response.
        feedthrough: D. The output is sampled before a new input acts, so D·u first appears in the
            next sample or log row.
        integrating: Whether ``gain`` sets the output's rate, as for a level or a position.
        input: The input's name.
        output: The output's name.
        law: ``"P"``, ``"PI"``, ``"PD"`` or ``"PID"``.
        limits: The range of the input.
        operating_point: An input, and the steady-state output for it, which may be `Uncertain`.
            The episode starts there.
        step: The size of the reference's step.
        filter: As for `PID`, but by default a fifth of the working frequency's time constant, and
            at least one sample.
        setpoint_weight: As for `PID`: a number, or a range to search.
        **fields: Any fields of `Plant` to replace. ``gains={"kp": (1, 5)}`` replaces one range.
    """
    lag_values: list[Any] = np.atleast_1d(np.array(lags, object)).tolist()
    if len(lag_values) != 1 if damping is not None else not (lag_values or integrating):
        raise ValueError("a process needs a lag or integrating=True, and with damping just one lag")
    k, zeta, tau_zero, d = sympy.symbols("K zeta tau_zero D")
    taus = sympy.symbols(f"tau1:{len(lag_values) + 1}" if len(lag_values) != 1 else "tau,")
    parameters: dict[Symbol, Value] = {k: gain, **dict(zip(taus, lag_values, strict=True))}
    optional = {zeta: damping, tau_zero: zero, d: feedthrough}
    parameters |= {symbol: value for symbol, value in optional.items() if value is not None}
    for symbol, value in parameters.items():
        lowest = value.bounds[0] if isinstance(value, Uncertain) else value
        validate_number(str(symbol), lowest, greater_than=0 if symbol in taus else -math.inf)
    direct_gain = 0 if feedthrough is None else d
    if get_nominal_value(gain) == 0:
        raise ValueError("gain must not be 0")
    if not integrating and get_nominal_value(gain) == -get_nominal_value(feedthrough or 0):
        raise ValueError(ZERO_AT_ORIGIN)

    # The states are in the output's unit and in series; the last is the output without Tz and D.
    states = sympy.symbols(f"x:{integrating + len(taus) + (damping is not None)}")
    u = sympy.Dummy()
    rates, stage_input = ([k * u], states[0]) if integrating else ([], k * u)
    steady_input = sympy.S.Zero if integrating else 1 / (k + direct_gain)
    steady_state = [1 if integrating else k * steady_input] * len(states)
    if damping is None:
        for tau, state in zip(taus, states[len(rates) :], strict=True):
            rates.append((stage_input - state) / tau)
            stage_input = state
    else:
        velocity, position = states[-2:]
        rates += [(stage_input - position - 2 * zeta * velocity) / taus[0], velocity / taus[0]]
        steady_state[-2] = 0
    measured = states[-1] + (0 if zero is None else tau_zero * rates[-1]) + direct_gain * u

    (channels,), delay_parameters = _parse_dead_time(dead_time, [input], [output])
    process = LinearProcess(
        a=Matrix(rates).jacobian(states),
        b=Matrix(rates).jacobian([u]),
        c=Matrix([measured]).jacobian(states),
        d=Matrix([measured]).jacobian([u]),
        steady_state=Matrix(steady_state),
        steady_input=Matrix([steady_input]),
        channels=channels,
        parameters=parameters,
        delay_parameters=delay_parameters,
    )
    return build_pid_plant(
        process,
        [input],
        [output],
        sample_time,
        law=law,
        limits=limits,
        operating_point=operating_point,
        step=step,
        filter=filter,
        setpoint_weight=setpoint_weight,
        name=fields.pop("name", "process"),
        **fields,
    )
