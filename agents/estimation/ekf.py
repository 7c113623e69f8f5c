"""Update a belief with one interval's measurements, by an iterated extended Kalman filter.

The filter jointly estimates the state, the parameters, the loads and the unmodelled input dynamics.
It is linearised at the filtered states, which are independent of the next measurement's noise, so
that noise does not bias it. Jumps are detected by the generalised likelihood ratio (GLR) test of
Willsky and Jones: the most probable jump is added to Q until no other has posterior odds above 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from ...common.validation import Floats
from ...envs.model.display import TIME_UNITS
from . import input_filter
from .belief import JUMP_STD_FRACTION, Belief
from .kalman import SmootherResult, TimeVaryingSystem, run_kalman_smoother
from .measurements import Measurements
from .model import compute_covariance_factor
from .transitions import IntervalTransitions

PARAMETER_JUMP_PROBABILITY, STATE_JUMP_PROBABILITY = 0.1, 1e-3  # priors, per interval
MAX_ITERATIONS = 10
STEP_TOLERANCE = 0.02  # relative to the trust-region radius
MISMATCH_NIS_RATIO = 4.0  # NIS over expected NIS, from which the model is taken to be wrong
MIN_NOISE_SCALE = 1e-4  # the smallest factor on the declared noise variances
RESTART_COUNT = 7
LOAD_DRIFT_FRACTION = 0.01  # of a load's variance that is modelled as a random walk
COMMAND_HISTORY_LENGTH = 500
REPORTED_POINT_COUNT = 25  # per interval


class _IntervalEstimate(NamedTuple):
    """The filter's result for one interval.

    Attributes:
        smoother: The result for the `active` indices of the augmented state.
        trajectory: The augmented state at each time: the next linearisation point.
        mean, covariance: The final moments of the whole augmented state.
        jump_probabilities: The posterior probability that each of its entries jumped.
        nis: The mean normalised innovation squared, under the declared noise.
    """

    smoother: SmootherResult
    active: np.ndarray
    trajectory: Floats
    mean: Floats
    covariance: Floats
    jump_probabilities: Floats
    nis: float


class _IntervalFilter:
    """The iterated EKF for one interval.

    Attributes:
        drift_variance: The random-walk part of Q, shape (step_count, augmented state size).
        jump_priors: The prior probability of a jump of each entry in each step; same shape.
    """

    def __init__(self, belief: Belief, measurements: Measurements) -> None:
        self.belief, self.model = belief, belief.model
        self.transitions = IntervalTransitions(belief, measurements)
        self.initial_trajectory = self.transitions.initialize_trajectory()
        model, step_count = belief.model, len(self.transitions.time) - 1
        drift_variance, jump_priors = np.zeros((2, step_count, len(belief.mean)))
        jump_priors[[0, -1], model.state] = STATE_JUMP_PROBABILITY
        if measurements.design is not None:
            drift_std = belief.drift_std
            load_variance = LOAD_DRIFT_FRACTION * drift_std[model.loads] ** 2
            jump_priors[:-1, model.loads] = PARAMETER_JUMP_PROBABILITY / step_count
            drift_variance[:, model.loads] = load_variance / step_count
            if not belief.has_known_parameters:
                jump_priors[:-1, model.parameters] = PARAMETER_JUMP_PROBABILITY / step_count
                jump_priors[0, model.parameters] = PARAMETER_JUMP_PROBABILITY
                jump_priors[:, model.parameters] /= max(len(model.plant.uncertain), 1)
                drift_variance[0, model.parameters] = drift_std[model.parameters] ** 2
                # While the lag estimate moves, the prior and its linearisations are overconfident.
                drift_variance[0, model.unmodelled.start + 1] = belief.effective_delay_change**2
        is_estimated = belief.covariance.diagonal()[model.unmodelled] > 0
        jump_priors[0, model.unmodelled] = STATE_JUMP_PROBABILITY * is_estimated
        self.drift_variance, self.jump_priors = drift_variance, jump_priors

    def estimate_with_restarts(self, rng: np.random.Generator) -> _IntervalEstimate:
        """Iterate from the belief and, if the NIS stays high, from other initial points.

        With known commands those are resonance hypotheses; otherwise they are random parameters.
        """
        belief, model, step_count = self.belief, self.model, len(self.jump_priors)
        estimate = self._iterate_filter(self.initial_trajectory, belief)
        max_nis = belief.expected_nis * (1.2 + 5 * np.sqrt(2 / step_count))
        if belief.has_known_parameters or estimate.nis < max_nis:
            return estimate
        trajectories = np.tile(self.initial_trajectory, (RESTART_COUNT, 1, 1))
        if self.transitions.commands is None:
            low, high = model.lower_bounds[model.parameters], model.upper_bounds[model.parameters]
            shape = RESTART_COUNT, 1, len(low)
            trajectories[..., model.parameters] = rng.uniform(low, high, shape)
            priors = [belief] * RESTART_COUNT
        else:
            resonances = input_filter.propose_resonances(estimate.smoother.innovations)
            trajectories[..., -3:] = resonances[:, None]
            priors = [_assume_resonance(belief, resonance) for resonance in resonances]
        trials = [
            self._iterate_filter(trajectory, prior, max_iterations=1)
            for trajectory, prior in zip(trajectories, priors, strict=True)
        ]
        best_index = int(np.argmin([trial.nis for trial in trials]))
        restarted = self._iterate_filter(trials[best_index].trajectory, priors[best_index])
        return restarted if restarted.nis - 1 < (estimate.nis - 1) / 2 else estimate

    def _iterate_filter(
        self, trajectory: Floats, prior: Belief, max_iterations: int = MAX_ITERATIONS
    ) -> _IntervalEstimate:
        """Take Gauss–Newton steps from `trajectory`, within a trust region."""
        model, transitions = self.model, self.transitions
        is_uncertain = (prior.covariance.diagonal() > 0) | self.jump_priors.any(axis=0)
        active = np.flatnonzero(is_uncertain & ~transitions.is_known)
        radius = np.where(np.isfinite(model.lower_bounds), 0.5 * transitions.scale, np.inf)
        radius[model.unmodelled] = input_filter.MAX_STEP
        noise_scale, can_estimate_noise = prior.expected_nis, len(trajectory) > 2 * len(active)
        for iteration in range(max_iterations):
            system = transitions.linearize_system(trajectory, active)
            estimate = self._run_filter(system, active, prior, trajectory, noise_scale)
            step = (estimate.trajectory - trajectory).clip(-radius, radius)
            observed_scale = max(4 * estimate.nis, MIN_NOISE_SCALE)
            if can_estimate_noise and observed_scale < noise_scale / 2:
                noise_scale = observed_scale  # The data have less noise than assumed.
            elif iteration and (np.abs(step) < STEP_TOLERANCE * radius).all():
                break
            trajectory = trajectory + step
        if estimate.nis > 2 * prior.expected_nis:
            # An interval that the model cannot explain is down-weighted by its NIS.
            estimate = self._run_filter(system, active, prior, trajectory, estimate.nis)
        return estimate

    def _run_filter(
        self,
        system: TimeVaryingSystem,
        active: np.ndarray,
        prior: Belief,
        trajectory: Floats,
        noise_scale: float,
    ) -> _IntervalEstimate:
        """Filter `system` with `noise_scale` times the declared noise variances, and with jumps."""
        model = self.model
        is_dynamic = active < model.noise_states.stop
        process_variance = system.process_variance * np.where(is_dynamic, noise_scale, 1.0)
        process_variance += self.drift_variance[:, active]
        system = system._replace(
            process_variance=process_variance,
            measurement_variance=noise_scale * system.measurement_variance,
        )
        prior_mean, prior_covariance = prior.mean[active], prior.covariance[np.ix_(active, active)]
        smoother, active_jumps = self._detect_jumps(system, active, prior_mean, prior_covariance)
        if not np.abs(smoother.covariance + smoother.means[-1]).max() < 1e150:
            return self._build_fallback_estimate(smoother, prior)

        mean, covariance = prior.mean.copy(), np.zeros_like(prior.covariance)
        mean[active], covariance[np.ix_(active, active)] = smoother.means[-1], smoother.covariance
        jump_probabilities = np.zeros(len(mean))
        jump_probabilities[active] = active_jumps

        # The next linearisation uses filtered states, and smoothed parameters and loads.
        smoothed_shocks = process_variance * smoother.score
        smoothed = (
            prior_mean + prior_covariance @ smoother.score[0] + smoothed_shocks.cumsum(axis=0)
        )
        trajectory = trajectory.copy()
        trajectory[1:, active] = np.where(is_dynamic, smoother.means, smoothed)
        trajectory[0, model.noise_states.stop :] = trajectory[1, model.noise_states.stop :]
        mode = model.compute_truncated_mode(mean[None], compute_covariance_factor(covariance))
        trajectory[:, model.unmodelled] = mode[:, model.unmodelled]
        bounds = model.lower_bounds[active], model.upper_bounds[active]
        trajectory[:, active] = trajectory[:, active].clip(*bounds)
        nis = noise_scale * smoother.nis
        return _IntervalEstimate(
            smoother, active, trajectory, mean, covariance, jump_probabilities, nis
        )

    def _detect_jumps(
        self, system: TimeVaryingSystem, active: np.ndarray, mean: Floats, covariance: Floats
    ) -> tuple[SmootherResult, Floats]:
        """Run the GLR test, and add each jump's variance to ``system.process_variance`` in place.

        Returns the final smoother result, and the jump probability of each `active` entry.
        """
        model, jump_priors = self.model, self.jump_priors[:, active]
        process_variance = system.process_variance
        is_bounded, is_state = np.isfinite(model.lower_bounds[active]), active < model.state.stop
        is_physical = active < model.unmodelled.start
        is_delay_or_lag = np.isin(active - model.unmodelled.start, (0, 1))
        prior_jump_std = np.where(is_physical, JUMP_STD_FRACTION, 4.0) * model.scale[active]
        has_jumped = np.zeros(len(active))
        for remaining_count in range(4 + len(model.drifting_indices), -1, -1):
            smoother = run_kalman_smoother(system, mean, covariance)
            # An unbounded entry has no prior jump size, so its maximum-likelihood size is used.
            estimated_jump = smoother.score / (smoother.information + 1e-300)
            jump_variance = np.where(is_bounded, prior_jump_std, estimated_jump) ** 2
            snr = jump_variance * smoother.information
            with np.errstate(divide="ignore"):
                evidence = smoother.score**2 * jump_variance / (1 + snr) - np.log1p(snr)
                log_odds = np.log(jump_priors) + evidence / 2
                total_log_odds = logsumexp(log_odds, axis=0)
            if not (remaining_count and total_log_odds.max() > 0):
                break
            # A state jump may affect every state, and a delay is hard to distinguish from a lag.
            best_index = total_log_odds.argmax()
            if is_state[best_index]:
                is_selected = is_state & (total_log_odds > 0)
            else:
                is_selected = np.arange(len(active)) == best_index
            if is_delay_or_lag[best_index]:
                is_selected |= is_delay_or_lag & np.isfinite(total_log_odds)
            step_weights = np.exp(log_odds[:, is_selected] - total_log_odds[is_selected])
            process_variance[:, is_selected] += step_weights * jump_variance[:, is_selected]
            jump_priors[:, is_selected] *= step_weights < 0.01
            has_jumped[is_selected] = 1.0

        # Other parameter jumps in the first step are weighted by their posterior probability, as
        # in generalised pseudo-Bayesian filtering.
        probability = expit(log_odds[0]) * is_bounded * is_physical * (1 - has_jumped)
        attenuation = 1 + (1 - probability) * snr[0]
        if (probability * snr[0] > 0.02 * attenuation * (probability > 0.01)).any():
            process_variance[0] += probability * jump_variance[0] / attenuation
            posterior_jump = smoother.score[0] * jump_variance[0] / (1 + snr[0])
            mixture_variance = probability * (1 - probability) * posterior_jump**2
            smoother = run_kalman_smoother(system, mean, covariance)
            smoother = smoother._replace(covariance=smoother.covariance + np.diag(mixture_variance))
        return smoother, has_jumped + probability

    def _build_fallback_estimate(
        self, smoother: SmootherResult, prior: Belief
    ) -> _IntervalEstimate:
        """Return the prior with the measured state, for an interval where the filter overflows."""
        mean = prior.mean.copy()
        mean[self.model.state] = self.initial_trajectory[-1, self.model.state]
        innovations = np.nan_to_num(smoother.innovations).clip(-1e6, 1e6)
        return _IntervalEstimate(
            smoother=smoother._replace(innovations=innovations),
            active=np.empty(0, int),
            trajectory=self.initial_trajectory,
            mean=mean,
            covariance=prior.covariance,
            jump_probabilities=np.zeros(len(mean)),
            nis=1e12,
        )


def _assume_resonance(belief: Belief, resonance: Floats) -> Belief:
    """Replace the belief's resonance by `resonance`, and add the input filter's prior variance."""
    mean, covariance, block = belief.mean.copy(), belief.covariance.copy(), belief.model.unmodelled
    mean[-3:], covariance[-3:], covariance[:, -3:] = resonance, 0.0, 0.0
    prior_std = input_filter.PRIOR_STD + input_filter.RESONANCE_PRIOR_STD
    covariance[block, block] += np.diag(prior_std) ** 2
    return replace(belief, mean=mean, covariance=covariance)


def update_belief(belief: Belief, measurements: Measurements, rng: np.random.Generator) -> Belief:
    """Return the posterior after one interval's `measurements`; `rng` draws restart points."""
    model = belief.model
    has_loads = model.loads.start < model.loads.stop
    if belief.has_known_parameters and not model.plant.outputs and not has_loads:
        return _update_from_full_state(belief, measurements)
    ekf = _IntervalFilter(belief, measurements)
    with np.errstate(over="ignore", invalid="ignore"):
        state_jump_priors = ekf.jump_priors[:, model.state].copy()
        has_endpoints_only = len(measurements.time) == 1 and measurements.design is not None
        if has_endpoints_only:
            # Two endpoints cannot separate a state jump from a parameter change; try it last.
            ekf.jump_priors[:, model.state] = 0.0
        estimate = ekf.estimate_with_restarts(rng)
        if has_endpoints_only and estimate.nis > MISMATCH_NIS_RATIO * belief.expected_nis:
            ekf.jump_priors[:, model.state] = state_jump_priors
            estimate = ekf.estimate_with_restarts(rng)

    transitions, mean = ekf.transitions, estimate.mean
    if measurements.controller_state is not None:
        mean[transitions.is_known] = measurements.controller_state
    memory, commands = transitions.memory, transitions.commands
    if measurements.memory is not None:
        # The controller does not store the delayed values of the plant's own signals.
        memory = np.where(model.simulator.source.is_plant_history, memory, measurements.memory)
    if commands is None:
        commands = model.get_buffered_commands(memory)
    step_count = len(transitions.time) - 1
    reported = np.linspace(1, step_count, min(REPORTED_POINT_COUNT + 1, step_count)).astype(int)
    posterior = replace(
        belief,
        time=float(measurements.time[-1]),
        mean=mean,
        covariance=estimate.covariance,
        memory=memory,
        commands=commands[-COMMAND_HISTORY_LENGTH - model.simulator.source.command_slot_count :],
        trajectory=np.c_[transitions.time, estimate.trajectory[:, model.state]][reported],
    )
    estimates = _tabulate_estimates(posterior, estimate, transitions.time, reported)
    posterior = replace(posterior, estimates=estimates)
    if measurements.design is None:
        return posterior
    return _update_statistics(belief, posterior, estimate)


def _update_from_full_state(belief: Belief, measurements: Measurements) -> Belief:
    """Update without a filter, for known parameters and a fully measured state."""
    model, mean, time = belief.model, belief.mean.copy(), float(measurements.time[-1])
    mean[model.state] = measurements.outputs[-1]
    memory = measurements.memory
    if memory is None:
        memory = belief.memory
        if memory.size and measurements.design is not None:
            memory = belief.predict(np.asarray(measurements.design), time).memory
    commands = model.get_buffered_commands(memory)
    if measurements.commands is not None:
        history = np.vstack([belief.commands, measurements.commands])
        commands = history[-COMMAND_HISTORY_LENGTH - len(commands) :]
    trajectory = np.c_[measurements.time, measurements.outputs]
    if len(trajectory) == 1:
        trajectory = np.vstack([np.append(belief.time, belief.mean[model.state]), trajectory])
    point_count = min(REPORTED_POINT_COUNT + 2, len(trajectory))
    return replace(
        belief,
        time=time,
        mean=mean,
        memory=memory,
        commands=commands,
        trajectory=trajectory[np.linspace(0, len(trajectory) - 1, point_count).astype(int)],
        interval_count=belief.interval_count + (measurements.design is not None),
    )


def _update_statistics(prior: Belief, posterior: Belief, estimate: _IntervalEstimate) -> Belief:
    """Return `posterior` with its drift model, expected NIS and counters updated."""
    model, expected_nis = prior.model, prior.expected_nis
    loads = np.vstack([prior.map_estimate, estimate.trajectory])[:, model.loads]
    is_mismatch = estimate.nis > MISMATCH_NIS_RATIO * expected_nis
    clipped_nis = min(estimate.nis, MISMATCH_NIS_RATIO**2 * expected_nis)
    posterior = replace(
        posterior.record_changes(np.ptp(loads, axis=0), model.loads),
        interval_count=prior.interval_count + 1,
        nis=estimate.nis,
        expected_nis=max(1.0, np.sqrt(expected_nis * clipped_nis)),
        mismatch_count=prior.mismatch_count + is_mismatch,
        effective_delay_change=posterior.effective_delay[0] - prior.effective_delay[0],
    )
    if prior.has_known_parameters:
        return posterior
    # Only this fraction of an estimate's change is drift; the rest corrects the previous error.
    drift_variance = prior.drift_std**2
    drift_fraction = drift_variance / (drift_variance + prior.covariance.diagonal() + 1e-300)
    weights = np.maximum(estimate.jump_probabilities, drift_fraction)
    changes = (posterior.map_estimate - prior.map_estimate) * weights
    return posterior.record_changes(changes[model.parameters], model.parameters)


def _tabulate_estimates(
    belief: Belief, estimate: _IntervalEstimate, time: Floats, reported: np.ndarray
) -> dict[str, Floats]:
    """Return `Belief.estimates`. A load has one row for each `reported` index of `time`."""
    model, values = belief.model, belief.map_estimate
    std, tables = np.sqrt(belief.covariance.diagonal().clip(0)), {}
    for index, physical_index in enumerate(model.drifting_indices, model.drifting.start):
        name = model.plant.physical_names[physical_index]
        if index >= model.loads.start and index in estimate.active:
            smoother, column = estimate.smoother, np.searchsorted(estimate.active, index)
            load_std = np.sqrt(smoother.variances[reported - 1, column].clip(0))
            tables[name] = np.c_[time[reported], smoother.means[reported - 1, column], load_std]
        elif std[index]:
            tables[name] = np.array([[belief.time, values[index], std[index]]])
    delay, _, gain, _, frequency, _ = range(model.unmodelled.start, model.unmodelled.stop)
    if std[delay] and (period := model.plant.sample_time):
        pairs = {"extra lag": period * belief.effective_delay}
        pairs["loop gain"] = np.exp(values[gain]) * np.array([1, std[gain]])
        if std[frequency]:
            radians_per_hertz = 2 * np.pi * period * TIME_UNITS[model.plant.display.time_unit]
            hertz = np.exp(values[frequency]) / radians_per_hertz
            pairs["resonance"] = hertz * np.array([1, std[frequency]])
        tables |= {name: np.array([[belief.time, *pair]]) for name, pair in pairs.items()}
    return tables
