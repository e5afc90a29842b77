"""The isotonic operators and the crossing penalty, in NumPy and in torch."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.isotonic import isotonic_regression
from torch.autograd import gradcheck

import quantile_ensemble as qe
from quantile_ensemble import isotonic, metrics
from quantile_ensemble.nn import _isotonic, _losses
from tests.helpers import (
    DECILES,
    LEARNED_AGGREGATORS,
    TINY_NET,
    fresh,
    is_finite_and_ordered,
    linear_data,
)

rng = np.random.default_rng(0)
ROWS = np.vstack([rng.normal(size=(100, 9)), rng.integers(3, size=(50, 9))])
OPERATORS = [
    (isotonic.sort, _isotonic.sort),
    (isotonic.pava, _isotonic.pava),
    (isotonic.minmax_sweep, partial(_isotonic.minmax_sweep, middle=4)),
]


@pytest.mark.parametrize(("operator", "layer"), OPERATORS)
def test_operators_order_rows_and_leave_sorted_ones_alone(operator, layer):
    rows = ROWS.copy()
    assert is_finite_and_ordered(operator(rows))
    assert_array_equal(rows, ROWS)
    assert_array_equal(operator(np.sort(rows)), np.sort(rows))
    assert_allclose(
        layer(torch.tensor(rows).view(2, -1, 9)).view(-1, 9), operator(rows)
    )
    assert gradcheck(layer, torch.tensor(rows[:5], requires_grad=True))


@pytest.mark.parametrize("operator", [isotonic.sort, isotonic.pava])
def test_sort_and_pava_never_raise_pinball(operator):
    for row, y in zip(ROWS, np.linspace(-3, 3, len(ROWS)), strict=True):
        before, after = (
            metrics.pinball_loss([y], [q], DECILES) for q in (row, operator(row))
        )
        assert after <= before + 1e-12


def test_pava_is_scikit_learns_isotonic_regression():
    assert_allclose(isotonic.pava(ROWS), [isotonic_regression(row) for row in ROWS])


def test_the_sweep_keeps_the_median_and_only_widens():
    swept = isotonic.minmax_sweep(ROWS[:, :6], DECILES[:6])
    assert_array_equal(swept[:, 4], ROWS[:, 4])
    assert (swept[:, :4] <= ROWS[:, :4]).all()
    assert (swept[:, 5] >= ROWS[:, 5]).all()


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("margin", [0, 0.3])
def test_loss_is_pinball_plus_the_mean_over_pairs(adaptive, margin):
    spread = np.linspace(-1, 2, 9) ** 3
    loss = _losses.NonCrossingLoss(
        DECILES, 2.0, margin, spread if adaptive else None, "sort"
    )
    pairs = [
        np.maximum(
            ROWS[:, i]
            - ROWS[:, j]
            + margin * (spread[j] - spread[i] if adaptive else 1),
            0,
        )
        for i, j in combinations(range(9), 2)
    ]
    y, weight = torch.zeros(len(ROWS)).double(), torch.ones(len(ROWS)).double()
    pinball = metrics.pinball_loss(y, np.sort(ROWS), DECILES)
    assert_allclose(
        loss(torch.tensor(ROWS), y, weight).mean(),
        pinball + 2 * np.mean(pairs),
        rtol=1e-6,
    )
    assert gradcheck(
        lambda q: loss(q, y[:4], weight[:4]), torch.tensor(ROWS[:4], requires_grad=True)
    )


@pytest.mark.parametrize(
    "model",
    [qe.DeepQuantileRegressor(random_state=0, **TINY_NET), *LEARNED_AGGREGATORS],
)
@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
def test_every_strategy_takes_effect(model):
    X, y = linear_data()
    if "n_models" in model.get_params():
        X = X[:, :1] + np.random.default_rng(0).normal(size=(len(y), 18))
        model = fresh(model, n_models=2)
    # A margin this wide and a rate this high keep raw rows crossing.
    model = fresh(
        model,
        quantiles=DECILES,
        learning_rate=0.3,
        validation_fraction=None,
        max_steps=10,
    )
    strategies = [
        {"isotonic": name, "end_to_end": both, "crossing_penalty": 0}
        for name in ("sort", "pava", "minmax")
        for both in (False, True)
    ]
    strategies += [
        {"adaptive_margin": adaptive, "margin": 2.0} for adaptive in (False, True)
    ]
    results = [
        fresh(model, **params).fit(X, y).predict_quantiles(3 * X)
        for params in strategies
    ]
    assert all(is_finite_and_ordered(q) for q in results)
    assert len({q.tobytes() for q in results}) >= len(strategies) - 2


@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
def test_the_penalty_reaches_unlabeled_rows():
    X, y = linear_data()
    far = np.random.default_rng(1).normal(scale=5, size=(200, 3))
    # PAVA turns each crossing into a tie, which can be counted.
    model = qe.DeepQuantileRegressor(
        isotonic="pava",
        crossing_penalty=50.0,
        margin=0.1,
        n_copies=1,
        max_steps=200,
        validation_fraction=None,
        random_state=0,
    )

    def ties(**options):
        return np.mean(np.diff(model.fit(X, y, **options).predict_quantiles(far)) == 0)

    assert ties(X_unlabeled=far) < 0.5 * ties()
    with pytest.raises(ValueError, match="no effect"):
        model.set_params(crossing_penalty=0).fit(X, y, X_unlabeled=far)
