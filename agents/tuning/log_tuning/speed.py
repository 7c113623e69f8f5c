"""The ``speed`` option, as a change of the effort weight and of the peak sensitivity limit."""

import warnings
from dataclasses import replace

import numpy as np

from ....common.validation import validate_number
from ....envs import Plant

MIN_SPEED, MAX_SPEED = 0.2, 5.0
DEFAULT_SENSITIVITY = 1.6  # the limit that `dead_time_plant` and `linear_plant` choose
MAX_SENSITIVITY = 2.0  # to which ``speed`` may raise that default


def check_speed(speed: float) -> float:
    """Return ``speed`` as a float, or raise ValueError if it is out of range."""
    if not MIN_SPEED <= validate_number("speed", speed) <= MAX_SPEED:
        raise ValueError(f"speed must be from {MIN_SPEED:g} to {MAX_SPEED:g}, not {speed:g}")
    return float(speed)


def apply_speed(plant: Plant, speed: float) -> Plant:
    """Return ``plant`` with a cost and margins whose optimum is about ``speed`` times as fast.

    Where effort limits the bandwidth, that is proportional to 1/√(effort weight). Where dead time
    does, it is about proportional to the peak sensitivity minus 1. Both are scaled, but a limit
    that the user chose is only ever tightened.
    """
    if check_speed(speed) == 1:
        return plant
    margins = dict(plant.margins)
    if limit := margins.get("sensitivity"):
        is_default = bool(plant.default_ranges) and margins == {"sensitivity": DEFAULT_SENSITIVITY}
        scaled = round(1 + (limit - 1) * speed, 6)
        margins["sensitivity"] = min(scaled, MAX_SENSITIVITY if is_default else limit)
    cost = replace(plant.cost, effort=np.divide(plant.cost.effort, speed**2).tolist())
    if cost == plant.cost and margins == plant.margins:
        raise ValueError(f"speed={speed:g} has no effect, since the cost has no effort weight")
    with warnings.catch_warnings(action="ignore"):  # They were issued when the plant was built.
        return replace(plant, cost=cost, margins=margins)
