"""The target as the encoders of categories see it."""

from typing import cast

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from quantile_ensemble._maths.sampling import sample_rows
from quantile_ensemble._maths.shrinkage import Variances
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.base import Evidence
from quantile_ensemble._typing import FloatArray

_MAX_ROWS, _MAX_COLUMNS = 5000, 20
_EDGES = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1]
_RIDGE = 5.0


def evidence_for(
    labels: list[FloatArray], others: FloatArray, data: Data
) -> list[Evidence]:
    """Return what the other columns leave of the target, for each column of labels.

    All the folds share this, as they do the target's scale, so that a category's level
    means the same in each.
    """
    # Normal scores have no units, skew or outliers.
    y, weight = ndtri(rankdata(data.y) / (len(data) + 1)), data.weight
    y -= np.average(y, weights=weight)
    codes = [np.unique(column, return_inverse=True)[1] for column in labels]
    effects, residuals = np.zeros((len(codes), len(y))), y.copy()

    def backfit() -> None:
        for effect, own in zip(effects, codes, strict=True):
            seen = own, residuals + effect, weight
            effect[:] = Variances.of(*seen).shrink(*seen, own.max() + 1)[0][own]
            residuals[:] = seen[1] - effect

    backfit()
    explained = _additive_part(others, residuals, weight)
    residuals -= explained
    backfit()
    return [Evidence(y - explained, residuals + effect, weight) for effect in effects]


def _additive_part(
    features: FloatArray, y: FloatArray, weight: FloatArray
) -> FloatArray:
    """Fit a ridge regression, with a few kinks in each column of many values."""
    if not features.shape[1]:
        return np.zeros(len(y))
    rows, drawn = sample_rows(_MAX_ROWS, len(y), weight)
    share = cast(FloatArray, drawn) / np.mean(cast(FloatArray, drawn))
    if features.shape[1] > _MAX_COLUMNS:
        scaled = features[rows] - features[rows].mean(axis=0)
        relevance = np.abs(y[rows] @ scaled) / (np.linalg.norm(scaled, axis=0) + 1e-300)
        features = features[:, np.argsort(-relevance, kind="stable")[:_MAX_COLUMNS]]
    edges = np.quantile(features[rows], _EDGES, axis=0, method="nearest")
    is_piece = np.diff(edges, axis=0) > 0
    low, high, columns = (
        edges[:-1][is_piece],
        edges[1:][is_piece],
        np.nonzero(is_piece)[1],
    )
    design = ((features[:, columns] - low) / (high - low)).clip(0, 1)
    design -= share @ design[rows] / len(rows)
    gram = (design[rows].T * share) @ design[rows] + _RIDGE * np.eye(len(columns))
    return design @ np.linalg.solve(gram, (share * y[rows]) @ design[rows])
