"""The paper's models, and the spaces that their settings are drawn from."""

from typing import Any

import numpy as np

import quantile_ensemble as qe

Space = dict[str, list[Any]]
LAYERS = {"n_layers": [2, 3], "width": [64, 128], "dropout": [0, 0.05, 0.1]}
NET = LAYERS | {"learning_rate": [1e-3, 3e-4], "weight_decay": [1e-5, 1e-7]}
FOREST = {"min_samples_split": [8, 16, 64], "min_samples_leaf": [8, 16, 64]}
BOOSTER = {
    "num_leaves": [10, 50, 100],
    "min_child_samples": [3, 9, 15],
    "min_child_weight": [0.01, 0.1, 1],
    "subsample": [0.4, 0.6, 0.8],
    "colsample_bytree": [0.4, 0.6],
    "reg_alpha": [0.1, 1, 5],
    "reg_lambda": [0.1, 1, 5],
}
PENALTY = {
    "crossing_penalty": [0.5, 1, 2, 5, 10],
    "margin": [0.1, 0.05, 0.01, 0.001, 0.0001],
}
SCHEMES = [
    f"{scope} {grain}"
    for scope in ("global", "local")
    for grain in ("coarse", "medium", "fine")
]
DQA = "local fine"

# Changes to the tuned DQA, which has the adaptive penalty and sorts post hoc.
STRATEGIES: dict[str, dict[str, Any]] = {
    "no penalty, sort": {"crossing_penalty": 0},
    "fixed margin, sort": {"adaptive_margin": False},
    "pava": {"isotonic": "pava"},
    "minmax": {"isotonic": "minmax"},
    **{
        f"end-to-end {name}": {"isotonic": name, "end_to_end": True}
        for name in ("sort", "pava", "minmax")
    },
}


def base_models(n_rows: int, max_steps: int) -> dict[str, tuple[Any, Space]]:
    """Return the six base models in the paper's form."""
    net = {
        "activation": "elu",
        "batch_size": 2 ** (3 + int(np.log10(n_rows))),
        "patience": 500,
        "max_steps": max_steps,
        "n_copies": 1,
        "n_bins": 1,
        "whiten": False,
        "unskew": False,
    }
    forest = {"n_estimators": 50, "max_features": 1.0}
    return {
        "CGN": (qe.ConditionalGaussianRegressor(**net), NET),
        "SQR": (qe.SimultaneousQuantileRegressor(**net), NET),
        "DQR": (qe.DeepQuantileRegressor(**net), NET),
        "random forest": (qe.RandomForestQuantileRegressor(**forest), FOREST),
        "extra trees": (qe.ExtraTreesQuantileRegressor(**forest), FOREST),
        "LightGBM": (
            qe.LGBMQuantileRegressor(
                strategy="per_level", n_estimators=50, learning_rate=0.1, unskew=False
            ),
            BOOSTER,
        ),
    }


def aggregators(head: str) -> dict[str, tuple[Any, Space]]:
    """Return the baselines and the six weighting schemes."""
    models: dict[str, tuple[Any, Space]] = {
        "Average": (qe.AverageAggregator(), {}),
        "Median": (qe.MedianAggregator(), {}),
        "QRA": (qe.QRAAggregator(), {}),
        "FQRA": (qe.FQRAAggregator(), {}),
    }
    for name in SCHEMES:
        scope, grain = name.split()
        local = qe.LocalAggregator(
            granularity=grain,
            head=head,
            activation="elu",
            n_copies=1,
            learning_rate=0.015,
            balance_rows=False,
            initial_weights="equal",
        )
        shared = qe.GlobalAggregator(
            granularity=grain, n_copies=1, initial_weights="equal"
        )
        models[name] = (
            (local, PENALTY | LAYERS) if scope == "local" else (shared, PENALTY)
        )
    return {
        name: (model.set_params(n_models=6), space)
        for name, (model, space) in models.items()
    }
