"""How often far quantiles are passed, by the true distribution of the noise."""

import numpy as np
import pytest
from scipy import stats

import quantile_ensemble as qe
from quantile_ensemble._maths.levels import interpolate

pytestmark = pytest.mark.slow

NOISES = {
    "normal": stats.norm(),
    "lognormal": stats.lognorm(1),
    "student": stats.t(2.5),
}


def passing_rates(noise, n_rows, seed):
    """Return the probabilities past the levels 0.001 and 0.999, and a normal's."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n_rows, 2))
    centre, scale = 3 * X[:, :1], 0.5 + 2 * X[:, 1:]
    y = (centre + scale * noise.rvs((n_rows, 1), random_state=rng))[:, 0]
    model = qe.LGBMQuantileRegressor(random_state=seed).fit(X, y)
    far = np.array([0.001, 0.999])
    normal = interpolate(model.predict_quantiles(X[:1000]), model.quantiles_, far)
    q = np.c_[model.predict_quantiles(X[:1000], far), normal[:, 1]]
    below = noise.cdf((q - centre[:1000]) / scale[:1000]).mean(axis=0)
    return below[0], *(1 - below[1:])


@pytest.mark.parametrize("name", NOISES)
def test_tails_are_as_heavy_as_the_datas(name):
    lower, upper, normal = np.mean(
        [passing_rates(NOISES[name], 15_000, s) for s in (0, 1)], 0
    )
    # At a sharp edge the tail is all model error, which is greater out of fold, so
    # it errs on the wide side.
    assert (0.00015 if name == "lognormal" else 0.0005) < lower < 0.002
    assert 0.0005 < upper < 0.002
    if name == "student":
        assert normal > 0.002


def test_few_rows_get_a_sensible_tail():
    rates = np.mean([passing_rates(stats.norm(), 200, seed) for seed in range(10)], 0)
    assert rates[:2].max() < 0.005
