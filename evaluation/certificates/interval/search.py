"""Search for counterexamples by ray sampling and differential evolution.

The search applies to any number of states. Finding no counterexample proves nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....common.validation import Floats
from .claim import SublevelRegion
from .witness import Counterexample, confirm_counterexample

RAY_COUNT = 192  # random directions
RADIUS_COUNT = 48  # geometrically spaced points on each ray
MIN_RADIUS = 1e-12
MAX_RADIUS_RATIO = 1e8  # of a ray's length to the inner radius
PARENT_COUNT, CHILD_COUNT, GENERATION_COUNT = 32, 384, 12
TIME_COUNT = 12  # stratified random times after t = 0, for a time-varying loop
MAX_TIES = 8


class _Population(NamedTuple):
    """Evaluated states, one for each row.

    Attributes:
        distance: The distance from the equilibrium.
        lyapunov: An upper bound on V.
        psi: A lower bound on Ψ.
        constraint_violation: A lower bound on the largest constraint value.
        is_tie: True where the enclosures do not prove positivity and decay, as at V = 0 or Ψ = 0.
        is_feasible: True where V ≤ level, outside the inner ball.
    """

    state: Floats
    distance: Floats
    lyapunov: Floats
    psi: Floats
    constraint_violation: Floats
    is_tie: Any
    is_feasible: Any

    def select_rows(self, rows: Any) -> "_Population":
        return _Population(*(column[rows] for column in self))

    def append_rows(self, other: "_Population") -> "_Population":
        return _Population(*map(np.concatenate, zip(self, other, strict=True)))


def _get_min_radius(region: SublevelRegion) -> float:
    """Return the inner radius or, if it is 0, a radius above the equilibrium's rounding error."""
    return region.inner_radius or MIN_RADIUS + 1e-9 * float(np.abs(region.center).max())


def _evaluate_states(region: SublevelRegion, states: Floats) -> _Population:
    claim, points = region.claim, region.append_time_variables(states)
    lyapunov, psi = claim.lyapunov.enclose_points(points), claim.psi.enclose_points(points)
    distance = np.linalg.norm(states - region.center, axis=1)
    is_in_sublevel_set = (lyapunov.high <= region.level) & (lyapunov.high < np.inf)
    return _Population(
        state=states,
        distance=distance,
        lyapunov=lyapunov.high,
        psi=psi.low,
        constraint_violation=claim.constraint_violation.enclose_points(points).low,
        is_tie=(lyapunov.low <= 0) | (np.isfinite(psi.high) & ~claim.satisfies_decay(psi.high)),
        is_feasible=is_in_sublevel_set & (distance > _get_min_radius(region) * (1 + 1e-6)),
    )


def sample_directions(dimension: int, random_count: int, rng: np.random.Generator) -> Floats:
    """Return unit vectors as rows: ± the diagonal and the axes, then ``random_count`` random ones.

    Exact ties tend to lie on the diagonal and the axes.
    """
    structured = np.vstack([np.ones(dimension), np.eye(dimension)])
    sampled = rng.normal(size=(random_count, dimension))
    sampled[::2] *= 10 ** rng.uniform(-3, 0, sampled[::2].shape)  # States differ in scale.
    vectors = np.vstack([structured, -structured, sampled])
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _sample_rays(region: SublevelRegion, rng: np.random.Generator) -> tuple[_Population, Floats]:
    """Return the points on each ray up to its exit from the region, and each ray's first tie."""
    state_count = len(region.center)
    max_radius = MAX_RADIUS_RATIO * max(region.inner_radius, 0.01)
    radii = np.geomspace(1.01 * _get_min_radius(region), max_radius, RADIUS_COUNT)
    directions = sample_directions(state_count, RAY_COUNT, rng)
    states = region.center + directions[:, None] * radii[:, None]
    population = _evaluate_states(region, states.reshape(-1, state_count))
    is_inside = np.logical_and.accumulate(population.is_feasible.reshape(-1, RADIUS_COUNT), axis=1)
    is_tie = is_inside & population.is_tie.reshape(-1, RADIUS_COUNT)
    is_first_tie = is_tie & (is_tie.cumsum(axis=1) == 1)
    return population.select_rows(is_inside.ravel()), states[is_first_tie]


def _run_differential_evolution(
    region: SublevelRegion,
    population: _Population,
    score: Callable[[_Population], Floats],
    rng: np.random.Generator,
) -> _Population:
    """Maximize ``score`` over the region; return the final population, best first."""
    for _ in range(GENERATION_COUNT):
        ranking = np.argsort(-score(population), kind="stable")
        parents = population.select_rows(ranking[:PARENT_COUNT])
        base, first, second = parents.state[rng.integers(len(parents.state), size=(3, CHILD_COUNT))]
        noise = (base - region.center) * rng.normal(size=base.shape)
        differential_weight = rng.random((CHILD_COUNT, 1))
        noise_scale = 10 ** rng.uniform(-3, 0, (CHILD_COUNT, 1))
        mutants = base + differential_weight * (first - second) + noise_scale * noise
        children = _evaluate_states(region, mutants)
        population = parents.append_rows(children.select_rows(children.is_feasible))
    return population.select_rows(np.argsort(-score(population), kind="stable"))


def _score_positivity_violation(population: _Population) -> Floats:
    return -population.lyapunov / population.distance**2


def _score_decay_violation(population: _Population) -> Floats:
    return np.where(population.lyapunov > 0, population.psi / population.lyapunov, -np.inf)


def _score_constraint_violation(population: _Population) -> Floats:
    return population.constraint_violation


def _generate_candidates(region: SublevelRegion, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield states to confirm. The worst violation, the most useful to an agent, comes first."""
    ray_points, ties = _sample_rays(region, rng)
    if not len(ray_points.state):
        return
    scores = [_score_positivity_violation, _score_decay_violation]
    if region.claim.loop.constraints:
        scores.append(_score_constraint_violation)
    for score in scores:
        for population in (_run_differential_evolution(region, ray_points, score, rng), ray_points):
            violating = population.select_rows(score(population) > 0)
            if len(violating.state):
                criteria = (-score(violating), violating.distance, violating.lyapunov)
                yield from violating.state[list(dict.fromkeys(map(np.argmin, criteria)))]
    yield from ties[:MAX_TIES]


def search_counterexample(
    region: SublevelRegion, rng: np.random.Generator
) -> Counterexample | None:
    """Return a counterexample; failing that, a state that is ``on_target``; or None."""
    times = np.zeros(1)
    if region.claim.time_varying:
        fractions = (np.arange(TIME_COUNT) + rng.random(TIME_COUNT)) / TIME_COUNT
        times = np.append(times, fractions * region.claim.plant.duration)
    first_on_target = None
    for time in times:
        region_at_time = replace(region, time=float(time))
        for state in _generate_candidates(region_at_time, rng):
            counterexample = confirm_counterexample(region_at_time, state)
            if counterexample and not counterexample.on_target:
                return counterexample
            first_on_target = first_on_target or counterexample
    return first_on_target
