"""What is left of the teacher in a saved student."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from sklearn.base import BaseEstimator, clone

from quantile_ensemble._interop.contract import predicts_mean
from quantile_ensemble._interop.wrappers import frozen_parts
from quantile_ensemble._typing import Estimator


@dataclass(eq=False, repr=False)
class DiscardedEstimator(BaseEstimator):
    """Stands for a frozen teacher in a student that was saved without it."""

    point: str = "median"

    def fit(self, X: Any = None, y: Any = None) -> NoReturn:
        """Refuse, since there is nothing left to learn from."""
        raise ValueError(
            "This model was saved without its frozen estimator, so it cannot be "
            "fitted again. Give it one: set_params(estimator=...)."
        )


def without_fit(teacher: Estimator) -> Estimator:
    """Return a teacher's parameters alone, or a stand-in if those hold a fit."""
    if frozen_parts(teacher):
        return DiscardedEstimator("mean" if predicts_mean(teacher) else "median")
    with suppress(RuntimeError):  # CatBoost copies its lists, which clone refuses.
        return clone(teacher)
    return teacher
