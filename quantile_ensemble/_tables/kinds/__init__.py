"""The kinds of column. Each guesses, reads and encodes itself in its own module."""

from quantile_ensemble._tables.cells import Cells
from quantile_ensemble._tables.kinds.base import ColumnKind, Empty
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.kinds.numbers import Numbers
from quantile_ensemble._tables.kinds.vectors import Vectors
from quantile_ensemble._tables.kinds.zones import LocalDates
from quantile_ensemble._typing import FloatArray

# The first kind that recognizes a column gets it. What none recognizes is categorical.
KINDS: list[type[ColumnKind]] = [Vectors, Empty, LocalDates, Numbers]


def guess_column(cells: Cells, warnings: list[str]) -> tuple[ColumnKind, FloatArray]:
    """Decide how to read a column, and read it."""
    # A categorical dtype is the user's own decision.
    for kind in [Empty] if cells.is_categorical else KINDS:
        if guess := kind.guess(cells, warnings):
            return guess
    return Categories.guess(cells, warnings)
