"""The kernels' entry points: the loop that keeps every lane stepping, and plain evaluation."""

from collections.abc import Sequence
from functools import partial

from ..compiler.lanes import INDEX, LANES, IRValue, LaneArray, LaneVariables
from ..compiler.programs import PlantPrograms
from .clock import TimeEvents
from .elementary import approximate_exp2, approximate_log2
from .interface import (
    COST_CUTOFF_REACHED,
    COST_TERM_COUNT,
    DIVERGED,
    RESULT_TRAILER_SIZE,
    STATE_LIMIT,
    STEP_LIMIT_REACHED,
    STIFF,
    SUCCESS,
)
from .machine import KernelContext
from .quadrature import CostQuadrature
from .stepping import ExplicitStepper, RosenbrockStepper
from .switching import SwitchingSurfaces
from .tableaux import Tableau

IDLE, STEPPING, OPENING, ENDED = range(4)
STIFF_STEPS = 15  # held by stability, before a row is handed over


def write_kernel(source: PlantPrograms, methods: Sequence[Tableau]) -> str:
    """The IR of ``integrate`` and, beside the explicit methods, of ``evaluate``."""
    driver = _KernelDriver(source, methods)
    driver.code.define_function("integrate", driver.emit_integrate)
    if not methods[0].gamma:
        driver.code.define_function("evaluate", driver.emit_evaluate)
    return driver.code.render_module()


class _KernelDriver:
    """A lane opens a smooth segment, steps to its ``stop``, and takes a new row when it ends."""

    def __init__(self, source: PlantPrograms, methods: Sequence[Tableau]) -> None:
        implicit = methods[0].gamma > 0
        self.m = KernelContext(
            source, {"tangent": source.build_tangent_program()} if implicit else {}
        )
        self.code, self.now = self.m.code, self.m.now
        self.clock, self.switches = TimeEvents(self.m), SwitchingSurfaces(self.m)
        kind = RosenbrockStepper if implicit else ExplicitStepper
        self.steppers = [kind(self.m, self.switches, method) for method in methods]
        self.quadrature = CostQuadrature(self.m, self.switches)
        self.lane = LaneVariables(self.code, "phase step last_error stiffness is_new origin")

    def emit_evaluate(self) -> None:
        """Fill each result with the signals, the equilibrium, the outputs and the trim."""
        m, code, now = self.m, self.code, self.now
        m.load_relative_scales()
        now.row = code.get_lane_indices()
        with code.masked_while(lambda: now.row < m.load_setting("rows")):
            m.busy[0] = 1
            self.clock.load_row()
            self.clock.load_segment()
            self.clock.update_held_values()
            m.set_evaluation_point()
            self.switches.update_modes()
            m.run_program("signals")
            m.run_program("equilibrium")
            m.run_program("measure")
            m.run_program("trim")
            if "ideal" in m.source.programs:
                with code.masked_if(m.load_setting("ideal") > 0):
                    m.run_program("ideal")
            self._write_result(
                [m.cells[name] for name in ("out", "equilibrium", "reading", "trim")]
            )
            now.row += LANES

    def emit_integrate(self) -> None:
        """Take rows from the job until none is left, and integrate each."""
        code, lane = self.code, self.lane
        self.m.load_relative_scales()
        lane.phase, self.now.row = ENDED, -1
        again = code.start_block()
        with code.branch_if(code.reduce_any(lane.phase > IDLE), again):
            with code.masked_if(lane.phase.equals(ENDED)):
                with code.masked_if(self.now.row >= 0):
                    self._finish_row()
                self._load_next_rows()
            with code.masked_if(lane.phase.equals(OPENING)):
                self._start_segment()
            for stepper in self.steppers:
                with code.branch_if(
                    code.reduce_any(self.m.load_setting("order").equals(stepper.method.order))
                ):
                    code.call_function(
                        f"step{stepper.method.order}", partial(self._attempt_step, stepper)
                    )

    def _write_result(self, parts: list[LaneArray]) -> None:
        offset = self.now.row * (sum(part.size for part in parts) + self.clock.get_log_width())
        for part in parts:
            self.code.scatter_array("results", offset, part)
            offset += part.size

    def _finish_row(self) -> None:
        m, now, tail = self.m, self.now, self.code.allocate_array(RESULT_TRAILER_SIZE)
        status = self._classify_cost(
            self._sum_cost() + self.lane.origin, self.code.to_real(SUCCESS)
        )
        status = now.status.equals(SUCCESS).select(status, now.status)
        for i, value in enumerate((self.lane.origin, status, now.t, now.steps)):
            tail.store_unmasked(i, value)
        self._write_result([m.y, m.totals, tail, m.cells["memory"]])

    def _sum_cost(self) -> IRValue:
        return sum((self.m.totals[i] for i in range(1, COST_TERM_COUNT)), self.m.totals[0])

    def _classify_cost(self, cost: IRValue, otherwise: IRValue) -> IRValue:
        is_over = cost >= self.m.load_setting("ceiling")
        return is_over.select(COST_CUTOFF_REACHED, cost.equals(cost).select(otherwise, DIVERGED))

    def _load_next_rows(self) -> None:
        m, code, now, lane = self.m, self.code, self.now, self.lane
        for index in code.for_range(LANES):
            with code.masked_if(code.get_lane_indices().equals(code.broadcast_scalar(index))):
                now.row = code.broadcast_scalar(
                    code.emit_value(INDEX, "atomicrmw add ptr %job, i64 1 monotonic")
                )
        m.busy[0] = has_row = now.row < m.load_setting("rows")
        lane.phase = has_row.select(OPENING, IDLE)
        self.switches.reset()
        with code.masked_if(has_row):
            self.clock.load_row()
            self.quadrature.reset()
            now.status, lane.step = SUCCESS, m.load_setting("first_step") * (now.end - now.start)
            lane.last_error = lane.stiffness = 0
            lane.is_new = 1

    def _start_segment(self) -> None:
        m, code, now, lane = self.m, self.code, self.now, self.lane
        self.clock.load_segment()
        with code.masked_if((now.t < now.end) | (lane.is_new > 0)):
            self.clock.update_held_values()
        now.stop = (now.stop > now.end - self.clock.get_time_tolerance()).select(now.end, now.stop)
        m.set_evaluation_point()
        with code.masked_if(lane.is_new > 0):
            m.run_program("origin")
            lane.origin, lane.is_new = m.cells["origin"][0], 0
        self.switches.select_modes()
        self.switches.evaluate_rates()
        m.slope.copy_from(m.out)
        self.quadrature.start_segment()
        lane.phase = STEPPING
        with code.masked_if(~(now.t < now.end)):
            with code.masked_if(m.load_setting("samples") > 0):
                self.quadrature.record_sample()
            lane.phase = ENDED

    def _end_if(self, flag: IRValue, status: IRValue | int) -> None:
        self.now.status = flag.select(status, self.now.status)
        self.lane.phase = flag.select(ENDED, self.lane.phase)

    def _attempt_step(self, stepper: ExplicitStepper) -> None:
        m, code, now, lane = self.m, self.code, self.now, self.lane
        is_spent = now.steps >= m.load_setting("max_steps")
        self._end_if(lane.phase.equals(STEPPING) & is_spent, STEP_LIMIT_REACHED)
        with code.masked_if(lane.phase.equals(STEPPING)):
            now.steps += 1
            arrives = now.t + 1.01 * lane.step >= now.stop
            now.h = arrives.select(now.stop - now.t, lane.step)
            ratio = stepper.attempt_step()
            is_good, error = ratio <= 1, approximate_log2(ratio.clamp_min(1e-8))
            # Proportional-integral control keeps stiff loops from a rejection at every other step.
            power = is_good.select(0.2 * lane.last_error - 0.85 * error, -error)
            factor = 0.87 * approximate_exp2(power * (1 / stepper.method.order))
            step = now.h * factor.clamp_min(0.1).clamp_max(10)
            lane.step = (is_good & arrives).select(step.clamp_min(lane.step), step)
            self._end_if(~is_good & ~(step >= 1e-15 * (now.end - now.start)), DIVERGED)
            with code.masked_if(~ratio.is_finite()):
                # A level that is held too long can drive the state out of a root's range.
                self.switches.state.dwell_end = now.t
            with code.masked_if(is_good):
                lane.last_error = error.clamp_min(-13)
                self._accept_step(stepper, arrives)

    def _evaluate_signals_at(self, stepper: ExplicitStepper, share: IRValue) -> None:
        stepper.interpolate_state(share)
        self.switches.evaluate_signals()

    def _accept_step(self, stepper: ExplicitStepper, arrives: IRValue) -> None:
        m, code, now, lane = self.m, self.code, self.now, self.lane
        reach = self.switches.locate_crossing(stepper.interpolate_state)
        arrives &= reach.equals(1)
        self.quadrature.add_step(stepper, reach, arrives)
        self.clock.history.add_step(reach, partial(self._evaluate_signals_at, stepper))
        if self.switches.count:
            crossing = self.switches.state.crossing > 0
            with code.masked_if(crossing):
                stepper.interpolate_state(reach)
                stepper.new.copy_from(m.x)
                lane.phase = OPENING
            self.switches.state.crossing = crossing & ~arrives
        if stepper.method.boundary:
            with code.masked_if(
                ~arrives & (now.end - now.t > m.load_setting("stiffness_step_limit") * now.h)
            ):
                is_held = stepper.is_stability_limited() & (now.stop - now.t > STIFF_STEPS * now.h)
                lane.stiffness = (lane.stiffness + is_held.select(1, -1)).clamp_min(0)
        largest = code.allocate_register(0)
        for i in code.for_range_unrolled(m.n):
            m.y[i], m.slope[i] = stepper.new[i], stepper.new_slope[i]
            largest.store_unmasked(0, largest[0].clamp_min(abs(stepper.new[i])))
        now.t = arrives.select(now.stop, (now.t + reach * now.h).clamp_max(now.stop))
        is_over = (now.t >= now.end) & m.load_setting("samples").equals(0)
        lane.phase = is_over.select(ENDED, (now.t >= now.stop).select(OPENING, lane.phase))
        self._end_if(lane.stiffness >= STIFF_STEPS, STIFF)
        status = self._classify_cost(
            self._sum_cost(), (largest[0] > STATE_LIMIT).select(DIVERGED, SUCCESS)
        )
        self._end_if(status > SUCCESS, status)
