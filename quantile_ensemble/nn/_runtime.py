"""Run modules apart from torch's process-wide settings, which are the user's."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import nn

from quantile_ensemble._typing import FloatArray

_CHUNK_CELLS = 2**18


@contextmanager
def isolated(*, gradients: bool) -> Iterator[None]:
    """Run on one thread, which is fastest for small nets and fixes the rounding.

    ``torch.set_num_threads`` would also set the default of every thread that starts
    later. The limits of OpenMP and MKL hold for the calling thread alone.
    """
    torch.get_num_threads()  # A thread's first call would undo the limits.
    before = _set_mkl_threads()(1)
    try:
        with (
            _openmp().limit(limits=1),
            torch.inference_mode(False),
            torch.set_grad_enabled(gradients),
            torch.autocast("cpu", enabled=False),
        ):
            yield
    finally:
        _set_mkl_threads()(before)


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


class DeviceError(ValueError):
    """A device that this machine or this build of torch lacks."""


def find_device(device: str | torch.device) -> torch.device:
    """Return a device, once it is known to work on this machine."""
    try:
        return torch.empty(0, dtype=torch.float32, device=device).device
    except (AssertionError, ImportError, RuntimeError) as error:
        raise DeviceError(
            f"device={device!r} is not available: use 'auto' or 'cpu'. {error}"
        ) from None


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


@cache
def _set_mkl_threads() -> Callable[[int], int]:
    """Find the setter of the MKL that is linked into torch, if there is one."""
    for path in Path(torch.__file__).parent.glob("lib/*torch_cpu.*"):
        with suppress(AttributeError, OSError):
            return ctypes.CDLL(str(path)).MKL_Set_Num_Threads_Local
    return lambda n_threads: 0
