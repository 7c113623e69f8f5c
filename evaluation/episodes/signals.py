"""An episode's signals by name, for figures and data frames."""

from typing import Any, NamedTuple

import numpy as np

from ...common.validation import Floats
from ...envs.model.margin_requirements import TITLES
from ...envs.simulation.simulator import COST_TERMS
from .robustness import get_margins_by_name
from .rows import EpisodeSignals, Intervals

NamedColumns = list[tuple[str, Floats]]


class _FrameColumns(NamedTuple):
    """The columns of a data frame. The plant's names take precedence over the standard ones."""

    time: Floats
    plant: NamedColumns
    standard: NamedColumns


def _name_columns(names: Any, table: Floats, pattern: str = "{}") -> NamedColumns:
    """Pair ``names`` with the columns of ``table``; return none if a stored episode lacks it."""
    if not table.size:
        return []
    return [(pattern.format(name), column) for name, column in zip(names, table.T, strict=True)]


def _number_columns(prefix: str, table: Floats) -> NamedColumns:
    return [(f"{prefix}_{number}", column) for number, column in enumerate(table.T, 1)]


def find_interval_indices(intervals: Intervals, time: Floats) -> Any:
    """Return the index of the interval that contains each ``time``."""
    return np.searchsorted(intervals.start, time, side="right") - 1


def get_assumed_parameter_table(physical: Floats, decisions: list[dict[str, Any] | None]) -> Floats:
    """Return the parameters of the agent's latest search in each interval; NaN before the first.

    The result has the shape of ``physical``, which is (interval_count, parameter_count).
    """
    table = np.full_like(physical, np.nan)
    for index, decision in enumerate(decisions[: len(table)]):
        if decision and np.shape(decision.get("physical", ())) == table.shape[1:]:
            table[index:] = np.array(decision["physical"], float)
    return table


def get_interval_signals(episode: EpisodeSignals) -> NamedColumns:
    """Return the design and the true physical parameters, with one value for each interval."""
    env, intervals = episode.env, episode.intervals
    design = _name_columns(env["gains"] + env["weights"], intervals.params)
    return design + _name_columns(env["parameters"], intervals.physical)


def get_sampled_signals(episode: EpisodeSignals) -> NamedColumns:
    """Return the plant's signals and its panels' expressions, with one value for each sample."""
    env, samples = episode.env, episode.samples
    interval_indices = find_interval_indices(episode.intervals, samples.time)
    return [
        *_name_columns(env["states"], samples.state),
        *_name_columns(env["inputs"], samples.inputs),
        *_name_columns(env["references"], samples.references),
        *((name, values[interval_indices]) for name, values in get_interval_signals(episode)),
        *_name_columns(episode.display.get("derived", ()), samples.derived),
    ]


def get_assumed_parameters(episode: EpisodeSignals) -> NamedColumns:
    """Return the parameters of the agent's model in each interval; none if it never searched."""
    table = get_assumed_parameter_table(episode.intervals.physical, episode.decisions)
    return _name_columns(episode.env["parameters"], table) if np.isfinite(table).any() else []


def _get_estimate_columns(episode: EpisodeSignals) -> NamedColumns:
    """Return the latest estimates at each decision or, without any, the assumed parameters."""
    columns = {f"{name}_estimate": values for name, values in get_assumed_parameters(episode)}
    decision_times = episode.intervals.start * (1 + 1e-12)
    for name, estimate in episode.estimates.items():
        available_counts = np.searchsorted(estimate.time, decision_times, side="right")
        for suffix, values in (("estimate", estimate.value), ("deviation", estimate.deviation)):
            columns[f"{name}_{suffix}"] = np.append(np.nan, values)[available_counts]
    return list(columns.items())


def _get_error_columns(episode: EpisodeSignals, plant_columns: NamedColumns) -> NamedColumns:
    """Return the errors that are not already in ``plant_columns``, as a state or in a panel."""
    error, existing = episode.samples.error, dict(plant_columns)
    names = episode.display.get("errors", [name for name, _ in _number_columns("error", error)])
    return [(name, values) for name, values in _name_columns(names, error) if name not in existing]


def _build_sample_columns(episode: EpisodeSignals) -> _FrameColumns:
    samples, plant_columns = episode.samples, get_sampled_signals(episode)
    standard_columns = [
        ("interval", find_interval_indices(episode.intervals, samples.time)),
        *_get_error_columns(episode, plant_columns),
        ("error_norm", np.linalg.norm(samples.error, axis=1)),
        *_number_columns("constraint", samples.constraints),
        ("lyapunov", samples.lyapunov),
        ("lyapunov_rate", samples.lyapunov_rate),
    ]
    return _FrameColumns(samples.time, plant_columns, standard_columns)


def _build_interval_columns(episode: EpisodeSignals) -> _FrameColumns:
    intervals, margins = episode.intervals, get_margins_by_name(episode)
    standard_columns = [
        *_get_estimate_columns(episode),
        *_name_columns(episode.env["states"], intervals.state, "{}_end"),
        ("cost", intervals.terms.sum(axis=1)),
        *_name_columns(COST_TERMS, intervals.terms),
        ("error_norm", intervals.error_norm),
        ("horizon_cost", intervals.horizon_cost),
        ("decision_seconds", intervals.decision_seconds),
        ("evaluations", intervals.evaluations),
        *((TITLES[name].replace(" ", "_"), values) for name, values in margins.items()),
    ]
    return _FrameColumns(intervals.start, get_interval_signals(episode), standard_columns)


def _build_estimate_columns(episode: EpisodeSignals) -> _FrameColumns:
    estimates = episode.estimates.values()

    def concatenate_field(name: str) -> Floats:
        return np.concatenate([[], *(getattr(estimate, name) for estimate in estimates)])

    row_counts = [len(estimate.time) for estimate in estimates]
    quantities: Any = np.repeat(np.array(list(episode.estimates), str), row_counts)
    fields = ("value", "deviation", "low", "high", "truth")
    columns = [("quantity", quantities), *((name, concatenate_field(name)) for name in fields)]
    return _FrameColumns(concatenate_field("time"), [], columns)


COLUMN_BUILDERS = {
    "samples": _build_sample_columns,
    "intervals": _build_interval_columns,
    "estimates": _build_estimate_columns,
}


def build_table(episode: EpisodeSignals, row_kind: str) -> dict[str, Floats]:
    """Return the time, the plant's symbols and the standard columns, in that order.

    ``row_kind`` is a key of `COLUMN_BUILDERS`. A name that the plant uses gets the suffix ``_``.
    """
    source = COLUMN_BUILDERS[row_kind](episode)
    plant_columns = dict(source.plant)
    time_name = _make_unique(plant_columns, "time")
    table = {time_name: source.time} | plant_columns
    for name, values in source.standard:
        table[_make_unique(table, name)] = values
    return table


def _make_unique(table: dict[str, Floats], name: str) -> str:
    while name in table:
        name += "_"
    return name
