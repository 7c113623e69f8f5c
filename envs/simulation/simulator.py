"""Batched simulation of a plant: the Python interface to the compiled integrator."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...common.runtime.threads import run_in_threads
from ...common.validation import Floats
from ..model.building.equilibrium import generate_golden_fractions
from ..model.building.timing import compute_hyperperiod
from ..model.plant import Plant
from ..model.signals import Signal, build_segment_table
from .compiler.codegen import ROOT_TOLERANCE
from .compiler.lanes import LANES
from .compiler.native import NativeKernel, get_address, load_kernel
from .compiler.programs import MOMENTS, PlantPrograms, Signals
from .integrators.driver import write_kernel
from .integrators.interface import ROW_HEADER_SIZE, STIFF, SUCCESS, KernelJob
from .integrators.tableaux import (
    Tableau,
    build_dormand_prince_5,
    build_dormand_prince_8,
    build_rodas,
)
from .state_scales import estimate_scale_bounds

COST_TERMS = (
    "tracking",
    "effort",
    "decay_penalty",
    "positivity_penalty",
    "constraint_penalty",
    "origin_penalty",
)
_LYAPUNOV_TERM_NAMES = ("decay_penalty", "positivity_penalty", "origin_penalty")
LYAPUNOV_TERM_INDICES = [COST_TERMS.index(name) for name in _LYAPUNOV_TERM_NAMES]
TRAJECTORY_TERM_INDICES = [
    index for index, name in enumerate(COST_TERMS) if name not in _LYAPUNOV_TERM_NAMES
]
FAILURE_MESSAGES = (
    "",
    "the state diverged or became NaN",
    "the integrator reached its step limit; the closed loop oscillates or switches too fast",
    "the interval's cost reached Cost.ceiling",
)
# Below this tolerance the eighth-order method is faster, unless sampling limits its step size.
HIGH_ORDER_RTOL = 3e-6
# The fourth-order implicit method takes over when stability alone would force this many explicit
# steps, times rtol^(-1/4) and its relative cost per step, or would exhaust the step limit.
STIFF_STEP_THRESHOLD = 300
MIN_PARALLEL_SECONDS = 6e-4  # A batch with less nominal work finishes before a thread wakes up.
SECONDS_PER_OPERATION = 6e-11  # nominal, for one SIMD lane
# The columns of a kernel row's header.
_START_TIME, _END_TIME, _STEPS_TAKEN, _NOISE_OFFSET = range(4)


@dataclass(frozen=True)
class Accuracy:
    """The integrator's settings.

    Attributes:
        rtol: The relative tolerance of a step.
        max_steps: The step count at which a trajectory fails.
        ceiling: The cost at which a trajectory is aborted, if lower than the plant's own ceiling.
        counts_samples: Whether ``max_steps`` includes the steps that a sampled loop's clock forces.
        first_step: The initial step size, as a fraction of a trajectory's time span.
    """

    rtol: float = 5e-8
    max_steps: int = 500_000
    ceiling: float = np.inf
    counts_samples: bool = False
    first_step: float = 0.01


STEP_ACCURACY = Accuracy()
HORIZON_ACCURACY = Accuracy(rtol=2e-7, max_steps=50_000)


class Conditions(NamedTuple):
    """The initial conditions and inputs of a batch. Each entry is shared or has a row axis.

    Attributes:
        time: Time (s).
        state: The state.
        params: Gains and Lyapunov weights.
        physical: Physical parameters; the plant's true ones if None.
        disturbance: A constant added to dx/dt.
        memory: The delay state just before ``time``; the initial memory if None. It holds a sampled
            loop's commands, newest first and each with all inputs; then its last measurement of the
            outputs, if the controller has states or delays; then the history of transport delays.
        sensor_noise: What is added to the outputs that the law reads, shape (sample, output) or
            (row, sample, output), from the first sample at or after ``time``. Later samples have no
            noise. If there are fewer draws than rows, they are used cyclically.
        process_noise: In the same layout, what is added to dx/dt from each sample on.
    """

    time: ArrayLike
    state: ArrayLike
    params: ArrayLike
    physical: ArrayLike | None = None
    disturbance: ArrayLike = 0.0
    memory: ArrayLike | None = None
    sensor_noise: ArrayLike | None = None
    process_noise: ArrayLike | None = None

    def with_state(
        self, time: ArrayLike, state: ArrayLike, memory: ArrayLike | None = None
    ) -> "Conditions":
        """Return the same design, parameters and disturbance at another point, without noise."""
        return Conditions(time, state, self.params, self.physical, self.disturbance, memory)


class Rollout(NamedTuple):
    """The result of an integration, with one row for each trajectory.

    Attributes:
        state: The state at ``end_time``.
        terms: The integrated costs, in the order of `COST_TERMS`.
        status: An index into `FAILURE_MESSAGES`; 0 for success.
        end_time: The requested end, or the time of the failure.
        steps: The number of integrator steps.
        trace: Evenly spaced states, shape (row, sample, state); NaN after a failure.
        memory: The `Conditions.memory` at ``end_time``. It may have no columns.
        log: The outputs and then the inputs of a sampled law, shape (row, sample, entry); NaN where
            no sample was taken.
    """

    state: Floats
    terms: Floats
    status: NDArray[np.int64]
    end_time: Floats
    steps: Floats
    trace: Floats
    memory: Floats
    log: Floats

    def compute_costs(self, ceiling: float, start: float, end: float) -> Floats:
        """Return the total costs. A failure costs 2 ceilings at ``start``, and 1 at ``end``."""
        remaining_fraction = (end - self.end_time) / (end - start)
        failure_costs = ceiling * (1 + remaining_fraction)
        return np.where(self.status == SUCCESS, self.terms.sum(axis=1), failure_costs)


class LoopSignals(NamedTuple):
    """The closed loop's signals, with one row for each point.

    Attributes:
        equilibrium: The declared equilibrium.
        rate: dx/dt.
        lyapunov: V.
        lyapunov_rate: dV/dt.
        inputs: The control inputs.
        error: The tracking error.
        constraints: Positive where a constraint is violated.
        references: The plant's references and then its disturbances.
        deviation: ``inputs`` minus their trim.
        measured: The plant's outputs without noise.
        past: Each value that has a transport delay.
    """

    equilibrium: Floats
    rate: Floats
    lyapunov: Floats
    lyapunov_rate: Floats
    inputs: Floats
    error: Floats
    constraints: Floats
    references: Floats
    deviation: Floats
    measured: Floats
    past: Floats


class _PackedBatch(NamedTuple):
    """The kernel's inputs: its rows, the table of references and noise, and a job factory."""

    rows: Floats
    table: Floats
    create_job: partial[KernelJob]


class Simulator:
    """Compiled, batched and stateless simulation of one plant. Arguments are not validated.

    Args:
        plant: The plant to simulate.
        filter_order: If not 0, a sampled loop's applied commands reach the plant through a discrete
            filter of this order, which acts on each command's deviation from a center value. Then
            ``Conditions.physical`` ends with the numerator, the `FILTER_POLES` coefficients after
            the denominator's leading 1, and the centers. In ``Conditions.memory`` each row of
            commands ends with the filtered ones, and the filters' states come last, in the layout
            of SciPy's ``lfilter``.

    Attributes:
        memory_size: The length of the loop's memory; 0 without sampling and transport delays.
        scale: The largest magnitude in the initial state, or 1.
        scales: For each state, ``scale`` clipped to ``scale_bounds``. Tolerances scale with it.
        scale_bounds: The smallest and the largest plausible scale of each state.
        cycle: The hyperperiod (s) of the clocks of a loop with a memory; otherwise None.
        with_hidden: This plant's cached simulators with a hidden delay and lag, by their bounds.
    """

    def __init__(self, plant: Plant, filter_order: int = 0) -> None:
        self.plant, self.filter_order = plant, filter_order
        self.source = programs = PlantPrograms(plant, filter_order)
        self.with_hidden: dict[tuple[float, float], Simulator] = {}
        signals = [item for item in plant.exogenous.values() if isinstance(item, Signal)]
        self.corners, self.table = build_segment_table(signals)
        self.memory_size, self.cycle = programs.array_sizes["memory"], compute_hyperperiod(plant)
        self.scale = max(map(abs, plant.initial_state)) or 1.0
        self._physical = plant.physical
        self._state_count = state_count = len(plant.states)
        self._output_count = len(plant.closed_loop.sensors)

        # The layout of the kernel's input rows, and of the signals that it returns.
        design_size = len(plant.param_names)
        physical_size = programs.array_sizes["given"] - design_size
        sizes = [state_count, design_size, physical_size, state_count, self.memory_size]
        self._row_offsets = list(accumulate([ROW_HEADER_SIZE, *sizes]))
        offsets = list(
            accumulate([0, *map(len, programs.signals), state_count, self._output_count])
        )
        names = (*Signals._fields, "equilibrium", "measured")
        self._signal_columns = {
            name: slice(*pair) for name, pair in zip(names, pairwise(offsets), strict=True)
        }
        self._signal_count = offsets[-1]
        self._create_job = partial(
            KernelJob,
            segments=len(self.table),
            scale=self.scale,
            tolerance=plant.tolerance or np.inf,
            interval=min(plant.interval, plant.duration),
            period=plant.sample_time or 0,
        )

        self._rate_operations = programs.count_operations("rates")
        self._cost_operations = programs.count_operations("costs")
        implicit_operations = state_count * (2 * self._rate_operations + state_count**2)
        explicit_operations = self._count_step_operations(build_dormand_prince_5())
        self._implicit_cost_ratio = 1 + implicit_operations / explicit_operations
        self._methods = [build_dormand_prince_5()]
        if not self.cycle:
            self._methods.append(build_dormand_prince_8())
        clocks = (
            (plant.sample_time, programs.delay_taps),
            (programs.history_grid.cell_duration, programs.transport_delays),
        )
        # An upper bound on the steps per unit of time that the clocks force.
        self._forced_step_rate = sum((1 + len(taps)) / period for period, taps in clocks if period)
        self._explicit = self._load_kernel(self._methods)
        # By tolerance, from the last batch. It only decides whether threads are used.
        self._seconds_per_unit_time: dict[float, float] = {}
        self.scales = np.full(state_count, self.scale)  # provisional, for the estimate below
        self.scale_bounds = self._estimate_scale_bounds()
        self.scales = self.scales.clip(*self.scale_bounds)

    def __reduce__(self) -> tuple[Any, ...]:
        # The addresses of compiled code are valid in one process only.
        return Simulator, (self.plant, self.filter_order)

    def with_references(self, times: Floats, values: Floats) -> "Simulator":
        """Return a copy whose `Signal` references hold each row of ``values`` from its time on."""
        is_change = np.append(True, np.diff(values, axis=0).any(axis=1))
        other = object.__new__(Simulator)
        vars(other).update(vars(self), corners=times[is_change])
        other.table = np.zeros((is_change.sum(), self.table.shape[1]))
        other.table[:, 0], other.table[:, 1::2] = other.corners, values[is_change]
        other._create_job = partial(self._create_job, segments=len(other.table))
        return other

    def evaluate_signals(self, at: Conditions) -> LoopSignals:
        """Return dx/dt, V, dV/dt, inputs, errors, constraints and references at each row of ``at``.

        Without ``at.memory`` they are those of the ideal loop, which has no sampling or delays.
        With it they are those that apply from ``at.time`` on.
        """
        return self._unpack_signals(self._run_evaluation(at))

    def integrate_until(
        self,
        start: Conditions,
        end: ArrayLike,
        accuracy: Accuracy = STEP_ACCURACY,
        samples: int = 0,
        logged: int = 0,
    ) -> Rollout:
        """Integrate the state and the cost terms of each row up to the time ``end``.

        Args:
            start: The initial conditions.
            end: The final time, shared or one for each row.
            accuracy: The integrator's settings.
            samples: The number of evenly spaced states in the result's ``trace``.
            logged: The number of controller samples, from the first, in the result's ``log``.
        """
        return self._run_integration(start, end, accuracy, samples, logged=logged)

    def record_signals(
        self, start: Conditions, end: ArrayLike, samples: int
    ) -> tuple[Floats, LoopSignals]:
        """Return the ``trace`` of `integrate_until`, and the applied signals at each of its points.

        The signals have shape (row · sample, …). Their equilibrium and outputs are NaN.
        """
        trace = self._run_integration(start, end, STEP_ACCURACY, samples, signals=True).trace
        recorded = trace.reshape(-1, trace.shape[2])[:, self._state_count :]
        signals = np.full((len(recorded), self._signal_count), np.nan)
        signals[:, : recorded.shape[1]] = recorded
        return trace[..., : self._state_count], self._unpack_signals(signals)

    def compute_horizon_cost(self, start: Conditions) -> Floats:
        """Return the paper's predicted cost from one start time, by the trapezoid rule."""
        cost, time = self.plant.cost, float(np.asarray(start.time))
        end = time + (cost.horizon or self.plant.interval)
        rollout = self._run_integration(start, end, HORIZON_ACCURACY, cost.samples, trapezoid=True)
        return rollout.compute_costs(cost.ceiling, time, end)

    def compute_trim(self, at: Conditions) -> Floats:
        """Return the input values from which the effort is measured, shape (row, input)."""
        return self._run_evaluation(at._replace(memory=None))[:, self._signal_count :]

    def compute_initial_memory(self, at: Conditions) -> Floats:
        """Return the memory of a loop that starts at each row: every past command is the trim."""
        results = self._run_evaluation(at._replace(memory=None))
        return self._fill_memory(results, results[:, self._signal_count :])

    def compute_steady_memory(self, at: Conditions) -> Floats:
        """Return the memory of a loop that has remained at each row under its ideal law."""
        results = self._run_evaluation(at._replace(memory=None))
        return self._fill_memory(results, results[:, self._signal_columns["inputs"]])

    def _fill_memory(self, results: Floats, commands: Floats) -> Floats:
        """Return the memory for constant ``commands`` and the signals in ``results``."""
        memory, history = np.zeros((len(results), self.memory_size)), self.source.history_slice
        past_commands = np.tile(commands, self.source.command_slot_count)
        held = np.hstack([past_commands, results[:, self._signal_columns["measured"]]])
        memory[:, : history.start] = held[:, : history.start]
        values = results[:, self._signal_columns["recorded"]]
        quantities = self.plant.closed_loop.delayed_quantities
        for index, quantity in enumerate(quantities):
            means = slice(history.start + MOMENTS * index, history.stop, MOMENTS * len(quantities))
            if quantity.input_index is None:
                memory[:, means] = values[:, [index]]
            else:
                memory[:, means] = commands[:, [quantity.input_index]]
        return memory

    def sample_map(self, start: Conditions, accuracy: Accuracy = STEP_ACCURACY) -> Floats:
        """Return each row's state and memory one `cycle` later; NaN where the integration fails.

        If ``start.time`` is a multiple of the cycle, this is the discrete-time closed loop.
        """
        if self.cycle is None:
            raise ValueError(f"{self.plant.name} has no sample_time, so it has no sample map")
        rollout = self.integrate_until(start, np.add(start.time, self.cycle), accuracy)
        next_points = np.hstack([rollout.state, rollout.memory])
        return np.where(rollout.status[:, None] == SUCCESS, next_points, np.nan)

    def estimate_step_seconds(self, accuracy: Accuracy) -> float:
        """Return the nominal time of one explicit step of one row of a batch, on one thread."""
        return SECONDS_PER_OPERATION * self._count_step_operations(self._select_method(accuracy))

    def _estimate_scale_bounds(self) -> tuple[Floats, Floats]:
        plant, (low, high) = self.plant, self.plant.bounds
        design = low + (high - low) * generate_golden_fractions(len(low))
        constants = np.zeros(self.source.array_sizes["given"])  # The ideal loop has no filter.
        constants[: len(design) + len(plant.nominal)] = np.append(design, plant.nominal)
        at = Conditions(0.0, np.array(plant.initial_state), design, constants[len(design) :])
        times = plant.duration * np.append(0.0, generate_golden_fractions(8))
        tape_inputs = {
            "x": at.state,
            "time": [0.0],
            "given": constants,
            "segment": self.table[0],
            "disturbance": 0 * self.scales,
            "scale": [self.scale],
            "share": self.scales / self.scale,
        }

        def compute_rates(time: Floats, state: Floats) -> Floats:
            return self.evaluate_signals(at.with_state(time, state)).rate

        equilibria = self.evaluate_signals(at._replace(time=times)).equilibrium
        return estimate_scale_bounds(self.source, tape_inputs, times, compute_rates, equilibria)

    def _pack_job(self, job: KernelJob) -> Floats:
        return np.concatenate([job, self.scales / self.scale])

    def _count_step_operations(self, method: Tableau) -> float:
        """Estimate the arithmetic operations in one step of ``method``, with its quadrature."""
        stages, points, degree = len(method.nodes), len(method.rule), len(method.dense)
        rates = (stages - 1) * (self._rate_operations + 40)
        costs = (points - 1) * (self._cost_operations + 40)
        sums = self._state_count * (stages * (stages / 2 + degree + 2) + points * degree)
        return rates + costs + sums + 400

    def _select_method(self, accuracy: Accuracy) -> Tableau:
        return self._methods[-1 if accuracy.rtol < HIGH_ORDER_RTOL else 0]

    def _load_kernel(self, methods: list[Tableau]) -> NativeKernel:
        listing = f"{[method.order for method in methods]}\n{self.source.listing}"
        return load_kernel(listing, partial(write_kernel, self.source, methods))

    @cached_property
    def _implicit(self) -> NativeKernel:
        """The kernel for stiff trajectories, compiled on first use. Most plants never need it."""
        return self._load_kernel([build_rodas()])

    def _unpack_signals(self, results: Floats) -> LoopSignals:
        columns = self._signal_columns
        return LoopSignals(
            equilibrium=results[:, columns["equilibrium"]],
            rate=results[:, columns["rate"]],
            lyapunov=results[:, columns["lyapunov"].start],
            lyapunov_rate=results[:, columns["lyapunov_rate"].start],
            inputs=results[:, columns["inputs"]],
            error=results[:, columns["error"]],
            constraints=results[:, columns["constraints"]],
            references=results[:, columns["references"]],
            deviation=results[:, columns["deviation" if self.plant.trim else "inputs"]],
            measured=results[:, columns["measured"]],
            past=results[:, columns["past"]],
        )

    def _pack_batch(self, start: Conditions, end: ArrayLike) -> _PackedBatch:
        """Broadcast ``start`` and ``end`` into the arrays that the kernel reads."""
        physical = self._physical if start.physical is None else start.physical
        parts = [start.state, start.params, physical, start.disturbance]
        sensor_noise = np.empty((0, self._output_count))
        process_noise = np.empty((0, self._state_count))
        if self.memory_size:
            parts.append(0.0 if start.memory is None else start.memory)
            if start.sensor_noise is not None:
                sensor_noise = np.asarray(start.sensor_noise)
            if start.process_noise is not None:
                process_noise = np.asarray(start.process_noise)
        vectors = [np.asarray(part) for part in parts]
        times = [np.asarray(start.time), np.asarray(end)]
        batched = [part for part in vectors if part.ndim == 2] + [t for t in times if t.ndim]
        batched_noises = [noise for noise in (sensor_noise, process_noise) if noise.ndim == 3]
        row_count = max({len(part) for part in batched + batched_noises} - {1}, default=1)

        offsets = self._row_offsets
        rows = np.empty((row_count, offsets[-1]))
        rows[:, _START_TIME], rows[:, _END_TIME] = times
        rows[:, _STEPS_TAKEN:ROW_HEADER_SIZE] = 0
        for index, part in enumerate(vectors):
            rows[:, offsets[index] : offsets[index + 1]] = part

        # The noise draws are appended to the table of references.
        sensor_samples, process_samples = sensor_noise.shape[-2], process_noise.shape[-2]
        table = self.table
        if sensor_samples or process_samples:
            draw_count = max(map(len, batched_noises), default=1)
            sensor_size = sensor_samples * self._output_count
            draw_size = sensor_size + process_samples * self._state_count
            table = np.empty(self.table.size + draw_count * draw_size)
            table[: self.table.size] = self.table.ravel()
            draws = table[self.table.size :].reshape(draw_count, draw_size)
            if sensor_size:
                draws[:, :sensor_size] = sensor_noise.reshape(-1, sensor_size)
            if process_samples:
                draws[:, sensor_size:] = process_noise.reshape(-1, draw_size - sensor_size)
            draw_indices = np.arange(row_count) % draw_count
            rows[:, _NOISE_OFFSET] = self.table.size + draw_size * draw_indices
        create_job = partial(
            self._create_job,
            taken=0,
            width=offsets[-1],
            noisy=sensor_samples,
            gusty=process_samples,
        )
        return _PackedBatch(rows, table, create_job)

    def _run_evaluation(self, at: Conditions) -> Floats:
        """Return the signals in ``_signal_columns`` and then the trim, for each row of ``at``."""
        rows, table, create_job = self._pack_batch(at, 0.0)
        results = np.empty((len(rows), self._signal_count + len(self.plant.control)))
        job = self._pack_job(create_job(rows=len(rows), ideal=at.memory is None))
        addresses = map(get_address, (job, rows, results))
        self._explicit.run("evaluate", *addresses, 0, get_address(table))
        return results

    def _build_step_settings(self, accuracy: Accuracy, max_span: float) -> dict[str, float]:
        """Return the `KernelJob` fields that ``accuracy`` determines."""
        forced_steps = 0 if accuracy.counts_samples else np.ceil(max_span * self._forced_step_rate)
        stiff_steps = STIFF_STEP_THRESHOLD * self._implicit_cost_ratio * accuracy.rtol**-0.25
        return {
            "rtol": accuracy.rtol,
            "max_steps": accuracy.max_steps + forced_steps,
            "first_step": accuracy.first_step,
            "ceiling": min(accuracy.ceiling, self.plant.cost.ceiling),
            "stiffness_step_limit": min(stiff_steps, STEP_ACCURACY.max_steps / 2),
        }

    def _run_integration(
        self,
        start: Conditions,
        end: ArrayLike,
        accuracy: Accuracy,
        samples: int,
        trapezoid: bool = False,
        signals: bool = False,
        logged: int = 0,
    ) -> Rollout:
        """Run the explicit kernel, and rerun the rows that it finds stiff with the implicit one."""
        if self.memory_size and start.memory is None:
            start = start._replace(memory=self.compute_initial_memory(start))
        rows, table, create_job = self._pack_batch(start, end)
        spans = rows[:, _END_TIME] - rows[:, _START_TIME]
        settings = self._build_step_settings(accuracy, spans.max(initial=0.0))
        settings.update(samples=samples, trapezoid=trapezoid, signals=signals, logged=logged)
        total_span = float(spans.sum())
        expected_seconds = total_span * self._seconds_per_unit_time.get(accuracy.rtol, np.inf)

        # A result holds the state, cost terms, status, end time, step count, memory and log.
        state_count = self._state_count
        status_column = state_count + len(COST_TERMS)
        steps_column, memory_start = status_column + 2, status_column + 3
        log_start = memory_start + self.memory_size
        log_width = self._output_count + len(self.plant.control)
        trace_width = self._signal_count - self._output_count if signals else state_count

        def run_kernel(
            kernel: NativeKernel, method: Tableau, rows: Floats
        ) -> tuple[Floats, Floats]:
            job = self._pack_job(create_job(rows=len(rows), order=method.order, **settings))
            results = np.empty((len(rows), log_start + logged * log_width))
            results[:, log_start:] = np.nan
            traces = np.full((len(rows), 0 if trapezoid else samples, trace_width), np.nan)
            addresses = list(map(get_address, (job, rows, results, traces, table)))
            # Each thread takes the job's next row whenever one of its lanes is free.
            max_threads = len(rows) // LANES if expected_seconds > MIN_PARALLEL_SECONDS else 1
            run_in_threads(partial(kernel.run, "integrate", *addresses), max_threads)
            return results, traces

        results, traces = run_kernel(self._explicit, self._select_method(accuracy), rows)
        if len(stiff := np.flatnonzero(results[:, status_column] == STIFF)):
            rows[stiff, _STEPS_TAKEN] = results[stiff, steps_column]
            results[stiff], traces[stiff] = run_kernel(self._implicit, build_rodas(), rows[stiff])
        for index in self.source.nonnegative_state_indices:
            for values in (results[:, index], traces[..., index]):
                values[(values < 0) & (values > -ROOT_TOLERANCE * self.scales[index])] = 0.0
        status, end_time, steps = results[:, status_column:memory_start].T
        if total_span > 0:
            seconds = float(steps.sum()) * self.estimate_step_seconds(accuracy)
            self._seconds_per_unit_time[accuracy.rtol] = seconds / total_span
        terms = results[:, state_count:status_column]
        if choices := self.plant.choices:
            designs = rows[:, self._row_offsets[1] : self._row_offsets[2]]
            elapsed = end_time - rows[:, _START_TIME]
            terms[:, COST_TERMS.index("effort")] += choices.compute_price(designs) * elapsed
        return Rollout(
            state=results[:, :state_count],
            terms=terms,
            status=status.astype(np.int64),
            end_time=end_time,
            steps=steps,
            trace=traces,
            memory=results[:, memory_start:log_start],
            log=results[:, log_start:].reshape(len(rows), logged, log_width),
        )
