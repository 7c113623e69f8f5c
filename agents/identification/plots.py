"""Figures with one row per signal and one column per run."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...common.figure_layout import create_figure, decorate_axes
from ...common.validation import Floats
from ...envs.model.building.fields import list_declared_symbols
from ...envs.model.display import append_unit
from ...envs.model.plant import Plant
from .comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GREY, BLUE, ORANGE = "#7f7f7f", "#0072b2", "#e69f00"
MAX_COLUMNS, MAX_ROWS = 4, 8
MEASURED_STYLE = {"color": GREY, "linestyle": "", "marker": ".", "markersize": 3, "label": "log"}


class PlotLine(NamedTuple):
    """One curve; `style` holds keyword arguments of Matplotlib's ``plot``."""

    time: Floats
    values: Floats
    style: Mapping[str, Any]


PlotColumn = tuple[str, Mapping[str, Sequence[PlotLine]]]  # a title, and the lines by signal name


def plot_signal_grid(plant: Plant, columns: Sequence[PlotColumn]) -> "Figure":
    """Draw one panel per column for each of the first `MAX_ROWS` signals, labelled by `plant`."""
    names = list(dict.fromkeys(name for _, panels in columns for name in panels))[:MAX_ROWS]
    labels = {str(symbol): plant.display.label(symbol) for symbol in list_declared_symbols(plant)}
    time_label = append_unit("time", plant.display.time_unit)
    figure, all_axes = create_figure(len(names) * len(columns), len(columns))
    for index, axes in enumerate(all_axes):
        row, column = divmod(index, len(columns))
        name, (title, panels) = names[row], columns[column]
        if row:
            axes.sharex(all_axes[column])
        if column:
            axes.sharey(all_axes[index - column])
        entries = []
        for line in panels.get(name, ()):
            style = dict(line.style)
            label = style.pop("label", None)
            (artist,) = axes.plot(line.time, line.values, label=label, **style)
            if label:
                entries.append((label, style | {"color": artist.get_color()}))
        decorate_axes(axes, "" if row else title, time_label, labels.get(name, name), entries)
    return figure


def _build_column(title: str, comparison: Comparison, plant: Plant) -> PlotColumn:
    time, panels = comparison.time, dict[str, list[PlotLine]]()
    for name, values in comparison.measured.items():
        is_read = ~np.isnan(values)
        model_style = {"color": BLUE, "label": f"model, RMSE {comparison.rmse[name]:.3g}"}
        panels[name] = [
            PlotLine(time[is_read], values[is_read], MEASURED_STYLE),
            PlotLine(time, comparison.predicted[name], model_style),
        ]
    for name, values in comparison.inputs.items():
        panels[name] = [PlotLine(time, values, {"color": GREY, "drawstyle": "steps-post"})]
    if np.isfinite(comparison.horizon):
        title += f", restarted every {plant.display.moment(float(f'{comparison.horizon:.3g}'))}"
    return title, panels


def plot_comparisons(
    plant: Plant, fitted: Sequence[Comparison], held_out: Sequence[Comparison]
) -> "Figure":
    """Draw the `fitted` and then the `held_out` logs; only the last `MAX_COLUMNS` are shown."""
    columns = [
        _build_column(f"{kind} log" + f" {number}" * (len(group) > 1), comparison, plant)
        for kind, group in (("Fitted", fitted), ("Held-out", held_out))
        for number, comparison in enumerate(group, 1)
    ]
    return plot_signal_grid(plant, columns[-MAX_COLUMNS:])
