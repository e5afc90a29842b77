"""Repeatability, global state and interrupts."""

import pickle
import random

import lightgbm
import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_info

import quantile_ensemble as qe
from tests.helpers import (
    ALL_MODELS,
    BASE_MODELS,
    LEVELS,
    fresh,
    linear_data,
    small_stack,
)

X, y = linear_data()
FULL_STACK = small_stack(
    estimators=[(type(m).__name__, fresh(m, random_state=None)) for m in BASE_MODELS],
    quantiles=LEVELS,
    cv=KFold(2, shuffle=True),
    random_state=0,
)
WHOLE = [FULL_STACK, qe.CQRCVPlus(FULL_STACK, cv=3)]


@pytest.mark.parametrize(
    "model", [m for m in ALL_MODELS if hasattr(m, "n_jobs")] + WHOLE
)
def test_n_jobs_changes_nothing(model):
    one, two = (fresh(model, n_jobs=n).fit(X, y).predict_quantiles(X) for n in (1, 2))
    assert_array_equal(one, two)


def test_lightgbms_threads_change_nothing():
    X, y = linear_data(20_000)
    model = qe.LGBMQuantileRegressor(n_estimators=3, quantiles=LEVELS, random_state=0)
    assert_array_equal(*(fresh(model, n_jobs=n).fit(X, y).predict(X) for n in (1, 2)))


def global_state():
    generators = pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
    threads = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
    return (
        generators,
        torch.get_rng_state().tolist(),
        torch.__config__.parallel_info(),
        threads,
    )


@pytest.mark.parametrize("model", [*ALL_MODELS, FULL_STACK])
def test_fit_changes_no_input_or_global_state_and_is_silent(model, capfd):
    model = fresh(
        model,
        **{name: None for name in model.get_params() if name.endswith("random_state")},
    )
    model.set_params(
        **{name: 0.1 for name in model.get_params() if name.endswith("dropout")}
    )
    inputs = [X.copy(), y.copy(), np.arange(1.0, 121)]
    for array in inputs:
        array.flags.writeable = False
    before = global_state()
    model.fit(*inputs).sample(inputs[0])
    assert global_state() == before
    assert capfd.readouterr() == ("", "")


def test_torchs_global_settings_do_not_matter():
    expected = fresh(FULL_STACK).fit(X, y).predict_quantiles(X)
    with torch.no_grad():
        assert_array_equal(fresh(FULL_STACK).fit(X, y).predict_quantiles(X), expected)


def interrupt(*arguments, **options):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "model",
    [m for m in ALL_MODELS if hasattr(m, "learning_rate")]
    + WHOLE
    + [qe.SplitCQR(FULL_STACK)],
)
def test_an_interrupt_raises_and_leaves_no_model(model, monkeypatch):
    model = fresh(model).fit(X, y)
    monkeypatch.setattr(torch.Tensor, "backward", interrupt)
    monkeypatch.setattr(lightgbm.Booster, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)
