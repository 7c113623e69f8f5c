"""Lyapunov decay conditions of the form Ψ = dV/dt + Σ coefficient · V^power ≤ 0."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common.options import build_settings
from ...common.validation import Floats, validate_number


@dataclass(frozen=True)
class Condition:
    """A decay condition on the Lyapunov candidate."""

    @property
    def terms(self) -> tuple[tuple[float, float], ...]:
        """The (coefficient, power) pairs that Ψ adds to dV/dt."""
        return ()

    def violation(self, value: Floats, rate: Floats) -> Floats:
        """Return Ψ for arrays of V (``value``) and dV/dt (``rate``).

        Where V < 0, terms with a power other than 1 are zero.
        """
        return rate + sum(
            coefficient * (value if power == 1 else np.maximum(value, 0) ** power)
            for coefficient, power in self.terms
        )


def _require_fraction(label: str, value: float) -> None:
    if validate_number(label, value, greater_than=0) >= 1:
        raise ValueError(f"{label} must be less than 1, not {value!r}")


@dataclass(frozen=True)
class Asymptotic(Condition):
    """dV/dt < 0."""


@dataclass(frozen=True)
class Exponential(Condition):
    """dV/dt + rate · V < 0, with ``rate`` in 1/s."""

    rate: float = 1.0

    def __post_init__(self) -> None:
        validate_number("the exponential rate", self.rate, greater_than=0)

    @property
    def terms(self) -> tuple[tuple[float, float], ...]:
        return ((self.rate, 1.0),)


@dataclass(frozen=True)
class FiniteTime(Condition):
    """dV/dt + c · V^gamma ≤ 0, with c > 0 and 0 < gamma < 1."""

    c: float = 1.0
    gamma: float = 0.5

    def __post_init__(self) -> None:
        validate_number("the finite-time coefficient c", self.c, greater_than=0)
        _require_fraction("the finite-time power gamma", self.gamma)

    @property
    def terms(self) -> tuple[tuple[float, float], ...]:
        return ((self.c, self.gamma),)


@dataclass(frozen=True)
class FixedTime(Condition):
    """dV/dt + a · V^p + b · V^q ≤ 0, with a, b > 0 and 0 < p < 1 < q."""

    a: float = 1.0
    b: float = 1.0
    p: float = 0.5
    q: float = 1.5

    def __post_init__(self) -> None:
        validate_number("the fixed-time coefficient a", self.a, greater_than=0)
        validate_number("the fixed-time coefficient b", self.b, greater_than=0)
        _require_fraction("the fixed-time power p", self.p)
        validate_number("the fixed-time power q", self.q, greater_than=1)

    @property
    def terms(self) -> tuple[tuple[float, float], ...]:
        return ((self.a, self.p), (self.b, self.q))


CONDITIONS: dict[str, type[Condition]] = {
    "asymptotic": Asymptotic,
    "exponential": Exponential,
    "finite-time": FiniteTime,
    "fixed-time": FixedTime,
}


def as_condition(condition: Condition | str | Mapping[str, Any]) -> Condition:
    """Parse an instance, a name, or a mapping such as ``{"type": "exponential", "rate": 2}``."""
    if isinstance(condition, Condition):
        return condition
    return build_settings("decay condition", condition, CONDITIONS)
