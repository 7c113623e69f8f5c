"""Conversion of python-control and SciPy models to a continuous-time state space with delays."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Symbol

from ....common.validation import Floats, validate_finite_array, validate_number
from .realization import (
    StateSpace,
    balance_states,
    compute_minimal_realization,
    connect_parallel,
    invert_zero_order_hold,
    remove_poles_at_origin,
)

UNIT_CIRCLE_TOLERANCE = 1e-6


class Channel(NamedTuple):
    """An input that is delayed by ``delay`` plus the value of ``delay_parameter``, if any."""

    input_index: int
    delay: float = 0.0
    delay_parameter: Symbol | None = None

    def add_delay(self, extra_delay: float) -> "Channel":
        """Return this channel with more delay, rounded so that equal sums compare equal."""
        if not extra_delay:
            return self
        return self._replace(delay=max(float(f"{self.delay + extra_delay:.13g}"), 0.0))


class DelayedSystem(NamedTuple):
    """A state space whose B and D have one column for each of ``channels``."""

    system: StateSpace
    channels: Sequence[Channel]


class Fraction(NamedTuple):
    """A scalar transfer function. The coefficients are in descending powers of s or z."""

    numerator: Floats
    denominator: Floats


class LinearModel(NamedTuple):
    """A validated model: a state space or a transfer matrix, and its time step if discrete."""

    dynamics: StateSpace | list[list[Fraction]]
    time_step: float | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of outputs and of inputs."""
        if isinstance(self.dynamics, StateSpace):
            return self.dynamics.d.shape
        return len(self.dynamics), len(self.dynamics[0])


def parse_model(model: Any) -> LinearModel:
    """Validate any form of model that `linear_plant` accepts."""
    time_step = getattr(model, "dt", None)
    if isinstance(model, tuple | list) and len(model) in (3, 5):
        *model, time_step = model
    if time_step is True:
        raise ValueError("the model is in discrete time, but its time step dt is unspecified")
    time_step = validate_number("the model's dt", time_step, greater_than=0) if time_step else None
    if all(hasattr(model, name) for name in "ABCD"):
        return LinearModel(_parse_state_space(model.A, model.B, model.C, model.D), time_step)
    if hasattr(model, "ninputs") and hasattr(model, "num"):
        rows = zip(model.num, model.den, strict=True)
        return LinearModel([list(map(_parse_fraction, *row)) for row in rows], time_step)
    if hasattr(model, "to_tf") and not hasattr(model, "ninputs"):
        numerators, denominator = np.atleast_2d(model.to_tf().num), model.to_tf().den
        return LinearModel([[_parse_fraction(row, denominator)] for row in numerators], time_step)
    if isinstance(model, tuple | list) and len(model) == 2:
        return LinearModel([[_parse_fraction(*model)]], time_step)
    if isinstance(model, tuple | list) and len(model) == 4:
        return LinearModel(_parse_state_space(*model), time_step)
    raise TypeError(
        "a linear model is a transfer function or state space of python-control or SciPy, "
        f"(numerator, denominator) or (A, B, C, D), not a {type(model).__name__}"
    )


def _parse_fraction(numerator: Any, denominator: Any) -> Fraction:
    numerator, denominator = (
        np.trim_zeros(validate_finite_array(f"the model's {name}", np.ravel(part), (None,)), "f")
        for name, part in (("numerator", numerator), ("denominator", denominator))
    )
    if len(numerator) > len(denominator) or not len(denominator):
        raise ValueError("the model is improper: its numerator's degree exceeds its denominator's")
    return Fraction(numerator, denominator)


def _parse_state_space(a: Any, b: Any, c: Any, d: Any) -> StateSpace:
    state_count = len(np.atleast_2d(a))
    a = validate_finite_array("the model's A", np.atleast_2d(a), (state_count, state_count))
    b = validate_finite_array("the model's B", np.c_[b], (state_count, None))
    c = validate_finite_array("the model's C", np.atleast_2d(c), (None, state_count))
    shape = len(c), b.shape[1]
    d = (
        validate_finite_array("the model's D", np.atleast_2d(d), shape)
        if np.any(d)
        else np.zeros(shape)
    )
    return StateSpace(a, b, c, d)


def get_signal_names(model: Any, kind: str, letter: str, count: int) -> list[str]:
    """Return the model's labels for its inputs or outputs, or else u, or u1, u2 and so on."""
    labels = getattr(model, f"{kind}_labels", ())
    if labels and not any(re.fullmatch(r"\w\[\d+\]", label) for label in labels):
        return list(labels)
    return [letter] if count == 1 else [f"{letter}{index + 1}" for index in range(count)]


def realize_model(model: LinearModel, channels: Sequence[Sequence[Channel]]) -> DelayedSystem:
    """Return a minimal continuous-time realisation of ``model``.

    Args:
        model: The model. In discrete time, the result equals it at the samples.
        channels: For each output and input, the channel that drives that transfer function.
    """
    parts = _split_by_channel(model, channels)
    if model.time_step is None:
        system, merged_channels = _merge_parts(parts)
        system = compute_minimal_realization(system)
    else:
        system, merged_channels = _convert_to_continuous(parts, model.time_step)
    if isinstance(model.dynamics, StateSpace):
        poles = model.dynamics.poles
        if _count_unstable(system.poles, None) < _count_unstable(poles, model.time_step):
            warnings.warn(
                "the model has an unstable mode that is uncontrollable or unobservable; the plant "
                "omits it, and no controller can stabilise it",
                stacklevel=3,
            )
    return DelayedSystem(balance_states(system), merged_channels)


def _count_unstable(poles: Any, time_step: float | None) -> int:
    if time_step is None:
        return int((poles.real > 1e-6 * np.abs(poles).max(initial=1.0)).sum())
    return int((np.abs(poles) > 1 + UNIT_CIRCLE_TOLERANCE).sum())


def _split_by_channel(
    model: LinearModel, channels: Sequence[Sequence[Channel]]
) -> list[DelayedSystem]:
    """Write ``model`` as a sum of systems, each of which has one delay for each of its inputs."""
    selectors = np.eye(model.shape[0])[:, :, None]
    if isinstance(system := model.dynamics, StateSpace):
        if all(row == channels[0] for row in channels):
            return [DelayedSystem(system, channels[0])]
        return [
            DelayedSystem(system._replace(c=selector * system.c, d=selector * system.d), row)
            for selector, row in zip(selectors, channels, strict=True)
        ]
    parts = []
    for selector, fractions, row in zip(selectors, system, channels, strict=True):
        for fraction, channel in zip(fractions, row, strict=True):
            if model.time_step is not None:
                fraction, sample_count = _extract_sample_delay(fraction)
                channel = channel.add_delay(sample_count * model.time_step)
            a, b, c, d = _realize_fraction(fraction)
            parts.append(DelayedSystem(StateSpace(a, b, selector * c, selector * d), [channel]))
    return parts


def _extract_sample_delay(fraction: Fraction) -> tuple[Fraction, int]:
    """Factor z⁻ⁿ out of a discrete transfer function, which stays strictly proper if it was."""
    numerator, denominator = fraction
    nonzero_part = np.trim_zeros(denominator, "b")
    if _count_unstable(np.roots(nonzero_part), 1.0):
        return fraction, 0  # Entries share an unstable pole only if they share a channel.
    relative_degree = len(denominator) - len(numerator)
    count = max(min(len(denominator) - len(nonzero_part), relative_degree - 1), 0)
    return Fraction(numerator, denominator[: len(denominator) - count]), count


def _realize_fraction(fraction: Fraction) -> StateSpace:
    """Return the controllable canonical form."""
    order = len(fraction.denominator) - 1 if len(fraction.numerator) else 0
    denominator = fraction.denominator[: order + 1] / fraction.denominator[0]
    padding = (order + 1 - len(fraction.numerator), 0)
    numerator = np.pad(fraction.numerator, padding) / fraction.denominator[0]
    a = np.eye(order, k=-1)
    a[:1] = -denominator[1:]
    c = numerator[1:] - numerator[0] * denominator[1:]
    return StateSpace(a, np.eye(order, 1), c[None], numerator[None, :1])


def _merge_parts(parts: Sequence[DelayedSystem]) -> DelayedSystem:
    """Return the sum of ``parts``, with one column for each distinct channel that has an effect."""
    channels = list(dict.fromkeys(channel for part in parts for channel in part.channels))
    systems = []
    for system, part_channels in parts:
        selector = np.eye(len(channels))[list(map(channels.index, part_channels))]
        systems.append(system._replace(b=system.b @ selector, d=system.d @ selector))
    a, b, c, d = connect_parallel(systems)
    used = np.flatnonzero(b.any(axis=0) | d.any(axis=0))
    if not len(used):
        raise ValueError("the model's transfer function is zero")
    return DelayedSystem(StateSpace(a, b[:, used], c, d[:, used]), [channels[i] for i in used])


def _convert_to_continuous(parts: Sequence[DelayedSystem], time_step: float) -> DelayedSystem:
    """Return a minimal continuous-time system that equals the sum of ``parts`` at the samples."""
    system, channels = _merge_parts(parts)
    system, impulse_responses = remove_poles_at_origin(system)
    dynamic_channels, taps = [], []
    for channel, markov_parameters in zip(channels, impulse_responses, strict=True):
        dynamic_channels.append(channel.add_delay((len(markov_parameters) - 1) * time_step))
        # An output is sampled before the new input acts, which delays each tap by one sample.
        tap_channels = [
            channel.add_delay((index - 1) * time_step) for index in range(len(markov_parameters))
        ]
        empty = np.zeros((0, 0)), np.zeros((0, len(tap_channels))), np.zeros((len(system.c), 0))
        taps.append(DelayedSystem(StateSpace(*empty, markov_parameters.T), tap_channels))
    system, channels = _merge_parts([DelayedSystem(system, dynamic_channels), *taps])
    # The poles of a rapidly sampled system crowd round z = 1, so they are compared as z − 1.
    shifted = compute_minimal_realization(system._replace(a=system.a - np.eye(len(system.a))))
    if len(shifted.a) < len(system.a):
        system = shifted._replace(a=shifted.a + np.eye(len(shifted.a)))
    return DelayedSystem(invert_zero_order_hold(system, time_step), channels)
