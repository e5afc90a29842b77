"""The weights of a hub's members over time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Count, check_value
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.hub._columns import DATE_NAMES, MODEL_NAMES, LongTable, as_times
from quantile_ensemble.inspection._support import as_text, axes_or_new


@dataclass(eq=False, repr=False)
class WeightHistoryDisplay:
    """Each model's weight on each reference date. Make one with :meth:`from_table`.

    Parameters
    ----------
    matrix : ndarray of shape (n_models, n_dates)
        The weights, with NaN where a model made no forecast.
    dates : ndarray of shape (n_dates,)
        The reference dates.
    names : list of str
        The models, the heaviest first.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where the heatmap is drawn.

    Examples
    --------
    >>> import pandas as pd
    >>> weights = pd.DataFrame({"model_id": ["a", "b"], "weight": [0.2, 0.8]})
    >>> weights["reference_date"] = "2024-01-06"
    >>> WeightHistoryDisplay.from_table(weights).names
    ['b', 'a']
    """

    matrix: FloatArray
    dates: np.ndarray
    names: list[str]

    @classmethod
    @with_shared_parameters
    def from_table(
        cls, weights: Table, *, max_models: int = 20, ax: Any = None
    ) -> Self:
        """Draw the weights that ``hub.ensemble(..., return_weights=True)`` gave.

        Parameters
        ----------
        weights : DataFrame
            The rows of one target.
        max_models : int, default=20
            Any lighter models are summed in a last row.
        %(ax)s
        """
        check_value("max_models", max_models, Count)
        table = LongTable(weights, "weights")
        dates = table.days(table.find(*DATE_NAMES))
        models = table.labels(table.find(*MODEL_NAMES), exact=True)
        matrix = np.full((len(models.values), len(dates.values)), np.nan)
        matrix[models.codes, dates.codes] = table.numbers(table.find("weight"))
        if np.count_nonzero(~np.isnan(matrix)) < len(dates.codes):
            raise ValueError("weights has several targets: select the rows of one.")
        order = np.argsort(-np.nansum(matrix, axis=1), kind="stable")
        shown, names = (
            matrix[order[:max_models]],
            models.values[order[:max_models]].tolist(),
        )
        if len(rest := order[max_models:]):
            shown = np.vstack([shown, np.nansum(matrix[rest], axis=0)])
            names.append(f"{len(rest)} others")
        return cls(shown, as_times(dates.values), names).plot(ax)

    @with_shared_parameters
    def plot(self, ax: Any = None) -> Self:
        """Draw the heatmap, which is grey where a model was absent.

        Parameters
        ----------
        %(ax)s
        """
        ax = axes_or_new(ax)
        image = ax.imshow(
            self.matrix, aspect="auto", interpolation="nearest", cmap="Blues"
        )
        ax.figure.colorbar(image, ax=ax, label="weight")
        ticks = np.unique(np.linspace(0, len(self.dates) - 1, 4).round().astype(int))
        ax.set_xticks(ticks, self.dates[ticks].astype(str), fontsize="small")
        ax.set_yticks(
            range(len(self.names)), list(map(as_text, self.names)), fontsize="small"
        )
        ax.set(xlabel="reference date", facecolor="0.8")
        self.ax_, self.figure_ = ax, ax.figure
        return self
