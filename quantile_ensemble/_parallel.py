"""Run fits as joblib tasks, each on one thread."""

from collections.abc import Callable, Iterable
from operator import length_hint
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

T = TypeVar("T")


def run_tasks(
    function: Callable[..., T],
    tasks: Iterable[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    verbose: int = 0,
) -> list[T]:
    """Call a function with each tuple of arguments, and return the results in order.

    joblib shares the cores out among its workers' thread pools. BLAS is held to one
    thread besides, which makes the rounding the same for every ``n_jobs``.
    """
    calls = (delayed(_on_one_thread)(function, *task) for task in tasks)
    # Tasks in threads share the limit, and would restore it in the wrong order.
    with threadpool_limits(1, "blas"):
        if not verbose:
            return Parallel(n_jobs, batch_size=1)(calls)
        results = Parallel(n_jobs, batch_size=1, return_as="generator")(calls)
        return list(tqdm(results, total=length_hint(tasks), desc="Fitting", unit="fit"))


def _on_one_thread(function: Callable[..., T], *arguments: Any) -> T:
    with threadpool_limits(1, "blas"):
        return function(*arguments)
