"""The skorch callbacks that make up the default way to train."""

import math
from typing import Any

import torch
from skorch.callbacks import Callback, EarlyStopping
from tqdm import tqdm

from quantile_ensemble.nn._batches import RowsOfCopies

_WARM_UP_SHARE = 0.1
# A loss this many times above the untrained one is divergence, and not overfitting.
_DIVERGED_ON_VALIDATION, _DIVERGED_ON_TRAINING = 100.0, 10.0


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
