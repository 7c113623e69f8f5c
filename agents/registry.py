"""The registry of agents, and their construction from a name, a path or an object."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..common.plugins import load_object
from ..common.validation import validate_choice
from .base import Agent, Seed
from .baselines.classical import BlackHoleAgent, CmaAgent, EvolutionAgent, GreedyAgent
from .baselines.constant import ConstantAgent
from .baselines.foresight import ForesightAgent
from .baselines.gain_schedule import GainScheduleAgent
from .baselines.gradient import GradientAgent
from .baselines.linearised import LinearisedAgent
from .baselines.schedule import FORMAT as SCHEDULE_FORMAT
from .baselines.schedule import ScheduleAgent
from .baselines.simple import FixedAgent, RandomAgent
from .model_based.predictive import PredictiveAgent
from .quantum import QuantumCoDesignAgent
from .rl import PolicyAgent
from .rl.external.agent import ExternalAgent, coerce_agent, has_predict
from .rl.external.model_file import is_model_file

BASE_AGENTS: dict[str, Callable[..., Agent]] = {
    "quantum": QuantumCoDesignAgent,
    "quantum-paper": partial(QuantumCoDesignAgent, preset="paper"),
    **{
        f"quantum-{solver}": partial(QuantumCoDesignAgent, solver=solver)
        for solver in ("qaoa", "exhaustive", "milp", "local", "annealing", "random")
    },
    "evolution": EvolutionAgent,
    "cma": CmaAgent,
    "greedy": GreedyAgent,
    "black-hole": BlackHoleAgent,
    "gradient": GradientAgent,
    "linearised": LinearisedAgent,
    "gain-schedule": GainScheduleAgent,
    "constant": ConstantAgent,
    "foresight": ForesightAgent,
    "fixed": FixedAgent,
    "random": RandomAgent,
}
# These know the true parameters, unless their name has another model as a suffix.
PREDICTIVE_AGENT_NAMES = [
    name
    for name, factory in BASE_AGENTS.items()
    if PredictiveAgent in inspect.getmro(getattr(factory, "func", factory))  # type: ignore[arg-type]
]
AGENTS = BASE_AGENTS | {
    f"{name}-{model}": partial(BASE_AGENTS[name], model=model)
    for model in ("identified", "nominal")
    for name in PREDICTIVE_AGENT_NAMES
}


def _get_option_names(factory: Callable[..., Agent]) -> list[str]:
    """Return the keywords of an agent's constructor, including those passed to its bases."""
    names: list[str] = []
    for agent_class in inspect.getmro(getattr(factory, "func", factory)):  # type: ignore[arg-type]
        parameters = inspect.signature(agent_class).parameters.values()
        names += [item.name for item in parameters if item.kind is not item.VAR_KEYWORD]
        if all(item.kind is not item.VAR_KEYWORD for item in parameters):
            break
    return [name for name in dict.fromkeys(names) if name not in ("env", "seed")]


def _make_external_agent(policy: Any, env: Any, options: dict[str, Any]) -> Agent:
    option_names = [name for name in _get_option_names(ExternalAgent) if name != "policy"]
    options = {
        validate_choice("option of a policy", key, option_names): value
        for key, value in options.items()
    }
    return ExternalAgent(env, policy, **options)


def _make_plugin_agent(name: str, env: Any, seed: Seed, options: dict[str, Any]) -> Agent:
    factory = load_object(name, "agent")
    if has_predict(factory):
        return _make_external_agent(factory, env, options)
    try:
        inspect.signature(factory).bind(env, seed=seed, **options)
    except TypeError as error:
        raise ValueError(
            f"{name} must be callable as (env, seed=..., **options): {error}"
        ) from None
    return coerce_agent(factory(env, seed=seed, **options), env)


def _load_stored_agent(path: Path, env: Any) -> Agent:
    is_schedule = path.is_file() and SCHEDULE_FORMAT.matches_file(path)
    return (ScheduleAgent if is_schedule else PolicyAgent).load(path, env)


def make_agent(name: Any, env: Any, seed: Seed = None, **options: Any) -> Agent:
    """Construct an agent for ``env``.

    Args:
        name: A name from ``qcodesign list``, a schedule's or policy's path, or ``"module:name"``
            or ``"file.py:name"`` of a class or function that takes ``(env, seed=...)``. Or the
            policy of an `ExternalAgent`: an object with ``predict``, or a Stable-Baselines3
            ``.zip``, whose pickled code is then executed.
        env: The environment.
        seed: A seed or generator.
        **options: Passed to the agent's constructor.
    """
    name = str(name) if isinstance(name, Path) else name
    if not isinstance(name, str) or is_model_file(name):
        return _make_external_agent(name, env, options)
    if name.casefold() not in AGENTS:
        if name.endswith(".py") or (":" in name and not Path(name).exists()):
            return _make_plugin_agent(name, env, seed, options)
        if Path(name).exists() or Path(name).suffix or len(Path(name).parts) > 1:
            if options:
                raise ValueError(f"the stored agent {name} takes no options: {', '.join(options)}")
            return _load_stored_agent(Path(name), env)
    factory = AGENTS[validate_choice("agent", name, AGENTS)]
    option_names = _get_option_names(factory)
    options = {
        validate_choice(f"option of {name}", key, option_names): value
        for key, value in options.items()
    }
    return factory(env, seed=seed, **options)
