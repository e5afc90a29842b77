"""Losses. A criterion maps (output, y, weight) to a loss for each row."""

import torch
from torch import Tensor, nn

from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.nn import _isotonic
from quantile_ensemble.nn._layers import HOME

_PENALIZED_ROWS = 24


def pinball(y: Tensor, q: Tensor, levels: Tensor) -> Tensor:
    """Return the mean over levels of ψ_τ(y - q), for each row."""
    error = y[..., None] - q
    slope = error.detach().sign().mul_(0.5).add_(levels - 0.5)
    return (error * slope).mean(-1)


def pairwise_crossing_penalty(q: Tensor, margin: float) -> Tensor:
    """Return the mean over pairs τ < τ' of (q_τ - q_τ' + δ)+, for each row."""
    n_levels = q.shape[-1]
    violations = (q[..., :, None] - q[..., None, :] + margin).relu().triu(1)
    return violations.sum((-2, -1)) / (n_levels * (n_levels - 1) / 2)


def sorted_crossing_penalty(h: Tensor) -> Tensor:
    """Return the mean over pairs i < j of (h_i - h_j)+, for each row, by one sort.

    The sum is ½ Σ_k (2k - m - 1)(sort(h)_k - h_k), which is Σ_k (rank(h_k) - k) h_k.
    """
    n_levels = h.shape[-1]
    order = _isotonic.argsort(h)
    positions = torch.arange(n_levels, dtype=h.dtype, device=h.device)
    ranks = torch.empty_like(h).scatter_(-1, order, positions.expand(h.shape))
    return ((ranks - positions) * h).sum(-1) / (n_levels * (n_levels - 1) / 2)


class GaussianLoss(nn.Module):
    """The negative log-likelihood of an output (μ, log σ), up to a constant.

    In training each row counts σ times (Seitzer et al., 2022). Otherwise a net explains
    the rows that it fits badly by a large σ, and then never learns their mean.
    """

    def forward(self, output: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        mean, log_std = output.unbind(-1)
        if self.training:
            weight = weight * log_std.detach().exp()
        return weight * (log_std + 0.5 * ((y - mean) * (-log_std).exp()) ** 2)


class SampledPinballLoss(nn.Module):
    """The pinball loss of an output (quantiles, the levels that they were drawn at)."""

    def forward(
        self, output: tuple[Tensor, Tensor], y: Tensor, weight: Tensor
    ) -> Tensor:
        return weight * pinball(y, *output)


class NonCrossingLoss(nn.Module):
    """The pinball loss at fixed levels, plus in training the crossing penalty.

    ``residual_quantiles`` makes the margin adaptive: δ0 times their differences. The
    penalty also counts rows of weight zero, which are the unlabeled ones.
    """

    levels: Tensor
    offsets: Tensor

    def __init__(
        self,
        levels: FloatArray,
        penalty: float,
        margin: float,
        residual_quantiles: FloatArray | None,
        operator: str | None,
    ) -> None:
        super().__init__()
        is_adaptive = residual_quantiles is not None
        offsets = (
            0 * levels if residual_quantiles is None else margin * residual_quantiles
        )
        self.register_buffer("levels", torch.tensor(levels, **HOME))
        self.register_buffer("offsets", torch.tensor(offsets, **HOME))
        self.penalty = penalty if len(levels) > 1 else 0
        self.fixed_margin = 0 if is_adaptive else margin
        self.operator, self.middle = operator, median_index(levels)

    def forward(self, q: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        loss = weight * pinball(y, self._make_isotonic(q), self.levels)
        if not (self.training and self.penalty):
            return loss
        # A batch is a random sample, so its first rows estimate the costly penalty.
        few = q[:, :_PENALIZED_ROWS] if q.ndim == 3 else q
        if self.fixed_margin:
            crossing = pairwise_crossing_penalty(few, self.fixed_margin)
        else:
            crossing = sorted_crossing_penalty(few - self.offsets)
        first = weight[..., : crossing.shape[-1]]
        counts = torch.where(first > 0, first, 1.0)
        return loss + self.penalty * (counts * crossing).mean()

    def _make_isotonic(self, q: Tensor) -> Tensor:
        if self.operator == "minmax":
            return _isotonic.minmax_sweep(q, self.middle)
        if self.operator == "pava":
            return _isotonic.pava(q)
        return _isotonic.sort(q) if self.operator == "sort" else q
