"""Print a pip constraints file that pins each of setup.cfg's dependencies to its lower bound."""

from configparser import ConfigParser
from pathlib import Path

from packaging.requirements import Requirement


def pin_lower_bound(requirement: Requirement) -> str:
    """Return the constraint ``name==version`` for the ``>=`` specifier of ``requirement``."""
    versions = [item.version for item in requirement.specifier if item.operator == ">="]
    if len(versions) != 1:
        raise SystemExit(f"setup.cfg: the requirement {requirement} needs one >= specifier")
    return f"{requirement.name}=={versions[0]}"


if __name__ == "__main__":
    config = ConfigParser()
    config.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    for line in config["options"]["install_requires"].strip().splitlines():
        print(pin_lower_bound(Requirement(line)))
