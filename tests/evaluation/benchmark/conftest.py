import shutil
import time
from concurrent.futures import Future
from contextlib import nullcontext
from pathlib import Path

import pytest

from qcodesign.evaluation.benchmark import run_benchmark
from qcodesign.evaluation.benchmark.execution import running, tasks
from qcodesign.evaluation.benchmark.execution.pools import TaskOutcome


@pytest.fixture
def user_file(tmp_path, monkeypatch):
    """The path of a copy of user_code.py in an empty working directory."""
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copy(Path(__file__).with_name("user_code.py"), tmp_path))


@pytest.fixture
def wait_until():
    def wait_for_condition(condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert time.monotonic() < deadline, "the condition never held"
            time.sleep(0.05)

    return wait_for_condition


@pytest.fixture
def run_in_process(tmp_path, monkeypatch):
    """`run_benchmark` without workers or report.html. Returns (results, number of tasks run)."""
    submitted_tasks = []

    def submit(task, timeout):
        submitted_tasks.append(task)
        (future := Future()).set_result(TaskOutcome(task(), None))
        return future

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(running, "open_local_pool", lambda workers: nullcontext(submit))
    monkeypatch.setattr(running, "write_report", lambda results, path: None)
    monkeypatch.setattr(tasks, "_env_cache", {})

    def run_and_count_tasks(experiment, out="out", **options):
        submitted_tasks.clear()
        return run_benchmark(experiment, out, **options), len(submitted_tasks)

    return run_and_count_tasks
