"""The hyperparameters that estimators built on torch share, in independent groups."""

from dataclasses import dataclass
from typing import Any, Literal, Self, cast

from quantile_ensemble import isotonic
from quantile_ensemble._estimator.parameters import (
    Auto,
    Count,
    Device,
    NonNegative,
    OpenUnit,
    Positive,
    Seed,
    UnitBelowOne,
    Verbosity,
)
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._typing import FloatArray, Table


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
    device: Device = "auto"
    verbose: Verbosity = 0
    random_state: Seed = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with ``deep`` those of the callbacks.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include nested parameters.

        Returns
        -------
        dict
            Values by name.
        """
        params = cast(Any, super()).get_params(deep)
        for name, callback in _by_name(self.callbacks if deep else None).items():
            if hasattr(callback, "get_params") and not isinstance(callback, type):
                own = callback.get_params()
                params |= {f"callbacks__{name}__{k}": v for k, v in own.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and a callback's as ``callbacks__name__param``.

        Parameters
        ----------
        **params
            Values by name. A callback that has no name goes by that of its class.

        Returns
        -------
        self
            The estimator.
        """
        nested = {k: params.pop(k) for k in list(params) if k.startswith("callbacks__")}
        cast(Any, super()).set_params(**params)
        for key, value in nested.items():
            if key not in (known := self.get_params()):
                names = [k for k in known if k.startswith("callbacks__")]
                raise ValueError(
                    f"{key!r} is no parameter of the callbacks, which have {names}. To "
                    "add or replace a callback, set callbacks to a new list."
                )
            _, name, parameter = key.split("__", 2)
            setattr(_by_name(self.callbacks)[name], parameter, value)
        return self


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


def _by_name(callbacks: Any) -> dict[str, Any]:
    """Name callbacks as skorch does, which numbers those that share a class."""
    pairs = [
        item if isinstance(item, tuple | list) else (type(item).__name__, item)
        for item in (callbacks if isinstance(callbacks, list | tuple) else [])
    ]
    names = [str(pair[0]) for pair in pairs if pair]
    return {
        f"{name}_{names[: i + 1].count(name)}" if names.count(name) > 1 else name: pair[
            -1
        ]
        for i, (name, pair) in enumerate(zip(names, filter(None, pairs), strict=True))
    }


def make_isotonic(operator: str, q: FloatArray, levels: FloatArray) -> FloatArray:
    """Make each row non-decreasing."""
    if operator == "minmax":
        return isotonic.minmax_sweep(q, levels)
    return isotonic.pava(q) if operator == "pava" else isotonic.sort(q)
