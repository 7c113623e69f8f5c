"""A set of gains within which arbitrary switching is proved stable."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ...common.serialization import FileFormat
from ...common.validation import Floats
from ..analysis.proof_coverage import (
    Allowance,
    explain_nonconvex_designs,
    explain_unprovable,
    format_error_bounds,
    format_proof_scope,
    format_range_violations,
    get_proved_ranges,
)
from ..model.plant import Plant
from ..model.signals import Signal
from ..model.symbolic.rewriting import Rewriter

FORMAT = FileFormat("certificate", 2)


@dataclass(frozen=True, eq=False)
class SafeSet:
    """A box of gains with a common V = (x − centre)'·matrix·(x − centre). See ``safe_set``.

    The V of a sampled loop also depends on its pending commands. Here it is projected onto the
    states, so a state whose value exceeds ``level`` is certainly outside the region.

    Attributes:
        plant: The plant for which it is proved.
        low: The lower bounds of the design. Lyapunov weights keep their entire range, unless they
            affect the dynamics.
        high: The upper bounds of the design.
        centre: The equilibrium.
        matrix: The matrix of the common V.
        level: The proof holds on the sublevel set V ≤ ``level``. It may be infinite.
        robust: Whether it holds for all values of the `Uncertain` parameters.
        constraints: Whether the plant's constraints are proved to hold in the region.
        record: The proof, as `save` writes it.
        allowance: For a sampled loop, the noise and the hidden delay and lag that are covered.
        error_bound: If that loop has persistent disturbances, the ultimate bound of each error.
        dwell_time: If not 0, each cell of gains and parameters has its own V, and they must stay
            in one cell for this long. It is at most the plant's interval.
    """

    plant: Plant = field(repr=False)
    low: Floats
    high: Floats
    centre: Floats = field(repr=False)
    matrix: Floats = field(repr=False)
    level: float
    robust: bool
    constraints: bool
    record: dict[str, Any] = field(repr=False)
    allowance: Allowance | None = field(default=None, repr=False)
    error_bound: Floats | None = None
    dwell_time: float = 0.0

    def __deepcopy__(self, memo: dict[int, Any]) -> "SafeSet":
        return self  # It is immutable, and Gymnasium copies a wrapper's arguments.

    def project(self, params: ArrayLike) -> Floats:
        """Return the nearest design in the set, for one physical design or rows of them."""
        return np.minimum(np.maximum(params, self.low), self.high)

    def value(self, states: ArrayLike) -> Floats:
        """Return the common V at one state or at rows of states."""
        offsets = np.subtract(states, self.centre)
        return ((offsets @ self.matrix) * offsets).sum(axis=-1)

    def holds(self, states: ArrayLike) -> Any:
        """Return whether one state, or each row of states, lies in the region."""
        return self.value(states) <= self.level

    def uncovered(self, physical: Floats) -> str:
        """Describe the entries of ``physical`` outside the proved ranges; ``""`` if none is."""
        return format_range_violations(
            self.plant, get_proved_ranges(self.plant, self.robust), physical
        )

    def covers(self, physical: Floats) -> bool:
        """Return True if the proof covers the parameters ``physical``, or all rows of them."""
        return not self.uncovered(physical)

    def require_fit(self, plant: Plant) -> None:
        """Raise a ValueError unless the proof applies to ``plant``."""
        actual = self._get_proof_inputs(plant)
        for name, expected in self._get_proof_inputs(self.plant).items():
            if expected != actual[name]:
                raise ValueError(
                    f"the safe set is proved for {self.plant.name}, and this plant differs in its "
                    f"{name}; compute one for this plant with safe_set"
                )
        reason = explain_nonconvex_designs(plant)
        if reason is None and explain_unprovable(plant) != explain_unprovable(self.plant):
            reason = explain_unprovable(plant)
        if reason is not None:
            raise ValueError(f"the safe set does not fit {plant.name}: {reason}")
        if violations := self.uncovered(plant.physical):
            raise ValueError(
                f"the safe set is proved for other values of the physical parameters: {violations}"
            )
        low, high = plant.bounds
        if ((self.high < low) | (self.low > high)).any():
            raise ValueError("the safe set lies outside this plant's ranges of gains")

    def _get_proof_inputs(self, plant: Plant) -> dict[str, Any]:
        """Return the parts of ``plant`` on which the proof depends, by the name used in errors."""
        loop = plant.closed_loop
        # If V is only semidefinite, the proof also shows that the error vanishes where V does.
        involves_error = np.linalg.matrix_rank(self.matrix) < len(self.matrix)
        involves_error |= self.error_bound is not None
        # Each plant has its own dummy symbols for the time and for the signals' slopes.
        dummies = [loop.time, *(slope for _, slope in loop.signals)]
        canonicalize = Rewriter(
            {key: sympy.Symbol(f" {index}") for index, key in enumerate(dummies)}, {}
        )
        equations = [loop.dynamics, loop.equilibrium, loop.constraints]
        implemented = loop.implemented if plant.sample_time else None
        sampled_equations = (
            [implemented.laws, implemented.dynamics, loop.outputs, loop.delays]
            if implemented
            else []
        )
        signals = [item for item in plant.exogenous.values() if isinstance(item, Signal)]
        return {
            "states": loop.states,
            "design": loop.design,
            "choices": dict(plant.choices),
            "parameters": loop.parameters,
            "equations": [list(map(canonicalize, part)) for part in equations],
            "error": list(map(canonicalize, loop.error)) if involves_error else None,
            "sampling or delay": (plant.sample_time, plant.delay),
            "sampled equations": [list(map(canonicalize, part)) for part in sampled_equations],
            "controller's states": implemented and plant.is_controller_state,
            "references or loads": implemented and signals,
            "interval": self.dwell_time and plant.interval,
            "duration": implemented and (signals or plant.time) and plant.duration,
        }

    def save(self, path: str | Path) -> None:
        """Write the set with its proof as versioned JSON, for ``load_safe_set``."""
        FORMAT.write(path, self.record)

    def claim(self, start: ArrayLike) -> str:
        """Describe what is proved, for a run from the initial state ``start``."""
        ranges = zip(self.plant.gains, self.low, self.high, strict=False)
        box = ", ".join(f"{low:.4g} ≤ {gain} ≤ {high:.4g}" for gain, low, high in ranges)
        holds = "holds" if self.holds(start) else "does not hold"
        region = "everywhere" if self.level == np.inf else f"on a region that {holds} the start"
        covered = format_proof_scope(self.plant, self.robust, self.constraints)
        if self.allowance is not None:
            covered += self.allowance.format_clause(self.plant)
        if self.error_bound is not None:
            covered += f", until {format_error_bounds(self.plant, self.error_bound)}"
        statement = f"under any switching within {box}, one common V decays"
        if self.dwell_time:
            time = self.plant.display.moment(self.dwell_time)
            statement = (
                f"under switching within {box} at most once in {time}, one V for each cell decays"
            )
        return f"{statement} {region}{covered}"

    def __str__(self) -> str:
        return self.claim(self.plant.initial_state)
