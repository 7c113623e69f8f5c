"""The manual's figures are those of the stored results, and the check notices when they are not."""

import importlib.util
import json
import shlex
import sys
from pathlib import Path

import pytest

TOOL = Path(__file__).parents[1] / "docs" / "tools" / "results.py"
PRINTED = "Hello\n| agent | plant | cost (ms/s) |\n|---|---|---|\n| `a` | x | 1,234.5 [1, 2] |\n"
PRINTED += "| `a` | y | 0.0968 |\n| b\\|c | y | 97% |\n\nBye\n"
EMPTY = "<!-- table: toy/1{} -->\n<!-- end -->\n"


@pytest.fixture
def results():
    spec = importlib.util.spec_from_file_location("results", TOOL)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.fixture
def toy(results, tmp_path, monkeypatch):
    """The tool, with one study that was measured for real."""
    (script := tmp_path / "toy.py").write_text(f"print({PRINTED!r})")
    results.STUDIES, results.STORED = {"toy": shlex.join([sys.executable, str(script)])}, tmp_path
    monkeypatch.setattr(results, "commit", lambda: "abc1234")
    results.measure("toy")
    return results


def test_the_manual_agrees_with_the_stored_results(results):
    assert list(results.faults(results.manual())) == []


def test_every_study_is_stored_and_shown(results):
    assert {path.stem for path in results.STORED.glob("*.json")} == set(results.STUDIES)
    text = "".join(results.manual().values())
    assert [name for name in results.STUDIES if f"<!-- table: {name}/" not in text] == []


def test_a_table_is_written_with_its_source(toy):
    page = toy.written(EMPTY.format(" columns: plant; cost (ms/s) rows: a"))
    assert "| plant | cost (ms/s) |\n|---|---|\n| x | 1,234.5 [1, 2] |\n| y | 0.0968 |\n\n" in page
    assert "toy.py`, on " in page and "97%" not in page
    assert toy.written(page) == page and not list(toy.faults({"page": page}))


def test_an_edited_or_repeated_table_is_found(toy):
    page = toy.written(EMPTY.format(""))
    (fault,) = toy.faults({"page": page.replace("0.0968", "0.0868")})
    assert "a table differs" in fault
    (fault,) = toy.faults({"one": page, "two": page})
    assert "stands twice" in fault


@pytest.mark.parametrize(
    ("shown", "row", "fault"),
    [
        ("0.097", "a, y", None),
        ("1,234 ms", "x", None),
        ("97%", "b\\|c", None),
        ("0.096", "a, y", "is 0.0968, not 0.096"),
        ("0.097", "a", "fits 2 rows"),
        ("0.097", "z", "no row 'z'"),
    ],
)
def test_a_quoted_figure_is_its_cell_rounded(toy, shown, row, fault):
    found = list(toy.faults({"page": f'It costs [{shown}](page.md "toy/1/{row}/cost (ms/s)").'}))
    assert [fault in text for text in found] == [True] * bool(fault)


def test_a_result_of_another_command_or_format_is_rejected(toy):
    page = toy.written(EMPTY.format(""))
    stored = json.loads((path := toy.STORED / "toy.json").read_text("utf-8"))
    for change, cause in [({"command": "other"}, "its command"), ({"format_version": 2}, "newer")]:
        path.write_text(json.dumps(stored | change))
        (fault,) = toy.faults({"page": page})
        assert cause in fault
