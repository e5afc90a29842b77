"""Split conformalized quantile regression."""

from dataclasses import dataclass

import numpy as np

from quantile_ensemble._cross_fit import forecast
from quantile_ensemble._data import Data
from quantile_ensemble._docstrings import with_shared_parameters
from quantile_ensemble._parameters import Count, Part
from quantile_ensemble._splits import holdouts
from quantile_ensemble._typing import Split
from quantile_ensemble._wrappers import fit_model, is_frozen
from quantile_ensemble.conformal._base import ConformalRegressor
from quantile_ensemble.conformal._order_statistics import rows_needed
from quantile_ensemble.models._meta import ready_to_fit


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class SplitCQR(ConformalRegressor):
    """Fit on some rows, and calibrate every level on the rest (Romano et al., 2019).

    On exchangeable rows, an interval covers at least as often as it claims. A level
    that the calibration rows cannot bound is infinite, with a warning.

    Parameters
    ----------
    %(conformal)s
    calibration_size : float, int or None, default=None
        The share or the number of rows to calibrate on. None means a quarter, or up to
        half if the levels need that. A ``FrozenEstimator`` is calibrated on all rows.
    %(bounds)s
    %(random_state)s

    Attributes
    ----------
    estimator_ : estimator
        The fitted model.
    n_calibration_ : int
        The number of calibration rows: the effective number, if they are weighted.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from quantile_ensemble import ExtraTreesQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = SplitCQR(ExtraTreesQuantileRegressor(), random_state=0).fit(X, y)
    >>> model.predict_interval(X[:3], coverage=0.95).shape
    (3, 2)
    """

    calibration_size: Part | Count | None = None

    def _fit(self, data: Data, rng: np.random.Generator) -> None:
        split = self._split(data, rng)
        model = ready_to_fit(self._configured(), rng, n_jobs=1)
        self.estimator_ = (
            model if is_frozen(model) else fit_model(model, data.take(split[0]))
        )
        q = forecast(
            "estimator", self.estimator_, data.take(split[1]).X, self.quantiles_
        )
        self._calibrate(data, [split], [(self.estimator_, q)])

    def _split(self, data: Data, rng: np.random.Generator) -> Split:
        size, n_rows = self.calibration_size, len(data)
        if is_frozen(self._configured()):
            if size is not None:
                raise ValueError(
                    "A frozen model is calibrated on all the rows: leave "
                    "calibration_size=None."
                )
            return np.arange(0), np.arange(n_rows)
        if size is None:
            needed = rows_needed(self.quantiles_) / n_rows
            size = needed if 0.25 < needed <= 0.5 else 0.25
        elif size >= n_rows:
            raise ValueError(
                f"calibration_size={size} leaves none of the {n_rows} rows to fit "
                "on: lower it."
            )
        return holdouts(size if size < 1 else size / n_rows, 1, data, rng)[0]
