"""The manual's examples run, its links resolve, and its generated parts are complete.

.ci/run builds the site, which also checks anchors, and runs the tutorial's notebook.
"""

import importlib
import pkgutil
import re
import runpy
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
import typer.main

from qcodesign.evaluation import datasets
from qcodesign.evaluation.benchmark.definition.experiment_file import FILE_VERSION
from qcodesign.evaluation.benchmark.execution import running
from qcodesign.evaluation.benchmark.records.csv_file import CSV_VERSION
from qcodesign.scripts.main import SUBCOMMANDS, app

ROOT = Path(__file__).parents[1]
PACKAGES = ["envs", "agents", "evaluation"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
EXAMPLES = [page for page in PAGES if page != TUTORIAL and b"```" in page.read_bytes()]


def extract_code_blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def extract_command_lines(text):
    lines = (line.removeprefix("$ ") for line in text.replace("\\\n", " ").splitlines())
    return [line.removeprefix("qcodesign ") for line in lines if line.startswith("qcodesign ")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_link_targets_exist(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def load_tool(name):
    return runpy.run_path(str(ROOT / "docs" / "tools" / f"{name}.py"))


def test_notebook_matches_tutorial():
    stored = nbformat.read(TUTORIAL.with_suffix(".ipynb"), as_version=4)
    generated = load_tool("tutorial")["as_notebook"](TUTORIAL.read_text(encoding="utf-8"))
    assert stored.cells == generated.cells, "run: python docs/tools/tutorial.py"
    code = [cell.source + "\n" for cell in stored.cells if cell.cell_type == "code"]
    assert code == [
        text for language, text in extract_code_blocks(TUTORIAL) if language == "python"
    ]


@pytest.fixture(scope="module")
def reference():
    return load_tool("reference")["generate_pages"]()


@pytest.mark.parametrize("package", PACKAGES)
def test_the_reference_has_every_public_name(package, reference):
    """The site's build fails if one of these links has no description to lead to."""
    top = importlib.import_module(f"qcodesign.{package}")
    parts = pkgutil.walk_packages(top.__path__, f"{top.__name__}.")
    assert top.__all__
    for module in [top, *(importlib.import_module(part.name) for part in parts)]:
        for name in getattr(module, "__all__", []):
            assert f"[`{name}`][" in reference[f"reference/{module.__name__}.md"]


@pytest.mark.parametrize("command", ["", *SUBCOMMANDS])
def test_the_reference_has_every_flag_that_the_help_shows(command, reference, qcodesign_command):
    _, shown = qcodesign_command(f"{command} --help")
    flags = set(re.findall(r"^\W{0,5}?(--\w[\w-]*)", shown, re.M))
    title = f"## qcodesign {command}".strip() + "\n"
    section = reference["reference/commands.md"].split(title)[1].split("\n## ")[0]
    assert flags - set(re.findall(r"<code>(--[\w-]+)", section)) == {"--help"}


def test_the_table_of_format_versions_matches_the_code():
    files = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    source = "".join(path.read_text(encoding="utf-8") for path in files)
    versions = dict(re.findall(r'= FileFormat\("([\w-]+)", (\d+)\)', source))
    versions |= {"table": str(CSV_VERSION), "experiment": str(FILE_VERSION)}
    versions["dataset"] = str(datasets.FORMAT_VERSION)
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert dict(re.findall(r"^\| ([\w-]+) \| (\d+) \|", page, re.M)) == versions


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, qcodesign_command):
    """Python and bash blocks run in order. Console blocks take minutes, so they are only parsed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        running, "get_thread_count", lambda: 1
    )  # Each worker takes seconds to start.
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    namespace = {"__name__": "example"}
    assert extract_code_blocks(page)
    for language, text in extract_code_blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "toml":
            (tmp_path / "experiment.toml").write_text(text, encoding="utf-8")
        for line in extract_command_lines(text):
            if language == "bash":
                code, printed = qcodesign_command(line)
                stated = re.search(r"# exit code (\d)", line)
                assert code == (int(stated[1]) if stated else 0), f"{line}\n{printed}"
            else:
                name, *arguments = shlex.split(line, comments=True)
                typer.main.get_command(app).commands[name].make_context(name, arguments)


@pytest.mark.parametrize("package", ["common", *PACKAGES])
def test_source_directories_are_small_packages(package):
    """The bound keeps a directory readable at a glance."""
    for directory in {path.parent for path in (ROOT / package).rglob("*.py")}:
        entries = [path.name for path in directory.iterdir() if path.name != "__pycache__"]
        assert "__init__.py" in entries, directory
        assert len(entries) <= 14, directory
