"""The hyperparameters that estimators built on torch share, and what they set up."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import nn

from quantile_ensemble import isotonic
from quantile_ensemble._estimator.parameters import (
    Auto,
    Count,
    NonNegative,
    Part,
    Positive,
    Rate,
    Seed,
    Verbosity,
    resolve_auto,
)
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import empirical_quantiles
from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.splits import holdouts
from quantile_ensemble._typing import FloatArray, Rows, Split, Table
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.nn._isolation import find_device, isolated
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
        try:  # Whether it is there can only be known where the model trains.
            torch.device("cpu" if self.device == "auto" else self.device)
        except RuntimeError as error:
            raise ValueError(f"device={self.device!r} is unknown. {error}") from None

    def _automatic(self, n_rows: int) -> dict[str, Any]:
        """Return the value that "auto" stands for, for each parameter that has one."""
        return {
            "device": lambda: "cuda" if torch.cuda.is_available() else "cpu",
            "margin": 0.01,
            "n_copies": int(np.clip(3000 // n_rows, 1, 3)),
            "batch_size": int(np.clip(2 * np.sqrt(n_rows), 32, 256)),
            "max_steps": int(np.clip(10 * np.sqrt(n_rows), 300, 5000)),
            "validation_fraction": float(
                np.clip(300 / n_rows, min(0.05, 5000 / n_rows), 0.2)
            ),
        }

    def _settings(
        self, n_rows: int, folds: list[Split] | None = None
    ) -> SimpleNamespace:
        automatic = self._automatic(n_rows)
        if folds:  # One fit stands for all, and their mean allows noisier steps.
            automatic |= {
                "n_copies": len(folds),
                "batch_size": int(np.clip(np.sqrt(n_rows), 32, 256)),
                "max_steps": int(min(750 + 6 * np.sqrt(n_rows), 5000)),
            }
        max_steps = resolve_auto(self, max_steps=automatic["max_steps"]).max_steps
        return resolve_auto(self, patience=max(max_steps // 3, 60), **automatic)

    def _learn(self, data: Data) -> Forecasts | None:
        with isolated(gradients=True):
            return super()._learn(data)

    def _train(
        self,
        module: nn.Module,
        criterion: nn.Module,
        inputs: dict[str, np.ndarray],
        data: Data,
        rng: np.random.Generator,
    ) -> list[Rows]:
        """Train, and return the rows that were held out from each copy.

        The rows of ``inputs`` past the end of ``data`` are unlabeled.
        """
        n_rows, n_inputs = len(data), len(next(iter(inputs.values())))
        chosen = self._settings(n_rows, data.folds)
        splits = [(np.arange(n_rows), np.arange(0))] * chosen.n_copies
        if data.folds:
            splits = data.folds * (chosen.n_copies // len(data.folds))
        elif chosen.validation_fraction is not None:
            splits = holdouts(chosen.validation_fraction, chosen.n_copies, data, rng)
        splits = [(np.r_[rows, n_rows:n_inputs], held_out) for rows, held_out in splits]
        schedule = Schedule(
            chosen.learning_rate,
            getattr(chosen, "weight_decay", 0.0),
            chosen.batch_size,
            chosen.max_steps,
            chosen.patience,
            find_device(chosen.device),
            chosen.verbose,
        )
        y, weight = (np.pad(a, (0, n_inputs - n_rows)) for a in (data.y, data.weight))
        examples = Examples(inputs, y, weight * n_inputs / n_rows, schedule.device)
        self.validation_losses_ = train(
            module, criterion, examples, splits, schedule, rng
        )
        # On the CPU a pickle loads anywhere; in float64 a row ignores its batch.
        # The two steps are apart, since Apple's GPUs have no float64.
        self.module_ = module.to("cpu").double().eval().requires_grad_(False)
        return [held_out for _, held_out in splits]


@dataclass(eq=False, repr=False, kw_only=True)
class LayersMixin(TrainingMixin):
    """An estimator whose module begins with an MLP."""

    n_layers: Count = 2
    width: Count = 64
    activation: Literal["silu", "relu", "elu"] = "silu"
    dropout: Rate = 0.0
    weight_decay: NonNegative = 0.01

    def _make_mlp(self, n_copies: int, n_inputs: int, rng: np.random.Generator) -> MLP:
        return MLP(
            n_copies,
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
            A pandas, polars or pyarrow table, an array, a list or a sparse matrix.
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
        with self._fitting():
            data = self._read(X, y, sample_weight, groups)
            if X_unlabeled is not None:
                if not self.crossing_penalty:
                    raise ValueError(
                        "X_unlabeled has no effect unless crossing_penalty > 0."
                    )
                self._begin(data)
                data = replace(data, unlabeled=self._check_rows(X_unlabeled))
            self._learn(data)
        return self

    def _make_loss(self, residuals: FloatArray, weight: FloatArray) -> NonCrossingLoss:
        spread = empirical_quantiles(residuals, self.quantiles_, weight)
        return NonCrossingLoss(
            self.quantiles_,
            self.crossing_penalty,
            self._settings(len(residuals)).margin,
            spread if self.adaptive_margin else None,
            self.isotonic if self.end_to_end else None,
        )

    def _make_isotonic(self, q: FloatArray) -> FloatArray:
        if self.isotonic == "minmax":
            return isotonic.minmax_sweep(q, self.quantiles_)
        return isotonic.pava(q) if self.isotonic == "pava" else isotonic.sort(q)
