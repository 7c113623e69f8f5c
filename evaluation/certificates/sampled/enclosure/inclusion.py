"""Enclose all motions of a sampled loop over one sample period, from an ellipsoid of states.

The result is a linear differential inclusion in linear fractional form. Between two samples its
variables are the states, the ramps, the held commands and measurements, and the constant 1. All but
the last are offsets from the operating point.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from sympy import Symbol

from .....common.validation import Floats
from ...exact.loop import UnsupportedError
from ...interval import intervals
from ...interval.intervals import Interval
from .midpoint_radius import (
    MIN_MAGNITUDE,
    ROUND_UP,
    IntervalArray,
    enclose_reciprocal,
    enclose_transition,
    is_positive_definite,
)
from .model import HoldSegment, OperatingPoint, SampledModel
from .slopes import SlopeContext, SlopeForm, SupportFunction

MIN_STEP_COUNT = 4
MAX_STEP_COUNT = 600
MAX_STEP_SPECTRAL_RADIUS = 0.3
# The a priori bounds between samples are inflated by these factors in turn, until they validate.
INFLATION_FACTORS = (1.02, 1.02, 1.05, 1.1, 1.2, 1.4, 1.4)


class LinearFractionalForm(NamedTuple):
    """Linear forms of variables and then channels w, where |wᵢ| ≤ |zᵢ|.

    Attributes:
        outputs: One form in each row, shape (output_count, variable_count + channel_count).
        channel_inputs: The forms z, shape (channel_count, variable_count + channel_count).
    """

    outputs: IntervalArray
    channel_inputs: IntervalArray

    @property
    def variable_count(self) -> int:
        """The number of variables. The last variable is the constant 1."""
        return int(self.outputs.mid.shape[1] - len(self.channel_inputs))

    @property
    def has_constant_term(self) -> bool:
        """True if the constant 1 enters a channel, or an output other than itself."""
        column = self.variable_count - 1
        return bool(
            self.outputs.magnitude[:-1, column].any()
            or self.channel_inputs.magnitude[:, column].any()
        )


class SampleInclusion(NamedTuple):
    """An enclosure of the loop over one sample period.

    Attributes:
        update: Maps the augmented state to the variables just after the sample.
        flows: The derivatives of the variables in each `HoldSegment`, with its duration as 1.
        next_state_map: Maps the variables at the end of the period to the next augmented state.
        slope_directions: Rows of the directions of the augmented state along which the width of the
            ellipsoid determines a slope.
        states, errors, constraints: Bounds over the whole period; empty unless they were requested.
    """

    update: LinearFractionalForm
    flows: Sequence[LinearFractionalForm]
    next_state_map: IntervalArray
    slope_directions: Floats
    states: Interval
    errors: Interval
    constraints: Interval

    @property
    def is_unforced(self) -> bool:
        """True if no additive term acts on the loop at its operating point."""
        return not any(form.has_constant_term for form in (self.update, *self.flows))

    @property
    def channel_counts(self) -> list[int]:
        """The number of channels of ``update``, and then of each of ``flows``."""
        return [len(form.channel_inputs) for form in (self.update, *self.flows)]


class _ReachableSets(NamedTuple):
    """One or more sets, each the Minkowski sum of an ellipsoid and a zonotope.

    Attributes:
        generators: Shape (..., variable_count, generator_count).
        ellipsoid_rank: This many columns multiply a unit ball, and the others a unit cube.
    """

    generators: IntervalArray
    ellipsoid_rank: int

    def bound_support(self, form: IntervalArray) -> float:
        """Return an upper bound on the magnitude of ``form`` over all the sets."""
        magnitude = (form @ self.generators).magnitude
        ball, cube = magnitude[..., : self.ellipsoid_rank], magnitude[..., self.ellipsoid_rank :]
        return float((np.sqrt((ball * ball).sum(axis=-1)) + cube.sum(axis=-1)).max() * ROUND_UP)


def _bound_global_support(form: IntervalArray) -> float:
    """Bound ``form`` over the whole state space, where only a constant is bounded."""
    return math.inf if form.magnitude[:-1].any() else float(form.magnitude[-1])


def _get_support_function(sets: _ReachableSets | None) -> SupportFunction:
    return _bound_global_support if sets is None else sets.bound_support


def compute_ellipsoid_axes(matrix: Floats, level: float) -> Floats:
    """Return a matrix whose image of the unit ball contains the ellipsoid x'·matrix·x ≤ level."""
    try:
        axes = np.linalg.inv(np.linalg.cholesky(matrix)).T * math.sqrt(level) * (1 + 1e-5)
    except np.linalg.LinAlgError:
        axes = 0 * matrix
    excess = axes.T @ IntervalArray.from_value(matrix) @ axes - level * np.eye(len(axes))
    if not is_positive_definite(excess):
        raise UnsupportedError("V is not positive definite, or is too ill-conditioned to verify")
    return axes


def choose_step_count(matrix: IntervalArray) -> int:
    """Return a number of steps per unit time for which `enclose_transition` converges."""
    magnitude = matrix.magnitude
    step_count = np.inf
    if np.isfinite(magnitude).all():
        step_count = np.abs(np.linalg.eigvals(magnitude)).max() / MAX_STEP_SPECTRAL_RADIUS
    if not step_count <= MAX_STEP_COUNT:
        raise UnsupportedError("the equations are too stiff to enclose over one sample period")
    return max(MIN_STEP_COUNT, math.ceil(step_count))


def _prune_channels(
    context: SlopeContext, forms: Sequence[IntervalArray]
) -> tuple[LinearFractionalForm, Floats]:
    """Return ``forms`` with only the channels that they depend on, and those channels' bounds."""
    variable_count = context.variable_count
    outputs = IntervalArray.from_parts(np.vstack, forms)
    channel_inputs = IntervalArray.from_parts(np.vstack, [*context.channel_inputs, context.zero])
    is_used = (outputs.magnitude != 0).any(axis=0)
    for index in reversed(range(len(context.channel_inputs))):
        if is_used[variable_count + index]:
            is_used |= channel_inputs.magnitude[index] != 0
    is_used[:variable_count] = True
    used_channels = np.flatnonzero(is_used[variable_count:])
    pruned = LinearFractionalForm(outputs[:, is_used], channel_inputs[used_channels][:, is_used])
    return pruned, np.array(context.channel_bounds)[used_channels]


def _compute_flowpipe(
    flow: LinearFractionalForm, channel_bounds: Floats, initial_set: _ReachableSets
) -> tuple[_ReachableSets, _ReachableSets]:
    """Return sets whose convex hull contains the variables along ``flow``, and the final set."""
    variable_count, channel_count = flow.variable_count, len(channel_bounds)
    step_count = choose_step_count(flow.outputs[:, :variable_count])
    scaled = flow.outputs * enclose_reciprocal(step_count)
    state_matrix = scaled[:, :variable_count]
    transition, remainder = enclose_transition(state_matrix)
    inputs = scaled[:, variable_count:] * channel_bounds
    input_error = (state_matrix.magnitude + remainder) @ inputs.magnitude
    inputs += IntervalArray.from_value(0 * inputs.mid, input_error)

    # Each step fills its own columns with the generators of its channels.
    initial_count = initial_set.generators.mid.shape[1]
    reserved = np.zeros((variable_count, step_count * channel_count))
    generators = IntervalArray.from_parts(np.hstack, [initial_set.generators, reserved])
    vertices = []
    for step in range(step_count):
        curvature = IntervalArray.from_value(0 * generators.mid, remainder @ generators.magnitude)
        chord_start = generators + curvature
        chord_end = generators + state_matrix @ generators + curvature
        generators = transition @ generators
        first_column = initial_count + step * channel_count
        columns = slice(first_column, first_column + channel_count)
        for array in (chord_start, chord_end, generators):
            array.mid[:, columns], array.rad[:, columns] = inputs.mid, inputs.rad
        vertices += [chord_start, chord_end]
    rank = initial_set.ellipsoid_rank
    flowpipe = _ReachableSets(IntervalArray.from_parts(np.stack, vertices), rank)
    return flowpipe, _ReachableSets(generators, rank)


class _InclusionBuilder:
    """Defines the variables between two samples, and builds the forms of their update and flow.

    Attributes:
        variable_count: The number of states, ramps, held commands and measurements, plus 1.
    """

    def __init__(self, model: SampledModel, center: OperatingPoint, parameters: Interval) -> None:
        self._model, self._center, self._parameters = model, center, parameters
        self._equations = equations = model.equations
        self._state_count = len(equations.states)
        centers = [Interval(low, high) for low, high in zip(*center.point, strict=True)]
        self._state_centers = centers[: self._state_count]
        self._input_centers = centers[self._state_count :]
        self._measurement_centers = self._input_centers[len(equations.applied_inputs) :]

        self._updated_inputs = sorted(
            {index for index, _ in model.pending_commands}
            | {
                index
                for index, symbol in enumerate(equations.applied_inputs)
                if not equations.flow_nodes.isdisjoint((symbol, equations.commands[index]))
            }
        )
        held_commands = [(index, 0) for index in self._updated_inputs] + model.pending_commands
        held_measurements = [
            index
            for index, symbol in enumerate(equations.measurements)
            if symbol in equations.flow_nodes
        ]
        first_command = self._state_count + len(model.ramp_indices)
        first_measurement = first_command + len(held_commands)
        self._ramp_columns = range(self._state_count, first_command)
        self._command_columns = {key: i for i, key in enumerate(held_commands, first_command)}
        self._measurement_columns = {
            index: i for i, index in enumerate(held_measurements, first_measurement)
        }
        self.variable_count = first_measurement + len(held_measurements) + 1

    def _bind_signals_and_states(
        self, context: SlopeContext, ramps: Sequence[IntervalArray], states: IntervalArray
    ) -> dict[Symbol, SlopeForm]:
        """Bind the ramps and states to these forms, and each other signal to a new channel."""
        signals, values = self._model.signals, {}
        ramp_forms = dict(zip(self._model.ramp_indices, ramps, strict=True))
        for index, symbol in enumerate(self._equations.signals):
            if index in ramp_forms:
                form = ramp_forms[index]
            else:
                form = context.create_bounded_form(signals.rad[index])
            midpoint = signals.mid[index]
            values[symbol] = context.create_value(Interval(midpoint, midpoint), form)
        for index, symbol in enumerate(self._equations.states):
            values[symbol] = context.create_value(self._state_centers[index], states[index])
        return values

    def _subtract_center(
        self, context: SlopeContext, value: SlopeForm, center: Interval
    ) -> IntervalArray:
        """Return the form of ``value`` − ``center``, where ``center`` ≈ ``value.center``."""
        if self._center.is_exact:
            return value.form
        residual = intervals.enclose_difference(value.center, center)
        return value.form + context.scale_form(context.one, residual, is_center_value=True)

    def _measure_outputs(
        self, context: SlopeContext, values: dict[Symbol, SlopeForm]
    ) -> list[SlopeForm]:
        """Enclose the outputs with their sensor noise."""
        zero = Interval(np.float64(0), np.float64(0))
        measurements = self._equations.output_evaluator(context, self._parameters, values)
        for index, noise_bound in enumerate(self._model.bounds.sensor_noise):
            if noise_bound:
                noise = context.create_value(zero, context.create_bounded_form(noise_bound))
                measurements[index] = context.add_values([measurements[index], noise])
        return measurements

    def build_update(self, context: SlopeContext) -> list[IntervalArray]:
        """Return the variables just after the sample, as forms of the augmented state."""
        model, equations, state_count = self._model, self._equations, self._state_count
        ramps = [context.create_bounded_form(model.signals.rad[i]) for i in model.ramp_indices]
        state = context.basis[: len(model.state_indices)]
        if ramps:
            sensitivity = self._center.ramp_sensitivity[model.state_indices]
            state += sensitivity @ IntervalArray.from_parts(np.vstack, ramps)
        values = self._bind_signals_and_states(context, ramps, state)
        for row, (index, age) in enumerate(model.pending_commands, state_count):
            if age == 1:
                symbol = equations.previous_commands[index]
                values[symbol] = context.create_value(self._input_centers[index], state[row])
        measurements = self._measure_outputs(context, values)
        values |= dict(zip(equations.measurements, measurements, strict=True))
        commands = equations.control_evaluator(context, self._parameters, values)
        new_commands = [
            self._subtract_center(context, commands[index], self._input_centers[index])
            for index in self._updated_inputs
        ]
        held_measurements = [
            self._subtract_center(context, measurements[index], self._measurement_centers[index])
            for index in self._measurement_columns
        ]
        return [
            state[:state_count],
            *ramps,
            *new_commands,
            state[state_count:],
            *held_measurements,
            context.one,
        ]

    def _bind_flow_variables(
        self, context: SlopeContext, segment: HoldSegment
    ) -> dict[Symbol, SlopeForm]:
        """Bind each symbol that the equations use during ``segment``."""
        equations, basis = self._equations, context.basis
        ramps = [basis[column] for column in self._ramp_columns]
        values = self._bind_signals_and_states(context, ramps, basis)
        commands = {key: basis[column] for key, column in self._command_columns.items()}
        for index, (min_age, max_age) in enumerate(segment.command_ages):
            center = self._input_centers[index]
            if equations.commands[index] in equations.flow_nodes:
                values[equations.commands[index]] = context.create_value(center, commands[index, 0])
            if equations.applied_inputs[index] in equations.flow_nodes:
                form = commands[index, min_age]
                for age in range(min_age, max_age):  # Under an uncertain delay either may act.
                    difference = commands[index, age + 1] - commands[index, age]
                    form += context.scale_form(difference, Interval(0.0, 1.0))
                values[equations.applied_inputs[index]] = context.create_value(center, form)
        for index, column in self._measurement_columns.items():
            center = self._measurement_centers[index]
            values[equations.measurements[index]] = context.create_value(center, basis[column])
        return values

    def build_derivatives(self, context: SlopeContext, segment: HoldSegment) -> list[IntervalArray]:
        """Return the forms of the time derivatives of all variables during ``segment``."""
        equations, zero = self._equations, Interval(0.0, 0.0)
        values = self._bind_flow_variables(context, segment)
        rates = equations.dynamics_evaluator(context, self._parameters, values)
        derivatives = [
            self._subtract_center(context, rate, zero) + context.create_bounded_form(noise_bound)
            for rate, noise_bound in zip(rates, self._model.bounds.process_noise, strict=True)
        ]
        for index in self._model.ramp_indices:
            slope = values[equations.signals[len(equations.signals) // 2 + index]]
            derivatives.append(slope.form + context.one * slope.center.low)
        return derivatives + [context.zero] * (self.variable_count - len(derivatives))

    def build_monitors(self, context: SlopeContext, segment: HoldSegment) -> list[SlopeForm]:
        """Enclose the states, then the errors, then the constraints during ``segment``."""
        values = self._bind_flow_variables(context, segment)
        monitors = self._equations.monitor_evaluator(context, self._parameters, values)
        return [*(values[state] for state in self._equations.states), *monitors]

    def build_next_state_map(self) -> IntervalArray:
        """Return the matrix that ages each command by one sample and subtracts the moved center."""
        model = self._model
        aged = [self._command_columns[index, age - 1] for index, age in model.pending_commands]
        matrix = np.eye(self.variable_count)[[*range(self._state_count), *aged]]
        matrix[:, self._ramp_columns] = -self._center.ramp_sensitivity[model.state_indices]
        return IntervalArray.from_value(matrix)


class _APrioriBounds:
    """A support function that inflates that of ``sets``, and records each bound it assumes."""

    def __init__(self, sets: _ReachableSets, inflation: float) -> None:
        self._sets, self._inflation = sets, inflation
        self._assumptions: list[tuple[IntervalArray, float]] = []

    def __call__(self, form: IntervalArray) -> float:
        bound = self._inflation * self._sets.bound_support(form) + MIN_MAGNITUDE
        self._assumptions.append((form, bound))
        return bound

    def are_strict_on(self, flowpipe: _ReachableSets) -> bool:
        """Return True if ``flowpipe`` lies strictly inside every bound that was assumed."""
        return all(flowpipe.bound_support(form) < bound for form, bound in self._assumptions)


class _SegmentEnclosure(NamedTuple):
    """The flow over one `HoldSegment`. Both sets are None for a global enclosure."""

    flow: LinearFractionalForm
    slope_operands: list[IntervalArray]
    flowpipe: _ReachableSets | None = None
    final_set: _ReachableSets | None = None


def _enclose_segment(
    builder: _InclusionBuilder, segment: HoldSegment, initial_set: _ReachableSets | None
) -> _SegmentEnclosure:
    """Enclose the flow over ``segment`` from ``initial_set``, or from all states if it is None.

    The slopes assume a priori bounds on the state. If the flow with those slopes stays strictly
    inside the bounds, no solution can reach one of them first, so the assumption is valid.
    """

    def build_flow(context: SlopeContext) -> tuple[LinearFractionalForm, Floats]:
        derivatives = builder.build_derivatives(context, segment)
        return _prune_channels(context, [item * segment.duration for item in derivatives])

    if initial_set is None:
        context = SlopeContext(builder.variable_count, _bound_global_support)
        flow, _ = build_flow(context)
        return _SegmentEnclosure(flow, context.operands)
    flowpipe = initial_set
    for inflation in INFLATION_FACTORS:
        assumed_bounds = _APrioriBounds(flowpipe, inflation)
        context = SlopeContext(builder.variable_count, assumed_bounds)
        flow, channel_bounds = build_flow(context)
        flowpipe, final_set = _compute_flowpipe(flow, channel_bounds, initial_set)
        if assumed_bounds.are_strict_on(flowpipe):
            return _SegmentEnclosure(flow, context.operands, flowpipe, final_set)
    raise UnsupportedError("no a priori bound was found on the state between two samples")


@np.errstate(all="ignore")
def enclose_sample(
    model: SampledModel,
    center: OperatingPoint,
    parameters: Interval,
    axes: Floats | None,
    with_ranges: bool = False,
) -> SampleInclusion:
    """Enclose one sample period of ``model``.

    Args:
        parameters: The ranges of the design, the physical parameters and the time.
        axes: The initial offsets from ``center`` are ``axes`` @ (unit ball), or arbitrary if None.
        with_ranges: Also bound the states, the errors and the constraints.
    """
    builder = _InclusionBuilder(model, center, parameters)
    size, state_count = len(model.state_indices), len(model.equations.states)
    region = None
    if axes is not None:
        region = _ReachableSets(IntervalArray.from_value(scipy.linalg.block_diag(axes, 1.0)), size)
    context = SlopeContext(size + 1, _get_support_function(region))
    update, channel_bounds = _prune_channels(context, builder.build_update(context))
    directions = [form.mid[:size] for form in context.operands]
    reachable = None
    if region is not None:
        from_state = update.outputs[:, : size + 1] @ region.generators
        from_channels = update.outputs[:, size + 1 :] * channel_bounds
        generators = IntervalArray.from_parts(np.hstack, [from_state, from_channels])
        reachable = _ReachableSets(generators, size)

    flows, ranges = [], []
    update_matrix = update.outputs.mid[:, :size]
    for segment in model.segments:
        flow, operands, flowpipe, reachable = _enclose_segment(builder, segment, reachable)
        flows.append(flow)
        if with_ranges:
            context = SlopeContext(builder.variable_count, _get_support_function(flowpipe))
            monitors = builder.build_monitors(context, segment)
            ranges.append([monitor.range for monitor in monitors])
            operands = operands + [monitor.form for monitor in monitors[state_count:]]
        directions += [form.mid[: builder.variable_count] @ update_matrix for form in operands]

    endpoints = np.reshape(ranges, (len(flows), -1, 2))
    section_ends = np.cumsum([state_count, len(model.equations.errors)])
    lows = np.split(endpoints[..., 0].min(axis=0), section_ends)
    highs = np.split(endpoints[..., 1].max(axis=0), section_ends)
    states, errors, constraints = map(Interval, lows, highs)
    return SampleInclusion(
        update=update,
        flows=flows,
        next_state_map=builder.build_next_state_map(),
        slope_directions=np.reshape(directions, (-1, size)),
        states=states,
        errors=errors,
        constraints=constraints,
    )
