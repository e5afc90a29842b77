"""The one place where quantiles become a distribution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from scipy.special import ndtr, ndtri

from quantile_ensemble._estimator.parameters import (
    Count,
    Seed,
    check_bounds,
    check_value,
)
from quantile_ensemble._maths import levels as _levels
from quantile_ensemble._maths.placed_tail import PlacedTail
from quantile_ensemble._maths.shape import DistributionShape
from quantile_ensemble._maths.tails import (
    expand,
    normal_density,
    normal_moment,
    split_rows,
)
from quantile_ensemble._random import make_generator
from quantile_ensemble._typing import FloatArray, Rows

__all__ = ["QuantileDistribution"]

_CHUNK_CELLS = 2**19


class QuantileDistribution:
    """A distribution for each row, with the methods of ``scipy.stats``.

    Get one from ``predict_distribution``, or make one from stored quantiles. Between
    its levels, the quantile function is linear in the normal score Φ⁻¹(τ), and equal
    quantiles are a point mass. Beyond them, a model's distribution has the tails
    that it has learned, and any other has normal tails.

    An argument broadcasts against the rows, as in SciPy: a scalar or one value for each
    row gives the shape (n,), and a column of shape (k, 1) gives (k, n). Indexing
    selects rows, and always gives a distribution.

    Parameters
    ----------
    q : array-like of shape (n_samples, n_levels)
        Non-decreasing quantiles.
    quantiles : array-like of shape (n_levels,), default=None
        Two or more increasing levels. None means 0.01, 0.02, ..., 0.99.
    bounds : (low, high), default=None
        Limits, either of which may be None. What lies beyond one becomes mass at it.

    Examples
    --------
    >>> normal = QuantileDistribution([[-1.2816, 0, 1.2816]], [0.1, 0.5, 0.9])
    >>> normal.std().round(3), normal.cdf(1.96).round(3)
    (array([1.]), array([0.975]))
    """

    def __init__(self, q: Any, quantiles: Any = None, *, bounds: Any = None) -> None:
        levels, q = _levels.check_grid(quantiles), np.asarray(q, dtype=np.float64)
        _levels.require_distribution(levels)
        if q.ndim != 2 or q.shape[1] != len(levels):
            raise ValueError(
                f"q must have a column for each of the {len(levels)} quantiles; got "
                f"shape {q.shape}. Pass its levels."
            )
        if not (q[:, 1:] >= q[:, :-1]).all():
            raise ValueError("q has rows that decrease or hold NaN: sort or drop them.")
        self._limits = check_bounds(bounds)
        self._q, self._shape = (
            np.clip(q, *self._limits),
            DistributionShape.normal(levels),
        )

    @classmethod
    def _from_shape(
        cls, q: FloatArray, shape: DistributionShape, limits: tuple[float, float]
    ) -> Self:
        _levels.require_distribution(shape.knots)
        self = cls.__new__(cls)
        self._q, self._shape, self._limits = q, shape, limits
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 2 called the shape `_law`.
        vars(self).update({"_shape" if k == "_law" else k: v for k, v in state.items()})

    def __len__(self) -> int:
        return len(self._q)

    def __getitem__(self, rows: Any) -> Self:
        if isinstance(rows, tuple):
            raise IndexError("A distribution is indexed by its rows alone.")
        return self._from_shape(np.atleast_2d(self._q[rows]), self._shape, self._limits)

    def __repr__(self) -> str:
        return f"<QuantileDistribution of {len(self)} rows>"

    def ppf(self, level: Any) -> FloatArray:
        """Return the quantile at a level.

        Parameters
        ----------
        level : float or array-like
            From 0 to 1. Those two give the ends of the support.
        """
        return self._broadcast(type(self)._ppf, level, "level")

    def cdf(self, y: Any) -> FloatArray:
        """Return P(Y ≤ y).

        Parameters
        ----------
        y : float or array-like
            The threshold.
        """
        return self._broadcast(type(self)._cdf, y, "y")

    def sf(self, y: Any) -> FloatArray:
        """Return P(Y > y), which far in the tail is more exact than ``1 - cdf(y)``.

        Parameters
        ----------
        y : float or array-like
            The threshold.
        """
        return self._broadcast(type(self)._sf, y, "y")

    def pdf(self, y: Any) -> FloatArray:
        """Return the density, which is infinite at a point mass.

        Parameters
        ----------
        y : float or array-like
            The value.
        """
        return self._broadcast(type(self)._pdf, y, "y")

    def interval(self, coverage: float = 0.8) -> tuple[FloatArray, FloatArray]:
        """Return the lower and the upper ends of the central interval.

        Parameters
        ----------
        coverage : float, default=0.8
            The probability inside the interval.
        """
        low, high = _levels.interval_levels(coverage)
        return self.ppf(low), self.ppf(high)

    def rvs(self, size: int | None = None, random_state: Seed = None) -> FloatArray:
        """Draw independent values, of shape (n,) or (n, size).

        Parameters
        ----------
        size : int, default=None
            The number of draws for each row.
        random_state : int, RandomState or None, default=None
            The seed of the draws.
        """
        check_value("size", size, Count | None)
        check_value("random_state", random_state, Seed)
        at = make_generator(random_state).uniform(1e-300, 1, (len(self), size or 1))
        draws = self.ppf(at.T).T
        return draws[:, 0] if size is None else draws

    def mean(self) -> FloatArray:
        """Return the mean: infinite under a heavy enough tail, and NaN under two."""
        return self.expected_shortfall(0)

    def median(self) -> FloatArray:
        """Return the median."""
        return self.ppf(0.5)

    def var(self) -> FloatArray:
        """Return the variance, which is infinite under a heavy tail."""
        return self._broadcast(type(self)._var, 0, "level")

    def std(self) -> FloatArray:
        """Return the standard deviation, which is infinite under a heavy tail."""
        return np.sqrt(self.var())

    def expected_shortfall(
        self, level: Any, *, tail: Literal["upper", "lower"] = "upper"
    ) -> FloatArray:
        """Return the mean of the quantiles beyond a level.

        Parameters
        ----------
        level : float or array-like
            From 0 to 1.
        tail : {"upper", "lower"}, default="upper"
            Whether the outcomes above the level count, as for losses, or those below.
        """
        check_value("tail", tail, Literal["upper", "lower"])

        def beyond(part: QuantileDistribution, at: FloatArray) -> FloatArray:
            if tail == "upper":
                return part._shortfall(at)
            return -part._mirrored()._shortfall(1 - at)

        return self._broadcast(beyond, level, "level")

    def clip(self, lower: Any = None, upper: Any = None) -> "QuantileDistribution":
        """Return the distribution of ``np.clip(Y, lower, upper)``.

        What lies beyond a limit becomes a point mass at it, as when sales stop at the
        stock. The rest keeps its shape, and so the result is exact.

        Parameters
        ----------
        lower, upper : float or array-like of shape (n_samples,), default=None
            One limit for all rows, or one for each, by position. None or an infinity
            means no limit. A distribution of one row takes any number of limits, and
            gives a row for each.

        Examples
        --------
        >>> demand = QuantileDistribution([[6, 10, 14]], [0.1, 0.5, 0.9])
        >>> demand.clip(upper=[8, 10, 12]).mean().round(1)  # the sales at each stock
        array([7.5, 8.8, 9.5])
        """
        rows, low, high = _check_limits(lower, upper, len(self))
        return _Clipped(self if len(rows) == len(self) else self[rows], low, high)

    def _broadcast(
        self, method: Callable[..., FloatArray], argument: Any, name: str
    ) -> FloatArray:
        """Call a method of chunks of rows, with arguments of shape (rows, k)."""
        values = np.asarray(argument, dtype=np.float64)
        if np.isnan(values).any():
            raise ValueError(f"{name} contains NaN.")
        if name == "level" and ((values < 0) | (values > 1)).any():
            raise ValueError(f"level must lie from 0 to 1; got {argument!r}.")
        try:
            shape = np.broadcast_shapes(values.shape, (len(self),))
        except ValueError:
            raise ValueError(
                f"{name} of shape {values.shape} does not suit {len(self)} rows. To "
                f"apply each value to every row, pass a column: {name}[:, None]."
            ) from None
        if not np.prod(shape):
            return np.empty(shape)
        given = np.broadcast_to(values, shape).reshape(-1, len(self)).T
        result = np.empty(given.shape)
        step = _CHUNK_CELLS // max(given.shape[1], self._q.shape[1]) + 1
        with np.errstate(all="ignore"):
            for start in range(0, len(self), step):
                rows = slice(start, start + step)
                result[rows] = method(self[rows], given[rows])
        return result.T.reshape(shape)

    def _mapped(
        self,
        function: Callable[[FloatArray], FloatArray],
        is_decreasing: bool,
        levels: FloatArray,
    ) -> Self:
        """Return the distribution of a monotone function, drawn through some levels."""
        source = self._mirrored() if is_decreasing else self
        sign, shape = -1 if is_decreasing else 1, source._shape

        def apply(values: Any) -> FloatArray:
            values = np.asarray(values, dtype=np.float64)
            return np.where(np.isinf(values), values, function(sign * values))

        def at_ends(ends: Any) -> tuple[float, float]:
            low, high = apply(ends)
            return float(np.fmax(low, -np.inf)), float(np.fmin(high, np.inf))

        q, middle = source.ppf(levels[:, None]).T, _levels.median_index(levels)
        # An exponential would turn one overlong quantile into most of the mean. So past
        # the targets, a row that is centred among them follows the tangent at most.
        near = q.clip(*shape.target_range)
        past = (near != q) & (near == q)[:, [middle]]
        step, q = (q[past] - near[past]) / 1000, apply(q)
        edge = apply(near[past])
        tangent = edge + 1000 * (edge - apply(near[past] - step))
        q[past] = np.where(abs(tangent - edge) < abs(q[past] - edge), tangent, q[past])
        # A tail that leaves the function's domain stops at its last valid value.
        q = _levels.sweep_outward(q, middle)
        # Past the outermost levels, an end that a tail can pass no longer matters.
        caps = np.where(shape.leaks, [-np.inf, np.inf], shape.ends)
        mapped = replace(
            DistributionShape.normal(levels),
            point_masses=apply(shape.point_masses),
            ends=at_ends(caps),
        )
        low, high = at_ends(source._limits)
        limits = min(low, q.min(initial=low)), max(high, q.max(initial=high))
        return self._from_shape(q, mapped, limits)

    # Each formula is written for the upper tail, and mirrored for the lower.

    def _mirrored(self) -> Self:
        limits = -self._limits[1], -self._limits[0]
        return self._from_shape(-self._q[:, ::-1], self._shape.mirrored(), limits)

    def _in_tail(self, method: Callable[..., FloatArray], *args: Any) -> FloatArray:
        """Call a method of the upper tail, whose arguments have a line for each row."""
        q, shape = self._q, self._shape
        result = np.empty(args[0].shape)
        for tail, rows in split_rows(shape.tails[1], q, shape.knots):
            edge, end = q[rows, -1:], shape.ends[1]
            scale = np.nan_to_num(tail.scale(q[rows], shape.knots), posinf=0)[:, None]
            ends = np.minimum(np.where(edge <= end, end, np.inf), self._limits[1])
            leak = shape.leaks[1] if end < self._limits[1] else 0
            placed = PlacedTail(tail, edge, scale, ends, leak, self._limits[1])
            result[rows] = method(placed, *(each[rows] for each in args))
        return result

    def _is_jump(self, low: FloatArray, high: FloatArray) -> np.ndarray:
        masses = self._shape.point_masses
        is_unbounded = np.isinf(low) & np.isinf(high)
        return (np.isin(low, masses) & np.isin(high, masses)) | is_unbounded

    def _ppf(self, at: FloatArray) -> FloatArray:
        knots, scores = self._shape.knots, ndtri(self._shape.knots)
        left = np.clip(np.searchsorted(knots, at) - 1, 0, len(knots) - 2)
        low, high = (np.take_along_axis(self._q, left + i, axis=1) for i in (0, 1))
        share = (ndtri(at) - scores[left]) / np.diff(scores)[left]
        is_late = at > (knots[left] + knots[left + 1]) / 2
        share = np.where(self._is_jump(low, high), is_late, share)
        return np.select(
            [
                at < knots[0] - _levels.TOLERANCE,
                at > knots[-1] + _levels.TOLERANCE,
                (at <= knots[left] + _levels.TOLERANCE) | (share == 0),
                (at >= knots[left + 1] - _levels.TOLERANCE) | (share == 1),
                np.isinf(low),
                np.isinf(high),
            ],
            [
                -self._mirrored()._in_tail(PlacedTail.quantile, at),
                self._in_tail(PlacedTail.quantile, 1 - at),
                low,
                high,
                low,
                high,
            ],
            np.minimum(low + share * (high - low), high),
        )

    def _locate(self, y: FloatArray) -> tuple[Rows, FloatArray, FloatArray, FloatArray]:
        """Return the knot before y, the quantiles around y, and y's normal score."""
        q, scores = self._q, ndtri(self._shape.knots)
        left = np.zeros(y.shape, dtype=np.intp)
        for bit in reversed(range(len(scores).bit_length())):  # A search in every row.
            probe = np.minimum(left + 2**bit, len(scores) - 2)
            left = np.where(np.take_along_axis(q, probe, axis=1) <= y, probe, left)
        low, high = (np.take_along_axis(q, left + i, axis=1) for i in (0, 1))
        share = np.where(np.isinf(low), 1, (y - low) / (high - low))
        return left, low, high, scores[left] + share * np.diff(scores)[left]

    def _cdf(self, y: FloatArray) -> FloatArray:
        q, knots = self._q, self._shape.knots
        left, low, high, score = self._locate(y)
        reaches = partial(PlacedTail.probability, or_equal=True)
        return np.select(
            [y >= q[:, -1:], y < q[:, :1], self._is_jump(low, high)],
            [
                1 - self._in_tail(PlacedTail.probability, y),
                self._mirrored()._in_tail(reaches, -y),
                (knots[left] + knots[left + 1]) / 2,
            ],
            ndtr(score),
        )

    def _sf(self, y: FloatArray) -> FloatArray:
        far = self._in_tail(PlacedTail.probability, y)
        return np.where(y >= self._q[:, -1:], far, 1 - self._cdf(y))

    def _pdf(self, y: FloatArray) -> FloatArray:
        mass = self._mirrored()._cdf(-y) - self._sf(y)
        return np.where(mass > _levels.TOLERANCE, np.inf, self._density(y))

    def _density(self, y: FloatArray) -> FloatArray:
        """Return the density of all that is no point mass."""
        q, scores = self._q, ndtri(self._shape.knots)
        left, low, high, score = self._locate(y)
        return np.select(
            [y >= q[:, -1:], y < q[:, :1], self._is_jump(low, high)],
            [
                self._in_tail(PlacedTail.density, y),
                self._mirrored()._in_tail(PlacedTail.density, -y),
                0,
            ],
            normal_density(score) * np.diff(scores)[left] / (high - low),
        )

    def _shortfall(self, at: FloatArray) -> FloatArray:
        centre = self._centre()
        none = np.zeros_like(centre)
        sums = [self._moment(start[:, None], none, centre, 1) for start in at.T]
        return np.where(at < 1, centre + np.hstack(sums) / (1 - at), self._ppf(at))

    def _var(self, zeros: FloatArray) -> FloatArray:
        first, second = (self._moment(zeros, zeros, self._centre(), k) for k in (1, 2))
        return np.where(second < np.inf, np.maximum(second - first**2, 0), np.inf)

    def _centre(self) -> FloatArray:
        """Return a column to take moments about, so that no large numbers cancel."""
        middle = self._q[:, [_levels.median_index(self._shape.knots)]]
        return np.where(np.isinf(middle), 0, middle)

    def _moment(
        self, below: FloatArray, above: FloatArray, centre: FloatArray, power: int
    ) -> FloatArray:
        """Integrate (Q(τ) - centre) or its square, from ``below`` to 1 - ``above``."""
        total = self._inner_moment(below, 1 - above, centre, power)
        moment = partial(PlacedTail.moment, power=power)
        sides = (1, self, above, below), (-1, self._mirrored(), below, above)
        for sign, side, near, far in sides:
            tail = side._in_tail(moment, near, 1 - far, sign * centre)
            if (is_unbounded := np.isinf(side._q[:, -1:])).any():
                # A conformal level without a bound has its probability at infinity.
                at_infinity = side._sf(np.full_like(near, np.finfo(float).max))
                counts = np.minimum(at_infinity, 1 - far) > near + _levels.TOLERANCE
                tail = np.where(is_unbounded, np.where(counts, np.inf, 0), tail)
            total += sign**power * tail
        return total

    def _inner_moment(
        self, start: FloatArray, stop: FloatArray, centre: FloatArray, power: int
    ) -> FloatArray:
        """Integrate between two levels, as far as they lie among finite quantiles."""
        knots, scores = self._shape.knots, ndtri(self._shape.knots)
        low, rise = self._q[:, :-1] - centre, np.diff(self._q)
        # Most calls have one level for all the rows, and so one set of weights.
        ends = [each if np.ptp(each) else each[:1] for each in (start, stop)]
        first, last = (each.clip(knots[:-1], knots[1:]) for each in ends)
        span = [ndtri(each).clip(scores[:-1], scores[1:]) for each in ends]
        is_jump = self._is_jump(self._q[:, :-1], self._q[:, 1:])
        late = last - np.clip((knots[:-1] + knots[1:]) / 2, first, last)
        terms = [last - first]
        for k in range(1, power + 1):
            smooth = normal_moment(scores[:-1], span[0], span[1], k)
            terms.append(np.where(is_jump, late, smooth / np.diff(scores) ** k))
        pieces = np.where(np.isfinite(rise), expand(low, rise, terms), 0)
        return pieces.sum(axis=1, keepdims=True)


class _Clipped(QuantileDistribution):
    """Another distribution, held between two columns of limits."""

    def __init__(
        self, whole: QuantileDistribution, low: FloatArray, high: FloatArray
    ) -> None:
        self._whole, self._low, self._high = whole, low, high
        self._q = whole._q  # For its shape alone.

    def __getitem__(self, rows: Any) -> Self:
        whole = self._whole[rows]
        low, high = (np.atleast_2d(each[rows]) for each in (self._low, self._high))
        return type(self)(whole, low, high)

    def _mirrored(self) -> Self:
        return type(self)(self._whole._mirrored(), -self._high, -self._low)

    def _ppf(self, at: FloatArray) -> FloatArray:
        return self._whole._ppf(at).clip(self._low, self._high)

    def _cdf(self, y: FloatArray) -> FloatArray:
        return np.select([y < self._low, y >= self._high], [0, 1], self._whole._cdf(y))

    def _sf(self, y: FloatArray) -> FloatArray:
        return np.select([y < self._low, y >= self._high], [1, 0], self._whole._sf(y))

    def _density(self, y: FloatArray) -> FloatArray:
        return np.where((y < self._low) | (y > self._high), 0, self._whole._density(y))

    def _centre(self) -> FloatArray:
        return self._whole._centre().clip(self._low, self._high)

    def _moment(
        self, below: FloatArray, above: FloatArray, centre: FloatArray, power: int
    ) -> FloatArray:
        low, high, whole = self._low, self._high, self._whole
        raised = np.where(np.isinf(low), 0, whole._cdf(low)).clip(below, 1 - above)
        lowered = np.where(np.isinf(high), 0, whole._sf(high)).clip(above, 1 - raised)
        total = whole._moment(raised, lowered, centre, power)
        for limit, mass in (low, raised - below), (high, lowered - above):
            total += np.where(mass > 0, mass * (limit - centre) ** power, 0)
        return total


def _check_limits(
    lower: Any, upper: Any, n_rows: int
) -> tuple[Rows, FloatArray, FloatArray]:
    """Return the row that each pair of limits is for, and the limits as columns."""
    low = np.array(-np.inf if lower is None else lower, np.float64, ndmin=1)
    high = np.array(np.inf if upper is None else upper, np.float64, ndmin=1)
    try:
        rows, low, high = np.broadcast_arrays(np.arange(n_rows), low, high)
        if rows.ndim > 1:
            raise ValueError
    except ValueError:
        raise ValueError(
            f"lower and upper must each be a number, or one for each of the {n_rows} "
            f"rows; got the shapes {np.shape(lower)} and {np.shape(upper)}."
        ) from None
    is_valid = (low <= high) & (low < np.inf) & (high > -np.inf)
    if len(bad := np.flatnonzero(~is_valid)):
        raise ValueError(
            f"No number lies from lower={low[bad[0]]:g} to upper={high[bad[0]]:g}, at "
            f"position {bad[0]}. Correct such limits. Where a row has none, pass "
            "-np.inf as its lower or np.inf as its upper."
        )
    return rows, low[:, None], high[:, None]
