"""Coverage over many repetitions, around a model that is far too narrow."""

import warnings

import numpy as np
import pytest
from scipy.stats import expon, norm, sem
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.frozen import FrozenEstimator

import quantile_ensemble as qe
from tests.helpers import LEVELS, NormalModel

ORIGIN = np.zeros((1, 1))
ENDS = [0.05, 0.1, 0.5, 0.9, 0.95]


def coverages(model, n_rows, nominals, repetitions):
    """The target is exponential, so each interval's true coverage is known."""
    rng = np.random.default_rng(n_rows)
    fits = (
        model.fit(np.zeros((n_rows, 1)), rng.exponential(size=n_rows))
        for _ in range(repetitions)
    )
    ends = [[fit.predict_interval(ORIGIN, n)[0] for n in nominals] for fit in fits]
    return np.diff(expon.cdf(ends))[:, :, 0].T


@pytest.mark.slow
@pytest.mark.parametrize("n_rows", [19, 20, 28, 50, 200])
def test_split_coverage_lies_in_its_band(n_rows):
    narrow = FrozenEstimator(NormalModel(spread=0.01).fit(ORIGIN, [5]))
    model, nominals = qe.SplitCQR(narrow, quantiles=ENDS), np.array([0.8, 0.9])
    observed = coverages(model, n_rows, nominals, 400)
    excess, error = observed.mean(axis=1) - nominals, 3 * sem(observed, axis=1)
    assert (-error <= excess).all()
    assert (excess <= 2 / (n_rows + 1) + error).all()


def test_cv_plus_covers_near_nominal():
    model = qe.CQRCVPlus(NormalModel(spread=0.01), quantiles=ENDS, random_state=0)
    observed = coverages(model, 49, [0.8], 100)
    assert abs(np.mean(observed) - 0.8) < 0.03


class Blind(RegressorMixin, BaseEstimator):
    """Predicts no signal, with a width that is column 1 and may well be zero."""

    quantiles_ = np.array(LEVELS)

    def fit(self, X, y):
        return self

    def predict_quantiles(self, X, quantiles=None):
        return np.outer(X[:, 1], norm.ppf(LEVELS if quantiles is None else quantiles))

    def __sklearn_is_fitted__(self):
        return True


def true_coverage(model, rows, scales):
    low, high = model.predict_interval(rows).T
    return norm.cdf(high / scales) - norm.cdf(low / scales)


@pytest.mark.parametrize("model", [FrozenEstimator(Blind()), Blind()])
def test_scaled_scores_cover_with_widths_of_zero(model):
    rng, observed = np.random.default_rng(0), []
    for _ in range(300):
        rows = np.c_[rng.normal(size=338), rng.choice([0, 0.5, 4], 338)]
        wrapper = qe.SplitCQR(model, quantiles=LEVELS, random_state=0)
        if isinstance(model, Blind):
            wrapper.set_params(calibration_size=19)
        n = 38 if isinstance(model, Blind) else 19
        wrapper.fit(rows[:n], rng.normal(size=n) * (1 + rows[:n, 1]))
        observed.append(true_coverage(wrapper, rows[38:], 1 + rows[38:, 1]).mean())
    # With 19 rows, the ranks are exact.
    assert abs(np.mean(observed) - 0.8) < 3 * sem(observed)


@pytest.mark.parametrize("wrapper", [qe.SplitCQR, qe.CQRCVPlus])
def test_each_stratum_is_covered_where_the_plain_wrapper_fails(wrapper):
    rng, new, observed = np.random.default_rng(0), np.array([[0, 1], [1, 1]]), []
    for seed in range(60):
        rows = np.c_[rng.random(400) < 0.3, np.ones(400)]
        y = rng.normal(size=400) * (1 + 9 * rows[:, 0])
        fits = (
            wrapper(Blind(), quantiles=LEVELS, strata=strata, random_state=seed).fit(
                rows, y
            )
            for strata in (0, None)
        )
        observed.append([true_coverage(fit, new, np.array([1, 10])) for fit in fits])
    (stratified, plain), error = np.mean(observed, axis=0), 3 * sem(observed)[0]
    assert (stratified > 0.8 - error).all()
    assert (stratified < 0.87).all()
    assert plain[1] < 0.5


def test_a_density_ratio_keeps_the_coverage_that_the_plain_wrapper_loses():
    rng, observed = np.random.default_rng(0), []
    for _ in range(150):
        x, shifted = rng.normal(size=300), rng.normal(0.8, 1, 300)
        y, new = rng.normal(size=300) * np.exp(x), np.c_[shifted, np.ones(300)]
        fits = (
            qe.SplitCQR(FrozenEstimator(Blind()), density_ratio=ratio).fit(
                np.c_[x, np.ones(300)], y
            )
            for ratio in (lambda rows: np.exp(0.8 * rows[:, 0]), None)
        )
        with warnings.catch_warnings(
            action="ignore"
        ):  # The farthest rows are unbounded.
            observed.append(
                [true_coverage(fit, new, np.exp(shifted)).mean() for fit in fits]
            )
    weighted, plain = np.mean(observed, axis=0)
    assert 0.8 - 3 * sem(observed)[0] < weighted < 0.84
    assert plain < 0.68
