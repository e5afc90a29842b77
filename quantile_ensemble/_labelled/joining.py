"""Join the forecasts of several models into one table."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from quantile_ensemble._labelled.names import (
    POINT_NAMES,
    as_level,
    has_nixtla_keys,
    plain_name,
    read_label,
)
from quantile_ensemble._maths.levels import check_levels
from quantile_ensemble._tables.cells import Cells, cells_of, columns_of
from quantile_ensemble._tables.containers import as_frame, check_table, is_pandas
from quantile_ensemble._tables.keys import Keys
from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble.aggregators._forecasts import column_name


def stack_forecasts(
    forecasts: Any, features: Table = None, *, quantiles: Any = None
) -> Table:
    """Join several models' forecasts into the table that a combiner takes.

    Tables are matched row by row on the key columns that they share, such as an id and
    a date, or else on their index. Arrays, and frames with neither, are matched by
    position. The longest table must have all the rows, and those that another lacks
    become NaN.

    Parameters
    ----------
    forecasts : dict of str to table, or array of shape (n_samples, n_models, n_levels)
        Each model's forecasts, by its name. A frame's columns are levels, such as 0.1,
        "0.1" or ("y", 0.1), as Chronos, AutoGluon and sktime write them. A column
        "predictions" or "mean", or a 1-D array, is a point forecast. A frame whose
        columns already name their models, as statsforecast's do, keeps those names.
    features : table of shape (n_samples, n_features), default=None
        More columns, on which the weights may depend.
    quantiles : array-like of float, default=None
        The levels of the columns of any 2-D array in the dict.

    Returns
    -------
    data frame or ndarray
        From a dict, a frame with columns such as "name_q0.1", and then all the other
        columns, for :class:`ForecastCombiner`. From a 3-D array, the matrix that an
        aggregator takes, with NaN for an absent forecast. Give that aggregator
        ``n_models``, so that it knows where the forecasts end.

    Examples
    --------
    >>> stack_forecasts({"a": [[1, 3], [2, 4]], "b": [2, 3]}, quantiles=[0.1, 0.9])
       a_q0.1  a_q0.9  b_q0.5
    0     1.0     3.0     2.0
    1     2.0     4.0     3.0
    >>> stack_forecasts([[[1, 2], [3, 4]]], features=[[9]])
    array([[1., 2., 3., 4., 9.]])
    """
    if not isinstance(forecasts, Mapping):
        if quantiles is not None:
            raise ValueError(
                "quantiles names the columns of a dict's arrays: pass one."
            )
        return _as_matrix(forecasts, features)
    if not forecasts:
        raise ValueError("forecasts is empty: give it a table for each model.")
    backend = _backend([*forecasts.values(), features])
    levels = None if quantiles is None else check_levels(quantiles)
    parts = [_Part.of(str(name), t, levels, backend) for name, t in forecasts.items()]
    longest = max(parts, key=lambda p: (p.n_rows, 2 if p.keys else p.index is not None))
    if features is not None:
        parts.append(_Part.of_features(features, backend))
    return _join(parts, longest, backend)


@dataclass(frozen=True, eq=False)
class _Part:
    """One table: its forecasts under their new names, and its other columns."""

    name: str
    n_rows: int
    forecasts: dict[str, FloatArray]
    columns: dict[Any, Any]  # Of narwhals' series.
    index: Any = None  # That of pandas, if it does more than count the rows.
    is_features: bool = False

    @classmethod
    def of(cls, name: str, table: Any, levels: FloatArray | None, backend: Any) -> Self:
        if (frame := _frame(table)) is None:
            return cls(name, len(table), _of_array(name, table, levels), {})
        columns, index = _columns_and_index(frame, backend)
        last = {c: c[-1] if isinstance(c, tuple) else c for c in columns}
        found = [(level, c) for c in columns if (level := as_level(last[c]))]
        points = [c for point in POINT_NAMES for c in columns if last[c] == point]
        if points and 0.5 not in dict(found):
            found.append((0.5, points[0]))
        if len(dict(found)) < len(found):
            raise ValueError(
                f"The table of {name!r} has several columns for one level. Pass the "
                "forecasts of one variable."
            )
        if not (found or has_nixtla_keys(columns) or any(map(read_label, columns))):
            raise ValueError(
                f"No column of the table of {name!r} is a level such as 0.1, or is "
                f"called 'predictions' or 'mean': it has {list(columns)[:10]}. Rename "
                "them, or pass its values as an array, with quantiles=."
            )
        forecasts = {
            column_name(name, level): columns[c].cast(nw.Float64).to_numpy()
            for level, c in sorted(found)
        }
        taken = {*points, *dict(found).values()}
        if "target_name" in columns and columns["target_name"].n_unique() == 1:
            taken.add("target_name")  # Chronos says what it forecast.
        others = {c: series for c, series in columns.items() if c not in taken}
        return cls(name, frame.shape[0], forecasts, others, index)

    @classmethod
    def of_features(cls, table: Any, backend: Any) -> Self:
        if (frame := _frame(table)) is None:
            columns = {f"x{c.name}": c.values for c in columns_of(check_table(table))}
            frame = nw.from_dict(columns, backend=backend).to_native()
        return cls(
            "features", len(frame), {}, *_columns_and_index(frame, backend), True
        )

    @property
    def keys(self) -> list[Any]:
        """The columns that may tell its rows apart."""
        return [c for c, series in self.columns.items() if not series.dtype.is_float()]

    def rows_for(self, base: "_Part") -> Rows:
        """Find its row for each of another table's, or -1."""
        shared = [c for c in self.keys if c in base.keys]
        by_index = not shared and self.index is not None and base.index is not None
        own, wanted = (part.row_keys(shared, by_index) for part in (self, base))
        position = {key: row for row, key in enumerate(own)}
        if len(position) == len(own) and (shared or by_index):
            strays = position.keys() - set(wanted)
            if strays and not (self.is_features and position.keys() >= set(wanted)):
                raise ValueError(
                    f"{self.name!r} has {len(strays)} rows that {base.name!r} lacks, "
                    f"such as {min(strays)!r}. Give both the same "
                    f"{shared or 'index'}, or drop those rows."
                )
            return np.array([position.get(key, -1) for key in wanted])
        have_own_keys = all(part.varying_keys() - {*shared} for part in (self, base))
        if own != wanted or (have_own_keys and not self.is_features):
            raise ValueError(
                f"The {self.n_rows} rows of {self.name!r} cannot be matched with the "
                f"{base.n_rows} of {base.name!r}: the key columns that they share, "
                f"{shared}, do not tell the rows apart. Give the keys the same names "
                "in both, or pass tables of the same rows in order, without keys."
            )
        return np.arange(self.n_rows)

    def row_keys(self, columns: list[Any], by_index: bool) -> list[Any]:
        if by_index:
            return self.index.tolist()
        keys = Keys.of_cells([cells_of(self.columns[c]) for c in columns], self.n_rows)
        return [keys.distinct[code] for code in keys.codes]

    def varying_keys(self) -> set[Any]:
        return {c for c in self.keys if self.columns[c].n_unique() > 1}


def _join(parts: list[_Part], base: _Part, backend: Any) -> Table:
    forecasts, others, index = {}, dict(base.columns), base.index
    for part in parts:
        rows = np.arange(base.n_rows) if part is base else part.rows_for(base)
        is_present = rows >= 0
        if index is None and part.index is not None and not base.keys:
            index = part.index  # It was matched by position.
        for name, values in part.forecasts.items():
            forecasts[name] = np.where(is_present, values[rows], np.nan)
        for name, series in part.columns.items():
            series = series[rows.clip(0)]
            if name in others:
                _require_equal(name, others[name], series, is_present)
            else:
                others[name] = _blanked(series, ~is_present)
    if clash := forecasts.keys() & others.keys():
        raise ValueError(f"Two tables give the column {clash.pop()!r}. Rename a model.")
    others = {name: nw.maybe_reset_index(series) for name, series in others.items()}
    joined = nw.from_dict(forecasts | others, backend=backend).to_native()
    has_index = index is not None and is_pandas(joined)
    return joined.set_axis(index) if has_index else joined


def _blanked(series: Any, is_absent: np.ndarray) -> Any:
    if not is_absent.any():
        return series
    cells = [None if a else c for a, c in zip(is_absent, series.to_list(), strict=True)]
    return nw.new_series(series.name, cells, backend=series.implementation)


def _require_equal(name: Any, first: Any, second: Any, rows: np.ndarray) -> None:
    if first.dtype.is_numeric() and second.dtype.is_numeric():
        one, other = (
            each.cast(nw.Float64).to_numpy()[rows] for each in (first, second)
        )
        is_equal = np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)
    else:
        keys = (Keys.of_cells([cells_of(each)], len(rows)) for each in (first, second))
        is_equal = np.array_equal(*(np.array(k.distinct)[k.codes][rows] for k in keys))
    if not is_equal:
        raise ValueError(
            f"Several tables have a column {name!r}, with different values. If it is "
            "a key, give it a type of integers, text or dates. Else rename it in each, "
            "or drop it."
        )


def _backend(tables: list[Any]) -> Any:
    """Return the library of the first frame, or else one that is installed."""
    for table in tables:
        if (frame := _frame(table)) is not None:
            return "pandas" if is_pandas(frame) else as_frame(frame).implementation
    return "polars" if find_spec("polars") and not find_spec("pandas") else "pandas"


def _frame(table: Any) -> Table:
    """Return a data frame as it is, pandas' series as one, and None for the rest."""
    if nw.dependencies.is_pandas_series(table):
        return table.to_frame("predictions")
    return table if is_pandas(table) or as_frame(table) is not None else None


def _columns_and_index(frame: Table, backend: Any) -> tuple[dict[Any, Any], Any]:
    """Return a frame's columns, with those of an index of several levels."""
    index = None
    if is_pandas(frame):
        import pandas as pd

        frame = pd.DataFrame(frame)  # AutoGluon's subclass insists on its index.
        if frame.index.nlevels > 1:
            frame = frame.reset_index()
        elif not frame.index.equals(pd.RangeIndex(len(frame))):
            index, frame = frame.index, frame.reset_index(drop=True)
        columns = {
            plain_name(name): nw.from_native(series, series_only=True)
            for name, series in frame.items()
        }
    else:
        columns = as_frame(frame).to_dict()
    backend = nw.Implementation.from_backend(backend)
    return {
        name: series
        if series.implementation is backend
        else nw.new_series(str(name), series.to_list(), backend=backend)
        for name, series in columns.items()
    }, index


def _of_array(
    name: str, table: Any, levels: FloatArray | None
) -> dict[str, FloatArray]:
    values = np.asarray(table, dtype=np.float64)
    if values.ndim == 1:
        return {column_name(name, 0.5): values}
    if levels is None or values.shape[1:] != levels.shape:
        raise ValueError(
            f"The forecasts of {name!r} have shape {values.shape}, and no names. Pass "
            "the level of each column as quantiles=, or pass a frame whose columns "
            "are the levels."
        )
    return {column_name(name, level): values[:, i] for i, level in enumerate(levels)}


def _as_matrix(forecasts: Any, features: Table) -> np.ndarray:
    if isinstance(forecasts, list | tuple) and any(
        _frame(each) is not None for each in forecasts
    ):
        raise ValueError(
            "forecasts is a list of tables. Pass a dict that names each model: "
            "stack_forecasts({'name': table, ...})."
        )
    forecasts = np.asarray(forecasts, dtype=np.float64)
    if forecasts.ndim != 3:
        raise ValueError(
            f"forecasts must have shape (rows, models, levels); got {forecasts.shape}. "
            "Point forecasts need no stacking: pass them as X, with n_models=None. For "
            "one table for each model, pass a dict."
        )
    columns = [forecasts.reshape(len(forecasts), -1)]
    if features is not None:
        features = check_table(features)
        if features.shape[0] != len(forecasts):
            raise ValueError(
                f"features has {features.shape[0]} rows and forecasts has "
                f"{len(forecasts)}: they must describe the same rows."
            )
        columns += map(_stackable, columns_of(features))
    return np.column_stack(columns)


def _stackable(cells: Cells) -> np.ndarray:
    """Return a column that loses nothing beside floats."""
    kind = cells.values.dtype.kind
    if kind in "mM":
        return cells.values.astype(f"{kind}8[us]").astype(object)
    return cells.values if kind in "biuf" else cells.values.astype(object)
