"""Every net and learned aggregator trains in skorch, and takes its callbacks."""

import json
import pickle
import subprocess
import sys
import threading
from typing import ClassVar
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from skorch import NeuralNet, callbacks

import quantile_ensemble as qe
from quantile_ensemble.metrics import make_quantile_scorer, pinball_loss
from quantile_ensemble.nn._optimizer import AdamW
from tests.helpers import ALL_MODELS, LEVELS, fresh, linear_data

X, y = linear_data()
NETS = [fresh(m, max_steps=40) for m in ALL_MODELS if hasattr(m, "callbacks")]
each_net = pytest.mark.parametrize("model", NETS)


def dqr(*given, **params):
    defaults = {"max_steps": 60, "quantiles": LEVELS, "random_state": 0}
    return qe.DeepQuantileRegressor(callbacks=list(given), **defaults | params)


def test_all_six_take_callbacks():
    assert len(NETS) == 6


@each_net
def test_every_step_runs_in_skorchs_own_loop(model):
    step = mock.patch.object(
        NeuralNet, "train_step", autospec=True, side_effect=NeuralNet.train_step
    )
    with step as spy:
        model = fresh(model, n_copies=3).fit(X, y)
    assert spy.call_count == sum(model.history_[:, "train_batch_count"]) == 40
    assert model.history_[:, "valid_loss"] == model.validation_losses_[1:]


def test_a_fit_does_not_import_torchs_compiler():
    script = """if True:
        import sys, quantile_ensemble as qe
        qe.DeepQuantileRegressor(max_steps=3).fit([[i] for i in range(30)], range(30))
        assert "skorch" in sys.modules and "torch._dynamo" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_optimizer_steps_as_torchs_does():
    ours, theirs = (torch.nn.Parameter(torch.arange(4.0)) for _ in range(2))
    pairs = [
        (ours, AdamW([{"params": [ours]}], 0.1, weight_decay=0.3)),
        (theirs, torch.optim.AdamW([theirs], 0.1, (0.9, 0.99), weight_decay=0.3)),
    ]
    for parameter, optimizer in pairs * 5:
        optimizer.zero_grad()
        parameter.sin().sum().backward()
        optimizer.step()
    assert_allclose(ours.detach(), theirs.detach(), rtol=1e-5)


@each_net
def test_callbacks_that_only_watch_change_no_forecast(model, tmp_path, capsys):
    watchers = [
        callbacks.EpochScoring("r2", lower_is_better=False),
        callbacks.EpochScoring("r2", on_train=True, name="train_r2"),
        callbacks.BatchScoring("neg_mean_absolute_error", name="error"),
        ("saver", callbacks.Checkpoint(dirname=tmp_path, f_pickle="net.pickle")),
        callbacks.ProgressBar(),
        callbacks.PrintLog(),
    ]
    watched = fresh(model, callbacks=watchers).fit(X, y)
    assert_array_equal(watched.predict(X), fresh(model).fit(X, y).predict(X))
    assert {"r2", "train_r2", "error"} <= watched.history_[-1].keys()
    assert {path.name for path in tmp_path.glob("*/*")} == {
        *("params.pt", "optimizer.pt", "criterion.pt", "history.json", "net.pickle")
    }
    printed = capsys.readouterr()
    assert "valid_loss" in printed.out
    assert "0/3" in printed.err  # Two steps and one validation batch.
    assert pickle.loads(pickle.dumps(watched)).history_ == watched.history_


@each_net
def test_scores_are_of_the_forecasts_in_the_targets_units(model):
    target = 1000 + 50 * np.exp(y / 3)
    table = target[:, None] + 20 * X if hasattr(model, "n_models") else X
    scoring = callbacks.EpochScoring(make_quantile_scorer(), on_train=True, name="s")
    model = fresh(model, callbacks=[scoring], validation_fraction=None)
    q = model.fit(table, target).predict_quantiles(table)
    assert_allclose(-model.history_[-1, "s"], pinball_loss(target, q, LEVELS), 1e-4)


def test_each_copy_is_scored_on_the_rows_that_it_has_not_seen():
    scoring = callbacks.EpochScoring(make_quantile_scorer(), name="s")
    members = [("net", dqr(scoring))]
    stack = qe.StackingQuantileRegressor(members, qe.AverageAggregator(), cv=7)
    stack.set_params(quantiles=LEVELS, random_state=0).fit(X, y)
    history = stack.estimators_[0].history_
    best = int(np.argmin(history[:, "valid_loss"]))
    assert_allclose(-history[best, "s"], stack.oof_scores_["net"], rtol=1e-5)


@each_net
def test_a_scheduler_replaces_the_default_one(model):
    halving = callbacks.LRScheduler("StepLR", step_size=2, gamma=0.5)
    model = fresh(model, callbacks=[halving]).fit(X, y)
    rates = model.history_[:, "event_lr"]
    assert_allclose(rates, model.learning_rate * 0.5 ** (np.arange(len(rates)) // 2))
    assert not hasattr(halving, "lr_scheduler_")


def test_a_scheduler_drives_the_optimizer():
    frozen = callbacks.LRScheduler("LambdaLR", lr_lambda=lambda epoch: 0.0)
    assert np.ptp(dqr(frozen).fit(X, y).validation_losses_) == 0
    assert np.ptp(dqr().fit(X, y).validation_losses_) > 0.05


@each_net
def test_early_stopping_stops_without_an_interrupt(model):
    stopper = callbacks.EarlyStopping(patience=2, threshold=10, threshold_mode="abs")
    assert len(fresh(model, callbacks=[stopper]).fit(X, y).history_) == 3


def test_early_stopping_replaces_only_the_automatic_patience():
    noise, patient = np.sin(99 * y), callbacks.EarlyStopping(patience=99)
    assert len(dqr(max_steps=400).fit(X, noise).history_) < 20
    assert len(dqr(patient, max_steps=400).fit(X, noise).history_) == 20
    assert len(dqr(patient, max_steps=400, patience=40).fit(X, noise).history_) < 20


def test_the_checkpoint_holds_the_weights_that_are_kept(tmp_path):
    for load_best in (False, True):
        saver = callbacks.Checkpoint(dirname=tmp_path, load_best=load_best)
        model = dqr(saver, max_steps=400).fit(X, y + 2 * np.sin(99 * y))
        # With load_best, skorch also cuts the history back to the best epoch.
        assert (np.argmin(model.validation_losses_) == len(model.history_)) == load_best
        folder = model.history_[-1, "checkpoint_dir"]
        saved = torch.load(f"{folder}/params.pt", weights_only=True)
        for name, weight in model.module_.state_dict().items():
            assert_array_equal(saved[name], weight)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_no_two_fits_share_files_or_state(n_jobs, tmp_path, routing):
    given = [
        callbacks.Checkpoint(dirname=tmp_path, monitor=None),
        callbacks.LRScheduler("StepLR", step_size=1, gamma=0.9),
        callbacks.EpochScoring("r2"),
    ]
    aggregator = qe.GlobalAggregator(callbacks=given, max_steps=3, learning_rate=0.03)
    stack = qe.StackingQuantileRegressor(
        [("a", dqr(*given, max_steps=3)), ("b", dqr(*given, max_steps=3))],
        aggregator,
        quantiles=LEVELS,
    )
    model = qe.CQRCVPlus(stack, cv=3, n_jobs=n_jobs)
    search = GridSearchCV(model, {"estimator__a__width": [4]}, cv=2).fit(X, y)
    histories = [json.loads(p.read_text()) for p in tmp_path.glob("*/history.json")]
    assert len(histories) == 3 * 3 * 3  # Fits of the search, stacks, nets.
    assert all([epoch["epoch"] for epoch in each] == [1, 2, 3] for each in histories)
    rates = search.best_estimator_.estimators_[2].aggregator_.history_[:, "event_lr"]
    assert_allclose(rates, [0.03, 0.027, 0.0243])


class Logger(callbacks.Callback):
    def __init__(self, lock):
        self.lock, self.epochs = lock, []

    def on_epoch_end(self, net, **kwargs):
        net.history.record("lock", id(self.lock))
        self.epochs.append(len(net.history))


def test_a_callback_may_hold_what_cannot_be_copied():
    logger = Logger(threading.Lock())
    assert dqr(logger).fit(X, y).history_[-1, "lock"] == id(logger.lock)
    assert logger.epochs == []


def test_a_callback_cannot_mistake_positions_for_features():
    table = (10 * X).astype(int).clip(0)
    with pytest.raises(ValueError, match="positions of rows"):
        dqr(callbacks.EpochScoring(lambda net, X, y: net.predict(table))).fit(table, y)
    with pytest.raises(IndexError):
        dqr(callbacks.EpochScoring(lambda net, X, y: X[:, 1].mean())).fit(table, y)


class Steps(callbacks.Callback):
    threads: ClassVar = {}

    def on_epoch_end(self, net, **kwargs):
        Steps.threads[net.lr] = threading.current_thread(), len(net.history)
        if net.lr == 0.01 and len(Steps.threads) == 2:
            raise KeyboardInterrupt


def test_an_interrupt_stops_the_nets_in_other_threads():
    long = {"max_steps": 10**5, "patience": 10**5}
    members = [(str(r), dqr(Steps(), learning_rate=r, **long)) for r in (0.01, 0.02)]
    with pytest.raises(KeyboardInterrupt):
        qe.StackingQuantileRegressor(members, n_jobs=2).fit(X, y)
    thread, n_epochs = Steps.threads[0.02]
    thread.join(60)
    assert Steps.threads[0.02][1] <= n_epochs + 1 < 1000


class CtrlC(callbacks.EarlyStopping):
    def on_epoch_end(self, net, **kwargs):
        raise KeyboardInterrupt


@each_net
def test_ctrl_c_stops_a_fit_even_inside_early_stopping(model):
    model = fresh(model, callbacks=[CtrlC()])
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"callbacks": callbacks.EarlyStopping()}, "must be a list"),
        ({"callbacks": [callbacks.EarlyStopping]}, "instances of skorch callbacks"),
        ({"callbacks": [callbacks.Checkpoint(f_params="a/b.pt")]}, "plain file name"),
        ({"callbacks": [callbacks.Checkpoint(None, load_best=True)]}, "needs monitor"),
        ({"callbacks": [callbacks.LoadInitState(callbacks.Checkpoint())]}, "pickle"),
        (
            {"callbacks": [callbacks.EpochScoring("r2")], "validation_fraction": None},
            "validation_fraction=None",
        ),
    ],
)
def test_callbacks_that_cannot_work_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        qe.DeepQuantileRegressor(**params).fit(X, y)


def test_the_history_has_each_batchs_loss_whether_or_not_a_callback_waits_for_it():
    class Watcher(callbacks.Callback):
        def on_batch_end(self, net, training, loss, **kwargs):
            name = "train_loss" if training else "valid_loss"
            assert net.history[-1, "batches", -1, name] == loss.item()

    plain, watched = (dqr(*given).fit(X, y).history_ for given in ([], [Watcher()]))
    assert plain[:, "batches"] == watched[:, "batches"]


def test_scoring_by_default_is_the_estimators_score():
    scorers = {"own": None, "d2": make_quantile_scorer(qe.metrics.d2_pinball_score)}
    given = [callbacks.EpochScoring(s, False, name=name) for name, s in scorers.items()]
    history = dqr(*given).fit(X, y).history_
    assert_allclose(history[:, "own"], history[:, "d2"])


def test_a_callbacks_parameters_are_the_estimators():
    net = dqr(("rate", callbacks.LRScheduler("StepLR", step_size=1, gamma=0.5)))
    net.callbacks += [callbacks.EarlyStopping(), *2 * [callbacks.EpochTimer()]]
    stack = qe.StackingQuantileRegressor([("net", net)], qe.AverageAggregator())
    grid = {
        "net__callbacks__rate__gamma": [0.25],
        "net__callbacks__EarlyStopping__patience": [50],
    }
    best = GridSearchCV(stack.set_params(quantiles=LEVELS), grid, cv=2).fit(X, y)
    history = best.best_estimator_.estimators_[0].history_
    assert len(history) == 20
    assert_allclose(history[1, "event_lr"] / history[0, "event_lr"], 0.25)
    assert net.get_params()["callbacks__rate__gamma"] == 0.5
    with pytest.raises(ValueError, match="callbacks__rate__gamma"):
        net.set_params(callbacks__rat__gamma=1)
