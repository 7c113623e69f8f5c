"""Search for a quadratic Lyapunov function of a sampled loop, and for its region.

A *target* is a matrix whose image of a unit ball the region must contain, such as one column with
the offset of an initial state.
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ....common.validation import Floats
from ....envs.analysis.decay import compute_ellipsoid_shape
from ..exact.loop import BudgetExhaustedError, ProofBudget, UnsupportedError
from ..interval.intervals import Interval
from .enclosure.decay import bound_next_value, choose_decay_bound
from .enclosure.inclusion import SampleInclusion, compute_ellipsoid_axes, enclose_sample
from .enclosure.model import OperatingPoint, SampledModel
from .programs import LiftedSystem, LyapunovFit, fit_lyapunov_matrix, fit_multipliers
from .proof import MAX_CELLS, NO_DECREASE_REASON, SampledProof, enclose_cells

# V is required to decay at these fractions of the linearized loop's rate, in turn.
RATE_FRACTIONS = (0.5, 0.1, 0.002)
TARGET_LEVEL = 0.97  # the maximum of V on the targets, relative to the region's level
SLOPE_LEVEL = 1.2  # the level of the region on which the slopes are first enclosed
MAX_CORNERS = 16
MAX_GROWTH_ROUNDS = 30
MAX_FIT_ROUNDS = 15
MAX_MULTIPLIER_REFITS = 5
# An ultimate level below this fraction of the level is due to rounding.
NEGLIGIBLE_LEVEL_FRACTION = 1e-7
LINEARIZATION_RADIUS = 1e-10  # Within this distance of the center the loop is practically linear.
BOXES_PER_ENCLOSURE = 2500


def estimate_max_value(matrix: Any, targets: Sequence[Floats]) -> float:
    """Return the maximum over ``targets`` of the V with this ``matrix``, in floating point."""
    values = (np.linalg.eigvalsh(target.T @ matrix @ target)[-1] for target in targets)
    return float(max(values, default=0))


def _iterate_test_points(box: Interval) -> Iterator[Floats]:
    """Yield the midpoint of ``box``, and then at most `MAX_CORNERS` of its corners."""
    yield box.low / 2 + box.high / 2
    if (box.low < box.high).any():
        endpoints = (dict.fromkeys(pair) for pair in zip(*box, strict=True))
        yield from map(np.array, itertools.islice(itertools.product(*endpoints), MAX_CORNERS))


def refine_cell_counts(model: SampledModel, cell_counts: Sequence[int]) -> Iterator[list[int]]:
    """Yield ``cell_counts``, and then keep doubling the cells along the widest relative range."""
    low, high = model.used_parameters
    relative_widths = (high - low) / np.maximum(np.maximum(-low, high), 1e-300)
    counts = list(cell_counts)
    yield counts
    while relative_widths.any() and 2 * math.prod(counts) <= MAX_CELLS:
        widest = np.argmax(relative_widths / counts)
        counts = [2 * count if index == widest else count for index, count in enumerate(counts)]
        yield counts


class LyapunovSearch:
    """Searches for proofs about one model, within a budget.

    Args:
        min_rate: The minimum exponential decay rate of V (1/s).
        constraints: Require the plant's constraints to hold.
        rate_fractions: The fractions of the linearized loop's decay rate that are tried.
        refines_cells: Allow the parameter ranges to be split into cells.

    Attributes:
        state_matrix: The linearized loop's map over one sample, for mid-range parameters.
        failure_reason: Why the last attempt failed.
        closest_matrix: A V whose region missed the targets of the last `prove_containing`, or None.

    Raises:
        UnsupportedError: The linearized loop is unstable or too slow, so no search can succeed.
    """

    def __init__(
        self,
        model: SampledModel,
        center: OperatingPoint,
        budget: ProofBudget,
        min_rate: float = 0,
        constraints: bool = False,
        *,
        rate_fractions: Sequence[float] = RATE_FRACTIONS,
        refines_cells: bool = True,
    ) -> None:
        self.model, self.center, self.budget = model, center, budget
        self._min_rate, self._constraints = min_rate, constraints
        self._rate_fractions, self._refines_cells = rate_fractions, refines_cells
        self._cell_counts = [1] * len(model.equations.parameters)
        self.failure_reason = ""
        self.closest_matrix: Floats | None = None
        self.state_matrix, self._spectral_radius = self._linearize_loop()

    def _linearize_loop(self) -> tuple[Floats, float]:
        """Return the mid-range state matrix, and the maximum spectral radius over test points."""
        model, bounds = self.model, self.model.bounds
        undisturbed = model.with_bounds(
            signals=Interval(model.signals.mid, model.signals.mid),
            sensor_noise=0 * bounds.sensor_noise,
            process_noise=0 * bounds.process_noise,
        )
        center = self.center._replace(ramp_sensitivity=self.center.ramp_sensitivity[:, :0])
        axes = LINEARIZATION_RADIUS * np.eye(len(model.state_indices))
        max_contraction = math.exp(-self._min_rate * model.sample_time) * (1 - 1e-10)
        matrices, spectral_radius = [], 0.0
        for point in _iterate_test_points(model.used_parameters):
            self.budget.spend_boxes(BOXES_PER_ENCLOSURE // 4)
            inclusion = enclose_sample(undisturbed, center, Interval(point, point), axes)
            matrices.append(LiftedSystem.from_inclusion(inclusion).state_matrix)
            spectral_radius = max(spectral_radius, np.abs(np.linalg.eigvals(matrices[-1])).max())
            if not spectral_radius**2 < max_contraction:
                defect = "too slow" if spectral_radius < 1 - 1e-10 else "not stable"
                raise UnsupportedError(
                    f"the linearised loop is {defect}{model.describe_parameters(point)}: its map "
                    f"over one sample has an eigenvalue of magnitude {spectral_radius:.6g}"
                )
        return matrices[0], spectral_radius

    def _enclose_cells(
        self, matrix: Floats, level: float, with_ranges: bool = False
    ) -> list[SampleInclusion]:
        self.budget.spend_boxes(BOXES_PER_ENCLOSURE * math.prod(self._cell_counts))
        with_ranges |= self._constraints
        return enclose_cells(self.model, self.center, self._cell_counts, matrix, level, with_ranges)

    def _compute_contraction(self, rate_fraction: float) -> float:
        """Interpolate geometrically from the required contraction to the linearized loop's."""
        required = math.exp(-self._min_rate * self.model.sample_time)
        return float(required * max(self._spectral_radius**2 / required, 0.01) ** rate_fraction)

    def _record_failure(self, error: UnsupportedError) -> None:
        """Keep the reason of a failed attempt. An exhausted budget ends the search instead."""
        if isinstance(error, BudgetExhaustedError):
            raise error
        self.failure_reason = str(error)

    def create_error(self) -> UnsupportedError:
        """Return the error that reports the last failed attempt."""
        hint = (
            ". The proof covers the worst combination of noise, loads and references; at= holds "
            "the loads and references constant"
        )
        return UnsupportedError(self.failure_reason + (hint if self.model.is_disturbed else ""))

    def _prove_at_scale(
        self, inclusions: Sequence[SampleInclusion], matrix: Floats, level: float, scale: float
    ) -> SampledProof:
        """Prove V with multipliers that are optimized for states where V ≈ ``scale``."""
        axes = compute_ellipsoid_axes(matrix, scale)
        multipliers = []
        for inclusion in inclusions:
            fitted = fit_multipliers(LiftedSystem.from_inclusion(inclusion), axes, self.budget)
            if fitted is None:
                raise UnsupportedError(NO_DECREASE_REASON)
            multipliers.append(fitted * scale)
        next_values = [
            bound_next_value(inclusion, matrix, cell_multipliers)
            for inclusion, cell_multipliers in zip(inclusions, multipliers, strict=True)
        ]
        is_unforced = all(inclusion.is_unforced for inclusion in inclusions)
        claim = choose_decay_bound(next_values, is_unforced, matrix, scale)
        proof = SampledProof(
            model=self.model,
            center=self.center,
            matrix=matrix,
            level=level,
            cell_counts=self._cell_counts,
            multipliers=multipliers,
            contraction=claim.contraction,
            iss_offset=claim.iss_offset,
            constraints=self._constraints,
        )
        proof.verify_enclosures(inclusions, next_values)
        proof.require_decay_rate(self._min_rate)
        return proof

    def prove_level(self, matrix: Floats, level: float) -> SampledProof | None:
        """Prove the V of ``matrix`` at ``level`` with a low ultimate level, or return None."""
        proof = None
        scale = 1.0 if level == math.inf else level
        try:
            inclusions = self._enclose_cells(matrix, level)
            proof = self._prove_at_scale(inclusions, matrix, level, scale)
            for _ in range(MAX_MULTIPLIER_REFITS):
                is_negligible = proof.ultimate_level < NEGLIGIBLE_LEVEL_FRACTION * scale
                if is_negligible or 0.7 < proof.ultimate_level / scale < 1.4:
                    break
                scale = proof.ultimate_level
                refitted = self._prove_at_scale(inclusions, matrix, level, scale)
                proof = min(proof, refitted, key=lambda item: item.ultimate_level)
        except UnsupportedError as error:
            self._record_failure(error)
        return proof

    def solve_weighted_matrix(self, weights: Floats) -> Floats:
        """Return the matrix of a `LyapunovEquation` with ``weights``, for the required rate."""
        shape = compute_ellipsoid_shape(
            self.state_matrix, weights, self.model.sample_time, self._min_rate
        )
        matrix = np.linalg.inv(shape)
        return (matrix + matrix.T) / 2

    def estimate_matrix(self, targets: Sequence[Floats]) -> Floats:
        """Return the V of a small invariant ellipsoid of the linearized loop around ``targets``."""
        try:
            with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
                return self._solve_invariant_ellipsoid(targets)
        except ValueError:  # SciPy raises it for a nonfinite matrix, and NumPy for a singular one.
            raise UnsupportedError("the linearised loop is too ill-conditioned") from None

    def _solve_invariant_ellipsoid(self, targets: Sequence[Floats]) -> Floats:
        size, contraction = len(self.state_matrix), self._compute_contraction(RATE_FRACTIONS[0])
        balanced, (scales, _) = scipy.linalg.matrix_balance(self.state_matrix, False, separate=True)

        def solve_gramian(covariance: Floats) -> Floats:
            return scipy.linalg.solve_discrete_lyapunov(balanced / contraction**0.5, covariance)

        def solve_regularized_gramian(covariance: Floats) -> Floats:
            gramian = solve_gramian(covariance)
            diagonal = gramian.diagonal()
            widths = diagonal + 1e-4 * (np.median(diagonal) + 1e-3 * gramian.max())
            return gramian + 0.01 * (1 - contraction) * solve_gramian(np.diag(widths))

        shape = np.zeros((size, size))
        if self.model.is_disturbed:
            inclusion = self._enclose_cells(np.eye(size), LINEARIZATION_RADIUS**2)[0]
            inputs = LiftedSystem.from_inclusion(inclusion).disturbance_matrix / scales[:, None]
            shape += solve_regularized_gramian(inputs @ inputs.T / (1 - contraction))
        for target in targets:
            if np.abs(target).max() > LINEARIZATION_RADIUS:
                scaled = target / scales[:, None]
                gramian = solve_regularized_gramian(scaled @ scaled.T)
                shape += gramian * estimate_max_value(np.linalg.inv(gramian), [scaled])
        if not shape.max() > LINEARIZATION_RADIUS**2:
            shape = solve_gramian(1e-4 * np.eye(size))
        matrix = np.linalg.inv(shape)
        return (matrix + matrix.T) / 2 / np.outer(scales, scales)

    def _fit_matrix(
        self, matrix: Floats, level: float, targets: Sequence[Floats], maximizes: bool = False
    ) -> LyapunovFit | None:
        """Fit the fastest-decaying V for the slopes on the region of ``matrix`` at ``level``."""
        try:
            inclusions = self._enclose_cells(matrix, level, with_ranges=self.model.is_disturbed)
            axes = compute_ellipsoid_axes(matrix, 1.0 if level == math.inf else level)
        except UnsupportedError as error:
            self._record_failure(error)
            return None
        systems = [LiftedSystem.from_inclusion(inclusion) for inclusion in inclusions]
        directions = inclusions[0].slope_directions
        for rate_fraction in self._rate_fractions:
            contraction = self._compute_contraction(rate_fraction)
            fit = fit_lyapunov_matrix(
                systems, axes, directions, targets, contraction, maximizes, self.budget
            )
            if fit:
                return fit
        self.failure_reason = (
            "no quadratic V was found that decreases for all slopes of the equations"
        )
        return None

    def iterate_refinements(self) -> Iterator[None]:
        """Split the parameter ranges further at each step. Exhausting this undoes the splits."""
        initial_counts = self._cell_counts
        refinements = refine_cell_counts(self.model, initial_counts)
        for cell_counts in itertools.islice(refinements, 0, None if self._refines_cells else 1, 2):
            self._cell_counts = cell_counts
            yield
        self._cell_counts = initial_counts

    def prove_globally(self, initial_matrix: Floats | None = None) -> SampledProof | None:
        """Search for a proof on the whole state space, optionally from an ``initial_matrix``."""
        matrix = self.estimate_matrix(()) if initial_matrix is None else initial_matrix
        try:
            inclusions = self._enclose_cells(matrix, math.inf)
        except UnsupportedError as error:
            self._record_failure(error)
            return None
        if self._constraints and not (inclusions[0].constraints.high <= 0).all():
            self.failure_reason = "a constraint may be violated"
            return None
        for _ in self.iterate_refinements():
            fit = self._fit_matrix(matrix, math.inf, ())
            if fit and (proof := self.prove_level(fit.matrix / fit.level, math.inf)):
                return proof
        return None

    def fit_cells(self, matrix: Floats) -> bool:
        """Split the ranges until one V is valid near the center. Return True on success."""
        if np.array_equal(*self.model.used_parameters):
            return True
        for _ in self.iterate_refinements():
            fit = self._fit_matrix(matrix, 1e-4, ())
            if fit and (self.model.is_disturbed or self.prove_level(fit.matrix, 1.0)):
                return True
        return False

    def prove_containing(
        self, matrix: Floats, targets: Sequence[Floats], max_rounds: int = MAX_FIT_ROUNDS
    ) -> SampledProof | None:
        """Search for a proof whose region V ≤ 1 contains ``targets``, from an initial ``matrix``.

        Each round encloses the slopes on a region, and fits V within it. The next region is that of
        the fitted V, enlarged as much as the targets need and as the last failure allows.
        """
        self.closest_matrix = None
        level, margin, max_level = SLOPE_LEVEL, SLOPE_LEVEL, math.inf
        for _ in range(max_rounds):
            if fit := self._fit_matrix(matrix, level, targets):
                matrix, required_level = fit.matrix, fit.level / TARGET_LEVEL
                self.failure_reason = "the largest region found is too small"
                if required_level < SLOPE_LEVEL and (
                    proof := self.prove_level(matrix / required_level, 1.0)
                ):
                    return proof
                if required_level < 1:
                    margin *= SLOPE_LEVEL
                self.closest_matrix = matrix
                max_level = max_level**1.5
                level = min(required_level * margin, max_level)
            elif self.closest_matrix is None:
                level /= 5
            else:
                level = max_level = level**0.4
                if level < 1.02:
                    break
        return None

    def prove_regionally(self, targets: Sequence[Floats]) -> SampledProof | None:
        """Run `prove_containing` from the estimate for the linearized loop."""
        matrix = self.estimate_matrix(targets)
        return self.prove_containing(matrix, targets) if self.fit_cells(matrix) else None

    def prove_any_level(self, matrix: Floats) -> SampledProof | None:
        """Prove the V of ``matrix`` on some region, however small."""
        levels = (1, 0.7, 0.3, 0.03, 1e-3, 1e-6)
        return next(filter(None, (self.prove_level(matrix / level, 1.0) for level in levels)), None)

    def grow_region(self, proof: SampledProof, targets: Sequence[Floats]) -> Iterator[SampledProof]:
        """Yield proofs with regions of increasing volume, which all contain ``targets``."""
        growth = 4.0
        for _ in range(MAX_GROWTH_ROUNDS):
            fit = self._fit_matrix(proof.matrix, growth, targets, maximizes=True)
            larger = self.prove_level(fit.matrix / fit.level, 1.0) if fit else None
            if larger and larger.log_volume > proof.log_volume + 0.005:
                proof = larger
                yield proof
                growth = min(growth**1.3, 30.0)
            else:
                growth = growth**0.4
                if growth < 1.02:
                    return
