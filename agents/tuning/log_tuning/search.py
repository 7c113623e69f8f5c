"""The search for gains: trust-region steps of the tuner's search, and then a refinement."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....common.validation import Floats
from ....envs import Plant
from ...design.constraints.margins import (
    apply_margin_penalty,
    build_margin_constraint,
    describe_margin_violation,
    sample_plausible_plants,
)
from ...design.coordinates import Coordinates
from ...design.scenarios.replay import LogSegment, ReplaySet, build_replay_set
from ...estimation.belief import Belief
from ...estimation.model import compute_covariance_factor
from ...identification.data.records import get_sensor_indices
from ..redesign import retune_gains, with_constant_references
from .fitted_loop import FittedLoop
from .refinement import Refinement
from .result import Response

# The factor by which a gain may change in each successive step.
LOCAL_RADII = (2.0, 2.0, 2.0, 1.25)
GLOBAL_RADII = (8.0, 4.0, 2.0, 2.0, 1.25, 1.25)
SAMPLED_PLANT_COUNT = 40
ERROR_INFLATION = 2.0  # times the fit's standard errors, for the sampled plants
MAX_LOSS_FRACTION = 0.05  # of the sampled plants on which a step may cost more than the old gains
RANDOM_DESIGN_COUNT = 256


@dataclass(frozen=True)
class SearchResult:
    """A design, and sentences on what limited it."""

    design: Floats
    notices: list[str]


class GainSearch:
    """Searches the ranges of the belief's plant for the design with the least predicted cost.

    Args:
        belief: The fit.
        scenarios: What each design is simulated on.
        loop: The fitted plant, on which the margins are reported.
        rng: For the sampled plants, their noise and the search.
    """

    def __init__(
        self,
        belief: Belief,
        scenarios: Sequence[LogSegment],
        loop: FittedLoop,
        rng: np.random.Generator,
    ) -> None:
        self._belief, self._scenarios, self._loop, self._rng = belief, scenarios, loop, rng
        self.plant: Plant = belief.model.plant
        factor = compute_covariance_factor(belief.covariance)
        errors = rng.standard_normal((SAMPLED_PLANT_COUNT, len(factor))) @ factor.T
        self._samples = belief.model.compute_truncated_mode(
            belief.map_estimate + ERROR_INFLATION * errors, factor
        )
        self._nominal = self._build_replays(belief.map_estimate[None])
        self._sampled = self._build_replays(self._samples)
        self._final_belief = with_constant_references(belief, scenarios[-1].references[-1])
        self._requirement = build_margin_constraint(self._final_belief, rng)

    def _build_replays(self, plants: Floats) -> ReplaySet:
        weights = np.full(len(plants), 1 / len(plants))
        return build_replay_set(self._belief, self._scenarios[::-1], plants, weights, self._rng)

    def _take_step(self, design: Floats, radius: float) -> Floats:
        arguments = self._belief, self._scenarios, design, radius, self._rng
        return retune_gains(*arguments, requirement=self._requirement)[0].params

    def _compute_shortfall(self, design: Floats) -> float:
        return self._requirement.compute_violation(design) if self._requirement else 0.0

    def compute_costs(self, designs: Floats) -> Floats:
        """Return each design's cost on the most probable plant; infinite if its run fails."""
        costs = self._nominal.simulate_costs(designs)[1][:, 0]
        return np.where(costs < self.plant.cost.ceiling, costs, np.inf)

    def compute_cost(self, design: Floats) -> float:
        """Return `compute_costs` of one design."""
        return float(self.compute_costs(design[None])[0])

    def compute_unstable_fraction(self, design: Floats) -> float:
        """Return the fraction of the sampled plants on which the loop is unstable."""
        plants = sample_plausible_plants(self._final_belief, None, self._samples)
        return float(
            1 - plants.build_loops(design[None], np.arange(1, len(plants.time))).stable.mean()
        )

    def _build_refinement(self, design: Floats, keeps_sensitivity: bool) -> Refinement:
        arguments = self.plant, self._loop, self._requirement, self.compute_costs
        return Refinement(*arguments, design, keeps_sensitivity)

    def run(self, old: Floats | None, logged_designs: Sequence[Floats]) -> SearchResult:
        """Search near ``old`` if it meets the margins on the fitted plant, and else globally."""
        if old is None:
            return SearchResult(self._search_globally(), [])
        if self._compute_shortfall(old) > 0:
            notice = "The old gains lack the required margins, so the new may cost more."
        elif np.isinf(self.compute_cost(old)):
            notice = "The fitted plant fails under the old gains, so the search ignored them."
        else:
            return self._search_locally(old, logged_designs)
        return SearchResult(self._search_globally(), [notice])

    def _search_globally(self) -> Floats:
        points = self._rng.random((RANDOM_DESIGN_COUNT, len(self.plant.param_names)))
        designs = Coordinates(self.plant).to_params(points)
        leaders = designs[
            np.argsort(self._nominal.simulate_costs(designs)[1][:, 0])[:SAMPLED_PLANT_COUNT]
        ]
        costs = np.exp(np.log(self._sampled.simulate_costs(leaders)[1] + 1e-300).mean(axis=1))
        if self._requirement:
            costs = apply_margin_penalty(costs, self._requirement.compute_excess(leaders))
        design = leaders[costs.argmin()]
        # With required margins, the refinement of a PID needs only a rough start.
        refinement = self._build_refinement(design, keeps_sensitivity=False)
        is_rough_enough = refinement.rule is not None and self._requirement is not None
        for radius in GLOBAL_RADII[: 1 if is_rough_enough else None]:
            design = self._take_step(design, radius)
        refinement = self._build_refinement(design, keeps_sensitivity=False)
        if refinement.rule is None and refinement.meets_margins:
            return design
        return refinement.optimize_gains(self._rng)

    def _search_locally(self, old: Floats, logged_designs: Sequence[Floats]) -> SearchResult:
        """Take the steps that beat ``old`` on nearly all sampled plants."""
        old_costs, notices = self._sampled.simulate_costs(old[None])[1][0], []

        def is_improvement(design: Floats) -> bool:
            losses = self._sampled.simulate_costs(design[None])[1][0] > old_costs
            return bool(losses.mean() <= MAX_LOSS_FRACTION and not self._compute_shortfall(design))

        design = first = min([old, *filter(is_improvement, logged_designs)], key=self.compute_cost)
        for radius in LOCAL_RADII:
            if is_improvement(proposal := self._take_step(design, radius)):
                design = proposal
            elif self.compute_cost(proposal) < 0.95 * self.compute_cost(design):
                notices = ["The fit is too uncertain for a longer step. Log another run."]
        log_ratios = np.abs(np.log((np.abs(design) + 1e-300) / (np.abs(first) + 1e-300)))
        is_at_radius = log_ratios[: len(self.plant.gains)].max() > np.log(np.prod(LOCAL_RADII[:-1]))
        if is_at_radius and not notices:
            notices = [
                "A gain moved about as far as one log allows. Log a run with it, and repeat."
            ]

        refinement = self._build_refinement(design, keeps_sensitivity=True)
        if not refinement.meets_margins or refinement.trails_simc():
            design = refinement.optimize_gains(self._rng)
            if self.compute_cost(design) > self.compute_cost(old):
                notices.append(
                    "The new gains cost more than the old, which recover too slowly from a load "
                    "or lack the margins at some operating point."
                )
        return SearchResult(design, notices)

    def describe_shortfall(self, design: Floats) -> list[str]:
        """Return a sentence if ``design`` lacks the margins on some plausible plant."""
        shortfall = self._compute_shortfall(design)
        return [f"N{describe_margin_violation(self.plant, shortfall)[1:]}."] if shortfall else []

    def predict_response(self, design: Floats) -> Response:
        """Simulate the last scenario on the most probable plant."""
        plant, log = self.plant, self._nominal.simulate_logs(design)[0]
        outputs, inputs = plant.output_names, list(map(str, plant.control))
        return Response(
            float(plant.sample_time or 0.0) * np.arange(len(log), dtype=float),
            {outputs[index]: log[:, index] for index in get_sensor_indices(plant)},
            {
                inputs[index]: log[:, len(outputs) + index]
                for index in plant.closed_loop.acting_indices
            },
            dict(zip(map(str, plant.references), self._scenarios[-1].references.T, strict=True)),
        )
