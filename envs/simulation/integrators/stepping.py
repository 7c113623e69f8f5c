"""One step of an explicit Runge–Kutta method or of a Rosenbrock method, and its interpolant.

The Rosenbrock method is compiled when it is first needed. Its Jacobian is derived from the
equations, and taken by differences while the state slides.
"""

from collections.abc import Iterable

from ..compiler.lanes import Index, IRValue
from .linear import LaneLinearSolver
from .machine import KernelContext
from .switching import SwitchingSurfaces
from .tableaux import Tableau

SMALL_STATE = 1e-4  # as a share of its scale: below this, the tolerance is absolute
FINITE_DIFFERENCE_STEP = 1e-8


class ExplicitStepper:
    """Tries a step of length ``now.h`` from ``y``.

    Attributes:
        new: The state after the step.
        new_slope: Its rate.
    """

    def __init__(
        self, machine: KernelContext, switches: SwitchingSurfaces, method: Tableau
    ) -> None:
        self.m, self.code, self.switches, self.method = machine, machine.code, switches, method
        code, n = machine.code, machine.n
        self._stages = [machine.slope, *(code.allocate_array(n) for _ in method.nodes[1:])]
        self._dense = [code.allocate_array(n) for _ in method.dense]
        self.new, self.new_slope = code.allocate_array(n), self._stages[method.last]

    def _sum_stages(self, weights: Iterable[float], i: Index) -> IRValue:
        """The stages of state ``i``, weighted by a row of the tableau."""
        terms = [k[i] * weight for weight, k in zip(weights, self._stages, strict=False) if weight]
        return sum(terms[1:], terms[0]) if terms else self.code.to_real(0)

    def _evaluate_stage(self, stage: int) -> None:
        m, h = self.m, self.m.now.h
        for i in self.code.for_range(m.n):
            point = m.y[i] + h * self._sum_stages(self.method.coupling[stage], i)
            m.x.store_unmasked(i, point)
            if stage == self.method.last:
                self.new.store_unmasked(i, point)
        m.set_evaluation_time(
            m.now.t + h * self.method.nodes[stage], is_between=stage != self.method.last
        )
        self.switches.evaluate_rates()

    def _fill_stages(self) -> None:
        for stage in range(1, len(self._stages)):
            self._evaluate_stage(stage)
            for i in self.code.for_range_unrolled(self.m.n):
                self._stages[stage].store_unmasked(i, self.m.out[i])

    def attempt_step(self) -> IRValue:
        """Fill the new state and the interpolant; return the worst ratio of error to tolerance."""
        m, code, h = self.m, self.code, self.m.now.h
        self._fill_stages()
        rtol, scale = m.load_setting("rtol"), m.load_setting("scale")
        # An error far below the states' size is resolved too, down to the stopping tolerance.
        norm = m.now.norm.call_intrinsic("sqrt")
        resolution = 30 * rtol * norm.clamp_min(m.load_setting("tolerance"))
        # Among crowded crossings the dwell limits the accuracy, so steps need be no better.
        is_crowded = m.now.t < self.switches.state.crowded_until
        leeway = is_crowded.select(SMALL_STATE * rtol.call_intrinsic("sqrt") * scale, 0)
        check, worst = (
            code.allocate_register(0),
            [code.allocate_register(0) for _ in self.method.errors],
        )
        loosest, extent = code.allocate_register(0), code.allocate_register(norm)
        for i in code.for_range(m.n):
            per_unit = 1 / m.relative_scales[i]
            size = abs(self.new[i]).clamp_min(abs(m.y[i])) * per_unit
            allowed = (rtol * (size + SMALL_STATE * scale)).clamp_max(resolution + 1e-15 * size)
            loosest.store_unmasked(0, loosest[0].clamp_min(allowed))
            extent.store_unmasked(0, extent[0].clamp_min(size))
            slips = [self._sum_stages(row, i) for row in self.method.errors]
            powers = [h * self._sum_stages(row, i) for row in self.method.dense]
            for cells, power in zip(self._dense, powers, strict=True):
                cells.store_unmasked(i, power)
            check.store_unmasked(
                0, check[0] + (self.new[i] + self.new_slope[i] + slips[0] + powers[-1])
            )
            weight = h * per_unit / (allowed + leeway)
            for largest, slip in zip(worst, slips, strict=True):
                largest.store_unmasked(0, largest[0].clamp_min(abs(slip) * weight))
        m.now.relative_tolerance = (extent[0] > 0).select(loosest[0] / extent[0], 0).clamp_min(rtol)
        error = worst[0][0]
        if len(worst) == 2:
            # Two estimates of low order combine to one that falls as the method's own error does.
            square = error * error
            error = square / (square + 0.01 * worst[1][0] * worst[1][0] + 1e-300).call_intrinsic(
                "sqrt"
            )
        return (check[0] + error).is_finite().select(error, float("inf"))

    def interpolate_state(self, share: IRValue) -> None:
        """Make the point ``share`` of the way through the step the current one."""
        m = self.m
        m.set_evaluation_time(m.now.t + share * m.now.h, is_between=share < 1)
        for i in self.code.for_range(m.n):
            total = self._dense[-1][i]
            for power in reversed([m.y, *self._dense[:-1]]):
                total = total * share + power[i]
            m.x.store_unmasked(i, total)

    def is_stability_limited(self) -> IRValue:
        """Compare the last two stages, which share their time, for the dominant eigenvalue."""
        last, coupling = self.method.last, self.method.coupling
        apart, change = self.code.allocate_register(0), self.code.allocate_register(0)
        for i in self.code.for_range(self.m.n):
            per_unit = 1 / self.m.relative_scales[i]
            gap = self._sum_stages(coupling[last] - coupling[last - 1], i) * per_unit
            rise = (self._stages[last][i] - self._stages[last - 1][i]) * per_unit
            apart.store_unmasked(0, apart[0] + gap * gap)
            change.store_unmasked(0, change[0] + rise * rise)
        return change[0] > (0.25 * self.method.boundary) ** 2 * apart[0]


class RosenbrockStepper(ExplicitStepper):
    """Each stage solves linear equations in the Jacobian, so stiffness does not limit the step."""

    def __init__(
        self, machine: KernelContext, switches: SwitchingSurfaces, method: Tableau
    ) -> None:
        super().__init__(machine, switches, method)
        self._system = LaneLinearSolver(self.code, machine.n)
        self._drift, self._stages[0] = (
            self.code.allocate_array(machine.n),
            self.code.allocate_array(machine.n),
        )

    def _compute_jacobian_column(self, j: IRValue) -> None:
        """Put the rates' derivative by state ``j``, or by time after the last, in ``tangent``."""
        m, code = self.m, self.code
        direction, tangent = m.cells["direction"], m.cells["tangent"]
        m.set_evaluation_point()
        direction.fill_with(0)
        direction[j] = 1
        m.run_program("tangent")
        if not self.switches.count:
            return
        # The shares of a sliding motion depend on the state too, so there differences serve.
        with code.masked_if(self.switches.state.slides > 0):
            size = code.allocate_register(direction[m.n] * m.load_setting("interval"))
            for i in code.for_range(m.n):
                small = SMALL_STATE * m.load_setting("scale") * m.relative_scales[i]
                size[0] += direction[i] * (abs(m.y[i]) + small)
            shift = FINITE_DIFFERENCE_STEP * size[0]
            for i in code.for_range(m.n):
                m.x[i] += shift * direction[i]
            m.set_evaluation_time(m.now.t + shift * direction[m.n])
            self.switches.evaluate_rates()
            for i in code.for_range(m.n):
                tangent[i] = (m.out[i] - m.slope[i]) / shift

    def _fill_stages(self) -> None:
        self.code.call_function("factor", self._factorize_iteration_matrix)
        m, system = self.m, self._system
        for stage, feedback in enumerate(self.method.feedback):
            self._evaluate_stage(stage)
            for i in self.code.for_range(m.n):
                drift = self.method.drift[stage] * self._drift[i]
                system.vector.store_unmasked(i, m.out[i] + self._sum_stages(feedback, i) + drift)
            self.code.call_function("solve", system.solve_linear_system)
            self._stages[stage].copy_from(system.vector)
        self._evaluate_stage(self.method.last)
        self.new_slope.copy_from(m.out)

    def _factorize_iteration_matrix(self) -> None:
        m, code, system, h = self.m, self.code, self._system, self.m.now.h
        for j in code.for_range(m.n + 1):
            self._compute_jacobian_column(j)
            for i in code.for_range(m.n):
                entry = m.cells["tangent"][i]
                self._drift[i] = entry.is_finite().select(h * entry, 0)
                with code.branch_if(code.emit_value("i1", f"icmp slt {j}, {m.n}")):
                    diagonal = (
                        code.broadcast_scalar(i - j).equals(0).select(1 / self.method.gamma, 0)
                    )
                    system.matrix[system.get_flat_index(i, j)] = diagonal - self._drift[i]
        system.factorize_matrix()
