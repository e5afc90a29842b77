"""From held-out forecasts to a bound at any level, stratum by stratum.

The *anchors* are the fitted levels and the median. Any other level takes the scores of
the next anchor outward, at its own rank. So it has the guarantee too, lies between its
neighbours, and does not depend on which other levels were asked for.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    TOLERANCE,
    interpolate,
    is_among,
    median_index,
    require_distribution,
    sweep_outward,
)
from quantile_ensemble._tables.cells import factorize
from quantile_ensemble._tables.kinds.categories import MISSING_CATEGORY
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.conformal._ranks import ExchangeableScores, ShiftedScores
from quantile_ensemble.conformal._scores import Score

# Each row's stratum and density ratio.
CONTEXT = np.dtype([("stratum", object), ("ratio", np.float64)])
# y - q + q can miss y by this much of the numbers' size.
_ROUNDING = 1e-13


class Calibration:
    """The scores of held-out rows, and how each fold's model scales them."""

    def __init__(
        self,
        folds: Sequence[Forecasts],
        contexts: Sequence[np.ndarray],
        scores: Sequence[Score],
        is_shifted: bool,
    ) -> None:
        self.scores, self.levels = list(scores), folds[0].levels
        self.anchors = self.levels
        if len(self.levels) > 1 and not is_among(self.levels, np.array([0.5]))[0]:
            self.anchors = np.union1d(self.levels, [0.5])
        values = [
            (fold.y[:, None] - fold.at(self.anchors).q)
            / score.scale(fold.q, self.levels)[:, None]
            for fold, score in zip(folds, scores, strict=True)
        ]
        kind: Any = ExchangeableScores
        columns = [values, [fold.weights for fold in folds]]
        if is_shifted:
            kind, columns = ShiftedScores, [*columns, [c["ratio"] for c in contexts]]
        self.strata: dict[str, ExchangeableScores | ShiftedScores] = {}
        for name in sorted(
            set(np.concatenate(contexts)["stratum"]) - {MISSING_CATEGORY}
        ):
            masks = [context["stratum"] == name for context in contexts]
            self.strata[name] = kind(
                *(
                    [a[mask] for a, mask in zip(arrays, masks, strict=True)]
                    for arrays in columns
                )
            )
        self.n_rows = sum(stratum.n_rows for stratum in self.strata.values())
        targets, counts = np.unique(np.hstack([f.y for f in folds]), return_counts=True)
        self.ties = targets[counts > 1]

    def shortages(
        self, levels: FloatArray, context: np.ndarray
    ) -> dict[str, tuple[int, FloatArray]]:
        """Map each stratum that cannot bound some levels to its size, and those."""
        found = {}
        for name, stratum, rows in self._by_stratum(context):
            heaviest = context["ratio"][rows].max(keepdims=True)
            is_bounded = [
                bool(stratum and stratum.is_bounded(t, heaviest)[0]) for t in levels
            ]
            if not all(is_bounded):
                found[name] = (
                    stratum.n_rows if stratum else 0,
                    levels[~np.array(is_bounded)],
                )
        return found

    def bounds(
        self, forecasts: Sequence[FloatArray], levels: FloatArray, context: np.ndarray
    ) -> FloatArray:
        """Return the bounds at increasing levels, from each fold's forecasts."""
        anchors, middle = self.anchors, self.anchors[median_index(self.anchors)]
        if not is_among(anchors, levels).all():
            require_distribution(anchors)
        # The sweep starts from the median, so it needs the anchors on the way.
        low, high = min(levels[0], middle), max(levels[-1], middle)
        on_the_way = anchors[(low <= anchors) & (anchors <= high)]
        swept = np.union1d(on_the_way, levels[~is_among(anchors, levels)])
        shifts = np.stack(
            [interpolate(q, self.levels, anchors).T for q in forecasts], 2
        )
        scales = np.column_stack(
            [
                s.scale(q, self.levels)
                for s, q in zip(self.scores, forecasts, strict=True)
            ]
        )
        signs = np.where(swept < 0.5, 1, -1)
        bounds = np.tile(-signs * np.inf, (len(context), 1))
        for _, stratum, rows in self._by_stratum(context):
            for i, anchor in enumerate(self._anchors_of(swept) if stratum else []):
                centres, sign = shifts[anchor, rows], int(signs[i])
                bound = stratum.bound(
                    swept[i],
                    anchor,
                    sign,
                    centres,
                    scales[rows],
                    context["ratio"][rows],
                )
                bounds[rows, i] = self._keep_ties(bound, centres, sign)
        ordered = sweep_outward(bounds, median_index(swept))
        return ordered[:, np.searchsorted(swept, levels - TOLERANCE)]

    def _by_stratum(self, context: np.ndarray) -> Iterator[tuple[str, Any, Rows]]:
        names, codes = factorize(context["stratum"].tolist())
        for code, name in enumerate(names):
            yield name, self.strata.get(name), np.flatnonzero(codes == code)

    def _anchors_of(self, levels: FloatArray) -> Rows:
        below = np.searchsorted(self.anchors, levels + TOLERANCE) - 1
        above = np.searchsorted(self.anchors, levels - TOLERANCE)
        return np.where(levels < 0.5, below, above).clip(0, len(self.anchors) - 1)

    def _keep_ties(
        self, bound: FloatArray, centres: FloatArray, sign: int
    ) -> FloatArray:
        """Keep a bound that is a target, but for rounding, from excluding it."""
        size = np.abs(np.nan_to_num(bound, posinf=0, neginf=0)) + np.abs(centres).max(
            axis=1
        )
        slack = _ROUNDING * size
        tie = np.r_[self.ties, np.inf][np.searchsorted(self.ties, bound - slack)]
        return np.where(tie <= bound + slack, tie, bound - sign * slack)
