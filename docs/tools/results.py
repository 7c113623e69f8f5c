"""The manual's measured figures: run a study, store its tables, and write them into the pages.

    python docs/tools/results.py measure NAME...   # runs a command of studies.toml
    python docs/tools/results.py write             # fills in every page's tables
    python docs/tools/results.py check             # names each figure that differs

A page asks for a table with these two lines. ``columns:`` and ``rows:`` are optional.

    <!-- table: STUDY/NUMBER columns: a; b rows: x; y -->
    <!-- end -->

A sentence quotes a cell's first number as a link, ``[0.97](page.md "STUDY/NUMBER/ROW/COLUMN")``.
A row is named by any of its cells, or by several with commas between them.
"""

import json
import os
import platform
import re
import subprocess
import sys
import time
import tomllib
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
STORED = ROOT / "docs" / "results"
STUDIES = tomllib.loads(Path(__file__).with_name("studies.toml").read_text(encoding="utf-8"))
FORMAT: dict[str, Any] = {"format": "qcodesign-study", "format_version": 1}

BLOCK = re.compile(r"^(<!-- table: (?P<requested>[^\n]+?) -->\n).*?^(<!-- end -->)$", re.S | re.M)
QUOTE = re.compile(r'\[(?P<shown>[^\[\]]+)\]\([^()\s]+\s+"(?P<cell>[\w-]+/\d+/[^"]+)"\)')
NUMBER = re.compile(r"[-+−]?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")
RULE = re.compile(r"\|[-:| ]+\|")

Table = list[list[str]]  # The header, then the rows.


def tables_in(printed: str) -> list[Table]:
    """The Markdown tables in a command's output."""
    return [
        [
            [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
            for line in map(str.strip, block.splitlines())
            if not RULE.fullmatch(line)
        ]
        for block in re.findall(r"(?:^\|.*\n?)+", printed, re.M)
    ]


def hardware() -> str:
    """The cores and the processor, in words."""
    info = Path("/proc/cpuinfo")
    text = info.read_text(encoding="utf-8") if info.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    name = re.sub(r"\s+Processor.*", "", model[1]) if model else platform.processor()
    return f"{os.cpu_count()} {'virtual ' * ('hypervisor' in text)}cores of {name}"


def commit() -> str:
    """The commit that is checked out, marked if it was edited."""
    command = ["git", "describe", "--always", "--dirty"]
    return subprocess.check_output(command, cwd=ROOT, text=True).strip()


def measure(name: str) -> None:
    """Run a study's command, and store the tables that it prints."""
    command, source, start = STUDIES[name], commit(), time.monotonic()
    printed = subprocess.check_output(command, shell=True, cwd=ROOT, encoding="utf-8")
    print(printed)
    if not (tables := tables_in(printed)):
        raise SystemExit(f"{command} printed no table")
    facts = {"command": command, "commit": source, "hardware": hardware()}
    facts["seconds"] = round(time.monotonic() - start)
    text = json.dumps(FORMAT | facts | {"tables": tables}, indent=1, ensure_ascii=False)
    STORED.mkdir(exist_ok=True)
    # One line a row, so that a renewal reads as a table in a diff.
    text = re.sub(r'(?<=[\["])(,?)\n {3,4}(?=["\]])', r"\1", text)
    (STORED / f"{name}.json").write_text(text + "\n", encoding="utf-8")


def stored(name: str) -> dict[str, Any]:
    """A study's stored result."""
    if not (path := STORED / f"{name}.json").exists():
        raise LookupError(f"the study {name} has no stored result")
    study: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    if study["format_version"] > FORMAT["format_version"]:
        raise LookupError(f"the stored result of {name} has a newer format")
    if study["command"] != STUDIES.get(name):
        raise LookupError(f"the stored result of {name} is not of its command in studies.toml")
    return study


def _table(name: str, number: str) -> Table:
    tables: list[Table] = stored(name)["tables"]
    if not 1 <= int(number) <= len(tables):
        raise LookupError(f"{name} has {len(tables)} tables, and no table {number}")
    return tables[int(number) - 1]


def _column(header: list[str], name: str) -> int:
    if name not in header:
        raise LookupError(f"no column {name!r} among {header}")
    return header.index(name)


def _rows(rows: Table, name: str) -> Table:
    def is_named(row: list[str]) -> bool:
        cells = {*row, *(cell.strip("`") for cell in row)}
        return name in cells or cells.issuperset(name.split(", "))

    if not (found := list(filter(is_named, rows))):
        raise LookupError(f"no row {name!r}")
    return found


def chosen(requested: str) -> Table:
    """The part of a stored table that a page's marker asks for."""
    place, *words = re.split(r" (columns|rows): ", requested)
    parts = {key: text.split("; ") for key, text in zip(words[::2], words[1::2], strict=True)}
    header, *rows = _table(*place.split("/"))
    if "rows" in parts:
        rows = [row for name in parts["rows"] for row in _rows(rows, name)]
    columns = range(len(header))
    kept = [_column(header, name) for name in parts["columns"]] if "columns" in parts else columns
    return [[row[column] for column in kept] for row in (header, *rows)]


def written(page: str) -> str:
    """``page`` with its tables filled in. A study's first one says where it is from."""
    credited = set()

    def fill(block: re.Match[str]) -> str:
        header, *rows = chosen(block["requested"])
        lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
        lines.insert(1, "|---" * len(header) + "|")
        if (name := block["requested"].partition("/")[0]) not in credited:
            credited.add(name)
            lines += ["", "*From `{command}`, on {hardware}.*".format_map(stored(name))]
        return "{}\n{}\n\n{}".format(block[1], "\n".join(lines), block[3])

    return BLOCK.sub(fill, page)


def _number(text: str) -> Decimal:
    if not (found := NUMBER.search(text)):
        raise LookupError(f"{text!r} holds no number")
    return Decimal(found[0].replace(",", "").replace("−", "-"))


def misquoted(shown: str, cell: str) -> str | None:
    """The stored cell, if ``shown`` is not its first number rounded."""
    name, number, place = " ".join(cell.split()).split("/", 2)
    header, *rows = _table(name, number)
    column = max((title for title in header if place.endswith(f"/{title}")), key=len, default=None)
    if column is None:
        raise LookupError(f"{place!r} ends in no column of {header}")
    row, *others = _rows(rows, place.removesuffix(f"/{column}"))
    if others:
        raise LookupError(f"{place!r} fits {len(others) + 1} rows")
    value, quoted = row[header.index(column)], _number(shown)
    last_digit = Decimal(10) ** int(quoted.as_tuple().exponent)
    return value if 2 * abs(_number(value) - quoted) > last_digit else None


def faults(pages: dict[str, str]) -> Iterator[str]:
    """Where the pages, given as name and text, disagree with the stored results."""
    for name, page in pages.items():
        try:
            if written(page) != page:
                yield f"{name}: a table differs; run python docs/tools/results.py write"
        except LookupError as error:
            yield f"{name}: {error}"
        for quote in QUOTE.finditer(page):
            try:
                if value := misquoted(quote["shown"], quote["cell"]):
                    yield f"{name}: {quote['cell']} is {value}, not {quote['shown']}"
            except LookupError as error:
                yield f"{name}: {quote['cell']}: {error}"
    shown = Counter(block["requested"] for page in pages.values() for block in BLOCK.finditer(page))
    yield from (
        f"the table {requested} stands twice" for requested, count in shown.items() if count > 1
    )


def manual() -> dict[str, str]:
    """Each page's path and text."""
    paths = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    return {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in paths}


def main(action: str = "", *names: str) -> None:
    """Do what the command line asks."""
    if action == "measure" and names and set(names) <= set(STUDIES):
        for name in names:
            measure(name)
        return
    if action not in ("write", "check"):
        raise SystemExit(f"{__doc__}\nThe studies are {', '.join(STUDIES)}.")
    if action == "write":
        for name, page in manual().items():
            try:
                (ROOT / name).write_text(written(page), encoding="utf-8")
            except LookupError:
                continue  # It is named below.
    if found := list(faults(manual())):
        raise SystemExit("\n".join(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
