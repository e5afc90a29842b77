"""Repeatability, global state and interrupts."""

import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import joblib
import lightgbm
import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_info, threadpool_limits

import quantile_ensemble as qe
from tests.helpers import (
    ALL_MODELS,
    BASE_MODELS,
    LEVELS,
    STUDENT,
    TABLE_MODELS,
    NormalModel,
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


@pytest.mark.parametrize(
    "model",
    [
        *TABLE_MODELS,
        STUDENT,
        qe.LGBMQuantileRegressor(quantiles=LEVELS, learning_rate=0.02),
        qe.GaussianProcessQuantileRegressor(
            max_steps=2, max_exact_rows=1, n_neighbors=4
        ),
    ],
)
def test_threads_can_predict_with_one_model_at_once(model):
    model = fresh(model).fit(X, y)
    tables = [linear_data(n_rows, seed=1)[0] for n_rows in (2000, 500)] * 4
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(model.predict_quantiles, tables))
    alone = [model.predict_quantiles(table) for table in tables[:2]]
    assert_array_equal(np.vstack(together), np.vstack(alone * 4))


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


TORCH_MODELS = [model for model in ALL_MODELS if hasattr(model, "device")]


@pytest.mark.parametrize("model", TORCH_MODELS)
def test_torchs_default_type_and_device_do_not_matter(model):
    model = fresh(model, dropout=0.2) if hasattr(model, "dropout") else model
    expected = fresh(model).fit(X, y).predict_quantiles(X, [0.3, 0.5])
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.inference_mode(), torch.autocast("cpu"):
            loaded = pickle.loads(pickle.dumps(fresh(model).fit(X, y)))
            q = loaded.predict_quantiles(X, [0.3, 0.5])
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert_array_equal(q, expected)


def test_threads_neither_feel_nor_change_the_thread_settings():
    net = qe.DeepQuantileRegressor(
        width=256, batch_size=512, max_steps=4, quantiles=LEVELS, random_state=0
    )

    def fit_and_predict(_):
        return fresh(net).fit(X, y).predict(X)

    expected, before = fit_and_predict(0), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with threadpool_limits(2, "blas"):
            state = global_state()
            with ThreadPoolExecutor(4) as pool:
                assert_array_equal(
                    list(pool.map(fit_and_predict, range(8))), [expected] * 8
                )
                assert set(pool.map(lambda _: torch.get_num_threads(), range(8))) == {3}
            assert_array_equal(fit_and_predict(0), expected)
            assert global_state() == state
    finally:
        torch.set_num_threads(before)


def test_progress_under_a_backend_that_cannot_stream(capsys):
    with joblib.parallel_config(backend="multiprocessing"):
        qe.CQRCVPlus(NormalModel(), verbose=1).fit(X, y)
    assert "5/5" in capsys.readouterr().err
