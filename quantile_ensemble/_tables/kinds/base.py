"""What a kind of column supplies, and the helpers that the kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from quantile_ensemble._tables.cells import MARKERS, Cells
from quantile_ensemble._typing import FloatArray, Split


class EncodingOptions(NamedTuple):
    """What the model that will get the features asks of them."""

    use_target: bool
    for_trees: bool


class Evidence(NamedTuple):
    """What a column's encoder learns from."""

    y: FloatArray  # In standard units, without outliers.
    residuals: FloatArray  # What the other columns leave of it.
    weight: FloatArray


# Gives each row of a fit the features that are learned without its fold.
OutOfFold: TypeAlias = Callable[[list[Split]], FloatArray]


class ColumnEncoder:
    """Turns one column's values into features. By default, the value is the feature.

    Each name is a suffix to the column's name, and stands for one feature.
    """

    number_names: Sequence[str] = ("",)
    indicator_names: Sequence[str] = ()
    uses_target = False
    target_names: Sequence[str] = ("_mean",)
    # Whether a model gets the numbers only if they are seen to predict its target, and
    # whether that holds for the other features too.
    has_optional_numbers = is_optional = False
    # Whether numbers that are missing in the same rows get one indicator of that.
    shares_indicators = False

    def numbers(self, values: FloatArray) -> FloatArray:
        """Return the numeric features. Their caller imputes NaN, and scales them.

        For a kind with a ``width``, the values are its block.
        """
        return values[:, None] if values.ndim == 1 else values

    def indicators(self, values: FloatArray) -> np.ndarray:
        """Return the features that are zero or one, which are used as they are."""
        raise NotImplementedError

    def fit_target_means(
        self, values: FloatArray, outcomes: Evidence, folds: list[Split]
    ) -> tuple[FloatArray, OutOfFold]:
        """Learn features from the target. Return the rows' own, and how to get more."""
        raise NotImplementedError

    def target_means(self, values: FloatArray) -> FloatArray:
        """Return those features for new rows."""
        raise NotImplementedError


class ColumnKind(ABC):
    """What was decided about a column in fit, and so how it is always read.

    A subclass is a frozen dataclass, since schemas are compared. Its methods append
    anything that the user must know to ``warnings``, which their caller raises.
    """

    @property
    @abstractmethod
    def kind(self) -> str:
        """The word for this kind in ``schema_``."""

    @classmethod
    @abstractmethod
    def guess(
        cls, cells: Cells, warnings: list[str]
    ) -> "tuple[ColumnKind, FloatArray] | None":
        """Return the format and the values of a column of this kind, or else None."""

    @abstractmethod
    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return a float for each row, with NaN for a missing cell."""

    @property
    def width(self) -> int:
        """How many numbers ``expand`` gives for a cell that is more than one float."""
        return 0

    def expand(self, cells: Cells) -> FloatArray:
        """Return the column's block, of shape (n_rows, width)."""
        raise NotImplementedError

    def make_encoder(
        self, values: FloatArray, options: EncodingOptions
    ) -> ColumnEncoder:
        """Return the encoder for a model that trains on these values."""
        return ColumnEncoder()

    def describe(self) -> tuple[str, str]:
        """Return the format and the unit that ``schema_`` prints."""
        return "", ""

    def for_display(self, values: FloatArray) -> np.ndarray:
        """Return values as a plot should show them: floats, NumPy dates or text."""
        return values


@dataclass(frozen=True)
class Empty(ColumnKind):
    """A column with no value in fit, so that nothing in it can matter later."""

    kind: ClassVar[str] = "empty"

    @classmethod
    def guess(cls, cells: Cells, warnings: list[str]) -> tuple[Self, FloatArray] | None:
        """Recognize a column whose cells are all missing."""
        if cells.is_typed:
            is_empty = np.isnan(cells.values).all()
        else:
            is_empty = all(text in MARKERS for text in cells.texts)
        return (cls(), cls().read(cells, warnings)) if is_empty else None

    def read(self, cells: Cells, warnings: list[str]) -> FloatArray:
        """Return NaN for each row."""
        return np.full(len(cells.values), np.nan)


def unparsed_cells(cells: Cells, values: FloatArray) -> list[int]:
    """List the distinct cells that gave no value, and do not stand for "missing"."""
    return [
        position
        for pattern in cells.patterns
        for position in pattern.positions[np.isnan(values[pattern.positions])].tolist()
    ]


def mostly_parsed(cells: Cells, values: FloatArray) -> bool:
    """Tell whether the cells that gave no value are few beside those that did."""
    unparsed, is_parsed = unparsed_cells(cells, values), ~np.isnan(values)
    if not unparsed or is_parsed.sum() < max(10, len(unparsed)):
        return not unparsed  # So few values lose nothing as categories.
    # However often it occurs, one word among many numbers stands for "missing".
    return bool(
        cells.counts[is_parsed].sum() > 4 * cells.counts[unparsed].sum()
        or is_parsed.sum() > 10 * len(unparsed)
    )


def report_unparsed(
    cells: Cells, values: FloatArray, what: str, warnings: list[str], *, allowed: bool
) -> None:
    """Warn of the cells that could not be parsed, or refuse them."""
    if not (unparsed := unparsed_cells(cells, values)):
        return
    problem = (
        f"{cells.counts[unparsed].sum()} of its cells, such as "
        f"{quote(cells, unparsed)}, could not be parsed as {what}"
    )
    if not allowed:
        raise ValueError(
            f"{cells.title} must hold {what}, but {problem}. Convert them, and check "
            "that the columns are in the order used in fit."
        )
    warnings.append(
        f"{cells.title} holds {what}, but {problem}, and count as missing. Correct or "
        "blank them, or give the column a categorical dtype if it holds categories."
    )


def quote(cells: Cells, positions: Sequence[int] | np.ndarray) -> str:
    """Show the first few of some distinct cells, as they were written."""
    return ", ".join(repr(cells.distinct.spellings[i][:40]) for i in positions[:2])
