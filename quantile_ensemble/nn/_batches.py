"""The datasets and iterators of a net whose copies each have rows of their own.

The table stays on the device, whole. What skorch calls X is an array of positions in
it, with one line for each pair of a copy and a row, copy by copy. Its y holds those
rows' targets in the user's units, which is what a scoring callback should compare with.
"""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import torch
from skorch.dataset import Dataset
from torch import Tensor

from quantile_ensemble._typing import FloatArray, Rows

Positions: TypeAlias = np.ndarray
Batch: TypeAlias = tuple[Positions, FloatArray]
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

    def inputs_at(self, positions: Positions) -> dict[str, Tensor]:
        """Return the inputs of a batch, each of shape (copies, rows, ...)."""
        gathered = self._gather(positions, *self.inputs.values())
        return dict(zip(self.inputs, gathered, strict=True))

    def targets_at(self, positions: Positions) -> tuple[Tensor, Tensor]:
        """Return the target and the weight of a batch, of shape (copies, rows)."""
        y, weight = self._gather(positions, self.y, self.weight)
        if not positions["counts"].all():
            weight = weight * self._place(positions["counts"]).view(weight.shape)
        return y, weight

    def _place(self, array: np.ndarray) -> Tensor:
        # Every device has float32.
        return torch.from_numpy(np.require(array, np.float32, ["C", "W"])).to(
            self.device
        )

    def _gather(self, positions: Positions, *tensors: Tensor) -> list[Tensor]:
        index = torch.from_numpy(positions["row"].copy()).to(self.device)
        shape = self.n_copies, len(positions) // self.n_copies
        return [t.index_select(0, index).view(*shape, *t.shape[1:]) for t in tensors]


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
