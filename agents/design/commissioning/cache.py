"""A cache of commissioning results, for the agents that would all find the same design."""

import copy
import sys
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ....common.progress import track_progress
from ....common.validation import Floats
from ....envs.simulation.simulator import Simulator
from ...estimation.belief import Belief
from ..task import DesignTask
from .procedure import Commissioning, add_fallback_design, find_design

# The fields of `Search` on which commissioning depends.
CACHE_KEY_SETTINGS = ("log_scale", "positive_definite", "screen_stability", "fit_lyapunov")

# Keyed by the simulator, then by the other inputs, and then by the fallback's variant: None without
# a fallback, and otherwise whether the belief has known parameters.
_cache: WeakKeyDictionary[Simulator, dict[Any, dict[bool | None, Commissioning]]] = (
    WeakKeyDictionary()
)


def _show_on_terminal(fraction: float) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        text = f"commissioning {fraction:4.0%}" if fraction < 1 else ""
        print(f"\r{text:20}\r", end="", file=sys.stderr, flush=True)


@track_progress("commissioning")
def commission_cached(
    task: DesignTask,
    belief: Belief,
    trusted_designs: Floats,
    seed: int,
    on_progress: Callable[[float], object] | None,
    may_change: bool = False,
) -> Commissioning:
    """Return `find_design` for ``seed``, shared between the agents of one environment.

    If the model ``may_change``, the result includes a fallback design.
    """
    on_progress, model = on_progress or _show_on_terminal, task.model
    values = np.hstack([belief.physical_estimate, *trusted_designs, *model.noise]).tobytes()
    settings = (getattr(task.search, name) for name in CACHE_KEY_SETTINGS)
    key = seed, values, model.scenario.correlation_time, task.safe, *settings
    results = _cache.setdefault(task.simulator, {}).setdefault(key, {})
    if not results:
        rng = np.random.default_rng(seed)
        results[None] = find_design(task, belief, trusted_designs, rng, on_progress)
    is_uncertain = task.plant.uncertain or belief.covariance[model.unmodelled].any()
    variant = belief.has_known_parameters if may_change and is_uncertain else None
    if variant not in results:
        rng = np.random.default_rng(seed)
        results[variant] = add_fallback_design(task, belief, results[None], rng)
    on_progress(1.0)
    return copy.deepcopy(results[variant])
