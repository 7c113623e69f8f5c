"""Results that other programs rewrote, and snapshots of the files that entries name."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from qcodesign.agents import FixedAgent
from qcodesign.common.plugins import load_object
from qcodesign.envs import make_env
from qcodesign.evaluation import run_episode
from qcodesign.evaluation.benchmark import (
    AgentEntry,
    Experiment,
    Row,
    load_experiment,
    read_csv,
    run_benchmark,
)
from qcodesign.evaluation.benchmark.definition.sources import SourceSnapshot
from qcodesign.evaluation.benchmark.records.csv_file import write_csv

VALID_ROW = Row("motör", "=a|b", None, 0, "completed", False, 1234.5, 1.125, 3e-7, evaluations=1200)
ROWS = [
    VALID_ROW,
    replace(VALID_ROW, agent="ppo", training_seed=2, seed=1, cost=68.335, settling_time=0.5),
    Row("motör", "own", None, 2, "error", True, failure='Error: "a", b; c'),
]


@pytest.fixture
def csv_path(tmp_path):
    write_csv(tmp_path / "results.csv", ROWS)
    return tmp_path / "results.csv"


@pytest.mark.parametrize(
    "csv_options",
    [
        {},
        {"index": False, "encoding": "utf-8-sig", "lineterminator": "\r\n\r\n"},
        {"sep": "\t", "encoding": "utf-16"},
        {"sep": ";", "decimal": ","},
        {"decimal": ",", "quoting": 1},
    ],
)
def test_csv_rewritten_by_pandas_is_read(csv_path, csv_options):
    frame = pytest.importorskip("pandas").read_csv(csv_path).sort_values("seed", ascending=False)
    frame["failed"] = frame["failed"].map({True: "TRUE", False: "FALSCH"})
    frame.iloc[:, ::-1][frame.seed != 1].to_csv(csv_path, **csv_options)
    assert read_csv(csv_path) == [ROWS[2], ROWS[0]]


def write_in_code_page(csv_path, code_page, label):
    rows = [replace(row, env=label) for row in ROWS]
    write_csv(csv_path, rows)
    csv_path.write_bytes(csv_path.read_bytes().decode().encode(code_page))
    return rows


@pytest.mark.parametrize(
    ("code_page", "label"),
    [
        ("cp1252", "motör"),
        ("cp1251", "двигатель"),
        ("cp1251", "ПИД-регулятор 2"),
        ("gbk", "电机"),
        ("gbk", "PID控制"),
        ("cp932", "モーター"),
        ("cp1250", "wahadło"),
    ],
)
def test_encoding_argument_selects_the_code_page(csv_path, code_page, label):
    rows = write_in_code_page(csv_path, code_page, label)
    assert read_csv(csv_path, encoding=code_page) == rows


def test_assumed_code_page_gets_a_warning(csv_path):
    rows = write_in_code_page(csv_path, "cp1252", "motör")
    with pytest.warns(UserWarning, match=r"Windows-1252, which gives the label motör.*encoding="):
        assert read_csv(csv_path) == rows


def test_workbook_is_read(csv_path):
    pytest.importorskip("pandas").read_csv(csv_path).to_excel(book := csv_path.with_suffix(".xlsx"))
    assert read_csv(book) == ROWS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("68.335", "###", "line 3: cost is '###'"),
        ("68.335", "68,335", "line 3: the row has 25 cells"),
        ("ppo,2,", "ppo,2.5,", "line 3: training_seed .* not an integer"),
        ("error,True", "error,False", "line 4: failed is False"),
        (",cost,", ",price,", "line 1: the header lacks cost"),
    ],
)
def test_invalid_cell_is_reported_with_line_number(csv_path, old, new, message):
    csv_path.write_text(csv_path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=message):
        read_csv(csv_path)


def test_truncated_row_is_rejected(csv_path):
    content = csv_path.read_bytes().rstrip()
    for length in range(content.rindex(b"\n") + 2, len(content)):
        csv_path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="line 4"):
            read_csv(csv_path)


def test_option_file_is_snapshotted_and_identifies_environment(run_in_process):
    (directory := Path("study")).mkdir()
    (directory / "edges.csv").write_text("a,b\nb,c\n")
    Path("edges.csv").write_text("not this one")
    (directory / "plan.toml").write_text(
        'envs = [{ name = "consensus1", options = { graph = "edges.csv", duration = 0.25 } }]\n'
        'agents = ["fixed"]\nseeds = 1'
    )
    shutil.copytree(directory, "moved")
    experiment = load_experiment(directory / "plan.toml")
    results, _ = run_in_process(
        experiment, on_progress=lambda _: shutil.rmtree(directory, ignore_errors=True)
    )
    env = make_env("consensus1", graph=[("a", "b"), ("b", "c")], duration=0.25)
    assert results.rows[0].cost == run_episode(env, FixedAgent(env)).totals["cost"]
    assert run_in_process(load_experiment("moved/plan.toml"))[1] == 0
    Path("moved/edges.csv").write_text("a,b\na,c\n")
    with pytest.raises(ValueError, match="consensus1 changed its options"):
        run_in_process(load_experiment("moved/plan.toml"))


def test_unwritable_output_directory_is_rejected_first(csv_path):
    with pytest.raises(OSError, match="cannot write in"):
        run_benchmark(Experiment(["absent.py"], ["fixed"]), csv_path / "out")


def test_scenario_in_plant_file_is_applied_and_identifies_environment(user_file, run_in_process):
    source = user_file.read_text()
    user_file.write_text(source + "\nscenario = {'start': 0.5}\n")
    experiment = Experiment(
        ["user_code.py"], [AgentEntry("fixed", options={"params": [1]})], seeds=2
    )
    first, second = run_in_process(experiment)[0].rows
    assert first.cost != second.cost
    user_file.write_text(source + "\nscenario = {'start': 0.25}\n")
    with pytest.raises(ValueError, match=r"user_code\.py changed its definition"):
        run_in_process(experiment)


def test_snapshot_includes_sibling_module_and_detects_its_change(tmp_path):
    (tmp_path / "user_code.py").write_text("from tuning import GAIN\n")
    (tmp_path / "tuning.py").write_text("GAIN = 1\n")
    source = SourceSnapshot.from_reference(f"{tmp_path}/user_code.py:GAIN")
    (tmp_path / "tuning.py").write_text("GAIN = 22\n")
    with source.materialize_files() as name:
        assert load_object(name, "") == 1
    assert SourceSnapshot.from_reference(source.name).fingerprint != source.fingerprint
