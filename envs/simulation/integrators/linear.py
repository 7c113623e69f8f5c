"""Linear equations, one system a lane."""

from ..compiler.lanes import Index, LaneBuilder


class LaneLinearSolver:
    """Gaussian elimination that pivots between pairs of rows, which lanes can do in step."""

    def __init__(self, code: LaneBuilder, size: int) -> None:
        self.code, self.size = code, size
        self.matrix, self.vector = code.allocate_array(size * size), code.allocate_array(size)
        self._swapped = code.allocate_array(size * size)

    def get_flat_index(self, row: Index, column: Index) -> Index:
        return row * self.size + column

    def factorize_matrix(self) -> None:
        """Overwrite ``matrix`` with its factors."""
        code, a, flat_index = self.code, self.matrix, self.get_flat_index
        for top in code.for_range(self.size):
            for row in code.for_range(self.size, top + 1):
                pivot, entry = a[flat_index(top, top)], a[flat_index(row, top)]
                swap = abs(entry) > abs(pivot)
                pivot, entry = swap.select(entry, pivot), swap.select(pivot, entry)
                multiple = entry.equals(0).select(0, entry / pivot)
                a.store_unmasked(flat_index(top, top), pivot)
                a.store_unmasked(flat_index(row, top), multiple)
                self._swapped.store_unmasked(flat_index(row, top), swap)
                with code.masked_if(swap | ~multiple.equals(0)):
                    for column in code.for_range(self.size, top + 1):
                        upper, lower = a[flat_index(top, column)], a[flat_index(row, column)]
                        upper, lower = swap.select(lower, upper), swap.select(upper, lower)
                        a[flat_index(top, column)] = upper
                        a[flat_index(row, column)] = lower - multiple * upper
            a.store_unmasked(flat_index(top, top), 1 / a[flat_index(top, top)])

    def solve_linear_system(self) -> None:
        """Overwrite ``vector`` with the solution."""
        code, a, b, flat_index = self.code, self.matrix, self.vector, self.get_flat_index
        for top in code.for_range(self.size):
            for row in code.for_range(self.size, top + 1):
                swap = self._swapped[flat_index(row, top)] > 0
                upper, lower = swap.select(b[row], b[top]), swap.select(b[top], b[row])
                b.store_unmasked(top, upper)
                b.store_unmasked(row, lower - a[flat_index(row, top)] * upper)
        for done in code.for_range(self.size):
            row = self.size - 1 - done
            for column in code.for_range(self.size, row + 1):
                b.store_unmasked(row, b[row] - a[flat_index(row, column)] * b[column])
            b.store_unmasked(row, b[row] * a[flat_index(row, row)])
