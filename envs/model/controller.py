"""The discrete-time form of a plant's controller, as a processor runs it from sample to sample."""

import math
from collections.abc import Mapping, Set
from typing import NamedTuple

import sympy
from sympy import Basic, Dummy, Expr, Symbol

from .building.fields import list_declared_symbols
from .building.validation import build_standard_form
from .plant import Plant
from .sampling import get_times_by_input, split_into_periods
from .signals import Ramps, Signal
from .symbolic.calculus import Differentiator, collect_subexpressions, time_derivative
from .symbolic.delays import delayed, previous
from .symbolic.measurement_filters import StaticModel, find_measurement_filters
from .symbolic.printing import phi1, phi2
from .symbolic.rewriting import Rewriter
from .symbolic.supported_functions import check_supported_functions


class LimitedLaw(NamedTuple):
    """The control law of one input.

    Attributes:
        value: The unsaturated command, which may read inputs that are evaluated earlier.
        low: The lower limit, which is applied first, or None.
        high: The upper limit, or None.
        period_samples: The update period, in samples of the base period.
    """

    value: Expr
    low: Expr | None
    high: Expr | None
    period_samples: int

    @property
    def limited(self) -> Expr:
        """The saturated command."""
        value = self.value
        for clip, limit in ((sympy.Max, self.low), (sympy.Min, self.high)):
            value = value if limit is None else clip(value, limit, evaluate=False)
        return value


class LimitTerm(NamedTuple):
    """One term of an input's limits: a lower bound if ``is_lower``, and else an upper bound."""

    value: Expr
    is_lower: bool


class ReferenceProfile(NamedTuple):
    """The declared time profile, ``shape``, of a ``reference`` or its derivative of ``order``."""

    reference: Symbol
    order: int
    shape: Signal | Expr


def _bound_degree(expression: Basic, symbols: Set[Expr]) -> float:
    """Return an upper bound of the polynomial degree in ``symbols``; infinity if not polynomial."""
    if expression.free_symbols.isdisjoint(symbols):
        return 0
    if expression.is_Symbol:
        return 1
    degrees = [_bound_degree(argument, symbols) for argument in expression.args]
    if expression.is_Mul:
        return sum(degrees)
    degree_preserving = (sympy.Add, sympy.UnevaluatedExpr, sympy.Piecewise)
    is_branch = isinstance(expression, sympy.functions.elementary.piecewise.ExprCondPair)
    return max(degrees) if isinstance(expression, degree_preserving) or is_branch else math.inf


class SampledController:
    """The laws, limits and states of a plant's controller, in terms of the signals it receives.

    At each sample the states are first integrated from the last sample. The laws then give the
    commands, and the present values become the ``last`` ones. Between two samples the outputs,
    commands and gains are held. So are `Steps` and constant references, while `Ramps` are linearly
    interpolated between samples, and an expression of time keeps its declared curvature.

    Attributes:
        period: The time between samples; None if the plant's laws are continuous.
        time: The symbol for the present sample's time.
        elapsed: The symbol for the time since the last sample.
        fraction: The symbol for the fraction of ``elapsed`` that has passed.
        outputs: The measured outputs, without the controller's own states.
        profiles: The references, and then those of their derivatives that are read, called
            ``r_rate``, ``r_rate2`` and so on. A derivative that the plant declares zero is zero.
        signals: The outputs and then the keys of ``profiles``: all values received at a sample.
        gains: The symbols of the gains, and of the weights if the controller reads any.
        parameters: The value of each physical parameter that the controller reads.
        states: The declared initial value of each of the controller's states.
        filters: For each state that filters a measurement, its steady state as an expression of
            the first sample. It takes precedence over the declared initial value.
        inputs: The symbols of the inputs, in the plant's order.
        laws: Each input's law, in an order in which they can be evaluated.
        trim: The command before the first sample, of each input whose past is read then. For
            an inner signal that depends on measurements alone, it is its steady state.
        bounds: The terms of each input's limits, with the rate limits first.
        rate_limited: The inputs whose limits read their own last value.
        rates: Each state's rate at ``fraction``.
        increments: The change of each state since the last sample, in closed form. None unless
            each state is a first-order linear system, or the integral of one.
        last: For each signal, input or gain that is kept for one sample, the symbol of that value.
        taps: For each symbol of an older value, its quantity and its age in samples.
    """

    def __init__(self, plant: Plant) -> None:
        if not plant.control:
            raise ValueError(f"{plant.name} has no controller: its field control is empty")
        self.name, standard = plant.name, build_standard_form(plant)
        self._plant, self._standard = plant, standard
        self.period = None if plant.sample_time is None else float(plant.sample_time)
        self.time, self.elapsed, self.fraction = plant.closed_loop.time, Dummy("h"), Dummy("share")
        self.last: dict[Expr, Symbol] = {}
        self.taps: dict[Symbol, tuple[Expr, int]] = {}
        self.inputs = tuple(map(standard, plant.control))
        states, is_controller_state = plant.closed_loop.states, plant.is_controller_state
        state_rows = zip(states, plant.initial_state, is_controller_state, strict=True)
        self.states = {
            state: initial_value
            for state, initial_value, in_controller in state_rows
            if in_controller
        }
        self.outputs = tuple(key for key in plant.closed_loop.sensors if key not in self.states)
        self._parameter_values = dict(
            zip(plant.closed_loop.parameters, plant.physical.tolist(), strict=True)
        )
        self._derived_parameters = {
            standard(key): standard(item)
            for key, item in plant.parameters.items()
            if isinstance(item, Expr)
        }
        self.profiles: dict[Symbol, ReferenceProfile] = {}
        self._differentiate = self._build_differentiator()
        self.laws = self._build_ordered_laws()
        state_rates = dict(zip(states, map(standard, plant.dynamics), strict=True))
        self.rates = {
            state: self._interpolate_rate(self._expand_definitions(state_rates[state]))
            for state in self.states
        }
        self.increments = self._solve_increments()
        saturated_laws = [law.limited for law in self.laws.values()]
        inputs_with_memory = {
            key for key, last in self.last.items() if last in collect_subexpressions(saturated_laws)
        }
        inputs_with_memory |= {
            key for key, law in self.laws.items() if law.period_samples > 1
        } | self.delay_lines.keys()
        steady_states = find_measurement_filters(self._build_static_model(state_rates))
        self.filters = {key: steady_states[key] for key in self.states if key in steady_states}
        self.trim = {
            symbol: steady_states[symbol]
            if symbol in steady_states
            else self._compute_initial_command(key)
            for key, symbol in zip(plant.control, self.inputs, strict=True)
            if symbol in inputs_with_memory
        }
        self.bounds = {key: self._split_limits(key) for key in self.laws}
        self.rate_limited = [
            key
            for key, bounds in self.bounds.items()
            if any(self.last.get(key) in bound.value.free_symbols for bound in bounds)
        ]
        expressions = [
            *saturated_laws,
            *self.rates.values(),
            *self.trim.values(),
            *self.filters.values(),
        ]
        check_supported_functions(expressions)
        used = (
            collect_subexpressions(expressions)
            | self.last.keys()
            | {key for key, _ in self.taps.values()}
        )
        self.profiles = {
            key: item for key, item in self.profiles.items() if key in used or not item.order
        }
        self.signals = (*self.outputs, *self.profiles)
        design, gain_count = plant.closed_loop.design, len(plant.gains)
        self.gains = tuple(design if used & set(design[gain_count:]) else design[:gain_count])
        shapes = [item.shape for item in self.profiles.values() if isinstance(item.shape, Expr)]
        used |= collect_subexpressions(shapes)
        self.parameters = {
            key: value for key, value in self._parameter_values.items() if key in used
        }

    @property
    def delay_lines(self) -> dict[Expr, int]:
        """The length in samples of the delay line of each quantity with a transport delay."""
        return dict(sorted(self.taps.values(), key=lambda tap: (str(tap[0]), tap[1])))

    def _build_differentiator(self) -> Differentiator:
        """Return d/dt along the dynamics, with a symbol for each derivative of a reference."""
        plant, standard, loop = self._plant, self._standard, self._plant.closed_loop
        rates = {
            standard(key): time_derivative(standard(output))
            for key, output in plant.outputs.items()
        }
        rates |= dict(zip(loop.states, map(standard, plant.dynamics), strict=True))
        rates[self.time] = sympy.S.One
        for (key, item), expression in zip(plant.references.items(), loop.references, strict=False):
            shape = item if isinstance(item, Signal) else expression
            self.profiles[standard(key)] = ReferenceProfile(standard(key), 0, shape)
        return _ReferenceDifferentiator(
            rates, self.profiles, self.time, set(map(str, list_declared_symbols(plant)))
        )

    def _expand_definitions(self, expression: Expr) -> Expr:
        """Expand time derivatives and derived parameters, and replace states by their outputs."""
        expand_derivatives = Rewriter(
            {}, {time_derivative: lambda inner: expand_derivatives(self._differentiate(inner))}
        )
        expression = expand_derivatives(expression)
        while expression.free_symbols & self._derived_parameters.keys():
            expression = Rewriter(self._derived_parameters, {})(expression)
        outputs, standard = self._plant.outputs, self._standard
        unmeasured = set(self._plant.closed_loop.states) - {*self.outputs, *self.states}
        sensors = {
            standard(output): standard(key) for key, output in reversed(list(outputs.items()))
        }
        return Rewriter(
            {output: key for output, key in sensors.items() if output in unmeasured}, {}
        )(expression)

    def _build_ordered_laws(self) -> dict[Expr, LimitedLaw]:
        """Return the discretised laws in topological order."""
        plant, pending = self._plant, {}
        discretize = Rewriter(
            {}, {previous: lambda u: self._get_past_symbol(u, 1), delayed: self._discretize_delay}
        )
        periods = get_times_by_input(plant.sample_time, plant.control)
        for key, period in zip(plant.control, periods, strict=True):
            parts = (plant.control[key], *plant.input_limits.get(key, (-math.inf, math.inf)))
            value, low, high = (
                None
                if part in (-math.inf, math.inf)
                else discretize(self._expand_definitions(self._standard(sympy.sympify(part))))
                for part in parts
            )
            period_samples = round(period / self.period) if self.period else 1
            pending[self._standard(key)] = LimitedLaw(value, low, high, period_samples)
            if period_samples > 1:
                self._get_past_symbol(self._standard(key), 1)
        dependencies = {key: law.limited.free_symbols for key, law in pending.items()}
        ordered = {}
        while pending:  # `Plant` has rejected algebraic loops.
            key = next(key for key in pending if dependencies[key].isdisjoint(pending))
            ordered[key] = pending.pop(key)
        return ordered

    def _get_past_symbol(self, quantity: Expr, age: int) -> Expr:
        """Return the symbol for ``quantity`` ``age`` samples ago, and register it if it is new."""
        if age == 0:
            return quantity
        if age == 1 and quantity not in self.states:
            return self.last.setdefault(quantity, Dummy(f"last_{quantity}"))
        existing = (symbol for symbol, tap in self.taps.items() if tap == (quantity, age))
        symbol = next(existing, Dummy(f"{quantity}_{age}"))
        self.taps[symbol] = quantity, age
        return symbol

    def _varies_between_samples(self, quantity: Expr) -> bool:
        """Return whether ``quantity`` varies between two samples, rather than being held."""
        if quantity not in self.profiles:
            return quantity in self.states
        _, order, shape = self.profiles[quantity]
        return (
            shape.has(self.time) if isinstance(shape, Expr) else type(shape) is Ramps and not order
        )

    def _discretize_delay(self, quantity: Expr, lag: Expr, is_between: bool = False) -> Expr:
        """Return ``delayed(quantity, lag)`` in terms of past samples.

        A varying quantity is interpolated linearly, and a held one keeps its integral. The result
        applies at ``fraction`` if ``is_between``, and otherwise at the present sample.
        """
        if quantity.free_symbols <= self._parameter_values.keys():
            return quantity
        delay = float(lag.xreplace(self._parameter_values))
        age, remainder = split_into_periods(delay, self.period or math.inf)
        if self.period is None or not age:
            raise ValueError(
                f"the controller delays {quantity} by {delay:g}, which needs a sample_time of at "
                f"most {delay:g}"
            )
        weight = remainder / self.period

        def interpolate_taps(age: int) -> Expr:
            newer = self._get_past_symbol(quantity, age)
            if not weight:
                return newer
            return (1 - weight) * newer + weight * self._get_past_symbol(quantity, age + 1)

        if not self._varies_between_samples(quantity):
            if is_between:
                return interpolate_taps(age + 1)
            return self._get_past_symbol(quantity, age + bool(weight))
        at_sample = interpolate_taps(age)
        if not is_between:
            return at_sample
        return at_sample + (1 - self.fraction) * (interpolate_taps(age + 1) - at_sample)

    def _interpolate_rate(self, rate: Expr) -> Expr:
        """Return ``rate`` at ``fraction`` of the time from the last sample to the present one."""
        delayed_values = {
            use: self._discretize_delay(use.args[0], use.args[1], True)
            for use in rate.atoms(delayed)
        }
        substitutions = {
            self.time: self.time - (1 - self.fraction) * self.elapsed,
            **delayed_values,
        }
        undelayed = rate.xreplace(dict.fromkeys(delayed_values, Dummy())).free_symbols
        sampled = {*self.outputs, *self.profiles, *self.inputs, *self._plant.closed_loop.design}
        for key in sorted(undelayed & sampled, key=str):
            substitutions[key] = last = self._get_past_symbol(key, 1)
            if self._varies_between_samples(key):
                substitutions[key] = last + self.fraction * (key - last)
                shape = self.profiles[key].shape
                if isinstance(shape, Expr) and _bound_degree(shape, {self.time}) > 1:
                    times = self.time - self.elapsed, substitutions[self.time]
                    at_last_sample, at_fraction = (
                        shape.xreplace({self.time: time}) for time in times
                    )
                    substitutions[key] += (
                        at_fraction - at_last_sample - self.fraction * (shape - at_last_sample)
                    )
        return Rewriter(substitutions, {})(rate)

    def _solve_increments(self) -> dict[Expr, Expr] | None:
        """Apply the exponential integrator, which is exact for z' = az + b + ct, to each state."""
        increments, poles, h = {}, {}, self.elapsed
        for state, rate in self.rates.items():
            if _bound_degree(rate, {*self.states, self.fraction}) > 1:
                return None
            if rate.free_symbols & (self.states.keys() - {state}):
                continue
            pole, drift = (
                Differentiator({key: sympy.S.One})(rate) for key in (state, self.fraction)
            )
            if pole == 0:
                increments[state] = h * rate.xreplace({self.fraction: sympy.S.Half})
            else:
                first = rate.xreplace({self.fraction: sympy.S.Zero})
                increments[state] = h * (phi1(pole * h) * first + phi2(pole * h) * drift)
                poles[state] = pole
        for state in self.states.keys() - increments.keys():
            if (increment := self._integrate_filters(state, poles, increments)) is None:
                return None
            increments[state] = increment
        return {state: increments[state] for state in self.states}

    def _integrate_filters(
        self, state: Expr, poles: Mapping[Expr, Expr], increments: Mapping[Expr, Expr]
    ) -> Expr | None:
        """Return the increment of an integrator whose rate reads first-order filters, or None.

        For a filter f, the rate is split into c·f' and a remainder without f. The first part
        integrates to c times the increment of f. ``poles`` has the pole of each filter.
        """
        remainder, increment = self.rates[state], sympy.S.Zero
        read_states = [key for key in self.states if key in remainder.free_symbols]
        if not set(read_states) <= poles.keys():
            return None
        for key in read_states:
            coupling = Differentiator({key: sympy.S.One})(remainder)
            factor = sympy.cancel(coupling / poles[key])
            if not sympy.denom(factor).is_number:  # The pole could be 0.
                return None
            terms = sympy.Add.make_args(remainder)
            coupled = [term for term in terms if key in term.free_symbols]
            others = [term for term in terms if key not in term.free_symbols]
            uncoupled = sympy.expand(sympy.Add(*coupled) - factor * self.rates[key])
            remainder = sympy.Add(*others, uncoupled.xreplace({key: sympy.S.Zero}))
            increment += factor * increments[key]
        return increment + self.elapsed * remainder.xreplace({self.fraction: sympy.S.Half})

    def _split_limits(self, key: Expr) -> list[LimitTerm]:
        """Return the terms of the limits of the input ``key``, with the rate limits first.

        Each term can be applied on its own while a signal that another one reads is invalid.
        """
        law = self.laws[key]
        bounds = [
            LimitTerm(term, combine is sympy.Max)
            for combine, limit in ((sympy.Max, law.low), (sympy.Min, law.high))
            if limit is not None
            for term in (limit.args if isinstance(limit, combine) else [limit])
        ]
        return sorted(bounds, key=lambda bound: self.last.get(key) not in bound.value.free_symbols)

    def _build_static_model(self, state_rates: Mapping[Expr, Expr]) -> StaticModel:
        """Return the controller's equations for constant signals, given all ``state_rates``."""
        loop = self._plant.closed_loop
        present = {symbol: key for key, symbol in self.last.items()}
        present |= {symbol: key for symbol, (key, _) in self.taps.items()}
        make_static = Rewriter(
            present, {delayed: lambda value, _: value, sympy.UnevaluatedExpr: lambda value: value}
        )
        laws = {key: make_static(law.value) for key, law in self.laws.items()}
        initial_values = dict(zip(loop.states, self._plant.initial_state, strict=True))
        initial_values = {
            key: sympy.Float(value)
            for key, value in (initial_values | self._parameter_values | {self.time: 0.0}).items()
        }
        for sensor, output in zip(loop.sensors, loop.outputs, strict=True):
            initial_values[sensor] = output.xreplace(initial_values)
        return StaticModel(
            state_rates={
                key: make_static(self._expand_definitions(state_rates[key])) for key in self.states
            },
            inner_laws={
                key: laws[key]
                for index, key in enumerate(self.inputs)
                if index not in loop.acting_indices
                and self.laws[key].low is None
                and self.laws[key].high is None
            },
            laws=list(laws.values()),
            measurements=set(self.outputs),
            references=set(self.profiles),
            constants={self.time, *loop.design, *loop.parameters},
            initial_values=initial_values,
        )

    def _compute_initial_command(self, key: Expr) -> Expr:
        """Return the trim of ``key``, with disturbances and derivatives at their initial values."""
        plant, loop, standard = self._plant, self._plant.closed_loop, self._standard
        if key not in plant.trim:
            return sympy.S.Zero
        initial_values = {self.time: sympy.S.Zero}
        piecewise_signals = [item for item in plant.exogenous.values() if isinstance(item, Signal)]
        for symbols, signal in zip(loop.signals, piecewise_signals, strict=True):
            initial_values.update(zip(symbols, map(sympy.Float, signal.segment(0.0)), strict=True))
        trim = standard(plant.trim[key])
        if trim.has(time_derivative, *map(standard, plant.disturbances)):
            return Rewriter(initial_values, {})(loop.trim[self.inputs.index(standard(key))])
        return self._expand_definitions(trim)


class _ReferenceDifferentiator(Differentiator):
    """A `Differentiator` that adds a reference's derivative to ``profiles`` on first use."""

    def __init__(
        self,
        rates: Mapping[Expr, Expr],
        profiles: dict[Symbol, ReferenceProfile],
        time: Symbol,
        reserved_names: Set[str],
    ) -> None:
        super().__init__(rates)
        self._profiles, self._reserved_names = profiles, reserved_names
        self._by_time = Differentiator({time: sympy.S.One})

    def _differentiate_node(self, node: Expr) -> Expr:
        if node not in self._profiles:
            return super()._differentiate_node(node)
        reference, order, shape = self._profiles[node]
        if isinstance(shape, Expr):
            shape = self._by_time(shape)
        if shape == 0 or (isinstance(shape, Signal) and (order or not isinstance(shape, Ramps))):
            return sympy.S.Zero
        name = f"{reference.name.partition('(')[0]}_rate{order + 1 if order else ''}"
        while name in self._reserved_names:
            name += "_"
        self._profiles[Symbol(name)] = ReferenceProfile(reference, order + 1, shape)
        return Symbol(name)
