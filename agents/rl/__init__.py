"""Reinforcement-learning baselines. Only training and `make_sb3_env` load torch."""

from .algorithms import ALGORITHMS
from .policy import PolicyAgent
from .sb3.loader import make_sb3_env
from .training import train

__all__ = ["ALGORITHMS", "PolicyAgent", "make_sb3_env", "train"]
