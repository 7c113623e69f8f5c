"""Gymnasium wrappers: scaling for learners, and the shield."""

# Stored datasets name these wrappers by this module.
from .learnable import Learnable as Learnable
from .learnable import LearnableVector as LearnableVector
