"""Layers with a leading axis of independent copies, which train as one product."""

import copy
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

# Spelled out wherever a tensor is made, since torch's defaults belong to the user.
HOME: dict[str, Any] = {"dtype": torch.float32, "device": "cpu"}


class Module(nn.Module):
    """A module that is saved as NumPy arrays, which every serializer can restore."""

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {
            kind: {name: t.detach().cpu().numpy() for name, t in state[kind].items()}
            for kind in ("_parameters", "_buffers")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        def restore(kind: str) -> dict[str, Tensor]:
            arrays = state[kind].items()
            return {k: torch.asarray(a, device="cpu", copy=True) for k, a in arrays}

        parameters = {
            name: nn.Parameter(tensor, requires_grad=False)
            for name, tensor in restore("_parameters").items()
        }
        tensors = {"_parameters": parameters, "_buffers": restore("_buffers")}
        super().__setstate__(state | tensors)


class Noise:
    """Random numbers from a seed of our own, on whichever device needs them."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.generators: dict[torch.device, torch.Generator] = {}

    def uniform(self, *shape: int, device: torch.device | str = "cpu") -> Tensor:
        """Draw from [0, 1)."""
        device = torch.device(device)
        if device not in self.generators:
            try:
                generator = torch.Generator(device)
            except RuntimeError:  # The device has none of its own.
                generator = torch.Generator()
            self.generators[device] = generator.manual_seed(self.seed)
        return torch.rand(
            shape, generator=self.generators[device], device=device, dtype=torch.float32
        )

    def __reduce__(self) -> tuple[type, tuple[int]]:
        # A generator is tied to its device, and a fitted model draws nothing.
        return Noise, (self.seed,)


class Linear(Module):
    """An affine map of (copies, rows, n_in). It starts at zero if given no noise."""

    def __init__(
        self, n_copies: int, n_in: int, n_out: int, noise: Noise | None = None
    ) -> None:
        super().__init__()
        weight, bias = (
            torch.zeros(n_copies, n_in, n_out, **HOME),
            torch.zeros(n_copies, 1, n_out, **HOME),
        )
        if noise is not None:
            weight = (2 * noise.uniform(*weight.shape) - 1) / n_in**0.5
            bias = (2 * noise.uniform(*bias.shape) - 1) / n_in**0.5
        self.weight, self.bias = nn.Parameter(weight), nn.Parameter(bias)

    def forward(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, x.expand(len(self.weight), -1, -1), self.weight)


class MLP(Module):
    """Hidden layers, from (copies, rows, n_in) to (copies, rows, width)."""

    def __init__(
        self,
        n_copies: int,
        n_in: int,
        n_layers: int,
        width: int,
        dropout: float,
        activation: str,
        noise: Noise,
    ) -> None:
        super().__init__()
        sizes = [n_in] + [width] * n_layers
        self.layers = nn.ModuleList(
            Linear(n_copies, *pair, noise) for pair in pairwise(sizes)
        )
        self.activation = {"elu": nn.ELU, "relu": nn.ReLU, "silu": nn.SiLU}[
            activation
        ]()
        self.n_copies, self.width = n_copies, width
        self.dropout, self.noise = dropout, noise

    @torch.no_grad()
    def zero_copies(self, n_copies: int) -> None:
        """Make the first copies output zero."""
        for parameter in self.layers[-1].parameters():
            parameter[:n_copies] = 0

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = self.activation(layer(x))
            if self.training and self.dropout:
                is_kept = self.noise.uniform(*x.shape, device=x.device) >= self.dropout
                x = x * (is_kept.to(x.dtype) / (1 - self.dropout))
        return x


def for_prediction(module: nn.Module) -> nn.Module:
    """Move a module to the CPU, where any pickle loads, and convert it to float64.

    In float64, a row's result does not depend on its batch.
    """
    module.zero_grad()
    # The two steps are apart, since Apple's GPUs have no float64.
    return module.to("cpu").double().eval().requires_grad_(False)


def select_copies(module: nn.Module, copies: slice) -> nn.Module:
    """Return a fitted module with only some of its copies."""
    selected = copy.deepcopy(module)
    for parameter in selected.parameters():
        parameter.data = parameter.data[copies]
    return selected
