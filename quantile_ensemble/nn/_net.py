"""The skorch net in which every module trains.

A module here holds several independent copies, on the leading axis of its inputs and
outputs. Each copy has its own training and validation rows, and all stop together. An
epoch is the steps between two validations.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, Self, TypeAlias

import numpy as np
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping, EpochTimer, PassthroughScoring
from torch import Tensor, nn

from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.nn._batches import (
    POSITION,
    Batch,
    Examples,
    Positions,
    RowsOfCopies,
    ordered_batches,
)
from quantile_ensemble.nn._layers import for_prediction, select_copies

# Gives a module's quantiles of some of the fit's rows, in the user's units.
Forecaster: TypeAlias = Callable[[nn.Module, Rows], FloatArray]
VALIDATION_BATCH_SIZE = 512


class _Interrupted(BaseException):
    """Carries Ctrl-C past skorch, which would swallow it."""


class _OutOfSteps(Exception):
    """Ends a training that has become shorter than its epochs."""


class QuantileNet(NeuralNet):
    """Trains all the copies of a module as one, and forecasts for scoring callbacks.

    It takes ``max_steps`` steps, which a callback may lower on the way.
    """

    def __init__(
        self,
        module: nn.Module,
        criterion: nn.Module,
        *,
        examples: Examples,
        forecaster: Forecaster,
        levels: FloatArray,
        max_steps: int,
        **options: Any,
    ) -> None:
        super().__init__(module, criterion, **options)
        self.examples, self.forecaster, self.levels = examples, forecaster, levels
        self.max_steps, self.n_steps = max_steps, 0

    @property
    def quantiles_(self) -> FloatArray:
        """The fitted levels, which ``make_quantile_scorer`` asks for."""
        return self.levels

    def get_default_callbacks(self) -> list[tuple[str, Any]]:
        # As in skorch, but with nothing that prints.
        return [
            ("epoch_timer", EpochTimer()),
            ("train_loss", PassthroughScoring("train_loss", on_train=True)),
            ("valid_loss", PassthroughScoring("valid_loss")),
        ]

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        # This comes before any callback, so none sees an epoch without a step.
        if self.n_steps >= self.max_steps:
            raise _OutOfSteps
        super().on_epoch_begin(net, **kwargs)

    def run_single_epoch(
        self, iterator: Any, training: bool, *arguments: Any, **options: Any
    ) -> None:
        batches = self._counted(iterator) if training else iterator
        super().run_single_epoch(batches, training, *arguments, **options)

    def _counted(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            if self.n_steps >= self.max_steps:
                return
            self.n_steps += 1
            yield batch

    def train_step_single(self, batch: Batch, **fit_params: Any) -> dict[str, Any]:
        # skorch would set every layer's mode at every step, a twentieth of its time.
        if not (self.module_.training and self.criterion_.training):
            self.module_.train()
            self.criterion_.train()
        output = self.infer(batch[0])
        loss = self.get_loss(output, batch[1], batch[0], training=True)
        loss.backward()
        return {"loss": loss, "y_pred": output}

    def infer(self, x: Positions, **fit_params: Any) -> Any:
        return self.module_(**self.examples.inputs_at(x))

    def get_loss(
        self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False
    ) -> Tensor:
        return self.criterion_(y_pred, *self.examples.targets_at(X)).mean()

    def fit(self, X: Any, y: Any = None, **fit_params: Any) -> Self:
        try:
            return super().fit(X, y, **fit_params)
        except _Interrupted:
            raise KeyboardInterrupt from None

    def fit_loop(self, *arguments: Any, **options: Any) -> Self:
        try:
            with suppress(_OutOfSteps):
                super().fit_loop(*arguments, **options)
        except KeyboardInterrupt as interrupt:
            # EarlyStopping raises the same exception as Ctrl-C does.
            if not any(
                isinstance(callback, EarlyStopping)
                and callback.misses_ >= callback.patience
                for _, callback in self.callbacks_
            ):
                raise _Interrupted from interrupt
        return self

    def mean_loss(self, dataset: RowsOfCopies) -> float:
        """Return the loss on some rows, as a validation would find it now."""
        batches = ordered_batches(dataset, VALIDATION_BATCH_SIZE)
        losses = [self.validation_step(batch)["loss"].item() for batch in batches]
        return float(np.average(losses, weights=[len(X) for X, _ in batches]))

    def predict_quantiles(self, X: Positions, quantiles: Any = None) -> FloatArray:
        """Forecast each line of positions by its own copy, in the user's units."""
        if getattr(getattr(X, "dtype", None), "names", None) != POSITION.names:
            raise ValueError(
                "Inside a fit, the net forecasts only the X that skorch gives to a "
                "scoring callback, which holds positions of rows and no features. To "
                "score a table of your own, use the fitted estimator."
            )
        q = np.empty((len(X), len(self.levels)))
        for copy in np.unique(X["copy"]).tolist():
            module = select_copies(self.module_, slice(copy, copy + 1))
            lines = X["copy"] == copy
            q[lines] = self.forecaster(for_prediction(module), X["row"][lines])
        wanted = self.levels if quantiles is None else np.array(quantiles, ndmin=1)
        return interpolate(q, self.levels, wanted)

    def predict(self, X: Positions) -> FloatArray:
        """Return the median, or the only level."""
        return self.predict_quantiles(X, 0.5 if len(self.levels) > 1 else None)[:, 0]
