"""The part of stage 3 that looks within segments: it corrects them, or warns of them.

A segment is a category, a value of a column that has few, or a range of the predicted
centre or width.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import ndimage
from scipy.special import bdtr, bdtrc, ndtr, ndtri

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import median_index, nearest
from quantile_ensemble._maths.normal_scores import at_scores, normal_scores
from quantile_ensemble._maths.sampling import effective_counts, standard_error
from quantile_ensemble._maths.shrinkage import MEAN_DEVIATION, Variances
from quantile_ensemble._random import fixed_generator
from quantile_ensemble._splits import inner_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.category_encoder import MISSING_CATEGORY
from quantile_ensemble._tables.segments import segment_columns
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble._warnings import warn_user

_By: TypeAlias = int | Literal["centre", "width"]
_N_RANGES, _N_FOLDS, _N_CANDIDATES = 8, 5, 3
# The chance, over all the columns, that segments which are alike seem to differ.
_FALSE_ALARM = 0.005
# In standard errors: what a correction must gain on rows that it was not learned from.
_CLEAR = 2.0
_MAX_LOSS_RATIO = 1.002
_SCALES = 0.1, 10.0
_MISSING = -1e300
# A segment is named in a warning if it also covers this much too little.
_SHORTFALL = 0.15
_FAR = 3.5  # In normal scores.
_INTERVAL = np.array([0.1, 0.9])


@dataclass(frozen=True, eq=False)
class SegmentCorrection:
    """Reads a row's level τ at the score shift + scale · Φ⁻¹(τ) of its segment."""

    by: _By
    # The values of the column, or the middles of the ranges, in increasing order.
    places: FloatArray
    shifts: FloatArray
    scales: FloatArray

    def apply(self, q: FloatArray, levels: FloatArray, X: TypedTable) -> FloatArray:
        """Move the quantiles of some rows, at the fitted levels."""
        return _moved(q, levels, *self.look_up(_values(self.by, q, levels, X)))

    def look_up(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each row's shift and scale. A new category is left as it is."""
        shift, scale = (
            np.interp(values, self.places, a) for a in (self.shifts, self.scales)
        )
        is_known = isinstance(self.by, str) | np.isin(values, self.places)
        return np.where(is_known, shift, 0), np.where(is_known, scale, 1)


class _Segments(NamedTuple):
    """One way to cut the held-out rows up."""

    by: _By
    values: FloatArray
    places: FloatArray
    codes: Rows

    @classmethod
    def of(cls, by: _By, seen: Forecasts, X: TypedTable) -> Self:
        values = _values(by, seen.q, seen.levels, X)
        if not isinstance(by, str):
            return cls(by, values, *np.unique(values, return_inverse=True))
        edges = np.quantile(values, np.arange(1, _N_RANGES) / _N_RANGES, method="lower")
        codes = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
        middles = ndimage.median(values, codes, np.arange(codes.max() + 1))
        return cls(by, values, np.asarray(middles), codes)

    def variances(self, scores: FloatArray, weight: FloatArray) -> list[Variances]:
        """Tell how much the segments differ in their level, and in their spread."""
        level = Variances.of(self.codes, scores, weight)
        shifts, _ = level.shrink(self.codes, scores, weight, len(self.places))
        return [
            level,
            Variances.of(self.codes, _excess(scores - shifts[self.codes]), weight),
        ]

    def correction(
        self,
        rows: Rows,
        scores: FloatArray,
        weight: FloatArray,
        variances: list[Variances],
    ) -> SegmentCorrection:
        """Learn from some of the rows."""
        codes, scores, weight = self.codes[rows], scores[rows], weight[rows]
        level, spread = variances
        shifts, _ = level.shrink(codes, scores, weight, len(self.places))
        excess, _ = spread.shrink(
            codes, _excess(scores - shifts[codes]), weight, len(shifts)
        )
        return SegmentCorrection(
            self.by, self.places, shifts, np.clip(1 + excess, *_SCALES)
        )


def correct_segments(
    seen: Forecasts, rows: Data
) -> tuple[SegmentCorrection | None, Forecasts]:
    """Correct the segments that differ most clearly, if that pays out of fold."""
    if len(seen.levels) == 1:
        return None, seen
    scores = normal_scores(seen)
    tried = [
        (s, s.variances(scores, seen.weights)) for s in _all_segments(seen, rows.X)
    ]
    p_values = np.array([min(v.p_value for v in each) for _, each in tried])
    best: tuple[SegmentCorrection | None, Forecasts] = None, seen
    best_evidence, everyone = _CLEAR, np.arange(len(rows))
    for i in np.argsort(p_values, kind="stable")[:_N_CANDIDATES]:
        if 2 * len(tried) * p_values[i] > _FALSE_ALARM:
            break
        segments, variances = tried[i]
        shift, scale = np.empty((2, len(rows)))
        for train, test in inner_folds(_N_FOLDS, rows, fixed_generator()):
            step = segments.correction(train, scores, seen.weights, variances)
            shift[test], scale[test] = step.look_up(segments.values[test])
        # In Laplace's log-likelihood, which has no units, so narrow rows count too.
        gain = _excess(scores) - _excess((scores - shift) / scale) - np.log(scale)
        error = standard_error(gain, seen.weights, rows.clusters)
        moved = seen._replace(q=_moved(seen.q, seen.levels, shift, scale))
        is_harmless = moved.loss() <= _MAX_LOSS_RATIO * seen.loss()
        if is_harmless and seen.mean(gain) > best_evidence * error:
            best_evidence = float(seen.mean(gain)) / error
            best = segments.correction(everyone, scores, seen.weights, variances), moved
    return best


def warn_of_misses(
    seen: Forecasts, rows: Data, *, within_segments: bool = True
) -> tuple[None, Forecasts]:
    """Name the rows whose interval still covers far too little, after all the steps."""
    ends = np.unique(seen.levels[nearest(seen.levels, _INTERVAL)])
    if len(ends) == 1:
        return None, seen
    interval, claim = seen.at(ends), float(np.ptp(ends))
    whole = np.zeros(len(rows), np.intp)
    is_far = np.abs(normal_scores(seen)) > _FAR
    if _misses(interval, is_far, whole, rows.groups, n_tests=1).any():
        warn_user(
            f"The {claim:.0%} interval covers only {interval.coverage():.0%} of the "
            "held-out rows, and the self-check could not correct that. Check that the "
            "forecasts are in the units of y, and that they have some width."
        )
        return None, seen
    candidates = list(_all_segments(seen, rows.X)) if within_segments else []
    n_tests, found = sum(len(each.places) for each in candidates), []
    for each in candidates:
        covered = interval.coverage_by(each.codes)
        # Whoever reads a range's coverage cannot act on it, unless it is very low.
        is_named = isinstance(each.by, int) | (covered < claim - 2 * _SHORTFALL)
        for i in np.flatnonzero(
            is_named & _misses(interval, is_far, each.codes, rows.groups, n_tests)
        ):
            found.append((covered[i], _describe(each, int(i), rows.X)))
    if found:
        worst = "; ".join(f"{c:.0%} where {where}" for c, where in sorted(found)[:3])
        warn_user(
            f"On held-out rows, the {claim:.0%} interval covers only {worst}. "
            "The self-check could not correct that. Give the stack more rows of that "
            "kind or more time, or calibrate it with SplitCQR(strata=...)."
        )
    return None, seen


def _misses(
    interval: Forecasts,
    is_far: np.ndarray,
    codes: Rows,
    groups: np.ndarray | None,
    n_tests: int,
) -> np.ndarray:
    counts, claim = effective_counts(codes, interval.weights), np.ptp(interval.levels)
    if groups is not None:  # The rows of a group may all miss together.
        pairs = np.unique(
            np.c_[codes, np.unique(groups, return_inverse=True)[1]], axis=0
        )
        counts = np.minimum(counts, np.bincount(pairs[:, 0]))
    covered, counts = interval.coverage_by(codes), counts.round().astype(int)
    chance = bdtr(np.round(covered * counts), counts, claim)
    # A handful of rows can be proof too, if they miss by far.
    n_far = np.round(counts * np.bincount(codes, is_far) / np.bincount(codes))
    usual = max(np.mean(is_far), 2 * ndtr(-_FAR))
    chance = np.minimum(chance, np.where(n_far > 1, bdtrc(n_far - 1, counts, usual), 1))
    return (covered < claim - _SHORTFALL) & (chance * n_tests < _FALSE_ALARM / 5)


def _describe(segments: _Segments, i: int, X: TypedTable) -> str:
    place = segments.places[[i]]
    if isinstance(segments.by, str):
        return f"the predicted {segments.by} is about {place[0]:.3g}"
    name = X.schema.columns[segments.by]
    if place[0] == _MISSING:
        return f"{name!r} is missing"
    value = X.schema.readers[segments.by].for_display(place).tolist()[0]
    return f"{name!r} is {'rare' if value == MISSING_CATEGORY else repr(value)}"


def _all_segments(seen: Forecasts, X: TypedTable) -> Iterator[_Segments]:
    ways: list[_By] = [*segment_columns(X), "centre", "width"]
    return (_Segments.of(by, seen, X) for by in ways)


def _values(by: _By, q: FloatArray, levels: FloatArray, X: TypedTable) -> FloatArray:
    if by == "centre":
        return q[:, median_index(levels)]
    if by == "width":
        return q.std(axis=1)
    return np.nan_to_num(X.values[:, by], nan=_MISSING)


def _excess(deviations: FloatArray) -> FloatArray:
    return np.abs(deviations) / MEAN_DEVIATION - 1


def _moved(
    q: FloatArray, levels: FloatArray, shift: FloatArray, scale: FloatArray
) -> FloatArray:
    return at_scores(q, levels, shift[:, None] + scale[:, None] * ndtri(levels))
