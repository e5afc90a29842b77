"""The fits by which members carry out plans. None is made twice on the same rows."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from quantile_ensemble._estimator.cache import Cache
from quantile_ensemble._estimator.deadline import share_of_time
from quantile_ensemble._estimator.parallel import run_tasks
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.contract import traits_of
from quantile_ensemble._interop.member import Member, name_errors
from quantile_ensemble._splits import Plan
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Split


class Fit(NamedTuple):
    """A member fitted on a plan's rows, and forecasts of the plan's predicted rows."""

    member: Member
    forecasts: FloatArray


class Runner(NamedTuple):
    """What all the fits of one call share, and where they run."""

    levels: FloatArray
    request: FitRequest
    n_jobs: int | None = None
    verbose: int = 0
    cache: Cache = Cache()

    def run(
        self, members: Sequence[Member], data: Data, plans: Sequence[Plan]
    ) -> list[list[Fit]]:
        """Return each member's fit for each plan, from the cache or from workers."""
        entries = self.entries(members, data, plans)
        found = {member: entry.get() for member, entry in entries.items()}
        shared = _Schedule(plans)
        # The longest jobs go first, which keeps all workers busy to the end.
        missing = [member for member in members if found[member] is None]
        missing.sort(key=lambda member: -traits_of(member.model).relative_cost)
        schedules = {member: shared.of(member) for member in missing}
        tasks = [
            (member, data, job, self.levels, self.request)
            for member in missing
            for job in schedules[member].jobs(member).values()
        ]
        results = iter(self.run_tasks(_run, tasks, missing))
        for member, schedule in schedules.items():
            done = {key: next(results) for key in schedule.jobs(member)}
            found[member] = [schedule.collect(p, member, done) for p in schedule.plans]
            entries[member].put(found[member])
        return list(found.values())

    def run_here(self, member: Member, data: Data, plan: Plan) -> Fit:
        """Carry out a plan in this thread. Its fits share any time that is left."""
        schedule, done = _Schedule([plan := member.plan(plan)]), {}
        jobs = schedule.jobs(member)
        # The model to keep comes last, and gets what the others leave.
        for n_left, key in reversed(list(enumerate(jobs, 1))):
            with share_of_time(1 if n_left == 1 else 1 / (n_left + 1)):
                done[key] = _run(member, data, jobs[key], self.levels, self.request)
        return schedule.collect(plan, member, done)

    def run_tasks(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        members: Iterable[Member],
    ) -> list[Any]:
        """Run the tasks of some members, in threads if they all allow that."""
        threads = prefer_threads(member.model for member in members)
        return run_tasks(
            function, tasks, n_jobs=self.n_jobs, verbose=self.verbose, threads=threads
        )

    def entries(
        self, members: Sequence[Member], data: Data, plans: Sequence[Plan]
    ) -> dict[Member, Cache]:
        """Return where each member's whole fits are cached, apart from the others'."""
        shared = self.cache.of(data, list(plans), self.levels, self.request)
        return {member: shared.of(code=member) for member in members}


def prefer_threads(models: Iterable[Estimator]) -> bool:
    """Tell whether all of some models may run in threads."""
    return all(traits_of(model).prefers_threads for model in models)


class _Job(NamedTuple):
    """One fit, which forecasts the test rows: out of fold, if it has folds."""

    train: Rows
    test: Rows
    keeps_model: bool
    folds: list[Split] | None = None


class _Schedule:
    """The jobs by which members carry out some plans, and how their results join."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.plans = plans

    def of(self, member: Member) -> "_Schedule":
        """Return a member's own, if it changes the plans."""
        own = [member.plan(plan) for plan in self.plans]
        return self if all(map(operator.is_, own, self.plans)) else _Schedule(own)

    @cached_property
    def shared(self) -> dict[bytes, _Job]:
        """One job for each plan, for a model that does all the folds in one fit."""
        return {
            _key(plan.rows): _Job(plan.rows, plan.predicted, True, _partition(plan))
            for plan in self.plans
        }

    @cached_property
    def apart(self) -> dict[bytes, _Job]:
        """One job for all that is asked of the same training rows."""
        jobs: dict[bytes, _Job] = {}
        for plan in self.plans:
            fits = [_Job(plan.rows, np.arange(0), keeps_model=True)]
            fits += [_Job(*fold, keeps_model=False) for fold in plan.folds]
            for job in fits:
                known = jobs.get(key := _key(job.train), job)
                jobs[key] = known._replace(
                    test=np.union1d(known.test, job.test),
                    keeps_model=known.keeps_model or job.keeps_model,
                )
        return jobs

    def jobs(self, member: Member) -> dict[bytes, _Job]:
        """Return the fewest jobs that a member can do."""
        counts = traits_of(member.model).fold_counts
        can_share = all(
            job.folds and len(job.folds) in counts for job in self.shared.values()
        )
        return self.shared if can_share else self.apart

    def collect(self, plan: Plan, member: Member, done: dict[bytes, Fit]) -> Fit:
        """Join the results of a member's jobs."""
        kept = done[_key(plan.rows)]
        if self.jobs(member) is self.shared:
            return kept
        rows = plan.predicted
        total = np.zeros((len(rows), kept.forecasts.shape[1]))
        counts = np.zeros((len(rows), 1))
        for train, test in plan.folds:
            at, key = rows.searchsorted(test), _key(train)
            total[at] += done[key].forecasts[self.apart[key].test.searchsorted(test)]
            counts[at] += 1
        return Fit(kept.member, total / counts)


def _key(train: Rows) -> bytes:
    return train.astype(np.intp).tobytes()


def _partition(plan: Plan) -> list[Split] | None:
    """Return a plan's folds as positions in its rows, if each row is left out once."""
    left_out = [plan.rows[~np.isin(plan.rows, train)] for train, _ in plan.folds]
    if not np.array_equal(np.sort(np.concatenate(left_out)), plan.rows):
        return None
    return [
        (plan.rows.searchsorted(train), plan.rows.searchsorted(test))
        for (train, _), test in zip(plan.folds, left_out, strict=True)
    ]


def _run(
    member: Member, data: Data, job: _Job, levels: FloatArray, request: FitRequest
) -> Fit:
    if job.folds:
        is_whole = len(job.test) == len(job.train)
        wanted = None if is_whole else job.train.searchsorted(job.test)
        # A draft would hold no rows out.
        request = replace(request, folds=job.folds, wanted=wanted, is_draft=False)
    fitted, held_out = member.fit(data.take(job.train), request)
    if job.folds:
        with name_errors(member.name):
            if held_out is None or not np.array_equal(held_out.y, data.y[job.test]):
                raise ValueError(
                    "its traits have fold_counts, so its _fit must return a forecast "
                    "of each of request.wanted_rows, in order."
                )
        return Fit(fitted, held_out.at(levels).q)
    q = np.empty((0, len(levels)))
    if len(job.test):
        q = fitted.forecast(data.X.take(job.test), levels)
    return Fit(fitted if job.keeps_model else member, q)
