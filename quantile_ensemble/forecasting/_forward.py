"""How a stack is validated under ``time=``: forward, with members in two views."""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self, cast

import numpy as np

from quantile_ensemble._estimator.cache import Cache
from quantile_ensemble._estimator.parallel import run_tasks
from quantile_ensemble._estimator.parameters import Auto
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.adapter import QuantileAdapter
from quantile_ensemble._interop.contract import is_ours, traits_of
from quantile_ensemble._interop.copying import set_known_params, unfitted_copy
from quantile_ensemble._interop.member import Member
from quantile_ensemble._interop.parts import learns_nothing
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._maths.shrinkage import counts_and_means
from quantile_ensemble._maths.units import Units
from quantile_ensemble._random import fixed_generator
from quantile_ensemble._splits import Plan
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Split
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.aggregators._forecasts import HeldOutForecasts
from quantile_ensemble.forecasting._clock import Clock
from quantile_ensemble.forecasting._detrended import Detrended, Outlook
from quantile_ensemble.forecasting._folds import (
    forward_folds,
    in_time,
    with_tempered_weights,
)
from quantile_ensemble.forecasting._history import History
from quantile_ensemble.forecasting._relative import (
    MANY_SERIES,
    Pairs,
    Relative,
    SeasonalNaive,
    View,
)
from quantile_ensemble.forecasting._series import series_columns
from quantile_ensemble.forecasting._trend import Trend
from quantile_ensemble.forecasting._widening import Widening
from quantile_ensemble.models._forests import ExtraTreesQuantileRegressor
from quantile_ensemble.models._lasso import LassoQuantileRegressor

SUFFIX = "_relative"
NAIVE = "seasonal_naive"
_MAX_PAIRS, _MIN_PAIRS = 30_000, 10
# What a horizon usually is, if the season does not say: in steps.
_USUAL_HORIZON, _MAX_USUAL_SEASON = 6, 24
# A view is idle if a quick model's loss in it is this many times that in the other.
_CLEAR_LOSS = 1.5
_PROBE_ROWS = 10_000
_PROBE_LEVELS = np.array([0.2, 0.5, 0.8])
# A series whose errors are far beyond its usual changes must not outweigh the others.
_MAX_ERROR = 5.0
_MIN_SCALE, _MAX_OVER_USUAL = 0.8, 1.5


class Settings(NamedTuple):
    """What a stack's parameters say of its validation."""

    n_folds: int
    series: Any
    horizon: int | Auto
    most_rows: float  # That the set-up has time for.
    may_scale: bool  # Whether the aggregator can work in the units of each series.
    cache: Cache
    n_jobs: int | None


@dataclass(frozen=True, eq=False)
class Forward:
    """Validation on later times. It has the methods of the stack's ``Shuffled``."""

    folds: list[Split]
    # The last time of each fold's training rows and then of all rows, and their trends.
    origins: FloatArray
    trends: list[Trend]
    view: View
    pairs: Pairs | None  # None if the series are too short to learn from.
    idle: type[Member] | None = None
    cache: Cache = field(default_factory=Cache)

    @classmethod
    def of(cls, data: Data, settings: Settings) -> Self:
        """Draw the folds, and prepare the two views that all the members share."""
        key = settings.cache.of("forward", data, *settings[:5])
        self = replace(key.get_or_make(lambda: cls._prepare(data, settings)), cache=key)
        if self.trends[-1].ends_in_a_break and self.idle is not Detrended:
            warn_user(
                "The target's last values are far from its earlier level, and too few "
                "to learn a new level from. If the change lasts, the intervals will "
                "miss. Add a column that marks the change, or follow the outcomes with "
                "QuantileTracker."
            )
        return self

    @classmethod
    def _prepare(cls, data: Data, settings: Settings) -> Self:
        rng, times = fixed_generator(), data.X.times
        history = History.of(data, series_columns(settings.series, data.X))
        horizon, origins = _horizon_and_origins(history, times, settings)
        if not cast(Clock, data.X.schema.clock).is_dated:
            history = history.with_season(origins[0])
        view = View.of(data, history, horizon, origins, rng)
        view = replace(view, has_units=settings.may_scale and len(history.codes) > 1)
        steps = history.grid.steps(times)
        is_seen = history.latest(history.codes_of(data.X), view.origins_of(data.X)) >= 0
        groups = np.array_split(origins, min(settings.n_folds, len(origins)))
        cuts = [*steps.searchsorted([group[0] for group in groups], "right"), len(data)]
        folds = [(np.arange(a), np.arange(a, b)) for a, b in pairwise(cuts)]
        # A series that has just begun tells nothing of how well a history is used.
        seen = [(train, test[is_seen[test]]) for train, test in folds]
        folds = [fold for fold in seen if len(fold[1])] or folds

        pasts = [*(train for train, _ in folds), np.arange(len(data))]
        tasks = [(data, rows, history) for rows in pasts]
        trends = run_tasks(_fit_trend, tasks, n_jobs=settings.n_jobs, threads=True)
        most = _MAX_PAIRS if len(history.codes) >= MANY_SERIES else _MAX_PAIRS // 3
        pairs = Pairs.draw(
            with_tempered_weights(data), view, int(min(most, settings.most_rows)), rng
        )
        self = cls(folds, times[[rows[-1] for rows in pasts]], trends, view, None)
        if (
            not is_seen[cuts[0] :].any()
            or len(pairs.until(self.origins[0], len(data))) < _MIN_PAIRS
        ):
            return self
        self = replace(self, pairs=pairs)
        return replace(self, idle=self._clear_loser(data, settings))

    @property
    def has_many(self) -> bool:
        """Whether the series are so many that they count as independent."""
        return len(self.view.history.codes) >= MANY_SERIES

    def plan(self, data: Data, rng: np.random.Generator) -> Plan:
        """Plan a fit on each fold's past, and one on all rows."""
        return Plan(np.arange(len(data)), self.folds)

    def with_twins(
        self, models: dict[str, Estimator], names: list[str]
    ) -> dict[str, Estimator]:
        """Copy each model for the second view, unless some ``names`` are in it."""
        if self.pairs is None:
            return {n: m for n, m in models.items() if not n.endswith(SUFFIX)} or models
        if any(name.endswith(SUFFIX) for name in names):
            return models
        few = self.pairs.until(np.inf, _MIN_PAIRS * 20)
        twins = {
            name + SUFFIX: _twin(model, few, self.cache)
            for name, model in models.items()
        }
        return models | {name: twin for name, twin in twins.items() if twin is not None}

    def members(self, models: dict[str, Estimator]) -> list[Member]:
        """Put each model in its view, unless it is frozen."""
        members = [self._member(name, model) for name, model in models.items()]
        if {Relative, Detrended} <= set(map(type, members)):
            return [replace(each, is_idle=type(each) is self.idle) for each in members]
        return members

    def finished(self, members: list[Member]) -> tuple[list[Member], View]:
        """Add the seasonal naive, and let all the members see the whole history."""
        view = self.view.at_its_end()
        return [each.seen_from(view) for each in members + self._naive(np.inf)], view

    def request(self, request: FitRequest) -> FitRequest:
        """Return what the members and the aggregator are asked for."""
        return in_time(request.for_part())

    def to_learn_from(self, members: HeldOutForecasts) -> HeldOutForecasts:
        """Add the seasonal naive, and bring the series of a panel to common units."""
        rows, levels = with_tempered_weights(members.rows), members.levels
        # The rows of a series err together, and so do those of a fold.
        if self.has_many:
            rows = replace(rows, groups=self.view.history.codes_of(rows.X), times=None)
        else:
            rows = replace(rows, groups=np.searchsorted(self.origins, rows.X.times) - 1)
        forecasts = dict(zip(members.names, members.values.swapaxes(0, 1), strict=True))
        for naive in self._naive(self.origins[0]):
            forecasts[naive.name] = naive.forecast(rows.X, levels)
        units = self._units(rows)
        X = replace(rows.X, context=np.c_[rows.y, *units])
        rows = replace(rows, X=X, y=units.apply(rows.y))
        members = HeldOutForecasts.of(forecasts, levels, members.features, rows=rows)
        return self.view.for_aggregator(members, X, units)

    def in_target_units(self, seen: Forecasts, rows: Data) -> Forecasts:
        """Undo that change of units."""
        y, *units = rows.X.context.T
        return seen._replace(y=y, q=Units(*units).restore(seen.q))

    def calibrators(self, is_checked: bool) -> list[Any]:
        """List what stage 3 learns. A few origins cannot tell if a level misses."""
        # A few forward folds may all have been calm, so only many series can narrow.
        return [partial(_scale, least=_MIN_SCALE if self.has_many else 1.0)]

    def n_windows(self) -> float:
        """Count the windows whose luck the standard errors do not know of."""
        return len(self.view.origins) if self.has_many else np.inf

    def _naive(self, time: float) -> list[Member]:
        """Return the seasonal naive, if any, with its errors up to a time."""
        if self.pairs is None:
            return []
        errors = self.pairs.naive_errors[
            cast(FloatArray, self.pairs.rows.times) <= time
        ]
        shape = np.quantile(errors, np.linspace(0, 1, 1001))
        return [SeasonalNaive(NAIVE, shape, self.view, is_idle=True)]

    def _units(self, rows: Data) -> Units:
        if not self.view.has_units:
            return Units.plain(len(rows))
        units, codes = self.view.units(rows.X), self.view.history.codes_of(rows.X)
        errors = counts_and_means(codes, np.abs(rows.y - units.centre), rows.weight)[1]
        return units._replace(size=np.maximum(units.size, errors[codes] / _MAX_ERROR))

    def _member(self, name: str, model: Estimator) -> Member:
        if learns_nothing(model):
            return Member(name, model)
        if name.endswith(SUFFIX) and self.pairs is not None:
            return Relative(name, model, self.view, self.pairs)
        return Detrended(name, model, self.trends, self.origins, widens=True)

    def _clear_loser(self, data: Data, settings: Settings) -> type[Member] | None:
        """Try a forest and a lasso in each view, and name any that loses clearly."""
        folds = self.folds[-1:] if self.has_many else self.folds[::-2]
        size = int(min(_PROBE_ROWS, settings.most_rows) / len(folds))
        models = [
            ExtraTreesQuantileRegressor(
                n_estimators=30, min_samples_leaf=5, max_features=0.34
            ),
            LassoQuantileRegressor(),
        ]
        members = [
            self._member(
                name, model.set_params(quantiles=_PROBE_LEVELS, random_state=0)
            )
            for name in ("probe", SUFFIX)
            for model in models
        ]
        losses = np.zeros(len(members))
        for train, test in folds:
            rows = data.take(test).thinned(size)
            units = self._units(rows)
            past = data.take(np.union1d(some_of(train, size), train[-1:]))
            for i, member in enumerate(members):
                fitted, _ = member.fit(past, FitRequest(is_draft=True))
                q = units.apply(fitted.forecast(rows.X, _PROBE_LEVELS))
                losses[i] += Forecasts(
                    units.apply(rows.y), q, _PROBE_LEVELS, rows.weight
                ).loss()
        first, second = losses.reshape(2, -1).min(axis=1)
        if max(first, second) <= _CLEAR_LOSS * min(first, second):
            return None
        return Detrended if first > second else Relative


def _horizon_and_origins(
    history: History, times: FloatArray, settings: Settings
) -> tuple[int, Rows]:
    """Return how many steps ahead to learn, and the steps from which to validate."""
    steps = history.grid.steps(times)
    folds = forward_folds(settings.n_folds, steps.astype(float))
    origins = steps[[train[-1] for train, _ in folds]]
    span, season = int(steps[-1] - origins[0]), history.grid.season
    if not isinstance(horizon := settings.horizon, str):
        rolling = steps[-1] - horizon * np.arange(max(span // horizon, 1), 0, -1)
        latest = steps.searchsorted(rolling.clip(origins[0]), "right") - 1
        return horizon, np.unique(steps[latest])
    # A long gap is no distance that anyone will ask about.
    block = int(np.median(np.diff(origins, append=steps[-1])))
    usual = 2 * season if season <= _MAX_USUAL_SEASON else season // 4
    return max(block, min(max(usual, _USUAL_HORIZON), span)), origins


def _twin(model: Estimator, few: Data, cache: Cache) -> Estimator | None:
    """Copy a model for the second view, unless it needs the user's table or units."""
    if learns_nothing(model):
        return None
    twin = unfitted_copy(model)
    set_known_params(twin, bounds=None, unskew=False)
    if is_ours(twin) and not isinstance(twin, QuantileAdapter):
        return (
            None if getattr(twin, "time", None) or traits_of(twin).is_monotone else twin
        )
    member = Member("", twin)
    return (
        twin
        if cache.of(code=member).get_or_make(lambda: _can_fit(member, few))
        else None
    )


def _can_fit(member: Member, data: Data) -> bool:
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            member.fit(data, FitRequest(is_draft=True))
    except (ValueError, RuntimeError):
        return False
    return True


def _scale(
    seen: Forecasts, rows: Data, least: float
) -> tuple[Outlook | None, Forecasts]:
    """Widen or narrow all the rows alike."""
    if len(seen.levels) == 1:
        return None, seen
    scale = Widening().calibrated(seen, least).scale
    if len(folds := np.unique(cast(Rows, rows.groups))) in range(3, MANY_SERIES):
        # One origin in the middle of a closure must not set the width for all time.
        each = [
            Widening().calibrated(seen.take(rows.groups == k), least) for k in folds
        ]
        scale = min(scale, _MAX_OVER_USUAL * float(np.median([w.scale for w in each])))
    step = Outlook(Widening(scale=scale), np.inf)
    return step, seen._replace(q=step.apply(seen.q, seen.levels, rows.X))


def _fit_trend(data: Data, rows: Rows, history: History) -> Trend:
    return Trend.fit(data.take(rows), history)
