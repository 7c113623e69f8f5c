"""The settings objects of a `Plant`: cost weights, uncertain parameters and search presets."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...common.serialization import OMIT_IF_DEFAULT
from ...common.validation import Floats, validate_finite_array, validate_integer, validate_number

MAX_COST_SAMPLES = 1_000_000

Weights = float | Sequence[float] | Sequence[Sequence[float]]


def validate_range(label: str, bounds: Any, may_pin: bool = False) -> tuple[float, float]:
    """Return ``bounds`` as a finite pair with low < high, or low <= high if ``may_pin``."""
    low, high = validate_finite_array(f"the range of {label}", bounds, (2,)).tolist()
    if low > high or (low == high and not may_pin):
        requirement = "low <= high" if may_pin else "low < high"
        raise ValueError(f"the range of {label} is empty: ({low:g}, {high:g}) needs {requirement}")
    return low, high


def _validate_weights(name: str, weights: Any) -> Any:
    """Return a scalar weight unchanged, and a vector or a matrix of weights as tuples."""
    label = f"the cost's {name}"
    weights = weights.tolist() if hasattr(weights, "tolist") and weights.shape else weights
    if not np.iterable(weights) or isinstance(weights, str):
        validate_number(label, weights, minimum=0)
        return weights
    rows = list(weights)
    array = validate_finite_array(
        f"{label} weights", rows, (None, None) if any(map(np.iterable, rows)) else (None,)
    )
    if array.ndim == 1 or 1 in array.shape:
        return tuple(validate_number(label, weight, minimum=0) for weight in array.ravel().tolist())
    if array.shape[0] != array.shape[1]:
        raise ValueError(f"a matrix of {name} weights must be square, not {array.shape}")
    eigenvalues = np.linalg.eigvalsh(array + array.T) / 2
    if eigenvalues[0] < -1e-12 * eigenvalues[-1]:
        raise ValueError(
            f"a matrix of {name} weights must be positive semi-definite, but has the eigenvalue "
            f"{eigenvalues[0]:.6g}"
        )
    return tuple(map(tuple, array.tolist()))


def build_weight_matrix(weights: Weights, size: int) -> Floats:
    """Return the symmetric W of z'Wz, shape (size, size), from a scalar, diagonal or matrix."""
    array = np.array(weights, float)
    return (array + array.T) / 2 if array.ndim == 2 else np.diag(np.broadcast_to(array, size))


class Orbit(tuple[Any, ...]):
    """An ``equilibrium`` that is one point of an invariant set, on which the state keeps moving.

    A motor's rotating flux is an example. The steady-state and effort checks skip such a point.
    """


class LyapunovEquation(tuple[Any, ...]):
    """A ``lyapunov`` that depends on the gains: V = x'X⁻¹x, where X solves a Lyapunov equation.

    The equation is that of the linearised loop, with a diagonal right-hand side. This tuple lists
    the diagonal entry q of each state, as a positive number or an expression of the weights. A
    larger q widens V's level sets along that state, and along the loop's response to it.

    V decays at half the rate that the slowest mode allows, so it suits any stable design. For a
    sampled loop, a design may be given as its gains alone; the weights are then the midpoints of
    their ranges.
    """


@dataclass(frozen=True)
class Cost:
    """The penalised cost. All terms but ``origin`` are integrals over time.

    Attributes:
        error: Weight of the squared error: one for all components, one for each, or a matrix.
        effort: Weight of the squared inputs, less their trim, in the same three forms.
        decay: Weight of max(0, Ψ)², where Ψ is the decay condition's left-hand side. With a
            `LyapunovEquation` on a sampled loop, an interval is instead charged this fraction of
            its tracking and effort cost, if V increases over a sample on the state's level set.
        positivity: Weight of max(0, margin − V)².
        margin: The smallest V without a positivity penalty.
        constraint: Weight of ‖max(0, c)‖² over the plant's constraints c ≤ 0.
        origin: Weight of V² at the equilibrium, charged once an interval. While it is 0, V must
            vanish there by construction.
        horizon: Length (s) of ``horizon_cost``'s prediction; the redesign interval if None.
        samples: Points of that prediction's trapezoid rule.
        ceiling: An interval that costs this much counts as divergence.
        robustness: Weight of a violation of the plant's ``margins``. The constraint penalty is this
            weight times the relative violation times the interval's tracking and effort cost.
    """

    error: Weights = 1.0
    effort: Weights = 0.1
    decay: float = 1.0
    positivity: float = 1.0
    margin: float = 0.0
    constraint: float = 1.0
    origin: float = 0.0
    horizon: float | None = None
    samples: int = 150
    ceiling: float = 1e16
    robustness: float = field(default=10.0, metadata=OMIT_IF_DEFAULT)

    def __post_init__(self) -> None:
        for name in ("error", "effort"):
            object.__setattr__(self, name, _validate_weights(name, getattr(self, name)))
        for name in ("decay", "positivity", "margin", "constraint", "origin", "robustness"):
            validate_number(f"the cost's {name}", getattr(self, name), minimum=0)
        if self.horizon is not None:
            validate_number("the cost's horizon", self.horizon, greater_than=0)
        if validate_integer("the cost's samples", self.samples, minimum=2) > MAX_COST_SAMPLES:
            raise ValueError(
                f"the cost has {self.samples:,} samples; the limit is {MAX_COST_SAMPLES:,}"
            )
        validate_number("the cost's ceiling", self.ceiling, greater_than=0)


@dataclass(frozen=True)
class Uncertain:
    """A physical parameter that scenarios may draw anew and agents may identify.

    Attributes:
        value: The true value.
        bounds: The range known to contain it, faults included.
        nominal: The data-sheet value; ``value`` if None.
    """

    value: float
    bounds: tuple[float, float]
    nominal: float | None = None

    def __post_init__(self) -> None:
        low, high = validate_range("an uncertain parameter", self.bounds)
        for value in (self.value, self.value if self.nominal is None else self.nominal):
            if not low <= validate_number("an uncertain parameter", value) <= high:
                raise ValueError(f"the value {value:g} lies outside its bounds {self.bounds}")


@dataclass(frozen=True)
class DefaultRange:
    """A positive gain range that the library chose, and that `widen_gain_ranges` may extend.

    Attributes:
        name: The gain's name.
        bounds: The chosen range. If the plant's range differs, the user has replaced it.
        limits: The widest range to which ``bounds`` may be extended.
    """

    name: str
    bounds: tuple[float, float]
    limits: tuple[float, float]


@dataclass(frozen=True)
class Published:
    """The paper's search settings for a plant. The defaults are those of its consensus studies.

    Attributes:
        population: Population size of the Black Hole algorithm.
        iterations: Maximum number of Black Hole iterations.
        freeze_width: The width below which a range stops contracting.
        bits: Bits per parameter; chosen by calibrated width if None.
        sample_factor: Training bitstrings per surrogate coefficient.
        min_samples: Minimum number of training bitstrings.
        candidates: Number of bitstrings that are re-evaluated exactly.
        reps: Repetitions of the ansatz.
        tau: Imaginary time.
        steps: Imaginary-time steps.
        baseline: The fixed baseline's gains and weights; the ranges' midpoints if None.
    """

    population: int = 20
    iterations: int = 200
    freeze_width: float = 5.0
    bits: int | None = None
    sample_factor: int = 4
    min_samples: int = 64
    candidates: int = 32
    reps: int = 2
    tau: float = 3.0
    steps: int = 60
    baseline: Sequence[float] | None = None
