"""What a fitted model knows of its distributions, besides each row's quantiles."""

from dataclasses import dataclass, field

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.tails import NormalTail, Tail, fit_tail
from quantile_ensemble._typing import FloatArray


@dataclass(frozen=True, eq=False)
class DistributionShape:
    """The levels that the quantile function is drawn through, and what lies between."""

    knots: FloatArray
    tails: tuple[Tail, Tail]
    # No mass lies between two knots that are both among these.
    point_masses: FloatArray = field(default_factory=lambda: np.empty(0))
    # No tail runs past these, which are point masses at the ends of the targets seen.
    ends: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def normal(cls, knots: FloatArray) -> "DistributionShape":
        """Return the distribution that assumes nothing but normal tails."""
        return cls(knots, (NormalTail(knots[0]), NormalTail(1 - knots[-1])))

    def mirrored(self) -> "DistributionShape":
        """Return the distribution of the negated target."""
        ends = -self.ends[1], -self.ends[0]
        return DistributionShape(
            1 - self.knots[::-1], self.tails[::-1], -self.point_masses[::-1], ends
        )


def fit_shape(
    knots: FloatArray,
    y: FloatArray,
    point_masses: FloatArray,
    held_out: Forecasts | None,
) -> DistributionShape:
    """Learn the tails from held-out forecasts whose outer levels are the knots'."""
    tails = DistributionShape.normal(knots).tails
    if held_out is not None and len(knots) > 1:
        y_held_out, q, levels, weight = held_out
        mirrored = Forecasts(-y_held_out, -q[:, ::-1], 1 - levels[::-1], weight)
        tails = fit_tail(mirrored), fit_tail(held_out)
    low = y.min() if y.min() in point_masses else -np.inf
    return DistributionShape(
        knots,
        tails,
        point_masses,
        (low, y.max() if y.max() in point_masses else np.inf),
    )
