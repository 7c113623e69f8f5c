"""The progress bar that a notebook displays."""

import threading
import time

import pytest

from qcodesign.common import progress


@pytest.mark.parametrize(
    ("total", "expected_parts"),
    [(4, ["<fit> · 25% · [best] 2", "1/4", "0:01:"]), (None, ["<fit> · [best] 2", "0:01:"])],
)
def test_bar_shows_label_count_and_elapsed_time(total, expected_parts):
    state = progress.ProgressState("<fit>", total, done=1, note="[best] 2")
    bundle = state.render_mime_bundle(time.monotonic() - 65)
    assert all(part in bundle["text/plain"] for part in expected_parts)
    assert "&lt;fit&gt;" in bundle["text/html"]


def test_only_the_outer_bar_is_displayed_and_then_cleared(monkeypatch):
    texts, is_displayed = [], threading.Event()

    class RecordingHandle:
        def update(self, bundle, raw):
            texts.append(bundle["text/plain"])
            is_displayed.set()

        display = update

    monkeypatch.setattr("IPython.display.DisplayHandle", RecordingHandle)
    monkeypatch.setattr(progress, "is_in_notebook", lambda: True)
    monkeypatch.setattr(progress, "DISPLAY_DELAY_SECONDS", 0)
    with progress.track_progress("outer", 2), progress.track_progress("inner"):
        assert is_displayed.wait(60)
    assert all(text.startswith("outer") for text in texts[:-1])
    assert texts[-1] == ""
