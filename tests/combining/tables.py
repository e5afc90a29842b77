"""Simulated forecasts with known truth."""

import numpy as np
import pandas as pd
from scipy.stats import norm

import quantile_ensemble as qe
from tests.helpers import LEVELS

KEYS = {"time": "ds", "series": "unique_id", "origin": "cutoff"}


def normal(centre, spread=1.0, levels=LEVELS):
    return centre[:, None] + np.multiply.outer(spread, norm.ppf(levels))


def two_models(n_rows=200, seed=0, spread=1.0):
    """Return a table in which y is standard normal around the mean of "a" and "b"."""
    rng = np.random.default_rng(seed)
    signal, error = 5 * rng.normal(size=n_rows), 0.5 * rng.normal(size=n_rows)
    forecasts = {
        "a": normal(signal + error, spread),
        "b": normal(signal - error, spread),
    }
    X = qe.stack_forecasts(forecasts, quantiles=LEVELS)
    return X, signal + rng.normal(size=n_rows)


def backtests(n_series=30, n_windows=3, horizon=4, seed=0, spread=1.0):
    """Series of very different sizes. "near" is right at first, and "far" later."""
    rng = np.random.default_rng(seed)
    series, window, step = np.indices((n_series, n_windows, horizon)).reshape(3, -1)
    dates = pd.date_range("2020", periods=n_windows * horizon + 1, freq="MS")
    size = 10.0 ** (series % 6)
    signal, error = 20 + rng.normal(size=len(step)), 3 * rng.normal(size=len(step))
    table = pd.DataFrame(
        {
            "unique_id": [f"s{i}" for i in series],
            "ds": dates[window * horizon + step + 1],
            "cutoff": dates[window * horizon],
            "y": size * (signal + rng.normal(size=len(step))),
        }
    )
    for name, is_wrong in [("near", step >= horizon / 2), ("far", step < horizon / 2)]:
        q = size[:, None] * normal(signal + is_wrong * error, spread)
        table[[f"{name}-lo-80", name, f"{name}-hi-80"]] = q
    return table


def split_last(table):
    """Return X and y of the earlier windows, and of the last as `predict` gives it."""
    is_last = table["cutoff"] == table["cutoff"].max()
    past, last = table[~is_last], table[is_last]
    return (
        past.drop(columns="y"),
        past["y"],
        last.drop(columns=["y", "cutoff"]),
        last["y"],
    )


def averaging(**params):
    return qe.ForecastCombiner(qe.AverageAggregator(), random_state=0, **params)
