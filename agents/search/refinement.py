"""The grids on which a QUBO is fitted: the paper's fixed grid, and an adaptive trust region."""

from typing import Protocol

import numpy as np

from ...common.validation import Floats
from ..solvers import Qubo
from .encoding import Encoding, Integers, allocate_bits
from .surrogate import distinct_strings, fit_quadratic, fit_surrogate

# After an improvement, a radius expands where the step reached the boundary, and contracts where
# the step was small. After a round without improvement, all radii contract.
EXPANSION_FACTOR, CONTRACTION_FACTOR = 1.4, 0.7
RADIUS_RANGE = (1e-4, 0.5)  # the minimum and maximum half-width, in the unit cube
MEAN_FLIP_COUNT = 4.0  # the choice bits in which a training bitstring differs from the incumbent


class RecordingObjective(Protocol):
    """A function on the unit cube that records its evaluations."""

    choice_sizes: Integers  # each choice's number of values, and zero for a continuous coordinate
    is_searched: np.ndarray

    @property
    def best_point(self) -> Floats: ...

    def get_samples(self) -> tuple[Floats, Floats]: ...


class FixedGrid:
    """The calibrated box, with a surrogate in the bits that is fitted to one batch of samples."""

    curvature: Floats | None = None

    def __init__(self, encoding: Encoding, robust: bool) -> None:
        self.encoding, self._robust = encoding, robust

    def sample_bitstrings(self, count: int, rng: np.random.Generator) -> Integers:
        """Return training bitstrings, shape (count, qubits)."""
        return distinct_strings(self.encoding.qubits, count, rng)

    def fit_qubo(self, bitstrings: Integers, costs: Floats) -> Qubo:
        """Return the surrogate, given the latest training ``bitstrings`` and their ``costs``."""
        return fit_surrogate(bitstrings, costs, self._robust)

    def update_region(self, proposal: Floats, has_improved: bool) -> None:
        """Adapt the grid to the solver's best point, ``proposal``. A fixed grid does not change."""


class AdaptiveGrid(FixedGrid):
    """A trust region around the incumbent, with a surrogate that is fitted to all samples.

    The surrogate's features are the continuous parameters and the bits of the choices. Each is
    affine in the bitstring, so the quadratic is exactly a QUBO.

    A training bitstring differs from the incumbent in about four choice bits. After an improving
    proposal, the region expands in each parameter that moved to its boundary, and contracts in each
    that hardly moved. Otherwise it contracts in all, and the penalty for flipping a choice rises.

    Args:
        objective: The cost function, with its samples so far.
        limits: The largest allowed box, with the bit count of each continuous parameter.
        radius: The initial half-widths, shape (dimension,).
        curvature: That of an earlier search, as a prior for the fit.
        robust: Whether to compress high costs.
    """

    def __init__(
        self,
        objective: RecordingObjective,
        limits: Encoding,
        radius: Floats,
        curvature: Floats | None,
        robust: bool,
    ) -> None:
        self._objective, self._robust = objective, robust
        choice_sizes, is_searched = objective.choice_sizes, objective.is_searched
        self._is_choice = choice_sizes > 0
        self._is_continuous = is_searched & (choice_sizes == 0)
        self._bits = allocate_bits(choice_sizes, limits.bits) * is_searched
        self._is_choice_bit = self._is_choice.repeat(self._bits)
        self._choice_bit_count = int(self._is_choice_bit.sum())
        self._limits, self._radius = limits, radius.clip(*RADIUS_RANGE)
        feature_count = self._is_continuous.sum() + self._choice_bit_count
        self._prior = np.zeros((feature_count, feature_count)) if curvature is None else curvature
        self._has_positive_slope = np.ones(len(choice_sizes), bool)
        self._mean_flip_count = min(MEAN_FLIP_COUNT, self._choice_bit_count / 2)
        self._flip_penalty_factor = 0.0
        self._recenter_grid()

    def sample_bitstrings(self, count: int, rng: np.random.Generator) -> Integers:
        bitstrings = rng.integers(2, size=(count, len(self._center_bits)))
        is_flipped = rng.random(bitstrings.shape) * self._choice_bit_count < self._mean_flip_count
        return np.where(self._is_choice_bit, self._center_bits ^ is_flipped, bitstrings)

    def fit_qubo(self, bitstrings: Integers, costs: Floats) -> Qubo:
        points, costs = self._objective.get_samples()
        continuous_count = int(self._is_continuous.sum())
        scales = np.append(self._radius[self._is_continuous], np.ones(self._choice_bit_count))
        surrogate = fit_quadratic(
            self._compute_features(points),
            costs,
            usual=0.375 * continuous_count + self._mean_flip_count,  # a sample's squared norm
            prior=self._prior * scales * scales[:, None],
            robust=self._robust,
        )
        self.curvature = surrogate.curvature / scales / scales[:, None]
        self._has_positive_slope[self._is_continuous] = surrogate.slope[:continuous_count] > 0
        self._build_encoding()
        # The zero bitstring and the unit bitstrings determine the affine map to the features.
        bit_count = len(self._center_bits)
        unit_points = self.encoding.decode(np.eye(bit_count + 1, bit_count, -1, int))
        features = self._compute_features(unit_points)
        qubo = surrogate.to_qubo(features[0], features[1:] - features[0])
        # A choice has no radius to contract, so a penalty on the Hamming distance limits its step.
        total_slope = np.abs(surrogate.slope[continuous_count:]).sum()
        flip_penalties = self._flip_penalty_factor * total_slope * self._is_choice_bit
        flip_penalties /= max(self._choice_bit_count, 1)
        constant = qubo.constant + flip_penalties @ self._center_bits
        linear = qubo.linear + flip_penalties * (1 - 2 * self._center_bits)
        return Qubo(constant, linear, qubo.quadratic)

    def update_region(self, proposal: Floats, has_improved: bool) -> None:
        if has_improved:
            step = np.abs(proposal - self._center) / self._radius
            factors = np.select(
                [step > 0.7, step > 0.2], [EXPANSION_FACTOR, 1.0], CONTRACTION_FACTOR
            )
            self._radius = (self._radius * factors).clip(*RADIUS_RANGE)
            self._flip_penalty_factor /= 2
        else:
            self._radius = (self._radius * CONTRACTION_FACTOR).clip(*RADIUS_RANGE)
            self._flip_penalty_factor = max(2 * self._flip_penalty_factor, 0.1)
        self._recenter_grid()

    def _recenter_grid(self) -> None:
        self._center = self._objective.best_point
        self._build_encoding()

    def _build_encoding(self) -> None:
        """Align the grid with the centre, with the extra point in the descent direction."""
        lower_limit, upper_limit = self._limits.low, self._limits.high
        gap_counts = np.maximum(2**self._bits - 1, 1)
        max_spacing = (upper_limit - lower_limit) / gap_counts
        spacing = np.minimum(2 * self._radius / (gap_counts + 1), max_spacing)
        low = self._center - spacing * ((gap_counts + self._has_positive_slope) // 2)
        low = low.clip(lower_limit, upper_limit - spacing * gap_counts)
        bounds = np.where(self._is_continuous, [low, low + spacing * gap_counts], self._center)
        half_cell = 0.5 / 2.0**self._bits
        is_encoded_choice = self._is_choice & (self._bits > 0)
        low, high = np.where(is_encoded_choice, [half_cell, 1 - half_cell], bounds)
        self.encoding = Encoding(low, high, self._bits)
        self._center_bits = self.encoding.encode(self._center)

    def _compute_features(self, points: Floats) -> Floats:
        """Return the offsets from the centre: continuous ones in radii, then the choice bits."""
        continuous_offsets = ((points - self._center) / self._radius)[:, self._is_continuous]
        if not self._choice_bit_count:
            return continuous_offsets
        bit_offsets = self.encoding.encode(points) - self._center_bits
        return np.hstack([continuous_offsets, bit_offsets[:, self._is_choice_bit]])
