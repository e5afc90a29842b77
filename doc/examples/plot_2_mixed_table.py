"""
A mixed table through Pipeline and GridSearchCV
===============================================

Categories, dates and missing values need no preprocessing, and a grid search with the
default scoring tunes the whole distribution. Here it finds that a derived column helps.
The days are in no order: to forecast later ones, give the stack ``time``.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from quantile_ensemble import LGBMQuantileRegressor
from quantile_ensemble.inspection import FanChartDisplay

rng = np.random.default_rng(0)
days = pd.date_range("2024-01-01", periods=800)[rng.permutation(800)]
X = pd.DataFrame(
    {
        "day": days,
        "weather": rng.choice(["sun", "rain", None], len(days), p=[0.6, 0.35, 0.05]),
        "price": rng.uniform(2, 6, len(days)),
    }
)
X["rival's price"] = X["price"] + rng.normal(scale=0.3, size=len(days))
demand = 30 + 25 * (days.weekday > 4) - 10 * X["weather"].eq("rain")
y = rng.poisson(demand * np.exp(0.6 * (X["rival's price"] - X["price"])))


def add_price_difference(table: pd.DataFrame) -> pd.DataFrame:
    """Add the rival's price minus ours."""
    return table.assign(difference=table["rival's price"] - table["price"])


pipeline = Pipeline(
    [("derive", "passthrough"), ("model", LGBMQuantileRegressor(random_state=0))]
)
grid = {
    "derive": ["passthrough", FunctionTransformer(add_price_difference)],
    "model__num_leaves": [4, 16],
}
search = GridSearchCV(pipeline, grid, cv=3).fit(X[:600], y[:600])
print(search.best_params_)

figure, ax = plt.subplots(figsize=(10, 4), layout="constrained")
difference = add_price_difference(X[600:])["difference"]
FanChartDisplay.from_estimator(search, X[600:], y[600:], feature=difference, ax=ax)
plt.show()
