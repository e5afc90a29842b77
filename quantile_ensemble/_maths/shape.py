"""What a fitted model knows of its distributions, besides each row's quantiles."""

from dataclasses import dataclass, field

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.point_masses import mirror
from quantile_ensemble._maths.tail_fitting import fit_tail
from quantile_ensemble._maths.tails import NormalTail, Tail
from quantile_ensemble._typing import FloatArray


@dataclass(frozen=True, eq=False)
class DistributionShape:
    """The levels that the quantile function is drawn through, and what lies between."""

    knots: FloatArray
    tails: tuple[Tail, Tail]
    # No mass lies between two knots that are both among these.
    point_masses: FloatArray = field(default_factory=lambda: np.empty(0))
    # Point masses at the ends of the targets seen. A tail that reaches one stops there,
    ends: tuple[float, float] = (-np.inf, np.inf)
    # but for this share of it, since the end may be a mere record.
    leaks: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def normal(cls, knots: FloatArray) -> "DistributionShape":
        """Return the distribution that assumes nothing but normal tails."""
        return cls(knots, (NormalTail(knots[0]), NormalTail(1 - knots[-1])))

    @property
    def target_range(self) -> tuple[float, float]:
        """The range of training targets with point masses. Others have no limit."""
        low, high = (getattr(tail, "max_target", np.inf) for tail in self.tails)
        return -low, high

    def mirrored(self) -> "DistributionShape":
        """Return the distribution of the negated target."""
        return DistributionShape(
            1 - self.knots[::-1],
            self.tails[::-1],
            -self.point_masses[::-1],
            (-self.ends[1], -self.ends[0]),
            self.leaks[::-1],
        )


def fit_shape(
    knots: FloatArray,
    y: FloatArray,
    copies: FloatArray,
    weight: FloatArray,
    point_masses: FloatArray,
    seen: Forecasts | None,
    is_held_out: bool,
) -> DistributionShape:
    """Learn the tails from forecasts whose outer levels are the knots'."""
    tails = DistributionShape.normal(knots).tails
    if seen is not None and len(knots) > 1:
        tails = (
            fit_tail(mirror(seen), -y, weight, -point_masses, is_held_out),
            fit_tail(seen, y, weight, point_masses, is_held_out),
        )
    low = y.min() if y.min() in point_masses else -np.inf
    high = y.max() if y.max() in point_masses else np.inf

    def leak(end: float) -> float:
        # The more often an end was reached and never passed, the surer it is a cap.
        # Zero is the natural limit of amounts and counts.
        return 0.0 if end == 0 or np.isinf(end) else min(2 / copies[y == end].sum(), 1)

    return DistributionShape(
        knots, tails, point_masses, (low, high), (leak(low), leak(high))
    )
