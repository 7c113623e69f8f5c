"""An adapter from any sampler of D-Wave's dimod to the solver protocol."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..interface import Bits, validate_candidate_count
from ..problem import Ising
from .local_search import complete_candidates, search_best_first

DEFAULT_READ_COUNT = 32


@dataclass(frozen=True)
class DimodSolver:
    """Returns the distinct samples of a dimod sampler, lowest energy first.

    If there are too few, their lowest-energy neighbours are appended.

    Args:
        sampler: Any object with dimod's ``sample(bqm)``.
        options: Passed to ``sample``. If the sampler accepts them and they are not given here,
            ``num_reads`` is 32 and ``seed`` is drawn from ``rng``.
    """

    sampler: Any
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not callable(getattr(self.sampler, "sample", None)):
            raise ValueError(f"a dimod sampler needs a method sample; {self.sampler!r} has none")

    def candidates(self, ising: Ising, k: int, rng: np.random.Generator) -> Bits:
        """Return ``k`` bitstrings for ``ising``; ``rng`` seeds the sampler if it takes a seed."""
        k = validate_candidate_count(ising, k, rng)
        ising = ising.normalised()
        if not ising.scale:  # Every bitstring is a ground state, which makes annealers warn.
            return search_best_first(ising, rng.integers(2, size=(1, ising.n)), k)
        defaults = {"num_reads": DEFAULT_READ_COUNT, "seed": int(rng.integers(2**31))}
        accepted_names = getattr(self.sampler, "parameters", ())
        options = {name: value for name, value in defaults.items() if name in accepted_names}
        samples = self.sampler.sample(ising.to_qubo().to_bqm(), **options | dict(self.options))
        if not len(samples):
            raise ValueError(f"{type(self.sampler).__name__} returned no sample")
        columns = [samples.variables.index(bit) for bit in range(ising.n)]
        return complete_candidates(ising, samples.record.sample[:, columns] > 0, k)


def make_annealing_solver() -> DimodSolver:
    """Return a solver that uses the simulated annealing of dwave-samplers."""
    try:
        from dwave.samplers import SimulatedAnnealingSampler
    except ImportError as error:
        raise ImportError(
            "the solver 'annealing' needs dwave-samplers: pip install 'qcodesign[dimod]'"
        ) from error
    return DimodSolver(SimulatedAnnealingSampler())
