"""
Choosing a reserve when errors have unequal costs
=================================================

How much should a clinic set aside for a patient? As a stand-in for the amount needed,
this example uses disease progression after one year, from scikit-learn's diabetes data.
If reserving one unit too little costs nine times as much as one unit too much, the best
reserve is the 0.9 quantile. With ``strata="sex"``, that quantile is calibrated for each
sex separately.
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
distribution = model.fit(X_train, y_train).predict_distribution(X_test)

reserves = {
    "the mean": distribution.mean(),
    "one reserve for all": np.quantile(y_train, 0.9),
    "the 0.9 quantile": distribution.ppf(0.9),
}
costs = {
    name: np.maximum(9 * (y_test - reserve), reserve - y_test).mean()
    for name, reserve in reserves.items()
}
overrun = distribution.expected_shortfall(0.9) - distribution.ppf(0.9)
print(f"When a reserve is too small, expect to need {overrun.mean():.0f} more.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.bar(list(costs), list(costs.values()))
left.set(xlabel="reserve", ylabel="mean cost for a new patient")
CoverageDisplay.from_estimator(model, X_test, y_test, ax=right)
plt.show()
