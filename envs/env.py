"""The Gymnasium environment for a plant."""

import copy
import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from ..common.options import apply_overrides
from ..common.validation import Floats, validate_choice, validate_finite_array, validate_number
from .episode_state import EpisodeBatch, Rows, Transition
from .model.building.equilibrium import generate_golden_fractions
from .model.decay_conditions import Condition
from .model.margin_requirements import MARGINS
from .model.plant import Plant
from .model.sampling import find_next_sample_indices
from .model.scenario import Realisation, Scenario
from .model.settings import Cost
from .simulation.integrators.interface import STATE_LIMIT
from .simulation.readings import get_summary_names
from .simulation.simulator import COST_TERMS, Conditions, Simulator
from .simulation.trajectory import Trajectory, sample_trajectory
from .simulation.true_plant import TruePlant
from .specs import TypedSpec
from .wrapper_checks import (
    StepRecord,
    check_wrappers,
    is_opaque,
    iterate_layers,
    list_changes,
    list_wrappers,
)

# The largest ratio of a range's width to its smallest value for a float32 action. Such an action
# resolves about 1e-8 of the width, which is then about 0.1% of that value.
MAX_FLOAT32_RANGE = 1e5
LABEL_VERSION = 1


def build_transition_info(
    transition: Transition, margins: Iterable[str] = MARGINS
) -> dict[str, Any]:
    """Return the entries of ``info`` for an interval, each an array with one row per episode."""
    terms, loop_margins = transition.terms, transition.loop_margins
    info: dict[str, Any] = {
        "performance": terms[:, 0] + terms[:, 1],
        **dict(zip(COST_TERMS[1:], terms[:, 1:].T, strict=True)),
        "error_norm": transition.error_norm,
        "failed": transition.status != 0,
        "failure": np.full(len(terms), "", object),
    }
    info["failure"][info["failed"]] = list(map(str, transition.failures))
    if loop_margins is not None:
        info["margins"] = {"stable": loop_margins.stable} | {
            name: loop_margins.get_worst_margin(name) for name in margins
        }
    return info


def build_reset_info(
    episodes: EpisodeBatch, rows: Rows, margins: Iterable[str] = MARGINS
) -> dict[str, Any]:
    """Return those entries and ``params`` for a reset: zero costs, and NaN for unknown values."""
    plant, row_count = episodes.plant, len(rows)
    with np.errstate(all="ignore"):
        start = episodes.get_conditions(rows, np.mean(plant.bounds, axis=0))
        error_norm = np.sqrt((episodes.simulator.evaluate_signals(start).error ** 2).sum(axis=1))
    all_false = np.zeros(row_count, bool)
    transition = Transition(
        terms=np.zeros((row_count, len(COST_TERMS))),
        status=np.zeros(row_count, np.int64),
        error_norm=error_norm,
        terminated=all_false,
        truncated=all_false,
        failures=(),
    )
    info = build_transition_info(transition)
    if episodes.required_margins:
        info["margins"] = {"stable": all_false} | {
            name: np.full(row_count, np.nan) for name in margins
        }
    return info | {"params": np.full((row_count, len(plant.param_names)), np.nan)}


def _take_first_row(entry: Any) -> Any:
    if isinstance(entry, dict):
        return {key: _take_first_row(item) for key, item in entry.items()}
    return entry.item(0) if entry.ndim == 1 else entry[0]


def _build_action_space(plant: Plant) -> gym.spaces.Box:
    low, high = plant.bounds
    smallest = np.where(low * high > 0, np.minimum(abs(low), abs(high)), 1.0)
    is_wide = (high - low > MAX_FLOAT32_RANGE * smallest).any()
    return gym.spaces.Box(-1.0, 1.0, low.shape, np.float64 if is_wide else np.float32)


def _check_operating_point(simulator: Simulator) -> None:
    """Raise if no sampled design has margins, which would be penalized in every interval."""
    from .analysis.margins import LoopMargins  # deferred, since it imports Numba

    plant, (low, high) = simulator.plant, simulator.plant.bounds
    fractions = np.array([generate_golden_fractions(len(low) + 1, trial) for trial in range(1, 17)])
    at = Conditions(plant.duration * fractions[:, -1], 0, low + fractions[:, :-1] * (high - low))
    margins = LoopMargins(simulator, at)
    if margins.is_open().all():
        raise ValueError(
            f"margins need feedback at the operating point, but the loop gain of {plant.name} is "
            "zero there; remove any dead zone or relay from its equations, or do not set margins"
        )
    if not margins.points.exists.any():
        raise ValueError(
            f"margins need an operating point, but the loop of {plant.name} has none near its "
            "equilibrium; if its states rotate, write the dynamics in a rotating reference frame"
        )


class CoDesignEnv(gym.Env[Floats, Any]):
    """One step applies a vector of gains and Lyapunov weights for one redesign interval.

    The action space is float32, unless a range is too wide for float32 to resolve its small values.
    A float64 action always keeps its precision. An action with NaN or the wrong shape, or a step
    before ``reset`` or after the end, raises an error and changes nothing. The reward is accurate
    to 1e-3.

    ``info`` always has the same keys, shapes and types:

    - ``performance``, with its part ``effort``, and ``decay_penalty``, ``positivity_penalty``,
      ``constraint_penalty`` and ``origin_penalty``: the interval's costs, and 0 after ``reset``.
    - ``params``: the design that was applied.
    - ``state``, ``physical`` and ``error_norm``: the true values at the end of the interval.
    - ``failed``, and in ``failure`` the time, the cause and a remedy, or ``""``.
    - ``margins``: the true loop's stability margins, if the plant requires any.
    - `memory` in a sampled or delayed loop, and `hidden` with a hidden delay or lag.
    - With ``summary``, the `readings`, and in a sampled loop the `log`, padded with NaN.

    After ``reset``, ``params``, ``margins``, ``readings`` and the log's samples are NaN.

    An interval fails if the state exceeds 1e12 or becomes NaN, if the integrator takes 500,000
    steps, or if the cost reaches ``Cost.ceiling``. The episode then ends in the interval's initial
    state. Its ``performance`` is the ceiling times the intervals left, including this one.

    Args:
        plant: The plant and its control law.
        scenario: Randomness and faults, as a `Scenario` or a mapping of its fields.
        cost: Another `Cost`, or a mapping of the fields to override in the plant's.
        condition: Another decay condition, its name, or a mapping such as
            ``{"type": "exponential", "rate": 2}``.
        summary: Whether the observation ends with the last interval's design, the means of its
            outputs, errors and inputs, and their standard deviations. Errors and inputs are
            computed from the `readings`, with nominal parameters. An error that the outputs do not
            determine is 0, and inputs that they do not determine are the controller's commands.
        render_mode: None, or ``"rgb_array"`` for a plot of the states and the error so far.

    Attributes:
        simulator: The simulator of the plant as modelled.
        truth: The plant including the scenario's hidden delay and lag.
        history: The initial conditions of each interval so far, for ``truth.simulator``.
        max_episode_steps: If not None, an episode is truncated after this many steps.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012
    max_episode_steps: int | None = None
    traffic = StepRecord()

    def __init__(
        self,
        plant: Plant,
        *,
        scenario: Scenario | Mapping[str, Any] | None = None,
        cost: Cost | Mapping[str, Any] | None = None,
        condition: Condition | str | None = None,
        summary: bool = False,
        render_mode: str | None = None,
    ) -> None:
        if not isinstance(plant, Plant):
            raise TypeError(f"plant must be a Plant, not {plant!r}")
        if cost is not None or condition is not None:
            decay_condition: Any = plant.condition if condition is None else condition
            plant = dataclasses.replace(
                plant, cost=apply_overrides(plant.cost, cost), condition=decay_condition
            )
        if render_mode is not None:
            render_mode = validate_choice("render mode", render_mode, self.metadata["render_modes"])
        if not isinstance(summary, bool | np.bool_):
            raise ValueError(f"summary must be true or false, not {summary!r}")
        self.plant, self.summary, self.render_mode = plant, bool(summary), render_mode
        self.scenario = apply_overrides(Scenario(), scenario)
        # One draw validates the scenario, and serves all episodes if it is deterministic.
        realization = self.scenario.draw(plant, np.random.default_rng(0))
        self._fixed_realization = None if self.scenario.is_random else realization
        self.simulator = Simulator(plant)
        self.truth = TruePlant(self.simulator, realization.max_hidden)
        if plant.margins:
            _check_operating_point(self.truth.simulator)
        self._low, self._high = plant.bounds
        self.action_space, size = _build_action_space(plant), len(self.observation_names)
        self.observation_space = gym.spaces.Box(-STATE_LIMIT, STATE_LIMIT, (size,), np.float64)
        vars(self.observation_space)["qcodesign"] = self.label
        self.history: list[Conditions] = []
        self.realisation: Realisation | None = None
        self._episode: EpisodeBatch | None = None
        self._ended = False

    @property
    def spec(self) -> EnvSpec | None:
        """The specification from which ``gym.make`` built the environment, or None."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        vars(self)["spec"] = spec and TypedSpec.from_spec(spec)

    @property
    def observation_names(self) -> list[str]:
        """A name for each entry of the observation."""
        plant = self.plant
        names = [*plant.output_names, "time", *map(str, plant.references)]
        return names + (get_summary_names(plant) if self.summary else [])

    @property
    def action_names(self) -> list[str]:
        """A name for each entry of the action: the gains, and then the weights."""
        return list(self.plant.param_names)

    @property
    def label(self) -> dict[str, Any]:
        """The meaning of the entries of both spaces, as JSON-compatible data.

        The observation space holds it in its attribute ``qcodesign``, so that a model saved with
        its spaces, as in Stable-Baselines3, can later be matched to an environment.
        """
        names = {"observation": self.observation_names, "action": self.action_names}
        ranges = np.array(self.plant.bounds).tolist()
        return {"version": LABEL_VERSION, "plant": self.plant.name, **names, "ranges": ranges}

    def to_params(self, action: ArrayLike) -> Floats:
        """Convert an action, or rows of actions, to gains and weights clipped to their ranges."""
        fractions = (self._validate_vectors("action", action).clip(-1.0, 1.0) + 1.0) / 2.0
        params = (self._low + fractions * (self._high - self._low)).clip(self._low, self._high)
        return self.plant.choices.decode_fractions(fractions, params)

    def to_action(self, params: ArrayLike) -> Floats:
        """Convert gains and weights, or rows of them, to a float64 action; 0 for a fixed value."""
        params = self._validate_vectors("params", self.plant.with_weights(params))
        width = self._high - self._low
        self.plant.choices.check_values(params, self.plant.param_names)
        fractions = np.divide(params - self._low, width, np.full_like(params, 0.5), where=width > 0)
        return 2.0 * self.plant.choices.encode_fractions(params, fractions) - 1.0

    def _validate_vectors(self, name: str, values: ArrayLike) -> Floats:
        is_batch = np.array(values, dtype=object).ndim == 2
        return validate_finite_array(
            name, values, (None, len(self._low)) if is_batch else self._low.shape
        )

    def realise(self, rng: np.random.Generator, options: Mapping[str, Any] | None) -> Realisation:
        """Draw the episode that ``reset`` would start with ``rng`` and ``options``."""
        start = None
        for key, value in (options or {}).items():
            validate_choice("reset option", key, ["state"])
            start = validate_finite_array("the initial state", value, (len(self.plant.states),))
            if np.abs(start).max() > STATE_LIMIT:
                raise ValueError(f"the initial state must lie within ±{STATE_LIMIT:g}: {start}")
        realisation = self._fixed_realization or self.scenario.draw(self.plant, rng)
        return realisation if start is None else realisation._replace(start=start)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """Start an episode; ``options={"state": x}`` sets its initial state to ``x``."""
        super().reset(seed=seed)
        self.realisation = self.realise(self.np_random, options)
        self._episode = EpisodeBatch(
            self.simulator, [self.realisation], records_readings=True, with_summary=self.summary
        )
        self._ended, self.history = False, []
        observation = self._episode.get_observations()[0]
        self.traffic = StepRecord(self.traffic.sequence_number + 1, observation.copy())
        info = _take_first_row(build_reset_info(self._episode, self._episode.rows))
        return observation, info | self._get_true_state_info() | self._get_measurement_info()

    def step(self, action: ArrayLike) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """Apply one design for an interval. The reward is minus the interval's penalized cost."""
        episode = self._get_episode()
        if self._ended:
            raise gym.error.ResetNeeded("the episode has ended; call reset() before step()")
        action = validate_finite_array("the action", action, self._low.shape)
        params = self.to_params(action)
        self.history.append(episode.get_conditions(episode.rows, params.copy()))
        transition = episode.step(episode.rows, params)
        info = _take_first_row(build_transition_info(transition))
        info |= {"params": params} | self._get_true_state_info() | self._get_measurement_info()
        terminated, truncated = bool(transition.terminated[0]), bool(transition.truncated[0])
        truncated |= len(self.history) == self.max_episode_steps
        self._ended = terminated or truncated
        observation, reward = episode.get_observations()[0], -float(transition.terms.sum())
        self.traffic = self.traffic.create_next(observation, action, reward)
        return observation, reward, terminated, truncated, info

    def horizon_cost(self, t: float, state: ArrayLike, params: ArrayLike) -> Floats:
        """Return the paper's predicted penalized cost from ``state`` at time ``t`` (s).

        ``params`` is an ``(n, n_p)`` array of physical gains and weights. The prediction uses the
        current physical parameters, no noise, and the trapezoid rule. A design that fails, or needs
        50,000 steps, costs one to two times ``Cost.ceiling``, which exceeds every other cost. A
        sampled loop starts from its current memory if ``t`` is `time`, else from its initial one.
        """
        state = validate_finite_array("the state", state, (len(self.plant.states),))
        designs = np.atleast_2d(self._validate_vectors("params", params))
        start = Conditions(
            validate_number("the time t", t, minimum=0), state, designs, self.physical
        )
        if self._episode is not None and t == self.time:
            start = start._replace(memory=self.memory)
        return self.simulator.compute_horizon_cost(start)

    def is_showing(self, observation: Floats) -> bool:
        """Return True if ``observation`` equals this environment's current observation."""
        return self._episode is not None and np.array_equal(
            self._episode.get_observations()[0], observation
        )

    def _get_true_state_info(self) -> dict[str, Any]:
        episode = self._get_episode()
        return {
            name: values[0] for name, values in episode.get_true_state_info(episode.rows).items()
        }

    def _get_measurement_info(self) -> dict[str, Any]:
        if not self.summary:
            return {}
        info: dict[str, Any] = {"readings": self._get_last_record(self._get_episode().readings)}
        if self.plant.sample_time:
            info["log"] = self._get_padded_log()
        return info

    def _get_last_record(self, records: Floats) -> Floats:
        return records[0].copy() if self.history else np.full_like(records[0], np.nan)

    def _get_padded_log(self) -> dict[str, Floats]:
        plant, table = self.plant, self._get_last_record(self._get_episode().log)
        period, output_count = float(plant.sample_time or 0), len(plant.output_names)
        start = np.asarray(self.history[-1].time if self.history else 0.0)
        sample_indices = find_next_sample_indices(start, period) + np.arange(len(table))
        return {
            "time": np.where(np.isnan(table).all(axis=1), np.nan, sample_indices * period),
            "outputs": table[:, :output_count],
            "commands": table[:, output_count:],
            "controller": self.state[plant.is_controller_state],
        }

    def present(self, params: ArrayLike) -> Conditions:
        """Return the current noise-free conditions with ``params``, for ``truth.simulator``."""
        episode = self._get_episode()
        physical = episode.physical[0, episode.epoch[0]]
        return Conditions(
            time=self.time,
            state=episode.state[0].copy(),
            params=params,
            physical=physical.copy(),
            memory=episode.memory[0].copy(),
        )

    def trajectory(self, samples: int = 100) -> Trajectory:
        """Return the true trajectory so far, with ``samples`` points in each interval."""
        trajectory = sample_trajectory(self.truth.simulator, self.history, samples)
        return trajectory._replace(state=self.truth.get_model_state(trajectory.state))

    def _get_episode(self) -> EpisodeBatch:
        if self._episode is None:
            raise gym.error.ResetNeeded("no episode has started; call reset() first")
        return self._episode

    @property
    def state(self) -> Floats:
        """A copy of the true state, without measurement noise."""
        return self.truth.get_model_state(self._get_episode().state[0]).copy()

    @property
    def memory(self) -> Floats | None:
        """A copy of a sampled loop's held and pending inputs; None for a continuous loop."""
        return self._get_true_state_info().get("memory")

    @property
    def hidden(self) -> Floats | None:
        """The episode's hidden delay and lag (s); None if the scenario has neither."""
        return self._get_true_state_info().get("hidden")

    @property
    def log(self) -> dict[str, Floats] | None:
        """A sampled controller's log of the last interval; None if continuous, or before a step.

        For each sample it has the ``"time"``, the ``"outputs"`` that the laws read, and the
        ``"commands"`` that they gave. ``"controller"`` holds the final controller states.
        """
        if not (self.history and self.plant.sample_time):
            return None
        log = self._get_padded_log()
        is_sampled = np.isfinite(log["time"])
        return log | {name: log[name][is_sampled] for name in ("time", "outputs", "commands")}

    @property
    def readings(self) -> Floats | None:
        """The measured outputs at up to 26 evenly spaced times that span the last interval.

        They include the ``sensor_noise`` that the control law read, or without that, noise with the
        standard deviation ``noise``. The last row precedes any state jump. They are None before the
        first step, and NaN after a failure.
        """
        return self._get_episode().readings[0].copy() if self.history else None

    @property
    def time(self) -> float:
        """The time (s) since the start of the episode."""
        return float(self.plant.times[self._get_episode().epoch[0]])

    @property
    def physical(self) -> Floats:
        """A copy of the current physical parameters."""
        if self._episode is None:
            return self.plant.physical
        return self.truth.get_model_parameters(
            self._episode.physical[0, self._episode.epoch[0]]
        ).copy()

    def render(self) -> Any:
        """Return the episode so far as an RGB image, if ``render_mode`` is ``"rgb_array"``."""
        if self.render_mode is None:
            gym.logger.warn('render() draws nothing without render_mode="rgb_array"')
            return None
        from .rendering import draw_frame  # deferred, since it imports Matplotlib

        return draw_frame(self.truth, self.history, self.state)


def find_base_env(env: Any) -> CoDesignEnv:
    """Return the `CoDesignEnv` inside any wrappers, or a vector environment's prototype."""
    for layer in iterate_layers(env):
        if isinstance(layer, CoDesignEnv):
            return layer
    raise TypeError(f"expected a qcodesign environment, not {env!r}")


def unwrap_env(env: Any) -> CoDesignEnv:
    """Return `find_base_env`, and raise if a wrapper changes the observations or actions."""
    base_env = find_base_env(env)
    check_wrappers(env)
    return base_env


def get_template_env(env: Any, applied: Sequence[Any] = ()) -> CoDesignEnv:
    """Return an unwrapped environment that behaves like ``env``, for simulating copies of it.

    Args:
        env: The environment. A wrapper whose effect the copies would lack raises a ValueError.
        applied: The wrappers of ``env`` that the caller applies to the copies itself.
    """
    base_env = find_base_env(env)
    limits = [base_env.max_episode_steps]
    for wrapper in list_wrappers(env):
        name = type(wrapper).__name__
        if wrapper not in applied and (changes := list_changes(wrapper)):
            raise ValueError(
                f"the wrapper {name} changes the {' and '.join(changes)}, but cannot be applied "
                "to the simulated copies of the environment. Pass the environment without it, and "
                "wrap the vector environment instead"
            )
        if is_opaque(wrapper):
            warnings.warn(f"the simulated copies run without the wrapper {name}", stacklevel=3)
        if isinstance(wrapper, gym.wrappers.TimeLimit):
            limits.append(wrapper._max_episode_steps)
    limit = min(filter(None, limits), default=None)
    if limit != base_env.max_episode_steps:
        base_env = copy.copy(base_env)
        base_env.max_episode_steps, base_env._episode = limit, None
        base_env.spec = base_env.spec and dataclasses.replace(
            base_env.spec, max_episode_steps=limit
        )
    return base_env
