"""How large a model's errors are, row by row."""

import numpy as np
from scipy.optimize import minimize

from quantile_ensemble._typing import FloatArray

# The penalty on how the spread varies, as if so many rows spoke against it.
_PRIOR_ROWS = 30.0
_MAX_COLUMNS = 100


class Spread:
    """Corrects a model's own deviation, by a gamma regression of the errors' sizes."""

    def __init__(
        self,
        features: FloatArray,
        mean: FloatArray,
        std: FloatArray | float,
        errors: FloatArray,
        weight: FloatArray,
    ) -> None:
        sizes = np.abs(errors) / std
        self.knots = np.quantile(mean, [0.2, 0.5, 0.8])
        inputs = self._inputs(features, mean, std)
        self.low, self.high = inputs.min(axis=0), inputs.max(axis=0)
        self.centre, self.unit = inputs.mean(axis=0), inputs.std(axis=0) + 0.05
        penalty = (_PRIOR_ROWS + 5 * inputs.shape[1]) / len(sizes)
        self.coefficients = _gamma_regression(
            self._design(inputs), sizes + 0.05 * sizes.mean() + 1e-9, weight, penalty
        )

    def predict(
        self, features: FloatArray, mean: FloatArray, std: FloatArray | float
    ) -> FloatArray:
        """Return the size of error to expect."""
        inputs = self._inputs(features, mean, std).clip(self.low, self.high)
        return std * np.exp(self._design(inputs) @ self.coefficients)

    def _design(self, inputs: FloatArray) -> FloatArray:
        return np.c_[np.ones(len(inputs)), (inputs - self.centre) / self.unit]

    def _inputs(
        self, features: FloatArray, mean: FloatArray, std: FloatArray | float
    ) -> FloatArray:
        own = np.c_[np.log(std) + 0 * mean, mean, np.abs(mean[:, None] - self.knots)]
        return np.c_[own, features] if features.shape[1] <= _MAX_COLUMNS else own


def _gamma_regression(
    design: FloatArray, sizes: FloatArray, weight: FloatArray, penalty: float
) -> FloatArray:
    """Fit the log of the mean size. GammaRegressor would warn of equal sizes."""
    is_slope = np.arange(design.shape[1]) > 0

    def objective(beta: FloatArray) -> tuple[float, FloatArray]:
        logs, pull = design @ beta, penalty * is_slope * beta
        ratios = sizes * np.exp(np.minimum(-logs, 50))
        loss = weight @ (logs + ratios) / len(sizes) + pull @ beta / 2
        return loss, (weight * (1 - ratios)) @ design / len(sizes) + pull

    start = np.where(is_slope, 0, np.log(sizes.mean()))
    return minimize(objective, start, jac=True, method="L-BFGS-B", tol=1e-10).x
