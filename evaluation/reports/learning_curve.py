"""Plot the learning curve of a training run."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_learning_curve(training: Mapping[str, Any], title: str = "") -> "Figure":
    """Plot each checkpoint's true validation cost, and mark the selected checkpoint.

    Args:
        training: A `PolicyAgent`'s ``training``.
        title: The environment's name.
    """
    from ...common.notebook_figure import NotebookFigure  # Defers the import of Matplotlib.

    steps, costs = np.transpose(training["curve"])
    best_steps, best_cost = training["best"]
    figure = NotebookFigure(figsize=(9, 3.6), layout="constrained")
    overview, detail = figure.subplots(1, 2, sharex=True)
    for axes, axes_title in ((overview, "All checkpoints"), (detail, "Near the best")):
        axes.plot(steps, costs, marker=".", label="checkpoint")
        axes.plot(best_steps, best_cost, "*", markersize=12, label=f"selected: {best_cost:.5g}")
        axes.set(title=axes_title, xlabel="environment steps")
        axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.3)
    overview.set_ylabel("true cost on the validation episodes")
    overview.legend()
    if best_cost > 0:
        # Early policies can cost 1e9 times the best, which would hide all later progress.
        overview.set_yscale("log")
        detail.set_ylim(0.98 * best_cost, 1.3 * best_cost)
    heading = f"{training['algorithm'].upper()}, seed {training['seed']}"
    figure.suptitle(f"{title}: {heading}" if title else heading, parse_math=False)
    return figure
