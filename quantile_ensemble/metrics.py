"""Scores of quantile forecasts. All take the truth, the quantiles and their levels."""

from typing import Any, Literal

import numpy as np
from sklearn.metrics import r2_score

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_forecasts, check_interval
from quantile_ensemble._estimator.parameters import check_value
from quantile_ensemble._interop.scorer import Metric, QuantileScorer
from quantile_ensemble._maths.levels import TOLERANCE, is_among

__all__ = [
    "calibration_error",
    "coverage",
    "crossing_rate",
    "crps",
    "d2_pinball_score",
    "interval_length",
    "interval_score",
    "make_quantile_scorer",
    "pinball_loss",
    "proportion_of_variance_explained",
    "weighted_interval_score",
]


@with_shared_parameters
def pinball_loss(
    y: Any, q: Any, quantiles: Any = None, *, sample_weight: Any = None
) -> float:
    """Mean of max(τ (y - q), (τ - 1)(y - q)) over rows and levels.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s

    Examples
    --------
    >>> pinball_loss([1.0], [[0.0, 2.0]], [0.25, 0.75])
    0.25
    """
    return float(check_forecasts(y, q, quantiles, sample_weight).pinball().mean())


@with_shared_parameters
def d2_pinball_score(
    y: Any, q: Any, quantiles: Any = None, *, sample_weight: Any = None
) -> float:
    """One minus the pinball loss over that of the empirical quantiles of ``y``.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s

    Examples
    --------
    >>> d2_pinball_score([0.0, 4.0], [[1.0], [3.0]], [0.5])
    0.5
    """
    return check_forecasts(y, q, quantiles, sample_weight).d2()


@with_shared_parameters
def crps(y: Any, q: Any, quantiles: Any = None, *, sample_weight: Any = None) -> float:
    """Continuous ranked probability score: twice the integral of pinball over τ.

    The integral is a trapezoid rule over the levels, with no loss at 0 and at 1.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s

    Examples
    --------
    >>> crps([1.0], [[0.0, 1.0, 2.0]], [0.25, 0.5, 0.75])
    0.25
    """
    given = check_forecasts(y, q, quantiles, sample_weight)
    edges = np.r_[0, given.levels, 1]
    return float(given.pinball() @ (edges[2:] - edges[:-2]))


@with_shared_parameters
def weighted_interval_score(
    y: Any,
    q: Any,
    quantiles: Any = None,
    *,
    sample_weight: Any = None,
    scaling: Literal["paper", "hub"] = "paper",
) -> float:
    """Weighted interval score (WIS) of levels that pair up around the median.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s
    scaling : {"paper", "hub"}, default="paper"
        "paper" is the sum of α times the interval score at α (Fakoor et al., 2023),
        which is twice the summed pinball loss of the paired levels. "hub" is twice
        the mean pinball loss, the median included (Bracher et al., 2021).

    Examples
    --------
    >>> weighted_interval_score([1.0], [[0.0, 1.0, 2.0]], [0.25, 0.5, 0.75])
    1.0
    """
    check_value("scaling", scaling, Literal["paper", "hub"])
    given = check_forecasts(y, q, quantiles, sample_weight)
    if not is_among(given.levels, 1 - given.levels).all():
        raise ValueError(
            "WIS needs the level 1 - τ for each τ. Add those, or use pinball_loss."
        )
    if scaling == "hub":
        return float(2 * given.pinball().mean())
    is_paired = np.abs(given.levels - 0.5) > TOLERANCE
    if not is_paired.any():
        raise ValueError(
            "WIS needs an interval, not the median alone: use pinball_loss."
        )
    return float(2 * given.pinball()[is_paired].sum())


@with_shared_parameters
def interval_score(
    y: Any,
    q: Any,
    quantiles: Any = None,
    *,
    sample_weight: Any = None,
    coverage: float = 0.8,
) -> float:
    """Mean of (u - l) + (2 / α) dist(y, [l, u]), where α = 1 - coverage.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s
    %(coverage)s

    Examples
    --------
    >>> interval_score([3.0], [[0.0, 2.0]], coverage=0.5)
    6.0
    """
    interval = check_interval(y, q, quantiles, coverage, sample_weight)
    return float(2 / (1 - coverage) * interval.pinball().sum())


@with_shared_parameters
def coverage(
    y: Any,
    q: Any,
    quantiles: Any = None,
    *,
    sample_weight: Any = None,
    coverage: float = 0.8,
) -> float:
    """Share of the rows whose central interval holds the observation.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s
    %(coverage)s

    Examples
    --------
    >>> coverage([1.0, 3.0], [[0.0, 2.0], [0.0, 2.0]])
    0.5
    """
    interval = check_interval(y, q, quantiles, coverage, sample_weight)
    return float(interval.mean(interval.is_covered()))


@with_shared_parameters
def interval_length(
    y: Any,
    q: Any,
    quantiles: Any = None,
    *,
    sample_weight: Any = None,
    coverage: float = 0.8,
) -> float:
    """Mean length of the central interval. ``y`` plays no part, and may be None.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s
    %(coverage)s

    Examples
    --------
    >>> interval_length(None, [[0.0, 2.0], [0.0, 4.0]])
    3.0
    """
    interval = check_interval(y, q, quantiles, coverage, sample_weight, needs_y=False)
    return float(interval.mean(interval.q[:, 1] - interval.q[:, 0]))


@with_shared_parameters
def calibration_error(
    y: Any, q: Any, quantiles: Any = None, *, sample_weight: Any = None
) -> float:
    """Mean distance between each level and the share of rows below its quantile.

    Where observations equal their quantile, as counts do, any level between the
    shares with and without them is right.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s

    Examples
    --------
    >>> calibration_error([0.0, 1.0], [[2.0], [2.0]], [0.75])
    0.25
    """
    given = check_forecasts(y, q, quantiles, sample_weight)
    return float(np.abs(given.observed_levels() - given.levels).mean())


@with_shared_parameters
def crossing_rate(
    y: Any, q: Any, quantiles: Any = None, *, sample_weight: Any = None
) -> float:
    """Share of the rows that decrease somewhere. ``y`` plays no part, and may be None.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s

    Examples
    --------
    >>> crossing_rate(None, [[0.0, 2.0], [2.0, 0.0]], [0.1, 0.9])
    0.5
    """
    given = check_forecasts(y, q, quantiles, sample_weight, needs_y=False)
    return float(given.mean((given.q[:, 1:] < given.q[:, :-1]).any(axis=1)))


@with_shared_parameters
def proportion_of_variance_explained(
    y: Any, q: Any, quantiles: Any = None, *, sample_weight: Any = None
) -> float:
    """R² of the median (PVE). With ``quantiles=None``, a 1-D ``q`` is the median.

    Parameters
    ----------
    %(predictions)s
    %(sample_weight)s

    Examples
    --------
    >>> proportion_of_variance_explained([0.0, 4.0], [1.0, 3.0])
    0.75
    """
    if quantiles is None and np.ndim(q) == 1:
        quantiles = [0.5]
    median = check_forecasts(y, q, quantiles, sample_weight).at(np.array([0.5]))
    return float(r2_score(median.y, median.q[:, 0], sample_weight=median.weight))


def make_quantile_scorer(
    metric: Metric | str = pinball_loss,
    *,
    quantiles: Any = None,
    greater_is_better: bool | None = None,
    **kwargs: Any,
) -> QuantileScorer:
    """Make a ``scoring=`` argument for searches and cross-validation.

    The score of a ``MultiOutputRegressor`` is the plain mean over its targets.

    Parameters
    ----------
    metric : callable or str, default=pinball_loss
        A function of ``(y, q, quantiles)``, or the name of one in this module.
    quantiles : array-like of float, default=None
        The levels to predict. None means the two ends of the interval for a metric
        that takes ``coverage``, and else the model's fitted levels.
    greater_is_better : bool, default=None
        If False, the score is the negated metric. None means True for coverage, D²
        and PVE, and False for any other metric.
    **kwargs
        Passed on to the metric.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.model_selection import cross_val_score
    >>> from quantile_ensemble import ExtraTreesQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> scorer = make_quantile_scorer(coverage, coverage=0.9)
    >>> cross_val_score(ExtraTreesQuantileRegressor(), X, y, scoring=scorer).shape
    (5,)
    """
    names = [name for name in __all__ if name != "make_quantile_scorer"]
    function: Any = (
        globals()[metric] if isinstance(metric, str) and metric in names else metric
    )
    if not callable(function):
        raise ValueError(
            f"metric must be a function or one of {names}; got {metric!r}."
        )
    if greater_is_better is None:
        gains = (coverage, d2_pinball_score, proportion_of_variance_explained)
        greater_is_better = function in gains
    return QuantileScorer(function, quantiles, 1 if greater_is_better else -1, kwargs)
