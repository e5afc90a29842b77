"""The net that learns from a teacher's distributions, and its loss."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.nn._layers import HOME, MLP, Linear, Module, Noise
from quantile_ensemble.nn._networks import QuantileNetwork


class IncreasingLinear(Linear):
    """An affine map that never falls as an input rises."""

    def forward(self, x: Tensor) -> Tensor:
        weight = _positive(self.weight)
        return torch.baddbmm(self.bias, x.expand(len(weight), -1, -1), weight)


class IncreasingNetwork(Module):
    """Outputs that never fall as ``rising`` rises, and depend freely on ``context``.

    Half the units are convex and half concave (Runje and Shankaranarayana, 2023).
    """

    def __init__(
        self, n_copies: int, n_context: int, sizes: list[int], noise: Noise
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            IncreasingLinear(n_copies, *pair, noise) for pair in pairwise(sizes)
        )
        self.shifts = nn.ModuleList(
            Linear(n_copies, n_context, size, noise) for size in sizes[1:-1]
        )

    def forward(self, rising: Tensor, context: Tensor) -> Tensor:
        for layer, shift in zip(self.layers, self.shifts, strict=False):
            convex, concave = (layer(rising) + shift(context)).chunk(2, -1)
            elu = nn.functional.elu
            rising = torch.cat([elu(convex), -elu(-concave)], -1)
        return self.layers[-1](rising)


class StudentNetwork(QuantileNetwork):
    """One output for each level. None of them falls as one of ``rising`` rises."""

    def __init__(self, mlp: MLP, marginal: FloatArray, n_rising: int) -> None:
        super().__init__(mlp, marginal)
        if n_rising:
            sizes = [n_rising, *[2 * -(-mlp.width // 4)] * 2, len(marginal)]
            self.increasing = IncreasingNetwork(
                mlp.n_copies, mlp.width, sizes, mlp.noise
            )

    def forward(self, x: Tensor, rising: Tensor | None = None) -> Tensor:
        hidden = self.mlp(x)
        q = self.head(hidden)
        return q if rising is None else q + self.increasing(rising, hidden)

    def predict(self, x: FloatArray, rising: FloatArray | None = None) -> FloatArray:
        """Average a fitted net's copies in NumPy, as torch is slow for a single row."""
        activation = _ACTIVATIONS[type(self.mlp.activation)]
        for layer in self.mlp.layers:
            x = activation(_affine(layer, x))
        q = _affine(self.head, x)
        if rising is not None:
            *layers, last = self.increasing.layers
            for layer, shift in zip(layers, self.increasing.shifts, strict=True):
                convex, concave = np.split(
                    _affine(layer, rising) + _affine(shift, x), 2, -1
                )
                rising = np.concatenate([_elu(convex), -_elu(-concave)], -1)
            q += _affine(last, rising)
        return q.sum(axis=0) / len(q)


def _affine(layer: Any, x: FloatArray) -> FloatArray:
    weight = layer.weight.numpy()
    if isinstance(layer, IncreasingLinear):
        weight = _positive(weight)
    return x @ weight + layer.bias.numpy()


def _positive(weight: Any) -> Any:
    # Weights of one sign do not cancel, so they must be smaller than usual.
    return abs(weight) / weight.shape[1] ** 0.5


def _elu(x: FloatArray) -> FloatArray:
    return np.maximum(x, 0) + np.expm1(np.minimum(x, 0))


_ACTIVATIONS: dict[type, Callable[[FloatArray], FloatArray]] = {
    nn.ELU: _elu,
    nn.ReLU: lambda x: np.maximum(x, 0),
    nn.SiLU: lambda x: x * expit(x),
}


class ExpectedPinballLoss(nn.Module):
    """The pinball loss that is expected if a row's target is drawn from some values.

    The values are the teacher's quantiles, in order, and each has its probability.
    """

    levels: Tensor
    emphasis: Tensor
    probabilities: Tensor
    cumulative: Tensor

    def __init__(self, levels: FloatArray, probabilities: FloatArray) -> None:
        super().__init__()
        # The outer levels have small gradients, and would be learned last.
        emphasis = (4 * levels * (1 - levels)) ** -0.5
        for name, values in {
            "levels": levels,
            "emphasis": emphasis / emphasis.sum(),
            "probabilities": probabilities,
            "cumulative": [0, *probabilities.cumsum()],
        }.items():
            self.register_buffer(name, torch.tensor(values, **HOME))

    def forward(self, q: Tensor, values: Tensor, weight: Tensor) -> Tensor:
        n_below = torch.searchsorted(values, q.detach())
        sums = nn.functional.pad((values * self.probabilities).cumsum(-1), (1, 0))
        shortfall = self.cumulative[n_below] * q - sums.gather(-1, n_below)
        loss = shortfall + self.levels * (sums[..., -1:] - q)
        return weight * (loss * self.emphasis).sum(-1)
