"""The time that the running fit may take. Long loops ask, and end early if need be."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Deadline:
    """When a fit should end, and whether any loop was cut short for that."""

    moment: float
    has_shortened: bool = False


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def now() -> float:
    """Return the time of day, on which the workers of a cluster agree."""
    return time.time()


@contextmanager
def until(moment: float) -> Iterator[Deadline]:
    """Give the fits in this thread a deadline, which may be infinite."""
    token = _current.set(deadline := Deadline(moment))
    try:
        yield deadline
    finally:
        _current.reset(token)


@contextmanager
def share_of_time(share: float) -> Iterator[None]:
    """Keep one step of a fit to a share of the time that is left."""
    with until(now() + share * seconds_left()) as step:
        yield
    if step.has_shortened:
        note_shortened()


def seconds_left() -> float:
    """Return the time until the deadline, which is infinite if there is none."""
    deadline = _current.get()
    return math.inf if deadline is None else max(deadline.moment - now(), 0)


def note_shortened() -> None:
    """Record that a loop did less than it would have done without the deadline."""
    if (deadline := _current.get()) is not None:
        deadline.has_shortened = True


def must_stop() -> bool:
    """Tell a loop with more to do that its time is up, and record that."""
    if is_up := not seconds_left():
        note_shortened()
    return is_up
