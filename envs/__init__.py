"""Plants and their Gymnasium environments. Importing this package registers the ids."""

from .env import CoDesignEnv
from .model.building.pid import PID
from .model.choice import Choice
from .model.decay_conditions import Asymptotic, Exponential, FiniteTime, FixedTime
from .model.display import Display
from .model.plant import Plant
from .model.scenario import Change, Scenario
from .model.settings import Cost, LyapunovEquation, Orbit, Published, Uncertain
from .model.signals import Ramps, Steps
from .model.symbolic.basis import general_form
from .model.symbolic.calculus import time_derivative
from .model.symbolic.delays import delayed, previous
from .plants.linear.constructors import dead_time_plant, linear_plant
from .registry import make_env, register_envs
from .vector import CoDesignVectorEnv
from .wrappers.learnable import Learnable, LearnableVector
from .wrappers.safe_set import SafeSet
from .wrappers.scaling import Scaling
from .wrappers.shield import Shield

__all__ = [
    "PID",
    "Asymptotic",
    "Change",
    "Choice",
    "CoDesignEnv",
    "CoDesignVectorEnv",
    "Cost",
    "Display",
    "Exponential",
    "FiniteTime",
    "FixedTime",
    "Learnable",
    "LearnableVector",
    "LyapunovEquation",
    "Orbit",
    "Plant",
    "Published",
    "Ramps",
    "SafeSet",
    "Scaling",
    "Scenario",
    "Shield",
    "Steps",
    "Uncertain",
    "dead_time_plant",
    "delayed",
    "general_form",
    "linear_plant",
    "make_env",
    "previous",
    "time_derivative",
]

register_envs()
