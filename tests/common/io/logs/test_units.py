"""Unit conversion of headers and cells, against values computed by hand."""

import numpy as np
import openpyxl
import pytest
from scipy.signal import lfilter

from qcodesign.agents import fit, plant_from_log
from qcodesign.common.io.logs.log import Log
from qcodesign.envs import Steps


def read_first_value(source, unit):
    return Log(source).read({"x": unit})[1][0, 0]


@pytest.mark.parametrize(
    ("source_unit", "target_unit", "expected"),
    [
        *((unit, "L/min", 100) for unit in ("m³/h", "m^3/h", "m3/h", "M3/H", "m³·h⁻¹", "m3 h-1")),
        ("L/min", "m³/h", 0.36),
        ("gpm", "L/min", 6 * 3.785411784),
        ("cm²", "m^2", 6e-4),
        ("mm/s2", "m/s²", 6e-3),
        ("min⁻¹", "rad/s", np.pi / 5),
        ("10³ rpm", "rpm", 6000),
        ("0.1 °C", "K", 273.75),
        ("℃", "K", 279.15),
        *((unit, "kN·m", 6000) for unit in ("MN·m", "MNm", "MN m", "MN*m", "MN.m")),
        *((unit, "N·m", 0.006) for unit in ("mN·m", "mNm", "mN m")),
        ("MN·m", "mN·m", 6e9),
        ("kNm/rad", "N·m/rad", 6000),
        ("NM", "N·m", 6),
        ("nm", "N·m", 6),
        ("nm", "mm", 6e-6),
        ("mW", "MW", 6e-9),
        ("MWb", "Wb", 6e6),
        ("Mm/s", "m/s", 6e6),
        ("MM", "m", 0.006),
        ("MPa", "bar", 60),
        ("mPa", "Pa", 0.006),
        ("mHz", "Hz", 0.006),
        ("MHz", "Hz", 6e6),
    ],
)
def test_header_unit_is_converted(source_unit, target_unit, expected):
    log = {"t": [0, 1], f"x ({source_unit})": [6, 6]}
    assert read_first_value(log, target_unit) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("source_unit", "target_unit", "message"),
    [("mw", "W", "milli .* or mega"), ("Hz", "rad/s", "dimensions"), ("m²", "m", "dimensions")],
)
def test_ambiguous_or_incompatible_unit_is_rejected(source_unit, target_unit, message):
    with pytest.raises(ValueError, match=message):
        read_first_value({"t": [0, 1], f"x ({source_unit})": [6, 6]}, target_unit)


def write_workbook(path, header, values, formats):
    workbook = openpyxl.Workbook()
    workbook.active.append(["time (s)", header])
    for index, (value, number_format) in enumerate(zip(values, formats, strict=True)):
        workbook.active.append([index, value])
        workbook.active.cell(index + 2, 2).number_format = number_format
    workbook.save(path)
    return path


@pytest.mark.parametrize("header", ["x (%)", "x"])
@pytest.mark.parametrize(
    ("values", "formats"),
    [
        ([0, 0.07, 1], ["0%"] * 3),
        ([0, 0.07, 1], ["General", "0.00 %", "0.0%;[Red]-0.0%"]),
        ([0, 7, 100], ['0"%"', r"0\%", "0_%"]),
    ],
)
def test_workbook_percent_cell_is_read_as_displayed(tmp_path, header, values, formats):
    path = write_workbook(tmp_path / "log.xlsx", header, values, formats)
    assert Log(path).read({"x": "%"})[1].ravel().tolist() == [0, 7, 100]


def test_fraction_beside_percent_cells_is_rejected(tmp_path):
    path = write_workbook(tmp_path / "log.xlsx", "x", [0.4, 0.5], ["0%", "General"])
    with pytest.raises(ValueError, match=r"line 2: x is '40\.0%'"):
        Log(path).read({"x": "%"})


def test_other_code_page_needs_encoding(tmp_path):
    (path := tmp_path / "log.csv").write_text("t (мс),x,скорость\n0,1,5\n500,2,6\n", "cp1251")
    with pytest.raises(ValueError, match=r"unknown unit .* encoding="):
        Log(path).read({"x": ""})
    with pytest.raises(ValueError, match="encoding="):
        Log(path).read({"скорость": ""})
    assert Log(path, encoding="cp1251").read({"x": ""})[0].tolist() == [0, 0.5]
    assert Steps.read(path, "скорость", encoding="cp1251").points == ((0, 5), (500, 6))


@pytest.mark.slow
def test_encoding_and_sample_time_reach_the_fit(tmp_path):
    inputs = np.random.default_rng(0).uniform(0, 1, 10).repeat(30)
    outputs = lfilter([0, 0.2], [1, -0.9], inputs) + np.random.default_rng(1).normal(0, 0.01, 300)
    rows = "".join(f"{u:.5f},{y:.5f}\n" for u, y in zip(inputs, outputs, strict=True))
    (path := tmp_path / "log.csv").write_text(f"вход,выход\n{rows}", "cp1251")
    plant = plant_from_log(
        path, "вход", "выход", order="first-order", sample_time=0.1, encoding="cp1251"
    )
    result = fit(plant, path, encoding="cp1251")
    assert result.parameters["K"] == pytest.approx(2, rel=0.02)
    assert result.parameters["tau"] == pytest.approx(-0.1 / np.log(0.9), rel=0.05)
    assert result.validate(path).rmse["выход"] < 0.02
