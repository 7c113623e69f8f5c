"""Draw an episode's panels and events on Matplotlib axes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...common.figure_layout import (
    FAULT_COLOR,
    NEUTRAL_COLOR,
    LegendEntry,
    LineStyle,
    decorate_axes,
    get_colors,
    truncate_label,
)
from .panels import Curve, EpisodeEvents, Panel
from .rows import BAND_SIGMAS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LINE_STYLES = ("-", (0, (5, 1.5)), (0, (4, 1, 1, 1)), (0, (4, 1, 1, 1, 1, 1)))
ASSUMED_STYLE: LineStyle = {"linestyle": (0, (1, 1)), "linewidth": 1.8}
TRUTH_STYLE: LineStyle = {"linestyle": (0, (3, 1.5)), "linewidth": 1.1, "zorder": 3}
EVENT_STYLES: dict[str, LineStyle] = {  # by legend label
    "plant changes": {"color": FAULT_COLOR, "linewidth": 0.9, "alpha": 0.6},
    "plant drifts": {"color": FAULT_COLOR, "linewidth": 8, "alpha": 0.08, "solid_capstyle": "butt"},
    "kick": {"color": FAULT_COLOR, "linestyle": "", "marker": "v", "markersize": 5},
    "redesign": {"color": NEUTRAL_COLOR, "linestyle": "", "marker": "^", "markersize": 3, "mew": 0},
}
AGENT_ROLES = ("assumed", "estimate")  # the roles of curves that come from the agent
EXOGENOUS_KINDS = (
    "parameters",
    "disturbances",
    "estimates",
)  # No design affects their true values.
LOG_SCALE_KINDS = ("error", "lyapunov", "gains", "weights", "margins", "horizon_cost", "cost")
LOG_SCALE_RATIO = 200  # of a panel's maximum to its smallest median, above which the scale is log
MAX_ROW_LABELS = 14  # of a heatmap
MIN_SHADE, MAX_SHADE = 0.25, 0.9  # The lightest shade is not white, which would look like no data.


class PanelLayer(NamedTuple):
    """One episode's panel, and that episode's color; None if the figure has a single episode."""

    color: Any
    panel: Panel


def _get_labels(curves: Sequence[Curve], *roles: str) -> list[str]:
    """Return the distinct labels of the curves with one of ``roles``, in order."""
    return list(dict.fromkeys(curve.label for curve in curves if curve.role in roles))


def _choose_y_scale(axes: "Axes", curves: Sequence[Curve]) -> None:
    """Use a log scale for non-negative data of a wide range.

    The range is measured from the medians, so a noisy signal's dips towards zero do not count.
    """
    values = np.concatenate([curve.values for curve in curves])
    positives = (curve.values[(curve.values > 0) & np.isfinite(curve.values)] for curve in curves)
    min_median = min((np.median(part) for part in positives if len(part)), default=np.inf)
    is_wide = (values[np.isfinite(values)] > LOG_SCALE_RATIO * min_median).any()
    if is_wide and not (values < 0).any():
        axes.set_yscale("log", nonpositive="mask")
        axes.minorticks_off()  # They would dominate the rendering time.


def _assign_styles(
    signals: Sequence[str], references: Sequence[str], is_single_episode: bool
) -> dict[str, LineStyle]:
    """Return the base style for each label among ``signals`` and ``references``."""
    styles: dict[str, LineStyle] = {}
    for index, (label, color) in enumerate(zip(signals, get_colors(len(signals)), strict=True)):
        if is_single_episode:
            styles[label] = {"color": color}
        else:
            line_style = LINE_STYLES[index if len(signals) <= len(LINE_STYLES) else 0]
            styles[label] = {"color": NEUTRAL_COLOR, "linestyle": line_style}
    # Several references take, in order, the colors of the signals that track them.
    has_colored_references = is_single_episode and len(references) > 1
    for label, color in zip(references, get_colors(len(references)), strict=True):
        styles[label] = {
            "color": color if has_colored_references else "black",
            "linestyle": "--",
            "linewidth": 0.9,
            "zorder": 3,
        }
    return styles


def draw_lines(axes: "Axes", layers: Sequence[PanelLayer], xlabel: str) -> None:
    """Overlay the line panels of one or more episodes.

    For a single episode, color identifies the curve. For several, color identifies the episode,
    the line style identifies the curve, and a curve that all episodes share is drawn once, in gray.
    """
    first_panel, is_single_episode = layers[0].panel, layers[0].color is None
    curves = [curve for layer in layers for curve in layer.panel.curves]
    signals = _get_labels(curves, "signal", "estimate")
    references, estimated = _get_labels(curves, "reference"), _get_labels(curves, "estimate")
    styles = _assign_styles(signals, references, is_single_episode)
    truth_style = TRUTH_STYLE | ({"color": "black"} if len(signals) == 1 else {})

    for index, (color, panel) in enumerate(layers):
        for curve in panel.curves:
            is_exogenous = curve.role == "reference" or (
                panel.kind in EXOGENOUS_KINDS and curve.role not in AGENT_ROLES
            )
            is_shared = is_exogenous and _is_shared_by_all(curve, layers)
            if is_shared and index > 0:
                continue
            style = {"linewidth": 1.3 if curve.is_piecewise_constant else 1.0} | styles[curve.label]
            if curve.role == "signal" and curve.label in estimated:
                style |= truth_style
            if not is_single_episode and not is_shared:
                style |= {"color": color, "zorder": 2.5 - index / (2 * len(layers))}
            if curve.role == "assumed":
                style |= ASSUMED_STYLE
            _draw_curve(axes, curve, style)
    if first_panel.kind in LOG_SCALE_KINDS:
        _choose_y_scale(axes, curves)

    entries: list[LegendEntry] = []
    if len(styles) > 1 or first_panel.kind in ("gains", "weights"):
        if is_single_episode or len(signals) <= len(LINE_STYLES):  # The signals' styles differ.
            entries += [(label, styles[label]) for label in signals]
        entries += [(label, styles[label]) for label in references]
    entries += _mark_infinite(axes, layers)
    role_style = {"color": styles[signals[0]]["color"] if len(signals) == 1 else NEUTRAL_COLOR}
    if estimated:
        if _get_labels(curves, "signal"):
            entries.append(("true", role_style | truth_style))
        entries.append((f"estimate ± {BAND_SIGMAS}σ", role_style))
    if _get_labels(curves, "assumed"):
        entries = entries or [("true", styles[signals[0]])]
        entries.append(("agent's model", role_style | ASSUMED_STYLE))
    axes.margins(x=0.01, y=0.09)
    decorate_axes(axes, first_panel.title, xlabel, first_panel.ylabel, entries)


def _draw_curve(axes: "Axes", curve: Curve, style: LineStyle) -> None:
    values, draw_style = curve.values, "default"
    if curve.is_piecewise_constant:
        values, draw_style = np.append(values, values[-1:]), "steps-post"
    # A line of zero length, as after a failure at t = 0, is invisible without a marker.
    if np.isfinite(values).sum() == 1 or not np.ptp(curve.time):
        style = style | {"marker": "o", "markersize": 4, "clip_on": False}
    axes.plot(curve.time, values, drawstyle=draw_style, **style)
    if curve.band is not None:
        # The wide initial band would flatten the plot, so quantiles of the band set the limits.
        (low, high), data_limits = curve.band, axes.dataLim.frozen()
        axes.fill_between(curve.time, low, high, color=style["color"], alpha=0.2, linewidth=0)
        axes.dataLim.set(data_limits)
        quantiles = np.nanquantile(low, 0.1), np.nanquantile(high, 0.9)
        axes.update_datalim([(curve.time[0], quantile) for quantile in quantiles])


def _mark_infinite(axes: "Axes", layers: Sequence[PanelLayer]) -> list[LegendEntry]:
    """Draw a bar along the top where an interval's value is infinite; return its legend entries."""
    entries, transform = {}, axes.get_xaxis_transform()
    for index, (color, panel) in enumerate(layers):
        if not panel.infinity_label:
            continue
        style: LineStyle = {"color": color or FAULT_COLOR, "linewidth": 4, "solid_capstyle": "butt"}
        for curve in panel.curves:
            if curve.is_piecewise_constant and (is_infinite := np.isinf(curve.values)).any():
                heights = np.repeat(np.where(is_infinite, 0.97 - 0.035 * (index % 3), np.nan), 2)
                times = np.repeat(curve.time, 2)[1:-1]
                axes.plot(times, heights, transform=transform, scaley=False, **style)
                entries[panel.infinity_label] = style | ({"color": NEUTRAL_COLOR} if color else {})
    return list(entries.items())


def _is_shared_by_all(curve: Curve, layers: Sequence[PanelLayer]) -> bool:
    """Return True if every layer has a curve with the label, role and values of ``curve``."""
    return all(
        any(
            (other.label, other.role) == (curve.label, curve.role)
            and np.array_equal(other.values, curve.values)
            for other in layer.panel.curves
        )
        for layer in layers
    )


def draw_heatmap(axes: "Axes", panel: Panel, xlabel: str) -> None:
    """Draw one heatmap row for each curve of ``panel``. The values lie in [0, 1]."""
    from matplotlib import colormaps

    row_count, times, colormap = len(panel.curves), panel.curves[0].time, colormaps["Blues"]
    values = np.array([curve.values for curve in panel.curves])
    shades = MIN_SHADE + (MAX_SHADE - MIN_SHADE) * values
    row_edges = np.arange(row_count + 1) - 0.5
    axes.pcolormesh(times, row_edges, shades, cmap=colormap, vmin=0, vmax=1)
    if row_count <= MAX_ROW_LABELS:
        axes.hlines(row_edges[1:-1], times[0], times[-1], color="white", linewidth=1.5)
    entries = [
        (label, {"color": color, "linewidth": 6, "solid_capstyle": "butt"})
        for label, color in zip(panel.heatmap_labels, colormap([MIN_SHADE, MAX_SHADE]), strict=True)
    ]
    decorate_axes(axes, panel.title, xlabel, "", entries)
    labeled_rows = range(0, row_count, math.ceil(row_count / MAX_ROW_LABELS))
    labels = [truncate_label(panel.curves[row].label, 12) for row in labeled_rows]
    axes.set_yticks(labeled_rows, labels, fontsize=7, parse_math=False)
    axes.grid(False)
    axes.invert_yaxis()


def mark_events(
    axes: "Axes", episodes: Sequence[tuple[Any, EpisodeEvents]], with_redesigns: bool
) -> set[str]:
    """Mark the events of (color, events) pairs; return the keys of `EVENT_STYLES` that were used.

    The axis limits are unaffected.
    """
    used_labels, transform = set(), axes.get_xaxis_transform()
    for start, end in sorted(set().union(*(events.parameter_changes for _, events in episodes))):
        if start == end:
            used_labels.add("plant changes")
            axes.axvline(start, zorder=1, **EVENT_STYLES["plant changes"])
        else:
            used_labels.add("plant drifts")
            alpha = EVENT_STYLES["plant drifts"]["alpha"]
            axes.axvspan(start, end, zorder=1, color=FAULT_COLOR, alpha=alpha, linewidth=0)

    def draw_markers(label: str, times: Any, height: float, color: Any = None) -> None:
        if len(times):
            used_labels.add(label)
            style = EVENT_STYLES[label] | ({} if color is None else {"color": color})
            heights = np.full(len(times), height)
            axes.plot(times, heights, transform=transform, scalex=False, scaley=False, **style)

    for index, (color, events) in enumerate(episodes):
        draw_markers("kick", events.state_jump_times, 0.975)
        if with_redesigns:
            draw_markers("redesign", events.redesign_times, 0.018 + 0.03 * (index % 3), color)
    return used_labels
