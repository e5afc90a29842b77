"""Pickles: whole, small, and loadable by later versions."""

import io
import pickle
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import joblib
import numpy as np
import pyarrow as pa
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal

import quantile_ensemble as qe
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.inspection import leaderboard
from tests.estimator import saved_models
from tests.helpers import (
    ALL_MODELS,
    BASE_MODELS,
    STUDENT,
    TABLE_MODELS,
    briefly_trained,
    fresh,
    linear_data,
)

X, y = linear_data()
RELEASES = {"format_1": "7fb2f7a", "format_2": "a44316c", "format_3": "0c5408d"}
# The defaults that a later release changed on purpose, and their values since.
RATES = {
    "DeepQuantileAggregator.learning_rate": "0.011",
    "GlobalAggregator.learning_rate": "0.04",
    "LocalAggregator.learning_rate": "0.011",
}
SCORES = {"CQRCVPlus.conformity": "'auto'", "SplitCQR.conformity": "'auto'"}
CHANGED_DEFAULTS = {"format_1": RATES, "format_2": RATES | SCORES, "format_3": {}}


@pytest.fixture(scope="module")
def models():
    dense = qe.DeepQuantileAggregator(head="dense", max_steps=2, quantiles=[0.5])
    return [fresh(model).fit(X, y) for model in [*ALL_MODELS, STUDENT, dense]]


def test_models_load_in_a_fresh_process(models, tmp_path):
    joblib.dump((X, models, pickle.dumps(models)), tmp_path / "models")
    script = """if True:
        import joblib, numpy, pickle
        X, models, pickled = joblib.load("models")
        numpy.save("q", [m.predict(X) for m in models + pickle.loads(pickled)])
    """
    subprocess.run(
        [sys.executable, "-W", "error", "-c", script], cwd=tmp_path, check=True
    )
    assert_array_equal(np.load(tmp_path / "q.npy"), [m.predict(X) for m in models] * 2)


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    """Models that a release's own code fitted and saved, with their answers."""
    home = tmp_path_factory.mktemp("release")
    root = Path(__file__).parents[2]
    archive = subprocess.check_output(
        ["git", "archive", RELEASES[request.param]], cwd=root
    )
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(home, filter="data")
    shutil.copy(Path(saved_models.__file__), home)
    subprocess.run([sys.executable, "saved_models.py"], cwd=home, check=True)
    saved = pickle.loads((home / "saved.pickle").read_bytes())
    assert Path(saved["source"]).is_relative_to(home)
    return saved | {"name": request.param}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Too few calibration rows")
def test_a_released_pickle_loads_and_answers_as_it_did(released):
    assert len(released["cases"]) > 2 * 18
    for pickled, X, y, expected, attributes in released["cases"]:
        loaded = pickle.loads(pickled)
        assert all(hasattr(loaded, name) for name in attributes)
        label = repr(loaded)  # Once, since it is slow.
        answers = saved_models.answers(loaded, X, y)
        if "check" in expected:
            check = loaded.selected_, loaded.recalibrated_, loaded.shortened_
            assert check == expected["check"]
            assert "stack" in leaderboard(loaded).index
        saved_again = saved_models.answers(pickle.loads(pickle.dumps(loaded)), X, y)
        for name in expected.keys() - {"check", "names"}:
            for each in (answers, saved_again):
                assert_allclose(
                    each[name], expected[name], atol=1e-9, err_msg=f"{label} {name}"
                )
        if hasattr(loaded, "get_feature_names_out") and hasattr(loaded, "schema_"):
            assert list(loaded.get_feature_names_out()) == expected["names"]


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:Too few calibration rows", "ignore:time_limit=", "ignore:On held-out rows"
)
def test_a_released_pickle_has_a_schema_and_can_be_fitted_again(released):
    for pickled, X, y, *_ in released["cases"]:
        if isinstance(model := pickle.loads(pickled), BaseQuantileRegressor):
            assert len(model.schema_.kinds) == X.shape[1]
            if isinstance(model, qe.QuantileTracker | qe.OnlineAggregator):
                assert np.isfinite(model.partial_fit(X, y).predict(X)).all()
            assert np.isfinite(briefly_trained(model).fit(X, y).predict(X)).all()


@pytest.mark.slow
def test_a_released_pickle_says_why_it_cannot_add_rows_up(released):
    for pickled, X, *_ in released["cases"]:
        model = pickle.loads(pickled)
        if isinstance(model, BaseQuantileRegressor) and len(model.quantiles_) > 1:
            with pytest.raises(ValueError, match="saved by an earlier version"):
                model.predict_total(X)


@pytest.mark.slow
def test_the_released_names_arguments_and_defaults_stay(released):
    now, changed = saved_models.public_surface(), {}
    for name, (positional, defaults) in released["surface"].items():
        assert now[name][0][: len(positional)] == positional, name
        assert set(defaults) <= set(now[name][1]), name
        for argument, default in defaults.items():
            # An argument that was required may become optional.
            if default not in ("_empty", now[name][1][argument]):
                changed[f"{name[1:]}.{argument}"] = now[name][1][argument]
    assert changed == CHANGED_DEFAULTS[released["name"]]


def test_a_newer_format_is_refused():
    state = qe.AverageAggregator().__getstate__()
    assert state["_format_version"] == 4
    with pytest.raises(ValueError, match="Upgrade"):
        qe.AverageAggregator().__setstate__(state | {"_format_version": 5})


@pytest.mark.parametrize("model", BASE_MODELS)
def test_a_pickle_grows_no_faster_than_the_rows_when_targets_are_tied(model):
    def size(n_rows):
        X, y = linear_data(n_rows)
        return len(pickle.dumps(fresh(model).fit(X, np.where(X[:, 0] > 1, y, 0))))

    assert size(4000) < 1.25 * 4 * size(1000)


def test_skops_restores_every_model(models):
    for model in models:
        saved = skops.io.dumps(model)
        trusted = skops.io.get_untrusted_types(data=saved)
        loaded = skops.io.loads(saved, trusted=trusted)
        assert_array_equal(loaded.predict_quantiles(X), model.predict_quantiles(X))


@pytest.mark.parametrize("model", [*TABLE_MODELS, STUDENT])
def test_a_pickle_holds_no_cells_that_it_does_not_need(model):
    names = [f"customer-{i:03}" for i in range(len(y))]
    notes = [f"private-{i}" if i < 30 else "usual" for i in range(len(y))]
    table = pa.table({"a": X[:, 0], "b": X[:, 1], "id": names, "note": notes})
    twice = pa.concat_tables([table, table])
    with pytest.warns(UserWarning, match="look like copies"):
        saved = pickle.dumps(fresh(model).fit(twice, np.tile(y, 2)))
    assert b"usual" in saved
    assert b"customer" not in saved
    assert b"private" not in saved
    assert X[:10, 1].tobytes() not in saved


def test_a_forest_is_saved_whole_in_fewer_bytes():
    model = qe.RandomForestQuantileRegressor(n_estimators=5).fit(*linear_data(2000))
    saved = pickle.dumps(model)
    loaded = pickle.loads(saved).forest_
    assert_array_equal(loaded.predict(X), model.forest_.predict(X))
    assert_array_equal(loaded.feature_importances_, model.forest_.feature_importances_)
    assert len(saved) < 0.6 * len(pickle.dumps(vars(model)))
