"""The outcomes of each series so far, and what they say of a row from its origin."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.keys import Keys
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.forecasting._clock import Clock
from quantile_ensemble.forecasting._series import Grid
from quantile_ensemble.forecasting._summaries import Baseline, Summary

# A place is a series and a step in one integer.
_SERIES = 2**40
_WIDTHS = 48, 1200
_CHUNK_CELLS = 2**20
_MAX_COVARIATES, _COVARIATE_STEPS = 8, 16
_N_LONG_SEASONS, _N_PHASES = 3, 7
# A leap passes the highest of at least so many recent outcomes by so many ranges.
_MIN_BEFORE_LEAP, _LEAP = 12, 3.0
MISDATED = (
    "would count for another month than their own. Date them by the same day of the "
    "month, quarter or year as in fit, such as its first or its last."
)


@dataclass(frozen=True, eq=False)
class History:
    """One mean outcome for each series and step that has rows."""

    columns: list[int]  # Those that name the series.
    covariates: list[int]  # Columns of numbers that vary within a series.
    grid: Grid
    codes: dict[str, int]
    places: Rows  # In increasing order.
    values: FloatArray  # The outcome, and then the covariates.
    has_repeats: bool = False  # Whether a series may have several rows at one step.

    @classmethod
    def of(cls, data: Data, columns: list[int]) -> Self:
        """Collect the rows of a fit."""
        X, keys = data.X, Keys.of(data.X.raw, columns)
        clock = cast(Clock, X.schema.clock)
        covariates = [
            column
            for column, reader in enumerate(X.schema.readers)
            if reader.kind == "number"
            and column not in [*columns, *clock.columns]
            and _varies_within(X.values[:, column], keys.codes)
        ][:_MAX_COVARIATES]
        grid = Grid.of(X.times, keys.codes, clock.is_dated)
        empty = np.empty(0, np.int64), np.empty((0, 1 + len(covariates)))
        self = cls(columns, covariates, grid, {}, *empty).with_rows(data, keys)
        return replace(self, has_repeats=len(self.places) < len(data))

    def with_season(self, origin: int) -> Self:
        """Look for a season in the outcomes up to an origin."""
        codes = some_of(np.arange(len(self.codes)), _WIDTHS[1])
        ends = self.latest(codes, np.full(len(codes), origin))
        windows = self.windows(ends[ends >= 0], _WIDTHS[1] // 4)
        return replace(self, grid=self.grid.with_season_of(windows))

    def refuse_known(self, data: Data) -> None:
        """Refuse rows that are old or repeat, or whose series or time is in doubt."""
        self._refuse_misplaced(data.X)
        if (is_old := ~self._are_later(data.X)).any():
            raise ValueError(
                f"update takes only later outcomes, but {is_old.sum()} rows, such as "
                f"that at position {is_old.argmax()}, are no later than the last of "
                "their series. Drop them, or fit again to correct earlier outcomes."
            )
        codes = Keys.of(data.X.raw, self.columns).codes
        n_repeats = len(data) - len(
            np.unique(_places(codes, self.grid.steps(data.X.times)))
        )
        if n_repeats and not self.has_repeats:
            raise ValueError(
                f"{n_repeats} rows repeat the series and the time of another, as none "
                "did in fit. Drop them or add them up."
            )

    def _refuse_misplaced(self, X: TypedTable) -> None:
        """Refuse slips that no later update could undo."""
        steps, known = self.grid.steps(X.times), self.steps
        later = np.union1d(steps[steps > known.max()], known.max())
        beyond = later[1:][np.diff(later) > np.ptp(known)]
        is_blank = np.isnan(X.values[:, self.columns]).all(axis=1) & bool(self.columns)
        faults = {
            MISDATED: self.grid.are_misdated(X.times),
            "lie beyond a gap that is longer than the whole history. Correct their "
            "times, or fit again.": steps >= beyond.min(initial=_SERIES),
            "name no series, as none did in fit. Fill in their names, or drop them.": (
                is_blank & (self.codes_of(X) < 0)
            ),
        }
        for fault, is_bad in faults.items():
            if is_bad.any():
                raise ValueError(
                    f"{is_bad.sum()} rows, such as that at position "
                    f"{is_bad.argmax()}, {fault}"
                )

    def extended(self, data: Data) -> Self:
        """Add those of some rows that are later than their series' last."""
        if not len(later := np.flatnonzero(self._are_later(data.X))):
            return self
        data = data.take(later)
        return self.with_rows(data, Keys.of(data.X.raw, self.columns))

    def _are_later(self, X: TypedTable) -> np.ndarray:
        latest = self.latest(self.codes_of(X), np.full(X.shape[0], _SERIES))
        return (latest < 0) | (self.grid.steps(X.times) > self.steps[latest])

    @property
    def steps(self) -> Rows:
        """The step of each outcome."""
        return self.places % _SERIES - _SERIES // 2

    @property
    def series(self) -> Rows:
        """The code of each outcome's series."""
        return self.places // _SERIES

    def codes_of(self, X: TypedTable) -> Rows:
        """Return the code of each row's series, or -1 for a new one."""
        return Keys.of(X.raw, self.columns).look_up(self.codes, -1)

    def latest(self, codes: Rows, origins: Rows) -> Rows:
        """Find each series' last outcome up to an origin, or -1 if it has none."""
        found = self.places.searchsorted(_places(codes, origins), "right") - 1
        return np.where(
            (found >= 0) & (self.places[found] // _SERIES == codes), found, -1
        )

    def first_values(self, code: int) -> FloatArray:
        """Return the first few outcomes of a series."""
        start, end = self.places.searchsorted(_SERIES * np.array([code, code + 1]))
        return self.values[start:end, 0][:_COVARIATE_STEPS]

    def last_values(self, origin: int) -> FloatArray:
        """Return the last few outcomes of every series, up to an origin."""
        codes = np.arange(len(self.codes))
        ends = self.latest(codes, np.full(len(codes), origin))
        size = max(self.grid.season, _WIDTHS[0] // len(codes))
        values = self.windows(ends[ends >= 0], size)
        return values[~np.isnan(values)]

    def are_leaps(self, ends: Rows) -> np.ndarray:
        """Tell which of some outcomes are far above all those just before them."""
        distinct, at = np.unique(ends, return_inverse=True)
        windows = self.windows(distinct, max(_WIDTHS[0], self.grid.season + 1))
        before, last = windows[:, :-1], windows[:, -1]
        low, high = np.fmin.reduce(before, axis=1), np.fmax.reduce(before, axis=1)
        is_long = (~np.isnan(before)).sum(axis=1) >= _MIN_BEFORE_LEAP
        return (is_long & (high > low) & (last - high > _LEAP * (high - low)))[at]

    def windows(self, ends: Rows, width: int, column: int = 0) -> FloatArray:
        """Return the values at so many steps up to some outcomes, with NaN for gaps."""
        earlier = np.maximum(ends[:, None] - np.arange(width), 0)
        ages = self.places[ends, None] - self.places[earlier]
        windows = np.full((len(ends), width + 1), np.nan)
        np.put_along_axis(
            windows, np.minimum(ages, width), self.values[earlier, column], 1
        )
        return windows[:, width - 1 :: -1]

    def baseline(
        self, ends: Rows, steps: Rows, known: FloatArray, horizon: int
    ) -> Baseline:
        """Forecast some steps from the outcomes up to ``ends``, and the covariates."""
        season = self.grid.season
        width = np.clip(max(8 * season, 3 * horizon), *_WIDTHS)
        width = -(-width // season) * season
        distinct, codes = np.unique(ends, return_inverse=True)
        ahead = steps - (self.places[ends] % _SERIES - _SERIES // 2)
        size, order, parts = _CHUNK_CELLS // width, np.argsort(codes, kind="stable"), []
        cuts = np.searchsorted(codes[order], np.arange(size, len(distinct), size))
        for k, rows in enumerate(np.split(order, cuts)):
            windows = self.windows(distinct[k * size : (k + 1) * size], width)
            summary = Summary.of(windows, season, horizon)
            parts.append(summary.ahead(codes[rows] - k * size, ahead[rows], horizon))
        back = np.argsort(order)
        base = Baseline(
            *(np.concatenate(each)[back] for each in zip(*parts, strict=True))
        )
        more = [self._against_usual(distinct, codes, known)]
        if self.grid.long_season:
            more.append(base.in_units(self._a_long_season_ago(ends, ahead)))
        return base._replace(features=np.hstack([base.features, *more]))

    def _against_usual(self, ends: Rows, rows: Rows, known: FloatArray) -> FloatArray:
        """Hold each covariate, and its last value, against its series' recent mean."""
        features = [np.empty((len(rows), 0))]
        for i, now in enumerate(known.T):
            windows = self.windows(ends, _COVARIATE_STEPS, i + 1)
            usual = _known_mean(windows)[rows]
            ratio = (now - usual) / (np.abs(now) + np.abs(usual) + 1e-300)
            features.append(np.c_[now - usual, ratio, windows[rows, -1] - usual])
        return np.nan_to_num(np.hstack(features))

    def _a_long_season_ago(self, ends: Rows, ahead: Rows) -> FloatArray:
        """Return how the series changed over the same stretch in earlier seasons."""
        season, origins = self.grid.season, self.places[ends, None]
        phases = np.unique(np.arange(_N_PHASES) * season // _N_PHASES)

        def at(places: Rows) -> FloatArray:
            found = self.places.searchsorted(places).clip(max=len(self.places) - 1)
            is_known = (self.places[found] == places) & (places <= origins)
            return np.where(is_known, self.values[found, 0], np.nan)

        changes = []
        for back in self.grid.long_season * np.arange(1, _N_LONG_SEASONS + 1):
            start, end = origins - back, origins - back + ahead[:, None]
            around = _known_mean(at(end + phases - season // 2))
            beside = _known_mean(at(end + season * np.array([-1, 1])))
            changes.append(
                [around - _known_mean(at(start - phases)), at(end)[:, 0] - beside]
            )
        return np.nan_to_num(_known_mean(np.transpose(changes)))

    def with_rows(self, data: Data, keys: Keys) -> Self:
        """Add any rows, given their series."""
        codes = dict(self.codes)
        for key in keys.distinct:
            codes.setdefault(key, len(codes))
        new = _places(keys.look_up(codes, -1), self.grid.steps(data.X.times))
        places, at = np.unique(np.r_[self.places, new], return_inverse=True)
        rows = np.r_[self.values, np.c_[data.y, data.X.values[:, self.covariates]]]
        totals = np.column_stack([np.bincount(at, column) for column in rows.T])
        return replace(
            self, codes=codes, places=places, values=totals / np.bincount(at)[:, None]
        )


def _places(codes: Rows, steps: Rows) -> Rows:
    return codes * _SERIES + (steps + _SERIES // 2).clip(0, _SERIES - 1)


def _known_mean(values: FloatArray) -> FloatArray:
    counts = (~np.isnan(values)).sum(axis=-1)
    return np.nansum(values, axis=-1) / np.where(counts, counts, np.nan)


def _varies_within(values: FloatArray, codes: Rows) -> bool:
    first = np.unique(codes, return_index=True)[1]
    return not np.array_equal(values, values[first][codes], equal_nan=True)
