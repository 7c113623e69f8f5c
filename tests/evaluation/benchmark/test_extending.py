"""Resuming and extending a benchmark with several commands."""

import json
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from qcodesign.evaluation.benchmark import (
    AgentEntry,
    EnvEntry,
    Experiment,
    load_experiment,
    load_results,
    read_csv,
)
from qcodesign.evaluation.benchmark.definition import fingerprints
from qcodesign.evaluation.benchmark.execution import tasks
from qcodesign.evaluation.benchmark.records.store import BenchmarkStore, TrainingKey

PLANT = runpy.run_path(str(Path(__file__).with_name("user_code.py")))["plant"]
FORMATS = Path(__file__).parents[2] / "formats"
SLOW = EnvEntry(PLANT, "slow", {"scenario": {"start": 0.1}})
SHORT = EnvEntry(PLANT, "short", {"scenario": {"start": 0.1}, "duration": 2})
LOW_GAIN, HIGH_GAIN = (
    AgentEntry("fixed", label, {"params": [k]}) for label, k in [("low", 1), ("high", 3)]
)
PPO = AgentEntry("ppo", options={"steps": 1})


@pytest.fixture
def edit_source(tmp_path, monkeypatch):
    """Appends to a file in a copy of the source, which is the one that is fingerprinted."""
    root = tmp_path / "source"
    for package in ("envs", "agents", "evaluation"):
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(fingerprints.ROOT / package, root / package, ignore=skipped)
    monkeypatch.setattr(fingerprints, "ROOT", root)

    def append_to_source(name, text="CHANGED = True"):
        (root / name).write_text(f"{(root / name).read_text('utf-8')}\n{text}\n", "utf-8")

    return append_to_source


def zero_decision_times(rows):
    return [replace(row, decision_median=0, decision_p95=0) for row in rows]


def read_files(directory="out"):
    return {path: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


def read_summary():
    return Path("out/summary.md").read_text(encoding="utf-8")


def test_extended_benchmark_equals_fresh_benchmark(run_in_process):
    run_in_process(Experiment([SLOW, SHORT], [LOW_GAIN, replace(HIGH_GAIN, envs=["slow"])], 2))
    third = EnvEntry(PLANT, "third", {"duration": 1}, group="new")
    tuned = AgentEntry("constant", envs=["third"])
    larger = Experiment([third, SHORT, SLOW], [tuned, HIGH_GAIN, LOW_GAIN], 3, reference="high")
    (extended, added), (fresh, total) = run_in_process(larger), run_in_process(larger, "fresh")
    assert (added, total) == (22 - 6, 22)
    assert zero_decision_times(extended.rows) == zero_decision_times(fresh.rows)
    assert extended.manifest == fresh.manifest


def test_subset_runs_no_task_and_changes_no_file(run_in_process):
    envs = [replace(SLOW, group="one"), SHORT]
    run_in_process(Experiment(envs, [LOW_GAIN, HIGH_GAIN], 3, reference="high", title="All"))
    before = read_files()
    assert run_in_process(Experiment([SLOW], [LOW_GAIN], 1))[1] == 0
    assert read_files() == before


def test_separately_run_agents_are_compared_on_shared_seeds(run_in_process):
    run_in_process(Experiment([SLOW], [LOW_GAIN], 3))
    results, _ = run_in_process(Experiment([SLOW], [HIGH_GAIN], 2))
    assert results.costs("slow", "low").shape == results.costs("slow", "high").shape == (1, 2)
    assert "1 more episode(s), of low" in read_summary()
    results, _ = run_in_process(Experiment([SLOW], [HIGH_GAIN], 4))
    assert results.agents == ["high"] and len(read_csv("out/results.csv")) == 7
    with pytest.raises(ValueError, match="low changed its options"):
        run_in_process(Experiment([SLOW], [replace(HIGH_GAIN, label="low")], 4))
    with pytest.raises(ValueError, match="High was spelled high"):
        run_in_process(Experiment([SLOW], [replace(HIGH_GAIN, label="High")], 4))
    results, added = run_in_process(Experiment([SLOW], [LOW_GAIN], 4))
    assert (sorted(results.agents), added) == (["high", "low"], 1)
    assert "more episode" not in read_summary()


@pytest.mark.parametrize(
    ("file", "invalidated"),
    [
        ("envs/simulation/simulator.py", {"ppo", "quantum", "cma", "fixed", None}),
        ("agents/base.py", {"ppo", "quantum", "cma", "fixed", None}),
        ("agents/rl/sb3/learner.py", {"ppo", None}),
        ("agents/solvers/qite/mps_kernels.py", {"ppo", "quantum", None}),
        ("agents/design/objective.py", {"ppo", "quantum", "cma", None}),
        ("evaluation/benchmark/reporting/report.py", set()),
        ("envs/rendering.py", set()),
    ],
)
def test_source_change_invalidates_dependent_agents(edit_source, file, invalidated):
    before = {
        name: fingerprints.fingerprint_agent_code(name)
        for name in ("ppo", "quantum", "cma", "fixed", None)
    }
    edit_source(file, '# A comment.\n"""And a docstring."""')
    assert all(fingerprints.fingerprint_agent_code(name) == code for name, code in before.items())
    edit_source(file)
    assert {
        name for name, code in before.items() if fingerprints.fingerprint_agent_code(name) != code
    } == invalidated


def test_on_change_rejects_keeps_or_recomputes_results(run_in_process, edit_source):
    experiment = Experiment([SLOW], [LOW_GAIN, "constant"], 2)
    first, _ = run_in_process(experiment)
    edit_source("agents/baselines/constant.py")
    before, larger = read_files(), replace(experiment, seeds=3)
    message = r"baselines/constant\.py.*2 of 4 episodes and 1 training.*of constant\..*redo.*keep"
    with pytest.raises(ValueError, match=message):
        run_in_process(larger)
    assert read_files() == before
    assert run_in_process(larger, on_change="keep")[1] == 2
    assert "mix versions of qcodesign: they differ in the agents (agents/base" in read_summary()
    results, redone = run_in_process(larger, on_change="redo")
    assert redone == 4  # The third episode too: it depends on the old tuning.
    assert results.rows[:2] == first.rows[:2] and "mix versions" not in read_summary()
    assert load_results("out/superseded/1").rows[:2] == first.rows[2:]
    assert run_in_process(larger)[1] == 0


def test_redefined_built_in_environment_accepts_only_redo(run_in_process, edit_source):
    experiment = Experiment([EnvEntry("consensus1", options={"duration": 0.25})], ["fixed"], 1)
    run_in_process(replace(experiment, agents=["fixed", "random"]))
    manifest = json.loads(Path("out/benchmark.json").read_text())
    manifest["envs"]["consensus1"]["definition"] = "as it was"
    Path("out/benchmark.json").write_text(json.dumps(manifest))
    edit_source("envs/plants/consensus1.py")
    with pytest.raises(ValueError, match=r"consensus1 changed its definition with this version"):
        run_in_process(experiment, on_change="keep")
    assert run_in_process(experiment, on_change="redo")[0].agents == ["fixed"]
    assert len(load_results("out/superseded/1").rows) == 2


def test_policies_are_added_and_outdated_checkpoint_is_detected(
    run_in_process, edit_source, monkeypatch
):
    pytest.importorskip("stable_baselines3")
    experiment = Experiment([SLOW], [PPO], 1, training_seeds=1)
    first, _ = run_in_process(experiment)
    assert run_in_process(Experiment([SLOW], [LOW_GAIN], 1))[0].agents == ["ppo", "low"]
    larger = replace(experiment, training_seeds=2)
    checkpoint = BenchmarkStore("out").get_checkpoint_directory(TrainingKey("slow", "ppo", 1))

    def interrupt_training(*arguments):
        checkpoint.mkdir(parents=True)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tasks, "train_policy", interrupt_training)
        run_in_process(larger)
    edit_source("agents/rl/sb3/learner.py")
    with pytest.raises(ValueError, match=r"reinforcement.*1 of 2 episodes and 2 training"):
        run_in_process(larger)
    results, added = run_in_process(larger, on_change="keep")
    assert added == 2 and results.rows[0] == first.rows[0]
    with pytest.raises(ValueError, match="2 training"):
        run_in_process(larger)


@pytest.mark.parametrize(
    ("directory", "on_change"), [("benchmark-1-released", "refuse"), ("benchmark-1", "keep")]
)
def test_format_1_directory_resumes_and_extends(run_in_process, directory, on_change):
    """The second is older than any release, and has a different digest of its plant."""
    shutil.copytree(FORMATS / directory, "out")
    experiment, before = load_experiment("out/experiment.toml"), load_results("out")
    assert before.sees("constant") == "measurements"
    assert (
        run_in_process(experiment, on_change=on_change)[1] == 0
        and "mix versions" not in read_summary()
    )
    results, added = run_in_process(replace(experiment, seeds=2))
    assert added == len(before.rows) and results.rows[::2] == before.rows
    assert "did not record its code" in read_summary()


def test_format_2_directory_resumes(run_in_process):
    shutil.copytree(FORMATS / "benchmark-2", "out")
    results, added = run_in_process(load_experiment("out/experiment.toml"), on_change="keep")
    assert added == 0 and results.rows == read_csv(FORMATS / "benchmark-2" / "results.csv")
    assert (results.groups, results.sees("fixed")) == ({"brief": ["short"]}, "measurements")


def test_information_classes_are_inferred_from_format_1():
    results = load_results(FORMATS / "benchmark-1-released")
    assert {sees: list(agents) for sees, agents in results.ranking().items()} == {
        "measurements": ["constant", "fixed"],
        "parameters": ["greedy"],
        "future": ["foresight"],
    }
