"""Paired comparisons of agents, computed from a benchmark's records."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....common.validation import Floats, validate_choice
from ..definition.experiment import (
    CLAIRVOYANT_AGENT,
    CONSTANT_AGENT,
    INFORMATION_CLASSES,
    RL_ALGORITHMS,
)
from ..records.rows import Row
from ..records.store import EpisodeKey, TrainingKey, get_all_entries
from .statistics import (
    Estimate,
    Statistic,
    bootstrap_statistic,
    compute_interquartile_mean,
    compute_mean,
    compute_paired_ratios,
    compute_win_scores,
)

COST_METRICS = ("cost", "performance")
MIN_ORACLE_GAP = 0.02  # a fraction of a smaller gap would be dominated by noise
# Records of version 1 have no "sees", so it is inferred from the prefix of their "knowledge".
_SEES_BY_KNOWLEDGE = {
    "everything, future faults": "future",
    "the plant's equations and its true current parameters": "parameters",
    "the plant's equations and its data-sheet parameters": "measurements",
    "the plant's equations, and parameters identified": "measurements",
    "training episodes of the scenario": "measurements",
    "episodes of the same scenario": "measurements",
    "a schedule made beforehand": "measurements",
}


def _bootstrap_with_fixed_seed(strata: Sequence[Floats], statistic: Statistic) -> Estimate:
    """Call `bootstrap_statistic` with seed 0, so that the same records give the same report."""
    return bootstrap_statistic(strata, statistic, np.random.default_rng(0))


@dataclass(frozen=True, eq=False, repr=False)
class BenchmarkComparison:
    """The statistics of a benchmark. Environments and agents are identified by their labels.

    Attributes:
        manifest: The experiment's description.
        episodes: The stored record of each episode.
        trainings: The stored record of each training.
    """

    manifest: dict[str, Any]
    episodes: dict[EpisodeKey, dict[str, Any]]
    trainings: dict[TrainingKey, dict[str, Any]]

    @property
    def envs(self) -> list[str]:
        """The labels of the compared environments."""
        return list(self.manifest["envs"])

    @property
    def agents(self) -> list[str]:
        """The labels of the compared agents."""
        return list(self.manifest["agents"])

    @property
    def groups(self) -> dict[str, list[str]]:
        """The labels of the environments in each ``group`` of the experiment."""
        groups: dict[str, list[str]] = {}
        for label, entry in self.manifest["envs"].items():
            if entry.get("group"):
                groups.setdefault(entry["group"], []).append(label)
        return groups

    def agents_on(self, *envs: str) -> list[str]:
        """Return the labels of the agents that run on all of ``envs``."""
        entries = self.manifest["agents"].items()
        return [label for label, entry in entries if set(envs) <= set(entry["envs"])]

    def agents_named(self, name: str) -> list[str]:
        """Return the labels of all entries of the built-in agent ``name``."""
        return [label for label, entry in self.manifest["agents"].items() if entry["name"] == name]

    @cached_property
    def _information_classes(self) -> dict[str, str]:
        """The most privileged value of `Agent.sees` in each agent's episodes."""
        reported = defaultdict(set)
        entries = get_all_entries(self.manifest, "agents")
        for key, record in self.episodes.items():
            if not record["error"]:
                is_built_in = not entries[key.agent]["code"]
                reported[key.agent].add(_get_information_class(record, is_built_in))
        for agent in self.agents_named(CLAIRVOYANT_AGENT):
            reported[agent].add("future")
        return {
            agent: max(reported[agent], key=INFORMATION_CLASSES.index, default="unstated")
            for agent in entries
        }

    def sees(self, agent: str) -> str:
        """Return the information class that ``agent`` is ranked in: its `Agent.sees`."""
        return self._information_classes[validate_choice("agent", agent, self._information_classes)]

    def is_yardstick(self, agent: str) -> bool:
        """Return True if ``agent`` is clairvoyant: it knows the future, and so gets no rank."""
        return self._information_classes.get(agent) == "future"

    @cached_property
    def rows(self) -> list[Row]:
        """One row for each finished episode, in the experiment's order."""
        envs = list(get_all_entries(self.manifest, "envs"))
        agents = list(get_all_entries(self.manifest, "agents"))

        def get_sort_key(key: EpisodeKey) -> tuple[int, ...]:
            return envs.index(key.env), agents.index(key.agent), key.training_seed or 0, key.seed

        keys = sorted(self.episodes, key=get_sort_key)
        return [_create_row(key, self.episodes[key]) for key in keys]

    @cached_property
    def _rows_by_pair(self) -> dict[tuple[str, str], list[Row]]:
        """The rows on the compared seeds, by (environment, agent)."""
        rows_by_pair = defaultdict(list)
        seed_count, training_seed_count = self.manifest["seeds"], self.manifest["training_seeds"]
        for row in self.rows:
            if row.seed < seed_count and (row.training_seed or 0) < training_seed_count:
                rows_by_pair[row.env, row.agent].append(row)
        return dict(rows_by_pair)

    def rows_of(self, env: str, agent: str) -> list[Row]:
        """Return the episodes of ``agent`` on ``env``, on the seeds that all agents share."""
        env = validate_choice("environment", env, self.envs)
        agent = validate_choice(f"agent on {env}", agent, self.agents_on(env))
        is_rl = self.manifest["agents"][agent]["name"] in RL_ALGORITHMS
        expected_count = self.manifest["seeds"] * (self.manifest["training_seeds"] if is_rl else 1)
        rows = self._rows_by_pair.get((env, agent), [])
        if len(rows) != expected_count:
            raise ValueError(
                f"{agent} on {env} has {len(rows)} of its {expected_count} episodes; "
                "resume the benchmark"
            )
        return rows

    def costs(self, env: str, agent: str, metric: str = "cost") -> Floats:
        """Return ``"cost"`` or ``"performance"``, shape (training_seed_count, seed_count).

        A failed episode has an infinite cost.
        """
        metric = validate_choice("metric", metric, COST_METRICS)
        costs = [np.inf if row.failed else getattr(row, metric) for row in self.rows_of(env, agent)]
        return np.reshape(costs, (-1, self.manifest["seeds"]))

    @cached_property
    def reference(self) -> str | None:
        """The agent that costs are normalised by; None if no agent runs on every environment."""
        return self.manifest["reference"] or self._select_default_reference(self.envs)

    def _select_default_reference(self, envs: Sequence[str]) -> str | None:
        """Return ``constant``, or else the agent with the fewest failures on all of ``envs``."""
        candidates = self.agents_on(*envs)
        for agent in self.agents_named(CONSTANT_AGENT):
            if agent in candidates:
                return agent

        def get_sort_key(agent: str) -> tuple[int, bool]:
            rows = (row for env in envs for row in self._rows_by_pair.get((env, agent), ()))
            return sum(row.failed for row in rows), self.is_yardstick(agent)

        return min(candidates, key=get_sort_key, default=None)

    def baseline(self, envs: str | Sequence[str]) -> str:
        """Return `reference`, or if that is None, the default reference on ``envs`` alone."""
        envs = [validate_choice("environment", env, self.envs) for env in _coerce_env_list(envs)]
        reference = self.reference or self._select_default_reference(envs)
        if reference is None:
            raise ValueError("no agent runs on every environment; name one to compare against")
        return reference

    def cost(self, env: str, agent: str, metric: str = "cost") -> Estimate:
        """Return the interquartile mean of ``"cost"`` or ``"performance"``."""
        costs = self.costs(env, agent, metric)
        return _bootstrap_with_fixed_seed([costs], compute_interquartile_mean)

    def relative_cost(
        self,
        envs: str | Sequence[str],
        agent: str,
        other: str | None = None,
        metric: str = "cost",
    ) -> Estimate:
        """Return the interquartile mean of the paired cost ratios ``agent`` / ``other``.

        ``other`` defaults to the `baseline`. The ratios of all ``envs`` are pooled.
        """
        other = other or self.baseline(envs)
        ratios = [
            compute_paired_ratios(self.costs(env, agent, metric), self.costs(env, other, metric))
            for env in _coerce_env_list(envs)
        ]
        return _bootstrap_with_fixed_seed(ratios, compute_interquartile_mean)

    def improvement(
        self, envs: str | Sequence[str], agent: str, other: str | None = None
    ) -> Estimate:
        """Return the probability that ``agent`` costs less than ``other`` on the same seed.

        ``other`` defaults to the `baseline`. A tie counts half.
        """
        other = other or self.baseline(envs)
        scores = [
            compute_win_scores(self.costs(env, agent), self.costs(env, other))
            for env in _coerce_env_list(envs)
        ]
        return _bootstrap_with_fixed_seed(scores, compute_mean)

    def ranking(self, envs: str | Sequence[str] | None = None) -> dict[str, dict[str, Estimate]]:
        """Return, for each value of `sees`, the `relative_cost` of its agents in increasing order.

        Args:
            envs: An environment, a group or several environments; all of them if None. Only
                agents that ran on each of them are ranked.
        """
        if isinstance(envs, str) and envs not in self.envs:
            envs = self.groups.get(envs, envs)
        labels = _coerce_env_list(envs or self.envs)
        envs = [validate_choice("environment", label, self.envs) for label in labels]
        costs = {agent: self.relative_cost(envs, agent) for agent in self.agents_on(*envs)}
        rankings: dict[str, dict[str, Estimate]] = {name: {} for name in INFORMATION_CLASSES}
        for agent in sorted(costs, key=lambda agent: costs[agent].value):
            rankings[self.sees(agent)][agent] = costs[agent]
        return {name: ranking for name, ranking in rankings.items() if ranking}

    def worst_seed(self, env: str, agent: str, other: str | None = None) -> float:
        """Return the highest paired cost ratio of ``agent`` to ``other``, or to the `baseline`."""
        other_costs = self.costs(env, other or self.baseline(env))
        return float(compute_paired_ratios(self.costs(env, agent), other_costs).max())

    def named_on(self, env: str, name: str) -> str | None:
        """Return the label of the first entry of the built-in agent ``name`` on ``env``, if any."""
        env_agents = self.agents_on(validate_choice("environment", env, self.envs))
        return next((agent for agent in self.agents_named(name) if agent in env_agents), None)

    def room(self, env: str) -> float | None:
        """Return the oracle gap: the fraction of ``constant``'s cost that ``foresight`` saves.

        Returns None unless both agents ran on ``env``.
        """
        constant = self.named_on(env, CONSTANT_AGENT)
        clairvoyant = self.named_on(env, CLAIRVOYANT_AGENT)
        if constant is None or clairvoyant is None:
            return None
        gap = 1 - self.relative_cost(env, clairvoyant, constant).value
        return gap if math.isfinite(gap) else None

    def room_taken(self, env: str, agent: str) -> float | None:
        """Return the fraction of the oracle gap (`room`) that ``agent`` closes.

        Returns None if the gap is unknown or below 2%.
        """
        if (gap := self.room(env)) is None or gap < MIN_ORACLE_GAP:
            return None
        saving = 1 - self.relative_cost(env, agent, self.named_on(env, CONSTANT_AGENT)).value
        return saving / gap

    def interval_used(self, env: str, agent: str) -> float | None:
        """Return the agent's highest `Row.decision_p95` as a fraction of the decision interval.

        The agent decides in real time if this is at most 1. It is None if every episode raised an
        exception, or if the manifest is from a release that stored no interval and the benchmark
        has not been resumed since.
        """
        times = [row.decision_p95 for row in self.rows_of(env, agent) if row.decision_p95]
        interval = self.manifest["envs"][validate_choice("environment", env, self.envs)].get(
            "interval"
        )
        return max(times) / interval if times and interval else None


def _get_information_class(record: dict[str, Any], is_built_in: bool) -> str:
    """Return the `Agent.sees` of the agent that ran the episode ``record``."""
    if "sees" in record:
        return record["sees"]
    knowledge = record.get("knowledge", "")
    matches = (sees for prefix, sees in _SEES_BY_KNOWLEDGE.items() if knowledge.startswith(prefix))
    return next(matches, "measurements" if is_built_in else "unstated")


def _coerce_env_list(envs: str | Sequence[str]) -> Sequence[str]:
    return [envs] if isinstance(envs, str) else envs


def _create_row(key: EpisodeKey, record: dict[str, Any]) -> Row:
    if record["error"]:
        return Row(**key._asdict(), outcome="error", failed=True, failure=record["error"])
    return Row(**key._asdict(), **record["metrics"])
