import shutil
from pathlib import Path

import pytest

from qcodesign.evaluation.benchmark import load_experiment, load_results, markdown_summary, read_csv

STORED_BENCHMARK = Path(__file__).parents[2] / "formats" / "benchmark-1"


def test_version_1_files_open():
    results = load_results(STORED_BENCHMARK)
    assert read_csv(STORED_BENCHMARK / "results.csv") == results.rows
    assert results.cost("short", "constant").value == pytest.approx(68.3, rel=0.01)
    assert "evaluations |" in markdown_summary(results)
    assert load_experiment(STORED_BENCHMARK / "experiment.toml").envs[0].label == "short"


def test_csv_truncated_at_any_byte_is_rejected(tmp_path):
    content = (STORED_BENCHMARK / "results.csv").read_bytes().rstrip()
    for length in range(len(content)):
        (tmp_path / "cut.csv").write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"cut\.csv is truncated"):
            read_csv(tmp_path / "cut.csv")


def test_newer_format_versions_are_rejected(tmp_path):
    directory = shutil.copytree(STORED_BENCHMARK, tmp_path / "newer")
    table, manifest = directory / "results.csv", directory / "benchmark.json"
    table.write_text(table.read_text().replace(",1\n", ",2\n"))
    manifest.write_text(manifest.read_text().replace('_version": 1', '_version": 3'))
    with pytest.raises(ValueError, match=r"results\.csv has the newer"):
        read_csv(table)
    with pytest.raises(ValueError, match=r"benchmark\.json has the newer"):
        load_results(directory)
