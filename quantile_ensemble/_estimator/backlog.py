"""Work that a fit puts off, for the cores that a later stage would leave idle."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager


class Backlog:
    """Tasks that may wait. Without a spare thread, each is done when it is added."""

    def __init__(self, n_threads: int = 0) -> None:
        self.n_threads = n_threads
        self.tasks: list[Callable[[], None]] = []

    def add(self, task: Callable[[], None]) -> None:
        """Have a task done, at the latest by the end of ``worked_off``."""
        if self.n_threads:
            self.tasks.append(task)
        else:
            task()

    @contextmanager
    def worked_off(self) -> Iterator[None]:
        """Do the tasks while the caller does something else."""
        pool = ThreadPoolExecutor(max(self.n_threads, 1))
        try:
            futures = [pool.submit(task) for task in self.tasks]
            yield
            for future in futures:
                future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Backlog, ()  # Another process could not hand its tasks back.
