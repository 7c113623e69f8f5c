"""The expressions of a closed loop: ideal, and as implemented with sampling and delays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from ..symbolic.delays import delayed


@dataclass(frozen=True)
class DelayedQuantity:
    """A quantity whose history is stored for a transport delay.

    Attributes:
        value: The expression of its present value.
        ideal: Its expression in the ideal loop.
        input_index: Its index among the inputs, or None if it is no input.
        uses: Its `delayed` applications. Either all or none of them are `remembered`.
    """

    value: Expr
    ideal: Expr
    input_index: int | None
    uses: Sequence[delayed]


@dataclass(frozen=True)
class ImplementedLoop:
    """The expressions of a sampled or delayed loop, which may contain `previous` and `delayed`.

    Between two samples ``inputs`` stay symbols, and ``laws`` and the rates of the controller's
    states read the plant through the loop's ``sensors``. A continuous loop has no ``laws``.
    """

    inputs: Sequence[Expr]
    laws: Sequence[Expr]
    dynamics: Sequence[Expr]
    error: Sequence[Expr]
    constraints: Sequence[Expr]
    delayed_quantities: Sequence[DelayedQuantity]


@dataclass(frozen=True)
class ClosedLoop:
    """Expressions in the states, gains, weights, physical parameters, time and signals.

    Its symbols are the plant's own, except that a function of time, or a symbol with assumptions
    beyond ``real=True``, is replaced by a plain symbol of the same name.

    Attributes:
        states: The state symbols.
        design: The symbols of the gains, then of the weights.
        parameters: The symbols of the physical parameters that are not derived from others.
        time: The time symbol.
        signals: For each piecewise reference or disturbance, its symbol and that of its slope.
        rates: Symbols that stand for dx/dt in ``lyapunov_rate``.
        dynamics: dx/dt, with the saturated inputs substituted.
        inputs: The saturated inputs.
        references: The current references and then disturbances, smooth ones in terms of time.
        sensors: The symbols of the outputs.
        outputs: The expression of each output.
        delays: Each input's delay, in terms of the parameters.
        acting_indices: The indices of the inputs that appear in the rates of non-controller states.
        lyapunov: The plant's V if it is explicit, and otherwise 0.
        lyapunov_diagonal: The entries of its `LyapunovEquation`, if it has one.
        trim: The value from which each input's effort is measured.
        is_inner: For each input, whether it is an internal signal rather than an actuator.
        parameter_limits: By input name, the limits that depend on physical parameters only.
        observed: The arguments of ``features``: the sensors, the time and the references.
        observable_error: The error in terms of ``observed``, the design and the parameters, without
            disturbances; 0 for a component that needs more. None if everything is observed.
        uses_past_commands: Whether a law reads `previous` commands, in which case the ideal loop
            has a different equilibrium.
        implemented: The loop with its sampling and transport delays, if it has any. All other
            fields describe the ideal loop, whose laws read the present state continuously.
    """

    states: Sequence[Symbol]
    design: Sequence[Symbol]
    parameters: Sequence[Symbol]
    time: Symbol
    signals: Sequence[tuple[Symbol, Symbol]]
    rates: Sequence[Symbol]
    dynamics: Sequence[Expr]
    inputs: Sequence[Expr]
    references: Sequence[Expr]
    sensors: Sequence[Symbol]
    outputs: Sequence[Expr]
    delays: Sequence[Expr]
    acting_indices: Sequence[int]
    lyapunov: Expr
    lyapunov_rate: Expr
    lyapunov_diagonal: Sequence[Expr]
    error: Sequence[Expr]
    constraints: Sequence[Expr]
    equilibrium: Sequence[Expr]
    trim: Sequence[Expr]
    is_inner: Sequence[bool]
    parameter_limits: Mapping[str, Sequence[Expr]]
    observed: Sequence[Symbol]
    features: Sequence[Expr]
    observable_error: Sequence[Expr] | None
    uses_past_commands: bool
    implemented: ImplementedLoop | None

    def __repr__(self) -> str:
        return f"<ClosedLoop of {len(self.states)} states and {len(self.inputs)} inputs>"

    @property
    def expressions(self) -> list[Expr]:
        """All expressions that a simulation evaluates."""
        signals = [*self.inputs, *self.trim, *self.error, *self.constraints, *self.references]
        state_terms = [*self.equilibrium, *self.dynamics, self.lyapunov, self.lyapunov_rate]
        return [*state_terms, *signals, *self.features, *self.outputs, *self.delays]

    @property
    def actuators(self) -> list[int]:
        """The indices of the inputs that drive the plant and are not internal signals."""
        return [index for index in self.acting_indices if not self.is_inner[index]]

    @property
    def delayed_quantities(self) -> Sequence[DelayedQuantity]:
        """The quantities that have a transport delay."""
        return self.implemented.delayed_quantities if self.implemented else ()

    @property
    def deviation(self) -> list[Expr]:
        """The saturated inputs minus their trim."""
        return [law - trim for law, trim in zip(self.inputs, self.trim, strict=True)]

    def make_explicit(self, expression: Expr) -> Expr:
        """Return ``expression`` with dx/dt substituted and every ``UnevaluatedExpr`` unwrapped."""
        expression = expression.xreplace(dict(zip(self.rates, self.dynamics, strict=True)))
        return expression.replace(sympy.UnevaluatedExpr, lambda inner: inner)
