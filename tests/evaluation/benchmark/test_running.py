import csv
import math
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from qcodesign.agents import FixedAgent
from qcodesign.evaluation.benchmark import (
    AgentEntry,
    EnvEntry,
    Experiment,
    load_results,
    read_csv,
    run_benchmark,
)

USER_FILE = Path(__file__).with_name("user_code.py")
MARKUP_LABEL = "=1+1 <i>$x^$|é"


def make_faulty_entry(fault):
    return AgentEntry(f"{USER_FILE}:make_faulty_agent", fault, {"fault": fault})


@pytest.fixture(scope="module")
def finished_benchmark(tmp_path_factory):
    """A benchmark of a plant object, a local function, and failing agents."""

    def make_constant_agent(env, seed, gain):
        return FixedAgent(env, [gain])

    agents = [
        *map(make_faulty_entry, ("raise", "exit", "kill")),
        AgentEntry(f"{USER_FILE}:make_fixed_agent", MARKUP_LABEL),
        AgentEntry(make_constant_agent, "slow", {"gain": 0.1}),
        AgentEntry(make_constant_agent, "unstable", {"gain": -100}),
        *("constant", "foresight"),
    ]
    experiment = Experiment([runpy.run_path(str(USER_FILE))["plant"]], agents, seeds=2)
    out = tmp_path_factory.mktemp("benchmark")
    return experiment, out, run_benchmark(experiment, out, workers=1)


@pytest.fixture
def copied_benchmark(finished_benchmark, tmp_path):
    return finished_benchmark[0], shutil.copytree(finished_benchmark[1], tmp_path / "copy")


def test_metrics_match_closed_form(finished_benchmark):
    results = finished_benchmark[2]
    row = results.rows_of("lag", MARKUP_LABEL)[0]
    integral = (1 - math.exp(-12)) / 4
    assert (row.performance, row.effort) == pytest.approx((1.4 * integral, 0.4 * integral), 1e-4)
    assert row.cost > row.performance
    assert row.settling_time == pytest.approx(math.log(50) / 2, abs=0.01)
    assert (row.constraint_violation, row.rising_share, row.decay_penalty) == (0.25, 0, 0)
    assert (row.outcome, row.decisions, row.evaluations) == ("completed", 3, 0)
    assert 0 < row.decision_median <= row.decision_p95
    assert results.rows_of("lag", "slow")[0].settling_time is None
    assert results.rows_of("lag", "foresight")[0].evaluations > 0


def test_costs_are_relative_to_tuned_constant(finished_benchmark):
    results = finished_benchmark[2]
    constant_cost, fixed_cost = (
        results.cost("lag", agent).value for agent in ("constant", MARKUP_LABEL)
    )
    assert constant_cost == pytest.approx(math.sqrt(0.1), rel=0.01)  # The LQR cost, at k = √10.
    assert results.relative_cost("lag", MARKUP_LABEL).value == pytest.approx(
        fixed_cost / constant_cost
    )
    assert results.improvement("lag", MARKUP_LABEL).value == 0
    assert results.improvement("lag", MARKUP_LABEL, "slow").value == 1
    assert len(results.trainings) == 1


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        ("raise", "RuntimeError: <b>injected fault</b> (user_code.py"),
        ("exit", "SystemExit"),
        ("kill", "signal"),
    ],
)
def test_agent_error_affects_only_its_episode(finished_benchmark, agent, cause):
    results = finished_benchmark[2]
    good, bad = results.rows_of("lag", agent)
    assert (good.outcome, bad.outcome, bad.failed, bad.cost) == ("completed", "error", True, None)
    assert cause in bad.failure
    assert results.cost("lag", agent).value == math.inf


def test_divergence_counts_as_failure(finished_benchmark):
    row = finished_benchmark[2].rows_of("lag", "unstable")[0]
    assert (row.outcome, row.rising_share, row.settling_time) == ("failed", 1, None)
    assert finished_benchmark[2].improvement("lag", "unstable", "slow").value == 0


def test_labels_are_escaped_in_every_output(finished_benchmark):
    _, out, results = finished_benchmark
    assert read_csv(out / "results.csv") == results.rows
    with (out / "results.csv").open(encoding="utf-8") as file:
        assert f"'{MARKUP_LABEL}" in {row["agent"] for row in csv.DictReader(file)}
    html = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;" in html and "<i>" not in html and "<b>" not in html
    assert "Room for redesign" in html and html.count("data:image/png") == 4
    summary = (out / "summary.md").read_text(encoding="utf-8")
    assert r"| =1+1 \<i\>$x^$\|é |" in summary
    assert "| – | foresight (yardstick) |" in summary and "| 1 | constant |" in summary


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e: {"envs": [replace(e.envs[0], options={"duration": 2})]}, "lag changed its opt"),
        (lambda e: {"envs": [replace(e.envs[0].name, initial_state=[2])]}, "its definition"),
        (
            lambda e: {
                "agents": [replace(make_faulty_entry("hang"), label="raise"), *e.agents[1:]]
            },
            "raise changed its options",
        ),
    ],
)
def test_different_experiment_is_rejected_without_changing_files(copied_benchmark, change, message):
    experiment, out = copied_benchmark
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    with pytest.raises(ValueError, match=f"different experiment.*{message}"):
        run_benchmark(replace(experiment, **change(experiment)), out, retry_errors=True)
    assert {path: path.read_bytes() for path in before} == before


def test_foreign_and_corrupt_files_are_rejected_by_name(copied_benchmark, tmp_path):
    experiment, out = copied_benchmark
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"results\.csv"):
        run_benchmark(experiment, tmp_path)
    record = next(out.glob("episodes/lag_slow*"))
    record.write_bytes(record.read_bytes()[:50])
    with pytest.raises(ValueError, match=f"{record.name} is truncated.*Delete"):
        run_benchmark(experiment, out)
    record.unlink()
    with pytest.raises(ValueError, match="1 of its 2 episodes"):
        load_results(out).cost("lag", "slow")


def test_agent_code_may_change_only_while_it_has_no_results(user_file):
    source = user_file.read_text()
    user_file.write_text(source.replace('print("an', 'prnt("an'))
    experiment = Experiment(["user_code.py"], ["user_code.py:make_fixed_agent"], seeds=1)
    assert "NameError" in run_benchmark(experiment, "out", workers=1).rows[0].failure
    user_file.write_text(source)
    assert not run_benchmark(experiment, "out", workers=1, retry_errors=True).rows[0].failed
    user_file.write_text(source.replace("gain=2.0", "gain=3.0"))
    with pytest.raises(ValueError, match="changed its code"):
        run_benchmark(experiment, "out", retry_errors=True)


def test_hanging_agent_times_out(user_file):
    experiment = Experiment(["user_code.py"], [make_faulty_entry("hang")], seeds=2, timeout=0.2)
    assert "timeout of 0.2 s" in run_benchmark(experiment, "out", workers=1).rows[1].failure


def test_policies_are_trained_per_seed_and_reloadable(user_file):
    pytest.importorskip("stable_baselines3")
    from qcodesign.agents.rl import PolicyAgent
    from qcodesign.envs import make_env
    from qcodesign.evaluation.episodes.runner import run_episode

    options = {"duration": 0.5}
    agents = [AgentEntry("ppo", options={"steps": 1}), "constant"]
    experiment = Experiment([EnvEntry("consensus1", options=options)], agents, 2, training_seeds=2)
    results = run_benchmark(experiment, "out", workers=1)
    assert [(row.training_seed, row.seed) for row in results.rows if row.agent == "ppo"] == [
        *((0, 0), (0, 1), (1, 0), (1, 1))
    ]
    env = make_env("consensus1", **options)
    policies = [PolicyAgent.load(path, env) for path in sorted(Path("out/policies").iterdir())]
    expected = [run_episode(env, policy, 1).totals["cost"] for policy in policies]
    assert results.costs("consensus1", "ppo")[:, 1].tolist() == expected
    assert policies[0].training["curve"] != policies[1].training["curve"]
    constant, *records = sorted(results.trainings.values(), key=lambda record: "used" in record)
    for policy, record in zip(policies, records, strict=True):
        assert list(policy.scaler.measured.centre) == constant["params"]
        assert record["used"]["tuning"]["seconds"] == constant["seconds"] < record["seconds"]
        assert record["total_steps"] > constant["evaluations"] + record["steps"]
    assert "Learning curves" in Path("out/report.html").read_text(encoding="utf-8")
