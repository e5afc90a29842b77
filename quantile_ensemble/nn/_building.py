"""The parts of a net that its estimator's hyperparameters describe."""

from typing import Any

import torch

from quantile_ensemble._maths.levels import empirical_quantiles
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble.nn._callbacks import check_callbacks
from quantile_ensemble.nn._layers import MLP, Noise
from quantile_ensemble.nn._losses import NonCrossingLoss


def check_training(parameters: Estimator) -> None:
    """Refuse a device or callbacks that could not work anywhere."""
    device = parameters.device
    try:  # Whether it is there can only be known where the model trains.
        torch.device("cpu" if device == "auto" else device)
    except RuntimeError as error:
        raise ValueError(f"device={device!r} is unknown. {error}") from None
    is_validated = parameters.validation_fraction is not None
    check_callbacks(parameters.callbacks, is_validated=is_validated)


def make_mlp(layers: Estimator, n_copies: int, n_inputs: int, seed: int) -> MLP:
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
