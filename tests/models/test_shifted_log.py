import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from quantile_ensemble._preprocessing.shifted_log import ShiftedLog, is_skewed

NORMAL = stats.norm.ppf(np.arange(1, 1000) / 1000)


@pytest.mark.parametrize("side", [1, -1])
def test_a_shifted_lognormal_becomes_normal_and_comes_back(side):
    values = 7 + side * np.exp(NORMAL)
    log = ShiftedLog(values, margin=1e-3)
    assert_allclose(log.apply(values), side * NORMAL, atol=0.02)
    assert_allclose(log.invert(log.apply(values)), values)
    assert (np.diff(log.apply(np.linspace(-1e3, 1e3, 999))) > 0).all()


def test_only_skewed_columns_are_marked():
    columns = np.c_[NORMAL, np.exp(NORMAL), -np.exp(NORMAL), 0 * NORMAL]
    assert is_skewed(columns, 1.3).tolist() == [False, True, True, False]
