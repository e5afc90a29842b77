"""The stack: base models, their out-of-fold forecasts, and an aggregator."""

from quantile_ensemble.stacking._stack import StackingQuantileRegressor

__all__ = ["StackingQuantileRegressor"]
