"""How softmax weights are learned on the pinball loss."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from torch import nn

from quantile_ensemble._estimator.parameters import Auto, NonNegative, Positive
from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.scaling import RobustScale, drop_rounding_noise
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.aggregators import _gaps
from quantile_ensemble.aggregators._base import Aggregator
from quantile_ensemble.aggregators._gate import GateEncoder
from quantile_ensemble.models._trained import LayersMixin, NonCrossingMixin
from quantile_ensemble.nn._training import evaluate
from quantile_ensemble.nn._weighting import DenseWeighting, SeparableWeighting

_MAX_PARAMETERS = 200_000_000
_FAR = 100.0


@dataclass(eq=False, repr=False, kw_only=True)
class LearnedAggregator(NonCrossingMixin, Aggregator):
    """Train a weighting module on forecasts that are centred row by row."""

    granularity = "fine"

    def _check_model_count(self, n_models: int) -> None:
        size = (
            self._n_logits(n_models, len(self._grid())) * self._parameters_per_logit()
        )
        size *= self._settings(1).n_copies
        if size > _MAX_PARAMETERS:
            raise ValueError(
                f"These weights need {size:,} parameters, and the limit is "
                f"{_MAX_PARAMETERS:,}. Use fewer quantiles or copies, a coarser "
                "granularity, or head='separable'."
            )

    def _n_logits(self, n_models: int, n_levels: int) -> int:
        return n_models * n_levels ** ["coarse", "medium", "fine"].index(
            self.granularity
        )

    def _parameters_per_logit(self) -> int:
        return 1

    def _automatic(self, n_rows: int) -> dict[str, Any]:
        usual = super()._automatic(n_rows)
        return usual | {
            # Five copies validate every row, and a small table has none to spare.
            "n_copies": 5 if n_rows <= 600 else 4 if n_rows <= 3000 else 1,
            "batch_size": int(np.clip(2 * np.sqrt(n_rows), 32, 128)),
            "max_steps": int(np.clip(5 * np.sqrt(n_rows), 150, 1500)),
            # This keeps local weights from collapsing a small table's intervals.
            "margin": 0.1 if n_rows < 2000 else 0.01,
            "validation_fraction": float(np.clip(1000 / n_rows, 0.05, 0.2)),
        }

    def _fit_forecasts(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> None:
        self._scale_ = RobustScale(data.y)
        scaled = self._scaled(forecasts)
        self._gate_, x = self._fit_gate(scaled, data, rng)
        inputs, centre = self._centred(scaled, x, forecasts)
        y = drop_rounding_noise(self._scale_.apply(data.y) - centre)
        # Past all the forecasts, a target pulls no harder for being farther.
        y = y.clip(scaled.min(axis=(1, 2)) - _FAR, scaled.max(axis=(1, 2)) + _FAR)
        medians = inputs["forecasts"][:, :, median_index(self.quantiles_)]
        criterion = self._make_loss(y - medians.mean(axis=1), data.weight)
        if data.unlabeled is not None:
            more, _ = self._inputs(*self._unstack(data.unlabeled))
            if "present" in inputs.keys() | more.keys():
                for own in (inputs, more):
                    own.setdefault("present", np.ones(own["forecasts"].shape[:2]))
            inputs = {
                name: np.concatenate([inputs[name], more[name]]) for name in inputs
            }
        module = self._build(len(data), forecasts.shape[1], inputs["x"].shape[1], rng)
        weight = data.weight * self._emphasis(inputs["forecasts"][: len(data)])
        centred = replace(data, y=y, sample_weight=weight)
        self._train(module, criterion, inputs, centred, rng)

    def _emphasis(self, forecasts: FloatArray) -> FloatArray:
        """Return a factor on each row's weight in the loss."""
        return np.ones(len(forecasts))

    def _fit_gate(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> tuple[GateEncoder | None, FloatArray]:
        return None, np.empty((len(forecasts), 0))

    @abstractmethod
    def _build(
        self, n_rows: int, n_models: int, n_inputs: int, rng: np.random.Generator
    ) -> nn.Module:
        """Return the untrained weighting module."""

    def _inputs(
        self, forecasts: FloatArray, features: Table
    ) -> tuple[dict[str, FloatArray], FloatArray]:
        """Return the module's inputs, and the centre that was taken off each row."""
        scaled = self._scaled(forecasts)
        x = (
            np.empty((len(scaled), 0))
            if self._gate_ is None
            else self._gate_.transform(scaled, features)
        )
        return self._centred(scaled, x, forecasts)

    def _scaled(self, forecasts: FloatArray) -> FloatArray:
        return _tame(self._scale_.apply(_gaps.filled(forecasts)), self._scale_.limit)

    def _centred(
        self, scaled: FloatArray, x: FloatArray, forecasts: FloatArray
    ) -> tuple[dict[str, FloatArray], FloatArray]:
        # The weights sum to one, so this changes nothing but float32's precision.
        centre = np.median(scaled[:, :, median_index(self.quantiles_)], axis=1)
        scaled -= centre[:, None, None]
        inputs, present = {"forecasts": scaled, "x": x}, _gaps.is_present(forecasts)
        return inputs if present.all() else inputs | {"present": 1.0 * present}, centre

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        inputs, centre = self._inputs(forecasts, features)
        row_size = forecasts[0].size
        if self._parameters_per_logit() > 1:
            row_size = max(row_size, self._n_logits(*forecasts.shape[1:]))
        q = evaluate(self.module_, inputs, row_size)
        return self._scale_.invert(self._make_isotonic(q) + centre[:, None])

    def _evaluate_weights(self, forecasts: FloatArray, features: Table) -> FloatArray:
        inputs, _ = self._inputs(forecasts, features)
        return evaluate(
            self.module_, inputs, self._n_logits(*forecasts.shape[1:]), "weights"
        )


@dataclass(eq=False, repr=False, kw_only=True)
class GatedAggregator(LayersMixin, LearnedAggregator):
    """Weights that an MLP, the gate, computes for each row."""

    head: Literal["separable", "dense"] = "separable"
    balance_rows: bool = True
    margin: NonNegative | Auto = "auto"
    learning_rate: Positive = 0.008

    def predict_weights(self, X: Table) -> FloatArray:
        """Return each row's weights, which are non-negative and sum to one.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The forecasts, then the features.

        Returns
        -------
        ndarray of shape (n, p), (n, p, m) or (n, p, m_in, m_out)
            Coarse, medium or fine weights of the p models at the m levels.
        """
        X = self._check_rows(X)
        return self._evaluate_weights(*self._unstack(X))

    def _emphasis(self, forecasts: FloatArray) -> FloatArray:
        if not self.balance_rows:
            return super()._emphasis(forecasts)
        # A factor that depends on x alone leaves the best local weights as they are.
        width = np.median(forecasts.std(axis=2), axis=1)
        return 1 / (width + 0.3 * width.mean() + 1e-6)

    def _is_separable(self) -> bool:
        return self.granularity == "fine" and self.head == "separable"

    def _parameters_per_logit(self) -> int:
        return 1 if self._is_separable() else self.width + 2

    def _fit_gate(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> tuple[GateEncoder, FloatArray]:
        gate = GateEncoder()
        return gate, gate.fit_transform(forecasts, data, rng)

    def _build(
        self, n_rows: int, n_models: int, n_inputs: int, rng: np.random.Generator
    ) -> nn.Module:
        gate = self._make_mlp(self._settings(n_rows).n_copies, n_inputs, rng)
        # This shrinks toward global weights. The local logits start at zero as well, so
        # no gradient ever reaches a silent gate.
        gate.silence(2 * (gate.n_copies // 5))
        if self._is_separable():
            return SeparableWeighting(gate, n_models, self.quantiles_)
        return DenseWeighting(
            gate.n_copies, gate, self.granularity, n_models, self.quantiles_
        )


def _tame(scaled: FloatArray, limit: FloatArray) -> FloatArray:
    """Cut off forecasts far wilder than most models', which no softmax could mute."""
    rows = np.flatnonzero((np.abs(scaled) > 4 * limit).any(axis=(1, 2)))
    usual = np.quantile(
        np.abs(scaled[rows]), 0.5, axis=1, keepdims=True, method="lower"
    )
    cap = np.minimum(4 * (limit + usual), 1e12)
    scaled[rows] = np.clip(scaled[rows], -cap, cap)
    return scaled
