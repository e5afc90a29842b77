"""A column's cells as they came, before anything is decided about them."""

import datetime
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import count
from numbers import Integral, Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._tables.containers import (
    EXACT_INTEGERS,
    as_frame,
    densify,
    is_pandas,
    take_columns,
)
from quantile_ensemble._typing import FloatArray, Rows, Table

MARKERS = frozenset(
    "|?|??|nan|nat|n/a|n.a.|n.a|null|<na>|(null)|(blank)|\\n|#n/a|#na|#div/0!|"
    "#value!|#ref!|#name?|#num!|#null!|#nv".split("|")
)
# Among numbers these mean "missing", but among categories "NA" may be North America.
WEAK_MARKERS = frozenset(
    "na|none|nil|-|--|---|.|..|...|*|missing|unknown|not available|"
    "not applicable|no data|nd|n.d.|n/d|k.a.|tbd|undefined".split("|")
)
_SEPARATOR = "\0"
_TO_SHAPE = str.maketrans("123456789", "0" * 9)
_TYPOGRAPHY = {"−": "-", "–": "-", "—": "-", "’": "'", "\u200b": "", "\ufeff": ""}


class Distinct(NamedTuple):
    """The distinct cells of a column, and each row's position among them."""

    spellings: list[str]  # "" for a missing cell.
    numbers: FloatArray  # NaN, unless the cell is a number and not its text.
    codes: Rows


class DigitPattern(NamedTuple):
    """Distinct cells that differ only in their digits, and so parse alike."""

    positions: Rows
    texts: list[str]
    n_rows: int


@dataclass(eq=False)
class Cells:
    """One column: NumPy numbers or times, or else objects."""

    name: Any
    values: np.ndarray
    is_categorical: bool = False
    title: str = ""
    # Typed dates with a time zone have their values in UTC, and these besides.
    zone: str | None = None
    local: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.title = self.title or column_title(self.name)
        if self.values.dtype.kind == "c":
            raise ValueError(
                f"Complex data not supported. {self.title} holds complex numbers: pass "
                "their real and imaginary parts as two columns."
            )

    @property
    def is_typed(self) -> bool:
        """Whether NumPy knows the cells as numbers or times."""
        return self.values.dtype.kind in "biufmM"

    @cached_property
    def distinct(self) -> Distinct:
        """The cells without their repeats, so that each is parsed once."""
        if self.is_typed:
            unique, codes = np.unique(self.values, return_inverse=True)
            cells = list(unique) if unique.dtype.kind in "mM" else unique.tolist()
        else:
            try:
                cells, codes = factorize(self.values.tolist())
            except TypeError:  # Lists and the like can only be categories.
                cells, codes = factorize([_spell(cell) for cell in self.values])
        if set(map(type, cells)) <= {str}:
            return Distinct(cells, np.full(len(cells), np.nan), codes)
        numbers = np.array([_as_number(cell) for cell in cells])
        return Distinct([_spell(cell) for cell in cells], numbers, codes)

    @cached_property
    def counts(self) -> Rows:
        """The rows that hold each distinct cell."""
        return np.bincount(self.distinct.codes)

    @cached_property
    def texts(self) -> list[str]:
        """The distinct cells in plain lower-case characters, with no stray spaces."""
        return normalize_text(self.distinct.spellings)

    @cached_property
    def patterns(self) -> list[DigitPattern]:
        """The distinct cells that are text and no marker, grouped by their pattern."""
        patterns = _SEPARATOR.join(self.texts).translate(_TO_SHAPE).split(_SEPARATOR)
        patterns, codes = factorize(patterns)
        is_text = np.isnan(self.distinct.numbers)
        order = np.flatnonzero(is_text)[np.argsort(codes[is_text], kind="stable")]
        texts = np.array(self.texts, dtype=object)
        return [
            DigitPattern(
                positions, texts[positions].tolist(), int(self.counts[positions].sum())
            )
            for positions in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
            if len(positions) and not is_marker(patterns[codes[positions[0]]])
        ]

    def preview(self) -> "Cells":
        """Return a few of the distinct texts, which is enough to rule a kind out."""
        spellings, numbers, _ = self.distinct
        texts = np.flatnonzero(np.isnan(numbers))
        few = [spellings[i] for i in some_of(texts, 200)]
        return Cells(self.name, np.array(["", *few], dtype=object))


def column_title(name: Any) -> str:
    """Return the words by which a message names a column."""
    return f"Column {name!r} of X"


def columns_of(X: Table) -> Iterator[Cells]:
    """Yield the columns of a checked table."""
    if is_pandas(X) and all(
        isinstance(dtype, np.dtype) and dtype.kind in "biufO" for dtype in X.dtypes
    ):
        yield from (Cells(name, column.to_numpy()) for name, column in X.items())
        return
    frame = as_frame(X)
    if frame is None:
        for position, values in enumerate(densify(X).T):
            yield Cells(position, values)
        return
    yield from map(cells_of, frame.iter_columns())


def column_of(X: Table, position: int) -> Cells:
    """Return one column of a checked table."""
    (cells,) = columns_of(take_columns(X, slice(position, position + 1)))
    if as_frame(X) is None:
        cells.name, cells.title = position, column_title(position)
    return cells


def cells_of(series: Any) -> Cells:
    """Return the cells of a narwhals series."""
    is_categorical = isinstance(series.dtype, nw.Categorical | nw.Enum)
    cells = Cells(series.name, _to_numpy(series, is_categorical), is_categorical)
    if zone := getattr(series.dtype, "time_zone", None):
        cells.zone, cells.local = zone, series.dt.replace_time_zone(None).to_numpy()
    return cells


def factorize(items: Sequence[Hashable]) -> tuple[list[Any], Rows]:
    """Return the distinct items in order of appearance, and each item's position."""
    position: dict[Hashable, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(position.__getitem__, items), np.intp, len(items))
    return list(position), codes


def normalize_text(spellings: Sequence[str], *, keep_case: bool = False) -> list[str]:
    """Remove the differences of case, spacing and typography between spellings."""
    text = _SEPARATOR.join(spellings)
    if text.count(_SEPARATOR) >= len(spellings):  # Fixed-width exports pad with it.
        text = _SEPARATOR.join(s.replace(_SEPARATOR, "") for s in spellings)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        digits = {c: str(int(c)) for c in set(text) if c.isdecimal() and c > "9"}
        for old, new in (_TYPOGRAPHY | digits).items():
            text = text.replace(old, new)
    text = " ".join((text if keep_case else text.casefold()).split())
    for padded in (f" {_SEPARATOR}", f"{_SEPARATOR} "):
        text = text.replace(padded, _SEPARATOR)
    return text.split(_SEPARATOR)[: len(spellings)]


def is_marker(text: str) -> bool:
    """Tell whether normalized text stands for a missing number or date."""
    return text in MARKERS or text in WEAK_MARKERS


def _to_numpy(series: Any, is_categorical: bool) -> np.ndarray:
    if (is_categorical or series.dtype.is_integer()) and series.null_count():
        # A missing value would turn large integers into floats, which merges them, and
        # pyarrow would put another category in its place.
        present = series.drop_nulls().to_numpy()
        is_large = present.dtype.kind in "iu" and (abs(present) > EXACT_INTEGERS).any()
        if is_large or (is_categorical and series.implementation.is_pyarrow()):
            values = np.full(len(series), None)
            values[~series.is_null().to_numpy()] = present.tolist()
            return values
    if isinstance(series.dtype, nw.Struct):
        return np.fromiter(series.to_list(), object)
    values = series.to_numpy()
    # polars spreads an array over a second axis.
    return values if values.ndim == 1 else np.fromiter(values, object)


def _as_number(cell: Any) -> float:
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if isinstance(cell, np.timedelta64):
        return cell / np.timedelta64(1, "s")
    return float(cell) if isinstance(cell, Real | Decimal | np.bool_) else np.nan


def _spell(cell: Any) -> str:
    """Write a cell as text, so that 1, 1.0 and "1" are the same category."""
    if isinstance(cell, str):
        return str(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    try:
        if cell is None or cell != cell:
            return ""
    except TypeError:  # pandas.NA has no truth value.
        return ""
    except ValueError:  # Nor has an array.
        return str(cell)
    if isinstance(cell, bool | np.bool_ | np.timedelta64):
        return str(cell)
    is_whole = isinstance(cell, Integral) or (
        isinstance(cell, Real) and float(cell).is_integer()
    )
    return str(int(cell)) if is_whole else str(cell)
