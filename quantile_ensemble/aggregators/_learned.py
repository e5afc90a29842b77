"""Aggregators whose softmax weights are learned on the pinball loss."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from torch import nn

from quantile_ensemble._data import Data
from quantile_ensemble._docstrings import with_shared_parameters
from quantile_ensemble._encoding import TableEncoder
from quantile_ensemble._levels import median_index
from quantile_ensemble._parameters import Count, NonNegative, Positive
from quantile_ensemble._scaling import RobustScale, drop_rounding_noise
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.aggregators._base import Aggregator
from quantile_ensemble.nn._mixins import LayersMixin, NonCrossingMixin
from quantile_ensemble.nn._training import evaluate
from quantile_ensemble.nn._weighting import DenseWeighting, SeparableWeighting

Granularity: TypeAlias = Literal["coarse", "medium", "fine"]
_MAX_PARAMETERS = 200_000_000
G = dict(feat=1.0, summ=1.0)


@dataclass(eq=False, repr=False, kw_only=True)
class LearnedAggregator(NonCrossingMixin, Aggregator):
    """Train a weighting module on forecasts that are centred row by row."""

    patience: Count = 100

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._check_size(self.n_models or 1)

    def _check_size(self, n_models: int) -> None:
        if (size := self._size(n_models, len(self._grid()))) > _MAX_PARAMETERS:
            raise ValueError(
                f"These weights need {size:,} parameters, and the limit is "
                f"{_MAX_PARAMETERS:,}. Use fewer quantiles, a coarser granularity or "
                "head='separable'."
            )

    def _automatic(self, n_rows: int) -> dict[str, float]:
        return super()._automatic(n_rows) | {
            "batch_size": int(np.clip(2 * np.sqrt(n_rows), 32, 128)),
            "max_steps": int(np.clip(5 * np.sqrt(n_rows), 150, 1500)),
        }

    def _fit_forecasts(self, forecasts: FloatArray, data: Data, rng: np.random.Generator) -> None:
        self._check_size(forecasts.shape[1])
        self._scale_ = RobustScale(data.y)
        self._fit_gate(forecasts, data, rng)
        inputs, center = self._inputs(forecasts, data.X)
        y = drop_rounding_noise(self._scale_.apply(data.y) - center)
        medians = inputs["forecasts"][:, :, median_index(self.quantiles_)]
        criterion = self._make_loss(y - medians.mean(axis=1), data.weight)
        if data.unlabeled is not None:
            more, _ = self._inputs(*self._unstack(data.unlabeled))
            inputs = {name: np.concatenate([inputs[name], more[name]]) for name in inputs}
        module = self._build(len(data), forecasts.shape[1], inputs["x"].shape[1], rng)
        self._train(module, criterion, inputs, replace(data, y=y), rng)

    def _inputs(self, forecasts: FloatArray, features: Table) -> tuple[dict[str, FloatArray], FloatArray]:
        """Return the module's inputs, and the centre that was taken off each row."""
        scaled = self._scale_.apply(forecasts)
        consensus = np.median(scaled, axis=1, keepdims=True)
        center = consensus[:, 0, median_index(self.quantiles_)]
        gap = np.abs(scaled - consensus)
        inputs = {
            "forecasts": drop_rounding_noise(scaled - center[:, None, None]),
            "x": self._gate_input(scaled, features),
            "distance": np.log1p(gap / (np.median(gap, axis=1, keepdims=True).mean(axis=2, keepdims=True) + 1e-6)),
        }
        return inputs, center

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        inputs, center = self._inputs(forecasts, features)
        q = evaluate(self.module_, inputs, self._row_size(*forecasts.shape[1:]))
        return self._scale_.invert(self._make_isotonic(q) + center[:, None])

    def _evaluate_weights(self, forecasts: FloatArray, features: Table) -> FloatArray:
        inputs, _ = self._inputs(forecasts, features)
        return evaluate(self.module_, inputs, forecasts[0].size * forecasts.shape[2], "weights")

    def _row_size(self, n_models: int, n_levels: int) -> int:
        return n_models * n_levels

    def _size(self, n_models, n_levels):
        return 0

    def _fit_gate(self, forecasts, data, rng):
        pass

    def _gate_input(self, scaled, features):
        return np.empty((len(scaled), 0))


@dataclass(eq=False, repr=False, kw_only=True)
class GlobalAggregator(LearnedAggregator):
    granularity: Granularity = "medium"

    def _build(self, n_rows, n_models, n_inputs, rng):
        return DenseWeighting(self._setting("n_copies", n_rows), None, self.granularity, n_models, self.quantiles_)


@dataclass(eq=False, repr=False, kw_only=True)
class LocalAggregator(LayersMixin, LearnedAggregator):
    granularity: Granularity = "medium"
    head: Literal["separable", "dense"] = "separable"

    def _summary(self, scaled):
        med = scaled[:, :, median_index(self.quantiles_)]
        c = np.median(med, axis=1, keepdims=True)
        w = scaled.std(axis=2) + 1e-4
        u = np.median(w, axis=1, keepdims=True)
        return np.hstack([c, np.log(u), np.log(w / u), np.arcsinh((med - c) / u)])

    def _fit_gate(self, forecasts, data, rng):
        self._encoder_ = None
        if data.X is not None:
            self._encoder_ = TableEncoder(use_target=False)
            self._encoder_.fit_transform(data, rng)
        self._summary_scale_ = RobustScale(self._summary(self._scale_.apply(forecasts)))

    def _gate_input(self, scaled, features):
        s = self._summary_scale_
        x = G["summ"] * s.compress(s.apply(self._summary(scaled)))
        return x if features is None else np.hstack([x, G["feat"] * self._encoder_.transform(features)])

    def _build(self, n_rows, n_models, n_inputs, rng):
        gate = self._make_mlp(n_rows, n_inputs, rng)
        if self.granularity == "fine" and self.head == "separable":
            return SeparableWeighting(gate, n_models, self.quantiles_)
        return DenseWeighting(gate.n_copies, gate, self.granularity, n_models, self.quantiles_)


@dataclass(eq=False, repr=False, kw_only=True)
class DeepQuantileAggregator(LocalAggregator):
    granularity: Granularity = "fine"
