"""Which columns move the centre of the forecasts, and which their spread."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_forecasts
from quantile_ensemble._estimator.parameters import Count, Seed, check_value
from quantile_ensemble._interop.predicting import finite_quantiles, fitted_levels
from quantile_ensemble._maths.levels import interpolate, require_distribution
from quantile_ensemble._maths.sampling import standard_error
from quantile_ensemble._random import make_generator
from quantile_ensemble._tables.arguments import check_pairing, check_weights
from quantile_ensemble._tables.containers import (
    check_table,
    column_names,
    with_column_from,
)
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble._warnings import nested
from quantile_ensemble.inspection._support import as_text, import_extra


@dataclass(eq=False, repr=False)
class ImportanceDisplay:
    """How much the loss rises when a column is shuffled, for the centre and the spread.

    A forecast is its median, plus each quantile's distance from that median. With one
    column shuffled, the first chart takes only the median from the new forecast, and
    the second only the distances. The error bars are two standard errors.

    As with any permutation importance, columns that stand in for each other share the
    credit, and shuffling makes rows that may not occur. Make one with
    :meth:`from_estimator`.

    Parameters
    ----------
    feature_names : list of str
        The columns of X, as they were given.
    centre, spread : ndarray of shape (n_features,)
        The rise in the pinball loss, as a share of that loss.
    centre_error, spread_error : ndarray of shape (n_features,)
        Their standard errors, over the rows and the shuffles.

    Attributes
    ----------
    axes_, figure_ : list of two matplotlib Axes, and Figure
        Where the charts are drawn.

    Examples
    --------
    >>> from quantile_ensemble import LassoQuantileRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 3))
    >>> y = X[:, 0] + np.exp(X[:, 2] / 2) * rng.normal(size=1000)
    >>> model = LassoQuantileRegressor().fit(X[:500], y[:500])
    >>> display = ImportanceDisplay.from_estimator(model, X[500:], y[500:])
    >>> int(display.centre.argmax()), int(display.spread.argmax())
    (0, 2)
    """

    feature_names: list[str]
    centre: FloatArray
    spread: FloatArray
    centre_error: FloatArray
    spread_error: FloatArray

    @classmethod
    @with_shared_parameters
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Table,
        y: Any,
        *,
        n_repeats: int = 3,
        max_features: int = 15,
        sample_weight: Any = None,
        random_state: Seed = None,
        axes: Any = None,
    ) -> Self:
        """Shuffle each column of held-out rows in turn, and draw what that costs.

        Parameters
        ----------
        %(displayed)s
        n_repeats : int, default=3
            How often to shuffle each column. Each time predicts all the rows.
        max_features : int, default=15
            How many columns to draw. All are measured.
        %(sample_weight)s
        random_state : int, RandomState or None, default=None
            The seed of the shuffles.
        axes : two matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        """
        check_value("n_repeats", n_repeats, Count)
        _check_drawing(axes, max_features)
        check_value("random_state", random_state, Seed)
        check_pairing(X, y=y, sample_weight=sample_weight)
        require_distribution(levels := fitted_levels(estimator))
        X, rng = check_table(X), make_generator(random_state)
        given = check_forecasts(y, finite_quantiles(estimator, X, levels), levels)
        given = given._replace(weight=check_weights(sample_weight, len(given.y)))
        median, before = _medians(given.q, levels), given.row_losses()
        shares = given.weights / given.weights.sum()

        def rises(column: int) -> FloatArray:
            # A row of little weight must not lend its cell to the others either.
            donors = rng.choice(len(shares), len(shares), p=shares)
            with nested():  # Any warning about these cells was raised above.
                q = finite_quantiles(
                    estimator, with_column_from(X, column, donors), levels
                )
            shift = _medians(q, levels) - median
            mixed = given.q + shift, q - shift
            return (
                np.array([given._replace(q=each).row_losses() for each in mixed])
                - before
            )

        figures, loss = np.empty((2, 2, X.shape[1])), given.loss() or 1
        for column in range(X.shape[1]):
            by_row = np.mean([rises(column) for _ in range(n_repeats)], axis=0)
            figures[0, :, column] = given.mean(by_row.T)
            # The loss that it is divided by has a sampling error too.
            by_row -= np.outer(figures[0, :, column] / loss, before)
            figures[1, :, column] = [standard_error(r, given.weights) for r in by_row]
        (centre, spread), (centre_error, spread_error) = figures / loss
        names = column_names(X) or [f"feature {i}" for i in range(X.shape[1])]
        display = cls(list(map(str, names)), centre, spread, centre_error, spread_error)
        return display.plot(axes, max_features=max_features)

    def plot(self, axes: Any = None, *, max_features: int = 15) -> Self:
        """Draw the columns that matter most to either the centre or the spread.

        Parameters
        ----------
        axes : two matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        max_features : int, default=15
            How many columns to draw.
        """
        _check_drawing(axes, max_features)
        if axes is None:
            pyplot = import_extra("matplotlib.pyplot")
            axes = pyplot.subplots(1, 2, sharey=True, layout="constrained")[1]
        self.axes_ = left, right = list(axes)
        ranks = np.argsort(np.argsort([-self.centre, -self.spread])).min(axis=0)
        shown = np.argsort(ranks, kind="stable")[:max_features]
        shown = shown[np.argsort((self.centre + self.spread)[shown])]
        places, labels = (
            np.arange(len(shown)),
            [as_text(self.feature_names[i]) for i in shown],
        )
        for ax, title, rise, error in [
            (left, "centre", self.centre, self.centre_error),
            (right, "spread", self.spread, self.spread_error),
        ]:
            ax.barh(places, 100 * rise[shown], xerr=200 * error[shown])
            ax.axvline(0, color="black", linewidth=1)
            ax.set(title=title, xlabel="rise in pinball loss, %")
            ax.set_yticks(places, labels)
        self.figure_ = left.figure
        return self


def _check_drawing(axes: Any, max_features: int) -> None:
    check_value("max_features", max_features, Count)
    if axes is not None and np.shape(axes) != (2,):
        raise ValueError("axes must be two Axes, such as those of subplots(1, 2).")


def _medians(q: FloatArray, levels: FloatArray) -> FloatArray:
    return interpolate(q, levels, np.array([0.5]))
