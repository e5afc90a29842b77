"""
Local weights pick the best model for each region
=================================================

The signal is a steep line on the left and a square wave on the right. A linear model is
right on the left, and a forest is better on the right. The stack's weights depend on
the feature, so it can use each model where that model is best.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge

from quantile_ensemble import RandomForestQuantileRegressor, StackingQuantileRegressor
from quantile_ensemble.inspection import FanChartDisplay, WeightsDisplay

rng = np.random.default_rng(0)
X = rng.uniform(-1, 1, size=(2000, 1))
x = X[:, 0]
y = np.where(x < 0, 8 * x, np.sign(np.sin(12 * x))) + 0.3 * rng.normal(size=len(x))

left_rows = np.flatnonzero(x[:500] < 0)
members = [
    ("line", FrozenEstimator(BayesianRidge().fit(X[left_rows], y[left_rows]))),
    ("forest", RandomForestQuantileRegressor(min_samples_leaf=20)),
]
stack = StackingQuantileRegressor(members, random_state=0).fit(X[500:], y[500:])

figure, (top, bottom) = plt.subplots(
    2, sharex=True, figsize=(8, 6), layout="constrained"
)
FanChartDisplay.from_estimator(stack, X[:500], y[:500], feature=0, ax=top)
grid = np.linspace(-1, 1, 200)[:, None]
weights = stack.aggregator_.predict_weights(stack.transform(grid))
bottom.stackplot(
    grid[:, 0], weights.sum(axis=2).mean(axis=2).T, labels=["line", "forest"]
)
bottom.set(xlabel="feature 0", ylabel="weight")
bottom.legend()

# %%
# For a single row, plot the weights by member and by input quantile level.
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
WeightsDisplay.from_estimator(stack, [[-0.5]], ax=left)
WeightsDisplay.from_estimator(stack, [[-0.5]], kind="levels", ax=right)
plt.show()
