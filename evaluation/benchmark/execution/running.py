"""Run the tasks of an experiment that its output directory has no record of."""

import os
import platform
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from pathlib import Path
from typing import Any, NamedTuple

from ....common.progress import track_progress
from ....common.runtime.threads import get_thread_count
from ....common.serialization import check_writable, write_atomically
from ....common.validation import validate_choice, validate_integer
from ..definition.experiment import CONSTANT_AGENT, Experiment
from ..records.csv_file import write_csv
from ..records.store import BenchmarkStore, EpisodeKey, TaskKey, TrainingKey
from ..reporting.report import write_report
from ..reporting.results import Results, load_results
from ..reporting.summary import markdown_summary
from .plan import BenchmarkPlan
from .pools import Submit, TaskOutcome, open_cluster_pool, open_local_pool
from .resuming import ON_CHANGE_MODES, prepare_store

# The larger of these limits applies. Each worker process needs several hundred megabytes.
MAX_WORKERS_PER_CORE, MIN_WORKER_LIMIT = 4, 32


class Progress(NamedTuple):
    """The progress of a benchmark.

    Attributes:
        done: The number of finished trainings and episodes.
        total: The number of planned trainings and episodes.
        error: The error of the task that finished last, if it had one.
    """

    done: int
    total: int
    error: str | None = None


class _Dispatcher:
    """Submits each task once the training that it depends on is finished, and stores its outcome.

    Args:
        plan: The tasks.
        store: The output directory.
        resumed_code_ids: The code id to record for each training that resumes from a checkpoint.
        on_progress: Called on construction and after each task.
    """

    def __init__(
        self,
        plan: BenchmarkPlan,
        store: BenchmarkStore,
        resumed_code_ids: dict[TaskKey, str],
        on_progress: Callable[[Progress], Any],
    ) -> None:
        self._plan, self._store = plan, store
        self._resumed_code_ids, self._on_progress = resumed_code_ids, on_progress
        self._trainings, self._stored_episodes = store.read_trainings(), store.read_episodes()
        self._pending_trainings = [key for key in plan.trainings if not self._has_training(key)]
        self._pending_episodes = [key for key in plan.episodes if not self._has_episode(key)]
        self._total_count = len(plan.trainings) + len(plan.episodes)
        pending_count = len(self._pending_trainings) + len(self._pending_episodes)
        self._done_count = self._total_count - pending_count
        self._running: dict[Future[TaskOutcome], TaskKey] = {}
        on_progress(Progress(self._done_count, self._total_count))

    @property
    def is_finished(self) -> bool:
        """Whether every task of the plan has an outcome."""
        return self._done_count == self._total_count

    def _has_episode(self, key: EpisodeKey) -> bool:
        """Return True if the episode is stored, with its stability check if the plan needs one."""
        if (record := self._stored_episodes.get(key)) is None:
            return False
        is_unchecked = not record["error"] and record["metrics"].get("certified") is None
        return not (is_unchecked and self._plan.requires_certification(key))

    def _has_training(self, key: TrainingKey) -> bool:
        """Return True if the training is stored, with its policy file if it produced one."""
        if (record := self._trainings.get(key)) is None:
            return False
        has_no_policy = bool(record["error"]) or not key.agent
        return has_no_policy or self._store.get_policy_path(key).exists()

    def run(self, submit: Submit, shares_disk: bool) -> None:
        """Run all pending tasks. Trainings write checkpoints only if ``shares_disk``."""
        # None is the dependency of the tasks that need no training.
        finished = [None, *(key for key in self._trainings if key not in self._pending_trainings)]
        self._submit_trainings(submit, shares_disk, finished)
        self._submit_episodes(submit, finished)
        while self._running:
            # Without a timeout, Ctrl-C cannot interrupt the wait on Windows.
            for future in wait(self._running, timeout=1.0, return_when=FIRST_COMPLETED).done:
                key = self._running.pop(future)
                self._record_outcome(key, _get_outcome(future))
                if isinstance(key, TrainingKey):
                    self._trainings = self._store.read_trainings()
                    self._submit_trainings(submit, shares_disk, [key])
                    self._submit_episodes(submit, [key])

    def _submit_trainings(
        self, submit: Submit, shares_disk: bool, finished: list[TrainingKey | None]
    ) -> None:
        """Submit the pending trainings whose warm start is among ``finished``."""
        for key in self._pending_trainings:
            tuning_key = self._plan.get_warm_start_key(key)
            if tuning_key not in finished:
                continue
            tuning = self._trainings[tuning_key] if tuning_key else None
            if tuning and tuning["error"]:
                tuning = None
            directory = self._store.get_checkpoint_directory(key) if shares_disk else None
            task = self._plan.create_training_task(key, directory, tuning)
            self._running[submit(task, None)] = key

    def _submit_episodes(self, submit: Submit, finished: list[TrainingKey | None]) -> None:
        """Submit the pending episodes whose training is among ``finished``."""
        for key in self._pending_episodes:
            training_key = self._plan.episodes[key]
            if training_key not in finished:
                continue
            training = self._trainings[training_key] if training_key else {}
            if error := training.get("error"):
                self._record_outcome(key, TaskOutcome(None, f"its training failed: {error}"))
            else:
                task = self._plan.create_episode_task(key, training, self._store)
                self._running[submit(task, self._plan.experiment.timeout)] = key

    def _record_outcome(self, key: TaskKey, outcome: TaskOutcome) -> None:
        # An error while an episode is rerun for its stability check must not replace its result.
        if not (outcome.error and key in self._stored_episodes):
            code_id = self._resumed_code_ids.get(key, self._plan.get_code_id(key))
            self._store.write_record(key, outcome.result, outcome.error, code_id)
        self._done_count += 1
        message = None
        if outcome.error:
            task_name = f"seed {key.seed}" if isinstance(key, EpisodeKey) else "training"
            message = f"{key.agent or CONSTANT_AGENT} on {key.env}, {task_name}: {outcome.error}"
        self._on_progress(Progress(self._done_count, self._total_count, message))


def _get_outcome(future: "Future[TaskOutcome]") -> TaskOutcome:
    """Return the outcome of a task. An exception here comes from the pool, and is not stored."""
    try:
        return future.result()
    except (Exception, CancelledError) as error:
        raise OSError(
            f"the workers were lost ({type(error).__name__}: {error}). The finished tasks are "
            "stored; repeat the command to resume"
        ) from error


def _resolve_worker_count(workers: int | None) -> int:
    """Return the validated argument ``workers``, or its default."""
    max_count = max(MIN_WORKER_LIMIT, MAX_WORKERS_PER_CORE * (os.cpu_count() or 1))
    if workers is None:
        return min(get_thread_count(), max_count)
    return validate_integer("workers", workers, maximum=max_count)


def _describe_run(worker_count: int, scheduler: str | None) -> str:
    if scheduler:
        return "a Dask cluster, one thread a task"
    machine = f"{platform.system()} {platform.machine()}"
    if worker_count == 1:
        return f"one local process of {get_thread_count()} thread(s), {machine}"
    return f"{worker_count} local processes of one thread each, {machine}"


def run_benchmark(
    experiment: Experiment,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_errors: bool = False,
    on_change: str = "refuse",
    on_progress: Callable[[Progress], Any] = lambda progress: None,
) -> Results:
    """Run, resume or extend ``experiment``, and write results.csv, report.html and summary.md.

    A script needs no ``__main__`` guard. The limits are 1,000,000 episodes, and the larger of 32
    workers and four per core. Training has no timeout.

    Args:
        experiment: The environments, agents and seeds.
        out: The output directory. Stored results are reused. An error is raised if another
            benchmark is running in it, or if it has a different definition of a label.
        workers: The number of single-threaded local processes; one per core if None. A single
            worker uses all threads.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        retry_errors: Rerun the tasks that raised an exception, crashed or timed out.
        on_change: How to treat stored results that depend on qcodesign source files that have
            changed: ``"refuse"`` raises a ValueError, ``"redo"`` archives and recomputes them, and
            ``"keep"`` reuses them.
        on_progress: Called at the start and after each task. A notebook also shows a progress bar.
    """
    if scheduler is not None and workers is not None:
        raise ValueError("pass workers or scheduler, not both: a cluster has its own workers")
    worker_count = _resolve_worker_count(workers)
    on_change = validate_choice("on_change", on_change, ON_CHANGE_MODES)
    check_writable(out)
    plan, store = BenchmarkPlan(experiment), BenchmarkStore(out)
    with store.lock_directory(), track_progress("benchmark") as bar:

        def report_progress(state: Progress) -> None:
            bar.done, bar.total = state.done, state.total
            bar.note = f"{state.done} of {state.total} trainings and episodes"
            on_progress(state)

        run_description = _describe_run(worker_count, scheduler)
        resumed_code_ids = prepare_store(store, plan, run_description, retry_errors, on_change)
        dispatcher = _Dispatcher(plan, store, resumed_code_ids, report_progress)
        try:
            if not dispatcher.is_finished:
                pool = open_cluster_pool(scheduler) if scheduler else open_local_pool(worker_count)
                with pool as submit:
                    dispatcher.run(submit, shares_disk=not scheduler)
        finally:
            results = load_results(out)
            if results.rows:
                write_csv(store.directory / "results.csv", results.rows)
        bar.note = "writing the report"
        write_atomically(store.directory / "summary.md", markdown_summary(results))
        write_report(results, store.directory / "report.html")
    return results
