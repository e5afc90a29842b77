"""
Why is this interval wide?
==========================

Delivery times depend on the distance, and vary more in bad weather. The display
shuffles each column of held-out rows, and tells what moves the centre of the forecasts
from what moves their spread.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shap

from quantile_ensemble import LGBMQuantileRegressor
from quantile_ensemble.inspection import ImportanceDisplay

rng = np.random.default_rng(0)
X = pd.DataFrame(
    rng.uniform(0, [20, 10, 5], size=(3000, 3)), columns=["km", "mm of rain", "kg"]
)
y = 15 + 2 * X["km"] + (1 + X["mm of rain"]) * rng.normal(size=len(X))
model = LGBMQuantileRegressor(random_state=0).fit(X[:2000], y[:2000])

ImportanceDisplay.from_estimator(model, X[2000:], y[2000:], random_state=0)
plt.show()

# %%
# To explain one row, give shap a function that returns the quantile of interest. Here
# it is the 0.9 quantile of the wettest held-out delivery.

explainer = shap.Explainer(lambda rows: model.predict(rows, [0.9])[:, 0], X[:100])
wettest = X[2000:].nlargest(1, "mm of rain")
shap.plots.waterfall(explainer(wettest)[0])
