"""Heatmaps of an aggregator's weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from sklearn.utils import gen_batches
from sklearn.utils.validation import check_is_fitted

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import check_value
from quantile_ensemble._maths.levels import check_grid
from quantile_ensemble._tables.containers import check_table, take_rows
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.inspection._reaching import reach_stack
from quantile_ensemble.inspection._support import as_text, axes_or_new
from quantile_ensemble.stacking._ensemble import member_names

Kind: TypeAlias = Literal["models", "levels"]


@dataclass(eq=False, repr=False)
class WeightsDisplay:
    """An aggregator's weights: models by levels, or input levels by output levels.

    Make one with :meth:`from_estimator` or :meth:`from_predictions`.

    Parameters
    ----------
    matrix : ndarray of shape (n_models, n_levels) or (n_levels, n_levels)
        The weights, with a column for each output level.
    quantiles : ndarray of shape (n_levels,)
        The levels.
    names : list of str or None
        The models of the matrix's rows, or None if its rows are input levels.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the heatmap is drawn.

    Examples
    --------
    >>> WeightsDisplay.from_predictions([0.2, 0.8], [0.1, 0.9], names=["a", "b"]).matrix
    array([[0.2, 0.2],
           [0.8, 0.8]])
    """

    matrix: FloatArray
    quantiles: FloatArray
    names: list[str] | None

    @classmethod
    @with_shared_parameters
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Table = None,
        *,
        kind: Kind = "models",
        names: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the weights of a fitted stack or aggregator.

        Parameters
        ----------
        estimator : estimator
            A stack or an aggregator, alone or in a wrapper.
        X : table of shape (n_samples, n_features), default=None
            The row at which to show local weights, or rows to average them over.
        %(heatmap)s
        %(ax)s
        """
        aggregator, X = reach_stack(estimator, X)
        check_is_fitted(aggregator)
        if hasattr(aggregator, "aggregator_"):
            names = (
                member_names(aggregator, only_combined=True) if names is None else names
            )
            X = None if X is None else np.asarray(aggregator.transform(X))
            if aggregator.selected_ != "aggregator":
                warn_user(
                    "The stack does not use these weights: its self-check selected "
                    f"{aggregator.selected_!r}. To use them, set self_check=False."
                )
            aggregator = aggregator.aggregator_
        if hasattr(aggregator, "weights_"):
            weights = aggregator.weights_
        elif not hasattr(aggregator, "predict_weights"):
            raise TypeError(
                f"{type(aggregator).__name__} has no weights_ or predict_weights. "
                "Pass an aggregator that has, or a stack with one. Of a CQRCVPlus, "
                "pass one of its estimators_."
            )
        elif X is None:
            raise ValueError(
                "These weights depend on the row: pass X, of one row or more."
            )
        else:
            X = check_table(X)
            # Fine weights are too large to hold for all the rows at once.
            parts = (take_rows(X, rows) for rows in gen_batches(X.shape[0], 100))
            weights = sum(aggregator.predict_weights(p).sum(axis=0) for p in parts)
            weights = weights / X.shape[0]
        return cls.from_predictions(
            weights, aggregator.quantiles_, kind=kind, names=names, ax=ax
        )

    @classmethod
    @with_shared_parameters
    def from_predictions(
        cls,
        weights: Any,
        quantiles: Any = None,
        *,
        kind: Kind = "models",
        names: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw given weights.

        Parameters
        ----------
        weights : array-like of shape (p,), (p, m) or (p, m, m)
            ``weights_``, or one row of ``predict_weights``.
        quantiles : array-like of shape (m,), default=None
            The levels. None means 0.01, 0.02, ..., 0.99.
        %(heatmap)s
        %(ax)s
        """
        check_value("kind", kind, Kind)
        weights, levels = np.asarray(weights, dtype=np.float64), check_grid(quantiles)
        if weights.ndim not in (1, 2, 3) or set(weights.shape[1:]) - {len(levels)}:
            raise ValueError(
                f"weights must have shape (p,), (p, m) or (p, m, m) with m = "
                f"{len(levels)} quantiles; got {weights.shape}."
            )
        if kind == "levels":
            if weights.ndim != 3:
                raise ValueError("Only fine weights mix levels: use kind='models'.")
            return cls(weights.mean(axis=0), levels, None).plot(ax)
        names = (
            [f"model {j}" for j in range(len(weights))]
            if names is None
            else list(names)
        )
        if len(names) != len(weights):
            raise ValueError(
                f"names must have one entry for each of {len(weights)} models."
            )
        by_level = (
            weights.sum(axis=1)
            if weights.ndim == 3
            else weights.reshape(len(weights), -1)
        )
        return cls(by_level * np.ones(len(levels)), levels, names).plot(ax)

    @with_shared_parameters
    def plot(self, ax: Any = None) -> Self:
        """Draw the heatmap.

        Parameters
        ----------
        %(ax)s
        """
        ax, top = axes_or_new(ax), np.abs(self.matrix).max()
        is_signed = self.matrix.min() < 0
        image = ax.imshow(
            self.matrix,
            aspect="auto",
            interpolation="nearest",
            origin="upper" if self.names else "lower",
            cmap="RdBu" if is_signed else "Blues",
            vmin=-top if is_signed else 0,
            vmax=top,
        )
        ax.figure.colorbar(image, ax=ax, label="weight")
        ticks = np.unique(
            np.linspace(0, len(self.quantiles) - 1, 5).round().astype(int)
        )
        labels = [f"{level:.3g}" for level in self.quantiles[ticks]]
        ax.set_xticks(ticks, labels)
        ax.set_xlabel("output level")
        if self.names:
            ax.set_yticks(range(len(self.names)), list(map(as_text, self.names)))
        else:
            ax.set_yticks(ticks, labels)
            ax.set_ylabel("input level")
        self.ax_, self.figure_ = ax, ax.figure
        return self
