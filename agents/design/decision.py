"""The inputs and the result of one redesign."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from ...common.formatting import format_summary
from ...common.validation import Floats


class Situation(NamedTuple):
    """The agent's information at a redesign. A conditional mode's trigger receives one.

    Attributes:
        time: The time (s).
        state: The state estimate, shape (state_count,).
        physical: The physical parameters of the agent's model.
        params: The current design, or None before the first decision.
        error_norm: The Euclidean norm of the error.
        lyapunov: V under the current design.
        decay: Ψ under the current design; negative where the decay condition holds.
        previous_error_norm: The norm of the error one interval ago.
        previous_lyapunov: V one interval ago, under the design that was then applied.
        largest_cost: The maximum cost predicted by a decision of this episode; 0 before the first.
        memory: A sampled loop's delay state: its held and pending commands. None if continuous.
    """

    time: float
    state: Floats
    physical: Floats
    params: Floats | None
    error_norm: float
    lyapunov: float
    decay: float
    previous_error_norm: float
    previous_lyapunov: float
    largest_cost: float
    memory: Floats | None = None

    def __repr__(self) -> str:
        return format_summary(self, self._asdict())


@dataclass(frozen=True, eq=False, kw_only=True)
class Decision:
    """The result of one search.

    Attributes:
        time: The time (s) at which the prediction starts.
        horizon: The prediction horizon (s).
        physical: The physical parameters of the model.
        params: The best design found.
        cost: Its predicted cost.
        held_cost: The predicted cost of the incumbent design, or None at the first decision.
        evaluations: The number of trajectories simulated.
        seconds: The wall-clock time (s) of each stage.
        shortfall: The margin violation on the worst plausible plant, as a fraction of the required
            margin. It is 0 unless no design was found that satisfies the margins.
    """

    time: float
    horizon: float
    physical: Floats
    params: Floats
    cost: float
    held_cost: float | None
    evaluations: int
    seconds: dict[str, float] = field(default_factory=dict)
    shortfall: float = 0.0

    def __repr__(self) -> str:
        names = ("time", "params", "cost", "held_cost", "horizon", "evaluations")
        values = {name: getattr(self, name) for name in names}
        return format_summary(self, values | {"seconds": sum(self.seconds.values(), 0.0)})

    def summary(self) -> dict[str, Any]:
        """Return the fields that an episode's record stores."""
        return {item.name: getattr(self, item.name) for item in fields(Decision)}
