"""
A forecast hub, week by week
============================

Six simulated teams forecast hospital admissions. One becomes much less accurate half
way through, one joins late, and one files a week in the wrong units. The ensemble clips
that submission, with a warning, and updates its weights from each week's outcomes.
"""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import norm

from quantile_ensemble import hub
from quantile_ensemble.inspection import WeightHistoryDisplay

rng = np.random.default_rng(0)
weeks = pd.date_range("2024-10-05", periods=30, freq="7D")
levels = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
rows, outcomes = [], []
for (step, week), place in product(enumerate(weeks), range(1, 11)):
    rate = 30 * place * (1.2 + np.sin(step / 5))
    outcomes.append((week, place, rng.poisson(rate)))
    errors = {"steady": 0.2, "fading": 0.05 if step < 15 else 0.6, "noisy": 0.5}
    errors |= {"fair": 0.3, "careless": 0.2}
    for team, error in (errors | ({"newcomer": 0.05} if step > 18 else {})).items():
        values = rate * np.exp(error * rng.normal() + 0.15 * norm.ppf(levels))
        values *= 1000 if (team, step) == ("careless", 10) else 1
        task = team, week, week, place, "quantile"
        rows += [(*task, *pair) for pair in zip(levels, values, strict=True)]
task_columns = ["reference_date", "target_end_date", "location"]
forecasts = pd.DataFrame(
    rows, columns=["model_id", *task_columns, "output_type", "output_type_id", "value"]
)
observed = pd.DataFrame(outcomes, columns=[*task_columns[1:], "observation"])

ensemble, weights = hub.ensemble(forecasts, observed, return_weights=True)
shared = [*task_columns, "output_type", "output_type_id"]
median = forecasts.groupby(shared, as_index=False)["value"].median()
median["model_id"] = "median"
all_forecasts = pd.concat([forecasts.query("model_id != 'careless'"), ensemble, median])
print(hub.score(all_forecasts, observed, baseline="median").round(2))

figure, ax = plt.subplots(figsize=(9, 3), layout="constrained")
WeightHistoryDisplay.from_table(weights, ax=ax)
plt.show()
