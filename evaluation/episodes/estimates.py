"""Collect an agent's estimates during an episode, and compare them with the true values."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...common.validation import Floats
from ...envs.model.display import TIME_UNITS, append_unit
from ...envs.model.plant import Plant
from .rows import BAND_SIGMAS, EpisodeSignals, ParameterEstimate
from .signals import get_sampled_signals

LAG_KEY, GAIN_KEY, RESONANCE_KEY = "extra lag", "loop gain", "resonance"
MISSING_VALUE = "–"
_FINER_TIME_UNITS = {"ms": "us", "s": "ms", "min": "s", "h": "min", "day": "h"}


class EstimateCollector:
    """Accumulates an agent's optional ``estimates``: rows of time, value and standard deviation."""

    def __init__(self, agent: Any) -> None:
        self._agent = agent
        self._chunks: dict[str, list[Floats]] = {}

    def collect_rows(self) -> None:
        """Append the agent's rows that are finite and later than those already collected."""
        estimates = getattr(self._agent, "estimates", None)
        if not isinstance(estimates, Mapping):
            return
        for key, value in estimates.items():
            rows, chunks = self._validate_rows(key, value), self._chunks.get(str(key), [])
            last_time = chunks[-1][-1, 0] if chunks else -np.inf
            rows = rows[np.isfinite(rows).all(axis=1) & (rows[:, 0] > last_time)]
            if len(rows):
                self._chunks[str(key)] = [*chunks, rows[rows[:, 0].argsort(kind="stable")]]

    def _validate_rows(self, key: object, value: Any) -> Floats:
        """Return ``value`` with shape (row_count, 3); warn and return no rows if it is invalid."""
        try:
            rows = np.array(value, float, ndmin=2)
            if not rows.size or (rows.shape[1:] == (3,) and not (rows[:, 2] < 0).any()):
                return rows.reshape(-1, 3)
        except (TypeError, ValueError):
            pass
        warnings.warn(
            f"{type(self._agent).__name__}.estimates[{key!r}] is not recorded: it must have rows "
            "of a time, a value and a non-negative standard deviation",
            stacklevel=2,
        )
        return np.empty((0, 3))

    @property
    def rows(self) -> dict[str, Floats]:
        """All collected rows of each quantity, shape (row_count, 3)."""
        return {key: np.vstack(chunks) for key, chunks in self._chunks.items()}

    @property
    def notices(self) -> list[str]:
        """The agent's optional ``notices``."""
        notices = getattr(self._agent, "notices", ())
        return list(map(str, notices)) if isinstance(notices, list | tuple) else []


def _get_true_values(episode: EpisodeSignals, key: str, time: Floats, true_lag: float) -> Floats:
    """Return the left limit of ``key`` at each ``time``: no estimate can reflect a jump then."""
    signals, sample_times = dict(get_sampled_signals(episode)), episode.samples.time
    if key not in signals:
        return np.full_like(time, {LAG_KEY: true_lag, GAIN_KEY: 1.0}.get(key, np.nan))
    if key in episode.env["states"]:
        return np.interp(time, sample_times, signals[key])
    previous_samples = np.searchsorted(sample_times, time * (1 - 1e-12)) - 1
    return signals[key][np.maximum(previous_samples, 0)]


def _propagate_to_derived(
    episode: EpisodeSignals, plant: Plant, rows: Mapping[str, Floats], true_lag: float
) -> dict[str, ParameterEstimate]:
    """Return estimates of the panels' expressions that depend on estimated parameters.

    Each parameter's band is mapped through the expression, and the effects of several parameters
    are added in quadrature, as if they were independent.
    """
    curves, estimated = plant.curves, [name for name in plant.physical_names if name in rows]
    if not estimated or not curves.derived:
        return {}
    time = np.unique(np.concatenate([rows[name][:, 0] for name in estimated]))
    parameters, bands = np.tile(plant.nominal, (len(time), 1)), {}
    for name in estimated:
        index, (times, means, deviations) = plant.physical_index(name), rows[name].T
        mean, deviation = np.interp(time, times, means), np.interp(time, times, deviations)
        band = mean + BAND_SIGMAS * np.outer([-1, 1], deviation)
        # Beyond its bounds a parameter may be unphysical, such as a negative mass.
        low, high = getattr(plant.uncertain.get(index), "bounds", (-np.inf, np.inf))
        parameters[:, index] = mean
        bands[index] = band.clip(np.fmin(low, mean), np.fmax(high, mean))

    signal_count = len(curves.columns) - len(curves.derived) - parameters.shape[1]
    zero_signals = np.zeros((len(time), signal_count))
    values = curves.evaluate_derived(time, zero_signals, parameters)
    effects = np.empty((len(estimated), 2, *values.shape))  # parameter, band edge, time, expression
    for row, (index, band) in enumerate(bands.items()):
        for side, edge in enumerate(band):
            perturbed = parameters.copy()
            perturbed[:, index] = edge
            effects[row, side] = curves.evaluate_derived(time, zero_signals, perturbed) - values
    lows = values - np.linalg.norm((-effects).max(axis=1).clip(0), axis=0)
    highs = values + np.linalg.norm(effects.max(axis=1).clip(0), axis=0)

    estimates = {}
    for column, key in enumerate(curves.derived):
        sources = [name for name in estimated if name in curves.parameters_by_key[key]]
        if sources and episode.display["kinds"][key] == "parameters":
            truth = _get_true_values(episode, key, time, true_lag)
            estimates[key] = ParameterEstimate(
                time, values[:, column], lows[:, column], highs[:, column], truth, sources
            )
    return estimates


def build_estimates(
    episode: EpisodeSignals, plant: Plant, rows: Mapping[str, Floats], true_lag: float
) -> dict[str, ParameterEstimate]:
    """Combine `EstimateCollector.rows` with the true values, and add the derived parameters.

    ``true_lag`` is the hidden delay plus the hidden lag.
    """
    estimates = _propagate_to_derived(episode, plant, rows, true_lag)
    for key, table in rows.items():
        time, value, deviation = table.T
        half_width = BAND_SIGMAS * deviation
        truth = _get_true_values(episode, key, time, true_lag)
        estimates[key] = ParameterEstimate(
            time, value, value - half_width, value + half_width, truth
        )
    return estimates


class QuantityLabel(NamedTuple):
    """A quantity's display name and unit, and the factor that converts it to that unit."""

    name: str
    unit: str
    factor: float = 1.0


def get_quantity_label(episode: EpisodeSignals, key: str) -> QuantityLabel:
    """Return the label of ``key``. A lag is much shorter than an interval, so its unit is finer."""
    display = episode.display
    if key not in (LAG_KEY, RESONANCE_KEY) or key in dict(get_sampled_signals(episode)):
        name, unit = display.get("names", {}).get(key, key), display.get("units", {}).get(key, "")
        return QuantityLabel(name, unit)
    if key == RESONANCE_KEY:
        return QuantityLabel(key, "Hz")
    time_unit = display.get("time_unit", "s")
    unit = (
        _FINER_TIME_UNITS.get(time_unit, time_unit) if episode.env["interval"] <= 10 else time_unit
    )
    return QuantityLabel(key, unit, TIME_UNITS[time_unit] / TIME_UNITS[unit])


def _format_to_uncertainty(value: float, uncertainty: float) -> str:
    """Round ``value`` to the second significant digit of ``uncertainty``, or to six of its own."""
    if not np.isfinite(value):
        return MISSING_VALUE
    if not 0 < uncertainty < np.inf:
        return f"{value:.4g}"
    decimals = 1 - int(np.floor(np.log10(max(uncertainty, 1e-4 * abs(value)))))
    rounded = round(value, decimals) + 0.0  # Adding 0.0 turns −0.0 into 0.0.
    return f"{rounded:,.{max(decimals, 0)}f}" if -7 < decimals < 8 else f"{rounded:.6g}"


def format_final_estimates(episode: EpisodeSignals) -> list[tuple[str, str, str]]:
    """Return rows of the label, the final value ± two standard deviations, and the true value.

    A parameter without a display name or unit is omitted if a derived parameter represents it.
    """
    omitted = {name for estimate in episode.estimates.values() for name in estimate.sources}
    omitted -= {*episode.display.get("names", ()), *episode.display.get("units", ())}
    rows = []
    for key, estimate in episode.estimates.items():
        if key in omitted:
            continue
        name, unit, factor = get_quantity_label(episode, key)
        uncertainty = float(factor * (BAND_SIGMAS * estimate.deviation[-1]))
        value = _format_to_uncertainty(float(factor * estimate.value[-1]), uncertainty)
        truth = _format_to_uncertainty(float(factor * estimate.truth[-1]), uncertainty)
        half_width = _format_to_uncertainty(uncertainty, uncertainty)
        rows.append((append_unit(name, unit), f"{value} ± {half_width}", truth))
    return rows
