"""Build a `dead_time_plant` from a log alone, by selecting a low-order process model."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...common.io.logs.log import Log
from ...common.validation import validate_choice, validate_finite_array, validate_number
from ...envs import Plant, Uncertain, dead_time_plant
from .data.preprocessing import clean_log
from .process_models import (
    MIN_READING_COUNT,
    ORDERS,
    Candidate,
    ProcessLog,
    ProcessModel,
    compute_steady_state_gain,
    select_process,
)

BOUND_FACTOR = 5.0  # between a parameter's initial estimate and each of its bounds
OVERDAMPED_THRESHOLD = 1.2  # the damping ratio above which a second order is written as two lags
MAX_EPISODE_SAMPLES = 2000  # unless the sample time is given


class NoProcessModelError(ValueError):
    """No process model predicts the output significantly better than the output's own past.

    Attributes:
        candidates: Every model structure that was fitted.
    """

    def __init__(self, message: str, candidates: Sequence[Candidate] = ()) -> None:
        super().__init__(message)
        self.candidates = list(candidates)


def _round_significant(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _read_runs(
    logs: Any, input: str, output: str, encoding: str | None, sample_time: float | None
) -> tuple[list[ProcessLog], dict[str, str]]:
    """Return the cleaned runs, in seconds and in the first log's units, and those units by name."""
    runs, units = [], dict[str, str]()
    for source in logs if isinstance(logs, list | tuple) else [logs]:
        log = Log(source, encoding=encoding, sample_time=sample_time, signal_names=(input, output))
        for name in (input, output):
            label = log.read_points(name)[1].label
            units.setdefault(name, "" if label.is_hint else label.unit)
        time, values = log.read(units)
        cleaned = clean_log(time, values[:, 1:], values[:, :1], values[:, :0])
        columns = time, cleaned.inputs[:, 0], cleaned.outputs[:, 0]
        runs.append(ProcessLog(*(column[~cleaned.is_input_unknown] for column in columns)))
        if (reading_count := np.sum(~np.isnan(runs[-1].outputs))) < MIN_READING_COUNT:
            raise ValueError(
                f"{log.origin} has {reading_count} values of {output}; a model needs at least "
                f"{MIN_READING_COUNT}"
            )
    if not runs:
        raise ValueError("the list of logs is empty")
    return runs, {name: unit for name, unit in units.items() if unit}


def _make_uncertain(value: float) -> Uncertain:
    """Return `value`, rounded, with bounds a factor of `BOUND_FACTOR` to either side."""
    low, high = sorted([value / BOUND_FACTOR, value * BOUND_FACTOR])
    return Uncertain(
        _round_significant(value, 5), (_round_significant(low), _round_significant(high))
    )


def _build_model_arguments(process: ProcessModel, sample_period: float) -> dict[str, Any]:
    """Return the arguments of `dead_time_plant` that give the transfer function of `process`."""
    order = ORDERS[process.structure.order]
    dead_time, *lags = process.shape.tolist()
    damping = lags.pop() if len(lags) == 2 else None
    if damping is not None and damping > OVERDAMPED_THRESHOLD:
        ratio = damping + math.sqrt(damping**2 - 1)
        lags, damping = [lags[0] * ratio, lags[0] / ratio], None
    gain, zero_gain, feedthrough = process.gain, process.zero_gain, process.feedthrough
    if order.state_count == 1:
        # Feedthrough is written as the equivalent zero, so that K is the steady-state gain.
        gain = compute_steady_state_gain(process)
        zero_gain, feedthrough = feedthrough * math.prod(lags), 0.0
    max_dead_time = 2 * (dead_time + sample_period) + min(lags, default=0) / 4
    arguments = {
        "gain": _make_uncertain(gain),
        "lags": list(map(_make_uncertain, lags)),
        "dead_time": 0.0,
        "damping": damping and _make_uncertain(damping),
        "integrating": order.is_integrating,
    }
    if dead_time > sample_period / 4:
        arguments["dead_time"] = Uncertain(
            _round_significant(dead_time), (0, _round_significant(max_dead_time))
        )
    if zero_gain:
        arguments["zero"] = _make_uncertain(zero_gain / gain)
    if feedthrough:
        arguments["feedthrough"] = _make_uncertain(feedthrough)
    return arguments


class IdentifiedProcess(NamedTuple):
    """The result of `identify_process`.

    Attributes:
        arguments: The keyword arguments of `dead_time_plant` for the selected model.
        candidates: Every model structure that was fitted.
    """

    arguments: dict[str, Any]
    candidates: list[Candidate]


def identify_process(
    logs: Any,
    input: str,
    output: str,
    *,
    order: str | None = None,
    before: float | None = None,
    sample_time: float | None = None,
    limits: tuple[float, float] | None = None,
    encoding: str | None = None,
    **options: Any,
) -> IdentifiedProcess:
    """Fit each candidate process model to `logs` and select one; see `plant_from_log`.

    Raises:
        NoProcessModelError: If no candidate explains the logs.
    """
    if input == output:
        raise ValueError(f"the input and the output are both {input}")
    orders = list(ORDERS) if order is None else [validate_choice("order", order, ORDERS)]
    runs, units = _read_runs(logs, input, output, encoding, sample_time)
    inputs = np.concatenate([run.inputs[~np.isnan(run.inputs)] for run in runs])
    outputs = np.concatenate([run.outputs[~np.isnan(run.outputs)] for run in runs])
    if before is None and not np.ptp(inputs) and inputs[0]:
        before = 0.0
        warnings.warn(
            f"{input} is {inputs[0]:g} throughout, and is taken to have stepped there from 0 when "
            "the log began; pass before= if its earlier value was not 0",
            stacklevel=2,
        )
    input_levels = (
        inputs if before is None else np.append(inputs, validate_number("before", before))
    )
    for name, values in ((input, input_levels), (output, outputs)):
        if not np.ptp(values):
            raise ValueError(f"{name} never changes in the log, so the process is not identifiable")
    process, candidates = select_process(runs, orders, before)
    if process is None:
        raise NoProcessModelError(
            f"no process model explains {output} by {input}; check the two columns, and log a "
            f"run in which {input} moves {output} well above its noise",
            candidates,
        )
    sample_period = _round_significant(min(run.sample_period for run in runs), 2)
    model_arguments = _build_model_arguments(process, sample_period)
    output_range = float(np.ptp(outputs))
    # Rounding is relative to each signal's range, since its level may be far from zero.
    bias, output_level = (
        round(float(value), 5 - math.floor(math.log10(np.ptp(values))))
        for value, values in ((process.bias, input_levels), (process.level, outputs))
    )
    level: float | Uncertain = output_level
    if before is None and not model_arguments["integrating"]:
        level = Uncertain(
            output_level, (output_level - 2 * output_range, output_level + 2 * output_range)
        )
    # The reference steps in the direction in which the input has the larger range.
    direction = input_levels.max() + input_levels.min() - 2 * process.bias
    if limits is not None:
        limits = low, high = tuple(validate_finite_array("limits", limits, (2,)).tolist())
        if not low <= input_levels.min() <= input_levels.max() <= high:
            raise ValueError(
                f"{input} ranges from {input_levels.min():g} to {input_levels.max():g} in the log, "
                f"beyond its limits of {low:g} and {high:g}"
            )
        direction = low + high - 2 * process.bias
    arguments: dict[str, Any] = {
        **model_arguments,
        "input": input,
        "output": output,
        "limits": limits,
        "operating_point": (bias, level),
        "step": _round_significant(
            math.copysign(output_range / 4, (direction or 1) * model_arguments["gain"].value), 1
        ),
        "name": f"{process.structure.name} model of {output}",
        "display": {"units": units},
    }
    if sample_time is None:
        # The dead time is left out, since it may exceed the maximum number of delay samples.
        trial_arguments: dict[str, Any] = arguments | {"dead_time": 0}
        trial = dead_time_plant(**trial_arguments, sample_time=sample_period)
        duration = trial.duration + 16 * process.shape[0]
        sample_time = _round_significant(
            sample_period * math.ceil(duration / sample_period / MAX_EPISODE_SAMPLES), 6
        )
    return IdentifiedProcess(arguments | options | {"sample_time": sample_time}, candidates)


def plant_from_log(log: Any, input: str, output: str, **options: Any) -> Plant:
    """Return a `dead_time_plant` for a log, with `Uncertain` estimates for `fit` and `advise`.

    Outliers, error codes and frozen values are ignored. The model may have a zero or direct
    feedthrough. Its operating point is at the log's mean input, and its reference steps by a
    quarter of the output's range.

    Args:
        log: A path, a DataFrame or a dict of columns, or a list of them.
        input: The column of the manipulated variable.
        output: The column of the controlled variable.
        **options: Those of `dead_time_plant`, such as ``law`` and ``limits``, and these three.
            ``order`` is ``"first-order"``, ``"second-order"``, ``"integrator"`` or
            ``"lagging-integrator"``; by default it is selected by BIC. ``before`` is the input at
            which the process was in steady state before the log. By default the initial state is
            unknown, unless the logged input is constant and so a step from 0. ``sample_time`` is
            by default the log's, or a multiple if an episode would have over 2,000 samples.
    """
    return dead_time_plant(**identify_process(log, input, output, **options).arguments)
