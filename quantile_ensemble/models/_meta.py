"""What the stack and the conformal wrappers share."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone

from quantile_ensemble._parameters import Seed
from quantile_ensemble._random import seed_if_unseeded
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble._wrappers import is_frozen, layers
from quantile_ensemble.base import BaseQuantileRegressor
from quantile_ensemble.models._adapter import QuantileAdapter


@dataclass(eq=False, repr=False, kw_only=True)
class MetaRegressor(BaseQuantileRegressor):
    """An estimator made of others, whose output can be bounded."""

    bounds: Any = None
    random_state: Seed = None

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too, even of a part that is left at its default.

        Parameters
        ----------
        **params
            Values by name, with ``__`` between a part and its parameter.

        Returns
        -------
        self
            The estimator.
        """
        for owner in {name.partition("__")[0] for name in params if "__" in name}:
            if params.get(owner, getattr(self, owner, "unknown")) is None:
                params[owner] = self._part(owner)
        return super().set_params(**params)

    def _part(self, name: str) -> Estimator:
        """Return a parameter's value, or the default that None stands for."""
        return getattr(self, name)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._limits()

    def _limits(self) -> tuple[float, float]:
        pair: Any = (None, None) if self.bounds is None else self.bounds
        if np.shape(pair) == (2,):
            low = -math.inf if pair[0] is None else pair[0]
            high = math.inf if pair[1] is None else pair[1]
            if (
                isinstance(low, Real)
                and isinstance(high, Real)
                and float(low) < float(high)
            ):
                return float(low), float(high)
        raise ValueError(
            "bounds must be (low, high) with low < high, and None for an open side; "
            f"got {self.bounds!r}."
        )


def configure(
    model: Estimator, levels: FloatArray | None = None, **settings: Any
) -> Estimator:
    """Return a checked copy of a model that predicts quantiles, at the given levels."""
    model = clone(model)
    if not hasattr(layers(model)[-1], "predict_quantiles"):
        model = QuantileAdapter(model)
    elif is_frozen(model):
        return model
    inner = layers(model)[-1]
    if levels is not None:
        settings["quantiles"] = levels
    inner.set_params(
        **{k: v for k, v in settings.items() if k in inner.get_params(deep=False)}
    )
    if isinstance(inner, BaseQuantileRegressor):
        inner._check_parameters()
    return model


def ready_to_fit(
    model: Estimator, rng: np.random.Generator, n_jobs: int | None
) -> Estimator:
    """Seed a configured model, and keep it to one core if it will run in a worker."""
    if effective_n_jobs(n_jobs) > 1:
        names = [
            name for name in model.get_params() if name.rpartition("__")[2] == "n_jobs"
        ]
        model.set_params(**dict.fromkeys(names, 1))
    return seed_if_unseeded(model, rng)
