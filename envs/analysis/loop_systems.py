"""State-space models from a disturbance at each actuator to the control law's command there.

A sampled loop is discretized exactly, including fractional delays, as in Åström and Wittenmark. A
multirate loop is lifted to the hyperperiod of its clocks.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats
from ..model.sampling import SAMPLE_TOLERANCE
from .discretization import discretize_loops
from .linearization import OperatingPoints, SmallSignalModel, solve_batch

# The order of the Padé approximant to a continuous signal's delay. Its phase error is below 0.01°
# while the frequency times the delay is below 20.
PADE_ORDER = 16
MAX_STATES = 2500
MAX_SOLVE_ENTRIES = 2_000_000  # of the matrices in one call of the solver, to bound the memory


class InputFilters(NamedTuple):
    """For each row, a discrete filter on every applied input: coefficients of powers of 1/z."""

    numerator: Floats
    denominator: Floats

    def select_rows(self, rows: NDArray[np.intp]) -> "InputFilters":
        """Return the filters at the indices ``rows``."""
        return InputFilters(self.numerator[rows], self.denominator[rows])


class LoopSystems(NamedTuple):
    """One loop a row, with the sensitivity S = I + Σ dₖ/zᵏ + (Σ cₖ/zᵏ)(δI − a)⁻¹(Σ bₖzᵏ).

    The sums run over the ticks of a cycle, which are the second axis of ``b``, ``c`` and ``d``. In
    a continuous loop δ is s. In a sampled one it is the delta operator (z^ticks − 1)/cycle, which
    stays well conditioned at any sample rate.
    """

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    period: float

    @property
    def cycle(self) -> float:
        """The hyperperiod of all clocks; 0 for a continuous loop."""
        return self.period * self.b.shape[1]

    def select_rows(self, rows: NDArray[np.intp]) -> "LoopSystems":
        """Return the systems at the indices ``rows``."""
        return LoopSystems(self.a[rows], self.b[rows], self.c[rows], self.d[rows], self.period)

    def evaluate_sensitivity(
        self, row: int | np.intp, frequencies: Floats
    ) -> NDArray[np.complex128]:
        """Return S at angular ``frequencies``, shape (frequency, actuator, actuator).

        For a multirate loop this is the response at the input's frequency, without its aliases.
        """
        a, s = self.a[row], 1j * frequencies
        delta = np.expm1(s * self.cycle) / self.cycle if self.period else s
        z_powers = np.exp(np.outer(s, self.period * np.arange(self.b.shape[1])))
        b = np.tensordot(z_powers, self.b[row], 1)
        c = np.tensordot(1 / z_powers, self.c[row], 1)
        d = np.tensordot(1 / z_powers, self.d[row], 1)
        responses = d + np.eye(d.shape[1])
        chunk_count = 1 + len(s) * a.size // MAX_SOLVE_ENTRIES
        for chunk in np.array_split(np.arange(len(s)), chunk_count):
            shifted = delta[chunk, None, None] * np.eye(len(a)) - a
            responses[chunk] += c[chunk] @ solve_batch(shifted, b[chunk])
        return responses


def build_loop_systems(
    model: SmallSignalModel,
    points: OperatingPoints,
    filters: InputFilters | None = None,
    gains: Floats | None = None,
    delays: Floats | None = None,
) -> LoopSystems:
    """Build the linear loops at the operating ``points``.

    Args:
        model: The plant's small-signal model.
        points: One operating point a row.
        filters: For a sampled loop, filters between the law and the plant.
        gains: For a sampled loop, factors on the loop gain, shape (row, actuator).
        delays: For a sampled loop, additional delays, shape (row, actuator).
    """
    is_driven = [
        [tap.source == ("acting", actuator) for actuator in model.actuators] for tap in model.taps
    ]
    incidence = np.reshape(is_driven, (len(model.taps), len(model.actuators))).astype(float)
    jacobian, tap_delays = points.jacobian, points.delays
    if gains is not None:
        jacobian = jacobian.copy()
        jacobian[:, :, model.state_count :] *= (1 + (gains - 1) @ incidence.T)[:, None, :, None]
    if delays is not None:
        tap_delays = tap_delays + delays @ incidence.T
    if not model.period:
        return _build_continuous_systems(model, jacobian[:, 0], tap_delays, incidence)
    return _build_sampled_systems(model, jacobian, tap_delays, filters)


@functools.cache
def _build_unit_pade() -> tuple[Floats, Floats, Floats, float]:
    """Return (A, B, C, D) of a unit delay.

    The realization follows from the continued fraction of coth(s/2), and is well conditioned.
    """
    odd = 2 * np.arange(PADE_ORDER - 1) + 1
    inverse = np.diag(0.5 / np.sqrt(odd * (odd + 2)), 1)
    inverse = inverse - inverse.T
    inverse[0, 0] = -0.5
    a = np.linalg.inv(inverse)
    return a, a[:, 0], a[0], 1 + a[0, 0]


def _build_pade_delays(
    delays: Floats, is_delayed: NDArray[np.bool_]
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return (A, B, C, D) that delays the taps in ``is_delayed`` and passes the others through.

    ``delays`` has shape (row, tap). A and B have a leading row axis; C and D are shared.
    """
    (row_count, tap_count), delayed_taps = delays.shape, np.flatnonzero(is_delayed)
    size = PADE_ORDER * len(delayed_taps)
    a, b = np.zeros((row_count, size, size)), np.zeros((row_count, size, tap_count))
    c, d = np.zeros((tap_count, size)), np.eye(tap_count)
    for index, tap in enumerate(delayed_taps):
        block, rate = slice(PADE_ORDER * index, PADE_ORDER * (index + 1)), 1 / delays[:, tap, None]
        unit_a, unit_b, c[tap, block], d[tap, tap] = _build_unit_pade()
        a[:, block, block], b[:, block, tap] = rate[..., None] * unit_a, rate * unit_b
    return a, b, c, d


def _check_state_count(state_count: int) -> None:
    if state_count > MAX_STATES:
        raise ValueError(
            f"the linearized loop has {state_count:,} states including its delays, but margins are "
            f"computed for at most {MAX_STATES:,}; increase sample_time"
        )


def _build_continuous_systems(
    model: SmallSignalModel, jacobian: Floats, delays: Floats, incidence: Floats
) -> LoopSystems:
    """Close the loop through Padé delays. ``incidence`` maps the actuators to their taps."""
    n, (row_count, tap_count) = model.state_count, delays.shape
    is_delayed = np.array([not tap.delay.is_zero for tap in model.taps], bool)
    pade_a, pade_b, pade_c, pade_d = _build_pade_delays(delays, is_delayed)
    size = n + pade_a.shape[1]
    _check_state_count(size)
    # The taps before and after their delays, in terms of the states, Padé states and disturbances.
    shape = (row_count, tap_count, size + incidence.shape[1])
    sources, taps = np.zeros(shape), np.zeros(shape)
    sources[..., :n], sources[..., size:] = jacobian[:, n:, :n], incidence
    taps[..., n:size] = pade_c
    feedthrough = jacobian[:, n:, n:]
    if feedthrough.any():
        sources = solve_batch(
            np.eye(tap_count) - feedthrough @ pade_d, sources + feedthrough @ taps
        )
    taps += pade_d @ sources
    rates = np.concatenate([jacobian[:, :n, n:] @ taps, pade_b @ sources], axis=1)
    rates[:, :n, :n] += jacobian[:, :n, :n]
    rates[:, n:, n:size] += pade_a
    selector = _build_tap_selector(incidence)
    applied = selector @ sources
    b, c, d = rates[..., size:], applied[..., :size], applied[..., size:] - selector @ incidence
    return LoopSystems(rates[..., :size], b[:, None], c[:, None], d[:, None], 0.0)


def _build_tap_selector(incidence: Floats) -> Floats:
    """Return the matrix, shape (actuator, tap), that selects each actuator's first tap."""
    return (incidence * (incidence.cumsum(axis=0) == 1)).T


def _add_transport_delays(
    model: SmallSignalModel, jacobian: Floats, delays: Floats
) -> tuple[Floats, NDArray[np.intp]]:
    """Replace the taps of continuous signals by Padé states.

    Returns:
        The Jacobian over the states, the Padé states and the held taps, and those taps' indices.
    """
    n = model.state_count
    is_transport = np.array([tap.kind == "past" for tap in model.taps], bool)
    if not is_transport.any():
        return jacobian, np.arange(len(is_transport))
    a, b, c, d = _build_pade_delays(delays, is_transport)
    held = np.flatnonzero(~is_transport)
    size, sources = n + a.shape[1], jacobian[:, 0, n:, :n]
    # The original unknowns in terms of the augmented ones.
    transform = np.zeros((len(delays), jacobian.shape[2], size + len(held)))
    transform[:, :n, :n], transform[:, n:, n:size] = np.eye(n), c
    transform[:, n:, :n] = d * is_transport @ sources
    transform[:, n + held, size + np.arange(len(held))] = 1.0
    transformed = jacobian @ transform[:, None]
    augmented = np.zeros((*jacobian.shape[:2], size + len(held), size + len(held)))
    augmented[:, :, :n], augmented[:, :, size:] = transformed[:, :, :n], transformed[:, :, n + held]
    augmented[:, :, n:size, :size] = np.concatenate([b @ sources, a], axis=2)[:, None]
    return augmented, held


def _build_sampled_systems(
    model: SmallSignalModel, jacobian: Floats, delays: Floats, filters: InputFilters | None
) -> LoopSystems:
    """Lay out a delay line for each held source, discretize each tick, and lift the cycle."""
    period, row_count = model.period, len(delays)
    jacobian, held = _add_transport_delays(model, jacobian, delays)
    delays = np.nan_to_num(delays[:, held]).clip(0)
    numerator, denominator = filters or np.ones((2, row_count, 1))
    max_ages = np.ceil(delays.max(axis=0, initial=0) / period - SAMPLE_TOLERANCE).astype(int)
    tap_sources = [model.taps[index].source for index in held]
    ages = list(zip(tap_sources, max_ages.tolist(), strict=True))
    sources, lines, size = list(dict.fromkeys(tap_sources)), [], jacobian.shape[2] - len(held)
    for kind, index in sources:
        depth = max(age for source, age in ages if source == (kind, index))
        if is_filtered := kind == "acting":
            depth = max(depth + numerator.shape[1] - 1, denominator.shape[1] - 1)
        is_driven = is_filtered and index in model.actuators
        actuator = model.actuators.index(index) if is_driven else -1
        lines.append((tap_sources.index((kind, index)), size, depth, is_filtered, actuator))
        size += depth
    _check_state_count(size)
    batch_shape, actuator_count = jacobian.shape[:2], len(model.actuators)
    increments = np.zeros((*batch_shape, size, size + actuator_count))
    commands = np.zeros((*batch_shape, actuator_count, size))
    discretize_loops(
        np.ascontiguousarray(jacobian),
        np.ascontiguousarray(delays),
        period,
        np.array(list(map(sources.index, tap_sources)), np.intp),
        np.array(lines, np.intp).reshape(-1, 5),
        np.ascontiguousarray(numerator),
        np.ascontiguousarray(denominator),
        increments,
        commands,
    )
    a, b = increments[..., :size], increments[..., size:]
    return _lift_to_cycle(a, b, commands, model.decimations, period)


def _lift_to_cycle(
    a: Floats, b: Floats, c: Floats, decimations: list[int], period: float
) -> LoopSystems:
    """Compose the ticks x ← x + a·x + b·w of one cycle. The input w is held like a command."""
    row_count, tick_count, _, actuator_count = b.shape
    d = np.zeros((row_count, tick_count, actuator_count, actuator_count))
    if tick_count == 1:
        return LoopSystems(a[:, 0] / period, b / period, c, d, period)
    lifted_a, lifted_b, lifted_c = np.zeros_like(a[:, 0]), np.zeros_like(b), np.zeros_like(c)
    for tick in range(tick_count):
        command_ages = tick % np.array(decimations, np.intp)
        weighted_c = c[:, tick] * ((command_ages == 0) * decimations / tick_count)[:, None]
        lifted_c[:, tick] = weighted_c + weighted_c @ lifted_a
        d[:, tick::-1] += weighted_c[:, None] @ lifted_b[:, : tick + 1]
        lifted_a = lifted_a + a[:, tick] + a[:, tick] @ lifted_a
        lifted_b += a[:, tick, None] @ lifted_b
        for actuator, age in enumerate(command_ages):
            lifted_b[:, tick - age, :, actuator] += b[:, tick, :, actuator]
    cycle = tick_count * period
    return LoopSystems(lifted_a / cycle, lifted_b / cycle, lifted_c, d, period)
