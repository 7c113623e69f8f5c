"""Redesign modes: when an agent searches, and when the result is applied."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ...common.options import build_settings
from ...common.validation import validate_number
from .decision import Decision, Situation


@dataclass(frozen=True)
class Periodic:
    """Redesign at every interval, and apply the result immediately."""

    def is_due(self, now: Situation) -> bool:
        """Return True if a search should start. An episode's first decision is never skipped."""
        return True

    def accepts(self, decision: Decision) -> bool:
        """Return True if the result of a finished search should replace the current design."""
        return True

    def lag(self, interval: float) -> int | None:
        """Return the latency of a search in intervals, or None if it is its wall-clock time."""
        return 0


@dataclass(frozen=True)
class Conditional(Periodic):
    """Event-triggered redesign.

    Attributes:
        error_growth: Redesign when the error's norm has grown by more than this factor over the
            last interval. None disables the test.
        decay_margin: Redesign when Ψ > −decay_margin · V, in 1/s. None disables the test.
        trigger: A custom predicate on a `Situation`, which replaces the other two tests.
    """

    error_growth: float | None = 1.0
    decay_margin: float | None = 0.0
    trigger: Callable[[Situation], bool] | None = None

    def __post_init__(self) -> None:
        if self.error_growth is not None:
            validate_number("error_growth", self.error_growth, minimum=0)
        if self.decay_margin is not None:
            validate_number("decay_margin", self.decay_margin, minimum=0)
        if self.trigger is not None and not callable(self.trigger):
            raise ValueError(f"trigger must be callable, not {self.trigger!r}")

    def is_due(self, now: Situation) -> bool:
        if self.trigger is not None:
            return bool(self.trigger(now))
        growth, margin = self.error_growth, self.decay_margin
        has_grown = growth is not None and now.error_norm > growth * now.previous_error_norm
        return has_grown or (margin is not None and now.decay > -margin * now.lyapunov)


@dataclass(frozen=True)
class Supervisory(Periodic):
    """Search at every interval, and switch with hysteresis.

    Attributes:
        improvement: The fraction of the incumbent's predicted cost that a new design must save.
    """

    improvement: float = 0.05

    def __post_init__(self) -> None:
        if validate_number("improvement", self.improvement, minimum=0) >= 1:
            raise ValueError(f"improvement must be a fraction below 1, not {self.improvement}")

    def accepts(self, decision: Decision) -> bool:
        incumbent_cost = decision.held_cost
        return incumbent_cost is None or decision.cost < (1 - self.improvement) * incumbent_cost


@dataclass(frozen=True)
class Parallel(Periodic):
    """Keep the current design while the next is optimised for the predicted state.

    Attributes:
        delay: A simulated latency (s), rounded up to whole intervals, so that runs are
            reproducible. If None, the search runs in a thread, and its result is applied at the
            first ``act`` after it ends, which suits a real-time loop. `run_episode` and the
            commands then wait for the thread for up to one interval of wall-clock time per step.
    """

    delay: float | None = None

    def __post_init__(self) -> None:
        if self.delay is not None:
            validate_number("delay", self.delay, minimum=0)

    def lag(self, interval: float) -> int | None:
        return None if self.delay is None else math.ceil(self.delay / interval - 1e-9)


MODES = {mode.__name__.lower(): mode for mode in (Periodic, Conditional, Supervisory, Parallel)}
ModeLike = Periodic | str | Mapping[str, Any]


def resolve_mode(mode: ModeLike) -> Periodic:
    """Convert a name, or a mapping such as ``{"type": "parallel", "delay": 0.2}``, to a mode."""
    return mode if isinstance(mode, Periodic) else build_settings("mode", mode, MODES)
