"""How far ahead rows are, for an estimator that keeps no history of its series."""

from typing import NamedTuple, Self

import numpy as np

from quantile_ensemble._tables.keys import Keys
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._totals.effects import Timing
from quantile_ensemble.forecasting._series import usual_gap


class Timeline(NamedTuple):
    """The length of a step, and the columns that name the series."""

    period: float
    series: tuple[int, ...]

    @classmethod
    def of(cls, X: TypedTable, series: list[int]) -> Self:
        """Learn from the rows of a fit."""
        return cls(usual_gap(X.times, Keys.of(X.raw, series).codes), tuple(series))

    def timing(self, X: TypedTable) -> Timing:
        """Count from each row's origin, or else from the step before the first row."""
        if X.schema.layout and (windows := X.schema.layout.windows):
            return Timing(windows.origins(X), np.round(windows.steps(X)), self.series)
        steps = 1 + np.round((X.times - X.times.min()) / self.period)
        return Timing(np.zeros(len(steps)), steps, self.series)
