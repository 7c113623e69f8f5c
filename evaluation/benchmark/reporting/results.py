"""A benchmark's stored results, with their text, notebook and pandas representations."""

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...reports.formatting import abbreviate_names
from ..records.rows import Row
from ..records.store import BenchmarkStore, get_all_entries
from .comparison import BenchmarkComparison
from .report import render_notebook_html

if TYPE_CHECKING:
    import pandas

# Explicit dtypes keep a column numeric even if all of its values are missing.
_DTYPES_BY_ANNOTATION: dict[Any, str] = {float | None: "float64", int | None: "Int64"}


class Results(BenchmarkComparison):
    """The content of a benchmark's output directory. Environments and agents go by their labels.

    Attributes:
        manifest: The experiment's description.
        episodes: The stored record of each episode.
        trainings: The stored record of each training.
    """

    def _repr_html_(self) -> str:
        return render_notebook_html(self)

    def __repr__(self) -> str:
        failure_count = sum(row.failed for row in self.rows)
        return (
            f"<Results {self.manifest['title']!r}: {len(self.rows):,} episodes, "
            f"{failure_count:,} failed, {self.manifest['seeds']} seed(s); "
            f"envs {abbreviate_names(self.envs)}; agents {abbreviate_names(self.agents)}>"
        )

    def to_frame(self) -> "pandas.DataFrame":
        """Return `rows` as a pandas DataFrame, with the further columns ``group`` and ``sees``."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        columns = [field.name for field in fields(Row)]
        dtypes = {
            field.name: _DTYPES_BY_ANNOTATION[field.type]
            for field in fields(Row)
            if field.type in _DTYPES_BY_ANNOTATION
        }
        frame = pandas.DataFrame(map(vars, self.rows), columns=columns).astype(dtypes)
        env_entries = get_all_entries(self.manifest, "envs")
        return frame.assign(
            group=[env_entries[row.env].get("group") for row in self.rows],
            sees=[self._information_classes[row.agent] for row in self.rows],
        )


def load_results(folder: str | Path) -> Results:
    """Load the finished trainings and episodes from the benchmark output directory ``folder``."""
    store = BenchmarkStore(folder)
    return Results(store.read_manifest(), store.read_episodes(), store.read_trainings())
