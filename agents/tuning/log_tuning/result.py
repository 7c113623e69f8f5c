"""What `advise` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ....common.validation import Floats
from ...identification.comparison import Comparison
from ...identification.cross_validation import CrossValidation
from ...identification.fit import Fit
from ...identification.plots import BLUE, GREY, ORANGE, PlotLine, plot_signal_grid
from ...identification.process_models import Candidate
from .simc import SimcDesign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLORS = {"new": BLUE, "old": ORANGE, "SIMC": "#009e73"}


class AdviceRejectedError(ValueError):
    """Raised on reading the gains of an `Advice` that failed validation."""


class Response(NamedTuple):
    """A loop's predicted measurements, with sensor noise, and its commands, by name."""

    time: Floats
    outputs: dict[str, Floats]
    inputs: dict[str, Floats]
    references: dict[str, Floats]


@dataclass(frozen=True, eq=False, repr=False)
class Advice:
    """New gains for a logged loop, and the verdict of their validation. ``print`` summarises it.

    If ``rejections`` is not empty, reading `new` or `gains` raises `AdviceRejectedError`.

    Attributes:
        fit: The model. Its plant has the ranges, cost and margins that the search used.
        old: The design that was given or that the last log was taken under; None if unknown.
        unvalidated_design: The search's result, whether or not it was rejected.
        old_cost, new_cost: Their predicted costs of error and effort; infinite if the loop fails.
        simc, simc_cost: The SIMC rule's design at the same peak sensitivity, and its predicted
            cost. None unless the controller is one `PID` with an integral, to which it applies.
        responses: The `Response` under the ``"new"``, the ``"old"`` and the ``"SIMC"`` design.
        notices: What limited the advice, in sentences.
        rejections: Why the gains must not be used, one sentence per cause; empty if they pass.
        validation_logs: The model's prediction of each log in ``validate``.
        cross_validation: The prediction of rows held out of the fitted logs; None if a validation
            log made that unnecessary.
        candidates: The model structures that were compared, if `advise` was given them.
    """

    fit: Fit
    old: Floats | None
    unvalidated_design: Floats
    old_cost: float | None
    new_cost: float
    simc: SimcDesign | None
    simc_cost: float | None
    responses: dict[str, Response]
    notices: list[str]
    rejections: list[str]
    validation_logs: list[Comparison]
    cross_validation: CrossValidation | None
    candidates: Sequence[Candidate]

    @property
    def new(self) -> Floats:
        """The advised design, in the order of the plant's ``param_names``."""
        if self.rejections:
            raise AdviceRejectedError(" ".join(["The gains were rejected.", *self.rejections]))
        return self.unvalidated_design

    @property
    def gains(self) -> dict[str, float]:
        """The advised gains by name."""
        return dict(zip(map(str, self.fit.described.gains), self.new.tolist(), strict=False))

    def __repr__(self) -> str:
        if self.rejections:
            return "\n".join([repr(self.fit), "Rejected, so no gains:", *self.rejections])
        old_values = [None] * len(self.new) if self.old is None else self.old
        rows = [*zip(self.gains, old_values, self.new, strict=False)]
        rows.append(("predicted cost", self.old_cost, self.new_cost))
        width = max(len(name) for name, *_ in rows)
        table = (
            f"  {name:<{width}}  " + ("" if old is None else f"{old:.4g} -> ") + f"{new:.4g}"
            for name, old, new in rows
        )
        return "\n".join([repr(self.fit), "Advice:", *table, *self.notices])

    def plot(self) -> "Figure":
        """Plot the predicted response under each design."""
        plant, panels = self.fit.described, dict[str, list[PlotLine]]()
        title, responses = "Predicted responses", dict(self.responses)
        if self.old_cost == math.inf:  # A diverging curve would flatten the others.
            title += "; the loop diverges under the old gains"
            del responses["old"]
        for key, response in reversed(responses.items()):
            label = "rejected" if key == "new" and self.rejections else key
            style = {"color": COLORS[key], "label": f"{label} gains"}
            for name, values in (response.outputs | response.inputs).items():
                panels.setdefault(name, []).append(PlotLine(response.time, values, style))
        style = {"color": GREY, "linestyle": "--", "drawstyle": "steps-post"}
        errors = plant.closed_loop.observable_error or plant.error
        error_symbols = [set(map(str, error.free_symbols)) for error in errors]
        for name, values in response.references.items():
            for output in response.outputs:
                if {name, output} in error_symbols:
                    panels[output].append(PlotLine(response.time, values, style | {"label": name}))
        return plot_signal_grid(plant, [(title, panels)])
