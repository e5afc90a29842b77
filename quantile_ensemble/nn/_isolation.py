"""Keep torch's process-wide settings out of our work, and our work out of them."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController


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


def find_device(device: str | torch.device) -> torch.device:
    """Return a device, once it is known to work on this machine."""
    try:
        return torch.empty(0, dtype=torch.float32, device=device).device
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(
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
