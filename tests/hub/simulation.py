"""Simulated hubs, as tables and as folders."""

import json
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import norm

LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
Z = norm.ppf(LEVELS)
PLACES = ["01", "06", "US"]
WEEK = pd.Timedelta(weeks=1)
WEEKS = pd.date_range("2025-01-04", periods=12, freq=WEEK)
TASK = ["reference_date", "location", "horizon", "target_end_date"]


def simulate(biases, n_rounds=6, horizons=(0, 1), mean=200.0, sd=10.0):
    """Return forecasts by models of some biases, in units of sd, and the outcomes."""
    rng = np.random.default_rng(0)
    ends = pd.date_range(WEEKS[0] - 4 * WEEK, periods=n_rounds + 7, freq=WEEK)
    truth = {key: mean + 3 * sd * rng.normal() for key in product(PLACES, ends)}
    rows = []
    for date, place, horizon, model in product(
        WEEKS[:n_rounds], PLACES, horizons, biases
    ):
        end = date + horizon * WEEK
        q = truth[place, end] + sd * (biases[model] + rng.normal() + Z)
        task = model, date, place, horizon, end, "quantile"
        rows += [(*task, *pair) for pair in zip(LEVELS, q, strict=True)]
    columns = ["model_id", *TASK, "output_type", "output_type_id", "value"]
    return pd.DataFrame(rows, columns=columns), pd.DataFrame(
        [(*key, y) for key, y in truth.items()],
        columns=["location", "target_end_date", "observation"],
    )


def last(table):
    return table[table["reference_date"] == table["reference_date"].max()]


def model_task(target, **value):
    dates = WEEKS.strftime("%Y-%m-%d").tolist()
    return {
        "task_ids": {
            "reference_date": {"required": None, "optional": dates},
            "target": {"required": None, "optional": [target]},
            "horizon": {"required": [0, 1], "optional": None},
            "location": {"required": None, "optional": PLACES},
            "target_end_date": {"required": None, "optional": dates},
        },
        "output_type": {
            "quantile": {"output_type_id": {"required": LEVELS}, "value": value}
        },
        "target_metadata": [{"time_unit": "week"}],
    }


def write_hub(root, forecasts, model_tasks, formats=("csv", "parquet"), by=TASK[0]):
    """Lay forecasts out as a hub. The model "b" files parquet."""
    rounds = [
        {"round_id_from_variable": True, "round_id": by} | {"model_tasks": model_tasks}
    ]
    for name in ("hub-config", "model-metadata", "target-data"):
        (root / name).mkdir(parents=True, exist_ok=True)
    (root / "hub-config/tasks.json").write_text(json.dumps({"rounds": rounds}))
    (root / "hub-config/admin.json").write_text(json.dumps({"file_format": formats}))
    for (model, date), rows in forecasts.groupby(["model_id", by]):
        stem = root / "model-output" / model / f"{date.date()}-{model}"
        stem.parent.mkdir(parents=True, exist_ok=True)
        if model == "b":
            rows.drop(columns="model_id").to_parquet(f"{stem}.parquet")
        else:
            rows.drop(columns="model_id").to_csv(f"{stem}.csv", index=False)
        flag = f"ensemble_of_hub_models: {model == 'official'}"
        (root / "model-metadata" / f"{model}.yml").write_text(flag)


def job(root, *more):
    """Return the arguments that make the third round's ensemble."""
    options = ["--round", "2025-01-18", "--model-id", "my-mix"]
    return ["ensemble", str(root), *options, *more]


def written(root):
    (path,) = (root / "model-output/my-mix").glob("*.csv")
    return pd.read_csv(path, dtype={"location": str})
