"""Warnings that point at the user's own line of code."""

import inspect
import warnings


def warn_user(*messages: str) -> None:
    """Raise each message as a warning, at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("quantile_ensemble"):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, stacklevel=level)
