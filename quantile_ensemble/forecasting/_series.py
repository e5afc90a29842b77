"""Find the columns that name a row's series, and the steps and seasons of the time."""

from itertools import combinations
from typing import Any, NamedTuple, Self, cast

import numpy as np

from quantile_ensemble._tables.containers import named_columns
from quantile_ensemble._tables.keys import joint_codes
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.kinds.dates import DAY
from quantile_ensemble._tables.kinds.numbers import Numbers
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.forecasting._calendar import WEEK, YEAR
from quantile_ensemble.forecasting._clock import MONTH, QUARTER, Clock

_MAX_ROWS, _MAX_CANDIDATES, _MAX_COLUMNS = 20_000, 12, 4
# A few rows may repeat a series' time, as at the end of daylight saving.
_IDENTIFIED = 0.98
# A series has rows at this share of the times between its first and its last.
_MIN_DENSITY, _MIN_ROWS = 0.25, 3
_MAX_SEASON = 200
_USUAL_SEASONS = 4, 7, 12, 24, 52
_MIN_SEASONAL_CORRELATION = 0.15


def series_columns(series: Any, X: TypedTable) -> list[int]:
    """Return the positions that a ``series`` parameter stands for."""
    times = cast(Clock, X.schema.clock).columns
    if isinstance(series, str) and series == "auto":
        return _identifying_columns(X, [c for c in range(X.shape[1]) if c not in times])
    columns = named_columns("series", series, X.schema.columns)
    if set(columns) & set(times):
        raise ValueError(f"series={series!r} names a column of the time: leave it out.")
    return columns


def _identifying_columns(X: TypedTable, columns: list[int]) -> list[int]:
    """Find the fewest series in which no time repeats, from the latest rows."""
    starts = np.unique(X.times, return_index=True)[1]
    first = min(
        int(starts.searchsorted(X.shape[0] - _MAX_ROWS)), len(starts) - 2 * _MIN_ROWS
    )
    rows = np.arange(starts[first], X.shape[0])
    # No column tells a row from its copy, as when some days were loaded twice.
    cells = np.nan_to_num(X.values[rows], nan=np.inf)
    latest = X.take(rows[np.sort(np.unique(cells, axis=0, return_index=True)[1])])
    times = np.unique(latest.times, return_inverse=True)[1]

    def share_identified(codes: Rows) -> float:
        return len(np.unique(codes * len(times) + times)) / len(times)

    if share_identified(0 * times) >= _IDENTIFIED:
        return []
    labels = {
        column: np.unique(latest.values[:, column], return_inverse=True)[1]
        for column in columns
        if isinstance(X.schema.readers[column], Categories | Numbers)
    }
    lasting = [c for c in labels if labels[c].any() and _are_lasting(labels[c], times)]
    lasting = sorted(lasting, key=lambda c: -share_identified(labels[c]))[
        :_MAX_CANDIDATES
    ]
    for size in range(1, _MAX_COLUMNS + 1):
        found = []
        for chosen in combinations(sorted(lasting), size):
            codes = joint_codes(labels[column] for column in chosen)
            if share_identified(codes) >= _IDENTIFIED and _are_lasting(codes, times):
                n_numbers = sum(X.schema.readers[c].kind == "number" for c in chosen)
                found.append((n_numbers, codes.max(), chosen))
        if found:
            return list(min(found)[2])
    return []


def _are_lasting(codes: Rows, times: Rows) -> bool:
    """Tell whether the labels go on through time, and do not just come up by chance."""
    order = np.lexsort([times, codes])
    steps = np.diff(times[order])[np.diff(codes[order]) == 0]
    is_long = len(codes) >= _MIN_ROWS * (codes.max() + 1)
    return bool(is_long and len(steps) >= _MIN_DENSITY * steps.sum())


class Grid(NamedTuple):
    """Equal steps of time, and the numbers of steps in a season and in a longer one."""

    start: float
    period: float
    season: int = 1
    long_season: int = 0
    months: int = 0  # In a step, if all the times were months' starts, or all ends.

    @classmethod
    def of(cls, times: FloatArray, codes: Rows, is_dated: bool) -> Self:
        """Take the usual gap within a series, and the calendar's cycles that fit."""
        period = usual_gap(times, codes)
        if not is_dated:
            return cls(times[-1], period)
        # Months differ in length, and a rough one would drift away from the calendar.
        # But exact periods, such as 13 of four weeks in a year, are not months.
        if (_gaps(times, codes) % period).any():
            for unit in (MONTH, 2 * MONTH, QUARTER, YEAR / 2, YEAR):
                period = unit if abs(period / unit - 1) < 0.1 else period
        self = cls(times[-1], period)
        distinct = np.unique(times)
        if any(
            (_month(distinct + shift) != _month(distinct)).all()
            for shift in (-DAY, DAY)
        ):
            monthly = self._replace(months=round(period / MONTH))
            self = self if monthly.are_misdated(distinct).any() else monthly
        steps = self.steps(times)
        first, last = (
            np.full(codes.max() + 1, end) for end in (steps.max(), steps.min())
        )
        np.minimum.at(first, codes, steps)
        np.maximum.at(last, codes, steps)
        length = np.median((last - first + 1)[codes])
        # In whole weeks, so that a day keeps its weekday from year to year.
        cycles = [DAY, WEEK, YEAR if period > WEEK else 52 * WEEK]
        seasons = [n for cycle in cycles if (n := round(cycle / period)) > 1]
        season = max(
            (n for n in seasons if n <= min(_MAX_SEASON, length / 2)), default=1
        )
        longer = (n for n in seasons if season < n < length)
        return self._replace(season=season, long_season=max(longer, default=0))

    def with_season_of(self, windows: FloatArray) -> Self:
        """Look for a usual season in some series, whose times tell no date."""
        changes = np.sign(np.diff(windows))
        agreement = np.zeros(len(_USUAL_SEASONS))
        for i, season in enumerate(_USUAL_SEASONS):
            products = (changes[:, season:] * changes[:, :-season]).ravel()
            if len(products := products[~np.isnan(products)]):
                agreement[i] = products.mean() - 2 / np.sqrt(len(products))
        if agreement.max() < _MIN_SEASONAL_CORRELATION:
            return self
        # A season's multiples agree as well as it does.
        return self._replace(
            season=_USUAL_SEASONS[np.argmax(agreement > 0.8 * agreement.max())]
        )

    def steps(self, times: Any) -> Rows:
        """Return the nearest step to each time."""
        return np.round((times - self.start) / self.period).astype(np.int64)

    def are_misdated(self, times: FloatArray) -> np.ndarray:
        """Tell which times are nearest to another month's step, as 31 May is June's."""
        if not self.months:
            return np.zeros(len(times), bool)
        return _month(times) != _month(self.start) + self.months * self.steps(times)


def usual_gap(times: FloatArray, codes: Rows) -> float:
    """Return the usual gap between two times of one series."""
    gaps = _gaps(times, codes)
    return (
        float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if gaps.any() else 1.0
    )


def _gaps(times: FloatArray, codes: Rows) -> FloatArray:
    order = np.lexsort([times, codes])
    return np.diff(times[order])[np.diff(codes[order]) == 0]


def _month(times: Any) -> Rows:
    return np.floor(times).astype("M8[s]").astype("M8[M]").astype(np.int64)
