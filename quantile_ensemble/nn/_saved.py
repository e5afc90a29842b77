"""A distilled net in NumPy, which needs no torch, and is faster for a single row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from quantile_ensemble._typing import FloatArray

N_INCREASING_LAYERS = 2


class SavedNet(NamedTuple):
    """The weights of a ``StudentNetwork``, by their names in that module."""

    arrays: dict[str, FloatArray]
    n_layers: int
    activation: str

    def predict(self, x: FloatArray, rising: FloatArray | None = None) -> FloatArray:
        """Return the mean of the copies' outputs."""
        for i in range(self.n_layers):
            x = _ACTIVATIONS[self.activation](self._affine(f"mlp.layers.{i}", x))
        q = self._affine("head", x)
        if rising is not None:
            for i in range(N_INCREASING_LAYERS):
                total = self._affine(f"increasing.layers.{i}", rising, positive)
                total += self._affine(f"increasing.shifts.{i}", x)
                convex, concave = np.split(total, 2, -1)
                rising = np.concatenate([_elu(convex), -_elu(-concave)], -1)
            q += self._affine(f"increasing.layers.{i + 1}", rising, positive)
        return q.sum(axis=0) / len(q)

    def _affine(
        self, layer: str, x: FloatArray, constrain: Callable[[Any], Any] = np.asarray
    ) -> FloatArray:
        weight, bias = self.arrays[f"{layer}.weight"], self.arrays[f"{layer}.bias"]
        return x @ constrain(weight) + bias


def positive(weight: Any) -> Any:
    """Return weights of one sign. As they do not cancel, they must be small."""
    return abs(weight) / weight.shape[1] ** 0.5


def _elu(x: FloatArray) -> FloatArray:
    return np.maximum(x, 0) + np.expm1(np.minimum(x, 0))


_ACTIVATIONS: dict[str, Callable[[FloatArray], FloatArray]] = {
    "elu": _elu,
    "relu": lambda x: np.maximum(x, 0),
    "silu": lambda x: x * expit(x),
}
