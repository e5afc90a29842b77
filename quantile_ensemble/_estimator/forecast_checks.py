"""Check the forecasts that a user passes to a metric, a display or the tracker."""

from typing import Any

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import check_grid, check_levels, interval_levels
from quantile_ensemble._tables.arguments import (
    check_pairing,
    check_weights,
    read_vector,
    refuse_missing,
)


def check_forecasts(
    y: Any, q: Any, quantiles: Any, sample_weight: Any = None, *, needs_y: bool = True
) -> Forecasts:
    """Check that observations, quantiles, levels and weights belong together."""
    check_pairing(y=y, q=q, sample_weight=sample_weight)
    levels = check_grid(None) if quantiles is None else check_levels(quantiles)
    q = np.asarray(q, dtype=np.float64)
    if q.ndim == 1 and len(levels) == 1:
        q = q[:, None]
    if q.ndim == 3:
        raise ValueError(
            f"q has shape {q.shape}. Score each target by itself, as q[:, k]."
        )
    if q.ndim != 2 or q.shape[1] != len(levels) or not len(q):
        raise ValueError(
            f"q must have a row for each observation and a column for each of the "
            f"{len(levels)} quantiles; got shape {q.shape}. Pass its levels."
        )
    if np.isnan(q).any():
        raise ValueError("q contains NaN: drop or fill those rows.")
    y = (
        np.zeros(len(q))
        if y is None and not needs_y
        else read_vector(y, "y", len(q))[1]
    )
    weight = check_weights(sample_weight, len(q))
    refuse_missing(~np.isfinite(y) & (weight is None or weight > 0), "y")
    if weight is not None:
        # Zero times an infinite bound would be NaN.
        y, q, weight = y[weight > 0], q[weight > 0], weight[weight > 0]
    order = np.argsort(levels)
    return Forecasts(y, q[:, order], levels[order], weight)


def check_interval(
    y: Any,
    q: Any,
    quantiles: Any,
    coverage: float,
    sample_weight: Any = None,
    *,
    needs_y: bool = True,
) -> Forecasts:
    """Return the central interval of quantiles, or take two columns as one."""
    ends = interval_levels(coverage)
    if quantiles is None and np.shape(q)[1:] == (2,):
        quantiles = ends
    return check_forecasts(y, q, quantiles, sample_weight, needs_y=needs_y).at(ends)
