"""
A whole distribution from one fit
=================================

The noise is skewed, and its spread grows with the feature. The default stack's
predicted quantiles follow both.
"""

import matplotlib.pyplot as plt
import numpy as np

from quantile_ensemble import StackingQuantileRegressor
from quantile_ensemble.inspection import (
    CalibrationDisplay,
    FanChartDisplay,
    leaderboard,
)

rng = np.random.default_rng(0)
X = rng.uniform(0, 10, size=(2500, 1))
y = 2 * np.sin(X[:, 0]) + (0.2 + X[:, 0] / 8) * rng.gamma(2, size=len(X))
X_train, y_train, X_test, y_test = X[:1500], y[:1500], X[1500:], y[1500:]

stack = StackingQuantileRegressor(cv=3, random_state=0).fit(X_train, y_train)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 4), width_ratios=[3, 2], layout="constrained"
)
FanChartDisplay.from_estimator(stack, X_test, y_test, feature=0, ax=left)
CalibrationDisplay.from_estimator(stack, X_test, y_test, ax=right)
plt.show()

# %%
# The leaderboard compares the stack with its members, the base models.
leaderboard(stack, X_test, y_test).round(3)
