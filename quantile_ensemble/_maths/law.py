"""What a fitted model knows of its distributions, besides each row's quantiles."""

from dataclasses import dataclass, field

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.tails import NormalTail, Tail, fit_tail
from quantile_ensemble._typing import FloatArray


@dataclass(frozen=True, eq=False)
class Law:
    """The levels that the quantile function is drawn through, and what lies between."""

    knots: FloatArray
    tails: tuple[Tail, Tail]
    # No mass lies between two knots that are both among these.
    atoms: FloatArray = field(default_factory=lambda: np.empty(0))
    # No tail runs past these, which are atoms at the ends of the targets seen.
    ends: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def normal(cls, knots: FloatArray) -> "Law":
        """Return the law that assumes nothing but normal tails."""
        return cls(knots, (NormalTail(knots[0]), NormalTail(1 - knots[-1])))

    def mirrored(self) -> "Law":
        """Return the law of the negated target."""
        ends = -self.ends[1], -self.ends[0]
        return Law(1 - self.knots[::-1], self.tails[::-1], -self.atoms[::-1], ends)


def fit_law(
    knots: FloatArray, y: FloatArray, atoms: FloatArray, held_out: Forecasts | None
) -> Law:
    """Learn the tails from held-out forecasts whose outer levels are the knots'."""
    tails = Law.normal(knots).tails
    if held_out is not None and len(knots) > 1:
        own, q, levels, weight = held_out
        mirrored = Forecasts(-own, -q[:, ::-1], 1 - levels[::-1], weight)
        tails = fit_tail(mirrored), fit_tail(held_out)
    low = y.min() if y.min() in atoms else -np.inf
    return Law(knots, tails, atoms, (low, y.max() if y.max() in atoms else np.inf))
