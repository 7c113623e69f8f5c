"""The built-in plants, one file each."""

from .consensus1 import first_order_consensus
from .consensus2 import second_order_consensus
from .drive import induction_drive
from .motor import induction_motor

__all__ = ["first_order_consensus", "induction_drive", "induction_motor", "second_order_consensus"]
