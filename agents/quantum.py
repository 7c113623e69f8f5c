"""The quantum co-design agent."""

from typing import Any

import numpy as np

from .base import Seed
from .design.decision import Decision
from .design.objective import Objective
from .design.quantum_decision import QuantumDecision
from .design.qubo_search import QuboSearch, prepare_solver
from .model_based.predictive import PredictiveAgent
from .solvers import Solver


class QuantumCoDesignAgent(PredictiveAgent):
    """The method of Hasanzadeh, Kargarian and Farasat, as published or with improvements.

    Args:
        env: The environment.
        seed: A seed or generator.
        preset: ``"default"``, or ``"paper"`` for the published procedure and settings.
        solver: Any object with a ``candidates`` method, a dimod sampler, a solver's name, or
            ``"module:name"``. The preset's QITE solver if None.
        **options: ``model``, ``mode``, ``search``, ``stability`` and ``start``, as in
            `PredictiveAgent`.
    """

    last_decision: QuantumDecision | None

    def __init__(
        self,
        env: Any,
        *,
        seed: Seed = None,
        preset: str = "default",
        solver: Solver | str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, seed=seed, preset=preset, **options)
        self.solver = prepare_solver(solver, self._task, self.preset)

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"solver": self.solver}

    def minimise(
        self, objective: Objective, previous: Decision | None, rng: np.random.Generator
    ) -> QuantumDecision:
        return QuboSearch(self.solver, self.start)(objective, previous, rng)
