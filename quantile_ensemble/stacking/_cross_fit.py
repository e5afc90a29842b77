"""Cross-fitting: the one routine by which the stack and CV+ fit their models."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
    # Under ``time=``, the trend of each set of training rows, by their number.
    trends: dict[int, Trend] | None = None

    @property
    def predicted(self) -> Rows:
        """The rows that some fold predicts, in order."""
        return np.unique(np.concatenate([test for _, test in self.folds]))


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


def cross_fit(
    models: dict[str, Estimator],
    data: Data,
    plans: Sequence[Plan],
    levels: FloatArray,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> list[dict[str, Fit]]:
    """Carry out each plan with each model. None is fitted twice on the same rows."""
    partitions = [_partition(plan) for plan in plans]
    shared = {
        _key(plan.rows): _Job(plan.rows, plan.predicted, True, folds)
        for plan, folds in zip(plans, partitions, strict=True)
    }
    apart = _merge(plans)
    traits = {name: traits_of(model) for name, model in models.items()}
    jobs = {
        name: shared
        if all(p and len(p) in traits[name].fold_counts for p in partitions)
        else apart
        for name in models
    }
    # The longest jobs go first, which keeps all workers busy to the end.
    tasks = {
        (key, name): (name, models[name], data, job, levels)
        for name in sorted(models, key=lambda name: -traits[name].relative_cost)
        for key, job in jobs[name].items()
    }
    in_threads = all(each.prefers_threads for each in traits.values())
    done = run_tasks(
        _run, list(tasks.values()), n_jobs=n_jobs, verbose=verbose, threads=in_threads
    )
    results = dict(zip(tasks, done, strict=True))

    def collect(plan: Plan, name: str) -> Fit:
        if jobs[name] is shared:
            return results[_key(plan.rows), name]
        rows = plan.predicted
        total, counts = np.zeros((len(rows), len(levels))), np.zeros((len(rows), 1))
        for train, test in plan.folds:
            at, in_job = (
                rows.searchsorted(test),
                apart[_key(train)].test.searchsorted(test),
            )
            total[at] += results[_key(train), name].forecasts[in_job]
            counts[at] += 1
        return Fit(results[_key(plan.rows), name].model, total / counts)

    return [{name: collect(plan, name) for name in models} for plan in plans]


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
    left_out = [np.setdiff1d(plan.rows, train) for train, _ in plan.folds]
    if not np.array_equal(np.sort(np.concatenate(left_out)), plan.rows):
        return None
    return [
        (plan.rows.searchsorted(train), plan.rows.searchsorted(test))
        for (train, _), test in zip(plan.folds, left_out, strict=True)
    ]


def _merge(plans: Sequence[Plan]) -> dict[bytes, _Job]:
    """Make one job of all that is asked of the same training rows."""
    jobs = {_key(p.rows): _Job(p.rows, np.arange(0), keeps_model=True) for p in plans}
    for train, test in (fold for plan in plans for fold in plan.folds):
        job = jobs.get(_key(train), _Job(train, test, keeps_model=False))
        jobs[_key(train)] = job._replace(test=np.union1d(job.test, test))
    trends = plans[0].trends or {}
    return {
        k: job._replace(trend=trends.get(len(job.train))) for k, job in jobs.items()
    }


def _run(name: str, model: Estimator, data: Data, job: _Job, levels: FloatArray) -> Fit:
    fitted, train = unfitted_copy(model), data.take(job.train)
    if job.trend and not learns_nothing(model):
        train = _without_trend(train, job.trend, model)
        train = replace(train, is_draft=not job.keeps_model)
    with name_errors(name):
        held_out = fit_part(fitted, train, job.folds).held_out
        if job.folds:
            if held_out is None or not np.array_equal(held_out.y, train.y):
                raise ValueError(
                    "its traits have fold_counts, so its _fit must return a forecast "
                    "of every row, in order."
                )
            q = held_out.at(levels).q
            return Fit(fitted, q[job.train.searchsorted(job.test)])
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
