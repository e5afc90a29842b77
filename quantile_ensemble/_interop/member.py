"""A model that is fitted and asked on another's behalf, and named in its errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.contract import fit_part
from quantile_ensemble._interop.copying import unfitted_copy
from quantile_ensemble._interop.predicting import finite_quantiles
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._splits import Plan
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble._warnings import nested

_IDLE_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Member:
    """A configured model that sees the rows as they are."""

    name: str
    model: Estimator
    # An idle one is fitted briefly and scored, but the aggregator does not get it.
    is_idle: bool = field(default=False, kw_only=True)

    def plan(self, plan: Plan) -> Plan:
        """Return how it forecasts the rows that a plan predicts."""
        if not self.is_idle:
            return plan
        fold = some_of(plan.folds[0][0], _IDLE_ROWS), plan.predicted
        return Plan(np.union1d(some_of(plan.rows, _IDLE_ROWS), plan.rows[-1:]), [fold])

    def updated(self, data: Data) -> Self:
        """Return the member as it is after some later outcomes."""
        return self

    def seen_from(self, view: Any) -> Self:
        """Return the member with another history of the series, if it uses one."""
        return self

    def fit(self, data: Data, request: FitRequest) -> tuple[Self, Forecasts | None]:
        """Return a fitted copy, and any forecasts of rows that it held out."""
        if self.is_idle:
            request = replace(request, is_draft=True)
        with name_errors(self.name):
            model, held_out, _ = fit_part(unfitted_copy(self.model), data, request)
        return replace(self, model=model), held_out

    def forecast(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        """Return the fitted model's quantiles, and refuse what cannot be combined."""
        with name_errors(self.name), nested():
            q = finite_quantiles(self.model, X, levels)
            if q.shape != (expected := (X.shape[0], len(levels))):
                raise ValueError(f"its quantiles have shape {q.shape}, not {expected}.")
            if not np.isfinite(q).all():
                raise ValueError("it predicted NaN or infinity. Repair it or drop it.")
        return q


def forecast(model: Estimator, X: TypedTable, levels: FloatArray) -> FloatArray:
    """Return the checked quantiles of a wrapper's one ``estimator``."""
    return Member("estimator", model).forecast(X, levels)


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
