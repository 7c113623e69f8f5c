"""Parse the accepted notations of a plant's fields into validated, canonical copies."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef

from ....common.options import apply_overrides
from ....common.validation import validate_choice, validate_finite_array, validate_number
from ..choice import Choice
from ..decay_conditions import as_condition
from ..margin_requirements import validate_margins
from ..sampling import PerInputTime, find_common_period
from ..settings import Cost, LyapunovEquation, Orbit, Published, Uncertain, validate_range
from ..signals import Signal
from ..symbolic.calculus import collect_subexpressions, time_derivative
from ..symbolic.rewriting import COMPLEX_PARTS, Rewriter, is_unrestricted
from ..symbolic.unsupported import (
    ALGEBRAIC_HINT,
    DISCRETE_TIME_HINT,
    describe_invalid_equation,
    reject_sequence_term,
)
from .fields import Fields
from .references import parse_reference

MAX_STATES = 1000


def _flatten_entry(value: Any) -> list[Any]:
    """Return the entries of a matrix or an array, or ``[value]`` for anything else."""
    if isinstance(value, sympy.MatrixExpr):
        value = value.as_explicit()
    if isinstance(value, sympy.MatrixBase):
        return list(value)
    return np.asarray(value).ravel().tolist() if isinstance(value, np.ndarray) else [value]


def _parse_list(label: str, values: Any) -> list[Any]:
    """Return ``values`` as a flat list. ``label`` names it in errors, here and below."""
    if isinstance(values, sympy.MatrixBase | sympy.MatrixExpr | np.ndarray):
        return _flatten_entry(values)
    if isinstance(values, str | Mapping | set) or not isinstance(values, Iterable):
        raise ValueError(f"{label} must be a list, not {values!r}")
    return [entry for value in values for entry in _flatten_entry(value)]


def _parse_expression(label: str, value: Any) -> Expr:
    entries = _flatten_entry(value)
    try:
        # Strict, because SymPy would otherwise run a string as code.
        expression = sympy.sympify(entries[0], strict=True) if len(entries) == 1 else None
    except sympy.SympifyError:
        expression = None
    if not isinstance(expression, Expr) or expression.is_Matrix:
        raise ValueError(f"{label} must be a scalar SymPy expression or a number, not {value!r}")
    if expression.has(*COMPLEX_PARTS) and _has_no_assumptions(expression):
        return Rewriter({}, COMPLEX_PARTS)(expression)
    return expression


def _has_no_assumptions(expression: Expr) -> bool:
    return all(map(is_unrestricted, expression.atoms(Symbol, AppliedUndef)))


def parse_expressions(label: str, values: Any) -> tuple[Expr, ...]:
    """Return the scalar expressions in a list, a matrix or an array."""
    return tuple(
        _parse_expression(f"each entry of {label}", value) for value in _parse_list(label, values)
    )


def _parse_state_list(label: str, values: Any, states: Sequence[Expr], hint: str = "") -> list[Any]:
    values = _parse_list(label, values)
    if len(values) != len(states):
        raise ValueError(
            f"lengths differ: {len(states)} states, but {len(values)} entries in {label}. {hint}"
        )
    return values


def _validate_symbol(label: str, value: Any, allow_function: bool) -> Expr:
    reject_sequence_term(value)
    function = value.expr if isinstance(value, sympy.Derivative) else value
    is_unary_function = isinstance(function, AppliedUndef) and len(function.args) == 1
    if not (
        isinstance(value, Symbol)
        or (allow_function and is_unary_function and function.args[0].is_Symbol)
    ):
        kinds = "SymPy symbols or functions of time" if allow_function else "SymPy symbols"
        raise ValueError(f"{label} must be {kinds}, not {value!r}")
    return value


def _parse_items(label: str, mapping: Any, allow_function: bool = True) -> list[tuple[Expr, Any]]:
    if not isinstance(mapping, Mapping):
        raise ValueError(f"{label} must be a dict with symbols as keys, not {mapping!r}")
    return [
        (_validate_symbol(f"the keys of {label}", key, allow_function), item)
        for key, item in mapping.items()
    ]


def _parse_laws(label: str, mapping: Any) -> dict[Expr, Expr]:
    """Return one expression per key of ``mapping``. A key may be a vector of symbols."""
    if isinstance(mapping, Mapping):
        vector_mapping, mapping = mapping, {}
        for key, law in vector_mapping.items():
            is_vector = isinstance(key, tuple | sympy.MatrixBase)
            keys, laws = (list(key), _parse_list(label, law)) if is_vector else ([key], [law])
            if len(keys) != len(laws):
                raise ValueError(f"lengths differ: {label} gives {len(laws)} entries for {keys}")
            if repeated := [item for item in keys if item in mapping or keys.count(item) > 1]:
                raise ValueError(f"{label} names {repeated[0]} more than once")
            mapping.update(zip(keys, laws, strict=True))
    return {
        key: _parse_expression(f"the {label} of {key}", law)
        for key, law in _parse_items(label, mapping)
    }


def _find_time_symbol(time: Any, fields: Mapping[str, Any]) -> Symbol | None:
    """Return the time symbol. An undeclared symbol named t is the time by default."""
    time = None if time is None else _validate_symbol("time", time, allow_function=False)
    roles = ("states", "outputs", "control", "references", "disturbances", "parameters")
    quantities = [item for name in (*roles, "gains", "weights") for item in fields[name]]
    for item in quantities:
        for argument in () if item.is_Symbol else item.free_symbols:
            time = argument if time is None and argument.name == "t" else time
            if argument != time:
                raise ValueError(
                    f"{item} is a function of {argument}; pass time={argument} if that is the "
                    f"continuous time. {DISCRETE_TIME_HINT}"
                )
    if time is None and "t" not in map(str, quantities):
        symbols = (
            node for node in collect_subexpressions(_collect_expressions(fields)) if node.is_Symbol
        )
        return next((node for node in symbols if node.name == "t"), None)
    return time


def _collect_expressions(value: Any) -> list[Expr]:
    """Return the expressions in nested tuples and mappings."""
    items = value.values() if isinstance(value, Mapping) else value
    if isinstance(value, Mapping | tuple):
        return [entry for item in items for entry in _collect_expressions(item)]
    return [value] if isinstance(value, Expr) else []


def _parse_rate(entry: Any, state: Expr, states: Sequence[Expr]) -> Any:
    """Return the rate of ``state`` from an entry of ``dynamics``, which may be an equation."""
    if not isinstance(entry, sympy.Eq):
        return entry
    derivatives = [
        time_derivative(state),
        *(state.diff(time) for time in state.free_symbols - {state}),
    ]
    for left, right in (entry.args, entry.args[::-1]):
        if left in derivatives:
            return right
    raise ValueError(describe_invalid_equation(entry, state, states))


def _parse_constraint(constraint: Any) -> list[Any]:
    """Return the expressions c for which ``constraint`` means c ≤ 0."""
    if isinstance(constraint, sympy.And):
        return [entry for part in constraint.args for entry in _parse_constraint(part)]
    if isinstance(constraint, sympy.Eq):
        raise ValueError(f"the constraint {constraint} is an equation. {ALGEBRAIC_HINT}")
    if constraint is sympy.true or constraint is sympy.false:
        raise ValueError(
            f"SymPy has already reduced a constraint to {constraint}; declare its symbols without "
            "assumptions such as positive=True"
        )
    is_inequality = isinstance(constraint, sympy.Le | sympy.Lt | sympy.Ge | sympy.Gt)
    return [constraint.lts - constraint.gts if is_inequality else constraint]


def _parse_parameter(symbol: Symbol, value: Any) -> float | Uncertain | Expr:
    if isinstance(value, Uncertain):
        return value
    if isinstance(value, Expr) and value.free_symbols:
        return _parse_expression(f"the parameter {symbol}", value)
    return validate_number(f"the parameter {symbol}", value)


def _parse_reference(symbol: Expr, value: Any) -> Signal | Expr:
    value = parse_reference(symbol.name, value)
    return (
        value if isinstance(value, Signal) else _parse_expression(f"the reference {symbol}", value)
    )


def _parse_outputs(outputs: Any, states: Sequence[Expr]) -> dict[Expr, Expr]:
    if isinstance(outputs, Mapping):
        return _parse_laws("outputs", outputs)
    measured_states = _parse_list("outputs", outputs)
    for item in measured_states:
        if item not in states or measured_states.count(item) > 1:
            raise ValueError(
                f"a list of outputs must hold states, each once, not {item!r}; give any other "
                "output a symbol, as in outputs={y: expression}"
            )
    return dict(zip(measured_states, measured_states, strict=True))


class _DelaySymbol(Symbol):
    """The physical parameter that an `Uncertain` delay becomes."""


def _parse_times_by_input(label: str, times: Any, inputs: Iterable[Expr]) -> dict[Expr, Any]:
    if isinstance(times, PerInputTime):
        return {key: item for key, item in times.by_input.items() if key in inputs}
    inputs_by_name = {key.name: key for key in inputs}
    keys = [
        inputs_by_name[validate_choice(f"input in {label}", k, inputs_by_name)]
        if isinstance(k, str)
        else k
        for k in times
    ]
    for key in set(keys) - set(inputs):
        raise ValueError(f"{label} names {key}, which is no input in control")
    return dict(zip(keys, times.values(), strict=True))


def _parse_sample_time(times: Any, inputs: Iterable[Expr]) -> float:
    """Return a float or a `PerInputTime`. An omitted input gets the shortest sample time."""
    if not isinstance(times, Mapping | PerInputTime):
        return validate_number("sample_time", times, greater_than=0)
    items = _parse_times_by_input("sample_time", times, inputs).items()
    if not (
        periods := {
            key: validate_number(f"the sample_time of {key}", period, greater_than=0)
            for key, period in items
        }
    ):
        raise ValueError("sample_time names no input; give a number, or one for each input")
    return find_common_period({key: periods.get(key, min(periods.values())) for key in inputs})


def _parse_delay(delay: Any, inputs: Iterable[Expr], parameters: dict[Expr, Any]) -> float:
    """Return a float, or a `PerInputTime` whose scalar `compute_max_delay` sets later.

    An `Uncertain` delay is added to ``parameters``, from which unused delay symbols are removed.
    """

    def parse_value(name: str, value: Any) -> float | Expr:
        if isinstance(value, Uncertain):
            parameters[_DelaySymbol(name)] = value
            return _DelaySymbol(name)
        if isinstance(value, Expr) and value.free_symbols:
            return _parse_expression(name, value)
        return validate_number(name, value, minimum=0)

    if isinstance(delay, Mapping | PerInputTime):
        raw_delays = _parse_times_by_input("delay", delay, inputs)
        delays = {key: parse_value(f"delay_{key.name}", raw_delays.get(key, 0.0)) for key in inputs}
    else:
        delays = dict.fromkeys(inputs, delay := parse_value("delay", delay))
    used = sympy.Tuple(*delays.values()).free_symbols
    for unused in [key for key in parameters if isinstance(key, _DelaySymbol) and key not in used]:
        del parameters[unused]
    if not used and len(values := set(delays.values()) or {delay or 0.0}) == 1:
        return validate_number("delay", values.pop())
    return PerInputTime.from_mapping(0.0, delays)


def _parse_limits(symbol: Expr, limits: Any) -> tuple[float | Expr, ...]:
    """Return the lower and upper limit as floats or expressions. A missing one is infinite."""
    label = f"the range of {symbol}"
    if len(raw_bounds := _parse_list(label, limits)) != 2:
        raise ValueError(f"{label} must be a (low, high) pair, not {limits!r}")
    bounds = []
    for bound, default in zip(raw_bounds, (-math.inf, math.inf), strict=True):
        if isinstance(bound, Expr) and bound.free_symbols:
            bounds.append(_parse_expression(label, bound))
        else:
            is_missing = bound is None or bound == default
            bounds.append(default if is_missing else validate_number(f"each end of {label}", bound))
    if all(isinstance(bound, float) for bound in bounds) and not bounds[0] < bounds[1]:
        raise ValueError(f"{label} is empty: ({bounds[0]:g}, {bounds[1]:g}) needs low < high")
    return tuple(bounds)


def normalize_fields(plant: Fields) -> dict[str, Any]:
    """Return validated copies of the fields, so that mutating the arguments has no later effect.

    The copies keep the user's own symbols.
    """
    states = tuple(
        _validate_symbol("states", state, True) for state in _parse_list("states", plant.states)
    )
    if len(states) > MAX_STATES:
        raise ValueError(f"the plant has {len(states):,} states; the limit is {MAX_STATES:,}")
    rates = _parse_state_list(
        "dynamics", plant.dynamics, states, f"Each needs a rate. {ALGEBRAIC_HINT}"
    )
    rates = [_parse_rate(*pair, states) for pair in zip(rates, states, strict=True)]
    constraints = _parse_list("constraints", plant.constraints)
    initial_state = _parse_list("initial_state", plant.initial_state)
    fields: dict[str, Any] = {
        "states": states,
        "dynamics": parse_expressions("dynamics", rates),
        "error": parse_expressions("error", plant.error),
        "constraints": parse_expressions(
            "constraints", [entry for item in constraints for entry in _parse_constraint(item)]
        ),
        "features": parse_expressions("features", plant.features),
        "initial_state": tuple(
            validate_finite_array("initial_state", initial_state, (len(states),)).tolist()
        ),
        "interval": validate_number("interval", plant.interval, greater_than=0),
        "duration": validate_number("duration", plant.duration, greater_than=0),
        "cost": apply_overrides(Cost(), plant.cost),
        "margins": validate_margins(plant.margins),
        "published": apply_overrides(Published(), plant.published),
        "condition": as_condition(plant.condition),
        "control": _parse_laws("control", plant.control),
        "outputs": _parse_outputs(plant.outputs, states),
        "trim": _parse_laws("trim", plant.trim),
        "input_limits": {
            key: _parse_limits(key, item)
            for key, item in _parse_items("input_limits", plant.input_limits)
        },
        "parameters": {
            key: _parse_parameter(key, item)
            for key, item in _parse_items("parameters", plant.parameters)
        },
    }
    for name in ("references", "disturbances"):
        items = _parse_items(name, getattr(plant, name))
        fields[name] = {key: _parse_reference(key, item) for key, item in items}
    for name in ("gains", "weights"):
        items = _parse_items(name, getattr(plant, name), allow_function=False)
        fields[name] = {key: _parse_design_range(name, key, bounds) for key, bounds in items}
    fields["lyapunov"] = _parse_lyapunov(plant.lyapunov, fields)
    if plant.equilibrium is not None:
        equilibrium = _parse_state_list("equilibrium", plant.equilibrium, states)
        equilibrium_type = Orbit if isinstance(plant.equilibrium, Orbit) else tuple
        fields["equilibrium"] = equilibrium_type(parse_expressions("equilibrium", equilibrium))
    fields["time"] = _find_time_symbol(plant.time, fields)
    if plant.sample_time is not None:
        fields["sample_time"] = _parse_sample_time(plant.sample_time, fields["control"])
    fields["delay"] = _parse_delay(plant.delay, fields["control"], fields["parameters"])
    controller_states = _parse_list("controller_states", plant.controller_states)
    fields["controller_states"] = tuple(
        _validate_symbol("controller_states", item, True) for item in controller_states
    )
    if plant.tolerance is not None:
        fields["tolerance"] = validate_number("tolerance", plant.tolerance, greater_than=0)
    return fields


def _parse_lyapunov(value: Any, fields: Mapping[str, Any]) -> Expr | LyapunovEquation | None:
    """Parse ``lyapunov``. If it is None, the otherwise unused weights form a `LyapunovEquation`."""
    if value is None:
        used = collect_subexpressions(
            _collect_expressions({key: fields[key] for key in ("dynamics", "control")})
        )
        if not (unused_weights := [weight for weight in fields["weights"] if weight not in used]):
            return None
        if len(unused_weights) != len(fields["states"]):
            raise ValueError(
                f"without lyapunov=, give one weight for each of the {len(fields['states'])} "
                f"states or none, not {len(unused_weights)}; or say which state has which, as in "
                "lyapunov=LyapunovEquation([q1, q1, 1])"
            )
        value = LyapunovEquation(unused_weights)
    if not isinstance(value, LyapunovEquation):
        return _parse_expression("lyapunov", value)
    entries = parse_expressions("lyapunov", _parse_state_list("lyapunov", value, fields["states"]))
    ranges = fields["weights"].items()
    signed_weights = {
        key: sympy.Dummy(real=True, positive=low > 0 or None) for key, (low, _) in ranges
    }
    for entry in entries:
        if not (
            entry.free_symbols <= signed_weights.keys()
            and entry.xreplace(signed_weights).is_positive
        ):
            raise ValueError(
                "each entry of a LyapunovEquation must be a number or an expression of weights "
                f"that is provably positive, such as 10**w, not {entry}"
            )
    return LyapunovEquation(entries)


def _parse_design_range(field: str, symbol: Symbol, bounds: Any) -> Choice | tuple[float, float]:
    if not isinstance(bounds, Choice):
        return validate_range(str(symbol), bounds, may_pin=True)
    if field != "gains":
        raise ValueError(f"{symbol} is a Choice, so declare it in gains; V may use it from there")
    return bounds
