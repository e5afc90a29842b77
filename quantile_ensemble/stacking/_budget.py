"""How much time the members and the aggregator get: all they want, or a share.

Under a limit, each is timed on more and more rows, so nothing is assumed of the
machine, the table or the model. One that watches the clock also takes fewer steps.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs

from quantile_ensemble._estimator import deadline
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.contract import traits_of
from quantile_ensemble._interop.member import Member
from quantile_ensemble._interop.parts import configure
from quantile_ensemble._interop.wrappers import innermost
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._splits import Plan
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Estimator, FloatArray, Rows
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.aggregators._baselines import AverageAggregator
from quantile_ensemble.aggregators._forecasts import HeldOutForecasts
from quantile_ensemble.stacking._combine import fit_aggregator
from quantile_ensemble.stacking._jobs import Fit, Runner
from quantile_ensemble.stacking._samples import Samples

FIRST_ROWS = 1000
_MIN_GROWTH, _MAX_GROWTH = 1.3, 8  # From one sample to the next.
# The share of its time that a fit is planned to take. One that watches the clock is
# timed at its shortest, and needs the rest for its loops.
_PLANNED, _PLANNED_IF_SHORTENED = 0.8, 0.3
_MAX_POWER = 3  # No fit's time grows faster than the cube of the rows.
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


class Budget:
    """No limit. Even as a member of a stack that has one, this only gets fewer rows."""

    def samples(
        self, plan: Plan, data: Data, max_oof_rows: int | None, rng: np.random.Generator
    ) -> Samples:
        """Return how the rows of a plan are drawn, where not all can be used."""
        return Samples.of(plan, data, max_oof_rows, rng)

    @deadline.until(math.inf)
    def fit_members(
        self,
        members: Sequence[Member],
        data: Data,
        samples: Sequence[Samples],
        runner: Runner,
    ) -> list[list[Fit]]:
        """Return the members' fits for the plan of each sample."""
        by_member = runner.run(members, data, [each.whole_plan() for each in samples])
        return list(map(list, zip(*by_member, strict=True)))

    @deadline.until(math.inf)
    def fit_aggregator(
        self, aggregator: Estimator, members: HeldOutForecasts, request: FitRequest
    ) -> tuple[Estimator, Forecasts]:
        """Return the fitted aggregator, and its forecasts of held-out rows."""
        aggregator = configure(aggregator, n_models=len(members.names))
        return fit_aggregator(aggregator, members, request)

    def close(self) -> dict[str, str]:
        """Return what each member or the aggregator gave up, and warn if need be."""
        return {}


class TimeLimit(Budget):
    """A number of seconds from a moment on, and the record of what they cost."""

    def __init__(self, seconds: float, started: float) -> None:
        self.seconds, self.started = seconds, started
        self.notes: dict[str, str] = {}

    def samples(
        self, plan: Plan, data: Data, max_oof_rows: int | None, rng: np.random.Generator
    ) -> Samples:
        """Return samples of as many forecasts as the aggregator can get through."""
        self.max_oof_rows = max_oof_rows
        affordable = max(_FORECASTS_PER_SECOND * self.seconds, FIRST_ROWS)
        most = int(min(affordable, max_oof_rows or math.inf))
        return Samples.of(plan, data, most, rng).with_rare_segments(data)

    def fit_members(
        self,
        members: Sequence[Member],
        data: Data,
        samples: Sequence[Samples],
        runner: Runner,
    ) -> list[list[Fit]]:
        """Return the fits that there is time for, for the plan of the one sample."""
        (sample,) = samples
        attempts = self._attempts(members, data, sample, runner)
        results = {member.name: each.result for member, each in attempts.items()}
        fits = _on_common_rows(results, data, sample, runner.levels)
        for member in members:
            is_kept = member.name in fits
            note = attempts[member].describe(len(data)) if is_kept else "left out"
            self.notes[member.name] = note
        self.kept, self.is_bare = list(fits), len(attempts) == 1 < len(members)
        self.n_forecasts = len(sample.predictable[: self.max_oof_rows])
        return [list(fits.values())]

    def fit_aggregator(
        self, aggregator: Estimator, members: HeldOutForecasts, request: FitRequest
    ) -> tuple[Estimator, Forecasts]:
        """Fit the aggregator on the members that are left, in the time that is."""
        try:
            aggregator = configure(aggregator, n_models=len(members.names))
        except ValueError:  # It needs more members.
            average = AverageAggregator(n_models=len(members.names))
            aggregator = configure(average, members.levels)
            self.notes["aggregator"] = "replaced by the average"
        with deadline.until(self._at(1)):
            attempt = _fit_in_time(
                lambda n: fit_aggregator(aggregator, members.thinned(n), request),
                len(members.rows),
            )
        self.notes.setdefault("aggregator", attempt.describe(self.n_forecasts))
        return attempt.result

    def close(self) -> dict[str, str]:
        """Warn of a fit that took too long, or that had time for only one member."""
        seconds = deadline.now() - self.started
        if self.is_bare or seconds > _ALLOWED * self.seconds:
            warn_user(
                f"time_limit={self.seconds:g} is too short for this table and these "
                f"members. The fit took {seconds:.1f} seconds, and the stack has "
                f"{', '.join(map(repr, self.kept))}. See shortened_, and raise "
                "time_limit or use quicker members."
            )
        return {name: note for name, note in self.notes.items() if note}

    def _at(self, share: float) -> float:
        """Return the moment at which a share of the time has passed."""
        return self.started + share * self.seconds

    def _attempts(
        self, members: Sequence[Member], data: Data, sample: Samples, runner: Runner
    ) -> dict[Member, "_Attempt"]:
        """Fit the members that are not cached, and return all that were not left out.

        A whole fit serves any later one. What was cut short serves only the same
        members, limit and workers, since a change in those may leave it more time.
        """
        whole = runner.entries(members, data, [sample.whole_plan()])
        setting = runner.cache.of(
            list(whole.values()), self.seconds, effective_n_jobs(runner.n_jobs)
        )
        short = {member: setting.of(member.name) for member in members}
        found: dict[Member, _Attempt] = {}
        for member in members:
            if attempt := short[member].get():
                found[member] = attempt
            elif fits := whole[member].get():
                found[member] = _Attempt(fits[0], len(data))
        missing = [member for member in members if member not in found]
        claims = self._claims(missing, runner.n_jobs, is_empty=not found)
        tasks = [(each, data, sample, runner, claim) for each, claim in claims.items()]
        done = runner.run_tasks(_fit_member, tasks, missing)
        for member, attempt in zip(claims, done, strict=True):
            found[member] = attempt
            if attempt.describe(len(data)):
                short[member].put(attempt)
            else:
                whole[member].put([attempt.result])
        return {member: found[member] for member in members if found[member].n_rows}

    def _claims(
        self, members: Sequence[Member], n_jobs: int | None, is_empty: bool
    ) -> dict[Member, "_Claim"]:
        """Put the members in their turns, and share the time out by their costs."""
        traits = {member: traits_of(innermost(member.model)) for member in members}
        queue, claims = sorted(members, key=lambda m: (m.is_idle, traits[m].turn)), {}
        costs = [traits[member].relative_cost for member in queue]
        end, n_workers = self._at(_MEMBERS_END), effective_n_jobs(n_jobs)
        for position, member in enumerate(queue):
            cost = n_workers * costs[position]
            claims[member] = _Claim(
                end,
                least=(end - deadline.now()) * min(cost / _MAX_TOTAL_COST, 1),
                share=cost / sum(costs[position:]),
                is_first=is_empty and not position,
            )
        return claims


class _Attempt(NamedTuple):
    """A fit on some of the rows, or on none if the member was left out."""

    result: Any
    n_rows: int
    seconds: float = 0.0
    is_shortened: bool = False

    def describe(self, n_rows: int) -> str:
        """Say how it falls short of a whole fit on so many rows, if it does."""
        notes = ["fewer steps or trees"] * self.is_shortened
        if self.n_rows < n_rows:
            notes.insert(0, f"{self.n_rows:,} of {n_rows:,} rows")
        return ", ".join(notes)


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
    return {name: Fit(fits[name].member, on_rows(name, rows)) for name in kept}


class _Claim(NamedTuple):
    """A member may take the more of some seconds, and a share of those then left."""

    end: float
    least: float
    share: float
    is_first: bool  # That one is fitted whatever the time.


def _fit_member(
    member: Member,
    data: Data,
    samples: Samples,
    runner: Runner,
    claim: _Claim,
) -> _Attempt:
    def fit(n_rows: int) -> Fit:
        return runner.run_here(member, *samples.for_member(data, n_rows))

    left = claim.end - (started := deadline.now())
    if left <= _MIN_CLAIM_SHARE * max(claim.least, 0) and not claim.is_first:
        return _Attempt(None, 0)
    with deadline.until(started + min(max(claim.least, claim.share * left), left)):
        return _fit_in_time(fit, len(data))


def _fit_in_time(fit: Callable[[int], Any], n_rows: int) -> _Attempt:
    """Time the shortest fit on more and more rows, then spend the time that is left."""

    def attempt(size: int, seconds: float) -> _Attempt:
        started = deadline.now()
        try:
            with deadline.until(started + seconds) as own:
                result = fit(size)
        except ValueError:
            # Another library's model may need more rows, or all of the categories.
            if size == n_rows:
                raise
            return attempt(min(_MAX_GROWTH * size, n_rows), seconds)
        return _Attempt(
            result, size, deadline.now() - started + 1e-9, own.has_shortened
        )

    if n_rows <= FIRST_ROWS:
        return attempt(n_rows, _PLANNED * deadline.seconds_left())
    timed = [attempt(FIRST_ROWS, 0)]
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
            for_loops = left - seconds[best] / 2  # Part of its work comes after them.
            return attempt(size, for_loops) if left > seconds[best] else last
        if is_stuck:
            return last
        if last.is_shortened:  # It is only a timing, so it must leave most of the time.
            size = max(size // 2, int(_MIN_GROWTH * last.n_rows))
        timed = [last, attempt(min(size, _MAX_GROWTH * last.n_rows), 0)]


def _expected_seconds(timed: list[_Attempt], sizes: Rows) -> FloatArray:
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
