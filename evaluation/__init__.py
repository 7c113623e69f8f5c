"""Episodes and their records, benchmarks, certificates and the reproduction of the paper."""

import importlib
from typing import TYPE_CHECKING, Any

from .c_export.files import export_c
from .certificates import (
    Certificate,
    CounterexampleFinder,
    certify,
    check_certificate,
    dwell_time,
    find_lyapunov,
    largest_level,
    load_safe_set,
    plot_region,
    safe_set,
    switching,
)
from .datasets import record_dataset
from .episodes.episode import Episode
from .episodes.figures import plot_episode
from .episodes.runner import run_episode
from .episodes.tuned import tuner_episode
from .reports.margins.report import Margins, margins
from .reports.tuning import TuningReport

if TYPE_CHECKING:
    from .benchmark import Experiment, load_experiment, load_results, run_benchmark
    from .reproduction import reproduce

# These subpackages are imported on first access, since running an episode needs neither.
_LAZY_EXPORTS = {
    "benchmark": ("Experiment", "load_experiment", "load_results", "run_benchmark"),
    "reproduction": ("reproduce",),
}

__all__ = [
    "Certificate",
    "CounterexampleFinder",
    "Episode",
    "Experiment",
    "Margins",
    "TuningReport",
    "certify",
    "check_certificate",
    "dwell_time",
    "export_c",
    "find_lyapunov",
    "largest_level",
    "load_experiment",
    "load_results",
    "load_safe_set",
    "margins",
    "plot_episode",
    "plot_region",
    "record_dataset",
    "reproduce",
    "run_benchmark",
    "run_episode",
    "safe_set",
    "switching",
    "tuner_episode",
]


def __getattr__(name: str) -> Any:
    for package, names in _LAZY_EXPORTS.items():
        if name in names:
            return getattr(importlib.import_module(f".{package}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
