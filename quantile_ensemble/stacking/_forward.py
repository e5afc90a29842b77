"""What a stack does differently under ``time=``."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._splits import forward_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.stacking._cross_fit import Plan
from quantile_ensemble.stacking._trend import Trend
from quantile_ensemble.stacking._widening import Widening


def forward_plan(n_folds: int, data: Data) -> Plan:
    """Plan a fit on each fold's past and one on all rows, each with its own trend."""
    plan = Plan(np.arange(len(data)), forward_folds(n_folds, data.X.times))
    trains = [*(train for train, _ in plan.folds), plan.rows]
    return plan._replace(trends=[Trend.fit(data.take(rows)) for rows in trains])


@dataclass(frozen=True, eq=False)
class Outlook:
    """The trend that the members' forecasts get back, and the result's widening."""

    trend: Trend
    widening: Widening
    # The last training time of each forward fold.
    origins: FloatArray

    @classmethod
    def of(cls, plan: Plan, data: Data) -> Self:
        """Return the outlook that is not calibrated yet."""
        trend = cast(list[Trend], plan.trends)[-1]
        if trend.ends_in_a_break:
            warn_user(
                "The target's last values are far from its earlier level, and too few "
                "to learn a new level from. If the change lasts, the intervals will "
                "miss. Add a column that marks the change, or follow the outcomes with "
                "QuantileTracker."
            )
        origins = data.X.times[[train[-1] for train, _ in plan.folds]]
        return cls(trend, trend.widening, origins)

    def folds_of(self, times: FloatArray) -> Rows:
        """Return the forward fold that forecast each of some times."""
        return np.searchsorted(self.origins, times) - 1

    def calibrated(self, seen: Forecasts, times: FloatArray) -> tuple[Self, Forecasts]:
        """Fit the widening to forward forecasts, and return those widened too."""
        distances = times - self.origins[self.folds_of(times)]
        self = replace(self, widening=self.widening.calibrated(seen, distances))
        return self, seen._replace(
            q=self.widening.apply(seen.q, seen.levels, distances)
        )

    def widen(self, q: FloatArray, levels: FloatArray, times: FloatArray) -> FloatArray:
        """Widen the combined quantiles of new rows."""
        return self.widening.apply(q, levels, self.trend.distances(times))
