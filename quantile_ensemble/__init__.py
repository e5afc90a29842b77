"""Calibrated predictive distributions from stacked quantile models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from quantile_ensemble import _compat, hub, isotonic, metrics
from quantile_ensemble._interop.adapter import QuantileAdapter
from quantile_ensemble._interop.predicting import (
    predict_distribution,
    predict_interval,
    predict_quantiles,
    predict_total,
)
from quantile_ensemble._labelled.joining import stack_forecasts
from quantile_ensemble._warnings import ShiftWarning
from quantile_ensemble.aggregators._baselines import (
    AverageAggregator,
    LinearPoolAggregator,
    MedianAggregator,
)
from quantile_ensemble.aggregators._online import OnlineAggregator
from quantile_ensemble.aggregators._qra import FQRAAggregator, QRAAggregator
from quantile_ensemble.conformal._cv_plus import CQRCVPlus
from quantile_ensemble.conformal._split import SplitCQR
from quantile_ensemble.conformal._tracker import QuantileTracker
from quantile_ensemble.distribution import QuantileDistribution
from quantile_ensemble.models._forests import (
    ExtraTreesQuantileRegressor,
    RandomForestQuantileRegressor,
)
from quantile_ensemble.models._gaussian_process import GaussianProcessQuantileRegressor
from quantile_ensemble.models._lasso import LassoQuantileRegressor
from quantile_ensemble.stacking import StackingQuantileRegressor
from quantile_ensemble.stacking._combiner import ForecastCombiner
from quantile_ensemble.stacking._cross_val import cross_val_quantiles

if TYPE_CHECKING:
    from quantile_ensemble import inspection
    from quantile_ensemble.aggregators._learned import (
        DeepQuantileAggregator,
        GlobalAggregator,
        LocalAggregator,
    )
    from quantile_ensemble.distillation._student import DistilledQuantileRegressor
    from quantile_ensemble.models._boosting import LGBMQuantileRegressor
    from quantile_ensemble.models._nets import (
        ConditionalGaussianRegressor,
        DeepQuantileRegressor,
        SimultaneousQuantileRegressor,
    )

__version__ = "0.2.0"

__all__ = [
    "AverageAggregator",
    "CQRCVPlus",
    "ConditionalGaussianRegressor",
    "DeepQuantileAggregator",
    "DeepQuantileRegressor",
    "DistilledQuantileRegressor",
    "ExtraTreesQuantileRegressor",
    "FQRAAggregator",
    "ForecastCombiner",
    "GaussianProcessQuantileRegressor",
    "GlobalAggregator",
    "LGBMQuantileRegressor",
    "LassoQuantileRegressor",
    "LinearPoolAggregator",
    "LocalAggregator",
    "MedianAggregator",
    "OnlineAggregator",
    "QRAAggregator",
    "QuantileAdapter",
    "QuantileDistribution",
    "QuantileTracker",
    "RandomForestQuantileRegressor",
    "ShiftWarning",
    "SimultaneousQuantileRegressor",
    "SplitCQR",
    "StackingQuantileRegressor",
    "cross_val_quantiles",
    "hub",
    "inspection",
    "isotonic",
    "metrics",
    "predict_distribution",
    "predict_interval",
    "predict_quantiles",
    "predict_total",
    "stack_forecasts",
]

# These load torch or LightGBM, so they wait until they are asked for.
_LAZY_MODULES = {
    "ConditionalGaussianRegressor": "models._nets",
    "DeepQuantileRegressor": "models._nets",
    "SimultaneousQuantileRegressor": "models._nets",
    "DistilledQuantileRegressor": "distillation._student",
    "LGBMQuantileRegressor": "models._boosting",
    "DeepQuantileAggregator": "aggregators._learned",
    "GlobalAggregator": "aggregators._learned",
    "LocalAggregator": "aggregators._learned",
}

_compat.install()


def __getattr__(name: str) -> Any:
    if name == "inspection":
        return import_module(f"{__name__}.{name}")
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
