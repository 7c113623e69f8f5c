"""Plot the region of a certificate. A plot is no part of a proof."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...common.validation import Floats
from ...envs import Plant
from .certificate import Certificate
from .exact.loop import UnsupportedError, build_exact_loop
from .interval.claim import LyapunovClaim, SublevelRegion
from .interval.intervals import Interval
from .sampled.enclosure.midpoint_radius import IntervalArray
from .sampled.proof import SampledProof

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GRID_SIZE = 401
REGION_COLOR = "#0072b2"
VIOLATION_COLOR = "#d55e00"
ULTIMATE_BOUND_COLOR = "#009e73"
STREAMLINE_COLOR = "#8c8c8c"
_ANGLES = np.linspace(0, 2 * np.pi, 361)


class _RegionGrid(NamedTuple):
    """A square grid of states.

    Attributes:
        states: Shape (`GRID_SIZE`, `GRID_SIZE`, 2).
        points: The same states as rows of arguments for a `LyapunovClaim`.
        is_inside: True in the component of V ≤ level that contains the equilibrium.
    """

    states: Floats
    points: Floats
    is_inside: Any


def require_two_states(plant: Plant) -> None:
    """Raise `ValueError` for a continuous plant that does not have exactly two states."""
    if len(plant.states) != 2 and plant.sample_time is None:
        raise ValueError(f"a region is drawn for 2 states, and the plant has {len(plant.states)}")


def create_figure(width: float, height: float) -> "Figure":
    """Create a figure of this size in inches. Matplotlib is imported on the first call."""
    from ...common.notebook_figure import NotebookFigure

    return NotebookFigure(figsize=(width, height), layout="constrained")


def get_state_label(plant: Plant, proof: SampledProof | None, index: int) -> str:
    """Return the axis label of a plant state, or of a later entry of the state of ``proof``."""
    if proof is None or index < len(plant.states):
        return plant.display.label(plant.states[index])
    return proof.model.state_names[index]


def _trace_ellipse(shape: Any, level: float) -> Floats:
    """Return points of the ellipse x'·shape⁻¹·x = level, shape (2, point_count)."""
    eigenvalues, eigenvectors = np.linalg.eigh(shape)
    semi_axes = eigenvectors * np.sqrt(level * eigenvalues.clip(0))
    return semi_axes @ np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


def trace_projection(proof: SampledProof, indices: list[int], level: float) -> Floats:
    """Return the outline of the projection of V ≤ ``level`` on the two states at ``indices``."""
    return _trace_ellipse(np.linalg.inv(proof.matrix)[np.ix_(indices, indices)], level)


def _choose_window(certificate: Certificate, region: SublevelRegion) -> tuple[Floats, Floats]:
    """Return the lowest and the highest state to show."""
    if certificate.extent is not None and np.isfinite(certificate.extent).all():
        return certificate.extent
    states = [region.claim.plant.initial_state, certificate.counterexample]
    offsets = np.array([state for state in states if state is not None]) - region.center
    half_width = 1.5 * max(np.abs(offsets).max(), 10 * region.inner_radius) or 1.0
    return region.center - half_width, region.center + half_width


def _sample_region(region: SublevelRegion, low: Floats, high: Floats) -> _RegionGrid:
    states = np.stack(np.meshgrid(*np.linspace(low, high, GRID_SIZE).T), axis=-1)
    points = region.append_time_variables(states.reshape(-1, 2))
    values = region.claim.lyapunov.enclose_points(points).high.reshape(GRID_SIZE, -1)
    components, _ = ndimage.label(values <= region.level, np.ones((3, 3)))
    distances = np.linalg.norm((states - region.center) / (high - low), axis=-1)
    equilibrium_component = components.flat[np.argmin(distances)]
    return _RegionGrid(states, points, (components == equilibrium_component) & (components > 0))


def _draw_continuous_region(axes: "Axes", plant: Plant, certificate: Certificate) -> list["Artist"]:
    """Draw the region, the streamlines and the grid points with Ψ > 0. Return legend handles."""
    from matplotlib.patches import Patch

    design = certificate.params, certificate.params
    try:
        loop = build_exact_loop(plant, design, certificate.condition, lyapunov=certificate.lyapunov)
        claim = LyapunovClaim(loop)
    except UnsupportedError as error:
        raise ValueError(f"there is no region to draw: {error}") from error
    time = certificate.time or 0.0
    region = SublevelRegion(claim, certificate.level, certificate.inner_radius, time)
    low, high = _choose_window(certificate, region)
    grid = _sample_region(region, low, high)
    if certificate.extent is not None and grid.is_inside.sum() > GRID_SIZE:
        region_states = grid.states[grid.is_inside]
        low, high = region_states.min(axis=0), region_states.max(axis=0)
    grid = _sample_region(region, low - (high - low) / 3, high + (high - low) / 3)

    x, y = grid.states.transpose(2, 0, 1)
    derivatives = [item.bounds.low for item in claim.dynamics(Interval(grid.points, grid.points))]
    dx, dy = np.ma.masked_invalid(np.reshape(derivatives, (2, GRID_SIZE, GRID_SIZE)))
    axes.streamplot(x[0], y[:, 0], dx, dy, color=STREAMLINE_COLOR, linewidth=0.5, arrowsize=0.7)
    is_violated = claim.psi.enclose_points(grid.points).low.reshape(x.shape) > 0
    region_label = "proved region" if certificate.status == "proved" else "region, not proved"
    handles: list[Artist] = []
    for mask, color, label in (
        (grid.is_inside, REGION_COLOR, region_label),
        (is_violated, VIOLATION_COLOR, "Ψ > 0 (sampled)"),
    ):
        axes.contourf(x, y, mask.astype(float), [0.5, 1.5], colors=[color], alpha=0.3)
        handles.append(Patch(color=color, alpha=0.3, label=label))
    handles += axes.plot(*region.center, "k+", label="equilibrium")
    if certificate.counterexample is not None:
        handles += axes.plot(*certificate.counterexample, "kX", label="counterexample")
    axes.set(xlim=x[0, [0, -1]], ylim=y[[0, -1], 0])
    return handles


def _draw_sampled_region(axes: "Axes", plant: Plant, certificate: Certificate) -> list["Artist"]:
    """Draw the region and the ultimate bound in the first two states. Return legend handles."""
    proof: SampledProof | None = certificate.sampled
    if proof is None:
        raise ValueError(f"there is no region to draw: {certificate.reason}")
    if len(proof.matrix) < 2:
        raise ValueError("a region is drawn for 2 states or more, and the loop has 1")
    center = IntervalArray.from_value(proof.center.point).mid[proof.model.state_indices[:2], None]
    initial_state = proof.model.enclose_initial_state(np.array(plant.initial_state))
    level, label = proof.level, "proved region"
    if proof.is_global:
        level = max(proof.bound_value(initial_state, 0.0), 4 * proof.ultimate_level) or 1.0
        label = "a level of V; every state is proved"
    if len(proof.matrix) > 2:
        outline = center + trace_projection(proof, [0, 1], level)
        axes.plot(*outline, color=REGION_COLOR, linestyle="--", label="projection of the region")
        label += ", other states at equilibrium"
    section = center + _trace_ellipse(np.linalg.inv(proof.matrix[:2, :2]), level)
    axes.fill(*section, color=REGION_COLOR, alpha=0.3, label=label)
    if proof.ultimate_level > 1e-6 * level:
        outline = center + trace_projection(proof, [0, 1], proof.ultimate_level)
        axes.plot(*outline, color=ULTIMATE_BOUND_COLOR, label="ultimate bound")
    axes.plot(*center, "k+", label="equilibrium")
    axes.plot(*initial_state.mid[:2], "ko", label="initial state")
    return axes.get_legend_handles_labels()[0]


def plot_region(plant: Plant, certificate: Certificate) -> "Figure":
    """Plot a two-state certificate: its region, the flow, and the grid points where decay fails.

    For a sampled loop of any size, plot the region in its first two states.

    The plot is no part of the proof.
    """
    require_two_states(plant)
    figure = create_figure(6.4, 5.4)
    axes = figure.subplots()
    if plant.sample_time is None:
        handles, column_count = _draw_continuous_region(axes, plant, certificate), 4
    else:
        handles, column_count = _draw_sampled_region(axes, plant, certificate), 2
    axes.set_xlabel(get_state_label(plant, certificate.sampled, 0), parse_math=False)
    axes.set_ylabel(get_state_label(plant, certificate.sampled, 1), parse_math=False)
    title = f"{plant.name}: {certificate.status} at level {certificate.level:.6g}"
    axes.set_title(title, parse_math=False)
    figure.legend(handles=handles, loc="outside lower center", ncols=column_count, fontsize="small")
    return figure
