"""A delay line: rows of cells, newest first, of which one is added each period."""

from collections.abc import Iterator

from ..compiler.lanes import Index, IRValue, LaneArray
from .machine import KernelContext


def shift_delay_line(line: LaneArray, width: int) -> None:
    """Make each row one period older. The first stays as it is."""
    for i in line.code.for_range(line.size - width):
        line[line.size - 1 - i] = line[line.size - width - 1 - i]


def iterate_taps(
    m: KernelContext, delay: LaneArray, rows: range, last: IRValue, soon: IRValue
) -> Iterator[tuple[Index, IRValue]]:
    """Each of ``rows``, and whether it is the one that arrives now. It stops where the next does.

    Args:
        m: The machine.
        delay: The whole periods of the delay, and the rest in seconds.
        rows: Those that the delay may reach.
        last: When the newest row was added.
        soon: The present, with the slack of rounding.
    """
    arrival = last + delay[1]
    is_on_its_way = soon < arrival
    m.now.stop = is_on_its_way.select(m.now.stop.clamp_max(arrival), m.now.stop)
    age = (delay[0] + is_on_its_way).clamp_max(rows[-1])
    for row in rows if len(rows) <= 2 else m.code.for_range(rows.stop, rows.start):
        yield row, age.equals(m.code.broadcast_scalar(row) if isinstance(row, IRValue) else row)
