"""Run a trained module on new rows."""

import numpy as np
import torch
from torch import nn

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.nn._isolation import isolated

_CHUNK_CELLS = 2**18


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
                name: torch.tensor(a[None, start : start + step], device="cpu").double()
                for name, a in inputs.items()
            }
            parts.append(getattr(module, method)(**chunk, **shared).mean(0).numpy())
    return np.concatenate(parts)
