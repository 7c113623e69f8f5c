"""Comparisons on synthetic records with closed-form results."""

import sys

import pytest

from qcodesign.evaluation.benchmark import Results, load_suite, markdown_summary
from qcodesign.evaluation.benchmark.records.store import EpisodeKey
from qcodesign.evaluation.benchmark.reporting import figures

SEES = {"foresight": "future", "oracle": "parameters", "<own>": "unstated"}
COSTS = {
    "changing": {
        "constant": [100, 200, 100, 200],
        "foresight": [60, 120, 60, 120],
        "oracle": [65, 130, 65, 130],
        "learner": [70, 140, 70, 300],
        "<own>": [50, 100, 50, None],
    },
    "steady": {"constant": [100] * 4, "foresight": [99] * 4, "learner": [101] * 4},
}


def make_record(agent, seed, cost):
    if cost is None:
        return {"error": "injected fault"}
    times = {"decision_median": 0.01, "decision_p95": 0.3 if seed == 2 else 0.1}
    metrics = {"outcome": "completed", "failed": False, "cost": cost, "performance": cost} | times
    return {"error": None, "metrics": metrics, "sees": SEES.get(agent, "measurements")}


@pytest.fixture
def results():
    envs = {
        "changing": {"name": "changing", "options": {}, "interval": 0.5, "group": "faults"},
        "steady": {"name": "steady", "options": {}, "interval": 0.2, "group": "calm"},
    }
    agents = {
        agent: {"name": agent, "options": {}, "code": None}
        | {"envs": [env for env in COSTS if agent in COSTS[env]]}
        for agent in COSTS["changing"]
    }
    episodes = {
        EpisodeKey(env, agent, None, seed): make_record(agent, seed, cost)
        for env in COSTS
        for agent, costs in COSTS[env].items()
        for seed, cost in enumerate(costs)
    }
    settings = {"title": "Synthetic", "seeds": 4, "training_seeds": 1, "reference": None}
    return Results(settings | {"envs": envs, "agents": agents}, episodes, {})


def test_agents_are_ranked_within_information_class_and_group(results):
    assert {sees: list(agents) for sees, agents in results.ranking("faults").items()} == {
        "measurements": ["learner", "constant"],
        "parameters": ["oracle"],
        "unstated": ["<own>"],
        "future": ["foresight"],
    }
    assert list(results.ranking()) == ["measurements", "future"]
    summary = markdown_summary(results)
    faults = summary.split("### Ranking on faults")[1].split("###")[0]
    assert "| measurements | 1 | learner |" in faults and "| parameters | 1 | oracle |" in faults
    assert "### Penalised cost on calm" in summary


def test_oracle_gap_and_fraction_closed(results):
    assert (results.room("changing"), results.room("steady")) == pytest.approx((0.4, 0.01))
    assert results.room_taken("changing", "learner") == pytest.approx(0.75)
    assert results.room_taken("steady", "learner") is None
    table = markdown_summary(results).split("### Share of the room")[1].split("###")[0]
    assert "| learner | 75% |" in table and "oracle" not in table and "steady" not in table


def test_worst_seed_and_real_time(results):
    assert results.worst_seed("changing", "learner") == 1.5
    assert results.interval_used("steady", "learner") == pytest.approx(1.5)
    summary = markdown_summary(results)
    assert "| learner | 1.5 | yes (60%) |" in summary and "| fails | yes (60%) |" in summary
    assert "| learner | 1.01 | no: steady 150% |" in summary


def test_only_clipped_interval_gets_arrow(results):
    (axes,) = figures.plot_ranking(results, ["changing"]).axes
    (arrow,) = (line for line in axes.lines if line.get_gid() == "clipped")
    assert axes.get_yticklabels()[int(arrow.get_ydata()[0])].get_text() == "<own>"


def test_representations_are_short_and_handle_unfinished_results(results):
    assert "32 episodes, 1 failed" in repr(results)
    assert len(repr(results)) < 300 and len(repr(load_suite("full"))) < 400
    html = results._repr_html_()
    assert "&lt;own&gt;" in html and "<own>" not in html and "<style" not in html
    unfinished = Results(results.manifest, dict(list(results.episodes.items())[1:]), {})
    assert "3 of its 4 episodes" in unfinished._repr_html_()


def test_frame_has_one_row_per_episode(results, monkeypatch):
    pytest.importorskip("pandas")
    frame = results.to_frame()
    assert frame.query("group == 'faults' and sees == 'parameters'").cost.sum() == 390
    assert frame.cost.isna().sum() == 1 and frame.settling_time.dtype == float
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        results.to_frame()


def test_costs_are_paired_within_each_environment(results):
    table = markdown_summary(results).split("### Cost ÷ constant, seed by seed, on faults")[1]
    assert "| parameters | oracle | 0.65 |" in table.split("###")[0]


def test_empty_panels_are_removed(results):
    for key in results.episodes:
        if key.env == "steady":
            results.episodes[key] = make_record(key.agent, key.seed, None)
    (axes,) = figures.plot_cost_against_decision_time(results, results.envs).axes
    assert axes.get_title() == "changing"
    assert axes.get_subplotspec().get_geometry() == (1, 1, 0, 0)
    assert figures.plot_cost_against_decision_time(results, ["steady"]) is None
    assert figures.plot_trajectories(results, results.envs) is None
