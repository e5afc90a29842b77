"""OnlineAggregator in format 2."""

import numpy as np

from quantile_ensemble._compat.aliases import State
from quantile_ensemble.aggregators._record import Record, Tally


def upgrade(state: State) -> None:
    """Keep the record, and the predictions, which were not clipped."""
    if "_has_aged_" not in state:
        return
    sums, period = state.pop("_sums_"), state.pop("_period_")
    del state["_has_aged_"]
    # The weights of single rows and periods were not saved: take them to be equal.
    half_life, weight = state["half_life"], sums[2, -1]
    if half_life == "auto":
        half_life = 100 if period is None else 6
    per_period = weight * (1 - 0.5 ** (1 / half_life))
    per_row = per_period if period is None else min(per_period, 1)
    totals = np.array([weight, weight * per_row, 0])
    past = Tally(sums[:, :-1], totals, weight * per_period, weight)
    ratios = state["relative_losses_"]
    # The last period is closed, so the open one is the next, and is still empty.
    period = period + 1 if isinstance(period, int) else None
    state["_record_"] = Record(past, ratios, Tally.empty(len(ratios)), period)
    state.update(margin=None, min_relative_loss=0.0)
    state.update(_outcome_range_=np.full(2, np.nan), _typical_error_=np.nan)
