"""Pictures and a leaderboard. These need the ``plot`` extra."""

from quantile_ensemble.inspection._backtest import BacktestDisplay
from quantile_ensemble.inspection._calibration import (
    CalibrationDisplay,
    CoverageDisplay,
)
from quantile_ensemble.inspection._fan_chart import FanChartDisplay
from quantile_ensemble.inspection._importance import ImportanceDisplay
from quantile_ensemble.inspection._leaderboard import leaderboard
from quantile_ensemble.inspection._means import ActualExpectedDisplay
from quantile_ensemble.inspection._weight_history import WeightHistoryDisplay
from quantile_ensemble.inspection._weights import WeightsDisplay

__all__ = [
    "ActualExpectedDisplay",
    "BacktestDisplay",
    "CalibrationDisplay",
    "CoverageDisplay",
    "FanChartDisplay",
    "ImportanceDisplay",
    "WeightHistoryDisplay",
    "WeightsDisplay",
    "leaderboard",
]
