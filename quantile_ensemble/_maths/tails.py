"""The distribution beyond the outermost level, as an excess over the quantile there.

An excess is in units of each row's scale, and ``p`` is the probability of a larger one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._typing import FloatArray

# Two tails are compared where this share of them is left.
_FAR = 0.01


@dataclass(frozen=True)
class NormalTail:
    """Goes on as the last two quantiles began, linearly in the normal score."""

    mass: float

    def scale(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Return each row's scale, from quantiles that end in the outermost."""
        return (q[:, -1] - q[:, -2]) / (ndtri(levels[-1]) - ndtri(levels[-2]))

    def excess(self, p: Any) -> FloatArray:
        """Return the excess that is passed with probability p."""
        return ndtri(self.mass) - ndtri(p)

    def probability(self, excess: FloatArray) -> FloatArray:
        """Return the probability of passing an excess."""
        return ndtr(ndtri(self.mass) - excess)

    def density(self, excess: FloatArray) -> FloatArray:
        """Return the density of an excess."""
        return normal_density(ndtri(self.mass) - excess)

    def moment(self, p: FloatArray, power: int) -> FloatArray:
        """Integrate a power of the excess from p up to the tail's whole mass."""
        start = -ndtri(self.mass)
        return normal_moment(start, start, np.minimum(-ndtri(p), 40), power)


@dataclass(frozen=True)
class ParetoTail:
    """A generalized Pareto shape, scaled by the distance from the median."""

    mass: float
    shape: float
    factor: float
    floor: float

    def scale(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Return each row's scale, from quantiles that end in the outermost."""
        return self.factor * (half_width(q, levels) + self.floor)

    def excess(self, p: Any) -> FloatArray:
        """Return the excess that is passed with probability p."""
        return pareto_excess(p / self.mass, self.shape)

    def probability(self, excess: FloatArray) -> FloatArray:
        """Return the probability of passing an excess."""
        return self.mass * np.maximum(1 + self.shape * excess, 0) ** (-1 / self.shape)

    def density(self, excess: FloatArray) -> FloatArray:
        """Return the density of an excess."""
        base = 1 + self.shape * excess
        return np.where(base > 0, self.probability(excess) / base, 0)

    def moment(self, p: FloatArray, power: int) -> FloatArray:
        """Integrate a power of the excess from p up to the tail's whole mass."""

        def of_power(exponent: float) -> FloatArray:
            log = np.log(p / self.mass)
            whole = 1 / (1 - exponent) if exponent < 1 else np.inf
            return np.where(p > 0, -log * exprel((1 - exponent) * log), whole)

        terms = [of_power(k * self.shape) for k in range(power + 1)]
        total = np.diff(terms, power, axis=0)[0] * self.mass / self.shape**power
        return np.where(np.isinf(terms[-1]), np.inf, total)


@dataclass(frozen=True, eq=False)
class EmpiricalTail:
    """Runs linearly through observed excesses, and is generalized Pareto past them.

    Unlike a Pareto tail, it can hold a gap, a second mode or a point mass.
    """

    probabilities: FloatArray  # Decreasing, from the tail's mass.
    excesses: FloatArray  # Increasing, from zero.
    shape: float
    far_scale: float
    factor: float = 1.0
    floor: float | None = None  # None gives every row the scale `factor`.

    @property
    def mass(self) -> float:
        """The probability beyond the outermost level."""
        return float(self.probabilities[0])

    @property
    def _far(self) -> ParetoTail:
        return ParetoTail(self.probabilities[-1], self.shape, 1.0, 0.0)

    def scale(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Return each row's scale, from quantiles that end in the outermost."""
        if self.floor is None:
            return np.full(len(q), self.factor)
        return self.factor * (half_width(q, levels) + self.floor)

    def excess(self, p: Any) -> FloatArray:
        """Return the excess that is passed with probability p."""
        near = np.interp(p, self.probabilities[::-1], self.excesses[::-1])
        return near + self.far_scale * np.maximum(self._far.excess(p), 0)

    def probability(self, excess: FloatArray) -> FloatArray:
        """Return the probability of passing an excess."""
        beyond = (excess - self.excesses[-1]) / self.far_scale
        near = np.interp(excess, self.excesses, self.probabilities)
        return np.where(beyond > 0, self._far.probability(np.maximum(beyond, 0)), near)

    def density(self, excess: FloatArray) -> FloatArray:
        """Return the density of an excess."""
        beyond = (excess - self.excesses[-1]) / self.far_scale
        slopes = np.r_[0, -np.diff(self.probabilities) / np.diff(self.excesses), 0]
        near = slopes[np.searchsorted(self.excesses, excess, "right")]
        return np.where(beyond >= 0, self._far.density(beyond) / self.far_scale, near)

    def moment(self, p: FloatArray, power: int) -> FloatArray:
        """Integrate a power of the excess from p up to the tail's whole mass."""

        def piece(width: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
            uniform = [width / (k + 1) for k in range(power + 1)]
            return expand(low, high - low, uniform)

        knots, excesses, far = self.probabilities, self.excesses, self._far
        whole = np.cumsum(np.r_[0, piece(-np.diff(knots), excesses[:-1], excesses[1:])])
        near, beyond = np.clip(p, far.mass, self.mass), np.minimum(p, far.mass)
        last = np.searchsorted(-knots, -near, "right") - 1
        total = whole[last] + piece(
            knots[last] - near, excesses[last], self.excess(near)
        )
        terms = [far.mass - beyond] + [far.moment(beyond, k + 1) for k in range(power)]
        total += expand(excesses[-1], self.far_scale, terms)
        return np.where(np.isinf(terms[-1]), np.inf, total)


@dataclass(frozen=True, eq=False)
class MarginalTail:
    """The training targets' own distribution above each row's outermost quantile."""

    mass: float
    targets: EmpiricalTail  # Of all the targets, as excesses over the smallest.
    edge: FloatArray  # A column of such excesses.
    share: FloatArray  # A column of the targets' probabilities above those.

    def scale(self, q: FloatArray, levels: FloatArray) -> FloatArray:
        """Return ones, as the excesses are in the target's units."""
        return np.ones(len(q))

    def excess(self, p: Any) -> FloatArray:
        """Return the excess that is passed with probability p."""
        return self.targets.excess(p / self.mass * self.share) - self.edge

    def probability(self, excess: FloatArray) -> FloatArray:
        """Return the probability of passing an excess."""
        return self.mass * self.targets.probability(self.edge + excess) / self.share

    def density(self, excess: FloatArray) -> FloatArray:
        """Return the density of an excess."""
        return self.mass * self.targets.density(self.edge + excess) / self.share

    def moment(self, p: FloatArray, power: int) -> FloatArray:
        """Integrate a power of the excess from p up to the tail's whole mass."""
        start = p / self.mass * self.share
        terms = [self.share - start] + [
            self.targets.moment(start, k) - self.targets.moment(self.share, k)
            for k in range(1, power + 1)
        ]
        total = expand(-self.edge, 1, terms) * self.mass / self.share
        return np.where(np.isinf(terms[-1]), np.inf, total)


SimpleTail: TypeAlias = NormalTail | ParetoTail | EmpiricalTail | MarginalTail


@dataclass(frozen=True, eq=False)
class PointMassTails:
    """The tails of a target with point masses, where a row's width may be no scale.

    A row whose outermost quantile is one of ``values`` has that value's own tail. Any
    other has the usual tail, unless the targets above its quantile have a shorter one.
    """

    usual: SimpleTail
    values: FloatArray
    value_tails: tuple[SimpleTail, ...]  # One for each of the values.
    min_target: float
    max_target: float
    targets: EmpiricalTail

    @property
    def upper_limit(self) -> float:
        """The value that the targets' own tail all but rules out."""
        far = self.targets.probabilities[-1] / 1000
        return self.min_target + float(self.targets.excess(far))

    def split(
        self, q: FloatArray, levels: FloatArray
    ) -> Iterator[tuple[SimpleTail, np.ndarray]]:
        """Yield each tail with a mask of its rows."""
        for value, tail in zip(self.values, self.value_tails, strict=True):
            yield tail, q[:, -1] == value
        is_other, edge = ~np.isin(q[:, -1], self.values), q[:, -1:] - self.min_target
        mass, share = self.usual.mass, self.targets.probability(edge)
        far = MarginalTail(mass, self.targets, edge, share).excess(mass * _FAR)[:, 0]
        usual = self.usual.scale(q, levels) * self.usual.excess(mass * _FAR)
        # The targets tell nothing of a row that lies well outside their range.
        is_known = (self.min_target <= q[:, -1]) & (q[:, -1] < self.upper_limit)
        rows = is_other & is_known & (far < usual)
        yield MarginalTail(mass, self.targets, edge[rows], share[rows]), rows
        yield self.usual, is_other & ~rows


Tail: TypeAlias = SimpleTail | PointMassTails


def split_rows(
    tail: Tail, q: FloatArray, levels: FloatArray
) -> list[tuple[SimpleTail, Any]]:
    """List each tail that some rows have, with an index of those rows."""
    if isinstance(tail, PointMassTails):
        return [(part, rows) for part, rows in tail.split(q, levels) if rows.any()]
    return [(tail, slice(None))]


def normal_density(z: Any) -> FloatArray:
    """Return the density of a standard normal variable."""
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def normal_moment(origin: Any, start: Any, stop: Any, power: int) -> FloatArray:
    """Integrate (z - origin) to a power of at most two, under the normal density."""
    mass = ndtr(-start) - ndtr(-stop)
    at_start, at_stop = normal_density(start), normal_density(stop)
    first, second = at_start - at_stop, mass + start * at_start - stop * at_stop
    return [
        mass,
        first - origin * mass,
        second - 2 * origin * first + origin**2 * mass,
    ][power]


def expand(a: Any, b: Any, moments: list[FloatArray]) -> FloatArray:
    """Integrate a + b·t, or its square, given the integrals of the powers of t."""
    if len(moments) == 2:
        return a * moments[0] + b * moments[1]
    return a**2 * moments[0] + 2 * a * b * moments[1] + b**2 * moments[2]


def half_width(q: FloatArray, levels: FloatArray) -> FloatArray:
    """Return the distance from each row's median up to its outermost quantile."""
    return q[:, -1] - q[:, min(median_index(levels), len(levels) - 2)]


def pareto_excess(probability: Any, shape: float) -> FloatArray:
    """Return what a standard generalized Pareto variable passes so often."""
    return np.expm1(-shape * np.log(probability)) / shape
