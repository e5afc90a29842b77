"""The cache of the members' fits."""

import os
from collections.abc import Sequence
from typing import Any

import joblib
import numpy as np
from sklearn.utils.validation import check_memory

from quantile_ensemble._estimator.fingerprint import code_fingerprint
from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble.stacking._cross_fit import Fit, Plan, cross_fit


def open_cache(memory: Any) -> joblib.Memory:
    """Return the cache that the ``memory`` parameter stands for."""
    return check_memory(
        os.fspath(memory) if isinstance(memory, os.PathLike) else memory
    )


def remembered_seed(memory: Any) -> int:
    """Draw a seed once for each cache: a new one would never find the members there."""
    return open_cache(memory).cache(_fresh_seed)()


def cached_cross_fit(
    memory: Any,
    models: dict[str, Estimator],
    data: Data,
    plans: Sequence[Plan],
    levels: FloatArray,
    **options: Any,
) -> list[dict[str, Fit]]:
    """Cross-fit, unless the same code has done so with the same arguments."""
    if memory is None:
        return cross_fit(models, data, plans, levels, **options)
    cached = open_cache(memory).cache(_cross_fit_by, ignore=["options"])
    return cached(code_fingerprint(models), (models, data, plans, levels), options)


def _cross_fit_by(
    code: str, arguments: tuple[Any, ...], options: dict[str, Any]
) -> list[dict[str, Fit]]:
    return cross_fit(*arguments, **options)


def _fresh_seed() -> int:
    return draw_seed(np.random.default_rng())
