"""Parsing of option values, and the write check of an output directory."""

import math

import pytest

from qcodesign.common.serialization import check_writable
from qcodesign.envs import Change, Scenario, Steps
from qcodesign.scripts.console import parse_options


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[(0, 0), (.5, -3e2),]", [[0, 0], [0.5, -300]]),
        ("[[0,0],[1,300]]", [[0, 0], [1, 300]]),
        ("True", True),
        ("false", False),
        ("None", None),
        ("-inf", -math.inf),
        ("−2", -2),
        ("{'a': True, \"b\": null, c: ramps}", {"a": True, "b": None, "c": "ramps"}),
        ("{“a”: 1}", {"a": 1}),
        ("Steps([(0, 1)])", Steps([(0, 1)])),
        ("Scenario(changes=[Change(1, kick=2)])", Scenario(changes=[Change(1, kick=2)])),
        (r"'C:\new\table.csv'", r"C:\new\table.csv"),
        *((text, text) for text in ("cycle.csv", "ring:50", "finite-time", "a=b (1).csv", "none")),
    ],
)
def test_option_value_is_parsed(text, value):
    assert parse_options([f"key = {text}"]) == {"key": value}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[(0,0),(1,300)", "never closed"),
        ("[1 + x]", "1 . x is not a number"),
        ("Ramp([(0, 1)])", "did you mean 'Ramps'"),
        ("Steps()", "points"),
        ("print(1)", "unknown settings class"),
    ],
)
def test_malformed_value_is_rejected_instead_of_read_as_a_string(text, cause):
    with pytest.raises(ValueError, match=f"value of key.*{cause}"):
        parse_options([f"key={text}"])


def test_write_check_leaves_no_files(tmp_path):
    check_writable(tmp_path / "new" / "deeper")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["file", "file/below", "new/" + "x" * 300])
def test_uncreatable_directory_is_rejected(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot write in"):
        check_writable(tmp_path / name)
