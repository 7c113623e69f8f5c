"""The report on advised gains, and the files that ``qcodesign tune`` writes beside it."""

from .report import TuningReport

__all__ = ["TuningReport"]
