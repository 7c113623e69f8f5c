"""The base class of the model-based agents: state and parameter estimation, and commissioning."""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...common.runtime.threads import get_threadpool_controller, limit_blas_threads
from ...common.validation import Floats, validate_choice
from ..base import Agent, Observation, Seed
from ..design.commissioning.cache import commission_cached
from ..design.commissioning.procedure import NO_STABLE_DESIGN_MESSAGE, Commissioning
from ..design.coordinates import validate_design
from ..design.settings import Search, Stability
from ..design.task import DesignTask
from ..estimation.belief import Belief
from ..estimation.ekf import update_belief
from ..estimation.findings import list_new_findings
from ..estimation.kalman import load_kernel
from ..estimation.model import EstimationModel
from .adapter import KnownParameters, read_applied_design, read_measurements, read_true_parameters

MODEL_DESCRIPTIONS = {
    "true": "the plant's equations and its true current parameters",
    "nominal": "the plant's equations and its data-sheet parameters",
    "identified": "the plant's equations, and parameters identified from what it observes",
}


class ModelledAgent(Agent):
    """Maintains a belief about the plant's state and parameters. Subclasses implement `redesign`.

    Args:
        env: The environment.
        seed: A seed or generator.
        model: Use ``"identified"`` parameters, the ``"nominal"`` ones, or the ``"true"`` current
            ones. None of them includes future faults or disturbances. The true parameters, with any
            hidden delay and lag, are read from ``info`` or from the agent's own environment. If
            neither is available, the agent warns and identifies them.
        start: Trusted gains and weights.

    Attributes:
        commissioning: The result of `commission`, or None.
        notices: The agent's diagnostic messages in this episode.
    """

    def __init__(
        self,
        env: Any,
        *,
        seed: Seed = None,
        model: str = "identified",
        start: ArrayLike | None = None,
    ) -> None:
        super().__init__(env, seed=seed)
        self.model = validate_choice("model", model, MODEL_DESCRIPTIONS)
        self.knowledge = MODEL_DESCRIPTIONS[self.model]
        self.sees = "parameters" if self.model == "true" else "measurements"
        self.start = None if start is None else validate_design(self.plant, "start", start)
        self.commissioning: Commissioning | None = None
        self.notices: list[str] = []
        estimation_model = EstimationModel(self.env.simulator, self.env.scenario)
        search = Search(commission=start is None)
        self._task = DesignTask(estimation_model, search, Stability(), self.safe)
        self._belief = Belief.create_prior(estimation_model)
        # These calls are slow the first time, which must not delay the first decision.
        get_threadpool_controller()
        if self.model == "identified" or self.plant.outputs or self.plant.disturbances:
            load_kernel()

    @abstractmethod
    def redesign(self, observation: Observation, before: Belief, held: Floats | None) -> Floats:
        """Return the next design, after the belief has been updated with ``observation``.

        Args:
            observation: The current observation.
            before: The belief before the update.
            held: The design of the last interval; None at the start of an episode.
        """

    @property
    def settings(self) -> dict[str, Any]:
        return {"model": self.model, "start": self.start}

    @property
    def belief(self) -> Belief:
        """The estimate of the plant's state and parameters at the last redesign."""
        return self._belief

    @property
    def estimates(self) -> dict[str, Floats]:
        """By name, rows of (time, estimate, standard deviation) over the last interval."""
        return dict(self._belief.estimates)

    def commission(
        self, on_progress: Callable[[float], object] | None = None
    ) -> Commissioning | None:
        """Find a stabilising design on the agent's model. The result is computed once per agent.

        The first ``act`` calls this if necessary, so call it before a real-time loop. It uses the
        agent's seed at that time; agents with the same seed find the same design.

        1. CMA-ES optimises the gains on the linearised loop, with its sampling and delay: first for
           the spectral abscissa, then for the quadratic cost. Without a smooth, constant
           equilibrium, a secant linearisation supplies only initial estimates.
        2. It refines them on simulated episodes of the most probable plant. Initial states in other
           directions, and a plant a tenth of the way to its worst-case bounds, have a weight of 2%
           each, so that every gain is determined.
        3. A semidefinite program computes the weights of V. If V's penalties remain significant,
           gains and weights are refined together.
        4. If the result diverges after the episode's end, these steps are repeated with a horizon
           of eight episodes.
        5. If the model may change, it also finds a fallback that is robust over the parameter
           bounds. Searches start from it after a change that degrades the current design.

        Args:
            on_progress: Called with the completed fraction. If None, a terminal shows the progress.

        Returns:
            The result, or None if commissioning is disabled or the plant has no design parameters.
        """
        if self.commissioning is None and self._task.search.commission and self.plant.param_names:
            belief, is_true = Belief.create_prior(self._task.model), self.model == "true"
            if self.model != "identified":
                physical = self.plant.physical if is_true else self.plant.nominal
                belief = belief.with_known_parameters(physical)
            tracks_changes = is_true and self.env.scenario.alters_parameters
            may_change = not belief.has_known_parameters or tracks_changes
            # Drawing from a copy makes the episode's random numbers independent of this call.
            seed = int(copy.deepcopy(self.rng).integers(2**63))
            with limit_blas_threads():
                self.commissioning = commission_cached(
                    self._task, belief, self._trusted_designs, seed, on_progress, may_change
                )
            if not self.commissioning.stable:
                warnings.warn(NO_STABLE_DESIGN_MESSAGE, stacklevel=2)
        return self.commissioning

    @property
    def _trusted_designs(self) -> Floats:
        """The fallback, the commissioned design and ``start``, where they exist, as rows."""
        designs = [self.start]
        if self.commissioning:
            designs = [self.commissioning.fallback, self.commissioning.params, self.start]
        rows = [design for design in designs if design is not None]
        trusted = np.reshape(rows, (len(rows), len(self.plant.param_names)))
        return trusted if self.safe is None else self.safe.project(trusted)

    def _clone_for_env(self) -> Self:
        self.commission()
        return super()._clone_for_env()

    def begin(self) -> None:
        self.commission()
        self._current_design: Floats | None = None
        self.notices = []
        self._estimator_rng = self.rng.spawn(1)[0]

    def design(self, observation: Observation) -> Floats:
        if not self.plant.param_names:
            return np.empty(0)
        if self._current_design is None:
            applied_design = None
            prior = Belief.create_prior(self._task.model, observation.time)
        else:
            applied_design = read_applied_design(self.env, observation, self._current_design)
            prior = self._belief
        with limit_blas_threads():
            self._belief = self._update_belief(observation, prior, applied_design)
            self.notices += list_new_findings(prior, self._belief)
            self._current_design = self.redesign(observation, prior, applied_design)
        return self._current_design

    def _update_belief(
        self, observation: Observation, prior: Belief, applied_design: Floats | None
    ) -> Belief:
        """Return the posterior, given the measurements since ``prior.time``."""
        measurements = read_measurements(self.env, observation, prior.time, applied_design)
        known = self._read_known_parameters(observation)
        if known is None:
            prior = prior.restore_prior_uncertainty()
            return update_belief(prior, measurements, self._estimator_rng)
        # The last interval ran on the parameters that were known at its start.
        if not prior.has_known_parameters:
            prior = prior.with_known_parameters(known.physical, known.delay, known.lag)
        posterior = update_belief(prior, measurements, self._estimator_rng)
        return posterior.with_known_parameters(known.physical, known.delay, known.lag)

    def _read_known_parameters(self, observation: Observation) -> KnownParameters | None:
        """Return the parameters that ``model`` prescribes, or None if they must be identified."""
        if self.model == "nominal":
            return KnownParameters(self.plant.nominal)
        return read_true_parameters(self.env, observation) if self.model == "true" else None
