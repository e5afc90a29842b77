"""How large a model's errors are, row by row."""

from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy.optimize import minimize

from quantile_ensemble._maths.levels import empirical_quantiles
from quantile_ensemble._maths.sampling import independent_share_error, sample_rows
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Rows, Split

Deviation: TypeAlias = FloatArray | float
# The penalty on how the spread varies, as if so many rows spoke against it.
_PRIOR_ROWS = 30.0
_MAX_COLUMNS = 100
_MAX_ROWS = 10_000
_RANGE_ROWS, _MAX_RANGES = 250, 8


class Spread:
    """Corrects a model's own deviation, by a gamma regression of the errors' sizes."""

    def fit_predict(
        self, data: Data, mean: FloatArray, std: Deviation, folds: list[Split]
    ) -> FloatArray:
        """Learn from held-out means, and return each row's size out of fold."""
        sizes, weight = np.abs(data.y - mean) / std, data.weight
        sizes += 0.05 * sizes.mean() + 1e-9
        self.knots = np.quantile(mean, [0.2, 0.5, 0.8])
        inputs = self._inputs(data.X, mean, std)
        self.low, self.high = inputs.min(axis=0), inputs.max(axis=0)
        self.centre, self.unit = inputs.mean(axis=0), inputs.std(axis=0) + 0.05
        design = self._design(inputs)

        def fit(rows: Rows, width: int) -> FloatArray:
            rows, share = sample_rows(_MAX_ROWS, rows, data.sample_weight)
            share = np.ones(len(rows)) if share is None else share / share.mean()
            beta = _gamma_regression(design[rows, :width], sizes[rows], share)
            return np.pad(beta, (0, design.shape[1] - width))

        # The folds choose among a constant, a function of the forecast, and one of all.
        widths = sorted({1, len(self.knots) + 3, design.shape[1]})
        logs = np.empty((len(widths), len(sizes)))
        for held_out, width in zip(logs, widths, strict=True):
            for train, test in folds:
                held_out[test] = design[test] @ fit(train, width)
        best = int(np.argmin((logs + sizes * np.exp(-logs)) @ weight))
        self.coefficients = fit(np.arange(len(sizes)), widths[best])
        return std * np.exp(logs[best])

    def predict(
        self, features: FloatArray, mean: FloatArray, std: Deviation
    ) -> FloatArray:
        """Return the size of error to expect."""
        inputs = self._inputs(features, mean, std).clip(self.low, self.high)
        return std * np.exp(self._design(inputs) @ self.coefficients)

    def _design(self, inputs: FloatArray) -> FloatArray:
        return np.c_[np.ones(len(inputs)), (inputs - self.centre) / self.unit]

    def _inputs(
        self, features: FloatArray, mean: FloatArray, std: Deviation
    ) -> FloatArray:
        summary = np.c_[
            np.log(std) + 0 * mean, mean, np.abs(mean[:, None] - self.knots)
        ]
        return (
            np.c_[summary, features] if features.shape[1] <= _MAX_COLUMNS else summary
        )


class StartingShapes(NamedTuple):
    """Quantiles of the scaled errors, for each of a few ranges of the spread.

    Rows of a large spread may have two modes and short tails, unlike all the rows
    together. The pooled quantiles would then be far too long for them.
    """

    spreads: FloatArray
    shapes: FloatArray

    @classmethod
    def fit(
        cls, errors: Data, spread: FloatArray, levels: FloatArray, pooled: FloatArray
    ) -> Self:
        """Move the pooled quantiles to within two standard errors of each range's."""
        order = np.argsort(spread, kind="stable")
        ranges = np.array_split(
            order, np.clip(len(order) // _RANGE_ROWS, 1, _MAX_RANGES)
        )
        shapes = []
        for rows in ranges:
            y, weight = errors.y[rows], errors.weight[rows]
            noise = 2 * independent_share_error(levels, weight)
            low, high = (
                empirical_quantiles(y, (levels + s * noise).clip(0, 1), weight)
                for s in (-1, 1)
            )
            shapes.append(pooled.clip(low, high))
        return cls(
            np.array([np.median(spread[rows]) for rows in ranges]), np.array(shapes)
        )

    def at(self, spread: FloatArray) -> FloatArray:
        """Return the (n, m) quantiles of some rows."""
        sizes = [
            np.interp(spread, self.spreads, self.spreads * q) for q in self.shapes.T
        ]
        return np.column_stack(sizes) / spread.clip(*self.spreads[[0, -1]])[:, None]


def _gamma_regression(
    design: FloatArray, sizes: FloatArray, weight: FloatArray
) -> FloatArray:
    """Fit the log of the mean size. GammaRegressor would warn of equal sizes."""
    is_slope = np.arange(design.shape[1]) > 0
    penalty = (_PRIOR_ROWS + 5 * is_slope.sum()) / len(sizes)

    def objective(beta: FloatArray) -> tuple[float, FloatArray]:
        logs, pull = design @ beta, penalty * is_slope * beta
        ratios = sizes * np.exp(np.minimum(-logs, 50))
        loss = weight @ (logs + ratios) / len(sizes) + pull @ beta / 2
        return float(loss), (weight * (1 - ratios)) @ design / len(sizes) + pull

    start = np.where(is_slope, 0, np.log(sizes.mean()))
    return minimize(objective, start, jac=True, method="L-BFGS-B", tol=1e-7).x
