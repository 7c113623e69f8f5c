"""The QITE timings and the solver benchmark."""

from qcodesign.evaluation.timing import solver_study as study
from qcodesign.evaluation.timing.qite import measure_qite_scaling, measure_qite_step_speed


def test_timed_qite_steps_are_equal():
    (row,) = measure_qite_step_speed([(3, 1)])
    assert row["difference"] < 1e-12


def test_peak_memory_grows_with_qubit_count():
    small, large = measure_qite_scaling((3, 12))
    assert (small["qubits"], small["ratio"]) == (3, 1)
    assert large["peak_mb"] > small["peak_mb"] > 0


def test_solver_study_separates_exact_from_random_solvers(monkeypatch):
    monkeypatch.setattr(study, "GAUSSIAN_SIZES", (11,))
    monkeypatch.setattr(study, "PAPER_PLANTS", ("consensus2",))
    monkeypatch.setattr(study, "AGENTS", {"default fit": {"preset": "paper"}})
    monkeypatch.setattr(study, "SPARSE_SIZES", (30,))
    monkeypatch.setattr(study, "MAX_PROBLEMS", {"qaoa": 1})
    monkeypatch.setattr(study, "MAX_QAOA_QUBITS", 10)
    reported_rows = []
    rows = study.run_solver_study(problems=3, on_row=reported_rows.append)
    assert rows == reported_rows
    table = {row.pop("solver"): row for row in study.pivot_by_solver(rows)}
    assert list(table["qaoa"]) == ["default fit (10)", "Gaussian (11)", "sparse (30)", "gap"]
    assert float(table["random"]["gap"]) > 0 == float(table["milp"]["gap"])
    assert table["qaoa"]["default fit (10)"][1:4] == "/1 " and not table["qaoa"]["sparse (30)"]
    assert table["exhaustive"]["Gaussian (11)"].startswith("3/3 (")
    for row in rows:
        if row["solver"] in ("exhaustive", "milp"):
            assert (row["ground_state_rate"], row["gap"]) == (1, 0)
        elif row["solver"] == "random":
            assert row["ground_state_rate"] < 1
            assert row["gap"] > 0
