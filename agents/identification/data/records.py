"""One run of a plant as arrays, and its conversion from a log."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....common.io.logs.locations import LineLocator, LineNumbers
from ....common.io.logs.log import Log
from ....common.validation import Floats, validate_choice
from ....envs.model.building.fields import list_declared_symbols
from ....envs.model.plant import Plant
from ..open_loop import INPUT, OpenLoopEquations


class Record(NamedTuple):
    """One run. NaN marks a missing value.

    Attributes:
        time: Increasing times, shape (row_count,).
        outputs: Measurements, in the order of the plant's ``output_names``.
        commands: Inputs, in the order of ``control``, with zero-order hold. Those from a log are
            clipped to their numeric limits.
        references: With zero-order hold. One that is not logged follows the plant's description.
        line_numbers: The file line or DataFrame row of each row, or None for live data.
        locator: Formats `line_numbers` for messages.
        unclipped_commands: The inputs as logged, in which error codes can be detected; None if
            they equal `commands`.
    """

    time: Floats
    outputs: Floats
    commands: Floats
    references: Any = None
    line_numbers: LineNumbers | None = None
    locator: LineLocator = LineLocator()
    unclipped_commands: Floats | None = None

    def format_rows(self, row_indices: ArrayLike) -> str:
        """Name rows of this record by their source, as in ``step.csv, lines 4, 7-9``."""
        indices = np.asarray(row_indices, dtype=np.int64)
        numbers = indices if self.line_numbers is None else self.line_numbers[indices]
        return self.locator.format_lines(numbers)


def get_sensor_indices(plant: Plant) -> list[int]:
    """Return the indices of the outputs that depend on no controller state."""
    outputs, own_states = plant.outputs.values() or plant.states, plant.controller_states
    return [i for i, output in enumerate(outputs) if not (own_states and output.has(*own_states))]


def read_records(
    plant: Plant, logs: Any, columns: Mapping[Any, str] | None, encoding: str | None = None
) -> list[Record]:
    """Read one `Record` per log, in the plant's units.

    Args:
        plant: Names the signals. Its ``sample_time`` spaces the rows of a log without times.
        logs: A path, a DataFrame, a dict of columns or a `Record`, or a list of those.
        columns: The column of each output, input or reference that has another name in the log.
        encoding: The encoding of text files; detected if None.
    """
    if not (sources := list(logs) if isinstance(logs, list | tuple) else [logs]):
        raise ValueError("the list of logs is empty")
    if not isinstance(columns, Mapping | None):
        raise ValueError(f"columns must be a dict from the plant's names to the log's: {columns!r}")
    names = [*plant.output_names, *map(str, plant.control), *map(str, plant.references)]
    aliases = {
        validate_choice("output, input or reference in columns:", str(key), names): str(column)
        for key, column in (columns or {}).items()
    }
    open_log = functools.partial(
        Log,
        encoding=encoding,
        sample_time=plant.sample_time,
        signal_names=[aliases.get(name, name) for name in names],
    )
    return [
        source if isinstance(source, Record) else _read_record(plant, open_log(source), aliases)
        for source in sources
    ]


def _read_record(plant: Plant, log: Log, aliases: dict[str, str]) -> Record:
    inputs, references = list(map(str, plant.control)), list(map(str, plant.references))
    measured = [plant.output_names[index] for index in get_sensor_indices(plant)]
    columns = _match_columns(log, [*measured, *inputs, *references], aliases)
    _check_required_columns(plant, log, columns, measured)
    units = {str(key): plant.display.units.get(key, "") for key in list_declared_symbols(plant)}
    column_units = {column: units[name] for name, column in columns.items()}
    time, values = log.read(column_units, plant.display.time_unit)
    signals = {name: values[:, list(column_units).index(item)] for name, item in columns.items()}
    # If the signals of one time are on several lines, the first output's line names the row.
    line_numbers = np.zeros(len(time), np.int64)
    for name, column in reversed(columns.items()):
        line_numbers[~np.isnan(signals[name])] = log.get_line_numbers(column)

    def stack_signals(names: Sequence[str]) -> Floats:
        unlogged = np.full(len(time), np.nan)
        return np.array([signals.get(name, unlogged) for name in names]).reshape(-1, len(time)).T

    logged_commands = stack_signals(inputs)
    return Record(
        time,
        outputs=stack_signals(plant.output_names),
        commands=_clip_commands(plant, logged_commands),
        references=stack_signals(references),
        line_numbers=line_numbers,
        locator=log.locator,
        unclipped_commands=logged_commands,
    )


def _check_required_columns(
    plant: Plant, log: Log, columns: dict[str, str], measured: list[str]
) -> None:
    """Raise ValueError unless `columns` has an output, and every input that acts on those."""

    def make_error(description: str, name: str) -> ValueError:
        available = ", ".join(label.name for label in log.labels)
        return ValueError(
            f"{log.origin} has no column for {description}; it has {available}. "
            f"If one is, say which it is, as in columns={{{name!r}: ...}}"
        )

    logged_outputs = tuple(i for i, name in enumerate(plant.output_names) if name in columns)
    if not logged_outputs:
        raise make_error(f"any output ({', '.join(measured)})", measured[0])
    inputs = list(map(str, plant.control))
    for kind, index, _ in OpenLoopEquations(plant, logged_outputs, frozenset(columns)).channels:
        if kind == INPUT and inputs[index] not in columns:
            raise make_error(f"the input {inputs[index]}", inputs[index])


def _clip_commands(plant: Plant, commands: Floats) -> Floats:
    """Return `commands`, shape (row_count, input_count), clipped to the numeric input limits."""
    clipped, names = commands.copy(), list(map(str, plant.control))
    for symbol, limits in plant.input_limits.items():
        low, high = (limit if isinstance(limit, float) else np.nan for limit in limits)
        column = clipped[:, names.index(str(symbol))]
        column[column < low] = low
        column[column > high] = high
    return clipped


def _match_columns(log: Log, names: list[str], aliases: dict[str, str]) -> dict[str, str]:
    """Map each name that is logged to its column. With both q and Q, the letter case decides."""
    exact = {label.name for label in log.labels} & set(names) | set(aliases.values())
    claimed = {name.casefold() for name in exact}
    unaliased = (name for name in names if name not in aliases and name not in aliases.values())
    candidates = (name for name in unaliased if name in exact or name.casefold() not in claimed)
    return {name: name for name in candidates if name in log} | aliases
