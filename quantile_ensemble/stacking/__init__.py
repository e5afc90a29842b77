"""The stack and its three stages: cross-fit, combine and calibrate."""

from quantile_ensemble.stacking._stack import StackingQuantileRegressor

__all__ = ["StackingQuantileRegressor"]
