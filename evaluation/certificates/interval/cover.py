"""Prove that the region is bounded, by covering it with the cells of a grid.

A cell is discarded once V > level is proved on it, and so is every cell that is not connected to
the equilibrium through shared faces. Face adjacency suffices, because no cell that touches a point
of the region is discarded. If no cell on the grid's boundary remains, the remaining cells contain
the region.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ....common.validation import Floats
from ..exact.loop import ProofBudget
from .claim import SublevelRegion
from .intervals import Interval

BATCH_SIZE = 4096  # boxes
MAX_CELLS = 150_000
# Keeps the cells' linear indices within 64 bits for four states.
MAX_CELLS_PER_SIDE = 2**14
GROWTH_FACTOR = 4.0  # of the half-width of a grid that is too small
MAX_HALF_WIDTH = 1e12
MAX_FAILURES = 3  # grids that are refined to the limit without a decision


@dataclass(frozen=True)
class GridCover:
    """A subset of the cells of a uniform grid centered on the equilibrium.

    Attributes:
        half_widths: The grid's half-width along each state, shape (state_count,).
        cells_per_side: The number of cells on either side of the equilibrium.
        cells: The integer coordinates of the remaining cells, shape (cell_count, state_count).
        is_inner: True for the cells on which V ≤ level is proved, shape (cell_count,).
    """

    region: SublevelRegion
    half_widths: Floats
    cells_per_side: int
    cells: NDArray[np.int64]
    is_inner: Any

    @property
    def boxes(self) -> Interval:
        """The cells in state coordinates."""
        # Adjacent, parent and child cells compute a shared face from equal numbers: no gaps arise.
        low, high = (
            self.region.center + corner / self.cells_per_side * self.half_widths
            for corner in (self.cells, self.cells + 1)
        )
        return Interval(low, high)

    @property
    def touches_boundary(self) -> Any:
        """For each state, whether a cell lies on the grid's boundary along that axis."""
        is_outermost = (self.cells == -self.cells_per_side) | (
            self.cells == self.cells_per_side - 1
        )
        return is_outermost.any(axis=0)

    def intersect_box(self, box: Interval) -> Any:
        """Return a mask of the cells that intersect ``box``."""
        low, high = self.boxes
        return ((low <= box.high) & (box.low <= high)).all(axis=1)

    def select_connected(self, mask: Any) -> "GridCover":
        """Return the cells in ``mask`` that are connected to the equilibrium within ``mask``."""
        subset = self._select_cells(mask)
        if not len(subset.cells):
            return subset
        labels = _label_components(subset.cells, self.cells_per_side)
        equilibrium_labels = labels[subset.intersect_box(self.region.equilibrium)]
        return subset._select_cells(np.isin(labels, equilibrium_labels))

    def iterate_refinements(self, budget: ProofBudget) -> Iterator["GridCover"]:
        """Yield covers of half the previous cell size, up to MAX_CELLS and MAX_CELLS_PER_SIDE."""
        state_count = len(self.half_widths)
        cover, corners = self, _list_unit_corners(state_count)
        while (
            len(cover.cells) * len(corners) <= MAX_CELLS
            and cover.cells_per_side < MAX_CELLS_PER_SIDE
        ):
            cells = (2 * cover.cells[:, None] + corners).reshape(-1, state_count)
            is_inner = np.repeat(cover.is_inner, len(corners))
            cover = GridCover(
                self.region, self.half_widths, 2 * cover.cells_per_side, cells, is_inner
            )
            undecided, is_retained = np.flatnonzero(~is_inner), is_inner.copy()
            low, high = cover.boxes
            budget.spend_boxes(len(undecided))
            for batch in np.split(undecided, range(BATCH_SIZE, len(undecided), BATCH_SIZE)):
                boxes = Interval(low[batch], high[batch])
                lyapunov = self.region.claim.lyapunov.enclose_boxes(boxes).box
                is_retained[batch] = ~(lyapunov.low > self.region.level)
                cover.is_inner[batch] = lyapunov.high <= self.region.level
            cover = cover.select_connected(is_retained)
            yield cover

    def _select_cells(self, mask: Any) -> "GridCover":
        return replace(self, cells=self.cells[mask], is_inner=self.is_inner[mask])


def _list_unit_corners(dimension: int) -> NDArray[np.int64]:
    """Return the corners of the unit cube, shape (2**dimension, dimension)."""
    return np.array(list(itertools.product((0, 1), repeat=dimension)))


def _label_components(cells: NDArray[np.int64], cells_per_side: int) -> NDArray[np.int32]:
    """Return the connected component of each cell, under face adjacency."""
    cell_count, dimension = cells.shape
    strides = (2 * cells_per_side + 1) ** np.arange(dimension, dtype=np.int64)
    keys = (cells + cells_per_side) @ strides
    order = np.argsort(keys)
    adjacent_keys = (keys + strides[:, None]).ravel()
    matches = order[np.searchsorted(keys, adjacent_keys, sorter=order).clip(max=cell_count - 1)]
    edges = np.flatnonzero(keys[matches] == adjacent_keys)
    endpoints = edges % cell_count, matches[edges]
    graph = coo_array((np.ones(len(edges)), endpoints), (cell_count, cell_count))
    return connected_components(graph, directed=False)[1]


def find_cover(region: SublevelRegion, budget: ProofBudget) -> GridCover | None:
    """Return a cover that does not touch its grid's boundary, or None if none is found.

    ``region`` must contain its inner ball.
    """
    state_count = len(region.center)
    half_widths = np.full(state_count, GROWTH_FACTOR * region.inner_radius)
    failure_count = 0
    while half_widths.max() < MAX_HALF_WIDTH and failure_count < MAX_FAILURES:
        cells = _list_unit_corners(state_count) - 1
        grid = GridCover(region, half_widths, 1, cells, np.zeros(len(cells), bool))
        for cover in grid.iterate_refinements(budget):
            if not cover.touches_boundary.any():
                return cover
            is_too_narrow = cover.select_connected(cover.is_inner).touches_boundary
            if is_too_narrow.any():
                break
        else:
            is_too_narrow = cover.touches_boundary
            failure_count += 1
        half_widths = np.where(is_too_narrow, GROWTH_FACTOR * half_widths, half_widths)
    return None
