"""How an aggregator makes a round's ensemble from what was known by then."""

from typing import NamedTuple

import numpy as np
from sklearn.utils import get_tags

from quantile_ensemble._estimator.parameters import check_bounds
from quantile_ensemble._interop.copying import set_known_params, unfitted_copy
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.aggregators._base import Aggregator
from quantile_ensemble.aggregators._clipping import clip
from quantile_ensemble.aggregators._online import (
    OnlineAggregator,
    blend,
    half_life_of,
    shares_of,
)
from quantile_ensemble.aggregators._record import Losses, Record
from quantile_ensemble.aggregators._shares import as_table, model_shares
from quantile_ensemble.hub._columns import combine
from quantile_ensemble.hub._forecasts import HubForecasts
from quantile_ensemble.hub._outcomes import Known
from quantile_ensemble.hub._rounds import Round

# An aggregator that is refitted gets the outcomes of so many periods.
_WINDOW = 12
_MIN_TASKS = 10
# Two members are judged by so many of the latest outcomes.
_RECENT = 12


class Combined(NamedTuple):
    """One round's (tasks, levels) ensemble, and the (tasks, models) that went in."""

    q: FloatArray
    shares: FloatArray
    is_clipped: np.ndarray
    is_outlier: np.ndarray


class OnlineLearner:
    """OnlineAggregator's method, with a record that is rewound when outcomes change.

    The estimator itself can neither take an outcome back nor change its levels.
    """

    def __init__(
        self, model: OnlineAggregator, rounds: list[Round], periods: Rows
    ) -> None:
        self.model, self.rounds = model, rounds
        self.half_life = half_life_of(model, has_periods=True)
        self.tasks = np.concatenate([each.tasks for each in rounds])
        self.models = np.unique(np.concatenate([each.models for each in rounds]))
        self.periods, self.y = periods[self.tasks], np.full(len(self.tasks), np.nan)
        shape = len(self.tasks), len(self.models)
        self.losses = Losses(np.full(shape, np.nan), *np.zeros((2, len(self.tasks))))
        # The record after each period.
        self.records = {-1: Record.empty(len(self.models), model.prior)}

    def combine(self, now: Round, y: FloatArray, ranges: FloatArray) -> Combined:
        """Make a round's ensemble from the outcomes known, and the usual ranges."""
        model, present = self.model, _missing.is_present(now.q)
        record = self._learn(y[self.tasks])
        tally, ratios, _ = record.summary(self.half_life, model.prior)
        clipped = clip(now.q, now.levels, model.margin, ranges, tally.typical_error)
        shares = shares_of(model, ratios[self.models.searchsorted(now.models)], present)
        if tally.totals.any():
            q = blend(clipped.forecasts, shares, now.levels, model.pooling)
        else:
            q = _missing.median(clipped.forecasts)
        q = np.maximum.accumulate(q, axis=1).clip(*check_bounds(model.bounds))
        is_clipped = present & (clipped.forecasts != now.q).any(axis=2)
        return Combined(q, shares, is_clipped, clipped.is_outlier)

    def _learn(self, y: FloatArray) -> Record:
        is_known = ~np.isnan(y)
        is_changed = (y != self.y) & (is_known | ~np.isnan(self.y))
        self.y = y
        if is_changed.any():
            self._score(is_changed & is_known)
            first = self.periods[is_changed].min()
            self.records = {p: r for p, r in self.records.items() if p < first}
            record = self.records[max(self.records)]
            for period in np.unique(self.periods[is_known]).tolist():
                if period >= first:
                    rows = is_known & (self.periods == period)
                    losses = Losses(*(each[rows] for each in self.losses))
                    terms = losses.terms(np.ones(rows.sum()))
                    record = record.add(
                        *terms, period, self.half_life, self.model.prior
                    )
                    self.records[period] = record
        return self.records[max(self.records)]

    def _score(self, is_wanted: np.ndarray) -> None:
        start = 0
        for each in self.rounds:
            own = np.flatnonzero(is_wanted[start : start + len(each.tasks)])
            rows, start = start + own, start + len(each.tasks)
            if len(own):
                y, columns = self.y[rows], self.models.searchsorted(each.models)
                new = Losses.of(each.q[own], y, each.levels, self.model.log_scale)
                self.losses.models[np.ix_(rows, columns)] = new.models
                self.losses.median[rows] = new.median
                self.losses.error[rows] = new.error


class RefitLearner:
    """Any other aggregator, which is fitted afresh for each round and clips nothing."""

    def __init__(self, model: Aggregator, rounds: list[Round], periods: Rows) -> None:
        self.model, self.rounds, self.periods = model, rounds, periods

    def combine(self, now: Round, y: FloatArray, ranges: FloatArray) -> Combined:
        """Make a round's ensemble from the outcomes known, and the usual ranges."""
        model, present = unfitted_copy(self.model), _missing.is_present(now.q)
        set_known_params(model, quantiles=now.levels, n_models=len(now.models))
        if getattr(model, "random_state", 0) is None:
            set_known_params(model, random_state=0)  # So that a replay can be repeated.
        if getattr(model, "n_factors", "auto") != "auto":
            set_known_params(model, n_factors=min(model.n_factors, model.n_models))
        if not get_tags(model).target_tags.required:
            model.fit(as_table(now.q))
        elif recent := self._recent(now, y):
            model.fit(*recent)
        if hasattr(model, "quantiles_"):
            q = model.predict_quantiles(as_table(now.q))
            shares = model_shares(model, now.q)
        else:
            q = _missing.median(now.q).clip(*check_bounds(model.bounds))
            shares = _missing.renormalize(1.0, present)
        is_outlier = clip(now.q, now.levels, 0, ranges, np.nan).is_outlier
        return Combined(q, shares, np.zeros_like(present), is_outlier)

    def _recent(self, now: Round, y: FloatArray) -> tuple | None:
        """Return the latest forecasts and their outcomes, if there are enough."""
        is_known = ~np.isnan(y)
        latest = np.unique(self.periods[is_known])[-_WINDOW:]
        is_recent = is_known & np.isin(self.periods, latest)
        rounds = [each for each in self.rounds if is_recent[each.tasks].any()]
        if not rounds:
            return None
        q = np.concatenate([each.like(now, is_recent[each.tasks]) for each in rounds])
        y = np.concatenate([y[each.tasks][is_recent[each.tasks]] for each in rounds])
        is_useful = _missing.is_present(q).any(axis=1)
        if is_useful.sum() < _MIN_TASKS:
            return None
        return as_table(q[is_useful]), y[is_useful]


class UsualRanges:
    """The range of a series' outcomes. A *series* is a location or the like.

    If there are none, or only zeros, that of its typical earlier forecast stands in, or
    else that of the round's other tasks.
    """

    def __init__(self, hub: HubForecasts, rounds: list[Round]) -> None:
        codes = [key.codes for name, key in hub.keys.items() if name not in hub.timing]
        self.series, self.dates = combine([hub.targets, *codes])[0], hub.dates
        self.forecast_ranges = np.full((len(hub.dates), 2), np.nan)
        for each in rounds:
            # The member nearest to zero, which one huge submission does not change.
            ends = each.q[:, :, [0, -1]]
            smallest = np.nanargmin(np.abs(ends).max(axis=2), axis=1)
            self.forecast_ranges[each.tasks] = ends[np.arange(len(ends)), smallest]
        tasks = np.concatenate([each.tasks for each in rounds])
        self.tasks = tasks[np.argsort(self.series[tasks], kind="stable")]

    def of(self, now: Round, known: Known) -> FloatArray:
        """Return a low and a high value for each task of few members, or else NaN."""
        counts = _missing.is_present(now.q).sum(axis=1)
        ranges = np.full((len(counts), 2), np.nan)
        earlier = self.tasks[self.dates[self.tasks] < now.date]
        earlier_series = self.series[earlier]
        shared = self.forecast_ranges[now.tasks[counts > 1]]
        for row in np.flatnonzero(counts < 3):
            series = known.task_series[now.tasks[row]]
            values = known.history[_run(known.history_series, series)]
            if counts[row] == 2:  # A lone member has the benefit of the doubt.
                values = values[-_RECENT:]
            if not values.any():
                own = earlier[_run(earlier_series, self.series[now.tasks[row]])]
                values = np.median(self.forecast_ranges[own], 0) if len(own) else values
            if not values.any():
                values = shared
            if values.any():
                ranges[row] = values.min(), values.max()
        return ranges


def _run(ordered: Rows, code: int) -> slice:
    """Return where some sorted codes equal one."""
    return slice(*ordered.searchsorted([code, code + 1]))
