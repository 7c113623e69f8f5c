"""The built-in PID law, and the states, gains and signals that it adds to a plant."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from ....common.validation import validate_number
from ..sampling import PerInputTime, get_times_by_input
from ..settings import Uncertain, validate_range
from ..signals import Signal
from ..symbolic.filters import build_filtered_derivative
from .fields import Fields, Range
from .normalization import normalize_fields, parse_expressions

FILTER_SAMPLES = 2


@dataclass(frozen=True)
class PID:
    """A law for ``control``: u = bias + kp·e + ki·∫e dt − kd·dy/dt, where e = reference − y.

    The derivative is of the filtered measurement, so a step of the reference gives no kick. While
    the input is at one of its ``input_limits``, back-calculation stops the integral winding up.

    With a ``setpoint_weight`` b, the proportional term is kp·(b·r − y), where the reference r and y
    are deviations from the initial measurement. The origin of their unit therefore has no effect,
    and a loop that starts at its set point stays there. b changes neither the response to a load
    nor the stability margins. It uses the state ``q_filtered``, also without a derivative.

    The built plant holds the law as ordinary equations. For the input q it adds the controller's
    states ``q_integral`` and ``q_filtered``, and ``q_demand`` for the command before its limits.
    List none of them yourself. With several PIDs the gains are called ``kp_q`` and so on. The
    integral's equilibrium is the ``trim`` less the ``bias``. The derivative's scale is computed
    for the sample time at which the plant is first built. In the standard form, Kp = kp, Ti = kp/ki
    and Td = kd/kp.

    Attributes:
        measured: y, an output or an expression of outputs.
        reference: What y should follow.
        kp: The range of the proportional gain.
        ki: The range of the integral gain; None for no integral.
        kd: The range of the derivative gain; None for no derivative.
        setpoint_weight: b ≥ 0, or its range as the gain ``setpoint_weight``. A value below 1
            reduces the overshoot after a step of the reference. Any but 1 needs ``ki``.
        filter: The time constant of the derivative's filter, or its range as the gain ``tf``. By
            default, two samples.
        tracking: The time constant of the anti-windup. By default kp/ki, and one sample more.
        bias: The input at no error and an empty integral, or a feedforward.
        reverse: Whether more input lowers y. The three terms then change their sign.
    """

    measured: Expr
    reference: Expr | float = 0.0
    _: KW_ONLY
    kp: Range
    ki: Range | None = None
    kd: Range | None = None
    setpoint_weight: float | Range = 1.0
    filter: float | Range | None = None
    tracking: float | None = None
    bias: Expr | float = 0.0
    reverse: bool = False


def _evaluate_at_start(plant: Any, expression: Expr) -> float:
    """Return the value of an expression of outputs at the plant's initial state."""
    values = {**plant.outputs, **dict(zip(plant.states, plant.initial_state, strict=True))}
    for key, item in {**plant.parameters, **plant.references, **plant.disturbances}.items():
        values[key] = item.value if isinstance(item, Uncertain) else item
        if isinstance(item, Signal):
            values[key] = item.segment(0.0)[0]
    values |= {plant.time: 0} if plant.time else {}
    for _ in values:  # Definitions may be nested, so substitute repeatedly.
        expression = expression.subs(values)
    return validate_number("the first value of what a PID measures", expression)


def _add_pid(plant: Any, key: Expr, pid: PID, suffix: str) -> None:
    """Write ``pid`` into the normalised fields of ``plant`` as the law of the input ``key``.

    ``suffix`` is appended to the names of its gains.
    """
    label, sign = f"the PID of {key}", -1 if pid.reverse else 1
    measured, reference, bias = parse_expressions(label, [pid.measured, pid.reference, pid.bias])
    (period,) = get_times_by_input(plant.sample_time, [key])

    def add_gain(name: str, bounds: Any) -> Symbol:
        if (symbol := Symbol(name + suffix)) in plant.gains:
            raise ValueError(f"{label} declares the gain {symbol} itself; take it out of gains")
        plant.gains[symbol] = validate_range(f"{name} in {label}", bounds, may_pin=True)
        if plant.gains[symbol][0] < 0:
            hint = "; pass reverse=True for that" if name in ("kp", "ki", "kd") else ""
            raise ValueError(f"{name} in {label} cannot be negative{hint}")
        return symbol

    def add_state(state: Symbol, rate: Expr, initial_value: float, equilibrium: Expr) -> None:
        trims = {other: sympy.sympify(plant.trim.get(other, 0)) for other in plant.control}
        trimmed = equilibrium.xreplace(trims)
        plant.equilibrium = type(plant.equilibrium)([*plant.equilibrium, trimmed])
        plant.states, plant.dynamics = (*plant.states, state), (*plant.dynamics, rate)
        plant.initial_state = (*plant.initial_state, initial_value)
        plant.controller_states = (*plant.controller_states, state)

    kp = add_gain("kp", pid.kp)
    ki = None if pid.ki is None else add_gain("ki", pid.ki)
    kd = None if pid.kd is None else add_gain("kd", pid.kd)
    if pid.filter is None and period is None and kd is not None:
        raise ValueError(f"{label} needs filter=, since the plant has no sample_time")
    # Without a derivative, the filter's time constant has no effect on the command.
    default_lag = FILTER_SAMPLES * period if period else plant.interval / 10
    lag: Any = default_lag if pid.filter is None else pid.filter
    min_lag = validate_number(f"the filter of {label}", np.min(lag), greater_than=0)
    lag = add_gain("tf", lag) if np.ndim(lag) and kd is not None else min_lag
    if np.ndim(pid.setpoint_weight):
        weight = add_gain("setpoint_weight", pid.setpoint_weight)
    else:
        weight = validate_number(f"setpoint_weight in {label}", pid.setpoint_weight, minimum=0)
    if weight != 1 and ki is None:
        raise ValueError(
            f"setpoint_weight in {label} needs ki: without an integral, any weight but 1 leaves "
            "a steady-state error"
        )

    error, filtered = sign * (reference - measured), Symbol(f"{key.name}_filtered")
    slope, filter_rate = build_filtered_derivative(measured, filtered, lag, plant.sample_time)
    law, integral_rate, demand = bias + kp * error, sympy.S.Zero, key
    if weight != 1:
        # With the filtered measurement f, the state is ki·∫e dt + kp·(b − 1)·(f − f(0)). Then f
        # cancels in the command, and the state's equilibrium does not depend on the gains.
        offset_gain = sign * kp * (weight - 1)
        law = bias + kp * weight * error + offset_gain * (measured - filtered)
        integral_rate = offset_gain * filter_rate
    if ki is not None:
        integral = Symbol(f"{key.name}_integral")
        law, integral_rate = law + integral, integral_rate + ki * error
        if key in plant.input_limits:
            demand = Symbol(f"{key.name}_demand")
            # No faster than one sample, and finite where both gains are 0.
            tracking_rate = ki / (kp + (period or 0) * ki + 1e-12 * (plant.gains[kp][1] or 1))
            if pid.tracking is not None:
                min_tracking = (period or 0) / 2
                tracking_rate = 1 / validate_number(
                    f"tracking in {label}", pid.tracking, greater_than=min_tracking
                )
            integral_rate += tracking_rate * (key - demand)
        add_state(integral, integral_rate, 0.0, key - bias)
    if kd is not None:
        law -= sign * kd * slope
    if kd is not None or weight != 1:
        add_state(filtered, filter_rate, _evaluate_at_start(plant, measured), reference)
    plant.control |= {key: demand, demand: law}


def expand_pids(plant: Fields) -> dict[str, Any]:
    """Return the fields with each `PID` in ``control`` expanded to equations; {} without a PID."""
    items = plant.control.items() if isinstance(plant.control, Mapping) else ()
    if not (pids := {key: law for key, law in items if isinstance(law, PID)}):
        return {}
    placeholder = SimpleNamespace(**vars(plant))
    placeholder.control = {**plant.control, **dict.fromkeys(pids, 0)}
    fields = SimpleNamespace(**normalize_fields(placeholder))  # type: ignore[arg-type]
    fields.sample_time = vars(fields).get("sample_time")
    fields.equilibrium = vars(fields).get("equilibrium", (0,) * len(fields.states))
    input_count = len(fields.control)
    for key, pid in pids.items():
        _add_pid(fields, key, pid, f"_{key.name}" * (len(pids) > 1))
    unsaturated_commands = {
        fields.control[key]: key
        for key in pids
        if fields.control[key] in list(fields.control)[input_count:]
    }
    if isinstance(fields.sample_time, PerInputTime):
        periods = fields.sample_time.by_input
        fields.sample_time = {
            **periods,
            **{demand: periods[key] for demand, key in unsaturated_commands.items()},
        }
    if (
        unsaturated_commands
        and isinstance(fields.cost.effort, tuple)
        and len(fields.cost.effort) == input_count
    ):
        padded = np.pad(fields.cost.effort, (0, len(unsaturated_commands)))
        fields.cost = replace(fields.cost, effort=padded)
    return vars(fields)
