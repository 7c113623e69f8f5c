"""A benchmark's margins and certified fractions, on loops with closed-form results."""

from dataclasses import replace

import pytest
import sympy

from qcodesign.envs import Plant
from qcodesign.evaluation.benchmark import AgentEntry, Experiment, markdown_summary, read_csv
from qcodesign.evaluation.benchmark.execution import running
from qcodesign.evaluation.benchmark.execution.pools import TaskOutcome

x, u, k = sympy.symbols("x u k")
# Sampled every 0.1 s, the loop is 0.1 k / (z − 1). Its sensitivity peaks at 2 / (2 − 0.1 k).
INTEGRATOR = Plant(
    states=[x],
    dynamics=[u],
    control={u: -k * x},
    gains={k: (0, 30)},
    error=[x],
    initial_state=[1.0],
    sample_time=0.1,
    margins={"sensitivity": 2},
    interval=0.2,
    duration=0.4,
    name="integrator",
)
GAINS = {"robust": 4, "aggressive": 15, "unstable": 21}
EXPERIMENT = Experiment(
    [INTEGRATOR], [AgentEntry("fixed", name, {"params": [k]}) for name, k in GAINS.items()], seeds=2
)


def extract_section(results, title):
    return markdown_summary(results).split(f"### {title}")[1].split("###")[0]


def test_margins_match_closed_form(run_in_process):
    results, _ = run_in_process(EXPERIMENT)
    rows = [results.rows_of("integrator", name)[0] for name in GAINS]
    assert [row.modulus_margin for row in rows] == pytest.approx([0.8, 0.25, 0], abs=1e-3)
    assert [row.margins_kept for row in rows] == [1, 0, 0]
    table = extract_section(results, "Intervals that kept")
    assert "| robust | 100% (1.25) |" in table and "| unstable | 0% (unstable) |" in table
    assert "nominal stability" not in markdown_summary(results)


def test_certification_is_added_to_finished_benchmark(run_in_process):
    before, _ = run_in_process(EXPERIMENT)
    results, task_count = run_in_process(with_certification := replace(EXPERIMENT, certify=1))
    assert task_count == len(GAINS)
    assert [row.cost for row in results.rows] == [row.cost for row in before.rows]
    assert [row.certified for row in results.rows] == [1, None, 1, None, 0, None]
    assert read_csv("out/results.csv") == results.rows
    assert "| aggressive | 100% |" in extract_section(results, "Intervals with nominal stability")
    assert "proved" not in markdown_summary(results).casefold()
    assert run_in_process(with_certification)[1] == run_in_process(EXPERIMENT)[1] == 0


def test_certification_error_keeps_stored_result(run_in_process, monkeypatch):
    before, _ = run_in_process(EXPERIMENT)
    monkeypatch.setattr(running, "_get_outcome", lambda future: TaskOutcome(None, "it timed out"))
    reports = []
    after, _ = run_in_process(replace(EXPERIMENT, certify=1), on_progress=reports.append)
    assert after.rows == before.rows
    assert "it timed out" in reports[-1].error


def test_continuous_time_loop_is_certified(run_in_process, user_file):
    agents = [AgentEntry("fixed", f"k={k}", {"params": [k]}) for k in (1, -1)]
    results, _ = run_in_process(Experiment(["user_code.py"], agents, seeds=1, certify=1))
    assert [(row.certified, row.margins_kept) for row in results.rows] == [(1, None), (0, None)]
