"""The report's figures. An agent has the same colour and marker in all of them."""

import math
from collections.abc import Callable, Sequence
from itertools import chain, zip_longest
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import CARETDOWNBASE, CARETLEFTBASE, CARETRIGHTBASE, CARETUPBASE
from matplotlib.ticker import LogFormatter

from .comparison import BenchmarkComparison
from .statistics import Estimate, compute_win_scores
from .tables import (
    append_time_unit,
    compute_median_decision_time,
    get_training_records,
    rank_agents,
)

MAX_WIDTH = 11.5  # inches
MARKERS = "osD^vP<X>*h"
# The light colours of tab20 have too little contrast for thin lines.
COLORS = (*colormaps["tab10"](range(10)), *colormaps["tab20b"]([0, 8, 4, 18, 12, 9, 2, 16, 6, 14]))
MAX_RATIO = 100.0
RATIO_TICKS = (0.01, 0.1, 0.5, 0.8, 0.9, 0.96, 1, 1.04, 1.1, 1.25, 2, 10, 100)
LINEAR_LOG_RATIO = 0.04  # the ratio axis is about linear for |log(ratio)| below this
MAX_ERROR_DECADES = 9  # shown below the median peak error
MAX_TRACE_COUNT = 6

AxisName = Literal["x", "y"]


def _get_style(results: BenchmarkComparison, agent: str) -> dict[str, Any]:
    index = results.agents.index(agent)
    return {"color": COLORS[index % len(COLORS)], "marker": MARKERS[index % len(MARKERS)]}


class _PlainLogFormatter(LogFormatter):
    """Labels a logarithmic axis without mathtext, which the report disables."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.4g}" if super().__call__(x, pos) else ""


def _set_log_scale(axes: Axes, axis_name: AxisName) -> None:
    axes.set(**{f"{axis_name}scale": "log"})
    axis = getattr(axes, f"{axis_name}axis")
    axis.set_major_formatter(_PlainLogFormatter())
    axis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(1.5, 0.5)))


def _convert_ratio_to_position(ratio: Any) -> Any:
    return np.arcsinh(np.log(np.maximum(ratio, 1e-9)) / LINEAR_LOG_RATIO)


def _convert_position_to_ratio(position: Any) -> Any:
    return np.exp(LINEAR_LOG_RATIO * np.sinh(position))


def _set_ratio_scale(axes: Axes, axis_name: AxisName) -> None:
    """Use an arcsinh(log) scale, which magnifies ratios near 1 and keeps outliers in view."""
    transforms = (_convert_ratio_to_position, _convert_position_to_ratio)
    getattr(axes, f"set_{axis_name}scale")("function", functions=transforms)
    axis = getattr(axes, f"{axis_name}axis")
    axis.set_ticks(RATIO_TICKS, [f"{tick:g}" for tick in RATIO_TICKS])
    positions = _convert_ratio_to_position(np.array([*axis.get_data_interval(), 0.98, 1.04]))
    padded_positions = np.array([positions.min() - 0.25, positions.max() + 0.25])
    axes.set(**{f"{axis_name}lim": _convert_position_to_ratio(padded_positions)})


def _plot_env_panels(
    results: BenchmarkComparison,
    envs: Sequence[str],
    draw_panel: Callable[[Axes, str], Sequence[str]],
) -> Figure | None:
    """Return a figure with a legend and a panel for each of ``envs``; None if all are empty.

    ``draw_panel(axes, env)`` returns the agents that it drew. A panel without any is removed.
    """
    figure, drawn_agents = Figure(layout="constrained"), set[str]()
    for env in envs:
        axes = figure.add_subplot(title=env)
        axes.grid(alpha=0.25)
        if not (panel_agents := draw_panel(axes, env)):
            axes.remove()
        drawn_agents.update(panel_agents)
    if not (panel_count := len(figure.axes)):
        return None
    column_count = min(panel_count, 2 if panel_count == 4 else 3)
    _arrange_panels(figure, column_count)
    agents = [agent for agent in results.agents if agent in drawn_agents]
    handles = [Line2D([], [], **_get_style(results, agent)) for agent in agents]
    figure.legend(
        handles, agents, loc="outside lower center", ncols=2 * column_count, frameon=False
    )
    return figure


def _arrange_panels(figure: Figure, column_count: int) -> None:
    """Size ``figure`` and put its axes on a grid. Those in the last row fill its width."""
    row_count = math.ceil(len(figure.axes) / column_count)
    figure.set_size_inches(min(MAX_WIDTH, 2 + 4.5 * column_count), 3.1 * row_count + 0.9)
    last_row_length = len(figure.axes) - column_count * (row_count - 1)
    cell_count = math.lcm(column_count, last_row_length)
    grid = figure.add_gridspec(row_count, cell_count)
    for index, axes in enumerate(figure.axes):
        row, column = divmod(index, column_count)
        span = cell_count // (last_row_length if row == row_count - 1 else column_count)
        axes.set_subplotspec(grid[row, column * span : (column + 1) * span])


def _draw_relative_cost(
    axes: Axes, axis_name: AxisName, position: float, cost: Estimate, style: dict[str, Any]
) -> None:
    """Draw ``cost`` and its interval along ``axis_name``, at ``position`` on the other axis.

    A value that is clipped to the axis range gets a hollow marker, and a clipped bound an arrow.
    """
    low = cost.value if cost.low is None else cost.low
    high = cost.value if cost.high is None else cost.high
    clipped = np.clip([cost.value, low, high], 1 / MAX_RATIO, MAX_RATIO).tolist()
    clipped_value, clipped_low, clipped_high = clipped

    def draw_ratios(ratios: list[float], **overrides: Any) -> None:
        positions = [position] * len(ratios)
        x, y = (ratios, positions) if axis_name == "x" else (positions, ratios)
        axes.plot(x, y, **style | overrides)

    # These carets have their base at the point, so they do not cover a marker at the same point.
    def draw_arrow(ratio: float, caret: int) -> None:
        draw_ratios([ratio], marker=caret, markersize=9, color="0.15", clip_on=False, gid="clipped")

    draw_ratios([clipped_low, clipped_high], marker="")
    if low < clipped_low:
        draw_arrow(clipped_low, CARETLEFTBASE if axis_name == "x" else CARETDOWNBASE)
    if high > clipped_high:
        draw_arrow(clipped_high, CARETRIGHTBASE if axis_name == "x" else CARETUPBASE)
    face_color = style["color"] if clipped_value == cost.value else "white"
    draw_ratios([clipped_value], markerfacecolor=face_color)


def plot_ranking(results: BenchmarkComparison, envs: Sequence[str]) -> Figure:
    """Plot each agent's relative cost on ``envs`` with its interval, by information class."""
    rankings = results.ranking(envs)
    line_count = sum(len(costs) + 1 for costs in rankings.values())
    figure = Figure(figsize=(9.5, 0.7 + 0.25 * line_count), layout="constrained")
    axes = figure.add_subplot(xlabel=f"cost ÷ {results.baseline(envs)}")
    labels: list[str] = []
    heading_indices = []
    for sees, costs in rankings.items():
        heading_indices.append(len(labels))
        axes.axhspan(len(labels) - 0.5, len(labels) + 0.5, color="0.93", zorder=0)
        labels.append(f"sees: {sees}")
        for agent, cost in costs.items():
            _draw_relative_cost(axes, "x", len(labels), cost, _get_style(results, agent))
            labels.append(agent)
    axes.axvline(1.0, color="0.5", linewidth=0.8, zorder=0)
    axes.set_yticks(range(line_count), labels)
    for index in heading_indices:
        axes.get_yticklabels()[index].set_fontweight("bold")
    axes.set_ylim(line_count - 0.5, -0.5)
    axes.grid(alpha=0.25)
    _set_ratio_scale(axes, "x")
    return figure


def plot_cost_against_decision_time(
    results: BenchmarkComparison, envs: Sequence[str]
) -> Figure | None:
    """Plot each agent's relative cost against its median decision time; None without any."""

    def draw_panel(axes: Axes, env: str) -> list[str]:
        drawn_agents = []
        for agent, cost in rank_agents(results, [env]).items():
            milliseconds = compute_median_decision_time(results.rows_of(env, agent))
            if milliseconds and not results.is_yardstick(agent):
                _draw_relative_cost(axes, "y", milliseconds, cost, _get_style(results, agent))
                drawn_agents.append(agent)
        axes.axhline(1.0, color="0.5", linewidth=0.8, zorder=0)
        axes.set(xlabel="median decision (ms)", ylabel=f"cost ÷ {results.baseline([env])}")
        if drawn_agents:
            _set_log_scale(axes, "x")
            _set_ratio_scale(axes, "y")
        return drawn_agents

    return _plot_env_panels(results, envs, draw_panel)


def _select_traced_agents(results: BenchmarkComparison, env: str) -> list[str]:
    """Return the baseline, then the best agent of each class, the second best, and so on."""
    by_rank = chain.from_iterable(zip_longest(*results.ranking(env).values()))
    agents = dict.fromkeys([results.baseline(env), *filter(None, by_rank)])
    return list(agents)[:MAX_TRACE_COUNT]


def plot_trajectories(results: BenchmarkComparison, envs: Sequence[str]) -> Figure | None:
    """Plot the error norm in each agent's episode with seed 0; None without any."""

    def draw_panel(axes: Axes, env: str) -> list[str]:
        traced_agents = _select_traced_agents(results, env)
        drawn_agents, peaks = [], []
        for key, record in results.episodes.items():
            is_selected = key.env == env and key.agent in traced_agents and not key.training_seed
            if is_selected and (trace := record.get("trace")):
                times, error_norm = np.array(trace["time"], float), np.array(trace["error"], float)
                marker_offset = 0.02 * results.agents.index(key.agent)
                style = _get_style(results, key.agent)
                axes.plot(times, error_norm, lw=1, markevery=(marker_offset, 0.4), ms=4, **style)
                drawn_agents.append(key.agent)
                peaks.append(np.nanmax(error_norm, initial=0.0))
        axes.set(xlabel=append_time_unit(results, env, "time"), ylabel="‖error‖")
        if peaks and (peak := float(np.median(peaks))) > 0:
            _set_log_scale(axes, "y")
            low, high = axes.get_ylim()
            axes.set_ylim(max(low, peak / 10**MAX_ERROR_DECADES), min(high, 100 * peak))
        return drawn_agents

    return _plot_env_panels(results, envs, draw_panel)


def plot_learning_curves(results: BenchmarkComparison) -> Figure | None:
    """Plot each policy's validation cost against its training steps; None without policies."""

    def draw_panel(axes: Axes, env: str) -> list[str]:
        drawn_agents, minima = [], []
        for agent in results.agents_on(env):
            for training in get_training_records(results, env, agent):
                if training.get("curve"):
                    steps, costs = np.array(training["curve"], float).T
                    axes.plot(steps / 1e3, costs, linewidth=1, ms=3, **_get_style(results, agent))
                    drawn_agents.append(agent)
                    minima.append(np.nanmin(costs, initial=math.inf))
        baseline = results.baseline([env])
        baseline_cost = results.cost(env, baseline).value
        if 0 < baseline_cost < math.inf:
            color = _get_style(results, baseline)["color"]
            axes.axhline(baseline_cost, linestyle="--", color=color)
            drawn_agents.append(baseline)
            minima.append(baseline_cost)
        axes.set(xlabel="thousand steps", ylabel="cost")
        _set_log_scale(axes, "y")
        # Without a limit, the cost of one failing checkpoint would compress every curve.
        if minima and 0 < min(minima) <= (upper_limit := 10 * max(minima)) < axes.get_ylim()[1]:
            axes.set_ylim(0.8 * min(minima), upper_limit)
        return drawn_agents

    trained_envs = {key.env for key, record in results.trainings.items() if record.get("curve")}
    envs = [env for env in results.envs if env in trained_envs]
    return _plot_env_panels(results, envs, draw_panel)


def plot_pairwise_improvement(results: BenchmarkComparison, envs: Sequence[str]) -> Figure:
    """Plot the matrix of the probabilities that one agent costs less than another on ``envs``."""
    agents = list(rank_agents(results, envs))
    costs = {agent: [results.costs(env, agent) for env in envs] for agent in agents}

    def compute_win_probability(agent: str, other: str) -> float:
        """Return the value of `Results.improvement`, without its costly bootstrap interval."""
        scores = list(map(compute_win_scores, costs[agent], costs[other]))
        return float(np.concatenate(scores, axis=None).mean())

    probabilities = np.array(
        [[compute_win_probability(agent, other) for other in agents] for agent in agents]
    )
    np.fill_diagonal(probabilities, np.nan)
    side_length = 0.42 * len(agents)
    size = (2.6 + 1.1 * side_length, 1.7 + 0.8 * side_length)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot()
    axes.imshow(probabilities, cmap="RdBu", vmin=-0.4, vmax=1.4, aspect="auto")
    for row, column in np.argwhere(np.isfinite(probabilities)):
        text = f"{probabilities[row, column]:.2f}"
        axes.text(column, row, text, ha="center", va="center", size=8)
    axes.set_xticks(range(len(agents)), agents, rotation=40, ha="right")
    axes.set_yticks(range(len(agents)), agents)
    return figure
