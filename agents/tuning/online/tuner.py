"""The online tuner, which the user's control loop calls at every sample."""

import logging
import math
from collections import Counter, deque
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ....common.formatting import truncate_middle
from ....common.validation import Floats
from ....envs import Plant, Scenario
from ....envs.simulation.controller import Controller
from ...base import Seed
from ...design.constraints.margins import describe_margin_violation
from ...design.coordinates import parse_design
from ...design.decision import Decision
from ...design.modes import Conditional, ModeLike, resolve_mode
from ...estimation.belief import Belief
from ...identification.data.exclusions import clean_record
from ...identification.data.records import read_records
from ...solvers import Solver
from ..log_tuning import Advice, advise
from ..redesign import get_horizon_samples
from .bumpless import BumplessController
from .dataset import Dataset
from .designer import Designer, Proposal, RedesignRequest, RedesignResult
from .executors import InlineExecutor, ProcessExecutor
from .history import Columns, History, convert_record_to_rows
from .monitor import Monitor
from .signals import Sample, SignalValidator
from .storage import TunerState, read_state, write_state
from .trust_region import INITIAL_RADIUS, MAX_RADIUS, TrustRegion
from .validation import Verdict

TRIAL_INTERVALS, MIN_TRIAL_LENGTH = 2, 40  # a trial's length in intervals, and at least in samples
# The fraction of the cost that a new design must save. A gain that is far too small saves little
# in one step and much in several, so less suffices on the boundary of the trust region.
MIN_SAVING, MIN_BOUNDARY_SAVING = 5e-3, 1e-4
MAX_NOTICE_COUNT, MAX_TURN_COUNT = 200, 2000

logger = logging.getLogger("qcodesign")


class Turn(NamedTuple):
    """The design that applies from ``time`` on, with the decision and estimates of that time."""

    time: float
    params: Floats
    decision: Decision | None
    estimates: Mapping[str, list[float]]


class _PendingRedesign(NamedTuple):
    future: Future[RedesignResult]
    request: RedesignRequest
    due_time: float


class Tuner:
    """Runs a plant's control law in your own loop, and tunes its gains from the measurements.

    It is no safety system. Keep the machine's own limits and stops.

    Designs are replayed on seven plants: the most probable one, four drawn from the belief, one
    with 25% more gain, and one with 15% more lag. A replay ends with a load step, so that integral
    action is not tuned away. A design keeps the plant's ``margins`` on every plausible plant. If
    there are none, it keeps a gain margin of 1.5.

    New samples are used only once a likelihood-ratio test confirms that the commands acted as
    modelled. Other samples neither change the model, nor end a trial, nor start one.

    No gain moves by more than a factor of 2 from the trusted design. That radius grows to 4 as
    trials pass, and shrinks when one fails. It is 16 if the trusted design no longer stabilises the
    identified plant. A trial lasts two intervals and at least 40 samples, not counting saturation.
    Gain changes use bumpless transfer over 8 samples.

    The trusted design is restored when an output or a command shows two undamped periods of twice
    the predicted amplitude, or when an output leaves its predicted band during a trial. If the
    trusted design itself oscillates, the one before it is restored, and identification starts anew.

    If a search fails or takes over an interval, the gains stay. A late result is used when it
    arrives, unless the gains have been rolled back since.

    Args:
        plant: The model, with a ``sample_time``.
        start: Gains that you trust, in their order or by name. Without them it designs robust ones:
            those with the least regret over the parameters' ranges, and up to 12 samples each of
            unknown delay and lag. The radius is then 4 from the first step.
        sensor_noise: The outputs' standard deviations, as in a `Scenario`. Estimated if None.
        seed: A seed or generator.
        mode: ``"periodic"`` redesigns within a step, so runs are reproducible. ``Parallel()`` does
            it in another process, and a step never waits. ``Supervisory(0.1)`` changes the gains
            only to save a tenth of the cost.
        solver: For the QUBO, as in `QuantumCoDesignAgent`.

    Attributes:
        findings: What was identified beyond the equations, in sentences.
        estimates: By name, an estimate and its standard deviation.
        notices: This run's latest messages. Each is also logged.
        counts: How often each kind of notice applied in this run; only the first is reported.
        history: This run's latest samples.
        turns: This run's latest designs.
    """

    def __init__(
        self,
        plant: Plant,
        start: ArrayLike | Mapping[str, float] | None = None,
        *,
        sensor_noise: Any = None,
        seed: Seed = None,
        mode: ModeLike = "periodic",
        solver: Solver | str | None = None,
    ) -> None:
        _check_plant(plant)
        self.plant, self.mode, self.sensor_noise = plant, resolve_mode(mode), sensor_noise
        if isinstance(self.mode, Conditional):
            raise ValueError("a Tuner's mode is periodic, supervisory or parallel, not conditional")
        start = None if start is None else parse_design(plant, "start", start)
        scenario = Scenario(sensor_noise=0.0 if sensor_noise is None else sensor_noise)
        self._is_noisy = bool(scenario.deviations(plant).sensor_noise.any())
        self.seed, self.rng = seed if isinstance(seed, int) else 0, np.random.default_rng(seed)
        self._period, self._latency = float(plant.sample_time or 0), self.mode.lag(plant.interval)
        trial_length = round(TRIAL_INTERVALS * plant.interval / self._period)
        self._trial_length = max(trial_length, MIN_TRIAL_LENGTH)

        self._controller = controller = Controller(plant)
        columns = Columns.from_controller(controller)
        self._output_count = len(controller.form.outputs)
        self._logged_count = self._output_count + len(plant.references)
        self.history, self._dataset = History(columns), Dataset(columns, get_horizon_samples(plant))
        executor_type = ProcessExecutor if self._latency is None else InlineExecutor
        self._executor = executor_type(partial(Designer, plant, sensor_noise, solver, columns))
        radius = MAX_RADIUS if start is None else INITIAL_RADIUS
        start = self._executor.submit(Designer.choose_start, start, self._draw_seed()).result()
        self._region, self._trial_samples_left = TrustRegion(start, radius), 0
        self._is_start_stable = True
        self._pending: _PendingRedesign | None = None

        self._loop = BumplessController(controller, start)
        self._previous_commands: list[float] = self._loop.commands
        self._validator = SignalValidator(controller, self._report_notice)
        output_names = controller.signal_names[: self._output_count]
        self._monitor = Monitor(output_names, controller.input_names)
        self.findings: list[str] = []
        self.estimates: Mapping[str, list[float]] = {}
        self.notices: list[str] = []
        self.turns: deque[Turn] = deque(maxlen=MAX_TURN_COUNT)
        self.counts = Counter[str]()
        self._reset_run()

    def __repr__(self) -> str:
        gains = ", ".join(f"{name} = {value:.4g}" for name, value in self.gains.items())
        status = "" if self._region.candidate is None else " (on trial)"
        return "\n  ".join([f"Tuner of {self.plant.name}: {gains}{status}", *self.findings])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def design(self) -> Floats:
        """The current gains and weights."""
        is_fallback = self._has_sensor_fault and self._is_start_stable
        return (self._region.start if is_fallback else self._region.current).copy()

    @property
    def gains(self) -> dict[str, float]:
        """The current gains, by name."""
        return dict(zip(map(str, self.plant.gains), self.design.tolist(), strict=False))

    @property
    def trusted(self) -> Floats:
        """The last design that passed its trial; at first the start."""
        return self._region.trusted.copy()

    @property
    def belief(self) -> Belief:
        """The identified plant with its uncertainty, as `margins` takes it. Waits for a search."""
        dataset, pending = self._dataset, self._pending
        if pending and pending.request.dataset is dataset and pending.future.exception() is None:
            dataset = pending.future.result().dataset
        return self._executor.submit(Designer.get_belief, dataset).result()

    @property
    def log(self) -> dict[str, Floats]:
        """This run's latest samples by name, as `fit` and a pandas table take them.

        Only the last 20,000 are kept, so memory is bounded.
        """
        controller = self._controller
        names = ["time", *controller.signal_names[: self._logged_count]]
        names += controller.input_names + controller.state_names
        return dict(zip(names, self.history.get_latest_rows().T, strict=True))

    def step(
        self,
        time: float,
        signals: Mapping[str, float],
        applied: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """Return every input by name, finite and within its limits.

        - The controller's states move by the time that really passed, but by five samples at most.
        - A repeated time returns the last commands. One that goes back, or is not finite, counts
          as one sample later. Another rate than ``sample_time`` is reported after 100 samples.
        - NaN or infinity is replaced by the signal's last valid value, and excluded from the fit.
          Before any valid value, each input is as near 0 as its limits allow.
        - A sensor that has never repeated a reading is stuck after three repeats. A quantised one
          is after 40, and ten times its longest earlier run.
        - After five invalid readings in a row, an output is assumed to be at its equilibrium, so
          the law gives its steady-state command. So is the first kind of stuck sensor, for the
          plant's ``duration``, unless its reading is the highest or lowest so far.
        - While an output is invalid or appears frozen, the law runs with the start gains, unless
          those are known to be unstable, and tuning is suspended.
        - If the law has no finite value, the last commands hold.
        - A name that the law does not read is reported.

        Args:
            time: When the sensors were read, in the plant's unit, from any origin.
            signals: Each output and each reference, by name.
            applied: The inputs that really acted since the last step, by name, if they were not the
                commands, as in manual mode. They are logged for the fit, a trial ends, and the
                commands track them, so that the return to automatic mode is bumpless.

        Raises:
            ValueError: A signal is missing, or an argument is not a number. No state has changed.
        """
        inputs = {} if applied is None else self._validator.parse_applied_inputs(applied)
        commands = self._loop.commands
        if inputs:
            commands = [inputs.get(index, value) for index, value in enumerate(commands)]
        should_change = self._is_noisy or commands != self._previous_commands
        sample = self._validator.validate_sample(time, signals, commands, should_change)
        if sample is not None and math.isnan(sum(sample.signals)):
            self._loop.hold_commands(self._validator.time, sample.signals)
        elif sample is not None:
            self._previous_commands = commands
            is_manual = False
            if inputs and self.history.count:
                self.history.replace_commands(commands)
                is_manual = self._loop.track_applied_inputs(inputs)
            self._process_sample(sample, is_manual)
        return dict(zip(self._controller.input_names, self._loop.commands, strict=True))

    def restart(self) -> None:
        """Begin another run from time 0, with gains chosen from all samples so far."""
        has_run = bool(self.history.count)
        self.history.restart()
        self._reset_run()
        if self._pending is not None:
            self._pending = self._pending._replace(due_time=0.0)
            self._collect_redesign()
        if has_run and self._pending is None:
            self._start_redesign(due_time=0.0)

    def advise(
        self, log: Any, columns: Mapping[Any, str] | None = None, *, encoding: str | None = None
    ) -> Advice:
        """Run `advise` on a log, or a list of them, against the current gains.

        If the advice passes its validation, the logs are added to the tuner's data, and the advised
        gains go on trial like any others. Otherwise nothing changes.
        """
        records, seed = read_records(self.plant, log, columns, encoding), self._draw_seed()
        design = self._region.current
        advice = advise(self.plant, records, design, sensor_noise=self.sensor_noise, seed=seed)
        if advice.rejections:
            self._report_notice(
                "rejected advice", f"advice was rejected: {advice.rejections[0]}", True
            )
            return advice
        self.findings = list(advice.fit.findings)
        duration = self._dataset.segment_length * self._period
        records = [clean_record(self.plant, record).record for record in records]
        segments = (convert_record_to_rows(self._controller, item, duration) for item in records)
        self._dataset = self._dataset.add_segments(segments)
        if not np.array_equal(advice.new, design):
            arguments = self._dataset, advice.new, seed
            prediction = self._executor.submit(Designer.predict_design, *arguments).result()
            self._start_trial(advice.new.copy())
            self._monitor.set_prediction(prediction)
            self._record_turn()
        return advice

    def close(self) -> None:
        """End the process of a parallel search. The tuner continues with its current gains."""
        self._executor.close()

    def save(self, path: str | Path) -> None:
        """Write the designs and the samples for identification as versioned JSON."""
        dataset = self._dataset
        state = TunerState(
            sensor_noise=self.sensor_noise,
            trust_region=self._region,
            segments=list(dataset.segments.values()),
            first_current=sum(number < dataset.first_current for number in dataset.segments),
            pending_segments=[block.rows for block in self.history.get_pending_blocks()],
            findings=self.findings,
        )
        write_state(path, self.plant, state)

    @classmethod
    def load(cls, path: str | Path, plant: Plant, **options: Any) -> Self:
        """Return a tuner that begins a new run from what `save` wrote.

        ``options`` are the class's. A plant with other signals, gains or ``sample_time`` is
        rejected.
        """
        _check_plant(plant)
        state = read_state(path, plant)
        options = {"sensor_noise": state.sensor_noise} | options
        tuner = cls(plant, state.trust_region.start, **options)
        tuner._region, tuner.findings = state.trust_region, state.findings
        segments = dict(enumerate(state.segments))
        tuner._dataset = replace(
            tuner._dataset, segments=segments, first_current=state.first_current
        )
        for rows in state.pending_segments:
            tuner.history.enqueue_rows(rows)
        tuner._reset_run()
        tuner._start_redesign(due_time=0.0)
        return tuner

    def _draw_seed(self) -> int:
        return int(self.rng.integers(2**63))

    def _reset_run(self) -> None:
        self._open_loop_samples, self._has_sensor_fault, self._is_stuck = 0, False, False
        self._next_redesign_time = self.plant.interval
        self._loop.reset(self._region.current)
        self._previous_commands = self._loop.commands
        self._validator.reset()
        self._monitor.reset()
        self.counts.clear()
        self.notices = []
        self.turns.clear()
        self._record_turn()

    def _report_notice(self, kind: str, message: str, repeat: bool = False) -> None:
        """Count a notice of this ``kind``, and log it if it is the first or ``repeat`` is set."""
        self.counts[kind] += 1
        if repeat or self.counts[kind] == 1:
            time = self.plant.display.moment(self._validator.time)
            self.notices.append(f"At {time}, {message.rstrip('.')}.")
            logger.warning("%s: %s", self.plant.name, self.notices[-1])
            del self.notices[:-MAX_NOTICE_COUNT]

    def _record_turn(self, decision: Decision | None = None) -> None:
        time = self._validator.time
        if self.turns and self.turns[-1].time == time:
            decision = decision or self.turns[-1].decision
            self.turns.pop()
        self.turns.append(Turn(time, self.design, decision, self.estimates))

    def _process_sample(self, sample: Sample, is_manual: bool) -> None:
        time = self._validator.time
        if not sample.is_continuous:
            self.history.mark_discontinuity()
        self._handle_sensor_fault(sample)
        if is_manual:
            self._open_loop_samples = max(self._open_loop_samples, self._trial_length)
            self._cancel_trial()
        if self._pending is not None:
            self._collect_redesign()
        if time >= self._next_redesign_time - self._period / 2:
            self._schedule_redesign()

        try:
            self._loop.step(time, sample.elapsed, sample.signals, sample.lost_outputs)
        except ValueError as error:
            self._report_notice(
                "no command", f"the last commands held, since {truncate_middle(str(error))}"
            )
        outputs = sample.readings[: self._output_count]
        references = sample.signals[self._output_count : self._logged_count]
        commands = self._loop.commands
        self.history.append([time, *outputs, *references, *commands, *self._controller.state])

        if is_manual or self._is_stuck or sample.lost_outputs:
            self._monitor.reset()
        elif not self._has_sensor_fault:
            self._monitor_sample(outputs, references)

    def _handle_sensor_fault(self, sample: Sample) -> None:
        """Run the start gains during a fault, since higher ones would drive an open loop away."""
        stuck_outputs, columns = self._validator.stuck_outputs, self.history.columns
        if stuck_outputs and not self._is_stuck:
            for index, repeat_count in stuck_outputs.items():
                self.history.invalidate_output(index, repeat_count - 1)
            self._cancel_trial()
        self._is_stuck = bool(stuck_outputs)
        if self._has_sensor_fault == bool(sample.fault_length):
            return

        self._has_sensor_fault = not self._has_sensor_fault
        if self._has_sensor_fault:
            rows = self.history.get_latest_rows(sample.fault_length + self._dataset.segment_length)
            valid_rows = rows[: max(len(rows) - sample.fault_length + 1, 1)]
            if len(valid_rows):
                # The state from before the fault has no windup.
                state = valid_rows[-1, columns.states].tolist()
                self._loop.fall_back(self.design, state, valid_rows[:, columns.commands])
        else:
            self._loop.ramp_gains(self.design, is_fallback=True)
        self._record_turn()

    def _monitor_sample(self, outputs: list[float], references: list[float]) -> None:
        is_on_trial = self._region.candidate is not None
        if name := self._monitor.detect_oscillation(outputs, references, self._loop.commands):
            self._roll_back(f"oscillation was detected in {name}")
        elif is_on_trial and (name := self._monitor.detect_band_violation(outputs, references)):
            self._roll_back(f"{name} left its predicted band")
        elif self._loop.is_saturated or math.isnan(sum(outputs)):
            self._open_loop_samples += 1
        else:
            self._open_loop_samples = 0
            self._trial_samples_left = max(self._trial_samples_left - 1, 0)

    def _set_region(self, region: TrustRegion) -> None:
        """Store ``region``, and move to its design unless the fallback gains are running."""
        old_design, self._region = self._region.current, region
        if region.current is not old_design and not self._has_sensor_fault:
            self._loop.ramp_gains(region.current)
            self._record_turn()

    def _start_trial(self, design: Floats) -> None:
        """Put ``design`` on trial. One that corrects a running trial needs half the time."""
        is_correction = self._region.candidate is not None
        length = self._trial_length // 2 if is_correction else self._trial_length
        self._trial_samples_left = max(self._trial_samples_left, length)
        self._set_region(replace(self._region, candidate=design))

    def _cancel_trial(self) -> None:
        if self._region.candidate is not None:
            self._set_region(replace(self._region, candidate=None))

    def _roll_back(self, cause: str) -> None:
        self._monitor.reset()
        if self._region.candidate is None:
            # A trusted design has failed, so the plant differs from the one that was identified.
            self._dataset = self._dataset.mark_plant_change()
            self.history.release_rows(self.history.sequence_number - MIN_TRIAL_LENGTH)
        if (region := self._region.roll_back()) is not None:
            self._set_region(region)
            self._report_notice(
                "rollback", f"{cause}; the previous gains were restored", repeat=True
            )
        else:
            self._monitor.raise_thresholds()
            self._report_notice(
                "no previous gains", f"{cause}; there are no previous gains to restore"
            )

    def _schedule_redesign(self) -> None:
        time, interval = self._validator.time, self.plant.interval
        elapsed_intervals = max(math.ceil((time - self._next_redesign_time) / interval), 1)
        self._next_redesign_time += interval * elapsed_intervals
        self._record_turn()
        if self._pending is None and not self._has_sensor_fault:
            self._start_redesign(due_time=time + (self._latency or 0) * interval)
        elif self._pending is not None and not self._pending.future.done():
            self._report_notice(
                "late search", "a search took over an interval; the gains are unchanged"
            )

    def _start_redesign(self, due_time: float) -> None:
        if not self.plant.gains:
            return
        request = RedesignRequest(
            dataset=self._dataset,
            pending_blocks=self.history.get_pending_blocks(),
            trust_region=self._region,
            is_trial_complete=self._region.candidate is not None and not self._trial_samples_left,
            seed=self._draw_seed(),
        )
        future = self._executor.submit(Designer.redesign, request)
        self._pending = _PendingRedesign(future, request, due_time)
        self._collect_redesign()

    def _collect_redesign(self) -> None:
        """Apply the pending redesign if it is complete and due, as far as it is still valid."""
        pending, time = self._pending, self._validator.time
        if not pending or not pending.future.done() or time < pending.due_time - self._period / 2:
            return
        self._pending = None
        if (error := pending.future.exception()) is not None:
            cause = truncate_middle(f"{type(error).__name__}: {error}")
            self._report_notice(
                "failed search", f"a search failed; the gains are unchanged ({cause})"
            )
            return
        if pending.request.dataset is not self._dataset:
            return
        response = pending.future.result()
        self._dataset = response.dataset
        self.history.release_rows(response.release_stop)
        pending_count = sum(len(block.rows) for block in pending.request.pending_blocks)
        is_overdue = pending_count >= self._dataset.segment_length
        if response.verdict is Verdict.INCONCLUSIVE and is_overdue:
            self._report_notice(
                "unconfirmed command",
                f"the last {pending_count} samples do not show that the commands move the outputs; "
                "tuning is suspended until they do. Check the actuator's sign and its limits",
            )
        elif response.verdict is Verdict.REJECTED:
            self._cancel_trial()
            self._report_notice(
                "ineffective command",
                "the outputs did not respond to the commands as modelled; tuning is suspended "
                "until they do. Check for an override, and for a failed or inverted actuator",
            )
        elif (proposal := response.proposal) is not None:
            self.findings, self.estimates = proposal.findings, proposal.estimates
            self._is_start_stable = proposal.is_start_stable
            if pending.request.trust_region is self._region:
                self._set_region(response.trust_region)
                self._apply_proposal(proposal)
            self._record_turn(replace(proposal.decision, time=time))

    def _apply_proposal(self, proposal: Proposal) -> None:
        decision, region = proposal.decision, self._region
        is_full_step = region.candidate is None and region.is_on_boundary(decision.params)
        min_saving = MIN_BOUNDARY_SAVING if is_full_step else MIN_SAVING
        is_open_loop = self._has_sensor_fault or self._open_loop_samples >= self._trial_length // 2
        is_accepted = (
            decision.cost < (1 - min_saving) * (decision.held_cost or 0.0)
            and self.mode.accepts(decision)
            and not is_open_loop
        )
        if is_accepted:
            self._start_trial(decision.params)
        if decision.shortfall and self.plant.margins:
            self._report_notice(
                "margins", describe_margin_violation(self.plant, decision.shortfall)
            )
        self._monitor.set_prediction(
            proposal.new_prediction if is_accepted else proposal.current_prediction
        )


def _check_plant(plant: Plant) -> None:
    if not isinstance(plant, Plant):
        raise ValueError(f"a Tuner needs a Plant, not {truncate_middle(repr(plant))}")
    if plant.sample_time is None:
        raise ValueError(
            f"{plant.name} has no sample_time. Give it the time between two calls of step"
        )
