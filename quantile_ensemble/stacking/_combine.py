"""Stage 2: learn how to combine the members, and check that this beats simpler ways."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import predict_in_sample
from quantile_ensemble._interop.contract import fit_part
from quantile_ensemble._interop.copying import unfitted_copy
from quantile_ensemble._interop.predicting import finite_quantiles, fitted_levels
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.sampling import independent_share_error, standard_error
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble.aggregators._base import MAX_IN_SAMPLE_ROWS
from quantile_ensemble.aggregators._forecasts import HeldOutForecasts, MemberForecasts
from quantile_ensemble.aggregators._missing import median

# In standard errors: how much better a simple forecast must be to be used instead.
_CLEAR = 2.0
# What a hedge may cost: a share of the loss or so many rows' worth, and some coverage.
_HEDGE_COST, _HEDGE_ROWS, _HEDGE_COVERAGE = 0.01, 3, 0.04
# About how far a level or a loss moves from one window of a panel to the next.
_WINDOW_LUCK = 0.15


class Combined(NamedTuple):
    """The members' forecasts of some held-out rows, and their combination."""

    members: HeldOutForecasts
    result: Forecasts
    idle: Collection[str] = ()  # The members that the aggregator did not get.

    def error(self, values: FloatArray) -> float:
        """Return the standard error of the mean of some values, one for each row."""
        return standard_error(values, self.result.weights, self.members.rows.clusters)


class Doubt(NamedTuple):
    """What standard errors miss, where all the rows of a window share its luck."""

    tolerance: float = 0.0  # Of a level, or as a share of a loss.
    hedge: float = 0.0  # The largest share of the members' median.

    @classmethod
    def of(cls, n_learned: float, n_checked: float) -> Self:
        """Return that of so many windows. The median counts as one more."""
        return cls(_WINDOW_LUCK / np.sqrt(n_checked), 1 / (n_learned + 1))


NO_DOUBT = Doubt()


def fit_aggregator(
    aggregator: Estimator, members: HeldOutForecasts, request: FitRequest
) -> tuple[Estimator, Forecasts]:
    """Return a fitted copy, and its forecasts of rows that it held out, if it did."""
    data = replace(members.rows, X=members.table)
    aggregator, held_out, _ = fit_part(unfitted_copy(aggregator), data, request)
    return aggregator, held_out or _in_sample(aggregator, members)


def beside_members(
    aggregator: Estimator,
    members: HeldOutForecasts,
    own: Forecasts,
    idle: Collection[str] = (),
) -> Combined:
    """Put an aggregator's ``own`` forecasts beside its input, on a bounded sample."""
    few = members.thinned(MAX_IN_SAMPLE_ROWS)
    if not np.array_equal(own.y, few.rows.y):  # It held out only some rows.
        own = _in_sample(aggregator, few.without(idle))
    return Combined(few, own.at(members.levels), idle)


def select(
    combined: Combined, tolerance: float = 0.0
) -> tuple[list[int] | None, Combined]:
    """Choose the best member or the median of all, if that is clearly better.

    It must also gain more than a ``tolerance``, as a share of the loss.
    """
    members, result, idle = combined
    everyone = [i for i, name in enumerate(members.names) if name not in idle]
    middle = result._replace(q=median_of(members, everyone))
    losses = [*members.row_losses, middle.row_losses()]
    best = int(np.argmin([result.mean(each) for each in losses]))
    gain = result.row_losses() - losses[best]
    if result.mean(gain) <= max(
        _CLEAR * combined.error(gain), tolerance * result.loss()
    ):
        return None, combined
    chosen = everyone if best == len(members.names) else [best]
    return chosen, combined._replace(
        result=result._replace(q=median_of(members, chosen))
    )


def hedge(combined: Combined, most: float) -> tuple[float, Combined]:
    """Move toward the members' median by ``most``, or less if that clearly costs."""
    members, result, _ = combined
    step = median_of(members, list(range(len(members.names)))) - result.q
    shares = np.linspace(most, 0, 11)
    tried = [result._replace(q=result.q + share * step) for share in shares]
    least = min(tried, key=Forecasts.loss).row_losses()

    # A few rows understate their own standard error.
    share_of_loss = max(_HEDGE_COST, _HEDGE_ROWS / len(result.y))
    noise = _CLEAR * independent_share_error(0.5, result.weights)

    def is_cheap(each: Forecasts) -> bool:
        cost = each.row_losses() - least
        allowed = max(share_of_loss * result.loss(), _CLEAR * combined.error(cost))
        lost = min(result.coverage(), np.ptp(result.levels)) - each.coverage()
        return bool(
            result.mean(cost) <= allowed and lost <= max(_HEDGE_COVERAGE, noise)
        )

    best = next((i for i, each in enumerate(tried) if is_cheap(each)), -1)
    return float(shares[best]), Combined(members, tried[best])


def name_of(chosen: list[int] | None, names: Sequence[str]) -> str:
    """Name what was selected."""
    if chosen is None:
        return "aggregator"
    return "median" if chosen[1:] else names[chosen[0]]


def median_of(members: MemberForecasts, chosen: list[int]) -> FloatArray:
    """Return the median of some of the members, level by level."""
    return np.sort(median(members.filled[:, chosen]))


def _in_sample(aggregator: Estimator, members: HeldOutForecasts) -> Forecasts:
    data, predict = (
        replace(members.rows, X=members.table),
        partial(finite_quantiles, aggregator),
    )
    return predict_in_sample(
        predict, data, fitted_levels(aggregator), MAX_IN_SAMPLE_ROWS
    )
