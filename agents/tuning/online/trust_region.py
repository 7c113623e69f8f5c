"""The trust region of a tuner: the design on trial, and the designs to roll back to."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....common.validation import Floats

INITIAL_RADIUS, MIN_RADIUS, MAX_RADIUS = 2.0, 1.05, 4.0
EXPANSION, CONTRACTION = 1.25, 0.5  # exponents of the radius after a passed and a failed trial
MAX_ACCEPTED_COUNT = 4


@dataclass(frozen=True, eq=False)
class TrustRegion:
    """An immutable stack of designs.

    Attributes:
        start: The initial design, which is never discarded.
        radius: The factor by which a new design's gains may differ from the `trusted` ones.
        accepted: The last designs that passed their trial, oldest first.
        candidate: The design on trial, if there is one.
    """

    start: Floats
    radius: float
    accepted: tuple[Floats, ...] = ()
    candidate: Floats | None = None

    @property
    def trusted(self) -> Floats:
        """The last design that passed its trial; at first `start`."""
        return self.accepted[-1] if self.accepted else self.start

    @property
    def current(self) -> Floats:
        """The `candidate` if there is one, and otherwise the `trusted` design."""
        return self.trusted if self.candidate is None else self.candidate

    def is_on_boundary(self, design: Floats) -> bool:
        """Return True if some gain of ``design`` differs from `trusted` by nearly the `radius`."""
        with np.errstate(all="ignore"):
            log_ratios = np.abs(np.log(design / self.trusted))
        return bool((log_ratios > 0.9 * np.log(self.radius)).any())

    def accept_candidate(self) -> Self:
        """Return the region centred on the `candidate`, with a larger radius."""
        accepted = (*self.accepted, self.current)[-MAX_ACCEPTED_COUNT:]
        radius = min(self.radius**EXPANSION, MAX_RADIUS)
        return replace(self, accepted=accepted, candidate=None, radius=radius)

    def roll_back(self) -> Self | None:
        """Return the region without its `current` design, with a smaller radius.

        Returns None if `current` is the `start`.
        """
        if self.candidate is None and not self.accepted:
            return None
        accepted = self.accepted[:-1] if self.candidate is None else self.accepted
        radius = max(self.radius**CONTRACTION, MIN_RADIUS)
        return replace(self, accepted=accepted, candidate=None, radius=radius)
