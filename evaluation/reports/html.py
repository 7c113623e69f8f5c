"""Build a self-contained HTML page. All content is escaped."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from ...common.serialization import write_atomically
from .formatting import format_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 130
CSS_PIXELS_PER_INCH = 96
MIN_SECTIONS_FOR_CONTENTS = 3


class Page:
    """A sequence of sections, paragraphs, tables and figures, rendered by ``page.html``."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._blocks: list[dict[str, Any]] = []

    def append_page(self, other: "Page") -> None:
        """Append the content of ``other``, with new anchors."""
        for block in other._blocks:
            self._blocks.append(block | {"anchor": f"section-{len(self._blocks)}"})

    def add_section(self, heading: str) -> None:
        """Start a section, which the table of contents links to."""
        self._add_block("section", text=heading, anchor=f"section-{len(self._blocks)}")

    def add_subsection(self, heading: str) -> None:
        """Start a subsection."""
        self._add_block("subsection", text=heading)

    @contextmanager
    def add_collapsible(self, heading: str) -> Iterator[None]:
        """Collapse the content that is added within the context under a clickable ``heading``."""
        self._add_block("collapsible_start", text=heading)
        yield
        self._add_block("collapsible_end")

    def add_paragraph(self, text: str) -> None:
        """Add a paragraph."""
        self._add_block("paragraph", text=text)

    def add_warning(self, text: str) -> None:
        """Add a highlighted paragraph."""
        self._add_block("warning", text=text)

    def add_code(self, text: str) -> None:
        """Add preformatted text, such as a command."""
        self._add_block("code", text=text)

    def add_table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[Any]],
        caption: str = "",
        highlighted_rows: Sequence[int] = (),
        group_by_first_column: bool = False,
    ) -> None:
        """Add a table, with its cells formatted by `format_cell`.

        Args:
            highlighted_rows: The indices of the rows to highlight.
            group_by_first_column: Replace the first column by a heading above each run of rows
                with the same value in it.
        """
        body = [list(row) for row in rows]
        if any(len(row) != len(header) for row in body):
            raise ValueError(f"every row needs {len(header)} cells, one for each of {header}")
        group_headings = {}
        if group_by_first_column:
            keys = [row.pop(0) for row in body]
            for index, key in enumerate(keys):
                if index == 0 or key != keys[index - 1]:
                    group_headings[index] = f"{header[0]}: {key}"
            header = header[1:]
        is_numeric = [
            all(row[column] is None or isinstance(row[column], Real) for row in body)
            for column in range(len(header))
        ]
        self._add_block(
            "table",
            header=header,
            rows=[[format_cell(cell) for cell in row] for row in body],
            caption=caption,
            is_numeric=is_numeric,
            highlighted_rows=highlighted_rows,
            group_headings=group_headings,
        )

    def add_figure(self, figure: "Figure", caption: str = "") -> None:
        """Render a Matplotlib figure immediately, and embed it as a PNG image."""
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
        width = round(CSS_PIXELS_PER_INCH * figure.get_figwidth())
        encoded = base64.b64encode(image.getvalue()).decode()
        self._add_block("figure", image=encoded, width=width, caption=caption)

    def render(self, standalone: bool = True) -> str:
        """Return an HTML document or, if not ``standalone``, a fragment without a style sheet."""
        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        sections = [block for block in self._blocks if block["kind"] == "section"]
        contents = sections if len(sections) >= MIN_SECTIONS_FOR_CONTENTS else []
        return template.render(
            title=self.title, blocks=self._blocks, contents=contents, standalone=standalone
        )

    def save(self, path: str | Path) -> None:
        """Write the page to ``path`` atomically."""
        write_atomically(path, self.render())

    def _add_block(self, kind: str, **content: Any) -> None:
        self._blocks.append({"kind": kind, **content})
