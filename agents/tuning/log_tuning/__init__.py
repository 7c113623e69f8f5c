"""Controller design from logged runs: fit the plant, search for gains, and validate both."""

from .model_export import add_input_dynamics
from .procedure import advise
from .result import Advice, AdviceRejectedError

__all__ = ["Advice", "AdviceRejectedError", "add_input_dynamics", "advise"]
