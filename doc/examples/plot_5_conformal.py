"""
Coverage before and after CV+
=============================

Deep trees are overconfident: their intervals are too narrow. Conformal prediction with
CV+ calibrates every quantile level on average over the rows. That is all it guarantees,
but here its scaled conformity scores also give similar coverage at low and high noise.
"""

import matplotlib.pyplot as plt
import numpy as np

from quantile_ensemble import CQRCVPlus, ExtraTreesQuantileRegressor
from quantile_ensemble.inspection import CalibrationDisplay, CoverageDisplay

rng = np.random.default_rng(0)
X = rng.uniform(0, 1, size=(2000, 1))
y = np.sin(6 * X[:, 0]) + (0.1 + X[:, 0]) * rng.normal(size=len(X))
X_train, y_train, X_test, y_test = X[:1000], y[:1000], X[1000:], y[1000:]

trees = ExtraTreesQuantileRegressor(min_samples_leaf=2, random_state=0)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, model in [("trees", trees), ("trees under CV+", CQRCVPlus(trees))]:
    model.fit(X_train, y_train)
    CalibrationDisplay.from_estimator(model, X_test, y_test, name=name, ax=left)
    CoverageDisplay.from_estimator(
        model, X_test, y_test, feature=0, name=name, ax=right
    )
plt.show()
