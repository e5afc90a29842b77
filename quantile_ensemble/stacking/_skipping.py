"""Which members a prediction can do without.

A gate that sees a member's forecast relies on it, even if the member has no weight. So
a stack's gate sees only the leaders, and the best of them stands in for a skipped one.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from quantile_ensemble._interop.predicting import finite_quantiles
from quantile_ensemble._typing import Estimator, FloatArray, Rows
from quantile_ensemble.aggregators._forecasts import HeldOutForecasts

_MIN_LEADERS, _LEADING_LOSS = 3, 1.1
_MIN_ROWS, _TRIAL_ROWS, _CHECKED_ROWS = 500, 200, 4000
# How far the quantiles may move, in their row's own spread: on average, and at most.
_MEAN_CHANGE, _MAX_CHANGE = 0.02, 0.4


def leaders(members: HeldOutForecasts) -> Rows:
    """Return the places of the best few members, and of any near the best."""
    losses = np.array(list(members.scores().values()))
    if len(members.rows) < _MIN_ROWS:  # Too few to tell that a member is needless.
        return np.arange(len(losses))
    last = np.sort(losses)[:_MIN_LEADERS].max()
    return np.flatnonzero(losses <= max(last, _LEADING_LOSS * losses.min()))


def needless(aggregator: Estimator, members: HeldOutForecasts) -> list[str]:
    """Name members without which the result hardly moves, on any held-out row."""
    scores = members.scores()
    ranked = sorted(scores, key=scores.__getitem__)
    if not (others := ranked[len(leaders(members)) :]):
        return []

    def combine(some: HeldOutForecasts, skipped: Collection[str] = ()) -> FloatArray:
        some = replace(some, matrix=some.matrix.copy())
        best = some.values[:, [some.names.index(ranked[0])]]
        some.values[:, np.isin(some.names, list(skipped))] = best
        return finite_quantiles(aggregator, some.table, some.levels)

    few, many = members.thinned(_TRIAL_ROWS), members.thinned(_CHECKED_ROWS)
    skipped: list[str] = []
    before = combine(few)
    for name in reversed(others):
        if _is_close(combine(few, [*skipped, name]), before):
            skipped.append(name)
    before = combine(many) if skipped else before
    while skipped and not _is_close(combine(many, skipped), before):
        skipped.pop()
    return skipped


def _is_close(q: FloatArray, before: FloatArray) -> bool:
    change = np.abs(q - before).mean(axis=1) / (before.std(axis=1) + 1e-300)
    return bool(change.mean() <= _MEAN_CHANGE and change.max() <= _MAX_CHANGE)
