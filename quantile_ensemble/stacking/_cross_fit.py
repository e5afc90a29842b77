"""Cross-fitting: the one routine by which the stack and CV+ fit their models."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quantile_ensemble._estimator.deadline import share_of_time
from quantile_ensemble._estimator.parallel import run_tasks
from quantile_ensemble._estimator.parameters import check_bounds, check_within_bounds
from quantile_ensemble._interop.adapter import QuantileAdapter
from quantile_ensemble._interop.contract import fit_part, is_ours, traits_of
from quantile_ensemble._interop.copying import unfitted_copy
from quantile_ensemble._interop.parts import learns_nothing
from quantile_ensemble._interop.predicting import finite_quantiles
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Split
from quantile_ensemble._warnings import nested
from quantile_ensemble.stacking._trend import Trend


class Plan(NamedTuple):
    """The rows of the models to keep, and the folds whose forecasts are wanted."""

    rows: Rows
    folds: list[Split]
    # Under ``time=``, the trend of each fold's training rows, and last of all rows.
    trends: list[Trend] | None = None

    @property
    def predicted(self) -> Rows:
        """The rows that some fold predicts, in order."""
        tests = np.concatenate([test for _, test in self.folds])
        return np.flatnonzero(np.bincount(tests))

    def within(self, rows: Rows, predicted: Rows) -> "Plan":
        """Keep only some of the rows to learn from, and of those to predict."""
        folds = [(a[np.isin(a, rows)], b[np.isin(b, predicted)]) for a, b in self.folds]
        kept = [k for k, (_, test) in enumerate(folds) if len(test)]
        trends = self.trends and [self.trends[k] for k in [*kept, -1]]
        return Plan(np.sort(rows), [folds[k] for k in kept], trends)


class Fit(NamedTuple):
    """A model fitted on a plan's rows, and forecasts of the plan's predicted rows."""

    model: Estimator
    forecasts: FloatArray


class _Job(NamedTuple):
    """One fit, which forecasts the test rows: out of fold, if it has folds."""

    train: Rows
    test: Rows
    keeps_model: bool
    folds: list[Split] | None = None
    trend: Trend | None = None


class _Schedule:
    """The jobs by which models carry out some plans, and how their results join."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.apart = _merge(plans)
        self.shared = {
            _key(plan.rows): _Job(plan.rows, plan.predicted, True, _partition(plan))
            for plan in plans
        }

    def jobs(self, model: Estimator) -> dict[bytes, _Job]:
        """Return one job for each plan, if the model can do its folds in one fit."""
        counts = traits_of(model).fold_counts
        can_share = all(
            j.folds and len(j.folds) in counts for j in self.shared.values()
        )
        return self.shared if can_share else self.apart

    def collect(self, plan: Plan, model: Estimator, done: dict[bytes, Fit]) -> Fit:
        """Join the results of a model's jobs."""
        kept = done[_key(plan.rows)]
        if self.jobs(model) is self.shared:
            return kept
        rows = plan.predicted
        total = np.zeros((len(rows), kept.forecasts.shape[1]))
        counts = np.zeros((len(rows), 1))
        for train, test in plan.folds:
            at, key = rows.searchsorted(test), _key(train)
            total[at] += done[key].forecasts[self.apart[key].test.searchsorted(test)]
            counts[at] += 1
        return Fit(kept.model, total / counts)


def cross_fit(
    models: dict[str, Estimator],
    data: Data,
    plans: Sequence[Plan],
    levels: FloatArray,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> list[dict[str, Fit]]:
    """Carry out each plan with each model. None is fitted twice on the same rows."""
    schedule = _Schedule(plans)
    # The longest jobs go first, which keeps all workers busy to the end.
    tasks = {
        (name, key): (name, models[name], data, job, levels)
        for name in sorted(models, key=lambda n: -traits_of(models[n]).relative_cost)
        for key, job in schedule.jobs(models[name]).items()
    }
    results = run_tasks(
        _run,
        list(tasks.values()),
        n_jobs=n_jobs,
        verbose=verbose,
        threads=prefer_threads(models.values()),
    )
    done: dict[str, dict[bytes, Fit]] = {name: {} for name in models}
    for (name, key), fit in zip(tasks, results, strict=True):
        done[name][key] = fit
    return [
        {name: schedule.collect(plan, m, done[name]) for name, m in models.items()}
        for plan in plans
    ]


def cross_fit_one(
    name: str, model: Estimator, data: Data, plan: Plan, levels: FloatArray
) -> Fit:
    """Carry out a plan in this thread. Its fits share any time that is left."""
    schedule, done = _Schedule([plan]), {}
    jobs = schedule.jobs(model)
    # The model to keep comes last, and gets what the others leave.
    for n_left, key in reversed(list(enumerate(jobs, 1))):
        with share_of_time(1 if n_left == 1 else 1 / (n_left + 1)):
            done[key] = _run(name, model, data, jobs[key], levels)
    return schedule.collect(plan, model, done)


def prefer_threads(models: Iterable[Estimator]) -> bool:
    """Tell whether all of some models may run in threads."""
    return all(traits_of(model).prefers_threads for model in models)


def forecast(
    name: str,
    model: Estimator,
    X: TypedTable,
    levels: FloatArray,
    trend: Trend | None = None,
) -> FloatArray:
    """Return a model's quantiles with any trend, and refuse what cannot be combined."""
    with name_errors(name), nested():
        q = finite_quantiles(model, X, levels)
        if q.shape != (expected := (X.shape[0], len(levels))):
            raise ValueError(f"its quantiles have shape {q.shape}, not {expected}.")
        if not np.isfinite(q).all():
            raise ValueError("it predicted NaN or infinity. Repair it or drop it.")
    return trend.restore(q, X.times) if trend and not learns_nothing(model) else q


@contextmanager
def name_errors(name: str) -> Iterator[None]:
    """Name the model in any error that it raises."""
    try:
        yield
    except Exception as error:
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        raise kind(
            f"Model {name!r} failed with {type(error).__name__}: {error}"
        ) from error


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


def _merge(plans: Sequence[Plan]) -> dict[bytes, _Job]:
    """Make one job of all that is asked of the same training rows."""
    jobs: dict[bytes, _Job] = {}
    for plan in plans:
        *trends, whole = plan.trends or (None,) * (len(plan.folds) + 1)
        fits = [_Job(plan.rows, np.arange(0), keeps_model=True, trend=whole)]
        fits += [
            _Job(train, test, keeps_model=False, trend=trend)
            for (train, test), trend in zip(plan.folds, trends, strict=True)
        ]
        for job in fits:
            known = jobs.get(key := _key(job.train), job)
            jobs[key] = known._replace(
                test=np.union1d(known.test, job.test),
                keeps_model=known.keeps_model or job.keeps_model,
            )
    return jobs


def _run(name: str, model: Estimator, data: Data, job: _Job, levels: FloatArray) -> Fit:
    fitted, train = unfitted_copy(model), data.take(job.train)
    if job.trend and not learns_nothing(model):
        train = _without_trend(train, job.trend, model)
        train = replace(train, is_draft=not job.keeps_model)
    if job.folds and len(job.test) < len(job.train):
        train = replace(train, wanted=job.train.searchsorted(job.test))
    with name_errors(name):
        held_out = fit_part(fitted, train, job.folds).held_out
        if job.folds:
            if held_out is None or not np.array_equal(held_out.y, data.y[job.test]):
                raise ValueError(
                    "its traits have fold_counts, so its _fit must return a forecast "
                    "of each of data.wanted_rows, in order."
                )
            return Fit(fitted, held_out.at(levels).q)
    q = np.empty((0, len(levels)))
    if len(job.test):
        q = forecast(name, fitted, data.X.take(job.test), levels, job.trend)
    return Fit(fitted if job.keeps_model else None, q)


def _without_trend(data: Data, trend: Trend, model: Estimator) -> Data:
    """Remove a trend, and keep the target inside the range that a model may need."""
    low, high = check_bounds(model.bounds if is_ours(model) else None)
    check_within_bounds(data.y, (low, high))
    is_foreign = not is_ours(model) or isinstance(model, QuantileAdapter)
    if is_foreign and data.y.min() > 0:  # It may take logarithms.
        low = max(low, data.y.min() / 100)
    y = trend.remove(data.y, data.X.times).clip(low, high)
    return replace(data, y=y, is_steady=trend.is_steady)
