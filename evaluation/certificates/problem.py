"""The statement of a certification problem, and the results and records that all methods share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from ...common.validation import Floats, validate_finite_array, validate_number
from ...envs import Plant, SafeSet, Scenario
from ...envs.analysis.proof_coverage import Allowance, format_proof_scope, get_proved_ranges
from ...envs.model.decay_conditions import CONDITIONS, Condition, as_condition
from .certificate import Certificate, Status
from .exact.loop import ExactLoop, build_exact_loop
from .exact.numbers import ExactSubstitution

ScenarioLike = Scenario | Mapping[str, Any] | None
DEFAULT_INNER_RADIUS = 0.01
DEFAULT_SYNTHESIS_BUDGET = 5_000_000
# Candidate designs are screened for linear stability at this many corners of the parameter ranges.
MAX_SCREENED_CORNERS = 8


def require_plant(plant: Any) -> None:
    """Raise `TypeError` unless ``plant`` is a `Plant`."""
    if not isinstance(plant, Plant):
        raise TypeError(f"expected a Plant, such as env.unwrapped.plant, not {plant!r}")


def validate_level(level: Any) -> float:
    """Return ``level`` as a positive float, which may be infinite."""
    is_infinite = isinstance(level, float | np.floating) and level == math.inf
    return math.inf if is_infinite else validate_number("level", level, greater_than=0)


def describe_region(level: float) -> str:
    """Say where a proof at ``level`` holds."""
    return "everywhere" if level == math.inf else "on the whole region"


@dataclass(frozen=True, eq=False)
class CertificationProblem:
    """Everything that defines a claim about a continuous or a sampled loop, except the level.

    Attributes:
        low, high: The corners of the box of designs. They are equal for a single design.
        uses_plant_lyapunov: False if V is to be synthesized.
        is_rounded: As in `build_exact_loop`.
        physical: The lowest and highest physical parameters, in place of the plant's. No record
            stores them.
        matrix: The matrix of a quadratic V, for a continuous plant without an explicit V.
        allowance: The noise, hidden delay and lag that the proof of a sampled loop covers.
        hold_time: For a sampled loop, the time (s) at whose values references and loads are held.
    """

    plant: Plant
    low: Floats
    high: Floats
    condition: Condition
    inner_radius: float = 0.0
    robust: bool = False
    constraints: bool = False
    uses_plant_lyapunov: bool = True
    is_rounded: bool = False
    physical: tuple[Floats, Floats] | None = None
    matrix: Floats | None = None
    allowance: Allowance | None = None
    hold_time: float | None = None

    @property
    def is_sampled(self) -> bool:
        return self.plant.sample_time is not None

    @property
    def is_single_design(self) -> bool:
        return np.array_equal(self.low, self.high)

    @property
    def design_box(self) -> Floats:
        """``low`` and ``high`` as an array of shape (2, design_size)."""
        return np.array([self.low, self.high])

    def with_design_box(self, box: Floats) -> "CertificationProblem":
        """Return the problem for the designs between the two rows of ``box``."""
        return replace(self, low=box[0], high=box[1])

    def with_scenario(self, scenario: ScenarioLike, at: float | None) -> "CertificationProblem":
        """Return the problem with the validated arguments ``scenario`` and ``at`` of `certify`."""
        if self.is_sampled:
            hold_time = None if at is None else validate_number("at", at, minimum=0)
            allowance = Allowance.from_scenario(self.plant, scenario)
            return replace(self, allowance=allowance, hold_time=hold_time)
        if scenario is not None or at is not None:
            raise ValueError(
                "scenario= and at= are for a sampled loop, and this plant has no sample_time"
            )
        return self

    def _build_quadratic_lyapunov(self) -> Expr | None:
        """Return the V of ``matrix`` in exact numbers, or None if there is no ``matrix``."""
        if self.matrix is None:
            return None
        loop = self.plant.closed_loop
        offset = sympy.Matrix(loop.states) - sympy.Matrix(loop.equilibrium)
        offset = offset.applyfunc(ExactSubstitution({}))
        return offset.dot(sympy.Matrix(self.matrix).applyfunc(sympy.Rational) * offset)

    def build_loop(self) -> ExactLoop:
        """Build the exact equations of a continuous loop. A V that is yet to be found is 0."""
        return build_exact_loop(
            self.plant,
            (self.low, self.high),
            self.condition,
            physical=self.physical or get_proved_ranges(self.plant, self.robust),
            constraints=self.constraints,
            lyapunov=self._build_quadratic_lyapunov() if self.uses_plant_lyapunov else 0,
            is_rounded=self.is_rounded,
        )

    def describe_scope(self) -> str:
        """Describe the parameters and constraints that a proof covers, as the end of a sentence."""
        return format_proof_scope(self.plant, self.robust, self.constraints)

    def build_certificate(
        self, status: Status, reason: str, level: float, **fields: Any
    ) -> Certificate:
        """Return a `Certificate` for this problem, with the method's additional ``fields``."""
        fields.setdefault("inner_radius", self.inner_radius)
        if self.matrix is not None and fields.get("lyapunov") is None:
            fields["lyapunov"] = self.build_loop().lyapunov
        return Certificate(
            status=status,
            reason=reason,
            params=self.low,
            condition=self.condition,
            level=level,
            robust=self.robust,
            constraints=self.constraints,
            **fields,
        )

    def build_safe_set(
        self, center: Floats, matrix: Floats, level: float, **fields: Any
    ) -> SafeSet:
        """Return a `SafeSet` of this problem's designs, with the method's additional ``fields``."""
        return SafeSet(
            plant=self.plant,
            low=self.low,
            high=self.high,
            centre=center,
            matrix=matrix,
            level=level,
            robust=self.robust,
            constraints=self.constraints,
            **fields,
        )

    def build_record(self, level: float, method: str) -> dict[str, Any]:
        """Return the keys of a stored proof that all methods share. See `Certificate.save`."""
        condition_name = next(
            name for name, kind in CONDITIONS.items() if isinstance(self.condition, kind)
        )
        return {
            "plant": self.plant.name,
            "low": self.low.tolist(),
            "high": self.high.tolist(),
            "condition": {"type": condition_name, **vars(self.condition)},
            "level": None if level == math.inf else level,
            "inner_radius": self.inner_radius,
            "robust": self.robust,
            "constraints": self.constraints,
            "is_own": self.uses_plant_lyapunov,
            "matrix": None if self.matrix is None else self.matrix.tolist(),
            "budget": 0,
            "method": method,
            "proof": None,
        }

    @classmethod
    def from_record(cls, plant: Plant, record: dict[str, Any]) -> "CertificationProblem":
        """Return the problem that a stored ``record`` states, about ``plant``."""
        design_shape = (len(plant.param_names),)
        low = validate_finite_array("its design", record["low"], design_shape)
        high = validate_finite_array("its design", record["high"], design_shape)
        if (low > high).any():
            raise ValueError(f"its range of gains is empty: low={low} exceeds high={high}")
        matrix = record.get("matrix")
        if matrix is not None:
            matrix = validate_finite_array("its V", matrix, (len(plant.states),) * 2)
        return cls(
            plant=plant,
            low=low,
            high=high,
            condition=as_condition(record["condition"]),
            inner_radius=validate_number("inner_radius", record["inner_radius"], minimum=0),
            robust=bool(record["robust"]),
            constraints=bool(record["constraints"]),
            uses_plant_lyapunov=bool(record["is_own"]),
            matrix=matrix,
        )
