"""Plot the certificates of a sampled loop's run. A plot is no part of a proof."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....common.validation import Floats
from ....envs import Plant
from ....envs.model.display import append_unit
from ..plot import (
    REGION_COLOR,
    ULTIMATE_BOUND_COLOR,
    VIOLATION_COLOR,
    create_figure,
    get_state_label,
    trace_projection,
)
from ..sampled.proof import SampledProof
from ..sampled.run import IntervalVerdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STATE_STYLE: dict[str, Any] = {"color": "#404040", "markersize": 3}
# The line style of an interval's certificate, by `IntervalVerdict.is_proved`.
_CLAIM_STYLES: dict[bool, dict[str, Any]] = {
    True: {"color": REGION_COLOR, "label": "proved as it ran"},
    False: {"color": "#e69f00", "linestyle": "--", "label": "nominal stability only"},
}


class _CertifiedState(NamedTuple):
    """The offset from the center and the value of V at the start of a certified interval."""

    proof: SampledProof
    is_proved: bool
    offset: Floats
    value: float


def _draw_value_bounds(axes: "Axes", plant: Plant, verdicts: Sequence[IntervalVerdict]) -> None:
    """Draw V relative to its level at each redesign, and its certified bound from there on."""
    for verdict, start, end in zip(verdicts, plant.times, plant.times[1:], strict=False):
        proof, state = verdict.proof, verdict.state
        if proof is None or state is None:
            axes.axvspan(
                start, end, color=VIOLATION_COLOR, alpha=0.2, linewidth=0, label="no certificate"
            )
            continue
        value, ultimate_level = proof.bound_value(state, start), proof.ultimate_level
        if not proof.is_global:
            scale = proof.level
        else:
            scale = ultimate_level if proof.model.is_disturbed else value or 1.0
        times = np.linspace(start, end, 30)
        decay = np.exp(-proof.decay_rate * (times - start))
        bound = ultimate_level + (value - ultimate_level) * decay
        axes.plot(times, bound / scale, **_CLAIM_STYLES[verdict.is_proved])
        axes.plot(start, value / scale, "o", label="at the redesign", **_STATE_STYLE)
    is_global = all(verdict.proof.is_global for verdict in verdicts if verdict.proof)
    label = "ultimate level, or initial V" if is_global else "boundary of the region"
    axes.axhline(1.0, color=ULTIMATE_BOUND_COLOR, linewidth=1, label=label)
    axes.set(title="Bound on the Lyapunov function", ylabel="V, relative", yscale="log")
    axes.set_xlabel(append_unit("time", plant.display.time_unit), parse_math=False)
    axes.set_ylim(max(axes.get_ylim()[0], 1e-5), max(2.0, 2 * axes.dataLim.ymax))


def _choose_projection(plant: Plant, states: Sequence[_CertifiedState]) -> list[int]:
    """Return the index of the error's first state, and of the other state that deviated most.

    The plant's physical states take precedence over controller states and pending commands.
    """
    loop = plant.closed_loop
    first = int(np.argmax([state in loop.error[0].free_symbols for state in loop.states]))
    deviations: Any = sum(
        item.offset**2 / np.linalg.inv(item.proof.matrix).diagonal() / (item.value or 1.0)
        for item in states
    )
    indices = np.arange(len(deviations))
    is_physical = np.resize(np.logical_not(plant.is_controller_state), len(deviations))
    priorities = deviations + len(states) * (is_physical & (indices < len(plant.states)))
    return [first, int(np.argmax(np.where(indices == first, -1, priorities)))]


def _draw_regions(axes: "Axes", plant: Plant, verdicts: Sequence[IntervalVerdict]) -> None:
    """Draw each interval's region and initial state, projected on two states."""
    states = [
        _CertifiedState(
            proof,
            verdict.is_proved,
            proof.model.compute_offset(proof.center, state, time).mid,
            proof.bound_value(state, time),
        )
        for verdict, time in zip(verdicts, plant.times, strict=False)
        if (proof := verdict.proof) and (state := verdict.state) is not None
    ]
    indices = _choose_projection(plant, states)
    for proof, is_proved, offset, value in states:
        level = max(value, proof.ultimate_level) if proof.is_global else proof.level
        outline = trace_projection(proof, indices, level)
        axes.plot(*outline, linewidth=0.8, alpha=0.6, **_CLAIM_STYLES[is_proved])
        axes.plot(*offset[indices], "o", label="state at its redesign", **_STATE_STYLE)
    axes.set_title("Invariant regions, projected on two states")
    x_label, y_label = (get_state_label(plant, states[0].proof, index) for index in indices)
    axes.set_xlabel(f"{x_label}, from equilibrium", parse_math=False)
    axes.set_ylabel(f"{y_label}, from equilibrium", parse_math=False)


def plot_verdicts(plant: Plant, verdicts: Sequence[IntervalVerdict]) -> "Figure":
    """Plot the certificates of a run, with nominal stability set apart from proved intervals."""
    state_count = max(len(verdict.proof.matrix) for verdict in verdicts if verdict.proof)
    panels = [_draw_value_bounds, _draw_regions] if state_count > 1 else [_draw_value_bounds]
    figure = create_figure(5.2 * len(panels), 4.2)
    for axes, draw in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        draw(axes, plant, verdicts)
        handles, labels = axes.get_legend_handles_labels()
        unique = dict(zip(labels, handles, strict=True))
        axes.legend(unique.values(), unique.keys(), fontsize="small", loc="lower left")
    return figure
