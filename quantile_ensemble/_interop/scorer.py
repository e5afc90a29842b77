"""A scikit-learn scorer that asks for quantiles, which ``make_scorer`` cannot."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils.metadata_routing import MetadataRequest

from quantile_ensemble._interop.predicting import (
    finite_quantiles,
    fitted_levels,
    one_for_each_target,
    predict_quantiles,
)
from quantile_ensemble._interop.wrappers import innermost, reach_final_step
from quantile_ensemble._maths.levels import check_levels, interval_levels
from quantile_ensemble._tables.arguments import check_pairing
from quantile_ensemble._typing import Estimator, Table

Metric: TypeAlias = Callable[..., float]


class QuantileScorer:
    """Score a model, wrapped or not, by a metric of ``(y, q, quantiles)``."""

    def __init__(
        self, metric: Metric, quantiles: Any, sign: int, kwargs: dict[str, Any]
    ) -> None:
        # A wrong keyword fails now, and not as NaN scores after a whole search.
        arguments = inspect.signature(metric).bind_partial(**kwargs)
        arguments.apply_defaults()
        if quantiles is None and "coverage" in arguments.arguments:
            quantiles = interval_levels(arguments.arguments["coverage"])
        self.levels = None if quantiles is None else check_levels(quantiles)
        self.metric, self.sign, self.kwargs = metric, sign, kwargs
        self.weight_request: bool | str | None = True

    def __call__(
        self, estimator: Estimator, X: Table, y: Any, sample_weight: Any = None
    ) -> float:
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        check_pairing(X, y=y, **weights)
        if isinstance(innermost(estimator), MultiOutputRegressor):
            return self._mean_over_targets(estimator, X, np.asarray(y), sample_weight)
        levels = fitted_levels(estimator) if self.levels is None else self.levels
        predict = finite_quantiles if self.levels is None else predict_quantiles
        q = predict(estimator, X, levels)
        return self.sign * self.metric(y, q, levels, **weights, **self.kwargs)

    def _mean_over_targets(
        self, estimator: Estimator, X: Table, y: np.ndarray, sample_weight: Any
    ) -> float:
        final, X = reach_final_step(estimator, X)
        parts = one_for_each_target(final)
        if y.shape[1:] != (len(parts),):
            raise ValueError(f"y needs a column for each of the {len(parts)} targets.")
        weight = None if sample_weight is None else np.asarray(sample_weight)
        scores = [self(part, X, y[:, k], weight) for k, part in enumerate(parts)]
        return float(np.mean(scores))

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.kwargs.items())
        metric = getattr(self.metric, "__name__", self.metric)
        return f"make_quantile_scorer({metric}{options})"

    def set_score_request(
        self, *, sample_weight: bool | str | None
    ) -> "QuantileScorer":
        """Say whether, or under which name, routed weights reach the metric."""
        self.weight_request = sample_weight
        return self

    def _accept_sample_weight(self) -> bool:
        # Without routing, a weighted search over several scorers calls this on each.
        return "sample_weight" in inspect.signature(self.metric).parameters

    def get_metadata_routing(self) -> MetadataRequest:
        """Tell scikit-learn's routers about the weights."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self.weight_request)
        return request
