"""Decide which columns of a table are whose forecasts, and which are features."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from quantile_ensemble._labelled.layout import TableLayout
from quantile_ensemble._labelled.names import (
    WITH_BARE_POINTS,
    Label,
    Spelling,
    has_nixtla_keys,
    is_surely_a_forecast,
    may_be_a_forecast,
    plain_name,
    read_label,
)
from quantile_ensemble._maths.levels import check_grid
from quantile_ensemble._tables.cells import column_title
from quantile_ensemble._tables.containers import named_columns
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.keys import Keys
from quantile_ensemble._tables.kinds.base import Empty
from quantile_ensemble._tables.kinds.numbers import Numbers
from quantile_ensemble._tables.reading import ColumnRoles
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.aggregators._layout import find_layout
from quantile_ensemble.forecasting._time_columns import in_time_order, roles_of
from quantile_ensemble.forecasting._windows import Windows

_Labels: TypeAlias = dict[int, Label]
# A column with no label is a point forecast if its error is at most so many times the
# best column's, or a share of a constant's.
_TIMES_THE_BEST, _SHARE_OF_A_CONSTANT, _SHARE_OF_ZERO = 2.0, 0.5, 0.75
_NEARLY_ALL = 0.98
_ADVICE = (
    "Name a forecast's column like 'name_q0.1' or 'name-lo-80', or make the table "
    "with stack_forecasts({'name': table, ...})."
)


@dataclass(frozen=True, eq=False)
class ForecastColumns(ColumnRoles):
    """What a combiner's parameters say of its table."""

    time: Any
    series: Any
    origin: Any
    n_models: int | None
    quantiles: Any

    def mark(self, table: TypedTable, warnings: list[str]) -> None:
        """Give a parsed table's schema any clock."""
        roles_of(self.time).mark(table, warnings)

    def arrange(self, data: Data) -> Data:
        """Sort any rows in time, and give the schema its layout."""
        data = data if self.time is None else in_time_order(data)
        X, names = data.X, data.X.schema.columns
        time, series, origin = (
            named_columns(part, getattr(self, part), names)
            for part in ("time", "series", "origin")
        )
        if len(keys := {*time, *series, *origin}) < len(time + series + origin):
            raise ValueError("time, series and origin must name different columns.")
        others = [i for i in range(len(names)) if i not in keys]
        if X.schema.names is not None:
            _refuse_the_target(data, [i for i in others if not read_label(names[i])])
        labels = self._labels(data, others)
        features = [i for i in others if i not in labels]
        models, windows = _models(labels, X), None
        if origin:
            windows, X = Windows.of(X, origin[0], Keys.of(X.raw, series))
        layout = TableLayout(
            names,
            models,
            self._levels(models, X),
            _spelling(labels, names),
            features,
            time,
            series,
            windows,
            by_name=bool(keys) or any(map(read_label, names)),
        )
        # A model that has not yet made a forecast at some level may do so later.
        readers = tuple(
            Numbers() if i in labels and reader == Empty() else reader
            for i, reader in enumerate(X.schema.readers)
        )
        schema = replace(X.schema, readers=readers, layout=layout)
        return replace(data, X=replace(X, schema=schema))

    def _labels(self, data: Data, columns: list[int]) -> _Labels:
        schema = data.X.schema
        read = {i: read_label(schema.columns[i]) for i in columns}
        labels = {i: label for i, label in read.items() if label}
        numbers = [i for i in columns if schema.readers[i].kind in ("number", "empty")]
        is_plain = schema.names is None or len(numbers) == len(schema.columns)
        if not labels and (self.n_models or is_plain):
            for i in [] if self.n_models else columns:
                _refuse_unplaced(schema.columns[i], is_near=True)
            _refuse_rising(
                data, [] if self.n_models or self.quantiles is not None else columns
            )
            return self._by_position(data.X, columns)
        bare = [i for i in numbers if i not in labels]
        labels |= _points(data, labels, bare)
        if not labels:
            raise ValueError(f"No column of X holds forecasts of y. {_ADVICE}")
        n_models = len({label.model for label in labels.values()})
        if self.n_models not in (None, n_models):
            raise ValueError(
                f"n_models={self.n_models}, but the columns of X name {n_models} "
                "models. Leave it out: it is for a matrix with no names."
            )
        return labels

    def _by_position(self, X: TypedTable, columns: list[int]) -> _Labels:
        """Read a plain matrix as the aggregators do."""
        levels = check_grid(self.quantiles)
        found = find_layout(X.values[:, columns], self.n_models, levels)
        if found.n_models is None:
            return {
                i: Label(_model_name(X.schema.columns[i]), None, "name_q0.1")
                for i in columns
            }
        return {
            columns[place]: Label(f"model_{model}", float(level), "name_q0.1")
            for model, places in enumerate(found.positions(len(levels)))
            for place, level in zip(places, levels, strict=True)
        }

    def _levels(self, models: dict[str, dict[float, int]], X: TypedTable) -> FloatArray:
        given = {
            level
            for columns in models.values()
            for level, i in columns.items()
            if X.schema.readers[i] != Empty()
        }
        if self.quantiles is not None or given == {0.5}:
            return check_grid(self.quantiles)
        return np.array(sorted(given))


def _points(data: Data, labels: _Labels, bare: list[int]) -> _Labels:
    """Find the point forecasts among the columns of numbers that have no label."""
    names, values = data.X.schema.columns, data.X.values
    spellings = {label.model: label.spelling for label in labels.values()}
    errors = {i: _error(values[:, i], data.y) for i in [*labels, *bare]}
    constant = _error(np.median(data.y), data.y)
    best = min([constant, *errors.values()])
    limit = max(_TIMES_THE_BEST * best, _SHARE_OF_A_CONSTANT * constant)
    if not labels:  # Then a poor forecaster is likelier than a feature of y's size.
        limit = max(2 * limit, _SHARE_OF_ZERO * _error(0, data.y))
    may_be_bare = not labels or _spelling(labels, names) in WITH_BARE_POINTS
    _refuse_rising(data, [i for i in bare if errors[i] <= 2 * limit])
    points = {}
    for i in bare:
        model = _model_name(names[i])
        if model in spellings:
            points[i] = Label(model, None, spellings[model])
            continue
        _refuse_unplaced(names[i], is_near=errors[i] <= 2 * limit)
        is_flag = set(values[:, i]) == {0, 1}
        if may_be_bare and errors[i] <= limit and not is_flag:
            points[i] = Label(model, None, "name-lo-80")
    return points


def _error(forecasts: Any, y: FloatArray) -> float:
    errors = np.abs(y - forecasts)
    return np.inf if np.isnan(errors).all() else float(np.nanmean(errors))


def _model_name(column: Any) -> str:
    column = plain_name(column)
    return f"model_{column}" if isinstance(column, Integral) else str(column)


def _refuse_unplaced(name: Any, *, is_near: bool) -> None:
    if is_surely_a_forecast(name) or (is_near and may_be_a_forecast(name)):
        raise _unplaced(name)


def _refuse_rising(data: Data, columns: list[int]) -> None:
    """Refuse columns such as "m_10", "m_50" and "m_90" that rise as quantiles do."""
    names, by_stem = data.X.schema.columns, defaultdict(list)
    for i in columns:
        if match := re.fullmatch(r"(.*\D)(\d\d?)", str(names[i])):
            by_stem[match[1]].append((int(match[2]), i))
    for found in by_stem.values():
        numbers, positions = zip(*sorted(found), strict=True)
        rises = np.diff(data.X.values[:, positions]) >= 0
        if numbers[0] + numbers[-1] == 100 and rises.mean() > _NEARLY_ALL:
            raise _unplaced(names[positions[0]])


def _unplaced(name: Any) -> ValueError:
    return ValueError(
        f"{column_title(name)} looks like a forecast, but its model and level cannot "
        f"be read from its name. {_ADVICE} If it is a feature, rename it."
    )


def _refuse_the_target(data: Data, columns: list[int]) -> None:
    """Know it by its name, or by its values where those are not the commonest one."""
    schema, (values, counts) = data.X.schema, np.unique(data.y, return_counts=True)
    rows = data.y != values[counts.argmax()]
    known = {schema.target_name, "y" if has_nixtla_keys(schema.columns) else None}
    for i in columns:
        is_equal = np.isclose(data.X.values[rows, i], data.y[rows], rtol=1e-6, atol=0)
        name = plain_name(schema.columns[i])
        is_named = isinstance(name, str) and name in known
        if is_named or is_equal.sum() > _NEARLY_ALL * len(is_equal):
            raise ValueError(
                f"{column_title(name)} is the target itself, which will not be known "
                "when you predict. Drop it from X, or rename it if it is not."
            )


def _models(labels: _Labels, X: TypedTable) -> dict[str, dict[float, int]]:
    """Gather each model's columns. A point forecast stands in for a missing median."""
    names, found = X.schema.columns, defaultdict[str, dict[float | None, int]](dict)
    for i, (model, level, _) in sorted(labels.items()):
        if (kind := X.schema.readers[i].kind) not in ("number", "empty"):
            raise ValueError(
                f"{column_title(names[i])} is a forecast, but it holds {kind}s. "
                "Convert it to numbers."
            )
        if (other := found[model].setdefault(level, i)) != i:
            raise ValueError(
                f"The columns {names[other]!r} and {names[i]!r} of X are the same "
                f"forecast of {model!r}. Drop or rename one."
            )
    models = {}
    for model, columns in found.items():
        by_level = {0.5: columns[None]} if None in columns else {}
        by_level |= {level: i for level, i in columns.items() if level is not None}
        if np.isnan(X.values[:, list(by_level.values())]).all():
            raise ValueError(
                f"The model {model!r} has no forecast in any row, so nothing can be "
                "learned of it. Drop its columns."
            )
        models[model] = dict(sorted(by_level.items()))
    return models


def _spelling(labels: _Labels, names: list[Any]) -> Spelling:
    """Return the commonest, but any that forecasting libraries read comes first."""
    counts = Counter(label.spelling for label in labels.values())
    if has_nixtla_keys(names):
        counts.setdefault("name-lo-80", 0)
    return max(counts, key=lambda each: (each in WITH_BARE_POINTS, counts[each]))
