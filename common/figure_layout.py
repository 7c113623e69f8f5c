"""A grid of panels with fixed margins, and with each legend above its axes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANEL_INCHES = (4.2, 3.0)  # width and height
MARGIN_INCHES = (0.8, 0.15, 0.5, 0.58)  # left of, right of, below and above a panel's axes
AXES_INCHES = (PANEL_INCHES[0] - sum(MARGIN_INCHES[:2]), PANEL_INCHES[1] - sum(MARGIN_INCHES[2:]))
TITLE_INCHES = 0.34  # the height of the figure's title
COLUMN_COUNT = 3
LEGEND_POINTS, LEGEND_ROW_INCHES = 8, 0.16
MAX_LEGEND_ROWS, MAX_LEGEND_ENTRIES = 2, 16  # of a panel
# Legend widths are estimated in characters; a line sample counts as HANDLE_CHARACTERS.
CHARACTERS_PER_INCH, HANDLE_CHARACTERS = 16, 6
MAX_LABEL_LENGTH = 44  # characters
# Okabe and Ito's colorblind-safe palette.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7f7f7f")
FAULT_COLOR, NEUTRAL_COLOR = "#b2182b", "#444444"

LineStyle = dict[str, Any]  # keyword arguments of Matplotlib's Line2D
LegendEntry = tuple[str, LineStyle]


def create_figure(
    panel_count: int, column_count: int = COLUMN_COUNT
) -> tuple["Figure", list["Axes"]]:
    """Create a grid of empty panels without pyplot. The last panel spans the rest of its row."""
    from .notebook_figure import NotebookFigure

    column_count = min(column_count, panel_count)
    row_count = math.ceil(panel_count / column_count)
    figure = NotebookFigure(figsize=(PANEL_INCHES[0] * column_count, PANEL_INCHES[1] * row_count))
    cell_spans = [(cell, cell) for cell in range(1, panel_count)]
    cell_spans.append((panel_count, row_count * column_count))
    panels = [figure.add_subplot(row_count, column_count, span) for span in cell_spans]
    _reserve_header(figure, 0)
    return figure, panels


def _reserve_header(figure: "Figure", header_inches: float) -> None:
    """Enlarge the figure by ``header_inches`` at the top, and position the panels below.

    The margins are fixed, because a layout engine would render the figure twice.
    """
    left, right, bottom, top = MARGIN_INCHES
    width, height = figure.get_figwidth(), figure.get_figheight() + header_inches
    figure.set_size_inches(width, height)
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=1 - (top + header_inches) / height,
        wspace=(left + right) / AXES_INCHES[0],
        hspace=(bottom + top) / AXES_INCHES[1],
    )


def add_header(figure: "Figure", title: str, entries: Sequence[LegendEntry] = ()) -> None:
    """Add a title above the panels, and a figure legend if there are ``entries``."""
    width = figure.get_figwidth() - 0.3
    legend_inches = _count_legend_rows(entries, width) * LEGEND_ROW_INCHES
    _reserve_header(figure, TITLE_INCHES + legend_inches)
    height = figure.get_figheight()
    figure.suptitle(truncate_label(title, int(12 * width)), y=1 - 0.1 / height, parse_math=False)
    if entries:
        anchor = (0.5, 1 - TITLE_INCHES / height)
        _add_legend(figure, entries, width, loc="upper center", bbox_to_anchor=anchor)


def truncate_label(text: str, max_length: int = MAX_LABEL_LENGTH) -> str:
    """Return ``text`` on one line, with its middle elided if it exceeds ``max_length``."""
    text, half_length = " ".join(text.split()), (max_length - 1) // 2
    return text if len(text) <= max_length else f"{text[:half_length]}…{text[-half_length:]}"


def _count_legend_columns(entries: Sequence[LegendEntry], width_inches: float) -> int:
    """Return the largest number of legend columns that fits into ``width_inches``."""
    entry_widths = np.array([len(truncate_label(text)) + HANDLE_CHARACTERS for text, _ in entries])
    for column_count in range(len(entries), 1, -1):
        columns = np.array_split(entry_widths, column_count)
        if sum(column.max() for column in columns) <= width_inches * CHARACTERS_PER_INCH:
            return column_count
    return 1


def _count_legend_rows(entries: Sequence[LegendEntry], width_inches: float) -> int:
    return math.ceil(len(entries) / _count_legend_columns(entries, width_inches))


def _add_legend(
    parent: "Axes | Figure", entries: Sequence[LegendEntry], width_inches: float, **position: Any
) -> None:
    """Add a legend of at most ``width_inches``. Labels are literal text, never mathtext."""
    from matplotlib.lines import Line2D

    legend = parent.legend(
        [Line2D([], [], **style) for _, style in entries],
        [truncate_label(text) for text, _ in entries],
        ncols=_count_legend_columns(entries, width_inches),
        fontsize=LEGEND_POINTS,
        frameon=False,
        borderpad=0,
        borderaxespad=0.3,
        labelspacing=0.25,
        columnspacing=1,
        handlelength=1.8,
        handletextpad=0.4,
        **position,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _abridge_legend(entries: Sequence[LegendEntry]) -> list[LegendEntry]:
    """Replace the entries before the last by their count, until MAX_LEGEND_ROWS suffice."""
    abridged = list(entries)
    for shown_count in range(min(len(entries), MAX_LEGEND_ENTRIES), 0, -1):
        if shown_count < len(entries):
            ellipsis: LegendEntry = (f"… {len(entries) - shown_count} more", {"linestyle": ""})
            abridged = [*entries[: shown_count - 1], ellipsis, entries[-1]]
        if _count_legend_rows(abridged, AXES_INCHES[0]) <= MAX_LEGEND_ROWS:
            break
    return abridged


def decorate_axes(
    axes: "Axes", title: str, xlabel: str, ylabel: str, entries: Sequence[LegendEntry] = ()
) -> None:
    """Add the title, the axis labels, grid lines, and a legend between the title and the axes."""
    entries = _abridge_legend(entries)
    if entries:
        _add_legend(axes, entries, AXES_INCHES[0], loc="lower left", bbox_to_anchor=(0, 1))
    # Explicit positions keep Matplotlib from measuring every tick label repeatedly.
    legend_height = _count_legend_rows(entries, AXES_INCHES[0]) * LEGEND_ROW_INCHES / AXES_INCHES[1]
    title = truncate_label(title)
    axes.set_title(title, fontsize=10, loc="left", y=1 + legend_height, parse_math=False)
    axes.set_xlabel(xlabel, fontsize=9, parse_math=False)
    axes.set_ylabel(truncate_label(ylabel, 32), fontsize=9, parse_math=False)
    axes.xaxis.set_label_coords(0.5, -0.14)
    width_inches = axes.bbox.width / axes.figure.dpi
    axes.yaxis.set_label_coords(-0.175 * AXES_INCHES[0] / width_inches, 0.5)
    axes.tick_params(labelsize=8)
    axes.locator_params(axis="x", nbins=7)
    axes.yaxis.set_major_formatter(_format_tick)
    axes.grid(alpha=0.25)


def _format_tick(value: float, _position: Any) -> str:
    """Format the full value: a common factor or offset would overlap the legend."""
    return f"{value:.6g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def get_colors(count: int) -> list[Any]:
    """Return ``count`` colors from the palette or, if it is too short, a sequential colormap."""
    from matplotlib import colormaps

    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))
