"""Coverage over many repetitions, around a model that is far too narrow."""

import numpy as np
import pytest
from scipy.stats import expon, sem
from sklearn.frozen import FrozenEstimator

import quantile_ensemble as qe
from tests.helpers import NormalModel

ORIGIN = np.zeros((1, 1))


def coverages(model, n_rows, nominal, repetitions):
    """The target is exponential, so each interval's true coverage is known."""
    rng = np.random.default_rng(n_rows)
    fits = (
        model.fit(np.zeros((n_rows, 1)), rng.exponential(size=n_rows))
        for _ in range(repetitions)
    )
    return [
        np.diff(expon.cdf(fit.predict_interval(ORIGIN, nominal)[0]))[0] for fit in fits
    ]


@pytest.mark.parametrize("n_rows", [19, 20, 28, 50, 200])
@pytest.mark.parametrize("nominal", [0.8, 0.9])
def test_split_coverage_lies_in_its_band(n_rows, nominal):
    narrow = FrozenEstimator(NormalModel(spread=0.01).fit(ORIGIN, [5]))
    observed = coverages(qe.SplitCQR(narrow), n_rows, nominal, 400)
    error = 3 * sem(observed)
    assert nominal - error <= np.mean(observed) <= nominal + 2 / (n_rows + 1) + error


def test_cv_plus_covers_near_nominal():
    observed = coverages(
        qe.CQRCVPlus(NormalModel(spread=0.01), random_state=0), 49, 0.8, 100
    )
    assert abs(np.mean(observed) - 0.8) < 0.03
