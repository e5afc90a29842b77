"""Have a search over a quantile model tune the pinball loss, and not R²."""

from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from quantile_ensemble._estimator.forecast_checks import check_forecasts
from quantile_ensemble._interop.wrappers import Ask, ask_through, is_search, layers
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble._warnings import warn_user


class PinballScorer:
    """The negated pinball loss of a model's own outputs, or of its answers."""

    def __init__(self, levels: FloatArray, ask: Ask | None) -> None:
        self.levels, self.ask = levels, ask

    def __call__(
        self, model: Estimator, X: Table, y: Any, sample_weight: Any = None
    ) -> float:
        if self.ask is None:
            q = np.reshape(model.predict(X), (len(y), -1))
        else:
            q = ask_through(model, X, self.levels, self.ask)
        return -float(
            check_forecasts(y, q, self.levels, sample_weight).pinball().mean()
        )

    def get_metadata_routing(self) -> MetadataRequest:
        """Tell scikit-learn's routers about the weights."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request


def tune_by_pinball(model: Estimator, levels: FloatArray, ask: Ask | None) -> None:
    """Give each search in a model a scorer, in place, unless the user chose one."""
    for search in filter(is_search, layers(model)):
        if search.scoring is None:
            search.scoring = PinballScorer(levels, ask)


def check_searches(model: Estimator, level_settings: dict[str, Any]) -> None:
    """Make sure that no search undoes the fit of a model to one level."""
    for search in filter(is_search, layers(model)):
        grid: Any = getattr(search, "param_grid", None)
        grid = getattr(search, "param_distributions", {}) if grid is None else grid
        grids = [grid] if isinstance(grid, dict) else grid
        searched = {name.rpartition("__")[2] for grid in grids for name in grid}
        if clash := sorted(searched & level_settings.keys()):
            raise ValueError(
                f"The search varies {clash}, by which each level is set. Take that "
                "out of its grid."
            )
        if isinstance(search.scoring, str):
            warn_user(
                f"scoring={search.scoring!r} judges a quantile as a point forecast, "
                "which favours intervals that are too narrow. Leave scoring=None, and "
                "each level is tuned by its pinball loss."
            )
