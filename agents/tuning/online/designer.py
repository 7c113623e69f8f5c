"""A tuner's redesign step: validate new samples, identify the plant, and choose gains."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from ....common.runtime.threads import limit_blas_threads
from ....common.validation import Floats
from ....envs import Plant, Scenario
from ....envs.simulation.simulator import Simulator
from ...design.constraints.margins import MarginConstraint, sample_plausible_plants
from ...design.decision import Decision
from ...design.qubo_search import prepare_solver
from ...design.scenarios.replay import LogSegment, ReplaySet, has_excitation
from ...design.settings import Stability
from ...design.task import DesignTask
from ...estimation.belief import Belief
from ...estimation.model import EstimationModel
from ...identification.data.records import Record
from ...identification.identified_model import IdentifiedModel, identify_model
from ..redesign import (
    LOCAL_SEARCH,
    convert_references_to_signals,
    design_initial_gains,
    retune_gains,
    with_constant_references,
)
from .dataset import Dataset
from .history import Block, Columns
from .monitor import Prediction
from .trust_region import TrustRegion
from .validation import Verdict, check_input_effectiveness

RESTABILIZATION_RADIUS = 16.0  # around a trusted design that no longer stabilises the plant
SETTLING_TIME_CONSTANTS = 4
# The reserve on every plausible plant if the plant states no margins. A limit on the peak
# sensitivity would also exclude the phase-stabilised designs that resonant drives need.
DEFAULT_MARGINS = {"gain": 1.5}
# Rejected segments in a row that one new model must explain, before it replaces the old. One
# override affects its first and last segments partly, so a third is needed to expose it.
CHANGE_SEGMENT_COUNT = 3


class RedesignRequest(NamedTuple):
    """The input of a redesign.

    Attributes:
        dataset: The validated samples.
        pending_blocks: The samples that await validation.
        trust_region: The designs.
        is_trial_complete: Whether the candidate has run long enough to be accepted.
        seed: For the search.
    """

    dataset: Dataset
    pending_blocks: Sequence[Block]
    trust_region: TrustRegion
    is_trial_complete: bool
    seed: int


class Proposal(NamedTuple):
    """The result of a search.

    Attributes:
        decision: The best design.
        new_prediction, current_prediction: The monitor's limits for it and for the current design.
        is_start_stable: Whether the initial design stabilises the identified plant.
        findings, estimates: As in `Tuner`.
    """

    decision: Decision
    new_prediction: Prediction
    current_prediction: Prediction
    is_start_stable: bool
    findings: list[str]
    estimates: dict[str, list[float]]


class RedesignResult(NamedTuple):
    """The output of a redesign.

    Attributes:
        verdict: On the pending samples.
        dataset: Updated with them, unless they remain pending.
        release_stop: The sequence number of the first sample that remains pending.
        trust_region: With the candidate accepted, if it has passed its trial.
        proposal: None if the data justify no change of the gains.
    """

    verdict: Verdict
    dataset: Dataset
    release_stop: int
    trust_region: TrustRegion
    proposal: Proposal | None


class Designer:
    """Runs redesigns, possibly in another process. Its state is only a cache of the last fit."""

    def __init__(self, plant: Plant, sensor_noise: Any, solver: Any, columns: Columns) -> None:
        scenario = Scenario(sensor_noise=0.0 if sensor_noise is None else sensor_noise)
        self._model, self._columns = (
            EstimationModel(Simulator(convert_references_to_signals(plant)), scenario),
            columns,
        )
        self._stated_noise = None if sensor_noise is None else self._model.noise.sensor_noise
        self._solver = prepare_solver(solver, DesignTask(self._model, LOCAL_SEARCH, Stability()))
        state_names = set(map(str, plant.controller_states))
        self._sensors = np.flatnonzero([name not in state_names for name in plant.output_names])
        self._fit: IdentifiedModel | None = None
        self._fitted_dataset: Dataset | None = None
        self._unconfirmed_fit: IdentifiedModel | None = None
        self._scenarios: dict[int, LogSegment] = {}
        self._last_search: tuple[TrustRegion, IdentifiedModel, Proposal] | None = None

    def choose_start(self, start: Floats | None, seed: int) -> Floats:
        """Compile the simulator of the replays, and return ``start`` or else a robust design."""
        self._model.filtered_simulator  # noqa: B018
        if start is not None:
            return start
        prior, rng = Belief.create_prior(self._model), np.random.default_rng(seed)
        with limit_blas_threads():
            return design_initial_gains(prior, rng, self._solver).params

    def get_belief(self, dataset: Dataset) -> Belief:
        """Return the belief identified from ``dataset``, at its last references; else the prior."""
        with limit_blas_threads():
            fit = self._update_fit(dataset)
        if fit is None:
            return Belief.create_prior(self._model)
        belief = with_constant_references(
            fit.belief, self._scenarios[max(self._scenarios)].references[-1]
        )
        belief.model.noise = belief.model.noise._replace(sensor_noise=fit.noise_std)
        return replace(
            belief, change_history=0 * belief.change_history
        )  # No parameter drift is expected.

    def predict_design(self, dataset: Dataset, design: Floats, seed: int) -> Prediction:
        """Return the monitor's limits for ``design`` on the plant identified from ``dataset``."""
        belief, rng = self.get_belief(dataset), np.random.default_rng(seed)
        scenarios = self._select_scenarios(dataset)
        with limit_blas_threads():
            replays = retune_gains(belief, scenarios, design, 1.0, rng, self._solver)[1]
        return self._predict_response(replays, scenarios, design)

    def redesign(self, request: RedesignRequest) -> RedesignResult:
        """Validate the pending samples, and search for gains unless they leave the model in doubt.

        Samples without excitation neither confirm nor contradict the model, so the last verdict
        stands.
        """
        start_time, region = time.perf_counter(), request.trust_region
        dataset, blocks = request.dataset, request.pending_blocks
        stop = blocks[-1].stop if blocks else 0
        segments = [block.rows for block in blocks if dataset.is_usable(block.rows)]
        with limit_blas_threads():
            fit = self._update_fit(dataset)
            verdict = self._validate_segments(fit, segments)
            is_overdue = sum(map(len, segments)) >= dataset.segment_length / 2
            if verdict is Verdict.INCONCLUSIVE and fit is not None and is_overdue:
                # A poor model leaves residuals too large for any conclusion, so try a new one.
                verdict = self._validate_segments(None, segments)
            is_model_valid = fit is not None and not dataset.rejected
            if verdict is Verdict.CONFIRMED or (verdict is Verdict.UNEXCITED and is_model_valid):
                dataset = replace(dataset.add_blocks(blocks), rejected=())
            elif verdict is not Verdict.REJECTED:
                return RedesignResult(verdict, dataset, stop - dataset.segment_length, region, None)
            else:
                rejected = (*dataset.rejected, segments[-1])[-CHANGE_SEGMENT_COUNT:]
                if fit is None or not self._is_plant_change(rejected):
                    return RedesignResult(
                        verdict, replace(dataset, rejected=rejected), stop, region, None
                    )
                verdict = Verdict.CONFIRMED
                dataset = dataset.mark_plant_change().add_segments(rejected)

            if request.is_trial_complete:
                region = region.accept_candidate()
            proposal = self._propose_design(dataset, region, request.seed, start_time)
        return RedesignResult(verdict, dataset, stop, region, proposal)

    def _validate_segments(
        self, fit: IdentifiedModel | None, segments: Sequence[Floats]
    ) -> Verdict:
        """Test ``segments`` against ``fit``; without one, against a fit to those segments."""
        if not segments:
            return Verdict.UNEXCITED
        records, is_first_fit = list(map(self._convert_to_record, segments)), fit is None
        if fit is None:
            fit = self._unconfirmed_fit
            if fit is None or self._has_excitation(fit, segments):
                fit = self._unconfirmed_fit = identify_model(
                    self._model, records, self._stated_noise
                )
        verdict = check_input_effectiveness(fit, records)
        if self._has_excitation(fit, segments):
            return verdict
        return (
            verdict
            if verdict is not Verdict.INCONCLUSIVE and not is_first_fit
            else Verdict.UNEXCITED
        )

    def _is_plant_change(self, rejected: Sequence[Floats]) -> bool:
        """Return True if the commands act as one new model predicts, in each rejected segment."""
        if len(rejected) < CHANGE_SEGMENT_COUNT:
            return False
        records = list(map(self._convert_to_record, rejected))
        fit = identify_model(self._model, records, self._stated_noise)
        return all(check_input_effectiveness(fit, [item]) is Verdict.CONFIRMED for item in records)

    def _propose_design(
        self, dataset: Dataset, region: TrustRegion, seed: int, start_time: float
    ) -> Proposal | None:
        """Search the trust region, unless neither it nor the fit has changed."""
        if (fit := self._update_fit(dataset)) is None:
            return None
        if self._last_search is not None:
            last_region, last_fit, proposal = self._last_search
            if last_fit is fit and _is_same_region(region, last_region):
                decision = replace(proposal.decision, evaluations=0, seconds={})
                return proposal._replace(decision=decision)
        seconds = {"learning": time.perf_counter() - start_time}

        rng, belief = np.random.default_rng(seed), self.get_belief(dataset)
        scenarios = self._select_scenarios(dataset)
        loops = sample_plausible_plants(belief, None).build_loops(
            np.array([region.trusted, region.start]), np.zeros(1, np.intp)
        )
        is_trusted_stable, is_start_stable = loops.stable | ~loops.points.exists
        radius = region.radius if is_trusted_stable else RESTABILIZATION_RADIUS
        margins = self._model.plant.margins or DEFAULT_MARGINS
        requirement = MarginConstraint(sample_plausible_plants(belief, rng), required=margins)
        result, replays = retune_gains(
            belief,
            scenarios,
            region.trusted,
            radius,
            rng,
            self._solver,
            region.current,
            requirement,
        )
        if not self._has_excitation(fit, list(dataset.segments.values())):
            result = replace(result, params=region.current, cost=result.held_cost or 0.0)
        decision = Decision(**{item.name: getattr(result, item.name) for item in fields(Decision)})
        decision = replace(decision, seconds=seconds | result.seconds)

        new, current = (
            self._predict_response(replays, scenarios, design)
            for design in (decision.params, region.current)
        )
        if not is_trusted_stable:  # The loop may already be outside the range of every replay.
            new, current = new._replace(bands=[]), current._replace(bands=[])
        estimates = {name: pair.tolist() for name, pair in fit.estimates.items() if pair[1]}
        proposal = Proposal(
            decision, new, current, bool(is_start_stable), list(fit.findings), estimates
        )
        self._last_search = region, fit, proposal
        return proposal

    def _predict_response(
        self, replays: ReplaySet, scenarios: Sequence[LogSegment], design: Floats
    ) -> Prediction:
        plant = self._model.plant
        monitored = np.append(
            self._sensors, len(plant.output_names) + np.arange(len(plant.control))
        )
        logs = [log[:, monitored] for log in replays.simulate_logs(design)]
        references = np.vstack([scenario.references for scenario in scenarios])
        return Prediction.from_replays(logs, references, len(self._sensors))

    def _select_scenarios(self, dataset: Dataset) -> list[LogSegment]:
        """Return the segments to replay. That of a plant change is used only if it is alone."""
        typical = [
            scenario
            for number, scenario in self._scenarios.items()
            if not dataset.is_transition(number)
        ]
        return typical or list(self._scenarios.values())

    def _has_excitation(self, fit: IdentifiedModel, segments: Sequence[Floats]) -> bool:
        """Return True if an output moves by more than its noise in one of ``segments``."""
        noise_std = fit.noise_std[self._sensors]
        return any(has_excitation(rows[:, self._columns.outputs], noise_std) for rows in segments)

    def _update_fit(self, dataset: Dataset) -> IdentifiedModel | None:
        """Return the fit to ``dataset``, which is reused if no excited samples were added."""
        segments, old = dataset.current_segments, self._fitted_dataset
        if not segments:
            return None
        is_same_plant = old is not None and old.first_current == dataset.first_current
        fit = self._fit if is_same_plant else None
        if fit is not None and old is not None:
            new_rows = _get_new_rows(old.current_segments, segments)
            if not self._has_excitation(fit, [new_rows]):
                return fit

        # Fit the latest segments that hold a run's length of excited samples, to follow drift.
        selected, excited_count = dict[int, Floats](), 0
        for number, rows in reversed(segments.items()):
            if excited_count < dataset.segment_length:
                selected = {number: rows} | selected
                if fit is None or self._has_excitation(fit, [rows]):
                    excited_count += len(rows)
        records = list(map(self._convert_to_record, selected.values()))
        fit = identify_model(self._model, records, self._stated_noise, fit)
        self._fit, self._fitted_dataset, self._unconfirmed_fit = fit, dataset, None
        self._update_scenarios(fit, selected, dataset)
        return fit

    def _update_scenarios(
        self, fit: IdentifiedModel, segments: Mapping[int, Floats], dataset: Dataset
    ) -> None:
        # A segment from the middle of a run starts with unknown commands in the delay line.
        settling_length = self._model.simulator.source.command_slot_count + SETTLING_TIME_CONSTANTS
        settling_length += round(SETTLING_TIME_CONSTANTS * fit.belief.effective_delay[0])
        for (number, rows), states, disturbances in zip(
            segments.items(), fit.states, fit.disturbances, strict=True
        ):
            first = min(settling_length, len(rows) // 2) if rows[0, 0] else 0
            self._scenarios[number] = self._create_scenario(rows, states, disturbances, first)
        self._scenarios = {
            number: scenario
            for number, scenario in sorted(self._scenarios.items())
            if number in dataset.segments
        }

    def _convert_to_record(self, rows: Floats) -> Record:
        outputs = np.full((len(rows), len(self._model.plant.output_names)), np.nan)
        outputs[:, self._sensors] = rows[:, self._columns.outputs]
        commands, references = rows[:, self._columns.commands], rows[:, self._columns.references]
        return Record(rows[:, 0], outputs, commands, references)

    def _create_scenario(
        self, rows: Floats, states: Floats, disturbances: Floats, first: int
    ) -> LogSegment:
        """Resample ``rows`` from index ``first`` at the sample time, without jitter or gaps."""
        plant, state = self._model.plant, states[first].copy()
        state[np.array(plant.is_controller_state)] = rows[first, self._columns.states]
        period = plant.sample_time or 0.0
        times = np.arange(rows[first, 0], rows[-1, 0] + period / 2, period)
        indices = np.searchsorted(rows[:, 0], times + period / 2) - 1
        references = rows[indices, self._columns.references]
        return LogSegment(
            state, references, disturbances[indices], rows[:first, self._columns.commands]
        )


def _is_same_region(first: TrustRegion, second: TrustRegion) -> bool:
    return first.radius == second.radius and np.array_equal(
        [first.trusted, first.current], [second.trusted, second.current]
    )


def _get_new_rows(old: Mapping[int, Floats], new: Mapping[int, Floats]) -> Floats:
    """Return the last row of the ``old`` segments, and the rows that ``new`` has after it."""
    last = max(old)
    continuation = new.get(last, old[last])[len(old[last]) :]
    later = [rows for number, rows in new.items() if number > last]
    return np.vstack([old[last][-1:], continuation, *later])
