"""Modules that mix forecasts of shape (copies, rows, p, m) under softmax weights."""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor, nn

from quantile_ensemble._maths.levels import interpolate, nearest, subsample_levels
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.nn._layers import HOME, MLP, Linear, Module

# Global logits have far to go, and learn this much faster than a layer's weights.
_GAIN = 6.0
_BAND_WIDTH = 0.25
_N_ANCHORS = 21
_TINY = 1e-15


class Logits(Module):
    """Global logits, plus a local part that starts at zero if there is a gate."""

    def __init__(self, n_copies: int, gate: MLP | None, start: Tensor) -> None:
        super().__init__()
        self.shared = nn.Parameter(start.repeat(n_copies, 1, 1, 1) / _GAIN)
        self.local = Linear(n_copies, gate.width, start.numel()) if gate else None

    def forward(self, hidden: Tensor | None) -> Tensor:
        logits = _GAIN * self.shared
        if self.local is None:
            return logits
        return logits + self.local(hidden).unflatten(-1, logits.shape[2:])


class Weighting(Module):
    """Renormalizes a subclass's weights over the models that are present."""

    def forward(
        self, forecasts: Tensor, x: Tensor, present: Tensor | None = None
    ) -> Tensor:
        if present is None:
            return self.mix(forecasts, x)
        # The mix is linear. An absent model's place holds a fallback of tiny weight.
        shares = (present[..., None] + _TINY).expand_as(forecasts)
        return self.mix(forecasts * shares, x) / self.mix(shares, x)

    def weights(
        self, forecasts: Tensor, x: Tensor, present: Tensor | None = None
    ) -> Tensor:
        """Return (p,), (p, m) or (p, m_in, m_out) weights for each copy and row."""
        weights = self.all_weights(forecasts, x)
        if present is None:
            return weights
        weights = (weights + 1e-300) * present.view(
            *present.shape, *[1] * (weights.ndim - 3)
        )
        return weights / weights.sum((2, 3) if weights.ndim == 5 else 2, keepdim=True)

    def mix(self, forecasts: Tensor, x: Tensor) -> Tensor:
        """Combine all the models."""
        raise NotImplementedError

    def all_weights(self, forecasts: Tensor, x: Tensor) -> Tensor:
        """Return the weights of all the models."""
        raise NotImplementedError


class DenseWeighting(Weighting):
    """The paper's weights: a logit for each, which is global if there is no gate."""

    def __init__(
        self,
        n_copies: int,
        gate: MLP | None,
        granularity: str,
        model_logits: FloatArray,
        levels: FloatArray,
    ) -> None:
        super().__init__()
        self.gate, self.granularity = gate, granularity
        start = torch.tensor(model_logits[:, None], **HOME)
        if granularity == "fine":
            start = (start[:, None] + _band(levels)).flatten(0, 1)
        elif granularity == "medium":
            start = start.repeat(1, len(levels))
        self.logits = Logits(n_copies, gate, start)

    def mix(self, forecasts: Tensor, x: Tensor) -> Tensor:
        weights = self._softmax(x)
        if self.granularity != "fine":
            return (weights * forecasts).sum(2)
        if self.gate is None:
            return forecasts.flatten(2) @ weights[:, 0]
        return (forecasts.flatten(2)[:, :, None] @ weights)[:, :, 0]

    def all_weights(self, forecasts: Tensor, x: Tensor) -> Tensor:
        weights = self._softmax(x)
        if self.granularity == "fine":
            return weights.unflatten(2, forecasts.shape[2:])
        return weights[..., 0] if self.granularity == "coarse" else weights

    @torch.no_grad()
    def merge_copies(self) -> None:
        """Replace the copies of global weights by their mean."""
        logs = (_GAIN * self.logits.shared).log_softmax(2)
        self.logits.shared.data = logs.logsumexp(0, keepdim=True) / _GAIN

    def _softmax(self, x: Tensor) -> Tensor:
        return self.logits(self.gate(x) if self.gate else None).softmax(2)


class SeparableWeighting(Weighting):
    """Local, fine weights softmax_j(a[j, τ](x)) · softmax_ν(G[j, ν, τ] + b[j, ν](x)).

    The second softmax is a ratio of two matrix products, so no tensor has an entry for
    each weight. a, b and G's departure from a band are cubics in the normal scores.

    Many levels are first pooled to a few anchors, and the result is interpolated back.
    """

    basis: Tensor
    band: Tensor
    pool: Tensor
    spread: Tensor

    def __init__(self, gate: MLP, model_logits: FloatArray, levels: FloatArray) -> None:
        super().__init__()
        self.gate, n_models = gate, len(model_logits)
        anchors = subsample_levels(levels, _N_ANCHORS)
        if len(anchors) < len(levels):
            spread = interpolate(np.eye(len(anchors)), anchors, levels).clip(0, 1)
            pool = spread.T * np.gradient(ndtri(levels))[:, None]
            # An anchor with no level near it, or at an end, takes the nearest alone.
            for i in {0, len(anchors) - 1, *np.flatnonzero(pool.sum(axis=0) < 1e-9)}:
                pool[:, i] = np.arange(len(levels)) == nearest(levels, anchors)[i]
            self.register_buffer("pool", torch.tensor(pool / pool.sum(axis=0), **HOME))
            self.register_buffer("spread", torch.tensor(spread, **HOME))
            levels = anchors
        self.register_buffer("basis", _cubics(levels))
        self.register_buffer("band", _band(levels))
        start = torch.tensor(np.pad(model_logits[:, None], [(0, 0), (0, 3)]), **HOME)
        self.model_logits = Logits(gate.n_copies, gate, start)
        self.level_logits = Logits(
            gate.n_copies, gate, torch.zeros(n_models, 4, **HOME)
        )
        self.coupling = nn.Parameter(torch.zeros(gate.n_copies, n_models, 4, 4, **HOME))

    def mix(self, forecasts: Tensor, x: Tensor) -> Tensor:
        model_weights, tilt, kernel = self._factors(x)
        is_pooled = hasattr(self, "pool")
        forecasts = forecasts @ _convex(self.pool) if is_pooled else forecasts
        mixed = (tilt * forecasts.transpose(1, 2)) @ kernel / (tilt @ kernel)
        q = (model_weights * mixed).sum(1)
        return q @ _convex(self.spread) if is_pooled else q

    def all_weights(self, forecasts: Tensor, x: Tensor) -> Tensor:
        model_weights, tilt, kernel = self._factors(x)
        scale = model_weights / (tilt @ kernel)
        weights = tilt[..., None] * kernel[:, :, None] * scale[..., None, :]
        if hasattr(self, "pool"):
            weights = _convex(self.pool) @ weights @ _convex(self.spread)
        return weights.transpose(1, 2)

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return softmax(a), exp(b) and exp(G), with the models on the second axis."""
        hidden = self.gate(x)
        # The limits keep every product clear of overflow and of slow denormal numbers.
        a = self.model_logits(hidden).clamp(-20, 20).transpose(1, 2) @ self.basis
        b = self.level_logits(hidden).clamp(-4, 4).transpose(1, 2) @ self.basis
        g = self.band + self.basis.T @ (_GAIN * self.coupling) @ self.basis
        g = (g - g.detach().amax(-2, keepdim=True)).clamp(min=-35)
        return a.softmax(1), b.exp(), g.exp()


def _convex(matrix: Tensor) -> Tensor:
    """Make columns that were rounded to float32 sum to one again."""
    return matrix / matrix.sum(0)


def _scores(levels: FloatArray) -> Tensor:
    return torch.special.ndtri(torch.tensor(levels, device="cpu")).float()


def _band(levels: FloatArray) -> Tensor:
    """Return (m_in, m_out) logits that draw each level from the levels near it."""
    scores = _scores(levels)
    # Without each level's cell, the crowded middle would pull the tails inward.
    cells = torch.gradient(scores)[0] if len(scores) > 1 else torch.ones(1, **HOME)
    closeness = -0.5 * ((scores[:, None] - scores) / _BAND_WIDTH) ** 2
    # Bounded, so that training can still bring in a neighbour on a coarse grid.
    places = torch.arange(len(scores), **HOME)
    floor = -4.0 * (places[:, None] - places).abs()
    return (cells.clamp(min=1e-9).log()[:, None] + closeness.maximum(floor)).clamp(
        min=-30
    )


def _cubics(levels: FloatArray) -> Tensor:
    """Return a (4, m) Legendre basis of the cubics in Φ⁻¹(τ)."""
    z = _scores(levels)
    z = z / z.abs().max().clamp(min=1)
    return torch.stack(
        [torch.ones_like(z), z, (3 * z**2 - 1) / 2, (5 * z**3 - 3 * z) / 2]
    )
