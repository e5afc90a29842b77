"""
Quantile crossing with and without the penalty
==============================================

A neural network with one output for each quantile level can produce crossing quantiles
where there is little data. Predictions are always repaired. Here isotonic regression
(PAVA) does that by making the crossing quantiles equal, so each red dot marks a
repaired crossing. The penalty prevents crossings, also on unlabeled rows.
"""

import matplotlib.pyplot as plt
import numpy as np

from quantile_ensemble import DeepQuantileRegressor

rng = np.random.default_rng(0)
X = rng.uniform(-2, 2, size=(60, 1))
y = np.sin(2 * X[:, 0]) + 0.3 * rng.normal(size=len(X))
grid = np.linspace(-3, 3, 200)[:, None]

net = DeepQuantileRegressor(
    quantiles=np.arange(1, 10) / 10,
    isotonic="pava",
    margin=0.05,
    n_bins=1,
    n_copies=1,
    max_steps=800,
    validation_fraction=None,
    random_state=0,
)
figure, axes = plt.subplots(1, 2, sharey=True, figsize=(10, 4), layout="constrained")
for ax, penalty, unlabeled in zip(axes, [0, 20], [None, grid], strict=True):
    net.set_params(crossing_penalty=penalty).fit(X, y, X_unlabeled=unlabeled)
    q = net.predict_quantiles(grid)
    rows, columns = np.nonzero(np.diff(q) == 0)
    ax.plot(grid, q, color="C0", linewidth=0.8)
    ax.scatter(X, y, color="black", s=8)
    ax.scatter(grid[rows], q[rows, columns], color="red", s=6, zorder=3)
    ax.set(
        title=f"penalty {penalty}: {len(rows)} crossings",
        xlabel="feature",
        ylim=(-2.5, 2.5),
    )
plt.show()
