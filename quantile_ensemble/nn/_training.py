"""The one skorch training loop.

A module here holds several independent copies, on the leading axis of its inputs and
outputs. Each copy has its own training and validation rows, and all stop together.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from skorch import NeuralNet
from skorch.callbacks import Callback
from torch import Tensor, nn
from tqdm import tqdm

from quantile_ensemble._typing import FloatArray, Rows, Split

Batch = tuple[dict[str, Tensor], tuple[Tensor, Tensor]]
_WARM_UP = 0.1
_CHUNK_CELLS = 2**20


class Schedule(NamedTuple):
    """How to train, with nothing left as "auto"."""

    learning_rate: float
    weight_decay: float
    batch_size: int
    max_steps: int
    patience: int
    device: torch.device
    verbose: int

    @property
    def steps_per_check(self) -> int:
        """The steps between two validations, which skorch calls an epoch."""
        return max(1, min(self.max_steps // 20, self.patience // 2, 100))


class Examples(torch.utils.data.Dataset):
    """A module's named inputs, with the target and the weights, as whole tensors."""

    def __init__(
        self,
        inputs: dict[str, np.ndarray],
        y: FloatArray,
        weight: FloatArray,
        device: torch.device,
    ) -> None:
        def place(array: np.ndarray) -> Tensor:
            return torch.tensor(array, dtype=torch.float32, device=device)

        self.inputs = {name: place(array) for name, array in inputs.items()}
        self.y, self.weight = place(y), place(weight)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Rows) -> Batch:
        """Gather a batch from positions of shape (copies, rows)."""
        index = torch.from_numpy(rows).to(self.y.device).flatten()

        def gather(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, index).unflatten(0, rows.shape)

        inputs = {name: gather(tensor) for name, tensor in self.inputs.items()}
        return inputs, (gather(self.y), gather(self.weight))


def train(
    module: nn.Module,
    criterion: nn.Module,
    examples: Examples,
    splits: Sequence[Split],
    schedule: Schedule,
    rng: np.random.Generator,
) -> list[float]:
    """Train a module in place, and return the validation loss at each check."""
    with _one_thread(), torch.enable_grad():
        module.to(schedule.device, torch.float32)
        criterion.to(schedule.device)
        stopping = _EarlyStopping(module, criterion, examples, splits, schedule)
        net = _Net(
            module,
            criterion,
            optimizer=torch.optim.AdamW,
            optimizer__param_groups=[
                ("*.weight", {"weight_decay": schedule.weight_decay})
            ],
            optimizer__weight_decay=0.0,
            optimizer__betas=(0.9, 0.99),
            optimizer__fused=schedule.device.type in ("cpu", "cuda"),
            lr=schedule.learning_rate,
            max_epochs=math.ceil(schedule.max_steps / schedule.steps_per_check),
            batch_size=schedule.batch_size,
            iterator_train=_RandomBatches,
            iterator_train__rows=[rows for rows, _ in splits],
            iterator_train__schedule=schedule,
            iterator_train__rng=rng,
            train_split=None,
            callbacks=[_OneCycle(schedule), stopping],
            device=None,  # All is in place, and skorch would check at every step.
        )
        # fit() would swallow KeyboardInterrupt; fit_loop() does not.
        with suppress(_Converged), stopping.progress:
            net.initialize().fit_loop(examples)
    module.load_state_dict(stopping.best_state)
    module.zero_grad()
    return stopping.losses


def evaluate(
    module: nn.Module,
    inputs: dict[str, np.ndarray],
    row_size: int,
    method: str = "forward",
    **options: Any,
) -> FloatArray:
    """Average a fitted module's copies, in float64 and in chunks of bounded size."""
    n_copies = len(next(module.parameters()))
    step = max(1, _CHUNK_CELLS // (n_copies * row_size))
    parts = []
    with _one_thread(), torch.no_grad():
        for start in range(0, len(next(iter(inputs.values()))), step):
            chunk = {
                name: torch.tensor(a[start : start + step])
                for name, a in inputs.items()
            }
            copies = {name: t.expand(n_copies, *t.shape) for name, t in chunk.items()}
            parts.append(getattr(module, method)(**copies, **options).mean(0).numpy())
    return np.concatenate(parts)


class _Net(NeuralNet):
    def get_default_callbacks(self) -> list[Callback]:
        return []

    def train_step(self, batch: Batch, **fit_params: Any) -> dict[str, Tensor]:
        """Take a step, without the bookkeeping that would dominate a small net's."""
        inputs, targets = batch
        loss = self.criterion_(self.module_(**inputs), *targets).mean()
        loss.backward()
        self.optimizer_.step()
        self.optimizer_.zero_grad()
        return {"loss": loss}


class _RandomBatches:
    """Whole batches, drawn for each copy from its own training rows."""

    def __init__(
        self,
        examples: Examples,
        batch_size: int,
        rows: list[Rows],
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        self.examples, self.rows, self.rng = examples, rows, rng
        self.batch_size, self.steps_per_check = batch_size, schedule.steps_per_check
        self.steps_left = schedule.max_steps

    def __iter__(self) -> Iterator[Batch]:
        shape = min(self.steps_per_check, self.steps_left), self.batch_size
        self.steps_left -= shape[0]
        for rows in np.stack(
            [self.rng.choice(own, shape) for own in self.rows], axis=1
        ):
            yield self.examples[rows]


class _OneCycle(Callback):
    """Warm the learning rate up linearly, then let it fall linearly to zero."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.step = schedule, 0

    def on_batch_begin(self, net: NeuralNet, **kwargs: Any) -> None:
        done = (self.step + 0.5) / self.schedule.max_steps
        factor = min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP))
        for group in net.optimizer_.param_groups:
            group["lr"] = self.schedule.learning_rate * factor
        self.step += 1


class _Converged(Exception):
    """Ends the loop. skorch's own signal for that is KeyboardInterrupt."""


class _EarlyStopping(Callback):
    """Validate a running average of the weights, and remember the best one."""

    def __init__(
        self,
        module: nn.Module,
        criterion: nn.Module,
        examples: Examples,
        splits: Sequence[Split],
        schedule: Schedule,
    ) -> None:
        self.average = copy.deepcopy(module).eval().requires_grad_(False)
        self.pairs = list(
            zip(self.average.parameters(), module.parameters(), strict=True)
        )
        self.criterion = copy.deepcopy(criterion).eval()
        self.examples, self.schedule = examples, schedule
        self.step = self.best_step = 0
        self.best_state = self.average.state_dict()
        self.losses: list[float] = []
        self.progress = tqdm(
            total=schedule.max_steps, unit="step", disable=not schedule.verbose
        )
        # Short validation sets are padded with rows that do not count.
        sizes = np.array([len(rows) for _, rows in splits])
        self.rows = np.stack([np.resize(rows, sizes.max()) for _, rows in splits])
        self.counts = torch.tensor(
            np.arange(sizes.max()) < sizes[:, None], device=schedule.device
        )
        self._validate()

    def on_batch_end(self, net: NeuralNet, **kwargs: Any) -> None:
        self.step += 1
        if self.step % 2 == 0 or self.step == self.schedule.max_steps:
            rate = 2 / min(self.step / 10 + 2, self.schedule.steps_per_check + 2)
            for average, current in self.pairs:
                average.lerp_(current.detach(), rate)

    def on_epoch_end(self, net: NeuralNet, **kwargs: Any) -> None:
        self.progress.update(self.step - self.progress.n)
        self._validate()
        if self.losses and self.step - self.best_step >= self.schedule.patience:
            raise _Converged

    def _validate(self) -> None:
        if not self.rows.size:
            return
        total, size = 0.0, max(self.schedule.batch_size, 512)
        for start in range(0, self.rows.shape[1], size):
            part = np.s_[:, start : start + size]
            inputs, (y, weight) = self.examples[self.rows[part]]
            total += (
                self.criterion(self.average(**inputs), y, weight * self.counts[part])
                .sum()
                .item()
            )
        loss = total / self.rows.size
        if not math.isfinite(loss):
            raise ValueError("Training diverged: lower learning_rate.")
        if loss < min(self.losses, default=math.inf):
            self.best_step, self.best_state = (
                self.step,
                copy.deepcopy(self.average.state_dict()),
            )
        self.losses.append(loss)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Small nets are fastest on one thread, which also fixes the rounding."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
