"""Frames for ``env.render()``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..common.validation import Floats
from .model.display import append_unit
from .model.plant import Plant
from .simulation.simulator import Conditions
from .simulation.trajectory import Trajectory, sample_trajectory
from .simulation.true_plant import TruePlant

MAX_LEGEND_LABELS = 8


def _select_state_panel(plant: Plant) -> tuple[str, Sequence[Any]]:
    """Return the title and quantities of the first panel of states, or else all the states."""
    record = plant.curves.record
    for title, keys in record["panels"].items():
        if record["kinds"][keys[0]] == "states":
            return title, plant.display.panels[title]
    return "States", plant.states


def _evaluate_quantities(
    truth: TruePlant,
    quantities: Sequence[Any],
    history: Sequence[Conditions],
    trajectory: Trajectory,
) -> Floats:
    """Return the values of ``quantities`` along ``trajectory``, shape (sample, quantity)."""
    params, physical = (
        np.vstack([getattr(item, name) for item in history])[trajectory.epoch]
        for name in ("params", "physical")
    )
    outputs, curves = trajectory.outputs, truth.model_simulator.plant.curves
    state, physical = truth.get_model_state(trajectory.state), truth.get_model_parameters(physical)
    signals = (state, outputs.inputs, outputs.references, params, physical)
    table = np.hstack([*signals, curves.evaluate_derived(trajectory.time, *signals)])
    return table[:, list(map(curves.columns.index, quantities))]


def draw_frame(truth: TruePlant, history: Sequence[Conditions], state: Floats) -> NDArray[np.uint8]:
    """Plot the first panel of states and the error norm, as an RGB array of shape (480, 640, 3)."""
    plant = truth.model_simulator.plant
    figure = Figure(figsize=(6.4, 4.8), dpi=100, layout="constrained")
    state_axes, error_axes = figure.subplots(2, sharex=True)
    title, quantities = _select_state_panel(plant)
    if history:
        trajectory = sample_trajectory(truth.simulator, history, samples=40)
        labels = list(map(plant.display.label, quantities))
        values = _evaluate_quantities(truth, quantities, history, trajectory)
        lines = state_axes.plot(trajectory.time, values, linewidth=1)
        if len(labels) <= MAX_LEGEND_LABELS:
            legend_options: dict[str, Any] = {
                "loc": "outside lower center",
                "ncols": 3,
                "fontsize": 8,
            }
            for text in figure.legend(lines, labels, **legend_options).get_texts():
                text.set_parse_math(False)
        norm = np.linalg.norm(trajectory.outputs.error, axis=1)
        error_axes.plot(trajectory.time, norm, color="black", linewidth=1)
        if (norm > 0).any():
            error_axes.set_yscale("log")
    else:
        title = "States"
        state_axes.plot([0.0], state[None], ".")
    state_axes.set_title(plant.name, parse_math=False)
    state_axes.set_ylabel(title, parse_math=False)
    state_axes.set_xlim(0, plant.duration)
    error_axes.set(xlabel=append_unit("time", plant.display.time_unit), ylabel="‖error‖")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
