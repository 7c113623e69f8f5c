"""A plant's controller in pure Python, for use in an external control loop."""

import functools
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from operator import add, mul
from typing import Any

from sympy import Dummy, Expr, Piecewise, S

from ..model.controller import SampledController
from ..model.plant import Plant
from ..model.signals import BREAKPOINT_TOLERANCE, Signal
from ..model.symbolic.printing import CodePrinter, compute_phi1, compute_phi2
from .integrators.tableaux import build_dormand_prince_5

TOLERANCE = 1e-10
# The second half of these steps are accepted regardless of their error, which bounds the run time.
MAX_STEPS_PER_SAMPLE = 200
MAX_MISSED_SAMPLES = 100  # The step limit grows with the missed samples, up to this many.
PROFILE_TOLERANCE = 1e-9

LIBRARY: dict[str, Any] = {
    **vars(math),
    "floor": lambda x: x // 1.0,
    "ceil": lambda x: -(-x // 1.0),
    "sign": lambda x: 1.0 if x > 0 else -1.0 if x < 0 else x,
    "heaviside": lambda x, middle: 1.0 if x > 0 else 0.0 if x < 0 else middle + x,
    "sinc": lambda x: math.sin(x) / x if x else 1.0,
    "phi1": compute_phi1,
    "phi2": compute_phi2,
}


def _compile_function(
    arguments: Sequence[Any], results: Sequence[Expr], steps: Sequence[tuple[Expr, Any]] = ()
) -> Callable[..., list[float]]:
    """Compile ``results`` into a Python function of ``arguments``.

    Args:
        arguments: Symbols, or lists of symbols with None for an unused entry.
        results: The expressions to return.
        steps: Intermediate (symbol, value) pairs, which later pairs and ``results`` may use.
    """
    names, lines = {}, []
    for position, argument in enumerate(arguments):
        if isinstance(argument, Expr):
            names[argument] = f"a{position}"
        elif argument:
            entries = [f"a{position}_{index}" for index in range(len(argument))]
            names.update(zip(argument, entries, strict=True))
            lines.append(f"{', '.join(entries)}, = a{position}")
    printer = CodePrinter(names, [*results, *(value for _, value in steps)])
    for index, (symbol, value) in enumerate(steps):
        code = printer(value)
        printer.lines.append(f"u{index} = {code}")
        printer.names[symbol] = f"u{index}"
    return_line = f"return [{', '.join(map(printer, results))}]"
    signature = f"def function({', '.join(f'a{index}' for index in range(len(arguments)))}):"
    scope = dict(LIBRARY)
    exec("\n    ".join([signature, *lines, *printer.lines, return_line]), scope)
    return scope["function"]


@functools.cache
def get_tableau_lists() -> tuple[list[float], list[list[float]], list[float]]:
    """Return the Dormand–Prince 5(4) nodes and couplings after stage 1, and its error weights."""
    table = build_dormand_prince_5()
    rows = [table.coupling[stage, :stage].tolist() for stage in range(1, table.last + 1)]
    return list(map(float, table.nodes[1:])), rows, table.errors[0, : table.last + 1].tolist()


def integrate_states(
    rates: Callable[[float, list[float]], list[float]],
    state: list[float],
    span: float,
    max_steps: int,
) -> list[float]:
    """Integrate ``state`` over the time ``span`` by the adaptive Dormand–Prince 5(4) method.

    ``rates`` takes the elapsed fraction of ``span`` and the state, and returns its derivative.
    """
    nodes, couplings, weights = get_tableau_lists()
    elapsed, step, first_stage = 0.0, 1.0, rates(0.0, state)
    for remaining in range(max_steps, 0, -1):
        min_step = (1 - elapsed) / remaining if 2 * remaining <= max_steps else 0.0
        step = min(max(step, min_step), 1 - elapsed)
        stages, h = [first_stage], step * span
        for node, row in zip(nodes, couplings, strict=True):
            new_state = [
                z + h * sum(map(mul, row, k)) for z, *k in zip(state, *stages, strict=True)
            ]
            stages.append(rates(elapsed + node * step, new_state))
        floor = 1e-3 * max(map(abs, new_state)) + 1e-30
        error = max(
            abs(h * sum(map(mul, weights, k))) / (TOLERANCE * (abs(a) + abs(b) + floor))
            for a, b, *k in zip(state, new_state, *stages, strict=True)
        )
        if error <= 1 or step <= min_step:
            if step >= 1 - elapsed:
                return new_state
            elapsed, state, first_stage = elapsed + step, new_state, stages[-1]
        step *= min(5.0, max(0.1, 0.9 * (error + 1e-30) ** -0.2))
    return state


class _Provisional(float):
    """A filter's declared initial value, which the first sample replaces unless the caller has."""


class Controller:
    """A plant's controller, which computes the simulator's commands from the same signals.

    Without a ``sample_time`` the laws are evaluated at each call, and held until the next.
    Measurement filters start at the steady state of the first valid sample; see `get_state`.

    Attributes:
        form: The expressions that it evaluates.
        signal_names: The outputs, the references, and their derivatives that the laws read.
        input_names: The inputs, in the order of the plant's ``control``.
        state_names: The controller's states.
        parameters: The values of ``form.parameters``, which may be replaced.
        state: The controller's states at ``time``, which may be replaced.
        time: The time to which the states are integrated; None before the first sample.
        last: The last commands. Replace them if others were applied, as in manual mode.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant, self.form = plant, SampledController(plant)
        form = self.form
        self._sample_time = form.period or math.inf
        self.signal_names = [str(symbol) for symbol in form.signals]
        self.input_names = [str(symbol) for symbol in plant.control]
        self.state_names = [str(symbol) for symbol in form.states]
        self.parameters = list(form.parameters.values())
        self._decimations = sorted({law.period_samples for law in form.laws.values()} - {1})
        self._functions: dict[Expr, tuple[list[Expr], Callable[..., list[float]]]] = {}
        self._compile_functions()
        self.reset()

    def _compile_functions(self) -> None:
        form, due = self.form, {period: Dummy() for period in self._decimations}
        states, parameters, gains = list(form.states), list(form.parameters), form.gains
        held = [[form.last.get(key) for key in part] for part in (form.signals, form.inputs, gains)]
        current = [form.time, form.signals, parameters]
        shared_arguments = [*current, *held, list(form.taps)]
        steps = [
            (key, Piecewise((law.limited, due[law.period_samples] > 0), (form.last[key], True)))
            if law.period_samples > 1
            else (key, law.limited)
            for key, law in form.laws.items()
        ]
        arguments = [states, gains, list(due.values()), *shared_arguments]
        self._laws = _compile_function(arguments, form.inputs, steps)
        unlimited = [(key, law.value) for key, law in form.laws.items()]
        self._unlimited_laws = _compile_function(arguments, form.inputs, unlimited)
        self._trim = _compile_function(current, [form.trim.get(key, S.Zero) for key in form.inputs])
        self._steady_states = _compile_function([gains, *current], list(form.filters.values()))
        self._filter_indices = [states.index(key) for key in form.filters]
        updates = list((form.increments or form.rates).values())
        self._state_function = _compile_function(
            [form.fraction, states, form.elapsed, *shared_arguments], updates
        )
        shapes = [item.shape for item in form.profiles.values() if isinstance(item.shape, Expr)]
        self._shapes = _compile_function([form.time, parameters], shapes)
        indices = {
            key: index for index, key in enumerate([*form.signals, *form.inputs, *gains, *states])
        }
        self._line_layout = [(indices[key], length) for key, length in form.delay_lines.items()]
        self._taps = [
            (list(form.delay_lines).index(key), age - 1) for key, age in form.taps.values()
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        attributes = (
            "parameters",
            "state",
            "time",
            "last",
            "_signals",
            "_gains",
            "_last_sample_time",
            "_lines",
        )
        return Controller, (self.plant,), {name: vars(self)[name] for name in attributes}

    def reset(self) -> None:
        """Restore the state before the first sample."""
        self.state = [
            _Provisional(value) if key in self.form.filters else value
            for key, value in self.form.states.items()
        ]
        self.time: float | None = None
        self.last: Sequence[float] = ()
        self._signals: Sequence[float] = ()
        self._gains: Sequence[float] = ()
        self._last_sample_time: float | None = None
        self._lines: list[deque[float]] = []

    def order_signals(self, time: float, values: Mapping[str, float]) -> list[float]:
        """Return the values in ``given`` in the order of ``signal_names``, ignoring other keys.

        An omitted reference follows the plant's profile. An omitted derivative follows the profile
        while its reference does, and is otherwise 0, as for a set-point.
        """
        try:
            return [values[name] for name in self.signal_names]
        except KeyError:
            output_count = len(self.form.outputs)
        if missing := [name for name in self.signal_names[:output_count] if name not in values]:
            raise ValueError(f"the controller needs a value of the output {', '.join(missing)}")
        signals = [values[name] for name in self.signal_names[:output_count]]
        is_on_profile: dict[Expr, bool] = {}
        shapes = iter(self._shapes(time, self.parameters))
        lookahead = BREAKPOINT_TOLERANCE * self.plant.interval
        for name, (reference, order, shape) in zip(
            self.signal_names[output_count:], self.form.profiles.values(), strict=True
        ):
            if isinstance(shape, Signal):
                value, slope = shape.segment(time + lookahead)
                declared = slope if order else value - slope * lookahead
            else:
                declared = next(shapes)
            signals.append(
                values.get(name, declared if is_on_profile.get(reference, True) else 0.0)
            )
            if not order:
                is_on_profile[reference] = math.isclose(
                    signals[-1], declared, rel_tol=PROFILE_TOLERANCE, abs_tol=1e-12
                )
        return signals

    def advance_state(self, time: float, signals: Sequence[float]) -> None:
        """Integrate the controller's states up to ``time``, over any number of missed samples."""
        if self.time is not None and self.state and (elapsed := time - self.time):
            if elapsed < 0:
                raise ValueError(
                    f"time must not decrease, but went back from {self.time:g} to {time:g}"
                )
            held = self._signals, self.last, self._gains, self._read_taps()
            arguments = (elapsed, time, signals, self.parameters, *held)
            try:
                if self.form.increments:
                    increments = self._state_function(0.0, self.state, *arguments)
                    state = list(map(add, self.state, increments))
                else:
                    sample_count = max(1, round(elapsed / self._sample_time))
                    max_steps = MAX_STEPS_PER_SAMPLE * min(sample_count, MAX_MISSED_SAMPLES)
                    state = integrate_states(
                        lambda fraction, z: self._state_function(fraction, z, *arguments),
                        self.state,
                        elapsed,
                        max_steps,
                    )
            except (ArithmeticError, ValueError) as error:
                raise self._make_nonfinite_error("a state", time, signals) from error
            if not math.isfinite(sum(state)):
                raise self._make_nonfinite_error("a state", time, signals)
            self.state = state
        if self.time is not None:
            self.time = time

    def get_state(
        self, time: float, signals: Sequence[float], gains: Sequence[float]
    ) -> list[float]:
        """Return the states that the laws read at this sample. Nothing changes.

        After the first sample they are ``state``. Before it, each measurement filter whose entry in
        ``state`` the caller has not set is put at its steady state for ``signals``.
        """
        if self._last_sample_time is not None or not self._filter_indices:
            return self.state
        gains = gains[: len(self.form.gains)]
        try:
            steady_states = self._steady_states(gains, time, signals, self.parameters)
        except (ArithmeticError, ValueError) as error:
            raise self._make_nonfinite_error("a state", time, signals, gains) from error
        if not math.isfinite(sum(steady_states)):
            raise self._make_nonfinite_error("a state", time, signals, gains)
        state = list(self.state)
        for index, value in zip(self._filter_indices, steady_states, strict=True):
            if isinstance(state[index], _Provisional):
                state[index] = value
        return state

    def compute_commands(
        self, time: float, signals: Sequence[float], gains: Sequence[float], is_limited: bool = True
    ) -> list[float]:
        """Evaluate the laws at the current ``state``, within their limits if ``is_limited``.

        Nothing changes. ``gains`` may be a full design, which ends with the weights of V.
        """
        gains, previous_time = gains[: len(self.form.gains)], self._last_sample_time
        state = self.state if previous_time is not None else self.get_state(time, signals, gains)
        held: tuple[Sequence[float], ...]
        try:
            if previous_time is None:
                trim, due = self._trim(time, signals, self.parameters), [1] * len(self._decimations)
                lines = self._create_delay_lines([*signals, *trim, *gains, *state])
                held = signals, trim, gains, [lines[line][age] for line, age in self._taps]
            else:
                held = self._signals, self.last, self._gains, self._read_taps()
                due = self._decimations and self._count_due_samples(previous_time, time)
            laws = self._laws if is_limited else self._unlimited_laws
            commands = laws(state, gains, due, time, signals, self.parameters, *held)
        except (ArithmeticError, ValueError) as error:
            raise self._make_nonfinite_error("a command", time, signals, gains) from error
        if not math.isfinite(sum(commands)):
            raise self._make_nonfinite_error("a command", time, signals, gains)
        return commands

    def step(self, time: float, signals: Sequence[float], gains: Sequence[float]) -> list[float]:
        """Process one sample: advance the states, update the memory, and return the commands."""
        self.advance_state(time, signals)
        commands = self.compute_commands(time, signals, gains)
        gains = tuple(gains[: len(self.form.gains)])
        if self._last_sample_time is None:
            self.state = self.get_state(time, signals, gains)
        if self._line_layout:
            self._update_delay_lines(time, signals, commands, gains)
        self._signals, self.last, self._gains = tuple(signals), tuple(commands), gains
        self.time = self._last_sample_time = time
        return commands

    def get_fallback_commands(
        self, time: float, signals: Sequence[float], gains: Sequence[float]
    ) -> list[float]:
        """Return commands within their limits for a sample that `step` rejects. Nothing changes.

        They are the ``last`` commands. Before the first sample they are 0, or the trim of a
        rate-limited input. Each term of the limits is applied if it has a finite value. The
        exported C does the same.

        Args:
            time: The time of the sample.
            signals: The last valid value of each signal, or NaN if it has had none.
            gains: The gains, or a full design.
        """
        form = self.form
        values = {form.time: time, **dict(zip(form.signals, signals, strict=True))}
        values |= zip(form.gains, gains, strict=False)
        values |= zip(form.parameters, self.parameters, strict=True)
        values |= zip(form.states, self.state, strict=True)
        commands = dict(zip(form.inputs, self.last or [0.0] * len(form.inputs), strict=True))
        if self._last_sample_time is None:
            previous = {
                key: self._evaluate_or_default(trim, values, 0.0) for key, trim in form.trim.items()
            }
            commands |= {key: previous[key] for key in form.rate_limited}
        else:
            previous = {**commands, **dict(zip(form.signals, self._signals, strict=True))}
            previous |= zip(form.gains, self._gains, strict=True)
            values |= zip(form.taps, self._read_taps(), strict=True)
        values |= {symbol: previous[key] for key, symbol in form.last.items() if key in previous}
        for key, bounds in form.bounds.items():
            for bound in bounds:
                clip = max if bound.is_lower else min
                limit = self._evaluate_or_default(bound.value, values, commands[key])
                commands[key] = clip(commands[key], limit)
            values[key] = commands[key]
        return list(commands.values())

    def _evaluate_or_default(
        self, expression: Expr, values: Mapping[Expr, float], default: float
    ) -> float:
        """Return the value of ``expression``, or ``default`` if it or an operand is not finite."""
        if expression not in self._functions:
            symbols = list(expression.free_symbols)
            self._functions[expression] = symbols, _compile_function([symbols], [expression])
        symbols, function = self._functions[expression]
        operands = [values.get(symbol, math.nan) for symbol in symbols]
        try:
            (value,) = function(operands)
        except (ArithmeticError, ValueError):
            return default
        return value if all(map(math.isfinite, [value, *operands])) else default

    def _count_due_samples(self, previous_time: float, time: float) -> list[int]:
        """Return for each slower rate the number of its samples since ``previous_time``."""
        old, new = round(previous_time / self._sample_time), round(time / self._sample_time)
        return [new // period - old // period for period in self._decimations]

    def _read_taps(self) -> list[float]:
        return [self._lines[line][age] for line, age in self._taps] if self._taps else []

    def _create_delay_lines(self, values: Sequence[float]) -> list[deque[float]]:
        return [deque([values[index]] * length, length) for index, length in self._line_layout]

    def _update_delay_lines(
        self, time: float, signals: Sequence[float], commands: list[float], gains: Sequence[float]
    ) -> None:
        if self._last_sample_time is None:
            trim = self._trim(time, signals, self.parameters)
            self._lines = self._create_delay_lines([*signals, *trim, *gains, *self.state])
            missed_count = 0
        else:
            missed_count = round((time - self._last_sample_time) / self._sample_time) - 1
        values = [*signals, *commands, *gains, *self.state]
        for line, (index, length) in zip(self._lines, self._line_layout, strict=True):
            line.extendleft([line[0]] * min(missed_count, length) + [values[index]])

    def _make_nonfinite_error(
        self,
        quantity: str,
        time: float,
        signals: Sequence[float],
        gains: Sequence[float] | None = None,
    ) -> ValueError:
        gains = self._gains if gains is None else gains
        names = [*self.signal_names, *map(str, self.form.gains), *self.state_names]
        if len(values := [*signals, *gains, *self.state]) != len(names):
            return ValueError(
                f"the controller needs the signals {self.signal_names}, the gains "
                f"{list(map(str, self.form.gains))} and the states {self.state_names}, but has "
                f"{len(signals)}, {len(gains)} and {len(self.state)} values"
            )
        listed = ", ".join(f"{name} = {value:g}" for name, value in zip(names, values, strict=True))
        return ValueError(
            f"{quantity} of the controller has no finite value at time {time:g}: {listed}"
        )
