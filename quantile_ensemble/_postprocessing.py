"""The last step of every prediction: point masses, tails and bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from quantile_ensemble._estimator.parameters import check_bounds
from quantile_ensemble._estimator.rows import Predictor
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    add_half_percents,
    add_levels,
    distinct,
    is_among,
)
from quantile_ensemble._maths.point_masses import (
    PointMasses,
    count_copies,
    find_point_masses,
    fit_point_masses,
)
from quantile_ensemble._maths.shape import DistributionShape, fit_shape
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.distribution import QuantileDistribution

_FEW_LEVELS = 50


@dataclass(frozen=True, eq=False)
class Postprocessor:
    """Turns a model's raw quantiles into those that users get, and distributions."""

    levels: FloatArray
    shape: DistributionShape
    point_masses: PointMasses | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    answers_every_level: bool = False

    @classmethod
    def fit(
        cls,
        data: Data,
        levels: FloatArray,
        bounds: Any,
        traits: Traits,
        held_out: Forecasts | None,
        in_sample: Callable[[], Forecasts] | None,
        values: FloatArray | None = None,
    ) -> Self:
        """Learn from held-out forecasts. Without any, the tails are normal.

        ``values`` are the point masses, if the caller has found them already.
        The result has no bounds yet, so that a model can apply its current ones.
        """
        self = cls(
            levels,
            DistributionShape.normal(levels),
            answers_every_level=traits.answers_every_level,
        )
        if not traits.learns_shape:
            return self
        weight, copies = data.weight, _copies(data)
        values = point_masses_of(data) if values is None else values
        seen, knots = held_out, add_levels(levels, np.array(traits.outer_levels))
        snaps = traits.snaps_to_point_masses and len(values)
        if snaps and (seen := held_out or (in_sample() if in_sample else None)):
            point_masses = fit_point_masses(
                values, seen, data.y, weight, drifts=data.times is not None
            )
            self = replace(self, point_masses=point_masses)
            if held_out is None and len(knots) > len(levels):
                seen = None  # The tails begin farther out than these forecasts end.
            elif len(seen.levels) < _FEW_LEVELS:
                # As in a prediction, levels are filled in before they are moved.
                seen = seen.at(add_half_percents(seen.levels))
        if seen is not None:
            seen = seen._replace(q=self.within(bounds).apply(seen.q))
            knots = add_levels(knots, seen.levels)
        if traits.exact_levels or self.point_masses is not None:
            knots = add_half_percents(knots)
        is_held_out = held_out is not None
        shape = fit_shape(knots, data.y, copies, weight, values, seen, is_held_out)
        return replace(self, shape=shape)

    def within(self, bounds: Any) -> Self:
        """Return a copy that also keeps to some bounds."""
        low, high = check_bounds(bounds)
        return replace(
            self, bounds=(max(low, self.bounds[0]), min(high, self.bounds[1]))
        )

    def apply(self, q: FloatArray) -> FloatArray:
        """Move quantiles at increasing levels onto the point masses, and clip them."""
        # Interpolation and changes of units can leave a crossing of one last digit.
        q = np.maximum.accumulate(q, axis=1)
        if self.point_masses is not None:
            q = self.point_masses.snap(q)
        return np.clip(q, *self.bounds)

    def quantiles(self, predictor: Predictor, asked: FloatArray) -> FloatArray:
        """Predict levels in any order: by the model, or else from the distribution."""
        levels, position = distinct(asked)
        if (
            self.answers_every_level
            or len(self.levels) == 1
            or is_among(self.levels, levels).all()
        ):
            return predictor.run(
                levels, lambda q: self.apply(q).take(position, axis=1), len(asked)
            )
        return predictor.run(
            self.shape.knots,
            lambda q: self._through(self.apply(q)).ppf(asked[:, None]).T,
            len(asked),
        )

    def distribution(self, predictor: Predictor) -> QuantileDistribution:
        """Predict each row's whole distribution."""
        return self._through(predictor.run(self.shape.knots, self.apply))

    def means(self, predictor: Predictor) -> FloatArray:
        """Predict each row's mean, without holding all the distributions at once."""
        return predictor.run(
            self.shape.knots, lambda q: self._through(self.apply(q)).mean()[:, None], 1
        )[:, 0]

    def _through(self, q: FloatArray) -> QuantileDistribution:
        return QuantileDistribution._from_shape(q, self.shape, self.bounds)  # noqa: SLF001


def point_masses_of(data: Data) -> FloatArray:
    """Return the values of the target that have a probability of their own."""
    return find_point_masses(data.y, data.weight, _copies(data))


def _copies(data: Data) -> FloatArray:
    if data.counts is None:
        return count_copies(data.weight)
    return data.counts.astype(float)
