"""Read each column of a table as numbers, dates or labels."""

import datetime
import re
from collections.abc import Iterator
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from quantile_ensemble._table import as_frame, densify
from quantile_ensemble._typing import FloatArray, Table

Kind = Literal["number", "date", "label", "empty", "number as text", "date as text"]
MISSING_LABEL = "<missing>"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class Column(NamedTuple):
    """A column's values: floats, NumPy times, or objects with None for missing."""

    name: Any
    values: np.ndarray
    is_categorical: bool = False


def read_columns(X: Table) -> Iterator[Column]:
    """Yield the columns of a checked table."""
    frame = as_frame(X)
    if frame is None:
        for position, values in enumerate(densify(X).T):
            yield Column(position, _normalize(position, values))
        return
    for series in frame.iter_columns():
        is_categorical = isinstance(series.dtype, nw.Categorical | nw.Enum)
        values = _normalize(series.name, series.to_numpy())
        yield Column(series.name, values, is_categorical)


def infer_kind(column: Column) -> Kind:
    """Decide how to read a column, from its type and its training values."""
    values = column.values
    present = values[~_is_missing(values)]
    if not len(present):
        return "empty"
    if column.is_categorical:
        return "label"
    if values.dtype.kind != "O":
        return "date" if values.dtype.kind == "M" else "number"
    if all(
        isinstance(v, Real | Decimal | np.bool_ | datetime.timedelta) for v in present
    ):
        return "number"
    return _infer_from_text(present[:: len(present) // 1000 + 1])


def convert(column: Column, kind: Kind) -> np.ndarray:
    """Read a column as numbers, seconds or labels, whichever its kind calls for."""
    parse = {"number as text": _to_number, "date as text": _to_seconds}.get(kind)
    if parse is not None and column.values.dtype.kind == "O":
        # A marker such as "?" parses to None, and so is missing.
        parsed = np.array([parse(value) for value in column.values], dtype=np.float64)
        return as_numbers(column._replace(values=parsed))
    if kind in ("label", "empty"):
        return as_labels(column)
    return _as_seconds(column) if kind.startswith("date") else as_numbers(column)


def check_columns(X: Table) -> None:
    """Refuse a checked table that has a column which cannot be read."""
    for column in read_columns(X):
        convert(column, infer_kind(column))


def as_numbers(column: Column) -> FloatArray:
    """Read a column as floats, with NaN for missing and seconds for durations."""
    values = column.values
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind == "M":
        raise _wrong_kind(column, "numbers", "dates")
    if values.dtype.kind == "O":
        cells = [
            v.total_seconds() if isinstance(v, datetime.timedelta) else v
            for v in values
        ]
        try:
            values = np.array(cells, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise _wrong_kind(column, "numbers", f"something else ({error})") from None
    if np.isinf(values).any():
        raise ValueError(
            f"Column {column.name!r} of X contains infinity. Replace it by a finite "
            "number, or by NaN to mark it as missing."
        )
    return values


def _as_seconds(column: Column) -> FloatArray:
    """Read a column of dates as seconds since 1970 in UTC, with NaN for missing."""
    values = column.values
    if values.dtype.kind == "M":
        return (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    seconds = np.full(len(values), np.nan)
    for row in np.flatnonzero(~_is_missing(values)):
        if (value := _to_seconds(values[row])) is None:
            raise _wrong_kind(column, "dates", repr(values[row]))
        seconds[row] = value
    return seconds


def as_labels(column: Column) -> np.ndarray:
    """Read a column as text, so that 1, 1.0 and "1" are the same label."""
    labels = np.array([_to_label(value) for value in column.values], dtype=object)
    labels[_is_missing(column.values)] = MISSING_LABEL
    return labels


def _infer_from_text(cells: np.ndarray) -> Kind:
    most = 0.8 * len(cells)
    if sum(_to_seconds(cell) is not None for cell in cells) > most:
        return "date as text"
    numbers = [number for cell in cells if (number := _to_number(cell)) is not None]
    # Whole numbers that were kept as text, and that repeat, are codes.
    repeat = 2 * len(set(numbers)) <= len(numbers)
    are_codes = repeat and all(map(float.is_integer, numbers))
    return "number as text" if len(numbers) > most and not are_codes else "label"


def _normalize(name: Any, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: split column {name!r} in two.")
    if values.dtype.kind in "biuf":
        return values.astype(np.float64)
    if values.dtype.kind in "mM":
        return values
    return np.fromiter(map(_none_if_missing, values.tolist()), object, len(values))


def _none_if_missing(value: Any) -> Any:
    try:
        return None if value != value else value
    except TypeError:  # pandas.NA has no truth value.
        return None
    except ValueError:  # Nor has an array, which is then a label.
        return value


def _is_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return np.array([value is None for value in values], dtype=bool)
    return np.isnan(values)


def _to_label(value: Any) -> str:
    if isinstance(value, str):
        return value
    is_whole = isinstance(value, Real | np.bool_) and float(value).is_integer()
    return str(int(value) if is_whole else value)


def _to_number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _to_seconds(value: Any) -> float | None:
    text = str(value)
    if not _ISO_DATE.fullmatch(text):
        return None
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return (
        moment.replace(tzinfo=moment.tzinfo or _EPOCH.tzinfo) - _EPOCH
    ).total_seconds()


def _wrong_kind(column: Column, expected: str, found: str) -> ValueError:
    return ValueError(
        f"Column {column.name!r} of X must hold {expected}, but holds {found}. Convert "
        "it, and check that the columns are in the order used in fit."
    )
