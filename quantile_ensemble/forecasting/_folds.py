"""Splits of rows that are in order of time, which never learn from the future."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.stats import spearmanr

from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Split
from quantile_ensemble._warnings import warn_user

# The rank correlation of errors with the time that matters, and the evidence it needs.
_MAX_DRIFT, _DRIFT_P_VALUE = 0.3, 1e-4
_MIN_EFFECTIVE_SHARE = 0.4  # Of the times.


def forward_folds(n_folds: int, times: FloatArray) -> list[Split]:
    """Cut the later half of the rows into blocks of times, to forecast from before."""
    starts = np.unique(times, return_index=True)[1]
    later = starts[1:][starts[1:] >= min(len(times) / 2, starts[-1])]
    if not len(later):
        raise ValueError("Cannot validate forward on 1 time: give the model more rows.")
    cuts = [block[0] for block in np.array_split(later, min(n_folds, len(later)))]
    return [(np.arange(a), np.arange(a, b)) for a, b in pairwise([*cuts, len(times)])]


def latest_rows(fraction: float, times: FloatArray) -> Split:
    """Hold out the latest times, with as near that share of the rows as can be."""
    starts = np.unique(times, return_index=True)[1][1:]
    cut = starts[np.argmin(np.abs(starts - (1 - fraction) * len(times)))]
    return np.arange(cut), np.arange(cut, len(times))


def in_time(request: FitRequest) -> FitRequest:
    """Tell a model what matters of rows in time: that neighbours err together."""
    return replace(request, has_few_blocks=True)


def warn_of_drift(errors: FloatArray, times: FloatArray) -> None:
    """Warn if the errors on the latest rows rise or fall with the time."""
    if not (np.ptp(errors) and np.ptp(times)):
        return
    correlation, p_value = spearmanr(errors, times)
    if abs(correlation) > _MAX_DRIFT and p_value < _DRIFT_P_VALUE:
        warn_user(
            "The model's errors drift with the time on the calibration rows, so the "
            "intervals of later rows may cover far too little. SplitCQR continues no "
            "trend: use StackingQuantileRegressor(time=...), or QuantileTracker."
        )


def with_tempered_weights(data: Data) -> Data:
    """Flatten weights that favour a few times, which would leave too few to judge by.

    The weights of rows at one time keep their ratios.
    """
    if data.sample_weight is None:
        return data
    codes = np.unique(data.X.times, return_inverse=True)[1]
    by_time = np.bincount(codes, data.weight) / np.bincount(codes)
    for power in 0.7 ** np.arange(30):
        tempered = (by_time + 1e-300) ** power
        if tempered.mean() ** 2 >= _MIN_EFFECTIVE_SHARE * np.mean(tempered**2):
            break
    weight = data.weight * (tempered / (by_time + 1e-300))[codes]
    return replace(data, sample_weight=weight, counts=None)
