"""Cross-fitting: the one routine by which the stack and CV+ fit their models."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from quantile_ensemble._estimator.parallel import run_tasks
from quantile_ensemble._interop.fitting import fit_model, unfitted_copy
from quantile_ensemble._interop.predicting import finite_quantiles
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Split


class Plan(NamedTuple):
    """The rows of the models to keep, and the folds whose forecasts are wanted."""

    rows: Rows
    folds: list[Split]

    @property
    def predicted(self) -> Rows:
        """The rows that some fold predicts, in order."""
        return np.unique(np.concatenate([test for _, test in self.folds]))


class Fit(NamedTuple):
    """A model fitted on a plan's rows, and forecasts of the plan's predicted rows."""

    model: Estimator
    forecasts: FloatArray


class _Job(NamedTuple):
    train: Rows
    test: Rows
    keeps_model: bool


def cross_fit(
    models: dict[str, Estimator],
    data: Data,
    plans: Sequence[Plan],
    levels: FloatArray,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> list[dict[str, Fit]]:
    """Carry out each plan with each model. None is fitted twice on the same rows."""
    jobs = _merge(plans)
    tasks = {
        (key, name): (name, model, data, job, levels)
        for key, job in jobs.items()
        for name, model in models.items()
    }
    done = run_tasks(_run, list(tasks.values()), n_jobs=n_jobs, verbose=verbose)
    results = dict(zip(tasks, done, strict=True))

    def collect(plan: Plan, name: str) -> Fit:
        rows = plan.predicted
        total, counts = np.zeros((len(rows), len(levels))), np.zeros((len(rows), 1))
        for train, test in plan.folds:
            own, at = (
                np.searchsorted(jobs[_key(train)].test, test),
                rows.searchsorted(test),
            )
            total[at] += results[_key(train), name].forecasts[own]
            counts[at] += 1
        return Fit(results[_key(plan.rows), name].model, total / counts)

    return [{name: collect(plan, name) for name in models} for plan in plans]


def forecast(
    name: str, model: Estimator, X: TypedTable, levels: FloatArray
) -> FloatArray:
    """Return a model's quantiles, and refuse any that cannot be combined."""
    with blaming(name):
        q = finite_quantiles(model, X, levels)
        if q.shape != (expected := (X.shape[0], len(levels))):
            raise ValueError(f"its quantiles have shape {q.shape}, not {expected}.")
        if not np.isfinite(q).all():
            raise ValueError("it predicted NaN or infinity. Repair it or drop it.")
    return q


@contextmanager
def blaming(name: str) -> Iterator[None]:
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


def _merge(plans: Sequence[Plan]) -> dict[bytes, _Job]:
    """Make one job of all that is asked of the same training rows."""
    # The longest jobs go first, which keeps all workers busy to the end.
    jobs = {_key(p.rows): _Job(p.rows, np.arange(0), keeps_model=True) for p in plans}
    for train, test in (fold for plan in plans for fold in plan.folds):
        job = jobs.get(_key(train), _Job(train, test, keeps_model=False))
        jobs[_key(train)] = job._replace(test=np.union1d(job.test, test))
    return jobs


def _run(name: str, model: Estimator, data: Data, job: _Job, levels: FloatArray) -> Fit:
    with blaming(name):
        fitted = fit_model(unfitted_copy(model), data.take(job.train))
    q = np.empty((0, len(levels)))
    if len(job.test):
        q = forecast(name, fitted, data.X.take(job.test), levels)
    return Fit(fitted if job.keeps_model else None, q)
