"""The definition of a benchmark: its labelled environments and agents, and its seeds."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from ....agents.registry import AGENTS
from ....agents.rl import ALGORITHMS
from ....common.formatting import format_repr
from ....common.validation import validate_choice, validate_integer, validate_number
from ....envs import Plant
from ....envs.plants.catalogue import CATALOGUE
from ....envs.registry import CUSTOM_PLANT_ID, resolve_env_id
from ...reports.formatting import abbreviate_names
from .sources import is_user_reference

RL_ALGORITHMS = tuple(ALGORITHMS)
CONSTANT_AGENT, CLAIRVOYANT_AGENT = "constant", "foresight"
# The values of `Agent.sees`, in the order in which the rankings list them.
INFORMATION_CLASSES = ("measurements", "parameters", "unstated", "future")
# The plan holds every episode in memory, and the store writes one file for each.
MAX_EPISODE_COUNT = 1_000_000


def _validate_text(description: str, value: Any) -> str:
    """Return the non-empty string ``value`` without surrounding whitespace."""
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{description} must be a non-empty string, not {format_repr(value)}")
    return value.strip()


def _validate_sequence(description: str, values: Any) -> tuple[Any, ...]:
    """Return the non-empty sequence ``values`` as a tuple."""
    if isinstance(values, str) or not isinstance(values, Sequence) or not values:
        raise ValueError(
            f"{description} must be a list of at least one entry, not {format_repr(values)}"
        )
    return tuple(values)


def _normalize_entry(entry: Any, name: Any, default_label: str) -> None:
    """Validate the label and the options of the frozen ``entry``, and set them and its name."""
    label = default_label if entry.label == "" else _validate_text("a label", entry.label)
    if not isinstance(entry.options, Mapping):
        raise ValueError(
            f"the options of {label} must map names to values, not {format_repr(entry.options)}"
        )
    vars(entry).update(name=name, label=label, options=dict(entry.options))


@dataclass(frozen=True)
class EnvEntry:
    """One environment of an experiment.

    Attributes:
        name: A short name, an id, a `Plant`, or the ``module:name`` or ``file.py:name`` of a plant.
        label: Identifies it in the results; its name by default.
        options: The keyword arguments of ``gym.make``.
        shield: ``"nominal"`` or ``"robust"`` to compute a safe set, or the path of a saved one.
            Every agent then runs behind a `Shield`.
        group: The environments with the same group get their own cost table and ranking.
    """

    name: Any
    label: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    shield: str | None = None
    group: str | None = None

    def __post_init__(self) -> None:
        if self.shield is not None:
            vars(self).update(shield=_validate_text("a shield", self.shield))
        if self.group is not None:
            vars(self).update(group=_validate_text("a group", self.group))
        if isinstance(self.name, Plant):
            _normalize_entry(self, self.name, self.name.name)
            return
        name = _validate_text("an environment's name", self.name)
        env_id = resolve_env_id(name)[0]
        if env_id == CUSTOM_PLANT_ID:
            _normalize_entry(self, name, Path(name).name)
            return
        catalog_entry = CATALOGUE.get(name.casefold())
        name = name.casefold() if catalog_entry and catalog_entry.id == env_id else env_id
        _normalize_entry(self, name, name)


@dataclass(frozen=True)
class AgentEntry:
    """One agent of an experiment.

    Attributes:
        name: A built-in agent, ``ppo``, ``sac``, ``td3``, a schedule file, a saved policy, or a
            factory ``f(env, seed=..., **options)`` as a callable, ``module:name`` or
            ``file.py:name``.
        label: Identifies it in the results; its name by default.
        options: The keyword arguments of the factory, or of the training of an RL algorithm.
        envs: The labels of the environments that it runs on; all of them if None.
    """

    name: str | Callable[..., Any]
    label: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    envs: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if callable(self.name):
            default_label = getattr(self.name, "__name__", type(self.name).__name__)
            _normalize_entry(self, self.name, default_label)
        else:
            name = _validate_text("an agent's name", self.name)
            built_in_names = {*AGENTS, *RL_ALGORITHMS}
            if name.casefold() in built_in_names or not is_user_reference(name):
                name = validate_choice("agent", name, sorted(built_in_names))
            _normalize_entry(self, name, Path(name).name or name)
        if self.envs is not None:
            vars(self).update(envs=_validate_sequence(f"the envs of {self.label}", self.envs))

    @property
    def is_built_in(self) -> bool:
        """Whether qcodesign provides the agent."""
        return isinstance(self.name, str) and (self.name in AGENTS or self.name in RL_ALGORITHMS)

    @property
    def is_tuned(self) -> bool:
        """Whether the agent needs the environment's tuned constant design."""
        return self.name in (CONSTANT_AGENT, CLAIRVOYANT_AGENT) and "params" not in self.options

    def runs_on(self, env: EnvEntry) -> bool:
        """Return True if the experiment runs this agent on ``env``."""
        return self.envs is None or env.label in self.envs


EntryType = TypeVar("EntryType", EnvEntry, AgentEntry)


def _coerce_entries(key: str, entry_type: type[EntryType], values: Any) -> tuple[EntryType, ...]:
    """Convert the names among ``values`` to entries, and check that all labels are unique."""
    entries = tuple(
        value if isinstance(value, entry_type) else entry_type(value)
        for value in _validate_sequence(key, values)
    )
    ((label, count),) = Counter(entry.label.casefold() for entry in entries).most_common(1)
    if count > 1:
        raise ValueError(
            f"{count} {key} have the label {format_repr(label)}; labels must be unique"
        )
    return entries


def _select_entries(
    key: str, entries: Sequence[EntryType], names: Sequence[str]
) -> tuple[EntryType, ...]:
    """Return the entry with each of ``names`` as its label, or a new entry if there is none."""
    by_label = {entry.label.casefold(): entry for entry in entries}
    selected = [by_label.get(name.casefold(), name) for name in names]
    return _coerce_entries(key, type(entries[0]), selected)


def _normalize_env_labels(agent: AgentEntry, env_labels: Sequence[str]) -> AgentEntry:
    """Return ``agent`` with its ``envs`` spelled as in ``env_labels``."""
    if not agent.envs:
        return agent
    labels = [validate_choice("environment label", label, env_labels) for label in agent.envs]
    return replace(agent, envs=labels)


@dataclass(frozen=True, repr=False)
class Experiment:
    """A full-factorial comparison: environments × agents × seeds.

    Attributes:
        envs: `EnvEntry` objects, or names.
        agents: `AgentEntry` objects, or names.
        seeds: Every agent runs the episodes with the seeds 0 to ``seeds`` − 1.
        training_seeds: The number of policies trained for each RL agent and environment.
        reference: The label of the agent that costs are normalised by. The default is
            ``constant``, or without it the first agent with the fewest failures.
        timeout: The wall-clock time (s) after which an episode is stopped and recorded as an error.
        title: The report's heading.
        certify: The number of seeds whose episodes are also checked for nominal stability, which
            takes seconds for each. Stored episodes that lack the check are run again.
    """

    envs: Sequence[Any]
    agents: Sequence[Any]
    seeds: int = 10
    training_seeds: int = 3
    reference: str | None = None
    timeout: float = 3600.0
    title: str = "qcodesign benchmark"
    certify: int = 0

    def __post_init__(self) -> None:
        envs = _coerce_entries("envs", EnvEntry, self.envs)
        env_labels = [env.label for env in envs]
        agents = _coerce_entries("agents", AgentEntry, self.agents)
        vars(self).update(
            envs=envs,
            agents=tuple(_normalize_env_labels(agent, env_labels) for agent in agents),
            seeds=validate_integer("seeds", self.seeds, maximum=MAX_EPISODE_COUNT),
            training_seeds=validate_integer(
                "training_seeds", self.training_seeds, maximum=MAX_EPISODE_COUNT
            ),
            timeout=validate_number("the timeout", self.timeout, greater_than=0),
            title=_validate_text("the title", self.title),
            certify=validate_integer("certify", self.certify, minimum=0, maximum=MAX_EPISODE_COUNT),
        )
        for env in envs:
            if not any(agent.runs_on(env) for agent in self.agents):
                raise ValueError(f"no agent runs on {env.label}")
        description = "the number of episodes (environments × agents × seeds × training seeds)"
        validate_integer(description, self._count_episodes(), maximum=MAX_EPISODE_COUNT)
        if self.reference is not None:
            eligible = [agent.label for agent in self.agents if all(map(agent.runs_on, envs))]
            label = _validate_text("the reference", self.reference)
            description = "reference (an agent that runs on every environment)"
            vars(self).update(reference=validate_choice(description, label, eligible))

    def _count_episodes(self) -> int:
        return self.seeds * sum(
            self.training_seeds if agent.name in RL_ALGORITHMS else 1
            for agent in self.agents
            for env in self.envs
            if agent.runs_on(env)
        )

    def __repr__(self) -> str:
        envs = abbreviate_names(env.label for env in self.envs)
        agents = abbreviate_names(agent.label for agent in self.agents)
        return f"<Experiment {self.title!r}: {self.seeds} seed(s); envs {envs}; agents {agents}>"

    def narrowed(
        self, envs: Sequence[str] | None = None, agents: Sequence[str] | None = None
    ) -> "Experiment":
        """Return a copy with only the named ``envs`` and ``agents``; None keeps all of them.

        A name that is a label of this experiment keeps its options. Any other adds a new entry.
        """
        selected_envs = _select_entries("envs", self.envs, envs) if envs else self.envs
        selected_agents = []
        for agent in _select_entries("agents", self.agents, agents) if agents else self.agents:
            if env_labels := [env.label for env in selected_envs if agent.runs_on(env)]:
                selected_agents.append(replace(agent, envs=agent.envs and env_labels))
            elif agents:
                raise ValueError(f"{agent.label} runs only on {', '.join(agent.envs)}")
        has_reference = any(agent.label == self.reference for agent in selected_agents)
        reference = self.reference if has_reference else None
        return replace(self, envs=selected_envs, agents=selected_agents, reference=reference)
