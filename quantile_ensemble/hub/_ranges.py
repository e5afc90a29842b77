"""The usual range of each task's values, by which one or two members are judged."""

import numpy as np

from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.hub._columns import combine
from quantile_ensemble.hub._forecasts import HubForecasts
from quantile_ensemble.hub._outcomes import Known
from quantile_ensemble.hub._rounds import Round

# Two members are judged by so many of the latest outcomes.
_RECENT = 12


class UsualRanges:
    """The range of a series' outcomes. A *series* is a location or the like.

    If there are none, or only zeros, that of its typical earlier forecast stands in, or
    else that of the round's other tasks.
    """

    def __init__(self, hub: HubForecasts, rounds: list[Round]) -> None:
        timing = hub.date_column, hub.end_column, "horizon"
        codes = [key.codes for name, key in hub.keys.items() if name not in timing]
        self.series, self.dates = combine([hub.targets.codes, *codes])[0], hub.dates
        self.forecast_ranges = np.full((len(hub.dates), 2), np.nan)
        for each in rounds:
            # The member nearest to zero, which one huge submission does not change.
            ends = each.q[:, :, [0, -1]]
            smallest = np.nanargmin(np.abs(ends).max(axis=2), axis=1)
            self.forecast_ranges[each.tasks] = ends[np.arange(len(ends)), smallest]
        tasks = np.concatenate([each.tasks for each in rounds])
        self.tasks = tasks[np.argsort(self.series[tasks], kind="stable")]

    def of(self, now: Round, known: Known) -> FloatArray:
        """Return a low and a high value for each task of few members, or else NaN."""
        counts = _missing.is_present(now.q).sum(axis=1)
        ranges = np.full((len(counts), 2), np.nan)
        earlier = self.tasks[self.dates[self.tasks] < now.date]
        earlier_series = self.series[earlier]
        shared = self.forecast_ranges[now.tasks[counts > 1]]
        for row in np.flatnonzero(counts < 3):
            values = known.history[_run(known.history_series, known.task_series[row])]
            if counts[row] == 2:  # A lone member has the benefit of the doubt.
                values = values[-_RECENT:]
            if not values.any():
                own = earlier[_run(earlier_series, self.series[now.tasks[row]])]
                values = np.median(self.forecast_ranges[own], 0) if len(own) else values
            if not values.any():
                values = shared
            if values.any():
                ranges[row] = values.min(), values.max()
        return ranges


def _run(ordered: Rows, code: int) -> slice:
    """Return where some sorted codes equal one."""
    return slice(*ordered.searchsorted([code, code + 1]))
