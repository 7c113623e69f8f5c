"""`fit`, which estimates a plant's parameters from logs, and its result `Fit`."""

import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from ...common.validation import Floats
from ...envs import Scenario
from ...envs.model.input_dynamics import add_identified_dynamics
from ...envs.model.plant import Plant
from ...envs.model.settings import Uncertain
from ...envs.simulation.simulator import Simulator
from ..estimation.model import EstimationModel
from .comparison import Comparison, compare_fitted_records, compare_validation_records
from .cross_validation import CrossValidation, cross_validate
from .data.exclusions import ExcludedRows, list_excluded_rows
from .data.records import read_records
from .diagnostics import find_confounded_groups
from .identified_model import IdentifiedModel, identify_model
from .plots import plot_comparisons
from .prediction_error.problem import DAMPING, DELAY, GAIN, LAG, RESIDUE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_FIT_PERCENT = 70.0  # Below this, an RMSE of over twice the noise gives a warning.
EXTRA_DELAY_NAME = "the extra delay"  # in `Fit.confounded`


class Fit:
    """A plant's parameters, as estimated from logs. ``print`` gives a summary.

    Attributes:
        parameters: The estimate of each `Uncertain` parameter, by name.
        errors: Their standard errors.
        intervals: Their 95% confidence intervals, clipped to the bounds.
        unmodelled: The value and standard error of each significant term of the unmodelled input
            dynamics: a ``delay`` and a ``lag`` (s), a ``gain``, and a ``resonance`` (Hz) with its
            ``damping`` ratio and its residue, ``share``.
        noise: The standard deviation of each logged output's noise.
        confounded: Groups of parameters that are not separately identifiable from the logs. A
            group of one is a parameter that is poorly determined by itself.
        findings: Messages about unmodelled input dynamics and steps of undeclared loads.
    """

    def __init__(
        self,
        plant: Plant,
        identified: IdentifiedModel,
        columns: Mapping[Any, str] | None,
        encoding: str | None = None,
    ) -> None:
        self._nominal_plant, self._identified = plant, identified
        self._columns, self._encoding = columns, encoding
        self._problem, estimates = identified.solver.problem, identified.estimates
        names = [plant.physical_names[index] for index in plant.uncertain]
        self.parameters = {name: float(estimates[name][0]) for name in names}
        self.errors = {name: float(estimates[name][1]) for name in names}
        self.intervals = self._compute_intervals(0.95)
        self.unmodelled = {
            name: (float(value), float(error))
            for name, (value, error) in self._list_input_dynamics()
        }
        self.noise = {
            plant.output_names[index]: float(identified.noise_std[index])
            for index in self._problem.open_loop.output_indices
        }
        labels = [*names, EXTRA_DELAY_NAME]
        groups = find_confounded_groups(identified.solver, identified.iterate)
        self.confounded = [tuple(labels[index] for index in group) for group in groups]
        self.findings = identified.findings

    def _compute_intervals(self, level: float) -> dict[str, tuple[float, float]]:
        """Return each parameter's Student-t confidence interval at `level`, within its bounds."""
        problem, iterate = self._problem, self._identified.iterate
        reading_count = np.count_nonzero(iterate.smoother.innovation_variances)
        unknown_count = len(problem.get_free_indices(iterate.structure)) + problem.state.stop
        quantile = stdtrit(max(reading_count - unknown_count, 1), (1 + level) / 2)
        errors = np.sqrt(self._identified.covariance.diagonal()).clip(1e-9 * problem.prior_std)
        lows, highs = (
            problem.decode_parameters(values.clip(problem.lower_bounds, problem.upper_bounds))
            for values in (iterate.values - quantile * errors, iterate.values + quantile * errors)
        )
        return {
            name: (float(low), float(high))
            for name, low, high in zip(self.parameters, lows, highs, strict=False)
        }

    def _list_input_dynamics(self) -> Iterator[tuple[str, Floats]]:
        """Yield the name, and the value with its standard error, of each entry of `unmodelled`."""
        identified, iterate = self._identified, self._identified.iterate
        values, errors = iterate.values, np.sqrt(identified.covariance.diagonal())
        for name, index in (("delay", DELAY), ("lag", LAG)):
            if values[index] > 1e-6:
                yield name, self._problem.grid.period * np.array([values[index], errors[index]])
        if iterate.structure.has_gain:
            yield "gain", np.exp(values[GAIN]) * np.array([1, errors[GAIN]])
        if iterate.structure.has_resonance:
            yield "resonance", identified.resonance_frequency
            yield "damping", np.exp(values[DAMPING]) * np.array([1, errors[DAMPING]])
            yield "share", np.array([values[RESIDUE], errors[RESIDUE]])

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """The measured and the simulated outputs of each log."""
        return compare_fitted_records(self._identified)

    @property
    def rmse(self) -> dict[str, float]:
        """The root mean square simulation error of each output, over all logs."""
        return self._concatenate_comparisons().rmse

    def _concatenate_comparisons(self) -> Comparison:
        """Return the comparisons of all logs as one."""
        measured, predicted = {}, {}
        for name in self.noise:
            pairs = [
                [part.get(name, np.nan * item.time) for part in (item.measured, item.predicted)]
                for item in self.comparisons
            ]
            measured[name], predicted[name] = np.hstack(pairs)
        return Comparison(np.empty(0), measured, predicted, {}, np.inf)

    @cached_property
    def excluded_rows(self) -> list[ExcludedRows]:
        """The outliers, error codes and frozen values that were left out, by log and signal."""
        problem, plant = self._problem, self._nominal_plant
        output_shocks = self._identified.iterate.noise.shocks[:, problem.disturbances.stop :]
        is_spike = np.zeros((len(output_shocks), len(plant.output_names)), bool)
        is_spike[:, problem.open_loop.output_indices] = output_shocks > 0
        logs = zip(self._identified.cleaned_records, problem.grid.record_rows, strict=True)
        return [
            item
            for index, (cleaned, rows) in enumerate(logs)
            for item in list_excluded_rows(plant, index, cleaned, is_spike[rows])
        ]

    @cached_property
    def warnings(self) -> list[str]:
        """Messages about the fit's reliability.

        They name the excluded rows, a parameter at a bound, each confounded group, and a poor fit:
        one whose RMSE exceeds both 30% of an output's standard deviation and twice its noise.
        """
        exclusions = [
            f"Excluded {len(item.line_numbers):,} of the values of {item.signal} as outliers, "
            f"error codes or dropouts: {item.location}."
            for item in self.excluded_rows
        ]
        return [
            *exclusions,
            *self._describe_active_bounds(),
            *self._describe_confounding(),
            *self._describe_poor_fit(),
        ]

    def _describe_active_bounds(self) -> Iterator[str]:
        lower, upper = self._problem.lower_bounds, self._problem.upper_bounds
        values, tolerance = self._identified.iterate.values, 1e-4 * (upper - lower)
        for index, (name, value) in enumerate(self.parameters.items()):
            for side, bounds in (("lower", lower), ("upper", upper)):
                if abs(values[index] - bounds[index]) < tolerance[index]:
                    yield (
                        f"{name} is at its {side} bound, {value:.4g}. Widen the bounds if the true "
                        "value may be outside them; otherwise the model structure is incomplete."
                    )
        for name, index in (("delay", DELAY), ("lag", LAG)):
            if upper[index] - values[index] < tolerance[index]:
                yield (
                    f"The extra {name} is at its upper limit of {upper[index]:.0f} samples. "
                    f"Declare a {name} in the plant, as an Uncertain parameter."
                )

    def _describe_confounding(self) -> Iterator[str]:
        for *others, last in self.confounded:
            if others:
                yield (
                    f"The log does not identify {', '.join(others)} and {last} separately. Set one "
                    "to a constant, or log another output or an input with more excitation."
                )
            else:
                yield f"The log does not identify {last}."

    def _describe_poor_fit(self) -> Iterator[str]:
        combined = self._concatenate_comparisons()
        error_percent = {
            name: 100 - percent
            for name, percent in combined.fit_percent.items()
            if percent < MIN_FIT_PERCENT and combined.rmse[name] > 2 * self.noise[name]
        }
        if error_percent:
            yield (
                f"The model fits {', '.join(error_percent)} poorly: its RMSE is up to "
                f"{max(error_percent.values()):.0f}% of an output's standard deviation. The model "
                "structure is incomplete, or unmeasured disturbances acted on the plant."
            )

    @cached_property
    def described(self) -> Plant:
        """The declared equations with the fitted values, and 99.7% intervals as their bounds."""
        values = {
            name: Uncertain(self.parameters[name], interval)
            for name, interval in self._compute_intervals(0.997).items()
        }
        with warnings.catch_warnings(action="ignore"):  # They were issued when it was built.
            return self._nominal_plant.with_parameters(values)

    @cached_property
    def plant(self) -> Plant:
        """`described`, with the input dynamics of `unmodelled` added to its equations.

        A lag and a resonance add states, which the plant's Lyapunov function does not contain.
        """
        model = self._problem.model
        input_dynamics = {name: value for name, (value, _) in self.unmodelled.items()}
        trim = model.simulator.compute_trim(model.initial_conditions)[0].tolist()
        return add_identified_dynamics(self.described, input_dynamics, trim)

    def validate(self, log: Any, columns: Mapping[Any, str] | None = None) -> Comparison:
        """Compare the simulation with another `log`, of which only the initial state is fitted."""
        return self._compare_logs([log], columns)[0]

    def cross_validate(self) -> CrossValidation:
        """Score predictions of rows that are held out of the fitted logs, in alternating blocks."""
        return cross_validate(self._identified)

    def _compare_logs(self, logs: Any, columns: Mapping[Any, str] | None) -> list[Comparison]:
        columns = self._columns if columns is None else columns
        records = read_records(self._nominal_plant, logs, columns, self._encoding)
        return compare_validation_records(self._identified, records)

    def plot(self, held_out: Any = None, columns: Mapping[Any, str] | None = None) -> "Figure":
        """Plot the simulation against the fitted logs, and against any ``held_out`` logs."""
        validation = [] if held_out is None else self._compare_logs(held_out, columns)
        return plot_comparisons(self._nominal_plant, self.comparisons, validation)

    def __repr__(self) -> str:
        plant = self._nominal_plant
        rows = {name: (value, self.errors[name]) for name, value in self.parameters.items()}
        units = dict.fromkeys(("delay", "lag"), plant.display.time_unit) | {"resonance": "Hz"}
        for name, pair in self.unmodelled.items():
            unit = units.get(name)
            rows[f"extra {name} ({unit})" if unit else f"extra {name}"] = pair
        width = max(map(len, rows), default=0)
        table = (
            f"  {name:<{width}}  {value:.5g} ± {error:.2g}" for name, (value, error) in rows.items()
        )
        errors = ", ".join(f"{name} {value:.3g}" for name, value in self.rmse.items())
        row_count = sum(len(item.time) for item in self.comparisons)
        heading = f"Fit of {plant.name} to {row_count:,} rows. RMSE of {errors}."
        return "\n".join([heading, *table, *self.findings, *self.warnings])


def check_plant(plant: Any) -> Plant:
    """Return `plant`; raise TypeError unless it is a `Plant`."""
    if not isinstance(plant, Plant):
        raise TypeError(f"the first argument must be a Plant, not {type(plant).__name__}")
    return plant


def fit(
    plant: Plant,
    log: Any,
    *,
    columns: Mapping[Any, str] | None = None,
    encoding: str | None = None,
    sensor_noise: ArrayLike | None = None,
    unmodelled: bool = True,
) -> Fit:
    """Estimate the plant's `Uncertain` parameters from logs, and issue each of `Fit.warnings`.

    A stable plant in open loop is fitted by the output-error method, with Levenberg–Marquardt steps
    on the parameters and each log's initial state. Other initial estimates are tried if the
    residuals are not white. Under feedback, for an unstable or integrating plant, or if load steps
    dominate the log, the prediction error of a Kalman filter is minimised instead. The filter
    models white process noise, and random-walk and step loads on every state, with
    maximum-likelihood variances. Feedback is detected by Granger's test: the outputs predict an
    input better than that input's own past does.

    The inputs may be given a delay, a first-order lag, a gain, and a resonance 1 + share·s² / (s²
    + 2ζωs + ω²). Each is kept only if it is significant at about four standard deviations. The
    delay and the lag are bounded by a tenth of the log's length, or by 12 and 50 rows if that is
    more. A declared disturbance starts at zero, and changes only if the data require it.

    Spikes, error codes and frozen values are removed before the first estimate, and readings over
    five standard deviations from the model's prediction during the fit; see `Fit.excluded_rows`.
    An undeclared load is dropped if the declared parameters explain it. After a gap of more than
    five rows in which an input has probably changed, the state is re-estimated. The standard
    errors account for autocorrelated residuals.

    Args:
        plant: The equations. Its controller is not used.
        log: A path, a DataFrame or a dict of columns, or a list of those. It holds a time, the
            inputs that affect the outputs, and outputs. A reference that is not logged follows the
            plant's declaration, on the log's clock. Inputs have zero-order hold, and are clipped
            to their numeric limits.
        columns: The column of each output, input or reference that has another name in the log.
        encoding: The encoding of text files; detected if None.
        sensor_noise: A lower bound on the estimated noise standard deviation, for all outputs or
            for each.
        unmodelled: Whether to test for an input delay, lag, gain and resonance.
    """
    records = read_records(check_plant(plant), log, columns, encoding)
    model = EstimationModel(Simulator(plant), Scenario())
    identified = identify_model(
        model, records, sensor_noise, may_extend=unmodelled, is_capped=False
    )
    result = Fit(plant, identified.prune_structure(), columns, encoding)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result
