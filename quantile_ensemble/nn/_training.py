"""The one training loop.

A module here holds several independent copies, on the leading axis of its inputs and
outputs. Each copy has its own training and validation rows, and all stop together.
An input whose leading axis has length one goes to all the copies.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw
from tqdm import tqdm

from quantile_ensemble._typing import FloatArray, Rows, Split
from quantile_ensemble.nn._isolation import isolated

_WARM_UP = 0.1
_CHUNK_CELLS = 2**18
# A loss this far above the untrained one is no overfitting.
_DIVERGED = 100.0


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
        """The steps between two validations."""
        return max(1, min(self.max_steps // 20, self.patience // 2, 100))

    def rate(self, step: int) -> float:
        """Warm the learning rate up linearly, then let it fall linearly to zero."""
        done = (step - 0.5) / self.max_steps
        return self.learning_rate * min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP))


class Examples:
    """A module's named inputs, with the target and the weights, as whole tensors."""

    def __init__(
        self,
        inputs: dict[str, np.ndarray],
        y: FloatArray,
        weight: FloatArray,
        device: torch.device,
    ) -> None:
        self.device = device
        self.inputs = {name: self.place(array) for name, array in inputs.items()}
        self.y, self.weight = self.place(y), self.place(weight)

    def place(self, array: np.ndarray) -> Tensor:
        """Send numbers to the device, as the float32 that every device has."""
        return torch.from_numpy(array.astype(np.float32)).to(self.device)

    def losses(self, module: nn.Module, criterion: nn.Module, rows: Rows) -> Tensor:
        """Return the weighted losses at positions of shape (copies, rows)."""
        index = torch.from_numpy(rows.ravel()).to(self.device)

        def gather(tensor: Tensor) -> Tensor:
            return tensor.index_select(0, index).view(*rows.shape, *tensor.shape[1:])

        output = module(**{name: gather(t) for name, t in self.inputs.items()})
        return criterion(output, gather(self.y), gather(self.weight))


def train(
    module: nn.Module,
    criterion: nn.Module,
    examples: Examples,
    splits: Sequence[Split],
    schedule: Schedule,
    rng: np.random.Generator,
) -> list[float]:
    """Train a module in place, and return the validation loss at each check.

    What is validated and kept is a running average of the weights. Without validation
    rows, some training rows tell whether the end is worse than the start.
    """
    module.to(schedule.device)
    criterion.to(schedule.device)
    optimizer = _AdamW(module, schedule)
    is_validated = all(len(rows) for _, rows in splits)
    judges = [rows if is_validated else own[:1000] for own, rows in splits]

    def validate() -> float:
        with optimizer.averaged(), _evaluating(module, criterion):
            return _mean_loss(module, criterion, examples, judges)

    losses, best_step, best = [validate()], 0, optimizer.copy_average()
    with tqdm(
        total=schedule.max_steps, unit="step", disable=not schedule.verbose
    ) as bar:
        for batches in _random_batches([rows for rows, _ in splits], schedule, rng):
            for rows in batches:
                optimizer.step(examples.losses(module, criterion, rows).mean())
            bar.update(len(batches))
            losses.append(validate())
            if not math.isfinite(losses[-1]):
                break
            if losses[-1] < min(losses[:-1]) or not is_validated:
                best_step, best = optimizer.n_steps, optimizer.copy_average()
            if optimizer.n_steps - best_step >= schedule.patience:
                break
    _refuse_divergence(losses, is_validated)
    _assign(optimizer.parameters, best)
    return losses if is_validated else []


def evaluate(
    module: nn.Module,
    inputs: dict[str, np.ndarray],
    row_size: int,
    method: str = "forward",
    **options: FloatArray,
) -> FloatArray:
    """Average a fitted module's copies, in float64 and in chunks of bounded size."""
    n_copies = len(next(module.parameters()))
    step = max(1, _CHUNK_CELLS // (n_copies * row_size))
    parts = []
    with isolated(gradients=False):
        shared = {name: torch.tensor(a, device="cpu") for name, a in options.items()}
        for start in range(0, len(next(iter(inputs.values()))), step):
            chunk = {
                name: torch.tensor(a[None, start : start + step], device="cpu")
                for name, a in inputs.items()
            }
            parts.append(getattr(module, method)(**chunk, **shared).mean(0).numpy())
    return np.concatenate(parts)


class _AdamW:
    """torch's functional AdamW, and a running average of the weights.

    The optimizer classes import torch's compiler, which takes seconds.
    """

    def __init__(self, module: nn.Module, schedule: Schedule) -> None:
        named = sorted(module.named_parameters(), key=lambda p: p[0].endswith("weight"))
        self.parameters: list[Tensor] = [parameter for _, parameter in named]
        n_plain = sum(not name.endswith("weight") for name, _ in named)
        self.decays = [(slice(n_plain), 0.0)]
        if n_plain < len(named):
            self.decays.append((slice(n_plain, None), schedule.weight_decay))
        self.average = [p.detach().clone() for p in self.parameters]
        self.first, self.second = (
            [torch.zeros_like(p) for p in self.average] for _ in range(2)
        )
        self.is_fused = schedule.device.type in ("cpu", "cuda")
        home = schedule.device if self.is_fused else "cpu"
        self.counts = [torch.zeros((), dtype=torch.float32, device=home) for _ in named]
        self.schedule, self.n_steps = schedule, 0

    def step(self, loss: Tensor) -> None:
        gradients = list(torch.autograd.grad(loss, self.parameters))
        self.n_steps += 1
        with torch.no_grad():
            for own, decay in self.decays:
                adamw(
                    self.parameters[own],
                    [gradient.contiguous() for gradient in gradients[own]],
                    self.first[own],
                    self.second[own],
                    [],
                    self.counts[own],
                    fused=self.is_fused,
                    amsgrad=False,
                    beta1=0.9,
                    beta2=0.99,
                    lr=self.schedule.rate(self.n_steps),
                    weight_decay=decay,
                    eps=1e-8,
                    maximize=False,
                )
            if self.n_steps % 2 == 0 or self.n_steps == self.schedule.max_steps:
                span = min(self.n_steps / 10, self.schedule.steps_per_check) + 2
                for average, current in zip(self.average, self.parameters, strict=True):
                    average.lerp_(current, 2 / span)

    def copy_average(self) -> list[Tensor]:
        return [tensor.clone() for tensor in self.average]

    @contextmanager
    def averaged(self) -> Iterator[None]:
        current = [p.detach().clone() for p in self.parameters]
        _assign(self.parameters, self.average)
        yield
        _assign(self.parameters, current)


@torch.no_grad()
def _assign(parameters: list[Tensor], values: list[Tensor]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.copy_(value)


@contextmanager
def _evaluating(*modules: nn.Module) -> Iterator[None]:
    for module in modules:
        module.eval()
    with torch.no_grad():
        yield
    for module in modules:
        module.train()


def _random_batches(
    rows: list[Rows], schedule: Schedule, rng: np.random.Generator
) -> Iterator[Any]:
    """Yield the positions, of shape (steps, copies, batch), up to each check."""
    for done in range(0, schedule.max_steps, schedule.steps_per_check):
        n_steps = min(schedule.steps_per_check, schedule.max_steps - done)
        shape = n_steps, schedule.batch_size
        yield np.stack([rng.choice(own, shape) for own in rows], axis=1)


def _mean_loss(
    module: nn.Module, criterion: nn.Module, examples: Examples, rows: list[Rows]
) -> float:
    # Short sets are padded with rows that do not count.
    sizes = np.array([len(own) for own in rows])
    padded = np.stack([np.resize(own, sizes.max()) for own in rows])
    counts = examples.place(np.arange(sizes.max()) < sizes[:, None])
    parts = (np.s_[:, start : start + 512] for start in range(0, sizes.max(), 512))
    total = sum(
        (examples.losses(module, criterion, padded[part]) * counts[part]).sum().item()
        for part in parts
    )
    return total / padded.size


def _refuse_divergence(losses: list[float], is_validated: bool) -> None:
    """Raise if training blew up, and left nothing better than the untrained net."""
    start, unit = losses[0], abs(losses[0]) + 1e-3
    kept = min(losses[1:]) if is_validated else losses[-1]
    limit = _DIVERGED if is_validated else _DIVERGED / 10
    if not math.isfinite(losses[-1]) or kept > start + limit * unit:
        raise ValueError("Training diverged: lower learning_rate.")
