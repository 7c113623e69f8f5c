"""The base class of all agents."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..common.validation import Floats, validate_finite_array
from ..envs.env import unwrap_env
from ..envs.wrapper_checks import WrapperMonitor
from ..envs.wrappers.shield import find_safe_set

Seed = int | np.random.Generator | None
Action = NDArray[np.floating[Any]]


class Observation(NamedTuple):
    """An environment's observation, split into its parts, with its ``info`` or ``{}``."""

    state: Floats
    time: float
    vector: Floats
    info: Mapping[str, Any]


def get_unrounded_action(agent: Any, action: Any) -> Any:
    """Return the float64 value of ``action`` if it is the agent's latest, or else ``action``."""
    unrounded = getattr(agent, "_unrounded_action", None)
    is_latest = unrounded is not None and np.array_equal(np.float32(unrounded), action)
    return unrounded if is_latest else action


class Agent(ABC):
    """Selects a design at each interval. Subclasses implement `design`, and `begin` if stateful.

    A wrapper that overrides ``step`` or ``reset`` is monitored, and rejected after the first step
    in which it changes an observation or an action. So is one that is added to the environment
    later. The agent cannot inspect the wrappers of a separately constructed environment, so
    construct it with the one that it will run on.

    Args:
        env: The environment. The agent reads its description and never steps it. A wrapper that
            changes observations or actions is rejected, here or when the change is detected.
        seed: A seed or generator for all of the agent's randomness.

    Attributes:
        knowledge: A description of the agent's prior knowledge of the plant, for reports.
        sees: Its information class, within which a benchmark ranks it:
            ``"measurements"``, the true current ``"parameters"``, or the ``"future"``. Agents
            that leave it ``"unstated"`` are ranked separately.
        safe: The safe set of the `Shield` around the environment, or None.
        evaluations: The number of trajectories that it has simulated in this episode.
    """

    knowledge = "nothing"
    sees = "unstated"

    def __init__(self, env: Any, *, seed: Seed = None) -> None:
        self.env = unwrap_env(env)
        self.plant = self.env.plant
        self.safe = find_safe_set(env)
        self.rng = np.random.default_rng(seed)
        self.evaluations = 0
        self._last_time = np.inf
        self._clones: tuple[Self, ...] = ()
        self._wrapper_monitor: WrapperMonitor | None = WrapperMonitor(self.env)

    @abstractmethod
    def design(self, observation: Observation) -> Floats:
        """Return the gains and Lyapunov weights for the next interval, in physical units."""

    def begin(self) -> None:  # noqa: B027
        """Initialise per-episode attributes. Rebind them: shallow copies share the old values."""

    @property
    def settings(self) -> dict[str, Any]:
        """The agent's configuration, as stored in an episode's record."""
        return {}

    def reset(self, seed: Seed = None) -> None:
        """Discard the episode's state. With a ``seed``, also reseed the random number generator."""
        if seed is not None:
            self.rng = np.random.default_rng(seed)
        self._last_time, self._clones = np.inf, ()

    def act(self, obs: ArrayLike, info: Mapping[str, Any] | None = None) -> Action:
        """Return the action for ``obs``. A time before the previous one starts a new episode."""
        shape = self.env.observation_space.shape or ()
        vector = validate_finite_array("the observation", obs, shape)
        output_count = len(self.plant.output_names)
        time = float(vector[output_count])
        if self._wrapper_monitor:
            self._wrapper_monitor.check_step(vector)
        if time < 0:
            raise ValueError(
                f"the observation's time is {time:g}; an agent needs the environment's own "
                "observations, without a wrapper such as NormalizeObservation or VecNormalize"
            )
        if time < self._last_time:
            self.evaluations = 0
            self.begin()
        self._last_time = time
        params = self.design(Observation(vector[:output_count], time, vector, info or {}))
        self._unrounded_action = self.env.to_action(params).clip(-1.0, 1.0)
        action = self._unrounded_action.astype(self.env.action_space.dtype)
        if self._wrapper_monitor:
            self._wrapper_monitor.record_actions(self._compute_applied_actions(action))
        return action

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[Action, Any]:
        """Return the actions and the recurrent state, as Stable-Baselines3's ``predict`` does.

        Args:
            observation: One observation, or one for each of several environments.
            state: From the previous call: a copy of this agent for each environment.
            episode_start: Which environments have just been reset.
            deterministic: Ignored; the seed alone determines the agent's randomness.
        """
        batch = np.atleast_2d(observation)
        if self._wrapper_monitor:
            shape = (None, *(self.env.observation_space.shape or ()))
            vectors = validate_finite_array("the observations", batch, shape)
            self._wrapper_monitor.check_step(vectors)
        if state is None:
            continues = episode_start is None and len(self._clones) == len(batch)
            state = self._clones if continues else tuple(self._clone_for_env() for _ in batch)
        if len(state) != len(batch):
            raise ValueError(f"the state is for {len(state)} environments, not {len(batch)}")
        self._clones = state
        starts = np.broadcast_to(False if episode_start is None else episode_start, len(batch))
        for agent, is_start in zip(state, starts, strict=True):
            if is_start:
                agent.reset()
        actions = np.array([agent.act(obs) for agent, obs in zip(state, batch, strict=True)])
        if self._wrapper_monitor:
            self._wrapper_monitor.record_actions(self._compute_applied_actions(actions))
        return actions if np.ndim(observation) > 1 else actions[0], state

    def _compute_applied_actions(self, actions: Action) -> Action:
        """Return the actions that the unwrapped environment should receive, after any shield."""
        if self.safe is None:
            return actions
        return self.env.to_action(self.safe.project(self.env.to_params(actions)))

    def _clone_for_env(self) -> Self:
        clone = copy.copy(self)
        clone._wrapper_monitor = None  # The original monitors the whole batch.
        clone.reset(self.rng.spawn(1)[0])
        return clone
