"""Resolve the arguments of `margins` to a set of plants."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....agents.design.constraints.margins import PlantSet, sample_plausible_plants
from ....agents.estimation.belief import Belief
from ....common.formatting import format_repr
from ....common.validation import Floats, validate_choice, validate_finite_array, validate_number
from ....envs import CoDesignEnv, Plant, make_env
from ....envs.env import find_base_env

MAX_PLANTS = 256
MAX_GRID_LEVELS = 17  # of one parameter


@functools.lru_cache(4)
def _get_cached_env(plant: Plant) -> CoDesignEnv:
    return CoDesignEnv(plant)


def resolve_env(plant: Any) -> CoDesignEnv:
    """Return the base environment for a `Plant`, an environment's name, or a wrapped one."""
    if isinstance(plant, Plant):
        return _get_cached_env(plant)
    try:
        return make_env(plant) if isinstance(plant, str) else find_base_env(plant)
    except TypeError:
        raise TypeError(
            f"margins needs a Plant, an environment or its name, not {format_repr(plant)}"
        ) from None


def _build_unit_grid(dimension: int) -> Floats:
    """Return a grid on the unit cube that includes its corners, shape (point_count, dimension).

    If there are more than MAX_PLANTS corners, return a Sobol sample of them.
    """
    level_count = min(int(MAX_PLANTS ** (1 / max(dimension, 1)) + 1e-9), MAX_GRID_LEVELS)
    if level_count >= 2:
        return np.array(list(itertools.product(np.linspace(0, 1, level_count), repeat=dimension)))
    from scipy.stats.qmc import Sobol

    corners = Sobol(dimension, scramble=False).random(MAX_PLANTS) >= 0.5
    return np.vstack([corners, np.ones(dimension)])


def select_plants(
    env: CoDesignEnv, time: ArrayLike | None, parameters: Mapping[Any, float] | None, over: Any
) -> PlantSet:
    """Return every plant that the arguments of `margins` describe, at every time."""
    if over is None or isinstance(over, str):
        include_grid = bool(over and validate_choice("over", over, ["uncertain"]))
        plants = _build_plants_from_env(env, parameters or {}, include_grid)
    elif isinstance(belief := getattr(over, "belief", None), Belief):
        if parameters:
            raise ValueError("parameters cannot be given when over is an agent with a belief")
        if belief.model.plant.param_names != env.plant.param_names:
            raise ValueError(
                f"over has a belief about {belief.model.plant.name}, whose design parameters "
                f"differ from those of {env.plant.name}"
            )
        # A fixed seed makes the margins repeatable, and leaves the agent's generator unchanged.
        plants = sample_plausible_plants(belief, np.random.default_rng(0))
    else:
        raise ValueError(
            f'over must be "uncertain" or an agent with a model, not {format_repr(over)}'
        )
    if time is None:
        return plants
    times = validate_finite_array("the time", np.ravel(time), (None,))
    if not len(times) or times.min() < 0:
        raise ValueError(f"time must be one or more non-negative numbers, not {format_repr(time)}")
    plant_count = len(plants.time)
    rows = np.tile(np.arange(plant_count), len(times))
    filters = plants.filters and plants.filters.select_rows(rows)
    return PlantSet(plants.simulator, times.repeat(plant_count), plants.physical[rows], filters)


def _build_plants_from_env(
    env: CoDesignEnv, parameters: Mapping[Any, float], include_grid: bool
) -> PlantSet:
    """Return the environment's current true plant, with ``parameters`` overridden.

    Before the first episode it has the longest hidden lag. ``include_grid`` adds a grid over the
    bounds of the uncertain parameters that are not overridden.
    """
    if not isinstance(parameters, Mapping):
        raise ValueError(f"parameters must map names to values, not {format_repr(parameters)}")
    simulator = env.truth.simulator
    physical, time = simulator.plant.physical, 0.0
    if env.realisation is not None:
        physical, time = np.asarray(env.present(()).physical), env.time
    uncertain = dict(env.plant.uncertain)
    for name, value in parameters.items():
        index = simulator.plant.physical_index(str(name))
        physical[index] = validate_number(f"the parameter {name}", value)
        uncertain.pop(index, None)
    simulator.plant.check_physical(physical[None], physical[None])
    rows = physical[None]
    if include_grid and uncertain:
        low, high = np.transpose([parameter.bounds for parameter in uncertain.values()])
        grid = _build_unit_grid(len(uncertain))
        rows = rows.repeat(1 + len(grid), axis=0)
        rows[1:, list(uncertain)] = low + grid * (high - low)
    return PlantSet(simulator, np.full(len(rows), time), rows)
