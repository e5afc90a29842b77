"""The fan chart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_forecasts
from quantile_ensemble._estimator.parameters import Auto, Count, check_value
from quantile_ensemble._interop.predicting import predict_quantiles
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    add_levels,
    interval_levels,
    median_index,
    nearest,
)
from quantile_ensemble._maths.sampling import sample_rows
from quantile_ensemble._random import fixed_generator
from quantile_ensemble._tables.arguments import check_pairing
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Table
from quantile_ensemble.inspection._bins import label_bins
from quantile_ensemble.inspection._pooling import Pools, pool_rows
from quantile_ensemble.inspection._scales import NO_LIMITS, fit_x_axis, fit_y_axis
from quantile_ensemble.inspection._support import (
    as_text,
    axes_or_new,
    declared_order,
    find_feature,
    name_of,
    read_feature,
)

_COVERAGES = (0.5, 0.8, 0.95)
_MAX_POINTS = 1500
_LEVELS_TO_POOL = 15
_BOX_WIDTH = 0.8


@dataclass(eq=False, repr=False)
class FanChartDisplay:
    """Nested intervals and the median against a feature, with the observations.

    Where a line through each row would scribble, the rows are pooled into bins. A
    bin's 80% band is where 80% of its outcomes should fall. See
    :doc:`/reference/displays`.

    Make one with :meth:`from_estimator` or :meth:`from_predictions`.

    Parameters
    ----------
    x : ndarray of shape (n_samples,)
        The ordered positions of the rows.
    median : ndarray of shape (n_samples,)
        The predicted medians.
    intervals : dict of float to ndarray of shape (n_samples, 2)
        The central interval for each coverage.
    y : ndarray of shape (n_samples,) or None
        The observations.
    feature_name : str
        The label of the horizontal axis.
    pools : named tuple, default=None
        The bins that are drawn in place of the rows: the ``counts`` of rows in each,
        their pooled quantiles ``q`` at the ``levels``, and any ``labels``.
    target_name : str, default="target"
        The label of the vertical axis.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the chart is drawn.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from quantile_ensemble import QuantileAdapter
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = QuantileAdapter().fit(X, y)
    >>> FanChartDisplay.from_estimator(model, X, y, feature="bmi").ax_.get_xlabel()
    'bmi'
    """

    x: np.ndarray
    median: FloatArray
    intervals: dict[float, FloatArray]
    y: FloatArray | None
    feature_name: str
    pools: Pools | None = None
    target_name: str = "target"

    @classmethod
    @with_shared_parameters
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Table,
        y: Any = None,
        *,
        feature: Any = None,
        coverages: Sequence[float] = _COVERAGES,
        n_bins: int | Auto | None = "auto",
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model's predictions.

        Parameters
        ----------
        %(displayed)s
        feature : str, int or array-like of shape (n_samples,), default=None
            A column of X, or values such as times. None sorts the rows by their median.
        %(fan)s
        %(ax)s
        """
        check_pairing(X, y=y, feature=feature)
        levels = _levels_of(coverages)
        # Pooling needs each row's shape between the bands too.
        between = np.linspace(ndtri(levels[0]), ndtri(levels[-1]), _LEVELS_TO_POOL)
        levels = add_levels(levels, ndtr(between))
        values, name = find_feature(X, feature)
        q = predict_quantiles(estimator, X, levels)
        return cls.from_predictions(
            y,
            q,
            levels,
            feature=values,
            feature_name=name,
            coverages=coverages,
            n_bins=n_bins,
            ax=ax,
        )

    @classmethod
    @with_shared_parameters
    def from_predictions(
        cls,
        y: Any,
        q: Any,
        quantiles: Any = None,
        *,
        feature: Any = None,
        feature_name: str | None = None,
        coverages: Sequence[float] = _COVERAGES,
        n_bins: int | Auto | None = "auto",
        ax: Any = None,
    ) -> Self:
        """Draw predicted quantiles, and the observations unless ``y`` is None.

        Parameters
        ----------
        %(predictions)s
        feature : array-like of shape (n_samples,), default=None
            Numbers, times or categories. None sorts the rows by their median.
        feature_name : str, default=None
            The label of the horizontal axis.
        %(fan)s
        %(ax)s
        """
        check_value("n_bins", n_bins, Count | Auto | None)
        check_pairing(y=y, feature=feature)
        given = check_forecasts(y, q, quantiles, needs_y=False)
        median = given.at(np.array([0.5])).q[:, 0]
        if feature is None:
            x, name = median.argsort().argsort(), "rows, by predicted median"
        else:
            x, name = read_feature(feature, len(median)), name_of(feature)
        codes, pools = pool_rows(
            given,
            x,
            _levels_of(coverages),
            n_bins,
            declared_order(feature),
            by_median=feature is None,
        )
        rows = np.arange(len(x))
        fan = make_fan(given, x, rows, coverages, feature_name or name, codes)
        return cls(
            fan.x,
            fan.median,
            fan.intervals,
            None if y is None else fan.y,
            fan.feature_name,
            pools,
            name_of(y, "target"),
        ).plot(ax)

    @with_shared_parameters
    def plot(self, ax: Any = None) -> Self:
        """Draw the chart. Axes with data, limits or a scale of their own keep those.

        Parameters
        ----------
        %(ax)s
        """
        ax = axes_or_new(ax)
        x, median, intervals, places = self._outlines()
        rows = sample_rows(_MAX_POINTS, len(self.x))[0]
        y = np.empty(0) if self.y is None else self.y[rows]
        limits = NO_LIMITS
        if not ax.has_data() and ax.get_autoscaley_on() and ax.get_yscale() == "linear":
            bands = np.vstack([median, *(ends.T for ends in intervals.values())])
            limits = fit_y_axis(ax, bands[~np.isnan(bands)], y)
            if self.pools is None or self.pools.labels is None:
                fit_x_axis(ax, self.x)
        coverages = sorted(intervals, reverse=True)
        for coverage, alpha in zip(
            coverages, np.linspace(0.15, 0.45, len(coverages)), strict=True
        ):
            ax.fill_between(
                x,
                *intervals[coverage].T.clip(*limits),
                color="C0",
                alpha=alpha,
                linewidth=0,
                label=f"{100 * coverage:g}% interval",
            )
        ax.plot(x, median, color="navy", label="median", zorder=3)
        if self.y is not None:
            _draw_points(ax, places[rows], y, limits, len(self.y))
        if self.pools is not None:
            ax.plot([], [], " ", label=f"rows pooled in {len(self.pools.counts)} bins")
            if self.pools.labels is not None:
                label_bins(ax, self.pools.labels)
        ax.set(xlabel=as_text(self.feature_name), ylabel=as_text(self.target_name))
        ax.legend(loc="upper left", fontsize="small", ncols=2)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _outlines(
        self,
    ) -> tuple[np.ndarray, FloatArray, dict[float, FloatArray], np.ndarray]:
        """Return the corners of the lines and the bands, and the place of each row."""
        if (pools := self.pools) is None:
            return self.x, self.median, self.intervals, self.x
        left, right, places = _sides(self.x, pools)
        x, q = np.c_[left, right], np.stack([pools.q, pools.q], axis=1)
        if pools.labels is not None:  # NaN leaves a gap between two boxes.
            x, q = np.c_[x, right], np.hstack([q, np.full_like(q[:, :1], np.nan)])
        q = q.reshape(x.size, -1)
        intervals = {
            c: q[:, nearest(pools.levels, interval_levels(c))] for c in self.intervals
        }
        return x.ravel(), q[:, median_index(pools.levels)], intervals, places


def make_fan(
    given: Forecasts,
    x: np.ndarray,
    rows: Rows,
    coverages: Sequence[float],
    name: str,
    bins: Rows | None = None,
) -> FanChartDisplay:
    """Return the chart of some rows, in the order of x, and not drawn yet."""
    median = given.at(np.array([0.5])).q[:, 0]
    key = bins if bins is not None and x.dtype == object else x
    rows = rows[np.lexsort([median[rows], key[rows]])]
    intervals = {c: given.at(interval_levels(c)).q[rows] for c in coverages}
    return FanChartDisplay(x[rows], median[rows], intervals, given.y[rows], name)


def _sides(x: np.ndarray, pools: Pools) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each bin's two sides, and each row's place, spread out if all are tied."""
    codes = np.repeat(centres := np.arange(len(pools.counts)), pools.counts)
    # Seed 0 chose the points, and so would put them all to one side.
    jitter = _BOX_WIDTH * (fixed_generator(1).random(len(x)) - 0.5)
    if pools.labels is not None:
        return centres - _BOX_WIDTH / 2, centres + _BOX_WIDTH / 2, codes + jitter
    stops = pools.counts.cumsum()
    first, last = x[stops - pools.counts], x[stops - 1]
    gaps = first[1:] - last[:-1]
    step = gaps.min() if (first == last).all() else x[0] - x[0]
    edges = np.r_[first[:1] - step / 2, last[:-1] + gaps / 2, last[-1:] + step / 2]
    return edges[:-1], edges[1:], x + step * jitter


def _draw_points(
    ax: Any, x: np.ndarray, y: FloatArray, limits: tuple[float, float], n_rows: int
) -> None:
    """Draw outcomes, the fainter the more there are, and strays on the frame."""
    for marker, is_past, limit in (
        ("v", y < limits[0], limits[0]),
        ("^", y > limits[1], limits[1]),
    ):
        if n_past := is_past.sum():
            ax.scatter(
                x[is_past],
                np.full(n_past, limit),
                s=20,
                marker=marker,
                color="C3",
                linewidths=0,
                clip_on=False,
                label=f"{n_past} off the chart",
            )
    label = "observed" if len(y) == n_rows else f"{len(y):,} of {n_rows:,} observed"
    size, alpha = (
        np.interp(len(y), [200, _MAX_POINTS], ends) for ends in [(7, 4), (0.6, 0.35)]
    )
    ax.scatter(x, y, s=size, color="black", alpha=alpha, linewidths=0, label=label)


def _levels_of(coverages: Sequence[float]) -> FloatArray:
    return np.unique(np.concatenate([[0.5], *map(interval_levels, coverages)]))
