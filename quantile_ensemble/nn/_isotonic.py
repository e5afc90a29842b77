"""The isotonic operators, batched and differentiable, along the last axis."""

import numpy as np
import torch
from torch import Tensor


def argsort(q: Tensor) -> Tensor:
    """Order each row. NumPy's merge sort is fastest on nearly ordered rows."""
    if q.device.type != "cpu":
        return q.argsort(dim=-1)
    return torch.from_numpy(np.argsort(q.detach().numpy(), kind="stable"))


def sort(q: Tensor) -> Tensor:
    """Sort each row."""
    return q.gather(-1, argsort(q))


def pava(q: Tensor) -> Tensor:
    """Project each row on the non-decreasing rows.

    Every pass pools all adjacent violators of all rows at once. Once the blocks are
    known the result is their means, so autograd gives the exact gradient.
    """
    blocks = torch.arange(q.shape[-1], device=q.device).expand(q.shape)
    pooled = q.detach()
    while (violates := pooled[..., 1:] < pooled[..., :-1]).any():
        starts = (blocks.diff() > 0) & ~violates
        blocks = torch.nn.functional.pad(starts.cumsum(-1), (1, 0))
        pooled = _block_means(q.detach(), blocks)
    return _block_means(q, blocks)


def minmax_sweep(q: Tensor, middle: int) -> Tensor:
    """Keep one column; take the running maximum above it, and minimum below it."""
    lower = q[..., : middle + 1].flip(-1).cummin(-1).values.flip(-1)
    return torch.cat([lower[..., :-1], q[..., middle:].cummax(-1).values], -1)


def _block_means(q: Tensor, blocks: Tensor) -> Tensor:
    sums = torch.zeros_like(q).scatter_add(-1, blocks, q)
    sizes = torch.zeros_like(q).scatter_add(-1, blocks, torch.ones_like(q))
    return sums.gather(-1, blocks) / sizes.gather(-1, blocks)
