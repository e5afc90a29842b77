"""
Averaging quantiles or probabilities
====================================

Aggregators need no models, only their forecasts. When two forecasters disagree, the
average of their quantiles keeps the shape of their distributions. The average of their
cumulative probabilities, called the linear pool, has the same mean but is wider.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from quantile_ensemble import (
    AverageAggregator,
    LinearPoolAggregator,
    QRAAggregator,
    metrics,
    stack_forecasts,
)

rng = np.random.default_rng(0)
levels = np.arange(1, 100) / 100
signal = 3 * rng.normal(size=1000)
y = signal + rng.normal(size=1000)
centres = signal[:, None] + [-2, 2] + 0.3 * rng.normal(size=(1000, 2))
forecasts = centres[:, :, None] + norm.ppf(levels)  # (rows, forecasters, levels)
X = stack_forecasts(forecasts)

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(
    forecasts[-1].T,
    levels,
    color="0.6",
    linestyle="--",
    label=["the two forecasters", None],
)
for name, aggregator in [
    ("average of quantiles", AverageAggregator(n_models=2)),
    ("linear pool", LinearPoolAggregator(n_models=2)),
    ("QRA", QRAAggregator(n_models=2)),
]:
    q = aggregator.fit(X[:500], y[:500]).predict_quantiles(X[500:])
    ax.plot(
        q[-1], levels, label=f"{name}: pinball {metrics.pinball_loss(y[500:], q):.2f}"
    )
ax.set(
    xlabel="target", ylabel="cumulative probability", title="The forecasts of one row"
)
ax.legend(fontsize="small")
plt.show()
