"""Create environments by id, by short name, or from a custom plant."""

import dataclasses
import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym

from ..common.formatting import truncate_error_messages
from ..common.options import apply_overrides
from ..common.plugins import is_code_reference, load_object, load_optional_object
from ..common.validation import validate_choice, validate_integer
from .env import CoDesignEnv, get_template_env
from .model.building.references import accept_references, parse_reference
from .model.plant import Plant
from .model.scenario import Scenario
from .model.signals import Signal
from .plants.catalogue import CATALOGUE
from .specs import TypedSpec, decode_option

CUSTOM_PLANT_ID = "qcodesign/Plant-v0"
_VERSION = re.compile(r"-v\d+\s*$", re.IGNORECASE)
_ENV_OPTIONS = ("scenario", "cost", "condition", "summary", "render_mode")
_PLANT_OPTIONS = (
    "initial_state",
    "interval",
    "duration",
    "tolerance",
    "sample_time",
    "delay",
    "margins",
)
_GENERAL_OPTIONS = ("parameters", *_PLANT_OPTIONS, *_ENV_OPTIONS)


def _load_builder(plant: Plant | str) -> Callable[..., Any]:
    """Return the function that builds a custom plant, or one that returns the given object."""
    target = plant if isinstance(plant, Plant) else load_object(plant, "plant")
    return target if callable(target) else lambda: target


def _get_builder_options(build: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return the keyword parameters of ``build``, except optional ones named as general options."""
    return {
        name: item
        for name, item in inspect.signature(build).parameters.items()
        if item.kind in (item.POSITIONAL_OR_KEYWORD, item.KEYWORD_ONLY)
        and (name not in _GENERAL_OPTIONS or item.default is item.empty)
    }


def _load_file_scenario(source: str, plant: Plant, options: Mapping[str, Any]) -> Scenario:
    """Load the ``scenario`` defined beside a custom plant: an object, a mapping or a function.

    A function receives the plant's ``options`` that it names. Its first required parameter
    otherwise receives the plant.
    """
    definition = load_optional_object(source, "scenario")
    try:
        if callable(definition):
            parameters = _get_builder_options(definition)
            required = [name for name, item in parameters.items() if item.default is item.empty]
            arguments = {**dict.fromkeys(required[:1], plant), **options}
            definition = definition(
                **{name: arguments[name] for name in parameters if name in arguments}
            )
        if definition is None or isinstance(definition, Scenario | Mapping):
            return apply_overrides(Scenario(), definition)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the scenario of {source}: {error}") from error
    type_name = type(definition).__name__
    warnings.warn(
        f"the scenario of {source} is a {type_name}, not a Scenario, and is ignored", stacklevel=2
    )
    return Scenario()


def _build_plant(
    plant: Plant | str, build: Callable[..., Any], arguments: Mapping[str, Any]
) -> Plant:
    for name, item in _get_builder_options(build).items():
        if item.default is item.empty and name not in arguments:
            raise ValueError(f"{plant} requires the option {name}")
    result = accept_references(build)(**arguments)
    if not isinstance(result, Plant):
        raise ValueError(f"{plant} is a {type(result).__name__}, not a qcodesign Plant")
    return result


def _warn_of_unreached_points(
    plant: Plant, options: Mapping[str, Any], default_profiles: list[Any]
) -> None:
    """Warn if a reference profile extends beyond the episode, which it does not lengthen."""
    signals = [item for item in plant.exogenous.values() if isinstance(item, Signal)]
    profiles = [item.points for item in signals if item not in default_profiles]
    first, last = (max((points[end][0] for points in profiles), default=0.0) for end in (0, -1))
    if first > plant.duration:
        warnings.warn(
            f"a reference has its first point at the time {first:g}, after the episode's end at "
            f"{plant.duration:g}; start its times at 0, and state their unit as in time (ms)",
            stacklevel=2,
        )
    elif last > plant.duration and "duration" not in options:
        warnings.warn(
            f"a reference has points until the time {last:g}, but the episode ends at "
            f"{plant.duration:g}; the option duration={last:g} runs all of it",
            stacklevel=2,
        )


def _parse_options(
    keywords: Mapping[str, Any], valid_names: list[str], allows_unknown: bool
) -> dict[str, Any]:
    """Return ``keywords`` with canonical names and decoded values."""
    options = {}
    for key, value in keywords.items():
        is_unknown = key.strip().casefold() not in map(str.casefold, valid_names)
        if not (is_unknown and allows_unknown):
            key = validate_choice("environment option", key, valid_names)
        options[key] = decode_option(value)
    return options


def _collect_plant_fields(
    plant: Plant, options: Mapping[str, Any], valid_names: list[str]
) -> dict[str, Any]:
    """Return the `Plant` fields that ``options`` override. Unknown names must be references."""
    fields = {name: options[name] for name in _PLANT_OPTIONS if name in options}
    symbols = {symbol.name: symbol for symbol in plant.exogenous}
    for key in [key for key in options if key not in valid_names]:
        symbol = symbols[validate_choice("environment option", key, [*symbols, *valid_names])]
        role = "references" if symbol in plant.references else "disturbances"
        references = fields.setdefault(role, dict(getattr(plant, role)))
        references[symbol] = parse_reference(symbol.name, options[key], references[symbol])
    return fields


@truncate_error_messages()
def build_env(plant: Plant | str, **keywords: Any) -> CoDesignEnv:
    """Build a catalogue or custom plant's environment. This is the entry point of every id."""
    entry = CATALOGUE.get(plant) if isinstance(plant, str) else None
    build = entry.build if entry else _load_builder(plant)
    builder_options = _get_builder_options(build)
    valid_names = [*builder_options, *_GENERAL_OPTIONS]
    # A custom plant's references are options too, but are unknown until it is built.
    options = _parse_options(keywords, valid_names, allows_unknown=not entry)
    arguments = {name: options[name] for name in builder_options if name in options}

    model = _build_plant(plant, build, arguments)
    default_profiles: list[Any] = [
        item.default for item in builder_options.values() if isinstance(item.default, Signal)
    ]
    if not (entry or arguments):
        default_profiles += model.exogenous.values()
    if fields := _collect_plant_fields(model, options, valid_names):
        model = dataclasses.replace(model, **fields)
    if arguments or fields.keys() & {"references", "disturbances"}:
        _warn_of_unreached_points(model, options, default_profiles)
    parameter_values = options.get("parameters") or {}
    if not isinstance(parameter_values, Mapping):
        raise ValueError(f"parameters must map names to values, not {parameter_values!r}")
    for parameters in filter(None, (entry.parameters if entry else {}, parameter_values)):
        model = model.with_parameters(parameters)
    scenario = Scenario()
    if entry:
        scenario = entry.scenario(model)
    elif isinstance(plant, str) and not isinstance(options.get("scenario"), Scenario):
        scenario = _load_file_scenario(plant, model, arguments)
    options["scenario"] = apply_overrides(scenario, options.get("scenario"))
    options.setdefault("summary", bool(entry and entry.has_summary))
    return CoDesignEnv(model, **{name: options[name] for name in _ENV_OPTIONS if name in options})


def register_envs() -> None:
    """Register every id with Gymnasium."""
    plants = {entry.id: {"plant": name} for name, entry in CATALOGUE.items()}
    plants[CUSTOM_PLANT_ID] = {}
    for env_id, options in plants.items():
        gym.register(
            env_id,
            entry_point=f"{__name__}:build_env",
            vector_entry_point=f"{__package__}.vector:build_vector_env",
            kwargs=options,
        )
        gym.registry[env_id] = TypedSpec.from_spec(
            gym.registry[env_id]
        )  # make_vec passes on a copy.
    # A later version is a different task, and does not deprecate an earlier one.
    warnings.filterwarnings("ignore", r".* qcodesign/\S+ is out of date", DeprecationWarning)


# Gymnasium reads the render modes from the entry point.
build_env.metadata = CoDesignEnv.metadata  # type: ignore[attr-defined]


def resolve_env_id(name: Plant | str) -> tuple[str, dict[str, Any]]:
    """Return the id and options with which ``gym.make`` or ``gym.make_vec`` builds ``name``."""
    if isinstance(name, Plant) or is_code_reference(name):
        return CUSTOM_PLANT_ID, {"plant": name}
    if name in gym.registry and (_VERSION.search(name) or "/" in name):
        # Gymnasium registers its own Pendulum-v1, which is not a qcodesign environment.
        is_builtin = str(gym.registry[name].entry_point).startswith("gymnasium.")
        if not is_builtin:
            return name, {}
    ids = {short_names: entry.id for short_names, entry in CATALOGUE.items()}
    if "/" not in name and not _VERSION.search(name):
        return ids[validate_choice("environment", name, ids)], {}
    known_ids = {key: key for key in gym.registry if key.startswith("qcodesign/")}
    del known_ids[CUSTOM_PLANT_ID]
    if "/" not in name:
        short_names = {key if _VERSION.search(key) else f"{key}-v0": ids[key] for key in ids}
        known_ids = short_names | {key.removeprefix("qcodesign/"): key for key in known_ids}
    return known_ids[validate_choice("environment", name, known_ids)], {}


def pop_gym_options(options: dict[str, Any]) -> int | None:
    """Remove the options that ``gym.make`` implements as wrappers, and return the step limit."""
    if options.pop("disable_env_checker", None) is False:
        warnings.warn("only gym.make can add Gymnasium's environment checker", stacklevel=3)
    mode = options.get("render_mode")
    if mode is not None and not isinstance(mode, str):
        raise ValueError(f'render_mode must be "rgb_array" or None, not {mode!r}')
    if mode in ("human", "rgb_array_list"):
        raise ValueError(f'render_mode="{mode}" needs a wrapper: use gym.make, or "rgb_array"')
    limit = options.pop("max_episode_steps", None)
    return limit if limit in (None, -1) else validate_integer("max_episode_steps", limit)


@truncate_error_messages()
def make_env(name: Plant | str, **options: Any) -> CoDesignEnv:
    """Create an environment without wrappers.

    A plant's references are options named after their symbols, and so are the arguments of a
    function that builds the plant. A reference profile is a list of points, a `Steps` or `Ramps`, a
    mapping like ``{"type": "steps", "points": "cycle.csv"}``, or a log file. From a log it takes
    the only column, the one named like the option, or the one in ``FILE:COLUMN``. A single column
    that names another quantity is rejected. Points that replace a constant are interpolated
    linearly. A warning is issued if they extend beyond the episode and no ``duration`` is set. A
    stored episode contains the values, so it loads without the file.

    A file's ``scenario`` is a `Scenario`, a mapping of its fields, or a function that returns one
    and may take the plant and its options. The option ``scenario={"noise": 0}`` overrides single
    fields of it, and ``scenario=Scenario()`` replaces it entirely.

    Args:
        name: An id, a short name such as ``"motor"``, a `Plant`, or a reference to one:
            ``"my_module:plant"``, ``"my_file.py"`` or ``"my_file.py:plant"``. The
            ``scenario`` that such a file defines is used too.
        **options: The options of ``gym.make``, including ``max_episode_steps``. Only the render
            modes ``"human"`` and ``"rgb_array_list"`` require ``gym.make`` itself.
    """
    env_id, id_options = resolve_env_id(name)
    limit = pop_gym_options(options)
    return get_template_env(gym.make(gym.registry[env_id], limit, **id_options, **options))
