"""The cost along a step's interpolant, and the evenly spaced samples of a trajectory.

The cost is not carried as extra states. Runge–Kutta stages lie slightly off the trajectory, high
gains turn that into large swings of dV/dt, and max(0, ·)² keeps them from cancelling: the motor's
decay penalty comes out several per cent wrong even at a tolerance of 1e-7.
"""

from itertools import pairwise

import numpy as np

from ....common.validation import Floats
from ..compiler.lanes import IRValue, LaneVariables
from .interface import COST_TERM_COUNT
from .machine import KernelContext
from .stepping import ExplicitStepper
from .switching import SwitchingSurfaces

MAX_POINTS = 7
MIN_PANEL_WIDTH = 1 / 128  # as a share of the step
ERROR_TOLERANCE_FACTOR = (
    100  # The estimate is that of the lower rule, which is far worse than the one used.
)


class CostQuadrature:
    """Adds to the machine's ``totals``."""

    def __init__(self, machine: KernelContext, switches: SwitchingSurfaces) -> None:
        self.m, self.code = machine, machine.code
        self._switches, self._cost = switches, machine.cells["cost"]
        self._points = [self.code.allocate_array(self._cost.size) for _ in range(MAX_POINTS)]
        self._samples = LaneVariables(self.code, "taken spacing")

    def reset(self) -> None:
        now = self.m.now
        self.m.totals.fill_with(0)
        self._samples.taken = 0
        self._samples.spacing = (now.end - now.start) / (
            self.m.load_setting("samples") - 1
        ).clamp_min(1)

    def start_segment(self) -> None:
        """Start from the current point."""
        self._switches.evaluate_costs()
        self._store_cost_rates()

    def _store_cost_rates(self) -> None:
        for i in range(self._cost.size):
            self._points[0][i] = self._cost[i]
        self.m.now.norm = self._cost[COST_TERM_COUNT]

    def add_step(self, stepper: ExplicitStepper, reach: IRValue, arrives: IRValue) -> None:
        """Cover the share ``reach`` of the step just tried, which may arrive at the ``stop``."""
        m, code, now, samples = self.m, self.code, self.m.now, self._samples
        with code.masked_if(m.load_setting("trapezoid").equals(0)):
            self._integrate_step(stepper, reach)
        # A sample on a corner waits for the segment that starts there.
        early = (0.5 * samples.spacing).clamp_max(m.get_corner_tolerance())
        before = arrives.select(now.stop - early, now.t + reach * now.h)

        def get_sample_time() -> IRValue:
            return now.start + samples.taken * samples.spacing

        with code.masked_while(
            lambda: (samples.taken < m.load_setting("samples") - 1) & (get_sample_time() < before)
        ):
            stepper.interpolate_state((get_sample_time() - now.t) / now.h)
            self.record_sample()

    def _integrate_step(self, stepper: ExplicitStepper, reach: IRValue) -> None:
        """Go through the step in panels, and halve one that is not resolved."""
        m, code, now, method = self.m, self.code, self.m.now, stepper.method
        done, width = code.allocate_register(0), code.allocate_register(reach)
        with code.masked_while(lambda: done[0] < reach):
            until = (done[0] + 1.01 * width[0] >= reach).select(reach, done[0] + width[0])
            panel = until - done[0]
            for point, share in zip(self._points[1:], method.abscissae[1:], strict=False):
                stepper.interpolate_state(done[0] + panel * share)
                self._switches.evaluate_costs()
                for i in range(point.size):
                    point.store_unmasked(i, self._cost[i])
            means, slips = (
                [
                    _compute_weighted_sum(row, [point[i] for point in self._points])
                    for i in range(COST_TERM_COUNT)
                ]
                for row in method.weights
            )
            floor = 1e-24 * m.load_setting("scale") * m.load_setting("scale") + 1e-4 * sum(means)
            # The cost need not be known better than the state, which may have decayed to noise.
            per_second, slack = (
                1 / (now.t - now.start + now.h),
                ERROR_TOLERANCE_FACTOR * now.relative_tolerance,
            )
            typical = [means[i] + m.totals[i] * per_second + floor for i in range(COST_TERM_COUNT)]
            is_rough = code.to_real(0) > 0
            for slip, size in zip(slips, typical, strict=True):
                is_rough |= panel * abs(slip) > slack * size
            for i in range(COST_TERM_COUNT + 1, self._cost.size):
                hidden = _bound_unsampled_peak(
                    method.abscissae, [point[i] for point in self._points]
                )
                is_rough |= panel * hidden > slack * sum(typical)
            is_rough &= panel > MIN_PANEL_WIDTH
            width[0] = panel * is_rough.select(0.5, 2)
            with code.masked_if(~is_rough):
                for i in range(COST_TERM_COUNT):
                    m.totals[i] += now.h * panel * means[i]
                self._store_cost_rates()
                done[0] = until

    def record_sample(self) -> None:
        """Record the current point, or add its share of the trapezoid rule."""
        m, code, samples, count = self.m, self.code, self._samples, self.m.load_setting("samples")
        with code.masked_if(m.load_setting("trapezoid") > 0):
            self.start_segment()
            is_inner = (samples.taken > 0) & (samples.taken < count - 1)
            for i in range(COST_TERM_COUNT):
                m.totals[i] += is_inner.select(1, 0.5) * samples.spacing * self._cost[i]
        with code.masked_if(m.load_setting("trapezoid").equals(0)):
            offset = (m.now.row * count + samples.taken) * (
                m.n + m.load_setting("signals") * m.out.size
            )
            code.scatter_array("traces", offset, m.x)
            with code.masked_if(m.load_setting("signals") > 0):
                self._switches.evaluate_signals()
                code.scatter_array("traces", offset + m.n, m.out)
        samples.taken += 1


def _compute_weighted_sum(weights: Floats, values: list[IRValue]) -> IRValue:
    terms = [value * weight for weight, value in zip(weights, values, strict=False)]
    return sum(terms[1:], terms[0])


def _bound_unsampled_peak(abscissae: Floats, values: list[IRValue]) -> IRValue:
    """How much of the mean of max(0, ·)² may lie in a peak between the points.

    A penalty that is zero at every point says nothing of that, so this looks at its argument.
    """
    gaps, hidden = np.diff(abscissae), values[0].code.to_real(0)
    slopes = [(values[i + 1] - values[i]) * (1 / gap) for i, gap in enumerate(gaps)]
    for i, (left, right) in enumerate(pairwise(gaps)):
        bend = (slopes[i] - slopes[i + 1]) * (1 / (left + right))
        has_peak = (slopes[i] + bend * left > 0) & (slopes[i + 1] < bend * right)
        seen = values[i].clamp_min(values[i + 1]).clamp_min(values[i + 2])
        # Twice the most by which the parabola through three points can exceed them.
        peak = (seen + bend * (max(left, right) ** 2 / 2)).clamp_min(0)
        hidden += (has_peak & (peak > 2 * seen)).select(peak * peak * (left / 2), 0)
    return hidden
