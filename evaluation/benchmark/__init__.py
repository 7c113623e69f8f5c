"""Compare agents on paired seeds, on one machine or a cluster.

## The output directory

A command resumes from `benchmark.json`, `episodes/`, `training/` and `checkpoints/`. If it requests
a subset of the stored work, the tables show that subset on all of its stored seeds. They also show
any other stored agent or environment that has all those seeds, and state what they omit.
`results.csv` holds every episode, and `Row` describes its columns.

The workers exit with the command. An episode whose process dies is retried once before it is
recorded as an error. An agent whose episodes are all errors may be edited before `--retry-errors`.

## After an update of qcodesign

A result's code fingerprint ignores comments, docstrings and formatting. A change in `envs/`, or in
the code that runs and measures an episode, invalidates all results. A change in `agents/`
invalidates the agents that import that file, directly or transitively, and all user-defined agents.
Changes to reports, figures and commands invalidate nothing.

`redo` moves the invalidated results to `superseded/1/`, `superseded/2/` and so on, which
`load_results` opens. If a training is redone, so are all episodes that depend on it. After `keep`,
a later command needs the flag again. A built-in environment whose equations or scenario changed
accepts only `redo`. A directory from a release that stored no fingerprints resumes without the
flag: once you add to it, the report states that versions are mixed, and `redo` reruns all of it.

## On a cluster

The costs are identical to those on one machine. Each thread of a Dask worker runs one task at a
time in a child process, and the tasks of a lost worker are rescheduled. Each task includes your
`.py` files, the sibling modules that they import, the files named in an environment's options,
schedules and policies. It does not include a `module:name`, so the workers must be able to import
that. On a cluster an interrupted training restarts; locally it resumes from its last checkpoint.

## Statistics

The interquartile mean trims ⌊n/4⌋ values from each end. If over a quarter of the episodes fail, it
reads `fails`. Confidence intervals are percentile bootstrap intervals from 2,000 resamples, and one
with equal bounds is not shown. The oracle gap (`room`) and the fraction of it that an agent closes
are computed from paired cost ratios. Decision times are wall-clock times, after one untimed warm-up
decision in each process. `rising_share` and `constraint_violation` are computed from 100 samples
per interval. The report includes an agent's `knowledge` and `evaluations`, if it has them.
"""

from .definition.experiment import AgentEntry, EnvEntry, Experiment
from .definition.experiment_file import load_experiment, load_suite
from .execution.running import Progress, run_benchmark
from .records.csv_file import read_csv
from .records.rows import Row
from .reporting.results import Results, load_results
from .reporting.statistics import Estimate
from .reporting.summary import markdown_summary

__all__ = [
    "AgentEntry",
    "EnvEntry",
    "Estimate",
    "Experiment",
    "Progress",
    "Results",
    "Row",
    "load_experiment",
    "load_results",
    "load_suite",
    "markdown_summary",
    "read_csv",
    "run_benchmark",
]
