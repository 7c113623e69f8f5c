from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from qcodesign.evaluation.benchmark import read_csv
from qcodesign.scripts import bench, main

app = typer.Typer()
app.command(cls=bench.Command)(bench.command)


def test_list_flags_take_space_separated_values(user_file, run_in_process):
    arguments = (
        "--envs user_code.py Consensus1 --agents=fixed random --seeds 2 --workers 1 --out out"
    )
    result = CliRunner().invoke(app, arguments.split(), catch_exceptions=False)
    assert result.exit_code == 0
    assert [(row.env, row.agent, row.seed) for row in read_csv("out/results.csv")] == [
        (env, agent, seed)
        for env in ("user_code.py", "consensus1")
        for agent in ("fixed", "random")
        for seed in (0, 1)
    ]
    assert Path("out/summary.md").read_text(encoding="utf-8") in result.output


def test_option_flag_is_merged_into_every_environment(user_file, run_in_process):
    Path("plan.toml").write_text(
        'envs = ["user_code.py",\n'
        '{ name = "user_code.py", label = "b", options = { interval = 0.5 } }]\n'
        'agents = ["user_code.py:make_fixed_agent"]\nseeds = 1'
    )
    arguments = ["plan.toml", "--option", "duration=2", "--out", "out"]
    CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert [row.decisions for row in read_csv("out/results.csv")] == [2, 4]


def test_main_command_parses_list_flags():
    arguments = "bench --envs motor consensus1 --agents fixed randon --out out"
    assert "did you mean 'random'" in str(CliRunner().invoke(main.app, arguments.split()).exception)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--envs motor", "give --envs and --agents"),
        ("plan.toml --suite quick", "not both"),
        ("--suite quik", "did you mean 'quick'"),
        ("--suite quick --seeds 0", "seeds must be"),
        ("--envs consensus1 --agents fixed --option speed=3", "environment consensus1: .*'speed'"),
        ("--suite quick --on-change kep", "did you mean 'keep'"),
        ("--suite quick --workers 0", "workers must be"),
    ],
)
def test_invalid_flags_are_reported(user_file, arguments, message):
    with pytest.raises(ValueError, match=message):
        CliRunner().invoke(app, [*arguments.split(), "--out", "out"], catch_exceptions=False)
