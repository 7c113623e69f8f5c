"""Frequency-domain analysis that gives each PID loop its sign, gain ranges and time scale.

Rules of thumb give a first estimate from each loop's own Bode plot. A search over PID designs with
the Nyquist criterion then corrects whatever that estimate excludes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ....common.validation import Floats
from ...model.building.fields import Range
from ...model.sampling import split_into_periods
from .realization import Complexes, StateSpace, compute_minimal_realization

MAX_SENSITIVITY = 1.6
MAX_SPEED_UP = 10  # ratio of the working frequency to the slowest pole
MAX_PHASE_LAG = math.radians(240)  # No PID compensates more.
# A loop whose bandwidth is below the working frequency by this factor cannot settle in an episode.
MAX_BANDWIDTH_DEFICIT = 8
MIN_WORKING_FREQUENCY = 1e-3  # rad per sample; bounds the length of an episode that is extended
# A lower bound must lie this far below the largest admissible gain, or below the fastest design's.
LARGEST_GAIN_RATIO, FASTEST_GAIN_RATIO = 20, 5
MIN_RATE = 3e-6  # rad per sample; a slower pole or zero is a rounded one at the origin
DESIGN_COUNT = 1024
CONTOUR_DAMPING = 1e-4  # keeps the Nyquist contour clear of poles on the imaginary axis
GAIN_NAMES = {"P": "kp", "I": "ki", "D": "kd"}


@dataclass(frozen=True)
class SampledProcess:
    """A square continuous-time process without feedthrough, behind a zero-order hold.

    Attributes:
        system: The state space, whose B has one column for each delayed input.
        input_indices: The input of each column.
        delays: The delay of each column.
        sample_time: The controller's sample time.
    """

    system: StateSpace
    input_indices: NDArray[np.intp]
    delays: Floats
    sample_time: float

    @property
    def loop_count(self) -> int:
        """The number of outputs, which is that of the inputs."""
        return len(self.system.c)

    @cached_property
    def pole_rates(self) -> Floats:
        """The magnitudes of the poles that are not integrators."""
        rates = np.abs(self.system.poles)
        return rates[rates > max(1e-7 * rates.max(initial=0), MIN_RATE / self.sample_time)]

    @cached_property
    def min_frequency(self) -> float:
        """An angular frequency far below the poles, the zeros and the inverse of every delay."""
        a, b, c, d = self.system
        rosenbrock = np.block([[a, self.sum_columns(b)], [c, self.sum_columns(d)]])
        zeros = scipy.linalg.eigvals(rosenbrock, np.pad(np.eye(len(a)), (0, self.loop_count)))
        zero_rates = np.abs(zeros)[np.abs(zeros) > MIN_RATE / self.sample_time]
        slowest_pole = self.pole_rates.min(initial=1 / (self.delays.max() + self.sample_time))
        return float(min(1e-3 * slowest_pole, 1e-2 * zero_rates.min(initial=math.inf)))

    @property
    def unstable_poles(self) -> Complexes:
        """The poles that the Nyquist contour encloses."""
        poles = self.system.poles
        is_enclosed = poles.real > CONTOUR_DAMPING * np.abs(poles.imag)
        return poles[is_enclosed & (np.abs(poles) > self.min_frequency)]

    def sum_columns(self, columns: NDArray[Any]) -> NDArray[Any]:
        """Add up, along the last axis, the columns that belong to the same input."""
        return columns @ np.eye(self.loop_count)[self.input_indices]

    def select_loops(self, loops: Sequence[int]) -> "SampledProcess":
        """Return the minimal subsystem between the inputs and outputs of ``loops``."""
        if len(rows := sorted(loops)) == self.loop_count:
            return self
        a, b, c, d = self.system
        columns = np.flatnonzero(np.isin(self.input_indices, rows))
        system = StateSpace(a, b[:, columns], c[rows], d[rows][:, columns])
        indices = np.searchsorted(rows, self.input_indices[columns])
        minimal = compute_minimal_realization(system)
        return SampledProcess(minimal, indices, self.delays[columns], self.sample_time)

    def evaluate(self, points: Complexes) -> Complexes:
        """Return the transfer matrix G(s), with shape (point, output, input)."""
        delay_factors = np.exp(-points[:, None, None] * self.delays)
        return self.sum_columns(self.system.evaluate(points) * delay_factors)

    def evaluate_sampled(self, points: Complexes) -> Complexes:
        """Return the exact pulse transfer matrix at z = exp(s·sample_time) for each point s."""
        (a, b, c, d), period = self.system, self.sample_time
        generator = np.vstack([np.hstack([a, b]), np.zeros((b.shape[1], sum(b.shape)))])
        transition = scipy.linalg.expm(generator * period)[: len(a)]
        counts, fractions = np.transpose(
            [split_into_periods(delay, period) for delay in self.delays]
        )
        # The new input acts for the last part of a period, and the previous one before that.
        partial = {
            rest: scipy.linalg.expm(generator * (period - rest))[: len(a)]
            for rest in set(fractions)
        }
        new = np.transpose([partial[rest][:, len(a) + i] for i, rest in enumerate(fractions)])
        previous = transition[:, len(a) :] - new
        discrete = StateSpace(transition[:, : len(a)], np.c_[new, previous], c, np.c_[d, d])
        responses = discrete.evaluate(np.exp(points * period))
        responses *= np.exp(-points[:, None, None] * period * np.r_[counts, counts + 1])
        return self.sum_columns(np.add(*np.split(responses, 2, axis=2)))


@dataclass(frozen=True)
class LoopDefaults:
    """What the process implies for one loop before it is tuned.

    Attributes:
        gain_ranges: The range of each of the law's gains, by name.
        filter_time: The time constant of the derivative's filter.
        working_frequency: The angular frequency at which the loop is expected to work.
        working_gain: The process's gain at that frequency.
        static_gain: Its gain far below all of its poles.
        is_reverse: Whether the loop needs negative gains.
    """

    gain_ranges: dict[str, Range]
    filter_time: float
    working_frequency: float
    working_gain: float
    static_gain: float
    is_reverse: bool = False


class AdmissibleDesigns(NamedTuple):
    """The designs of one loop that are stable and robust, as rows of gains, and the fastest one.

    Attributes:
        gains: Shape (design, gain).
        fastest_gains: The row with the largest ki, or the largest kp if there is no integral.
        controller: That design's response along the Nyquist contour.
        bandwidth: The angular frequency at which its sensitivity first reaches 1/√2.
    """

    gains: Floats
    fastest_gains: Floats
    controller: Complexes
    bandwidth: float


def round_to_two_digits(value: float) -> float:
    """Return ``value`` with two significant digits."""
    return float(f"{value:.2g}")


def compute_loop_defaults(
    process: SampledProcess, law: str, filter_time: float | None
) -> list[LoopDefaults]:
    """Analyse the loop from each output to the input with the same index.

    Args:
        process: The nominal process.
        law: ``"P"``, ``"PI"``, ``"PD"`` or ``"PID"``.
        filter_time: The time constant of the derivative's filter, if the user gave one.
    """
    _validate_stabilizability(process)
    loops = [_estimate_defaults(process, index, law) for index in range(process.loop_count)]
    if filter_time is not None:
        loops = [replace(loop, filter_time=filter_time) for loop in loops]
    contour = _build_nyquist_contour(process)
    response = process.evaluate_sampled(contour)
    terms = [
        _evaluate_pid_terms(contour, law, loop.filter_time, process.sample_time) for loop in loops
    ]
    candidates = {
        signs: _close_loops(process, contour, response * signs, terms, order, law)
        for signs, order in _list_sign_candidates(process, loops).items()
    }

    def get_lowest_bandwidth(signs: tuple[int, ...]) -> float:
        return min(designs.bandwidth if designs else 0.0 for designs in candidates[signs])

    signs = max(candidates, key=get_lowest_bandwidth)
    for index, designs in enumerate(candidates[signs]):
        loops[index] = replace(loops[index], is_reverse=signs[index] < 0)
        if designs is not None:
            loops[index] = _correct_defaults(loops[index], designs, process, index)
    return loops


def _validate_stabilizability(process: SampledProcess) -> None:
    """Apply the Hautus test, which a minimal system fails only if an input has several delays."""
    a, b, _, _ = process.system
    for pole in process.unstable_poles if b.shape[1] > process.loop_count else ():
        inputs = process.sum_columns(b * np.exp(-pole * process.delays))
        inputs = inputs / np.maximum(np.abs(inputs).max(axis=0), 1e-300)
        pencil = np.hstack([np.eye(len(a)) - a / pole, inputs])
        if np.linalg.svd(pencil, compute_uv=False).min() < 1e-9:
            raise ValueError(
                f"the unstable pole s = {np.real_if_close(pole):.4g} reaches several outputs with "
                "different dead times, which needs delayed outputs; give those entries of "
                "dead_time one value for each input"
            )


def _estimate_defaults(process: SampledProcess, index: int, law: str) -> LoopDefaults:
    """Apply the rules of thumb to one diagonal entry of the transfer matrix."""
    if (
        index not in process.input_indices
        or not (entry := process.select_loops([index])).system.a.size
    ):
        raise ValueError(f"the model's input {index} has no effect on its output {index}")
    period, poles, rates = process.sample_time, process.system.poles, process.pole_rates
    dead_time = entry.delays[entry.system.b.any(axis=0)].min(initial=entry.delays.max())
    frequencies = np.geomspace(process.min_frequency, 5 / (dead_time + period), 300)
    # The points lie slightly off the imaginary axis, where a pole may be.
    response = replace(entry, delays=entry.delays - dead_time).evaluate((0.01 + 1j) * frequencies)
    response = response[:, 0, 0]
    if not (gain := np.abs(response)).all():
        raise ValueError(f"the model's input {index} has no effect on its output {index}")
    integrator_count = round(math.log(gain[0] / gain[1], frequencies[1] / frequencies[0]))
    initial_lag = math.pi * (integrator_count / 2 + len(entry.unstable_poles))
    phase = np.unwrap(np.angle(response / response[0])) - initial_lag
    phase -= frequencies * (dead_time + period)
    last = max(np.flatnonzero(phase > -MAX_PHASE_LAG), default=len(frequencies) - 1)

    speed_limit = MAX_SPEED_UP * rates.min(initial=math.inf)
    if len(rates) < len(poles):
        speed_limit = min(speed_limit, 1 / (MAX_SPEED_UP * period))
    target = max(min(frequencies[last] / 3, speed_limit), poles.real.max())
    working = min(int(np.searchsorted(frequencies, target)), last)
    frequency, max_frequency = frequencies[working], frequencies[last]
    working_gain, min_gain = gain[working], gain[working : last + 1].min()
    low = _estimate_lower_bounds(frequency, working_gain)
    high = {
        "kp": 2 / min_gain,
        "ki": max_frequency / min_gain,
        "kd": 4 / (max_frequency * min_gain),
    }
    names = [GAIN_NAMES[term] for term in law]
    return LoopDefaults(
        gain_ranges={name: _round_range(low[name], high[name]) for name in names},
        filter_time=round_to_two_digits(max(period, 0.2 / frequency)),
        working_frequency=frequency,
        working_gain=working_gain,
        static_gain=gain[0],
    )


def _estimate_lower_bounds(frequency: float, gain: float) -> dict[str, float]:
    """Return PID gains that are negligible where the process has ``gain`` at ``frequency``."""
    return {"kp": 1e-2 / gain, "ki": 1e-3 * frequency / gain, "kd": 3e-3 / (frequency * gain)}


def _round_range(low: float, high: float) -> Range:
    return round_to_two_digits(low), round_to_two_digits(high)


def _list_sign_candidates(
    process: SampledProcess, loops: Sequence[LoopDefaults]
) -> dict[tuple[int, ...], Sequence[int]]:
    """Return the signs that sequential loop closing can give, each with its order of the loops.

    With integral action, a set of closed loops can be stable only if the product of their signs is
    that of (−1)ⁿ·det G(0⁺), where G is their subsystem and has n unstable poles (Niederlinski's
    condition). The order therefore matters only where a relative gain is negative.
    """

    @cache
    def get_sign_product(closed: frozenset[int]) -> int:
        if not closed:
            return 1
        subsystem = process.select_loops(list(closed))
        static_gain = subsystem.evaluate(np.array([process.min_frequency], complex))[0].real
        unstable_count = (subsystem.system.poles.real > process.min_frequency).sum()
        return int((np.linalg.slogdet(static_gain).sign or 1) * (-1) ** unstable_count)

    fastest_first = sorted(range(len(loops)), key=lambda index: -loops[index].working_frequency)
    orders = permutations(fastest_first) if len(loops) <= 4 else [tuple(fastest_first)]
    candidates: dict[tuple[int, ...], Sequence[int]] = {}
    for order in orders:
        closed_before = [frozenset(order[: order.index(index)]) for index in range(len(loops))]
        signs = tuple(
            get_sign_product(closed) * get_sign_product(closed | {index})
            for index, closed in enumerate(closed_before)
        )
        candidates.setdefault(signs, order)
    return candidates


def _build_nyquist_contour(process: SampledProcess) -> Complexes:
    """Return points s: a quarter circle round the origin, then up to the Nyquist frequency."""
    lowest, highest = process.min_frequency, math.pi / process.sample_time
    poles = process.system.poles
    resonances = poles[np.abs(poles.real) < 0.1 * poles.imag]
    widths = np.abs(resonances.real) + CONTOUR_DAMPING * resonances.imag
    aliases = np.abs(np.angle(np.exp(1j * resonances.imag * process.sample_time)))
    offsets = np.outer(widths, np.sinh(np.linspace(-7, 7, 57)))
    refined = (aliases[:, None] / process.sample_time + offsets).ravel()
    frequencies = np.union1d(np.geomspace(lowest, highest, 300), refined.clip(lowest, highest))
    arc = lowest * np.exp(1j * np.linspace(0, math.pi / 2, 8, endpoint=False))
    return np.concatenate([arc, (CONTOUR_DAMPING + 1j) * frequencies])


def _evaluate_pid_terms(
    points: Complexes, law: str, filter_time: float, sample_time: float
) -> Complexes:
    """Return the response of each term of a sampled `PID` at unit gain, shape (term, point)."""
    z, decay = np.exp(points * sample_time), math.exp(-sample_time / filter_time)
    terms = {
        "P": np.ones_like(z),
        "I": sample_time / (z - 1),
        "D": (1 - decay) / sample_time * (z - 1) / (z - decay),
    }
    return np.array([terms[term] for term in law])


def _close_loops(
    process: SampledProcess,
    contour: Complexes,
    response: Complexes,
    terms: Sequence[Complexes],
    order: Sequence[int],
    law: str,
) -> list[AdmissibleDesigns | None]:
    """Search each loop in ``order``, with the earlier ones closed by their fastest designs.

    ``response`` is the transfer matrix along ``contour``, with the loops' signs applied. The result
    is by loop, and None where no stable design was found.
    """
    results: list[AdmissibleDesigns | None] = [None] * len(order)
    closed: list[int] = []
    stabilized_count = 0
    for index in order:
        unstable_count = len(process.select_loops([*closed, index]).unstable_poles)
        entry = response[:, index, index]
        designs = _search_designs(
            contour, entry, terms[index], unstable_count - stabilized_count, law
        )
        if designs is not None:
            results[index], stabilized_count = designs, unstable_count
            closed.append(index)
            feedback = (designs.controller / (1 + entry * designs.controller))[:, None, None]
            response = response - response[:, :, [index]] * feedback * response[:, [index], :]
    return results


def _sample_designs(contour: Complexes, response: Complexes, terms: Complexes, law: str) -> Floats:
    """Return rows of gains that cover all scales, from a low-discrepancy (Kronecker) sequence.

    Each design has a frequency, a weight for each term there, and a loop gain there. That gain is 1
    for half of them, which resolves the narrow stable region of an unstable process.
    """
    points = np.arange(1, DESIGN_COUNT + 1)[:, None] * np.sqrt([2, 3, 5, 7]) % 1
    lowest = 100 * abs(contour[0])
    frequencies = lowest * (contour[-1].imag / lowest) ** points[:, 0]
    indices = np.searchsorted(contour.imag, frequencies).clip(max=len(contour) - 1)
    weights = {"P": np.ones(DESIGN_COUNT), "I": 10 ** (4 * points[:, 1] - 2)}
    weights["D"] = 10 ** (3 * points[:, 2] - 2)
    gains = np.array([weights[term] for term in law]) / np.abs(terms[:, indices])
    loop_gains = np.abs((gains * terms[:, indices]).sum(axis=0) * response[indices])
    targets = 10 ** np.minimum(0, 6 * points[:, 3] - 3)
    return np.asarray((gains * targets / np.maximum(loop_gains, 1e-100)).T)


def _search_designs(
    contour: Complexes, response: Complexes, terms: Complexes, unstable_count: int, law: str
) -> AdmissibleDesigns | None:
    """Find the admissible designs of a scalar process with ``unstable_count`` unstable poles.

    A design is admissible if it is stable with a peak sensitivity of at most `MAX_SENSITIVITY`. If
    the process is unstable or allows no such design, the limit is three times the lowest peak.
    """
    gains = _sample_designs(contour, response, terms, law)
    return_difference = 1 + gains @ (terms * response)
    phase_steps = np.angle(return_difference[:, 1:] * return_difference[:, :-1].conj())
    is_stable = np.round(phase_steps.sum(axis=1) / math.pi) == unstable_count
    if not is_stable.any():
        return None
    gains, distances = gains[is_stable], np.abs(return_difference[is_stable])
    peaks = 1 / distances.min(axis=1)
    is_relaxed = unstable_count > 0 or peaks.min() > MAX_SENSITIVITY
    admissible = np.flatnonzero(peaks <= (3 * peaks.min() if is_relaxed else MAX_SENSITIVITY))
    fastest = admissible[gains[admissible, law.index("I") if "I" in law else 0].argmax()]
    bandwidth = abs(contour[np.argmax(distances[fastest] < math.sqrt(2))])
    return AdmissibleDesigns(gains[admissible], gains[fastest], gains[fastest] @ terms, bandwidth)


def _correct_defaults(
    loop: LoopDefaults, designs: AdmissibleDesigns, process: SampledProcess, index: int
) -> LoopDefaults:
    """Replace an unreachable working frequency, and extend ranges that exclude ``designs``."""
    largest_gains = dict(zip(loop.gain_ranges, designs.gains.max(axis=0), strict=True))
    searched = {name: _round_range(1e-3 * gain, 5 * gain) for name, gain in largest_gains.items()}
    if "ki" in searched and MAX_BANDWIDTH_DEFICIT * designs.bandwidth < loop.working_frequency:
        frequency = max(2 * designs.bandwidth, MIN_WORKING_FREQUENCY / process.sample_time)
        frequency = min(frequency, loop.working_frequency)
        gain = abs(process.evaluate(np.array([(0.01 + 1j) * frequency]))[0, index, index])
        loop = replace(loop, working_frequency=frequency, working_gain=gain)
        estimated = _estimate_lower_bounds(frequency, gain)
        ranges = {
            name: _round_range(min(low, estimated[name]), high)
            for name, (low, high) in searched.items()
        }
        return replace(loop, gain_ranges=ranges)
    ranges = {}
    for name, fastest in zip(searched, designs.fastest_gains, strict=True):
        (low, high), largest = loop.gain_ranges[name], largest_gains[name]
        if low > max(largest / LARGEST_GAIN_RATIO, fastest / FASTEST_GAIN_RATIO):
            low = searched[name][0]
        ranges[name] = low, high if high >= largest else searched[name][1]
    return replace(loop, gain_ranges=ranges)
