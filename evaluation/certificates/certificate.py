"""The result of certifying a Lyapunov function on a region."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from sympy import Expr

from ...common.validation import Floats
from ...envs.analysis.proof_coverage import Allowance
from ...envs.model.decay_conditions import Condition
from ...envs.wrappers.safe_set import FORMAT

Status = Literal["proved", "refuted", "unknown"]
SOS_METHOD = "sums of squares"
INTERVAL_METHOD = "intervals"
SLOPE_METHOD = "slopes"
SEARCH_METHOD = "search"


@dataclass(frozen=True, eq=False)
class Certificate:
    """The result of a certification, and the claim that it is about.

    Attributes:
        status: ``"proved"``, ``"refuted"`` or ``"unknown"``.
        reason: A sentence that explains the status.
        params: The gains and Lyapunov weights.
        condition: The decay condition.
        level: The region is the connected component of V ≤ level that contains the equilibrium.
        inner_radius: Radius of the excluded ball around the equilibrium. For a proved sampled loop,
            the ultimate bound on the distance from it at the samples; 0 if the state converges.
        counterexample: If refuted, a state of the region that violates a condition.
        time: If refuted and the plant varies with time, the time (s) of that violation.
        extent: If proved, the lowest and highest corner of a box that contains the region. For a
            sampled loop it contains the states between the samples too, and is None if global.
        boxes: The computation that the deciding method spent, in boxes or their equivalent.
        method: ``"sums of squares"``, ``"intervals"``, ``"slopes"`` for a sampled loop,
            ``"search"``, or ``""`` if unknown.
        robust: True if the claim is for all values of the `Uncertain` parameters.
        constraints: True if the claim includes the plant's constraints.
        lyapunov: The V that `find_lyapunov` found, in the states; None for the plant's own.
            That of a sampled loop is always given, and may contain pending commands:
            ``previous(u)``, and the older ``previous(previous(u))``.
        record: If proved, the content that `save` writes.
        error_bound: For a proved sampled loop with a persistent disturbance, the ultimate bound on
            the magnitude of each error, between the samples too.
        allowance: For a proved sampled loop, the noise, hidden delay and lag that are covered.
        sampled: For a proved sampled loop, the proof that `dwell_time` and `plot_region` read.
    """

    status: Status
    reason: str
    params: Floats
    condition: Condition
    level: float
    inner_radius: float
    counterexample: Floats | None = None
    time: float | None = None
    extent: tuple[Floats, Floats] | None = field(default=None, repr=False)
    boxes: int = 0
    method: str = ""
    robust: bool = False
    constraints: bool = False
    lyapunov: Expr | None = field(default=None, repr=False)
    record: dict[str, Any] | None = field(default=None, repr=False)
    error_bound: Floats | None = None
    allowance: Allowance | None = field(default=None, repr=False)
    sampled: Any = field(default=None, repr=False)

    def save(self, path: str | Path) -> None:
        """Write a proof as versioned JSON, for `check_certificate`.

        ``format`` is "qcodesign-certificate", and ``format_version`` is 2. The claim is in
        ``plant`` (its name), ``low`` and ``high`` (the design, or a safe set's box), ``condition``
        (its ``type`` and constants), ``level`` (null if global), ``inner_radius``, ``robust``
        and ``constraints``. ``is_own`` says whether V is the plant's, and ``matrix``, unless it is
        null, is that of a quadratic V for a plant without an explicit one. The rest depends on
        ``method``:

        - "sums of squares": ``proof`` holds the ``system`` and the ``squares`` that
          `sos/checker.py` describes. Their variables y and m are given by state = equilibrium +
          ``base`` · (``stretch`` · y, m).
        - "intervals": such a proof has no compact form. ``proof`` is null, and checking repeats all
          of it within ``budget``.
        - "slopes": ``sampled`` holds the loop's ``states`` and ``sample_time``, the time ``at`` or
          null, the ``allowance``, the ``centre`` (null for the exact equilibrium), how it
          ``follows`` the ramps, and ``is_box`` for a safe set. ``cuts`` divides the ranges of the
          gains, weights, parameters and time into ``cells``. Each has V's ``matrix``, the
          contraction ``factor``, the ISS offset ``push``, and a list of ``multipliers`` for each of
          the finer cells into which ``parts`` divides it.
        """
        if self.record is None:
            raise ValueError(f"only a proof can be saved, and the status is {self.status!r}")
        FORMAT.write(path, self.record)

    def __str__(self) -> str:
        return f"{self.status} at level {self.level:.6g}: {self.reason}"
