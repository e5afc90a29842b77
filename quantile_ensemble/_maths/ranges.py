"""How far past the ends of a sample more values from the same source may lie."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from quantile_ensemble._typing import FloatArray

# Both are in units of the distance from the median to the end of the sample.
_MARGIN = 0.2
_LEAST_FAR_MARGIN = 4
# A Pareto tail of index γ grows by exp(7γ) from one in 1,000 to one in a million.
_TAIL_GROWTH = 7
# The far margin grows by exp(this / n), since n values say little of a tail.
_FEW_VALUES = 40
_FLOAT32_ROUNDING = 2e-7
# The stretch that shows whether dates stop abruptly, and the far margin in its units.
_LAST_ROWS, _LAST_DATES, _LAST_STRETCHES = 20, 4, 4


class Limits(NamedTuple):
    """Few new values pass the ``near`` limit, and hardly any the ``far`` one."""

    near: float
    far: float


def both_limits(
    upper_limits: Callable[[FloatArray], Limits], values: FloatArray
) -> tuple[Limits, Limits]:
    """Return the lower and the upper limits of some finite values."""
    ordered = np.sort(values)
    with np.errstate(over="ignore", invalid="ignore"):
        near, far = _robust(upper_limits, -ordered[::-1])
        return Limits(-near, -far), _robust(upper_limits, ordered)


def _robust(
    upper_limits: Callable[[FloatArray], Limits], ordered: FloatArray
) -> Limits:
    """Keep a few outliers, such as a code 9999, from moving the near limit."""
    limits = upper_limits(ordered)
    if n_suspects := len(ordered) // 100:
        is_usual = ordered <= upper_limits(ordered[:-n_suspects]).far
        if not is_usual.all():
            return limits._replace(near=upper_limits(ordered[is_usual]).near)
    return limits


def number_limits(ordered: FloatArray) -> Limits:
    """Return the upper limits of sorted numbers. A heavy tail moves the far one out."""
    n, end = len(ordered), ordered[-1]
    median = ordered[n // 2]
    rounding = _FLOAT32_ROUNDING * abs(end)
    above = ordered[np.searchsorted(ordered, median + rounding, "right") :] - median
    if not len(above):
        # Most values are at this end, so only the other end has a scale.
        above = (median - ordered[ordered < median - rounding])[::-1]
    if not len(above):
        return Limits(end + rounding, np.inf)
    reach = max(above[-1], (ordered[-1 - n // 10] - ordered[n // 10]) / 2)
    growth = np.exp(_TAIL_GROWTH * _excess_tail_index(above) + _FEW_VALUES / len(above))
    near = end + rounding + _MARGIN * reach
    return Limits(near, near + _LEAST_FAR_MARGIN * growth * reach)


def date_limits(ordered: FloatArray) -> Limits:
    """Return the upper limits of sorted dates, which often stop abruptly."""
    end, far = ordered[-1], number_limits(ordered).far
    dates = np.unique(ordered)
    if len(ordered) > _LAST_ROWS and len(dates) > _LAST_DATES:
        start = min(ordered[-1 - _LAST_ROWS], dates[-1 - _LAST_DATES])
        # Dates that thin out, as birthdays do, have a tail like any number.
        if end - start <= 2 * np.mean(ordered > start) * (end - ordered[0]):
            far = min(far, end + _LAST_STRETCHES * (end - start))
    return Limits(end, far)


def _excess_tail_index(distances: FloatArray) -> float:
    """Return Hill's index, plus two standard errors, less that of a normal sample."""
    if (n := len(distances)) < 2:
        return 0.0
    k = min(n // 2, 2 * math.isqrt(n))
    index = _hill(distances[-1 - k :]) * (1 + 2 / math.sqrt(k))
    return max(index - _normal_index(n, k), 0.0)


@lru_cache
def _normal_index(n: int, k: int) -> float:
    return _hill(-ndtri(np.arange(k + 0.5, 0, -1) / (2 * n)))


def _hill(largest: FloatArray) -> float:
    return float(np.log(largest[1:] / largest[0]).mean())
