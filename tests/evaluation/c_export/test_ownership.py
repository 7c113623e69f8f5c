"""An export replaces its own files and no others."""

import pytest
from controllers import cart, k, u, x

from qcodesign.evaluation import export_c

HANDWRITTEN = b"/* Firmware at 20 \xb0C. */\nint read_sensor(void);\n"


@pytest.fixture(scope="module")
def plant():
    return cart(control={u: -k * x})


def read_directory(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.mark.parametrize("name", ["controller.c", "controller.h"])
@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: HANDWRITTEN, "not written by qcodesign"),
        (lambda text: text + HANDWRITTEN, "was edited"),
        (lambda text: text.replace(b"#include", b"#import").replace(b"0.02", b"0.2"), "was edited"),
    ],
)
def test_a_users_file_is_kept_and_neither_file_is_written(plant, name, edit, message, tmp_path):
    export_c(plant, [1, 1], tmp_path)
    (tmp_path / name).write_bytes(edit((tmp_path / name).read_bytes()))
    before = read_directory(tmp_path)
    with pytest.raises(FileExistsError, match=f"{name} .*{message}"):
        export_c(plant, [2, 1], tmp_path, precision="float")
    assert read_directory(tmp_path) == before


def test_an_export_is_replaced_whatever_its_line_endings(plant, tmp_path):
    for path in export_c(plant, [1, 1], tmp_path):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    _, source = export_c(plant, [2, 1], tmp_path)
    assert "s->gains.k = 2.0;" in source.read_text()
    assert sorted(read_directory(tmp_path)) == ["controller.c", "controller.h"]


def test_an_export_without_a_checksum_is_replaced_after_a_backup(plant, tmp_path):
    unsigned = b"/* The controller of oven, written by qcodesign. */\n" + HANDWRITTEN
    (tmp_path / "controller.c").write_bytes(unsigned)
    (tmp_path / "controller.c.bak").write_bytes(b"older")
    export_c(plant, [2, 1], tmp_path)
    files = read_directory(tmp_path)
    assert b"s->gains.k = 2.0;" in files["controller.c"]
    assert (files["controller.c.bak"], files["controller.c.bak2"]) == (b"older", unsigned)


def test_overwrite_keeps_a_handwritten_source(qcodesign_command, tmp_path):
    (tmp_path / "controller.c").write_bytes(HANDWRITTEN)
    result = qcodesign_command(
        f"export servo-v1 --out {tmp_path} --params 9,500,20,4000 --overwrite"
    )
    assert result[0] != 0
    assert read_directory(tmp_path) == {"controller.c": HANDWRITTEN}
