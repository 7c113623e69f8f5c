"""Encodings, separators and number formats of tables."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.common.io.tables import read_table

CLEAN = "Zeit,Größe\n0,-1.5\n0.25,1234.5\n"
VALUES = [[0, -1.5], [0.25, 1234.5]]


@pytest.fixture(scope="module")
def read_numbers(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path)
        return [[table.parse_number(row, column) for column in (0, 1)] for row in table.rows]

    return read


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(read_numbers, encoding, mark):
    assert read_numbers((mark + CLEAN).encode(encoding)) == VALUES
    assert read_numbers((mark + CLEAN.partition("\n")[2]).encode(encoding)) == VALUES


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("cp1252"),
        CLEAN.encode("cp850"),
        "時間,速度\n0,-1.5\n0.25,1234.5".encode("shift-jis"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n") + ",,,\r\n\x1a",
        "Cycle, second try\n0;-1,5\n0,25;1.234,5\n",
        "sep=;\nt;v\n0;−1,5\n0,25;1\xa0234,5\n",
        "A title; and more,\n\n,\nt,v\ns,rad/s\n0, -1.5\n\n# a remark\n.25,\t1.2345E+3\n",
        "t\tv\n0\t-1,5\n0,25\t1234,5\n",
        '"t","v"\n"0","-1.5"\n"0.25","1,234.5"\n',
        '0,"-1,5"\n"0,25","1234,5"\n',
        "```csv\n０,-１．５\n0.25,1234.5\n```\n",
        ",,\n,t,v\n,0,-1.5\n,0.25,1234.5\n",
        "# saved by NumPy, version 2\n  0   -1.5\n 0.25 1234.5\n",
    ],
)
def test_layouts(read_numbers, content):
    assert read_numbers(content) == VALUES


@pytest.mark.parametrize(
    ("content", "value"),
    [("0,5;1,234", 1.234), ("0,5;1.234", 1234), ('0.5,"1,234"', 1234), ("1,1.234", 1.234)],
)
def test_other_numbers_disambiguate_the_decimal_mark(read_numbers, content, value):
    assert read_numbers(content)[0][1] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('t,v\n\n1,"1,234"\n', "line 3: column 2 is '1,234', which could mean 1.234 or 1234"),
        ("1;1,234\n", "could mean"),
        ("1;1.234\n", "could mean"),
        ("0;0.5\n1;0,5\n2;1,234\n", "line 3: .* could mean"),
        ("sep=,\n0,1\n1,5 rpm\n", "line 3: column 2 is '5 rpm', which is not a finite number"),
        ("t,v\nNaN,#N/A\n1,2\n", "line 2: column 1 is 'NaN'"),
        ("0,1e999\n", "not a finite number"),
        ("0,1\n1,\n", "line 2: column 2 is missing"),
        ('0,1\n1,"2\n3,4\n', "line 2: a quotation mark is never closed"),
        ("\n,,\n", "is empty"),
        (b"PK\x03\x04", "save it as CSV"),
        (CLEAN.encode("utf-16")[:-1], "line 3: .* truncated"),
    ],
)
def test_error_names_line_and_cause(read_numbers, content, message):
    with pytest.raises(ValueError, match=message):
        read_numbers(content)


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " ."]),
)
def test_numbers_round_trip(read_numbers, rows, style):
    separator, mark = style
    lines = (separator.join(f"{value:.17e}".replace(".", mark) for value in row) for row in rows)
    assert read_numbers("\n".join(lines)) == list(map(list, rows))


@pytest.mark.parametrize("header", ["T (°C)", "flow (m³/h)", "M (MN·m)", "Température", "t (µs)"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
@pytest.mark.parametrize("row_count", [1, 600])
def test_one_western_word_among_numbers_is_decoded(tmp_path, header, encoding, row_count):
    body = "".join(f"{index},{20 + 0.13 * index:.2f}\n" for index in range(row_count))
    (path := tmp_path / "table.csv").write_text(f"t,{header}\n{body}", encoding)
    assert read_table(path).header.cells == ("t", header)


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "скорость"), ("gbk", "温度")])
def test_encoding_argument_overrides_detection(tmp_path, encoding, name):
    (path := tmp_path / "table.csv").write_text(f"t,{name}\n0,1\n", encoding)
    assert read_table(path, encoding=encoding).header.cells == ("t", name)
    with pytest.raises(ValueError, match=r"line 1: the byte .* is not valid utf-8"):
        read_table(path, encoding="utf-8")
    with pytest.raises(ValueError, match="'klingon' is not a known text encoding"):
        read_table(path, encoding="klingon")


def test_zero_padding_after_power_loss_is_ignored(read_numbers):
    assert read_numbers(CLEAN.encode() + bytes(400)) == VALUES
