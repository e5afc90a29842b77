"""What a stack does differently under ``time_limit=``: how it shares the time out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from quantile_ensemble.stacking._pacing import FIRST_ROWS, Attempt, fit_in_time
from quantile_ensemble.stacking._samples import Samples

LEFT_OUT = "left out"
# Shares of the limit: that by which the members end, and that which is allowed.
_MEMBERS_END, _ALLOWED = 0.88, 1.2
# A few whole members beat many rushed ones. So each may take as much as if the relative
# costs added up to no more than this, and those at the end of the queue get the rest.
_MAX_TOTAL_COST = 12
_MIN_CLAIM_SHARE = 0.25  # With less of its claim left, a member does not start.
_FORECASTS_PER_SECOND = 500
# The aggregator learns from the rows that every member has forecast. So a member is
# left out if it has under this share of the best one's rows, and over this of its loss.
_MIN_FORECAST_SHARE, _MAX_LOSS_RATIO = 0.5, 1.25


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
        affordable = max(_FORECASTS_PER_SECOND * self.seconds, FIRST_ROWS)
        return int(min(affordable, max_oof_rows or math.inf))

    def fit_aggregator(self, fit: Callable[[int], Any], n_rows: int) -> Attempt:
        """Fit the aggregator in what time the members have left."""
        with deadline.until(self.at(1)):
            return fit_in_time(fit, n_rows)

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
        own = samples.predicted(sizes[name])[0]
        return fits[name].forecasts[own.searchsorted(rows)]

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
        return fit_in_time(fit, len(data))
