"""Load the policy from a Stable-Baselines3 ``.zip``, and locate its VecNormalize statistics."""

import inspect
import pickle
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..sb3.loader import require_sb3

PICKLE_NOTICE = "Loading {} runs the pickled code in it; use only models that you trust."
_DEFAULT_STATISTICS_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")
# Only training calls these, and their pickles are not portable between Python versions.
_SCHEDULE_KEYS = ("learning_rate", "lr_schedule", "clip_range", "clip_range_vf")


def is_model_file(name: object) -> bool:
    """Return True if ``name`` is a path that ends in ``.zip``."""
    return isinstance(name, str | Path) and str(name).casefold().endswith(".zip")


def find_sidecar_files(model_path: Path) -> list[Path]:
    """Return the model's statistics file, if it is in a conventional location; else an empty list.

    For an RL Zoo run it is followed by the ``args.yml`` that identifies its directory.
    """
    directory, stem = model_path.parent, model_path.stem
    names = [f"{stem}_{name}" for name in _DEFAULT_STATISTICS_NAMES]
    names += [f"{stem}/{name}" for name in _DEFAULT_STATISTICS_NAMES]
    if checkpoint := re.fullmatch(r"(.*)_(\d+_steps)", stem):  # as CheckpointCallback names it
        prefix, steps = checkpoint.groups()
        names.append(f"{prefix}_vecnormalize_{steps}.pkl")
    for name in [*names, *_DEFAULT_STATISTICS_NAMES]:
        if (directory / name).is_file():
            return [directory / name]
    # The RL Zoo stores one statistics file for all models of a run, beside the run's settings.
    zoo_runs = [
        [statistics_path, settings_path]
        for settings_path in directory.glob("*/args.yml")
        if (statistics_path := settings_path.with_name(_DEFAULT_STATISTICS_NAMES[0])).is_file()
    ]
    return zoo_runs[0] if len(zoo_runs) == 1 else []


def is_shared_statistics_file(path: Path, model_path: Path) -> bool:
    """Return True if ``path`` has a generic name, which could belong to any model beside it."""
    return path.parent == model_path.parent and path.name in _DEFAULT_STATISTICS_NAMES


def read_model(path: Path) -> Any:
    """Return a namespace with a saved model's attributes, its ``policy`` and ``predict``.

    The algorithm object is not rebuilt, since the file does not record its class.
    """
    if not path.is_file():
        raise FileNotFoundError(f"there is no model at {path}")
    require_sb3()
    import torch
    from stable_baselines3.common.save_util import load_from_zip_file

    try:
        skipped = dict.fromkeys(_SCHEDULE_KEYS)
        data: Any
        data, parameters, _ = load_from_zip_file(path, custom_objects=skipped, device="cpu")
        if not data or "policy_class" not in data:
            raise ValueError("it holds no Stable-Baselines3 policy")
        policy_class, options = data["policy_class"], dict(data["policy_kwargs"])
        options.pop("device", None)
        if data.get("use_sde"):
            options["use_sde"] = True
        arguments = [data["observation_space"], data["action_space"]]
        if {"lr_schedule", "args"} & inspect.signature(policy_class).parameters.keys():
            arguments.append(lambda _: 0.0)
        # Weight initialisation would otherwise advance the caller's global generator.
        with torch.random.fork_rng(devices=[]):
            policy = policy_class(*arguments, **options)
        policy.load_state_dict(parameters["policy"])
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{path} needs the module {error.name}, which is not installed"
        ) from error
    except Exception as error:
        raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from error
    return SimpleNamespace(**data | {"policy": policy, "predict": policy.predict})


def read_statistics(path: Path) -> Any:
    """Unpickle a saved ``VecNormalize``. It has no environment attached."""
    if not path.is_file():
        raise FileNotFoundError(f"there are no VecNormalize statistics at {path}")
    try:
        statistics = pickle.loads(path.read_bytes())
    except Exception as error:
        raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from error
    if not hasattr(statistics, "normalize_obs"):
        raise ValueError(f"{path} holds a {type(statistics).__name__}, not a VecNormalize")
    return statistics
