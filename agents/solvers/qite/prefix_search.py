"""Beam search for the most probable bitstrings of a matrix product state."""

from typing import NamedTuple

import numpy as np

from ....common.validation import Floats
from ..interface import Bits, find_smallest_indices
from .mps_kernels import Array

MAX_PREFIXES = 4096


class _BeamSearchResult(NamedTuple):
    bitstrings: Bits
    probabilities: Floats
    max_pruned_probability: float


def search_top_bitstrings(tensors: Array, k: int) -> tuple[Bits, Floats]:
    """Return the ``k`` most probable bitstrings, shape (k, n), and their probabilities.

    ``tensors`` is indexed by (site, bit, left bond, right bond). The marginal probability of a
    prefix bounds that of its completions. So a narrow beam finds ``k`` bitstrings, and a second
    search keeps every prefix that is more probable than the last of them. The result is exact
    unless there are more than ``MAX_PREFIXES`` such prefixes, as in a nearly uniform state.
    """
    norms = _compute_suffix_norms(tensors)
    result = _run_beam_search(tensors, norms, k, np.inf)
    if result.max_pruned_probability > result.probabilities[-1]:
        result = _run_beam_search(tensors, norms, k, result.probabilities[-1])
    return result.bitstrings, result.probabilities


def _compute_suffix_norms(tensors: Array) -> list[Array]:
    """Return for each site the matrix N with P(prefix) = v N v†, for its bond vector v."""
    norms = [np.ones(tensors.shape[2:])]
    for tensor in tensors[:0:-1]:
        norms.append((tensor @ norms[-1] @ tensor.conj().mT).sum(axis=0))
    return norms[::-1]


def _run_beam_search(
    tensors: Array, norms: list[Array], k: int, threshold: float
) -> _BeamSearchResult:
    """Extend the ``4 k`` most probable prefixes, and all with a probability ≥ ``threshold``."""
    bond_dimension = tensors.shape[2]
    vectors, max_pruned_probability, beams = np.eye(1, bond_dimension), 0.0, []
    for tensor, norm in zip(tensors, norms, strict=True):
        vectors = (vectors @ np.hstack(tensor)).reshape(-1, bond_dimension)
        marginals = np.abs(np.einsum("ij,ij->i", vectors @ norm, vectors.conj()))
        beam_width = max(4 * k, min(int((marginals >= threshold).sum()), MAX_PREFIXES))
        beam = np.arange(len(marginals))
        if beam_width < len(marginals):
            order = np.argpartition(-marginals, beam_width)
            beam = order[:beam_width]
            max_pruned_probability = max(max_pruned_probability, marginals[order[beam_width]])
        vectors = vectors[beam]
        beams.append(beam)
    probabilities = np.abs(vectors.sum(axis=1)) ** 2
    rows = top_rows = find_smallest_indices(-probabilities, k)
    bitstrings = np.empty((k, len(tensors)), dtype=np.int64)
    for site in reversed(range(len(tensors))):  # A beam's entry is 2 × the parent's row + the bit.
        rows, bitstrings[:, site] = np.divmod(beams[site][rows], 2)
    return _BeamSearchResult(bitstrings, probabilities[top_rows], max_pruned_probability)
