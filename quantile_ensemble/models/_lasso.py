"""A linear model, for wide tables and sparse signals."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from sklearn.linear_model import enet_path

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._maths.sampling import sample_rows
from quantile_ensemble._preprocessing.features import Features
from quantile_ensemble._preprocessing.outliers import leverage_weights
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Rows, Split
from quantile_ensemble.models._location_scale import LocationScaleRegressor

# A little ridge lets coordinate descent converge on collinear columns.
_RIDGE = 3e-3
# Only enough to solve. More would be the largest error of an exactly linear target.
_REFIT_RIDGE = 1e-11
_MAX_GRAM_COLUMNS = 1500
_N_PENALTIES = 24
_PATIENCE = 3
_MAX_CELLS = 2**23


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class LassoQuantileRegressor(LocationScaleRegressor):
    """A relaxed lasso (Meinshausen, 2007), with the quantiles of held-out residuals.

    It suits wide tables with a sparse or linear signal. Cross-validation chooses the
    penalty, and how far the selected coefficients are refitted without it.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(unskew)s
    %(random_state)s

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> LassoQuantileRegressor().fit(X, y).predict_interval(X[:3]).shape
    (3, 2)
    """

    def _fit_moments(
        self,
        data: Data,
        features: Features,
        folds: list[Split],
        rng: np.random.Generator,
    ) -> tuple[FloatArray, FloatArray]:
        y, weight = data.y, data.weight * leverage_weights(features.whole)
        n_rows = max(_MAX_CELLS // features.whole.shape[1], 2000)

        def start_path(table: FloatArray, rows: Rows) -> _Path:
            rows, new_weight = sample_rows(n_rows, rows, weight)
            return _Path(table[rows], y[rows], cast(FloatArray, new_weight))

        paths, held_out = [start_path(features.whole, np.arange(len(y)))], []
        for train, test in folds:
            paths.append(start_path(table := features.for_split(train), train))
            held_out.append(table[test])
        whole, best, best_loss, best_step = paths[0], np.empty(0), np.inf, 0
        for step, penalty in enumerate(whole.top * np.logspace(0, -3, _N_PENALTIES)):
            candidates = [path.advance(penalty) for path in paths]
            means = np.empty((len(y), candidates[0].shape[1]))
            for (_, test), new, beta in zip(
                folds, held_out, candidates[1:], strict=True
            ):
                means[test] = new @ beta[1:] + beta[0]
            losses = weight @ np.abs(y[:, None] - means)
            if losses.min() < best_loss:
                best_loss, best, best_step = (
                    losses.min(),
                    means[:, losses.argmin()],
                    step,
                )
                self._coefficients_ = candidates[0][:, losses.argmin()]
            elif step - best_step >= _PATIENCE:
                break  # The smallest penalties cost the most.
        return best, np.ones(len(y))

    def _predict_moments(self, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = features @ self._coefficients_[1:] + self._coefficients_[0]
        return mean, np.ones(len(mean))


class _Path:
    """The solutions on some rows, each started from that of the penalty before."""

    def __init__(self, features: FloatArray, y: FloatArray, weight: FloatArray) -> None:
        self.centre, self.level = (np.average(a, 0, weight) for a in (features, y))
        root = np.sqrt(weight / weight.mean())
        self.rows = np.asfortranarray((features - self.centre) * root[:, None])
        self.y = (y - self.level) * root
        self.moments = self.rows.T @ self.y
        self.gram = len(self.moments) <= _MAX_GRAM_COLUMNS and self.rows.T @ self.rows
        self.top = np.abs(self.moments).max() / len(y) + 1e-12
        self.solution = np.zeros(features.shape[1])

    def advance(self, penalty: float) -> FloatArray:
        """Return the intercept and coefficients of the lasso, and of it relaxed."""
        if not self.y.any():  # scikit-learn 1.6 would warn that it did not converge.
            return np.tile(np.r_[self.level, self.solution][:, None], 3)
        self.solution = enet_path(
            self.rows,
            self.y,
            l1_ratio=penalty / (penalty + _RIDGE),
            alphas=[penalty + _RIDGE],
            precompute=self.gram,
            Xy=self.moments,
            coef_init=self.solution.copy(),
            check_input=False,
            tol=1e-3,
            max_iter=100_000,
            random_state=0,  # Unused, but None would draw from NumPy's global state.
        )[1][:, 0]
        active, refitted = np.flatnonzero(self.solution), np.zeros(len(self.solution))
        gram = self.rows[:, active].T @ self.rows[:, active]
        gram += _REFIT_RIDGE * len(self.y) * np.eye(len(active))
        refitted[active] = np.linalg.solve(gram, self.moments[active])
        slopes = np.c_[self.solution, (self.solution + refitted) / 2, refitted]
        return np.vstack([self.level - self.centre @ slopes, slopes])
