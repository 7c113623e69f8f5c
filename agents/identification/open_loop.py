"""A plant without its controller, simulated and linearised from each row of a log to the next."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import sympy
from sympy import Expr, Symbol

from ...common.validation import Floats
from ...envs.model.building.fields import list_declared_symbols
from ...envs.model.plant import Plant
from ...envs.model.settings import Cost
from ...envs.model.signals import Steps
from ...envs.model.symbolic.delays import delayed
from ...envs.model.symbolic.rewriting import Rewriter, StandardForm
from ...envs.simulation.simulator import Accuracy, Conditions, Simulator
from ..estimation.linearization import linearize_along_trajectory

RELATIVE_TOLERANCE, MAX_INTEGRATOR_STEPS = 3e-6, 20_000
INPUT, REFERENCE, STATE = range(3)  # the kinds of `DrivingSignal`
MAX_BATCH_SIZE = 100_000  # rows per call of the simulator, to bound the memory


class DrivingSignal(NamedTuple):
    """An input, a reference or a delayed state that the open-loop equations depend on.

    Attributes:
        kind: `INPUT`, `REFERENCE` or `STATE`.
        signal_index: Its index among the plant's signals of that kind.
        delay: A function of the physical parameters.
    """

    kind: int
    signal_index: int
    delay: Expr


class StepLinearization(NamedTuple):
    """The one-step map and the output map, linearised at each row.

    Attributes:
        points: The state, the physical parameters and the driving signals, shape (row_count, size).
        next_states: Shape (row_count, state_count).
        state_jacobian: Their Jacobian, shape (row_count, state_count, size).
        outputs: Shape (row_count, output_count).
        output_jacobian: Their Jacobian, shape (row_count, output_count, size).
        is_failed: Marks the rows whose step could not be integrated.
        mean_step_count: The mean number of integrator steps per row.
    """

    points: Floats
    next_states: Floats
    state_jacobian: Floats
    outputs: Floats
    output_jacobian: Floats
    is_failed: np.ndarray
    mean_step_count: float


class OpenLoopEquations:
    """The subsystem that some outputs depend on, with a symbol for each `DrivingSignal`.

    Args:
        plant: The plant to fit.
        output_indices: The indices of those outputs.
        logged_references: The names of references whose logged values replace their formulas.

    Attributes:
        outputs: The expression of each output.
        rates: The expression of dx/dt, by state index.
        state_indices: The indices of the subsystem's states.
        channels, symbols: The driving signals, with the inputs first, and their symbols.
    """

    def __init__(
        self, plant: Plant, output_indices: tuple[int, ...], logged_references: frozenset[str]
    ) -> None:
        self._plant, self.output_indices = plant, list(output_indices)
        self._standardize = standardize = StandardForm(list_declared_symbols(plant), plant.time)
        references = {
            symbol: value
            for symbol, value in plant.references.items()
            if str(symbol) not in logged_references
        }
        self._formulas = {
            standardize(symbol): standardize(value)
            for symbol, value in {**plant.parameters, **references, **plant.outputs}.items()
            if isinstance(value, Expr) and value.free_symbols and symbol != value
        }
        self._variables = {
            standardize(symbol): (kind, index)
            for kind, symbols in enumerate((plant.control, plant.references, plant.states))
            for index, symbol in enumerate(symbols)
        }
        self._signal_symbols: dict[DrivingSignal, Symbol] = {}
        sensors = list(plant.outputs.values() or plant.states)
        self.outputs = [self._rewrite_expression(sensors[index]) for index in output_indices]
        self.rates = self._collect_rates()
        self.state_indices = list(self.rates)
        self.channels = sorted(
            self._signal_symbols,
            key=lambda signal: (signal.kind, signal.signal_index, str(signal.delay)),
        )
        self.symbols = [self._signal_symbols[signal] for signal in self.channels]

    def _expand_formulas(self, expression: Expr) -> Expr:
        while expression.free_symbols & self._formulas.keys():
            expression = Rewriter(self._formulas, {})(expression)
        return expression

    def _substitute_signals(self, expression: Expr, delay: Expr = sympy.S.Zero) -> Expr:
        """Return `expression` at `delay` in the past, with a symbol for each driving signal."""
        loop, substitutions = self._plant.closed_loop, {}
        for symbol in expression.free_symbols & self._variables.keys():
            kind, index = self._variables[symbol]
            if kind != STATE or delay != 0:
                total_delay = delay + (loop.delays[index] if kind == INPUT else 0)
                signal = DrivingSignal(kind, index, total_delay)
                substitutions[symbol] = self._signal_symbols.setdefault(signal, sympy.Dummy())
        return Rewriter(substitutions | {loop.time: loop.time - delay}, {})(expression)

    def _rewrite_expression(self, expression: Expr) -> Expr:
        """Return `expression` in terms of states, parameters, time and driving signals."""
        expanded = self._expand_formulas(self._standardize(expression))
        return self._substitute_signals(Rewriter({}, {delayed: self._substitute_signals})(expanded))

    def _collect_rates(self) -> dict[int, Expr]:
        """Return dx/dt of each state that the outputs depend on, directly or transitively."""
        plant, loop, rates = self._plant, self._plant.closed_loop, dict[int, Expr]()
        while True:
            symbols = sympy.Tuple(*self.outputs, *rates.values()).free_symbols
            required = {index for index, state in enumerate(loop.states) if state in symbols}
            required |= {item.signal_index for item in self._signal_symbols if item.kind == STATE}
            if not (missing := sorted(required - rates.keys())):
                return dict(sorted(rates.items()))
            for index in missing:
                rates[index] = self._rewrite_expression(plant.dynamics[index])
                if gains := rates[index].free_symbols & set(loop.design):
                    raise ValueError(
                        f"the dynamics of {plant.states[index]} depend on the gain "
                        f"{min(gains, key=str)}, but a fit simulates the plant in open loop. Use "
                        "gains only in control, and list the controller's states in "
                        "controller_states"
                    )


class OpenLoop(OpenLoopEquations):
    """The compiled equations. Their independent variable is the row number, for any step lengths.

    Attributes:
        input_indices: The indices of the plant's inputs among `channels`, in that order.
        delay_parameter_indices: The physical parameters that appear in a delay.
    """

    def __init__(
        self, plant: Plant, output_indices: tuple[int, ...], logged_references: frozenset[str]
    ) -> None:
        super().__init__(plant, output_indices, logged_references)
        if not self.state_indices:
            raise ValueError("no logged output depends on a state, so there are no dynamics to fit")
        loop = plant.closed_loop
        states = [loop.states[index] for index in self.state_indices]
        point_symbols = [*states, *loop.parameters, *self.symbols]
        self.simulator = Simulator(self._build_row_plant(point_symbols))
        self.input_indices = [item.signal_index for item in self.channels if item.kind == INPUT]
        delays = sympy.Tuple(*(signal.delay for signal in self.channels))
        self._delay_function = sympy.lambdify([loop.parameters], list(delays), dummify=True)
        self.delay_parameter_indices = [
            index for index, symbol in enumerate(loop.parameters) if delays.has(symbol)
        ]
        output_symbols = sympy.Tuple(*self.outputs).free_symbols
        step_symbols = sympy.Tuple(*self.rates.values(), *states).free_symbols
        self._affects_outputs = np.array([symbol in output_symbols for symbol in point_symbols])
        self._affects_step = np.array([symbol in step_symbols for symbol in point_symbols])
        self._output_columns = None  # Set if every output is one coordinate of a point.
        if set(self.outputs) <= set(point_symbols):
            self._output_columns = [point_symbols.index(output) for output in self.outputs]
        del self._plant  # A strong reference would keep its entry in `_open_loops` alive.

    def _build_row_plant(self, point_symbols: list[Symbol]) -> Plant:
        """Return the subsystem as a `Plant` whose time is t = time_offset + step_length·row.

        Each driving signal and both terms of t are the sum of a parameter, which `linearize_steps`
        sets for one step, and a reference, which `simulate_states` sets for many.
        """
        plant, state_count = self._plant, len(self.state_indices)
        *renamed, step_length, time_offset, row = sympy.symbols(f"s:{len(point_symbols) + 3}")
        parameters = [*renamed[state_count:], step_length, time_offset]
        varying = parameters[len(plant.closed_loop.parameters) :]
        profiles = {symbol: Symbol(f"{symbol}_profile") for symbol in varying}
        sums = {symbol: symbol + profile for symbol, profile in profiles.items()}
        substitutions = {
            old: sums.get(new, new) for old, new in zip(point_symbols, renamed, strict=True)
        }
        substitutions[plant.closed_loop.time] = sums[time_offset] + sums[step_length] * row
        rewrite = Rewriter(substitutions, {})
        nominal = [*plant.nominal, *[1.0] * len(self.channels), plant.duration, 0.0]
        with warnings.catch_warnings(action="ignore"):  # They were issued when `plant` was built.
            return Plant(
                states=renamed[:state_count],
                dynamics=[sums[step_length] * rewrite(rate) for rate in self.rates.values()],
                outputs={Symbol(f"y{i}"): rewrite(output) for i, output in enumerate(self.outputs)},
                parameters=dict(zip(parameters, nominal, strict=True)),
                references=dict.fromkeys(profiles.values(), Steps([(0, 0)])),
                initial_state=[plant.initial_state[index] for index in self.state_indices],
                lyapunov=0,
                error=[0],
                cost=Cost(decay=0, positivity=0),
                time=row,
                interval=1,
                duration=1,
            )

    def compute_delays(self, physical: Floats) -> Floats:
        """Return the delay of each driving signal for these `physical` parameters."""
        return np.array(self._delay_function(physical), float)

    def linearize_outputs(
        self, time: Floats, points: Floats, steps: Floats
    ) -> tuple[Floats, Floats]:
        """Return the outputs and their Jacobian in the coordinates with nonzero `steps`."""
        if self._output_columns is not None:
            selection = np.eye(points.shape[1])[self._output_columns]
            jacobians = np.broadcast_to(selection, (len(points), *selection.shape))
            return points[:, self._output_columns], jacobians

        def evaluate_outputs(conditions: Conditions) -> Floats:
            return self.simulator.evaluate_signals(conditions).measured

        lengths, steps = np.zeros_like(time), steps * self._affects_outputs
        return self._linearize_in_batches(evaluate_outputs, time, lengths, points, steps)

    def linearize_steps(
        self,
        time: Floats,
        lengths: Floats,
        points: Floats,
        steps: Floats,
        mean_step_count: float = np.inf,
    ) -> StepLinearization:
        """Integrate one step from each of `points`, and differentiate by forward differences.

        Args:
            time, lengths: The start and duration of each step, shape (row_count,).
            points: As in `StepLinearization`.
            steps: The finite-difference step of each coordinate; 0 skips it.
            mean_step_count: The expected integrator steps per row. A row that needs far more fails.
        """
        max_steps = int(min(60 + 10 * mean_step_count, MAX_INTEGRATOR_STEPS))
        accuracy, batch_step_counts = Accuracy(RELATIVE_TOLERANCE, max_steps, first_step=1), []

        def integrate_step(conditions: Conditions) -> Floats:
            rollout = self.simulator.integrate_until(conditions, 1.0, accuracy)
            batch_step_counts.append(float(rollout.steps.mean()))
            return np.where(rollout.status[:, None] == 0, rollout.state, np.nan)

        next_states, state_jacobian = self._linearize_in_batches(
            integrate_step, time, lengths, points, steps * self._affects_step
        )
        outputs, output_jacobian = self.linearize_outputs(time, points, steps)
        is_failed = ~np.isfinite(next_states.sum(axis=1) + outputs.sum(axis=1))
        next_states[is_failed] = points[is_failed, : next_states.shape[1]]
        state_jacobian[is_failed] = 0.0
        return StepLinearization(
            points=points,
            next_states=next_states,
            state_jacobian=state_jacobian,
            outputs=outputs,
            output_jacobian=output_jacobian,
            is_failed=is_failed,
            mean_step_count=max(batch_step_counts),
        )

    def simulate_states(
        self,
        time: Floats,
        lengths: Floats,
        points: Floats,
        disturbances: Floats,
        start_rows: np.ndarray,
        mean_step_count: float,
    ) -> Floats:
        """Simulate from each of `start_rows` to the next, and return the state in every row.

        The parameters and the additive `disturbances` are those of the start row. The states are
        NaN after a failure. The other arguments are as for `linearize_steps`.
        """
        state_count, rows = len(self.state_indices), np.arange(len(time), dtype=float)
        signal_start = points.shape[1] - len(self.channels)
        profiles = np.c_[points[:, signal_start:], lengths, time - lengths * rows]
        simulator = self.simulator.with_references(rows, profiles)
        states = points[:, :state_count].copy()
        for start, stop in pairwise([*start_rows.tolist(), len(time)]):
            if step_count := stop - 1 - start:
                physical = np.append(points[start, state_count:signal_start], 0 * profiles[0])
                disturbance = disturbances[start] * lengths[start : stop - 1].mean()
                conditions = Conditions(start, states[start], (), physical, disturbance)
                max_steps = int(200 + step_count * (6 + 3 * mean_step_count))
                accuracy = Accuracy(RELATIVE_TOLERANCE, max_steps, first_step=1 / step_count)
                rollout = simulator.integrate_until(conditions, stop - 1, accuracy, step_count + 1)
                states[start:stop] = rollout.trace[0]
        return states

    def _linearize_in_batches(
        self,
        function: Callable[[Conditions], Floats],
        time: Floats,
        lengths: Floats,
        points: Floats,
        steps: Floats,
    ) -> tuple[Floats, Floats]:
        """Return `function` at `points`, and its Jacobian; 0 where that is skipped or infinite."""
        state_count, indices = len(self.state_indices), np.flatnonzero(steps)

        def evaluate_variants(variants: Floats) -> Floats:
            # The variants of one point are simulated in adjacent rows.
            variant_count, point_count, size = variants.shape
            rows = variants.swapaxes(0, 1).reshape(-1, size)
            values = function(Conditions(0.0, rows[:, :state_count], (), rows[:, state_count:]))
            return values.reshape(point_count, variant_count, -1).swapaxes(0, 1)

        timed_points, timed_steps = np.c_[points, lengths, time], np.append(steps, [0.0, 0.0])
        batch_size = MAX_BATCH_SIZE // (1 + len(indices))
        batches = [
            linearize_along_trajectory(evaluate_variants, batch, timed_steps, indices)
            for batch in np.split(timed_points, range(batch_size, len(points), batch_size))
        ]
        values, derivatives = map(np.concatenate, zip(*batches, strict=True))
        jacobians = np.zeros((*values.shape, len(steps)))
        jacobians[..., indices] = np.where(np.isfinite(derivatives), derivatives, 0.0)
        return values, jacobians


_open_loops: WeakKeyDictionary[Plant, dict[object, OpenLoop]] = WeakKeyDictionary()


def get_open_loop(
    plant: Plant, output_indices: tuple[int, ...], logged_references: frozenset[str]
) -> OpenLoop:
    """Return the `OpenLoop` for these arguments, cached for the lifetime of `plant`."""
    cache, key = _open_loops.setdefault(plant, {}), (output_indices, logged_references)
    if key not in cache:
        cache[key] = OpenLoop(plant, output_indices, logged_references)
    return cache[key]
