"""The cache of the members' fits."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import joblib
import numpy as np
from sklearn.utils.validation import check_memory

from quantile_ensemble._estimator.fingerprint import code_fingerprint
from quantile_ensemble._random import draw_seed
from quantile_ensemble._typing import Estimator

T = TypeVar("T")


def open_cache(memory: Any) -> joblib.Memory:
    """Return the cache that the ``memory`` parameter stands for."""
    return check_memory(
        os.fspath(memory) if isinstance(memory, os.PathLike) else memory
    )


def remembered_seed(memory: Any) -> int:
    """Draw a seed once for each cache: a new one would never find the members there."""
    return open_cache(memory).cache(_fresh_seed)()


def call_cached(
    memory: Any,
    function: Callable[..., T],
    models: dict[str, Estimator],
    *arguments: Any,
    **options: Any,
) -> T:
    """Fit some models, unless the same code has done so with the same arguments.

    The ``options`` are no part of the key.
    """
    if memory is None:
        return function(models, *arguments, **options)
    cached = open_cache(memory).cache(_call, ignore=["options"])
    return cached(code_fingerprint(models), function, (models, *arguments), options)


def _call(
    code: str,
    function: Callable[..., T],
    arguments: tuple[Any, ...],
    options: dict[str, Any],
) -> T:
    return function(*arguments, **options)


def _fresh_seed() -> int:
    return draw_seed(np.random.default_rng())
