"""Plot one episode, or overlay several."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...common import figure_layout
from ...common.serialization import write_image
from ...common.validation import validate_choice
from ...envs.model.display import append_unit
from . import drawing
from .drawing import PanelLayer
from .episode import Episode
from .panels import PANEL_KINDS, choose_panels, find_events

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_NAMES = ("overview", *PANEL_KINDS)
DPI = 150

EpisodeSelection = Episode | Sequence[Episode] | Mapping[str, Episode]


def _validate_episodes(selection: EpisodeSelection) -> list[Episode]:
    episodes: list[Any]
    if isinstance(selection, Mapping):
        episodes = list(selection.values())
    else:
        episodes = list(selection) if isinstance(selection, list | tuple) else [selection]
    for item in episodes:
        if not isinstance(item, Episode):
            raise TypeError(
                "plot_episode needs an Episode, or a list or dict of them, not an object of type "
                f"{type(item).__name__}; run_episode and Episode.load return one"
            )
    if not episodes:
        raise ValueError("plot_episode needs at least one episode")
    if len(time_units := {episode.time_unit for episode in episodes}) > 1:
        raise ValueError(f"the episodes must have the same time_unit, not {sorted(time_units)}")
    return episodes


def _label_episodes(selection: EpisodeSelection) -> dict[str, Episode]:
    """Return the episodes by label. Default labels name whichever of plant, agent and seed vary."""
    episodes = _validate_episodes(selection)
    if isinstance(selection, Mapping):
        return dict(zip(map(str, selection), episodes, strict=True))
    varying = [column for column in _describe_episodes(episodes) if len(set(column)) > 1]
    labels = [", ".join(column[index] for column in varying) for index in range(len(episodes))]
    label_counts = Counter(labels)
    return {
        label if label_counts[label] == 1 else f"{label or 'episode'} {number}": episode
        for number, (label, episode) in enumerate(zip(labels, episodes, strict=True), 1)
    }


def _describe_episodes(episodes: Sequence[Episode]) -> list[tuple[str, ...]]:
    """Return three columns, of the plants, the agents and the seeds."""
    rows = [(item.env["plant"], item.agent["class"], f"seed {item.seed}") for item in episodes]
    return list(zip(*rows, strict=True))


def _group_layers(
    episodes: dict[str, Episode], colors: list[Any], requested_titles: Sequence[str] | None
) -> list[list[PanelLayer]]:
    """Return the layers of each axes. Heatmaps cannot be overlaid, so each gets its own axes."""
    layers_by_title: dict[str, list[PanelLayer]] = {}
    episode_panels = choose_panels(list(episodes.values()))
    for label, color, panels in zip(episodes, colors, episode_panels, strict=True):
        for panel in panels:
            needs_label = panel.is_heatmap and len(episodes) > 1
            titled = panel._replace(title=f"{panel.title}: {label}") if needs_label else panel
            layers_by_title.setdefault(panel.title, []).append(PanelLayer(color, titled))
    titles = sorted(
        layers_by_title, key=lambda title: PANEL_KINDS.index(layers_by_title[title][0].panel.kind)
    )
    if requested_titles is not None:
        names = [requested_titles] if isinstance(requested_titles, str) else requested_titles
        titles = list(dict.fromkeys(validate_choice("panel", name, titles) for name in names))
        if not titles:
            raise ValueError("panels is empty; give the titles to draw, or None for all")
    groups: list[list[PanelLayer]] = []
    for title in titles:
        layers = layers_by_title[title]
        groups += [[layer] for layer in layers] if layers[0].panel.is_heatmap else [layers]
    return groups


def _format_title(episodes: dict[str, Episode], has_user_labels: bool) -> str:
    """Name whichever of plant, agent and seed all episodes share."""
    columns = _describe_episodes(list(episodes.values()))
    parts = [column[0] for column in columns if len(set(column)) == 1]
    if len(episodes) == 1:
        ((label, episode),) = episodes.items()
        if has_user_labels:
            parts.insert(0, label)
        if episode.failure:
            parts.append("until the plant failed")
    return ", ".join(parts)


def _draw_figure(
    selection: EpisodeSelection, requested_titles: Sequence[str] | None
) -> tuple["Figure", list[str]]:
    """Return the figure, and the kind of each of its panels."""
    episodes_by_label = _label_episodes(selection)
    episodes = list(episodes_by_label.values())
    colors = figure_layout.get_colors(len(episodes)) if len(episodes) > 1 else [None]
    groups = _group_layers(episodes_by_label, colors, requested_titles)
    column_count = 2 if len(groups) == 4 else figure_layout.COLUMN_COUNT
    figure, all_axes = figure_layout.create_figure(len(groups), column_count)

    xlabel = append_unit("time", episodes[0].time_unit)
    events = list(zip(colors, map(find_events, episodes), strict=True))
    end_time = max(episode.samples.time[-1] for episode in episodes) or episodes[0].env["interval"]
    event_labels = set()
    for axes, layers in zip(all_axes, groups, strict=True):
        panel = layers[0].panel
        if panel.is_heatmap:
            drawing.draw_heatmap(axes, panel, xlabel)
        else:
            drawing.draw_lines(axes, layers, xlabel)
        event_labels |= drawing.mark_events(axes, events, with_redesigns=not panel.is_heatmap)
        axes.set_xlim(-0.01 * end_time, 1.01 * end_time)

    entries: list[figure_layout.LegendEntry] = [
        (label, {"color": color, "linewidth": 2})
        for label, color in zip(episodes_by_label, colors, strict=True)
        if color is not None
    ]
    entries += [item for item in drawing.EVENT_STYLES.items() if item[0] in event_labels]
    title = _format_title(episodes_by_label, isinstance(selection, Mapping))
    figure_layout.add_header(figure, title, entries)
    return figure, [layers[0].panel.kind for layers in groups]


def plot_episode(episode: EpisodeSelection, panels: Sequence[str] | None = None) -> "Figure":
    """Plot the states, inputs, error, V, parameters, design and cost in one Matplotlib figure.

    Disturbances get their own panels. A physical parameter gets one if it changes, or if the agent
    estimates it or assumes another value. "Horizon cost" is the cost predicted for each design
    when it was applied.

    Args:
        episode: One episode, or several to overlay: a list, or a dict by label.
        panels: The titles of the panels to draw, in order; all if None.
    """
    figure, _ = _draw_figure(episode, panels)
    return figure


def save_figures(episode: Episode, output_directory: Path) -> None:
    """Write ``overview.png``, and one ``<kind>.png`` for each kind of panel."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.image import imsave

    figure, kinds = _draw_figure(episode, None)
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())

    # The figure is rendered once, and the panels are cropped from it.
    width, height = (round(DPI * inches) for inches in figure_layout.PANEL_INCHES)
    column_count = round(figure.get_figwidth() / figure_layout.PANEL_INCHES[0])
    below_header = pixels[-height * math.ceil(len(kinds) / column_count) :]
    tiles_by_kind: dict[str, list[Any]] = {}
    for index, kind in enumerate(kinds):
        row, column = divmod(index, column_count)
        right = None if index == len(kinds) - 1 else (column + 1) * width
        tile = below_header[row * height : (row + 1) * height, column * width : right]
        tiles_by_kind.setdefault(kind, []).append(tile)
    images = {"overview": pixels} | {
        kind: np.hstack(tiles) for kind, tiles in tiles_by_kind.items()
    }
    for name, image in images.items():
        options = {"arr": image.copy(), "dpi": DPI, "pil_kwargs": {"compress_level": 2}}
        write_image(output_directory / f"{name}.png", imsave, **options)
