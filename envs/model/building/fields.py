"""The fields of a `Plant` and their derived properties, which the construction steps read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from sympy import Expr, Symbol

from ....common.validation import Floats, validate_choice
from ..choice import Choice, Choices
from ..decay_conditions import Asymptotic, Condition
from ..display import Display
from ..settings import (
    Cost,
    DefaultRange,
    LyapunovEquation,
    Published,
    Uncertain,
    build_weight_matrix,
)
from ..signals import Signal
from ..symbolic.calculus import collect_subexpressions
from .loop import ClosedLoop

Range = tuple[float, float]
Limit: TypeAlias = float | Expr | None
_DEFAULT_DISPLAY = Display()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fields:
    """The base class of `Plant`, which documents the fields."""

    states: Sequence[Symbol]
    dynamics: Sequence[Expr]
    outputs: Mapping[Symbol, Expr] = field(default_factory=dict)
    control: Mapping[Symbol, Expr] = field(default_factory=dict)
    gains: Mapping[Symbol, Range | Choice] = field(default_factory=dict)
    lyapunov: Expr | LyapunovEquation | None = None
    weights: Mapping[Symbol, Range] = field(default_factory=dict)
    error: Sequence[Expr]
    initial_state: Sequence[float]
    interval: float
    duration: float
    parameters: Mapping[Symbol, float | Uncertain | Expr] = field(default_factory=dict)
    references: Mapping[Symbol, Signal | Expr | float] = field(default_factory=dict)
    disturbances: Mapping[Symbol, Signal | Expr | float] = field(default_factory=dict)
    time: Symbol | None = None
    constraints: Sequence[Expr] = ()
    input_limits: Mapping[Symbol, tuple[Limit, Limit]] = field(default_factory=dict)
    trim: Mapping[Symbol, Expr | float] = field(default_factory=dict)
    sample_time: float | None = None
    delay: float = 0.0
    controller_states: Sequence[Symbol] = ()
    equilibrium: Sequence[Expr | float] | None = None
    tolerance: float | None = None
    features: Sequence[Expr] = ()
    margins: Mapping[str, float] = field(default_factory=dict)
    cost: Cost = field(default_factory=Cost)
    condition: Condition = field(default_factory=Asymptotic)
    published: Published = field(default_factory=Published)
    name: str = "plant"
    display: Display = _DEFAULT_DISPLAY
    default_ranges: Sequence[DefaultRange] = ()
    closed_loop: ClosedLoop = field(init=False, repr=False)

    @property
    def param_names(self) -> list[str]:
        """The design vector's names: gains, then Lyapunov weights."""
        return [str(symbol) for symbol in (*self.gains, *self.weights)]

    @property
    def output_names(self) -> list[str]:
        """The names of the measured outputs, in the order of an observation."""
        return [str(symbol) for symbol in self.outputs or self.states]

    @property
    def lyapunov_terms(self) -> list[Expr]:
        """The explicit V, or the entries of the `LyapunovEquation`; empty without either."""
        return [self.lyapunov] if isinstance(self.lyapunov, Expr) else list(self.lyapunov or ())

    @cached_property
    def equation_weights(self) -> NDArray[np.bool_]:
        """The mask of the design entries that only a sampled loop's `LyapunovEquation` uses."""
        has_equation = self.sample_time is not None and isinstance(self.lyapunov, LyapunovEquation)
        exclusive = collect_subexpressions(self.lyapunov_terms * has_equation)
        exclusive -= collect_subexpressions(self.equations if has_equation else ())
        return np.array([symbol in exclusive for symbol in (*self.gains, *self.weights)], bool)

    def with_weights(self, design: Any) -> Any:
        """Return ``design``, with the midpoints of `equation_weights` if it has only the gains."""
        gain_count, values = len(self.gains), np.array(design, object)
        lacks_weights = (
            values.shape == (gain_count,)
            and self.weights
            and self.equation_weights[gain_count:].all()
        )
        return [*values, *np.mean(self.bounds, axis=0)[gain_count:]] if lacks_weights else design

    @property
    def exogenous(self) -> dict[Symbol, Signal | Expr | float]:
        """The references, and then the disturbances."""
        return {**self.references, **self.disturbances}

    @property
    def equations(self) -> list[Expr]:
        """The rates, laws, limits, errors and constraints, as they were written."""
        limits = (
            limit
            for pair in self.input_limits.values()
            for limit in pair
            if isinstance(limit, Expr)
        )
        return [*self.dynamics, *self.control.values(), *limits, *self.error, *self.constraints]

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lowest and highest design vector."""
        ranges = [
            (min(item.values), max(item.values)) if isinstance(item, Choice) else item
            for item in (*self.gains.values(), *self.weights.values())
        ]
        low, high = np.reshape(ranges, (-1, 2)).T
        return low, high

    @cached_property
    def choices(self) -> Choices:
        """The gains that are a `Choice`, by their index in the design vector."""
        gains = enumerate(self.gains.values())
        return Choices({index: item for index, item in gains if isinstance(item, Choice)})

    @property
    def error_weights(self) -> Floats:
        """The symmetric matrix Q of the cost rate e'Qe."""
        return build_weight_matrix(self.cost.error, len(self.error))

    @property
    def effort_weights(self) -> Floats:
        """The symmetric matrix R of the cost rate (u − trim)'R(u − trim), in ``control``'s order.

        A scalar weight does not apply to the controller's internal signals.
        """
        weights = build_weight_matrix(self.cost.effort, len(self.control))
        if isinstance(self.cost.effort, tuple):
            return weights
        return weights * np.logical_not(self.closed_loop.is_inner)

    @property
    def free_parameters(self) -> dict[Symbol, float | Uncertain]:
        """The independent physical parameters, without those that are expressions of others."""
        return {key: item for key, item in self.parameters.items() if not isinstance(item, Expr)}

    @property
    def physical_names(self) -> list[str]:
        """The physical parameters' names."""
        return [str(symbol) for symbol in self.free_parameters]

    @property
    def physical(self) -> Floats:
        """The physical parameters' true values."""
        items = self.free_parameters.values()
        return np.array([getattr(item, "value", item) for item in items], float)

    @property
    def uncertain(self) -> dict[int, Uncertain]:
        """The uncertain parameters, by their index in ``physical``."""
        items = enumerate(self.free_parameters.values())
        return {index: item for index, item in items if isinstance(item, Uncertain)}

    @property
    def nominal(self) -> Floats:
        """The physical parameters' data-sheet values."""
        values = self.physical
        for index, item in self.uncertain.items():
            values[index] = item.value if item.nominal is None else item.nominal
        return values

    @property
    def is_controller_state(self) -> list[bool]:
        """For each state, whether it is among ``controller_states``."""
        return [state in self.controller_states for state in self.states]

    @property
    def physical_bounds(self) -> tuple[Floats, Floats]:
        """The lower and upper bounds of the physical parameters."""
        low, high = self.physical, self.physical
        for index, item in self.uncertain.items():
            low[index], high[index] = item.bounds
        return low, high

    @cached_property
    def times(self) -> Floats:
        """The start time of each interval, followed by the end time of the episode."""
        count = max(1, int(np.ceil(self.duration / self.interval - 1e-9)))
        starts = (float(f"{index * self.interval:.14g}") for index in range(count))
        return np.array([*starts, self.duration])

    def epoch_at(self, time: float) -> int:
        """Return the index of the interval that contains ``time``, clipped to the episode."""
        index = np.searchsorted(self.times, time + 1e-3 * self.interval, side="right") - 1
        return int(np.clip(index, 0, len(self.times) - 2))

    def physical_index(self, name: str) -> int:
        """Return the index of the parameter ``name`` in ``physical``."""
        for symbol, item in self.parameters.items():
            if str(symbol) == name and isinstance(item, Expr):
                raise ValueError(f"the parameter {name} is derived as {item}; change that instead")
        return self.physical_names.index(
            validate_choice("physical parameter", name, self.physical_names)
        )


def list_declared_symbols(plant: Fields) -> list[Expr]:
    """Return every symbol that ``plant`` declares, in any role."""
    roles = (plant.states, plant.control, plant.exogenous, plant.gains, plant.weights)
    time_symbols = [] if plant.time is None else [plant.time]
    sensors = [symbol for symbol in plant.outputs if symbol not in plant.states]
    return [
        *(symbol for role in roles for symbol in role),
        *sensors,
        *plant.parameters,
        *time_symbols,
    ]
