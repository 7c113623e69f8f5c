"""Common random numbers: groups of training environments that share their seeds.

Only the actions differ within a group, so comparing its members removes the scenario's variance
from the advantage estimates. A group also samples each scenario only once, which dominates the run
time on a small plant.
"""

import copy
import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ....common.validation import Floats
from ....envs import CoDesignEnv
from ....envs.model.scenario import Realisation

GROUP_SIZE = 8
EXPLORATION_SEED_RANGE = (2**32, 2**62)  # disjoint from the evaluation and validation seeds
_MAX_CACHE_SIZE = 64


def assign_group_seeds(first_seed: int, env_count: int) -> list[int]:
    """Return a seed for each environment: equal within a group, and consecutive between groups."""
    group_size = math.gcd(GROUP_SIZE, env_count)
    return [first_seed + index // group_size for index in range(env_count)]


def copy_with_realization_cache(env: CoDesignEnv) -> CoDesignEnv:
    """Return a shallow copy of ``env`` that caches its sampled scenarios by the generator's state.

    A cache hit also advances the generator as sampling would.
    """
    cache: OrderedDict[str, tuple[Realisation, Any]] = OrderedDict()

    def sample_cached(rng: np.random.Generator, options: Mapping[str, Any] | None) -> Realisation:
        if options:
            return env.realise(rng, options)
        key = repr(rng.bit_generator.state)
        if key not in cache:
            cache[key] = env.realise(rng, None), rng.bit_generator.state
        realization, rng.bit_generator.state = cache[key]
        if len(cache) > _MAX_CACHE_SIZE:
            cache.popitem(last=False)
        return realization

    cached_env = copy.copy(env)
    vars(cached_env)["realise"] = sample_cached
    return cached_env


def subtract_group_baseline(advantages: Floats) -> Floats:
    """Subtract a leave-one-out control variate from ``advantages``, shape (step_count, env_count).

    The baseline is the mean advantage of the other group members, times a regression coefficient.
    It does not depend on an environment's own action, so the policy gradient stays unbiased.
    """
    group_size = math.gcd(GROUP_SIZE, advantages.shape[1])
    grouped = advantages.reshape(len(advantages), -1, group_size).astype(float)
    baseline = (grouped.sum(axis=2, keepdims=True) - grouped) / max(group_size - 1, 1)
    baseline -= baseline.mean()
    # If the members' episodes are no longer synchronised, the coefficient is near 0.
    squared_norm = max((baseline * baseline).sum(), np.finfo(float).tiny)
    coefficient = np.clip((baseline * grouped).sum() / squared_norm, 0, 1)
    return (grouped - coefficient * baseline).reshape(advantages.shape)
