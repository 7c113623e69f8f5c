"""The control loop of the predictive agents: when a search starts, and when its result applies."""

from abc import abstractmethod
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...common.options import apply_overrides
from ...common.validation import Floats, validate_choice, validate_finite_array
from ..base import Observation, Seed
from ..design.constraints.local_stability import StabilityCheck
from ..design.constraints.lyapunov import LyapunovConstraints
from ..design.constraints.margins import build_margin_constraint, describe_margin_violation
from ..design.decision import Decision, Situation
from ..design.modes import ModeLike, Periodic, resolve_mode
from ..design.objective import Objective
from ..design.redesign import RedesignProblem, solve_redesign
from ..design.settings import PRESETS, Search, Stability, get_jump_probability_factor
from ..estimation.belief import Belief
from .agent import ModelledAgent

MAX_JUMP_PROBABILITY = 0.4
DECISION_HISTORY_LENGTH = 50


class SearchOutcome(NamedTuple):
    """A decision, and the set of counterexamples after it, shape (sample_count, state_count)."""

    decision: Decision
    samples: Floats


class PredictiveAgent(ModelledAgent):
    """Minimises a predicted cost at each redesign. Subclasses implement `minimise`.

    Args:
        env: The environment.
        seed: A seed or generator.
        preset: ``"default"`` or ``"paper"``.
        model: Predict with the ``"true"`` current parameters, the ``"nominal"`` ones, or
            ``"identified"`` ones. None of them includes future faults or disturbances.
        mode: When to redesign: a mode or its name.
        search: A `Search`, or a mapping of the fields to override in the preset's.
        stability: A `Stability`, or a mapping of its fields.
        start: Trusted gains and weights. They are a candidate in every decision.

    Attributes:
        last_decision: The result of the episode's latest finished search, or None.
        samples: The counterexamples collected in this episode, shape (sample_count, state_count).
    """

    def __init__(
        self,
        env: Any,
        *,
        seed: Seed = None,
        preset: str = "default",
        model: str = "true",
        mode: ModeLike = "periodic",
        search: Search | Mapping[str, Any] | None = None,
        stability: Stability | Mapping[str, Any] | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        super().__init__(env, seed=seed, model=model, start=start)
        self.preset = validate_choice("preset", preset, PRESETS)
        self.mode = resolve_mode(mode)
        self.search = apply_overrides(PRESETS[self.preset](self.plant), search)
        self.stability = apply_overrides(Stability(), stability)
        self.search.check_budget(len(self.plant.param_names))
        self._task = replace(self._task, search=self.search, stability=self.stability)
        self.last_decision: Decision | None = None
        self.samples = np.empty((0, len(self.plant.states)))
        self._pending: Future[SearchOutcome] | SearchOutcome | None = None

    @abstractmethod
    def minimise(
        self, objective: Objective, previous: Decision | None, rng: np.random.Generator
    ) -> Decision:
        """Search for the best design. It may run in a thread, so it must not mutate the agent."""

    @property
    def settings(self) -> dict[str, Any]:
        names = ("preset", "model", "mode", "search", "stability", "start")
        return {name: getattr(self, name) for name in names}

    def think(self, seconds: float) -> None:
        """Wait for a background search, with a timeout of ``seconds``, as a real interval would."""
        if isinstance(pending := self._pending, Future):
            wait([pending], timeout=seconds)

    def begin(self) -> None:
        super().begin()
        self.last_decision, self.samples = None, self.samples[:0]
        self._last_good_design: Floats | None = None
        self._decision_history: tuple[Decision, ...] = ()
        self._previous_error_norm = self._previous_lyapunov = np.inf
        self._largest_cost = 0.0
        self._pending = None

    def redesign(self, observation: Observation, before: Belief, held: Floats | None) -> Floats:
        belief, self._current_design = self._belief, held
        self._apply_pending_decision(belief.time)
        has_rolled_back = held is not None and self._try_rollback(before, held)
        if not has_rolled_back:
            is_urgent = (
                self._current_design is None
                or self._replace_if_unstable()
                or self._violates_margins()
            )
            is_idle = self._pending is None
            if is_idle and (is_urgent or self.mode.is_due(self._build_situation(belief))):
                self._start_search(belief)
        situation = self._build_situation(belief)
        self._previous_error_norm = situation.error_norm
        self._previous_lyapunov = situation.lyapunov
        return np.asarray(self._current_design)

    def _try_rollback(self, prior: Belief, applied_design: Floats) -> bool:
        """Restore an earlier design if the estimator detected a model mismatch; True if it did."""
        if self._belief.nis < 2 * prior.expected_nis:
            self._last_good_design = applied_design
        if self._belief.mismatch_count == prior.mismatch_count or not self.search.hedge:
            return False
        notice = (
            f"At {self.plant.display.moment(self._belief.time)} the measurements contradicted the "
            "prediction, so the agent inflated its covariance"
        )
        for design in (self._last_good_design, *self._trusted_designs):
            if design is not None and not np.allclose(design, applied_design, atol=0):
                source = "last validated" if design is self._last_good_design else "fallback"
                self.notices.append(f"{notice} and rolled back to the {source} design.")
                self._current_design, self._pending = design, None
                return True
        self.notices.append(f"{notice}.")
        return False

    def _replace_if_unstable(self) -> bool:
        """Return True if the current design is unstable, and switch to a stable trusted one.

        This protects the modes that do not search at every interval, or that have latency.
        """
        if type(self.mode) is Periodic or not self.search.screen_stability:
            return False
        designs = np.vstack([np.asarray(self._current_design), self._trusted_designs])
        conditions = self._belief.build_conditions(designs[0])
        stability_check = StabilityCheck(self._task, conditions, designs, self.rng)
        is_unstable = stability_check.compute_instability(designs) > 0
        self._current_design = designs[is_unstable.argmin()]
        return bool(is_unstable[0])

    def _violates_margins(self) -> bool:
        """Return True if the margin violation has grown, which triggers a search in any mode."""
        if type(self.mode) is Periodic:
            return False
        constraint = build_margin_constraint(self._belief)
        if constraint is None:
            return False
        accepted_violation = self.last_decision.shortfall if self.last_decision else 0.0
        return constraint.compute_violation(np.asarray(self._current_design)) > accepted_violation

    def _build_situation(self, belief: Belief) -> Situation:
        design = self._current_design
        conditions = belief.build_conditions(
            self._task.coordinates.high if design is None else design
        )
        signals = self._task.simulator.evaluate_signals(conditions._replace(memory=None))
        decay = self.plant.condition.violation(signals.lyapunov, signals.lyapunov_rate)
        return Situation(
            time=belief.time,
            state=np.asarray(conditions.state),
            physical=belief.physical_estimate,
            params=design,
            error_norm=float(np.linalg.norm(signals.error)),
            lyapunov=float(signals.lyapunov[0]),
            decay=float(decay[0]),
            previous_error_norm=self._previous_error_norm,
            previous_lyapunov=self._previous_lyapunov,
            largest_cost=self._largest_cost,
            memory=None if conditions.memory is None else np.asarray(conditions.memory),
        )

    def _start_search(self, belief: Belief) -> None:
        """Run a search: in a thread if the mode's latency is wall-clock time, else immediately."""
        latency = self.mode.lag(self.plant.interval)
        jump_probability = self._estimate_jump_probability(belief, latency)
        has_incumbent = self._current_design is not None
        if not has_incumbent:  # The first design is needed immediately.
            latency = 0
        problem = self._build_problem(belief, 1 if latency is None else latency, jump_probability)
        rng = self.rng.spawn(1)[0]
        run_search = partial(self._run_search, problem, self.last_decision, has_incumbent, rng)
        if latency is None:
            executor = ThreadPoolExecutor(1, thread_name_prefix="qcodesign-design")
            self._pending = executor.submit(run_search)
            executor.shutdown(wait=False)
        else:
            self._pending = run_search()
            self._apply_pending_decision(self._belief.time)

    def _estimate_jump_probability(self, belief: Belief, latency: int | None) -> float:
        """Return the probability of a parameter jump before a new design can respond to it."""
        # Before the first measurement, the prior's uncertainty already covers any jump.
        if self.model == "nominal" or self._current_design is None:
            return 0.0
        # A jump just after a search has started waits for that search and then for the next.
        search_intervals = 1 if latency is None else max(2 * latency - 1, 0)
        estimation_intervals = 0 if belief.has_known_parameters else 1
        probability = belief.jump_probability * (estimation_intervals + search_intervals)
        return min(probability * get_jump_probability_factor(self.search), MAX_JUMP_PROBABILITY)

    def _build_problem(
        self, belief: Belief, latency: int, jump_probability: float
    ) -> RedesignProblem:
        """Return the problem for the state that is predicted ``latency`` intervals ahead."""
        known_designs, previous_lyapunov = self._trusted_designs, self._previous_lyapunov
        if self._current_design is not None:
            known_designs = np.vstack([known_designs, self._current_design])
            for _ in range(min(latency, len(self.plant.times))):
                previous_lyapunov = self._build_situation(belief).lyapunov
                belief = belief.predict(self._current_design, belief.time + self.plant.interval)
        conditions = belief.build_conditions(known_designs)
        # If commissioning needed more than one episode to expose a divergence, so does a redesign.
        horizon = self.commissioning.horizon if self.commissioning else 0.0
        return RedesignProblem(
            self._task,
            belief,
            known_designs,
            constraints=LyapunovConstraints(
                self._task, conditions, self.samples, previous_lyapunov
            ),
            jump_probability=jump_probability,
            confirmation_horizon=horizon if horizon > self.plant.duration else 0.0,
            decision_history=self._decision_history,
        )

    def _apply_pending_decision(self, time: float) -> None:
        """Apply the result of a finished search if it is due at ``time`` (s)."""
        if isinstance(future := self._pending, Future) and future.done():
            self._pending = None  # If the search raised an exception, it propagates only once.
            self._pending = future.result()
        if not isinstance(self._pending, SearchOutcome):
            return
        decision, samples = self._pending
        if decision.time > time + 1e-3 * self.plant.interval:
            return
        if decision.shortfall and not (self.last_decision and self.last_decision.shortfall):
            description = describe_margin_violation(self.plant, decision.shortfall)
            self.notices.append(f"At {self.plant.display.moment(decision.time)} {description}.")
        self._pending, self.last_decision = None, decision
        self._decision_history = (*self._decision_history[-DECISION_HISTORY_LENGTH:], decision)
        self.evaluations += decision.evaluations
        self._largest_cost = max(self._largest_cost, decision.cost)
        # A new counterexample may refute the incumbent, which is then replaced in any mode.
        if len(samples) > len(self.samples) or self.mode.accepts(decision):
            self._current_design = decision.params
        self.samples = samples

    def _run_search(
        self,
        problem: RedesignProblem,
        previous: Decision | None,
        has_incumbent: bool,
        rng: np.random.Generator,
    ) -> SearchOutcome:
        """Solve ``problem`` by counterexample-guided synthesis: repeat while one is found."""
        find_counterexample = self.stability.counterexamples
        evaluation_count = 0
        for _ in range(self.stability.rounds + 1):
            decision = solve_redesign(problem, self.minimise, previous, rng)
            evaluation_count += decision.evaluations
            state = (
                None if find_counterexample is None else find_counterexample(decision.params.copy())
            )
            if state is None:
                break
            samples = problem.constraints.samples
            state = validate_finite_array("a counterexample", state, samples.shape[1:])
            constraints = replace(problem.constraints, samples=np.vstack([samples, state]))
            problem = replace(problem, constraints=constraints)
        incumbent_cost = decision.held_cost if has_incumbent else None
        decision = replace(decision, evaluations=evaluation_count, held_cost=incumbent_cost)
        return SearchOutcome(decision, problem.constraints.samples)
