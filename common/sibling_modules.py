"""Run a user's file so that it can import its sibling modules, the files in the same directory.

Each directory becomes a package with a unique name, and an import of a sibling is compiled with
the qualified name: ``import model`` as ``import package.model``.

Putting the directory on ``sys.path`` is not enough. ``sys.modules`` has one entry for ``model``, so
an import inside a function, which runs after loading, would get the ``model.py`` of whichever
directory came first. A sibling would also shadow a library's import of the same name.
"""

import ast
import hashlib
import importlib
import importlib.util
import re
import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]

from .io.text import decode_text

PACKAGE_PREFIX = "qcodesign_user_"


class _FileVersion(NamedTuple):
    modification_time_ns: int
    size: int


def _get_file_version(path: Path) -> _FileVersion | None:
    """Return the metadata that shows whether `path` has changed; None if it does not exist."""
    return _FileVersion(path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def read_source(path: Path) -> str | bytes:
    """Return the source in `path`, decoded with the detected encoding.

    A file with an encoding declaration is returned as bytes for Python to decode, unless it was
    saved as UTF-16 or UTF-32.
    """
    raw = path.read_bytes()
    has_declaration = re.match(rb"(.*\n)?[ \t]*#.*coding[:=]", raw) and b"\0" not in raw
    return raw if has_declaration else decode_text(raw, path).content


class _ImportQualifier(ast.NodeTransformer):
    """Prefixes the name of `package` to each import of a sibling module in the file `filename`."""

    def __init__(self, package: "_DirectoryPackage", filename: str) -> None:
        self._package, self._filename = package, filename

    def _is_sibling(self, module_name: str) -> bool:
        return self._package.provides_module(module_name.partition(".")[0], self._filename)

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.ImportFrom:
        if node.module and not node.level and self._is_sibling(node.module):
            node.module = f"{self._package.name}.{node.module}"
        return node

    def visit_Import(self, node: ast.Import) -> ast.Import:
        aliases, node.names = node.names, []
        for alias in aliases:
            if not self._is_sibling(alias.name):
                node.names.append(alias)
                continue
            top_level_name = alias.name.partition(".")[0]
            # Without "as", ``import a.b`` loads a.b and then binds a.
            names = [alias.name] if alias.asname else dict.fromkeys([alias.name, top_level_name])
            for name in names:
                qualified = ast.alias(
                    f"{self._package.name}.{name}", alias.asname or top_level_name
                )
                node.names.append(ast.copy_location(qualified, alias))
        return node


class _SiblingLoader(SourceFileLoader):
    """Compiles a file with qualified imports, bypassing the bytecode cache."""

    def __init__(self, name: str, path: str, package: "_DirectoryPackage") -> None:
        super().__init__(name, path)
        self._package = package

    def get_code(self, fullname: str | None) -> CodeType:
        path = Path(self.path)
        self._package.file_versions[path] = _get_file_version(path)
        tree = ast.parse(read_source(path), self.path)
        tree = _ImportQualifier(self._package, self.path).visit(tree)
        return compile(tree, self.path, "exec", dont_inherit=True)


class _DirectoryPackage:
    """The package of a user's directory, and the meta path finder of its modules.

    Attributes:
        name: The package's name, which is derived from `directory`.
        file_versions: The version of each file when it was compiled.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.name = PACKAGE_PREFIX + hashlib.sha256(bytes(directory)).hexdigest()[:12]
        self.file_versions: dict[Path, _FileVersion | None] = {}
        package = sys.modules[self.name] = ModuleType(self.name)
        package.__path__ = [str(directory)]
        cloudpickle.register_pickle_by_value(package)  # Another process could not import it.
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith(f"{self.name}.") else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _SiblingLoader(name, spec.loader.path, self)
        return spec

    def provides_module(self, name: str, importer_filename: str) -> bool:
        """Return True if ``import name`` in `importer_filename` refers to a sibling module."""
        if module := sys.modules.get(f"{self.name}.{name}"):
            return vars(module).get("__file__", "") != importer_filename
        spec = PathFinder.find_spec(name, [str(self.directory)])
        if spec is None or name in sys.builtin_module_names:
            return False
        if spec.origin is None:  # As in Python, a namespace package has the lowest precedence.
            return name not in sys.modules and importlib.util.find_spec(name) is None
        # A sibling that the user's program has already imported is reused, not loaded twice.
        imported_filename = getattr(sys.modules.get(name), "__file__", None)
        return spec.origin not in (importer_filename, imported_filename)

    def load_file(self, file: Path) -> ModuleType:
        """Return the module of `file`, executing it unless it is loaded and up to date."""
        if any(_get_file_version(path) != old for path, old in self.file_versions.items()):
            self._unload_modules()
        name = f"{self.name}.{file.stem.replace('.', '-')}"
        if name in sys.modules and vars(sys.modules[name]).get("__file__") != str(file):
            name += "-py"  # The directory also has a package of that name.
        if name not in sys.modules:
            importlib.invalidate_caches()
            loader = _SiblingLoader(name, str(file), self)
            spec = ModuleSpec(name, loader, origin=str(file))
            spec.has_location = True
            sys.modules[name] = importlib.util.module_from_spec(spec)
            try:
                loader.exec_module(sys.modules[name])
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]

    def _unload_modules(self) -> None:
        self.file_versions.clear()
        prefix = f"{self.name}."
        for name in [name for name in sys.modules if name.startswith(prefix)]:
            del sys.modules[name]
            vars(sys.modules[self.name]).pop(name.removeprefix(prefix), None)


_packages: dict[Path, _DirectoryPackage] = {}


def run_file(file: Path) -> ModuleType:
    """Return `file` as a module. It runs again only if a loaded file of its directory changed."""
    file = file.resolve()
    if file.parent not in _packages:
        _packages[file.parent] = _DirectoryPackage(file.parent)
    return _packages[file.parent].load_file(file)


def _list_imported_names(path: Path) -> list[str]:
    """Return the dotted names that the absolute imports in `path` may load, sorted."""
    names: set[str] = set()
    with suppress(SyntaxError, ValueError):  # Running the file reports these.
        for node in ast.walk(ast.parse(read_source(path))):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.add(node.module)
                names.update(f"{node.module}.{alias.name}" for alias in node.names)
    return sorted(names)


def find_local_imports(file: Path) -> list[Path]:
    """Return `file`, then the files of the sibling modules and packages that it imports.

    Imports are followed transitively, without running any code.
    """
    files = [file]
    for path in files:  # The list grows during the loop.
        for name in _list_imported_names(path):
            parts = name.split(".")
            top_level = file.parent / parts[0]
            candidates = [
                top_level.with_suffix(".py"),
                file.parent.joinpath(*parts).with_suffix(".py"),
            ]
            if (top_level / "__init__.py").is_file():
                candidates += sorted(top_level.rglob("*.py"))
            files += [
                item for item in dict.fromkeys(candidates) if item.is_file() and item not in files
            ]
    return files
