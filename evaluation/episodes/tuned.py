"""Convert a tuner's run to an `Episode`."""

from typing import Any

import numpy as np
import sympy

from ...agents.tuning.online.tuner import Tuner
from ...agents.tuning.redesign import convert_references_to_signals
from ...common.serialization import get_library_versions, to_jsonable
from ...common.validation import Floats
from ...envs import CoDesignEnv, Plant
from ...envs.simulation.simulator import COST_TERMS, Conditions, Simulator
from .episode import Episode
from .rows import BAND_SIGMAS, Intervals, ParameterEstimate, Samples
from .runner import describe_env


def tuner_episode(tuner: Tuner) -> Episode:
    """Return the current run of a `Tuner` as an `Episode`, as far back as its history extends.

    A real plant's true state is unknown. States, errors and costs are therefore computed from the
    noisy measurements, and unmeasured signals are NaN. The cost is tracking plus effort.
    """
    plant, turns = tuner.plant, list(tuner.turns)
    history, columns = tuner.history.get_latest_rows(), tuner.history.columns
    history = history[history[:, 0] >= turns[0].time]
    if not len(history):
        raise ValueError("the tuner has no samples in its current run; call tuner.step first")
    time, inputs = history[:, 0], history[:, columns.commands]

    # Each turn that has samples becomes an interval.
    turn_of_sample = np.searchsorted([turn.time for turn in turns], time, side="right") - 1
    turn_indices, first_samples, interval_indices = np.unique(
        turn_of_sample, return_index=True, return_inverse=True
    )
    turns = [turns[index] for index in turn_indices]
    last_samples = np.append(first_samples[1:], len(time)) - 1
    params = np.array([turn.params for turn in turns])

    measured = {name: values[-len(time) :] for name, values in tuner.log.items()}
    measured |= {
        str(y): measured[str(key)] for key, y in plant.outputs.items() if y in plant.states
    }
    unmeasured = np.full(len(time), np.nan)
    state = np.column_stack([measured.get(str(symbol), unmeasured) for symbol in plant.states])

    simulator = Simulator(convert_references_to_signals(plant))
    disturbance_count = simulator.table.shape[1] // 2 - len(plant.references)
    exogenous = np.hstack(
        [history[:, columns.references], np.zeros((len(time), disturbance_count))]
    )
    simulator = simulator.with_references(time, exogenous)
    conditions = Conditions(time, state, params[interval_indices], plant.nominal)
    outputs = simulator.evaluate_signals(conditions)
    error = _compute_apparent_error(plant, measured, conditions, outputs.references, outputs.error)

    effort = inputs - simulator.compute_trim(conditions)
    durations = np.diff(time, append=time[-1] + (plant.sample_time or 0.0))
    terms = np.zeros((len(turns), len(COST_TERMS)))
    for name, signal, weights in (
        ("tracking", error, plant.error_weights),
        ("effort", effort, plant.effort_weights),
    ):
        cost_rates = np.nan_to_num(((signal @ weights) * signal).sum(axis=1))
        terms[:, COST_TERMS.index(name)] = np.bincount(interval_indices, cost_rates * durations)

    decisions = [turn.decision for turn in turns]
    physical = np.full((len(turns), len(plant.nominal)), np.nan)
    derived = plant.curves.evaluate_derived(
        time,
        state,
        inputs,
        outputs.references,
        params[interval_indices],
        physical[interval_indices],
    )
    intervals = Intervals(
        start=time[first_samples],
        params=params,
        state=state[last_samples],
        error_norm=np.linalg.norm(error[last_samples], axis=1),
        terms=terms,
        horizon_cost=np.full(len(turns), np.nan),
        decision_seconds=np.array([sum(d.seconds.values()) if d else 0.0 for d in decisions]),
        evaluations=np.array([d.evaluations if d else 0 for d in decisions], float),
        physical=physical,
        derived_estimate=np.full_like(derived[first_samples], np.nan),
    )
    samples = Samples(
        time=time,
        state=state,
        inputs=inputs,
        error=error,
        references=outputs.references,
        constraints=outputs.constraints,
        lyapunov=outputs.lyapunov,
        lyapunov_rate=outputs.lyapunov_rate,
        derived=derived,
    )
    return Episode(
        env=describe_env(CoDesignEnv(plant)),
        agent={
            "class": "Tuner",
            "knowledge": "the plant's equations, and what it measures",
            "settings": to_jsonable({"mode": tuner.mode, "sensor_noise": tuner.sensor_noise}),
        },
        seed=tuner.seed,
        versions=get_library_versions(),
        outcome="completed",
        failure="",
        intervals=intervals,
        samples=samples,
        decisions=to_jsonable([decision and decision.summary() for decision in decisions]),
        display=to_jsonable(plant.curves.record),
        estimates=_collect_estimates(turns),
        notices=[*tuner.notices, *tuner.findings],
    )


def _compute_apparent_error(
    plant: Plant,
    measured: dict[str, Floats],
    conditions: Conditions,
    references: Floats,
    error: Floats,
) -> Floats:
    """Replace the NaN that unmeasured states cause in ``error`` by the error from the outputs."""
    loop = plant.closed_loop
    if loop.observable_error is None:
        return error
    symbols = [*loop.observed, *loop.design, *loop.parameters]
    arguments: list[Any] = [
        *(measured[name] for name in plant.output_names),
        conditions.time,
        *references.T[: len(plant.references)],
        *np.transpose(conditions.params),
        *plant.nominal,
    ]
    expressions = list(loop.observable_error)
    compute_error = sympy.lambdify(symbols, expressions, ["scipy", "numpy"], dummify=True)
    *columns, _ = np.broadcast_arrays(*compute_error(*arguments), conditions.time)
    return np.where(np.isfinite(error), error, np.column_stack(columns))


def _collect_estimates(turns: list[Any]) -> dict[str, ParameterEstimate]:
    """Return the estimates of all ``turns`` by name, with NaN as their true values."""
    estimates = {}
    for name in dict.fromkeys(name for turn in turns for name in turn.estimates):
        rows = [(turn.time, *turn.estimates[name]) for turn in turns if name in turn.estimates]
        time, value, deviation = np.transpose(rows)
        low, high = value - BAND_SIGMAS * deviation, value + BAND_SIGMAS * deviation
        estimates[name] = ParameterEstimate(
            time, value, low, high, truth=np.full(len(time), np.nan)
        )
    return estimates
