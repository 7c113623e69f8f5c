"""The tape programs that the integrator evaluates for one plant: dynamics, laws, costs, modes."""

import functools
from collections.abc import Mapping, Sequence
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np
from sympy import Basic, Expr

from ....common.validation import Floats
from ...model.building.loop import ClosedLoop, ImplementedLoop
from ...model.building.timing import compute_history_grid
from ...model.plant import Plant
from ...model.sampling import SAMPLE_TOLERANCE, split_into_periods
from ...model.symbolic.delays import previous, remembered
from .codegen import TapeTranslator
from .enclosure import compute_enclosures
from .tape import (
    CONSTANT,
    DISCONTINUOUS_OPERATIONS,
    STATE_DEPENDENT,
    TIME_VARYING,
    ExpressionTape,
    Node,
    build_maximum,
    build_minimum,
    collect_dependencies,
    differentiate_forward,
    freeze_modes,
)

FILTER_POLES = 3
MOMENTS = 3  # Legendre coefficients of a delayed quantity in one cell of its history


def evaluate_legendre(fraction: Any) -> list[Any]:
    """Return the first `MOMENTS` Legendre polynomials at `fraction`, in [0, 1], of a cell."""
    x = 2 * fraction - 1
    return [1.0, x, 1.5 * (x * x) - 0.5]


class TapeProgram(NamedTuple):
    """A program that stores `values` in the kernel's array `array`, from the index `offset`."""

    array: str
    values: Sequence[Node]
    offset: int = 0


class Signals(NamedTuple):
    """The loop's signals, in the order of the array ``out``.

    Attributes:
        rate: dx/dt, including the additive disturbance.
        lyapunov: V.
        lyapunov_rate: dV/dt.
        inputs: The control inputs.
        error: The tracking error.
        constraints: Expressions that are positive where a constraint is violated.
        references: The reference signals.
        deviation: The inputs minus their trim; empty if the plant has no trim.
        recorded: The current value of each quantity that has a transport delay.
        past: The value of each delayed use of those quantities.
    """

    rate: list[Node]
    lyapunov: list[Node]
    lyapunov_rate: list[Node]
    inputs: list[Node]
    error: list[Node]
    constraints: list[Node]
    references: list[Node]
    deviation: list[Node]
    recorded: list[Node]
    past: list[Node]

    @property
    def flat(self) -> list[Node]:
        """All signals in one list."""
        return [node for group in self for node in group]


class _SplitDelay(NamedTuple):
    """A delay of `period_count` periods plus `remainder` seconds, within `rows` of a delay line."""

    period_count: Node
    remainder: Node
    rows: range


class PlantPrograms:
    """The programs of a plant, and the layout of the arrays that they read and write.

    A switching surface is a ``sign`` or ``floor`` node whose value, its level, can jump during a
    trajectory. The programs read it from the array ``mode``, so that they are smooth within a step.

    The array ``memory`` holds the delay line of commands, the last measurement, the history of the
    transport delays, and the states of the input filter, in that order.

    Args:
        plant: The plant.
        filter_order: The order of a discrete filter between the commands and the plant; 0 for none.

    Attributes:
        programs: The programs by name.
        array_sizes: The length of each array that a program reads or writes.
        translators: Every translator that was used, to map nodes back to expressions.
        signals: The signals of the implemented loop.
        ideal_signals: The signals of the loop without sampling or delays.
        surfaces: The state-dependent switching surfaces, then those that depend only on time.
        state_surface_count: The number of state-dependent surfaces.
        surface_depth: The maximum nesting depth of surfaces.
        command_slot_count: The length of the commands' delay line; 0 for a continuous loop.
        acting_input_indices: The inputs of a sampled loop that affect the plant's own states.
        filtered_input_indices: Those that pass through the filter: all of them or none.
        delay_taps: For each distinct input delay, the columns of ``applied`` that have it, and the
            rows of the delay line that it can select.
        history_slice: The history in ``memory``. Each row is one cell of ``history_grid``, newest
            first, with the `MOMENTS` of each delayed quantity.
        is_plant_history: The mask of the entries of ``memory`` that are history of the plant, as
            opposed to the controller.
        transport_delays: For each delayed use, its quantity's index in a row of the history, and
            the rows that it can select.
        nonnegative_state_indices: The states that are a radicand.
        operation_count: The number of arithmetic operations in one evaluation of all signals.
    """

    def __init__(self, plant: Plant, filter_order: int = 0) -> None:
        loop = plant.closed_loop
        self.plant, self.tape = plant, ExpressionTape()
        self.state_count = len(loop.states)
        self.command_slot_count = _count_delay_rows(plant.delay, plant.sample_time)
        self.history_grid = compute_history_grid(plant)
        self.acting_input_indices = list(loop.acting_indices) if self.command_slot_count else []
        self.filtered_input_indices = self.acting_input_indices if filter_order else []
        self.array_sizes: dict[str, int] = {}
        self.translators: list[TapeTranslator] = []
        self.delay_taps: list[tuple[list[int], range]] = []
        self.transport_delays: list[tuple[int, range]] = []
        self._is_controller_quantity = [
            isinstance(quantity.uses[0], remembered) for quantity in loop.delayed_quantities
        ]

        self._declare_memory(filter_order)
        self._x = self._declare_array("x", self.state_count, STATE_DEPENDENT)
        self._time, self._end_time = self._declare_array("time", 2, TIME_VARYING)
        (self._scale,) = self._declare_array("scale", 1, TIME_VARYING)
        relative_scales = self._declare_array("share", self.state_count, CONSTANT)
        self._scales = {
            state: self._scale * relative_scale
            for state, relative_scale in zip(self._x, relative_scales, strict=True)
        }
        self._symbol_nodes = self._declare_exogenous_symbols()
        self._disturbance = self._declare_array(
            "disturbance", self.state_count, TIME_VARYING if self.command_slot_count else CONSTANT
        )

        translate = self._create_translator(self._x)
        transport_delay_values = self._add_transport_delays(translate)
        self.ideal_signals = self.signals = self._build_ideal_signals(translate)
        if loop.implemented:
            self.signals = self._build_implemented_signals(loop.implemented)
        outputs = list(map(translate, loop.outputs))
        self.nonnegative_state_indices = sorted(
            {state.label[1] for item in self.translators for state in item.nonnegative_states}
        )
        equilibrium = list(map(translate, loop.equilibrium))
        v_at_equilibrium = self._create_translator(equilibrium)(loop.lyapunov)
        self.programs = {
            "equilibrium": TapeProgram("equilibrium", equilibrium),
            "measure": TapeProgram("reading", outputs),
            "trim": TapeProgram("trim", list(map(translate, loop.trim))),
            "origin": TapeProgram(
                "origin", [plant.cost.origin * (v_at_equilibrium * v_at_equilibrium)]
            ),
        }
        if loop.implemented:
            if self.command_slot_count:
                self._add_law_program(loop.implemented, outputs)
                self._add_input_delay_program(translate)
            self.programs["ideal"] = TapeProgram("out", self.ideal_signals.flat)
        if self.transport_delays:
            self.programs["lags"] = TapeProgram("lag", transport_delay_values)
        if self.filtered_input_indices:
            self._add_filter_program(filter_order)
        self._add_dynamics_programs()

        for array, values, offset in self.programs.values():
            self.array_sizes[array] = max(self.array_sizes.get(array, 0), offset + len(values))
        self.operation_count = self.count_operations("signals")

    def count_operations(self, name: str) -> int:
        """Return the number of stores and non-constant nodes in one run of the program `name`."""
        values = self.programs[name].values
        nodes = collect_dependencies(values)
        return len(values) + sum(node.variability != CONSTANT for node in nodes)

    @functools.cached_property
    def listing(self) -> str:
        """A text form of all programs and array layouts, which determines the compiled code."""
        nodes = collect_dependencies(
            node for program in self.programs.values() for node in program.values
        )
        indices = {node: index for index, node in enumerate(nodes)}
        lines = [f"{node.op} {[indices[arg] for arg in node.args] or node.label}" for node in nodes]
        for name, (array, values, offset) in self.programs.items():
            lines.append(f"{name} {array} {offset} {[indices[node] for node in values]}")
        layout = (
            self.array_sizes,
            self.delay_taps,
            self.command_slot_count,
            self.surface_depth,
            self.transport_delays,
            self.history_grid,
        )
        return "\n".join([*lines, repr(layout)])

    def build_tangent_program(self) -> TapeProgram:
        """Return the Jacobian-vector product of dx/dt with the array ``direction`` = (δx, δt)."""
        direction = self.tape.create_inputs("direction", self.state_count + 1, STATE_DEPENDENT)
        seeds = dict(zip([*self._x, self._time], direction, strict=True))
        return TapeProgram("tangent", differentiate_forward(self.programs["rates"].values, seeds))

    def _declare_array(self, array: str, size: int, variability: int) -> list[Node]:
        """Record the `size` of `array`, and return the input nodes that read it."""
        self.array_sizes[array] = size
        return self.tape.create_inputs(array, size, variability)

    def _declare_memory(self, filter_order: int) -> None:
        """Lay out the array ``memory``."""
        loop, grid = self.plant.closed_loop, self.history_grid
        filtered_count = len(self.filtered_input_indices)
        commands_size = self.command_slot_count * (len(loop.inputs) + filtered_count)
        holds_measurement = self.command_slot_count and (
            self.plant.controller_states or any(self._is_controller_quantity)
        )
        history_start = commands_size + (len(loop.sensors) if holds_measurement else 0)
        history_row_count = _count_delay_rows(grid.max_delay, grid.cell_duration)
        history_size = history_row_count * len(loop.delayed_quantities) * MOMENTS
        self.history_slice = slice(history_start, history_start + history_size)
        memory_size = self.history_slice.stop + filter_order * filtered_count
        is_controller_column = np.repeat(self._is_controller_quantity, MOMENTS) > 0
        self.is_plant_history = np.zeros(memory_size, bool)
        self.is_plant_history[self.history_slice] = ~np.resize(is_controller_column, history_size)
        self._memory = self._declare_array("memory", memory_size, TIME_VARYING)
        self._held_measurement = self._memory[commands_size:history_start]

    def _declare_exogenous_symbols(self) -> dict[Basic, Node]:
        """Return the nodes of the time, the design, the parameters and the reference signals.

        The array ``segment`` holds the start time of the current linear segment of the references,
        then each signal's initial value and slope.
        """
        loop = self.plant.closed_loop
        constants = [*loop.design, *loop.parameters]
        constant_nodes = self._declare_array("given", len(constants), CONSTANT)
        start_time, *coefficients = self._declare_array(
            "segment", 1 + 2 * len(loop.signals), TIME_VARYING
        )
        nodes = {loop.time: self._time, **dict(zip(constants, constant_nodes, strict=True))}
        for (value_symbol, slope_symbol), start_value, slope in zip(
            loop.signals, coefficients[::2], coefficients[1::2], strict=True
        ):
            nodes[value_symbol] = start_value + slope * (self._time - start_time)
            nodes[slope_symbol] = slope
        return nodes

    def _create_translator(
        self,
        state: Sequence[Node],
        inputs: Sequence[Node] = (),
        overrides: Mapping[Expr, Node] | None = None,
    ) -> TapeTranslator:
        """Return a translator that reads `state`, any held `inputs`, and `overrides` by symbol."""
        loop = self.plant.closed_loop
        symbols = [*loop.states, *(loop.implemented.inputs if loop.implemented and inputs else ())]
        nodes = dict(zip(symbols, [*state, *inputs], strict=True)) | dict(overrides or {})
        self.translators.append(TapeTranslator(self.tape, self._symbol_nodes | nodes, self._scales))
        return self.translators[-1]

    def _build_signals(
        self,
        translate: TapeTranslator,
        equations: ClosedLoop | ImplementedLoop,
        dynamics: Sequence[Node],
    ) -> Signals:
        """Return the signals of `equations`, with ``recorded`` and ``past`` left empty."""
        loop, inputs = self.plant.closed_loop, list(map(translate, equations.inputs))
        rates = [
            rate + disturbance
            for rate, disturbance in zip(dynamics, self._disturbance, strict=True)
        ]
        translate.nodes.update(zip(loop.rates, rates, strict=True))
        trims = map(translate, loop.trim) if self.plant.trim else ()
        return Signals(
            rate=rates,
            lyapunov=[translate(loop.lyapunov)],
            lyapunov_rate=[translate(loop.lyapunov_rate)],
            inputs=inputs,
            error=list(map(translate, equations.error)),
            constraints=list(map(translate, equations.constraints)),
            references=list(map(translate, loop.references)),
            deviation=[value - trim for value, trim in zip(inputs, trims, strict=False)],
            recorded=[],
            past=[],
        )

    def _build_ideal_signals(self, translate: TapeTranslator) -> Signals:
        """Return the signals of the continuous loop, in which every delay is zero."""
        loop = self.plant.closed_loop
        undelayed = [translate(quantity.ideal) for quantity in loop.delayed_quantities]
        signals = self._build_signals(translate, loop, list(map(translate, loop.dynamics)))
        past = [undelayed[index] for index, _ in self.transport_delays]
        return signals._replace(recorded=undelayed, past=past)

    def _build_implemented_signals(self, implemented: ImplementedLoop) -> Signals:
        """Return the signals of the loop with its sampling and delays.

        The plant's states follow the delayed, filtered inputs. The controller's states follow the
        newest commands and the held measurement.
        """
        input_count, is_controller_state = len(implemented.laws), self.plant.is_controller_state
        applied = self._declare_array(
            "applied", input_count + len(self.filtered_input_indices), TIME_VARYING
        )
        translate = self._create_translator(self._x, applied[:input_count])
        translate_plant = translate_controller = translate
        if self.filtered_input_indices:
            inputs = dict(enumerate(applied[:input_count]))
            inputs.update(zip(self.filtered_input_indices, applied[input_count:], strict=True))
            translate_plant = self._create_translator(self._x, list(inputs.values()))
        if self._held_measurement:
            loop = self.plant.closed_loop
            controller_states = set(compress(loop.states, is_controller_state))
            measurements = {
                sensor: node
                for sensor, node in zip(loop.sensors, self._held_measurement, strict=True)
                if sensor not in controller_states
            }
            translate_controller = self._create_translator(
                self._x, self._memory[:input_count], measurements
            )

        def translate_each(expressions: Sequence[Expr], mask: Sequence[bool]) -> list[Node]:
            return [
                translate_controller(expression) if is_controller else translate_plant(expression)
                for expression, is_controller in zip(expressions, mask, strict=True)
            ]

        quantities = implemented.delayed_quantities
        dynamics = translate_each(implemented.dynamics, is_controller_state)
        signals = self._build_signals(translate, implemented, dynamics)
        values = [quantity.value for quantity in quantities]
        return signals._replace(
            recorded=translate_each(values, self._is_controller_quantity),
            past=[translate(use) for quantity in quantities for use in quantity.uses],
        )

    def _split_delay(
        self,
        translate: TapeTranslator,
        delay: Expr,
        period: float,
        min_delay: float,
        max_delay: float,
    ) -> _SplitDelay:
        """Divide `delay` by `period`. A symbolic delay is clipped to [`min_delay`, `max_delay`]."""
        if delay.is_number:
            count, seconds = split_into_periods(float(delay), period)
            rows = range(count, _count_delay_rows(float(delay), period))
            return _SplitDelay(self.tape.to_node(count), self.tape.to_node(seconds), rows)
        clipped_delay = build_minimum(build_maximum(translate(delay), min_delay), max_delay)
        period_count = (clipped_delay * (1 / period) + SAMPLE_TOLERANCE)("floor")
        remainder = clipped_delay - period_count * period
        remainder = remainder("less", SAMPLE_TOLERANCE * period)("select", 0, remainder)
        return _SplitDelay(period_count, remainder, range(_count_delay_rows(max_delay, period)))

    def _add_law_program(self, implemented: ImplementedLoop, outputs: Sequence[Node]) -> None:
        """Add ``law``: the commands, from the array ``reading`` and the previous commands."""
        sensors = self.plant.closed_loop.sensors
        readings = self._declare_array("reading", len(sensors), STATE_DEPENDENT)
        self._scales |= {
            reading: self._scales.get(output, self._scale)
            for reading, output in zip(readings, outputs, strict=True)
        }
        overrides = dict(zip(sensors, readings, strict=True))
        overrides.update(zip(map(previous, implemented.inputs), self._memory, strict=False))
        translate = self._create_translator(self._x, overrides=overrides)
        self.programs["law"] = TapeProgram("command", list(map(translate, implemented.laws)))

    def _add_input_delay_program(self, translate: TapeTranslator) -> None:
        """Fill ``delay_taps``, and add ``delays``: the period count and remainder of each tap."""
        period, delays = float(self.plant.sample_time or 0), self.plant.closed_loop.delays
        column_delays = [*delays, *(delays[index] for index in self.filtered_input_indices)]
        values = []
        for delay in dict.fromkeys(column_delays):
            split = self._split_delay(translate, delay, period, 0, self.plant.delay)
            columns = [column for column, other in enumerate(column_delays) if other == delay]
            self.delay_taps.append((columns, split.rows))
            values += [split.period_count, split.remainder]
        self.programs["delays"] = TapeProgram("delay", values)

    def _add_transport_delays(self, translate: TapeTranslator) -> list[Node]:
        """Fill ``transport_delays``, and bind each delayed use to a Legendre series in time.

        For each use, the array ``past`` holds the moments of the history cell that it reads, and
        the time at which it entered that cell.

        Returns:
            The cell count and the remainder of each delay, interleaved.
        """
        cell_duration, max_delay = self.history_grid.cell_duration, self.history_grid.max_delay
        quantities = self.plant.closed_loop.delayed_quantities
        uses = [(index, use) for index, quantity in enumerate(quantities) for use in quantity.uses]
        past = iter(self._declare_array("past", (MOMENTS + 1) * len(uses), TIME_VARYING))
        values = []
        for quantity_index, use in uses:
            *moments, entry_time = islice(past, MOMENTS + 1)
            basis = evaluate_legendre((self._time - entry_time) * (1 / cell_duration))
            terms: list[Node] = [a * b for a, b in zip(moments, basis, strict=True)]
            self._symbol_nodes[use] = sum(terms, self.tape.to_node(0))
            split = self._split_delay(
                translate, use.args[1], cell_duration, cell_duration, max_delay
            )
            self.transport_delays.append((quantity_index, split.rows))
            values += [split.period_count, split.remainder]
        return values

    def _add_filter_program(self, order: int) -> None:
        """Add ``filter``: one step in transposed direct form II, giving outputs then new states.

        The array ``given`` is extended by the numerator, the denominator without its leading 1,
        and the operating point of each filtered input.
        """
        input_count, start = len(self.filtered_input_indices), self.array_sizes["given"]
        given_size = start + order + 1 + FILTER_POLES + input_count
        constants = self._declare_array("given", given_size, CONSTANT)[start:]
        numerator, denominator = constants[: order + 1], constants[order + 1 : -input_count]
        operating_points = constants[-input_count:]
        commands = self._declare_array("command", self.array_sizes["applied"], TIME_VARYING)
        old_states, zero = self._memory[-order * input_count :], self.tape.to_node(0)
        outputs, new_states = [], []
        for row, input_index in enumerate(self.filtered_input_indices):
            deviation = commands[input_index] - operating_points[row]
            states = [*old_states[row * order : (row + 1) * order], zero]
            output, *sums = (b * deviation + z for b, z in zip(numerator, states, strict=True))
            sums[:FILTER_POLES] = (z - a * output for a, z in zip(denominator, sums, strict=False))
            outputs.append(output + operating_points[row])
            new_states += sums
        self.programs["filter"] = TapeProgram("filtered", [*outputs, *new_states])

    def _find_surfaces(self) -> None:
        """Set ``surfaces``, ``state_surface_count`` and ``surface_depth``."""
        # A discontinuity of only dV/dt needs no surface, because the quadrature resolves it.
        nodes = collect_dependencies(self.signals._replace(lyapunov_rate=[]).flat)
        guards = [
            node.args[0]
            for node in nodes
            if node.op in DISCONTINUOUS_OPERATIONS and node.variability == STATE_DEPENDENT
        ]
        # A surface at the centre of a band such as |x| < ε keeps a step from skipping the band.
        band_centers = [
            node.args[0]("sign") for node in collect_dependencies(guards) if node.op == "abs"
        ]
        surfaces, depths = [], dict[Node, int]()
        for node in collect_dependencies([*nodes, *band_centers]):
            is_surface = node.op in DISCONTINUOUS_OPERATIONS and node.variability != CONSTANT
            if is_surface:
                surfaces.append(node)
            depths[node] = is_surface + max((depths[arg] for arg in node.args), default=0)
        self.surfaces = sorted(surfaces, key=lambda node: -node.variability)
        self.state_surface_count = sum(node.variability == STATE_DEPENDENT for node in surfaces)
        self.surface_depth = max(depths.values())

    def _add_dynamics_programs(self) -> None:
        """Add the programs that run during a step, with each surface frozen at its mode."""
        self._find_surfaces()
        mode_nodes = self._declare_array("mode", len(self.surfaces), TIME_VARYING)
        modes = dict(zip(self.surfaces, mode_nodes, strict=True))
        signals = freeze_modes(self.signals.flat, modes)
        guards = freeze_modes([surface.args[0] for surface in self.surfaces], modes)
        levels = [guard(surface.op) for guard, surface in zip(guards, self.surfaces, strict=True)]
        self.programs |= {
            "rates": TapeProgram("out", signals[: self.state_count]),
            "signals": TapeProgram("out", signals),
            "costs": TapeProgram("cost", self._build_cost_rates(signals)),
            "levels": TapeProgram("level", levels),
        }
        if time_levels := levels[self.state_surface_count :]:
            # The lower and upper bound of each level from ``time[0]`` to ``time[1]``.
            bounds = compute_enclosures(time_levels, {self._time: (self._time, self._end_time)})
            flat_bounds = [bound for pair in bounds for bound in pair]
            self.programs["bounds"] = TapeProgram("bounds", flat_bounds)
        if self.state_surface_count:
            self._add_sliding_programs(modes, guards[: self.state_surface_count])

    def _add_sliding_programs(self, modes: Mapping[Node, Node], guards: Sequence[Node]) -> None:
        """Add the programs for sliding motion, during which ``out`` holds Filippov's mean.

        They give the time derivative of each of `guards` (``approach``), dV/dt (``decay``), the
        cost rates (``mean_costs``), and each surface's step between adjacent levels (``gaps``).
        """
        loop = self.plant.closed_loop
        mean = self.tape.create_inputs("out", len(self.signals.flat), STATE_DEPENDENT)
        seeds = {self._time: self.tape.to_node(1), **dict(zip(self._x, mean, strict=False))}
        translate = self._create_translator(self._x)
        translate.nodes.update(zip(loop.rates, mean, strict=False))
        lyapunov_rate = freeze_modes([translate(loop.lyapunov_rate)], modes)
        self.programs |= {
            "approach": TapeProgram("approach", differentiate_forward(guards, seeds)),
            "decay": TapeProgram("out", lyapunov_rate, offset=self.state_count + 1),
            "mean_costs": TapeProgram("cost", self._build_cost_rates(mean)),
            "gaps": TapeProgram(
                "gap", [self.tape.to_node(2 if surface.op == "sign" else 1) for surface in modes]
            ),
        }

    def _build_cost_rates(self, flat_signals: Sequence[Node]) -> list[Node]:
        """Return the five cost rates, the squared error norm, and each active penalty's argument.

        The cost rates are those of error, effort, decay, positivity and constraints.
        """
        plant, cost, zero = self.plant, self.plant.cost, self.tape.to_node(0)
        nodes = iter(flat_signals)
        signals = Signals(*(list(islice(nodes, len(group))) for group in self.signals))
        (lyapunov,), (decay_violation,) = signals.lyapunov, signals.lyapunov_rate
        for coefficient, exponent in plant.condition.terms:
            power = lyapunov if exponent == 1 else build_maximum(lyapunov, 0)("pow", exponent)
            decay_violation += coefficient * power
        positivity_violation = cost.margin - lyapunov
        effort = signals.deviation or signals.inputs

        def sum_squared_hinges(violations: Sequence[Node]) -> Node:
            hinges = (build_maximum(violation, 0) for violation in violations)
            return sum((hinge * hinge for hinge in hinges), zero)

        penalties = [
            (cost.decay, [decay_violation]),
            (cost.constraint, signals.constraints),
            (cost.positivity * (cost.margin > 0), [positivity_violation]),
        ]
        return [
            build_maximum(_build_quadratic_form(plant.error_weights, signals.error, zero), 0),
            build_maximum(_build_quadratic_form(plant.effort_weights, effort, zero), 0),
            cost.decay * sum_squared_hinges([decay_violation]),
            cost.positivity * sum_squared_hinges([positivity_violation]),
            cost.constraint * sum_squared_hinges(signals.constraints),
            sum((error * error for error in signals.error), zero),
            *(
                weight**0.5 * functools.reduce(build_maximum, violations)
                for weight, violations in penalties
                if weight and violations
            ),
        ]


def _count_delay_rows(delay: float, period: float | None) -> int:
    """Return the delay line's length for `delay`, with the current period; 0 without a `period`."""
    if not period:
        return 0
    period_count, remainder = split_into_periods(delay, period)
    return period_count + 1 + (remainder > 0)


def _build_quadratic_form(weights: Floats, values: Sequence[Node], zero: Node) -> Node:
    """Return vᵀ W v for the symmetric `weights` W and the `values` v.

    A value with zero weight contributes v - v, so that its NaN still makes the run fail.
    """
    total = zero
    for i, j in np.argwhere(np.triu(weights != 0) | np.eye(len(weights), dtype=bool)).tolist():
        weight = float(weights[i, j]) * (1 if i == j else 2)
        total += weight * (values[i] * values[j]) if weight else values[i] - values[i]
    return total
