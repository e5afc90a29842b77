"""What the net learns, what it says of that, and what it keeps of its teacher."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import quantile_ensemble as qe
from quantile_ensemble._maths.forecasts import pinball
from quantile_ensemble._tables.reading import read_data
from quantile_ensemble.distillation._perturbing import perturb
from quantile_ensemble.metrics import coverage, pinball_loss
from quantile_ensemble.nn._runtime import evaluate
from quantile_ensemble.nn._student import ExpectedPinballLoss
from tests.estimator import test_bad_input
from tests.helpers import (
    DECILES,
    STUDENT,
    NormalModel,
    Spy,
    data_with_ids,
    fresh,
    linear_data,
    small_stack,
)
from tests.models import test_base_models
from tests.nn import test_callbacks
from tests.tables import test_containers

X, y = linear_data(300)
NEW, TRUTH = linear_data(4000, seed=1)


def student(teacher, **params):
    small = {
        "n_perturbed": 100,
        "max_steps": 2,
        "n_layers": 1,
        "width": 16,
        "n_bins": 1,
    }
    return qe.DistilledQuantileRegressor(teacher, **small | params, random_state=0)


@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
@pytest.mark.parametrize(
    "check",
    [
        test_bad_input.test_every_parameter_is_checked_and_named,
        test_base_models.test_weights_move_the_distribution,
        test_callbacks.test_every_step_runs_in_skorchs_own_loop,
        test_containers.test_messy_frame,
        test_containers.test_constant_target,
    ],
)
def test_what_holds_for_every_model(check):
    check(STUDENT)


def test_every_container_is_perturbed_alike():
    test_containers.test_containers_agree(fresh(STUDENT, max_steps=1))


def test_the_loss_is_the_mean_pinball_loss_over_the_teachers_values():
    rng = np.random.default_rng(0)
    values, q = np.sort(rng.normal(size=(5, 7))), rng.normal(size=(5, 1))
    shares, level = rng.dirichlet(np.ones(7)), np.array([0.3])
    tensors = (torch.tensor(a, dtype=torch.float32) for a in (q, values, np.ones(5)))
    assert_allclose(
        ExpectedPinballLoss(level, shares)(*tensors),
        pinball(values, q[:, None], level)[..., 0] @ shares,
        rtol=1e-4,
    )


@pytest.mark.parametrize("activation", ["silu", "relu", "elu"])
def test_the_net_predicts_in_numpy_what_it_learned_in_torch(activation):
    model = student(NormalModel(), activation=activation, n_copies=2, n_layers=2)
    model.set_params(monotonic_cst=[1, 0, -1], validation_fraction=None).fit(X, y)
    inputs = model._inputs_.transform(X)
    assert_allclose(
        model._net_.predict(**inputs), evaluate(model.module_, inputs, 1), atol=1e-12
    )


@pytest.mark.filterwarnings("error")
def test_it_learns_the_teachers_distribution_with_its_tails():
    teacher = NormalModel(0.5, DECILES)
    model = student(teacher, n_perturbed=4000, max_steps=300).fit(X, y)
    levels = np.array([1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 1 - 1e-4])
    errors = model.predict_quantiles(NEW, levels) - 2 * NEW[:, :1]
    assert_allclose(np.median(errors, axis=0), 0.5 * norm.ppf(levels), 0.2, 0.05)
    assert model.excess_loss_ < 0.02
    assert 0.77 < coverage(TRUTH, model.predict_interval(NEW)) < 0.83


def test_the_reported_loss_and_coverage_are_those_on_new_rows():
    teacher = NormalModel(0.5, DECILES).fit(X, y)
    model = student(FrozenEstimator(teacher), n_perturbed=4000, max_steps=20)
    with pytest.warns(UserWarning, match="falls short.*Raise max_steps"):
        model.set_params(validation_fraction=0.5).fit(X, y)
    own, best = (
        pinball_loss(TRUTH, m.predict_quantiles(NEW), DECILES) for m in (model, teacher)
    )
    assert_allclose(model.excess_loss_, own / best - 1, rtol=0.25)
    assert_allclose(model.coverage_, coverage(TRUTH, model.predict_interval(NEW)), 0.05)


def test_the_teacher_gets_the_weights_and_the_groups(spied):
    X, y = data_with_ids()
    student(Spy()).fit(X, y, X[:, -1] + 1, X[:, -1] // 5)
    assert_array_equal(spied[0].weight_, X[:, -1] + 1)
    assert_array_equal(spied[0].groups_, X[:, -1] // 5)


def test_a_pipeline_gets_perturbed_rows_of_the_raw_table():
    frame = pd.DataFrame({"a": X[:, 0], "b": np.where(X[:, 1] > 0, "u", "v")})
    frame = frame.astype({"b": "category"}).set_axis(np.arange(len(X)) % 7)
    columns = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["b"]), (StandardScaler(), ["a"])
    )
    teacher = make_pipeline(columns.set_output(transform="pandas"), BayesianRidge())
    target = y + 5 * (X[:, 1] > 0)
    assert student(teacher, max_steps=80).fit(frame, target).score(frame, target) > 0.7


def test_a_held_out_row_keeps_its_vector_and_lends_no_cell():
    vectors = np.random.default_rng(0).normal(size=(40, 8))
    frame = pd.DataFrame({"id": np.arange(40), "v": list(vectors)})
    table, rows = read_data(frame, y[:40], None, None).X, np.arange(40).repeat(5)
    new = perturb(table, vectors, rows, np.arange(30), np.random.default_rng(0))
    assert_array_equal(np.stack(new.raw["v"][rows >= 30]), vectors[rows[rows >= 30]])
    assert new.raw["id"][rows < 30].max() == 29
    assert 0.3 < np.mean(new.raw["id"] != rows) < 0.7
    assert np.isfinite(student(BayesianRidge()).fit(frame, y[:40]).predict(frame)).all()


def test_a_frozen_teacher_stays_out_of_the_pickle_but_its_settings_hold():
    forest = qe.ExtraTreesQuantileRegressor(
        n_estimators=20, bounds=(y.min(), y.max()), point="mean"
    )
    model = student(FrozenEstimator(forest.fit(X, y))).fit(X, y)
    saved = pickle.dumps(model)
    assert len(saved) < len(pickle.dumps(forest)) / 3
    loaded = pickle.loads(saved)
    assert_array_equal(loaded.predict(X), model.predict_distribution(X).mean())
    assert loaded.predict_distribution(X).ppf(1).max() == y.max()
    with pytest.raises(ValueError, match="saved without its frozen"):
        clone(loaded).fit(X, y)
    # Saving changes nothing in memory, and an unfitted model is saved whole.
    again = pickle.loads(pickle.dumps(clone(model))).fit(X, y)
    assert_array_equal(again.predict(X), model.predict(X))


def test_no_fit_hides_in_the_estimator_parameter():
    forest = qe.ExtraTreesQuantileRegressor(n_estimators=2).fit(X, y)
    stack = small_stack(
        estimators=[("frozen", FrozenEstimator(forest))],
        aggregator=qe.MedianAggregator(),
    )
    for teacher in (forest, stack):
        # A fitted forest saves its trees under this name.
        assert b"_packed" in pickle.dumps(teacher)
        assert b"_packed" not in pickle.dumps(student(teacher).fit(X, y))


def test_a_search_tunes_the_teacher_and_the_net_in_a_pipeline():
    model = make_pipeline(StandardScaler(), student(NormalModel(), max_steps=60))
    grid = {"distilledquantileregressor__estimator__spread": [9, 0.5]}
    search = GridSearchCV(model, grid, cv=[(np.arange(200), np.arange(200, 300))])
    assert search.set_params(refit=False).fit(X, y).best_index_ == 1


def test_split_cqr_repairs_the_net_of_a_wrong_teacher():
    model = qe.SplitCQR(student(NormalModel(0.05)), calibration_size=0.7).fit(X, y)
    assert 0.74 < coverage(TRUTH, model.predict_interval(NEW)) < 0.87


def test_a_teacher_with_time_is_refused():
    stack = qe.StackingQuantileRegressor(
        [("line", BayesianRidge())], qe.MedianAggregator(), time=1, cv=2
    )
    fitted = FrozenEstimator(clone(stack).fit(X, y))
    for teacher in (stack, make_pipeline(stack), fitted, qe.SplitCQR(fitted)):
        with pytest.raises(ValueError, match="time= cannot be distilled"):
            student(teacher).fit(X, y)
