"""skorch callbacks: those of the default training, and copies of the user's."""

import copy
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Any

import torch
from skorch.callbacks import (
    Callback,
    Checkpoint,
    EarlyStopping,
    LoadInitState,
    TrainEndCheckpoint,
)
from tqdm import tqdm

from quantile_ensemble._estimator import deadline
from quantile_ensemble._estimator.cancellation import stop_if_cancelled
from quantile_ensemble.nn._net import RowsOfCopies

_SAVERS = Checkpoint, TrainEndCheckpoint
_MIN_STEPS = 10  # However short the time is.
_WARM_UP_SHARE = 0.1
# A loss this many times above the untrained one is divergence, and not overfitting.
_DIVERGED_ON_VALIDATION, _DIVERGED_ON_TRAINING = 100.0, 10.0


class StopIfCancelled(Callback):
    """Lets Ctrl-C reach a net that trains in a worker thread."""

    def on_batch_begin(self, net: Any, **kwargs: Any) -> None:
        """Raise if the fit is no longer wanted."""
        stop_if_cancelled()


class KeepToDeadline(Callback):
    """Lowers the number of steps to what the time allows. The schedule follows."""

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        """Note what was planned."""
        self.planned_, self.started_ = net.max_steps, deadline.now()

    def on_batch_end(self, net: Any, training: bool, **kwargs: Any) -> None:
        """Plan again, at the pace so far."""
        if training and _MIN_STEPS <= net.n_steps < net.max_steps:
            pace = (deadline.now() - self.started_) / net.n_steps + 1e-9
            affordable = net.n_steps + deadline.seconds_left() / pace
            net.max_steps = int(min(affordable, self.planned_))

    def on_train_end(self, net: Any, **kwargs: Any) -> None:
        """Record a shorter schedule."""
        if net.max_steps < self.planned_:
            deadline.note_shortened()


class OneCycle(Callback):
    """Warm the learning rate up linearly, then let it fall linearly to zero."""

    def on_batch_begin(self, net: Any, training: bool, **kwargs: Any) -> None:
        if training:
            done = (net.n_steps - 0.5) / net.max_steps
            share = min(done / _WARM_UP_SHARE, (1 - done) / (1 - _WARM_UP_SHARE))
            for group in net.optimizer_.param_groups:
                group["lr"] = net.lr * share

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        net.history.record("event_lr", net.optimizer_.param_groups[0]["lr"])


class WeightAverage(Callback):
    """Keep a running average of the weights, which is what is validated and kept.

    The module holds the average from an epoch's last step until the next epoch begins,
    so other callbacks score and save the weights that were validated.
    """

    def __init__(self, steps_per_epoch: int) -> None:
        self.steps_per_epoch = steps_per_epoch

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        self.parameters_ = [p.detach() for p in net.module_.parameters()]
        self.average_ = self._snapshot()
        self.latest_: list[torch.Tensor] | None = None

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        if self.latest_ is not None:
            self._assign(self.latest_)

    def on_batch_end(self, net: Any, training: bool, **kwargs: Any) -> None:
        if not training:
            return
        is_last = net.n_steps == net.max_steps
        if net.n_steps % 2 == 0 or is_last:  # Every step would cost twice as much.
            span = min(net.n_steps / 10, self.steps_per_epoch) + 2
            for average, current in zip(self.average_, self.parameters_, strict=True):
                average.lerp_(current, 2 / span)
        if net.n_steps % self.steps_per_epoch == 0 or is_last:
            self.latest_ = self._snapshot()
            self._assign(self.average_)

    def _snapshot(self) -> list[torch.Tensor]:
        return [parameter.clone() for parameter in self.parameters_]

    def _assign(self, values: list[torch.Tensor]) -> None:
        for parameter, value in zip(self.parameters_, values, strict=True):
            parameter.copy_(value)


class RefuseDivergence(Callback):
    """Raise if training blows up, and leaves nothing near the untrained net's loss.

    It records that loss in ``net.untrained_loss_``. Without validation rows, ``rows``
    are some training rows.
    """

    def __init__(self, rows: RowsOfCopies) -> None:
        self.rows = rows

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        net.untrained_loss_ = net.mean_loss(self.rows)

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        epoch = net.history[-1]
        self._require(math.isfinite(epoch.get("valid_loss", epoch["train_loss"])))

    def on_train_end(self, net: Any, **kwargs: Any) -> None:
        if "valid_loss" in net.history[-1]:
            loss, factor = min(net.history[:, "valid_loss"]), _DIVERGED_ON_VALIDATION
        else:
            loss, factor = net.mean_loss(self.rows), _DIVERGED_ON_TRAINING
        start = net.untrained_loss_
        self._require(loss <= start + factor * (abs(start) + 1e-3))

    def _require(self, is_sound: bool) -> None:
        if not is_sound:
            raise ValueError("Training diverged: lower learning_rate.")


class KeepBest(Callback):
    """End with the weights of the lowest validation loss, even the untrained ones."""

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        self._keep(net, net.untrained_loss_)

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        if (loss := net.history[-1, "valid_loss"]) < self.loss_:
            self._keep(net, loss)

    def on_train_end(self, net: Any, **kwargs: Any) -> None:
        net.module_.load_state_dict(self.weights_)

    def _keep(self, net: Any, loss: float) -> None:
        self.loss_ = loss
        self.weights_ = {k: v.clone() for k, v in net.module_.state_dict().items()}


class Patience(EarlyStopping):
    """skorch's early stopping, for which the untrained net is the first to beat."""

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        super().on_train_begin(net, **kwargs)
        self.dynamic_threshold_ = net.untrained_loss_


class StepCounter(Callback):
    """Show one progress bar for the whole fit."""

    def __init__(self, max_steps: int) -> None:
        self.max_steps = max_steps

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        self.bar_ = tqdm(total=self.max_steps, unit="step")

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        self.bar_.update(net.history[-1, "train_batch_count"])

    def on_train_end(self, net: Any, **kwargs: Any) -> None:
        self.bar_.close()

    def __getstate__(self) -> dict[str, Any]:
        return {"max_steps": self.max_steps}  # A Checkpoint may pickle the net.


def instances(callbacks: Any) -> Iterator[Any]:
    """Yield the callbacks of a list in which some may be (name, callback) pairs."""
    for item in callbacks or []:
        yield item[1] if isinstance(item, tuple | list) and len(item) == 2 else item


def has_callback(callbacks: Any, kind: type) -> bool:
    """Tell whether a list holds a callback of some class."""
    return any(isinstance(callback, kind) for callback in instances(callbacks))


def watch_batches(callbacks: Any) -> bool:
    """Tell whether any callback may look at a batch's loss as soon as it is known."""
    return any(
        getattr(type(callback), hook) is not getattr(Callback, hook)
        for callback in instances(callbacks)
        for hook in ("on_batch_begin", "on_batch_end", "on_grad_computed")
    )


def check_callbacks(callbacks: Any, *, is_validated: bool) -> None:
    """Refuse callbacks that could not work, or that would mix up two fits."""
    for callback in instances(callbacks):
        name = type(callback).__name__
        if not isinstance(callback, Callback):
            raise ValueError(
                "callbacks must hold instances of skorch callbacks, or (name, "
                f"callback) pairs, such as [EarlyStopping()]; got {callback!r}."
            )
        if isinstance(callback, LoadInitState):
            raise ValueError(
                "LoadInitState is not supported: each fit encodes its own rows and "
                "holds out its own, so another fit's weights do not suit it. To keep "
                "a fitted model, pickle it."
            )
        if not is_validated and (
            str(getattr(callback, "monitor", "")).startswith("valid_")
            or not getattr(callback, "on_train", True)
        ):
            raise ValueError(
                f"{name} watches the validation rows, but validation_fraction=None "
                "leaves none. Hold some out, or have it watch the training rows."
            )
        loads_best = isinstance(callback, Checkpoint) and callback.load_best
        if loads_best and not (callback.monitor and callback.f_params):
            raise ValueError(
                "Checkpoint(load_best=True) needs monitor and f_params, or it has no "
                "best weights to load. Set both, or leave load_best off."
            )
        if isinstance(callback, _SAVERS):
            _check_file_names(callback)


def copy_for_fit(callbacks: Any, owner: str) -> list[Any]:
    """Copy callbacks, and send their checkpoints to a new folder with this name."""
    copies = [_copy(item) for item in callbacks or []]
    folders: dict[str, str] = {}
    for callback in instances(copies):
        if isinstance(callback, _SAVERS):
            parent = os.path.abspath(callback.dirname or ".")
            folders[parent] = folders.get(parent) or _new_folder(parent, owner)
            callback.dirname = folders[parent]
    return copies


def checkpoint_folder(copies: list[Any]) -> str | None:
    """Return where the first checkpoint among a fit's callbacks saves."""
    return next((c.dirname for c in instances(copies) if isinstance(c, _SAVERS)), None)


def _copy(item: Any) -> Any:
    if isinstance(item, tuple | list):
        return item[0], _copy(item[1])
    twin = copy.copy(item)
    memo = {id(item): twin}
    for name, value in list(vars(twin).items()):
        # A lock or an open file cannot be copied, and is meant to be shared.
        with suppress(TypeError, RuntimeError):
            vars(twin)[name] = copy.deepcopy(value, memo)
    return twin


def _check_file_names(saver: Any) -> None:
    for parameter, name in vars(saver).items():
        is_file = parameter.startswith(("f_", "fn_")) and name
        if is_file and not (isinstance(name, str) and not os.path.dirname(name)):
            raise ValueError(
                f"{parameter} of {type(saver).__name__} must be a plain file name; got "
                f"{name!r}. Give the folder as dirname: each fit saves to a new folder "
                "in it, so that none overwrites another's files."
            )


def _new_folder(parent: str, owner: str) -> str:
    """Take the first free number. Making a folder is atomic, also between processes."""
    os.makedirs(parent, exist_ok=True)
    numbers = count(1)
    while True:
        path = os.path.join(parent, f"{owner}-{next(numbers)}")
        with suppress(FileExistsError):
            os.mkdir(path)
            return path
