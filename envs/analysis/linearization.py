"""The exact Jacobian of a loop that is broken wherever a signal is held, delayed or applied.

The unknowns are the states and the taps. A tap is the value that arrives across one such break.
"""

from collections.abc import Sequence, Set
from dataclasses import fields
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Basic, Expr

from ...common.validation import Floats
from ..model.building.closed_loop import close_loop
from ..model.building.fields import Fields
from ..model.building.loop import ClosedLoop, ImplementedLoop
from ..model.building.timing import compute_hyperperiod
from ..model.building.validation import build_standard_form
from ..model.sampling import get_times_by_input
from ..model.signals import BREAKPOINT_TOLERANCE
from ..model.symbolic.calculus import collect_subexpressions
from ..model.symbolic.delays import find_applications, previous, remembered, when_due
from ..model.symbolic.rewriting import Rewriter
from ..simulation.compiler.codegen import TapeTranslator
from ..simulation.compiler.tape import (
    CONSTANT,
    STATE_DEPENDENT,
    TIME_VARYING,
    ExpressionTape,
    Node,
    collect_dependencies,
    differentiate_forward,
)
from ..simulation.simulator import Conditions, Simulator
from .interpreter import TapeInterpreter

QUANTIZERS = (sympy.floor, sympy.ceiling)
MAX_NEWTON_ITERATIONS = 12
# The equilibrium search takes implicit Euler steps of this many episode durations. That is Newton's
# method, except that it stays nonsingular for a state that drifts forever, such as a shaft's angle.
PSEUDO_TIME_STEP = 1e4
# The residual allowed in a rate, relative to its change when the states move by their scales.
EQUILIBRIUM_TOLERANCE = 1e-7


class Tap(NamedTuple):
    """A delayed signal that crosses a break in the loop.

    Attributes:
        kind: ``"command"`` (a law's output), ``"acting"`` (an input as applied to the plant),
            ``"reading"`` (a sampled output) or ``"past"`` (a quantity with a transport delay).
        source_index: The index among the signals of that kind.
        delay: The delay, in the plant's time unit.
    """

    kind: str
    source_index: int
    delay: Expr

    @property
    def source(self) -> tuple[str, int]:
        """The signal that is read, regardless of the delay."""
        return self.kind, self.source_index


class OperatingPoints(NamedTuple):
    """The operating point of each row's loop.

    Attributes:
        values: The states and then the taps, shape (row, n).
        jacobian: Of the state derivatives and the taps' sources, shape (row, tick, n, n).
        delays: Shape (row, tap).
        exists: Whether an operating point was found. Where not, the Jacobian is zero.
    """

    values: Floats
    jacobian: Floats
    delays: Floats
    exists: NDArray[np.bool_]

    def select_rows(self, rows: NDArray[np.intp]) -> "OperatingPoints":
        """Return the operating points at the indices ``rows``."""
        return OperatingPoints(
            self.values[rows], self.jacobian[rows], self.delays[rows], self.exists[rows]
        )


class _BrokenLoop(NamedTuple):
    """The tape nodes of the taps in use, of the sources by kind, and of the state derivatives."""

    taps: dict[Tap, Node]
    sources: dict[str, list[Node]]
    rates: list[Node]


def _build_quantizer_smoother(expressions: Sequence[Expr], variables: Set[Basic]) -> Rewriter:
    """Return a rewriter that replaces each quantizer of ``variables`` by its mean line.

    A quantizer's zero derivative would open the loop. One that is subtracted from its own argument
    wraps an angle, and is kept.
    """
    nodes = collect_subexpressions(expressions)
    quantizers = {
        node for node in nodes if isinstance(node, QUANTIZERS) and node.free_symbols & variables
    }
    for total in [node for node in nodes if node.is_Add and quantizers]:
        masked = total.xreplace(dict.fromkeys(quantizers, sympy.Dummy()))
        unquantized = masked.free_symbols & variables
        factors = (factor for term in total.args for factor in sympy.Mul.make_args(term))
        quantizers -= {
            factor
            for factor in factors
            if factor in quantizers and factor.free_symbols & unquantized
        }
    offsets = {sympy.floor: -sympy.S.Half, sympy.ceiling: sympy.S.Half}
    return Rewriter({node: node.args[0] + offsets[node.func] for node in quantizers}, {})


class SmallSignalModel:
    """A plant's closed loop without its input limits and quantizers.

    Attributes:
        state_count: The number of continuous states.
        period: The shortest sample time; 0 for a continuous loop.
        taps: The taps that the loop uses.
        actuators: The indices of the inputs at which the loop is broken.
        tick_count: The samples in a hyperperiod of its clocks; 1 for a continuous loop.
        decimations: For each actuator, the samples between two of its commands.
    """

    def __init__(self, plant: Fields) -> None:
        arguments = {item.name: getattr(plant, item.name) for item in fields(Fields) if item.init}
        arguments["input_limits"] = {}
        loop = close_loop(Fields(**arguments), build_standard_form(plant), break_at_inputs=True)
        self.state_count, self.period = len(plant.states), float(plant.sample_time or 0)
        self.actuators, self.duration = plant.closed_loop.actuators, plant.duration
        self.tick_count, self.decimations = 1, [1] * len(self.actuators)
        if self.period:
            periods = get_times_by_input(plant.sample_time, plant.control)
            self.tick_count = round((compute_hyperperiod(plant) or 0) / self.period)
            self.decimations = [round(periods[index] / self.period) for index in self.actuators]
        assert loop.implemented is not None
        self._build_interpreters(loop, loop.implemented, plant.is_controller_state)

    def _build_interpreters(
        self, loop: ClosedLoop, implemented: ImplementedLoop, is_controller_state: Sequence[bool]
    ) -> None:
        """Build the functions for the Jacobian, and for the initial guess of Newton's method."""
        tape, parameters = ExpressionTape(), [*loop.design, *loop.parameters]
        parameter_nodes = tape.create_inputs("given", len(parameters), CONSTANT)
        timed_nodes = tape.create_inputs("timed", 2 + 2 * len(loop.signals), TIME_VARYING)
        time, segment_start, *segments = timed_nodes
        known = {loop.time: time, **dict(zip(parameters, parameter_nodes, strict=True))}
        for (value_symbol, slope_symbol), start_value, slope in zip(
            loop.signals, segments[::2], segments[1::2], strict=True
        ):
            known[value_symbol] = start_value + slope * (time - segment_start)
            known[slope_symbol] = slope
        translate_exogenous = TapeTranslator(tape, known, {})
        equilibrium = list(map(translate_exogenous, loop.equilibrium))
        translate_at_equilibrium = TapeTranslator(
            tape, known | dict(zip(loop.states, equilibrium, strict=True)), {}
        )

        states = tape.create_inputs("x", self.state_count, STATE_DEPENDENT)
        schedules = find_applications(when_due, implemented.laws)
        clocks = list(dict.fromkeys(schedule.args[2] for schedule in schedules))
        clock_nodes = tape.create_inputs("since", len(clocks), TIME_VARYING)
        known |= dict(zip([*loop.states, *clocks], [*states, *clock_nodes], strict=True))
        taps, sources, rates = self._break_loop(tape, known, loop, implemented, is_controller_state)
        self.taps, unknowns = list(taps), [*states, *taps.values()]
        values = [*rates, *(sources[tap.kind][tap.source_index] for tap in taps)]
        dependencies = set(collect_dependencies(values))
        columns = [
            differentiate_forward(values, {unknown: tape.to_node(1)})
            if unknown in dependencies
            else ()
            for unknown in unknowns
        ]
        nonzero_entries = {
            row * len(unknowns) + column: entry
            for column, entries in enumerate(columns)
            for row, entry in enumerate(entries)
            if not entry.is_number(0)
        }
        self._nonzero_indices = np.array(list(nonzero_entries), np.intp)
        inputs = [*parameter_nodes, *timed_nodes]
        self._jacobian_function = TapeInterpreter(
            [*inputs, *unknowns, *clock_nodes], [*values, *nonzero_entries.values()]
        )

        ideal_sources = {
            "reading": loop.outputs,
            "past": [quantity.ideal for quantity in implemented.delayed_quantities],
        }
        tap_guesses = [
            translate_at_equilibrium(ideal_sources.get(tap.kind, loop.inputs)[tap.source_index])
            for tap in taps
        ]
        equilibrium_rates = differentiate_forward(equilibrium, {time: tape.to_node(1)})
        delays = [translate_exogenous(tap.delay) for tap in taps]
        self._guess_function = TapeInterpreter(
            inputs, [*equilibrium, *tap_guesses, *equilibrium_rates, *delays]
        )
        self._clock_values = np.array(
            [
                [clock.subs(loop.time, tick * self.period) for clock in clocks]
                for tick in range(self.tick_count)
            ],
            float,
        )

    def _break_loop(
        self,
        tape: ExpressionTape,
        known: dict[Basic, Node],
        loop: ClosedLoop,
        implemented: ImplementedLoop,
        is_controller_state: Sequence[bool],
    ) -> _BrokenLoop:
        """Write the loop to ``tape`` with a tap for each held, delayed or applied signal."""
        taps: dict[Tap, Node] = {}

        def get_tap(kind: str, index: int, delay: Expr = sympy.S.Zero) -> Node:
            node = tape.create_inputs(f"tap {len(taps)}", 1, STATE_DEPENDENT)[0]
            return taps.setdefault(Tap(kind, index, delay), node)

        inputs, quantities = list(implemented.inputs), implemented.delayed_quantities
        held = {symbol: ("command", index) for index, symbol in enumerate(inputs)}
        if self.period:
            controller_states = set(compress(loop.states, is_controller_state))
            for index, symbol in enumerate(loop.sensors):
                if symbol not in controller_states:
                    held[symbol] = ("reading", index)
            for index, symbol in enumerate(inputs):
                known[previous(symbol)] = get_tap("command", index, sympy.Float(self.period))
        for index, quantity in enumerate(quantities):
            for use in quantity.uses:
                argument, delay = use.args
                if isinstance(use, remembered) and argument in held:
                    known[use] = get_tap(*held[argument], delay)
                elif (input_index := quantity.input_index) is not None:
                    known[use] = get_tap("acting", input_index, delay + loop.delays[input_index])
                else:
                    known[use] = get_tap("past", index, delay)
        applied = {
            symbol: get_tap("acting", index, loop.delays[index])
            for index, symbol in enumerate(inputs)
        }

        delayed_values = [quantity.value for quantity in quantities]
        smooth = _build_quantizer_smoother(
            [*implemented.dynamics, *implemented.laws, *loop.outputs, *delayed_values],
            {*loop.states, *loop.sensors, *inputs},
        )
        translate_plant = TapeTranslator(tape, known | applied, {})
        readings = [translate_plant(smooth(output)) for output in loop.outputs]
        measured = dict(zip(loop.sensors, readings, strict=True))
        translate_law = TapeTranslator(tape, known | measured, {})
        held_taps = {symbol: get_tap(*source) for symbol, source in held.items()}
        translate_controller = TapeTranslator(tape, known | measured | held_taps, {})
        rates = [
            (translate_controller if is_controller else translate_plant)(smooth(rate))
            for rate, is_controller in zip(implemented.dynamics, is_controller_state, strict=True)
        ]
        commands = [translate_law(smooth(law)) for law in implemented.laws]
        past = [translate_plant(smooth(value)) for value in delayed_values]
        sources = {"command": commands, "acting": commands, "reading": readings, "past": past}

        # Keep the taps on which the rates depend, directly or through other taps' sources.
        used: dict[Tap, Node] = {}
        while True:
            roots = [*rates, *(sources[tap.kind][tap.source_index] for tap in used)]
            dependencies = set(collect_dependencies(roots))
            extended = {tap: node for tap, node in taps.items() if node in dependencies}
            if extended == used:
                return _BrokenLoop(used, sources, rates)
            used = extended

    @np.errstate(all="ignore")
    def find_operating_points(
        self, simulator: Simulator, conditions: Conditions
    ) -> OperatingPoints:
        """Find where each row's dx/dt equals that of the declared equilibrium, at frozen time.

        Only the time, the design and the physical parameters of ``conditions`` are read.
        """
        inputs, state_count = _stack_inputs(simulator, conditions), self.state_count
        row_count, size = len(inputs), state_count + len(self.taps)
        values, target_rates, delays = np.split(
            self._guess_function(inputs), [size, size + state_count], axis=1
        )
        scales = np.abs(values)
        scales[:, :state_count] += simulator.scales
        is_tap = np.arange(size) >= state_count
        damping = np.where(is_tap, 1e-9, 1 / (PSEUDO_TIME_STEP * self.duration))
        diagonal = is_tap + damping
        jacobian = np.zeros((row_count, self.tick_count, size, size))
        exists, rows = np.zeros(row_count, bool), np.arange(row_count)
        step = np.zeros((row_count, size))
        for _ in range(MAX_NEWTON_ITERATIONS):
            residual, matrices = self._evaluate_jacobian(inputs[rows], values[rows], 0)
            residual -= np.hstack([target_rates[rows], values[rows, state_count:]])
            resolution = EQUILIBRIUM_TOLERANCE * scales[rows] + 1e-13 * np.abs(values[rows])
            tolerance = (np.abs(matrices) @ resolution[..., None])[..., 0] + diagonal * resolution
            is_finite = np.abs(matrices).sum(axis=(1, 2)) + np.abs(residual).sum(axis=1) < 1e100
            is_converged = is_finite & (np.abs(residual - damping * step) <= tolerance).all(axis=1)
            exists[rows[is_converged]] = True
            jacobian[rows[is_converged], 0] = matrices[is_converged]
            is_active = is_finite & ~is_converged
            if not is_active.any():
                break
            rows = rows[is_active]
            newton_matrices = np.diag(diagonal) - matrices[is_active]
            step = solve_batch(newton_matrices, residual[is_active, :, None])[..., 0]
            values[rows] += step
        for tick in range(1, self.tick_count):
            _, jacobian[exists, tick] = self._evaluate_jacobian(
                inputs[exists], values[exists], tick
            )
        return OperatingPoints(values, jacobian, delays, exists)

    def _evaluate_jacobian(
        self, inputs: Floats, values: Floats, tick: int
    ) -> tuple[Floats, Floats]:
        """Return the rates and the taps' sources, shape (row, n), and their Jacobian."""
        row_count, size = values.shape
        clock_values = self._clock_values[[tick] * row_count]
        results = self._jacobian_function(np.hstack([inputs, values, clock_values]))
        jacobian = np.zeros((row_count, size * size))
        jacobian[:, self._nonzero_indices] = results[:, size:]
        return results[:, :size], jacobian.reshape(row_count, size, size)


def _stack_inputs(simulator: Simulator, at: Conditions) -> Floats:
    """Return rows of the design, the physical parameters, the time and the references' segment."""
    time, plant = np.reshape(at.time, (-1, 1)), simulator.plant
    shifted_time = time[:, 0] + BREAKPOINT_TOLERANCE * plant.interval
    segments = simulator.table[simulator.corners.searchsorted(shifted_time, "right") - 1]
    physical = plant.physical if at.physical is None else at.physical
    parts = [np.atleast_2d(at.params), np.atleast_2d(physical), time, segments]
    row_count = max(map(len, parts))
    return np.hstack([np.broadcast_to(part, (row_count, part.shape[1])) for part in parts])


def solve_batch(matrices: Floats, right_sides: Floats) -> Floats:
    """Solve a batch of linear systems, with the pseudoinverse if any matrix is singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, right_sides))
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices) @ right_sides
