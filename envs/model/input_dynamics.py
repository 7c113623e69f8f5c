"""Insert a delay, a lag, a resonance and a gain between a plant's commands and its dynamics."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import sympy
from sympy import Expr, Symbol

from .building.fields import list_declared_symbols
from .display import TIME_UNITS
from .plant import Plant
from .sampling import get_times_by_input
from .settings import LyapunovEquation
from .symbolic.delays import delayed
from .symbolic.rewriting import Rewriter


class InputResonance(NamedTuple):
    """The transfer function 1 + weight · s² / (s² + 2·damping·ω·s + ω²).

    Attributes:
        angular_frequency: ω, in radians per time unit of the plant.
        damping: The damping ratio.
        weight: The modal participation factor.
    """

    angular_frequency: float
    damping: float
    weight: float


@dataclass(frozen=True, kw_only=True)
class InputDynamics:
    """Elements in series with each input that drives the plant, in this order.

    Attributes:
        delay: The dead time, as a number or a parameter's symbol; 0 for none.
        lag: The time constant of a first-order lag, in the same forms; 0 for none.
        resonance: A second-order mode, or None.
        gain: A factor on the input's deviation from its initial value, or None.
    """

    delay: float | Expr = 0.0
    lag: float | Expr = 0.0
    resonance: InputResonance | None = None
    gain: float | None = None


class _AddedState(NamedTuple):
    rate: Expr
    equilibrium: Expr | float
    initial_value: float


def make_unique_symbol(plant: Plant, name: str) -> Symbol:
    """Return the symbol ``name``, with underscores appended while ``plant`` declares it."""
    declared_names = set(map(str, list_declared_symbols(plant)))
    while name in declared_names:
        name += "_"
    return Symbol(name)


def insert_input_dynamics(
    plant: Plant,
    dynamics: InputDynamics,
    equilibrium_inputs: Sequence[Expr | float],
    initial_inputs: Sequence[float],
    **overrides: Any,
) -> Plant:
    """Return ``plant`` with ``dynamics`` in series with each input that drives it.

    The added states follow the plant's own, and are not measured. The controller's states still
    read the commands. In a sampled loop the delay adds to ``plant.delay``; in a continuous loop it
    is a transport delay.

    Args:
        plant: The plant without these dynamics.
        dynamics: The elements to insert.
        equilibrium_inputs: For each entry of ``plant.control``, its value at the equilibrium.
        initial_inputs: For each entry of ``plant.control``, the initial value of its added states.
        overrides: Other fields to replace, such as ``parameters`` for symbols in ``dynamics``.
    """
    commands = list(plant.control)
    added_states: dict[Symbol, _AddedState] = {}
    effective_inputs = {}
    for index in plant.closed_loop.acting_indices:
        effective_inputs[commands[index]], states = _build_input_path(
            plant, dynamics, commands[index], equilibrium_inputs[index], initial_inputs[index]
        )
        added_states |= states

    added = added_states.values()
    rates = _substitute_inputs(plant, effective_inputs, added_states)
    equilibrium: Any = plant.equilibrium or (0,) * len(plant.states)
    fields: dict[str, Any] = {
        "states": [*plant.states, *added_states],
        "dynamics": [*rates, *(state.rate for state in added)],
        "initial_state": [*plant.initial_state, *(state.initial_value for state in added)],
        # Reusing the type preserves an `Orbit`.
        "equilibrium": type(equilibrium)([*equilibrium, *(state.equilibrium for state in added)]),
    }
    if added_states:
        fields["outputs"] = plant.outputs or plant.states
        if isinstance(plant.lyapunov, LyapunovEquation):
            fields["lyapunov"] = 0  # The equation has no entries for the added states.
    if dynamics.delay and plant.sample_time is not None:
        delays = zip(commands, get_times_by_input(plant.delay, commands), strict=True)
        fields["delay"] = {command: delay + dynamics.delay for command, delay in delays}
    with warnings.catch_warnings(action="ignore"):  # Building ``plant`` has issued them already.
        return replace(plant, **fields | overrides)


def add_identified_dynamics(
    plant: Plant, estimates: Mapping[str, float], trims: Sequence[float]
) -> Plant:
    """Return ``plant`` with identified input dynamics.

    Args:
        plant: The plant without them.
        estimates: Any of ``delay``, ``lag``, ``gain``, and ``resonance`` (Hz) with its ``damping``
            and ``share``.
        trims: For each entry of ``plant.control``, the initial value of its added states.
    """
    if not estimates:
        return plant
    delay, lag = estimates.get("delay", 0.0), estimates.get("lag", 0.0)
    # Lump a negligible lag or delay into the other, since it would only slow the simulation.
    if lag < (plant.sample_time or delay) / 4:
        delay, lag = delay + lag, 0.0
    elif plant.sample_time is None and delay < lag / 10:
        delay, lag = 0.0, delay + lag
    resonance = None
    if "resonance" in estimates:
        frequency = 2 * math.pi * estimates["resonance"] * TIME_UNITS[plant.display.time_unit]
        resonance = InputResonance(frequency, estimates["damping"], estimates["share"])
    dynamics = InputDynamics(delay=delay, lag=lag, resonance=resonance, gain=estimates.get("gain"))
    return insert_input_dynamics(
        plant, dynamics, _compute_equilibrium_inputs(plant), [float(trim) for trim in trims]
    )


def _compute_equilibrium_inputs(plant: Plant) -> list[Expr]:
    """Return each law at the equilibrium, or the input's trim if that depends on the design."""
    loop = plant.closed_loop
    user_symbols = {str(symbol): symbol for symbol in list_declared_symbols(plant)}
    at_equilibrium = Rewriter(dict(zip(loop.states, loop.equilibrium, strict=True)), {})
    inputs = []
    for law, trim in zip(map(at_equilibrium, loop.inputs), loop.trim, strict=True):
        value = trim if law.has(*loop.design) or law.atoms(sympy.Dummy) else law
        inputs.append(value.xreplace({key: user_symbols[str(key)] for key in value.free_symbols}))
    return inputs


def _build_input_path(
    plant: Plant,
    dynamics: InputDynamics,
    command: Expr,
    equilibrium: Expr | float,
    initial_value: float,
) -> tuple[Expr, dict[Symbol, _AddedState]]:
    """Return the signal that reaches the plant from ``command``, and the states on that path."""
    signal, states = command, {}
    if dynamics.delay and plant.sample_time is None:
        signal = delayed(command, dynamics.delay)
    if dynamics.lag:
        lagged = make_unique_symbol(plant, f"lagging_{command.name}")
        states[lagged] = _AddedState((signal - lagged) / dynamics.lag, equilibrium, initial_value)
        signal = lagged
    if dynamics.resonance is not None:
        frequency, damping, weight = dynamics.resonance
        # The velocity is normalised by ω, and the acceleration by ω².
        position = make_unique_symbol(plant, f"ringing_{command.name}")
        velocity = make_unique_symbol(plant, f"ringing_rate_{command.name}")
        acceleration = signal - position - 2 * damping * velocity
        states[position] = _AddedState(frequency * velocity, equilibrium, initial_value)
        states[velocity] = _AddedState(frequency * acceleration, sympy.S.Zero, 0.0)
        signal += weight * acceleration
    if dynamics.gain is not None:
        signal = initial_value + dynamics.gain * (signal - initial_value)
    return signal, states


def _substitute_inputs(
    plant: Plant, effective_inputs: Mapping[Expr, Expr], added_states: Mapping[Symbol, _AddedState]
) -> list[Expr]:
    """Return ``plant.dynamics`` with ``effective_inputs`` in all but the controller's rates."""
    symbols = {*list_declared_symbols(plant), *added_states}
    time_varying = symbols - {plant.time, *plant.parameters}

    def delay_signal(signal: Expr, delay: Expr) -> Expr:
        # `delayed` takes a single symbol, so the delay is distributed over an expression.
        if signal in symbols:
            return delayed(signal, delay)
        shifted = {symbol: delayed(symbol, delay) for symbol in time_varying}
        shifted |= {use: delayed(use.args[0], use.args[1] + delay) for use in signal.atoms(delayed)}
        return signal.xreplace(shifted)

    # An input that is a function of time may be delayed as u(t - delay).
    rules: dict[Any, Any] = {
        command.func: lambda time, signal=signal: delay_signal(signal, plant.time - time)
        for command, signal in effective_inputs.items()
        if not command.is_Symbol
    }
    substitute = Rewriter(effective_inputs, rules | {delayed: delay_signal})
    return [
        rate if is_controller_state else substitute(rate)
        for rate, is_controller_state in zip(plant.dynamics, plant.is_controller_state, strict=True)
    ]
