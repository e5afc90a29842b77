"""Views of the encoded columns from which a net learns in few steps."""

import numpy as np

from quantile_ensemble._typing import FloatArray

_MAX_COLUMNS = 100


class Embedding:
    """Whitened columns, and piecewise-linear encodings of those with many values."""

    def __init__(self, features: FloatArray, whiten: float, n_bins: int) -> None:
        n_rows, n_columns = features.shape
        self.mean = features.mean(axis=0)
        self.rotation = None
        if whiten and n_columns <= _MAX_COLUMNS:
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(features.T, bias=True)))
            self.rotation = axes / np.sqrt(np.maximum(variances, 0) + whiten) @ axes.T
        knots = np.quantile(features, np.linspace(0, 1, n_bins + 1), axis=0).T
        edges = [np.unique(own) for own in knots]
        pieces = [(j, a, b) for j, own in enumerate(edges) if len(own) > 2 for a, b in zip(own, own[1:])]
        self.columns = np.array([p[0] for p in pieces], dtype=int)
        self.low = np.array([p[1] for p in pieces]); self.high = np.array([p[2] for p in pieces])

    def transform(self, features: FloatArray) -> FloatArray:
        pieces = np.clip((features[:, self.columns] - self.low) / (self.high - self.low), 0, 1) - 0.5
        centered = features - self.mean
        return np.hstack([centered if self.rotation is None else centered @ self.rotation, pieces])
