"""Regress the products of two rows' scores on the effects that they share."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.optimize import nnls

from quantile_ensemble._totals.effects import (
    EVERYWHERE,
    Effect,
    Fading,
    Key,
    Places,
    carry,
    links,
)
from quantile_ensemble._typing import FloatArray, Rows

# Effects that no pair of rows tells apart then share their variance.
_RIDGE = 1e-6


class Pairs:
    """Sums over all the pairs of some rows, whose weights add up to one."""

    def __init__(self, places: Places, weight: FloatArray) -> None:
        self.places, self.weight = places, weight
        self._orders: dict[Key, Rows] = {}

    def share(self, first: Effect, second: Effect = EVERYWHERE) -> float:
        """Average the product of two effects' correlations."""
        key = tuple(sorted({*first.key, *second.key}))
        return self._sum(key, Fading(*np.add(first.fading, second.fading)), self.weight)

    def variances(
        self, effects: list[Effect], scores: FloatArray, *, has_intercept: bool
    ) -> FloatArray:
        """Return the least-squares variances of some effects. None is negative."""
        effects = [EVERYWHERE] * has_intercept + effects
        terms = self.weight * scores
        moments = np.array([self._sum(e.key, e.fading, terms) for e in effects])
        gram = np.empty((len(effects), len(effects)))
        for i, j in combinations_with_replacement(range(len(effects)), 2):
            gram[i, j] = gram[j, i] = self.share(effects[i], effects[j])
        if has_intercept:
            slopes = gram[1:, 0] / (gram[0, 0] or 1)
            moments = moments[1:] - slopes * moments[0]
            gram = gram[1:, 1:] - np.outer(slopes, gram[0, 1:])
        return _solve(gram, moments)

    def _sum(self, key: Key, fading: Fading, values: FloatArray) -> float:
        codes, steps = self.places.codes(key), self.places.steps
        if key not in self._orders:
            self._orders[key] = np.lexsort([steps, codes])
        order = self._orders[key]
        values = values[order]
        link = links(codes[order], fading.positions(steps[order]))
        return float(2 * values[1:] @ (link * carry(values, link)[0, :-1]))


def _solve(gram: FloatArray, moments: FloatArray) -> FloatArray:
    """Solve normal equations. An effect that no two rows share gets zero."""
    result, is_seen = np.zeros(len(moments)), np.diag(gram) > 1e-12
    if is_seen.any():
        size = np.sqrt(np.diag(gram)[is_seen])
        values, vectors = np.linalg.eigh(
            gram[is_seen][:, is_seen] / np.outer(size, size)
        )
        roots = np.sqrt(values.clip(0) + _RIDGE)
        target = moments[is_seen] / size @ vectors / roots
        found, _ = nnls((vectors * roots).T, target, maxiter=100 * len(size))
        result[is_seen] = found / size
    return result
