"""The paper's simulation method, as a baseline: ``solve_ivp`` on a NumPy right-hand side."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.integrate import solve_ivp

from ...common.validation import Floats
from ...envs import Plant
from ...envs.model.signals import Signal, build_segment_table

TOLERANCES = {"rtol": 1e-6, "atol": 1e-8}  # the paper's


class _SignalSegment(NamedTuple):
    """A time span on which all exogenous signals are affine.

    Attributes:
        signals: Each signal's value and slope at ``start``, interleaved.
        signal_rates: The time derivative of ``signals``.
    """

    start: float
    end: float
    signals: Floats
    signal_rates: Floats


class ScipyBaseline:
    """Computes a plant's performance cost plus asymptotic decay penalty, one design at a time."""

    def __init__(self, plant: Plant) -> None:
        loop, self._plant = plant.closed_loop, plant
        self._signals = [item for item in plant.exogenous.values() if isinstance(item, Signal)]
        performance = _build_quadratic_form(plant.error_weights, loop.error)
        performance += _build_quadratic_form(plant.effort_weights, loop.deviation)
        parameter_values = dict(zip(loop.parameters, map(sympy.Float, plant.physical), strict=True))
        *dynamics, performance, lyapunov_rate = (
            loop.make_explicit(expression).xreplace(parameter_values)
            for expression in (*loop.dynamics, performance, loop.lyapunov_rate)
        )
        signal_symbols = [symbol for pair in loop.signals for symbol in pair]
        arguments = (loop.time, loop.states, loop.design, signal_symbols)
        modules = [{"select": _select_branch}, "scipy", "numpy"]

        def compile_outputs(outputs: list[sympy.Expr]) -> Any:
            return sympy.lambdify(arguments, outputs, modules, cse=True, dummify=True)

        self._dynamics = compile_outputs(dynamics)
        self._cost_rates = compile_outputs([performance, lyapunov_rate])
        self._dynamics_and_cost_rates = compile_outputs([*dynamics, performance, lyapunov_rate])

    def _iterate_segments(self, start: float, end: float) -> Iterator[_SignalSegment]:
        """Split [start, end] at the breakpoints of the signals."""
        breakpoints = [time for time in build_segment_table(self._signals)[0] if start < time < end]
        for segment_start, segment_end in pairwise([start, *breakpoints, end]):
            pairs = np.reshape([signal.segment(segment_start) for signal in self._signals], (-1, 2))
            rates = pairs[:, ::-1] * [1, 0]
            yield _SignalSegment(segment_start, segment_end, pairs.ravel(), rates.ravel())

    def compute_horizon_cost(self, start: float, state: Floats, params: Floats) -> float:
        """Return the paper's predicted cost, for a horizon without a breakpoint."""
        cost = self._plant.cost
        horizon_end = start + (cost.horizon or self._plant.interval)
        _, end, signals, signal_rates = next(self._iterate_segments(start, horizon_end))
        times = np.linspace(start, end, cost.samples)
        states = solve_ivp(
            lambda t, x: self._dynamics(t, x, params, signals + signal_rates * (t - start)),
            (start, end),
            state,
            t_eval=times,
            **TOLERANCES,
        ).y
        sampled_signals = signals[:, None] + signal_rates[:, None] * (times - start)
        performance, lyapunov_rate = self._cost_rates(times, states, params, sampled_signals)
        cost_rate = performance + cost.decay * np.maximum(lyapunov_rate, 0) ** 2
        return float(np.trapezoid(np.broadcast_to(cost_rate, times.shape), times))

    def step(self, start: float, state: Floats, params: Floats) -> tuple[Floats, float]:
        """Return the state after one interval, and the interval's cost."""

        def compute_rates(t: float, augmented: Floats, segment: _SignalSegment) -> list[float]:
            signals = segment.signals + segment.signal_rates * (t - segment.start)
            outputs = self._dynamics_and_cost_rates(t, augmented[:-1], params, signals)
            *dx, performance, lyapunov_rate = outputs
            return [*dx, performance + self._plant.cost.decay * max(lyapunov_rate, 0) ** 2]

        augmented = np.append(state, 0.0)  # The last state integrates the cost.
        for segment in self._iterate_segments(start, start + self._plant.interval):
            time_span = segment.start, segment.end
            solution = solve_ivp(compute_rates, time_span, augmented, args=(segment,), **TOLERANCES)
            augmented = solution.y[:, -1]
        return augmented[:-1], float(augmented[-1])


def _build_quadratic_form(weights: Floats, vector: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return vector' · weights · vector."""
    nonzero = np.argwhere(weights).tolist()
    return sympy.Add(*(float(weights[i, j]) * (vector[i] * vector[j]) for i, j in nonzero))


def _select_branch(conditions: list[Floats], values: list[Floats], default: Any) -> Floats:
    """Replace ``numpy.select``, whose overhead on scalars would slow the baseline unfairly."""
    result = default
    for condition, value in zip(reversed(conditions), reversed(values), strict=True):
        if np.ndim(condition):
            result = np.where(condition, value, result)
        elif condition:
            result = value
    return result
