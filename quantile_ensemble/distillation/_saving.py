"""What is left of the teacher in a saved student."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NoReturn, Self, SupportsIndex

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


@dataclass(eq=False)
class SavedTeacher:
    """A teacher's parameters, which pickle saves as a pickle of their own.

    Their classes may need torch or LightGBM, which the student does not. skops does not
    call ``__reduce_ex__``, so its files hold no pickle, and it can audit the teacher.
    """

    estimator: Estimator

    @classmethod
    def of(cls, teacher: Estimator) -> Self:
        """Keep a teacher's parameters alone, or a stand-in if those hold a fit."""
        if frozen_parts(teacher):
            return cls(_stand_in(teacher))
        with suppress(RuntimeError):  # CatBoost copies its lists, which clone refuses.
            teacher = clone(teacher)
        return cls(teacher)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        try:
            sealed = pickle.dumps(self.estimator)
        except (AttributeError, pickle.PicklingError):  # cloudpickle may save a lambda.
            return SavedTeacher, (self.estimator,)
        return open_teacher, (_stand_in(self.estimator), sealed)


def open_teacher(stand_in: Estimator, sealed: bytes) -> SavedTeacher:
    """Return the teacher, if its classes can be imported."""
    with suppress(AttributeError, ImportError):
        return SavedTeacher(pickle.loads(sealed))
    return SavedTeacher(stand_in)


@contextmanager
def optional_attribute(name: str) -> Iterator[None]:
    """Report an attribute whose library is missing as absent, so that ``dir`` works."""
    try:
        yield
    except ImportError as error:
        raise AttributeError(f"{name} needs torch and skorch. {error}") from error


def _stand_in(teacher: Estimator) -> DiscardedEstimator:
    return DiscardedEstimator("mean" if predicts_mean(teacher) else "median")
