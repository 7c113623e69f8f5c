"""Layouts of logs. The usual content is a speed of 0, 100 and 120 at 0, 0.5 and 2 s."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from qcodesign.common.io.logs.log import Log
from qcodesign.envs import Ramps

TIMES, SPEEDS = [0, 0.5, 2], [0, 100, 120]
RPM = [speed * 30 / np.pi for speed in SPEEDS]
MILLIS = [0, 500, 2000]
START = datetime.datetime(2026, 2, 28, 23, 59, 59)
MOMENTS = [START + datetime.timedelta(seconds=time) for time in TIMES]


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def format_log(header, times=TIMES, speeds=SPEEDS, row="{},{}"):
    return "\n".join([header, *map(row.format, times, speeds), ""])


def write_log(content):
    Path("log.csv").write_text(content, "utf-8")
    return "log.csv"


def assert_reads_expected_speeds(source):
    times, values = Log(source).read({"speed": "rad/s"})
    assert_allclose(np.column_stack([times, values]).T, [TIMES, SPEEDS], atol=1e-5)


@pytest.mark.parametrize(
    "times",
    [
        "1772359200.0|1772359200.5|1772359202.0",
        "1772359200000|1772359200500|1772359202000",
        "1772359200000000000|1772359200500000000|1772359202000000000",
        "23:59:59|23:59:59.5|00:00:01",
        "11:59:59 AM|11:59:59.5 AM|12:00:01 PM",
        "59:59.0|59:59.5|00:01.0",
        "10:00:00:000|10:00:00:500|10:00:02:000",
        "2026-03-01T10:00:00Z|2026-03-01T11:00:00.5+01:00|2026-03-01T10:00:02Z",
        "28.02.2026 23:59:59|28.02.2026 23:59:59.5|01.03.2026 00:00:01",
        "2/28/2026 23:59:59|2/28/2026 23:59:59.5|3/1/2026 0:00:01",
        "01-Mar-2026 10:00:00|01-Mar-2026 10:00:00.5|01-Mar-2026 10:00:02",
        "20260301T100000|20260301T100000.5|20260301T100002",
        "Sun Mar  1 10:00:00 2026|Sun Mar  1 10:00:00.5 2026|Sun Mar  1 10:00:02 2026",
        "0 days 00:00:00|0 days 00:00:00.500000|0 days 00:00:02",
        "2026-03-01 10:00:00 UTC+2|2026-03-01 09:00:00.5 UTC+1|2026-03-01 03:00:02 GMT-05:00",
        "2026年3月1日 23:59:59|2026年3月1日 23:59:59.5|2026年3月2日 00:00:01",
        "2026-03-01_10-00-00|2026-03-01_10-00-00.5|2026-03-01_10-00-02",
        "2026-12-31 23:59:59|2026-12-31 23:59:59.5|2026-12-31 24:00:01",
        "12/31/26 11:59:59 p.m.|12/31/26 11:59:59.5 p.m.|1/1/27 12:00:01 a.m.",
        "[47:59:59]|[47:59:59.5]|[48:00:01]",
        "0 sec|0.5 sec|2 sec",
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_times_in_either_order(times, order):
    assert_reads_expected_speeds(
        write_log(format_log("time,speed", times.split("|")[::order], SPEEDS[::order]))
    )


@pytest.mark.parametrize(
    "content",
    [
        *(
            format_log(f"{name},speed", MILLIS)
            for name in ("ms", "t/ms", "timeMs", "tms", "ms_time")
        ),
        format_log("millis(),speed", [7000, 7500, 9000]),
        format_log("time (days),speed", [46082 + time / 86400 for time in TIMES]),
        *(format_log(f"t,{name}", speeds=RPM) for name in ("SPEED_rpm", "Speed (actual) [rpm]")),
        format_log("t,speed\n[s],[rpm]", speeds=RPM),
        format_log("s,rpm\nt,speed", speeds=RPM),
        format_log("t,speed", speeds=RPM, row="{},{} rpm"),
        format_log("t,speed,unit", speeds=RPM, row="{},{},rpm"),
        format_log("run,Ts,time,speed", row="A,1,{},{}"),
        format_log("speed,t", row="{1},{0}"),
        format_log("Start,10:00:00\nTime,10:00:00\n\ntime,speed"),
        format_log("2026-03-01,10:00:00\ntime,speed"),
        format_log(
            "TOA5,site,17\nTIMESTAMP,RECORD,speed\nTS,RN,rad/s\n,,Smp", MOMENTS, row="{},7,{}"
        ),
        format_log("Date;Time;speed", MOMENTS, row="{0:%d.%m.%Y;%H:%M:%S,%f};{1}"),
        format_log("index,speed"),
        format_log("# time speed", row="{} {}"),
        format_log("Time (s)  Speed (rad/s)", row="{} {}"),
        format_log("time,speed") + "Mean,73\nEnd of log\n",
        format_log("time,speed") + "time,speed\n2,120\n",
        "time,speed,load\n0,0,\n0.25,NaN,1\n0.5,100,\n2,120,2\n",
        "time,load,time,speed\n0,1,0,0\n1,2,0.5,100\n,,2,120\n",
        "time,tag,value\n0,speed,0\n0,load,1\n0.5,speed,100\n2,speed,120\n",
    ],
)
def test_layouts(content):
    assert_reads_expected_speeds(write_log(content))


@pytest.mark.parametrize("header", ["Sample,Elapsed Time (s),v", "k,t,v", ",time,v"])
def test_row_counter_is_not_a_profile(header):
    content = f"{header}\n1,0,0\n2,0.5,100\n3,2,120\n"
    assert Ramps(write_log(content)) == Ramps(list(zip(TIMES, SPEEDS, strict=True)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (format_log("time,speed", [0, 2, 1]), "line 4: times must increase, but 1 follows 2"),
        (format_log("time,speed", ["10:00:00"] * 3), "line 3: .* log finer times"),
        (format_log("time,speed", ["10:00", "10:01", "10:02"]), "could be hours or minutes"),
        (format_log("time,speed", ["01/02/2026", "01/03/2026", "01/04/2026"]), "first or second"),
        (format_log("time,speed", [46082.41, 46082.42, 46082.43]), "could be a spreadsheet's date"),
        (format_log("time,speed", ["0s", "500ms", "2s"]), "line 3: the time is '500ms'"),
        (format_log("time,speed", speeds=[0, "1.2.3", 1]), "line 3: speed is '1.2.3'"),
        (format_log("time,speed (rpm)", row="{},{} rad/s"), "line 2: the value is '0 rad/s'"),
        (format_log("Sample,speed", [1, 2, 3]), "no column is called time"),
        (format_log("u,speed", [1, 3, 2]), "no column is called time, so u was taken"),
        ("O,0\n1,2\n2,3\n", "line 1: the time is 'O'"),
        (format_log("speed,y"), "needs a column called time"),
        (format_log("time  motor speed  load", row="{} {} 1"), "4 names head 3 columns"),
        (format_log("time,speed,speed", row="{},{},1"), "more than one column called speed"),
        (format_log("time,sped"), "did you mean 'sped'"),
    ],
)
def test_ambiguous_log_is_rejected(content, message):
    with pytest.raises(ValueError, match=message):
        Log(write_log(content)).read({"speed": "rad/s"})


def test_names_that_look_like_times_counters_or_units_are_still_signals():
    log = Log(
        write_log("t,T,t1,ID,h_bar,T_c,Set Point,heater\n0,1,2,3,4,5,6,ON\n1,9,8,7,6,5,4,off\n")
    )
    units = {
        "T": "K",
        "T1": "K",
        "id": "A",
        "h_bar": "m",
        "T_c": "K",
        "set_point": "",
        "Heater": "",
    }
    times, values = log.read(units)
    assert times.tolist() == [0, 1]
    assert values.tolist() == [[1, 2, 3, 4, 5, 6, 1], [9, 8, 7, 6, 5, 4, 0]]
    with pytest.raises(ValueError, match="one column for both id and Id"):
        log.read({"id": "", "Id": ""})


def test_multirate_columns_are_merged_by_time():
    content = "time,u,time,y\n10:00:01,1,10:00:00,5\n10:00:02,2,10:00:02,6\n"
    times, values = Log(write_log(content)).read({"y": "", "u": ""}, "ms")
    assert_array_equal(times - times[0], [0, 1000, 2000])
    assert_array_equal(values, [[5, np.nan], [np.nan, 1], [6, 2]])


@pytest.mark.parametrize(
    "source",
    ["u,Ts,\n1,4,\n3,,\n2,,\n", {"u": [1, 3, 2], "dt": 4}, {"u": [1, 3, 2], "T": [0, 4, 8]}],
)
def test_a_log_without_a_column_called_time(source):
    times, values = Log(write_log(source) if isinstance(source, str) else source).read({"u": ""})
    assert (times.tolist(), values.ravel().tolist()) == ([0, 4, 8], [1, 3, 2])


def test_frames_and_dicts():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"Speed (rpm)": RPM, "note": "x", "TIME": MOMENTS})
    for source in (
        frame,
        frame[::-1],
        frame.set_index("TIME"),
        frame.set_index("TIME").tz_localize("UTC").rename_axis(None),
        frame.assign(TIME=frame.TIME - frame.TIME[0]),
        frame.to_records(),
        frame.to_dict("list"),
        pandas.DataFrame({"speed": SPEEDS}, index=TIMES),
        pandas.DataFrame({("t", "ms"): MILLIS, ("speed", "rpm"): RPM}),
        {sympy.Symbol("speed"): np.c_[SPEEDS], "t": np.float32(TIMES)},
        {"t": [0, 0.25, 0.5, 1, 2], "speed": [0, None, 100, np.nan, 120]},
    ):
        assert_reads_expected_speeds(source)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({}, "the log is empty"),
        ({"t": [0, 1], "u": [1]}, "u in the log has 1 values, not 2"),
        ({"t": [0, 1], "u": np.eye(2)}, "must be one column"),
        ({"t": [0, 1], "u": [1, "1x"]}, "the log, row 1: u is '1x'"),
        (np.eye(2), "a path, a DataFrame or a dict"),
    ],
)
def test_invalid_frame_is_rejected(source, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Log(source).read({"u": ""})


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20))
def test_numbers_in_a_dict_round_trip(numbers):
    times = np.arange(len(numbers)) / 8
    read = Log({"time": times, "y": numbers}).read({"Y": ""})
    assert (read[0].tolist(), read[1].ravel().tolist()) == (times.tolist(), numbers)


def write_workbook(**sheets):
    workbook = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save("log.xlsx")
    return "log.xlsx"


@pytest.mark.parametrize(
    "times", [TIMES, MOMENTS, [m.time() for m in MOMENTS], [m - START for m in MOMENTS]]
)
def test_workbooks(times):
    rows = [(None, time, speed) for time, speed in zip(times, RPM, strict=True)]
    data = [["Rig 2"], [], [None, "Time", "Speed (rpm)"], *rows]
    assert_reads_expected_speeds(write_workbook(notes=[["made on Monday"]], data=data))


def test_sheet_selection_and_uncalculated_formula():
    head = ["t", "speed", "load"]
    write_workbook(a=[head, [0, 1.234, 5], [1, 2, 6]], b=[head, [0, 1, 1], [1, "=B2+1", 1]])
    assert Ramps("log.xlsx:A!speed") == Ramps([(0, 1.234), (1, 2)])
    with pytest.raises(ValueError, match=r"sheets a, b; choose one, as in log\.xlsx:a!"):
        Log("log.xlsx")
    with pytest.raises(ValueError, match="cell B3: the formula was never calculated"):
        Log("log.xlsx:b!")
