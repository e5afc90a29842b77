"""What the stack and the conformal wrappers share."""

from dataclasses import dataclass
from typing import Any, Self

from quantile_ensemble._estimator.parameters import Seed
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._typing import Estimator
from quantile_ensemble.base import BaseQuantileRegressor


@dataclass(eq=False, repr=False, kw_only=True)
class MetaRegressor(BaseQuantileRegressor):
    """An estimator made of others."""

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
                params[owner] = self._param_or_default(owner)
        return super().set_params(**params)

    def _traits(self) -> Traits:
        return Traits(prefers_threads=False)  # A part may be anyone's.

    def _param_or_default(self, name: str) -> Estimator:
        """Return a parameter's value, or the default that None stands for."""
        return getattr(self, name)
