"""Run an agent for one episode and record it."""

import dataclasses
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from ...agents.base import get_unrounded_action
from ...agents.model_based.agent import ModelledAgent
from ...agents.model_based.predictive import PredictiveAgent
from ...agents.rl.external.agent import coerce_agent
from ...common.progress import track_progress
from ...common.serialization import get_library_versions, to_jsonable
from ...common.validation import validate_integer
from ...envs import CoDesignEnv
from ...envs.analysis.stability.asymptotics import (
    DIVERGING,
    UNKNOWN,
    ResponseSamples,
    classify_behavior,
)
from ...envs.env import unwrap_env
from ...envs.model.display import TIME_UNITS
from ...envs.simulation.simulator import COST_TERMS
from ...envs.wrapper_checks import WrapperMonitor, is_opaque, list_wrappers
from .episode import Episode
from .estimates import EstimateCollector, build_estimates
from .robustness import compute_interval_margins
from .rows import Intervals, Samples
from .signals import find_interval_indices, get_assumed_parameter_table


def describe_env(env: CoDesignEnv) -> dict[str, Any]:
    """Return the names and settings of ``env`` as JSON values, for `Episode.env`."""
    plant = env.plant
    description: dict[str, Any] = {
        "id": env.spec.id if env.spec else None,
        "plant": plant.name,
        "states": list(map(str, plant.states)),
        "inputs": list(map(str, plant.control)),
        "gains": list(map(str, plant.gains)),
        "weights": list(map(str, plant.weights)),
        "references": list(map(str, plant.exogenous)),
        "bounds": plant.bounds,
        "parameters": dict(zip(plant.physical_names, plant.physical, strict=True)),
        "interval": plant.interval,
        "duration": plant.duration,
        "tolerance": plant.tolerance,
        "cost": plant.cost,
        "condition": plant.condition,
        "scenario": env.scenario,
    }
    # Unused features are omitted, so that a stored benchmark's description matches and it resumes.
    if plant.choices:
        description["choices"] = {plant.param_names[i]: item for i, item in plant.choices.items()}
    if plant.sample_time:
        description["sampling"] = [plant.sample_time, plant.delay, plant.is_controller_state]
    if plant.outputs:
        description["outputs"] = plant.output_names
    if plant.margins:
        description["margins"] = plant.margins
    if plant.disturbances:
        description["disturbances"] = list(map(str, plant.disturbances))
    return to_jsonable(description)


def run_episode(
    env: Any,
    agent: Any,
    seed: int = 0,
    *,
    options: dict[str, Any] | None = None,
    samples: int = 100,
    on_step: Callable[[dict[str, Any]], None] | None = None,
    on_commissioning: Callable[[float], object] | None = None,
) -> Episode:
    """Seed the environment and the agent, run one episode and return its record.

    An `Agent`'s designs are applied in double precision. Behind a wrapper that is not from
    Gymnasium, which may record or validate the actions, they are rounded to the action space's
    dtype, as in a user's own loop.

    An agent's ``estimates`` map each name to rows of a time, a value and a standard deviation since
    its previous decision. A parameter, a disturbance or a state is compared with its true value,
    "extra lag" with the hidden delay plus the hidden lag, and "loop gain" with 1. Its ``notices``
    list all of its messages so far. Both end at the last decision, one interval before the end.

    Args:
        env: The environment.
        agent: An `Agent`, or any object with ``reset(seed)`` and ``act(obs, info)``, or anything
            that `ExternalAgent` accepts, such as a Stable-Baselines3 model. Its ``estimates`` and
            ``notices`` are recorded, if it has any.
        seed: Seeds the environment and, through an independent stream, the agent.
        options: Passed to ``env.reset``.
        samples: The number of points recorded in each interval.
        on_step: Called with each step's ``info``.
        on_commissioning: Called with the completed fraction of the agent's commissioning.
    """
    base_env = unwrap_env(env)
    plant = base_env.plant
    seed = validate_integer("the seed", seed, minimum=0)
    samples = validate_integer("samples", samples)
    agent = coerce_agent(agent, env)
    collector = EstimateCollector(agent)
    label = f"{type(agent).__name__} on {plant.name}"
    with track_progress(label, len(plant.times) - 1) as progress:

        def report_commissioning(fraction: float) -> None:
            progress.note = f"commissioning {fraction:.0%}"
            if on_commissioning:
                on_commissioning(fraction)

        def report_step(info: dict[str, Any]) -> None:
            progress.note = f"error {info['error_norm']:.3g}"
            progress.advance()
            if on_step:
                on_step(info)

        episode = _run_control_loop(
            env, agent, seed, options, samples, collector, report_step, report_commissioning
        )
    episode = _add_proof_data(_add_report_data(episode, base_env), base_env)
    true_lag = 0.0 if base_env.hidden is None else float(base_env.hidden.sum())
    estimates = build_estimates(episode, plant, collector.rows, true_lag)
    return dataclasses.replace(episode, estimates=estimates, notices=collector.notices)


def _add_report_data(episode: Episode, env: CoDesignEnv) -> Episode:
    """Add the realized scenario, the margins and the panels' expressions."""
    intervals, samples, curves = episode.intervals, episode.samples, env.plant.curves
    realization: Any = env.realisation
    interval_count = len(intervals.start)
    physical = realization.physical[:interval_count].copy()

    signals = (samples.time, samples.state, samples.inputs, samples.references)
    indices = find_interval_indices(intervals, samples.time)
    derived = curves.evaluate_derived(*signals, intervals.params[indices], physical[indices])
    first_samples = np.searchsorted(samples.time, intervals.start)
    derived_estimate = curves.evaluate_derived(
        *(signal[first_samples] for signal in signals),
        intervals.params,
        get_assumed_parameter_table(physical, episode.decisions),
    )
    return dataclasses.replace(
        episode,
        intervals=dataclasses.replace(
            intervals,
            physical=physical,
            kick=np.linalg.norm(realization.kicks[:interval_count], axis=1),
            derived_estimate=derived_estimate,
            margins=compute_interval_margins(env),
        ),
        samples=dataclasses.replace(samples, derived=derived),
        display=to_jsonable(curves.record),
    )


def _add_proof_data(episode: Episode, env: CoDesignEnv) -> Episode:
    """Add each interval's full initial state and its bounds on the unknown inputs, for proofs."""
    realization: Any = env.realisation
    interval_count = len(env.history)
    loop_states = [
        np.append(start.state, () if start.memory is None else start.memory)
        for start in env.history
    ]
    max_sensor_noise, max_process_noise = (
        np.abs(noise[:interval_count]).max(axis=1, initial=0.0)
        for noise in (realization.sensor_noise, realization.process_noise)
    )
    max_disturbance = max_process_noise + np.abs(realization.disturbance[:interval_count])
    hidden_dynamics = np.tile(realization.hidden, (interval_count, 1))
    intervals = dataclasses.replace(
        episode.intervals,
        loop=np.array(loop_states),
        unknowns=np.hstack([hidden_dynamics, max_sensor_noise, max_disturbance]),
    )
    return dataclasses.replace(episode, intervals=intervals)


def _run_control_loop(
    env: Any,
    agent: Any,
    seed: int,
    options: dict[str, Any] | None,
    samples_per_interval: int,
    collector: EstimateCollector,
    on_step: Callable[[dict[str, Any]], None],
    on_commissioning: Callable[[float], object],
) -> Episode:
    """Run the episode, and return its record without the report and proof data."""
    base_env, wrappers = unwrap_env(env), list_wrappers(env)
    observation, info = env.reset(seed=seed, options=options)
    agent.reset(np.random.default_rng(seed).spawn(1)[0])
    wrapper_monitor = WrapperMonitor(base_env, wrappers)
    has_opaque_wrapper = any(map(is_opaque, wrappers))
    commissioning = agent.commission(on_commissioning) if isinstance(agent, ModelledAgent) else None
    interval_seconds = base_env.plant.interval * TIME_UNITS[base_env.plant.display.time_unit]

    columns: dict[str, list[Any]] = defaultdict(list)  # by field of Intervals
    decisions, previous_evaluations, done = [], 0, False
    while not done:
        start, previous_decision = base_env.time, getattr(agent, "last_decision", None)
        timer_start = time.perf_counter()
        action = agent.act(observation, info)
        decision_seconds = time.perf_counter() - timer_start
        collector.collect_rows()
        if not has_opaque_wrapper:
            action = get_unrounded_action(agent, action)
        horizon_cost = base_env.horizon_cost(start, base_env.state, base_env.to_params(action))[0]

        wrapper_monitor.record_actions(action)
        observation, _, terminated, truncated, info = env.step(action)
        wrapper_monitor.check_step(observation)

        evaluations = getattr(agent, "evaluations", 0)
        tracking_cost = info["performance"] - info["effort"]
        row = {
            "start": start,
            "params": info["params"],
            "state": info["state"],
            "error_norm": info["error_norm"],
            "terms": [tracking_cost, *(info[name] for name in COST_TERMS[1:])],
            "horizon_cost": horizon_cost,
            "decision_seconds": decision_seconds,
            "evaluations": evaluations - previous_evaluations,
        }
        for name, value in row.items():
            columns[name].append(value)
        decision = getattr(agent, "last_decision", None)
        decisions.append(
            None if decision is None or decision is previous_decision else decision.summary()
        )
        previous_evaluations, done = evaluations, terminated or truncated
        on_step(info)
        if isinstance(agent, PredictiveAgent) and not done:
            agent.think(interval_seconds)

    trajectory = base_env.trajectory(samples_per_interval)
    outputs = trajectory.outputs
    response = ResponseSamples(trajectory.state, outputs.error)
    behavior = _classify_final_behavior(base_env, info["failed"], response)
    if info["failed"]:
        outcome = "failed"
    else:  # A growing oscillation can pass through the tolerance, which terminates the episode.
        outcome = "converged" if terminated and behavior != DIVERGING else "completed"
    return Episode(
        env=describe_env(base_env),
        agent={
            "class": type(agent).__name__,
            "knowledge": getattr(agent, "knowledge", "not stated"),
            "sees": str(getattr(agent, "sees", "unstated")),
            "settings": to_jsonable(getattr(agent, "settings", {})),
        },
        seed=seed,
        versions=get_library_versions(),
        outcome=outcome,
        failure=info["failure"],
        intervals=Intervals(**{name: np.array(values, float) for name, values in columns.items()}),
        samples=Samples(
            time=trajectory.time,
            state=trajectory.state,
            inputs=outputs.inputs,
            error=outputs.error,
            references=outputs.references,
            constraints=outputs.constraints,
            lyapunov=outputs.lyapunov,
            lyapunov_rate=outputs.lyapunov_rate,
        ),
        decisions=to_jsonable(decisions),
        behaviour=behavior,
        commissioning=to_jsonable(commissioning and vars(commissioning)),
    )


def _classify_final_behavior(env: CoDesignEnv, has_failed: bool, response: ResponseSamples) -> str:
    """Classify the last design from the final state, or from the start of a failed interval."""
    last_start = env.history[-1]
    if has_failed:
        conditions = last_start._replace(time=np.asarray(last_start.time).item())
    else:
        conditions = env.present(last_start.params)._replace(physical=last_start.physical)
    # The response lacks the states of a hidden lag, so it is padded with their final values.
    states = np.tile(conditions.state, (len(response.states), 1))
    states[:, : response.states.shape[1]] = response.states
    behavior = classify_behavior(env.truth.simulator, conditions, response._replace(states=states))
    return UNKNOWN if has_failed and behavior != DIVERGING else behavior
