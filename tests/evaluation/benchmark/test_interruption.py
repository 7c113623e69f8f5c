import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from qcodesign.evaluation.benchmark import load_experiment, load_results, read_csv, run_benchmark

psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.fixture
def gate(user_file):
    """A directory whose file "open" the agent in plan.toml waits for, from seed 2 on."""
    (directory := user_file.with_name("gate")).mkdir()
    user_file.with_name("plan.toml").write_text(
        'seeds = 4\nenvs = [{ name = "user_code.py", options = { scenario = { start = 0.1 } } }]\n'
        f'agents = [{{ name = "user_code.py:make_gated_agent", '
        f"options = {{ gate = {json.dumps(str(directory))} }} }}]"
    )
    return directory


def find_worker_pids(gate, pattern="*"):
    return {int(path.name.split("-")[1]) for path in gate.glob(f"{pattern}-*")}


def have_exited(processes):
    running = {p.pid for p in psutil.process_iter(["status"]) if p.info["status"] != "zombie"}
    return not running & processes


@pytest.mark.parametrize("stop_signal", [signal.SIGINT, getattr(signal, "SIGKILL", None)])
def test_interrupted_command_leaves_no_worker_and_resumes(
    gate, wait_until, run_in_process, stop_signal
):
    # A test run in the background ignores SIGINT, and the subprocess would inherit that.
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from qcodesign.scripts.main import main; main()"
    )
    arguments = ["bench", "plan.toml", "--out", "out", "--workers", "2"]
    command = subprocess.Popen([sys.executable, "-c", script, *arguments])
    try:
        wait_until(
            lambda: len(find_worker_pids(gate, "[23]")) == 2 and len(load_results("out").rows) == 2
        )
        with pytest.raises(BlockingIOError, match="another benchmark is running in out"):
            run_benchmark(load_experiment("plan.toml"), "out")
        command.send_signal(stop_signal)
        assert command.wait(60) == (130 if stop_signal == signal.SIGINT else -stop_signal)
    finally:
        command.kill()
    wait_until(lambda: have_exited(find_worker_pids(gate)))
    assert {path.read_text() for path in gate.iterdir()} == {"1"}
    before = load_results("out").rows
    (gate / "open").touch()
    assert run_in_process(load_experiment("plan.toml"))[1] == 2
    rows = read_csv("out/results.csv")
    assert [(row.seed, row.failed) for row in rows] == [(seed, False) for seed in range(4)]
    assert rows[:2] == before  # Equal decision times show that they were not run again.


def test_cluster_with_lost_worker_matches_local_results(user_file, gate, wait_until):
    distributed = pytest.importorskip("distributed")
    from concurrent.futures import ThreadPoolExecutor

    experiment, source, killed = load_experiment("plan.toml"), user_file.read_bytes(), set()

    def kill_busy_worker():
        try:
            wait_until(lambda: find_worker_pids(gate, "[23]"))
            killed.add(child := find_worker_pids(gate, "[23]").pop())
            psutil.Process(child).parent().kill()
            wait_until(lambda: have_exited(killed))
        finally:
            (gate / "open").touch()

    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **loopback,
        ) as cluster,
        ThreadPoolExecutor() as thread,
    ):
        killer = thread.submit(kill_busy_worker)
        remote = run_benchmark(
            experiment,
            "remote",
            scheduler=cluster.scheduler_address,
            on_progress=lambda _: user_file.unlink(missing_ok=True),  # Simulates a separate disk.
        )
        killer.result()
        wait_until(lambda: have_exited(find_worker_pids(gate)))
    user_file.write_bytes(source)
    local = run_benchmark(experiment, "local", workers=1)
    assert killed and not any(row.failed for row in remote.rows)
    assert [row.cost for row in remote.rows] == [row.cost for row in local.rows]
    assert len({row.cost for row in remote.rows}) == 4
    assert Path("remote/report.html").exists()
