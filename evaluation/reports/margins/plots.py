"""Bode, Nyquist and sensitivity plots of loop transfer functions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ....common import figure_layout
from ....common.figure_layout import LegendEntry, LineStyle
from ....common.validation import Floats
from ....envs import Plant

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GUIDE_STYLE: LineStyle = {"color": figure_layout.NEUTRAL_COLOR, "linewidth": 0.7}
LIMIT_STYLE: LineStyle = {"color": figure_layout.FAULT_COLOR, "linestyle": "--", "linewidth": 0.9}
MIN_GAIN_FOR_PHASE = 1e-3  # The phase is not drawn where |L| is smaller.


def _select_frequencies(frequencies: Floats, loops: NDArray[np.complex128]) -> NDArray[np.bool_]:
    """Select from 1.5 decades below the frequency at which any S leaves its low-frequency value."""
    sensitivities = 1 / (1 + loops)
    has_changed = (np.abs(sensitivities - sensitivities[:, :1]) > 0.1).any(axis=0)
    return frequencies >= (frequencies[has_changed.argmax()] / 30 if has_changed.any() else 0)


def _compute_phase(loop: NDArray[np.complex128]) -> Floats:
    """Return the unwrapped phase in degrees, on the branch near −180° where L is closest to −1."""
    phase = np.degrees(np.unwrap(np.nan_to_num(np.angle(loop))))
    critical_index = np.nan_to_num(np.abs(1 + loop)).argmin()
    return np.asarray(phase - 360 * np.round((phase[critical_index] + 179) / 360))


@np.errstate(all="ignore")
def draw_loops(
    title: str,
    plant: Plant,
    frequencies: Floats,
    responses: Mapping[str, NDArray[np.complex128]],
    is_stable: bool,
) -> "Figure":
    """Plot the gain, phase, Nyquist curve and |S| of each actuator's loop L in ``responses``."""
    loops = np.array(list(responses.values()))
    is_selected = _select_frequencies(frequencies, loops)
    frequencies, loops = frequencies[is_selected], loops[:, is_selected]
    figure, (gain_axes, nyquist_axes, phase_axes, sensitivity_axes) = figure_layout.create_figure(
        4, 2
    )
    entries: list[LegendEntry] = []
    for name, loop, color in zip(
        responses, loops, figure_layout.get_colors(len(loops)), strict=True
    ):
        style: LineStyle = {"color": color, "linewidth": 1.2}
        entries.append((name, style))
        magnitude = np.abs(loop)
        phase = np.where(magnitude > MIN_GAIN_FOR_PHASE, _compute_phase(loop), np.nan)
        gain_axes.plot(frequencies, 20 * np.log10(magnitude), **style)
        phase_axes.plot(frequencies, phase, **style)
        nyquist_axes.plot(loop.real, loop.imag, **style)
        nyquist_axes.plot(loop.real, -loop.imag, color=color, linewidth=0.6, alpha=0.4)
        sensitivity_axes.plot(frequencies, 1 / np.abs(1 + loop), **style)

    gain_axes.axhline(0, **GUIDE_STYLE)
    gain_axes.set_ylim(bottom=max(gain_axes.get_ylim()[0], 20 * np.log10(MIN_GAIN_FOR_PHASE)))
    phase_axes.axhline(-180, **GUIDE_STYLE)
    min_phase, max_phase = phase_axes.get_ylim()
    phase_axes.set_ylim(max(min_phase, -540), min(max_phase, 180))
    unit_circle = np.exp(2j * np.pi * np.linspace(0, 1, 100))
    nyquist_axes.plot(unit_circle.real, unit_circle.imag, **GUIDE_STYLE, linestyle=":")
    nyquist_axes.plot(-1, 0, marker="+", color=figure_layout.FAULT_COLOR, markersize=9)
    nyquist_axes.set(xlim=(-3.3, 1.8), ylim=(-1.5, 1.5))
    sensitivity_axes.set_ylim(bottom=0)
    limit_entries: list[LegendEntry] = []
    if limit := plant.margins.get("sensitivity"):
        nyquist_axes.plot(unit_circle.real / limit - 1, unit_circle.imag / limit, **LIMIT_STYLE)
        sensitivity_axes.axhline(limit, **LIMIT_STYLE)
        limit_entries = [("limit", LIMIT_STYLE)]

    xlabel = f"frequency (rad/{plant.display.time_unit or 'time'})"
    sensitivity_title = "Sensitivity" if is_stable else "|1/(1 + L)| (unstable: not a margin)"
    figure_layout.decorate_axes(gain_axes, "Loop gain", xlabel, "|L| (dB)", entries)
    figure_layout.decorate_axes(phase_axes, "Loop phase", xlabel, "phase (°)")
    figure_layout.decorate_axes(
        nyquist_axes, "Nyquist curve", "real part", "imaginary part", limit_entries
    )
    figure_layout.decorate_axes(sensitivity_axes, sensitivity_title, xlabel, "|S|", limit_entries)
    for axes in (gain_axes, phase_axes, sensitivity_axes):
        axes.set_xscale("log")
        axes.set_xlim(frequencies[0], frequencies[-1])
    figure_layout.add_header(figure, title)
    return figure
