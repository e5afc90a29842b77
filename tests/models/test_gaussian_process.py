"""The process against scikit-learn's exact one, and against brute force."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.spatial import KDTree
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    ConstantKernel,
    DotProduct,
    Matern,
    PairwiseKernel,
)
from sklearn.model_selection import KFold

import quantile_ensemble as qe
from quantile_ensemble._preprocessing.embedding import Pieces
from quantile_ensemble.models._kernel import (
    cholesky_factor,
)
from quantile_ensemble.models._likelihood import Logs, negative_log_likelihood
from quantile_ensemble.models._posterior import ExactPosterior, NeighbourPosterior
from tests.helpers import LEVELS, is_finite_and_ordered, linear_data

(X, y), (NEW, _) = linear_data(80), linear_data(150, seed=1)
WEIGHT = np.linspace(0.5, 1.5, 80)
PIECES = Pieces(X, 4)
LOGS = Logs(
    np.log([[0.7, 2.0, 5.0], [3.0, 1.0, 4.0], [0.3, 0.1, 0.02]]),
    np.log([1.3, 0.1, 0.5, 0.4, 0.2]),
)
KERNEL = LOGS.kernel(PIECES)


def curves(a, b, **_):
    """The additive part of two rows, piece by piece."""
    total = 0
    for j, variance in enumerate(KERNEL.detail.variances):
        for ends in pairwise(np.quantile(X[:, j], np.arange(5) / 4, method="lower")):
            total += variance * np.interp([a[j], b[j]], ends, [-0.5, 0.5]).prod()
    return total


def reference(rows=slice(None)):
    kernel = (
        ConstantKernel(KERNEL.signal) * Matern(KERNEL.length_scales, nu=1.5)
        + ConstantKernel(KERNEL.slope) * DotProduct(0)
        + ConstantKernel(1)
        + ConstantKernel(KERNEL.detail.signal)
        * Matern(KERNEL.detail.length_scales, nu=0.5)
        + PairwiseKernel(metric=curves)
    )
    noise = KERNEL.noise / WEIGHT[rows]
    model = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None)
    with np.errstate(divide="ignore"):
        return model.fit(X[rows], y[rows])


def assert_moments(moments, model, rows):
    mean, std = model.predict(rows, return_std=True)
    assert_allclose(moments, [mean, std**2 + KERNEL.noise], atol=1e-5)


def test_mean_and_variance_are_scikit_learns():
    scales = KERNEL.detail.length_scales
    tree = KDTree(X / scales)
    floor = np.quantile(tree.query(X / scales, [2])[0], 0.01)
    is_near = tree.query(NEW / scales)[0] < floor
    assert 0 < is_near.mean() < 0.1
    posterior, far, near = (
        ExactPosterior(KERNEL, X, y, WEIGHT),
        NEW[~is_near],
        NEW[is_near],
    )
    assert_moments(posterior.predict(far), reference(), far)
    # A row that is nearer than the training rows are to each other is less sure.
    std = reference().predict(near, return_std=True)[1]
    assert (posterior.predict(near)[1] > std**2 + KERNEL.noise).all()


def test_held_out_moments_equal_refits():
    folds = list(KFold(4).split(X))
    moments = np.array(ExactPosterior(KERNEL, X, y, WEIGHT).held_out(folds))
    for train, test in folds:
        assert_moments(moments[:, test], reference(train), X[test])


def test_the_likelihood_and_its_gradient():
    def at(logs):
        kernel = Logs(logs[:9].reshape(3, 3), logs[9:]).kernel(PIECES)
        return negative_log_likelihood(kernel, X, y, WEIGHT)

    logs = np.append(*LOGS)
    constant = len(y) / 2 * np.log(2 * np.pi)
    assert_allclose(
        -at(logs)[0] - constant, reference().log_marginal_likelihood(), 1e-6
    )
    assert_allclose(
        np.append(*at(logs)[1]),
        approx_fprime(logs, lambda v: at(v)[0], 1e-6),
        atol=1e-3,
    )


def test_more_neighbours_come_closer_to_the_exact_process():
    X, y = linear_data(60)
    model = qe.GaussianProcessQuantileRegressor(random_state=0)
    exact = model.fit(X, y).predict(NEW)
    few, many = (
        np.abs(
            model.set_params(max_exact_rows=1, n_neighbors=n).fit(X, y).predict(NEW)
            - exact
        ).mean()
        for n in (2, 60)
    )
    assert many < few / 2


def test_neighbours_come_close_to_the_exact_process():
    X, y = linear_data(600)
    near, exact = (
        kind(KERNEL, X, y + np.sin(2 * X[:, 0]), np.ones(600))
        for kind in (partial(NeighbourPosterior, n_neighbors=32), ExactPosterior)
    )
    folds = list(KFold(3).split(X))
    for ours, truth in [
        (near.predict(NEW), exact.predict(NEW)),
        (near.held_out(folds), exact.held_out(folds)),
    ]:
        assert np.abs(ours[0] - truth[0]).mean() < 0.05
        assert np.median(ours[1] / truth[1]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("max_exact_rows", [30, 3000])
def test_coinciding_rows_and_constant_columns(max_exact_rows):
    rows = np.c_[np.arange(200) % 2, np.ones(200), np.arange(200) % 2]
    model = qe.GaussianProcessQuantileRegressor(max_exact_rows=max_exact_rows)
    q = model.fit(rows, 3 * rows[:, 0]).predict_quantiles(rows, LEVELS)
    assert_allclose(q, np.tile(3 * rows[:, :1], 3), atol=0.01)
    assert np.isfinite(cholesky_factor(np.ones((5, 5)) - 1e-9 * np.eye(5))).all()


def test_a_wide_table_is_projected():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(400, 3))
    rows = factors @ rng.normal(size=(3, 500)) + rng.normal(size=(400, 500))
    target = np.sin(factors[:, 0]) + 0.1 * rng.normal(size=400)
    model = qe.GaussianProcessQuantileRegressor(random_state=0).fit(
        rows[:300], target[:300]
    )
    assert len(model.length_scales_) == 100
    assert is_finite_and_ordered(model.predict_quantiles(rows))
    assert model.score(rows[300:], target[300:]) > 0.5


def test_copies_with_fresh_identifiers_do_not_hide_the_noise():
    (X, y), (new, truth) = linear_data(200), linear_data(1000, seed=1)
    ids = [f"row {i}" for i in range(1000)]
    twice = pd.DataFrame(np.tile(X, (2, 1)), columns=list("abc")).assign(id=ids[:400])
    new = pd.DataFrame(new, columns=list("abc")).assign(id=ids)
    model = qe.GaussianProcessQuantileRegressor(random_state=0)
    once = model.fit(twice[:200], y).score(new, truth)
    with pytest.warns(UserWarning, match="copies"):
        model.fit(twice, np.tile(y, 2))
    assert model.score(new, truth) > once - 0.01


def test_a_curve_in_each_of_many_columns_is_found():
    # Among ten columns, no row has a neighbour that a local kernel could learn from.
    rng = np.random.default_rng(0)
    rows = rng.uniform(-1, 1, (900, 10))
    truth = np.abs(rows).sum(axis=1)
    model = qe.GaussianProcessQuantileRegressor(random_state=0)
    model.fit(rows[:400], truth[:400] + 0.05 * rng.normal(size=400))
    assert np.abs(model.predict(rows[400:]) - truth[400:]).mean() < 0.1 * truth.std()


@pytest.mark.parametrize("max_exact_rows", [300, 3000])
def test_a_new_outcome_of_a_training_row_is_covered(max_exact_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 6))
    y, *again = np.sin(X[:, 0]) + X[:, 1] + rng.normal(size=(11, 600))
    model = qe.GaussianProcessQuantileRegressor(
        max_exact_rows=max_exact_rows, random_state=0
    )
    low, high = model.fit(X, y).predict_interval(X).T
    assert np.mean((low <= again) & (again <= high)) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    ("n_repeats", "is_sharp"), [(100, True), (1, False), (600, False)]
)
def test_a_training_row_is_sharp_only_if_the_table_has_repeats(n_repeats, is_sharp):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 6))
    y = np.sin(X[:, 0]) + X[:, 1] + rng.normal(size=600)
    rows = np.r_[:600, :n_repeats]
    model = qe.GaussianProcessQuantileRegressor(merge_duplicates=True, random_state=0)
    once = model.fit(X, y).score(X[300:], y[300:])
    gain = model.fit(X[rows], y[rows]).score(X[300:], y[300:]) - once
    assert (gain > 0.05) == is_sharp
