import gc
import shlex
import sys

import hypothesis
import pytest
import sympy
import threadpoolctl

from qcodesign.envs import Plant
from qcodesign.scripts.main import main

# Idle BLAS threads spin, and slow down the other test process.
threadpoolctl.threadpool_limits(1, user_api="blas")

hypothesis.settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")

# Imports make many objects and no garbage, so searching them for it only slows the tests.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def make_pendulum():
    """Builds an inverted pendulum, with any fields replaced."""
    x, v, u, kp, kd, a, b = sympy.symbols("x v u kp kd a b")
    fields = {
        "states": [x, v],
        "dynamics": [v, sympy.sin(x) + u],
        "control": {u: -kp * x - kd * v},
        "gains": {kp: (0, 20), kd: (0, 10)},
        "lyapunov": a * x**2 + b * x * v + v**2,
        "weights": {a: (0.1, 20), b: (0, 0.5)},
        "error": [x, v],
        "initial_state": [1.0, 0.0],
        "interval": 0.25,
        "duration": 5.0,
    }
    return lambda **changes: Plant(**fields | changes)


@pytest.fixture(scope="session")
def make_decay():
    """Builds dx = -k x with V = x² and no effort, whose costs have closed forms."""
    x, k = sympy.symbols("x k")
    fields = {
        "states": [x],
        "dynamics": [-k * x],
        "gains": {k: (-10, 10)},
        "lyapunov": x**2,
        "error": [x],
        "initial_state": [1.0],
        "interval": 0.5,
        "duration": 2.0,
    }
    return lambda **changes: Plant(**fields | changes)


@pytest.fixture
def qcodesign_command(monkeypatch, capsys):
    """Runs a command line in this process; returns its exit code and all that it printed."""

    def run(line):
        monkeypatch.setattr(sys, "argv", ["qcodesign", *shlex.split(line, comments=True)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, "".join(capsys.readouterr())

    return run


@pytest.fixture(autouse=True)
def _own_datasets(tmp_path_factory, monkeypatch, request):
    """Keeps Minari out of the home directory."""
    directory = tmp_path_factory.getbasetemp() / "minari" / str(abs(hash(request.node.nodeid)))
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(directory))
