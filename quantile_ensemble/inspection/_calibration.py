"""Calibration over all rows, and coverage within bins of a feature."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_forecasts, check_interval
from quantile_ensemble._estimator.parameters import Count, check_value
from quantile_ensemble._interop.predicting import fitted_levels, predict_quantiles
from quantile_ensemble._maths.levels import interval_levels
from quantile_ensemble._maths.sampling import effective_counts
from quantile_ensemble._tables.arguments import check_pairing, check_weights
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Table
from quantile_ensemble.inspection._bins import label_bins, labelled_bins
from quantile_ensemble.inspection._reaching import strata_of
from quantile_ensemble.inspection._support import (
    BAND,
    as_text,
    axes_or_new,
    declared_order,
    find_feature,
    read_feature,
    sampling_band,
)

_IDEAL = {"color": "0.4", "linestyle": "--", "linewidth": 1}


@dataclass(eq=False, repr=False)
class CalibrationDisplay:
    """The observed against the nominal level, with a pointwise sampling band.

    Make one with :meth:`from_estimator` or :meth:`from_predictions`.

    Parameters
    ----------
    nominal : ndarray of shape (n_levels,)
        The levels.
    observed : ndarray of shape (n_levels,)
        The share of the observations below each level's quantile.
    n_samples : int
        The number of observations.
    name : str
        The label of the curve.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the curve is drawn.

    Examples
    --------
    >>> q = [[0, 2], [0, 2]]
    >>> CalibrationDisplay.from_predictions([1, 3], q, [0.1, 0.9]).observed
    array([0. , 0.5])
    """

    nominal: FloatArray
    observed: FloatArray
    n_samples: int
    name: str

    @classmethod
    @with_shared_parameters
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Table,
        y: Any,
        *,
        name: str = "observed",
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model's calibration at its fitted levels.

        Parameters
        ----------
        %(displayed)s
        name : str, default="observed"
            The label of the curve.
        %(ax)s
        """
        check_pairing(X, y=y)
        q = predict_quantiles(estimator, X)
        return cls.from_predictions(y, q, fitted_levels(estimator), name=name, ax=ax)

    @classmethod
    @with_shared_parameters
    def from_predictions(
        cls,
        y: Any,
        q: Any,
        quantiles: Any = None,
        *,
        name: str = "observed",
        ax: Any = None,
    ) -> Self:
        """Draw the calibration of predicted quantiles.

        Parameters
        ----------
        %(predictions)s
        name : str, default="observed"
            The label of the curve.
        %(ax)s
        """
        given = check_forecasts(y, q, quantiles)
        return cls(given.levels, given.observed_levels(), len(given.y), name).plot(ax)

    @with_shared_parameters
    def plot(self, ax: Any = None) -> Self:
        """Draw the curve, and the band unless the axes have one.

        Parameters
        ----------
        %(ax)s
        """
        ax = axes_or_new(ax)
        if not _has_band(ax):
            grid = np.linspace(0, 1, 101)
            ax.fill_between(grid, *sampling_band(grid, self.n_samples), **BAND)
            ax.plot([0, 1], [0, 1], **_IDEAL)
        ax.plot(
            self.nominal,
            self.observed,
            marker=".",
            markersize=4,
            label=as_text(self.name),
        )
        ax.set(
            xlabel="nominal level", ylabel="observed level", xlim=(0, 1), ylim=(0, 1)
        )
        ax.legend(loc="upper left", fontsize="small")
        self.ax_, self.figure_ = ax, ax.figure
        return self


@dataclass(eq=False, repr=False)
class CoverageDisplay:
    """Coverage within strata or bins of a feature, which a marginal guarantee hides.

    Make one with :meth:`from_estimator` or :meth:`from_predictions`.

    Parameters
    ----------
    bins : list of str
        The label of each bin. Missing values have a bin of their own.
    observed : ndarray of shape (n_bins,)
        The coverage in each bin. Outcomes that equal an end of the interval count as
        inside it as far as its level asks, as in the leaderboard.
    counts : ndarray of shape (n_bins,)
        The rows in each bin: the effective number, if they are weighted.
    coverage : float
        The nominal coverage.
    feature_name, name : str
        The labels of the horizontal axis and of the points.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the points are drawn.

    Examples
    --------
    >>> intervals = [[0, 2], [0, 2]]
    >>> CoverageDisplay.from_predictions([1, 3], intervals, feature=["a", "b"]).observed
    array([1., 0.])
    """

    bins: list[str]
    observed: FloatArray
    counts: Rows
    coverage: float
    feature_name: str
    name: str

    @property
    def standard_errors(self) -> FloatArray:
        """The sampling error of each bin's coverage. The bars show 1.96 times this."""
        return np.sqrt(self.observed * (1 - self.observed) / self.counts)

    @classmethod
    @with_shared_parameters
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Table,
        y: Any,
        *,
        feature: Any = None,
        coverage: float = 0.8,
        n_bins: int = 5,
        name: str = "observed",
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted model's coverage.

        Parameters
        ----------
        %(displayed)s
        feature : str, int or array-like of shape (n_samples,), default=None
            A column of X, or other values to bin by. None means the ``strata`` of a
            conformal wrapper.
        %(binning)s
        %(sample_weight)s
        %(ax)s
        """
        check_pairing(X, y=y, feature=feature, sample_weight=sample_weight)
        values, label = find_feature(X, feature)
        if feature is None:
            values, label = strata_of(estimator, X), "stratum"
        q = predict_quantiles(estimator, X, interval_levels(coverage))
        return cls.from_predictions(
            y,
            q,
            feature=values,
            feature_name=label,
            coverage=coverage,
            n_bins=n_bins,
            name=name,
            sample_weight=sample_weight,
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
        feature: Any,
        feature_name: str | None = None,
        coverage: float = 0.8,
        n_bins: int = 5,
        name: str = "observed",
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the coverage of predicted quantiles, or of an interval's two columns.

        Parameters
        ----------
        %(predictions)s
        feature : array-like of shape (n_samples,)
            Numbers, times or categories.
        feature_name : str, default=None
            The label of the horizontal axis.
        %(binning)s
        %(sample_weight)s
        %(ax)s
        """
        check_value("n_bins", n_bins, Count)
        check_pairing(y=y, feature=feature, sample_weight=sample_weight)
        values = read_feature(feature, len(q))
        if (weight := check_weights(sample_weight, len(q))) is not None:
            values = values[weight > 0]
        given = check_interval(y, q, quantiles, coverage, weight)
        codes, bins = labelled_bins(values, n_bins, declared_order(feature))
        counts, observed = (
            effective_counts(codes, given.weights).round().astype(np.intp),
            given.coverage_by(codes),
        )
        return cls(
            bins, observed, counts, coverage, feature_name or "feature", name
        ).plot(ax)

    @with_shared_parameters
    def plot(self, ax: Any = None) -> Self:
        """Draw the points, and the band unless the axes have one.

        Parameters
        ----------
        %(ax)s
        """
        ax, positions = axes_or_new(ax), np.arange(len(self.bins))
        if not _has_band(ax):
            low, high = sampling_band(self.coverage, self.counts)
            ax.bar(positions, high - low, bottom=low, **BAND)
            ax.axhline(self.coverage, **_IDEAL)
        [points] = ax.plot(positions, self.observed, "o", label=as_text(self.name))
        half_width = 1.96 * self.standard_errors
        ax.errorbar(
            positions, self.observed, half_width, fmt="none", color=points.get_color()
        )
        label_bins(ax, self.bins)
        ax.set(
            xlabel=as_text(self.feature_name),
            ylabel=f"coverage of the {100 * self.coverage:g}% interval",
            ylim=(0, 1.03),
        )
        ax.legend(loc="lower left", fontsize="small")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _has_band(ax: Any) -> bool:
    return BAND["label"] in ax.get_legend_handles_labels()[1]
