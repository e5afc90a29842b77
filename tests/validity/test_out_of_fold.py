"""Out-of-fold forecasts must be no better than forecasts of new rows."""

import numpy as np
import pandas as pd
import pytest

import quantile_ensemble as qe
from quantile_ensemble.metrics import pinball_loss
from tests.helpers import DECILES


def idle_labels(n_labels, rng):
    return pd.DataFrame({"shop": [f"shop {i}" for i in rng.choice(n_labels, 240)]})


def idle_numbers(n_columns, rng):
    return rng.normal(size=(240, n_columns))


@pytest.mark.parametrize(
    ("draw", "size"), [(idle_labels, 25), (idle_labels, 40), (idle_numbers, 60)]
)
def test_no_member_seems_to_predict_pure_noise(draw, size):
    rng = np.random.default_rng(0)
    X, y = draw(size, rng), rng.normal(size=240)
    stack = qe.StackingQuantileRegressor(
        aggregator=qe.AverageAggregator(), quantiles=DECILES, random_state=0
    ).fit(X, y)
    marginal = pinball_loss(y, np.tile(np.quantile(y, DECILES), (240, 1)), DECILES)
    ratios = {name: loss / marginal for name, loss in stack.oof_scores_.items()}
    assert min(ratios.values()) > 0.97, ratios
