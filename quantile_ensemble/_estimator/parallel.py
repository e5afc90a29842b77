"""Run fits as joblib tasks, under one budget of threads."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from quantile_ensemble._estimator.cancellation import Cancellation
from quantile_ensemble._warnings import nested

T = TypeVar("T")


def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    verbose: int = 0,
    threads: bool = False,
) -> list[T]:
    """Call a function with each tuple of arguments, and return the results in order.

    ``threads`` is a preference, which joblib's ``parallel_config`` overrules.
    """
    options = {"batch_size": 1, "prefer": "threads" if threads else None}

    def run() -> list[T]:
        parallel = Parallel(n_jobs, **options)
        if verbose:
            with suppress(ValueError):  # Some backends deliver all results at the end.
                parallel = Parallel(n_jobs, **options, return_as="generator")
        bar = {"desc": "Fitting", "unit": "fit", "disable": not verbose}
        with Cancellation() as cancellation:
            results = parallel(
                delayed(_run_task)(cancellation.run, function, *task) for task in tasks
            )
            return list(tqdm(results, total=len(tasks), **bar))

    with warnings.catch_warnings():
        # loky takes a worker's import of torch for a leak, and replaces it at no loss.
        warnings.filterwarnings("ignore", "A worker stopped while", UserWarning)
        # Dask reruns a lost worker's tasks, but cancels them if it alone had the data.
        with suppress(CancelledError):
            return run()
        return run()


def run_in_threads(
    function: Callable[..., Any], tasks: Iterator[tuple[Any, ...]], n_jobs: int | None
) -> None:
    """Call a function that writes its results to shared memory."""
    first = list(islice(tasks, 2))
    if n_jobs in (None, 1) or len(first) < 2:
        for task in chain(first, tasks):
            _run_task(function, *task)
        return
    calls = (delayed(_run_task)(function, *task) for task in chain(first, tasks))
    Parallel(n_jobs, backend="threading")(calls)


class _SharedLimit:
    """BLAS has one setting for all threads, so the last to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.n_users, self.undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.n_users:
                self.undo.enter_context(_blas().limit(limits=1))
            self.n_users += 1
        try:
            yield
        finally:
            with self.lock:
                self.n_users -= 1
                if not self.n_users:
                    self.undo.close()


# This makes the rounding the same for every n_jobs.
one_blas_thread = _SharedLimit()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _run_task(function: Callable[..., T], *arguments: Any) -> T:
    with one_blas_thread(), nested():
        return function(*arguments)
