"""The hyperparameters that estimators built on torch share, and what they set up."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import nn

from quantile_ensemble import isotonic
from quantile_ensemble._data import Data
from quantile_ensemble._levels import empirical_quantiles
from quantile_ensemble._parameters import (
    Auto,
    Count,
    NonNegative,
    Part,
    Positive,
    Rate,
    Seed,
    Verbosity,
    unless_auto,
)
from quantile_ensemble._random import draw_seed
from quantile_ensemble._splits import holdouts
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.nn._layers import MLP, Noise
from quantile_ensemble.nn._losses import NonCrossingLoss
from quantile_ensemble.nn._training import Examples, Schedule, train


@dataclass(eq=False, repr=False, kw_only=True)
class TrainingMixin(BaseQuantileRegressor):
    """An estimator whose ``module_`` is trained by the shared loop."""

    learning_rate: Positive = 0.015
    batch_size: Count | Auto = "auto"
    max_steps: Count | Auto = "auto"
    patience: Count | Auto = "auto"
    validation_fraction: Part | Auto | None = "auto"
    n_copies: Count | Auto = "auto"
    device: str | torch.device = "auto"
    verbose: Verbosity = 0
    random_state: Seed = None

    def _check_parameters(self) -> None:
        super()._check_parameters()
        _resolve_device(self.device)

    def _automatic(self, n_rows: int) -> dict[str, float]:
        """Return the value that "auto" stands for, for each parameter that has one."""
        return {
            "margin": 0.01,
            "n_copies": int(np.clip(3000 // n_rows, 1, 3)),
            "batch_size": int(np.clip(2 * np.sqrt(n_rows), 32, 256)),
            "max_steps": int(np.clip(10 * np.sqrt(n_rows), 300, 5000)),
            "validation_fraction": float(
                np.clip(300 / n_rows, min(0.05, 5000 / n_rows), 0.2)
            ),
        }

    def _setting(self, name: str, n_rows: int) -> Any:
        return unless_auto(getattr(self, name), self._automatic(n_rows)[name])

    def _train(
        self,
        module: nn.Module,
        criterion: nn.Module,
        inputs: dict[str, np.ndarray],
        data: Data,
        rng: np.random.Generator,
    ) -> None:
        """Train on ``inputs``, whose rows past the end of ``data`` are unlabeled."""
        n_rows, n_inputs = len(data), len(next(iter(inputs.values())))
        n_copies = self._setting("n_copies", n_rows)
        splits = [(np.arange(n_rows), np.arange(0))] * n_copies
        if (fraction := self._setting("validation_fraction", n_rows)) is not None:
            splits = holdouts(fraction, n_copies, data, rng)
        splits = [(np.r_[rows, n_rows:n_inputs], held_out) for rows, held_out in splits]
        max_steps = self._setting("max_steps", n_rows)
        schedule = Schedule(
            self.learning_rate,
            getattr(self, "weight_decay", 0.0),
            self._setting("batch_size", n_rows),
            max_steps,
            unless_auto(self.patience, max(max_steps // 3, 60)),
            _resolve_device(self.device),
            self.verbose,
        )
        y, weight = (np.pad(a, (0, n_inputs - n_rows)) for a in (data.y, data.weight))
        examples = Examples(inputs, y, weight * n_inputs / n_rows, schedule.device)
        self.validation_losses_ = train(
            module, criterion, examples, splits, schedule, rng
        )
        # On the CPU a pickle loads anywhere; in float64 a row ignores its batch.
        self.module_ = module.to("cpu", torch.float64).eval().requires_grad_(False)


@dataclass(eq=False, repr=False, kw_only=True)
class LayersMixin(TrainingMixin):
    """An estimator whose module begins with an MLP."""

    n_layers: Count = 2
    width: Count = 64
    activation: Literal["silu", "relu", "elu"] = "silu"
    dropout: Rate = 0.0
    weight_decay: NonNegative = 0.01

    def _make_mlp(self, n_rows: int, n_inputs: int, rng: np.random.Generator) -> MLP:
        return MLP(
            self._setting("n_copies", n_rows),
            n_inputs,
            self.n_layers,
            self.width,
            self.dropout,
            self.activation,
            Noise(draw_seed(rng)),
        )


@dataclass(eq=False, repr=False, kw_only=True)
class NonCrossingMixin(TrainingMixin):
    """An estimator whose module outputs all the levels, which may cross."""

    crossing_penalty: NonNegative = 1.0
    margin: NonNegative | Auto = 0.01
    adaptive_margin: bool = True
    isotonic: Literal["sort", "pava", "minmax"] = "sort"
    end_to_end: bool = False

    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        X_unlabeled: Table = None,
    ) -> Self:
        """Fit the model. If that fails or is interrupted, the model is left unfitted.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            A pandas or polars frame, an array, a list or a sparse matrix.
        y : array-like of shape (n_samples,)
            The finite target.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. Rows of weight zero have no influence.
        groups : array-like of shape (n_samples,), default=None
            Labels of rows that must stay on one side of every validation split.
        X_unlabeled : table of shape (n_unlabeled, n_features), default=None
            More rows on which the crossing penalty applies.

        Returns
        -------
        self
            The fitted model.
        """
        with self._fitting(X, y, sample_weight, groups) as (data, rng):
            if X_unlabeled is not None:
                if not self.crossing_penalty:
                    raise ValueError(
                        "X_unlabeled has no effect unless crossing_penalty > 0."
                    )
                data = replace(data, unlabeled=self._check_rows(X_unlabeled))
            self._fit(data, rng)
        return self

    def _make_loss(self, residuals: FloatArray, weight: FloatArray) -> NonCrossingLoss:
        spread = empirical_quantiles(residuals, self.quantiles_, weight)
        return NonCrossingLoss(
            self.quantiles_,
            self.crossing_penalty,
            self._setting("margin", len(residuals)),
            spread if self.adaptive_margin else None,
            self.isotonic if self.end_to_end else None,
        )

    def _make_isotonic(self, q: FloatArray) -> FloatArray:
        if self.isotonic == "minmax":
            return isotonic.minmax_sweep(q, self.quantiles_)
        return isotonic.pava(q) if self.isotonic == "pava" else isotonic.sort(q)


def _resolve_device(device: str | torch.device) -> torch.device:
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(
            f"device={device!r} is not available: use 'auto' or 'cpu'. {error}"
        ) from None
