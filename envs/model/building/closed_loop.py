"""Substitute a plant's control laws into its equations, and expand their time derivatives."""

import math
from collections.abc import Iterable, Mapping, Sequence, Set

import sympy
from sympy import Basic, Expr, Symbol

from ..sampling import get_times_by_input
from ..signals import Signal
from ..symbolic.calculus import Differentiator, collect_subexpressions, time_derivative
from ..symbolic.delays import delayed, find_applications, previous, remembered, when_due
from ..symbolic.rewriting import Rewriter, StandardForm
from ..symbolic.unsupported import ALGEBRAIC_HINT
from .effort import find_inner_signals
from .fields import Fields
from .loop import ClosedLoop, DelayedQuantity, ImplementedLoop

# SymPy factors a law to compare it with its limit. From this many nodes on, that can take minutes.
MAX_EVALUATED_NODES = 150


def _mark_controller_delays(expression: Expr) -> Expr:
    """Replace each `delayed` in a controller's ``expression`` by `remembered`."""
    return Rewriter({}, {delayed: remembered})(expression)


class _LawSubstituter(Rewriter):
    """Recursively substitutes ``laws``, smooth references and derived parameters.

    With ``time_symbol`` None it gives the ideal loop: there are no delays or slower rates, rate
    limits are inactive, and any other `previous` command equals the trim.
    """

    def __init__(
        self,
        plant: Fields,
        standard: StandardForm,
        differentiate: Differentiator,
        laws: Mapping[Symbol, Expr],
        time_symbol: Symbol | None = None,
    ) -> None:
        super().__init__({}, {time_derivative: lambda inner: self(differentiate(inner))})
        definitions = {**plant.parameters, **plant.references, **laws}.items()
        self._laws = {
            standard(key): _mark_controller_delays(standard(law))
            for key, law in definitions
            if isinstance(law, Expr)
        }
        self._trim = {
            standard(key): standard(plant.trim.get(key, sympy.S.Zero)) for key in plant.control
        }
        periods = get_times_by_input(plant.sample_time, plant.control)
        self._periods = dict(zip(self._trim, periods, strict=True))
        self._time_symbol, self._base_period = time_symbol, plant.sample_time
        self._stack: list[Symbol] = []
        self.limits = {
            standard(key): [
                _mark_controller_delays(standard(sympy.sympify(limit))) for limit in limits
            ]
            for key, limits in plant.input_limits.items()
        }

    def _rewrite_node(self, node: Basic) -> Basic:
        is_ideal = self._time_symbol is None
        if isinstance(node, previous):
            return self(self._trim[node.args[0]]) if is_ideal else node
        if isinstance(node, delayed):
            quantity, lag = node.args
            return self(quantity) if is_ideal else node.func(quantity, self(lag))
        if node not in self._laws:
            return super()._rewrite_node(node)
        if node in self._stack:
            raise ValueError(self._describe_cycle(node))

        self._stack.append(node)
        law = self(self._laws[node])
        for clip, limit in zip((sympy.Max, sympy.Min), self.limits.get(node, ()), strict=False):
            if limit not in (-math.inf, math.inf):
                if is_ideal:
                    limit = Rewriter({previous(node): law}, {})(limit)
                is_short = len(collect_subexpressions([law])) < MAX_EVALUATED_NODES
                law = clip(law, self(limit), evaluate=is_short)
        self._stack.pop()

        if self._time_symbol is None or not self._base_period:
            return law
        period_samples = round(self._periods.get(node, 0) / self._base_period)
        if period_samples <= 1:
            return law
        # Half a sample keeps rounding error away from the discontinuities of floor.
        sample_count = self._time_symbol / self._base_period + 0.5
        samples_since_due = sample_count - period_samples * sympy.floor(
            sample_count / period_samples
        )
        return when_due(law, previous(node), samples_since_due)

    def _describe_cycle(self, symbol: Symbol) -> str:
        path = " -> ".join(map(str, [*self._stack[self._stack.index(symbol) :], symbol]))
        if symbol not in self._trim:
            return f"{symbol} is defined in terms of itself: {path}"
        return (
            f"the control law of {self._stack[-1]} depends on the input {symbol}, directly or "
            f"through time_derivative, in the algebraic loop {path}; solve that for {symbol}, "
            f"or write previous({symbol}) for a sampled loop's last command"
        )


class _ControllerView:
    """Rewrites expressions in the signals available to the controller, and rejects all others."""

    def __init__(
        self, plant: Fields, standard: StandardForm, state_rates: Mapping[Expr, Expr]
    ) -> None:
        self._plant, self._standard = plant, standard
        outputs = plant.outputs or dict(zip(plant.states, plant.states, strict=True))
        self._outputs = {standard(key): standard(output) for key, output in outputs.items()}
        self.sensors = tuple(self._outputs)
        self._controller_states = set(map(standard, plant.controller_states))
        self._disturbances = set(map(standard, plant.disturbances))
        self._unmeasured = set(map(standard, plant.states)) - set(self.sensors)
        # A disturbance serves as its own rate, so that reading its derivative is rejected too.
        output_rates = {key: time_derivative(output) for key, output in self._outputs.items()}
        self._differentiate = Differentiator(
            {**output_rates, **state_rates, **{load: load for load in self._disturbances}}
        )
        self._sensors_by_state = {
            output: key
            for key, output in reversed(self._outputs.items())
            if output in self._unmeasured
        }

    def make_substituter(
        self, laws: Mapping[Symbol, Expr], time_symbol: Symbol | None = None
    ) -> _LawSubstituter:
        return _LawSubstituter(self._plant, self._standard, self._differentiate, laws, time_symbol)

    def _express_in_outputs(self, label: str, expression: Expr, internal_states: Set[Expr]) -> Expr:
        """Replace measured states by their outputs; raise ValueError if unknown signals remain.

        ``label`` names the expression in errors. It may read ``internal_states`` directly.
        """
        sensors = {
            state: key
            for state, key in self._sensors_by_state.items()
            if state not in internal_states
        }
        used = collect_subexpressions([expression])
        for disturbance in sorted(used & self._disturbances, key=str):
            raise ValueError(
                f"{label} reads the disturbance {disturbance}, which the controller cannot know; "
                "declare it in references if it is known, or in outputs if a sensor measures it"
            )
        for state in sorted(used & (self._unmeasured - internal_states - sensors.keys()), key=str):
            raise ValueError(
                f"{label} reads the state {state}, which is not measured; the outputs are "
                f"{', '.join(map(str, self.sensors))}. Add it to outputs, or to controller_states "
                "if the controller computes it"
            )
        return Rewriter(sensors, {})(expression)

    def build_laws(self, time_symbol: Symbol) -> tuple[Expr, ...]:
        """Return the saturated law of each input, in terms of the outputs."""
        substitute = self.make_substituter(self._plant.control, time_symbol)
        keys = self._plant.control
        expanded = {key: substitute(self._standard(key)) for key in keys}
        # Short laws come first, so that an error names the faulty law rather than one using it.
        laws = {
            key: self._express_in_outputs(
                f"the law or a limit of {key}", expanded[key], self._controller_states
            )
            for key in sorted(keys, key=lambda key: len(collect_subexpressions([expanded[key]])))
        }
        return tuple(laws[key] for key in keys)

    def build_state_rates(
        self, rates: Mapping[Expr, Expr], time_symbol: Symbol
    ) -> dict[Expr, Expr]:
        """Return the rates of the controller's states, in terms of the outputs."""
        substitute = self.make_substituter({}, time_symbol)
        states = [state for state in rates if state in self._controller_states]
        return {
            key: self._express_in_outputs(
                f"the rate of {key}", substitute(rates[key]), self._controller_states
            )
            for key in states
        }

    def build_features(self) -> tuple[Expr, ...]:
        """Return the plant's features, in terms of the outputs."""
        features = map(self._standard, self._plant.features)
        return tuple(self._express_in_outputs("a feature", item, set()) for item in features)

    def build_observable_error(self, observed: Sequence[Expr]) -> tuple[Expr, ...]:
        """Return the error in terms of ``observed``, the design and the parameters.

        Disturbances are set to 0, and so is each component that needs other symbols.
        """
        plant, substitute = self._plant, self.make_substituter({})
        known = {*observed, *map(self._standard, [*plant.gains, *plant.weights, *plant.parameters])}
        replacements = [
            (substitute(output), sensor)
            for sensor, output in self._outputs.items()
            if sensor != output
        ]
        for output, sensor in list(replacements):
            # An output that is affine in one state can be solved for that state.
            if len(states := output.free_symbols & self._unmeasured) == 1:
                offset, term = output.as_independent(*states, as_Add=True)
                gain, factor = term.as_independent(*states, as_Add=False)
                if factor in states:
                    replacements.append((factor, (sensor - offset) / gain))
        zero_disturbances = dict.fromkeys(self._disturbances, sympy.S.Zero)
        errors = []
        for component in plant.error:
            error = substitute(self._standard(component)).subs(replacements)
            error = error.xreplace(zero_disturbances)
            is_observable = error.free_symbols <= known and not error.has(sympy.zoo, sympy.nan)
            errors.append(error if is_observable else sympy.S.Zero)
        return tuple(errors)


def _collect_delayed_quantities(
    plant: Fields,
    standard: StandardForm,
    expressions: Sequence[Expr],
    substituters: Mapping[type[delayed], _LawSubstituter],
    ideal: _LawSubstituter,
) -> list[DelayedQuantity]:
    """Return the quantities that ``expressions`` delay: the plant's, then the controller's."""
    applications: list[Basic] = []
    values: list[Expr] = []
    while (expanded := find_applications(delayed, [*expressions, *values])) != applications:
        applications, values = expanded, [substituters[use.func](use.args[0]) for use in expanded]
    # This order is unchanged if an input gains a lag state, or a parameter replaces a disturbance.
    roles = [*plant.outputs, *plant.states, *plant.control, *plant.gains, *plant.weights]
    symbols = dict.fromkeys(map(standard, [*roles, *plant.parameters, *plant.exogenous]))
    input_indices = {standard(key): index for index, key in enumerate(plant.control)}
    return [
        DelayedQuantity(
            substituters[operator](symbol), ideal(symbol), input_indices.get(symbol), symbol_uses
        )
        for operator in (delayed, remembered)
        for symbol in symbols
        if (
            symbol_uses := [
                use for use in applications if use.func is operator and use.args[0] == symbol
            ]
        )
    ]


def close_loop(plant: Fields, standard: StandardForm, break_at_inputs: bool = False) -> ClosedLoop:
    """Substitute the plant's controller into its equations, and derive dV/dt.

    Args:
        plant: The normalised fields.
        standard: The mapping of the plant's symbols to unrestricted ones.
        break_at_inputs: Whether a continuous loop gets an ``implemented`` form too, in which the
            plant's rates keep the inputs as symbols.
    """
    time = sympy.Dummy("t") if plant.time is None else standard(plant.time)
    signals = [
        (standard(key), sympy.Dummy("slope"))
        for key, profile in plant.exogenous.items()
        if isinstance(profile, Signal)
    ]
    exogenous_rates = {time: sympy.S.One, **dict(signals)}
    states = tuple(map(standard, plant.states))
    open_loop = [
        _mark_controller_delays(standard(rate)) if is_controller_state else standard(rate)
        for rate, is_controller_state in zip(plant.dynamics, plant.is_controller_state, strict=True)
    ]
    if any(rate.has(time_derivative) for rate in open_loop):
        raise ValueError(
            "the dynamics cannot contain time_derivative; solve the equations for the rates, or "
            f"add a state for that quantity. {ALGEBRAIC_HINT}"
        )
    all_rates = exogenous_rates | dict(zip(states, open_loop, strict=True))
    differentiate = Differentiator(all_rates)
    output_definitions = {key: output for key, output in plant.outputs.items() if key != output}
    plant_definitions = {**plant.disturbances, **output_definitions}
    all_definitions = {**plant_definitions, **plant.control}
    ideal = _LawSubstituter(plant, standard, differentiate, all_definitions)

    def substitute_all(
        expressions: Iterable[Expr], substitute: _LawSubstituter = ideal
    ) -> tuple[Expr, ...]:
        return tuple(substitute(standard(expression)) for expression in expressions)

    inputs = substitute_all(plant.control)
    lyapunov_terms = substitute_all(plant.lyapunov_terms)
    has_explicit_lyapunov = isinstance(plant.lyapunov, Expr)
    lyapunov = lyapunov_terms[0] if has_explicit_lyapunov else sympy.S.Zero

    view = _ControllerView(plant, standard, all_rates)
    is_partially_observed = bool(plant.disturbances or plant.outputs)
    laws: tuple[Expr, ...] = ()
    controller_rates: dict[Expr, Expr] = {}
    if is_partially_observed:
        # Both calls reject reads of unavailable signals, so a continuous loop makes them too.
        laws = view.build_laws(time)
        controller_rates = view.build_state_rates(all_rates, time)

    implemented = None
    keeps_inputs = break_at_inputs or plant.sample_time is not None
    if keeps_inputs or find_applications(delayed, map(standard, plant.equations)):
        in_plant = in_controller = _LawSubstituter(
            plant, standard, differentiate, all_definitions, time
        )
        if plant.sample_time is None:
            laws = substitute_all(plant.control, in_controller) if break_at_inputs else ()
            controller_rates = {
                state: in_controller(all_rates[state])
                for state in map(standard, plant.controller_states)
            }
        else:
            laws = laws or substitute_all(plant.control, in_controller)
            in_controller = view.make_substituter({}, time)
        if keeps_inputs:
            in_plant = _LawSubstituter(plant, standard, differentiate, plant_definitions, time)
        dynamics = [controller_rates.get(state, in_plant(all_rates[state])) for state in states]
        error = substitute_all(plant.error, in_plant)
        constraints = substitute_all(plant.constraints, in_plant)
        applied_inputs = substitute_all(plant.control, in_plant)
        implemented = ImplementedLoop(
            inputs=applied_inputs,
            laws=laws,
            dynamics=dynamics,
            error=error,
            constraints=constraints,
            delayed_quantities=_collect_delayed_quantities(
                plant,
                standard,
                [*applied_inputs, *laws, *dynamics, *error, *constraints],
                {delayed: in_plant, remembered: in_controller},
                ideal,
            ),
        )

    plant_nodes = collect_subexpressions(
        rate
        for rate, is_controller_state in zip(open_loop, plant.is_controller_state, strict=True)
        if not is_controller_state
    )
    observed = (*view.sensors, time, *map(standard, plant.references))
    rate_symbols = [sympy.Dummy("rate") for _ in states]
    differentiate_in_rates = Differentiator(
        exogenous_rates | dict(zip(states, rate_symbols, strict=True))
    )
    parameters = tuple(map(standard, plant.free_parameters))
    ideal_limits = {str(key): sympy.Tuple(*map(ideal, pair)) for key, pair in ideal.limits.items()}
    limits_read_other_commands = any(
        use != previous(key)
        for key, pair in ideal.limits.items()
        for use in find_applications(previous, pair)
    )
    laws_read_commands = bool(find_applications(previous, plant.control.values()))
    return ClosedLoop(
        states=states,
        design=tuple(map(standard, [*plant.gains, *plant.weights])),
        parameters=parameters,
        time=time,
        signals=signals,
        rates=rate_symbols,
        dynamics=substitute_all(plant.dynamics),
        inputs=inputs,
        references=substitute_all(plant.exogenous),
        sensors=view.sensors,
        outputs=substitute_all(plant.outputs or plant.states),
        delays=substitute_all(map(sympy.sympify, get_times_by_input(plant.delay, plant.control))),
        acting_indices=tuple(
            index for index, key in enumerate(plant.control) if standard(key) in plant_nodes
        ),
        lyapunov=lyapunov,
        lyapunov_rate=differentiate_in_rates(lyapunov),
        lyapunov_diagonal=() if has_explicit_lyapunov else lyapunov_terms,
        error=substitute_all(plant.error),
        constraints=substitute_all(plant.constraints),
        equilibrium=substitute_all(plant.equilibrium or [sympy.S.Zero] * len(states)),
        trim=substitute_all(plant.trim.get(key, sympy.S.Zero) for key in plant.control),
        is_inner=find_inner_signals(plant, standard),
        parameter_limits={
            name: pair.args
            for name, pair in ideal_limits.items()
            if pair.free_symbols and pair.free_symbols <= set(parameters)
        },
        observed=observed,
        features=view.build_features(),
        observable_error=view.build_observable_error(observed) if is_partially_observed else None,
        uses_past_commands=limits_read_other_commands or laws_read_commands,
        implemented=implemented,
    )
