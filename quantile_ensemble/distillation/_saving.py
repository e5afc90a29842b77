"""What is left of the teacher in a saved student."""

import pickle
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from sklearn.base import BaseEstimator, clone

from quantile_ensemble._interop.contract import predicts_mean
from quantile_ensemble._interop.wrappers import frozen_parts
from quantile_ensemble._typing import Estimator


@dataclass(eq=False, repr=False)
class DiscardedEstimator(BaseEstimator):
    """Stands for a teacher that was frozen, or whose libraries are not installed."""

    point: str = "median"

    def fit(self, X: Any = None, y: Any = None) -> NoReturn:
        """Refuse, since there is nothing left to learn from."""
        raise ValueError(
            "This model was saved without its frozen estimator, or loaded without that "
            "estimator's libraries, so it cannot be fitted again. Give it one: "
            "set_params(estimator=...)."
        )


def seal_teacher(teacher: Estimator) -> tuple[Estimator, bytes]:
    """Return a stand-in, and the teacher's parameters as a pickle of their own.

    Their classes may need torch or LightGBM, which the student does not.
    """
    stand_in = DiscardedEstimator("mean" if predicts_mean(teacher) else "median")
    if frozen_parts(teacher):
        return stand_in, b""
    with suppress(RuntimeError):  # CatBoost copies its lists, which clone refuses.
        teacher = clone(teacher)
    try:
        return stand_in, pickle.dumps(teacher)
    except (AttributeError, pickle.PicklingError):  # cloudpickle may yet save a lambda.
        return teacher, b""


def open_teacher(stand_in: Estimator, sealed: bytes) -> Estimator:
    """Return the teacher, if it was saved and its classes can be imported."""
    with suppress(AttributeError, ImportError):
        return pickle.loads(sealed) if sealed else stand_in
    return stand_in
