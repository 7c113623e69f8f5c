"""The contest of examples/large resumes after exceeding its memory cap, and after a kill."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

CONTEST = Path(__file__).parents[2] / "examples" / "large" / "contest.py"
SMALL_EXPERIMENT = """
format_version = 1
seeds = 2
reference = "fixed"
agents = ["fixed", { name = "random", label = "chance on drift" }]
envs = [{ name = "consensus1", label = "drift" }]
"""


def read_record_mtimes(directory):
    return {path: path.stat().st_mtime_ns for path in directory.glob("*/episodes/[!.]*.json")}


@pytest.mark.slow
def test_memory_cap_and_kill_lose_no_episode(tmp_path):
    (experiment := tmp_path / "small.toml").write_text(SMALL_EXPERIMENT)
    out = tmp_path / "out"
    command = [sys.executable, CONTEST, out, "--experiment", experiment, "--workers", "1"]
    command += ["--vehicles", "1", "2"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as first:
        while first.poll() is None and not read_record_mtimes(out).keys() & set(
            out.glob("platoon-1/*/*")
        ):
            time.sleep(0.02)
        first.kill()
    before = read_record_mtimes(out)
    assert len(before) == 5

    capped = subprocess.run(
        [*command, "--memory", "10"], capture_output=True, text=True, check=False
    )
    assert capped.returncode == 3 and "over the cap of 10 MB" in capped.stderr

    lines = subprocess.check_output(command, text=True).splitlines()
    assert read_record_mtimes(out).items() > before.items() and len(read_record_mtimes(out)) == 6
    assert all(line.startswith("|") for line in lines if line)
    rows = {cells[0]: cells[1:] for cells in (line.strip("| ").split(" | ") for line in lines)}
    assert "chance" in rows and (rows["2"][0], rows["4"][0], rows["cap"]) == ("6", "12", ["2048"])
    peaks = json.loads((out / "memory.json").read_text())["peaks"].values()
    assert all(int(rows["peak, workers included"][0]) > peak["worker"] > 50 for peak in peaks)
