"""Discontinuities: each surface keeps its level during a step, and steps end where one changes.

Where the motion on both sides of a surface points at it, the state slides. Every signal is then
Filippov's mean of the two sides, with the shares that keep the state on all such surfaces.

A switch in time alone is found in advance by interval arithmetic. A pulse can be missed only if it
is shorter than 1e-7 of a redesign interval and both its edges come from one test. Twisting and
super-twisting laws switch ever faster. Their switches are then held for √rtol / 4 of an interval at
a time, which leaves an error of that order. At the environment's tolerance that is 6e-5.
"""

from collections.abc import Callable, Iterator

from ..compiler.lanes import IRValue, LaneArray, LaneVariables
from .linear import LaneLinearSolver
from .machine import KernelContext

PROBE_COUNT = 4  # points of a step at which the levels are checked
RESOLUTION = 2.0**-50  # of a crossing, as a share of its step or its time
# Below this share of the interval, a function of time is judged by its value and not its bounds.
MIN_PULSE_WIDTH = 1e-7
FILIPPOV_TOLERANCE = 1e-9
# Crossings that crowd together without sliding, as a twisting law's do, would never end. After
# a few, the levels are held for a short dwell, which shrinks with the tolerance.
CHATTER_CROSSING_COUNT, DWELL_FACTOR = 4, 0.25


def is_different(a: IRValue, b: IRValue) -> IRValue:
    return ~a.equals(b) & (a.equals(a) | b.equals(b))


class SwitchingSurfaces:
    """The modes of a plant's surfaces. A sliding surface's mode is that of its lower side."""

    def __init__(self, machine: KernelContext) -> None:
        self.m, self.code, code = machine, machine.code, machine.code
        self.count = machine.source.state_surface_count
        self.mode, self.level = machine.cells["mode"], machine.cells["level"]
        (
            self.sliding,
            self._crossed,
            self._last,
            self._chatter_count,
            self._base,
            self._attraction,
        ) = (code.allocate_array(self.count) for _ in range(6))
        self._mean = code.allocate_array(machine.out.size * bool(self.count))
        self._jumps = code.allocate_array(self.count * machine.out.size)
        self._weight_solver = LaneLinearSolver(code, self.count)
        self.state = LaneVariables(code, "slides crossing dwell_end crowded_until unsound")

    def reset(self) -> None:
        """Forget the lane's last trajectory."""
        self.state.slides = self.state.crossing = 0
        self.state.dwell_end = self.state.crowded_until = -float("inf")
        self.sliding.fill_with(0)
        self._chatter_count.fill_with(0)

    def evaluate_rates(self) -> None:
        """dx/dt at the current point, in ``out``."""
        self.m.run_program("rates")
        self._if_sliding("mean_rates", lambda: self._compute_filippov_mean("rates", self.m.n))

    def evaluate_signals(self) -> None:
        """All signals at the current point, in ``out``."""
        self.m.run_program("signals")
        self._if_sliding("mean_signals", self._blend_signals)

    def evaluate_costs(self) -> None:
        """The rates of the cost's terms at the current point, in ``cost``."""
        self.m.run_program("costs")
        self._if_sliding("sliding_costs", self._blend_costs)

    def _if_sliding(self, name: str, body: Callable[[], None]) -> None:
        if self.count:
            with self.code.masked_if(self.state.slides > 0):
                self.code.call_function(name, body)

    def _blend_signals(self) -> None:
        out, offset = self.m.out, self.m.n + 1
        self._compute_filippov_mean("signals", out.size)
        own = out[offset]
        self.m.run_program("decay")
        out.store_unmasked(offset, (self.state.slides > 0).select(out[offset], own))

    def _blend_costs(self) -> None:
        cost = self.m.cells["cost"]
        own = [cost[i] for i in range(cost.size)]
        self.evaluate_signals()
        self.m.run_program("mean_costs")
        for i, value in enumerate(own):
            cost.store_unmasked(i, (self.state.slides > 0).select(cost[i], value))

    def _compute_filippov_mean(self, program: str, size: int) -> None:
        """Turn ``out`` from the values on the lower sides into the mean."""
        m, code, shares, approach = self.m, self.code, self._weight_solver, self.m.cells["approach"]
        mean = self._mean.get_slice(0, size)
        mean.copy_from(m.out)
        m.run_program("approach")
        self._base.copy_from(approach)
        for j in code.for_range(self.count):
            for i in code.for_range(self.count):
                shares.matrix[shares.get_flat_index(i, j)] = code.broadcast_scalar(i - j).equals(0)
            shares.vector[j] = (self.sliding[j] > 0).select(-self._base[j], 0)
        # Surfaces that coincide would make the equations singular.
        ridge = code.allocate_register(-FILIPPOV_TOLERANCE)
        for j in code.for_range(self.count):
            ridge[0] += FILIPPOV_TOLERANCE * self.sliding[j]
        for j in self._each_sliding():
            self.mode[j] += m.cells["gap"][j]
            m.run_program(program)
            m.run_program("approach")
            self.mode[j] -= m.cells["gap"][j]
            for i in code.for_range(size):
                self._jumps[j * size + i] = m.out[i] - mean[i]
            for i in self._each_sliding():
                shares.matrix[shares.get_flat_index(i, j)] = approach[i] - self._base[i]
            self._attraction[j] = self._base[j] - approach[j]
            shares.matrix[shares.get_flat_index(j, j)] *= 1 + ridge[0]
        code.call_function("factor_shares", shares.factorize_matrix)
        code.call_function("solve_shares", shares.solve_linear_system)
        for j in self._each_sliding():
            for i in code.for_range(size):
                mean[i] += shares.vector[j] * self._jumps[j * size + i]
        m.out.copy_from(mean)

    def _each_sliding(self) -> Iterator[IRValue]:
        for j in self.code.for_range(self.count):
            with self.code.masked_if(self.sliding[j] > 0):
                yield j

    def _is_attracting(self, j: IRValue) -> IRValue:
        return (self._attraction[j] > 0) & (
            abs(self._weight_solver.vector[j] - 0.5) <= 0.5 + FILIPPOV_TOLERANCE
        )

    def update_modes(self) -> None:
        """Give each surface that does not slide its present level, inner ones first."""
        for _ in self.code.for_range(self.m.source.surface_depth):
            self.m.run_program("levels")
            for j in self.code.for_range(self.count):
                self.mode[j] = (self.sliding[j] > 0).select(self.mode[j], self.level[j])
            self._slice_time_surfaces(self.mode).copy_from(self._slice_time_surfaces(self.level))

    def _slice_time_surfaces(self, cells: LaneArray) -> LaneArray:
        return cells.get_slice(self.count, cells.size - self.count)

    def select_modes(self) -> None:
        """Set the modes for the steps that start at the current point, and stop at a corner."""
        if self.count:
            with self.code.masked_if(~(self.state.crossing > 0)):
                # Guards may have jumped. A state that still slides will cross again at once.
                self.sliding.fill_with(0)
                self.state.slides = 0
            with self.code.masked_if(self.state.crossing > 0):
                self._handle_crossing()
                self.state.crossing = 0
        self.update_modes()
        now = self.m.now
        if self.count:
            now.stop = (now.t < self.state.dwell_end).select(
                now.stop.clamp_max(self.state.dwell_end), now.stop
            )
        if self.mode.size > self.count:
            self._stop_at_corner()

    def _handle_crossing(self) -> None:
        m, code, state = self.m, self.code, self.state
        m.run_program("gaps")
        m.run_program("levels")
        for j in code.for_range(self.count):
            self._crossed[j] = is_different(self.level[j], self.mode[j]) & ~(self.sliding[j] > 0)
        for j in code.for_range(self.count):
            with code.masked_if(self._crossed[j] > 0):
                m.run_program("levels")
                lower = self.level[j].clamp_max(self.mode[j])
                self.mode[j] = m.cells["gap"][j].equals(2).select(-1, lower)
                self.sliding[j] = state.slides = 1
                self.update_modes()
                self.evaluate_rates()
                self.sliding[j] = self._is_attracting(j)
                self._record_crossing(j)
                self.update_modes()
        # One surface's release changes the shares of the others, which the next step checks.
        self.evaluate_rates()
        state.slides = 0
        for j in self._each_sliding():
            self.sliding[j] = self._is_attracting(j)
            state.slides = state.slides.clamp_min(self.sliding[j])

    def _record_crossing(self, j: IRValue) -> None:
        m, t = self.m, self.m.now.t
        dwell = (
            DWELL_FACTOR
            * m.load_setting("interval")
            * m.load_setting("rtol").call_intrinsic("sqrt")
        )
        is_early = (t - self._last[j] < 2 * dwell) & ~(self.sliding[j] > 0)
        self._chatter_count[j] = is_early.select(self._chatter_count[j] + 1, 0)
        self._last[j] = t
        with self.code.masked_if(self._chatter_count[j] >= CHATTER_CROSSING_COUNT):
            self.state.dwell_end = self._last[j] = t + dwell
            self.state.crowded_until = t + 2 * CHATTER_CROSSING_COUNT * dwell

    def _stop_at_corner(self) -> None:
        """Lengthen the span in which no level of time can change, until it meets a corner."""
        m, code, now, bounds = self.m, self.code, self.m.now, self.m.cells["bounds"]
        clear, width = code.allocate_register(now.t), code.allocate_register(now.stop - now.t)
        finest = RESOLUTION * abs(now.t).clamp_min(abs(now.stop))
        tries = code.allocate_register(0)
        with code.masked_while(
            lambda: (clear[0] < now.stop) & (now.steps < m.load_setting("max_steps"))
        ):
            until = (clear[0] + width[0]).clamp_max(now.stop)
            is_wide = width[0] > MIN_PULSE_WIDTH * m.load_setting("interval")
            m.set_evaluation_time(is_wide.select(clear[0], until))
            m.cells["time"].store_unmasked(1, until)
            m.run_program("bounds")
            changes = code.allocate_register(0)
            for j in code.for_range(self.mode.size - self.count):
                mode = self.mode[j + self.count]
                changes[0] += is_different(bounds[2 * j], mode) | is_different(
                    bounds[2 * j + 1], mode
                )
            is_clear, is_found = changes[0].equals(0), (changes[0] > 0) & (width[0] <= finest)
            clear[0] = (is_clear | is_found).select(until, clear[0])
            now.stop = is_found.select(until, now.stop)
            width[0] *= is_clear.select(2, 0.5)
            # Bounds that stay loose must not escape the budget.
            tries[0] += 1
            now.steps += tries[0] > 1000
        m.set_evaluation_time(now.t)

    def _check_modes(self) -> None:
        """Tell in ``unsound`` whether the modes are wrong at the current point."""
        state = self.state
        self.m.run_program("levels")
        state.unsound = 0
        for j in self.code.for_range_unrolled(self.count):
            state.unsound += is_different(self.level[j], self.mode[j]) & ~(self.sliding[j] > 0)
        with self.code.masked_if(state.slides > 0):
            self.evaluate_rates()
            for j in self._each_sliding():
                state.unsound += ~self._is_attracting(j)

    def locate_crossing(self, interpolate: Callable[[IRValue], None]) -> IRValue:
        """The share of the step just tried that ends right after its first crossing, or 1."""
        code, state = self.code, self.state
        if not self.count:
            return code.to_real(1)
        sound, beyond = code.allocate_register(0), code.allocate_register(1)
        with (
            code.masked_if(self.m.now.t >= state.dwell_end),
            code.masked_while(lambda: beyond[0] - sound[0] > RESOLUTION),
        ):
            middle = 0.5 * (sound[0] + beyond[0])
            share = (state.crossing > 0).select(middle, sound[0] + 1 / PROBE_COUNT)
            interpolate(share)
            code.call_function("check", self._check_modes)
            is_unsound = state.unsound > 0
            sound[0], beyond[0] = (
                is_unsound.select(sound[0], share),
                is_unsound.select(share, beyond[0]),
            )
            state.crossing = is_unsound.select(1, state.crossing)
        return beyond[0]
