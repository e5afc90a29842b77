"""The skorch net in which every module trains, with its datasets and iterators.

A module here holds several independent copies, on the leading axis of its inputs and
outputs. Each copy has its own training and validation rows, and all stop together. An
epoch is the steps between two validations.

The table stays on the device, whole. What skorch calls X is an array of positions in
it, with one line for each pair of a copy and a row, copy by copy. Its y holds those
rows' targets in the user's units, which is what a scoring callback should compare with.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import zip_longest
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping, EpochTimer, PassthroughScoring
from skorch.dataset import Dataset
from torch import Tensor, nn

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.nn._layers import HOME, for_prediction, select_copies

# Gives a module's quantiles of some of the fit's rows, in the user's units.
Forecaster: TypeAlias = Callable[[nn.Module, Rows], FloatArray]
VALIDATION_BATCH_SIZE = 512
Positions: TypeAlias = np.ndarray
Batch: TypeAlias = tuple[Positions, FloatArray]
# On the device: the rows of a batch, and which of them count, unless all do.
Index: TypeAlias = tuple[Tensor, Tensor | None]
# Records, so that nobody can take them for features. Padding does not count.
POSITION = np.dtype(
    [("copy", np.int64), ("row", np.int64), ("counts", bool)], align=True
)


class Examples:
    """A module's named inputs, with the target and the weights, as whole tensors."""

    def __init__(
        self,
        inputs: dict[str, np.ndarray],
        y: FloatArray,
        weight: FloatArray,
        n_copies: int,
        device: torch.device,
    ) -> None:
        self.n_copies, self.device = n_copies, device
        self.inputs = {name: self._place(array) for name, array in inputs.items()}
        self.y, self.weight = self._place(y), self._place(weight)
        self.uploaded: dict[int, Index] = {}

    @contextmanager
    def holding(self, batches: Sequence[Batch]) -> Iterator[None]:
        """Keep the positions of some batches on the device, after a single upload."""
        parts = [positions for positions, _ in batches]
        self.uploaded = dict(zip(map(id, parts), self._upload(parts), strict=True))
        try:
            yield
        finally:
            self.uploaded = {}

    def inputs_at(self, positions: Positions) -> dict[str, Tensor]:
        """Return the inputs of a batch, each of shape (copies, rows, ...)."""
        rows, _ = self._index(positions)
        return {name: self._gather(t, rows) for name, t in self.inputs.items()}

    def targets_at(self, positions: Positions) -> tuple[Tensor, Tensor]:
        """Return the target and the weight of a batch, of shape (copies, rows)."""
        rows, counts = self._index(positions)
        y, weight = self._gather(self.y, rows), self._gather(self.weight, rows)
        return y, weight if counts is None else weight * counts.view(weight.shape)

    def _place(self, array: np.ndarray) -> Tensor:
        # Every device has float32.
        return torch.from_numpy(np.require(array, np.float32, ["C", "W"])).to(
            self.device
        )

    def _index(self, positions: Positions) -> Index:
        return self.uploaded.get(id(positions)) or self._upload([positions])[0]

    def _upload(self, parts: list[Positions]) -> list[Index]:
        rows, counts = (np.hstack([p[k] for p in parts]) for k in ("row", "counts"))
        sizes = list(map(len, parts))
        indices = torch.from_numpy(rows).to(self.device).split(sizes)
        masks = () if counts.all() else self._place(counts).split(sizes)
        return list(zip_longest(indices, masks))

    def _gather(self, tensor: Tensor, rows: Tensor) -> Tensor:
        shape = self.n_copies, len(rows) // self.n_copies, *tensor.shape[1:]
        return tensor.index_select(0, rows).view(shape)


class RowsOfCopies(Dataset):
    """Each copy's training rows, or each copy's validation rows.

    Its length is the number of rows that a copy sees in an epoch, from which skorch's
    progress bar counts the batches.
    """

    def __init__(
        self, rows: Sequence[Rows], targets: FloatArray, length: int | None = None
    ) -> None:
        self.rows, self.targets = rows, targets
        copies = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        X, y = self.lines(copies, np.concatenate(rows), True)
        is_labeled = ~np.isnan(y)
        super().__init__(X[is_labeled], y[is_labeled], length or max(map(len, rows)))

    def lines(self, copies: Rows, rows: Rows, counts: np.ndarray | bool) -> Batch:
        """Return the positions and the targets of arrays that broadcast together."""
        positions = np.empty(rows.shape, POSITION)
        positions["copy"], positions["row"], positions["counts"] = copies, rows, counts
        return positions.ravel(), self.targets[rows.ravel()]


class RandomBatches:
    """Each pass draws an epoch of batches with replacement, up to the last step."""

    def __init__(
        self,
        dataset: RowsOfCopies,
        batch_size: int,
        max_steps: int,
        rng: np.random.Generator,
    ) -> None:
        self.dataset, self.batch_size, self.rng = dataset, batch_size, rng
        self.steps_left = max_steps

    def __iter__(self) -> Iterator[Batch]:
        n_steps = min(len(self.dataset) // self.batch_size, self.steps_left)
        self.steps_left -= n_steps
        shape = n_steps, self.batch_size
        drawn = np.stack([self.rng.choice(r, shape) for r in self.dataset.rows], axis=1)
        X, y = self.dataset.lines(np.arange(drawn.shape[1])[:, None], drawn, True)
        return zip(X.reshape(n_steps, -1), y.reshape(n_steps, -1), strict=True)


def ordered_batches(dataset: RowsOfCopies, batch_size: int) -> list[Batch]:
    """Cover every row once. A copy with fewer rows is padded with uncounted ones."""
    sizes = np.array([len(rows) for rows in dataset.rows])
    padded = np.stack([np.resize(rows, sizes.max()) for rows in dataset.rows])
    counts = np.arange(sizes.max()) < sizes[:, None]
    parts = (np.s_[:, i : i + batch_size] for i in range(0, sizes.max(), batch_size))
    copies = np.arange(len(sizes))[:, None]
    return [dataset.lines(copies, padded[part], counts[part]) for part in parts]


class _Interrupted(BaseException):
    """Carries Ctrl-C past skorch, which would swallow it."""


class _OutOfSteps(Exception):
    """Ends a training that has become shorter than its epochs."""


class QuantileNet(NeuralNet):
    """Trains all the copies of a module as one, and forecasts for scoring callbacks.

    It takes ``max_steps`` steps, which a callback may lower on the way. With
    ``defers_losses``, the history gets the batches' losses after an epoch's last
    batch, so that no step waits for the device.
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
        defers_losses: bool,
        **options: Any,
    ) -> None:
        super().__init__(module, criterion, **options)
        self.examples, self.forecaster, self.levels = examples, forecaster, levels
        self.max_steps, self.n_steps = max_steps, 0
        self.defers_losses = defers_losses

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
        self,
        iterator: Iterable[Batch] | None,
        training: bool,
        prefix: str,
        step_fn: Callable[..., dict[str, Any]],
    ) -> None:
        if iterator is None:
            return
        batches, losses = list(iterator), []
        unread = torch.full((), torch.nan, **HOME)

        def step_without_waiting(batch: Batch) -> dict[str, Any]:
            step = step_fn(batch)
            losses.append(step["loss"].detach())
            return step | {"loss": unread}

        with self.examples.holding(batches):
            super().run_single_epoch(
                self._counted(batches) if training else batches,
                training,
                prefix,
                step_without_waiting if self.defers_losses else step_fn,
            )
        if losses:
            records = self.history[-1]["batches"][-len(losses) :]
            values = torch.stack(losses).cpu().tolist()
            for record, loss in zip(records, values, strict=True):
                record[f"{prefix}_loss"] = loss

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
        with self.examples.holding(batches):
            losses = [self.validation_step(batch)["loss"] for batch in batches]
        sizes = [len(X) for X, _ in batches]
        return float(np.average(torch.stack(losses).cpu().tolist(), weights=sizes))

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

    def score(self, X: Positions, y: FloatArray) -> float:
        """Return the estimators' own score, which ``EpochScoring(None)`` asks for."""
        return Forecasts(y, self.predict_quantiles(X), self.levels, None).d2()
