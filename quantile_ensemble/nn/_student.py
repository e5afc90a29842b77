"""The net that learns from a teacher's distributions, and its loss."""

from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.nn._layers import HOME, MLP, Linear, Module, Noise
from quantile_ensemble.nn._networks import QuantileNetwork
from quantile_ensemble.nn._saved import N_INCREASING_LAYERS, SavedNet, positive


class IncreasingLinear(Linear):
    """An affine map that never falls as an input rises."""

    def forward(self, x: Tensor) -> Tensor:
        weight = positive(self.weight)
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
            sizes = [
                n_rising,
                *[2 * -(-mlp.width // 4)] * N_INCREASING_LAYERS,
                len(marginal),
            ]
            self.increasing = IncreasingNetwork(
                mlp.n_copies, mlp.width, sizes, mlp.noise
            )

    def forward(self, x: Tensor, rising: Tensor | None = None) -> Tensor:
        hidden = self.mlp(x)
        q = self.head(hidden)
        return q if rising is None else q + self.increasing(rising, hidden)

    @classmethod
    def around(cls, saved: SavedNet) -> Self:
        """Return the fitted module whose weights are these very arrays."""
        arrays = saved.arrays
        n_copies, n_inputs, width = arrays["mlp.layers.0.weight"].shape
        mlp = MLP(
            n_copies, n_inputs, saved.n_layers, width, 0, saved.activation, Noise(0)
        )
        rising = arrays.get("increasing.layers.0.weight")
        n_rising = 0 if rising is None else rising.shape[1]
        module = cls(mlp, arrays["head.bias"][0, 0], n_rising)
        for name, parameter in module.named_parameters():
            parameter.data = torch.from_numpy(np.require(arrays[name], None, "W"))
        return module.eval().requires_grad_(False)

    def saved(self) -> SavedNet:
        """Return a fitted module's weights, as NumPy's views of them."""
        arrays = {name: each.numpy() for name, each in self.named_parameters()}
        activation = type(self.mlp.activation).__name__.lower()
        return SavedNet(arrays, len(self.mlp.layers), activation)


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
