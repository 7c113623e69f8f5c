"""MkDocs hooks: the home page, the reference, and the repository's files that pages link to."""

import os
import re
import shutil
import tempfile
from pathlib import Path

import reference
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"
CODE_OR_LINK = re.compile(r"^```.*?^```|\]\((?!https?:|#)(?P<path>[^)#\s]+)", re.S | re.M)
LANGUAGES = {".py": "python", ".toml": "toml", ".cfg": "ini", ".yml": "yaml", "": "text"}
UNSEARCHED = "---\nsearch:\n  exclude: true\n---\n"

_sources = tempfile.TemporaryDirectory()


@event_priority(100)  # before mkdocstrings reads its settings
def on_config(config: MkDocsConfig) -> None:
    """mkdocstrings reads directories, so lay them out as setup.cfg installs them."""
    package = Path(_sources.name) / "qcodesign"
    shutil.rmtree(package, ignore_errors=True)
    for name in ("common", *reference.PACKAGES):
        shutil.copytree(ROOT / name, package / name, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "__init__.py").touch()
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_sources.name]
    config.nav[-1]["Reference"] += ["reference/commands.md"] + [
        {name.removeprefix("qcodesign."): reference.get_page_path(name)}
        for name in reference.import_public_modules()
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the generated pages, and point links that leave docs/ at copies inside the site."""
    pages, linked = reference.generate_pages(), []
    written = {file.src_uri: DOCS / file.src_uri for file in files.documentation_pages()}
    for uri, path in (written | {"index.md": README}).items():
        pages[uri] = _rewrite_links(path, linked) + pages.get(uri, "")
    while linked:
        path = linked.pop()
        pages[_get_uri(path)] = UNSEARCHED + _render_source(path, linked)
    for uri, text in pages.items():
        if uri in written:
            files.remove(files.src_uris[uri])
        files.append(File.generated(config, uri, content=text))


def _get_uri(path: Path) -> str:
    if path == README:
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"source/{path.relative_to(ROOT).as_posix().replace('.', '-')}.md"


def _rewrite_links(page: Path, linked: list[Path]) -> str:
    """A link that leads nowhere stays as it is, for MkDocs to report."""

    def replace(match: re.Match[str]) -> str:
        if not match["path"] or not (target := (page.parent / match["path"]).resolve()).exists():
            return match[0]
        if _get_uri(target).startswith("source/"):
            linked.append(target)
        return f"]({_get_uri(target)}"

    return CODE_OR_LINK.sub(replace, page.read_text(encoding="utf-8"))


def _render_source(path: Path, linked: list[Path]) -> str:
    """A file's text, or a directory's entries."""
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_file():
        text = path.read_text(encoding="utf-8")
        return f"{title}````{LANGUAGES.get(path.suffix, 'text')}\n{text}````\n"
    lines = []
    for entry in sorted(path.glob("[!_.]*")):
        if entry.suffix in LANGUAGES:
            linked.append(entry)
            link = Path(os.path.relpath(_get_uri(entry), Path(_get_uri(path)).parent)).as_posix()
            lines.append(f"- [`{entry.name}`]({link})")
        else:
            lines.append(f"- `{entry.name}`")
    return title + "\n".join(lines)
