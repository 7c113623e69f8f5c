"""``qcodesign certify``: prove or refute a design's Lyapunov function."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..common.options import apply_overrides
from ..common.serialization import write_image
from ..common.validation import validate_choice
from ..envs import CoDesignEnv, SafeSet, Shield, make_env
from ..envs.analysis.proof_coverage import (
    Allowance,
    compute_scenario_ranges,
    find_unmodeled_fields,
    format_range_violations,
    get_proved_ranges,
)
from ..envs.model.decay_conditions import as_condition
from ..evaluation.certificates import (
    Certificate,
    certify,
    find_lyapunov,
    largest_level,
    plot_region,
    safe_set,
)
from ..evaluation.certificates.plot import require_two_states
from ..evaluation.certificates.storage import load_checked_proof, resolve_safe_set
from ..evaluation.certificates.synthesis.lyapunov import DEFAULT_SYNTHESIS_BUDGET
from ..evaluation.certificates.synthesis.safe_set import NoSafeSetError
from ..evaluation.certificates.verification import DEFAULT_BUDGET, DEFAULT_INNER_RADIUS
from .console import (
    EnvArgument,
    EnvOptions,
    parse_numbers,
    parse_options,
    prepare_output_file,
    stderr_console,
    stdout_console,
)

# Exit code 2 is reserved for usage errors.
EXIT_CODES = {"proved": 0, "refuted": 1, "unknown": 3}
_REGION_OPTIONS = ("--level", "--inner-radius")
# For each mode, the options that it would ignore, and therefore rejects.
INCOMPATIBLE_OPTIONS = {
    "--find": _REGION_OPTIONS,
    "--safe-set": (*_REGION_OPTIONS, "--find", "--condition", "--plot", "--at"),
    "--check": (
        *(*_REGION_OPTIONS, "--find", "--safe-set", "--params", "--condition"),
        *("--robust", "--constraints", "--with-scenario", "--plot", "--at"),
    ),
}

ShieldOption = Annotated[
    str | None,
    typer.Option(
        "--shield",
        metavar="nominal|robust|FILE",
        help="Keep the gains in a safe set: one found for the true parameters, one found for "
        "their uncertain ranges, or one saved by 'qcodesign certify --safe-set'.",
    ),
]


def apply_shield(env: CoDesignEnv, shield: str | None) -> Any:
    """Wrap `env` in the `Shield` that the value of ``--shield`` names; return `env` for None."""
    if shield is None:
        return env
    safe_gains = resolve_safe_set(shield, env.plant, env.scenario)
    stderr_console.print(f"Shield: {safe_gains}.", soft_wrap=True)
    return Shield(env, safe_gains)


def _declare_flag(help_text: str, name: str) -> Any:
    return typer.Option(name, help=help_text)


def command(
    env_name: EnvArgument,
    params: Annotated[
        str,
        typer.Option(help="The design: its gains, then its Lyapunov weights, separated by commas."),
    ] = "",
    level: Annotated[
        float | None,
        typer.Option(
            help="Verify the set V <= LEVEL; inf is the entire state space. By default, "
            "search for the largest level that can be proved."
        ),
    ] = None,
    inner_radius: Annotated[
        float,
        typer.Option(help="Radius of the ball around the equilibrium that may be excluded, or 0."),
    ] = DEFAULT_INNER_RADIUS,
    condition: Annotated[
        str | None,
        typer.Option(
            help="The decay condition: asymptotic, exponential, finite-time or fixed-time. By "
            "default, the plant's."
        ),
    ] = None,
    constant: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="A constant of the decay condition, such as rate=0.5. May be repeated.",
        ),
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(
            help="The maximum number of state-space boxes that one proof or search examines."
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, help="The seed of the search for counterexamples.")
    ] = 0,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="Draw the region to this PNG, SVG or PDF file, if the plant has two states or "
            "is sampled."
        ),
    ] = None,
    option: EnvOptions = None,
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Replace the files of --save and --plot if they exist."),
    ] = False,
    robust: Annotated[
        bool,
        _declare_flag("Prove it for all values of the plant's uncertain parameters.", "--robust"),
    ] = False,
    constraints: Annotated[
        bool,
        _declare_flag(
            "Also prove that the plant's constraints hold in the region.", "--constraints"
        ),
    ] = False,
    with_scenario: Annotated[
        bool,
        _declare_flag(
            "For a sampled loop, also cover the scenario's noise and its hidden delay and lag. "
            "--safe-set always does.",
            "--with-scenario",
        ),
    ] = False,
    at: Annotated[
        float | None,
        typer.Option(help="For a sampled loop, hold the references and loads as at this time."),
    ] = None,
    find: Annotated[
        bool, _declare_flag("Search for a Lyapunov function for the gains in --params.", "--find")
    ] = False,
    safe: Annotated[
        bool,
        _declare_flag(
            "Search for a set of gains that is proved stable under any switching, for use with "
            "--shield. It contains the design in --params, if one is given.",
            "--safe-set",
        ),
    ] = False,
    save: Annotated[Path | None, typer.Option(help="Write the proof to this JSON file.")] = None,
    check: Annotated[
        Path | None,
        typer.Option(help="Check a proof that --save wrote, against the current plant."),
    ] = None,
) -> None:
    """Prove, refute or find a Lyapunov function. Exit code: 0 proved, 1 refuted, 3 unknown."""
    is_given = {"--params": params, "--level": level is not None, "--plot": plot, "--find": find}
    is_given |= {"--safe-set": safe, "--condition": condition or constant, "--robust": robust}
    is_given |= {"--constraints": constraints, "--save": save, "--check": check}
    is_given |= {"--with-scenario": with_scenario, "--at": at is not None}
    is_given |= {"--inner-radius": inner_radius not in (0, DEFAULT_INNER_RADIUS)}
    for mode, incompatible in INCOMPATIBLE_OPTIONS.items():
        conflicts = [name for name in incompatible if is_given[name]]
        if is_given[mode] and conflicts:
            raise ValueError(f"{mode} cannot be combined with {conflicts[0]}")
    design = parse_numbers("--params", params)
    for path in filter(None, (plot, save)):
        prepare_output_file(path, overwrite)
    env = make_env(env_name, **parse_options(option))
    plant = env.plant
    decay_condition = apply_overrides(
        as_condition(condition or plant.condition), parse_options(constant)
    )
    if plot:
        require_two_states(plant)
        validate_choice("picture format", plot.suffix.lstrip("."), ["png", "svg", "pdf"])
    if budget is None:
        budget = DEFAULT_SYNTHESIS_BUDGET if find or safe else DEFAULT_BUDGET
    settings: dict[str, Any] = {"robust": robust, "constraints": constraints, "budget": budget}
    if with_scenario or (safe and plant.sample_time):
        settings["scenario"] = env.scenario
    if at is not None:
        settings["at"] = at
    result: Certificate | SafeSet
    if check:
        result = load_checked_proof(check, plant)
    elif safe:
        try:
            result = safe_set(plant, design or None, rng=seed, **settings)
        except NoSafeSetError as error:
            stdout_console.print(f"unknown: {error}", soft_wrap=True)
            raise typer.Exit(EXIT_CODES["unknown"]) from None
    elif find:
        result = find_lyapunov(
            plant,
            design,
            condition=decay_condition if is_given["--condition"] else None,
            **settings,
        )
    elif level is None:
        result = largest_level(
            plant, design, inner_radius, condition=decay_condition, rng=seed, **settings
        )
    else:
        result = certify(
            plant, design, level, inner_radius, condition=decay_condition, rng=seed, **settings
        )
    is_level_search = level is None and not (find or check)
    stdout_console.print("\n".join(_format_result(result, is_level_search)), soft_wrap=True)
    status = "proved" if isinstance(result, SafeSet) else result.status
    if status == "proved":
        for gap in _list_coverage_gaps(env, result):
            stdout_console.print(f"not covered: {gap}", soft_wrap=True)
    if save and status == "proved":
        result.save(save)
        stdout_console.print(f"wrote {save}", soft_wrap=True)
    elif save:
        stale_notice = " It still contains an earlier result." if save.exists() else ""
        stderr_console.print(
            f"{save} is not written, since there is no proof.{stale_notice}", soft_wrap=True
        )
    if plot and isinstance(result, Certificate):
        write_image(plot, plot_region(plant, result).savefig, dpi=150)
        stdout_console.print(f"wrote {plot}", soft_wrap=True)
    raise typer.Exit(EXIT_CODES[status])


def _list_coverage_gaps(env: CoDesignEnv, result: Certificate | SafeSet) -> list[str]:
    """Describe each effect in the scenario of `env` that the proof `result` does not cover."""
    plant, scenario, names = env.plant, env.scenario, find_unmodeled_fields(env.scenario)
    proved_ranges = get_proved_ranges(plant, result.robust)
    scenario_ranges = np.array(compute_scenario_ranges(plant, scenario))
    range_violations = format_range_violations(plant, proved_ranges, scenario_ranges)
    if result.allowance is not None:
        names = result.allowance.find_exceeded_fields(Allowance.from_scenario(plant, scenario))
    gaps = [f"the scenario's {name}" for name in names]
    if range_violations:
        gaps.append(f"in the scenario, {range_violations}")
    return gaps


def _format_result(result: Certificate | SafeSet, is_level_search: bool) -> list[str]:
    if isinstance(result, SafeSet):
        return [f"proved: {result}"]
    lines = [str(result), f"condition: {result.condition}", f"boxes: {result.boxes:,}"]
    if is_level_search and result.status == "proved":
        lines.append(f"largest level proved: {result.level!r}")
    if result.lyapunov is not None:
        lines.append(f"V, rounded: {result.lyapunov.evalf(8)}")
    if result.counterexample is not None:
        lines.append(f"counterexample: {result.counterexample.tolist()}")
    return lines
