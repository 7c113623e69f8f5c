"""What changes at known times: the references' segments, and a digital controller's memory."""

import math

from ...model.sampling import SAMPLE_TOLERANCE
from ..compiler.lanes import IRValue, LaneArray, LaneVariables
from .history import DelayHistory
from .interface import COST_TERM_COUNT, RESULT_TRAILER_SIZE, ROW_HEADER_SIZE
from .machine import KernelContext
from .taps import iterate_taps, shift_delay_line


class TimeEvents:
    """Loads rows, and what holds from a lane's time until its next ``stop``."""

    def __init__(self, machine: KernelContext) -> None:
        self.m, self.code = machine, machine.code
        self.history = DelayHistory(machine)
        self._samples = LaneVariables(self.code, "first next")
        self._head, self._corner = (
            self.code.allocate_array(ROW_HEADER_SIZE),
            self.code.allocate_array(1),
        )
        self._noise = self.code.allocate_array(max(machine.n, machine.cells["reading"].size))

    def load_row(self) -> None:
        """Begin the trajectory of the lane's row."""
        m, now = self.m, self.m.now
        offset = now.row * m.load_setting("width")
        given = (m.cells[name] for name in ("given", "disturbance", "memory"))
        for part in (self._head, m.y, *given):
            self.code.gather_array("rows", offset, part)
            offset += part.size
        now.t = now.start = self._head[0]
        now.end, now.steps = self._head[1], self._head[2]
        m.run_program("prepare")
        if m.source.command_slot_count:
            m.run_program("delays")
            first = -(SAMPLE_TOLERANCE - now.t / m.load_setting("period")).call_intrinsic("floor")
            self._samples.first = self._samples.next = first
        self.history.reset(self.get_time_tolerance())

    def load_segment(self) -> None:
        """Load the references' segment that starts at or holds the time, and stop at its end."""
        m, code, segment = self.m, self.code, self.m.cells["segment"]
        m.now.stop = math.inf
        if segment.size == 1:
            return
        row, beyond = code.allocate_register(0), code.allocate_register(m.load_setting("segments"))
        with code.masked_while(lambda: beyond[0] - row[0] > 1):
            middle = (0.5 * (row[0] + beyond[0])).call_intrinsic("floor")
            code.gather_array("table", middle * segment.size, self._corner)
            has_begun = self._corner[0] <= m.now.t + m.get_corner_tolerance()
            row[0] = has_begun.select(middle, row[0])
            beyond[0] = has_begun.select(beyond[0], middle)
        code.gather_array("table", row[0] * segment.size, segment)
        with code.masked_if(beyond[0] < m.load_setting("segments")):
            code.gather_array("table", beyond[0] * segment.size, self._corner)
            m.now.stop = self._corner[0]

    def get_time_tolerance(self) -> IRValue:
        """A stop this close before the end counts as the end."""
        if self.m.source.command_slot_count:
            return SAMPLE_TOLERANCE * self.m.load_setting("period")
        return self.m.get_corner_tolerance().clamp_min(
            SAMPLE_TOLERANCE * self.m.source.history_grid.cell_duration
        )

    def update_held_values(self) -> None:
        """Take the sample if one is due, choose what acts of the past, and stop at its end."""
        m, source, now, samples = self.m, self.m.source, self.m.now, self._samples
        period, soon = m.load_setting("period"), now.t + self.get_time_tolerance()
        self.history.update_held_values(soon)
        if not source.command_slot_count:
            return
        with self.code.masked_if(samples.next * period <= soon):
            self._take_sample()
            samples.next += 1
        applied, memory, delays = (m.cells[name] for name in ("applied", "memory", "delay"))
        now.stop = now.stop.clamp_max(samples.next * period)
        for number, (columns, rows) in enumerate(source.delay_taps):
            delay, last = delays.get_slice(2 * number, 2), (samples.next - 1) * period
            for row, is_due in iterate_taps(m, delay, rows, last, soon):
                for i in columns:
                    applied[i] = is_due.select(memory[row * applied.size + i], applied[i])

    def get_log_width(self) -> IRValue:
        """How much of a result the log takes."""
        return self.m.load_setting("logged") * self._get_log_entry_width()

    def _get_log_entry_width(self) -> int:
        return self.m.cells["reading"].size + len(self.m.source.signals.inputs)

    def _log_sample(self, number: IRValue) -> None:
        m, reading = self.m, self.m.cells["reading"]
        rest = m.n + COST_TERM_COUNT + RESULT_TRAILER_SIZE + m.cells["memory"].size
        offset = (
            m.now.row * (rest + self.get_log_width()) + rest + number * self._get_log_entry_width()
        )
        self.code.scatter_array("results", offset, reading)
        commands = m.cells["command"].get_slice(0, len(m.source.signals.inputs))
        self.code.scatter_array("results", offset + reading.size, commands)

    def _add_noise(self, offset: IRValue, target: LaneArray) -> None:
        self.code.gather_array(
            "table", self._head[3] + offset, self._noise.get_slice(0, target.size)
        )
        for i in self.code.for_range_unrolled(target.size):
            target[i] += self._noise[i]

    def _take_sample(self) -> None:
        m, code, memory, command = (
            self.m,
            self.code,
            self.m.cells["memory"],
            self.m.cells["command"],
        )
        m.set_evaluation_point()
        m.run_program("measure")
        number, reading = self._samples.next - self._samples.first, m.cells["reading"]
        with code.masked_if(number < m.load_setting("noisy")):
            self._add_noise(number * reading.size, reading)
        with code.masked_if(m.load_setting("gusty") > 0):
            steady = (
                m.now.row * m.load_setting("width") + ROW_HEADER_SIZE + m.n + m.cells["given"].size
            )
            code.gather_array("rows", steady, m.cells["disturbance"])
            with code.masked_if(number < m.load_setting("gusty")):
                offset = m.load_setting("noisy") * reading.size + number * m.n
                self._add_noise(offset, m.cells["disturbance"])
        m.run_program("law")
        with code.masked_if(number < m.load_setting("logged")):
            self._log_sample(number)
        commands = m.source.command_slot_count * command.size
        if count := len(m.source.filtered_input_indices):
            m.run_program("filter")
            filtered = m.cells["filtered"]
            rest = filtered.size - count
            command.get_slice(command.size - count, count).copy_from(filtered.get_slice(0, count))
            memory.get_slice(memory.size - rest, rest).copy_from(filtered.get_slice(count, rest))
        shift_delay_line(memory.get_slice(0, commands), command.size)
        memory.copy_from(command)
        memory.get_slice(commands, m.source.history_slice.start - commands).copy_from(reading)
