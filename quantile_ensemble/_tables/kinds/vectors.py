"""Columns of vectors of one length, which are expanded to their elements."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from quantile_ensemble._tables.cells import Cells, is_marker
from quantile_ensemble._tables.kinds.base import (
    ColumnEncoder,
    ColumnKind,
    EncodingOptions,
)
from quantile_ensemble._typing import FloatArray

_SEQUENCES = list, tuple, np.ndarray
_MAX_KEY_LENGTH, _ROWS_PER_KEY = 4, 5


@dataclass(frozen=True)
class Vectors(ColumnKind):
    """Lists, tuples or arrays of numbers. An empty one is a missing one."""

    length: int

    kind: ClassVar[str] = "vector"

    @property
    def width(self) -> int:
        """The number of elements."""
        return self.length

    @classmethod
    def guess(cls, cells: Cells, warnings: list[str]) -> tuple[Self, FloatArray] | None:
        """Recognize vectors of numbers, and warn if their lengths differ."""
        if cells.values.dtype != object:
            return None
        lengths = set()
        for cell in cells.values:
            if (vector := _as_vector(cell)) is None:
                return None
            lengths.add(len(vector))
        if len(lengths := lengths - {0}) == 1:
            self = cls(*lengths)
            if self.length <= _MAX_KEY_LENGTH and _are_keys(self.expand(cells)):
                return None
            return self, self.read(cells, warnings)
        if lengths:
            warnings.append(
                f"{cells.title} holds vectors of unequal lengths, from {min(lengths)} "
                f"to {max(lengths)}, so it is read as categories, and goes unused "
                "where they do not repeat. Pad them to one length with NaN, or "
                "summarize each by a few numbers."
            )
        return None

    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return a mixture of the elements, which only equal vectors share."""
        elements = self.expand(cells)
        is_missing = np.isnan(elements)
        elements[is_missing] = np.pi
        elements *= np.random.default_rng(0).uniform(1, 2, self.length)
        elements[np.isinf(elements)] = np.inf  # Of two signs, they would add up to NaN.
        return np.where(is_missing.all(axis=1), np.nan, elements.sum(axis=1))

    def expand(self, cells: Cells) -> FloatArray:
        """Return the elements, and refuse a cell that is no vector of this length."""
        elements = np.full((len(cells.values), self.length), np.nan)
        for row, cell in zip(elements, cells.values, strict=True):
            vector = _as_vector(cell)
            if vector is None or len(vector) not in (0, self.length):
                found = repr(cell)[:40] if vector is None else f"one of {len(vector)}"
                raise ValueError(
                    f"{cells.title} must hold vectors of {self.length} numbers, as it "
                    f"did in fit, but holds {found}. Make them as in fit, and pass "
                    "None for a missing one."
                )
            row[: len(vector)] = vector
        return elements

    def make_encoder(
        self, values: FloatArray, options: EncodingOptions
    ) -> ColumnEncoder:
        """Return an encoder that gives each element as a feature."""
        return VectorEncoder(self.length)

    def describe(self) -> tuple[str, str]:
        """Return the format and the unit that ``schema_`` prints."""
        return f"{self.length} elements", ""


class VectorEncoder(ColumnEncoder):
    """Gives the elements as they are."""

    shares_indicators = True

    def __init__(self, length: int) -> None:
        self.number_names = [f"_{i}" for i in range(length)]


def _are_keys(elements: FloatArray) -> bool:
    """Tell whether vectors are whole numbers that recur, such as (store, aisle)."""
    elements = np.nan_to_num(elements, posinf=0.5, neginf=0.5)
    n_distinct = len(np.unique(elements, axis=0))
    return not (elements % 1).any() and _ROWS_PER_KEY * n_distinct <= len(elements)


def _as_vector(cell: Any) -> np.ndarray | None:
    """Return a cell's numbers, which are none if it is missing. Else return None."""
    if not isinstance(cell, _SEQUENCES):
        return np.empty(0) if _is_missing(cell) else None
    try:
        vector = np.asarray(cell)
    except ValueError:  # Lists of lists of unequal lengths.
        return None
    if vector.ndim == 1 and vector.dtype == object:
        elements = [np.nan if _is_missing(each) else each for each in vector]
        vector = np.array(elements) if all(map(np.isscalar, elements)) else vector
    return vector if vector.ndim == 1 and vector.dtype.kind in "biuf" else None


def _is_missing(cell: Any) -> bool:
    return not isinstance(cell, _SEQUENCES) and is_marker(str(cell).lower())
