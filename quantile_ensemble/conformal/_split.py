"""Split conformalized quantile regression."""

from dataclasses import dataclass

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Count, Part
from quantile_ensemble._interop.fitting import fit_model
from quantile_ensemble._interop.parts import learns_nothing, ready_to_fit
from quantile_ensemble._maths.order_statistics import rows_needed
from quantile_ensemble._random import draw_seed, make_generator
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.splits import holdouts
from quantile_ensemble._typing import Split
from quantile_ensemble.conformal._base import ConformalRegressor
from quantile_ensemble.conformal._calibration import effective_rows
from quantile_ensemble.stacking._cross_fit import Fit, forecast

# What a 95% interval needs.
_USUAL_ROWS = 39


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
        model = ready_to_fit(self._configured(), rng, n_jobs=1)
        if not learns_nothing(model):
            train, test = self._split(data, draw_seed(rng))
        elif self.calibration_size is None:
            # An adapter can only learn a constant here, which calibration undoes.
            train = test = np.arange(len(data))
        else:
            raise ValueError(
                "A frozen model is calibrated on all the rows: leave "
                "calibration_size=None."
            )
        self.estimator_ = fit_model(model, data.take(train))
        q = forecast("estimator", self.estimator_, data.X.take(test), self.quantiles_)
        self._calibrate(data, [(train, test)], [Fit(self.estimator_, q)])

    def _split(self, data: Data, seed: int) -> Split:
        def hold_out(share: float) -> Split:
            return holdouts(share, 1, data, make_generator(seed))[0]

        size, n_rows = self.calibration_size, len(data)
        if size is not None:
            if size >= n_rows:
                raise ValueError(
                    f"calibration_size={size} leaves none of the {n_rows} rows to fit "
                    "on: lower it."
                )
            return hold_out(size if size < 1 else size / n_rows)
        # The least share that bounds all the levels, or else at least the usual ones.
        splits = [hold_out(0.25)]
        if effective_rows(data.weight[splits[0][1]]) < rows_needed(self.quantiles_):
            splits += map(hold_out, np.linspace(0.26, 0.5, 25))
        sizes = [effective_rows(data.weight[test]) for _, test in splits]
        for needed in (rows_needed(self.quantiles_), _USUAL_ROWS):
            if max(sizes) >= needed:
                return splits[int(np.argmax(np.array(sizes) >= needed))]
        return splits[0]
