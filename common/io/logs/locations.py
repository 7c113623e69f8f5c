"""Name the lines of a file, or the rows of a DataFrame, in messages."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

LineNumbers = NDArray[np.int64]

MAX_LISTED_RANGES = 12


class LineLocator(NamedTuple):
    """Formats line numbers of one log.

    Attributes:
        origin: The file name, or "the log" for data in memory.
        noun: "line" for a file (1-based) or "row" for data in memory (0-based).
    """

    origin: str = "the log"
    noun: str = "row"

    def format_lines(self, line_numbers: ArrayLike) -> str:
        """Return text such as ``step.csv, lines 4, 7-9``, with consecutive numbers as ranges."""
        numbers = np.unique(np.asarray(line_numbers, dtype=np.int64))
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if numbers.size else []
        listed = ", ".join(
            f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}"
            for run in runs[:MAX_LISTED_RANGES]
        )
        if omitted_count := sum(map(len, runs[MAX_LISTED_RANGES:])):
            listed += f" and {omitted_count:,} more"
        return f"{self.origin}, {self.noun}{'s' * (numbers.size != 1)} {listed}"

    def warn_about_lines(self, line_numbers: ArrayLike, message: str) -> None:
        """Issue `message` as a warning that names the lines; nothing if there are none."""
        if np.size(line_numbers):
            warnings.warn(f"{self.format_lines(line_numbers)}: {message}", stacklevel=2)
