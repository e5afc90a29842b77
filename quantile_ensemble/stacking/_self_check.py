"""The stack's check of its own result, on out-of-fold forecasts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate, median_index
from quantile_ensemble._maths.recalibration import (
    recalibrated_levels,
    recalibrating_offset,
)
from quantile_ensemble._maths.sampling import share_error, standard_error
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.aggregators._missing import median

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

    def recalibrates(self, levels: FloatArray) -> bool:
        """Tell whether ``apply`` changes anything."""
        return self.offset != 0 or not np.array_equal(self.levels, levels)

    def selected(self, names: list[str]) -> str:
        """Name what is predicted, given the members' names."""
        if self.members is None:
            return "aggregator"
        return "median" if self.members[1:] else names[self.members[0]]


class Report(NamedTuple):
    """A summary of one model's out-of-fold forecasts, which holds none of the rows."""

    pinball: float
    pinball_error: float  # The standard error of the difference from the stack's.
    # By level: the share of rows below the quantile, and the mean quantile.
    observed_levels: FloatArray
    mean_quantiles: FloatArray
    # The standard error of a coverage c is this times the root of c (1 - c).
    noise: float


def median_of(members: FloatArray, chosen: list[int]) -> FloatArray:
    """Return the median of some of the (n, p, m) forecasts, level by level."""
    return np.sort(median(members[:, chosen]))


class SelfCheck:
    """Compares an aggregator with its (n, p, m) input. Only groups are independent."""

    def __init__(
        self, members: FloatArray, combined: Forecasts, groups: np.ndarray | None
    ) -> None:
        self.members, self.combined, self.groups = members, combined, groups
        self.alone = [combined._replace(q=q) for q in members.swapaxes(0, 1)]
        self.losses = [each.row_losses() for each in self.alone]

    def _choose(self) -> tuple[list[int] | None, Forecasts]:
        """Return the best member or the median of all, if that is clearly better."""
        combined, everyone = self.combined, list(range(len(self.alone)))
        middle = combined._replace(q=median_of(self.members, everyone))
        losses = [*self.losses, middle.row_losses()]
        best = int(np.argmin([combined.mean(each) for each in losses]))
        gain = combined.row_losses() - losses[best]
        if combined.mean(gain) > _CLEAR * self._error(gain):
            if best == len(everyone):
                return everyone, middle
            return [best], combined._replace(q=median_of(self.members, [best]))
        return None, combined

    def correct(self, *, recalibrates: bool) -> tuple[Correction, Forecasts]:
        """Choose, and then recalibrate the levels if they clearly miss."""
        chosen, seen = self._choose()
        if not recalibrates:
            return Correction(chosen, seen.levels), seen
        correction = Correction(
            chosen,
            recalibrated_levels(seen, self.groups),
            recalibrating_offset(seen, self.groups),
        )
        return correction, seen._replace(q=correction.apply(seen.q, seen.levels))

    def reports(self, final: Forecasts) -> list[Report]:
        """Summarize each member's forecasts, and then the stack's final ones."""
        final_losses = final.row_losses()

        def report(seen: Forecasts, losses: FloatArray) -> Report:
            is_low = seen.y < seen.q[:, median_index(seen.levels)]
            return Report(
                float(seen.mean(losses)),
                self._error(losses - final_losses),
                seen.observed_levels(),
                seen.mean(seen.q),
                2 * share_error(is_low, 0.5, seen.weights, self.groups),
            )

        return list(map(report, [*self.alone, final], [*self.losses, final_losses]))

    def _error(self, values: FloatArray) -> float:
        return standard_error(values, self.combined.weights, self.groups)
