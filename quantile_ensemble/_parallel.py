"""Run fits as joblib tasks, under one budget of threads."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

T = TypeVar("T")


def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    verbose: int = 0,
) -> list[T]:
    """Call a function with each tuple of arguments, and return the results in order.

    joblib shares the cores out among its workers' thread pools. BLAS is held to one
    thread besides, which makes the rounding the same for every ``n_jobs``.
    """

    def run() -> list[T]:
        calls = (delayed(on_one_thread)(function, *task) for task in tasks)
        if not verbose:
            return Parallel(n_jobs, batch_size=1)(calls)
        results = Parallel(n_jobs, batch_size=1, return_as="generator")(calls)
        return list(tqdm(results, total=len(tasks), desc="Fitting", unit="fit"))

    # Tasks in threads share the limit, and would restore it in the wrong order.
    with threadpool_limits(1, "blas"), warnings.catch_warnings():
        # loky takes a worker's import of torch for a leak, and replaces it at no loss.
        warnings.filterwarnings("ignore", "A worker stopped while", UserWarning)
        # Dask reruns a lost worker's tasks, but cancels them if it alone had the data.
        with suppress(CancelledError):
            return run()
        return run()


def on_one_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function with BLAS held to one thread."""
    with threadpool_limits(1, "blas"):
        return function(*arguments)
