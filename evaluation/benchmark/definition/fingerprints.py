"""Fingerprints of the source files that determine a task's result.

They detect which stored results an update invalidates; a version number would invalidate all.
"""

import ast
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ....agents.registry import AGENTS
from ...reports.formatting import abbreviate_names
from .experiment import RL_ALGORITHMS
from .sources import compute_digest

# The fingerprint of each file, by its path relative to `ROOT`.
CodeFingerprints = Mapping[str, str]

ROOT = Path(__file__).parents[3]
_DISPLAY_ONLY_FILES = ("envs/rendering.py", "common/progress.py")
_EPISODE_FILES = (
    "evaluation/benchmark/records/rows.py",
    "evaluation/benchmark/execution/tasks.py",
    "evaluation/episodes/runner.py",
)
# The component that a message names for each path prefix. The first match applies.
_COMPONENTS = {
    "envs/": "the environments and their simulation",
    "common/": "the common utilities",
    "agents/rl/": "reinforcement learning",
    "agents/": "the agents",
    "": "the episode runner",
}


class _ModuleAnalysis(NamedTuple):
    """A module's fingerprint, and the (level, path) of each module it may import relatively."""

    fingerprint: str
    relative_imports: list[tuple[int, str]]


def _normalize_syntax_tree(node: Any) -> Any:
    """Convert a syntax tree to nested lists that are the same in every Python version.

    Docstrings are omitted, and so are empty fields, since new Python versions add such fields.
    """
    if isinstance(node, list):
        return [_normalize_syntax_tree(item) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):  # Some Python versions pad f-strings with empty strings.
        parts = [part for part in node.values if getattr(part, "value", None) != ""]
        return ["f", *map(_normalize_syntax_tree, parts)]
    if not isinstance(node, ast.AST):
        return node
    fields = (
        (name, _normalize_syntax_tree(value)) for name, value in sorted(ast.iter_fields(node))
    )
    nonempty_fields = [(name, value) for name, value in fields if value not in (None, [])]
    return [type(node).__name__, *nonempty_fields]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@functools.cache
def _analyze_module(source: bytes) -> _ModuleAnalysis:
    tree = ast.parse(source)
    # In `from .package import name`, both `package` and `package.name` may be modules.
    relative_imports = [
        (node.level, f"{node.module or ''}{suffix}".strip(".").replace(".", "/"))
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.level
        for suffix in ("", *(f".{alias.name}" for alias in node.names))
    ]
    return _ModuleAnalysis(compute_digest(ascii(_normalize_syntax_tree(tree))), relative_imports)


def _find_import_closure(entry_point: Path) -> set[Path]:
    """Return ``entry_point`` and the files in ``agents/`` that it imports, also transitively."""
    closure, pending = {entry_point}, [entry_point]
    while pending:
        file = pending.pop()
        for level, name in _analyze_module(file.read_bytes()).relative_imports:
            module = file.parents[level - 1] / name
            for path in (module.with_suffix(".py"), module / "__init__.py"):
                if path not in closure and path.is_relative_to(ROOT / "agents") and path.is_file():
                    closure.add(path)
                    pending.append(path)
    return closure


def fingerprint_agent_code(agent: Any) -> CodeFingerprints:
    """Return the fingerprints of the files that an agent's trainings and episodes depend on.

    Args:
        agent: The name of a built-in agent. Any other value stands for a user-defined agent, which
            may depend on all of ``agents/``.
    """
    fingerprints, entry_point = {}, "agents/__init__.py"
    if agent in RL_ALGORITHMS:
        entry_point = "agents/rl/warm_start.py"
    elif isinstance(agent, str) and agent in AGENTS:
        factory = AGENTS[agent]
        agent_class = getattr(factory, "func", factory)
        module = agent_class.__module__.partition(".")[2].replace(".", "/")
        if module.startswith("agents/"):
            entry_point = f"{module}.py"
        # Only the agent's own registry entry counts, so that adding an agent invalidates no other.
        fingerprints[f"agents/registry.py:{agent}"] = compute_digest(
            agent_class.__qualname__, getattr(factory, "keywords", {})
        )
    files = {*ROOT.glob("common/**/[!.]*.py"), *ROOT.glob("envs/**/[!.]*.py")}
    files |= _find_import_closure(ROOT / entry_point)
    files |= {ROOT / name for name in _EPISODE_FILES}
    files -= {ROOT / name for name in _DISPLAY_ONLY_FILES}
    for file in sorted(files):
        analysis = _analyze_module(file.read_bytes())
        fingerprints[file.relative_to(ROOT).as_posix()] = analysis.fingerprint
    return fingerprints


def compute_code_id(fingerprints: CodeFingerprints) -> str:
    """Return the digest by which a stored record refers to ``fingerprints``."""
    return compute_digest(sorted(fingerprints.items()))


def find_changed_files(old: CodeFingerprints, new: CodeFingerprints) -> set[str]:
    """Return the paths of the files that were edited, added or removed."""
    return {name for name, _ in old.items() ^ new.items()}


def describe_changes(files: Iterable[str]) -> str:
    """FileFormat the paths ``files`` for a message, grouped by component."""
    by_component: dict[str, list[str]] = {}
    for file in sorted(files):
        component = next(name for prefix, name in _COMPONENTS.items() if file.startswith(prefix))
        by_component.setdefault(component, []).append(file)
    return "; ".join(
        f"{component} ({abbreviate_names(paths)})" for component, paths in by_component.items()
    )
