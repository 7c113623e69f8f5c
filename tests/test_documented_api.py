"""The names that the last release documented still exist. documented_api.toml lists them."""

import importlib
import pkgutil
import tomllib
from pathlib import Path

import gymnasium
import pytest
import typer.main
from api_surface import list_members

from qcodesign.agents.registry import AGENTS
from qcodesign.agents.solvers import SOLVERS
from qcodesign.envs.plants.catalogue import CATALOGUE
from qcodesign.scripts.main import app

DOCUMENTED = tomllib.loads(Path(__file__).with_name("documented_api.toml").read_text("utf-8"))


def find_missing(section, get_names):
    entries = DOCUMENTED[section].items()
    missing = {key: set(names.split()) - set(get_names(key)) for key, names in entries}
    return {key: names for key, names in missing.items() if names}


@pytest.mark.parametrize(("module_name", "names"), DOCUMENTED["modules"].items())
def test_documented_imports_work(module_name, names):
    module = importlib.import_module(module_name)
    assert [name for name in names.split() if not hasattr(module, name)] == []


def test_documented_arguments_and_members_exist():
    assert find_missing("members", lambda path: list_members(pkgutil.resolve_name(path))) == {}


def test_documented_flags_exist():
    commands = typer.main.get_command(app).commands

    def list_flags(name):
        return [flag for item in commands[name].params for flag in item.opts + item.secondary_opts]

    assert find_missing("flags", list_flags) == {}


def test_documented_registry_entries_exist():
    registries = {
        "ids": gymnasium.registry,
        "environments": CATALOGUE,
        "agents": AGENTS,
        "solvers": SOLVERS,
    }
    assert find_missing("registries", registries.get) == {}
