import base64
import re

import pytest
from matplotlib.figure import Figure

from qcodesign.evaluation.reports.html import Page

MARKUP = '<script>alert("x")</script> {{ 7 * 7 }}'


def test_markup_is_escaped_in_every_element():
    page = Page(MARKUP)
    for add_text in (
        page.add_section,
        page.add_section,
        page.add_section,
        page.add_subsection,
        page.add_paragraph,
    ):
        add_text(MARKUP)
    page.add_code(MARKUP)
    page.add_table([MARKUP], [[MARKUP]], caption=MARKUP)
    page.add_figure(Figure(figsize=(1, 1)), MARKUP)
    html = page.render()
    assert "<script" not in html
    assert html.count("&lt;script&gt;alert(&#34;x&#34;)&lt;/script&gt; {{ 7 * 7 }}") == 16


def test_saved_page_embeds_figures_and_formats_numbers(tmp_path):
    page = Page("ψ")
    page.add_table(["name", "cost"], [["a", 1234.5678], ["b", None]])
    page.add_figure(Figure(figsize=(1, 1)))
    page.save(tmp_path / "page.html")
    html = (tmp_path / "page.html").read_text(encoding="utf-8")
    (source,) = re.findall(r'(?:src|href)="([^"]*)"', html)
    assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert '<td class="number">1,235</td>' in html
    assert "<h1>ψ</h1>" in html


def test_ragged_table_is_rejected():
    with pytest.raises(ValueError, match="needs 2 cells"):
        Page("").add_table(["a", "b"], [[1]])
