"""Fit the default stack on scikit-learn's diabetes data, then score and plot it."""

from pathlib import Path

from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

from quantile_ensemble import StackingQuantileRegressor
from quantile_ensemble.inspection import (
    CalibrationDisplay,
    FanChartDisplay,
    leaderboard,
)

X, y = load_diabetes(return_X_y=True, as_frame=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
stack = StackingQuantileRegressor(n_jobs=-1, verbose=1, random_state=0)
stack.fit(X_train, y_train)

print(f"\nScores on {len(y_test)} test rows (intervals are at 80%):\n")
print(leaderboard(stack, X_test, y_test).round(2))

figure = Figure(figsize=(10, 3.4), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[2, 1])
FanChartDisplay.from_estimator(stack, X_test, y_test, ax=left)
CalibrationDisplay.from_estimator(stack, X_test, y_test, ax=right)
path = Path("demo.png").resolve()
figure.savefig(path)
print(f"\nThe figure is saved as {path}")
