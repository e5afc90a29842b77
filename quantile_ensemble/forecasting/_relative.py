"""The second view of the rows: each relative to the history of its own series.

A model in this view learns (y - centre) / unit, where both come from the outcomes up to
the row's origin. It needs no trend and no widening, since the distance is a feature.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.member import Member
from quantile_ensemble._maths.sampling import has_few_values, sample_rows, some_of
from quantile_ensemble._maths.units import Units
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._random import draw_seed
from quantile_ensemble._splits import Plan
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.numbers import Numbers
from quantile_ensemble._tables.schema import Schema
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._totals.effects import Timing
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble._warnings import ShiftWarning, warn_user
from quantile_ensemble.aggregators._base import MAX_IN_SAMPLE_ROWS
from quantile_ensemble.aggregators._forecasts import MemberForecasts
from quantile_ensemble.forecasting._calendar import WEEK, Cycle, learnable_cycles
from quantile_ensemble.forecasting._clock import Clock
from quantile_ensemble.forecasting._history import MISDATED, History
from quantile_ensemble.forecasting._summaries import Baseline

# From so many up, whole series are held out, and count as independent.
MANY_SERIES = 20
# A column that names more series than this would only be noise to a model.
_MAX_NAMES = 32
_MAX_PAIRS_PER_ROW = 8
_WARM_UP = 30  # In steps.

M = TypeVar("M", bound=MemberForecasts)


class Sight(NamedTuple):
    """Some rows as they look from their origins. Those with no history are left out."""

    is_seen: np.ndarray
    base: Baseline


@dataclass(frozen=True, eq=False)
class View:
    """A history, and the origins from which later rows are forecast."""

    history: History
    horizon: int
    origins: Rows  # Steps. A row before the first is forecast from the step before it.
    encoder: TableEncoder
    hidden: list[int]  # The columns that the encoder does not get.
    slots: tuple[tuple[Cycle, np.ndarray], ...]  # Which were seen, in each short cycle.
    has_units: bool = False  # Whether the aggregator works in those of each series.

    @classmethod
    def of(
        cls,
        data: Data,
        history: History,
        horizon: int,
        origins: Rows,
        rng: np.random.Generator,
    ) -> Self:
        """Learn to encode the user's columns and the calendar."""
        hidden = [
            c
            for c in history.columns
            if not has_few_values(data.X.values[:, c], _MAX_NAMES)
        ]
        times, is_dated = (
            np.unique(data.X.times),
            cast(Clock, data.X.schema.clock).is_dated,
        )
        slots = tuple(
            (cycle, np.bincount(cycle.slots(times), minlength=cycle.n_slots) > 0)
            for cycle in learnable_cycles(times)
            # With fewer times, a slot may be missing by chance.
            if is_dated and cycle.period <= WEEK and len(times) >= 10 * cycle.n_slots
        )
        self = cls(
            history, horizon, origins, TableEncoder(use_target=False), hidden, slots
        )
        few = data.thinned(MAX_IN_SAMPLE_ROWS)
        self.encoder.fit_transform(replace(few, X=self._shown(few.X)), rng)
        return self

    def at_its_end(self) -> Self:
        """Return the view from the last outcome."""
        return replace(self, origins=self.history.steps.max(keepdims=True))

    def origins_of(self, X: TypedTable) -> Rows:
        """Return the step from which each row is forecast."""
        steps = self.history.grid.steps(X.times)
        found = self.origins.searchsorted(steps) - 1
        return np.where(found < 0, steps - 1, self.origins[found])

    def timing(self, X: TypedTable, earlier: Rows) -> Timing:
        """Say from when some rows are forecast, given the earlier origins of folds."""
        origins = replace(self, origins=np.r_[earlier, self.origins]).origins_of(X)
        steps = self.history.grid.steps(X.times) - origins
        return Timing(origins, steps, tuple(self.history.columns))

    def for_aggregator(
        self, members: M, X: TypedTable, units: Units | None = None
    ) -> M:
        """Add each row's distance from its origin to the features, and change units."""
        ahead = self.history.grid.steps(X.times) - self.origins_of(X)
        distances = 2 * np.sqrt(np.minimum(ahead / self.horizon, 1)) - 1
        members = replace(members, matrix=np.c_[members.matrix, distances])
        return members.in_units(units or self.units(X)) if self.has_units else members

    def finish(self, q: FloatArray, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Bring the aggregator's result back, and replace it for new series."""
        q = self.units(X).restore(q) if self.has_units else q
        if not self.history.columns:
            return q
        return self.restored(X, q[self.sight(X).is_seen], levels)

    def warn_of_shift(self, X: TypedTable) -> None:
        """Warn of new series, of leaps, and of days or hours that were never seen."""
        history, codes = self.history, self.history.codes_of(X)
        if n_new := np.count_nonzero(codes < 0):
            names = [X.schema.columns[column] for column in history.columns]
            warn_user(
                f"{n_new / X.shape[0]:.0%} of the rows are of series that were never "
                f"seen, by the columns {names}. Their intervals span all the known "
                "series. Check the spelling, or pass their first outcomes to update.",
                category=ShiftWarning,
            )
        ends = history.latest(codes, self.origins_of(X))
        ends = ends[(ends >= 0) & (history.grid.steps(X.times) > self.origins[-1])]
        if len(leaps := ends[history.are_leaps(ends)]):
            key = list(history.codes)[history.series[leaps[0]]]
            warn_user(
                f"{len(leaps)} rows follow a last outcome far above the earlier "
                f"ones, such as {history.values[leaps[0], 0]:g}"
                f"{f' in the series {key!r}' if key else ''}. Their intervals may miss "
                "both the old level and the new. If it is wrong, fit again without it. "
                "Otherwise pass the next outcomes to update.",
                category=ShiftWarning,
            )
        if n_misdated := history.grid.are_misdated(X.times).sum():
            warn_user(f"{n_misdated} rows {MISDATED}", category=ShiftWarning)
        for cycle, is_seen in self.slots:
            if not is_seen[cycle.slots(X.times)].all():
                name = X.schema.columns[cast(Clock, X.schema.clock).column]
                warn_user(
                    f"Column {name!r} is the time, and some rows have a {cycle.name} "
                    "that none had in fit, so their intervals may cover too little. "
                    "Leave those rows out, or fit on some like them.",
                    category=ShiftWarning,
                )

    def sight(self, X: TypedTable) -> Sight:
        """Look at some rows, once for all the members."""
        if self not in X.memo:
            X.memo[self] = self.sight_from(X, self.origins_of(X))
        return X.memo[self]

    def sight_from(self, X: TypedTable, origins: Rows) -> Sight:
        """Look at some rows from other origins."""
        history, steps = self.history, self.history.grid.steps(X.times)
        ends = history.latest(history.codes_of(X), origins)
        if not (is_seen := ends >= 0).any():
            return Sight(is_seen, Baseline(*np.empty((5, 0))))
        known = X.values[:, history.covariates][is_seen]
        base = history.baseline(ends[is_seen], steps[is_seen], known, self.horizon)
        # An era would only teach the luck of a stretch of time.
        kept = [
            i for i, each in enumerate(self.encoder.outputs()) if each.suffix != "_era"
        ]
        encoded = self.encoder.transform(self._shown(X))[is_seen][:, kept]
        features = np.hstack([base.features, encoded])
        return Sight(is_seen, base._replace(features=features))

    def restored(self, X: TypedTable, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Complete the forecasts of rows that have a history, by those of the others.

        A series that was never seen may be like any that was.
        """
        is_seen, origins = self.sight(X).is_seen, self.origins_of(X)
        result = np.empty((len(is_seen), len(levels)))
        result[is_seen] = q
        for origin in np.unique(origins[~is_seen]):
            values = self.history.last_values(max(origin, self.history.steps.min()))
            result[~is_seen & (origins == origin)] = np.quantile(
                values, levels, method="weibull"
            )
        # A row before its series' first outcome may be like the first few.
        codes = (
            np.where(is_seen, -1, self.history.codes_of(X))
            if not is_seen.all()
            else [-1]
        )
        for code in np.setdiff1d(codes, -1):
            values = self.history.first_values(code)
            result[codes == code] = np.quantile(values, levels, method="weibull")
        return result

    def units(self, X: TypedTable) -> Units:
        """Return units in which the series of a panel count alike."""
        sight, units = self.sight(X), Units.plain(X.shape[0])
        units.centre[sight.is_seen] = sight.base.centre
        units.size[sight.is_seen] = np.where(sight.base.scale > 0, sight.base.scale, 1)
        return units

    def _shown(self, X: TypedTable) -> TypedTable:
        if not self.hidden:
            return X
        values = X.values.copy()
        values[:, self.hidden] = np.nan
        return replace(X, parsed=values)


class Pairs(NamedTuple):
    """Rows in order of time, each seen from an origin up to the horizon before it."""

    rows: Data  # With the features for X, and the relative outcomes for y.
    naive_errors: FloatArray
    per_row: float

    @classmethod
    def draw(cls, data: Data, view: View, size: int, rng: np.random.Generator) -> Self:
        """Draw up to so many, with several origins for each row of a small table."""
        codes = view.history.codes_of(data.X)
        n_copies = min(-(-size // len(data)), _MAX_PAIRS_PER_ROW, view.horizon)
        # Halfway between rows that count alike, and series that do.
        priority = data.weight / np.sqrt(np.bincount(codes)[codes])
        if len(view.history.codes) < MANY_SERIES:
            # The first rows of a long series would only teach how to start one.
            priority[: min(len(data) // 10, _WARM_UP * len(view.history.codes))] = 0
        drawn, _ = sample_rows(
            size, n_copies * len(data), priority.repeat(n_copies), draw_seed(rng)
        )
        rows, copies = np.divmod(drawn[priority[drawn // n_copies] > 0], n_copies)
        share = (rng.random(len(data))[rows] + copies / n_copies) % 1
        few, grid = data.take(rows), view.history.grid
        steps = grid.steps(few.X.times)
        # No origin lies before its series' start, or short series would teach nothing.
        starts = view.history.steps[view.history.series.searchsorted(codes[rows])]
        ahead = 1 + (share * np.minimum(view.horizon, steps - starts)).astype(np.int64)
        sight = view.sight_from(few.X, steps - ahead)
        base, has_unit = sight.base, sight.base.unit > 0
        kept = np.flatnonzero(sight.is_seen)[has_unit]
        base, few = Baseline(*(each[has_unit] for each in base)), few.take(kept)
        pairs = Data(
            base.features,
            (few.y - base.centre) / base.unit,
            few.sample_weight,
            times=few.times,
        )
        if len(view.history.codes) >= MANY_SERIES:
            pairs = replace(pairs, groups=codes[rows][kept])
        return cls(
            pairs, (few.y - base.naive) / base.unit, max(len(kept) / len(data), 1)
        )

    def until(self, time: float, n_rows: int) -> Data:
        """Return those whose outcome is known at a time, for a fit on so many rows."""
        known = np.flatnonzero(cast(FloatArray, self.rows.times) <= time)
        few = self.rows.take(some_of(known, math.ceil(self.per_row * n_rows)))
        times = few.times if few.groups is None else None
        return replace(few, X=_as_table(few.X), times=times)


@dataclass(frozen=True, eq=False)
class _Viewing(Member):
    view: View

    def seen_from(self, view: Any) -> Self:
        return replace(self, view=view)


@dataclass(frozen=True, eq=False)
class Relative(_Viewing):
    """A member in the second view."""

    pairs: Pairs | None = None  # Only before a fit.

    def plan(self, plan: Plan) -> Plan:
        """Refit at two origins at most. At the others, only the history moves on."""
        halves = np.array_split(np.arange(len(plan.folds)), min(2, len(plan.folds)))
        folds = [
            (plan.folds[h[0]][0], np.concatenate([plan.folds[i][1] for i in h]))
            for h in halves
        ]
        return super().plan(Plan(plan.rows, folds))

    def fit(self, data: Data, request: FitRequest) -> tuple[Self, None]:
        """Fit a copy on the pairs up to the last of some rows: roughly, in a fold."""
        last = data.X.times[-1]
        pairs = cast(Pairs, self.pairs).until(last, len(data))
        is_final = self.view.history.grid.steps(last) > self.view.origins[-1]
        request = FitRequest(is_draft=not is_final, has_few_blocks=pairs.groups is None)
        fitted, _ = super().fit(pairs, request)
        return replace(fitted, pairs=None), None

    def forecast(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return the fitted model's quantiles, in the target's units."""
        base, q = self.view.sight(X).base, np.empty((0, len(levels)))
        if len(base.centre):
            relative = super().forecast(_as_table(base.features), levels)
            q = Units(base.centre, base.unit).restore(relative)
        return self.view.restored(X, q, levels)


@dataclass(frozen=True, eq=False)
class SeasonalNaive(_Viewing):
    """Repeats the last season. Its ``model`` is its relative errors so far."""

    def forecast(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return quantiles around the latest outcome at the same phase."""
        base, shape = self.view.sight(X).base, np.quantile(self.model, levels)
        return self.view.restored(
            X, Units(base.naive, base.unit).restore(shape[None]), levels
        )


def _as_table(features: FloatArray) -> TypedTable:
    schema = Schema(None, (Numbers(),) * features.shape[1])
    return TypedTable(schema, features, None, features)
