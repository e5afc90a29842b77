"""The stack's check of its own result, on out-of-fold forecasts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts, pinball
from quantile_ensemble._maths.levels import interpolate, median_index
from quantile_ensemble._maths.recalibration import (
    recalibrated_levels,
    recalibrating_offset,
)
from quantile_ensemble._maths.sampling import share_error, standard_error
from quantile_ensemble._typing import FloatArray

# In standard errors: how much better a simple forecast must be to be used instead.
_CLEAR = 2.0


@dataclass(frozen=True, eq=False)
class Correction:
    """What the stack predicts in place of its aggregator's plain output."""

    # The members whose median is used. None means the aggregator.
    members: list[int] | None
    levels: FloatArray  # Where each fitted level is read.
    offset: float = 0.0

    def apply(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Recalibrate quantiles at the fitted levels."""
        return interpolate(q, levels, self.levels) + self.offset


def median_of(members: FloatArray, chosen: list[int]) -> FloatArray:
    """Return the median of some of the (n, p, m) forecasts, level by level."""
    if len(chosen) == 1:
        return np.sort(members[:, chosen[0]])
    return np.sort(np.median(members[:, chosen], axis=1))


def find_correction(
    members: FloatArray, combined: Forecasts, groups: np.ndarray | None
) -> tuple[Correction, Forecasts]:
    """Check an aggregator against its (n, p, m) input, and return what to do.

    The best member, or else the median of all, is used if it is clearly better. Then
    the levels are recalibrated if they clearly miss.
    """
    everyone, weight = list(range(members.shape[1])), combined.weights

    def simple(chosen: list[int]) -> Forecasts:
        return combined._replace(q=median_of(members, chosen))

    options = [everyone, *([member] for member in everyone)]
    best = min(options, key=lambda chosen: simple(chosen).pinball().mean())
    gain = row_losses(combined) - row_losses(simple(best))
    is_better = combined.mean(gain) > _CLEAR * standard_error(gain, weight, groups)
    chosen = simple(best) if is_better else combined
    correction = Correction(
        best if is_better else None,
        recalibrated_levels(chosen, groups),
        recalibrating_offset(chosen, groups),
    )
    return correction, chosen._replace(q=correction.apply(chosen.q, chosen.levels))


class Report(NamedTuple):
    """A summary of one model's out-of-fold forecasts, which holds none of the rows."""

    pinball: float
    pinball_error: float  # The standard error of the difference from the stack's.
    # By level: the share of rows below the quantile, and the mean quantile.
    observed_levels: FloatArray
    mean_quantiles: FloatArray
    # The standard error of a coverage c is this times the root of c (1 - c).
    noise: float


def report(
    seen: Forecasts, stack_losses: FloatArray, groups: np.ndarray | None
) -> Report:
    """Summarize a model's forecasts, beside the stack's losses on the same rows."""
    weight, losses = seen.weights, row_losses(seen)
    is_low = seen.y < seen.q[:, median_index(seen.levels)]
    return Report(
        float(seen.mean(losses)),
        standard_error(losses - stack_losses, weight, groups),
        seen.observed_levels(),
        seen.mean(seen.q),
        2 * share_error(is_low, 0.5, weight, groups),
    )


def row_losses(seen: Forecasts) -> FloatArray:
    """Return each row's mean pinball loss."""
    return pinball(seen.y, seen.q, seen.levels).mean(axis=1)
