"""Conformalized quantile regression by CV+."""

from dataclasses import dataclass

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Folds, Jobs, Verbosity
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.contract import is_ours
from quantile_ensemble._interop.member import Member, forecast
from quantile_ensemble._interop.parts import ready_to_fit
from quantile_ensemble._interop.wrappers import is_frozen
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._splits import Plan, draw_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Split
from quantile_ensemble.conformal._base import ConformalRegressor
from quantile_ensemble.forecasting._time_columns import time_of
from quantile_ensemble.stacking._jobs import Runner
from quantile_ensemble.stacking._stack import (
    StackingQuantileRegressor,
    fit_without_each_fold,
)


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class CQRCVPlus(ConformalRegressor):
    """Calibrate every level on all the rows, with a model for each fold (CV+).

    On exchangeable rows, an interval at 1 - α covers at least 1 - 2α - √(2/n), and in
    practice near 1 - α (Barber et al., 2021). A level that the rows cannot bound is
    infinite, with a warning.

    Around a stack, with three or more folds, these folds replace the stack's own
    ``cv``. A member from another library is then fitted once for the two stacks that
    need the same fit. Any other model, or a stack in a wrapper or with a
    ``time_limit``, is cloned whole.

    Parameters
    ----------
    %(conformal)s
    %(cv)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(n_jobs)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    estimators_ : list of estimators
        For each fold, the model fitted without it.
    n_calibration_ : int
        The number of calibration rows: the effective number, if they are weighted.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from quantile_ensemble import ExtraTreesQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = CQRCVPlus(ExtraTreesQuantileRegressor(), random_state=0).fit(X, y)
    >>> model.predict_interval(X[:3], coverage=0.95).shape
    (3, 2)
    """

    cv: Folds = 5
    n_jobs: Jobs = None
    verbose: Verbosity = 0

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if is_frozen(model := self._configured()):
            raise ValueError(
                "CV+ refits its model, so it cannot take a frozen one: use SplitCQR."
            )
        if time_of(model) is not None:
            raise ValueError(
                "CV+ cannot take a model with time=: its folds train on rows later "
                "than those they calibrate on, and its guarantee needs rows whose "
                "order does not matter. Use the model alone, SplitCQR(time=...) or "
                "QuantileTracker."
            )

    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts | None:
        data = self._read_context(data)
        folds = draw_folds(self.cv, data, rng)
        _require_partition(folds, len(data))
        folds = [(np.sort(train), np.sort(test)) for train, test in folds]
        model = ready_to_fit(self._configured(), rng, self.n_jobs)
        runner = Runner(self.quantiles_, request.for_part(), self.n_jobs, self.verbose)
        if (
            isinstance(model, StackingQuantileRegressor)
            and is_ours(model)
            and folds[2:]
            and model.time_limit is None
        ):
            self.estimators_ = fit_without_each_fold(model, data, folds, runner)
            forecasts = [
                forecast(stack, data.X.take(test), self.quantiles_)
                for stack, (_, test) in zip(self.estimators_, folds, strict=True)
            ]
        else:
            plans = [Plan(fold[0], [fold]) for fold in folds]
            (fits,) = runner.run([Member("estimator", model)], data, plans)
            self.estimators_ = [fit.member.model for fit in fits]
            forecasts = [fit.forecasts for fit in fits]
        return self._calibrate(data, folds, self.estimators_, forecasts)


def _require_partition(folds: list[Split], n_rows: int) -> None:
    tested = np.sort(np.concatenate([test for _, test in folds]))
    if not np.array_equal(tested, np.arange(n_rows)) or any(
        len(np.unique(train)) + len(test) != n_rows for train, test in folds
    ):
        raise ValueError(
            "CV+ needs a partition: its guarantee rests on each row being held out "
            "exactly once, from a model fitted on all the other folds. Use KFold or "
            "GroupKFold. For rows in time, use SplitCQR(time=...)."
        )
