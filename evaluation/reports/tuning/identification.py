"""The parts of a tuning report that show the model: candidates, residuals, and a failed fit."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ....agents.identification.comparison import Comparison
from ....agents.identification.plots import BLUE, GREY, MAX_COLUMNS, PlotLine, plot_signal_grid
from ....agents.identification.process_models import Candidate
from ....common.validation import Floats
from ....envs import Plant
from ..html import Page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = tuple[list[str], list[list[Any]]]
DOT_STYLE = {"linestyle": "", "marker": ".", "markersize": 3}


def tabulate_candidates(candidates: Sequence[Candidate]) -> Table:
    """Return a header and one row per model structure, best BIC first."""
    best_bic = min((item.bic for item in candidates), default=0.0)
    rows: list[list[Any]] = [
        [
            item.name + " (selected)" * item.is_selected,
            item.gain,
            round(item.fit_percent, 1),
            round(item.bic - best_bic, 1),
        ]
        for item in sorted(candidates, key=lambda item: item.bic)
    ]
    return ["candidate model", "gain", "fit (%)", "BIC above the best"], rows


def add_candidates(page: Page, candidates: Sequence[Candidate]) -> None:
    """Add the table of candidate models to ``page``, if there are any."""
    if candidates:
        page.add_table(
            *tabulate_candidates(candidates),
            "Initial estimates, ranked by the Bayesian information criterion (BIC) of their "
            "prediction errors. An integrator's gain is a rate.",
        )


def plot_residuals(
    plant: Plant, fitted: Sequence[Comparison], held_out: Sequence[Comparison]
) -> "Figure":
    """Plot measured minus simulated outputs, with one column per log."""
    columns = []
    for kind, comparisons in (("fitted", fitted), ("held-out", held_out)):
        for number, item in enumerate(comparisons, 1):
            zero = PlotLine(item.time[[0, -1]], np.zeros(2), {"color": GREY, "linewidth": 1})
            panels = {
                f"residual of {name}": [
                    PlotLine(item.time, values, DOT_STYLE | {"color": BLUE}),
                    zero,
                ]
                for name, values in item.residuals.items()
            }
            suffix = f" {number}" * (len(comparisons) > 1)
            columns.append((f"Residuals of {kind} log{suffix}", panels))
    return plot_signal_grid(plant, columns[-MAX_COLUMNS:])


def build_failure_page(
    cause: str, candidates: Sequence[Candidate], logs: Sequence[tuple[Floats, Mapping[str, Floats]]]
) -> Page:
    """Return the report for ``logs``, each a time and signals by name, that no model explains."""
    from matplotlib.figure import Figure

    page = Page("No gains: no model fits the log")
    page.add_warning(cause)
    add_candidates(page, [item._replace(is_selected=False) for item in candidates])
    for number, (time, signals) in enumerate(logs, 1):
        figure = Figure(figsize=(7, 0.6 + 2.1 * len(signals)), layout="constrained")
        panels = figure.subplots(len(signals), sharex=True, squeeze=False)[:, 0]
        for axes, (name, values) in zip(panels, signals.items(), strict=True):
            axes.plot(time, values, color=BLUE, **DOT_STYLE)
            axes.set_ylabel(name, parse_math=False)
            axes.grid(alpha=0.25)
        panels[-1].set_xlabel("time (s)")
        page.add_figure(figure, f"Log {number}.")
    return page
