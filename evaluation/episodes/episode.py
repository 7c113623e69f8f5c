"""The record of an episode, and its JSON format."""

from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...agents.design.commissioning.procedure import NO_STABLE_DESIGN_MESSAGE
from ...common.formatting import format_compact
from ...common.serialization import FileFormat
from ...common.validation import validate_choice
from ...envs.analysis.stability.asymptotics import DIVERGING, UNKNOWN
from ...envs.model.display import TIME_UNITS
from ...envs.model.margin_requirements import format_margin_label
from ...envs.simulation.simulator import COST_TERMS
from . import robustness
from .estimates import MISSING_VALUE, format_final_estimates
from .rows import Intervals, ParameterEstimate, Samples
from .signals import COLUMN_BUILDERS, build_table

if TYPE_CHECKING:
    import pandas

EPISODE_FORMAT = FileFormat("episode", 1)
# By the agent's ``sees``: the information that it has and that a real controller lacks.
PRIVILEGED_INFORMATION = {
    "parameters": "the plant's true current parameters",
    "future": "the future, with all its faults and noise",
}
MAX_NOTICES = 4  # lines among the cautions
MAX_ESTIMATES = 8  # lines in the repr


def _select_fields(dataclass_type: Any, content: dict[str, Any]) -> dict[str, Any]:
    """Select the dataclass fields from ``content``; raise KeyError for a missing required one."""
    return {
        item.name: content[item.name]
        for item in fields(dataclass_type)
        if item.name in content or item.default is item.default_factory is MISSING
    }


def _load_table(dataclass_type: Any, content: dict[str, Any]) -> Any:
    """Build a dataclass of float arrays from its JSON ``content``."""
    columns = {
        name: value if name == "sources" else np.array(value, float)
        for name, value in _select_fields(dataclass_type, content).items()
    }
    return dataclass_type(**columns)


def _abridge_lines(lines: list[str], max_count: int, attribute: str) -> list[str]:
    """Return at most ``max_count`` lines: the first ones, a count of those omitted, the last."""
    if len(lines) <= max_count:
        return lines
    ellipsis = f"… {len(lines) - max_count + 1} more in the episode's {attribute}"
    return [*lines[: max_count - 2], ellipsis, lines[-1]]


@dataclass(frozen=True, eq=False)
class Episode:
    """The record of one episode, with everything that figures and reports need.

    To classify ``behaviour``, the last design is simulated on the true plant for another episode's
    duration, and each error is normalised by its own peak. The loop has converged if the error
    ended below 5% of its peak and each component then falls below 1%, or if it is within the
    tolerance. It diverges if it blows up, keeps growing, or has an unstable linearisation; a limit
    cycle within a quantisation step or a dead zone is neither divergence nor convergence.
    Otherwise it is bounded.

    Attributes:
        env: The environment's id and settings, and the names of the plant and its signals.
        agent: The agent's class, knowledge and settings, and what it ``sees``.
        seed: The seed of the environment and the agent.
        versions: The versions of Python and the libraries.
        outcome: ``"converged"`` if it ended at the plant's tolerance; ``"completed"`` if it ran for
            its duration, or reached the tolerance while diverging; or ``"failed"``.
        failure: The cause of the failure, or ``""``.
        intervals: The design, the cost and the margins of each redesign interval.
        samples: The signals within the intervals.
        decisions: For each interval, a summary of the agent's search, or None without one.
        behaviour: The asymptotic behaviour: ``"converged"``, ``"bounded"`` or ``"diverging or
            unstable"``. It is ``"unknown"`` if the integrator failed, or the file lacks it.
        commissioning: The fields of the agent's `Commissioning`, or None without one.
        display: The plant's names, units and panels; empty if the file lacks them.
        estimates: The agent's estimates by name, with their uncertainty and the true values.
        notices: The agent's messages, such as that the measurements contradicted its model.
    """

    env: dict[str, Any]
    agent: dict[str, Any]
    seed: int
    versions: dict[str, str]
    outcome: str
    failure: str
    intervals: Intervals
    samples: Samples
    decisions: list[dict[str, Any] | None]
    behaviour: str = UNKNOWN
    commissioning: dict[str, Any] | None = None
    display: dict[str, Any] = field(default_factory=dict)
    estimates: dict[str, ParameterEstimate] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        totals, end_time = self.totals, f"{self.samples.time[-1]:g} {self.time_unit}".strip()
        terms = ", ".join(f"{name} {totals[name]:.5g}" for name in COST_TERMS if totals[name])
        lines = [
            f"Episode of {self.agent['class']} on {self.env['plant']}, seed {self.seed}",
            f"{self.outcome} at {end_time} after {len(self.decisions)} intervals; {self.behaviour}",
            f"cost {totals['cost']:.5g}" + (f" ({terms})" if terms else ""),
            f"last design {format_compact(self.intervals.params[-1])}",
        ]
        if privileged := PRIVILEGED_INFORMATION.get(self.agent.get("sees", "")):
            lines.append(f"the agent had access to {privileged}")
        if margins := self.margins:
            values = (
                f"{format_margin_label(name, self.time_unit)} {value:.3g}"
                for name, value in margins.items()
            )
            lines.append(f"worst-case {', '.join(values)}")
        estimates = [
            f"estimated {name} {value}"
            + ("" if truth == MISSING_VALUE else f", true value {truth}")
            for name, value, truth in format_final_estimates(self)
        ]
        lines += _abridge_lines(estimates, MAX_ESTIMATES, "estimates")
        return "\n  ".join([*lines, *self.cautions])

    @property
    def time_unit(self) -> str:
        """The plant's time unit. Decisions are timed in seconds regardless."""
        return str(self.display.get("time_unit", "s"))

    @property
    def interval_seconds(self) -> float:
        """The redesign interval in seconds."""
        return float(self.env["interval"] * TIME_UNITS[self.time_unit])

    @property
    def late_decisions(self) -> int:
        """The number of decisions, background ones included, that took longer than an interval."""
        search_seconds = [sum(item["seconds"].values()) if item else 0.0 for item in self.decisions]
        seconds = np.maximum(self.intervals.decision_seconds, search_seconds)
        return int((seconds > self.interval_seconds).sum())

    @property
    def found_no_design(self) -> bool:
        """Whether neither commissioning nor a later decision found a stabilising design."""
        commissioning_failed = self.commissioning is not None and not self.commissioning["stable"]
        return commissioning_failed and self.behaviour in (DIVERGING, UNKNOWN)

    @property
    def cautions(self) -> list[str]:
        """Warnings about what the cost does not show, followed by the agent's notices."""
        cautions = []
        if self.failure:
            cautions.append(f"The plant failed: {self.failure}.")
        if self.behaviour == DIVERGING:
            cautions.append("The loop is diverging or unstable.")
        if self.found_no_design:
            cautions.append(NO_STABLE_DESIGN_MESSAGE)
        if violations := robustness.describe_margin_violations(self, self.time_unit):
            cautions.append(violations)
        if late_count := self.late_decisions:
            cautions.append(
                f"{late_count} of {len(self.decisions)} decisions took longer than the redesign "
                f"interval of {self.interval_seconds:g} s, so this did not run in real time."
            )
        return cautions + _abridge_lines(self.notices, MAX_NOTICES, "notices")

    @property
    def totals(self) -> dict[str, float]:
        """The total ``cost``, the ``performance`` (tracking plus effort), and each cost term."""
        terms = dict(zip(COST_TERMS, self.intervals.terms.sum(axis=0).tolist(), strict=True))
        performance = terms["tracking"] + terms["effort"]
        return {"cost": sum(terms.values()), "performance": performance, **terms}

    @property
    def margins(self) -> dict[str, float]:
        """The true loop's worst ``sensitivity``, ``gain``, ``phase`` and ``delay``, if any."""
        return robustness.get_worst_margins(self)

    def to_frame(self, rows: str = "samples") -> "pandas.DataFrame":
        """Return the episode as a pandas data frame, with columns named by the plant's symbols.

        For ``"intervals"``, ``h_end`` is the state ``h`` at the interval's end. ``mass_estimate``
        and ``mass_deviation`` are the agent's estimate of a parameter ``mass`` and its standard
        deviation when it chose that design.

        Args:
            rows: ``"samples"`` for the signals over time, ``"intervals"`` for each design with
                its cost and the true and estimated parameters, or ``"estimates"`` for every
                estimate with its confidence band and the true value.
        """
        columns = build_table(self, validate_choice("kind of rows", rows, COLUMN_BUILDERS))
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        return pandas.DataFrame(columns)

    def save(self, path: str | Path) -> None:
        """Write the episode to ``path`` as versioned JSON."""
        tables = {
            "intervals": vars(self.intervals),
            "samples": vars(self.samples),
            "estimates": {key: vars(estimate) for key, estimate in self.estimates.items()},
        }
        EPISODE_FORMAT.write(path, {"totals": self.totals} | vars(self) | tables)

    @classmethod
    def load(cls, path: str | Path) -> "Episode":
        """Read an episode that `save` wrote to ``path``."""
        with EPISODE_FORMAT.open_content(path) as content:
            values = _select_fields(cls, content)
            values["intervals"] = _load_table(Intervals, content["intervals"])
            values["samples"] = _load_table(Samples, content["samples"])
            values["estimates"] = {
                key: _load_table(ParameterEstimate, estimate)
                for key, estimate in dict(content.get("estimates", {})).items()
            }
            return cls(**values)
