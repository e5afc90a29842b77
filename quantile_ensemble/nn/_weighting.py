"""Modules that mix forecasts of shape (copies, rows, p, m) under softmax weights."""

import torch
from torch import Tensor, nn

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.nn._layers import MLP, Linear

K = dict(gain=10.0, local=1.0, band=0.3, dist=1.0, dgain=3.0, ggain=1.0, blocal=1.0)


class Logits(nn.Module):
    """Global logits, plus a linear layer on the gate's hidden units if there is one."""

    def __init__(self, n_copies: int, n_hidden: int, start: Tensor) -> None:
        super().__init__()
        self.shared = nn.Parameter(start.repeat(n_copies, 1, 1, 1) / K["gain"])
        self.local = Linear(n_copies, n_hidden, start.numel()) if n_hidden else None

    def forward(self, hidden: Tensor | None = None) -> Tensor:
        logits = K["gain"] * self.shared
        if self.local is None:
            return logits
        return logits + K["local"] * self.local(hidden).unflatten(-1, logits.shape[2:])


class DenseWeighting(nn.Module):
    """The paper's weights: one logit for each, global if there is no gate."""

    def __init__(
        self, n_copies: int, gate: MLP | None, granularity: str, n_models: int, levels: FloatArray
    ) -> None:
        super().__init__()
        self.gate, self.granularity = gate, granularity
        start = torch.zeros(n_models, 1 if granularity == "coarse" else len(levels))
        if granularity == "fine":
            start = _band(levels).repeat(n_models, 1)
        self.logits = Logits(n_copies, gate.width if gate else 0, start)

    def forward(self, forecasts: Tensor, x: Tensor, distance: Tensor) -> Tensor:
        weights = self._softmax(x)
        if self.granularity != "fine":
            return (weights * forecasts).sum(2)
        if self.gate is None:
            return forecasts.flatten(2) @ weights[:, 0]
        return (forecasts.flatten(2)[:, :, None] @ weights)[:, :, 0]

    def weights(self, forecasts: Tensor, x: Tensor, distance: Tensor) -> Tensor:
        """Return (p,), (p, m) or (p, m_in, m_out) weights for each copy and row."""
        weights = self._softmax(x)
        if self.granularity == "fine":
            return weights.unflatten(2, forecasts.shape[2:])
        return weights[..., 0] if self.granularity == "coarse" else weights

    def _softmax(self, x: Tensor) -> Tensor:
        return self.logits(self.gate(x) if self.gate else None).softmax(2)


class SeparableWeighting(nn.Module):
    """Local, fine weights as the product of two softmaxes."""

    basis: Tensor
    band: Tensor

    def __init__(self, gate: MLP, n_models: int, levels: FloatArray) -> None:
        super().__init__()
        self.gate = gate
        self.register_buffer("basis", _cubics(levels))
        self.register_buffer("band", _band(levels))
        start = torch.zeros(n_models, len(self.basis))
        self.model_logits = Logits(gate.n_copies, gate.width, start)
        self.level_logits = Logits(gate.n_copies, gate.width, start)
        self.coupling = nn.Parameter(torch.zeros(gate.n_copies, n_models, 4, 4))
        self.distrust = nn.Parameter(torch.full((gate.n_copies, 1, 1, 1), K["dist"] / K["dgain"]))

    def forward(self, forecasts: Tensor, x: Tensor, distance: Tensor) -> Tensor:
        model_weights, tilt, kernel = self._factors(x, distance)
        mixed = (tilt * forecasts.transpose(1, 2)) @ kernel / (tilt @ kernel)
        return (model_weights * mixed).sum(1)

    def weights(self, forecasts: Tensor, x: Tensor, distance: Tensor) -> Tensor:
        """Return (p, m_in, m_out) weights for each copy and row."""
        model_weights, tilt, kernel = self._factors(x, distance)
        scale = model_weights / (tilt @ kernel)
        return (tilt[..., None] * kernel[:, :, None] * scale[..., None, :]).transpose(1, 2)

    def _factors(self, x: Tensor, distance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        hidden = self.gate(x)
        a = self.model_logits(hidden).transpose(1, 2) @ self.basis
        a = a - K["dgain"] * self.distrust * distance.transpose(1, 2)
        b = K["blocal"] * self.level_logits(hidden).transpose(1, 2) @ self.basis
        g = self.band + K["ggain"] * 10 * self.basis.T @ self.coupling @ self.basis
        g = (g - g.amax(-2, keepdim=True).detach()).clamp(min=-40)
        return a.softmax(1), b.clamp(-15, 15).exp(), g.exp()


def _scores(levels: FloatArray) -> Tensor:
    return torch.special.ndtri(torch.tensor(levels)).float()


def _band(levels: FloatArray) -> Tensor:
    """Return (m_in, m_out) logits that draw each level from the levels near it."""
    scores = _scores(levels)
    return (-0.5 * ((scores[:, None] - scores) / K["band"]) ** 2).clamp(min=-30)


def _cubics(levels: FloatArray) -> Tensor:
    """Return a (4, m) basis of the cubics in Φ⁻¹(τ)."""
    z = _scores(levels)
    z = z / z.abs().max().clamp(min=1)
    return torch.stack([torch.ones_like(z), z, (3 * z**2 - 1) / 2, (5 * z**3 - 3 * z) / 2])
