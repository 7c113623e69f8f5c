"""The cache of compiled code, tested in new processes."""

import os
import subprocess
import sys

import pytest

from qcodesign.common.runtime.cache import _select_cache_directory, get_cache_directory
from qcodesign.envs import make_env

STEP_SCRIPT = """
import sys
from qcodesign.envs import make_env
env = make_env("consensus1")
env.reset()
print(env.step([0.0] * 5)[1])
print(*(name for name in ("torch", "qiskit", "matplotlib", "numba") if name in sys.modules))
"""


def start_python(code, **variables):
    inherited = {key: value for key, value in os.environ.items() if key != "QCODESIGN_CACHE"}
    return subprocess.Popen(
        [sys.executable, "-c", code], env=inherited | variables, stdout=subprocess.PIPE, text=True
    )


def test_concurrent_processes_share_the_cache_and_repair_a_truncated_entry(tmp_path):
    processes = [start_python(STEP_SCRIPT, QCODESIGN_CACHE=str(tmp_path)) for _ in range(2)]
    outputs = [process.communicate(timeout=300)[0].split() for process in processes]
    (first,), (second,) = outputs  # Neither process has imported a slow library.
    assert first == second
    (cache_file,) = tmp_path.glob("plant-*")
    intact_content = cache_file.read_bytes()
    cache_file.write_bytes(intact_content[:-100])
    assert start_python(STEP_SCRIPT, QCODESIGN_CACHE=str(tmp_path)).communicate(timeout=300)[
        0
    ].split() == [first]
    assert cache_file.read_bytes() == intact_content


@pytest.mark.skipif(sys.platform != "linux", reason="uses the XDG variables")
def test_cache_falls_back_to_a_private_temporary_directory(tmp_path):
    (regular_file := tmp_path / "file").touch()
    code = "from qcodesign.common.runtime import cache; print(cache.get_cache_directory())"
    variables = {
        "HOME": str(regular_file),
        "XDG_CACHE_HOME": str(regular_file),
        "TMPDIR": str(tmp_path),
    }
    directory = tmp_path / f"qcodesign-cache-{os.getuid()}"
    assert start_python(code, **variables).communicate(timeout=60)[0].strip() == str(directory)
    directory.chmod(0o777)
    assert start_python(code, **variables).communicate(timeout=60)[0].strip() != str(directory)


def test_unwritable_cache_override_names_the_variable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("QCODESIGN_CACHE", str(tmp_path / "file"))
    with pytest.raises(OSError, match="QCODESIGN_CACHE"):
        _select_cache_directory.__wrapped__()


def test_disabling_the_jit_affects_only_user_functions():
    code = """
import numba
from qcodesign.agents import Ising, QiteSolver
from qcodesign.envs import make_env
from numpy.random import default_rng
env = make_env("consensus1")
env.reset()
best = QiteSolver().candidates(Ising([1], [[0]]), 1, default_rng(0))
own = lambda: None
print(env.step([0.0] * 5)[1], best.item(), numba.njit(own) is own)
"""
    env = make_env("consensus1")
    env.reset()
    process = start_python(code, NUMBA_DISABLE_JIT="1", QCODESIGN_CACHE=str(get_cache_directory()))
    assert process.communicate(timeout=300)[0].split() == [str(env.step([0.0] * 5)[1]), "1", "True"]
