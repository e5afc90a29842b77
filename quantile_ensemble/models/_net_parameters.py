"""The hyperparameters that estimators built on torch share, in independent groups."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import torch

from quantile_ensemble import isotonic
from quantile_ensemble._estimator.parameters import (
    Auto,
    Count,
    NonNegative,
    OpenUnit,
    Positive,
    Seed,
    UnitBelowOne,
    Verbosity,
)
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._maths.levels import empirical_quantiles
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble.nn._callbacks import check_callbacks
from quantile_ensemble.nn._layers import MLP, Noise
from quantile_ensemble.nn._losses import NonCrossingLoss


@dataclass(eq=False, repr=False, kw_only=True)
class TrainingParameters:
    """What a `Trainer` needs."""

    learning_rate: Positive = 0.015
    batch_size: Count | Auto = "auto"
    max_steps: Count | Auto = "auto"
    patience: Count | Auto = "auto"
    validation_fraction: OpenUnit | Auto | None = "auto"
    n_copies: Count | Auto = "auto"
    callbacks: list | tuple | None = None
    device: str | torch.device = "auto"
    verbose: Verbosity = 0
    random_state: Seed = None


@dataclass(eq=False, repr=False, kw_only=True)
class LayerParameters:
    """What `make_mlp` needs."""

    n_layers: Count = 2
    width: Count = 64
    activation: Literal["silu", "relu", "elu"] = "silu"
    dropout: UnitBelowOne = 0.0
    weight_decay: NonNegative = 0.01


@dataclass(eq=False, repr=False, kw_only=True)
class NonCrossingParameters:
    """What `make_loss` and `make_isotonic` need, and a fit with unlabeled rows."""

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
            The group of each row. No validation split separates a group's rows.
        X_unlabeled : table of shape (n_unlabeled, n_features), default=None
            More rows on which the crossing penalty applies.

        Returns
        -------
        self
            The fitted model.
        """
        model: Any = self  # Always a BaseQuantileRegressor too.
        data = model._read(X, y, sample_weight, groups)
        if X_unlabeled is not None and not self.crossing_penalty:
            raise ValueError("X_unlabeled has no effect unless crossing_penalty > 0.")
        model._fit_outermost(data, FitRequest(unlabeled=X_unlabeled))
        return self


def check_training(parameters: TrainingParameters) -> None:
    """Refuse a device or callbacks that could not work anywhere."""
    device = parameters.device
    try:  # Whether it is there can only be known where the model trains.
        torch.device("cpu" if device == "auto" else device)
    except RuntimeError as error:
        raise ValueError(f"device={device!r} is unknown. {error}") from None
    is_validated = parameters.validation_fraction is not None
    check_callbacks(parameters.callbacks, is_validated=is_validated)


def make_mlp(layers: LayerParameters, n_copies: int, n_inputs: int, seed: int) -> MLP:
    """Return the untrained hidden layers."""
    return MLP(
        n_copies,
        n_inputs,
        layers.n_layers,
        layers.width,
        layers.dropout,
        layers.activation,
        Noise(seed),
    )


def make_loss(
    settings: Any, levels: FloatArray, residuals: FloatArray, weight: FloatArray
) -> NonCrossingLoss:
    """Return the pinball loss with the crossing penalty, under a trainer's settings."""
    spread = empirical_quantiles(residuals, levels, weight)
    return NonCrossingLoss(
        levels,
        settings.crossing_penalty,
        settings.margin,
        spread if settings.adaptive_margin else None,
        settings.isotonic if settings.end_to_end else None,
    )


def make_isotonic(operator: str, q: FloatArray, levels: FloatArray) -> FloatArray:
    """Make each row non-decreasing."""
    if operator == "minmax":
        return isotonic.minmax_sweep(q, levels)
    return isotonic.pava(q) if operator == "pava" else isotonic.sort(q)
