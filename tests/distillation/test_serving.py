"""A fitted student needs none of the libraries that trained it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import quantile_ensemble as qe
from tests.helpers import STUDENT, briefly_trained, fresh, linear_data
from tests.test_imports import run

X, y = linear_data()
X = pd.DataFrame(X, columns=list("abc")).assign(shop=list("xyz") * 40)
SERVER = """if True:
    import pickle, sys

    class Missing:
        def find_spec(self, name, *_):
            if name.partition(".")[0] in ("torch", "skorch", "lightgbm"):
                raise ModuleNotFoundError(name)

    sys.meta_path.insert(0, Missing())
    with open({!r}, "rb") as file:
        models, X, expected = pickle.load(file)
    for model, (q, mean) in zip(pickle.loads(pickle.dumps(models)), expected):
        assert (model.predict_quantiles(X) == q).all()
        assert (model.predict_distribution(X).mean() == mean).all()
        assert not {{"module_", "history_"}} & set(dir(model))
        print(model.predict(X).shape, model.predict_interval(X).shape, repr(model)[:5])
"""


def test_a_student_predicts_the_same_where_torch_and_lightgbm_are_missing(tmp_path):
    booster = qe.LGBMQuantileRegressor(point="mean")
    stack = briefly_trained(qe.StackingQuantileRegressor(preset="fast"))
    teachers = [stack, booster, FrozenEstimator(fresh(booster).fit(X, y))]
    models = [fresh(STUDENT, estimator=each, quantiles=None) for each in teachers]
    models[0].set_params(monotonic_cst={"a": 1})
    models = [model.fit(X, y) for model in models]
    # The default teacher is made anew wherever its parameters are asked for.
    models.append(pickle.loads(pickle.dumps(models[0])).set_params(estimator=None))
    models.append(qe.SplitCQR(FrozenEstimator(models[0])).fit(X, y + 0.01))
    expected = [
        (m.predict_quantiles(X), m.predict_distribution(X).mean()) for m in models
    ]
    (path := tmp_path / "models").write_bytes(pickle.dumps((models, X, expected)))
    result = run(SERVER.format(str(path)))
    assert result.stdout.count("(120,) (120, 2)") == len(models), result.stderr


def test_with_those_libraries_it_loads_whole():
    model = fresh(STUDENT, estimator=qe.LGBMQuantileRegressor(num_leaves=5)).fit(X, y)
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.estimator.num_leaves == 5
    assert loaded.history_[:, "valid_loss"] == model.validation_losses_[1:]
    assert_array_equal(loaded.module_.head.weight, model.module_.head.weight)
    assert_array_equal(loaded.fit(X, y).predict(X), model.predict(X))


def test_skops_audits_the_teacher_and_opens_no_pickle(monkeypatch):
    model = fresh(STUDENT, estimator=qe.LassoQuantileRegressor(unskew=False)).fit(X, y)
    saved = skops.io.dumps(model)
    types = skops.io.get_untrusted_types(data=saved)
    assert any(name.endswith(".LassoQuantileRegressor") for name in types)
    with monkeypatch.context() as patch:
        patch.delattr(pickle, "loads")
        loaded = skops.io.loads(saved, trusted=types)
    assert loaded.estimator.unskew is False
    assert_array_equal(loaded.predict(X), model.predict(X))


def test_a_teacher_that_pickle_cannot_save_is_not_dropped_in_silence():
    numbers = FunctionTransformer(lambda table: np.asarray(table[["a"]]))
    teacher = make_pipeline(numbers, qe.LassoQuantileRegressor())
    model = fresh(STUDENT, estimator=teacher).fit(X, y)
    with pytest.raises((AttributeError, pickle.PicklingError), match="lambda"):
        pickle.dumps(model)
