"""Reconcile a plan with an output directory that may already hold results.

No result is deleted, except errors that are retried. The manifest's ``envs``, ``agents`` and seed
counts define what the tables compare. ``shelved`` holds the entries with too few episodes for that.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

from ....common.serialization import to_jsonable
from ....envs.plants.catalogue import CATALOGUE
from ...reports.formatting import abbreviate_names
from ..definition.experiment import CONSTANT_AGENT, RL_ALGORITHMS, Experiment
from ..definition.fingerprints import describe_changes, find_changed_files
from ..records.store import (
    BenchmarkStore,
    EpisodeKey,
    TaskKey,
    TrainingKey,
    get_all_entries,
    get_training_key,
)
from .plan import BenchmarkPlan

ON_CHANGE_MODES = ("refuse", "redo", "keep")
# For each section of the manifest, the keys of an entry that determine its results.
_IDENTITY_KEYS = {"envs": ("name", "options", "definition"), "agents": ("name", "options", "code")}


class _EntryId(NamedTuple):
    """A label in the manifest's section ``"envs"`` or ``"agents"``."""

    section: str
    label: str | None


class _EnvAgentPair(NamedTuple):
    """The labels of an environment and of an agent that runs on it."""

    env: str
    agent: str


def _get_entry_ids(key: TaskKey | _EnvAgentPair) -> set[_EntryId]:
    return {_EntryId("envs", key.env), _EntryId("agents", key.agent)}


def prepare_store(
    store: BenchmarkStore,
    plan: BenchmarkPlan,
    run_description: str,
    retry_errors: bool,
    on_change: str,
) -> dict[TaskKey, str]:
    """Archive or delete the results that ``plan`` recomputes, and write the merged manifest.

    Returns:
        For each training that resumes from a checkpoint, the id of the code that started it.

    Raises:
        ValueError: The stored results are incompatible with ``plan``. No file has been changed.
    """
    requested = to_jsonable(plan.build_manifest(run_description))
    stored = requested | {"envs": {}, "agents": {}} if store.is_new() else store.read_manifest()
    reconciler = _Reconciler(store, plan, stored, requested, retry_errors)
    outdated_keys = reconciler.find_outdated_tasks(on_change)
    store.archive_tasks(outdated_keys)
    store.delete_tasks(reconciler.retried_keys, reconciler.abandoned_keys)
    for key in outdated_keys:
        del reconciler.code_ids[key]
    store.write_manifest(reconciler.merge_manifests())
    return reconciler.get_resumed_code_ids()


class _Reconciler:
    """Compares the ``stored`` manifest and records with the ``requested`` manifest of ``plan``.

    Attributes:
        code_ids: The code id of each stored or checkpointed task; empty if none was recorded.
        retried_keys: The tasks that ended in an error and are run again.
        abandoned_keys: The checkpointed trainings of labels that were redefined before they had
            any result.
    """

    def __init__(
        self,
        store: BenchmarkStore,
        plan: BenchmarkPlan,
        stored: dict[str, Any],
        requested: dict[str, Any],
        retry_errors: bool,
    ) -> None:
        self._directory, self._plan = store.directory, plan
        self._stored, self._requested = stored, requested
        self._stored_entries = {
            section: get_all_entries(stored, section) for section in _IDENTITY_KEYS
        }
        records = dict[TaskKey, Any](
            [*store.read_trainings().items(), *store.read_episodes().items()]
        )
        self.retried_keys = [key for key in records if records[key]["error"] and retry_errors]
        for key in self.retried_keys:
            del records[key]
        self.code_ids = {key: record.get("code", "") for key, record in records.items()}
        self._ids_with_results = {entry_id for key in records for entry_id in _get_entry_ids(key)}
        self._redefinitions = self._find_redefinitions()

        redefined_without_results = self._redefinitions.keys() - self._ids_with_results
        self.abandoned_keys: list[TrainingKey] = []
        self._resumable_keys: list[TrainingKey] = []
        for key, code_id in store.find_checkpointed_trainings(stored).items():
            if _get_entry_ids(key) & redefined_without_results:
                self.abandoned_keys.append(key)
            elif key not in records or records[key]["error"]:
                self.code_ids.setdefault(key, code_id)
                self._resumable_keys.append(key)

    def get_resumed_code_ids(self) -> dict[TaskKey, str]:
        """Return the code id of each training that resumes from its checkpoint."""
        return {key: self.code_ids[key] for key in self._resumable_keys if key in self.code_ids}

    def _find_redefinitions(self) -> dict[_EntryId, list[str]]:
        """Return the identity keys in which each requested entry differs from the stored one."""
        redefinitions = {}
        for section, keys in _IDENTITY_KEYS.items():
            for label, entry in self._requested[section].items():
                stored_entry = self._stored_entries[section].get(label, entry)
                if changed_keys := [key for key in keys if entry[key] != stored_entry.get(key)]:
                    redefinitions[_EntryId(section, label)] = changed_keys
        return redefinitions

    def _find_changed_sources(self, agent: str | None, code_id: str) -> set[str]:
        """Return the source files of ``agent`` that changed since the code ``code_id``."""
        if not code_id:
            return set()
        built_in_name: str | None = CONSTANT_AGENT
        if agent:
            entry = self._stored_entries["agents"][agent]
            built_in_name = None if entry["code"] else entry["name"]
        current = self._plan.fingerprint_code(built_in_name)
        return find_changed_files(self._stored["code"].get(code_id, {}), current)

    def _find_invalidated_tasks(self) -> dict[TaskKey, set[str]]:
        """Return the changed source files of each stored task that has any."""
        versions = {(key.agent, code_id) for key, code_id in self.code_ids.items()}
        changes = {version: self._find_changed_sources(*version) for version in versions}
        return {
            key: files
            for key, code_id in self.code_ids.items()
            if (files := changes[key.agent, code_id])
        }

    def find_outdated_tasks(self, on_change: str) -> list[TaskKey]:
        """Return the tasks to archive; raise a ValueError if the plan is incompatible."""
        invalidated = self._find_invalidated_tasks()
        upgraded_envs = self._check_labels(invalidated, on_change)
        if invalidated and on_change == "refuse":
            raise ValueError(self._describe_invalidation(invalidated))
        if on_change != "redo":
            return []
        planned_keys: list[TaskKey] = [*self._plan.episodes, *self._plan.trainings]
        outdated = {
            key
            for key in planned_keys
            if key in self.code_ids and (key in invalidated or not self.code_ids[key])
        }
        return [
            key
            for key in self.code_ids
            if key in outdated or key.env in upgraded_envs or self._get_dependency(key) in outdated
        ]

    def _get_dependency(self, key: TaskKey) -> TrainingKey | None:
        """Return the training that the stored episode ``key`` depends on; None for a training."""
        if isinstance(key, TrainingKey):
            return None
        return get_training_key(key, self._stored_entries["agents"][key.agent])

    def _check_labels(
        self, invalidated: Mapping[TaskKey, set[str]], on_change: str
    ) -> set[str | None]:
        """Raise a ValueError if a label with results was redefined, or differs in letter case.

        Returns:
            The built-in environments that an update redefined, and that ``on_change`` recomputes.
        """
        upgraded_envs, conflicts = set(), []
        for entry_id, changed_keys in self._redefinitions.items():
            if entry_id not in self._ids_with_results:
                continue
            section, label = entry_id
            conflict = f"{label} changed its {' and '.join(changed_keys)}"
            is_built_in = self._requested[section][label]["name"] in CATALOGUE
            has_code_ids = any(code for key, code in self.code_ids.items() if key.env == label)
            env_sources_changed = any(
                file.startswith("envs/")
                for key, files in invalidated.items()
                if key.env == label
                for file in files
            )
            may_be_update = env_sources_changed or not has_code_ids
            if changed_keys == ["definition"] and is_built_in and may_be_update:
                if on_change == "redo":
                    upgraded_envs.add(label)
                    continue
                # Without fingerprints, only the user knows if the plant or its notation changed.
                if on_change == "keep" and not has_code_ids:
                    continue
                keep_hint = "" if has_code_ids else ", and keep reuses its results"
                conflict += (
                    " with this version of qcodesign or its shield "
                    f"(--on-change redo runs it again{keep_hint})"
                )
            conflicts.append(conflict)
        conflicts += self._find_case_conflicts()
        if conflicts:
            raise ValueError(
                f"{self._directory} holds a different experiment: {'; '.join(conflicts)}. "
                "Use another label or another output directory"
            )
        return upgraded_envs

    def _find_case_conflicts(self) -> list[str]:
        """Describe each requested label that differs from a stored one only in letter case."""
        conflicts = []
        for section, entries in self._stored_entries.items():
            spellings = {label.casefold(): label for label in entries}
            for label in self._requested[section]:
                if (stored_label := spellings.get(label.casefold(), label)) != label:
                    conflicts.append(f"{label} was spelled {stored_label}")
        return conflicts

    def _describe_invalidation(self, invalidated: Mapping[TaskKey, set[str]]) -> str:
        episode_count = sum(isinstance(key, EpisodeKey) for key in invalidated)
        training_count = len(invalidated) - episode_count
        stored_count = sum(isinstance(key, EpisodeKey) for key in self.code_ids)
        agents = abbreviate_names(dict.fromkeys(key.agent or CONSTANT_AGENT for key in invalidated))
        changes = describe_changes(set().union(*invalidated.values()))
        return (
            f"{self._directory} holds results from another version of qcodesign. Changed source: "
            f"{changes}. This invalidates {episode_count:,} of {stored_count:,} episodes and "
            f"{training_count} training(s), of {agents}. Pass --on-change redo to run those "
            "again (the old results move to superseded/), or --on-change keep to continue with "
            "mixed versions, or use another output directory. In Python these are "
            'on_change="redo" and on_change="keep"'
        )

    def _has_episodes(self, pair: _EnvAgentPair, seeds: range, training_seeds: range) -> bool:
        """Return True if ``pair`` has a stored episode for each seed and, for RL, training seed."""
        env, agent = pair
        entry = self._requested["agents"].get(agent) or self._stored_entries["agents"][agent]
        policy_seeds = training_seeds if entry["name"] in RL_ALGORITHMS else [None]
        return all(
            EpisodeKey(env, agent, training_seed, seed) in self.code_ids
            for training_seed, seed in product(policy_seeds, seeds)
        )

    def _count_common_seeds(self, pairs: set[_EnvAgentPair]) -> tuple[int, int]:
        """Return the numbers of seeds and training seeds that all ``pairs`` have after the run."""
        requested = self._requested
        seed_count, training_seed_count = requested["seeds"], requested["training_seeds"]
        rl_pairs = [
            pair for pair in pairs if requested["agents"][pair.agent]["name"] in RL_ALGORITHMS
        ]

        def has_training_seed(seed: int) -> bool:
            seeds, training_seeds = range(seed_count), range(seed, seed + 1)
            return all(self._has_episodes(pair, seeds, training_seeds) for pair in rl_pairs)

        def has_seed(seed: int) -> bool:
            seeds, training_seeds = range(seed, seed + 1), range(training_seed_count)
            return all(self._has_episodes(pair, seeds, training_seeds) for pair in pairs)

        if rl_pairs:
            while has_training_seed(training_seed_count):
                training_seed_count += 1
        elif any(key.training_seed is not None for key in self.code_ids):
            training_seed_count = self._stored["training_seeds"]
        while has_seed(seed_count):
            seed_count += 1
        return seed_count, training_seed_count

    def merge_manifests(self) -> dict[str, Any]:
        """Return the requested manifest, plus all stored entries that are complete on its seeds."""
        planned_pairs = {_EnvAgentPair(key.env, key.agent) for key in self._plan.episodes}
        stored_pairs = {
            _EnvAgentPair(key.env, key.agent)
            for key in self.code_ids
            if isinstance(key, EpisodeKey)
        }
        unplanned_pairs = stored_pairs - planned_pairs
        seed_count, training_seed_count = self._count_common_seeds(planned_pairs)
        compared_pairs = planned_pairs | {
            pair
            for pair in unplanned_pairs
            if self._has_episodes(pair, range(seed_count), range(training_seed_count))
        }
        merged = self._requested | {"seeds": seed_count, "training_seeds": training_seed_count}
        merged |= self._merge_entries(compared_pairs)
        if unplanned_pairs:
            self._inherit_presentation(merged)

        started: dict[TaskKey, str] = {
            key: self._plan.get_code_id(key)
            for key in self._plan.trainings
            if key.agent and key not in self.code_ids
        }
        started |= self.get_resumed_code_ids()
        used_code_ids = self._stored["code"].keys() & set(self.code_ids.values())
        stored_code = {code_id: self._stored["code"][code_id] for code_id in used_code_ids}
        return merged | {
            "runs": list(dict.fromkeys(self._stored["runs"] + self._requested["runs"])),
            "code": dict(sorted((stored_code | self._requested["code"]).items())),
            "begun": [[*key, code_id] for key, code_id in started.items()],
        }

    def _merge_entries(self, compared_pairs: set[_EnvAgentPair]) -> dict[str, Any]:
        """Return the manifest's ``envs``, ``agents`` and ``shelved``."""
        compared_ids = {entry_id for pair in compared_pairs for entry_id in _get_entry_ids(pair)}
        stored_ids = {entry_id for key in self.code_ids for entry_id in _get_entry_ids(key)}
        used_ids = compared_ids | stored_ids
        merged: dict[str, Any] = {"shelved": {}}
        for section, stored_entries in self._stored_entries.items():
            requested_entries = self._requested[section]
            entries = {
                label: entry
                for label, entry in (stored_entries | requested_entries).items()
                if _EntryId(section, label) in used_ids
            }
            if entries.keys() == requested_entries.keys():
                entries = requested_entries  # for its order
            merged[section], merged["shelved"][section] = {}, {}
            for label, entry in entries.items():
                is_compared = _EntryId(section, label) in compared_ids
                destination = merged if is_compared else merged["shelved"]
                destination[section][label] = dict(entry)
        for label, entry in merged["agents"].items():
            entry["envs"] = sorted(pair.env for pair in compared_pairs if pair.agent == label)
        return merged

    def _inherit_presentation(self, merged: dict[str, Any]) -> None:
        """Keep the stored title, groups and reference wherever a partial run sets none."""
        if merged["title"] == Experiment.title:
            merged["title"] = self._stored["title"]
        for label, entry in merged["envs"].items():
            stored_entry = self._stored_entries["envs"].get(label, {})
            entry["group"] = entry.get("group") or stored_entry.get("group")
        reference = merged["reference"] or self._stored["reference"]
        reference_envs = merged["agents"].get(reference, {}).get("envs", ())
        merged["reference"] = reference if len(reference_envs) == len(merged["envs"]) else None
