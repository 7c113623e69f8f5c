"""The comparison of a published value with ours, and the context that the studies share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ...agents import QuantumCoDesignAgent, QuantumDecision
from ...common.validation import Floats
from ...envs import CoDesignEnv, make_env
from ..episodes.episode import Episode
from ..episodes.runner import run_episode
from ..reports.formatting import format_cell
from ..reports.html import Page

RELATIVE_TOLERANCE = 0.05
SAMPLES_PER_INTERVAL = 199  # gives the motor the paper's 2,190 points
HEADER = ("quantity", "published", "ours, median", "ours, range", "verdict")
VERDICTS = ("agrees", "differs", "faster", "not published")


@dataclass(frozen=True)
class Finding:
    """A published quantity and our measurements of it.

    Attributes:
        quantity: The quantity's name.
        published: The paper's value, or None if it gives none.
        ours: Our value for each seed.
        why: The explanation that is shown if the verdict is "differs" or "faster".
        claim: ``"value"`` agrees if the published number is within 5% of our range over the
            seeds. ``"at most"`` and ``"at least"`` agree if our median satisfies the bound.
            ``"duration"`` is like ``"value"``, except that a shorter time is "faster".
    """

    quantity: str
    published: float | None
    ours: Sequence[float] | Floats
    why: str = ""
    claim: Literal["value", "at most", "at least", "duration"] = "value"

    def __repr__(self) -> str:
        quantity, published, median, value_range, verdict = self.row
        return f"<{quantity}: published {published}, ours {median} ({value_range}), {verdict}>"

    @property
    def verdict(self) -> str:
        """One of `VERDICTS`."""
        if self.published is None:
            return "not published"
        tolerance, median = RELATIVE_TOLERANCE * abs(self.published), np.median(self.ours)
        is_in_range = min(self.ours) - tolerance <= self.published <= max(self.ours) + tolerance
        if self.claim == "duration" and not is_in_range and median < self.published:
            return "faster"
        agreement_by_claim = {
            "value": is_in_range,
            "duration": is_in_range,
            "at most": median <= self.published,
            "at least": median >= self.published,
        }
        return "agrees" if agreement_by_claim[self.claim] else "differs"

    @property
    def row(self) -> tuple[str, ...]:
        """The table cells under `HEADER`."""
        relation = {"at most": "≤ ", "at least": "≥ "}.get(self.claim, "")
        published = format_cell(None if self.published is None else float(self.published))
        median = format_cell(float(np.median(self.ours)))
        return self.quantity, relation + published, median, format_range(self.ours), self.verdict


def count_verdicts(findings: Iterable[Finding]) -> list[int]:
    """Return the number of findings with each of `VERDICTS`."""
    verdicts = [finding.verdict for finding in findings]
    return [verdicts.count(verdict) for verdict in VERDICTS]


def format_range(values: Sequence[float] | Floats) -> str:
    """Return "min to max", or a single number if both print the same."""
    low, high = format_cell(float(min(values))), format_cell(float(max(values)))
    return low if low == high else f"{low} to {high}"


def format_median_and_range(values: Sequence[float] | Floats) -> str:
    """Return "median (min to max)", or a single number if all print the same."""
    median, value_range = format_cell(float(np.median(values))), format_range(values)
    return median if value_range == median else f"{median} ({value_range})"


@dataclass
class StudyContext:
    """The seeds, the report page and the cached episodes that all studies share."""

    seeds: range
    quick: bool
    page: Page
    _episodes_by_case: dict[str, list[Episode]] = field(default_factory=dict)

    def run_episodes(self, env: CoDesignEnv, **agent_options: Any) -> list[Episode]:
        """Run one episode of the paper preset for each seed."""
        agent = QuantumCoDesignAgent(env, seed=0, preset="paper", **agent_options)
        return [run_episode(env, agent, seed, samples=SAMPLES_PER_INTERVAL) for seed in self.seeds]

    def get_case_episodes(self, name: str) -> list[Episode]:
        """Return the episodes of one of the three case studies, running them on first use."""
        if name not in self._episodes_by_case:
            self._episodes_by_case[name] = self.run_episodes(make_env(name))
        return self._episodes_by_case[name]


def iterate_paper_decisions(
    env: CoDesignEnv, seed: int, **agent_options: Any
) -> Iterator[QuantumDecision]:
    """Yield each decision of an episode with the paper preset, before ``env`` steps with it."""
    agent = QuantumCoDesignAgent(env, seed=seed, preset="paper", **agent_options)
    observation, _ = env.reset(seed=seed)
    done = False
    while not done:
        action = agent.act(observation)
        if agent.last_decision is not None:
            yield agent.last_decision
        observation, _, terminated, truncated, _ = env.step(action)
        done = terminated or truncated


def compute_exact_costs(env: CoDesignEnv, decision: QuantumDecision, bitstrings: Any) -> Floats:
    """Return the simulated horizon cost of each bitstring, under the encoding of ``decision``."""
    params = env.to_params(2 * decision.encoding.decode(bitstrings) - 1)
    return env.horizon_cost(env.time, env.state, params)
