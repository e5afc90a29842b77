"""The fan chart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_forecasts
from quantile_ensemble._interop.predicting import predict_quantiles
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interval_levels
from quantile_ensemble._tables.arguments import check_pairing
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Table
from quantile_ensemble.inspection._support import (
    as_text,
    axes_or_new,
    find_feature,
    read_feature,
)

_COVERAGES = (0.5, 0.8, 0.95)


@dataclass(eq=False, repr=False)
class FanChartDisplay:
    """Nested intervals and the median against a feature, with the observations.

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
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model's predictions.

        Parameters
        ----------
        %(displayed)s
        feature : str, int or array-like of shape (n_samples,), default=None
            A column of X, or values such as times. None sorts the rows by their median.
        coverages : sequence of float, default=(0.5, 0.8, 0.95)
            The intervals to draw.
        %(ax)s
        """
        check_pairing(X, y=y, feature=feature)
        levels = _levels_of(coverages)
        values, name = find_feature(X, feature)
        q = predict_quantiles(estimator, X, levels)
        return cls.from_predictions(
            y, q, levels, feature=values, feature_name=name, coverages=coverages, ax=ax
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
        ax: Any = None,
    ) -> Self:
        """Draw predicted quantiles, and the observations unless ``y`` is None.

        Parameters
        ----------
        %(predictions)s
        feature : array-like of shape (n_samples,), default=None
            Numbers or times. None sorts the rows by their median.
        feature_name : str, default=None
            The label of the horizontal axis.
        coverages : sequence of float, default=(0.5, 0.8, 0.95)
            The intervals to draw.
        %(ax)s
        """
        given = check_forecasts(y, q, quantiles, needs_y=False)
        median = given.at(np.array([0.5])).q[:, 0]
        if feature is None:
            x, name = median.argsort().argsort(), "rows, by predicted median"
        else:
            x, name = read_feature(feature, len(median)), "feature"
        if x.dtype == object or np.isnan(x).any():
            raise ValueError(
                "A fan chart needs a feature of numbers or dates, with none missing. "
                "Drop those rows, or leave feature=None."
            )
        fan = make_fan(given, x, np.arange(len(x)), coverages, feature_name or name)
        observed = None if y is None else fan.y
        return cls(fan.x, fan.median, fan.intervals, observed, fan.feature_name).plot(
            ax
        )

    @with_shared_parameters
    def plot(self, ax: Any = None) -> Self:
        """Draw the chart.

        Parameters
        ----------
        %(ax)s
        """
        ax = axes_or_new(ax)
        coverages = sorted(self.intervals, reverse=True)
        for coverage, alpha in zip(
            coverages, np.linspace(0.15, 0.45, len(coverages)), strict=True
        ):
            label = f"{100 * coverage:g}% interval"
            ax.fill_between(
                self.x,
                *self.intervals[coverage].T,
                color="C0",
                alpha=alpha,
                linewidth=0,
                label=label,
            )
        ax.plot(self.x, self.median, color="navy", label="median")
        if self.y is not None:
            ax.scatter(
                self.x,
                self.y,
                s=7,
                color="black",
                alpha=0.6,
                linewidths=0,
                label="observed",
            )
        ax.set(xlabel=as_text(self.feature_name), ylabel="target")
        ax.legend(loc="upper left", fontsize="small")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def make_fan(
    given: Forecasts, x: np.ndarray, rows: Rows, coverages: Sequence[float], name: str
) -> FanChartDisplay:
    """Return the chart of some rows, in the order of x, and not drawn yet."""
    median = given.at(np.array([0.5])).q[:, 0]
    rows = rows[np.lexsort([median[rows], x[rows]])]
    intervals = {c: given.at(interval_levels(c)).q[rows] for c in coverages}
    return FanChartDisplay(x[rows], median[rows], intervals, given.y[rows], name)


def _levels_of(coverages: Sequence[float]) -> FloatArray:
    return np.unique(np.concatenate([[0.5], *map(interval_levels, coverages)]))
