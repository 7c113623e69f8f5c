"""The tables that the terminal, summary.md and report.html share. An empty cell is None."""

import json
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....envs.analysis.stability.asymptotics import DIVERGING
from ...reports.formatting import abbreviate_names, format_cell
from ..definition.experiment import CLAIRVOYANT_AGENT, CONSTANT_AGENT, INFORMATION_CLASSES
from ..records.rows import Row
from ..records.store import EpisodeKey, get_training_key
from .comparison import MIN_ORACLE_GAP, BenchmarkComparison
from .statistics import Estimate

ORACLE_CLASSES = ("parameters", "future")  # the information classes that know the true plant
MILLISECONDS_PER_SECOND = 1e3
_COST_TITLES = {"cost": "Penalised cost", "performance": "Performance cost (tracking plus effort)"}
# For each column of `tabulate_env_metrics`, the field of `Row` and its factor.
_METRIC_COLUMNS = {
    "effort": ("effort", 1.0),
    "decay penalty": ("decay_penalty", 1.0),
    "dV/dt > 0 (% of time)": ("rising_share", 100.0),
    "constraint violation": ("constraint_violation", 1.0),
    "settling time": ("settling_time", 1.0),
    "decision, median (ms)": ("decision_median", MILLISECONDS_PER_SECOND),
    "decision, 95th percentile (ms)": ("decision_p95", MILLISECONDS_PER_SECOND),
    "model evaluations": ("evaluations", 1.0),
}


class ResultTable(NamedTuple):
    """A titled table of text and numbers."""

    title: str
    header: Sequence[str]
    rows: list[list[Any]]


class EnvGroup(NamedTuple):
    """The environments of one table or figure. An empty ``name`` is left out of its title."""

    name: str
    envs: Sequence[str]


def _format_cost(value: float) -> str:
    return "fails" if math.isinf(value) else format_cell(value)


def _format_estimate(estimate: Estimate) -> str:
    """FileFormat a cost with its confidence interval, unless both bounds have the same text."""
    value, low, high = estimate
    if low is None or high is None or format_cell(low) == format_cell(high):
        return _format_cost(value)
    return f"{_format_cost(value)} [{_format_cost(low)}, {_format_cost(high)}]"


def _format_probability(estimate: Estimate) -> str:
    value, low, high = estimate
    return f"{value:.2f}" if low == high else f"{value:.2f} [{low:.2f}, {high:.2f}]"


def _format_failure_rate(rows: Sequence[Row]) -> str:
    return f"{sum(row.failed for row in rows)}/{len(rows)}"


def _format_agent(results: BenchmarkComparison, agent: str) -> str:
    return f"{agent} (yardstick)" if results.is_yardstick(agent) else agent


def _format_title(title: str, group: EnvGroup) -> str:
    return f"{title} on {group.name}" if group.name else title


def _format_baselines(results: BenchmarkComparison, envs: Sequence[str]) -> str:
    return " or ".join(dict.fromkeys(results.baseline(env) for env in envs))


def append_time_unit(results: BenchmarkComparison, env: str, name: str) -> str:
    """Return ``name`` followed by the time unit of ``env`` in parentheses, if it has one."""
    unit = results.manifest["envs"][env].get("time_unit", "s")
    return f"{name} ({unit})" if unit else name


def compute_median_metric(rows: Sequence[Row], metric: str, scale: float = 1.0) -> float | None:
    """Return ``scale`` times the median of the field ``metric`` over the rows that did not fail.

    A missing value counts as infinite. The result is None if the median is not finite.
    """
    values = [getattr(row, metric) for row in rows if not row.failed]
    values = [math.inf if value is None else value for value in values]
    median = float(np.median(values)) if values else math.inf
    return scale * median if math.isfinite(median) else None


def compute_median_decision_time(rows: Sequence[Row]) -> float | None:
    """Return the median of `Row.decision_median`, in milliseconds."""
    return compute_median_metric(rows, "decision_median", MILLISECONDS_PER_SECOND)


def _collect_metric(rows: Sequence[Row], metric: str) -> list[float]:
    """Return the values of the field ``metric`` that are not None."""
    return [value for row in rows if (value := getattr(row, metric)) is not None]


def get_compared_rows(results: BenchmarkComparison) -> set[Row]:
    """Return the episodes that the tables are computed from."""
    return {
        row
        for env in results.envs
        for agent in results.agents_on(env)
        for row in results.rows_of(env, agent)
    }


def get_training_records(
    results: BenchmarkComparison, env: str, agent: str
) -> list[dict[str, Any]]:
    """Return the records of the successful trainings of ``agent`` on ``env``."""
    entry = results.manifest["agents"][agent]
    keys = dict.fromkeys(
        get_training_key(EpisodeKey(env, agent, row.training_seed, row.seed), entry)
        for row in results.rows_of(env, agent)
    )
    records = (results.trainings[key] for key in keys if key in results.trainings)
    return [record for record in records if not record["error"]]


def get_env_groups(results: BenchmarkComparison) -> list[EnvGroup]:
    """Return the experiment's groups, followed by one for the ungrouped environments, if any."""
    groups = [EnvGroup(name, envs) for name, envs in results.groups.items()]
    grouped_envs = {env for group in groups for env in group.envs}
    if ungrouped_envs := [env for env in results.envs if env not in grouped_envs]:
        groups.append(EnvGroup("the other environments" if groups else "", ungrouped_envs))
    return groups


def get_ranking_groups(results: BenchmarkComparison) -> list[EnvGroup]:
    """Return the named sets of environments that get a ranking.

    They are the experiment's groups and their union. Without groups, they are the distinct sets of
    environments that the agents run on, largest first.
    """
    if results.groups:
        groups = get_env_groups(results)
        if len(groups) > 1:
            groups.append(EnvGroup("", results.envs))
    else:
        env_sets = dict.fromkeys(
            tuple(env for env in results.envs if env in entry["envs"])
            for entry in results.manifest["agents"].values()
        )
        groups = [EnvGroup("", list(envs)) for envs in sorted(env_sets, key=len, reverse=True)]

    def format_default_name(envs: Sequence[str]) -> str:
        is_all = 1 < len(envs) == len(results.envs)
        return f"all {len(envs)} environments" if is_all else ", ".join(envs)

    return [
        EnvGroup(group.name or format_default_name(group.envs), group.envs)
        for group in groups
        if results.agents_on(*group.envs)
    ]


def rank_agents(results: BenchmarkComparison, envs: Sequence[str]) -> dict[str, Estimate]:
    """Return each agent's relative cost on ``envs``, ordered by information class, then cost."""
    rankings = results.ranking(envs).values()
    return {agent: cost for ranking in rankings for agent, cost in ranking.items()}


def tabulate_ranking(results: BenchmarkComparison, group: EnvGroup) -> ResultTable:
    """Rank the agents within their information class. Equal costs have the same rank."""
    envs, rows = group.envs, []
    baseline = results.baseline(envs)
    for sees, costs in results.ranking(envs).items():
        sorted_costs, is_ranked = [cost.value for cost in costs.values()], sees != "future"
        for agent, cost in costs.items():
            episodes = [row for env in envs for row in results.rows_of(env, agent)]
            win_probability = results.improvement(envs, agent, baseline)
            # The pooled mean can trim all episodes of one environment, so the worst is shown too.
            worst_cost = max(results.relative_cost(env, agent, baseline).value for env in envs)
            rows.append(
                [
                    sees,
                    sorted_costs.index(cost.value) + 1 if is_ranked else None,
                    _format_agent(results, agent),
                    _format_estimate(cost),
                    _format_cost(worst_cost),
                    _format_estimate(results.relative_cost(envs, agent, baseline, "performance")),
                    None if agent == baseline else _format_probability(win_probability),
                    _format_failure_rate(episodes),
                    compute_median_decision_time(episodes) if is_ranked else None,
                ]
            )
    ratios = [f"cost ÷ {baseline}", "on its worst environment", f"performance ÷ {baseline}"]
    header = ["sees", "rank", "agent", *ratios, f"P(beats {baseline})", "failed", "decision (ms)"]
    return ResultTable(_format_title("Ranking", group), header, rows)


def _tabulate_agents_by_env(
    results: BenchmarkComparison,
    title: str,
    envs: Sequence[str],
    format_entry: Callable[[str, str], str | None],
) -> ResultTable:
    """Tabulate ``format_entry(env, agent)``, without the agents whose cells are all empty."""
    rows = []
    agents = sorted(results.agents, key=lambda name: INFORMATION_CLASSES.index(results.sees(name)))
    for agent in agents:
        cells = [
            format_entry(env, agent) if agent in results.agents_on(env) else None for env in envs
        ]
        if any(cells):
            rows.append([results.sees(agent), _format_agent(results, agent), *cells])
    return ResultTable(title, ["sees", "agent", *envs], rows)


def _tabulate_optional_metric(
    results: BenchmarkComparison,
    title: str,
    envs: Sequence[str],
    format_rows: Callable[[list[Row]], str | None],
) -> ResultTable:
    """Tabulate ``format_rows`` of each agent's episodes, without empty rows and columns."""

    def format_entry(env: str, agent: str) -> str | None:
        return format_rows(results.rows_of(env, agent))

    nonempty_envs = [
        env for env in envs if any(format_entry(env, agent) for agent in results.agents_on(env))
    ]
    return _tabulate_agents_by_env(results, title, nonempty_envs, format_entry)


def tabulate_costs(results: BenchmarkComparison, metric: str, group: EnvGroup) -> ResultTable:
    """Tabulate the interquartile mean of ``metric``, with the failure rate where it is not 0."""

    def format_entry(env: str, agent: str) -> str:
        cost, rows = results.cost(env, agent, metric).value, results.rows_of(env, agent)
        if not any(row.failed for row in rows):
            return _format_cost(cost)
        suffix = "" if math.isinf(cost) else " failed"
        return f"{_format_cost(cost)} ({_format_failure_rate(rows)}{suffix})"

    title = _format_title(_COST_TITLES[metric], group)
    return _tabulate_agents_by_env(results, title, group.envs, format_entry)


def tabulate_relative_costs(results: BenchmarkComparison, group: EnvGroup) -> ResultTable:
    """Tabulate each agent's paired cost ratio to the baseline, with its confidence interval."""

    def format_entry(env: str, agent: str) -> str | None:
        is_baseline = agent == results.baseline(env)
        return None if is_baseline else _format_estimate(results.relative_cost(env, agent))

    title = f"Cost ÷ {_format_baselines(results, group.envs)}, seed by seed,"
    title = _format_title(title, group).rstrip(",")
    return _tabulate_agents_by_env(results, title, group.envs, format_entry)


def tabulate_margins(results: BenchmarkComparison, group: EnvGroup) -> ResultTable:
    """Tabulate the fraction of intervals that met the margins, and the median peak sensitivity."""

    def format_rows(rows: list[Row]) -> str | None:
        if not (modulus_margins := _collect_metric(rows, "modulus_margin")):
            return None
        median_margin = np.median(modulus_margins)
        peak = f"{1 / median_margin:.3g}" if median_margin else "unstable"
        fractions = _collect_metric(rows, "margins_kept")
        return f"{np.mean(fractions):.0%} ({peak})" if fractions else f"– ({peak})"

    title = (
        "Intervals that kept the required margins, and a median episode's highest sensitivity peak"
    )
    return _tabulate_optional_metric(results, _format_title(title, group), group.envs, format_rows)


def tabulate_nominal_stability(results: BenchmarkComparison, group: EnvGroup) -> ResultTable:
    """Tabulate each agent's fraction of intervals with nominal stability, where it was checked."""

    def format_rows(rows: list[Row]) -> str | None:
        fractions = _collect_metric(rows, "certified")
        return f"{np.mean(fractions):.0%}" if fractions else None

    title = _format_title("Intervals with nominal stability", group)
    return _tabulate_optional_metric(results, title, group.envs, format_rows)


def _format_real_time(results: BenchmarkComparison, envs: Sequence[str], agent: str) -> str | None:
    """State whether ``agent`` decides within the interval on all of ``envs``; None if unknown."""
    agent_envs = [env for env in envs if agent in results.agents_on(env)]
    utilizations = {
        env: fraction
        for env in agent_envs
        if (fraction := results.interval_used(env, agent)) is not None
    }
    if overruns := [f"{env} {value:,.0%}" for env, value in utilizations.items() if value > 1]:
        return f"no: {abbreviate_names(overruns)}"
    if len(utilizations) < len(agent_envs):
        return None
    return f"yes ({max(*utilizations.values(), 0.01):.0%})"


def tabulate_worst_cases(results: BenchmarkComparison, group: EnvGroup) -> ResultTable:
    """Tabulate each agent's highest paired cost ratio, and whether it decides in real time."""

    def format_entry(env: str, agent: str) -> str | None:
        return None if results.is_yardstick(agent) else _format_cost(results.worst_seed(env, agent))

    baselines = _format_baselines(results, group.envs)
    title = _format_title(f"Worst seed (cost ÷ {baselines}) and real time", group)
    table = _tabulate_agents_by_env(results, title, group.envs, format_entry)
    rows = [
        [sees, agent, *cells, _format_real_time(results, group.envs, agent)]
        for sees, agent, *cells in table.rows
    ]
    return ResultTable(title, [*table.header, "real time (share of the interval)"], rows)


def tabulate_oracle_gap(results: BenchmarkComparison) -> ResultTable:
    """Tabulate the costs of the best constant and of the clairvoyant schedule, and their gap."""
    rows = []
    for env in results.envs:
        constant = results.named_on(env, CONSTANT_AGENT)
        clairvoyant = results.named_on(env, CLAIRVOYANT_AGENT)
        if constant and clairvoyant:
            gap = results.room(env)
            costs = [results.cost(env, agent).value for agent in (constant, clairvoyant)]
            rows.append([env, *map(_format_cost, costs), None if gap is None else f"{gap:.1%}"])
    header = ["environment", "best constant", "best schedule", "room"]
    return ResultTable("Room for redesign", header, rows)


def tabulate_gap_closed(results: BenchmarkComparison, group: EnvGroup) -> ResultTable:
    """Tabulate the fraction of the oracle gap that each agent without oracle information closes."""

    def format_entry(env: str, agent: str) -> str | None:
        if results.sees(agent) in ORACLE_CLASSES or agent == results.named_on(env, CONSTANT_AGENT):
            return None
        fraction = results.room_taken(env, agent)
        if fraction is None or math.isinf(fraction):
            return "fails"
        return f"{round(100 * fraction)}%" if fraction >= -1 else "below -100%"

    envs = [env for env in group.envs if (results.room(env) or 0) >= MIN_ORACLE_GAP]
    title = _format_title("Share of the room taken", group)
    title += f", where the room is at least {MIN_ORACLE_GAP:.0%}"
    return _tabulate_agents_by_env(results, title, envs, format_entry)


def tabulate_env_costs(results: BenchmarkComparison, env: str) -> ResultTable:
    """Tabulate each agent's costs on ``env``, with confidence intervals."""
    baseline, rows = results.baseline(env), []
    for agent, relative_cost in rank_agents(results, [env]).items():
        win_probability = None
        if agent != baseline:
            win_probability = _format_probability(results.improvement(env, agent, baseline))
        rows.append(
            [
                results.sees(agent),
                _format_agent(results, agent),
                _format_estimate(results.cost(env, agent)),
                _format_estimate(results.cost(env, agent, "performance")),
                _format_estimate(relative_cost),
                win_probability,
                _format_failure_rate(results.rows_of(env, agent)),
            ]
        )
    comparisons = [f"cost ÷ {baseline}", f"P(beats {baseline})"]
    header = ["sees", "agent", "cost", "performance", *comparisons, "failed"]
    return ResultTable("Interquartile means, with 95% intervals.", header, rows)


def tabulate_env_metrics(results: BenchmarkComparison, env: str) -> ResultTable:
    """Tabulate the medians of each agent's other metrics on ``env``."""
    rows = []
    for agent in rank_agents(results, [env]):
        episodes = results.rows_of(env, agent)
        medians = [
            compute_median_metric(episodes, metric, scale)
            for metric, scale in _METRIC_COLUMNS.values()
        ]
        rows.append([agent, *medians])
    names = [
        append_time_unit(results, env, name) if name == "settling time" else name
        for name in _METRIC_COLUMNS
    ]
    title = "Medians over the episodes that did not fail. A dash for settling: most never settled."
    return ResultTable(title, ["agent", *names], rows)


def _summarize_trainings(trainings: Sequence[dict[str, Any]]) -> list[Any]:
    """Return the cells for the mean time (s), budget and total step count of ``trainings``."""
    seconds = budget = total_steps = None
    if trainings:
        unit = "steps" if "steps" in trainings[0] else "evaluations"
        budget = f"{np.mean([training[unit] for training in trainings]):,.0f} {unit}"
        if "seconds" in trainings[0]:  # An externally trained model records no time.
            seconds = float(np.mean([training["seconds"] for training in trainings]))
    # The total adds the steps for tuning, demonstrations and validation to the exploration budget.
    if totals := [training["total_steps"] for training in trainings if "total_steps" in training]:
        total_steps = f"{np.mean(totals):,.0f}"
    return [seconds, budget, total_steps]


def tabulate_agent_budgets(results: BenchmarkComparison) -> ResultTable:
    """Tabulate each agent's prior knowledge, and the mean cost of its training or commissioning."""
    rows = []
    for agent, entry in results.manifest["agents"].items():
        episodes = [record for key, record in results.episodes.items() if key.agent == agent]
        knowledge = dict.fromkeys(filter(None, (record.get("knowledge") for record in episodes)))
        trainings = [
            record for env in entry["envs"] for record in get_training_records(results, env, agent)
        ]
        trainings += filter(None, (record.get("commissioning") for record in episodes))
        trainings += filter(None, (record.get("training") for record in episodes))
        rows.append([agent, "; ".join(knowledge) or None, *_summarize_trainings(trainings)])
    header = ["agent", "knows of the plant", "training (s)", "training budget", "steps in all"]
    title = "Knowledge, and the mean cost of one training or commissioning"
    return ResultTable(title, header, rows)


def tabulate_labels(results: BenchmarkComparison) -> ResultTable:
    """Tabulate the name and options of each entry that has options or a label of its own."""
    rows = [
        [label, entry["name"], json.dumps(entry["options"], ensure_ascii=False)]
        for section in ("envs", "agents")
        for label, entry in results.manifest[section].items()
        if entry["options"] or entry["name"] != label
    ]
    return ResultTable("What the labels stand for.", ["label", "name", "options"], rows)


def _get_failure_cause(row: Row) -> str:
    """Return the cause, without the time and the state that follow a plant failure's colon."""
    if row.outcome == "failed":
        return row.failure.partition(": ")[0]
    return row.failure or DIVERGING


def tabulate_failures(results: BenchmarkComparison) -> ResultTable:
    """Count the failed episodes, and the completed ones with a diverging loop, by their cause."""
    compared_rows = get_compared_rows(results)
    counts = Counter(
        (row.env, row.agent, row.outcome, _get_failure_cause(row))
        for row in results.rows
        if (row.failed or row.behaviour == DIVERGING) and row in compared_rows
    )
    rows = [
        [env, agent, outcome, count, cause]
        for (env, agent, outcome, cause), count in counts.items()
    ]
    return ResultTable("Failures", ["environment", "agent", "outcome", "episodes", "cause"], rows)
