"""
From a fit to a reserve
=======================

How much should a clinic set aside for a patient? Here the need is the progression of
diabetes after a year, in scikit-learn's data. If a unit too little costs nine times as
much as a unit too much, the best reserve is the 0.9 quantile. Calibrating by sex makes
that level hold for both.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

from quantile_ensemble import CQRCVPlus, GaussianProcessQuantileRegressor
from quantile_ensemble.inspection import CoverageDisplay

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
model = CQRCVPlus(
    GaussianProcessQuantileRegressor(), strata="sex", bounds=(0, None), random_state=0
)
need = model.fit(X_train, y_train).predict_distribution(X_test)

reserves = {
    "the mean": need.mean(),
    "one reserve for all": np.quantile(y_train, 0.9),
    "the 0.9 quantile": need.ppf(0.9),
}
costs = {
    name: np.maximum(9 * (y_test - reserve), reserve - y_test).mean()
    for name, reserve in reserves.items()
}
overrun = need.expected_shortfall(0.9) - need.ppf(0.9)
print(f"When a reserve is too small, expect to need {overrun.mean():.0f} more.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.bar(list(costs), list(costs.values()))
left.set(xlabel="reserve", ylabel="mean cost for a new patient")
CoverageDisplay.from_estimator(model, X_test, y_test, ax=right)
plt.show()
