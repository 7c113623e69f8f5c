"""Settings of the predictive agents, and the two presets. No preset depends on a plant's name."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats, validate_integer, validate_number
from ...envs import Plant
from ...envs.model.symbolic.calculus import collect_subexpressions

MAX_FIT_ENTRIES = 100_000_000  # of the surrogate's regression matrix: 800 MB
MAX_QUBITS = 400
MAX_TRAJECTORIES = 1_000_000  # in one decision
SEARCH_BUDGET_RANGE = (0.02, 0.1)  # nominal core-seconds of simulation for one search
MAX_SMALL_PARAMETER_COUNT = 6  # Up to this many parameters get a larger population and more bits.
SAMPLES_PER_PARAMETER, SAMPLE_COUNT_RANGE = 14, (64, 384)  # training bitstrings
SAMPLES_PER_ROUND = 24
# Weights are omitted from the QUBO only if there are more than this. A sampled trajectory misses
# the shortest increases of V, and a few more bits cost little.
MAX_ENCODED_WEIGHTS = 4


@dataclass(frozen=True)
class Search:
    """The settings of the search in one decision. A preset computes them for a plant.

    The paper's preset disables every switch. The default preset sizes the search from the plant's
    operation count and a few trial simulations, never from a clock or a name. A decision of more
    than a million trajectories is rejected.

    Attributes:
        population: The population size of the Black Hole calibration.
        iterations: The maximum number of Black Hole iterations.
        freeze_width: A range stops contracting at this width.
        relative_width: Whether ``freeze_width`` is a fraction of each range, or in physical units.
        bits: Bits per parameter; if None, 2 to 4 depending on the calibrated physical width.
        sample_factor: Training bitstrings per surrogate coefficient.
        min_samples: The minimum number of training bitstrings.
        candidates: The number of the solver's bitstrings that are evaluated exactly.
        cold_passes: The maximum number of searches in a decision without a useful warm start: it
            has no known design, more than halves the best known cost, or finds that cost doubled
            since the last decision. With a known design, the search is repeated only if there is a
            single scenario, and until ``work`` is exhausted.
        reopen: Start each decision from the full ranges, not from the last contracted ones.
        warm_start: Initialise half of the population at and around the current design.
        keep_incumbent: Add the current design, and the best one evaluated, to the candidates.
        long_horizon: Predict as far as ``work`` allows, instead of over the plant's short horizon
            by the trapezoid rule: to the episode's end, and at least half an episode ahead, to
            avoid end-of-horizon effects. A noisy loop is predicted for one interval, plus 1.5 times
            the settling time of the response to that interval's noise.
        log_scale: Search ranges that span decades on a logarithmic scale.
        robust_fit: Compress high costs before fitting the surrogate, so that one unstable design
            does not distort it.
        positive_definite: Keep the weights above a thousandth of their range, unless V needs
            smaller ones to decay, and rank an indefinite V last.
        hedge: The weight of parameter jumps for an agent that responds with latency. The default
            corresponds to the estimated jump rate, and twice the default to twice that rate.
            Zero designs for the most probable plant alone, and disables rollbacks.
        work: The compute budget, in nominal core-seconds of simulation per scenario. It determines
            the long horizon.
        commission: Find a stabilising design before the first decision, and keep it as a candidate.
        screen_stability: Never apply a design whose linearised loop is unstable while a stable one
            is known, and search for one on that loop if none is. A zero eigenvalue is allowed only
            if every evaluated design has one, as the consensus mode does. In every mode, an
            unstable design is replaced immediately by a stable commissioned or trusted one.
        fit_lyapunov: Make V a Lyapunov function of the linearised loop wherever its weights allow.
            That requires at most 32 states, and in a sampled loop it refers to the continuous law.
            Without it, the weights of a sampled loop's `LyapunovEquation` stay at mid-range.
        confirm: If ``work`` truncates the horizon, the winner must also outperform the known
            designs over the full horizon. If the scenarios are random, it must do so on new ones.
        fit_parameters: Fit the surrogate in the parameters, to all samples, in an adaptive trust
            region. If False, one surrogate is fitted in the bits, to its own training bitstrings.
        remember: Add the last decision's curvature to that fit as one more regressor, so that it is
            reused only as far as it explains the new samples.
        share_trajectories: Omit from the QUBO the weights that do not affect the dynamics, and fit
            them to the gains afterwards. The default preset does so if there are more than four.
        rounds: The number of fit-and-solve rounds in a search. The training bitstrings and the
            candidates are divided among them.
    """

    population: int = 24
    iterations: int = 6
    freeze_width: float = 0.12
    relative_width: bool = True
    bits: int | None = 3
    sample_factor: float = 1.5
    min_samples: int = 32
    candidates: int = 32
    cold_passes: int = 2
    reopen: bool = True
    warm_start: bool = True
    keep_incumbent: bool = True
    long_horizon: bool = True
    log_scale: bool = True
    robust_fit: bool = True
    positive_definite: bool = True
    hedge: float = 0.02
    work: float = 0.2
    commission: bool = True
    screen_stability: bool = True
    fit_lyapunov: bool = True
    confirm: bool = True
    fit_parameters: bool = True
    remember: bool = True
    share_trajectories: bool = False
    rounds: int = 4

    def __post_init__(self) -> None:
        validate_integer("population", self.population, minimum=2)
        for name in ("iterations", "min_samples", "candidates", "cold_passes", "rounds"):
            validate_integer(name, getattr(self, name))
        if self.bits is not None:
            validate_integer("bits", self.bits, maximum=16)
        validate_number("freeze_width", self.freeze_width, minimum=0)
        validate_number("sample_factor", self.sample_factor, greater_than=0)
        validate_number("hedge", self.hedge, minimum=0)
        validate_number("work", self.work, greater_than=0)
        for field in fields(self):
            if field.type is bool and not isinstance(value := getattr(self, field.name), bool):
                raise ValueError(f"{field.name} must be true or false, not {value!r}")

    def training_size(self, qubits: int) -> int:
        """Return the number of distinct training bitstrings for a surrogate on ``qubits`` bits."""
        sample_count = round(self.sample_factor * _count_qubo_coefficients(qubits))
        return min(max(sample_count, self.min_samples), 2**qubits)

    def check_surrogate(self, qubits: int, parameters: int) -> None:
        """Raise ``ValueError`` if fitting the QUBO would take hours or exhaust the memory."""
        sample_count = self.training_size(qubits)
        coefficient_count = _count_qubo_coefficients(qubits)
        size = f"{self.bits or 'up to 4'} bits on {parameters} parameters are {qubits} qubits"
        if qubits > MAX_QUBITS:
            raise ValueError(f"{size}, and the limit is {MAX_QUBITS}; lower bits")
        if not self.fit_parameters and sample_count * coefficient_count > MAX_FIT_ENTRIES:
            raise ValueError(
                f"{size}, whose surrogate fits {coefficient_count:,} coefficients to "
                f"{sample_count:,} bitstrings. The limit on their product is {MAX_FIT_ENTRIES:,}; "
                "lower bits or sample_factor"
            )

    def check_budget(self, parameters: int) -> None:
        """Raise ``ValueError`` if a decision on this many parameters would simulate for hours."""
        trajectory_count = self.evaluations(parameters) * self.cold_passes
        if trajectory_count > MAX_TRAJECTORIES:
            raise ValueError(
                f"a decision would simulate {trajectory_count:,} trajectories, and the limit is "
                f"{MAX_TRAJECTORIES:,}; lower population, iterations, candidates, min_samples or "
                "sample_factor"
            )

    def evaluations(self, parameters: int) -> int:
        """Estimate the number of trajectories that a search on this many parameters simulates."""
        round_count = self.rounds if self.fit_parameters else 1
        calibration_count = self.population * self.iterations
        training_count = max(self.training_size(parameters * (self.bits or 3)), round_count)
        return calibration_count + training_count + max(self.candidates, round_count)


@dataclass(frozen=True)
class Stability:
    """Lyapunov constraints on a design. A design that violates one is ranked last.

    Attributes:
        outweigh_jumps: V just after this redesign must not exceed V just after the previous one,
            and must be predicted to decrease over the next interval.
        counterexamples: Given a design, returns a state that violates its conditions, or None.
            The state is added to the agent's sample set, and the search is repeated.
        rounds: The maximum number of such repetitions in one decision.
        margin: The fraction of V that must decay per interval on the sample set. Without it, each
            repetition would move the design only as far as the last counterexample.
        level: A sample constrains only the designs whose V at that state is below this level. If
            None, it is ``counterexamples.level``; without that, a sample constrains every design.
    """

    outweigh_jumps: bool = False
    counterexamples: Callable[[Floats], Floats | None] | None = None
    rounds: int = 12
    margin: float = 0.02
    level: float | None = None

    def __post_init__(self) -> None:
        validate_integer("rounds", self.rounds)
        validate_number("margin", self.margin, greater_than=0)
        if self.level is not None:
            validate_number("level", self.level, greater_than=0)
        if self.counterexamples is not None and not callable(self.counterexamples):
            raise ValueError(f"counterexamples must be callable, not {self.counterexamples!r}")

    @property
    def region(self) -> float:
        """The level of V up to which samples constrain a design."""
        return self.level or getattr(self.counterexamples, "level", math.inf)


def _count_qubo_coefficients(qubit_count: int) -> int:
    return 1 + qubit_count * (qubit_count + 1) // 2


def compute_dynamics_mask(plant: Plant) -> NDArray[np.bool_]:
    """Return which entries of a design affect the closed loop's dynamics or performance cost."""
    loop = plant.closed_loop
    expressions = [*loop.dynamics, *loop.equilibrium, *loop.inputs, *loop.error, *loop.constraints]
    if loop.implemented:  # A gain on a past value may cancel in the ideal loop.
        expressions += [*loop.implemented.dynamics, *loop.implemented.laws]
    used = collect_subexpressions(expressions)
    # A choice has a price, even if no equation contains it.
    mask = [symbol in used or index in plant.choices for index, symbol in enumerate(loop.design)]
    return np.array(mask, bool)


def compute_tunable_mask(plant: Plant) -> NDArray[np.bool_]:
    """Return `compute_dynamics_mask` without the entries whose range is a single value."""
    low, high = plant.bounds
    return compute_dynamics_mask(plant) & (high > low)


def make_default_search(plant: Plant) -> Search:
    """Return settings whose budget fits the redesign interval, and grows with the parameters."""
    parameter_count = int((~plant.equation_weights).sum())
    tunable_count = int(compute_tunable_mask(plant).sum())
    omits_weights = tunable_count > 0 and parameter_count - tunable_count > MAX_ENCODED_WEIGHTS
    dimension = tunable_count if omits_weights else parameter_count
    is_small = dimension <= MAX_SMALL_PARAMETER_COUNT
    sample_count = int(np.clip(SAMPLES_PER_PARAMETER * dimension, *SAMPLE_COUNT_RANGE))
    round_count = max(3, sample_count // SAMPLES_PER_ROUND)
    return Search(
        population=24 if is_small else 12,
        iterations=2,
        bits=3 if is_small else 2 if dimension <= 128 else 1,
        sample_factor=1e-6,  # This fit's sample count does not depend on the coefficient count.
        min_samples=sample_count,
        candidates=4 * round_count,
        cold_passes=2 if is_small else 1,
        work=float(np.clip(0.15 * plant.interval, *SEARCH_BUDGET_RANGE)),
        share_trajectories=omits_weights,
        rounds=round_count,
    )


def make_paper_search(plant: Plant) -> Search:
    """Return the paper's procedure, with the plant's published settings."""
    published = vars(plant.published)
    settings = {item.name: False for item in fields(Search) if item.type is bool}
    settings |= {
        item.name: published[item.name] for item in fields(Search) if item.name in published
    }
    return replace(Search(cold_passes=1, hedge=0.0, rounds=1), **settings)


PRESETS = {"default": make_default_search, "paper": make_paper_search}


def get_jump_probability_factor(search: Search) -> float:
    """Return the factor on the estimated jump probability: ``hedge`` relative to its default."""
    return search.hedge / Search.hedge
