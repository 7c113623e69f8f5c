"""Discrete design parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...common.formatting import format_compact, format_repr
from ...common.validation import Floats, validate_finite_array, validate_number

# A single-precision action still resolves this many bins.
MAX_VALUE_COUNT = 2**16


@dataclass(frozen=True)
class Choice:
    """A discrete gain: a link that is on or off, an actuator selection, or a controller mode.

    It replaces a range in ``Plant.gains``. Its action component is divided into equal bins, one
    for each value in this order. A design with any other value is rejected.

    Attributes:
        values: The allowed values.
        prices: The cost per second of each value, which counts as effort. Zero if None.
    """

    values: Sequence[float]
    prices: Sequence[float] | None = None

    def __post_init__(self) -> None:
        raw_values = self.values
        if isinstance(raw_values, set | frozenset):
            raw_values = sorted(raw_values)
        values = validate_finite_array("a choice's values", raw_values, (None,))
        if not 2 <= len(values) <= MAX_VALUE_COUNT or len(set(values)) < len(values):
            raise ValueError(
                f"a choice needs 2 to {MAX_VALUE_COUNT:,} distinct values, but has "
                f"{len(values):,}, of which {len(set(values)):,} differ: {format_compact(values)}"
            )
        raw_prices = np.zeros(len(values)) if self.prices is None else self.prices
        prices = validate_finite_array(
            "a choice's prices, one for each value,", raw_prices, values.shape
        )
        validate_number("a choice's price", prices.min(), minimum=0)
        vars(self).update(values=tuple(values.tolist()), prices=tuple(prices.tolist()))


class Choices(Mapping[int, Choice]):
    """The discrete gains of a plant, by index in the design vector.

    The methods take ``params`` and ``fractions`` of shape (..., design_size).
    """

    def __init__(self, choices: Mapping[int, Choice]) -> None:
        self._choices = dict(choices)
        self._indices = list(choices)
        self._rows = np.arange(len(choices))
        self._counts = np.array([len(choice.values) for choice in choices.values()], int)
        self._sort_orders = [np.argsort(choice.values) for choice in choices.values()]
        # One row per choice, padded to the largest value count.
        self._values = np.full((len(choices), self._counts.max(initial=1)), np.inf)
        self._prices = np.zeros(self._values.shape)
        for row, choice in enumerate(choices.values()):
            self._values[row, : len(choice.values)] = choice.values
            self._prices[row, : len(choice.values)] = choice.prices

    def __getitem__(self, index: int) -> Choice:
        return self._choices[index]

    def __iter__(self) -> Iterator[int]:
        return iter(self._choices)

    def __len__(self) -> int:
        return len(self._choices)

    def decode_fractions(self, fractions: Floats, params: Floats) -> Floats:
        """Return ``params`` with each choice set to the value whose bin contains its fraction."""
        if not self:
            return params
        bins = np.clip(fractions[..., self._indices] * self._counts, 0, self._counts - 1)
        return self._replace_entries(params, self._values[self._rows, bins.astype(int)])

    def encode_fractions(self, params: Floats, fractions: Floats) -> Floats:
        """Return ``fractions`` with each choice at the centre of its nearest value's bin."""
        if not self:
            return fractions
        return self._replace_entries(fractions, (self._find_nearest(params) + 0.5) / self._counts)

    def snap_to_values(self, params: Floats) -> Floats:
        """Return ``params`` with each choice rounded to its nearest allowed value."""
        return self._replace_entries(params, self._values[self._rows, self._find_nearest(params)])

    def check_values(self, params: Floats, names: Sequence[str]) -> None:
        """Raise ValueError if a choice in ``params`` has none of its allowed values."""
        if not self:
            return
        for *row, index in np.argwhere(~np.isclose(self.snap_to_values(params), params, atol=0)):
            raise ValueError(
                f"{names[index]} = {params[*row, index]:g} is not one of its values "
                f"{format_repr(list(self[index].values))}"
            )

    def compute_price(self, params: Floats) -> Floats:
        """Return the summed cost per second of the choices in ``params``, shape (...)."""
        return np.asarray(self._prices[self._rows, self._find_nearest(params)].sum(axis=-1))

    def _find_nearest(self, params: Floats) -> NDArray[np.intp]:
        """Return the index of each choice's nearest value, by binary search.

        Ties go to the value that is listed first.
        """
        nearest = np.zeros((*np.shape(params)[:-1], len(self)), np.intp)
        for row, (index, order) in enumerate(zip(self._indices, self._sort_orders, strict=True)):
            requested, values = params[..., index], self._values[row]
            upper = np.searchsorted(values[order[1:-1]], requested) + 1
            first, second = np.sort([order[upper - 1], order[upper]], axis=0)
            is_second = np.abs(values[second] - requested) < np.abs(values[first] - requested)
            nearest[..., row] = np.where(is_second, second, first)
        return nearest

    def _replace_entries(self, array: Floats, entries: Floats) -> Floats:
        array = np.array(array, float)
        array[..., self._indices] = entries
        return array
