"""Find a Lyapunov function, and its largest region, for given gains."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ....common.progress import track_progress
from ....common.validation import validate_integer
from ....envs import Asymptotic, Plant
from ....envs.model.decay_conditions import Condition, as_condition
from ..certificate import Certificate
from ..continuous.lyapunov import find_continuous_lyapunov
from ..exact.loop import ProofBudget, UnsupportedError
from ..problem import DEFAULT_SYNTHESIS_BUDGET, CertificationProblem, ScenarioLike, require_plant
from ..sampled.verification import find_sampled_lyapunov
from .designs import parse_gains


def _choose_condition(plant: Plant, condition: Condition | str | None) -> Condition:
    """Return ``condition``, or else the plant's. No polynomial V decays in finite time."""
    if condition is None and any(power != 1 for _, power in plant.condition.terms):
        return Asymptotic()
    return as_condition(plant.condition if condition is None else condition)


@np.errstate(all="ignore")
@track_progress("searching for a Lyapunov function")
def find_lyapunov(
    plant: Plant,
    gains: ArrayLike = (),
    *,
    degree: int | None = None,
    condition: Condition | str | None = None,
    robust: bool = False,
    constraints: bool = False,
    budget: int = DEFAULT_SYNTHESIS_BUDGET,
    scenario: ScenarioLike = None,
    at: float | None = None,
) -> Certificate:
    """Find a polynomial V that proves convergence on as large a region of attraction as possible.

    The certificate's ``lyapunov`` is that V, and its ``level`` is 1, or infinite for a global
    proof. The status is "proved" or "unknown": failing to find a V refutes nothing.

    The search starts from the linearised loop, extends the region towards the plant's initial
    state, and then enlarges it for as long as each step is proved. The region is therefore a local
    optimum, and ``reason`` says whether it contains the initial state. For a sampled loop a global
    proof is tried first. A plant's finite-time condition is relaxed to the asymptotic one.

    Args:
        plant: As in `certify`, like the other arguments that they share.
        gains: The gains, or a complete design. The plant's own V is ignored.
        degree: The even degree of V. If None, up to 6 for a small continuous polynomial loop, and
            otherwise 2.
        budget: The maximum total computation, in boxes. When it is spent, the best proof so far is
            returned.
    """
    require_plant(plant)
    if degree is not None and validate_integer("degree", degree, minimum=2) % 2:
        raise ValueError(f"degree must be even, not {degree}")
    design = parse_gains(plant, "gains", gains)
    compute_budget = ProofBudget(validate_integer("budget", budget))
    problem = CertificationProblem(
        plant=plant,
        low=design,
        high=design,
        condition=_choose_condition(plant, condition),
        robust=robust,
        constraints=constraints,
        uses_plant_lyapunov=False,
    ).with_scenario(scenario, at)
    synthesize = find_sampled_lyapunov if problem.is_sampled else find_continuous_lyapunov
    try:
        certificate, contains_start = synthesize(problem, degree, compute_budget)
    except UnsupportedError as error:
        return problem.build_certificate("unknown", str(error), 1.0, boxes=compute_budget.spent)
    verb = "holds" if contains_start else "does not hold"
    reason = f"{certificate.reason}; the region {verb} the episode's start"
    return replace(certificate, reason=reason)
