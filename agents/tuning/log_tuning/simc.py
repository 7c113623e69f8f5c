"""Skogestad's SIMC rule for a single `PID` loop, with the half rule for model reduction."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvals

from ....common.validation import Floats
from .fitted_loop import FittedLoop, LinearizedProcess

PID_GAINS = {"kp", "ki", "kd", "tf", "setpoint_weight"}
INTEGRATOR_LAG = 1e5  # in episode durations: the time constant that represents an integrator
GRID_SIZE = 48  # closed-loop time constants in the table of the rule's designs
BISECTION_COUNT = 10

TimeConstants = NDArray[np.complex128]


class ReducedModel(NamedTuple):
    """gain·exp(−dead_time·s) / ((lag·s + 1)(second_lag·s + 1)); the lags may be conjugates."""

    gain: float
    lag: complex
    second_lag: complex
    dead_time: float

    def compute_gains(self, closed_loop_time: Floats) -> dict[str, Floats]:
        """Return the parallel-form gains for each closed-loop time constant τc.

        The series form is Kc = τ₁/(K(τc + θ)), Ti = min(τ₁, 4(τc + θ)) and Td = τ₂. A pair of
        complex lags is cancelled by the controller's zeros, as in the IMC rule.
        """
        total_time = closed_loop_time + self.dead_time
        is_underdamped = bool(self.second_lag.imag)
        integral_time = self.lag if is_underdamped else np.minimum(self.lag.real, 4 * total_time)
        series_gain = self.lag / (self.gain * total_time)
        return {
            "kp": np.real(series_gain * (1 + self.second_lag / integral_time)),
            "ki": np.real(series_gain / integral_time),
            "kd": np.real(series_gain * self.second_lag),
        }


def reduce_model(
    gain: float, lags: TimeConstants, leads: Floats, dead_time: float, order: int
) -> ReducedModel:
    """Reduce gain·Π(lead·s + 1)/Π(lag·s + 1)·exp(−dead_time·s) to ``order`` 1 or 2.

    A negative lead (an inverse response) becomes dead time. A positive lead cancels against a
    neighbouring lag. Half of the largest neglected lag goes to the smallest retained one, and all
    the rest to the dead time.
    """
    dead_time -= leads[leads < 0].sum()
    remaining = sorted(lags.tolist(), key=lambda lag: -lag.real)
    for lead in sorted(leads[leads > 0], reverse=True):
        distances = [abs(np.log(lag.real / lead)) for lag in remaining]
        lag = remaining.pop(int(np.argmin(distances))).real
        if lead >= lag:
            gain *= max(lead, dead_time) / max(lag, dead_time)
        else:
            effective_lag = max(min(lag, 5 * dead_time), lead)
            gain *= effective_lag / lag
            remaining.append(complex(max(effective_lag - lead, 1e-6 * lead)))
    remaining = [*sorted(remaining, key=lambda lag: -lag.real), 0j, 0j, 0j]
    first, second = remaining[:2]
    if order == 2 and first.imag and np.isclose(first, second.conjugate(), atol=0):
        return ReducedModel(gain, first, second, dead_time + sum(remaining[2:]).real)
    real_lags = [lag.real for lag in remaining]
    retained, half = [*real_lags[:order], 0.0], real_lags[order] / 2
    retained[order - 1] += half
    dead_time += half + sum(real_lags[order + 1 :])
    first, second = map(complex, sorted(retained, reverse=True)[:2])
    return ReducedModel(gain, first, second, dead_time)


class SimcDesign(NamedTuple):
    """The SIMC rule's design at a given peak sensitivity.

    Attributes:
        design: In the order of the plant's ``param_names``. It may lie outside their ranges.
        closed_loop_time: The rule's τc.
        sensitivity: The design's peak sensitivity on the fitted plant.
    """

    design: Floats
    closed_loop_time: float
    sensitivity: float


@dataclass(frozen=True)
class SimcRule:
    """The rule's one-parameter family of designs for a fitted loop.

    Attributes:
        loop: The loop on which the peak sensitivity is evaluated.
        time: That of the operating point.
        model: The reduced model.
        static_gain: The magnitude of the full model's steady-state gain.
        template: Supplies the entries of a design that the rule does not set.
    """

    loop: FittedLoop
    time: float
    model: ReducedModel
    static_gain: float
    template: Floats

    def compute_designs(self, closed_loop_times: Floats) -> Floats:
        """Return a design for each τc. Its set-point weight is 1."""
        gains = self.model.compute_gains(closed_loop_times)
        gains["setpoint_weight"] = np.ones(len(closed_loop_times))
        designs = np.tile(self.template, (len(closed_loop_times), 1))
        for index, name in enumerate(self.loop.plant.param_names):
            designs[:, index] = gains.get(name, designs[:, index])
        return designs

    @cached_property
    def closed_loop_times(self) -> Floats:
        """A grid of τc from slow to fast, on which τc + θ is geometric."""
        dead_time = self.model.dead_time
        slowest = max(300 * dead_time, 3 * self.loop.plant.duration)
        return np.geomspace(slowest, dead_time / 2, GRID_SIZE) - dead_time

    @cached_property
    def sensitivities(self) -> Floats:
        """The running maximum of the peak sensitivity over `closed_loop_times`."""
        return np.maximum.accumulate(self._compute_sensitivity(self.closed_loop_times))

    def _compute_sensitivity(self, closed_loop_times: Floats) -> Floats:
        designs = self.compute_designs(closed_loop_times)
        return self.loop.check_margins(designs, self.time).sensitivity

    def match_sensitivity(self, sensitivity: float) -> SimcDesign | None:
        """Return the fastest design with this peak sensitivity; None if no τc gives it."""
        index = int(np.searchsorted(self.sensitivities, sensitivity, side="right"))
        if not 0 < index < GRID_SIZE:
            return None
        slow, fast = self.closed_loop_times[index - 1 : index + 1, None]
        for _ in range(BISECTION_COUNT):
            middle = (slow + fast) / 2
            is_within = self._compute_sensitivity(middle)[0] <= sensitivity
            slow, fast = (middle, fast) if is_within else (slow, middle)
        achieved = float(self._compute_sensitivity(slow)[0])
        return SimcDesign(self.compute_designs(slow)[0], float(slow[0]), achieved)

    def compute_recovery_time(self, designs: Floats) -> Floats:
        """Return each design's mean recovery time after a load step, ∫t·e dt / ∫e dt.

        For a PID on a process with the steady-state gain K that is exactly (kp + 1/K)/ki.
        """
        names = self.loop.plant.param_names
        kp, ki = designs[:, names.index("kp")], designs[:, names.index("ki")]
        return np.asarray((kp + 1 / self.static_gain) / np.maximum(ki, 1e-100))

    def interpolate_recovery_time(self, sensitivities: Floats) -> Floats:
        """Return the rule's mean recovery time at each of these peak sensitivities."""
        times = self.compute_recovery_time(self.compute_designs(self.closed_loop_times))
        # The distance of the Nyquist curve from −1 stays finite for unstable designs.
        log_times = np.interp(-1 / sensitivities, -1 / self.sensitivities, np.log(times))
        return np.asarray(np.exp(log_times))


def _compute_leads(process: LinearizedProcess, min_time: float) -> Floats:
    """Return the numerator's time constants of at least ``min_time``; real parts if complex."""
    input_column, output_row = (part / np.linalg.norm(part) for part in (process.b, process.c))
    system = np.block([[min_time * process.a, input_column], [output_row, np.zeros((1, 1))]])
    zeros = eigvals(system, np.diag([*np.ones(len(process.a)), 0.0]))
    return np.asarray((-min_time / zeros[(np.abs(zeros) < 1) & (zeros != 0)]).real)


def build_simc_rule(loop: FittedLoop, design: Floats, time: float) -> SimcRule | None:
    """Return the rule at the operating point of ``design``, or None if it does not apply.

    It applies to one `PID` with an integral, on a stable process with at most one integrator.
    """
    plant = loop.plant
    gains = dict(zip(map(str, plant.gains), design, strict=False))
    integrals = {f"{key.name}_integral" for key in plant.control}
    rows = [index for index, state in enumerate(plant.states) if str(state) in integrals]
    if len(rows) != 1 or not {"kp", "ki"} <= gains.keys() <= PID_GAINS:
        return None
    # The PID's measurement is the part of the integral's rate that is proportional to ki.
    ki_step = (gains["ki"] or 1.0) * (np.array(plant.param_names) == "ki")
    processes = [
        process
        for probe in (design + ki_step, design + 2 * ki_step)
        for process in loop.linearize(probe, time, plant.physical[None])
    ]
    if len(processes) != 2 or processes[0].b.shape[1] != 1:
        return None
    process, other = processes
    measurement = (other.controller_input - process.controller_input)[rows] / ki_step.sum()
    process = process._replace(c=measurement @ process.c)
    min_rate, poles = 1 / (INTEGRATOR_LAG * plant.duration), np.linalg.eigvals(process.a)
    is_integrator = np.abs(poles) < min_rate
    is_supported = is_integrator.sum() <= 1 and (poles.real[~is_integrator] < 0).all()
    if not (is_supported and process.b.any() and process.c.any()):
        return None

    period = float(plant.sample_time or 0.0)
    lags = -1 / np.where(is_integrator, -min_rate, poles).astype(complex)
    leads = _compute_leads(process, period / 100)
    s = 1j / plant.duration
    shape = np.prod(leads * s + 1) / np.prod(lags * s + 1)
    gain = float(abs(process.evaluate(s)[0, 0] / shape))
    order = 1 + ("kd" in gains)
    model = reduce_model(gain, lags, leads, process.delay + period / 2, order)
    return SimcRule(loop, time, model, gain, design)
