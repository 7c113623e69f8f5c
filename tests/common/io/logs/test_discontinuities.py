"""Clock faults, damaged rows and error codes, against the uncorrupted run."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qcodesign.agents.identification.data.records import read_records
from qcodesign.common.io.logs.log import Log
from qcodesign.envs import Steps, dead_time_plant

pytestmark = pytest.mark.filterwarnings("error")

TIME = np.arange(300.0)


def simulate_step(seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.05, TIME.size)
    return (21 + 32 * (1 - np.exp(-(TIME - 38).clip(0) / 120)) + noise).round(2)


OUTPUT = simulate_step()
INPUT = 40.0 * (TIME >= 30)
ROWS = [f"{t:g},{u:g},{y:.2f}" for t, u, y in zip(TIME, INPUT, OUTPUT, strict=True)]


@pytest.fixture
def write_log(tmp_path):
    def write_rows(rows, header="time,u,y", ending="\n"):
        (path := tmp_path / "log.csv").write_text("\n".join([header, *rows]) + ending)
        return path

    return write_rows


def read_output(source, **options):
    time, values = Log(source, **options).read({"y": ""})
    return time, values[:, 0]


def assert_reads_rows(source, indices=slice(None), **options):
    time, output = read_output(source, **options)
    assert_allclose(time, TIME[indices], atol=1e-6)
    assert_array_equal(output, OUTPUT[indices])


def format_timestamps(start, seconds):
    return [datetime.datetime.fromisoformat(start) + datetime.timedelta(0, s) for s in seconds]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("name", "ticks", "start", "period"),
    [
        ("micros", 1e6, 4_100_123_456, 2**32),
        ("time (ms)", 1e3, 2**32 - 70_500, 2**32),
        ("time (ms)", 1e3, 60_000, 2**16),
        ("time (s)", 1, 4200, 2**32 / 1e6),
        ("time (s)", 1, 86_300, 86_400),
    ],
)
def test_counter_rollovers_are_unwrapped(name, ticks, start, period, direction):
    counter = (start + ticks * TIME) % period
    with pytest.warns(UserWarning, match="rolls over"):
        assert_reads_rows({name: counter[::direction], "y": OUTPUT[::direction]})


def test_signed_counter_is_unwrapped():
    counter = (1000 * TIME).astype(np.int64).astype(np.int16)
    with pytest.warns(UserWarning, match="rows 33, 99, 164, 230, 295: .* period 65536"):
        assert_reads_rows({"time (ms)": counter, "y": OUTPUT})


def test_clock_passes_midnight_several_times():
    clock = [moment.time() for moment in format_timestamps("2026-01-01 22:00", 1800 * TIME)]
    assert_array_equal(read_output({"time": clock, "y": OUTPUT})[0], 1800 * TIME)


@pytest.mark.parametrize(
    ("start", "jump"),
    [
        ("2026-03-29 01:58:30", 3600),
        ("2026-10-25 02:58:30", -3600),
        ("2026-03-08 01:58:30", 3600),
        ("2026-11-01 01:58:30", -3600),
    ],
)
def test_daylight_saving_is_removed_even_at_steady_state(start, jump):
    log = {"time": format_timestamps(start, TIME + jump * (TIME >= 90)), "y": np.ones(300)}
    with pytest.warns(UserWarning, match="row 90: a daylight-saving jump"):
        assert_array_equal(read_output(log)[0], TIME)


def test_missing_hour_on_another_day_is_a_gap():
    seconds = TIME + 3600 * (TIME >= 90)
    log = {"time": format_timestamps("2026-07-15 01:58:30", seconds), "y": np.ones(300)}
    with pytest.warns(UserWarning, match=r"row 90: a gap .* \+3601 s instead of 1"):
        assert_array_equal(read_output(log)[0], seconds)


@pytest.mark.parametrize("jump", [-90, -37.4, -3, 12, 3600, 1e7])
@pytest.mark.parametrize("seed", range(3))
def test_clock_step_or_restart_in_a_transient_is_removed(jump, seed):
    log = {"time": TIME + jump * (TIME >= 90), "u": INPUT, "y": simulate_step(seed)}
    with pytest.warns(UserWarning, match="row 90: the clock jumps"):
        assert_allclose(read_output(log)[0], TIME, atol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_real_gap_is_named_and_never_closed(seed):
    rng = np.random.default_rng(seed)
    start, length = rng.integers(10, 200), rng.integers(6, 80)
    indices = np.delete(np.arange(300), slice(start, start + length))
    output = simulate_step(seed) + rng.normal(0, rng.choice([0, 0.1, 1]), 300)
    with pytest.warns(UserWarning, match=f"row {start}: a gap"):
        assert_array_equal(read_output({"t": TIME[indices], "y": output[indices]})[0], indices)


def test_restart_with_discontinuous_signals_is_rejected(write_log):
    rows = ROWS + [f"{index},0,{20 + index % 3 / 100}" for index in range(50)]
    with pytest.raises(ValueError, match=r"line 302: .* 0 follows 299; .* logger restarted"):
        read_output(write_log(rows))


def test_shuffled_log_is_rejected(write_log):
    with pytest.raises(ValueError, match="times must"):
        read_output(write_log(np.random.default_rng(0).permutation(ROWS)))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0,40,33.00", "out of sequence"),
        ("99999,40,33.00", "out of sequence"),
        (",40,33.00", "no time"),
        ("ERR,40,33.00", "no time"),
        ("101,40,33.00", "same time"),
        ("100,4", "damaged"),
        ("100,40,3100,40,33.00", "damaged"),
        ("Rebooting...", "damaged"),
        *(
            (f"100,40,{code}", f"y is '{code}', which is treated as missing")
            for code in ("ERR", "Bad", "#N/A", "---", "I/O Timeout", "E01", "inf", "-1.#IND")
        ),
    ],
)
def test_faulty_row_is_dropped_and_named(write_log, row, message):
    with pytest.warns(UserWarning, match=f"log.csv, line 102: .*{message}"):
        assert_reads_rows(write_log([*ROWS[:100], row, *ROWS[101:]]), TIME != 100)


def test_error_code_in_the_first_row_does_not_hide_the_cell_unit(write_log):
    path = write_log(["0,Bad", "1,40%", "2,50%"], "time,y")
    with pytest.warns(UserWarning, match="line 2: y is 'Bad'"):
        assert read_output(path)[1].tolist() == [40, 50]


def test_retransmitted_rows_are_dropped(write_log):
    with pytest.warns(UserWarning, match="lines 102-121: dropped as copies"):
        assert_reads_rows(write_log(ROWS[:100] + ROWS[80:]))


@pytest.mark.parametrize("length", range(1, len(ROWS[-1])))
def test_last_row_truncated_anywhere_is_dropped(write_log, length):
    path = write_log([*ROWS[:-1], ROWS[-1][:length]], ending="")
    with pytest.warns(UserWarning, match="line 301: the last row, .* is truncated"):
        assert_reads_rows(path, slice(-1))


@pytest.mark.parametrize(
    ("values", "last", "is_truncated"),
    [
        (["52.3", "52.31"], "5", True),
        (["52.3", "52.31"], "52.", True),
        (["512", "513"], "51", True),
        (["1.25e-05", "1.35e-05"], "1.45", True),
        (["52.3", "52.31"], "52.4", False),
        (["100", "100"], "0", False),
    ],
)
def test_truncation_in_other_number_formats(write_log, recwarn, values, last, is_truncated):
    rows = [f"{index},{value}" for index, value in enumerate([*values * 10, last])]
    time, _ = read_output(write_log(rows, "time,y", ending=""))
    assert (len(time), len(recwarn)) == (21 - is_truncated, is_truncated)


def test_complete_last_row_needs_no_line_ending(write_log):
    assert_reads_rows(write_log(ROWS, ending=""))
    profile = write_log(["0,1.25", "1,1.75", "90,1"], "time,y", ending="")
    assert Steps(profile).points == ((0, 1.25), (1, 1.75), (90, 1))


def test_typo_in_a_profile_is_rejected(write_log):
    with pytest.raises(ValueError, match="line 3: y is 'l00'"):
        Steps(write_log(["0,0", "1,l00", "2,5"], "time,y"))


def test_rows_sorted_by_tag_are_unwrapped_separately(write_log):
    rows = [f"{1000 * t % 2**16:g},{tag},1" for tag in "uy" for t in TIME]
    with pytest.warns(UserWarning, match="rolls over"):
        time, values = Log(write_log(rows, "millis,tag,value")).read({"u": "", "y": ""})
    assert_array_equal(time, TIME)
    assert np.isfinite(values).all()


@pytest.mark.parametrize(
    "log",
    [
        {"u": INPUT, "y": OUTPUT},
        {"y": OUTPUT},
        {"u": TIME, "y": OUTPUT},
        {"other": OUTPUT[::-1] % 1, "y": OUTPUT},
        {"sample": range(300), "y": OUTPUT},
        {"k": range(1, 301), "y": OUTPUT},
    ],
)
def test_sample_time_replaces_a_missing_time_column(log):
    time, output = read_output(log, sample_time=0.1, signal_names=["u", "y"])
    assert_array_equal(time, TIME / 10)
    assert_array_equal(output, OUTPUT)


@pytest.mark.parametrize("name", ["time", "x"])
def test_time_column_takes_precedence_over_sample_time(name):
    assert_reads_rows({name: TIME, "y": OUTPUT}, sample_time=0.1, signal_names=["y"])


@pytest.mark.parametrize("row", [",", "4"])
def test_lost_row_occupies_a_sample_without_a_time_column(write_log, row):
    rows = [line.partition(",")[2] for line in ROWS]
    rows[100] = row
    with pytest.warns(UserWarning, match="line 102"):
        assert_reads_rows(write_log(rows, "u,y"), TIME != 100, sample_time=1)


def test_record_uses_the_plant_sample_time_and_names_file_lines(write_log):
    plant = dead_time_plant(1.0, [10.0], sample_time=0.5, input="u", output="y")
    path = write_log([line.partition(",")[2] for line in ROWS], "# rig 2\nu,y")
    (record,) = read_records(plant, path, None)
    assert_array_equal(record.time, TIME / 2)
    assert record.format_rows([0, 5, 6, 7]) == f"{path}, lines 3, 8-10"
