"""The actual against the expected mean, by segment."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Auto, Count, check_value
from quantile_ensemble._interop.predicting import predict_distribution
from quantile_ensemble._tables.arguments import (
    check_pairing,
    check_weights,
    read_vector,
    refuse_missing,
)
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble.distribution import QuantileDistribution
from quantile_ensemble.inspection._bins import few_bins, label_bins
from quantile_ensemble.inspection._support import (
    BAND,
    as_text,
    axes_or_new,
    declared_order,
    find_feature,
    name_of,
    read_feature,
)

_BAR_HEIGHT = 0.12  # Of the axes.


@dataclass(eq=False, repr=False)
class ActualExpectedDisplay:
    """The actual and the expected mean in each segment, above the segment's weight.

    Make one with :meth:`from_estimator` or :meth:`from_predictions`.

    Parameters
    ----------
    bins : list of str
        The label of each segment. Missing values have a segment of their own.
    actual, expected : ndarray of shape (n_bins,)
        The weighted means of the observations, and of the predicted means.
    weights : ndarray of shape (n_bins,)
        The total weight of each segment, or its number of rows.
    standard_errors : ndarray of shape (n_bins,) or None
        How much the actual mean would vary if the predicted distributions were right,
        and the rows independent. The band shows 1.96 times this.
    feature_name : str
        The label of the horizontal axis.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the means are drawn.

    Examples
    --------
    >>> display = ActualExpectedDisplay.from_predictions(
    ...     [0, 6, 4], [1, 2, 4], feature=["north", "north", "south"]
    ... )
    >>> display.actual / display.expected
    array([2., 1.])
    """

    bins: list[str]
    actual: FloatArray
    expected: FloatArray
    weights: FloatArray
    standard_errors: FloatArray | None
    feature_name: str

    @classmethod
    @with_shared_parameters
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Table,
        y: Any,
        *,
        feature: Any = None,
        n_bins: int | Auto = "auto",
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the means of a fitted model's distributions, whatever its ``point``.

        Parameters
        ----------
        %(displayed)s
        feature : str, int or array-like of shape (n_samples,), default=None
            A column of X, or other values to bin by. None bins by the expected mean.
        %(segments)s
        %(sample_weight)s
        %(ax)s
        """
        check_pairing(X, y=y, feature=feature, sample_weight=sample_weight)
        values, name = find_feature(X, feature)
        if isinstance(distribution := predict_distribution(estimator, X), list):
            raise TypeError("This draws one target: pass one of the estimators_.")
        return cls.from_predictions(
            y,
            distribution,
            feature=values,
            feature_name=name,
            n_bins=n_bins,
            sample_weight=sample_weight,
            ax=ax,
        )

    @classmethod
    @with_shared_parameters
    def from_predictions(
        cls,
        y: Any,
        expected: Any,
        *,
        feature: Any = None,
        feature_name: str | None = None,
        n_bins: int | Auto = "auto",
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw predicted means.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            The observations.
        expected : QuantileDistribution or array-like of shape (n_samples,)
            The predicted distributions, or their means alone, which give no band.
        feature : array-like of shape (n_samples,), default=None
            Numbers, times or categories. None bins by the expected mean.
        feature_name : str, default=None
            The label of the horizontal axis.
        %(segments)s
        %(sample_weight)s
        %(ax)s
        """
        check_value("n_bins", n_bins, Count | Auto)
        check_pairing(
            y=y, expected=expected, feature=feature, sample_weight=sample_weight
        )
        n_rows = len(expected)
        weight = check_weights(sample_weight, n_rows)
        weight = np.ones(n_rows) if weight is None else weight
        y, is_kept = read_vector(y, "y", n_rows)[1], weight > 0
        refuse_missing(~np.isfinite(y) & is_kept, "y")
        mean, variance = _moments(expected, is_kept)
        if feature is None:
            values, name = mean, "expected mean"
        else:
            values, name = read_feature(feature, n_rows)[is_kept], name_of(feature)
        y, weight = y[is_kept], weight[is_kept]
        codes, bins = few_bins(values, n_bins, weight, declared_order(feature))
        total: Any = partial(np.bincount, codes)
        totals = total(weight)
        share = weight / totals[codes]
        actual, means = total(share * y), total(share * mean)
        errors = None if variance is None else np.sqrt(total(share**2 * variance))
        return cls(bins, actual, means, totals, errors, feature_name or name).plot(ax)

    @with_shared_parameters
    def plot(self, ax: Any = None) -> Self:
        """Draw the means.

        Parameters
        ----------
        %(ax)s
        """
        ax, positions = axes_or_new(ax), np.arange(len(self.bins))
        ax.hlines(self.expected, positions - 0.4, positions + 0.4, label="expected")
        ax.plot(positions, self.actual, "o", color="black", label="actual")
        errors = np.zeros(1) if self.standard_errors is None else self.standard_errors
        half_widths = 1.96 * errors * np.c_[[-1, 1]]
        # A small segment's band may be huge or endless, so a typical one sets limits.
        typical = np.nan_to_num(np.median(half_widths, axis=1), posinf=0, neginf=0)
        shown = np.r_[self.actual, np.add.outer(self.expected, typical).ravel()]
        low, high = ax.yaxis.get_major_locator().nonsingular(shown.min(), shown.max())
        low, high = low - (high - low) * 2.5 * _BAR_HEIGHT, high + (high - low) / 4
        ax.set(ylim=(low, high), xlabel=as_text(self.feature_name), ylabel="mean")
        if self.standard_errors is not None:
            bottom, top = (self.expected + half_widths).clip(low, high)
            ax.bar(positions, top - bottom, bottom=bottom, **BAND)
        ax.bar(
            positions,
            _BAR_HEIGHT * self.weights / self.weights.max(),
            width=0.4,
            color="tan",
            transform=ax.get_xaxis_transform(),
            label="weight",
        )
        label_bins(ax, self.bins)
        ax.legend(loc="upper left", fontsize="small", ncols=2)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _moments(
    expected: Any, is_kept: np.ndarray
) -> tuple[FloatArray, FloatArray | None]:
    """Return the means of the rows that are kept, and their variances if known."""
    if not isinstance(expected, QuantileDistribution):
        mean = read_vector(expected, "expected", len(is_kept))[1]
        refuse_missing(~np.isfinite(mean) & is_kept, "expected")
        return mean[is_kept], None
    mean = expected.mean()[is_kept]
    if not np.isfinite(mean).all():
        raise ValueError(
            "Some rows have no finite mean, since a tail is too heavy or a conformal "
            "level unbounded. Cap both sides of the comparison, as in "
            "from_predictions(y.clip(0, cap), distribution.clip(0, cap))."
        )
    return mean, expected.var()[is_kept]
