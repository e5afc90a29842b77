"""Backtests: forecasts of several steps ahead, made from each of several origins."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self, cast

import numpy as np

from quantile_ensemble._tables.cells import column_of, column_title
from quantile_ensemble._tables.keys import Keys
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Split
from quantile_ensemble.forecasting._clock import Clock
from quantile_ensemble.forecasting._series import usual_gap

# A fold that learns from less of the rows than this says little of the final model.
_MIN_TRAINING_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Windows:
    """Gives each row its origin, as a time in the origin's column of the values."""

    column: int
    period: float
    horizon: float
    last_times: dict[str, float]

    @classmethod
    def of(cls, X: TypedTable, column: int, series: Keys) -> tuple[Self, TypedTable]:
        """Learn from backtests, and return them with their origins read."""
        readers = list(X.schema.readers)
        readers[column] = readers[cast(Clock, X.schema.clock).column]
        X = replace(X, schema=replace(X.schema, readers=tuple(readers)))
        origins, times = _read_origins(X, column), X.times
        last_times = np.full(len(series.distinct), -np.inf)
        np.maximum.at(last_times, series.codes, times)
        period = usual_gap(np.r_[times, origins], np.tile(series.codes, 2))
        horizon = float((times - origins).max())
        self = cls(column, period, horizon, series.paired_with(last_times))
        return self, self._with_origins(X, origins)

    def read(self, X: TypedTable) -> TypedTable:
        """Read the origins of new rows."""
        return self._with_origins(X, _read_origins(X, self.column))

    def infer(self, X: TypedTable, series: Keys) -> TypedTable:
        """Give origins to rows that came without: one for each series.

        That is the series' last time in fit, if all its rows are within the horizon
        of that. Else the forecast is a later one, made just before its first row.
        """
        first, last = np.full((2, len(series.distinct)), [[np.inf], [-np.inf]])
        np.minimum.at(first, series.codes, X.times)
        np.maximum.at(last, series.codes, X.times)
        first, last = first[series.codes], last[series.codes]
        known = series.look_up(self.last_times, np.inf)
        follows = (known < first) & (last - known < self.horizon + self.period / 2)
        return self._with_origins(X, np.where(follows, known, first - self.period))

    def origins(self, X: TypedTable) -> FloatArray:
        """Return the time from which each row was forecast."""
        return X.values[:, self.column]

    def steps(self, X: TypedTable) -> FloatArray:
        """Return how many periods ahead each row was forecast."""
        return (X.times - self.origins(X)) / self.period

    def folds(self, n_folds: int, X: TypedTable) -> list[Split]:
        """Test blocks of origins, each on the outcomes known at its first. Or none."""
        origins, times = self.origins(X), X.times
        distinct = np.unique(origins)
        n_known = np.searchsorted(np.sort(times), distinct, side="right")
        usable = distinct[n_known >= max(2, _MIN_TRAINING_SHARE * len(times))]
        usable = usable[usable > distinct[0]]
        cuts = [block[0] for block in np.array_split(usable, n_folds) if len(block)]
        return [
            (
                np.flatnonzero((times <= start) & (origins < start)),
                np.flatnonzero((start <= origins) & (origins < end)),
            )
            for start, end in pairwise([*cuts, np.inf])
        ]

    def _with_origins(self, X: TypedTable, origins: FloatArray) -> TypedTable:
        values = X.values.copy()
        values[:, self.column] = origins
        return replace(X, parsed=values)


def _read_origins(X: TypedTable, column: int) -> FloatArray:
    """Read a column just as that of the time is read."""
    clock, values = cast(Clock, X.schema.clock), X.values.copy()
    title = column_title(X.schema.columns[column])
    values[:, clock.column] = X.schema.readers[column].read(
        column_of(X.raw, column), []
    )
    if n_missing := np.isnan(values[:, clock.column]).sum():
        raise ValueError(
            f"{title} is the origin, but it is missing or unreadable in {n_missing} "
            "of the rows. Write it as the time is written, or drop those rows."
        )
    origins = clock.read(values)
    if n_late := (origins > X.times).sum():
        raise ValueError(
            f"{title} is the origin, but it is later than the time in {n_late} of the "
            "rows. The origin is when a forecast was made, and the time is what it "
            "was made for."
        )
    return origins
