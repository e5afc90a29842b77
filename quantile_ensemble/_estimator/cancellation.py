"""Stop the fits in worker threads when their caller fails or is interrupted.

Ctrl-C reaches only the main thread, and joblib leaves the others running.
"""

import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Self, TypeVar

T = TypeVar("T")
# A forest cannot be stopped, and is not worth a longer wait.
_MAX_WAIT_SECONDS = 2.0
_current: ContextVar["Cancellation | None"] = ContextVar("cancellation", default=None)


class Cancellation:
    """A context whose tasks are told to stop, and awaited, if it ends in an error."""

    def __init__(self) -> None:
        self.parent, self.is_cancelled = _current.get(), False
        self.n_running, self.changed = 0, threading.Condition()

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function as one of the tasks."""
        token = _current.set(self)
        with self.changed:
            self.n_running += 1
        try:
            stop_if_cancelled()
            return function(*arguments)
        finally:
            _current.reset(token)
            with self.changed:
                self.n_running -= 1
                self.changed.notify_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *details: Any) -> None:
        if kind is not None:
            self.is_cancelled = True
            with self.changed:
                self.changed.wait_for(lambda: not self.n_running, _MAX_WAIT_SECONDS)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cancellation, ()  # joblib stops other processes itself.


def stop_if_cancelled(*ignored: Any) -> None:
    """Raise in a task whose result is no longer wanted. Long loops call this."""
    cancellation = _current.get()
    while cancellation is not None:
        if cancellation.is_cancelled:
            raise RuntimeError("The fit was cancelled.")
        cancellation = cancellation.parent
