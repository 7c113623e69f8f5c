"""Run docs/tutorial.md as a notebook, and renew that notebook and the page's results and pictures.

The Markdown is the source. A ``text`` block after a ``python`` block holds what that printed, and a
picture after them holds the figure that it drew.
"""

import argparse
import base64
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

PAGE = Path(__file__).resolve().parents[1] / "tutorial.md"
NOTEBOOK = PAGE.with_suffix(".ipynb")
STEP = re.compile(
    r"^```python\n(?P<code>.*?)\n```\n"
    r"(?:\n```text\n.*?^```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<file>[^)]+)\)\n)?",
    re.S | re.M,
)


def as_notebook(text: str) -> nbformat.NotebookNode:
    """The page's prose and code as cells, without its results."""
    cells, done = [], 0
    for step in STEP.finditer(text):
        cells.append(nbformat.v4.new_markdown_cell(text[done : step.start()].strip()))
        cells.append(nbformat.v4.new_code_cell(step["code"]))
        done = step.end()
    cells.append(nbformat.v4.new_markdown_cell(text[done:].strip()))
    cells = [cell for cell in cells if cell.source]
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def run(notebook: nbformat.NotebookNode) -> list[tuple[str, bytes]]:
    """What each code cell prints and draws, in a fresh kernel and an empty directory."""
    with tempfile.TemporaryDirectory() as directory:
        NotebookClient(notebook, timeout=900, resources={"metadata": {"path": directory}}).execute()
    results = []
    for outputs in (cell.outputs for cell in notebook.cells if cell.cell_type == "code"):
        if warned := [output.text for output in outputs if output.get("name") == "stderr"]:
            raise RuntimeError(f"the tutorial warns: {''.join(warned)}")
        printed = "".join(output.get("text", "") for output in outputs)
        drawn = "".join(output.get("data", {}).get("image/png", "") for output in outputs)
        results.append((printed, base64.b64decode(drawn)))
    return results


def renewed(text: str, results: list[tuple[str, bytes]]) -> tuple[str, dict[str, bytes]]:
    """The page with these results, and its pictures by file name."""
    pictures, remaining = {}, iter(results)

    def replace(step: re.Match[str]) -> str:
        printed, drawn = next(remaining)
        if bool(drawn) != bool(step["file"]):
            raise RuntimeError(f"each figure needs one picture on the page:\n{step['code']}")
        if drawn:
            pictures[step["file"]] = drawn
        shown = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{step['code']}\n```\n{shown}{step['picture'] or ''}"

    return STEP.sub(replace, text), pictures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="run the notebook and write nothing")
    is_check = parser.parse_args().check
    text = PAGE.read_text(encoding="utf-8")
    if not is_check:
        nbformat.write(as_notebook(text), NOTEBOOK)
    results = run(nbformat.read(NOTEBOOK, as_version=4))
    print("".join(printed for printed, _ in results), end="")
    text, pictures = renewed(text, results)
    if not is_check:
        PAGE.write_text(text, encoding="utf-8")
        for name, drawn in pictures.items():
            (PAGE.parent / name).write_bytes(drawn)


if __name__ == "__main__":
    main()
