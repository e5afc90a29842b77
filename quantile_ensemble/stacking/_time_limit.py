"""What a stack does differently under ``time_limit=``.

Nothing is assumed of the machine or the table. Each part is timed on a few rows, and
then given as many as its share of the time allows. Our own models also watch the clock,
and take fewer steps or trees.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs

from quantile_ensemble._estimator import deadline
from quantile_ensemble._estimator.parallel import run_tasks
from quantile_ensemble._interop.contract import traits_of
from quantile_ensemble._interop.wrappers import innermost
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Estimator, FloatArray, Rows
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.stacking._cross_fit import (
    Fit,
    cross_fit_one,
    prefer_threads,
)
from quantile_ensemble.stacking._samples import Samples

LEFT_OUT = "left out"
# Shares of the limit: that by which the members end, and that which is allowed.
_MEMBERS_END, _ALLOWED = 0.88, 1.2
# A few whole members beat many rushed ones. So each may take as much as if the relative
# costs added up to no more than this, and those at the end of the queue get the rest.
_MAX_TOTAL_COST = 12
_MIN_CLAIM_SHARE = 0.25  # With less of its claim left, a member does not start.
_FIRST_ROWS, _MIN_GROWTH, _MAX_GROWTH = 1000, 1.3, 8
# The share of its time that a fit is planned to take. One that watches the clock is
# timed at its shortest, and needs the rest for its loops.
_PLANNED, _PLANNED_IF_SHORTENED = 0.8, 0.3
_MAX_POWER = 3  # Of the rows, like which the time of a fit can grow.
_FORECASTS_PER_SECOND = 500
# The aggregator learns from the rows that every member has forecast. So a member is
# left out if it has under this share of the best one's rows, and over this of its loss.
_MIN_FORECAST_SHARE, _MAX_LOSS_RATIO = 0.5, 1.25


class Attempt(NamedTuple):
    """A fit on some of the rows."""

    result: Any
    n_rows: int
    seconds: float
    is_shortened: bool

    def describe(self, n_rows: int) -> str:
        """Say how it falls short of a whole fit on so many rows, if it does."""
        notes = ["fewer steps or trees"] * self.is_shortened
        if self.n_rows < n_rows:
            notes.insert(0, f"{self.n_rows:,} of {n_rows:,} rows")
        return ", ".join(notes)


class Members(NamedTuple):
    """The members that there was time for."""

    fits: dict[str, Fit]
    shortened: dict[str, str]
    is_bare: bool  # Whether there was time for only the first of several.


class TimeLimit(NamedTuple):
    """A number of seconds, and the moment from which they count."""

    seconds: float
    started: float

    def at(self, share: float) -> float:
        """Return the moment at which a share of the time has passed."""
        return self.started + share * self.seconds

    def most_forecasts(self, max_oof_rows: int | None) -> int:
        """Return how many out-of-fold rows an aggregator can get through."""
        affordable = max(_FORECASTS_PER_SECOND * self.seconds, _FIRST_ROWS)
        return int(min(affordable, max_oof_rows or math.inf))

    def fit_aggregator(self, fit: Callable[[int], Any], n_rows: int) -> Attempt:
        """Fit the aggregator in what time the members have left."""
        with deadline.until(self.at(1)):
            return _fit_in_time(fit, n_rows)

    def warn_if_missed(self, members: Members) -> None:
        """Warn of a fit that took too long, or that had time for only one member."""
        seconds, kept = deadline.now() - self.started, members.fits
        if members.is_bare or seconds > _ALLOWED * self.seconds:
            warn_user(
                f"time_limit={self.seconds:g} is too short for this table and these "
                f"members. The fit took {seconds:.1f} seconds, and the stack has "
                f"{', '.join(map(repr, kept))}. See shortened_, and raise time_limit "
                "or use quicker members."
            )


def cross_fit_in_time(
    models: dict[str, Estimator],
    data: Data,
    samples: Samples,
    levels: FloatArray,
    seconds: float,
    *,
    started: float,
    n_jobs: int | None,
    verbose: int,
) -> Members:
    """Cross-fit the members in their turns, for as long as there is time."""
    limit, samples = TimeLimit(seconds, started), samples.with_extras(data)
    traits = {name: traits_of(innermost(model)) for name, model in models.items()}
    names, tasks = sorted(models, key=lambda name: traits[name].turn), []
    costs = [traits[name].relative_cost for name in names]
    end, n_workers = limit.at(_MEMBERS_END), effective_n_jobs(n_jobs)
    for position, name in enumerate(names):
        cost = n_workers * costs[position]
        claim = _Claim(
            end,
            least=(end - deadline.now()) * min(cost / _MAX_TOTAL_COST, 1),
            share=cost / sum(costs[position:]),
            is_first=not position,
        )
        tasks.append((name, models[name], data, samples, levels, claim))
    threads = prefer_threads(models.values())
    done = run_tasks(
        _fit_member, tasks, n_jobs=n_jobs, verbose=verbose, threads=threads
    )
    attempts = {name: each for name, each in zip(names, done, strict=True) if each}

    results = {name: attempts[name].result for name in models if name in attempts}
    fits = _on_common_rows(results, data, samples, levels)
    notes = {
        name: attempts[name].describe(len(data)) if name in fits else LEFT_OUT
        for name in models
    }
    shortened = {name: note for name, note in notes.items() if note}
    return Members(fits, shortened, is_bare=len(attempts) == 1 < len(models))


def _on_common_rows(
    fits: dict[str, Fit], data: Data, samples: Samples, levels: FloatArray
) -> dict[str, Fit]:
    """Cut the forecasts of samples of several sizes down to one set of rows."""
    sizes = {name: len(fit.forecasts) for name, fit in fits.items()}

    def on_rows(name: str, rows: Rows) -> FloatArray:
        return fits[name].forecasts[
            samples.predicted(sizes[name])[0].searchsorted(rows)
        ]

    rows, weight = samples.predicted(min(sizes.values()))
    losses = {
        name: Forecasts(data.y[rows], on_rows(name, rows), levels, weight).loss()
        for name in fits
    }
    best = min(losses, key=losses.__getitem__)
    kept = [
        name
        for name in fits
        if sizes[name] >= _MIN_FORECAST_SHARE * sizes[best]
        or losses[name] <= _MAX_LOSS_RATIO * losses[best]
    ]
    rows = samples.predicted(min(sizes[name] for name in kept))[0]
    return {name: Fit(fits[name].model, on_rows(name, rows)) for name in kept}


class _Claim(NamedTuple):
    """A member may take the more of some seconds, and a share of those then left."""

    end: float
    least: float
    share: float
    is_first: bool  # That one is fitted whatever the time.


def _fit_member(
    name: str,
    model: Estimator,
    data: Data,
    samples: Samples,
    levels: FloatArray,
    claim: _Claim,
) -> Attempt | None:
    def fit(n_rows: int) -> Fit:
        return cross_fit_one(name, model, *samples.for_member(data, n_rows), levels)

    left = claim.end - (started := deadline.now())
    if left <= _MIN_CLAIM_SHARE * max(claim.least, 0) and not claim.is_first:
        return None
    with deadline.until(started + min(max(claim.least, claim.share * left), left)):
        return _fit_in_time(fit, len(data))


def _fit_in_time(fit: Callable[[int], Any], n_rows: int) -> Attempt:
    """Time the shortest fit on more and more rows, then spend the time that is left."""

    def attempt(size: int, seconds: float) -> Attempt:
        started = deadline.now()
        try:
            with deadline.until(started + seconds) as own:
                result = fit(size)
        except ValueError:
            # Another library's model may need more rows, or all of the categories.
            if size == n_rows:
                raise
            return attempt(min(_MAX_GROWTH * size, n_rows), seconds)
        return Attempt(result, size, deadline.now() - started + 1e-9, own.has_shortened)

    if n_rows <= _FIRST_ROWS:
        return attempt(n_rows, _PLANNED * deadline.seconds_left())
    timed = [attempt(_FIRST_ROWS, 0)]
    while True:
        last, left = timed[-1], deadline.seconds_left()
        sizes = np.unique(np.geomspace(last.n_rows, n_rows, 100).round().astype(int))
        seconds = _expected_seconds(timed, sizes)
        planned = left * (_PLANNED_IF_SHORTENED if last.is_shortened else _PLANNED)
        best = max(int(np.sum(seconds <= planned)) - 1, 0)
        size, growth = int(sizes[best]), sizes[best] / last.n_rows
        # A first timing is mostly fixed costs, so it understates how far one can go.
        is_settled = size == n_rows or (len(timed) > 1 and growth < _MAX_GROWTH)
        is_stuck = growth < _MIN_GROWTH and (size < n_rows or growth == 1)
        if last.is_shortened and (is_settled or is_stuck):
            # Part of its work comes after the loops.
            return (
                attempt(size, left - seconds[best] / 2)
                if left > seconds[best]
                else last
            )
        if is_stuck:
            return last
        if last.is_shortened:  # It is only a timing, so it must leave most of the time.
            size = max(size // 2, int(_MIN_GROWTH * last.n_rows))
        timed = [last, attempt(min(size, _MAX_GROWTH * last.n_rows), 0)]


def _expected_seconds(timed: list[Attempt], sizes: Rows) -> FloatArray:
    """Extrapolate the last one or two timings to more rows."""
    before, last = timed[0], timed[-1]
    growth = sizes / last.n_rows
    if before is last:  # Of a model that does not watch the clock, fear the worst.
        return last.seconds * growth ** (1 if last.is_shortened else _MAX_POWER)
    power = math.log(last.seconds / before.seconds, last.n_rows / before.n_rows)
    if power > 1:  # It may still be rising.
        return last.seconds * growth ** min(1.5 * power - 0.4, _MAX_POWER)
    # A fixed cost and one for each row, which noise must not be allowed to hide.
    varying = (1 - before.seconds / last.seconds) / (1 - before.n_rows / last.n_rows)
    return last.seconds * (1 + max(varying, 0.3) * (growth**1.1 - 1))
