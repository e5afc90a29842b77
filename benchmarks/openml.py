"""The paper's 26 OpenML sets, which it names by task and not by data set."""

import json
from urllib.request import urlopen

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.datasets import fetch_openml

from benchmarks.noisy_tables import Dataset

OPENML_TASKS = {
    "tecator": 359934,
    "sensory": 359931,
    "MIP-2016-regression": 359947,
    "socmob": 359932,
    "Moneyball": 167210,
    "house_prices_nominal": 359951,
    "us_crime": 359945,
    "quake": 359930,
    "space_ga": 359933,
    "abalone": 359944,
    "Mercedes_Benz_Greener_Manufacturing": 233215,
    "SAT11-HAND-runtime-regression": 359948,
    "Santander_transaction_value": 233214,
    "QSAR-TID-11": 13854,
    "QSAR-TID-10980": 14097,
    "wine_quality": 359935,
    "colleges": 359942,
    "topo_2_1": 359939,
    "yprop_4_1": 359940,
    "Brazilian_houses": 317612,
    "pol": 359946,
    "elevators": 359936,
    "house_sales": 359949,
    "house_16H": 359952,
    "OnlineNewsPopularity": 359941,
    "diamonds": 233211,
}


def fetch_task(task_id: int) -> Dataset:
    """Look up a task's data set and target column, and download them."""
    url = f"https://www.openml.org/api/v1/json/task/{task_id}"
    with urlopen(url, timeout=60) as reply:
        inputs = json.load(reply)["task"]["input"]
    source = next(item["data_set"] for item in inputs if item["name"] == "source_data")
    # as_frame="auto", because some of the sets are stored sparse.
    data = fetch_openml(
        data_id=int(source["data_set_id"]),
        target_column=source["target_feature"],
        as_frame="auto",
    )
    X = data.data.toarray() if issparse(data.data) else data.data
    return pd.DataFrame(X), np.asarray(data.target, dtype=float)
