"""The modules of the three base nets."""

import torch
from torch import Tensor

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.nn._layers import HOME, MLP, Linear, Module

_LEVELS_PER_ROW = 4


class GaussianNetwork(Module):
    """CGN: outputs μ(x) and log σ(x)."""

    def __init__(self, mlp: MLP) -> None:
        super().__init__()
        self.mlp, self.head = mlp, Linear(mlp.n_copies, mlp.width, 2)

    def forward(self, x: Tensor) -> Tensor:
        mean, log_std = self.head(self.mlp(x)).unbind(-1)
        return torch.stack([mean, _limited(log_std)], -1)


class SimultaneousNetwork(Module):
    """SQR: outputs the quantile of a row x at a level τ.

    The level enters at the last hidden layer, so the earlier ones run once for a row.
    """

    def __init__(self, mlp: MLP) -> None:
        super().__init__()
        self.mlp = mlp
        n_copies, n_units = mlp.n_copies, max(mlp.width // 4, 8)
        self.from_row = Linear(n_copies, mlp.width, n_units, mlp.noise)
        self.from_level = Linear(n_copies, 1, n_units, mlp.noise)
        self.shape = Linear(n_copies, n_units, 1)
        self.location_scale = Linear(n_copies, mlp.width, 2)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return quantiles and their levels: random in training, else a fixed grid."""
        shape = *x.shape[:2], _LEVELS_PER_ROW
        jitter = (
            self.mlp.noise.uniform(*shape, device=x.device) if self.training else 0.5
        )
        strata = torch.arange(_LEVELS_PER_ROW, dtype=x.dtype, device=x.device)
        strata = strata.expand(shape)
        levels = ((strata + jitter) / _LEVELS_PER_ROW).clamp(1e-4, 1 - 1e-4)
        return self.quantiles(x, levels), levels

    def quantiles(self, x: Tensor, levels: Tensor) -> Tensor:
        """Evaluate at levels of shape (k,) or (copies, rows, k)."""
        hidden = self.mlp(x)
        scores = (
            torch.special.ndtri(levels) if levels.is_cpu else _portable_ndtri(levels)
        )
        scores = scores if scores.ndim == 3 else scores[None, None]
        units = self.from_level(scores.flatten(1)[..., None]).unflatten(
            1, scores.shape[1:]
        )
        units = (units + self.from_row(hidden)[:, :, None]).tanh_()
        deviation = self.shape(units.flatten(1, 2)).view(units.shape[:3])
        location, log_scale = self.location_scale(hidden).split(1, -1)
        return location + _scale(log_scale) * (scores + deviation)


class QuantileNetwork(Module):
    """DQR: one linear output for each level, starting from the marginal quantiles."""

    def __init__(self, mlp: MLP, marginal: FloatArray) -> None:
        super().__init__()
        self.mlp, self.head = mlp, Linear(mlp.n_copies, mlp.width, len(marginal))
        self.head.bias.data += torch.tensor(marginal, **HOME)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.mlp(x))


def _portable_ndtri(levels: Tensor) -> Tensor:
    """Return Φ⁻¹(τ) on any device. Apple's GPUs lack ndtri, which is more exact."""
    return 2**0.5 * torch.erfinv(2 * levels - 1)


def _limited(log_scale: Tensor) -> Tensor:
    """Limit a log scale, but not its gradient, by which it can come back."""
    return log_scale.detach().clamp(-9, 4) + (log_scale - log_scale.detach())


def _scale(log_scale: Tensor) -> Tensor:
    """Return a scale whose gradient stays, so that it cannot collapse for good."""
    scale = log_scale.detach().clamp(-9, 4).exp()
    return scale + (log_scale - log_scale.detach()) * scale.clamp(min=0.5)
