"""``qcodesign certify`` and its plot."""

import sys
from pathlib import Path

import numpy as np
import pytest
import sympy

from qcodesign.evaluation.certificates import certify, plot_region
from qcodesign.scripts.main import main

PENDULUM = str(Path(__file__).parents[3] / "examples" / "pendulum.py")
STABLE_ARGUMENTS = [PENDULUM, "--params", "12,4,10,2"]


@pytest.fixture
def run_certify(monkeypatch, capsys):
    def run_certify(*arguments):
        monkeypatch.setattr(sys, "argv", ["qcodesign", "certify", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            main()
        return exit_info.value.code, "".join(capsys.readouterr())

    return run_certify


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        ([*STABLE_ARGUMENTS, "--level", 1], 0, "proved at level 1"),
        (STABLE_ARGUMENTS, 0, "largest level proved"),
        ([*STABLE_ARGUMENTS, "--level", 50], 1, "counterexample: ["),
        ([*STABLE_ARGUMENTS, "--level", 1, "--budget", 10], 3, "budget"),
        (
            [
                *STABLE_ARGUMENTS,
                "--level",
                1,
                "--condition",
                "exponential",
                "--constant",
                "rate=90",
            ],
            1,
            "=90",
        ),
        ([*STABLE_ARGUMENTS, "--level", -1], 2, "level must be greater than 0"),
        ([*STABLE_ARGUMENTS, "--constant", "rate=1"], 2, "'rate'"),
        ([*STABLE_ARGUMENTS, "--plot", "region.txt"], 2, "picture format"),
        ([PENDULUM, "--params", "1,2"], 2, "kp, kd, a, b"),
        (["consensus1", "--params", "1,1,1,1,1", "--plot", "region.png"], 2, "2 states"),
    ],
)
def test_exit_codes(run_certify, arguments, code, text):
    actual_code, output = run_certify(*arguments)
    assert actual_code == code and text in output


def test_plot_is_replaced_only_with_overwrite(run_certify, tmp_path):
    image_path = tmp_path / "region.png"
    image_path.write_text("mine")
    arguments = [*STABLE_ARGUMENTS, "--level", 50, "--plot", image_path]
    assert run_certify(*arguments)[0] == 2 and image_path.read_text() == "mine"
    assert run_certify(*arguments, "--overwrite")[0] == 1
    assert image_path.read_bytes().startswith(b"\x89PNG")


def test_plot_fills_only_equilibrium_component(system):
    x, y = sympy.symbols("x y")
    plant = system([-x, -y], 1 - sympy.cos(x) + y**2 / 2, name="$\\broken$")
    figure = plot_region(plant, certify(plant, level=1.9))
    figure.draw_without_rendering()
    outline = figure.axes[0].collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(np.abs(outline).max(axis=0), [np.arccos(-0.9), 3.8**0.5], atol=0.03)
