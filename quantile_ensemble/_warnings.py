"""Warnings that point at the user's own line of code."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A Pipeline or a search may stand between the user and this package.
_LIBRARIES = ("quantile_ensemble", "sklearn", "joblib")
_IS_NESTED = ContextVar("is_nested", default=False)


class ShiftWarning(UserWarning):
    """The rows to predict are unlike the training rows, so intervals may not cover.

    A column has gone missing, holds new categories, or lies outside its training
    range. See :doc:`/reference/shift`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ShiftWarning)  # Refuse such rows.
    """


def warn_user(*messages: str, category: type[Warning] = UserWarning) -> None:
    """Raise each message as a warning, at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, category, stacklevel=level)


@contextmanager
def nested() -> Iterator[None]:
    """Mark the estimators that this thread calls as parts of another of ours."""
    token = _IS_NESTED.set(True)
    try:
        yield
    finally:
        _IS_NESTED.reset(token)


def is_nested() -> bool:
    """Tell whether an outer estimator is at work, which alone judges the rows."""
    return _IS_NESTED.get()
