"""Pool the forecasts of neighbouring rows, where a line through each would scribble."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from quantile_ensemble._estimator.parameters import Auto
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    empirical_quantiles,
    interpolate,
    median_index,
)
from quantile_ensemble._maths.sampling import sample_rows
from quantile_ensemble._maths.tails import normal_density
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.inspection._bins import MAX_LABELS, cut, few_bins
from quantile_ensemble.inspection._scales import middle_share

_PIXELS_ACROSS = 500
_ROWS_TO_POOL = 500
_SCORES = np.linspace(-4, 4, 161)


class Pools(NamedTuple):
    """Runs of rows, each with the quantiles of the mixture of their distributions."""

    counts: Rows
    q: FloatArray
    levels: FloatArray
    labels: list[str] | None  # None keeps the feature's own axis.


def pool_rows(
    given: Forecasts,
    x: np.ndarray,
    levels: FloatArray,
    n_bins: int | Auto | None,
    declared: list[str],
    by_median: bool,
) -> tuple[Rows | None, Pools | None]:
    """Return each row's bin and the pools, or None if each row is to be drawn."""
    bins = _choose_bins(x, given.at(levels).q, n_bins, declared, by_median)
    if bins is None:
        return None, None
    codes, labels = bins
    counts = np.bincount(codes)
    parts = np.split(np.argsort(codes, kind="stable"), counts.cumsum()[:-1])
    q = np.array([_mixture(given.take(rows), levels) for rows in parts])
    if x.dtype == object and labels and not declared:
        # These categories have no order but their forecasts'.
        order = np.lexsort([q[:, -1], q[:, median_index(levels)]])
        codes, counts, q = order.argsort()[codes], counts[order], q[order]
        labels = [labels[code] for code in order]
    return codes, Pools(counts, q, levels, labels)


def _choose_bins(
    x: np.ndarray,
    q: FloatArray,
    n_bins: int | Auto | None,
    declared: list[str],
    by_median: bool,
) -> tuple[Rows, list[str] | None] | None:
    """Return each row's bin and any labels, or None if no bins are needed."""
    needs_labels = x.dtype == object or not np.isfinite(x).all()
    if n_bins is None:
        if needs_labels:
            raise ValueError(
                "n_bins=None needs a feature of numbers or dates, with none missing. "
                'Leave n_bins="auto".'
            )
        return None
    if needs_labels:
        return few_bins(x, n_bins, declared=declared)
    values, codes, counts = np.unique(x, return_inverse=True, return_counts=True)
    if len(values) == 1:  # Which has no width on its own axis.
        return few_bins(x, n_bins) if len(x) > 1 else None
    places = values.astype(np.float64)
    if n_bins == "auto" and (
        len(x) <= MAX_LABELS
        or (not by_median and _is_series(places, counts))
        or _is_smooth(q, codes, counts)
    ):
        if len(values) == len(x) <= _PIXELS_ACROSS:
            return None
        return cut(x, _PIXELS_ACROSS), None
    if middle_share(places[codes]) < 0.1:  # Half the bins would be slivers.
        return few_bins(x, n_bins)
    if n_bins == "auto":
        n_steps = np.ptp(places) / np.diff(places).min()
        is_grid = n_steps <= min(MAX_LABELS, len(x) / 2)  # Such as hours.
        fewest = 25 if by_median else 6  # Rows of like median need little pooling.
        n_bins = len(values) if is_grid else int(np.clip(len(x) ** 0.5 / 2, fewest, 60))
    return cut(x, n_bins), None


def _mixture(given: Forecasts, levels: FloatArray) -> FloatArray:
    """Return the quantiles of an outcome drawn from any of the rows."""
    own = given.at(levels).q
    if len(given.levels) == 1:
        return np.median(own, axis=0)
    rows = sample_rows(_ROWS_TO_POOL, len(own), along=own[:, -1])[0]
    draws = interpolate(given.q[rows], given.levels, ndtr(_SCORES))
    weight = np.tile(normal_density(_SCORES), len(rows))
    # A mixture's quantile lies among those of its parts, which makes equal rows exact.
    return empirical_quantiles(draws.ravel(), levels, weight).clip(
        own.min(0), own.max(0)
    )


def _is_series(places: FloatArray, counts: Rows) -> bool:
    """Tell whether most steps are alike, so that a zigzag is a season and no noise."""
    gaps = np.diff(places)
    is_usual = np.isclose(gaps, np.median(gaps), rtol=0.15, atol=0)  # Months differ.
    is_usual &= counts[1:] == np.median(counts)
    return len(places) <= _PIXELS_ACROSS and is_usual.mean() >= 0.75  # Working days.


def _is_smooth(q: FloatArray, codes: Rows, counts: Rows) -> bool:
    """Tell whether the bands move little from each value to the next."""
    ends = [np.bincount(codes, q[:, k]) / counts for k in (0, -1)]
    with np.errstate(invalid="ignore"):
        step, width = np.abs(np.diff(ends)).mean(), (ends[1] - ends[0]).mean()
    return bool(step <= 0.05 * width)
