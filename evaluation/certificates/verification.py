"""Certify a design at one level, or find the largest level that can be proved."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...agents.base import Seed
from ...common.progress import track_progress
from ...common.validation import validate_finite_array, validate_integer, validate_number
from ...envs import Plant
from ...envs.model.decay_conditions import Condition, as_condition
from .certificate import Certificate
from .continuous.linearization import with_default_lyapunov
from .continuous.verification import ContinuousVerifier
from .exact.loop import UnsupportedError
from .problem import (
    DEFAULT_INNER_RADIUS,
    CertificationProblem,
    ScenarioLike,
    require_plant,
    validate_level,
)
from .sampled.verification import SampledVerifier

DEFAULT_BUDGET = 2_000_000
# Until a level fails, each level of the bisection is this many times the previous one.
MAX_LEVEL_RATIO = 30


class LevelVerifier(Protocol):
    """A back end's verifier for one `CertificationProblem`."""

    def certify_level(self, level: float) -> Certificate:
        """Prove or refute the claim on the region V ≤ ``level``."""

    def iterate_initial_levels(self, max_level: float) -> Iterator[float]:
        """Yield the levels, up to ``max_level``, from which a bisection may start."""


@track_progress("certifying")
def certify(
    plant: Plant,
    params: ArrayLike = (),
    level: float = 1.0,
    inner_radius: float = DEFAULT_INNER_RADIUS,
    *,
    condition: Condition | str | None = None,
    robust: bool = False,
    constraints: bool = False,
    budget: int = DEFAULT_BUDGET,
    rng: Seed = 0,
    scenario: ScenarioLike = None,
    at: float | None = None,
) -> Certificate:
    """Prove or refute that V is positive and decays on a region.

    For a continuous loop it searches for a counterexample, and then tries sums of squares and
    interval arithmetic. With Ψ as the condition defines it, and V₀ as the initial V, a proof bounds
    the time to reach the inner ball:

    - `Asymptotic`: Ψ = dV/dt < 0. The time is finite.
    - `Exponential`: Ψ = dV/dt + rate·V < 0. Until then V ≤ V₀·exp(−rate·t).
    - `FiniteTime`: Ψ = dV/dt + c·V^γ ≤ 0. The time is at most V₀^(1−γ) / (c(1−γ)).
    - `FixedTime`: Ψ = dV/dt + a·V^p + b·V^q ≤ 0. The time is at most 1/(a(1−p)) + 1/(b(q−1)).

    For a sampled loop the claim is that V decreases from sample to sample, under `Exponential` by
    the factor exp(−rate · ``sample_time``), and that the state ends within ``inner_radius``. If the
    linearised loop is not stable, the reason gives the eigenvalue. V depends on the plant's
    ``lyapunov``:

    - A `LyapunovEquation` gives its solution for these gains and weights.
    - A quadratic is V itself if no command is pending. If one is, a V is searched for whose region
      contains each initial state where the quadratic is at most ``level``, with the pending
      commands at their equilibrium values.
    - With none, or with any other and pending commands, that region contains each initial state
      whose squared distance from the equilibrium is at most ``level``.
    - With any other and no pending command, the status is "unknown".

    Args:
        plant: The plant, with its true physical parameters.
        params: Gains, then Lyapunov weights. They may lie outside the plant's ranges.
        level: The region is the connected component of V ≤ level that contains the equilibrium;
            ``math.inf`` requests a global proof. Other components, such as a pendulum's after a
            full turn, count only once the level connects them to it.
        inner_radius: Euclidean radius of the ball around the equilibrium that may be excluded; 0
            requires convergence to the equilibrium itself.
        condition: The decay condition or its name; the plant's if None.
        robust: Require the claim for all values of the `Uncertain` parameters.
        constraints: Also require that the plant's constraints hold on the region.
        budget: The maximum computation for each method, in boxes. One box is the cost of bounding V
            and its derivative on one small box of states. No clock is read, so results repeat.
        rng: A seed or generator for the counterexample search.
        scenario: For a sampled loop, also cover this scenario's hidden delay and lag, and its
            noise up to 5 standard deviations.
        at: For a sampled loop, hold the references and loads at their values at this time (s).
    """
    problem = _define_problem(plant, params, condition, inner_radius, robust, constraints)
    level = validate_level(level)
    budget = validate_integer("budget", budget)
    problem = problem.with_scenario(scenario, at)
    try:
        return _create_verifier(problem, budget, rng).certify_level(level)
    except UnsupportedError as error:
        return problem.build_certificate("unknown", str(error), level)


@track_progress("searching for the largest level")
def largest_level(
    plant: Plant,
    params: ArrayLike = (),
    inner_radius: float = DEFAULT_INNER_RADIUS,
    *,
    condition: Condition | str | None = None,
    robust: bool = False,
    constraints: bool = False,
    highest: float = 1e6,
    tolerance: float = 1e-3,
    budget: int = DEFAULT_BUDGET,
    rng: Seed = 0,
    scenario: ScenarioLike = None,
    at: float | None = None,
) -> Certificate:
    """Return the certificate of the largest level that can be proved, found by bisection.

    That level is a lower bound on the true largest level. If no level can be proved, the result is
    for a level whose region just contains the inner ball, or for a very small one. To search a
    large plant for counterexamples further out, call `certify` with a level.

    Args:
        plant: As in `certify`, like the other arguments that they share.
        highest: The largest level to try.
        tolerance: The relative gap to the lowest failed level at which the bisection stops.
        budget: The maximum computation for each method at each level, in boxes.
    """
    problem = _define_problem(plant, params, condition, inner_radius, robust, constraints)
    highest = validate_number("highest", highest, greater_than=0)
    budget = validate_integer("budget", budget)
    tolerance = validate_number("tolerance", tolerance, minimum=1e-12)
    problem = problem.with_scenario(scenario, at)
    try:
        verifier = _create_verifier(problem, budget, rng)
        attempts = map(verifier.certify_level, verifier.iterate_initial_levels(highest))
        best = next(attempts)
        if best.status != "proved":
            best = next((attempt for attempt in attempts if attempt.status == "proved"), best)
    except UnsupportedError as error:
        return problem.build_certificate("unknown", str(error), highest)
    if best.status != "proved":
        return best
    failed_level = math.inf
    while best.level < highest and failed_level > best.level * (1 + tolerance):
        geometric_mean = math.sqrt(best.level) * math.sqrt(failed_level)
        level = min(geometric_mean, MAX_LEVEL_RATIO * best.level, highest)
        attempt = verifier.certify_level(level)
        if attempt.status == "proved":
            best = attempt
        else:
            failed_level = level
    return best


def _define_problem(
    plant: Plant,
    params: ArrayLike,
    condition: Condition | str | None,
    inner_radius: float,
    robust: bool,
    constraints: bool,
) -> CertificationProblem:
    """Validate the arguments that `certify` and `largest_level` share."""
    require_plant(plant)
    names = plant.param_names
    label = f"params ({', '.join(names) or 'none'})"
    design = validate_finite_array(label, plant.with_weights(params), (len(names),))
    return CertificationProblem(
        plant=plant,
        low=design,
        high=design,
        condition=as_condition(plant.condition if condition is None else condition),
        inner_radius=validate_number("inner_radius", inner_radius, minimum=0),
        robust=bool(robust),
        constraints=bool(constraints),
    )


def _create_verifier(problem: CertificationProblem, budget: int, rng: Seed) -> LevelVerifier:
    if problem.is_sampled:
        return SampledVerifier(problem, budget)
    return ContinuousVerifier(with_default_lyapunov(problem), budget, np.random.default_rng(rng))
