"""The past of what has a transport delay, by the method of steps.

Each cell of an even grid keeps a quantity's least-squares parabola, integrated along the steps. So
the memory has one size, a jump keeps its area, and a motion too fast for the grid is smoothed and
not aliased.
"""

from collections.abc import Callable

import numpy as np

from ..compiler.lanes import IRValue, LaneVariables
from ..compiler.programs import MOMENTS, evaluate_legendre
from .machine import KernelContext
from .taps import iterate_taps, shift_delay_line

# Within this many of the clock's slacks after its start, a cell is still to be opened. So one who
# starts just after a sample, to replay its command, loses no cell.
OPENING_TOLERANCE_FACTOR = 100
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)


class DelayHistory:
    """The first row is the cell in progress. It begins as the last one's mean, and is corrected."""

    def __init__(self, machine: KernelContext) -> None:
        self.m, self.code, source = machine, machine.code, machine.source
        self._cell, self._count = source.history_grid.cell_duration, len(source.signals.recorded)
        self._width, part = MOMENTS * self._count, source.history_slice
        self._rows = machine.cells["memory"].get_slice(part.start, part.stop - part.start)
        self._lane = LaneVariables(self.code, "next grace")

    def reset(self, slack: IRValue) -> None:
        """Begin a trajectory, whose times are blurred by ``slack``."""
        if self._count:
            self.m.run_program("lags")
            self._lane.grace = OPENING_TOLERANCE_FACTOR * slack
            self._lane.next = -((self._lane.grace - self.m.now.t) / self._cell).call_intrinsic(
                "floor"
            )

    def update_held_values(self, soon: IRValue) -> None:
        """Open a cell if one is due, load those that the delayed values lie in, and stop there."""
        if not self._count:
            return
        m, lane, rows = self.m, self._lane, self._rows
        now, opening = m.now, lane.next * self._cell
        is_left = (now.start < now.end) & (now.end <= opening + lane.grace)  # for the next run
        with self.code.masked_if((opening <= soon) & ~is_left):
            shift_delay_line(rows, self._width)
            for offset in range(0, self._width, MOMENTS):
                rows.get_slice(offset + 1, MOMENTS - 1).fill_with(0)
            lane.next += 1
        now.stop = is_left.select(now.stop, now.stop.clamp_max(lane.next * self._cell))
        last = (lane.next - 1) * self._cell
        for number, (offset, reach) in enumerate(m.source.transport_delays):
            lag = m.cells["lag"].get_slice(2 * number, 2)
            past = m.cells["past"].get_slice((MOMENTS + 1) * number, MOMENTS + 1)
            for row, is_due in iterate_taps(m, lag, reach, last, soon):
                for i in range(MOMENTS):
                    past[i] = is_due.select(rows[row * self._width + MOMENTS * offset + i], past[i])
            arrival = last + lag[1]
            past[MOMENTS] = (soon < arrival).select(arrival - self._cell, arrival)

    def add_step(self, reach: IRValue, signals_at: Callable[[IRValue], None]) -> None:
        """Cover the share ``reach`` of the step just tried, by Gauss's rule."""
        if not self._count:
            return
        m, rows, length = self.m, self._rows, reach * self.m.now.h / self._cell
        first = m.out.size - len(m.source.transport_delays) - self._count
        begun = m.now.t / self._cell - (self._lane.next - 1)
        for share, weight in zip((NODES + 1) / 2, WEIGHTS / 2, strict=True):
            signals_at(reach * share)
            shapes = evaluate_legendre(begun + length * share)
            for i in self.code.for_range_unrolled(self._count):
                change = (m.out[first + i] - rows[self._width + MOMENTS * i]) * length * weight
                for order, shape in enumerate(shapes):
                    rows[MOMENTS * i + order] += change * shape * (2 * order + 1)
