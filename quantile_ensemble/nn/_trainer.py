"""The trainer, which makes a skorch net of some hyperparameters, and fits it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from skorch.callbacks import EarlyStopping, LRScheduler, PrintLog
from skorch.helper import predefined_split
from skorch.history import History
from torch import nn

from quantile_ensemble._estimator.parameters import resolve_auto
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._splits import holdouts
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Estimator, FloatArray, Split
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.nn import _callbacks
from quantile_ensemble.nn._callbacks import (
    checkpoint_folder,
    copy_for_fit,
    has_callback,
    instances,
)
from quantile_ensemble.nn._layers import for_prediction
from quantile_ensemble.nn._net import (
    VALIDATION_BATCH_SIZE,
    Examples,
    Forecaster,
    QuantileNet,
    RandomBatches,
    RowsOfCopies,
    ordered_batches,
)
from quantile_ensemble.nn._optimizer import AdamW
from quantile_ensemble.nn._runtime import DeviceError, find_device, isolated

_MIN_EPOCHS = 20
_MAX_STEPS_PER_EPOCH = 100
_MIN_PATIENCE = 60
# Without validation rows, this many training rows tell whether training diverged.
_MAX_PROBE_ROWS = 1000
# Weights times rows in a batch. Below this, a CPU's step takes a few milliseconds,
# which a GPU would spend on launching its hundreds of small operations.
_MIN_GPU_PRODUCTS = 5e7


class Task(NamedTuple):
    """What to train. The rows of ``inputs`` past the end of ``data`` are unlabeled."""

    build: Callable[[], tuple[nn.Module, nn.Module]]  # The module and its criterion.
    inputs: dict[str, np.ndarray]
    data: Data  # With the target and the weights that the criterion gets.
    splits: list[Split]  # Each copy's training and validation rows.
    # For scoring callbacks: the targets, and forecasts of them, in the user's units.
    targets: FloatArray
    forecaster: Forecaster


class Trained(NamedTuple):
    """The result of a fit."""

    module: nn.Module
    history: History
    validation_losses: list[float]
    device: str


class Trainer:
    """Trains one module, under an estimator's hyperparameters."""

    def __init__(self, estimator: Estimator, automatic: dict[str, Any]) -> None:
        """Replace each "auto" by its value in ``automatic``."""
        self.owner, self.levels = type(estimator).__name__, estimator.quantiles_
        max_steps = resolve_auto(estimator, **automatic).max_steps
        self.settings = resolve_auto(
            estimator,
            patience=max(max_steps // 3, _MIN_PATIENCE),
            **automatic,
        )
        longest = min(self.settings.patience // 2, _MAX_STEPS_PER_EPOCH)
        self.steps_per_epoch = max(1, min(max_steps // _MIN_EPOCHS, longest))
        # A user's own rule for stopping replaces the automatic one.
        self.has_patience = estimator.patience != "auto" or not has_callback(
            estimator.callbacks, EarlyStopping
        )

    def fit(self, task: Task, rng: np.random.Generator) -> Trained:
        """Build the module, and train it on the device."""
        with isolated(gradients=True):
            state, parts = rng.bit_generator.state, task.build()
            if self.settings.device != "auto":
                return self._train(*parts, task, self.settings.device, rng)
            n_weights = sum(each.numel() for each in parts[0].parameters())
            is_large = n_weights * self.settings.batch_size >= _MIN_GPU_PRODUCTS
            if is_large and torch.cuda.is_available():
                # torch also reports a card that is full, or that it has no kernels for.
                try:
                    return self._train(*parts, task, "cuda", rng)
                except (DeviceError, RuntimeError) as error:
                    warn_user(
                        "The GPU failed, so the net trains on the CPU. Pass "
                        f"device='cpu' to go there at once. {error}"
                    )
                rng.bit_generator.state = state
                parts = task.build()
            return self._train(*parts, task, "cpu", rng)

    def _train(
        self,
        module: nn.Module,
        criterion: nn.Module,
        task: Task,
        device: str | torch.device,
        rng: np.random.Generator,
    ) -> Trained:
        device = find_device(device)
        n_inputs = len(next(iter(task.inputs.values())))
        unlabeled = np.arange(len(task.data), n_inputs)
        targets = np.r_[task.targets, np.full(len(unlabeled), np.nan)]
        train = RowsOfCopies(
            [np.r_[rows, unlabeled] for rows, _ in task.splits],
            targets,
            self.steps_per_epoch * self.settings.batch_size,
        )
        held_out = [rows for _, rows in task.splits]
        valid = RowsOfCopies(held_out, targets) if len(held_out[0]) else None
        net = self._make_net(module, criterion, task, train, valid, device, rng)
        net.fit(train)
        losses = []
        if valid is not None:
            losses = [net.untrained_loss_, *net.history[:, "valid_loss"]]
        if folder := checkpoint_folder(net.callbacks):
            net.history.record("checkpoint_dir", folder)
        return Trained(for_prediction(module), net.history, losses, str(device))

    def draw_splits(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> list[Split]:
        """Return each copy's training and validation rows."""
        n_copies, fraction = self.settings.n_copies, self.settings.validation_fraction
        if request.folds:
            return request.only_wanted(request.folds) * (n_copies // len(request.folds))
        if fraction is None:
            return [(np.arange(len(data)), np.arange(0))] * n_copies
        return holdouts(fraction, n_copies, data, rng)

    def _make_net(
        self,
        module: nn.Module,
        criterion: nn.Module,
        task: Task,
        train: RowsOfCopies,
        valid: RowsOfCopies | None,
        device: torch.device,
        rng: np.random.Generator,
    ) -> QuantileNet:
        settings, data = self.settings, task.data
        n_inputs = len(train.targets)
        y, weight = (
            np.pad(a, (0, n_inputs - len(data))) for a in (data.y, data.weight)
        )
        weight = weight * n_inputs / len(data)
        decay = {"weight_decay": getattr(settings, "weight_decay", 0.0)}
        return QuantileNet(
            module,
            criterion,
            examples=Examples(task.inputs, y, weight, len(train.rows), device),
            forecaster=task.forecaster,
            levels=self.levels,
            max_steps=settings.max_steps,
            defers_losses=not _callbacks.watch_batches(settings.callbacks),
            optimizer=AdamW,
            optimizer__param_groups=[("*weight", decay)],
            lr=settings.learning_rate,
            max_epochs=math.ceil(settings.max_steps / self.steps_per_epoch),
            batch_size=settings.batch_size,
            iterator_train=RandomBatches,
            iterator_train__max_steps=settings.max_steps,
            iterator_train__rng=rng,
            iterator_valid=ordered_batches,
            iterator_valid__batch_size=VALIDATION_BATCH_SIZE,
            train_split=None if valid is None else predefined_split(valid),
            callbacks=self._callbacks(train, valid),
            device=device,
            verbose=settings.verbose or has_callback(settings.callbacks, PrintLog),
            use_caching=False,  # A scorer needs forecasts, not the module's outputs.
        )

    def _callbacks(self, train: RowsOfCopies, valid: RowsOfCopies | None) -> list[Any]:
        """Put the user's callbacks after those that set the weights they will see."""
        max_steps = self.settings.max_steps
        users = copy_for_fit(self.settings.callbacks, self.owner)
        probe = valid or RowsOfCopies(
            [some_of(rows, _MAX_PROBE_ROWS) for rows in train.rows], train.targets
        )
        first = [
            _callbacks.StopIfCancelled(),
            _callbacks.KeepToDeadline(),
            _callbacks.WeightAverage(self.steps_per_epoch),
            _callbacks.RefuseDivergence(probe),
        ]
        if not has_callback(users, LRScheduler):
            first.append(_callbacks.OneCycle())
        if self.settings.verbose:
            first.append(_callbacks.StepCounter(max_steps))
        if valid is None:
            return first + users
        if not any(getattr(each, "load_best", False) for each in instances(users)):
            first.append(_callbacks.KeepBest())
        n_epochs = math.ceil(self.settings.patience / self.steps_per_epoch)
        patience = _callbacks.Patience(patience=n_epochs, threshold=0)
        return first + users + [patience] * self.has_patience
