"""The only place where a model-based agent reads its environment and ``info``."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...common.validation import Floats, validate_finite_array
from ...envs import CoDesignEnv
from ..base import Observation
from ..estimation.measurements import Measurements


class KnownParameters(NamedTuple):
    """Physical parameters, and the hidden input delay and lag (s), that need no estimation."""

    physical: Floats
    delay: float = 0.0
    lag: float = 0.0


class _SampleLog(NamedTuple):
    """One row for each sample of an interval, and the controller's state at its end."""

    times: Floats
    outputs: Floats
    commands: Floats
    controller_state: Floats


def _read_info(env: CoDesignEnv, observation: Observation, name: str) -> Any:
    """Return ``info[name]``; else that attribute of ``env`` if it is the observed one, or None."""
    if name in observation.info:
        return observation.info[name]
    return getattr(env, name) if env.is_showing(observation.vector) else None


def read_applied_design(env: CoDesignEnv, observation: Observation, requested: Floats) -> Floats:
    """Return the design of the last interval: ``requested``, unless a shield changed it."""
    if observation.time == 0 or "params" not in observation.info:
        return requested
    applied = validate_finite_array('info["params"]', observation.info["params"], requested.shape)
    # Rounding the action to float32 must not make a known design look like a new one.
    rounded = env.to_params(env.to_action(requested).astype(np.float32))
    return requested if np.array_equal(applied, rounded) else applied


def read_true_parameters(env: CoDesignEnv, observation: Observation) -> KnownParameters | None:
    """Return the plant's true parameters; warn and return None if they are unavailable."""
    physical = _read_info(env, observation, "physical")
    hidden = _read_info(env, observation, "hidden")
    if physical is None and not env.scenario.alters_parameters:
        physical = env.plant.physical
    has_hidden_dynamics = env.truth.simulator is not env.simulator
    if physical is None or (hidden is None and has_hidden_dynamics):
        warnings.warn(
            "model='true' cannot read this plant's parameters: the observation is not from the "
            "agent's own environment and has no info. They are identified instead; pass "
            "model='identified' to select that explicitly.",
            stacklevel=2,
        )
        return None
    delay, lag = (0, 0) if hidden is None else validate_finite_array('info["hidden"]', hidden, (2,))
    physical = validate_finite_array('info["physical"]', physical, env.plant.physical.shape)
    return KnownParameters(physical, delay, lag)


def read_measurements(
    env: CoDesignEnv, observation: Observation, since: float, design: Floats | None
) -> Measurements:
    """Collect the measurements from the time ``since`` (s) to the present.

    They are the sample log if there is one, else the readings if there are any, and always the
    observation itself. ``design`` was applied meanwhile; it is None at the start of an episode.
    """
    deviations, output_count = env.scenario.deviations(env.plant), len(observation.state)
    times, outputs, noise_std = np.empty(0), np.empty((0, output_count)), deviations.readings
    commands = controller_state = memory = None
    # The initial delay state holds the true trim, which cannot be known from measurements.
    if design is not None and env.simulator.memory_size:
        memory = _read_info(env, observation, "memory")
        if memory is not None:
            memory = validate_finite_array('info["memory"]', memory, (env.simulator.memory_size,))
    if design is not None and 0 < observation.time - since < 1.5 * env.plant.interval:
        if (log := _read_info(env, observation, "log")) is not None:
            samples = _read_sample_log(log, output_count, len(env.plant.control))
            times, outputs, noise_std = samples.times, samples.outputs, deviations.sensor_noise
            commands, controller_state = samples.commands, samples.controller_state
        elif (readings := _read_info(env, observation, "readings")) is not None:
            outputs = validate_finite_array('info["readings"]', readings, (None, output_count))
            if len(outputs) < 2:
                raise ValueError(
                    f'info["readings"] needs at least the interval\'s two ends, but its row count '
                    f"is {len(outputs)}"
                )
            times = np.linspace(since, observation.time, len(outputs))
    return Measurements(
        time=np.append(times, observation.time),
        outputs=np.vstack([outputs, observation.state]),
        noise_std=np.vstack([np.tile(noise_std, (len(times), 1)), deviations.noise]),
        design=design,
        commands=commands,
        controller_state=controller_state,
        memory=memory,
    )


def _read_sample_log(log: Mapping[str, Any], output_count: int, input_count: int) -> _SampleLog:
    """Validate ``info["log"]``, and drop its padding: the rows whose time is NaN."""
    is_sample = np.isfinite(log["time"])

    def read_rows(name: str, shape: tuple[int | None, ...]) -> Floats:
        rows = np.asarray(log[name])[is_sample]
        return validate_finite_array(f'info["log"]["{name}"]', rows, shape)

    return _SampleLog(
        read_rows("time", (None,)),
        read_rows("outputs", (None, output_count)),
        read_rows("commands", (None, input_count)),
        validate_finite_array('info["log"]["controller"]', log["controller"], (None,)),
    )
