"""The source of ``process.py``, which rebuilds the fitted process model of a report."""

from collections.abc import Mapping
from typing import Any

from .... import envs
from ....agents import Advice
from ....envs import Uncertain, dead_time_plant
from ....envs.simulation.simulator import Conditions, Simulator

TEMPLATE = '''"""The model of the tuning report in this directory. Every command takes this file."""
{rejections}
{imports}

# The episode, and the defaults of the gain ranges and the cost, follow from this initial estimate.
guess = dead_time_plant(
{arguments}
)
plant = guess.with_parameters({{
{parameters}
}})
'''


def _format_value(value: Any) -> str:
    """Return Python source that evaluates to exactly ``value``."""
    if isinstance(value, Uncertain):
        nominal = "" if value.nominal is None else f", {_format_value(value.nominal)}"
        return f"Uncertain({_format_value(value.value)}, {_format_value(value.bounds)}{nominal})"
    if isinstance(value, list | tuple):
        items = ", ".join(map(_format_value, value))
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    return repr(float(value) if isinstance(value, float) else value)


def format_process_file(arguments: Mapping[str, Any], advice: Advice) -> str:
    """Return a module whose ``plant`` equals ``advice.fit.plant``.

    A set-point weight that ``arguments`` leaves to the search is fixed at its advised value, so
    that the gains of the file are kp, ki and kd.

    Args:
        arguments: Those of `dead_time_plant` for the plant that `advise` was given.
        advice: Its result.
    """
    fit, arguments = advice.fit, dict(arguments)
    described = fit.described
    design = dict(zip(described.param_names, advice.unvalidated_design.tolist(), strict=True))
    if "setpoint_weight" in design:
        arguments["setpoint_weight"] = design["setpoint_weight"]
    if arguments.get("setpoint_weight") == 1:
        del arguments["setpoint_weight"]
    guess, imports, statements = dead_time_plant(**arguments), [], []

    changes = []
    if (ranges := {key: described.gains[key] for key in guess.gains}) != guess.gains:
        pairs = (f"Symbol({key.name!r}): {_format_value(item)}" for key, item in ranges.items())
        changes.append(f"gains={{{', '.join(pairs)}}}")
        imports.append("from sympy import Symbol")
    if described.margins != guess.margins:
        changes.append(f"margins={dict(described.margins)!r}")
    if described.cost != guess.cost:
        changes.append(f"cost=replace(plant.cost, effort={_format_value(described.cost.effort)})")
    if changes:
        imports.insert(0, "from dataclasses import replace")
        statements += ["plant = replace(", "    plant,", *(f"    {item}," for item in changes), ")"]
    if fit.unmodelled:
        dynamics = {name: value for name, (value, _) in fit.unmodelled.items()}
        start = Conditions(0.0, guess.initial_state, guess.bounds[0], guess.nominal)
        trim = Simulator(guess).compute_trim(start)[0].tolist()
        imports.append("from qcodesign.agents import add_input_dynamics")
        statements.append("# The log shows these dynamics of the input besides.")
        statements.append(f"plant = add_input_dynamics(plant, {dynamics!r}, trim={trim!r})")

    argument_lines = "\n".join(
        f"    {key}={_format_value(item)}," for key, item in arguments.items()
    )
    classes = {"Uncertain", *(name for name in envs.__all__ if f"={name}(" in argument_lines)}
    imports.append(f"from qcodesign.envs import {', '.join(sorted(classes))}, dead_time_plant")
    fitted = {str(key): described.parameters[key] for key in described.free_parameters}
    source = TEMPLATE.format(
        rejections="".join(f"# Rejected: {' '.join(item.split())}\n" for item in advice.rejections),
        imports="\n".join(imports),
        arguments=argument_lines,
        parameters="\n".join(
            f"    {key!r}: {_format_value(fitted[key])}," for key in fit.parameters
        ),
    )
    return source + "".join(f"{line}\n" for line in statements)
