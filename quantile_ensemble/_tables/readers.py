"""What the readers of all kinds of column share."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from quantile_ensemble._tables.cells import Cells
from quantile_ensemble._typing import FloatArray


class Reader(ABC):
    """What was decided about a column in fit, and so how it is always read."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """The word for what the column holds."""

    @abstractmethod
    def read(self, cells: Cells, doubts: list[str]) -> FloatArray:
        """Return a float for each row, and add what the user must know to doubts."""

    def describe(self) -> tuple[str, str]:
        """Return the format and the unit, for people."""
        return "", ""


@dataclass(frozen=True)
class Empty(Reader):
    """A column with no value in fit, so that nothing in it can matter later."""

    kind: ClassVar[str] = "empty"

    def read(self, cells: Cells, doubts: list[str]) -> FloatArray:
        """Return NaN for each row."""
        return np.full(len(cells.values), np.nan)


def unread_cells(cells: Cells, values: FloatArray) -> list[int]:
    """List the distinct cells that gave no value, and are no marker of a gap."""
    return [
        position
        for shape in cells.shapes
        for position in shape.positions[np.isnan(values[shape.positions])].tolist()
    ]


def mostly_read(cells: Cells, values: FloatArray) -> bool:
    """Tell whether the cells that gave no value are strays among those that did."""
    unread, is_read = unread_cells(cells, values), ~np.isnan(values)
    if not unread or is_read.sum() < max(10, len(unread)):
        return not unread  # So few values lose nothing as labels.
    # However often it occurs, one word among many numbers is somebody's marker.
    return bool(
        cells.counts[is_read].sum() > 4 * cells.counts[unread].sum()
        or is_read.sum() > 10 * len(unread)
    )


def report_strays(
    cells: Cells, values: FloatArray, what: str, doubts: list[str], *, allowed: bool
) -> None:
    """Tell of the cells that could not be read, or refuse them."""
    if not (unread := unread_cells(cells, values)):
        return
    found = f"{cells.counts[unread].sum()} of its cells, such as {quote(cells, unread)}"
    if not allowed:
        raise ValueError(
            f"{cells.title} must hold {what}, but {found}, do not. Convert them, and "
            "check that the columns are in the order used in fit."
        )
    doubts.append(
        f"{cells.title} holds {what}, but {found}, do not, and count as missing. "
        "Correct or blank them, or give the column a categorical dtype if it holds "
        "labels."
    )


def quote(cells: Cells, positions: Sequence[int] | np.ndarray) -> str:
    """Show the first few of some distinct cells, as they were written."""
    return ", ".join(repr(cells.distinct.spellings[i][:40]) for i in positions[:2])


def warn_user(message: str) -> None:
    """Warn at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("quantile_ensemble"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
