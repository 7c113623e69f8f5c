"""Select an episode's panels: those of the plant's display, and default ones for the rest."""

import re
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ...common.validation import Floats
from ...envs.model.display import append_unit
from ...envs.model.margin_requirements import TITLES
from .episode import Episode
from .estimates import get_quantity_label
from .robustness import get_margins_by_name
from .signals import get_assumed_parameters, get_interval_signals, get_sampled_signals

# In the order of drawing. Each is also the stem of an image file.
PANEL_KINDS = (
    *("states", "controls", "error", "lyapunov", "parameters", "disturbances", "estimates"),
    *("gains", "choices", "weights", "margins", "horizon_cost", "cost"),
)
MAX_PANELS = {
    "states": 6,
    "controls": 3,
    "parameters": 3,
    "gains": 4,
    "weights": 2,
    "disturbances": 3,
    "estimates": 6,
}
MAX_UNGROUPED_CURVES = 6  # gains or weights in one panel

Role = Literal["signal", "reference", "assumed", "estimate"]


class Curve(NamedTuple):
    """One line of a panel.

    Attributes:
        time: The time of each value or, for a piecewise constant curve, the interval boundaries.
        band: For an estimate, the lower and the upper edge of its confidence band.
    """

    label: str
    time: Floats
    values: Floats
    role: Role = "signal"
    band: tuple[Floats, Floats] | None = None

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether it has one value for each interval, and is drawn as steps."""
        return len(self.time) > len(self.values)

    def scale_values(self, factor: float) -> "Curve":
        """Return this curve with its values and its band multiplied by ``factor``."""
        band = self.band and (factor * self.band[0], factor * self.band[1])
        return self._replace(values=factor * self.values, band=band)


class Panel(NamedTuple):
    """The content of one axes.

    Attributes:
        kind: One of `PANEL_KINDS`.
        heatmap_labels: For a heatmap, the legend labels of the values 0 and 1.
        infinity_label: The legend label of infinite values; they are not marked if it is None.
    """

    kind: str
    title: str
    ylabel: str
    curves: Sequence[Curve]
    heatmap_labels: tuple[str, ...] = ()
    infinity_label: str | None = None

    @property
    def is_heatmap(self) -> bool:
        """Whether its curves are the rows of a heatmap."""
        return bool(self.heatmap_labels)


def _are_different(first: Floats, second: Floats) -> bool:
    return bool((np.abs(first - second) > 1e-9 * np.abs(first)).any())


def _capitalize_first(text: str) -> str:
    return text[:1].upper() + text[1:]


def _find_varying_parameters(episode: Episode) -> set[str]:
    """Return the parameters that change, are estimated, or differ in the agent's model."""
    true, assumed = dict(get_interval_signals(episode)), dict(get_assumed_parameters(episode))
    return {
        name
        for name in episode.env["parameters"].keys() & true.keys()
        if name in episode.estimates
        or _are_different(true[name], true[name][:1])
        or _are_different(true[name], assumed.get(name, true[name]))
    }


class _PanelBuilder:
    """Builds one episode's panels. A key is the name of a symbol or of a derived expression."""

    def __init__(self, episode: Episode) -> None:
        display = episode.display
        self._episode, self._env = episode, episode.env
        self._names, self._units = display.get("names", {}), display.get("units", {})
        self._kinds = display.get("kinds", {})
        self._disturbances = self._env.get("disturbances", [])
        self._references = [key for key in self._env["references"] if key not in self._disturbances]
        self._time = episode.samples.time
        # An episode that fails at t = 0 still has a design for its first interval.
        end_time = self._time[-1] or self._env["interval"]
        self._interval_edges = np.append(episode.intervals.start, end_time)
        self._by_sample = dict(get_sampled_signals(episode))
        self._by_interval = dict(get_interval_signals(episode))
        self._assumed = dict(get_assumed_parameters(episode))
        if self._assumed:
            derived = episode.intervals.derived_estimate.T
            self._assumed |= dict(zip(display.get("derived", ()), derived, strict=True))
        # An expression of parameters or gains alone is constant over an interval.
        first_samples = np.searchsorted(self._time, episode.intervals.start)
        for key, kind in self._kinds.items():
            if kind in ("parameters", "gains"):
                self._by_interval[key] = self._by_sample[key][first_samples]

    def build_panels(self, varying_parameters: set[str]) -> list[Panel]:
        """Return the panels that have finite data, with unique titles."""
        custom_panels = self._episode.display.get("panels", {})
        custom_keys = set().union(*custom_panels.values())
        disturbances = [key for key in self._disturbances if key not in custom_keys]
        defaults = [
            *self._build_grouped_panels("states", "State", self._env["states"]),
            *self._build_grouped_panels("controls", "Input", self._env["inputs"]),
            *self._build_parameter_panels(varying_parameters),
            *self._build_grouped_panels("disturbances", "Disturbance", disturbances),
            *self._build_unmodeled_panels(),
            *self._build_design_panels("gains", "Gain", "Controller gains"),
            *self._build_design_panels("weights", "Weight", "Lyapunov weights"),
            *self._build_choice_panels(),
            *self._build_margin_panels(),
            *self._build_metric_panels(),
        ]
        panels, overridden_kinds = [], set()
        for title, keys in custom_panels.items():
            kind = self._kinds[keys[0]]
            overridden_kinds.add(kind)
            panels.append(
                self._build_panel("states" if kind == "references" else kind, title, keys)
            )
        panels += [panel for panel in defaults if panel.kind not in overridden_kinds]

        panels_by_title: dict[str, Panel] = {}
        for panel in panels:
            if any(np.isfinite(curve.values).any() for curve in panel.curves):
                title, number = panel.title, 1
                while title in panels_by_title:
                    number += 1
                    title = f"{panel.title} ({number})"
                panels_by_title[title] = panel._replace(title=title)
        return list(panels_by_title.values())

    def _get_name(self, key: str) -> str:
        return str(self._names.get(key, key))

    def _build_curves(self, key: str, label: str) -> Iterator[Curve]:
        """Yield the true curve of ``key``, and then the agent's estimated or assumed one."""
        if key not in self._by_interval:
            is_exogenous = key in self._references or self._kinds.get(key) == "references"
            role: Role = "reference" if is_exogenous and key not in self._disturbances else "signal"
            yield Curve(label, self._time, self._by_sample[key], role)
        elif not np.isnan(self._by_interval[key]).all():
            yield Curve(label, self._interval_edges, self._by_interval[key])
        is_parameter = key in self._env["parameters"] or self._kinds.get(key) == "parameters"
        if estimate := self._episode.estimates.get(key):
            band = estimate.low, estimate.high
            yield Curve(label, estimate.time, estimate.value, "estimate", band)
        elif (
            is_parameter
            and key in self._assumed
            and _are_different(self._by_interval[key], self._assumed[key])
        ):
            yield Curve(label, self._interval_edges, self._assumed[key], "assumed")

    def _build_panel(self, kind: str, title: str, keys: Sequence[str]) -> Panel:
        """Build a line panel. A common unit labels the axis; different units go in the legend."""
        units = [self._units.get(key, "") for key in keys]
        common_unit = units[0] if len(set(units)) == 1 else ""
        curves: list[Curve] = []
        for key, unit in zip(keys, units, strict=True):
            label = append_unit(self._get_name(key), "" if common_unit else unit)
            curves += self._build_curves(key, label)
        return Panel(kind, title, common_unit or "value", curves)

    def _group_keys(self, keys: Sequence[str]) -> list[list[str]]:
        """Group by unit or, without one, by stem, as for x1 and x2 or for i_d and i_q."""
        groups: dict[tuple[str, bool], list[str]] = {}
        for key in keys:
            unit_or_stem = self._units.get(key) or re.split(r"[_\d]", key)[0]
            groups.setdefault((unit_or_stem, key in self._units), []).append(key)
        return list(groups.values())

    def _format_title(self, noun: str, keys: Sequence[str]) -> str:
        names = [self._get_name(key) for key in keys]
        if len(keys) == 1:
            return _capitalize_first(names[0]) if keys[0] in self._names else f"{noun} {keys[0]}"
        listing = ", ".join(names)
        return f"{noun}s {listing}" if len(listing) < 28 else f"{noun}s {keys[0]} … {keys[-1]}"

    def _build_grouped_panels(self, kind: str, noun: str, keys: Sequence[str]) -> Iterator[Panel]:
        """Yield a panel for each group of ``keys``, merging groups beyond `MAX_PANELS`."""
        if not (groups := self._group_keys(keys)):
            return
        for indices in np.array_split(range(len(groups)), min(len(groups), MAX_PANELS[kind])):
            panel_keys = [key for index in indices for key in groups[index]]
            panel = self._build_panel(kind, self._format_title(noun, panel_keys), panel_keys)
            curves = list(panel.curves)
            if kind == "states":
                for key in self._find_tracked_references(panel_keys):
                    curves += self._build_curves(key, self._get_name(key))
            yield panel._replace(curves=curves)

    def _find_tracked_references(self, states: Sequence[str]) -> list[str]:
        """Return the references from which one of ``states`` deviates by under 50% on average."""

        def is_tracking(state: str, reference: str) -> bool:
            units = {self._units[key] for key in (state, reference) if key in self._units}
            mean_error = np.abs(self._by_sample[state] - self._by_sample[reference]).mean()
            return len(units) < 2 and mean_error < 0.5 * np.abs(self._by_sample[reference]).mean()

        return [key for key in self._references if any(is_tracking(x, key) for x in states)]

    def _build_parameter_panels(self, varying: set[str]) -> Iterator[Panel]:
        """Yield grouped panels or, for too many groups, one panel of normalized values."""
        keys = [
            key for key in self._env["parameters"] if key in varying and key in self._by_interval
        ]
        if len(self._group_keys(keys)) <= MAX_PANELS["parameters"]:
            yield from self._build_grouped_panels("parameters", "Parameter", keys)
            return
        curves = [
            curve.scale_values(1 / (np.abs(self._by_interval[key]).max() or 1))
            for key in keys
            for curve in self._build_curves(key, self._get_name(key))
        ]
        yield Panel("parameters", "Parameters", "fraction of the true maximum", curves)

    def _build_unmodeled_panels(self) -> Iterator[Panel]:
        """Yield a panel for each estimated quantity that is not in the plant's equations."""
        keys = [key for key in self._episode.estimates if key not in self._by_sample]
        for key in keys[: MAX_PANELS["estimates"]]:
            estimate, label = self._episode.estimates[key], get_quantity_label(self._episode, key)
            curves = []
            if np.isfinite(estimate.truth[0]):
                curves.append(Curve(label.name, self._interval_edges[[0, -1]], estimate.truth[:1]))
            band = estimate.low, estimate.high
            curves.append(Curve(label.name, estimate.time, estimate.value, "estimate", band))
            scaled = [curve.scale_values(label.factor) for curve in curves]
            yield Panel("estimates", _capitalize_first(label.name), label.unit or "value", scaled)

    def _build_design_panels(self, kind: str, noun: str, title: str) -> Iterator[Panel]:
        """Yield one panel, grouped panels or a heatmap, by the number of gains or weights."""
        keys = [key for key in self._env[kind] if key not in self._env.get("choices", ())]
        if 0 < len(keys) <= MAX_UNGROUPED_CURVES:
            yield self._build_panel(kind, title, keys)
        elif len(self._group_keys(keys)) <= MAX_PANELS[kind]:
            yield from self._build_grouped_panels(kind, noun, keys)
        else:
            design_keys = self._env["gains"] + self._env["weights"]
            bounds = dict(zip(design_keys, np.transpose(self._env["bounds"]), strict=True))
            normalized = {
                key: (self._by_interval[key] - bounds[key][0]) / (np.ptp(bounds[key]) or 1)
                for key in keys
            }
            yield self._build_heatmap(kind, title, ("lower bound", "upper bound"), normalized)

    def _build_choice_panels(self) -> Iterator[Panel]:
        rows = {}
        for key, choice in self._env.get("choices", {}).items():
            indices = np.abs(self._by_interval[key][:, None] - choice["values"]).argmin(axis=1)
            rows[key] = indices / max(len(choice["values"]) - 1, 1)
        if rows:
            yield self._build_heatmap("choices", "Choices", ("first value", "last value"), rows)

    def _build_heatmap(
        self, kind: str, title: str, labels: tuple[str, str], rows: dict[str, Floats]
    ) -> Panel:
        curves = [Curve(self._get_name(key), self._interval_edges, rows[key]) for key in rows]
        return Panel(kind, title, "", curves, heatmap_labels=labels)

    def _build_metric_panels(self) -> Iterator[Panel]:
        """Yield the error norm, V, the predicted cost and the cumulative cost."""
        samples, intervals = self._episode.samples, self._episode.intervals
        units = {self._units.get(key, "") for key in self._episode.display.get("errors", ())}
        norm_label = append_unit("‖e‖", units.pop() if len(units) == 1 else "")
        error_norm = Curve("", self._time, np.linalg.norm(samples.error, axis=1))
        yield Panel("error", "Error norm", norm_label, [error_norm])
        if samples.lyapunov.any():  # A V without a closed form is recorded as 0.
            lyapunov = Curve("", self._time, samples.lyapunov)
            yield Panel("lyapunov", "Lyapunov candidate", "V", [lyapunov])
        if not np.isnan(intervals.horizon_cost).all():  # A tuner's run has no prediction.
            prediction = Curve("", self._interval_edges, intervals.horizon_cost)
            yield Panel("horizon_cost", "Horizon cost", "predicted cost", [prediction])
        cumulative_cost = np.append(0, intervals.terms.sum(axis=1).cumsum())
        yield Panel(
            "cost", "Cost so far", "cost", [Curve("", self._interval_edges, cumulative_cost)]
        )

    def _build_margin_panels(self) -> Iterator[Panel]:
        requirements = self._env.get("margins", {})
        ylabels = {"phase": "degrees", "delay": self._episode.time_unit or "time"}
        for name, values in get_margins_by_name(self._episode).items():
            if not np.isfinite(values).any():
                continue
            curves = [Curve("true loop", self._interval_edges, values)]
            if name in requirements:
                limit = np.array([requirements[name]])
                curves.append(Curve("limit", self._interval_edges[[0, -1]], limit, "reference"))
            yield Panel(
                "margins",
                TITLES[name].capitalize(),
                ylabels.get(name, "ratio"),
                curves,
                infinity_label="unstable" if name == "sensitivity" else "infinite",
            )


def choose_panels(episodes: Sequence[Episode]) -> list[list[Panel]]:
    """Return each episode's panels. Panels of different episodes correspond by title."""
    varying_parameters = set().union(*map(_find_varying_parameters, episodes))
    with np.errstate(all="ignore"):
        return [_PanelBuilder(episode).build_panels(varying_parameters) for episode in episodes]


class EpisodeEvents(NamedTuple):
    """The times of an episode's events.

    Attributes:
        parameter_changes: The start and end time of each change; equal for a step.
    """

    parameter_changes: set[tuple[float, float]]
    state_jump_times: Floats
    redesign_times: Floats


def find_events(episode: Episode) -> EpisodeEvents:
    """Return the events after t = 0. A redesign counts only if it changed the design."""
    intervals, changes = episode.intervals, set()
    times = intervals.start[1:]
    for parameter in np.nan_to_num(intervals.physical.T) if intervals.physical.size else ():
        # A ramp has equal increments, which distinguishes it from consecutive steps.
        increments = np.diff(parameter)
        is_same_increment = np.isclose(increments[1:], increments[:-1], rtol=1e-6, atol=0)
        for run in np.split(np.arange(len(increments)), np.flatnonzero(~is_same_increment) + 1):
            if increments[run].any():
                changes.add((float(times[run[0]]), float(times[run[-1]])))
    state_jump_times = times[intervals.kick[1:] > 0] if intervals.kick.size else times[:0]
    redesign_times = times[np.diff(intervals.params, axis=0).any(axis=1)]
    return EpisodeEvents(changes, state_jump_times, redesign_times)
