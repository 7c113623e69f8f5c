"""Determine which parts of a plant and a scenario a stability proof covers.

Only the fields listed here are known to be covered. Any other field that is set is reported by
name, so a new feature of the simulator is never assumed to be proved.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from sympy import Basic

from ...common.options import apply_overrides
from ...common.serialization import to_jsonable
from ...common.validation import Floats
from ..model.building.fields import list_declared_symbols
from ..model.plant import Plant
from ..model.sampling import get_times_by_input
from ..model.scenario import MIN_LAG_FRACTION, Change, Scenario
from ..model.symbolic.calculus import collect_subexpressions, time_derivative

Box = tuple[Floats, Floats]
MAX_LISTED_ITEMS = 6
# Relative to a range's width. Sampling it, or mapping an action onto it, has less rounding error.
RANGE_TOLERANCE = 1e-12
NOISE_BOUND = 5  # standard deviations; a proof needs a bound, and Gaussian noise has none

# Each appears in the closed loop's equations, or does not affect the dynamics.
_COVERED_PLANT_FIELDS = """states dynamics control gains lyapunov weights error initial_state
    interval duration parameters references time constraints input_limits trim controller_states
    equilibrium outputs disturbances tolerance features cost condition margins published name
    display default_ranges closed_loop"""
# Each sets the state or the parameters, which are checked, or has no effect on a continuous loop.
_COVERED_SCENARIO_FIELDS = "start spread changes noise correlation_time"
# A proof for a sampled loop can cover these too.
SAMPLED_PROOF_FIELDS = (
    "disturbance",
    "sensor_noise",
    "process_noise",
    "hidden_delay",
    "hidden_lag",
)
_COVERED_CHANGE_FIELDS = "time parameters kick over"


def _is_empty(value: Any) -> bool:
    return all(map(_is_empty, value)) if isinstance(value, list) else not value


def _find_uncovered_fields(record_type: Any, values: Mapping[str, Any], covered: str) -> list[str]:
    """Return the names in ``values`` that are not in ``covered`` and differ from their defaults."""
    defaults = {
        item.name: item.default_factory() if callable(item.default_factory) else item.default
        for item in dataclasses.fields(record_type)
    }
    names = (name for name in values if name not in ("type", *covered.split()))
    pairs = {name: [to_jsonable(values[name]), to_jsonable(defaults.get(name))] for name in names}
    return [name for name, pair in pairs.items() if pair[0] != pair[1] and not _is_empty(pair)]


def _find_history_operators(plant: Plant) -> list[str]:
    """Return the operators in the plant's equations that are not functions of the current state.

    The closed loop cannot be used for this, since it may substitute an ideal value for a past one.
    """
    laws = (plant.control, plant.outputs, plant.exogenous)
    expressions = [*plant.dynamics, *plant.error, *plant.constraints, *plant.lyapunov_terms]
    expressions += [item for part in laws for item in part.values()]
    expressions += [limit for limits in plant.input_limits.values() for limit in limits]
    nodes = collect_subexpressions(item for item in expressions if isinstance(item, Basic))
    functions = {node.func for node in nodes - set(list_declared_symbols(plant)) if node.args} - {
        time_derivative
    }
    return sorted(
        f"{k.__name__}()" for k in functions if not str(k.__module__).startswith("sympy.")
    )


def explain_unprovable(plant: Plant) -> str | None:
    """Return why the equations that a proof reads do not fully describe ``plant``, or None."""
    values = {item.name: getattr(plant, item.name) for item in dataclasses.fields(plant)}
    covered, operators = _COVERED_PLANT_FIELDS, _find_history_operators(plant)
    if plant.sample_time is not None:
        if len(set(get_times_by_input(plant.sample_time, plant.control))) > 1:
            return "no proof covers a loop with several sample times"
        covered += " sample_time delay"
        operators = [name for name in operators if name != "previous()"]
    names = _find_uncovered_fields(plant, values, covered) + operators
    return f"no proof covers the plant's {' or '.join(names)}" if names else None


def explain_nonconvex_designs(plant: Plant) -> str | None:
    """Return why a box of gains is not a set of valid designs of ``plant``, or None."""
    for index in plant.choices:
        name = plant.param_names[index]
        return f"a safe set is convex, and {name} is a Choice; fix its range to one value"
    return None


def find_unmodeled_fields(scenario: Scenario | Mapping[str, Any]) -> list[str]:
    """Return the fields of a scenario, or of its record, whose effect no nominal proof covers."""
    record = to_jsonable(scenario)
    names = _find_uncovered_fields(Scenario, record, _COVERED_SCENARIO_FIELDS)
    for change in record["changes"]:
        names += _find_uncovered_fields(Change, change, _COVERED_CHANGE_FIELDS)
    return list(dict.fromkeys(names))


class Allowance(NamedTuple):
    """The bounds on a scenario's effects that a proof for a sampled loop covers.

    Attributes:
        hidden: The hidden delay and lag, shape (2, 2): their minima and then their maxima.
        sensor_noise: The bound on the magnitude of the noise on each output.
        process_noise: The bound on the magnitude of all that is added to each state's derivative.
    """

    hidden: Floats
    sensor_noise: Floats
    process_noise: Floats

    @classmethod
    def from_scenario(
        cls, plant: Plant, scenario: Scenario | Mapping[str, Any] | None
    ) -> "Allowance":
        """Return the bounds of ``scenario``, with its noise truncated at `NOISE_BOUND`."""
        scenario = apply_overrides(Scenario(), scenario)
        if names := [
            name for name in find_unmodeled_fields(scenario) if name not in SAMPLED_PROOF_FIELDS
        ]:
            raise ValueError(f"no proof covers the scenario's {' or '.join(names)}")
        spans = (scenario.hidden_delay, scenario.hidden_lag)
        hidden = np.transpose([np.broadcast_to(span, 2) for span in spans]).astype(float)
        hidden[0, 1] = max(hidden[0, 1], MIN_LAG_FRACTION * hidden[1, 1])
        deviations = scenario.deviations(plant)
        return cls(
            hidden=hidden,
            sensor_noise=NOISE_BOUND * deviations.sensor_noise,
            process_noise=NOISE_BOUND * (deviations.process_noise + deviations.disturbance),
        )

    def find_exceeded_fields(self, other: "Allowance") -> list[str]:
        """Return the scenario fields in which ``other`` exceeds these bounds."""
        outside = (other.hidden[0] < self.hidden[0]) | (other.hidden[1] > self.hidden[1])
        is_exceeded = {
            "hidden_delay": outside[0],
            "hidden_lag": outside[1],
            "sensor_noise": (other.sensor_noise > self.sensor_noise).any(),
            "process_noise or disturbance": (other.process_noise > self.process_noise).any(),
        }
        return [name for name, exceeded in is_exceeded.items() if exceeded]

    def format_clause(self, plant: Plant) -> str:
        """Describe the nonzero bounds in a clause that can be appended to a sentence."""
        spans = zip(("hidden_delay", "hidden_lag"), *self.hidden, strict=True)
        phrases = [_format_range(*span) for span in spans if span[2]]
        rates = [f"d{state}/dt" for state in plant.states]
        for names, sizes in ((plant.output_names, self.sensor_noise), (rates, self.process_noise)):
            pairs = zip(names, sizes, strict=True)
            phrases += [f"noise up to {size:.3g} on {name}" for name, size in pairs if size]
        return f", with {_format_list(phrases)}" if phrases else ""


def format_error_bounds(plant: Plant, bounds: Floats) -> str:
    """Describe the ultimate ``bounds`` on the errors, each rounded up."""
    names = [plant.display.names.get(item, str(item)) for item in plant.error]
    units = [plant.display.units.get(item, "") for item in plant.error]
    rows = zip(names, 1.005 * bounds, units, strict=True)
    sizes = _format_list(f"|{name}| ≤ {bound:.3g} {unit}".strip() for name, bound, unit in rows)
    return f"the error ends and stays within {sizes}"


def get_proved_ranges(plant: Plant, robust: bool) -> Box:
    """Return the lower and upper bounds of the physical parameters that a proof covers."""
    return plant.physical_bounds if robust else (plant.physical, plant.physical)


def compute_scenario_ranges(plant: Plant, scenario: Scenario | Mapping[str, Any]) -> Box:
    """Return the bounds of the physical parameters in any episode of a scenario or its record."""
    record, true = to_jsonable(scenario), plant.physical
    low, high = (true + record["spread"] * (end - true) for end in plant.physical_bounds)
    for change in record["changes"]:
        for name, target in change["parameters"].items():
            index = plant.physical_index(name)
            low[index] = np.min(target, initial=low[index])
            high[index] = np.max(target, initial=high[index])
    return low, high


def _format_list(items: Iterable[str]) -> str:
    items = list(items)
    omitted_count = len(items) - MAX_LISTED_ITEMS
    text = ", ".join(items[:MAX_LISTED_ITEMS])
    return f"{text} and {omitted_count} more" if omitted_count > 0 else text


def _format_range(name: str, low: float, high: float) -> str:
    return f"{name} = {low:.6g}" if low == high else f"{low:.6g} ≤ {name} ≤ {high:.6g}"


def format_range_violations(plant: Plant, box: Box, physical: Floats) -> str:
    """Describe the parameters in the rows of ``physical`` that leave ``box``; ``""`` if none."""
    tolerances, phrases = RANGE_TOLERANCE * (box[1] - box[0]), []
    columns = np.atleast_2d(physical).T
    for name, low, high, tolerance, values in zip(
        plant.physical_names, *box, tolerances, columns, strict=True
    ):
        excess = np.maximum(low - values, values - high)
        if not (excess <= tolerance).all():
            worst, covered = values[excess.argmax()], _format_range(name, low, high)
            phrases.append(f"{name} reaches {worst:.6g} (only {covered} is covered)")
    return _format_list(phrases)


def format_parameter_ranges(plant: Plant, box: Box) -> str:
    """Describe the ranges in ``box`` of parameters that are uncertain or not their true value."""
    changed = np.flatnonzero((np.array(box) != plant.physical).any(axis=0)).tolist()
    names, (low, high) = plant.physical_names, box
    indices = dict.fromkeys([*changed, *plant.uncertain])
    return _format_list(_format_range(names[index], low[index], high[index]) for index in indices)


def format_proof_scope(plant: Plant, robust: bool, constraints: bool) -> str:
    """Describe what a proof covers besides decay, in a clause to append to a sentence."""
    text = format_parameter_ranges(plant, get_proved_ranges(plant, robust))
    template = ", for all values of the uncertain parameters ({})" if robust else ", for {} only"
    clause = template.format(text) if text else ""
    return f"{clause}, and the constraints hold there" if constraints else clause
