"""A source of counterexamples for an agent's counterexample-guided search."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ...common.validation import Floats, validate_integer, validate_number
from ...envs import Plant
from .certificate import Certificate
from .problem import validate_level
from .verification import DEFAULT_BUDGET, DEFAULT_INNER_RADIUS, certify


@dataclass(eq=False)
class CounterexampleFinder:
    """A callable that returns a state that refutes a design, or None. See `certify`.

    Give it to a searching agent as ``Stability(counterexamples=finder)``. The agent then certifies
    the best design of each search. If that is refuted, it stores the state and searches again.
    Every later design must meet the conditions at each stored state in its own region V ≤ level.

    The designs applied are then usually proved, but not always: the rounds can run out, no design
    may meet the level, and "unknown" also ends the loop. The region depends on the weights, so it
    need not contain the current state: compare V there with the level.

    Attributes:
        certificates: The certificate of each call. They distinguish "proved" from "unknown", for
            both of which the call returns None.
    """

    plant: Plant = field(repr=False)
    level: float = 1.0
    inner_radius: float = DEFAULT_INNER_RADIUS
    _: KW_ONLY
    budget: int = DEFAULT_BUDGET
    certificates: list[Certificate] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        validate_level(self.level)
        validate_number("inner_radius", self.inner_radius, minimum=0)
        validate_integer("budget", self.budget)

    def __call__(self, params: ArrayLike) -> Floats | None:
        # An agent often keeps its design, whose certificate would be the same.
        certificate = self.certificates[-1] if self.certificates else None
        if certificate is None or not np.array_equal(certificate.params, params):
            certificate = certify(
                self.plant, params, self.level, self.inner_radius, budget=self.budget
            )
        self.certificates.append(certificate)
        return certificate.counterexample
