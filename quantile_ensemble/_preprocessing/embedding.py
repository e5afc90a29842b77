"""Views of the encoded columns from which a net learns in few steps."""

import numpy as np
from scipy.stats import rankdata

from quantile_ensemble._maths.sampling import has_few_values
from quantile_ensemble._preprocessing.shifted_log import ShiftedLog, is_skewed
from quantile_ensemble._typing import FloatArray

_MAX_COLUMNS = 500
_MAX_PIECES = 400
# A logarithm costs a column, so it needs more skew than the target's does. It is never
# inverted, so it can come nearer to its pole.
_MIN_SKEW, _LOG_MARGIN = 2.0, 0.003


class Pieces:
    """The stretches between each column's quantiles, for columns that have several."""

    def __init__(self, features: FloatArray, n_bins: int) -> None:
        n_bins = min(n_bins, max(_MAX_PIECES // features.shape[1], 1))
        edges = np.quantile(
            features, np.linspace(0, 1, n_bins + 1), axis=0, method="lower"
        )
        is_piece = np.diff(edges, axis=0) > 0
        is_piece &= is_piece.sum(axis=0) > 1
        self.columns = np.nonzero(is_piece)[1]
        self.low, self.high = edges[:-1][is_piece], edges[1:][is_piece]

    def ramps(self, features: FloatArray) -> FloatArray:
        """Return how far each row is along each piece, from -½ to ½."""
        ramps = features[..., self.columns]  # In place, as they are most of the memory.
        ramps -= self.low
        ramps /= self.high - self.low
        np.clip(ramps, 0, 1, out=ramps)
        ramps -= 0.5
        return ramps


class Embedding(Pieces):
    """The columns, their piecewise-linear encodings, and their useful contrasts.

    The pieces (Gorishniy et al., 2022) let a net make a tree's sharp steps. A contrast
    is a whitened principal component of low variance: the small difference between
    nearly collinear columns, which gradient descent is slow to find.
    """

    def __init__(
        self, features: FloatArray, y: FloatArray, n_bins: int, whiten: bool
    ) -> None:
        super().__init__(features, n_bins)
        self.mean = features.mean(axis=0)
        self.logs: LogColumns | None = LogColumns(features) if whiten else None
        self.contrasts = np.empty((features.shape[1], 0))
        if whiten and features.shape[1] <= _MAX_COLUMNS:
            self.contrasts = _predictive_minor_components(features - self.mean, y)

    def transform(self, features: FloatArray) -> FloatArray:
        """Return the three views side by side."""
        centred = features - self.mean
        return np.hstack(
            [
                centred,
                centred[:, :0] if self.logs is None else self.logs.transform(features),
                np.clip(centred @ self.contrasts, -10, 10),
                self.ramps(features),
            ]
        )


def _predictive_minor_components(centred: FloatArray, y: FloatArray) -> FloatArray:
    """Keep the contrasts that clearly predict y, so that no noise is magnified."""
    variances, axes = np.linalg.eigh(centred.T @ centred / len(y))
    is_faint = (variances > 1e-11) & (variances < 0.1)
    contrasts = axes[:, is_faint] / np.sqrt(variances[is_faint])
    ranks = rankdata(y) - (len(y) + 1) / 2
    association = ranks @ centred @ contrasts
    # The sign of an eigenvector is arbitrary, so that of the association replaces it.
    is_predictive = np.abs(association) > 4 * np.linalg.norm(ranks)
    return (contrasts * np.sign(association))[:, is_predictive]


class LogColumns:
    """The skewed columns again, each on a standardized logarithmic scale."""

    def __init__(self, features: FloatArray) -> None:
        is_varied = [not has_few_values(column, 10) for column in features.T]
        self.columns = np.flatnonzero(is_skewed(features, _MIN_SKEW) & is_varied)
        self.log = ShiftedLog(features[:, self.columns], _LOG_MARGIN)
        logs = self.log.apply(features[:, self.columns])
        self.centre, self.unit = logs.mean(axis=0), logs.std(axis=0)

    def transform(self, features: FloatArray) -> FloatArray:
        """Return the logarithms."""
        return (self.log.apply(features[:, self.columns]) - self.centre) / self.unit
