"""Limits on nesting depth, file size and message length, and writes to a full disk."""

import errno
import json
import os
from pathlib import Path

import pytest

from qcodesign.agents import make_agent
from qcodesign.common.io.documents import MAX_DEPTH, parse_json, parse_toml
from qcodesign.common.io.literals import parse_value
from qcodesign.common.serialization import FileFormat, write_atomically
from qcodesign.common.validation import validate_choice, validate_finite_array, validate_number
from qcodesign.envs import Choice, Ramps, make_env
from qcodesign.evaluation import Episode
from qcodesign.evaluation.benchmark import load_experiment, load_results, read_csv

LONG_TEXT = "x" * 500_000


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make_nested_list(levels):
    return "[" * levels + "]" * levels


def test_nesting_limit_equals_max_depth():
    assert parse_json(make_nested_list(MAX_DEPTH)) == json.loads(make_nested_list(MAX_DEPTH))
    assert parse_toml(f"a = '{'.' * 99}' # {'.' * 99}\nb = '''\n{'.' * 99}'''")["a"] == "." * 99
    with pytest.raises(ValueError, match="the limit is 64 levels"):
        parse_json(make_nested_list(MAX_DEPTH + 1))


@pytest.mark.parametrize(
    "text",
    [
        f"envs = {make_nested_list(100_000)}",
        f"envs = {make_nested_list(70)}",
        "a." * 300_000 + "a = 1",
        "[" + '"a".' * 300_000 + "a]",
        "a = " + "{b.b.b = " * 30 + "1" + "}" * 30,
    ],
    ids=len,
)
def test_deeply_nested_toml_is_rejected(text):
    Path("deep.toml").write_text(text)
    with pytest.raises(ValueError, match=r"deep\.toml: .* limit is 64 levels"):
        load_experiment("deep.toml")


@pytest.mark.parametrize(
    "text", [make_nested_list(70), make_nested_list(100_000), "(1," * 999 + ")" * 999], ids=len
)
def test_deeply_nested_option_is_rejected(text):
    with pytest.raises(ValueError, match="limit is 64 levels"):
        parse_value(text)


@pytest.mark.parametrize("read", [Episode.load, lambda path: load_results(".")])
def test_deeply_nested_json_is_rejected(read):
    Path("benchmark.json").write_text(make_nested_list(100_000))
    with pytest.raises(ValueError, match=r"benchmark\.json: .* limit is 64 levels"):
        read("benchmark.json")


@pytest.mark.parametrize(
    "read",
    [Episode.load, load_experiment, read_csv, Ramps, lambda p: make_agent(p, make_env("motor"))],
)
def test_oversized_file_is_rejected_before_reading(read):
    Path("huge.json").touch()
    os.truncate("huge.json", 300 * 10**6)
    with pytest.raises(ValueError, match=r"huge\.json is too large; the limit is (256|2) MB"):
        read("huge.json")


def test_environment_variable_raises_the_size_limit(monkeypatch):
    Path("long.toml").write_text(f'envs = ["motor"]\nagents = ["fixed"]\n# {LONG_TEXT * 5}')
    monkeypatch.setenv("QCODESIGN_LARGEST_FILE", "3")
    assert load_experiment("long.toml").envs[0].name == "motor"


def test_write_to_a_full_disk_names_the_file_and_keeps_its_content(monkeypatch):
    def raise_disk_full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomically("kept.json", "old")
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(OSError, match=r"No space left on device: 'kept\.json'") as caught:
        FileFormat("episode", 1).write("kept.json", {})
    assert caught.value.errno == errno.ENOSPC
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.parametrize(
    "invalid_call",
    [
        lambda: validate_choice("name", LONG_TEXT, map(str, range(2000))),
        lambda: validate_number("size", LONG_TEXT),
        lambda: validate_number("size", 10**5000),
        lambda: validate_finite_array("values", [LONG_TEXT] * 3, (None,)),
        lambda: Choice([1] * 100_000),
        lambda: parse_value(f"[{LONG_TEXT} + 1]"),
        lambda: make_env("motor", parameters=[LONG_TEXT]),
        lambda: make_env("motor", speed=LONG_TEXT),
        lambda: (
            Path("a.toml").write_text(f"envs=['{LONG_TEXT}']\nagents=[]")
            and load_experiment("a.toml")
        ),
        lambda: Path("a.csv").write_text("0,0\n1,2" + ",3" * 200_000) and Ramps("a.csv"),
    ],
)
def test_error_message_is_truncated(invalid_call):
    with pytest.raises(ValueError) as caught:
        invalid_call()
    assert len(str(caught.value)) <= 2000
