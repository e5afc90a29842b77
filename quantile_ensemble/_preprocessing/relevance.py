"""Whether a block of features, such as a text's components, is worth its noise."""

from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.linalg import orth
from scipy.special import ndtri
from scipy.stats import chi2, rankdata
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge

from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._splits import inner_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray

_MAX_ROWS = 5000
# For each of four tests, so a block of noise passes about once in fifty fits.
_P_VALUE = 0.005
# In median absolute errors. For a median of normal errors, it is five standard errors.
_STANDOUT, _MIN_STANDOUT_ROWS = 9.3, 3


class RelevanceTest:
    """Tells if a block predicts the errors, or their size, of a model of the others.

    Thirty columns of noise cost the members several percent. The answer is all or
    nothing, since a choice among a block's columns would flatter the held-out rows.
    """

    def __init__(self, others: FloatArray, data: Data) -> None:
        self.others, self.y, rows = others, data.y, np.unique(data.originals)
        self.rows = some_of(rows, _MAX_ROWS)
        errors = _held_out_errors(others[self.rows], data.take(self.rows))
        sizes = np.abs(errors - np.median(errors))
        self.outcomes = np.c_[_scores(errors), _scores(sizes)]

    def passes(self, block: FloatArray) -> bool:
        """Test a linear effect of all the columns together, and of the best alone."""
        if not (block := _standardized(block[self.rows])).any():
            return False
        axes = orth(block)
        together = chi2.sf(((axes.T @ self.outcomes) ** 2).sum(axis=0), axes.shape[1])
        alone = chi2.sf(((block.T @ self.outcomes) ** 2).max(axis=0) / len(block), 1)
        return bool(min(*together, *(block.shape[1] * alone)) < _P_VALUE)

    def has_standout(self, codes: FloatArray) -> bool:
        """Tell whether one category is far off, in the target's units and on all rows.

        The test above can miss that, as it sees only the ranks of some of the rows.
        """
        errors, labels = self._linear_errors, np.unique(codes, return_inverse=True)[1]
        counts = np.bincount(labels)
        medians = ndimage.median(errors, labels, np.arange(len(counts)))
        sizes = (np.abs(medians) * np.sqrt(counts))[counts >= _MIN_STANDOUT_ROWS]
        return bool(np.any(sizes > _STANDOUT * np.median(np.abs(errors))))

    @cached_property
    def _linear_errors(self) -> FloatArray:
        errors, others = self.y, _standardized(self.others)
        if others.size:
            errors = errors - Ridge().fit(others, errors).predict(others)
        return errors - np.median(errors)


def _scores(values: FloatArray) -> FloatArray:
    """Return normal scores, which have no units, skew or outliers."""
    return _standardized(ndtri(rankdata(values) / (len(values) + 1)))


def _standardized(values: FloatArray) -> FloatArray:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1)


def _held_out_errors(features: FloatArray, data: Data) -> FloatArray:
    """Return the errors of a ridge regression with a small forest on its residuals."""
    y, features = _scores(data.y), _standardized(features)
    folds = inner_folds(3, data, np.random.default_rng(0))
    if not features.any() or len(folds) < 2:
        return y
    errors, ridge = np.empty(len(y)), Ridge(features.shape[1])
    forest = ExtraTreesRegressor(
        8, min_samples_leaf=3, max_features=min(features.shape[1], 20), random_state=0
    )
    for train, test in folds:
        rest = y - ridge.fit(features[train], y[train]).predict(features)
        forest.fit(features[train], rest[train])
        errors[test] = rest[test] - forest.predict(features[test])
    return errors
