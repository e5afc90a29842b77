"""Pass many rows through a booster's trees a few at a time, which then stay cached."""

from weakref import WeakKeyDictionary

import lightgbm as lgb
import numpy as np

from quantile_ensemble._typing import FloatArray

_MANY_ROWS, _TREES_AT_ONCE = 1000, 25
# Kept beside the models, so that a prediction changes none and a pickle holds no copy.
_blocks: WeakKeyDictionary[lgb.Booster, list[lgb.Booster]] = WeakKeyDictionary()


def predict_in_blocks(
    booster: lgb.Booster, features: FloatArray, n_threads: int
) -> FloatArray:
    """Return what ``booster.predict`` does, but for rounding."""
    n_rows, n_columns = features.shape
    size = max(_TREES_AT_ONCE, n_columns)  # Each call copies each row.
    is_worth_it = n_rows >= _MANY_ROWS and booster.num_trees() > size
    parts = _split(booster, size) if is_worth_it else [booster]
    return np.sum([part.predict(features, num_threads=n_threads) for part in parts], 0)


def _split(booster: lgb.Booster, size: int) -> list[lgb.Booster]:
    """Make a booster of each block.

    ``predict`` takes a range of trees too, but notes it in the booster. So two threads
    would get each other's trees.
    """
    if booster not in _blocks:
        _blocks[booster] = [
            lgb.Booster(model_str=booster.model_to_string(size, start))
            for start in range(0, booster.num_trees(), size)
        ]
    return _blocks[booster]
