"""How much each model counts in an aggregator's forecasts."""

import numpy as np

from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble.aggregators._missing import is_present, renormalize


def as_table(forecasts: FloatArray) -> TypedTable:
    """Lay out (n, p, m) forecasts as an aggregator's input."""
    return TypedTable.of_encoded(forecasts.reshape(len(forecasts), -1))


def model_shares(aggregator: Estimator, forecasts: FloatArray) -> FloatArray:
    """Return each model's (n, p) share of each row, over all the levels."""
    present = is_present(forecasts)
    if hasattr(aggregator, "predict_weights"):
        weights = aggregator.predict_weights(as_table(forecasts))
        weights = weights.reshape(*present.shape, -1).sum(axis=2)
    elif hasattr(aggregator, "weights_"):
        weights = aggregator.weights_.reshape(present.shape[1], -1).sum(axis=1)
    else:
        weights = _sensitivities(aggregator, forecasts)
    return renormalize(weights.clip(0), present)


def _sensitivities(aggregator: Estimator, forecasts: FloatArray) -> FloatArray:
    """Measure how far each row's result moves when one model's forecast does."""
    step = 1e-6 * (np.nanmedian(np.abs(forecasts), axis=(1, 2), keepdims=True) + 1e-6)

    def mean_quantile(shifts: FloatArray) -> FloatArray:
        shifted = forecasts + step * shifts[:, None]
        return aggregator.predict_quantiles(as_table(shifted)).mean(axis=1)

    units = np.eye(forecasts.shape[1])
    return np.column_stack([mean_quantile(u) - mean_quantile(-u) for u in units])
