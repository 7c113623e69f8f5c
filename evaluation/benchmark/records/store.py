"""A benchmark's output directory: its manifest, and one record for each finished task."""

import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count, product
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from ....agents.rl.policy import POLICY_FILE
from ....common.runtime.locks import create_file_lock
from ....common.serialization import FileFormat, write_atomically
from ..definition.experiment import CLAIRVOYANT_AGENT, CONSTANT_AGENT, RL_ALGORITHMS
from ..definition.sources import compute_digest

MANIFEST_FORMAT = FileFormat("benchmark", 2)
EPISODE_FORMAT = FileFormat("benchmark-episode", 2)
TRAINING_FORMAT = FileFormat("benchmark-training", 1)
REPORT_FILES = ("results.csv", "report.html", "summary.md")
_MANIFEST_KEYS = ("title", "seeds", "training_seeds", "reference", "envs", "agents", "runs")


class TrainingKey(NamedTuple):
    """Identifies a training. The tuning of the shared constant design has only an ``env``."""

    env: str
    agent: str | None = None
    training_seed: int | None = None


class EpisodeKey(NamedTuple):
    """Identifies an episode. ``training_seed`` is None unless the agent is an RL algorithm."""

    env: str
    agent: str
    training_seed: int | None
    seed: int


TaskKey = TrainingKey | EpisodeKey


def _format_file_stem(key: TaskKey) -> str:
    """Return a unique file name for ``key``: its sanitised fields, followed by their digest."""
    fields = (re.sub(r"[^A-Za-z0-9-]+", "-", str(field))[:30] for field in key if field is not None)
    return "_".join([*fields, compute_digest(ascii(tuple(key)))[:8]])


def get_all_entries(manifest: Mapping[str, Any], section: str) -> dict[str, Any]:
    """Return the ``"envs"`` or ``"agents"`` of ``manifest``, including those the tables omit."""
    return manifest[section] | manifest.get("shelved", {}).get(section, {})


def get_training_key(key: EpisodeKey, agent_entry: Mapping[str, Any]) -> TrainingKey | None:
    """Return the training that an episode depends on, given its agent's manifest entry."""
    if key.training_seed is not None:
        return TrainingKey(key.env, key.agent, key.training_seed)
    uses_constant = agent_entry["name"] in (CONSTANT_AGENT, CLAIRVOYANT_AGENT)
    is_tuned = uses_constant and "params" not in agent_entry["options"]
    return TrainingKey(key.env) if is_tuned else None


class BenchmarkStore:
    """Reads and writes the files in a benchmark's output ``directory``."""

    def __init__(self, directory: str | Path) -> None:
        self.directory = Path(directory)
        self._manifest_path = self.directory / "benchmark.json"

    @contextmanager
    def lock_directory(self) -> Iterator[None]:
        """Hold an exclusive lock on the directory. It is released even if the process is killed."""
        self.directory.mkdir(parents=True, exist_ok=True)
        try:
            lock = create_file_lock(self.directory / ".lock", timeout=0).acquire()
        except filelock.Timeout:
            raise BlockingIOError(
                f"another benchmark is running in {self.directory}; wait for it or use another "
                "output directory"
            ) from None
        with lock:
            yield

    def read_manifest(self) -> dict[str, Any]:
        """Return the description of the stored experiment."""
        if not self._manifest_path.is_file():
            raise FileNotFoundError(
                f"{self.directory} holds no benchmark: it has no benchmark.json"
            )
        version_2_defaults: dict[str, Any] = {"shelved": {}, "code": {}, "begun": []}
        with MANIFEST_FORMAT.open_content(self._manifest_path) as content:
            required = {key: content[key] for key in _MANIFEST_KEYS}
            optional = {key: content.get(key, value) for key, value in version_2_defaults.items()}
            return required | optional

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        """Store the description of the experiment."""
        MANIFEST_FORMAT.write(self._manifest_path, manifest)

    def is_new(self) -> bool:
        """Return True if the directory holds no benchmark.

        Raises:
            FileExistsError: It has result files but no manifest.
        """
        if self._manifest_path.exists():
            return False
        for name in (*REPORT_FILES, "episodes", "training", "policies", "checkpoints"):
            if (self.directory / name).exists():
                raise FileExistsError(
                    f"{self.directory} has {name} but no benchmark.json; use another output "
                    "directory"
                )
        return True

    def find_checkpointed_trainings(self, manifest: Mapping[str, Any]) -> dict[TrainingKey, str]:
        """Return the code id of each training that has a checkpoint; empty if it is unknown."""
        agents = manifest["agents"]
        rl_agents = [label for label, entry in agents.items() if entry["name"] in RL_ALGORITHMS]
        keys = product(manifest["envs"], rl_agents, range(manifest["training_seeds"]))
        code_ids = {TrainingKey(env, agent, seed): "" for env, agent, seed in keys}
        for env, agent, seed, code_id in manifest["begun"]:
            code_ids[TrainingKey(env, agent, seed)] = code_id
        return {
            key: code_id
            for key, code_id in code_ids.items()
            if self.get_checkpoint_directory(key).exists()
        }

    def delete_tasks(self, records: Iterable[TaskKey], checkpoints: Iterable[TrainingKey]) -> None:
        """Delete ``records``, ``checkpoints``, and the temporary files of interrupted writes."""
        for key in records:
            self._get_record_path(key).unlink()
        for key in checkpoints:
            shutil.rmtree(self.get_checkpoint_directory(key), ignore_errors=True)
        for subdirectory in ("", "episodes/", "training/", "policies/*/"):
            for partial_file in self.directory.glob(f"{subdirectory}.*.partial"):
                partial_file.unlink()

    def archive_tasks(self, keys: Sequence[TaskKey]) -> None:
        """Move the files of ``keys`` to a new directory in ``superseded/``; copy the reports."""
        if not keys:
            return
        candidates = (self.directory / "superseded" / str(index) for index in count(1))
        archive = BenchmarkStore(next(path for path in candidates if not path.exists()))
        archive.directory.mkdir(parents=True)
        for name in (self._manifest_path.name, *REPORT_FILES):
            if (self.directory / name).exists():
                write_atomically(archive.directory / name, (self.directory / name).read_bytes())
        # Episodes move before trainings, so an interruption leaves no episode without its training.
        for key in sorted(keys, key=lambda key: isinstance(key, TrainingKey)):
            sources, targets = self._list_task_paths(key), archive._list_task_paths(key)
            for source, target in zip(sources, targets, strict=True):
                if source.exists():
                    target.parent.mkdir(exist_ok=True)
                    source.rename(target)

    def _list_task_paths(self, key: TaskKey) -> list[Path]:
        record_path = self._get_record_path(key)
        if isinstance(key, EpisodeKey):
            return [record_path]
        return [self.get_checkpoint_directory(key), self.get_policy_path(key).parent, record_path]

    def _get_record_path(self, key: TaskKey) -> Path:
        subdirectory = "episodes" if isinstance(key, EpisodeKey) else "training"
        return self.directory / subdirectory / f"{_format_file_stem(key)}.json"

    def get_policy_path(self, key: TrainingKey) -> Path:
        """Return the path of a trained policy. Each has its own directory, as `train` writes it."""
        return self.directory / "policies" / _format_file_stem(key) / POLICY_FILE

    def get_checkpoint_directory(self, key: TrainingKey) -> Path:
        """Return the absolute path at which a local worker stores an unfinished training."""
        return self.directory.absolute() / "checkpoints" / _format_file_stem(key)

    def write_record(
        self, key: TaskKey, result: Mapping[str, Any] | None, error: str | None, code_id: str
    ) -> None:
        """Store a task's ``result`` or ``error``, and the id of the code that ran it."""
        record = {"key": key._asdict(), "error": error, "code": code_id, **(result or {})}
        if isinstance(key, EpisodeKey):
            EPISODE_FORMAT.write(self._get_record_path(key), record)
            return
        if "policy" in record:
            write_atomically(self.get_policy_path(key), record.pop("policy"))
        TRAINING_FORMAT.write(self._get_record_path(key), record)
        if error is None:
            shutil.rmtree(self.get_checkpoint_directory(key), ignore_errors=True)

    def _read_records(
        self, subdirectory: str, file_format: FileFormat, key_type: type, required_field: str
    ) -> dict[Any, Any]:
        """Read all records in ``subdirectory``. One without an error needs ``required_field``."""
        records = {}
        for path in sorted(self.directory.glob(f"{subdirectory}/[!.]*.json")):
            try:
                with file_format.open_content(path) as record:
                    if record["error"] is None and required_field not in record:
                        raise KeyError(required_field)
                    records[key_type(**record["key"])] = record
            except ValueError as error:
                raise ValueError(f"{error}. Delete the file to run its task again") from error
        return records

    def read_episodes(self) -> dict[EpisodeKey, dict[str, Any]]:
        """Return the record of each finished episode."""
        return self._read_records("episodes", EPISODE_FORMAT, EpisodeKey, "metrics")

    def read_trainings(self) -> dict[TrainingKey, dict[str, Any]]:
        """Return the record of each finished training."""
        return self._read_records("training", TRAINING_FORMAT, TrainingKey, "seconds")
