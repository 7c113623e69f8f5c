"""Loading users' files: sibling imports, reloading, encodings and error locations."""

import builtins
import subprocess
import sys

import cloudpickle
import pytest

from qcodesign.common.plugins import load_object
from qcodesign.common.sibling_modules import find_local_imports

FILES = {
    "own.py": "import parts.mass\nfrom model import SIZE\n"
    "def get_values():\n    import lazy\n    return SIZE, parts.mass.MASS, lazy.VALUE\n",
    "model.py": "from constants import SIZE\nclass Thing:\n    size = SIZE\n",
    "constants.py": "SIZE = {0}\n",
    "lazy.py": "VALUE = {0}\n",
    "parts/__init__.py": "",
    "parts/mass.py": "from .unit import UNIT\nimport constants\nMASS = UNIT * constants.SIZE\n",
    "parts/unit.py": "UNIT = 10\n",
}


def write_project(directory, size):
    (directory / "parts").mkdir(parents=True)
    for name, text in FILES.items():
        (directory / name).write_text(text.format(size))
    return directory


def test_same_named_siblings_are_isolated_also_for_imports_in_functions(tmp_path):
    path = list(sys.path)
    first, second = (
        load_object(f"{write_project(tmp_path / str(size), size)}/own.py", "get_values")
        for size in (1, 2)
    )
    assert (first(), second()) == ((1, 10, 1), (2, 20, 2))
    assert sys.path == path and "model" not in sys.modules


def test_file_is_reloaded_only_after_it_or_a_sibling_changes(tmp_path):
    name = f"{write_project(tmp_path, 1)}/own.py:get_values"
    assert load_object(name, "") is load_object(name, "")
    (tmp_path / "constants.py").write_text("SIZE = 33\n")
    assert load_object(name, "")()[:2] == (33, 330)


def test_every_import_form_finds_siblings_with_the_builtin_import(tmp_path):
    (write_project(tmp_path, 2) / "forms.py").write_text(
        "import math, constants as c, parts.unit as unit, parts.mass\n"
        "from parts import mass\nfrom lazy import *\n"
        "found = math.floor(c.SIZE), unit.UNIT, parts.mass is mass, VALUE, __import__\n"
    )
    assert load_object(f"{tmp_path}/forms.py", "found") == (2, 10, True, 2, builtins.__import__)


def test_circular_siblings_are_reloaded_together(tmp_path):
    (tmp_path / "own.py").write_text("import one\nsize = one.two.one.SIZE\n")
    (tmp_path / "two.py").write_text("import one\n")
    for size in (1, 22):
        (tmp_path / "one.py").write_text(f"import two\nSIZE = {size}\n")
        assert load_object(f"{tmp_path}/own.py", "size") == size


def test_loaded_objects_unpickle_in_another_process(tmp_path):
    pickled_instance = cloudpickle.dumps(
        load_object(f"{write_project(tmp_path, 7)}/model.py", "Thing")()
    )
    program = "import pickle, sys; sys.exit(pickle.load(sys.stdin.buffer).size)"
    assert subprocess.run([sys.executable, "-c", program], input=pickled_instance).returncode == 7


def test_local_imports_are_found_without_execution(tmp_path):
    (write_project(tmp_path, "1 / 0") / "unused.py").touch()
    assert set(find_local_imports(tmp_path / "own.py")) == {tmp_path / name for name in FILES}


def test_file_named_like_a_library_imports_the_library(tmp_path):
    (tmp_path / "json.py").write_text("import json\nvalue = json.loads('3')\n")
    assert load_object(f"{tmp_path}/json.py", "value") == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_source_encoding_is_detected(tmp_path, encoding):
    (tmp_path / "own.py").write_text("name = 'Größe'\r\n", encoding=encoding)
    assert load_object(f"{tmp_path}/own.py", "name") == "Größe"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nSIZE = sine(1)\n", "constants.py, line 2: NameError"),
        ("\n\nSIZE = (1\n", "constants.py, line 3: SyntaxError"),
        ("import json\nSIZE = json.loads('')\n", "constants.py, line 2: JSONDecodeError"),
        ("import sys\nsys.exit(0)\n", "constants.py, line 2: SystemExit"),
        ("import absent\n", "constants.py, line 1: ModuleNotFoundError: No module named 'absent'"),
        ("", "mass.py, line 3: AttributeError: module 'constants' has no attribute 'SIZE'"),
    ],
)
def test_error_names_the_file_and_line(tmp_path, text, message):
    (write_project(tmp_path, 1) / "constants.py").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_object(f"{tmp_path}/own.py", "get_values")
