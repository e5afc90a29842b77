"""The cache behind ``memory=``, which serves a result only to the code that made it."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import joblib
import numpy as np
from sklearn.utils.validation import check_memory

from quantile_ensemble._estimator.fingerprint import code_fingerprint
from quantile_ensemble._random import draw_seed

T = TypeVar("T")


@dataclass(frozen=True)
class Cache:
    """The place of one result. Without a ``memory``, nothing is hashed or stored."""

    memory: Any = None
    key: str = ""

    @classmethod
    def open(cls, memory: Any) -> Self:
        """Check the ``memory`` parameter."""
        if memory is None:
            return cls()
        is_path = isinstance(memory, os.PathLike)
        return cls(check_memory(os.fspath(memory) if is_path else memory))

    def of(self, *inputs: Any, code: Any = None) -> "Cache":
        """Narrow the key down by more inputs, and by objects whose code matters too."""
        if self.memory is None:
            return self
        behind = code_fingerprint([code, Cache])  # Our own code always does.
        return Cache(self.memory, joblib.hash((self.key, inputs, code, behind)))

    def get(self) -> Any:
        """Return the stored result, or None."""
        try:
            return self.get_or_make(_give_up)
        except _NotStored:
            return None

    def put(self, result: Any) -> None:
        """Store a result, unless there is one."""
        self.get_or_make(lambda: result)

    def get_or_make(self, make: Callable[[], T]) -> T:
        """Return the stored result, which is made and stored if there is none."""
        if self.memory is None:
            return make()
        return self.memory.cache(_make, ignore=["make"])(self.key, make)

    def seed(self) -> int:
        """Draw one seed for each cache: a new one would never find anything there."""
        return self.of("seed").get_or_make(lambda: draw_seed(np.random.default_rng()))


class _NotStored(Exception):
    """Leaves a cached call without a result to store."""


def _give_up() -> None:
    raise _NotStored


def _make(key: str, make: Callable[[], T]) -> T:
    return make()
