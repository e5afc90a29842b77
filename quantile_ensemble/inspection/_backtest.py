"""The picture of a backtest."""

import textwrap
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_forecasts
from quantile_ensemble._estimator.parameters import Count, check_value
from quantile_ensemble._interop.copying import unfitted_copy
from quantile_ensemble._interop.predicting import finite_quantiles, fitted_levels
from quantile_ensemble._interop.routing import fit_foreign
from quantile_ensemble._interop.wrappers import innermost, is_frozen
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interval_levels
from quantile_ensemble._tables.arguments import check_pairing, check_weights
from quantile_ensemble._tables.keys import Keys
from quantile_ensemble._tables.reading import read_data
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble.forecasting._folds import forward_folds
from quantile_ensemble.forecasting._series import series_columns
from quantile_ensemble.forecasting._time_columns import roles_of, time_of
from quantile_ensemble.inspection._fan_chart import FanChartDisplay, make_fan
from quantile_ensemble.inspection._support import as_text, import_extra, read_feature

_MAX_BINS = 8
_MAX_SERIES = 4
_TITLE_WIDTH = 44  # In characters, so that neighbours do not overlap.


@dataclass(eq=False, repr=False)
class BacktestDisplay:
    """Forecasts from several origins, and their loss and coverage by distance ahead.

    Make one with :meth:`from_estimator` or :meth:`from_predictions`.

    Parameters
    ----------
    fans : list of FanChartDisplay
        The forecasts from each origin.
    origins : ndarray of shape (n_origins,)
        The last time that each origin's model had seen.
    distance : ndarray of shape (n_bins,)
        The mean distance ahead in each bin: in days, if the times are dates.
    loss : ndarray of shape (n_bins,)
        The mean pinball loss in each bin.
    observed : ndarray of shape (n_bins,)
        The share of each bin's outcomes that the interval covered.
    coverage : float
        The share that it should cover.
    titles : list of str, default=None
        The series of each fan. Those of one series share their axes.

    Attributes
    ----------
    axes_, figure_ : list of matplotlib Axes, and Figure
        Where each series' fans, the loss and the coverage are drawn.

    Examples
    --------
    >>> from quantile_ensemble import LassoQuantileRegressor, SplitCQR
    >>> day = np.arange(600.0)[:, None]
    >>> y = np.random.default_rng(0).normal(size=600)
    >>> model = SplitCQR(LassoQuantileRegressor(quantiles=[0.1, 0.5, 0.9]), time=0)
    >>> BacktestDisplay.from_estimator(model, day, y).origins
    array([299., 399., 499.])
    """

    fans: list[FanChartDisplay]
    origins: np.ndarray
    distance: FloatArray
    loss: FloatArray
    observed: FloatArray
    coverage: float
    titles: list[str] | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Table,
        y: Any,
        *,
        time: Any = None,
        cv: int = 3,
        coverage: float = 0.8,
        shown: Any = None,
        sample_weight: Any = None,
        axes: Any = None,
    ) -> Self:
        """Fit a copy of a model at each origin, and forecast up to the next.

        Parameters
        ----------
        estimator : estimator
            A quantile regressor, alone or in a wrapper. It is not changed.
        X : table of shape (n_samples, n_features)
            The whole history, in any order.
        y : array-like of shape (n_samples,)
            The outcomes.
        time : str, int or list of them, default=None
            The column or columns that order the rows. None means the model's ``time``.
        cv : int, default=3
            The number of origins, which cut the later half of the times evenly. With
            few, the forecasts reach beyond the model's ``horizon``.
        coverage : float, default=0.8
            The interval whose coverage is shown.
        shown : array-like of bool of shape (n_samples,), default=None
            The rows to draw. Of a panel, None draws four series, from the smallest to
            the largest, each on its own axes. The scores are those of all rows.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row, in the fits and in the scores.
        axes : sequence of matplotlib Axes, default=None
            One for each series that is drawn, and two for the scores. Three draw only
            the first series. None makes a new figure.
        """
        check_value("cv", cv, Count)
        interval_levels(coverage)
        check_pairing(X, shown=shown)
        if (time := time_of(estimator) if time is None else time) is None:
            raise ValueError("The model has no time of its own: pass time=.")
        if is_frozen(estimator):
            raise ValueError("A frozen model cannot be refitted: use from_predictions.")
        data = read_data(
            X,
            y,
            sample_weight,
            None,
            reads_columns=False,
            merge_duplicates=False,
            roles=roles_of(time),
        )
        is_shown = _check_shown(shown, data.X.source.shape[0])[data.X.rows]
        columns = series_columns(
            getattr(innermost(estimator), "series", "auto"), data.X
        )
        keys = Keys.of(data.X.raw, columns)
        times, q, origins = data.X.times, [], []
        if data.X.schema.clock and data.X.schema.clock.is_dated:
            times = (1000 * times).astype("datetime64[ms]")
        for past, block in forward_folds(cv, data.X.times):
            fit_foreign(model := unfitted_copy(estimator), data.take(past))
            levels = fitted_levels(model)
            q.append(finite_quantiles(model, data.X.take(block).raw, levels))
            origins += [times[past[-1]]] * len(block)
        rows = np.arange(len(data) - len(origins), len(data))
        later = data.take(rows)
        return cls.from_predictions(
            later.y,
            np.vstack(q),
            levels,
            time=times[rows],
            origin=np.array(origins),
            coverage=coverage,
            series=np.array(keys.distinct)[keys.codes[rows]] if columns else None,
            shown=None if shown is None else is_shown[rows],
            sample_weight=later.sample_weight,
            axes=axes,
        )

    @classmethod
    @with_shared_parameters
    def from_predictions(
        cls,
        y: Any,
        q: Any,
        quantiles: Any = None,
        *,
        time: Any,
        origin: Any,
        series: Any = None,
        coverage: float = 0.8,
        shown: Any = None,
        sample_weight: Any = None,
        axes: Any = None,
    ) -> Self:
        """Draw forecasts that were made already.

        Parameters
        ----------
        %(predictions)s
        time : array-like of shape (n_samples,)
            The date or number that each forecast is for.
        origin : scalar or array-like of shape (n_samples,)
            The last time that was known when it was made.
        series : array-like of shape (n_samples,), default=None
            Each row's series. Unless ``shown`` says otherwise, four are drawn, from the
            smallest to the largest.
        coverage : float, default=0.8
            The interval whose coverage is shown.
        shown : array-like of bool of shape (n_samples,), default=None
            The rows to draw in the fan. The scores are those of all rows.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row in the scores.
        axes : sequence of matplotlib Axes, default=None
            One for each series that is drawn, and two for the scores. Three draw only
            the first series. None makes a new figure.
        """
        check_pairing(y=y, time=time, shown=shown, sample_weight=sample_weight)
        given = check_forecasts(y, q, quantiles)
        weight = check_weights(sample_weight, n_rows := len(given.y))
        origin = [origin] * n_rows if np.ndim(origin) == 0 else origin
        time, origin = (read_feature(values, n_rows) for values in (time, origin))
        is_shown, origins = _check_shown(shown, n_rows), np.unique(origin)
        given = given._replace(weight=weight)
        distance, loss, observed = _by_distance(
            given, _distances(time, origin), coverage
        )
        names = np.zeros(n_rows, str) if series is None else np.asarray(series, str)
        levels = 0.5, coverage, 0.95
        drawn = [
            (name, make_fan(given, time, np.flatnonzero(rows), levels, "time"))
            for name in _some_series(names[is_shown], given.y[is_shown], axes)
            for each in origins
            if (rows := is_shown & (origin == each) & (names == name)).any()
        ]
        titles, fans = map(list, zip(*drawn, strict=True))
        return cls(fans, origins, distance, loss, observed, coverage, titles).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw the three charts.

        Parameters
        ----------
        axes : sequence of matplotlib Axes, default=None
            One for each series that is drawn, and two for the scores. Three draw only
            the first series. None makes a new figure.
        """
        titles = self.titles or [""] * len(self.fans)
        names = list(dict.fromkeys(titles))
        self.axes_ = *tops, left, right = list(
            _new_axes(len(names)) if axes is None else axes
        )
        for top, name in zip(tops, names, strict=False):
            for origin in self.origins:  # First, so that no one fan sets the limits.
                top.axvline(origin, color="0.5", linestyle=":")
            for fan, title in zip(self.fans, titles, strict=True):
                if title == name:
                    fan.plot(top)
            top.set_title(textwrap.fill(as_text(name), _TITLE_WIDTH), fontsize="medium")
            top.get_legend().remove()
        handles, labels = tops[0].get_legend_handles_labels()
        once = dict(zip(labels, handles, strict=True))
        tops[0].legend(once.values(), once, loc="upper left", fontsize="small")
        ahead = "days ahead" if self.origins.dtype.kind == "M" else "distance ahead"
        left.plot(self.distance, self.loss, "o-")
        left.set(xlabel=ahead, ylabel="pinball loss", ylim=(0, None))
        right.plot(self.distance, self.observed, "o-")
        right.axhline(self.coverage, color="black", linestyle="--", linewidth=1)
        label = f"coverage of the {100 * self.coverage:g}% interval"
        right.set(xlabel=ahead, ylabel=label, ylim=(0, 1.02))
        self.figure_ = left.figure
        return self


def _some_series(names: np.ndarray, y: FloatArray, axes: Any) -> list[str]:
    """Choose series that span the sizes."""
    distinct, codes = np.unique(names, return_inverse=True)
    order = np.argsort(np.bincount(codes, np.abs(y)) / np.bincount(codes))
    n_shown = min(len(order), _MAX_SERIES if axes is None else len(axes) - 2)
    return distinct[order[np.linspace(0, len(order) - 1, n_shown).astype(int)]].tolist()


def _new_axes(n_series: int) -> list[Any]:
    rows = [[i, min(i + 1, n_series - 1)] for i in range(0, n_series, 2)] + [
        ["loss", "coverage"]
    ]
    _, axes = import_extra("matplotlib.pyplot").subplot_mosaic(
        rows, figsize=(9, 3 * len(rows)), layout="constrained"
    )
    return list(axes.values())


def _check_shown(shown: Any, n_rows: int) -> np.ndarray:
    mask = np.ones(n_rows, bool) if shown is None else np.asarray(shown)
    if mask.dtype != bool or mask.shape != (n_rows,) or not mask.any():
        raise ValueError(
            f"shown must be True or False for each of the {n_rows} rows, and True for "
            "some that are forecast."
        )
    return mask


def _distances(time: np.ndarray, origin: np.ndarray) -> FloatArray:
    if time.dtype != origin.dtype or time.dtype == object or not (time >= origin).all():
        raise ValueError(
            "time and origin must both be dates or both numbers, with none missing, "
            "and no time before its origin."
        )
    return (time - origin) / (np.timedelta64(1, "D") if time.dtype.kind == "M" else 1)


def _by_distance(
    given: Forecasts, distances: FloatArray, coverage: float
) -> FloatArray:
    """Return each bin's mean distance, loss and coverage."""
    # In steps, since months of different lengths are the same distance.
    step = distances[distances > 0].min(initial=np.inf)
    distinct, ranks = np.unique(np.round(distances / step), return_inverse=True)
    bins = ranks * _MAX_BINS // len(distinct)
    totals = np.array(
        [
            np.bincount(bins, given.weights * values)
            for values in (1, distances, given.row_losses())
        ]
    )
    covered, is_used = (
        given.at(interval_levels(coverage)).coverage_by(bins),
        totals[0] > 0,
    )
    return np.vstack([totals[1:, is_used] / totals[0, is_used], covered[is_used]])
